"""Validation of sample arrays, and masking of lost, made-up and clipped samples."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wbsn.errors import InputError
from wbsn.hil.metrology.dropouts import find_dropouts
from wbsn.hil.metrology.estimate import Floats

Mask = NDArray[np.bool_]

MIN_SAMPLES = 16
CACHE_CELLS = 1 << 14  # values processed at a time, so that temporaries stay in the cache
_FLAT_TOP_SAMPLES = 8
MIN_SPAN = 1e-24  # a smaller span counts as flat, because its eighth power would underflow


@dataclass(frozen=True, eq=False)
class ChannelGroup:
    """Channels that lack the same samples, and so can share a matrix factorisation."""

    channels: NDArray[np.intp]
    valid: NDArray[np.bool_] | None  # None when nothing is missing
    count: int


@dataclass(frozen=True, eq=False)
class PreparedSamples:
    """Samples with their means removed and their invalid samples set to 0."""

    values: Floats  # channels by samples, about each channel's mean; 0 where not valid
    means: Floats
    groups: list[ChannelGroup]
    flags: list[tuple[str, ...]]
    # Memory for the spectra, in one block with the values. The allocator keeps one large block
    # between calls but frees several smaller ones, whose page faults cost a third of a fit.
    scratch: Floats
    railed: dict[int, Mask]  # the clipped samples of each channel that has some

    @property
    def length(self) -> int:
        return int(self.values.shape[1])

    @cached_property
    def spectra(self) -> NDArray[np.complex128]:
        spectra = self.scratch[:, : 2 * (self.length // 2 + 1)].view(complex)
        for at in range(0, len(spectra), step := max(4 * CACHE_CELLS // self.length, 1)):
            spectra[at : at + step] = np.fft.rfft(self.values[at : at + step])
        return spectra

    def power_scratch(self, group: ChannelGroup) -> Floats:
        """Return scratch memory of channels by bins. Every call returns the same memory."""
        return self.scratch[: len(group.channels), 2 * (self.length // 2 + 1) :]

    def of(self, group: ChannelGroup) -> Floats:
        """Return the values of a group's channels."""
        return self.values if len(self.groups) == 1 else self.values[group.channels]

    def valid(self, channel: int) -> Mask:
        """Return which of a channel's samples count."""
        mask = next(group.valid for group in self.groups if channel in group.channels)
        return np.ones(self.length, bool) if mask is None else mask

    def without_railed(self, channels: Iterable[int]) -> "PreparedSamples":
        """Return a copy in which these channels' clipped samples do not count."""
        values, scratch = _copy_with_scratch(self.values)
        valid = np.array([self.valid(channel) for channel in range(len(values))])
        for channel in channels:
            valid[channel] &= ~self.railed[channel]
        means = self.means + _centre(values, valid)
        return PreparedSamples(values, means, _groups(valid), self.flags, scratch, self.railed)


def positive(name: str, value: float) -> float:
    """Return the value as a float, or raise InputError unless it is positive and finite."""
    if not (math.isfinite(value) and value > 0):
        raise InputError(f"{name} must be a positive number, not {value:g}")
    return float(value)


def by_channel(samples: ArrayLike) -> Floats:
    """Return a channels-by-samples view of one channel or of samples by channels."""
    array = np.asarray(samples, float)
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise InputError(f"samples must be samples by channels, not of shape {array.shape}")
    if len(array) < MIN_SAMPLES:
        raise InputError(f"{len(array)} samples are too few; at least {MIN_SAMPLES} are needed")
    return array.reshape(len(array), -1).T


