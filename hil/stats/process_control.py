"""Statistical process control of one measurement: its distribution, capability and drift.

Drift is tested against time, station, firmware and lot. Each board is one observation, because its
channels share a chip and a stimulus. A board's level is the median of its channels, which one dead
channel does not move.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from wbsn.hil.stats.columns import Floats, ValueTable
from wbsn.hil.stats.selection import Grouping

_D2 = 2 / math.sqrt(math.pi)  # the mean range of two normal values, in standard deviations
_BINS = 40
_FENCE = 4.0  # interquartile ranges beyond the quartiles; 6.1 SD of a normal distribution
_MIN_BOARDS_PER_CHANNEL = 30


class Histogram(BaseModel):
    """A histogram with equal bins.

    Far outliers are only counted, since one dead channel would squeeze the rest into one bar.
    """

    start: float
    end: float
    counts: list[int]
    below: int
    above: int


class Distribution(BaseModel):
    boards: int
    count: int
    unusable: int  # skipped, missing, or only a bound
    outside: int  # values outside the limits
    mean: float | None = None
    sd: float | None = None
    sd_within: float | None = None
    minimum: float | None = None
    median: float | None = None
    maximum: float | None = None
    cpk: float | None = None
    ppk: float | None = None
    worst_channel: str | None = None
    worst_channel_ppk: float | None = None
    histogram: Histogram | None = None


@dataclass(frozen=True)
class _ChannelMoments:
    """The count, mean and variance of each channel that has at least two values."""

    labels: list[str | None]
    count: Floats
    mean: Floats
    variance: Floats

    @classmethod
    def of(cls, table: ValueTable, usable: NDArray[np.bool_], centre: float) -> Self:
        offsets = table.numbers - centre
        offsets[~usable] = 0
        sums = usable.sum(axis=0), offsets.sum(axis=0), np.einsum("ij,ij->j", offsets, offsets)
        kept = np.flatnonzero(sums[0] > 1)
        count, total, squares = (each[kept] for each in sums)
        variance = np.maximum(squares - total**2 / count, 0) / (count - 1)
        return cls([table.channels[i] for i in kept], count, centre + total / count, variance)

    @property
    def variance_between(self) -> float:
        """The variance of the channels' true means, corrected for their sampling error."""
        if len(self.labels) < 2:
            return 0.0
        spread = np.var(self.mean - self.mean[0])
        by_chance = np.mean(self.variance / self.count) * (1 - 1 / len(self.labels))
        return max(float(spread - by_chance), 0.0)


def distribution(table: ValueTable, low: float | None, high: float | None) -> Distribution:
    """Return the summary statistics, the capability indices and the histogram of the values."""
    usable = ~np.isnan(table.numbers)
    values = np.sort(table.numbers, axis=None)[: np.count_nonzero(usable)]  # NaN goes last
    found = Distribution(
        boards=int(usable.any(axis=1).sum()),
        count=len(values),
        unusable=table.measured - len(values),
        outside=sum(_count_outside(values, low, high)),
    )
    if not len(values):
        return found
    found.minimum, found.maximum = float(values[0]), float(values[-1])
    found.mean, found.median = float(values.mean()), _quantile(values, 0.5)
    found.histogram = _histogram(values)
    if len(values) > 1:
        channels = _ChannelMoments.of(table, usable, found.median)
        found.sd = float(values.std(ddof=1)) if values[0] < values[-1] else 0.0
        found.sd_within = _sd_within(table.numbers, channels)
        found.cpk = _capability_index(found.mean, found.sd_within, low, high)
        found.ppk = _capability_index(found.mean, found.sd, low, high)
        found.worst_channel_ppk, found.worst_channel = _worst_channel(channels, low, high)
    return found


def _capability_index(
    mean: float, sd: float | None, low: float | None, high: float | None
) -> float | None:
    """Return Cpk or Ppk, depending on the standard deviation that is given.

    Return None without limits or spread, and for a count that must be zero, which is not normally
    distributed.
    """
    if not sd or (low is None and high is None) or (high == 0 and not low and mean >= 0):
        return None
    room = min(math.inf if low is None else mean - low, math.inf if high is None else high - mean)
    return room / (3 * sd)


