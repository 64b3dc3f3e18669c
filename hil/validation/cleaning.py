"""EEG cleaning as in the published studies, with every stage done by MNE."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from wbsn.errors import InputError
from wbsn.hil.config.parsing import expected
from wbsn.hil.validation.signals import Floats, Signals, Span, mne

Reference = Literal["average", "laplacian", "recorded"]

# Drift degrades the ICA fit, so it is made in this band and then applied to the whole signal.
_ICA_BAND_HZ = (1.0, 40.0)
_ICA_RATE_HZ = 100.0
_ICA_MAX_COMPONENTS = 20  # Blinks are among the largest components.
_ICA_SAMPLES_PER_WEIGHT = 20  # per entry of the unmixing matrix
# MNE's defaults find the same blinks, but take ten times as long.
_INFOMAX = {"block": 256, "w_change": 1e-4}
_MIN_EOG_CORRELATION = 0.7


@dataclass(frozen=True, eq=False)
class Cleaned:
    """The cleaned EEG, with notes on what the cleaning did."""

    eeg: Signals
    notes: tuple[str, ...]  # what was removed or replaced


def clean(
    eeg: Signals,
    eog: Signals | None = None,
    *,
    band_hz: Span = (0.5, 95.0),
    bad: Sequence[str] = (),
    reference: Reference = "average",
) -> Cleaned:
    """Filter, remove EOG components by ICA, interpolate bad channels and re-reference."""
    flat = [label for label, row in zip(eeg.labels, eeg.values, strict=True) if _is_flat(row)]
    eeg = eeg.filtered(*band_hz)
    bads = [eeg.labels[row] for row in eeg.rows(bad)] if bad else []
    if eeg.montage is None and (bads or reference == "laplacian"):
        needs = "replacing bad channels" if bads else "the surface Laplacian"
        raise InputError(f"{needs} needs the electrodes' positions; name the montage's positions")
    if len(eeg.labels) - len(set(bads)) < (1 if reference == "recorded" and not bads else 2):
        raise InputError('too few good channels are left; one alone needs reference = "recorded"')
    raw, notes = eeg.to_raw(), []
    raw.info["bads"] = bads
    # Re-referencing would hide a flat channel. This is only a note, because some files store their
    # reference channel as zeros.
    if flat := [label for label in flat if label not in bads]:
        notes.append(
            f"flat, but used: {', '.join(flat)}; list it under bad, unless it is the reference"
        )
    if eog is not None:
        notes.append(_drop_eye_components(raw, eeg, eog))
    if bads:
        raw.interpolate_bads(origin=_head_sphere(eeg)[:3], verbose="error")
        notes.append(f"replaced from their neighbours: {', '.join(bads)}")
    if reference == "average":
        raw.set_eeg_reference("average", verbose="error")
    elif reference == "laplacian":
        raw = mne().preprocessing.compute_current_source_density(
            raw, _head_sphere(eeg), copy=False, verbose="error"
        )
    scale, unit = (1e2, "uV/cm²") if reference == "laplacian" else (1e6, "uV")
    values = np.where(eeg.present, raw.get_data() * scale, np.nan)
    return Cleaned(replace(eeg, values=values, unit=unit), tuple(notes))


def require_positions(montage: str, labels: Sequence[str]) -> None:
    """Raise InputError unless the montage has a position for every label.

    Only the montages that ship with MNE are used, so nothing is downloaded.
    """
    known = mne().channels.get_builtin_montages()
    if montage not in known:
        raise InputError(f"MNE has no montage {montage!r}; {expected(montage, known)}")
    electrodes = mne().channels.make_standard_montage(montage).ch_names
    for label in labels:
        if label.casefold() not in map(str.casefold, electrodes):
            raise InputError(f"{montage} has no electrode {label!r}; {expected(label, electrodes)}")


def _is_flat(values: Floats) -> bool:
    return bool(np.fmax.reduce(values) == np.fmin.reduce(values))


def _head_sphere(eeg: Signals) -> tuple[float, ...]:
    """Return the centre and radius of a sphere fitted to the whole cap.

    The few electrodes in use may not define one.
    """
    cap = mne().channels.make_standard_montage(eeg.montage)
    info = mne().create_info(cap.ch_names, eeg.rate_hz, "eeg").set_montage(cap)
    radius, centre, _ = mne().bem.fit_sphere_to_headshape(info, units="m", verbose="error")
    return (*centre, radius)


def _drop_eye_components(raw: Any, eeg: Signals, eog: Signals) -> str:
    step = max(int(eeg.rate_hz / _ICA_RATE_HZ), 1)
    both = replace(eeg, values=np.vstack([eeg.values, eog.values])).filtered(*_ICA_BAND_HZ)
    samples = both.values[:, both.present][:, ::step]
    scalp, eyes = np.split(samples, [len(eeg.labels)])
    good = [label not in raw.info["bads"] for label in eeg.labels]
    enough = int(np.sqrt(samples.shape[1] / _ICA_SAMPLES_PER_WEIGHT))
    count = min(
        _ICA_MAX_COMPONENTS, enough, np.linalg.matrix_rank(scalp[good], rtol=1e-4) if enough else 0
    )
    if count < 4:
        raise InputError("ICA needs four good channels and some seconds of signal; set ica = false")
    training = replace(eeg, values=scalp, rate_hz=eeg.rate_hz / step).to_raw()
    training.info["bads"] = raw.info["bads"]
    ica = mne().preprocessing.ICA(
        int(count), method="infomax", fit_params=dict(_INFOMAX), random_state=0, verbose="error"
    )
    sources = ica.fit(training, verbose="error").get_sources(training).get_data()
    with np.errstate(invalid="ignore", divide="ignore"):  # A flat EOG gives NaN.
        correlations = np.abs(np.corrcoef(sources, eyes)[:count, count:])
    ica.exclude = np.flatnonzero((correlations > _MIN_EOG_CORRELATION).any(axis=1)).tolist()
    ica.apply(raw, verbose="error")
    return f"ICA dropped {len(ica.exclude)} of {count} components for following the EOG"
