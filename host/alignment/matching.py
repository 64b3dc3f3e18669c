"""Matching the pulses of two trains, with an error if the match is not certain.

The search tries a few neighbouring pulses of one train at every pulse of the other. The best of
these seeds then grow outwards, and the line is fitted again each time their range doubles.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

from wbsn.errors import InputError
from wbsn.host.alignment.pulses import Floats, Indices, SyncPulses, TimeMap, least_squares, nearest

_MAX_DRIFT = 2500e-6
_NEIGHBOURS = 11
# This many anchors lie along a train, and as many at its ends, where a short overlap would be.
_ANCHORS = 8
_SEEDS_KEPT = 8


@dataclass(frozen=True)
class _Seed:
    line: TimeMap
    own_s: float  # the time near which the line is valid
    hits: int
    overlap: int  # how many pulses could match under it


@dataclass(frozen=True)
class _OffsetWindow:
    """The user's rough offset, which is the reference time of the other's first sample."""

    offset_s: float
    slack_s: float

    def contains(self, offsets_s: Floats) -> NDArray[np.bool_]:
        return np.asarray(np.abs(offsets_s - self.offset_s) < self.slack_s)


def _best_seeds(
    reference_s: Floats, own_s: Floats, tolerance_s: float, window: _OffsetWindow | None
) -> list[_Seed]:
    """Return the seeds, best first.

    Each train in turn supplies the anchors, because either may contain the other or have extra
    pulses.
    """
    found = list(_seeds_from_anchors(reference_s, own_s, tolerance_s, window))
    mirrored = window and _OffsetWindow(-window.offset_s, window.slack_s)
    for seed in _seeds_from_anchors(own_s, reference_s, tolerance_s, mirrored):
        at_s = seed.line.offset_s + seed.line.rate * seed.own_s
        found.append(_Seed(seed.line.inverse(), at_s, seed.hits, seed.overlap))
    return sorted(found, key=lambda seed: (-seed.hits, -seed.overlap))


def _grow_seed(reference_s: Floats, own_s: Floats, seed: _Seed, tolerance_s: float) -> TimeMap:
    outwards = np.argsort(np.abs(own_s - seed.own_s))
    line, reach, span_s = seed.line, _NEIGHBOURS, np.inf
    while True:
        tried_s = own_s[outwards[:reach]]
        away_s = np.abs(tried_s - seed.own_s)
        allowed_s = tolerance_s + np.minimum(2 * tolerance_s / span_s, _MAX_DRIFT) * away_s
        found_s = reference_s[nearest(reference_s, line(tried_s))]
        close = np.abs(found_s - line(tried_s)) <= allowed_s
        if close.sum() >= 3:
            line = _trimmed_fit(tried_s[close], found_s[close], tolerance_s)
            span_s = np.ptp(tried_s[close])
        if reach >= len(own_s):
            return line
        reach *= 2


def _pair_indices(
    reference_s: Floats, own_s: Floats, line: TimeMap, tolerance_s: float
) -> tuple[Indices, Indices]:
    """Return the reference and own indices of the pulses that are each other's nearest."""
    mapped_s = line(own_s)
    partners = nearest(reference_s, mapped_s)
    mutual = nearest(mapped_s, reference_s[partners]) == np.arange(len(own_s))
    own = np.flatnonzero(mutual & (np.abs(reference_s[partners] - mapped_s) <= tolerance_s))
    return partners[own], own