def _sd_within(numbers: Floats, channels: _ChannelMoments) -> float | None:
    """Estimate the short-term standard deviation from each channel's board-to-board moving range.

    Slow drift does not widen it. Persistent differences between channels are added, because all
    channels must fit within one pair of limits.
    """
    ranges = np.diff(numbers, axis=0)
    missing = np.isnan(ranges)
    ranges[missing] = 0
    if not (count := ranges.size - np.count_nonzero(missing)):
        return None
    mean_range = float(np.abs(ranges, out=ranges).sum() / count)
    return math.sqrt((mean_range / _D2) ** 2 + channels.variance_between)


def _worst_channel(
    channels: _ChannelMoments, low: float | None, high: float | None
) -> tuple[float | None, str | None]:
    found = []
    for i in np.flatnonzero(channels.count >= _MIN_BOARDS_PER_CHANNEL).tolist():
        index = _capability_index(
            float(channels.mean[i]), math.sqrt(channels.variance[i]), low, high
        )
        found += [] if index is None else [(index, channels.labels[i])]
    return min(found, key=lambda pair: pair[0]) if len(found) > 1 else (None, None)


def _count_outside(ordered: Floats, low: float | None, high: float | None) -> tuple[int, int]:
    below = 0 if low is None else np.searchsorted(ordered, low)
    above = 0 if high is None else len(ordered) - np.searchsorted(ordered, high, "right")
    return int(below), int(above)


def _quantile(ordered: Floats, part: float) -> float:
    place = part * (len(ordered) - 1)
    lower, upper = ordered[math.floor(place)], ordered[math.ceil(place)]
    return float(lower + (upper - lower) * (place % 1))


def _histogram(ordered: Floats) -> Histogram:
    lower, upper = _quantile(ordered, 0.25), _quantile(ordered, 0.75)
    reach = _FENCE * (upper - lower) or math.inf
    below, above = _count_outside(ordered, lower - reach, upper + reach)
    kept = ordered[below : len(ordered) - above]
    start, end = float(kept[0]), float(kept[-1])
    bins = min(_BINS, math.ceil(2 * math.sqrt(len(kept)))) if start < end else 1
    places = np.searchsorted(kept, np.linspace(start, end, bins + 1)[:-1])
    counts = np.diff(places, append=len(kept)).tolist()
    return Histogram(start=start, end=end, counts=counts, below=below, above=above)


FALSE_ALARM_RISK = 0.01  # of any false shift in a whole report on a stable process
MIN_SHIFT_SD = 0.5  # Smaller shifts do not matter, even if they are statistically significant.
MIN_BOARDS = 5
_MAX_SHIFTS = 3


class Levels(BaseModel):
    """The mean and SD of the boards' levels in each group, in the same order as the yields."""

    boards: list[int]
    mean: list[float | None]
    sd: list[float | None]


class Shift(BaseModel):
    """A significant difference between one group of boards and the others."""

    factor: str
    group: str  # for a shift in time, the first period at the new level
    boards: int
    difference: float  # from the other groups, or from all earlier periods
    sd: float  # of the boards' levels, on either side


@dataclass(frozen=True)
class _Moments:
    count: Floats
    total: Floats
    squares: Floats

    @property
    def mean(self) -> Floats:
        return self.total / self.count

    @property
    def variance(self) -> Floats:
        return np.maximum(self.squares - self.total * self.mean, 0) / (self.count - 1)


