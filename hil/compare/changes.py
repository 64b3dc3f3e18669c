"""Whether one measurement moved, and whether that is for the worse."""

import math
from typing import Literal

from pydantic import BaseModel, ConfigDict

from wbsn.hil.results.record import INCONCLUSIVE, Condition, Measurement

Outcome = Literal["worse", "better", "changed", "same", "missing", "unknown"]

# The ideal of each measurement that may come without limits.
_IDEALS = {
    **dict.fromkeys(["sinad", "snr", "cmrr", "input_range", "input_impedance"], math.inf),
    **dict.fromkeys(["noise_rms", "noise_pp", "noise_density", "thd", "imd3"], -math.inf),
    **dict.fromkeys(["crosstalk", "gain_spread", "data_loss", "stuck_bits"], -math.inf),
    **dict.fromkeys(["sync_latency", "sync_latency_max", "sync_jitter", "sync_skew"], -math.inf),
    **dict.fromkeys(["sync_missed", "sync_allan", "supply_current", "supply_power"], -math.inf),
    "battery_life": math.inf,
    "clock_error": 0.0,
}
_ONLY_WHEN_FAILED = {"protocol"}  # so its absence is good news


class Change(BaseModel):
    """One measurement in both runs. `difference` is new minus old; beside a bound, the least."""

    model_config = ConfigDict(frozen=True)

    name: str
    channel: str | None
    unit: str
    conditions: dict[str, Condition]
    outcome: Outcome
    difference: float | None = None
    threshold: float | None = None  # the largest difference that repeatability explains
    reason: str | None = None
    old: Measurement | None
    new: Measurement | None

    @property
    def row(self) -> Measurement:
        row = self.new or self.old
        assert row
        return row

    @property
    def size(self) -> float:
        """The difference in thresholds."""
        if self.difference is None or not self.threshold:
            return math.inf if self.outcome in ("worse", "better", "changed") else 0.0
        return abs(self.difference) / self.threshold


def scatter(old: Measurement, new: Measurement, same_bench: bool) -> float | None:
    """The standard deviation of the difference between two repeats; None if it is not known."""
    if new.conditions.get("real_time"):  # the host's load moves it more than any budget says
        return None
    combined = math.hypot(*(_standard(row, same_bench) for row in (old, new)))
    exact = new.unit == "count" or old.bound or new.bound
    return combined if combined or exact else None


def judge(
    old: Measurement | None, new: Measurement | None, same_bench: bool, sigmas: float
) -> Change:
    row = new or old
    assert row
    about = {key: getattr(row, key) for key in ("name", "channel", "unit", "conditions")}
    change = Change(**about, outcome="unknown", old=old, new=new)
    if old and new and is_usable(old) and is_usable(new):
        change = change.model_copy(update=_movement(old, new, same_bench, sigmas))
    else:
        change = change.model_copy(update=_absence(old, new))
    if change.outcome != "worse" and (turn := _turn(old, new, change.outcome)):
        return change.model_copy(update=turn)
    return change


def is_usable(row: Measurement) -> bool:
    return _lack(row, "") is None


def _standard(row: Measurement, same_bench: bool) -> float:
    if row.bound:
        return 0.0
    if same_bench and row.budget:
        return math.hypot(*(line.uncertainty for line in row.budget if not line.bench)) / 2
    return (row.uncertainty or 0.0) / 2


def _lack(row: Measurement | None, run: str) -> str | None:
    if row is None:
        return f"not in the {run} run"
    if row.verdict == "skipped" and INCONCLUSIVE not in row.flags:
        return f"skipped in the {run} run" + f" ({row.reason})" * bool(row.reason)
    return f"no value in the {run} run" if row.value is None else None


def _absence(old: Measurement | None, new: Measurement | None) -> dict[str, object]:
    if old is None or not is_usable(old):
        return {"reason": _lack(old, "old")}
    if new is None and old.name in _ONLY_WHEN_FAILED:
        return {"outcome": "better", "reason": "it no longer fails"}
    return {"outcome": "missing", "reason": _lack(new, "new")}


def _movement(
    old: Measurement, new: Measurement, same_bench: bool, sigmas: float
) -> dict[str, object]:
    (old_low, old_high), (new_low, new_high) = _range(old), _range(new)
    difference = max(new_low - old_high, 0.0) + min(new_high - old_low, 0.0)
    deviation = scatter(old, new, same_bench)
    if deviation is None:
        if difference == 0:
            return {"difference": 0.0, "outcome": "same"}
        return {"difference": difference, "reason": "its repeatability is not known"}
    threshold = sigmas * deviation
    outcome = _direction(old, new, threshold) if abs(difference) > threshold else "same"
    return {"difference": difference, "threshold": threshold, "outcome": outcome}


def _range(row: Measurement) -> tuple[float, float]:
    assert row.value is not None
    return (
        -math.inf if row.bound == "upper" else row.value,
        math.inf if row.bound == "lower" else row.value,
    )


def _direction(old: Measurement, new: Measurement, threshold: float) -> Outcome:
    assert old.value is not None and new.value is not None
    ideal = _ideal(new)
    if ideal is None:
        return "changed"
    if math.isinf(ideal):
        # Less current is better, but not once it is under the low limit.
        if beyond := _excess(new.value, new) - _excess(old.value, new):
            return "worse" if beyond > 0 else "better"
        return "better" if (new.value > old.value) == (ideal > 0) else "worse"
    # To cross the ideal and land as far on its other side is no improvement.
    nearer = abs(old.value - ideal) - abs(new.value - ideal)
    return "better" if nearer > threshold else "worse" if nearer < 0 else "changed"


def _excess(value: float, limits: Measurement) -> float:
    """How far the value lies outside the limits."""
    under = 0.0 if limits.low is None else limits.low - value
    over = 0.0 if limits.high is None else value - limits.high
    return max(under, over, 0.0)


def _ideal(row: Measurement) -> float | None:
    if row.name in _IDEALS:
        return _IDEALS[row.name]
    if row.low is None:
        return None if row.high is None else -math.inf
    if row.high is None:
        return math.inf
    return -math.inf if row.low == 0 else (row.low + row.high) / 2


def _turn(
    old: Measurement | None, new: Measurement | None, outcome: Outcome
) -> dict[str, object] | None:
    """A verdict that turned under the same limits speaks where the values do not."""
    before, after = old and old.verdict, new and new.verdict
    if old and new and is_usable(old) and new.value is None and after != "skipped":
        return {"outcome": "worse", "reason": "it has lost its value"}
    if old and new and (old.low, old.high) != (new.low, new.high):
        return None
    if after == "fail" and (before == "pass" or (before != "fail" and outcome == "unknown")):
        return {"outcome": "worse", "reason": "it now fails"}
    if (before, after, outcome) == ("fail", "pass", "unknown"):
        return {"outcome": "better", "reason": "it now passes"}
    return None
