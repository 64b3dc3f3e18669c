"""Timing measurements: pulse latency and jitter, clock error and stability, and trigger offset."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from wbsn.errors import InputError
from wbsn.hil.metrology.estimate import ONE_SIDED, Estimate, Floats, coverage_factor, mean_of
from wbsn.hil.metrology.samples import by_channel, per_channel, positive

_EARLY = 0.1  # of the shortest period: how far a receiver may lead and still be paired


@dataclass(frozen=True, eq=False)
class Receiver:
    """One receiver's response to a train of pulses."""

    latency_s: Estimate  # the mean
    latency_max_s: Estimate
    jitter_s: Estimate  # the standard deviation
    missed: int
    extra: int  # edges that match no pulse
    latencies_s: Floats  # for each pulse; NaN where it was missed or could not be seen


@dataclass(frozen=True, eq=False)
class PulseTiming:
    """The timing of a transmitter's pulses at its receivers."""

    sent: int
    receivers: dict[str, Receiver]
    skew_s: Estimate  # the widest spread between receivers on one pulse
    outlier: str | None  # the receiver that strays furthest from the others


def measure_pulses(
    sent_s: ArrayLike,
    received_s: Mapping[str, ArrayLike],
    *,
    resolution_s: float = 0.0,
    window_s: float | None = None,
    blind_s: Mapping[str, ArrayLike] | None = None,
) -> PulseTiming:
    """Pair each pulse sent with each receiver's first edge before the next pulse.

    `resolution_s` is the step of the edge times. An edge later than `window_s` matches no pulse.
    `blind_s` gives rows of (from, to) in which a receiver was not recorded: a pulse whose answer
    was due there is not counted as missed.
    """
    sent = edge_times("the transmitter", sent_s)
    receivers = {}
    for name, times_s in received_s.items():
        latencies, extra = _pair(sent, edge_times(name, times_s), window_s)
        blind = np.asarray((blind_s or {}).get(name, []), float).reshape(-1, 2)
        receivers[name] = _receiver(sent, latencies, extra, blind, resolution_s)
    return PulseTiming(len(sent), receivers, *_skew(receivers, resolution_s))


def edge_times(name: str, times_s: ArrayLike) -> Floats:
    """Return the times in order, without the NaNs that mark missing edges."""
    times = np.asarray(times_s, float)
    if times.ndim != 1:
        raise InputError(f"the edge times of {name} must be a flat list")
    return np.sort(times[np.isfinite(times)])


def deviation_of(values: Floats) -> Estimate:
    """Return the standard deviation, with an uncertainty that assumes no distribution."""
    count = len(values)
    if count < 3:
        return Estimate.missing("too_few")
    deviation = float(values.std(ddof=1))
    if deviation == 0:
        return Estimate(0.0, 0.0)
    kurtosis = float(np.mean(((values - values.mean()) / values.std()) ** 4))
    kurtosis = (count * kurtosis + 3 * 30) / (count + 30)  # few values understate their tails
    dof = 2 / (kurtosis / count - (count - 3) / (count * (count - 1)))
    widest = math.sqrt(dof / special.chdtri(dof, ONE_SIDED))
    return Estimate(deviation, deviation * (widest - 1))


def _pair(sent: Floats, received: Floats, window_s: float | None) -> tuple[Floats, int]:
    """Return each pulse's latency, and the number of received edges that match no pulse."""
    latencies = np.full(len(sent), np.nan)
    if not len(sent):
        return latencies, len(received)
    periods = np.diff(sent)
    early = _EARLY * min(periods.min(initial=math.inf), window_s or math.inf)
    early = early if math.isfinite(early) else 0.0
    pulses = np.searchsorted(sent - early, received, side="right") - 1
    delays = received - sent[pulses]
    longest = window_s or (float(np.median(periods)) if len(periods) else math.inf)
    plausible = (pulses >= 0) & (delays <= longest)
    answered, first = np.unique(pulses[plausible], return_index=True)
    latencies[answered] = delays[plausible][first]
    return latencies, int((pulses >= 0).sum()) - len(answered)