class DriftAnalysis:
    """Compares the boards' levels of one measurement between groups."""

    def __init__(self, table: ValueTable) -> None:
        ordered = np.sort(table.numbers, axis=1)  # NaN goes last
        counts = np.full(len(ordered), ordered.shape[1])
        gapped = np.isnan(ordered[:, -1])
        counts[gapped] -= np.isnan(ordered[gapped]).sum(axis=1)
        rows = np.flatnonzero(counts)
        levels = (ordered[rows, (counts[rows] - 1) // 2] + ordered[rows, counts[rows] // 2]) / 2
        self._boards = table.runs[rows]
        self._centre = float(np.sort(levels)[len(levels) // 2]) if len(levels) else 0.0
        self._offsets = levels - self._centre

    @np.errstate(all="ignore")
    def levels(self, grouping: Grouping) -> Levels:
        groups = _Moments(*self._sums(grouping))
        return Levels(
            boards=groups.count.astype(int).tolist(),
            mean=_none_unless(groups.mean + self._centre, groups.count > 0),
            sd=_none_unless(np.sqrt(groups.variance), groups.count > 1),
        )

    @np.errstate(all="ignore")
    def shifts(self, grouping: Grouping, comparisons: int) -> list[Shift]:
        """Return the clearest shift, followed by any that remain once its group is removed.

        For a grouping by time, only the clearest shift is returned.
        """
        sums, found = self._sums(grouping), []
        needed_z = -NormalDist().inv_cdf(FALSE_ALARM_RISK / 2 / comparisons / len(grouping.labels))
        for _ in range(1 if grouping.is_time else _MAX_SHIFTS):
            own = sums[:, ::-1].cumsum(axis=1)[:, ::-1] if grouping.is_time else sums
            inside, rest = _Moments(*own), _Moments(*(sums.sum(axis=1, keepdims=True) - own))
            difference, sd, z = _contrast(inside, rest)
            clear = (z > needed_z) & (np.abs(difference) >= MIN_SHIFT_SD * sd) & (sums[0] > 0)
            if not clear.any():
                break
            place = _best_split(inside, rest, clear)
            found.append(
                Shift(
                    factor=grouping.factor,
                    group=grouping.labels[place],
                    boards=int(inside.count[place]),
                    difference=float(difference[place]),
                    sd=float(sd[place]),
                )
            )
            sums[:, place] = 0
        return found

    def _sums(self, grouping: Grouping) -> Floats:
        codes, size = grouping.codes[self._boards], len(grouping.labels)
        weights = (None, self._offsets, self._offsets**2)
        return np.array([np.bincount(codes, each, size) for each in weights], float)


def _contrast(a: _Moments, b: _Moments) -> tuple[Floats, Floats, Floats]:
    """Return the difference of the means, the pooled SD, and a z score.

    The z score comes from the more conservative of Student's and Welch's t tests.
    """
    difference, pooled_df = a.mean - b.mean, a.count + b.count - 2
    pooled = ((a.count - 1) * a.variance + (b.count - 1) * b.variance) / pooled_df
    part_a, part_b = a.variance / a.count, b.variance / b.count
    welch_df = (part_a + part_b) ** 2 / (part_a**2 / (a.count - 1) + part_b**2 / (b.count - 1))
    z = np.fmin(
        normal_deviate(difference / np.sqrt(pooled * (1 / a.count + 1 / b.count)), pooled_df),
        normal_deviate(difference / np.sqrt(part_a + part_b), welch_df),
    )
    enough = np.minimum(a.count, b.count) >= MIN_BOARDS
    return difference, np.sqrt(pooled), np.where(enough, z, 0.0)


def _best_split(inside: _Moments, rest: _Moments, among: NDArray[np.bool_]) -> int:
    """Return the group whose split explains the most variance.

    With two groups the splits tie, and the smaller group is chosen, or else the later one.
    """
    explained = (inside.mean - rest.mean) ** 2 / (1 / inside.count + 1 / rest.count)
    tied = np.flatnonzero(among & (explained >= explained[among].max() * (1 - 1e-9)))[::-1]
    return int(tied[np.argmin(inside.count[tied])])


def normal_deviate(t: Floats, df: Floats) -> Floats:
    """Convert t to z with Wallace's approximation.

    Importing scipy for this would take a fifth of the command's time.
    """
    return np.asarray(np.sqrt(df * np.log1p(t**2 / df)) * (8 * df + 1) / (8 * df + 3))


def _none_unless(values: Floats, known: NDArray[np.bool_]) -> list[float | None]:
    return [
        value if ok else None for value, ok in zip(values.tolist(), known.tolist(), strict=True)
    ]
