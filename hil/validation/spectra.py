"""Relative band power, the alpha peak, and mains interference."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal, stats

from wbsn.errors import InputError
from wbsn.hil.results.record import Measurement
from wbsn.hil.validation.epochs import EpochCounts, sliding_windows
from wbsn.hil.validation.output import Result, line_figure, measurement, scalp_map
from wbsn.hil.validation.signals import Floats, Signals, Span, bins_hz, is_flat, within
from wbsn.hil.validation.significance import SurrogateTest, sign_flip_test

BANDS_HZ: Mapping[str, Span] = {
    "delta": (0.5, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 14.0),
    "beta1": (14.0, 21.0),
    "beta2": (21.0, 30.0),
    "gamma": (30.0, 45.0),
}
_ALPHA_FLANKS_HZ = ((4.5, 7.0), (15.0, 20.0))
_PEAK_DB = 3.0
_ALPHA_EPOCH_S = 2.0
_ALPHA_BLOCKS = 24  # the stretches of a recording whose signs the surrogate test flips
_MAINS_FLANK_HZ = 4.0
_FALSE_LINE_RATE = 0.01
_SIGNAL_HZ = (0.5, 60.0)
_SHOWN_HZ = (0.5, 100.0)
_AXES = ("frequency (Hz)", "µV²/Hz")


@dataclass(frozen=True, eq=False)
class PowerSpectrum:
    frequencies_hz: Floats
    density: Floats  # channels by frequencies
    counts: EpochCounts

    def power(self, band_hz: Span) -> Floats:
        """Return each channel's power in a band.

        A bin on the band's edge is split, so that adjacent bands add up.
        """
        step_hz = self.frequencies_hz[1]
        edges_hz = np.clip(self.frequencies_hz + step_hz * np.array([[-0.5], [0.5]]), *band_hz)
        return np.asarray(self.density @ (edges_hz[1] - edges_hz[0]))


def spectrum(signals: Signals, epoch_s: float, window: str, overlap: float = 0.5) -> PowerSpectrum:
    """Return Welch's estimate of the power spectrum, from the epochs that touch no gap."""
    windows = sliding_windows(signals, epoch_s, overlap * epoch_s)
    windows.counts.require(1)
    taper = signal.get_window(window, windows.length)
    power = sum(
        np.sum(np.abs(tapered_fft(each, taper)) ** 2, axis=1)
        for each in windows.batches(signals.values)
    )
    density = np.asarray(power) * 2 / (signals.rate_hz * (taper @ taper) * windows.counts.used)
    return PowerSpectrum(bins_hz(windows.length, signals.rate_hz), density, windows.counts)


def tapered_fft(epoch: Floats, taper: Floats) -> NDArray[np.complex128]:
    return np.fft.rfft((epoch - epoch.mean(axis=-1, keepdims=True)) * taper)


def band_power(
    eeg: Signals,
    *,
    epoch_s: float = 30.0,
    bands_hz: Mapping[str, Span] = BANDS_HZ,
    total_hz: Span = (0.5, 45.0),
) -> Iterator[Result]:
    """Yield each band's relative power, as the median over channels, and the alpha peak."""
    eeg.require_frequency(max(high for _, high in (total_hz, *bands_hz.values())))
    # The flat-top window gives its ends little weight, so it needs a large overlap.
    found = spectrum(eeg, epoch_s, "flattop", overlap=0.75)
    total = _require_power(found.power(total_hz))
    for name, band_hz in bands_hz.items():
        shares = 100 * found.power(band_hz) / total
        yield measurement(
            "relative_power", np.median(shares), "%", flags=found.counts.flags, band=name
        )
        if name == "alpha":
            yield from scalp_map("Relative alpha power", "%", eeg, shares)
    yield from alpha_peak(eeg)
    yield from found.counts.rows("band_power")


def mains_interference(
    eeg: Signals, *, mains_hz: float = 50.0, half_width_hz: float = 2.0
) -> Iterator[Result]:
    """Yield the RMS around the mains frequency, and the signal-to-interference ratio.

    The signal is the rest of 0.5-60 Hz. Pass the channels as recorded, because re-referencing hides
    the hum that they share.
    """
    band_hz = (mains_hz - half_width_hz, mains_hz + half_width_hz)
    eeg.require_frequency(max(band_hz[1], _SIGNAL_HZ[1]))
    found = spectrum(eeg, 4.0, "hann")
    hum = _require_power(found.power(band_hz))
    notched = found.power((_SIGNAL_HZ[0], band_hz[0]))
    notched += found.power((min(band_hz[1], _SIGNAL_HZ[1]), _SIGNAL_HZ[1]))
    flags, reason = found.counts.flags, None
    other_hz = 60.0 if mains_hz < 55 else 50.0
    if np.median(found.power((other_hz - half_width_hz, other_hz + half_width_hz)) / hum) > 4:
        flags += ("other_mains",)
        reason = f"there is more interference at {other_hz:g} Hz; set mains_hz = {other_hz:g}"
    elif not _has_line(found, band_hz):
        flags += ("no_peak",)
        reason = "no mains line stands out, so this value is the background in the mains band"
    rms, ratio_db = np.median(np.sqrt(hum)), np.median(10 * np.log10(notched / hum))
    for name, value, unit in (("mains_rms", rms, "uV"), ("sir", ratio_db, "dB")):
        yield measurement(name, value, unit, flags=flags, reason=reason, frequency_hz=mains_hz)
    shown = within(found.frequencies_hz, _SHOWN_HZ)
    median = {"median of channels": np.median(found.density[:, shown], axis=0)}
    title = f"Spectrum as recorded: {rms:.3g} µV at {mains_hz:g} Hz"
    yield line_figure(title, _AXES, found.frequencies_hz[shown], median, log_y=True)
    yield from found.counts.rows("mains")