def _receiver(
    sent: Floats, latencies: Floats, extra: int, blind: Floats, resolution_s: float
) -> Receiver:
    absent = np.isnan(latencies)
    seen = latencies[~absent]
    soonest, latest = (seen.min(), seen.max()) if seen.size else (0.0, 0.0)
    unseen = _overlaps(sent + soonest - resolution_s, sent + latest + resolution_s, blind)
    missed = int((absent & ~unseen).sum())
    if not seen.size:
        none = Estimate.missing("no_pulses")
        return Receiver(none, none, none, missed, extra, latencies)
    flags = ("extra_pulses",) * (extra > 0)
    if len(sent) > 1 and np.median(seen) > np.median(np.diff(sent)) / 2:
        flags += ("ambiguous",)  # it is nearer to the next pulse, which it may be leading
    rounding = resolution_s / math.sqrt(6)  # of a difference of two rounded times, as one SD
    mean, jitter = mean_of(seen), deviation_of(seen)
    if seen.size == 1:
        mean = Estimate(mean.value, 2 * rounding or math.nan, flags=mean.flags)
    elif jitter.value < 1.5 * rounding:  # too little jitter to average out the time step
        mean = Estimate(mean.value, math.hypot(mean.uncertainty, 2 * rounding))
        limit = math.hypot(jitter.value + jitter.uncertainty, resolution_s / 2)
        jitter = Estimate(limit, bound="upper")
    elif resolution_s and jitter.value > 0:
        true = math.sqrt(jitter.value**2 - rounding**2)
        jitter = Estimate(true, jitter.uncertainty * jitter.value / true)
    worst = _maximum(seen, rounding).flagged(*flags)
    return Receiver(mean.flagged(*flags), worst, jitter.flagged(*flags), missed, extra, latencies)


def _maximum(values: Floats, rounding: float) -> Estimate:
    """Return the maximum, whose uncertainty is the time step and its run-to-run scatter."""
    if len(values) < 2:
        return Estimate(float(values[0]), 2 * rounding, flags=("too_few",))
    # The maximum of normal values follows a Gumbel distribution. The spread comes from quantiles,
    # so that one late pulse cannot widen its own uncertainty.
    spread = float(np.subtract(*np.percentile(values, [90, 50]))) / 1.2816
    scatter = spread * math.pi / math.sqrt(6 * (2 * math.log(len(values)) + 1))
    factor = float(coverage_factor(len(values) - 1))
    return Estimate(float(values.max()), math.hypot(factor * scatter, 2 * rounding))


def _overlaps(starts: Floats, stops: Floats, spans: Floats) -> np.ndarray:
    begun = np.searchsorted(np.sort(spans[:, 0]), stops, side="right")
    return np.asarray(begun > np.searchsorted(np.sort(spans[:, 1]), starts))


def _skew(receivers: dict[str, Receiver], resolution_s: float) -> tuple[Estimate, str | None]:
    """Return the widest spread between receivers, and the receiver that deviates most."""
    table = np.array([each.latencies_s for each in receivers.values()])
    if len(table) < 2 or not (shared := np.isfinite(table).sum(axis=0) >= 2).any():
        return Estimate.missing("too_few"), None
    table = table[:, shared]
    spreads = np.nanmax(table, axis=0) - np.nanmin(table, axis=0)
    # Each pulse's own median takes out the jitter that the receivers share. Of two receivers the
    # later one is named, because a fault adds delay.
    centres = np.nanmedian(table, axis=0) if len(table) > 2 else np.nanmin(table, axis=0)
    offsets = np.nan_to_num(np.abs(table - centres))
    outlier = list(receivers)[int(np.argmax((offsets**4).sum(axis=1)))]  # the widest count most
    return _maximum(spreads, resolution_s / math.sqrt(6)), outlier


def clock_error_ppm(seen_hz: Estimate, true_hz: float) -> Estimate:
    """Return the sample clock's error from the measured frequency of a known tone.

    A fast clock measures the tone too low, and gives a positive error.
    """
    ratio = Estimate(positive("the tone's frequency", true_hz), 0.0).over(seen_hz)
    return Estimate((ratio.value - 1) * 1e6, ratio.uncertainty * 1e6, flags=ratio.flags)


