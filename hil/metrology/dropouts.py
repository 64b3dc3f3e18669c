"""Finds the samples that a recorder filled in for lost ones, as zeros or as the last value."""

import math

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.metrology.estimate import Floats

_FALSE_ALARM = 1e-5  # for each channel
_SHORTEST_RUN = 4
_NEIGHBOURS = 4  # runs on each side, which show how often the signal repeats a value just there
_FEWEST_ZEROS = 12
_SMOOTH_TURNS = 0.45  # the share of steps that change direction; it is 2/3 in white noise
_LONGEST_REST = 40  # times the runs nearby


def find_dropouts(values: Floats, limits: Floats | None = None) -> dict[int, NDArray[np.bool_]]:
    """Return the made-up samples of each channel that has some.

    `values` is channels by samples. Samples at the low or high `limits` are clipped instead.
    """
    flat = values.ravel()
    runs, zeros = flat[1:] == flat[:-1], flat == 0
    if not (runs.any() or zeros.any()):
        return {}
    for _ in range(_SHORTEST_RUN - 2):
        runs = runs[1:] & runs[:-1]
    found, length = {}, values.shape[1]
    for channel, row in enumerate(values):
        own = slice(channel * length, (channel + 1) * length)
        mask = _held(row) if runs[own].any() else np.zeros(length, bool)
        if np.count_nonzero(zeros[own]) >= _FEWEST_ZEROS and _has_surplus_zeros(row[~mask]):
            mask |= zeros[own]
        if mask.any():
            if limits is not None:
                mask &= (row > limits[0, channel]) & (row < limits[1, channel])
            if (mask := _without_flat_tops(row, mask)).any():
                found[channel] = mask
    return found


def _held(row: Floats) -> NDArray[np.bool_]:
    """Mark the runs of one value that are too long for chance."""
    starts = np.flatnonzero(np.append(True, row[1:] != row[:-1]))
    lengths = np.diff(starts, append=len(row))
    if len(lengths) <= 2 * _NEIGHBOURS:
        return np.zeros(len(row), bool)
    window = np.ones(2 * _NEIGHBOURS + 1)
    window[_NEIGHBOURS] = 0
    nearby = np.convolve(np.pad(lengths, _NEIGHBOURS, "reflect"), window / window.sum(), "valid")
    repeats = np.maximum(1 - 1 / nearby, np.mean(lengths > 1)).clip(1 / len(row))
    unlikely = (lengths - 1) * np.log(repeats) < math.log(_FALSE_ALARM / len(lengths))
    unlikely &= lengths >= _SHORTEST_RUN
    # Once dropouts are evident, the shorter runs that chance would rarely give are ones too.
    if unlikely.sum() >= _NEIGHBOURS:
        unlikely |= (lengths - 1) * np.log(repeats) < math.log(0.1 / len(lengths))
    return np.repeat(unlikely & ~_may_rest(row[starts], lengths / nearby), lengths)


def _may_rest(levels: Floats, relative_lengths: Floats) -> NDArray[np.bool_]:
    """Mark the runs in which a smooth signal may merely have stayed within one count."""
    steps = np.diff(levels)
    if np.mean(steps[1:] * steps[:-1] < 0) > _SMOOTH_TURNS:
        return np.zeros(len(levels), bool)
    small = np.pad(~(np.abs(steps) > 2.5 * np.fmin.reduce(np.abs(steps))), 1, constant_values=True)
    return np.asarray(small[1:] & small[:-1] & (relative_lengths < _LONGEST_REST))


def _has_surplus_zeros(row: Floats) -> bool:
    """Return whether zeros far outnumber the values beside them, as scattered dropouts do."""
    levels, visits = np.unique(row[np.isfinite(row)], return_counts=True)
    if len(levels) <= 16 or 0 not in levels:
        return False
    at = int(np.searchsorted(levels, 0))
    beside = np.append(visits[:at][-3:], visits[at + 1 :][:3])
    most = int(beside.max())
    # Noise of under one count also favours one value, but its neighbours then fall off steeply.
    even = most <= 2 * np.median(beside) + _FEWEST_ZEROS
    return bool(even and visits[at] > max(3 * most + 6 * math.sqrt(most), _FEWEST_ZEROS))


def _without_flat_tops(row: Floats, mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Unmark the highest and lowest value, which is clipping, unless it is a jump to zero."""
    steps = np.abs(np.diff(row))
    for end in (np.fmin.reduce(row), np.fmax.reduce(row)):
        at_end = row == end
        if end == 0:
            borders = steps[(at_end[1:] != at_end[:-1]) & np.isfinite(steps)]
            usual = steps[~(at_end[1:] | at_end[:-1]) & (steps > 0)]
            if len(usual) > len(borders) > 0 and np.median(borders) > np.quantile(usual, 0.9):
                continue
        mask &= ~at_end
    return mask
