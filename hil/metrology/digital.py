"""Tests for what only digital hardware does: exact repeats, flat tops, slips and missing codes.

Noise makes two samples equal only by chance, so these tests need no model of the signal. Arrays
are channels by samples, unless a function says otherwise.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from wbsn.errors import InputError
from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.residual import TESTS, Detection
from wbsn.hil.metrology.samples import by_channel
from wbsn.hil.metrology.signal_model import Mask, ModelFit

_CODE_FALSE_ALARM = 1e-10  # for each gap between two codes
_WIDEST_CODE = 1.5  # times the usual one, to allow for a converter's differential nonlinearity
_FEWEST_CODES = 48  # different ones, among which a good bit is constant once in 10¹⁴
_SLIP_WINDOW = 96  # samples on each side


def find_missing_codes(counts: ArrayLike) -> list[int]:
    """Count, for each channel, the codes that never occur although those on both sides are common.

    `counts` is samples by channels, of a quiet input whose noise covers several codes.
    """
    results = []
    for row in by_channel(counts):
        row = row[np.isfinite(row)]
        if (row != row.round()).any():
            raise InputError("missing codes need the converter's own counts, which are integers")
        results.append(int(_missing_runs(row, _CODE_FALSE_ALARM).sum()))
    return results


def _missing_runs(row: Floats, chance: float) -> Floats:
    """Return the length of each run of missing codes."""
    codes, visits = np.unique(row, return_counts=True)
    widths, beside = np.diff(codes) - 1, 2 * np.minimum(visits[1:], visits[:-1])
    # If the density is even, each sample there misses the gap with a chance of 2 / (2 + width).
    return np.asarray(widths[beside * np.log(2 / (2 + widths)) < math.log(chance)])


def smallest_steps(values: Floats) -> Floats:
    """Return the least difference between two values of each channel, or 0 if it is constant."""
    steps = np.diff(np.sort(values[:, :4096], axis=1), axis=1)
    least = np.where(steps > 0, steps, np.inf).min(axis=1, initial=np.inf)
    return np.where(np.isfinite(least), least, 0.0)


def find_code_faults(
    counts: Floats, step: Floats, quiet: bool, false_alarm: float
) -> list[Detection]:
    """Find stuck bits, coarse steps and, if the input is `quiet`, missing codes.

    `step` is the size of one count. `other` is the stuck bit, or -1. If most of the channels
    that could show such a fault do, a single shared detection is returned.
    """
    codes = counts.astype(np.int64)
    changing = np.bitwise_or.reduce(codes ^ codes[:, :1], axis=1).tolist()
    spans = np.ptp(codes, axis=1).tolist()
    strides = np.gcd.reduce(codes[:, :256] - codes[:, :1], axis=1).tolist()
    found, tested = [], sum(quiet or span >= 4 * _FEWEST_CODES for span in spans)
    for channel, row in enumerate(codes):
        bits = range(max(spans[channel] // _FEWEST_CODES, 1).bit_length() - 1)
        stuck = [
            bit
            for bit in bits
            if not changing[channel] >> bit & 1 and len(np.unique(row >> bit + 1)) >= _FEWEST_CODES
        ]
        width = 2.0 ** max(stuck) if stuck else 0.0
        if strides[channel] > 1 and len(np.unique(row[:256])) >= _FEWEST_CODES:
            width = max(width, strides[channel] - 1)
        if quiet and not width:
            chance = min(false_alarm / TESTS / len(codes) / 100, _CODE_FALSE_ALARM)
            width = float(_missing_runs(counts[channel], chance).max(initial=0))
        if width:
            bit = stuck[0] if len(stuck) == 1 and strides[channel] <= 2 else -1
            found.append(Detection("codes", channel, (width + 1) * float(step[channel]), other=bit))
    if len(found) > tested / 2:
        typical = sorted(found, key=lambda each: each.size)[len(found) // 2]
        return [replace(typical, shared=True)]
    return found


def _runs(flags: Mask) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    borders = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return borders[::2], borders[1::2]


def find_repeats(
    values: Floats,
    railed: Mask,
    zeros: Floats,
    steps: Floats,
    noise: Floats,
    frame: int | None,
    false_alarm: float,
) -> Iterator[Detection]:
    """Find samples that are equal more often than `noise` allows. A lost sample is NaN.

    `railed` marks samples at the converter's limits, `zeros` is each channel's value of a count
    of 0, and `frame` is the number of samples in a frame.
    """
    width = _WIDEST_CODE * steps / np.maximum(noise, 1e-300)
    equal = np.clip(special.erf(width / math.sqrt(8)), 1e-4, 1)  # the most likely value's chance
    values = np.where(railed, np.nan, values)
    chance = false_alarm / TESTS / 8
    yield from _repeated_rows(values, zeros, equal, chance)
    yield from _held(values, zeros, equal, chance / len(values))
    yield from _copied_channels(values, equal, chance / len(values) ** 2)
    if frame and 1 < frame < values.shape[1]:
        same = values[:, frame:] == values[:, :-frame]
        for channel, start, stop, _ in _long_runs(same, equal, chance / len(values)):
            yield Detection("repeat", channel, 0, start + frame, stop + frame)


def _long_runs(same: Mask, equal: Floats, chance: float) -> Iterator[tuple[int, int, int, Floats]]:
    """Yield each row's longest run if it is unlikely, with the starts of all unlikely ones."""
    needed = math.log(chance / max(same.shape[1], 1)) / np.log(np.minimum(equal, 1 - 1e-12))
    edges = np.flatnonzero(np.diff(np.pad(same, ((0, 0), (1, 1))).ravel()))
    rows, starts = np.divmod(edges[::2], same.shape[1] + 2)
    lengths = edges[1::2] - edges[::2]
    unlikely = lengths >= needed[rows]
    for row in np.unique(rows[unlikely]).tolist():
        own = np.flatnonzero(unlikely & (rows == row))
        longest = own[lengths[own].argmax()]
        start = int(starts[longest])
        yield row, start, start + int(lengths[longest]), starts[own].astype(float)


