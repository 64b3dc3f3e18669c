"""Evoked responses: the average around triggers, and the latency and amplitude of its peaks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from wbsn.errors import InputError
from wbsn.hil.metrology.estimate import Estimate, coverage_factor
from wbsn.hil.results.record import Measurement
from wbsn.hil.validation.epochs import REJECT_UV, Epochs, cut_epochs, during
from wbsn.hil.validation.output import (
    MarkedFigure,
    PeakMark,
    Result,
    line_figure,
    measurement,
    scalp_map,
)
from wbsn.hil.validation.signals import Floats, Signals, Span
from wbsn.hil.validation.significance import SurrogateTest, sign_flip_test

_RESAMPLES = 400


@dataclass(frozen=True)
class Peak:
    """A named peak to search for, with its time window and polarity."""

    name: str
    window_s: Span
    polarity: Literal["negative", "positive"]

    @property
    def sign(self) -> int:
        return 1 if self.polarity == "positive" else -1


AUDITORY = (Peak("N1", (0.06, 0.13), "negative"), Peak("P2", (0.13, 0.25), "positive"))


class EvokedWaveform(MarkedFigure):
    """A figure whose first series two devices should agree on, point by point."""

    peaks: tuple[Peak, ...]
    unit: str
    label: str | None = None

    @property
    def points(self) -> tuple[Floats, Floats]:
        """The times in ms, and the average at each."""
        return np.array(self.series[0].x), np.array(self.series[0].y, float)


def evoked_epochs(
    eeg: Signals,
    triggers_s: ArrayLike,
    *,
    epoch_s: Span = (-0.1, 0.6),
    baseline_s: Span | None = None,
    reject_uv: float | None = REJECT_UV,
    reject_channels: Sequence[str] | None = None,
) -> Epochs:
    """Return baseline-corrected epochs. The default baseline is the time before the trigger."""
    epochs = cut_epochs(eeg, triggers_s, epoch_s, reject_uv, reject_channels)
    before = epochs.during(baseline_s or (epoch_s[0], 0.0))
    return replace(epochs, values=epochs.values - epochs.values[..., before].mean(-1)[..., None])


def evoked_response(
    eeg: Signals,
    triggers_s: ArrayLike,
    *,
    region: Sequence[str] | None = None,
    peaks: Sequence[Peak] = AUDITORY,
    epoch_s: Span = (-0.1, 0.6),
    baseline_s: Span | None = None,
    reject_uv: float | None = REJECT_UV,
    reject_channels: Sequence[str] | None = None,
) -> Iterator[Result]:
    """Yield the average response over a region, and the latency and amplitude of each peak.

    The uncertainties come from a bootstrap over the epochs. `reject_uv` applies to the region,
    unless `reject_channels` names other channels.
    """
    epochs = evoked_epochs(
        eeg,
        triggers_s,
        epoch_s=epoch_s,
        baseline_s=baseline_s,
        reject_uv=reject_uv,
        reject_channels=reject_channels or region,
    )
    trials = epochs.values[:, eeg.rows(region)].mean(axis=1)
    if np.ptp(trials) <= 1e-9 * np.ptp(epochs.values):
        raise InputError(
            "the region's mean is flat, which happens if it has all channels under an average "
            'reference; name fewer channels, or set reference = "recorded"'
        )
    times_s = epochs.times_s + eeg.pick(region).delay_s
    average, error = trials.mean(axis=0), 2 * trials.std(axis=0, ddof=1) / math.sqrt(len(trials))
    title = f"Evoked response at {', '.join(region) if region else 'all channels'}"
    named = {f"mean of {len(trials)}": average, "2 standard errors": error}
    figure = line_figure(title, ("time (ms)", eeg.unit.replace("u", "µ")), times_s * 1e3, named)
    found = [find_peak(trials, times_s, peak) for peak in peaks]
    yield EvokedWaveform(
        **dict(figure), marks=tuple(each.mark for each in found), peaks=tuple(peaks), unit=eeg.unit
    )
    yield from peak_measurements("evoked", found, eeg.unit, epochs.counts.flags)
    for each in (each for each in found if each.latency_s.is_value):
        at_peak = _scalp_values(epochs, np.abs(times_s - each.latency_s.value).argmin(), reject_uv)
        yield from scalp_map(f"{each.peak.name} at {each.mark.x:.0f} ms", eeg.unit, eeg, at_peak)
    yield from epochs.counts.rows("evoked")


def _scalp_values(epochs: Epochs, at: np.intp, reject_uv: float | None) -> Floats:
    """Return each channel's average at one sample, without the epochs in which it is too large."""
    used = np.ptp(epochs.values, axis=2) <= (reject_uv or math.inf)
    used |= ~used.any(axis=0)
    return np.asarray(np.average(epochs.values[:, :, at], axis=0, weights=used))


