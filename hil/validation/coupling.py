"""Corticokinematic and corticomuscular coherence."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from wbsn.errors import InputError
from wbsn.hil.results.record import Condition, Figure, Measurement
from wbsn.hil.validation import movement
from wbsn.hil.validation.coherence import Coherence, coherence
from wbsn.hil.validation.epochs import REJECT_UV
from wbsn.hil.validation.output import Result, curves, row, scalp_map
from wbsn.hil.validation.signals import Signals, Span, within


def corticokinematic_coherence(
    eeg: Signals,
    kinematics: Signals,
    *,
    movement_hz: float = 3.0,
    epoch_s: float = 2.0,
    overlap_s: float = 1.6,
    alpha: float = 0.05,
    reject_uv: float | None = REJECT_UV,
) -> Iterator[Result]:
    """With an acceleration's norm or a joint angle: the peak channel at the pace and twice it."""
    eeg.require_frequency(2 * movement_hz)
    if movement_hz * epoch_s < 2:
        raise InputError(f"an epoch of {epoch_s:g} s holds under two movements; lengthen it")
    found = coherence(
        eeg, movement.norm(kinematics), epoch_s=epoch_s, overlap_s=overlap_s, reject_uv=reject_uv
    )
    squared, threshold = found.squared, found.threshold(alpha, len(eeg.labels))
    bins = {hz: found.nearest(hz) for hz in (movement_hz, 2 * movement_hz)}
    channel = int(squared[:, bins[movement_hz]].argmax())
    shown_hz = (0.5, max(10.0, 4 * movement_hz))
    yield _spectrum("Corticokinematic coherence", found, eeg, channel, threshold, shown_hz)
    for hz, at in bins.items():
        best = int(squared[:, at].argmax())
        yield _peak("ckc", found, squared[best, at], eeg.labels[best], threshold, frequency_hz=hz)
        yield from scalp_map(f"Coherence at {hz:g} Hz", "", eeg, squared[:, at])
    yield row("coherence_threshold", threshold, "", of="ckc")
    yield from found.tally.rows("ckc")


def corticomuscular_coherence(
    eeg: Signals,
    emg: Signals,
    *,
    grid_rows: int = 8,
    band_hz: Span = (10.0, 30.0),
    epoch_s: float = 0.512,
    overlap_s: float = 0.4,
    alpha: float = 0.05,
    active_above: float | None = None,
    reject_uv: float | None = REJECT_UV,
) -> Iterator[Result]:
    """With unrectified EMG: one channel, or of a grid the one over the innervation zone.

    For gait, `active_above` keeps the epochs in which the envelope stays over that share of its
    range. The threshold allows for every channel and frequency that was searched.
    """
    eeg.require_frequency(band_hz[1])
    passed = emg.filtered(*movement.EMG_BAND_HZ)
    label = movement.innervation_zone(passed, grid_rows) if emg.labels[1:] else emg.labels[0]
    muscle = passed.pick([label]).values[0]
    active = None
    if active_above is not None:
        level = movement.envelope(emg.pick([label]))
        active = movement.above(level, active_above) | np.isnan(level)
    # Scaling the whole EMG by its RMS, as the papers do, cancels in the coherence.
    found = coherence(
        eeg, muscle, epoch_s=epoch_s, overlap_s=overlap_s, reject_uv=reject_uv, wanted=active
    )
    searched = within(found.frequencies_hz, band_hz)
    if not searched.any():
        raise InputError(f"epochs of {epoch_s:g} s resolve no frequency inside band_hz")
    squared, hz = found.squared[:, searched], found.frequencies_hz[searched]
    threshold = found.threshold(alpha, squared.size)
    best, at = map(int, np.unravel_index(squared.argmax(), squared.shape))
    title = f"Corticomuscular coherence with {label}"
    yield _spectrum(title, found, eeg, best, threshold, (2.0, band_hz[1] + 20))
    peak = _peak("cmc", found, squared[best, at], eeg.labels[best], threshold)
    yield peak
    peak_hz = hz[at] if squared[best, at] > threshold else math.nan
    step_hz = found.frequencies_hz[1]
    yield row("cmc_frequency", peak_hz, "Hz", step_hz / 2, channel=peak.channel, flags=peak.flags)
    yield from scalp_map(f"Coherence at {hz[at]:.3g} Hz", "", eeg, squared[:, at])
    yield row("coherence_threshold", threshold, "", of="cmc")
    yield from found.tally.rows("cmc")


def _peak(
    name: str, found: Coherence, value: float, label: str, threshold: float, **conditions: Condition
) -> Measurement:
    flags = found.tally.flags + ("not_significant",) * bool(value <= threshold)
    peak = row(name, value, "", found.uncertainty(value), channel=label, flags=flags)
    return peak.model_copy(update={"conditions": conditions})


def _spectrum(
    title: str, found: Coherence, eeg: Signals, channel: int, threshold: float, shown_hz: Span
) -> Figure:
    shown = within(found.frequencies_hz, shown_hz)
    named: dict[str, ArrayLike] = {
        eeg.labels[channel]: found.squared[channel, shown],
        "threshold": threshold,
    }
    return curves(title, ("frequency (Hz)", "coherence"), found.frequencies_hz[shown], named)
