"""Evoked responses: the average around triggers, and the latency and amplitude of its peaks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from wbsn.errors import InputError
from wbsn.hil.metrology.estimate import Estimate, coverage_factor
from wbsn.hil.validation.output import EvokedWaveform, Result, line_figure, measurement, scalp_map
from wbsn.hil.validation.signals import REJECT_UV, Epochs, Floats, Signals, Span, cut_epochs, during

_RESAMPLES = 400
_FALSE_PEAK_RATE = 0.05  # the fraction of windows in which noise may be taken for a peak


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


def evoked_epochs(
    eeg: Signals,
    triggers_s: ArrayLike,
    *,
    epoch_s: Span = (-0.1, 0.6),
    baseline_s: Span | None = None,
    reject_uv: float | None = REJECT_UV,
) -> Epochs:
    """Return baseline-corrected epochs. The default baseline is the time before the trigger."""
    epochs = cut_epochs(eeg, triggers_s, epoch_s, reject_uv)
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
) -> Iterator[Result]:
    """Yield the average response over a region, and the latency and amplitude of each peak.

    The uncertainties come from a bootstrap over the epochs.
    """
    epochs = evoked_epochs(
        eeg, triggers_s, epoch_s=epoch_s, baseline_s=baseline_s, reject_uv=reject_uv
    )
    trials = epochs.values[:, eeg.rows(region)].mean(axis=1)
    if np.ptp(trials) <= 1e-9 * np.ptp(epochs.values):
        raise InputError(
            "the region's mean is flat, as that of all channels is under an average reference; "
            'name fewer, or set reference = "recorded"'
        )
    times_s = epochs.times_s + eeg.pick(region).delay_s
    average, error = trials.mean(axis=0), 2 * trials.std(axis=0, ddof=1) / math.sqrt(len(trials))
    title = f"Evoked response at {', '.join(region) if region else 'all channels'}"
    named = {f"mean of {len(trials)}": average, "2 standard errors": error}
    figure = line_figure(title, ("time (ms)", eeg.unit.replace("u", "µ")), times_s * 1e3, named)
    yield EvokedWaveform(**dict(figure))
    for peak in peaks:
        latency_s, size = find_peak(trials, times_s, peak)
        for name, found, unit in (
            ("evoked_latency", latency_s.scaled(1e3), "ms"),
            ("evoked_amplitude", size, eeg.unit),
        ):
            flags = found.flags + epochs.counts.flags
            yield measurement(
                name, found.value, unit, found.uncertainty, flags=flags, peak=peak.name
            )
        if math.isfinite(latency_s.value):
            at_peak = epochs.values[:, :, np.abs(times_s - latency_s.value).argmin()].mean(axis=0)
            yield from scalp_map(
                f"{peak.name} at {latency_s.value * 1e3:.0f} ms", eeg.unit, eeg, at_peak
            )
    yield from epochs.counts.rows("evoked")


def find_peak(trials: Floats, times_s: Floats, peak: Peak) -> tuple[Estimate, Estimate]:
    """Return the latency and amplitude of a peak in the trials' mean, interpolated.

    Both are missing unless the extreme lies inside the window and exceeds what noise alone would
    reach anywhere in that window.
    """
    inside = during(times_s, peak.window_s)
    trials, times_s = peak.sign * trials[:, inside], times_s[inside]
    count, average = len(trials), trials.mean(axis=0)
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    resampled, factor = weights @ trials / count, _bootstrap_coverage_factor(count)
    latencies_s, heights = _interpolated_peaks(np.vstack([average, resampled]), times_s)
    noise_limit = factor / 2 * np.quantile((resampled - average).max(axis=1), 1 - _FALSE_PEAK_RATE)
    if average.argmax() in (0, len(average) - 1) or average.max() <= noise_limit:
        return Estimate.missing("no_peak"), Estimate.missing("no_peak")
    return (
        Estimate(float(latencies_s[0]), factor * float(latencies_s[1:].std())),
        Estimate(peak.sign * float(heights[0]), factor * float(heights[1:].std())),
    )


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
