"""Relative band power, the alpha peak, and mains interference."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from wbsn.errors import InputError
from wbsn.hil.validation.output import Result, line_figure, measurement, scalp_map
from wbsn.hil.validation.signals import (
    EpochCounts,
    Floats,
    Signals,
    Span,
    bins_hz,
    sliding_windows,
    within,
)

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
    power = sum(np.abs(tapered_fft(each, taper)) ** 2 for each in windows.of(signals.values))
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
    yield from _alpha_peak(eeg)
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
        reason = f"there is more at {other_hz:g} Hz; set mains_hz = {other_hz:g}"
    rms, ratio_db = np.median(np.sqrt(hum)), np.median(10 * np.log10(notched / hum))
    for name, value, unit in (("mains_rms", rms, "uV"), ("sir", ratio_db, "dB")):
        yield measurement(name, value, unit, flags=flags, reason=reason, frequency_hz=mains_hz)
    shown = within(found.frequencies_hz, _SHOWN_HZ)
    median = {"median of channels": np.median(found.density[:, shown], axis=0)}
    title = f"Spectrum as recorded: {rms:.3g} µV at {mains_hz:g} Hz"
    yield line_figure(title, _AXES, found.frequencies_hz[shown], median, log_y=True)
    yield from found.counts.rows("mains")


def _require_power(power: Floats) -> Floats:
    if not (power > 0).all():
        raise InputError("a channel is flat; list it under bad, or leave it out of the montage")
    return power


def _alpha_peak(eeg: Signals) -> Iterator[Result]:
    """Yield the local maximum that is highest above the 1/f line through the band's flanks."""
    found = spectrum(eeg, 2.0, "hann")
    hz, decibels = found.frequencies_hz[1:], 10 * np.log10(found.density[:, 1:])
    flanks = within(hz, _ALPHA_FLANKS_HZ[0]) | within(hz, _ALPHA_FLANKS_HZ[1])
    slope, level = np.polyfit(np.log(hz[flanks]), decibels[:, flanks].T, 1)
    over_db = decibels - level[:, None] - np.outer(slope, np.log(hz))
    is_peak = (decibels >= np.roll(decibels, 1, 1)) & (decibels >= np.roll(decibels, -1, 1))
    over_db[~(is_peak & within(hz, BANDS_HZ["alpha"]))] = -np.inf
    best, at = np.unravel_index(np.argmax(over_db), over_db.shape)
    label, title = eeg.labels[best], "Spectrum after cleaning"
    # Noise alone lifts the highest of some hundred bins by about four standard deviations.
    if over_db[best, at] < max(_PEAK_DB, 10 * math.log10(1 + 5 / math.sqrt(found.counts.used))):
        yield measurement(
            "alpha_peak", math.nan, "Hz", flags=["no_peak"], reason="nothing stands out"
        )
    else:
        yield measurement("alpha_peak", hz[at], "Hz", hz[0] / 2, channel=label)
        yield measurement("alpha_prominence", over_db[best, at], "dB", channel=label)
        title += f": alpha peak at {hz[at]:.3g} Hz"
    shown = within(found.frequencies_hz, (0.5, 45.0))
    density = found.density[:, shown]
    named = {label: density[best], "median": np.median(density, axis=0)}
    yield line_figure(title, _AXES, found.frequencies_hz[shown], named, log_y=True)
