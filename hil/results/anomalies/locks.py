"""Tests whether events or lines are locked to a clock of the board, or to the mains."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from wbsn.hil.metrology.residual import (
    Detection,
)
from wbsn.hil.metrology.signal_model import (
    MAINS_RANGE_HZ,
)
from wbsn.hil.metrology.sine_model import MAINS_HZ
from wbsn.hil.results.anomalies.observation import Observation

_BEACON_S = 0.1024
_LOCK_CHANCE = 1e-4


def is_periodic(times: Sequence[float], period: float) -> bool:
    """Return whether so many events share a phase of this period that chance cannot explain it."""
    count = len(times := times[-64:])
    if count < 3 or not period > 1:
        return False
    phases = np.sort(np.mod(times, period))
    wrapped = np.concatenate([phases, phases + period])
    for agreeing in range(max(3, (count + 1) // 2), count + 1):
        span = (wrapped[agreeing - 1 : agreeing - 1 + count] - phases).min() + 0.5
        ways = special.comb(count, agreeing) * agreeing
        if ways * min(span / period, 1) ** (agreeing - 1) < _LOCK_CHANCE:
            return True
    return False


def lock_of_events(times: Sequence[float], seen: Observation) -> str | None:
    if is_periodic(times, _BEACON_S * seen.model.rate_hz):
        return "beacon"
    if any(is_periodic(times, seen.model.rate_hz / hz / 2) for hz in seen.model.lines_hz[:1]):
        return None  # they follow the stimulus
    spacing = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    frame = seen.frame or 0
    if frame and spacing < 8 * frame and is_periodic(times, frame):
        return "frame"
    if any(is_periodic(times, 2**bit) for bit in range(3, 17) if 2**bit < 2 * spacing):
        return "counter"
    return "frame" if is_periodic(times, frame) else None


def lock_of_line(line: Detection, seen: Observation) -> str | None:
    """Return what a line is a harmonic of, if an unrelated line would rarely come so close."""
    rate_hz, line_hz = seen.model.rate_hz, line.frequency_hz or 0.0
    error_hz = 0.1 * rate_hz / len(seen.microvolts)
    beacon_hz = 1 / _BEACON_S
    bases_hz = [("frame", rate_hz / seen.frame)] if seen.frame else []
    bases_hz += [("counter", rate_hz / 64), ("beacon", beacon_hz)]
    # The lowest harmonics of longer counts, and of the beacon, are too few to be met by chance.
    near = [("counter", rate_hz / 2**bit) for bit in range(7, 11)]
    for lock, base_hz in near:
        if abs(line_hz - base_hz) < error_hz < 0.01 * base_hz:
            return lock
    for lock, base_hz in bases_hz:
        reach_hz = error_hz + (1e-4 * line_hz if lock == "beacon" else 0)
        share = 0.006 if line_hz < 4.5 * base_hz else 0.002  # high harmonics are many
        close = abs(math.remainder(line_hz, base_hz)) < reach_hz < share * base_hz
        if close and line_hz > base_hz / 2:
            return lock
    return None


def is_low_mains_harmonic(line_hz: float, seconds: float) -> bool:
    """Return whether a line could be harmonic 1, 2 or 3 of 50 or 60 Hz, and so is named hum."""
    return any(
        abs(line_hz - harmonic * mains_hz) < harmonic * MAINS_RANGE_HZ / 2 + 0.5 / seconds
        for mains_hz in MAINS_HZ
        for harmonic in (1, 2, 3)
    )
