"""Estimators that follow a live stream for hours. None keeps more than a fixed amount of data."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.metrology.estimate import Estimate

_DRIFT = 1e-3  # the most by which two clocks' rates are expected to differ
_ANCHOR_S = 1.0
_SLIP_S, _SLIP_RATIO = 0.1, 0.01  # a unit that scans in blocks may count this late
_LATENCY_STEP = 1.01  # the ratio between the bins of the histogram
_LEAST_LATENCY_S = 1e-5
_NEAR_LOWEST_S = 0.01
_CURVE_POINTS = 600
_REPEAT_BITS = 30  # of evidence, so that noise gives less than one false repeat in 10⁹ samples
_ISOLATED_SAMPLES = 2048
_RAILS = (-32768, 32767)


class ClockComparison:
    """Relates a unit's clock to the host's, from pings that read it between two host times."""

    def __init__(self) -> None:
        self.rate_error = Estimate.missing("too_few")  # of the unit's clock, as a ratio
        self.restart()

    def restart(self) -> None:
        """Forget the offset, as after a reset. The best measurement of the rate is kept."""
        self._least_s, self._most_s, self._clock_s = -math.inf, math.inf, 0.0
        self.begin_interval()

    def begin_interval(self) -> None:
        """Measure the rate only between pings from now on."""
        self._anchor: tuple[float, float, float] | None = None
        self._anchor_until_s = math.inf

    def add(self, sent_s: float, clock_s: float, received_s: float) -> None:
        # Earlier pings still bound the offset, so one slow reply does not move it.
        elapsed_s, self._clock_s = clock_s - self._clock_s, clock_s
        shift_s, drift_s = elapsed_s * (1 / self._rate - 1), _DRIFT * abs(elapsed_s)
        low_s, high_s = sent_s - clock_s, received_s - clock_s
        self._least_s = max(self._least_s + shift_s - drift_s, low_s)
        self._most_s = min(self._most_s + shift_s + drift_s, high_s)
        if self._least_s > self._most_s:  # The clock has jumped, or changed its rate.
            self._least_s, self._most_s = low_s, high_s
        self._measure_rate((sent_s + received_s) / 2, clock_s, (received_s - sent_s) / 2)

    def host_time_s(self, clock_s: float) -> float:
        """Return the host's time at which the unit's clock showed this, near the latest ping."""
        at_ping_s = self._clock_s + (self._least_s + self._most_s) / 2
        return at_ping_s + (clock_s - self._clock_s) / self._rate

    @property
    def _rate(self) -> float:
        """The clock's rate, if it is proven to be far from 1, as an emulator's can be."""
        error = self.rate_error
        proven = error.is_value and abs(error.value) > 2 * error.uncertainty + _DRIFT
        return max(1 + error.value, _DRIFT) if proven else 1.0

    @property
    def offset_error_s(self) -> float:
        return (self._most_s - self._least_s) / 2

    def _measure_rate(self, host_s: float, clock_s: float, error_s: float) -> None:
        self._anchor_until_s = min(self._anchor_until_s, host_s + _ANCHOR_S)
        if self._anchor is None or (host_s < self._anchor_until_s and error_s < self._anchor[2]):
            self._anchor = host_s, clock_s, error_s
        elif (span_s := host_s - self._anchor[0]) > 0:
            error = (error_s + self._anchor[2]) / span_s
            if not self.rate_error.is_value or error < self.rate_error.uncertainty:
                self.rate_error = Estimate((clock_s - self._anchor[1]) / span_s - 1, error)


class CounterComparison:
    """Compares a unit's sample counter with its own clock.

    A sudden difference is a slip. The rest is fitted by lines that share one slope.
    """

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._xx = self._xy = self._yy = 0.0  # sums of products, about the means of each line
        self._freedom, self._lines, self._span = -1, 0, 0.0
        self.begin_line()

    def begin_line(self) -> None:
        self._last: tuple[float, float] | None = None
        self._points, self._mean_x, self._mean_y = 0, 0.0, 0.0

    def add(self, clock_s: float, position: int) -> int:
        """Return the samples that the counter has suddenly gained on the clock, or 0."""
        x = clock_s * self._rate_hz
        y, slip = position - x, 0
        if self._last:
            due, gained = x - self._last[0], y - self._last[1]
            if abs(gained) > _SLIP_S * self._rate_hz + _SLIP_RATIO * abs(due):
                slip = round(gained)
                self.begin_line()
            else:
                self._span += abs(due)
        self._lines += not self._points
        self._last = x, y
        self._freedom += bool(self._points)
        self._points += 1
        dx, dy = x - self._mean_x, y - self._mean_y
        self._mean_x += dx / self._points
        self._mean_y += dy / self._points
        self._xx += dx * (x - self._mean_x)
        self._xy += dx * (y - self._mean_y)
        self._yy += dy * (y - self._mean_y)
        return slip

    @property
    def rate_error(self) -> Estimate:
        """The ratio by which the counter runs fast, between its slips."""
        if self._freedom < 3 or self._xx <= 0:
            return Estimate.missing("too_few")
        slope = self._xy / self._xx
        variance = max(self._yy - slope * self._xy, 0.0) / self._freedom
        # Rounding to whole counts need not average out, and can tilt a line by 1.5 counts.
        rounding = 1.5 * self._lines / self._span
        return Estimate(slope, math.hypot(2 * math.sqrt(variance / self._xx), rounding))


class LatencyGrowth(NamedTuple):
    """A rise of the latency's floor."""

    start_s: float
    end_s: float
    from_s: float
    to_s: float


