"""Magnitude-squared coherence with its significance threshold, and the measures built on it.

The measures are corticokinematic coherence (CKC) and corticomuscular coherence (CMC).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import signal

from wbsn.errors import InputError
from wbsn.hil.results.record import Condition, Figure, Measurement
from wbsn.hil.validation import movement
from wbsn.hil.validation.output import Result, line_figure, measurement, scalp_map
from wbsn.hil.validation.signals import (
    REJECT_UV,
    EpochCounts,
    Floats,
    Indices,
    Mask,
    Signals,
    Span,
    Windows,
    bins_hz,
    sliding_windows,
    within,
)
from wbsn.hil.validation.spectra import tapered_fft


@dataclass(frozen=True, eq=False)
class Coherence:
    """The complex coherency of several channels with one other signal."""

    frequencies_hz: Floats
    coherency: NDArray[np.complex128]  # channels by frequencies; a lag gives a negative phase
    effective_epochs: float
    counts: EpochCounts

    @property
    def squared(self) -> Floats:
        return np.abs(self.coherency) ** 2

    def threshold(self, alpha: float = 0.05, searched: int = 1) -> float:
        """Return the coherence that unrelated signals exceed with probability `alpha`.

        `searched` is the number of values compared with it, for the Bonferroni correction.
        """
        return float(1 - (alpha / searched) ** (1 / (self.effective_epochs - 1)))

    def uncertainty(self, squared: float) -> float:
        """Return the expanded uncertainty of a coherence that is well above the threshold."""
        return 2 * math.sqrt(2 * squared / self.effective_epochs) * (1 - squared)

    def nearest(self, frequency_hz: float) -> int:
        return int(np.abs(self.frequencies_hz - frequency_hz).argmin())


def coherence(
    signals: Signals,
    other: Floats,
    *,
    epoch_s: float,
    overlap_s: float,
    reject_uv: float | None = None,
    wanted: Mask | None = None,
) -> Coherence:
    """Return each channel's coherence with `other`, from Hann windows with no gap in either."""
    if other.shape != (len(signals),):
        raise InputError("coherence needs two signals on the same samples; align and merge them")
    present = np.isfinite(other)
    # The time before the other device started and after it stopped does not count as a gap.
    running = np.logical_or.accumulate(present) & np.logical_or.accumulate(present[::-1])[::-1]
    wanted = running if wanted is None else running & wanted
    windows = sliding_windows(
        signals, epoch_s, overlap_s, reject_uv=reject_uv, present=present, wanted=wanted
    )
    return coherence_in(windows, signals, other)


def coherence_in(windows: Windows, signals: Signals, other: Floats) -> Coherence:
    """Return each channel's coherence with `other`, from the given windows."""
    windows.counts.require()
    taper = signal.get_window("hann", windows.length)
    hz = bins_hz(windows.length, signals.rate_hz)
    cross = np.zeros((len(signals.labels), len(hz)), complex)
    signal_power, other_power = np.zeros(cross.shape), np.zeros(len(hz))
    for epoch, other_epoch in zip(windows.of(signals.values), windows.of(other), strict=True):
        first, second = tapered_fft(epoch, taper), tapered_fft(other_epoch, taper)
        cross += first * second.conj()
        signal_power += first.real**2 + first.imag**2
        other_power += second.real**2 + second.imag**2
    if not other_power.any():
        raise InputError("the signal to compare the EEG with is flat")
    cross /= np.sqrt(np.maximum(signal_power * other_power, 1e-300))
    return Coherence(hz, cross, effective_count(windows.starts, taper), windows.counts)


def effective_count(starts: Indices, taper: Floats) -> float:
    """Return the number of independent epochs that these overlapping epochs are equivalent to.

    For evenly spaced epochs this is K / (1 + 2 Σ (1 − j/K) ρ_j²). Summing over the actual pairs
    keeps it correct when epochs have been dropped.
    """
    shared = (signal.correlate(taper, taper)[len(taper) - 1 :] / (taper @ taper)) ** 2
    total = float(len(starts))
    for hops in range(1, len(starts)):
        distances = starts[hops:] - starts[:-hops]
        if distances.min() >= len(taper):
            break
        total += 2 * shared[distances[distances < len(taper)]].sum()
    return len(starts) ** 2 / total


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
    """Yield the peak coherence of the EEG with a movement, at `movement_hz` and twice that.

    `kinematics` is either an accelerometer's axes, whose norm is used, or one joint angle.
    """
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
    yield _coherence_figure("Corticokinematic coherence", found, eeg, channel, threshold, shown_hz)
    for hz, at in bins.items():
        best = int(squared[:, at].argmax())
        yield _peak_measurement(
            "ckc", found, squared[best, at], eeg.labels[best], threshold, frequency_hz=hz
        )
        yield from scalp_map(f"Coherence at {hz:g} Hz", "", eeg, squared[:, at])
    yield measurement("coherence_threshold", threshold, "", of="ckc")
    yield from found.counts.rows("ckc")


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
    """Yield the peak coherence of the EEG with unrectified EMG, and its frequency.

    `emg` is one channel or a grid. Of a grid, the electrode over the innervation zone is used. For
    gait, `active_above` keeps only the epochs in which the envelope stays above that fraction of
    its range. The threshold allows for every channel and frequency searched.
    """
    eeg.require_frequency(band_hz[1])
    filtered = emg.filtered(*movement.EMG_BAND_HZ)
    label = movement.innervation_zone(filtered, grid_rows) if emg.labels[1:] else emg.labels[0]
    muscle = filtered.pick([label]).values[0]
    active = None
    if active_above is not None:
        level = movement.envelope(emg.pick([label]))
        active = movement.above(level, active_above) | np.isnan(level)
    # The papers scale the EMG by its RMS. That factor cancels in the coherence, so it is omitted.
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
    yield _coherence_figure(title, found, eeg, best, threshold, (2.0, band_hz[1] + 20))
    peak = _peak_measurement("cmc", found, squared[best, at], eeg.labels[best], threshold)
    yield peak
    peak_hz = hz[at] if squared[best, at] > threshold else math.nan
    step_hz = found.frequencies_hz[1]
    yield measurement(
        "cmc_frequency", peak_hz, "Hz", step_hz / 2, channel=peak.channel, flags=peak.flags
    )
    yield from scalp_map(f"Coherence at {hz[at]:.3g} Hz", "", eeg, squared[:, at])
    yield measurement("coherence_threshold", threshold, "", of="cmc")
    yield from found.counts.rows("cmc")


def _peak_measurement(
    name: str, found: Coherence, value: float, label: str, threshold: float, **conditions: Condition
) -> Measurement:
    flags = found.counts.flags + ("not_significant",) * bool(value <= threshold)
    peak = measurement(name, value, "", found.uncertainty(value), channel=label, flags=flags)
    return peak.model_copy(update={"conditions": conditions})


def _coherence_figure(
    title: str, found: Coherence, eeg: Signals, channel: int, threshold: float, shown_hz: Span
) -> Figure:
    shown = within(found.frequencies_hz, shown_hz)
    named: dict[str, ArrayLike] = {
        eeg.labels[channel]: found.squared[channel, shown],
        "threshold": threshold,
    }
    return line_figure(title, ("frequency (Hz)", "coherence"), found.frequencies_hz[shown], named)
