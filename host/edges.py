"""Detection of the rising and falling edges of a channel."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wbsn.host.recording import Kind, Recording

Floats = NDArray[np.float64]
_Mask = NDArray[np.bool_]
_Block = tuple[Floats, Floats]  # times, and samples by channels

_BLOCK_CELLS = 1 << 21
_LEVEL_CELLS = 1 << 22  # A larger recording's percentiles come from a subsample of this size.
_HYSTERESIS = 0.2  # of the span between the two levels, on each side of the threshold
# If the extremes are this many spans apart, the pulses fill under 1 % of the recording.
_SPARSE_RANGE = 5


@dataclass(frozen=True)
class Threshold:
    level: float
    hysteresis: float
    two_levels: bool = True  # False if most samples lie near the threshold, as noise does.


@dataclass(frozen=True, eq=False)
class Edges:
    """The edges of one channel, on its recording's time axis.

    An analog edge is interpolated at its last crossing of the threshold. A digital or status
    edge is timed at the first sample in the new state, so it happened up to one sample earlier.
    An edge inside a gap has no time: it is counted in `untimed` and appears nowhere else.
    """

    rising_s: Floats
    falling_s: Floats
    gaps_s: Floats  # a row for each gap: the times of the samples before and after it
    span_s: tuple[float, float]  # the first and last sample; NaN if there is none
    untimed: int
    threshold: Threshold | None  # None for a digital or status channel
    abrupt: int = 0  # edges that jumped between two samples, and so are timed only to a sample


def channel_edges(recording: Recording, label: str, threshold: Threshold | None = None) -> Edges:
    """Return the edges of one channel, read in blocks.

    On a status channel, any change is an edge.
    """
    return joined(part for (part,) in scan_edges(recording, [label], threshold))


def scan_edges(
    recording: Recording, labels: Sequence[str], threshold: Threshold | None = None
) -> Iterator[list[Edges]]:
    """Yield the new edges of each channel, block by block. There is at least one block."""
    rows = max(_BLOCK_CELLS // len(recording.channels), 1)

    def blocks() -> Iterator[_Block]:
        for start in range(0, max(recording.length, 1), rows):
            stop = start + rows
            yield recording.times_s(start, stop), recording.values(labels, start, stop)

    digital = [recording.channels[i].kind is not Kind.ANALOG for i in recording.columns(labels)]
    thresholds = [threshold] * len(digital)
    if threshold is None and not all(digital):
        analog = [column for column, skip in enumerate(digital) if not skip]
        subsamples = _subsample(blocks(), recording.length, analog)
        for column, subsample in zip(analog, subsamples, strict=True):
            thresholds[column] = _midpoint_threshold(*subsample)
    finders = [_EdgeFinder(each) for each in thresholds]
    for times_s, values in blocks():
        yield [finder.feed(times_s, row) for finder, row in zip(finders, values.T, strict=True)]


def joined(parts: Iterable[Edges]) -> Edges:
    """Concatenate the edges from one channel's blocks."""
    blocks = list(parts)
    return Edges(
        rising_s=np.concatenate([block.rising_s for block in blocks]),
        falling_s=np.concatenate([block.falling_s for block in blocks]),
        gaps_s=np.concatenate([block.gaps_s for block in blocks]),
        span_s=blocks[-1].span_s,
        untimed=sum(block.untimed for block in blocks),
        threshold=blocks[-1].threshold,
        abrupt=sum(block.abrupt for block in blocks),
    )


def _subsample(
    blocks: Iterable[_Block], length: int, columns: list[int]
) -> list[tuple[Floats, float, float]]:
    """Return a random subsample of each column, with the column's minimum and maximum."""
    fraction = _LEVEL_CELLS / max(length * len(columns), _LEVEL_CELLS)
    rng = np.random.default_rng(0)  # a fixed stride could lock on to the signal's period
    kept, lowest, highest = [], np.inf, -np.inf
    for _, block in blocks:
        values = block[:, columns]
        values[np.isinf(values)] = np.nan
        lowest = np.fmin(lowest, np.fmin.reduce(values, initial=np.inf))
        highest = np.fmax(highest, np.fmax.reduce(values, initial=-np.inf))
        kept.append(values if fraction == 1 else values[rng.random(len(values)) < fraction])
    return list(zip(np.concatenate(kept).T, np.ravel(lowest), np.ravel(highest), strict=True))


