"""The induced beta response: a suppression of the rhythm after a stimulus, then a rebound."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, signal

from wbsn.errors import InputError
from wbsn.hil.results.record import Figure
from wbsn.hil.validation.epochs import REJECT_UV, Tally, cut, during
from wbsn.hil.validation.output import Result, TimeFrequencyMap, curves, row
from wbsn.hil.validation.signals import Floats, Signals, Span, mne, runs

_BETA_HZ = np.arange(13.0, 31.0)
_LEAST_HALF_BAND_HZ = 4.0
MARGIN_S = 0.5  # cut beyond both ends, where filters and wavelets ring
_MAP_RATE_HZ = 64.0
_RECTIFIED = 2 / math.pi  # a rectified sine's mean, over its envelope


@dataclass(frozen=True, eq=False)
class Induced:
    """The rhythm's mean rectified amplitude, less its baseline."""

    times_s: Floats
    change: Floats
    threshold: float
    uncertainty: float  # of any one point: twice the SD of the baseline
    band_hz: Span
    morlet: TimeFrequencyMap
    tally: Tally

    def extreme(self, sign: int, window_s: Span) -> tuple[float, float, float]:
        """Its size, latency and area; NaN unless it passes the threshold."""
        signed = np.where(during(self.times_s, window_s), sign * self.change, -np.inf)
        at = int(signed.argmax())
        if signed[at] <= self.threshold:
            return math.nan, math.nan, math.nan
        start, stop = next(run for run in runs(sign * self.change > 0) if run[0] <= at < run[1])
        area = np.trapezoid(self.change[start:stop], self.times_s[start:stop])
        return float(self.change[at]), float(self.times_s[at]), float(area)


def induced_change(
    eeg: Signals,
    triggers_s: ArrayLike,
    *,
    region: Sequence[str] | None = None,
    band_hz: Span | None = None,
    epoch_s: Span = (-1.0, 3.0),
    baseline_s: Span = (-1.0, 0.0),
    deviations: float = 3.0,
    reject_uv: float | None = REJECT_UV,
    independent: bool = True,
) -> Induced:
    """With no `band_hz`, the band is the one in which a Morlet map changes most.

    Taking off the mean of n `independent` trials also takes 1/n of their power, which is put back.
    """
    eeg.require_frequency(max(_BETA_HZ[-1] + _LEAST_HALF_BAND_HZ, band_hz[1] if band_hz else 0))
    picked = eeg.pick(region)
    epochs = cut(picked, triggers_s, (epoch_s[0] - MARGIN_S, epoch_s[1] + MARGIN_S), reject_uv)
    times_s, count = epochs.times_s + picked.delay_s, len(epochs.values)
    trials = (epochs.values - epochs.values.mean(axis=0)) * math.sqrt(count / (count - independent))
    morlet = _morlet(trials, times_s, picked, epoch_s, baseline_s)
    band_hz = band_hz or _individual_band_hz(morlet)
    flat = replace(picked, values=trials.reshape(-1, len(times_s))).filtered(*band_hz).values
    analytic = signal.hilbert(flat, fft.next_fast_len(len(times_s)))[:, : len(times_s)]
    level = _RECTIFIED * np.abs(analytic).mean(axis=0)
    before, shown = level[during(times_s, baseline_s)], during(times_s, epoch_s)
    change, sd = level[shown] - before.mean(), float(before.std())
    return Induced(times_s[shown], change, deviations * sd, 2 * sd, band_hz, morlet, epochs.tally)


def induced_beta(
    eeg: Signals,
    triggers_s: ArrayLike,
    *,
    region: Sequence[str] | None = None,
    band_hz: Span | None = None,
    epoch_s: Span = (-1.0, 3.0),
    baseline_s: Span = (-1.0, 0.0),
    suppression_s: Span = (0.1, 0.7),
    rebound_s: Span = (0.5, 2.5),
    deviations: float = 3.0,
    reject_uv: float | None = REJECT_UV,
) -> Iterator[Result]:
    """The suppression and the rebound. Each counts only beyond `deviations` SD of the baseline."""
    found = induced_change(
        eeg,
        triggers_s,
        region=region,
        band_hz=band_hz,
        epoch_s=epoch_s,
        baseline_s=baseline_s,
        deviations=deviations,
        reject_uv=reject_uv,
    )
    crowded = _crowding(triggers_s, rebound_s[1] - baseline_s[0])
    for name, sign, window_s in (("suppression", -1, suppression_s), ("rebound", 1, rebound_s)):
        size, latency_s, area = found.extreme(sign, window_s)
        flags = found.tally.flags + ("not_significant",) * math.isnan(size)
        flags += ("no_rest",) * bool(crowded)
        yield row(f"beta_{name}", size, eeg.unit, found.uncertainty, flags=flags, reason=crowded)
        yield row(f"beta_{name}_latency", latency_s * 1e3, "ms", flags=flags)
        yield row(f"beta_{name}_area", area, f"{eeg.unit.replace('u', 'µ')} s", flags=flags)
    yield change_figure(found, eeg.unit)
    yield found.morlet
    yield from found.tally.rows("induced_beta")


def _crowding(triggers_s: ArrayLike, needed_s: float) -> str | None:
    apart_s = float(np.median(np.diff(np.unique(np.asarray(triggers_s, float)))))
    if apart_s >= needed_s:
        return None
    return f"stimuli are {apart_s:.2g} s apart, so one's rebound_s reaches the next one's baseline"


def change_figure(found: Induced, unit: str = "uV") -> Figure:
    title = f"Induced response in {found.band_hz[0]:g}–{found.band_hz[1]:g} Hz"
    named: dict[str, ArrayLike] = {
        "change": found.change,
        "+ threshold": found.threshold,
        "− threshold": -found.threshold,
    }
    return curves(title, ("time (s)", unit.replace("u", "µ")), found.times_s, named)


def _morlet(
    trials: Floats, times_s: Floats, eeg: Signals, epoch_s: Span, baseline_s: Span
) -> TimeFrequencyMap:
    """The change of amplitude, in percent of the strongest frequency's baseline."""
    step = max(int(eeg.rate_hz / _MAP_RATE_HZ), 1)
    power = mne().time_frequency.tfr_array_morlet(
        trials, eeg.rate_hz, _BETA_HZ, _BETA_HZ / 2, decim=step, output="avg_power", verbose="error"
    )
    amplitude, times_s = np.sqrt(power.mean(axis=0)), times_s[::step]
    before = amplitude[:, during(times_s, baseline_s)].mean(axis=1, keepdims=True)
    if not before.any():
        raise InputError("the region's channels are flat")
    shown = during(times_s, epoch_s)
    change = 100 * (amplitude - before)[:, shown] / before.max()
    return TimeFrequencyMap("Morlet map, less its baseline", "%", times_s[shown], _BETA_HZ, change)


def _individual_band_hz(morlet: TimeFrequencyMap) -> Span:
    """Around the frequency that swings most, down to half of that swing."""
    swing = np.ptp(morlet.values, axis=1)
    at = int(swing.argmax())
    start, stop = next(run for run in runs(swing >= swing[at] / 2) if run[0] <= at < run[1])
    return (
        float(min(_BETA_HZ[start], _BETA_HZ[at] - _LEAST_HALF_BAND_HZ)),
        float(max(_BETA_HZ[stop - 1], _BETA_HZ[at] + _LEAST_HALF_BAND_HZ)),
    )
