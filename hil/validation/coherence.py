"""Magnitude-squared coherence with its significance threshold, and the measures built on it.

The measures are corticokinematic coherence (CKC) and corticomuscular coherence (CMC).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import signal

from wbsn.errors import InputError
from wbsn.hil.results.record import Figure, Measurement
from wbsn.hil.validation import movement
from wbsn.hil.validation.epochs import REJECT_UV, EpochCounts, Windows, sliding_windows
from wbsn.hil.validation.output import (
    MarkedFigure,
    PeakMark,
    Result,
    line_figure,
    measurement,
    scalp_map,
)
from wbsn.hil.validation.signals import Floats, Indices, Mask, Signals, Span, bins_hz, within
from wbsn.hil.validation.significance import SurrogateTest, sign_flip_test
from wbsn.hil.validation.spectra import tapered_fft

Complexes = NDArray[np.complex128]

_BLOCKS = 24  # the stretches of a recording whose signs the surrogate test flips


@dataclass(frozen=True, eq=False)
class Coherence:
    """The complex coherency of several channels with one other signal."""

    frequencies_hz: Floats
    # Each block's part of the coherency, by channel and frequency. A lag gives a negative phase.
    parts: Complexes
    effective_epochs: float  # for two random signals
    windows: Windows
    other_spectra: Complexes  # epochs by frequencies

    @property
    def counts(self) -> EpochCounts:
        return self.windows.counts

    @property
    def coherency(self) -> Complexes:
        return np.asarray(self.parts.sum(axis=0))

    @property
    def squared(self) -> Floats:
        return np.abs(self.coherency) ** 2

    def threshold(self, alpha: float = 0.05) -> float:
        """Return the coherence at one frequency that two random signals exceed by chance."""
        return float(1 - alpha ** (1 / (self.effective_epochs - 1)))

    def test(self, bins: Indices, alpha: float) -> SurrogateTest:
        """Test the highest coherence of any channel in these frequency bins."""
        # Flipping blocks also cancels what neighbouring blocks share through overlapping epochs.
        shared, across_blocks = self._overlap_variance(bins)
        restored = (1 + shared) / (1 + shared - across_blocks)

        def highest(coherency: Complexes) -> Floats:
            return np.asarray((coherency.real**2 + coherency.imag**2).max(axis=(1, 2)))

        found = sign_flip_test(self.parts[:, :, bins] * np.sqrt(restored), highest, alpha)
        found.statistics[0] = self.squared[:, bins].max()
        return found

    def uncertainty(self, squared: float, at: int | None = None) -> float:
        """Return the expanded uncertainty of a coherence that is well above the threshold.

        Without the frequency bin `at`, both signals are taken to be random.
        """
        count = self.effective_epochs
        if at is not None:
            count = self.counts.used / (1 + float(self._overlap_variance(np.array([at]))[0][0]))
        return 2 * math.sqrt(2 * squared / count) * (1 - squared)

    def _overlap_variance(self, bins: Indices) -> tuple[Floats, Floats]:
        """Return what overlap adds to the cross-spectrum's variance: in all, and between blocks.

        Each is a fraction of the variance without overlap. It depends on how alike the other signal
        is in overlapping epochs, so it is larger for a steady pace than for noise.
        """
        starts, length = self.windows.starts, self.windows.length
        spectra = self.other_spectra[:, bins] * np.exp(
            -2j * np.pi * np.outer(starts, bins) / length
        )
        blocks, added = _block_numbers(len(starts)), np.zeros((2, len(bins)))
        for hops, overlaps in _overlaps(starts, signal.get_window("hann", length)):
            each = 2 * overlaps[:, None] * (spectra[hops:] * spectra[:-hops].conj()).real
            added += each.sum(axis=0), each[blocks[hops:] != blocks[:-hops]].sum(axis=0)
        shared, across_blocks = added / np.maximum(np.sum(np.abs(spectra) ** 2, axis=0), 1e-300)
        return shared, across_blocks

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
    running = np.zeros(len(signals), bool)
    for run in signals.run_samples:
        if len(known := run.start + np.flatnonzero(present[run.start : run.stop])):
            running[known[0] : known[-1] + 1] = True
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
    other_spectra = np.vstack(
        [tapered_fft(each[0], taper) for each in windows.batches(other[None])]
    )
    if not other_spectra.any():
        raise InputError("the signal to compare the EEG with is flat")
    blocks = _block_numbers(len(windows.starts))
    cross = np.zeros((blocks[-1] + 1, len(signals.labels), len(hz)), complex)
    power, done = np.zeros(cross.shape[1:]), 0
    for batch in windows.batches(signals.values):
        spectra, own = tapered_fft(batch, taper), slice(done, done + batch.shape[1])
        power += np.sum(spectra.real**2 + spectra.imag**2, axis=1)
        numbers, firsts = np.unique(blocks[own], return_index=True)
        products = spectra * other_spectra[own].conj()
        cross[numbers] += np.add.reduceat(products, firsts, axis=1).swapaxes(0, 1)
        done = own.stop
    cross /= np.sqrt(np.maximum(power * np.sum(np.abs(other_spectra) ** 2, axis=0), 1e-300))
    return Coherence(hz, cross, effective_count(windows.starts, taper), windows, other_spectra)


def _block_numbers(epochs: int) -> Indices:
    return np.arange(epochs) * min(_BLOCKS, epochs) // epochs


def _overlaps(starts: Indices, taper: Floats) -> Iterator[tuple[int, Floats]]:
    """Yield each distance in epochs, and the normalised overlap of every pair that far apart."""
    overlap = np.append(signal.correlate(taper, taper)[len(taper) - 1 :] / (taper @ taper), 0)
    for hops in range(1, len(starts)):
        distances = starts[hops:] - starts[:-hops]
        if distances.min() >= len(taper):
            break
        yield hops, overlap[distances.clip(max=len(taper))]


def effective_count(starts: Indices, taper: Floats) -> float:
    """Return the number of independent epochs that these overlapping epochs are equivalent to.

    For evenly spaced epochs this is K / (1 + 2 Σ (1 − j/K) ρ_j²). Summing over the actual pairs
    keeps it correct when epochs have been dropped.
    """
    shared = sum(float(overlaps @ overlaps) for _, overlaps in _overlaps(starts, taper))
    return len(starts) ** 2 / (len(starts) + 2 * shared)


def corticokinematic_coherence(
    eeg: Signals,
    kinematics: Signals,
    *,
    region: Sequence[str] | None = None,
    movement_hz: float = 3.0,
    epoch_s: float = 2.0,
    overlap_s: float = 1.6,
    alpha: float = 0.05,
    reject_uv: float | None = REJECT_UV,
) -> Iterator[Result]:
    """Yield the peak coherence of the EEG with a movement, at `movement_hz` and twice that.

    `kinematics` is either an accelerometer's axes, whose norm is used, or one joint angle. The
    peak is sought in `region`, or in all channels.
    """
    eeg = eeg.pick(region)
    eeg.require_frequency(2 * movement_hz)
    if movement_hz * epoch_s < 2:
        raise InputError(
            f"an epoch of {epoch_s:g} s holds fewer than two movements; increase epoch_s"
        )
    found = coherence(
        eeg, movement.norm(kinematics), epoch_s=epoch_s, overlap_s=overlap_s, reject_uv=reject_uv
    )
    squared, shown_hz = found.squared, (0.5, max(10.0, 4 * movement_hz))
    for hz in (movement_hz, 2 * movement_hz):
        at = found.nearest(hz)
        best, test = int(squared[:, at].argmax()), found.test(np.array([at]), alpha)
        if hz == movement_hz:
            title = "Corticokinematic coherence"
            yield _coherence_figure(title, found, eeg, (best, at), test, (hz, hz), shown_hz)
            yield measurement("coherence_threshold", test.threshold, "", of="ckc")
        peak = _peak_measurement("ckc", found, eeg, (best, at), test)
        yield peak.model_copy(update={"conditions": {"frequency_hz": hz}})
        yield test.row("ckc", frequency_hz=hz)
        yield from scalp_map(f"Coherence at {hz:g} Hz", "", eeg, squared[:, at])
    yield from found.counts.rows("ckc")


def corticomuscular_coherence(
    eeg: Signals,
    emg: Signals,
    *,
    region: Sequence[str] | None = None,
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
    eeg = eeg.pick(region)
    eeg.require_frequency(band_hz[1])
    filtered = emg.filtered(*movement.EMG_BAND_HZ)
    label = emg.labels[0]
    if emg.labels[1:]:
        label, reversal = movement.innervation_zone(filtered, grid_rows)
        yield measurement("innervation_zone", reversal, "", channel=label, grid_rows=grid_rows)
    muscle = filtered.pick([label]).values[0]
    active = None
    if active_above is not None:
        level = movement.envelope(emg.pick([label]))
        active = movement.above(level, active_above) | np.isnan(level)
    # The papers scale the EMG by its RMS. That factor cancels in the coherence, so it is omitted.
    found = coherence(
        eeg, muscle, epoch_s=epoch_s, overlap_s=overlap_s, reject_uv=reject_uv, wanted=active
    )
    hz = found.frequencies_hz
    searched = np.flatnonzero(within(hz, band_hz))
    if not len(searched):
        raise InputError(
            f"epochs of {epoch_s:g} s resolve no frequency inside band_hz; increase epoch_s"
        )
    squared, test = found.squared, found.test(searched, alpha)
    at = int(searched[squared[:, searched].max(axis=0).argmax()])
    best = int(squared[:, at].argmax())
    title = f"Corticomuscular coherence with {label}"
    yield _coherence_figure(title, found, eeg, (best, at), test, band_hz, (2.0, band_hz[1] + 20))
    peak = _peak_measurement("cmc", found, eeg, (best, at), test)
    yield peak
    peak_hz = hz[at] if test.significant else math.nan
    yield measurement(
        "cmc_frequency", peak_hz, "Hz", hz[1] / 2, channel=peak.channel, flags=peak.flags
    )
    yield test.row("cmc")
    yield from scalp_map(f"Coherence at {hz[at]:.3g} Hz", "", eeg, squared[:, at])
    yield measurement("coherence_threshold", test.threshold, "", of="cmc")
    yield from found.counts.rows("cmc")


def _peak_measurement(
    name: str, found: Coherence, eeg: Signals, peak: tuple[int, int], test: SurrogateTest
) -> Measurement:
    """Return the coherence at `peak`, which is a channel's row and a frequency bin."""
    value, flags = found.squared[peak], found.counts.flags + test.flags
    spread = found.uncertainty(value, peak[1])
    return measurement(name, value, "", spread, channel=eeg.labels[peak[0]], flags=flags)


def _coherence_figure(
    title: str,
    found: Coherence,
    eeg: Signals,
    peak: tuple[int, int],
    test: SurrogateTest,
    searched_hz: Span,
    shown_hz: Span,
) -> Figure:
    hz, squared = found.frequencies_hz, found.squared[peak[0]]
    shown = within(hz, shown_hz)
    named: dict[str, ArrayLike] = {eeg.labels[peak[0]]: squared[shown], "threshold": test.threshold}
    figure = line_figure(title, ("frequency (Hz)", "coherence"), hz[shown], named)
    height = squared[peak[1]] if test.significant else math.nan
    mark = PeakMark(f"{hz[peak[1]]:.3g} Hz", searched_hz, hz[peak[1]], height)
    return MarkedFigure.of(figure, [mark])