def clock_error_from_times_ppm(own_s: ArrayLike, true_s: ArrayLike) -> Estimate:
    """Return a clock's error from events timed by it and by a reference. Fast is positive."""
    own, true = np.asarray(own_s, float), np.asarray(true_s, float)
    if own.ndim != 1 or own.shape != true.shape:
        raise InputError("each event needs one time on each clock")
    both = np.isfinite(own + true)
    if both.sum() < 3 or np.ptp(true[both]) == 0:
        return Estimate.missing("too_few")
    gained, true = (each[both] - each[both].mean() for each in (own - true, true))
    slope, dof = gained @ true / (true @ true), len(true) - 2
    error = math.sqrt(np.sum((gained - slope * true) ** 2) / dof / (true @ true))
    return Estimate(float(slope) * 1e6, float(coverage_factor(dof)) * error * 1e6)


def allan_deviation(
    readings: ArrayLike, factors: Sequence[int], *, overlapping: bool = True
) -> list[Estimate]:
    """Return the Allan deviation of back-to-back frequency or period readings, in their unit.

    Each result averages `factor` readings at a time.
    """
    values = np.asarray(readings, float)
    if values.ndim != 1:
        raise InputError("the Allan deviation needs a flat list of readings")
    present = np.isfinite(values)
    centred = np.where(present, values - (values[present].mean() if present.any() else 0), 0)
    phase, lost = (np.concatenate([[0], np.cumsum(each)]) for each in (centred, ~present))
    results = []
    for factor in factors:
        steps = _second_differences(phase, factor)
        steps[lost[2 * factor :] != lost[: len(steps)]] = np.nan
        results.append(_allan_estimate(steps, factor, overlapping))
    return results


def period_allan_deviation(times_s: ArrayLike, factors: Sequence[int]) -> list[Estimate]:
    """Return the fractional Allan deviation of a pulse train's period, at τ = factor × period.

    Pulses may be missing.
    """
    times = np.unique(edge_times("the pulses", times_s))
    if len(times) < 3:
        return [Estimate.missing("too_few")] * len(factors)
    periods = np.diff(times) / np.quantile(np.diff(times), 0.5, method="lower")
    numbers = np.concatenate([[0], np.cumsum(periods.round())])
    regular = np.abs(periods - periods.round()).max() < 0.25 and periods.min() > 0.5
    if not regular or numbers[-1] > 100 * len(times):
        return [Estimate.missing("irregular")] * len(factors)
    phase = np.full(int(numbers[-1]) + 1, np.nan)
    phase[numbers.astype(int)] = (times - times[0]) * numbers[-1] / np.ptp(times) - numbers
    return [_allan_estimate(_second_differences(phase, each), each, True) for each in factors]


def _second_differences(phase: Floats, factor: int) -> Floats:
    if factor < 1:
        raise InputError(f"an averaging factor must be 1 or more, not {factor}")
    count = max(len(phase) - 2 * factor, 0)
    return (phase[2 * factor :] - 2 * phase[factor : factor + count] + phase[:count]) / factor


def _allan_estimate(steps: Floats, factor: int, overlapping: bool) -> Estimate:
    """Return the deviation, with the lower degrees of freedom of white phase or frequency noise."""
    steps = steps if overlapping else steps[::factor]
    kept = steps[np.isfinite(steps)]
    if len(kept) < 2:
        return Estimate.missing("too_few")
    lag = factor if overlapping else 1
    points = len(kept) + 2 * lag
    white_frequency = (1.5 * (points - 1) / lag - 2 * (points - 2) / points) / (1 + 1.25 / lag**2)
    white_phase = (points + 1) * len(kept) / (2 * (points - lag))
    dof = max(min(white_frequency, white_phase), 1)
    value = math.sqrt(np.mean(kept**2) / 2)
    spread = float(coverage_factor(dof)) * value / math.sqrt(2 * dof)
    return Estimate(value, spread, flags=("gaps",) * (len(kept) < len(steps)))


_STEP_WINDOW = 12  # samples on each side of a trigger in which the signal must do nothing but step
_LEVEL_SAMPLES = 4  # samples at each end of that, which give the levels before and after
_INTERPOLATION_ERROR = 0.03  # in samples, for a step that is low-passed at a quarter of the rate
_MIN_STEPS = 8