def _held(values: Floats, zeros: Floats, equal: Floats, chance: float) -> Iterator[Detection]:
    """Find flat tops, long runs of one value, and too many short ones."""
    same, length = values[:, 1:] == values[:, :-1], values.shape[1]
    highest, lowest = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
    for ends in (highest, lowest):
        at_end = values == ends[:, None]
        counts = np.count_nonzero(at_end, axis=1)
        for channel in np.flatnonzero((counts >= 4) & (highest > lowest)).tolist():
            row, level = values[channel], float(ends[channel])
            starts, stops = _runs(at_end[channel])
            inside = np.unique(np.abs(row - level), return_counts=True)[1][1:4]
            # Noise thins out towards its extreme, so the end value cannot be the commonest.
            piled = special.bdtrc(counts[channel] - 1, counts[channel] + inside.sum(), 0.4)
            sparse = equal[channel] ** (counts[channel] - 1) * length
            if (len(starts) > 1 and piled < chance and equal[channel] < 0.5) or (
                len(starts) > 1 and sparse < chance and inside.max() * 4 < counts[channel]
            ):
                size = 0.0 if level == zeros[channel] else level
                kind = "clipping" if size else "zeros"
                times = tuple(starts.astype(float).tolist())
                yield Detection(kind, channel, size, int(starts[0]), int(stops[0]), times=times)
    for channel, start, stop, others in _long_runs(same, equal, chance):
        level = float(values[channel, start])
        kind = "zeros" if level == zeros[channel] else "hold"
        kind = "flat" if highest[channel] == lowest[channel] else kind
        yield Detection(kind, channel, level, start, stop + 1, times=tuple(others.tolist()))
    counts = np.count_nonzero(same, axis=1)
    for channel in np.flatnonzero(special.bdtrc(counts - 1, length, equal) < chance).tolist():
        places = np.flatnonzero(same[channel]).astype(float)
        start = int(places[0])
        yield Detection("hold", channel, 0, start, start + 2, times=tuple(places.tolist()))