def _midpoint_threshold(subsample: Floats, lowest: float, highest: float) -> Threshold:
    """Return a threshold midway between the 1st and 99th percentiles.

    If the pulses are rare, the extremes are used instead.
    """
    values = subsample[np.isfinite(subsample)]
    if not values.size:
        return Threshold(0.0, 0.0, two_levels=False)
    low, high = np.percentile(values, [1, 99])
    if highest - lowest > _SPARSE_RANGE * (high - low):
        low, high = lowest, highest
    level, hysteresis = float(low + high) / 2, _HYSTERESIS * float(high - low)
    return Threshold(level, hysteresis, bool(np.mean(np.abs(values - level) <= hysteresis) < 0.5))


class _EdgeFinder:
    """Finds edges block by block, carrying the last sample and the trigger's state over."""

    def __init__(self, threshold: Threshold | None) -> None:
        self._threshold = threshold
        self._last: tuple[Floats, Floats] = (np.empty(0), np.empty(0))
        self._span_s = (np.nan, np.nan)
        self._in_gap = False
        self._state = 0  # 1 high, -1 low, 0 before the first sample
        self._crossing = np.array([[np.nan], [0.0]])  # the last crossing's time and step height

    def feed(self, times_s: Floats, values: Floats) -> Edges:
        times_s, values, spans_gap = self._prepend_last_sample(times_s, values)
        if self._threshold is None:
            steps = np.flatnonzero(values[1:] != values[:-1])
            at_s = np.where(spans_gap[steps], np.nan, times_s[steps + 1])
            rises, abrupt = values[steps + 1] > values[steps], np.ones(len(steps), bool)
        else:
            at_s, rises, abrupt = self._schmitt_trigger(times_s, values, spans_gap, self._threshold)
        timed = ~np.isnan(at_s)
        return Edges(
            rising_s=at_s[timed & rises],
            falling_s=at_s[timed & ~rises],
            gaps_s=np.column_stack([times_s[:-1][spans_gap], times_s[1:][spans_gap]]),
            span_s=self._span_s,
            untimed=int((~timed).sum()),
            threshold=self._threshold,
            abrupt=int((abrupt & timed).sum()),
        )

    def _prepend_last_sample(self, times_s: Floats, values: Floats) -> tuple[Floats, Floats, _Mask]:
        """Return the previous block's last sample followed by this block's valid samples.

        The third array marks each pair of neighbours that has a gap between them.
        """
        present = np.isfinite(values)
        after_gap = ~np.concatenate([[not self._in_gap], present])
        spans_gap = after_gap[:-1][present][1 - self._last[0].size :]
        times_s = np.concatenate([self._last[0], times_s[present]])
        values = np.concatenate([self._last[1], values[present]])
        self._in_gap, self._last = bool(after_gap[-1]), (times_s[-1:].copy(), values[-1:].copy())
        if times_s.size:
            self._span_s = float(np.fmin(self._span_s[0], times_s[0])), float(times_s[-1])
        return times_s, values, spans_gap

    def _schmitt_trigger(
        self, times_s: Floats, values: Floats, spans_gap: _Mask, threshold: Threshold
    ) -> tuple[Floats, _Mask, _Mask]:
        above = values - threshold.level
        if not self._state and above.size:
            self._state = 1 if above[0] > 0 else -1
        pairs = np.flatnonzero((above[1:] > 0) != (above[:-1] > 0))
        jumps = above[pairs] - above[pairs + 1]
        at_s = times_s[pairs] + above[pairs] / jumps * (times_s[pairs + 1] - times_s[pairs])
        crossings = np.hstack([self._crossing, [np.where(spans_gap[pairs], np.nan, at_s), jumps]])
        outside = np.flatnonzero(np.abs(above) > threshold.hysteresis)
        states = np.concatenate([[self._state], np.sign(above[outside])])
        flips = np.flatnonzero(states[1:] * states[:-1] < 0)
        at_s, jumps = crossings[:, np.searchsorted(pairs, outside[flips])]
        self._state, self._crossing = int(states[-1]), crossings[:, -1:].copy()
        return at_s, states[flips + 1] > 0, np.abs(jumps) > 3 * threshold.hysteresis