def per_channel(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Broadcast an argument that is given either once or for each channel."""
    try:
        return np.broadcast_to(np.asarray(values, float), shape)
    except ValueError:
        raise InputError(f"give {name} once, or once for each of {shape[0]} channels") from None


def prepare(
    samples: ArrayLike, rails: ArrayLike | None, *, keep_railed: bool = False
) -> PreparedSamples:
    """Copy, flag and mask the samples. `rails` is (low, high), for all channels or for each."""
    values, scratch = _copy_with_scratch(by_channel(samples))
    count, length = values.shape
    ends = np.array([values.min(axis=1), values.max(axis=1)])
    lost = ~np.isfinite(ends).all(axis=0)
    for channel in np.flatnonzero(lost).tolist():
        values[channel, np.isinf(values[channel])] = np.nan
    limits, held = _rail_levels(rails, count), np.zeros(count, bool)
    for channel, made_up in find_dropouts(values, limits).items():
        values[channel, made_up], held[channel] = np.nan, True
    for channel in np.flatnonzero(lost | held).tolist():
        ends[:, channel] = np.fmin.reduce(values[channel]), np.fmax.reduce(values[channel])
    for channel in np.flatnonzero(ends[1] - ends[0] < MIN_SPAN).tolist():
        row = values[channel]
        row[~np.isnan(row)] = ends[1, channel] = ends[0, channel]
    _add_flat_tops(limits, values, ends)
    clipped = (ends[0] <= limits[0]) | (ends[1] >= limits[1])
    railed = {
        channel: (values[channel] <= limits[0, channel]) | (values[channel] >= limits[1, channel])
        for channel in np.flatnonzero(clipped).tolist()
    }
    problems = np.column_stack([lost, held, clipped, ends[0] == ends[1]]).tolist()
    flags = [tuple(compress(("gaps", "held", "clipped", "flat"), each)) for each in problems]
    if not (lost.any() or held.any() or (railed and not keep_railed)):
        means = values.mean(axis=1)
        values -= means[:, None]
        groups = [ChannelGroup(np.arange(count), None, length)]
        return PreparedSamples(values, means, groups, flags, scratch, railed)
    valid = ~np.isnan(values)
    for channel in () if keep_railed else railed:
        valid[channel] &= ~railed[channel]
    return PreparedSamples(values, _centre(values, valid), _groups(valid), flags, scratch, railed)


def clipped_samples(samples: ArrayLike, rails: ArrayLike | None) -> NDArray[np.bool_]:
    """Return which samples are on a rail, a flat top or a flat channel, as samples by channels.

    Call this before subtracting anything. Afterwards no two other samples are equal, so that any
    extreme code which noise happens to repeat would look like a flat top.
    """
    values = by_channel(samples)
    limits = _rail_levels(rails, len(values))
    ends = np.array([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
    _add_flat_tops(limits, values, ends)
    return np.asarray((limits[0] >= values.T) | (limits[1] <= values.T) | (ends[0] == ends[1]))


def _centre(values: Floats, valid: Mask) -> Floats:
    """Subtract and return the means of the valid samples, and set the others to 0."""
    values[~valid] = 0
    means = values.sum(axis=1) / np.maximum(valid.sum(axis=1), 1)
    np.subtract(values, means[:, None], out=values, where=valid)
    return np.asarray(means)


def trend_rows(length: int, rate_hz: float, drift: bool, tail_s: ArrayLike | None) -> Floats:
    """Return orthogonal design rows for the offset, the drift and each settling tail.

    A complex time constant describes a tail that rings.
    """
    rows = [np.ones(length)]
    if drift:
        rows.append(np.linspace(-1, 1, length))
    for tau_s in np.atleast_1d(np.asarray([] if tail_s is None else tail_s, complex)).tolist():
        decay_s = positive("tail_s", tau_s.real)
        wave = np.exp(-np.arange(length) / ((tau_s if tau_s.imag else decay_s) * rate_hz))
        # Slow ringing has many nearly equal rows, which together would absorb the lowest tones.
        tails, least = ([wave.real, wave.imag], 1e-4) if tau_s.imag else ([wave], 1e-12)
        for tail in tails:
            for row in rows * 2:  # two passes, because a slow tail is nearly a straight line
                tail -= row * (row @ tail) / (row @ row)
            if (size := np.sqrt(np.mean(tail**2))) > least:
                rows.append(tail / size)
    return np.array(rows)


def _copy_with_scratch(rows: Floats) -> tuple[Floats, Floats]:
    block = np.empty(rows.size + len(rows) * 3 * (rows.shape[1] // 2 + 1))
    values = block[: rows.size].reshape(rows.shape)
    for at in range(0, rows.shape[1], step := max(CACHE_CELLS // 4 // len(rows), 64)):
        values[:, at : at + step] = rows[:, at : at + step]
    return values, block[rows.size :].reshape(len(rows), -1)


def _rail_levels(rails: ArrayLike | None, count: int) -> Floats:
    """Return each channel's low and high clipping level."""
    if rails is None:
        return np.array([[-np.inf], [np.inf]]).repeat(count, axis=1)
    limits = np.sort(per_channel("rails", rails, (count, 2)), axis=1).T
    # Move the levels inwards slightly, because scaling rounds the rails.
    limits += np.where(np.isfinite(limits), np.abs(limits), 0) * [[1e-9], [-1e-9]]
    return limits


def _add_flat_tops(limits: Floats, values: Floats, ends: Floats) -> None:
    """Move the clipping levels in to where samples pile up, as they do at an undeclared rail."""
    for side, sign in enumerate((-1, 1)):
        at_end = values == ends[side, :, None]
        if np.count_nonzero(at_end) < _FLAT_TOP_SAMPLES + np.isfinite(ends[side]).sum() - 1:
            continue
        for channel, row in enumerate(at_end):
            if np.count_nonzero(row) >= _FLAT_TOP_SAMPLES and _flat_topped(sign * values[channel]):
                inner = min(sign * limits[side, channel], sign * ends[side, channel])
                limits[side, channel] = sign * inner


def _flat_topped(values: Floats, excess: float = 4) -> bool:
    """Return whether the highest value is `excess` times as common as those below it.

    A quantised sine visits its top code at most 2.5 times as often as the next one.
    """
    kept = values[np.isfinite(values)]
    # Rounding to nine digits keeps floating-point error from counting as separate levels.
    steps = (kept.max() - kept) / (np.ptp(kept) or 1) * 1e9
    levels, visits = np.unique(steps.round(), return_counts=True)
    return len(levels) > 8 and bool(visits[0] > excess * visits[1:9].max())


def sits_on_rail(row: Floats, rails: ArrayLike) -> bool:
    """Return whether a channel's samples pile up on a rail, and do not merely reach it.

    Many programs fit a file's range to its data, so that the extremes always touch the rails.
    """
    low, high = _rail_levels(rails, 1)[:, 0]
    below, above = row <= low, row >= high
    # A wave of two levels fills a fitted range, but then it touches both rails.
    if below.any() != above.any() and 2 * (below | above).sum() > np.isfinite(row).sum():
        return True
    return any(on.any() and _flat_topped(x, 2.5) for on, x in ((below, -row), (above, row)))


def _groups(valid: NDArray[np.bool_]) -> list[ChannelGroup]:
    members: dict[bytes, list[int]] = {}
    for channel, pattern in enumerate(np.packbits(valid, axis=1)):
        members.setdefault(pattern.tobytes(), []).append(channel)
    groups = []
    for channels in members.values():
        mask = valid[channels[0]]
        groups.append(
            ChannelGroup(np.array(channels), None if mask.all() else mask, int(mask.sum()))
        )
    return groups


@functools.lru_cache
def fast_fft_length(least: int) -> int:
    """Return the first length from `least` up whose prime factors are 2, 3 and 5.

    `scipy.fft.next_fast_len` gives the same, but importing it takes longer than measuring a file.
    """
    odd = (
        3**a * 5**b for a in range(least.bit_length()) for b in range(least.bit_length() // 2 + 1)
    )
    return int(min(each << ((least - 1) // each).bit_length() for each in odd))
