"""EEG cleaning as in the published studies. MNE does every stage after the filter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import stats

from wbsn.errors import InputError
from wbsn.hil.config.parsing import expected
from wbsn.hil.validation.signals import (
    Floats,
    Signals,
    Span,
    find_label,
    is_flat,
    mne,
    standard_montage,
    unpadded,
)

Reference = Literal["average", "laplacian", "recorded"]

# Drift degrades the ICA fit, so it is made in this band and then applied to the whole signal.
_ICA_BAND_HZ = (1.0, 40.0)
_ICA_RATE_HZ = 100.0
_ICA_MAX_COMPONENTS = 20  # Blinks are among the largest components.
_ICA_SAMPLES_PER_WEIGHT = 20  # per entry of the unmixing matrix
# MNE's defaults find the same blinks, but take ten times as long.
_INFOMAX = {"block": 256, "w_change": 1e-4}
_EYE_HZ = 10.0  # Blinks and eye movements lie below this.
_SURE_CORRELATION = 0.7
# An EOG that shares the EEG's reference correlates weakly with blinks, and as much with brain
# components. Blinks differ from those in being brief and large, which gives a high excess kurtosis.
_MIN_BLINK_CORRELATION = 0.25
_MIN_BLINK_KURTOSIS = 3.0


class DroppedComponent(NamedTuple):
    number: int  # from 1, in order of falling variance
    eog: str  # the channel that it correlates with most
    correlation: float


@dataclass(frozen=True, eq=False)
class Cleaned:
    """The cleaned EEG, with notes on what the cleaning did."""

    eeg: Signals
    notes: tuple[str, ...]  # what was removed or replaced
    dropped: tuple[DroppedComponent, ...] = ()


def clean(
    eeg: Signals,
    eog: Signals | None = None,
    *,
    band_hz: Span = (0.5, 95.0),
    bad: Sequence[str] = (),
    reference: Reference = "average",
    ica_components: Sequence[int] | None = None,
) -> Cleaned:
    """Filter, remove EOG components by ICA, interpolate bad channels and re-reference.

    `ica_components` replaces the automatic choice of the components to drop, numbered from 1.
    """
    if ica_components and eog is None:
        raise InputError("ica_components needs ICA; set eog in [montage] and ica = true")
    flat = [label for label, row in zip(eeg.labels, eeg.values, strict=True) if is_flat(row)]
    eeg = eeg.filtered(*band_hz)
    bads = [eeg.labels[row] for row in eeg.rows(bad)] if bad else []
    if eeg.montage is None and (bads or reference == "laplacian"):
        needs = "replacing bad channels" if bads else "the surface Laplacian"
        raise InputError(f"{needs} needs the electrodes' positions; set positions in [montage]")
    if len(eeg.labels) - len(set(bads)) < (1 if reference == "recorded" and not bads else 2):
        raise InputError(
            'too few good channels are left; a single channel needs reference = "recorded"'
        )
    raw, notes = eeg.to_raw(), []
    raw.info["bads"] = [*map(unpadded, bads)]
    # Re-referencing would hide a flat channel. This is only a note, because some files store their
    # reference channel as zeros.
    if flat := [label for label in flat if label not in bads]:
        notes.append(
            f"flat channels were used: {', '.join(flat)}; list each under bad, unless it is the "
            "reference"
        )
    dropped: tuple[DroppedComponent, ...] = ()
    if eog is not None:
        dropped, note = _drop_eye_components(raw, eeg, eog, ica_components)
        notes.append(note)
    if bads:
        raw.interpolate_bads(origin=_head_sphere(eeg)[:3], verbose="error")
        notes.append(f"interpolated from the other channels: {', '.join(bads)}")
    if reference == "average":
        raw.set_eeg_reference("average", verbose="error")
    elif reference == "laplacian":
        raw = mne().preprocessing.compute_current_source_density(
            raw, _head_sphere(eeg), copy=False, verbose="error"
        )
    scale, unit = (1e2, "uV/cm²") if reference == "laplacian" else (1e6, "uV")
    values = np.where(eeg.present, raw.get_data() * scale, np.nan)
    return Cleaned(replace(eeg, values=values, unit=unit), tuple(notes), dropped)


def electrode_names(montage: str) -> list[str]:
    """Return the electrodes of a montage that ships with MNE, so that nothing is downloaded."""
    known = mne().channels.get_builtin_montages()
    if montage not in known:
        raise InputError(f"MNE has no montage {montage!r}; {expected(montage, known)}")
    return list(standard_montage(montage).ch_names)


def require_positions(montage: str, labels: Sequence[str]) -> None:
    """Raise InputError unless the montage has a position for every label."""
    electrodes = electrode_names(montage)
    for label in labels:
        if find_label(label, electrodes) is None:
            raise InputError(f"{montage} has no electrode {label!r}; {expected(label, electrodes)}")


def _head_sphere(eeg: Signals) -> tuple[float, ...]:
    """Return the centre and radius of a sphere fitted to the whole cap.

    The few electrodes in use may not define one.
    """
    cap = standard_montage(eeg.montage)
    info = mne().create_info(cap.ch_names, eeg.rate_hz, "eeg").set_montage(cap)
    radius, centre, _ = mne().bem.fit_sphere_to_headshape(info, units="m", verbose="error")
    return (*centre, radius)


def _drop_eye_components(
    raw: Any, eeg: Signals, eog: Signals, given: Sequence[int] | None
) -> tuple[tuple[DroppedComponent, ...], str]:
    step = max(int(eeg.rate_hz / _ICA_RATE_HZ), 1)
    both = replace(eeg, values=np.vstack([eeg.values, eog.values])).filtered(*_ICA_BAND_HZ)
    samples = both.values[:, both.present][:, ::step]
    scalp, eyes = np.split(samples, [len(eeg.labels)])
    good = [unpadded(label) not in raw.info["bads"] for label in eeg.labels]
    enough = int(np.sqrt(samples.shape[1] / _ICA_SAMPLES_PER_WEIGHT))
    count = min(
        _ICA_MAX_COMPONENTS, enough, np.linalg.matrix_rank(scalp[good], rtol=1e-4) if enough else 0
    )
    if count < 4:
        raise InputError(
            "ICA needs at least four good channels and several seconds of signal; set ica = false"
        )
    if given and not 1 <= min(given) <= max(given) <= count:
        raise InputError(f"ica_components must be from 1 to {count}, the number of components")
    training = replace(eeg, values=scalp, rate_hz=eeg.rate_hz / step).to_raw()
    training.info["bads"] = raw.info["bads"]
    ica = mne().preprocessing.ICA(
        int(count), method="infomax", fit_params=dict(_INFOMAX), random_state=0, verbose="error"
    )
    sources = ica.fit(training, verbose="error").get_sources(training).get_data()
    slow = (
        Signals((), np.vstack([sources, eyes]), eeg.rate_hz / step).filtered(None, _EYE_HZ).values
    )
    with np.errstate(invalid="ignore", divide="ignore"):  # A flat EOG gives NaN.
        correlations = np.nan_to_num(np.abs(np.asarray(np.corrcoef(slow))[:count, count:]))
    rows = _eye_components(sources, correlations) if given is None else {n - 1 for n in given}
    ica.apply(raw, exclude=sorted(rows), verbose="error")
    dropped = tuple(
        DroppedComponent(row + 1, eog.labels[correlations[row].argmax()], correlations[row].max())
        for row in sorted(rows)
    )
    why = "that correlate with the EOG" if given is None else "that ica_components lists"
    note = f"ICA dropped {len(rows)} of {count} components {why}"
    if not rows:
        best = int(correlations.max(axis=1).argmax())
        note += f"; the highest correlation is {correlations.max():.2f}, of component {best + 1}"
    return dropped, note


def _eye_components(sources: Floats, correlations: Floats) -> set[int]:
    """Return the blink-like component that follows each EOG channel best, and any close match."""
    is_brief = np.asarray(stats.kurtosis(sources, axis=1)) > _MIN_BLINK_KURTOSIS
    blinks = correlations * is_brief[:, None]
    best = blinks.argmax(axis=0)[blinks.max(axis=0) >= _MIN_BLINK_CORRELATION]
    return {*best.tolist(), *np.flatnonzero(correlations.max(axis=1) > _SURE_CORRELATION).tolist()}
