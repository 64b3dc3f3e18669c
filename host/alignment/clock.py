"""The linear fit between two clocks, and its uncertainty."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, stdtrit

from wbsn.host.alignment.matching import Match
from wbsn.host.alignment.pulses import Floats, TimeMap, least_squares

TIMING, SAMPLING, WANDER = "pulse timing", "sample phase", "clock wander"
MARKERS, RECEIVERS = "marker rounding", "receiver skew"
RECEIVER_SKEW_S = 5e-6  # the published limit, which also covers a receiver's jitter
_WANDER_FALSE_ALARM_RATE = 0.002
_SLOPES_TRIED = 101


@dataclass(frozen=True, eq=False)
class ClockFit:
    """A fitted line, with a covariance matrix for each source of error.

    Each matrix covers the time error at `centre_s` and the rate error.
    """

    line: TimeMap
    centre_s: float
    covariances: dict[str, Floats]

    def budget_s(self, own_s: float) -> dict[str, float]:
        """Return each source's standard uncertainty at the time `own_s`."""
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
        """Return this mapping followed by another, whose errors are independent of this one's."""
        line = TimeMap(
            float(onward.line(np.array(self.line.offset_s))), self.line.rate * onward.line.rate
        )
        move = np.array([[1, float(self.line(np.array(self.centre_s))) - onward.centre_s], [0, 1]])
        covariances = dict(self.covariances)
        for name, each in onward.covariances.items():
            covariances[name] = covariances.get(name, 0) + move @ each @ move.T
        return ClockFit(line, self.centre_s, covariances)


def fit(found: Match) -> ClockFit:
    """Fit by least squares, or by the tighter bounded fit if the reference's times are exact."""
    own_s, reference_s = found.own_s, found.reference_s
    line, centre_s = least_squares(own_s, reference_s), float(own_s.mean())
    lags_s, errors_s = own_s - centre_s, reference_s - line(own_s)
    variance = _variance(found, errors_s)
    timing = np.diag([variance / len(lags_s), variance / (lags_s @ lags_s)])
    others = _systematic_covariances(found, _wander_s(errors_s, variance))
    if found.reference.step_s == 0 < found.own.step_s and not others.keys() & {WANDER, SAMPLING}:
        (shift_s, slope), bounded = _bounded_fit(lags_s, errors_s, found.own.step_s, timing)
        if np.linalg.det(bounded) < np.linalg.det(timing):
            line, timing = (
                TimeMap(line.offset_s + shift_s - slope * centre_s, line.rate + slope),
                bounded,
            )
    return ClockFit(line, centre_s, {TIMING: timing, **others})


def _variance(found: Match, errors_s: Floats) -> float:
    """Return the timing variance of one pair of pulses.

    It is at least the quantisation variance. Clocks that happen to tick together show no scatter,
    but their timing is no better known.
    """
    sampling = (found.reference.step_s**2 + found.own.step_s**2) / 12
    degrees_of_freedom = len(errors_s) - 2
    observed = float(errors_s @ errors_s) / degrees_of_freedom
    if observed < sampling * (1 + 3 * math.sqrt(2 / degrees_of_freedom)):
        return max(sampling, observed, 1e-18)
    return observed * float(stdtrit(degrees_of_freedom, 0.97725) / 2) ** 2


def _systematic_covariances(found: Match, wander_s: float) -> dict[str, Floats]:
    """Return the errors that more pulses do not average away, each uniform within ± its limit."""
    trains = (found.reference, found.own)
    phase_s = math.hypot(*(each.step_s / 2 for each in trains if each.undithered))
    span_s = float(np.ptp(found.own_s))

    def covariance(limit_s: float, affects_rate: bool) -> Floats:
        return np.diag([limit_s**2, affects_rate * (2 * limit_s / span_s) ** 2]) / 3

    limits = {
        SAMPLING: (phase_s, True),
        WANDER: (wander_s, True),
        MARKERS: (math.hypot(*(each.bias_s for each in trains)), False),
        RECEIVERS: (RECEIVER_SKEW_S, False),
    }
    return {name: covariance(*limit) for name, limit in limits.items() if limit[0]}


def _wander_s(errors_s: Floats, variance: float) -> float:
    """Return how far the clocks deviate from a line, or 0 if scatter explains the deviation."""
    count = min(len(errors_s) // 6, 8)
    if count < 3:
        return 0.0
    segments = np.array_split(errors_s, count)
    means_s = np.array([each.mean() for each in segments])
    between = means_s**2 @ [len(each) for each in segments]
    # Differences between neighbours show the scatter without the wander.
    scatter = max(float(np.mean(np.diff(errors_s) ** 2)) / 2, variance / 4)
    wanders = (
        chdtrc(count - 2, between / max(scatter, min(variance, 1.5 * scatter)))
        < _WANDER_FALSE_ALARM_RATE
    )
    # The ends deviate further than the segments' means.
    return 1.6 * float(np.abs(means_s).max()) if wanders else 0.0


def _bounded_fit(
    lags_s: Floats, errors_s: Floats, step_s: float, rough: Floats
) -> tuple[tuple[float, float], Floats]:
    """Return the mean and covariance of all lines that put every pulse within its own sample."""
    slopes = 6 * math.sqrt(rough[1, 1]) * np.linspace(-1, 1, _SLOPES_TRIED)
    for _ in range(3):
        tilted_s = errors_s - slopes[:, None] * lags_s
        highest_s, lowest_s = tilted_s.max(axis=1), tilted_s.min(axis=1)
        # If no line puts every edge inside its sample, the jitter exceeds the published limit.
        jitter_s = RECEIVER_SKEW_S + max(float((highest_s - lowest_s).min()) - step_s, 0)
        room_s = (step_s + 2 * jitter_s - (highest_s - lowest_s)).clip(0)
        lines = np.array([(highest_s + lowest_s) / 2, slopes])
        feasible_slopes, spacing = slopes[room_s > 0], slopes[1] - slopes[0]
        slopes = np.linspace(
            feasible_slopes[0] - spacing, feasible_slopes[-1] + spacing, _SLOPES_TRIED
        )
    shift_s, slope = np.average(lines, axis=1, weights=room_s)
    covariance = np.cov(lines, aweights=room_s, bias=True)
    covariance[0, 0] += np.average(room_s**2 / 12, weights=room_s)
    return (float(shift_s), float(slope)), covariance