class LatencyTracker:
    """Keeps a latency's distribution, its curve over time, and the largest rise of its floor.

    The floor is the least latency in a window. A busy host or a retry delays some frames, but
    only a queue that fills up delays them all.
    """

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self._bins: Counter[int] = Counter()
        self._error_sum_s = 0.0
        self._open: list[float] | None = None  # start, signal time, least and most latency
        self._windows_per_point, self._windows = 1, 0
        self._lowest_s, self._last_low_s = math.inf, 0.0
        self.curve: list[tuple[float, float, float]] = []  # time, least and most latency
        self.growth: LatencyGrowth | None = None

    def add(self, time_s: float, latency_s: float, error_s: float, frame_s: float) -> None:
        """Add the latency of a frame that holds `frame_s` of signal."""
        latency_s = max(latency_s, _LEAST_LATENCY_S)
        self._bins[round(math.log(latency_s, _LATENCY_STEP))] += 1
        self._error_sum_s += error_s
        start_s, signal_s, least_s, most_s = self._open or (time_s, 0.0, math.inf, 0.0)
        self._open = [start_s, signal_s + frame_s, min(least_s, latency_s), max(most_s, latency_s)]
        if min(time_s - start_s, signal_s) >= self._window_s:
            self._close(start_s, *self._open[2:])
            self._open = None

    def quantile_s(self, share: float) -> Estimate:
        if not self._bins:
            return Estimate.missing("too_few")
        steps = sorted(self._bins)
        below = np.cumsum([self._bins[step] for step in steps])
        value_s = _LATENCY_STEP ** steps[int(np.searchsorted(below, share * below[-1]))]
        return Estimate(value_s, self._error_sum_s / below[-1] + value_s * (_LATENCY_STEP - 1) / 2)

    def _close(self, start_s: float, least_s: float, most_s: float) -> None:
        if self._windows:
            rise = LatencyGrowth(self._last_low_s, start_s, min(self._lowest_s, least_s), least_s)
            if not self.growth or rise.to_s - rise.from_s > self.growth.to_s - self.growth.from_s:
                self.growth = rise
        self._lowest_s = min(self._lowest_s, least_s)
        if least_s < self._lowest_s + _NEAR_LOWEST_S:
            self._last_low_s = start_s
        if self._windows % self._windows_per_point:
            self.curve[-1] = _joined(self.curve[-1], (start_s, least_s, most_s))
        else:
            if len(self.curve) == _CURVE_POINTS:
                self.curve = list(map(_joined, self.curve[::2], self.curve[1::2]))
                self._windows_per_point *= 2
            self.curve.append((start_s, least_s, most_s))
        self._windows += 1


def _joined(
    first: tuple[float, float, float], second: tuple[float, float, float]
) -> tuple[float, float, float]:
    return first[0], min(first[1], second[1]), max(first[2], second[2])


class RepeatFinder:
    """Finds live samples that repeat the one before on every channel, too exactly for chance."""

    def __init__(self) -> None:
        self._tail: NDArray[np.int16] | None = None
        self._samples = self._run = self._last_run_end = 0
        self._before: NDArray[np.int32] | None = None  # the step that led to the open run

    def add(self, counts: NDArray[np.int16]) -> Iterator[int]:
        """Yield the length of each run of repeats that ends in these consecutive samples."""
        rows = counts if self._tail is None else np.concatenate([self._tail, counts])
        first_new, self._tail = max(len(rows) - len(counts), 1), rows[-2:]
        self._samples += len(counts)
        same = (rows[1:] == rows[:-1]).all(axis=1)
        if not (self._run or same.any()):
            return
        steps = np.diff(rows.astype(np.int32), axis=0)
        for at in range(first_new - 1, len(same)):
            if same[at]:
                if not self._run:
                    self._before = steps[at - 1] if at else None
                self._run += 1
            elif self._run:
                run, end = self._run, self._samples - len(same) + at
                isolated = end - run - self._last_run_end > _ISOLATED_SAMPLES
                self._run, self._last_run_end = 0, end
                if self._is_improbable(rows[at], steps[at], isolated):
                    yield run

    def _is_improbable(
        self, row: NDArray[np.int16], after: NDArray[np.int32], isolated: bool
    ) -> bool:
        """Return whether channels that move before and after would hardly all stand still."""
        if (before := self._before) is None:
            return False
        sizes = np.abs([before, after])
        # A synthetic signal without noise stands still at its peaks and on gentle slopes.
        if not isolated and (sizes.max() <= 1 or (after == -before).all()):
            return False
        moves = sizes.min(axis=0)[~np.isin(row, _RAILS)]
        return bool(np.log2(1 + moves).sum() >= _REPEAT_BITS)