def _has_line(found: PowerSpectrum, band_hz: Span) -> bool:
    hz, median = found.frequencies_hz, np.median(found.density, axis=0)
    around = np.median(
        median[within(hz, (band_hz[0] - _MAINS_FLANK_HZ, band_hz[1] + _MAINS_FLANK_HZ))]
    )
    inside, noise = median[within(hz, band_hz)], stats.chi2(2 * found.counts.used)
    by_chance = noise.isf(_FALSE_LINE_RATE / len(inside)) / noise.median()
    return bool(inside.max() > around * max(by_chance, 10 ** (_PEAK_DB / 10)))


def _require_power(power: Floats) -> Floats:
    if not (power > 0).all():
        raise InputError("a channel is flat; list it under bad, or leave it out of the montage")
    return power


def has_alpha_peak(eeg: Signals) -> bool:
    """Return whether there is an alpha peak, which shows that the recording is real EEG."""
    varying = [label for label, row in zip(eeg.labels, eeg.values, strict=True) if not is_flat(row)]
    try:
        eeg.require_frequency(_ALPHA_FLANKS_HZ[1][1])
        peak = next(alpha_peak(eeg.pick(varying))) if varying else None
    except InputError:  # The recording is too short or too slow to show one.
        return False
    return isinstance(peak, Measurement) and peak.value is not None


def alpha_peak(eeg: Signals) -> Iterator[Result]:
    """Yield the local maximum that is highest above the 1/f line through the band's flanks."""
    found = spectrum(eeg, _ALPHA_EPOCH_S, "hann")
    hz, decibels = found.frequencies_hz[1:], 10 * np.log10(found.density[:, 1:])
    over_db = _over_flanks(decibels, hz)
    is_peak = (decibels >= np.roll(decibels, 1, 1)) & (decibels >= np.roll(decibels, -1, 1))
    over_db[~(is_peak & within(hz, BANDS_HZ["alpha"]))] = -np.inf
    best, at = np.unravel_index(np.argmax(over_db), over_db.shape)
    label, title = eeg.labels[best], "Spectrum after cleaning"
    if over_db[best, at] < _PEAK_DB or not _alpha_test(eeg).significant:
        yield measurement(
            "alpha_peak",
            math.nan,
            "Hz",
            flags=["no_peak"],
            reason="no peak stands out from the noise",
        )
    else:
        yield measurement("alpha_peak", hz[at], "Hz", hz[0] / 2, channel=label)
        yield measurement("alpha_prominence", over_db[best, at], "dB", channel=label)
        title += f": alpha peak at {hz[at]:.3g} Hz"
    shown = within(found.frequencies_hz, (0.5, 45.0))
    density = found.density[:, shown]
    named = {label: density[best], "median": np.median(density, axis=0)}
    yield line_figure(title, _AXES, found.frequencies_hz[shown], named, log_y=True)


def _over_flanks(decibels: Floats, hz: Floats) -> Floats:
    """Return each row minus its line through the flanks of the alpha band."""
    flanks = within(hz, _ALPHA_FLANKS_HZ[0]) | within(hz, _ALPHA_FLANKS_HZ[1])
    slope, level = np.polyfit(np.log(hz[flanks]), decibels[:, flanks].T, 1)
    return np.asarray(decibels - level[:, None] - np.outer(slope, np.log(hz)))


def _alpha_test(eeg: Signals) -> SurrogateTest:
    """Test whether any channel keeps rising above its line at any frequency of the alpha band."""
    windows = sliding_windows(eeg, _ALPHA_EPOCH_S, _ALPHA_EPOCH_S / 2)
    taper, hz = signal.get_window("hann", windows.length), bins_hz(windows.length, eeg.rate_hz)
    near = within(hz, (_ALPHA_FLANKS_HZ[0][0], _ALPHA_FLANKS_HZ[1][1]))
    spectra = [tapered_fft(each, taper)[..., near] for each in windows.batches(eeg.values)]
    power = np.abs(np.concatenate(spectra, axis=1)) ** 2
    blocks = np.array_split(power, min(_ALPHA_BLOCKS, windows.counts.used), axis=1)
    decibels = (10 * np.log10(np.maximum(each.mean(axis=1), 1e-300)) for each in blocks)
    alpha = within(hz[near], BANDS_HZ["alpha"])
    parts = np.array([_over_flanks(each, hz[near])[:, alpha] for each in decibels])
    return sign_flip_test(parts, lambda sums: sums.max(axis=(1, 2)))