def trigger_offset(
    samples: ArrayLike, trigger: ArrayLike, rate_hz: float, *, delays_s: ArrayLike = 0.0
) -> list[Estimate]:
    """Return each channel's time from the midpoint of an analog step to the trigger, in seconds.

    The step is timed between samples. The trigger rose within the sample before its first high
    one, so each pulse confines the offset to one sample, and pulses that sweep the sample clock
    close in from both sides. The first high sample itself is half a sample later on average.
    `delays_s` moves each channel's step to when it was really converted.
    """
    rows, levels = by_channel(samples), np.asarray(trigger, float)
    if levels.shape != rows.shape[1:]:
        raise InputError("the trigger needs one level for each sample")
    rises = np.flatnonzero(levels[1:] > levels[:-1]) + 1
    rises = rises[(rises >= _STEP_WINDOW) & (rises + _STEP_WINDOW <= len(levels))]
    delays = per_channel("delays_s", delays_s, (len(rows),)) * positive("the sample rate", rate_hz)
    windows = rises[:, None] + np.arange(-_STEP_WINDOW, _STEP_WINDOW)
    pairs = zip(rows, delays.tolist(), strict=True)
    return [_step_offset(row[windows], delay).scaled(1 / rate_hz) for row, delay in pairs]


def _step_offset(steps: Floats, delay: float) -> Estimate:
    whole = np.isfinite(steps).all(axis=1)
    flags = ("gaps",) * (not whole.all())
    if len(steps := steps[whole]) < _MIN_STEPS:
        return Estimate.missing(*flags, "too_few")
    before, after = steps[:, :_LEVEL_SAMPLES].mean(axis=1), steps[:, -_LEVEL_SAMPLES:].mean(axis=1)
    height = float(np.median(after - before))
    noise = max(np.median(np.abs(steps[:, 1] - steps[:, 0])), 1e-12 * np.ptp(steps))
    if not abs(height) > 20 * noise:
        return Estimate.missing(*flags, "no_step")
    shapes = (steps - before[:, None]) / height
    sag = (
        abs(np.median(shapes[:, -_LEVEL_SAMPLES] - shapes[:, -1]))
        * _STEP_WINDOW
        / (_LEVEL_SAMPLES - 1)
    )
    lags = _STEP_WINDOW - _crossings(shapes - 0.5) - delay
    if len(lags) < _MIN_STEPS:
        return Estimate.missing(*flags, "no_step")
    kept = lags[np.abs(lags - np.median(lags)) < 1.1]
    if 2 * len(kept) < len(lags):  # the steps do not follow the triggers
        return Estimate.missing(*flags, "no_step")
    flags += ("outliers",) * (len(kept) < len(steps)) + ("droop",) * bool(sag > 0.05)
    # The lags should span one sample. Less means that some phases were missed; more means jitter.
    slack = abs(1 - np.ptp(kept)) / 2
    flags += ("not_swept",) * bool(np.ptp(kept) < 0.9)
    spread = math.hypot(slack + 1 / len(kept), _INTERPOLATION_ERROR, sag)
    return Estimate(float(kept.max() + kept.min() - 1) / 2, spread, flags=flags)


def _crossings(shapes: Floats) -> Floats:
    """Return where each row first rises through 0, by cubic interpolation of four samples."""
    first = (shapes > 0).argmax(axis=1)
    inside = (first >= _LEVEL_SAMPLES + 1) & (first < shapes.shape[1] - _LEVEL_SAMPLES - 1)
    near = np.take_along_axis(shapes[inside], first[inside, None] + np.arange(-2, 2), axis=1)
    c0, c1, c2, c3 = np.linalg.solve(np.vander([-1.0, 0, 1, 2], increasing=True), near.T)
    low, high = np.zeros(len(near)), np.ones(len(near))
    for _ in range(16):
        x = (low + high) / 2
        above = c0 + x * (c1 + x * (c2 + x * c3)) > 0
        low, high = np.where(above, low, x), np.where(above, x, high)
    return np.asarray(first[inside] - 1 + (low + high) / 2)


Pulses = PulseTiming  # the name in release 0.1.0
