"""The line between two clocks, and how far it can be trusted."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, stdtrit

from wbsn.host.alignment.matching import Match
from wbsn.host.alignment.pulses import Floats, TimeMap, least_squares

TIMING, SAMPLING, WANDER = "pulse timing", "sample phase", "clock wander"
MARKERS, RECEIVERS = "marker rounding", "receiver skew"
RECEIVER_SKEW_S = 5e-6  # the published limit, which also covers a receiver's jitter
_WANDER_RISK = 0.002
_SLOPES_TRIED = 101


@dataclass(frozen=True, eq=False)
class ClockFit:
    """A line, and by source the covariance of its error at `centre_s` and of its rate."""

    line: TimeMap
    centre_s: float
    covariances: dict[str, Floats]

    def budget_s(self, own_s: float) -> dict[str, float]:
        """The standard uncertainty that each source gives the time `own_s`."""
        lever = np.array([1, own_s - self.centre_s])
        return {name: math.sqrt(lever @ each @ lever) for name, each in self.covariances.items()}

    def uncertainty_s(self, own_s: float) -> float:
        return math.hypot(*self.budget_s(own_s).values())

    def rate_budget(self) -> dict[str, float]:
        return {name: math.sqrt(each[1, 1]) for name, each in self.covariances.items()}

    def inverse(self) -> "ClockFit":
        centre_s = float(self.line(np.array(self.centre_s)))
        return ClockFit(self.line.inverse(), centre_s, self.covariances)

    def then(self, onward: "ClockFit") -> "ClockFit":
        """This clock's mapping followed by another's, whose errors are independent of it."""
        line = TimeMap(
            float(onward.line(np.array(self.line.offset_s))), self.line.rate * onward.line.rate
        )
        move = np.array([[1, float(self.line(np.array(self.centre_s))) - onward.centre_s], [0, 1]])
        covariances = dict(self.covariances)
        for name, each in onward.covariances.items():
            covariances[name] = covariances.get(name, 0) + move @ each @ move.T
        return ClockFit(line, self.centre_s, covariances)


def fit(found: Match) -> ClockFit:
    """Least squares, or the sharper bounded fit where the reference's times are exact."""
    own_s, reference_s = found.own_s, found.reference_s
    line, centre_s = least_squares(own_s, reference_s), float(own_s.mean())
    lags_s, errors_s = own_s - centre_s, reference_s - line(own_s)
    variance = _variance(found, errors_s)
    timing = np.diag([variance / len(lags_s), variance / (lags_s @ lags_s)])
    others = _systematic(found, _wander_s(errors_s, variance))
    if found.reference.step_s == 0 < found.own.step_s and not others.keys() & {WANDER, SAMPLING}:
        (shift_s, tilt), sharper = _bounded(lags_s, errors_s, found.own.step_s, timing)
        if np.linalg.det(sharper) < np.linalg.det(timing):
            line, timing = (
                TimeMap(line.offset_s + shift_s - tilt * centre_s, line.rate + tilt),
                sharper,
            )
    return ClockFit(line, centre_s, {TIMING: timing, **others})


def _variance(found: Match, errors_s: Floats) -> float:
    """Of one pair. Clocks that happen to tick together show no scatter, yet know no more."""
    sampling = (found.reference.step_s**2 + found.own.step_s**2) / 12
    freedom = len(errors_s) - 2
    observed = float(errors_s @ errors_s) / freedom
    if observed < sampling * (1 + 3 * math.sqrt(2 / freedom)):
        return max(sampling, observed, 1e-18)
    return observed * float(stdtrit(freedom, 0.97725) / 2) ** 2


def _systematic(found: Match, wander_s: float) -> dict[str, Floats]:
    """Errors that more pulses do not average away, each spread evenly over ± its limit."""
    trains = (found.reference, found.own)
    phase_s = math.hypot(*(each.step_s / 2 for each in trains if each.undithered))
    span_s = float(np.ptp(found.own_s))

    def covariance(limit_s: float, tilts: bool) -> Floats:
        return np.diag([limit_s**2, tilts * (2 * limit_s / span_s) ** 2]) / 3

    limits = {
        SAMPLING: (phase_s, True),
        WANDER: (wander_s, True),
        MARKERS: (math.hypot(*(each.bias_s for each in trains)), False),
        RECEIVERS: (RECEIVER_SKEW_S, False),
    }
    return {name: covariance(*limit) for name, limit in limits.items() if limit[0]}


def _wander_s(errors_s: Floats, variance: float) -> float:
    """How far the clocks stray from a line; 0 if scatter explains the means of all stretches."""
    count = min(len(errors_s) // 6, 8)
    if count < 3:
        return 0.0
    stretches = np.array_split(errors_s, count)
    means_s = np.array([each.mean() for each in stretches])
    between = means_s**2 @ [len(each) for each in stretches]
    # Differences between neighbours show the scatter without the wander.
    scatter = max(float(np.mean(np.diff(errors_s) ** 2)) / 2, variance / 4)
    strays = chdtrc(count - 2, between / max(scatter, min(variance, 1.5 * scatter))) < _WANDER_RISK
    return 1.6 * float(np.abs(means_s).max()) if strays else 0.0  # the ends lie beyond the means


def _bounded(
    lags_s: Floats, errors_s: Floats, step_s: float, rough: Floats
) -> tuple[tuple[float, float], Floats]:
    """The centre and covariance of all the lines that put every pulse within its own sample."""
    tilts = 6 * math.sqrt(rough[1, 1]) * np.linspace(-1, 1, _SLOPES_TRIED)
    for _ in range(3):
        tilted_s = errors_s - tilts[:, None] * lags_s
        highest_s, lowest_s = tilted_s.max(axis=1), tilted_s.min(axis=1)
        # Edges that no line brings inside their samples show jitter beyond the published.
        jitter_s = RECEIVER_SKEW_S + max(float((highest_s - lowest_s).min()) - step_s, 0)
        room_s = (step_s + 2 * jitter_s - (highest_s - lowest_s)).clip(0)
        lines = np.array([(highest_s + lowest_s) / 2, tilts])
        open_tilts, spacing = tilts[room_s > 0], tilts[1] - tilts[0]
        tilts = np.linspace(open_tilts[0] - spacing, open_tilts[-1] + spacing, _SLOPES_TRIED)
    shift_s, tilt = np.average(lines, axis=1, weights=room_s)
    covariance = np.cov(lines, aweights=room_s, bias=True)
    covariance[0, 0] += np.average(room_s**2 / 12, weights=room_s)
    return (float(shift_s), float(tilt)), covariance