def _repeated_rows(
    values: Floats, zeros: Floats, equal: Floats, chance: float
) -> Iterator[Detection]:
    """Find moments at which many channels are zero, or repeat an earlier sample, together."""
    live = np.flatnonzero((np.fmax.reduce(values, 1) > np.fmin.reduce(values, 1)) & (equal < 0.5))
    if len(live) < 2:
        return
    rows, length, usual = values[live], values.shape[1], float(equal[live].mean())
    tails = special.bdtrc(np.arange(len(live) + 1) - 1, len(live), usual)
    same = np.pad(rows[:, 1:] == rows[:, :-1], ((0, 0), (1, 0)))
    for kind, flags in (("zeros", rows == zeros[live, None]), ("hold", same)):
        counts = np.count_nonzero(flags, axis=0)
        if (unlikely := tails[counts] < chance / length).any():
            starts, stops = _runs(unlikely)
            shares = flags[:, unlikely].mean(axis=1)
            named = live[shares > 0.9].tolist()
            shared = not named or len(named) > 0.75 * len(live)
            start, times = int(starts[0]) - (kind == "hold"), tuple(starts.astype(float).tolist())
            if shared or unlikely.sum() >= 6:  # or else some of them agree by chance
                for channel in [int(live[shares.argmax()])] if shared else named:
                    yield Detection(kind, channel, 0, start, int(stops[0]), shared, times=times)
            else:
                yield Detection(kind, named[0], 0, start, int(stops[0]), True, times=times)
            return
    if np.log(equal[live]).sum() < math.log(chance / length**2):
        keys = np.sqrt(np.arange(2, len(live) + 2) + np.pi) @ np.nan_to_num(rows)
        order = np.argsort(keys, kind="stable")
        pairs = np.flatnonzero(np.isclose(np.diff(keys[order]), 0, atol=1e-9))
        first, second = order[pairs], order[pairs + 1]
        again = np.sort(np.maximum(first, second)[(rows[:, first] == rows[:, second]).all(axis=0)])
        if len(again):
            starts, stops = _runs(np.isin(np.arange(length), again))
            times = tuple(starts.astype(float).tolist())
            yield Detection(
                "repeat", int(live[0]), 0, int(starts[0]), int(stops[0]), True, times=times
            )


def _copied_channels(values: Floats, equal: Floats, chance: float) -> Iterator[Detection]:
    """Find channels that have the same samples as another, for part or all of the capture."""
    width = 16
    blocks = values[:, : values.shape[1] // width * width].reshape(len(values), -1, width)
    keys = (blocks * np.sqrt(np.arange(width) + np.pi)).sum(axis=2)
    keys[np.count_nonzero(np.diff(blocks, axis=2), axis=2) < width // 2] = np.nan
    order = np.argsort(keys, axis=0)
    ordered = np.take_along_axis(keys, order, axis=0)
    places, numbers = np.nonzero(ordered[1:] == ordered[:-1])
    pairs = zip(order[places, numbers].tolist(), order[places + 1, numbers].tolist(), strict=True)
    for pair in sorted(set(pairs))[: 2 * len(values)]:
        same = values[[pair[0]]] == values[[pair[1]]]
        for _, start, stop, _ in _long_runs(same, equal[list(pair)].min(keepdims=True), chance):
            yield from (Detection("copy", channel, 0, start, stop) for channel in pair)


def find_slip(row: Floats, fit: ModelFit, at: int, frame: int | None) -> int:
    """Return how many samples were skipped near sample `at` (negative if added), or else 0."""
    model = fit.model
    places = np.arange(max(at - _SLIP_WINDOW, 0), min(at + _SLIP_WINDOW, len(row)))
    places = places[fit.valid[places] & (np.abs(places - at) > 4)]
    after = places > at
    if not model.lines_hz or min(after.sum(), (~after).sum()) < 8 + len(model.lines_hz):
        return 0
    cycles = np.array(model.lines_hz) * model.clock_ratio / model.rate_hz

    def misfit(shift: float) -> float:
        angles = 2 * np.pi * np.outer(places + shift * after, cycles)
        # The fitted frequency absorbed some of the slip, so a change of phase is allowed for.
        waves = np.hstack([np.cos(angles), np.sin(angles)])
        ramp = (places - at)[:, None] / _SLIP_WINDOW
        design = np.hstack([waves, waves * ramp, ramp**0, ramp])
        error = row[places] - design @ np.linalg.lstsq(design, row[places], rcond=1e-6)[0]
        return float(error @ error)

    sizes = sorted({1, 2, 3, 4, frame or 1})
    shift = min((sign * size for size in sizes for sign in (1, -1)), key=misfit)
    rivals = misfit(0) / 4, misfit(shift - 0.3), misfit(shift + 0.3)
    return shift if misfit(shift) < min(rivals) else 0