@dataclass(frozen=True, eq=False)
class FoundPeak:
    """A peak's latency and amplitude, which are both missing if there is no peak."""

    peak: Peak
    latency_s: Estimate
    amplitude: Estimate
    test: SurrogateTest
    errors: Floats  # of the amplitude in each bootstrap sample, scaled to the expanded uncertainty

    @property
    def mark(self) -> PeakMark:
        start_s, stop_s = self.peak.window_s
        place = 1e3 * self.latency_s.value, self.amplitude.value
        return PeakMark(self.peak.name, (1e3 * start_s, 1e3 * stop_s), *place)


def find_peak(trials: Floats, times_s: Floats, peak: Peak) -> FoundPeak:
    """Return the latency and amplitude of a peak in the trials' mean, interpolated.

    There is no peak unless the extreme lies inside the window and exceeds what noise alone would
    reach anywhere in that window.
    """
    inside = during(times_s, peak.window_s)
    trials, times_s = peak.sign * trials[:, inside], times_s[inside]
    count, average = len(trials), trials.mean(axis=0)
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    resampled, factor = weights @ trials / count, _bootstrap_coverage_factor(count)
    latencies_s, heights = _interpolated_peaks(np.vstack([average, resampled]), times_s)
    errors = peak.sign * factor * (heights[1:] - heights[0])
    test = sign_flip_test(trials / count, lambda averages: averages.max(axis=1))
    if average.argmax() in (0, len(average) - 1) or not test.significant:
        latency_s = amplitude = Estimate.missing("no_peak")
    else:
        latency_s = Estimate(float(latencies_s[0]), factor * float(latencies_s[1:].std()))
        amplitude = Estimate(peak.sign * float(heights[0]), float(errors.std()))
    return FoundPeak(peak, latency_s, amplitude, test, errors)


def peak_measurements(
    prefix: str, found: Sequence[FoundPeak], unit: str, flags: tuple[str, ...] = ()
) -> Iterator[Measurement]:
    """Yield each peak's values, and the amplitude between neighbours of opposite polarity."""

    def row(name: str, estimate: Estimate, unit: str, peak: str) -> Measurement:
        name, own = f"{prefix}_{name}", estimate.flags + flags
        return measurement(name, estimate.value, unit, estimate.uncertainty, flags=own, peak=peak)

    for each in found:
        yield row("latency", each.latency_s.scaled(1e3), "ms", each.peak.name)
        yield row("amplitude", each.amplitude, unit, each.peak.name)
        yield each.test.row(f"{prefix}_amplitude", peak=each.peak.name)
    for first, second in pairwise(sorted(found, key=lambda each: each.peak.window_s)):
        if first.peak.sign != second.peak.sign:
            size = abs(second.amplitude.value - first.amplitude.value)
            between = Estimate(size, float(np.std(second.errors - first.errors)))
            between = between if math.isfinite(size) else Estimate.missing("no_peak")
            yield row("peak_to_peak", between, unit, f"{first.peak.name}-{second.peak.name}")


def _bootstrap_coverage_factor(count: int) -> float:
    """Return Student's factor, widened because a bootstrap of few trials understates the spread."""
    return float(coverage_factor(count - 1)) * math.sqrt(count / (count - 1))


def _interpolated_peaks(averages: Floats, times_s: Floats) -> tuple[Floats, Floats]:
    """Return the time and height of each row's maximum, by parabolic interpolation."""
    at = averages.argmax(axis=1).clip(1, len(times_s) - 2)
    before, top, after = (averages[np.arange(len(at)), at + step] for step in (-1, 0, 1))
    curvature = np.minimum(before - 2 * top + after, -1e-300)
    shift = np.clip((before - after) / 2, curvature, -curvature) / curvature
    return times_s[at] + shift * (times_s[1] - times_s[0]), top - shift * (before - after) / 4