def _seeds_from_anchors(
    reference_s: Floats, own_s: Floats, tolerance_s: float, window: _OffsetWindow | None
) -> Iterator[_Seed]:
    ends = np.arange(min(_ANCHORS // 2, len(own_s)))
    along = np.linspace(0, len(own_s) - 1, _ANCHORS + 2).astype(int)
    for anchor in np.unique([*ends, *along, *(len(own_s) - 1 - ends)]):
        at_s = float(own_s[anchor])
        tried_s = (
            reference_s if window is None else reference_s[window.contains(reference_s - at_s)]
        )
        lags_s = own_s[_neighbours(anchor, len(own_s))] - at_s
        hits, drifts = _score(reference_s, tried_s, lags_s, tolerance_s)
        overlaps = np.minimum(
            _count_within(reference_s, tried_s - at_s + own_s[0], tried_s - at_s + own_s[-1]),
            _count_within(own_s, reference_s[0] - tried_s + at_s, reference_s[-1] - tried_s + at_s),
        )
        for best in np.lexsort((-overlaps, -hits))[:_SEEDS_KEPT]:
            rate = 1 + float(drifts[best])
            line = TimeMap(float(tried_s[best]) - rate * at_s, rate)
            yield _Seed(line, at_s, int(hits[best]), int(overlaps[best]))


def _neighbours(anchor: int, count: int) -> Indices:
    first = max(min(anchor - _NEIGHBOURS // 2, count - _NEIGHBOURS), 0)
    around = np.arange(first, min(first + _NEIGHBOURS, count))
    return np.asarray(around[around != anchor])


def _score(
    reference_s: Floats, tried_s: Floats, lags_s: Floats, tolerance_s: float
) -> tuple[Indices, Floats]:
    """Return the matching neighbours' count and the drift for each trial position of an anchor."""
    expected_s = tried_s[:, None] + lags_s
    errors_s = reference_s[nearest(reference_s, expected_s)] - expected_s
    possible = np.abs(errors_s) <= tolerance_s + _MAX_DRIFT * np.abs(lags_s)
    slopes = np.sort(np.where(possible, errors_s / lags_s, np.inf), axis=1)
    middle = slopes[np.arange(len(slopes)), (possible.sum(axis=1) - 1).clip(0) // 2]
    drifts = np.where(np.isfinite(middle), middle, 0.0).clip(-_MAX_DRIFT, _MAX_DRIFT)
    hits = np.abs(errors_s - drifts[:, None] * lags_s) <= 2 * tolerance_s
    return hits.sum(axis=1), drifts


def _count_within(times_s: Floats, from_s: Floats, to_s: Floats) -> Indices:
    return np.searchsorted(times_s, to_s) - np.searchsorted(times_s, from_s)


def _trimmed_fit(own_s: Floats, reference_s: Floats, tolerance_s: float) -> TimeMap:
    """Fit a line without the outliers, and limit its drift to what is plausible."""
    misfit_s = np.abs(reference_s - least_squares(own_s, reference_s)(own_s))
    kept = misfit_s <= max(tolerance_s, 3 * float(np.median(misfit_s)))
    own_s, reference_s = own_s[kept], reference_s[kept]
    rate = min(max(least_squares(own_s, reference_s).rate, 1 - _MAX_DRIFT), 1 + _MAX_DRIFT)
    return TimeMap(float(np.mean(reference_s - rate * own_s)), rate)


MIN_PULSES, _RELIABLE_PULSES = 3, 7
_FALSE_MATCH_RATE = 1e-3  # the accepted probability of a match by chance
_RECEIVER_SLACK_S = 50e-6
_MAX_TOLERANCE_S = 0.03  # Markers that are sent by software can be this far off.
_SEEDS_GROWN = 6
_JUMP_PULSES = 4


class AmbiguousError(InputError):
    """The pulses fit equally well under more than one offset."""


class JumpError(InputError):
    """The pulses match up to some time, and are shifted from there on."""


@dataclass(frozen=True, eq=False)
class Match:
    """The pulses that coincide under one line."""

    reference: SyncPulses
    own: SyncPulses
    line: TimeMap
    tolerance_s: float

    @cached_property
    def pairs(self) -> tuple[Indices, Indices]:
        return _pair_indices(self.reference.times_s, self.own.times_s, self.line, self.tolerance_s)

    def __len__(self) -> int:
        return len(self.pairs[0])

    @property
    def reference_s(self) -> Floats:
        return self.reference.times_s[self.pairs[0]]

    @property
    def own_s(self) -> Floats:
        return self.own.times_s[self.pairs[1]]

    @cached_property
    def missed_s(self) -> Floats:
        """The reference's pulses that this device should have seen but did not, in own time."""
        unmatched_s = self.line.inverse()(np.delete(self.reference.times_s, self.pairs[0]))
        return unmatched_s[self.own.could_see(unmatched_s, self.tolerance_s)]

    @cached_property
    def extra_s(self) -> Floats:
        """This device's pulses that the reference should have seen and did not."""
        unmatched_s = np.delete(self.own.times_s, self.pairs[1])
        return unmatched_s[self.reference.could_see(self.line(unmatched_s), self.tolerance_s)]

    @property
    def unmatched(self) -> int:
        return len(self.missed_s) + len(self.extra_s)


def match(reference: SyncPulses, own: SyncPulses, near_s: float | None = None) -> Match:
    """Return the unique match of two trains. `near_s` is the offset to within half a period."""
    for pulses in (reference, own):
        if len(pulses) < MIN_PULSES:
            raise InputError(
                f"{pulses.name} has {len(pulses)} of the {MIN_PULSES} sync pulses needed in "
                f"{pulses.source}; record for longer, or choose the channel with --sync"
            )
    period_s = max(reference.period_s, own.period_s)
    window = None if near_s is None else _OffsetWindow(near_s, period_s / 2)
    for tolerance_s in _tolerances(reference, own):
        found = [each for each in _candidates(reference, own, tolerance_s, window) if each]
        if significant := [each for each in found if _is_significant(each, window)]:
            best = _widen_tolerance(max(significant, key=lambda each: len(each) - each.unmatched))
            _reject_time_jump(best)
            if window is None:
                _reject_ambiguity(best, [each.line for each in found])
            return best
    hint = "" if near_s is None else f" near an offset of {near_s:g} s"
    if min(len(reference), len(own)) < _RELIABLE_PULSES:
        hint += (
            f", or are so few that a match could be chance (about {_RELIABLE_PULSES} are needed)"
        )
    raise InputError(
        f"the {len(own)} pulses of {own.name} ({own.source}) do not match the {len(reference)} of "
        f"{reference.name} ({reference.source}){hint}; check that they were recorded together, "
        "and check --sync and --rate"
    )


def _tolerances(reference: SyncPulses, own: SyncPulses) -> Iterator[float]:
    """Yield rising tolerances, from the sampling error up to marker jitter or clock wander."""
    tolerance_s = 0.6 * (reference.step_s + own.step_s) + _RECEIVER_SLACK_S
    yield tolerance_s
    while (tolerance_s := 4 * tolerance_s) < 2 * _max_tolerance_s(reference, own):
        yield min(tolerance_s, _max_tolerance_s(reference, own))


def _max_tolerance_s(reference: SyncPulses, own: SyncPulses) -> float:
    return min(_MAX_TOLERANCE_S, min(reference.period_s, own.period_s) / 8)


def _candidates(
    reference: SyncPulses, own: SyncPulses, tolerance_s: float, window: _OffsetWindow | None
) -> Iterator[Match]:
    lines: list[TimeMap] = []
    for seed in _best_seeds(reference.times_s, own.times_s, tolerance_s, window):
        at_s = np.array(seed.own_s)
        if all(abs(line(at_s) - seed.line(at_s)) > 2 * tolerance_s for line in lines):
            lines.append(_grow_seed(reference.times_s, own.times_s, seed, tolerance_s))
            yield Match(reference, own, lines[-1], tolerance_s)
        if len(lines) == _SEEDS_GROWN:
            return


def _is_significant(found: Match, window: _OffsetWindow | None) -> bool:
    """Return whether most pulses of the sparser train match, and more than chance would give."""
    chances = len(found) + min(len(found.missed_s), len(found.extra_s))
    if len(found) < max(MIN_PULSES, 0.6 * chances):
        return False
    shorter_s, longer_s = sorted([found.reference.period_s, found.own.period_s])
    # A line can always be drawn through two pulses, so those do not count.
    probability = bdtrc(len(found) - 3, chances - 2, min(2 * found.tolerance_s / shorter_s, 1))
    if window is None:
        return bool(probability * len(found.reference) * len(found.own) < _FALSE_MATCH_RATE)
    return bool(
        window.contains(np.array(found.line.offset_s))
        and probability * longer_s / shorter_s < _FALSE_MATCH_RATE
    )


def _widen_tolerance(found: Match) -> Match:
    """Widen the tolerance to suit the scatter, which a tight tolerance would understate."""
    widest_s = max(found.tolerance_s, 2 * _max_tolerance_s(found.reference, found.own))
    while True:
        line = least_squares(found.own_s, found.reference_s)
        scatter_s = 1.48 * np.median(np.abs(found.reference_s - line(found.own_s)))
        tolerance_s = min(max(found.tolerance_s, 5 * float(scatter_s)), widest_s)
        wider = Match(found.reference, found.own, line, tolerance_s)
        if len(wider) <= len(found):
            return wider if len(wider) == len(found) else found
        found = wider


def _reject_time_jump(found: Match) -> None:
    """Raise JumpError if both devices keep seeing pulses over a period in which none match."""
    missed, extra = (np.searchsorted(found.own_s, s) for s in (found.missed_s, found.extra_s))
    for stretch in np.intersect1d(missed, extra):
        unmatched_s = found.missed_s[missed == stretch], found.extra_s[extra == stretch]
        if not _look_shifted(*unmatched_s, found.tolerance_s):
            continue
        side, at_s = ("after", found.own_s[stretch - 1]) if stretch else ("before", found.own_s[0])
        raise JumpError(
            f"the pulses of {found.own.name} do not match those of {found.reference.name} {side} "
            f"{at_s:.1f} s: one of the two lost samples without reporting it, or its clock jumped; "
            "align the parts separately"
        )


def _look_shifted(missed_s: Floats, extra_s: Floats, tolerance_s: float) -> bool:
    """Return whether unmatched pulses are too many for chance, or are one pattern shifted."""
    if min(len(missed_s), len(extra_s)) >= 3 * _JUMP_PULSES:
        return True
    lags_s = np.sort(np.subtract.outer(missed_s, extra_s), axis=None)
    spreads_s = lags_s[_JUMP_PULSES - 1 :] - lags_s[: 1 - _JUMP_PULSES]
    return bool((spreads_s <= 2 * tolerance_s).any())


def _reject_ambiguity(best: Match, lines: list[TimeMap]) -> None:
    """Raise AmbiguousError if another offset fits nearly as well.

    In a periodic train, only the silence at its ends distinguishes one shift from the next.
    """
    cost = best.unmatched + 2 * _count_unseen_pulses(best)
    rate = max(cost / (2 * len(best) + cost), 0.01)
    needed = max(math.ceil(math.log(_FALSE_MATCH_RATE) / math.log(min(rate, 0.5))), 2 + cost // 4)
    middle_s = np.median(best.own_s, keepdims=True)
    for line in (*_shifted_lines(best), *lines):
        alternative = Match(best.reference, best.own, line, best.tolerance_s)
        apart = abs(line(middle_s) - best.line(middle_s)) > 2 * best.tolerance_s
        if apart and 2 * len(alternative) > len(best) and alternative.unmatched < cost + needed:
            raise AmbiguousError(
                f"the match of {best.own.name} to {best.reference.name} is ambiguous: the pulses "
                f"are periodic, and offsets of {best.line.offset_s:.3f} s and {line.offset_s:.3f} "
                "s both fit; give the rough offset with --near, or record with a varied period"
            )


def _shifted_lines(best: Match) -> Iterator[TimeMap]:
    """Yield the line shifted by whole pulses, up to the length of a pattern that might repeat."""
    times_s = best.reference_s
    for count in range(1, min(len(best) // 2, 16) + 1):
        lags_s = times_s[count:] - times_s[:-count]
        typical = np.abs(lags_s - np.median(lags_s)) <= 2 * best.tolerance_s
        if typical.mean() > 0.3:
            for lag_s in np.mean(lags_s[typical]) * np.array([1, -1]):
                yield TimeMap(best.line.offset_s + float(lag_s), best.line.rate)


def _count_unseen_pulses(best: Match) -> int:
    """Count the pulses of a periodic train that neither device saw.

    A wrong shift can make two misses coincide.
    """
    seen_s = np.sort(np.concatenate([best.own_s, best.missed_s, best.extra_s]))
    periods = np.rint(np.diff(seen_s) / np.median(np.diff(best.own_s)))
    return int(np.sum(periods[(periods == 2) | (periods == 3)] - 1))
