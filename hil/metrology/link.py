"""A link's frame loss and latency."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from wbsn.errors import InputError
from wbsn.hil.metrology.estimate import ONE_SIDED, Estimate, Floats


@dataclass(frozen=True, eq=False)
class Latency:
    """A stream's latency. Each uncertainty is a hard limit of error, not a statistical one."""

    median_s: Estimate
    p99_s: Estimate
    max_s: Estimate
    latencies_s: Floats


def loss_percent(lost: int, sent: int) -> Estimate:
    """Return the frame loss with its Clopper-Pearson interval, or an upper bound if none was lost.

    Count frames, not samples, because the interval assumes independent losses.
    """
    if not 0 <= lost <= sent:
        raise InputError(f"{lost} frames cannot be lost out of {sent}")
    if sent == 0:
        return Estimate.missing("too_few")
    share = lost / sent
    upper = 1.0 if lost == sent else float(special.betaincinv(lost + 1, sent - lost, ONE_SIDED))
    if lost == 0:
        return Estimate(100 * upper, bound="upper")
    lower = float(special.betaincinv(lost, sent - lost + 1, 1 - ONE_SIDED))
    return Estimate(100 * share, 100 * max(upper - share, share - lower))


def stream_latency(
    sampled_s: ArrayLike,
    arrived_s: ArrayLike,
    pings_s: ArrayLike,
    *,
    resolution_s: float = 0.0,
    drift_ppm: float = 1000.0,
) -> Latency:
    """Return the latency from sample times on the unit's clock to arrivals on the host's clock.

    A ping is a row of (sent, the unit's time, received). The unit read its clock between the two
    host times, and up to `resolution_s` after the time that it reported. The clocks differ in rate
    by at most `drift_ppm`. If the pings contradict that, the results are flagged `inconsistent`.
    """
    sampled, arrived = np.asarray(sampled_s, float), np.asarray(arrived_s, float)
    pings = np.asarray(pings_s, float)
    if sampled.ndim != 1 or sampled.shape != arrived.shape or pings.size % 3:
        raise InputError("give an arrival for each sample time, and three times for each ping")
    if not sampled.size or not pings.size:
        none = Estimate.missing("too_few")
        return Latency(none, none, none, np.empty(0))
    pings = pings.reshape(-1, 3)
    sent, unit, received = pings[np.argsort(pings[:, 1])].T
    drift = drift_ppm * 1e-6
    least = arrived - sampled - _envelope(sampled, unit, received - unit, drift)
    most = arrived - sampled + _envelope(sampled, unit, unit + resolution_s - sent, drift)
    flags = ("inconsistent",) * bool((least > most).any() or (most < 0).any())
    least = least if flags else np.maximum(least, 0)
    ends = np.percentile([least, most], [50, 99, 100], axis=1).tolist()
    median, p99, worst = (Estimate((a + b) / 2, abs(b - a) / 2, flags=flags) for a, b in ends)
    return Latency(median, p99, worst, (least + most) / 2)


def _envelope(at: Floats, known_at: Floats, limits: Floats, drift: float) -> Floats:
    """Return the tightest upper limit at each time, after widening each limit by the drift."""
    past = np.minimum.accumulate(np.concatenate([[np.inf], limits - drift * known_at]))
    ahead = np.minimum.accumulate(np.concatenate([limits + drift * known_at, [np.inf]])[::-1])[::-1]
    before = np.searchsorted(known_at, at)
    return np.asarray(np.minimum(past[before] + drift * at, ahead[before] - drift * at))
