"""Comparison of two records: whether each measurement changed, and whether it got worse."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator
from statistics import NormalDist
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from wbsn.errors import InputError
from wbsn.hil.results.record import INCONCLUSIVE, Condition, Measurement, Record

Outcome = Literal["worse", "better", "changed", "same", "missing", "unknown"]

# The ideal value of each measurement that may have no limits.
_IDEALS = {
    **dict.fromkeys(["sinad", "snr", "cmrr", "input_range", "input_impedance"], math.inf),
    **dict.fromkeys(["noise_rms", "noise_pp", "noise_density", "thd", "imd3"], -math.inf),
    **dict.fromkeys(["crosstalk", "gain_spread", "data_loss", "stuck_bits"], -math.inf),
    **dict.fromkeys(["sync_latency", "sync_latency_max", "sync_jitter", "sync_skew"], -math.inf),
    **dict.fromkeys(["sync_missed", "sync_allan", "supply_current", "supply_power"], -math.inf),
    "battery_life": math.inf,
    "clock_error": 0.0,
}
# Any step reports these, but only on failure, so their absence is an improvement.
_ONLY_WHEN_FAILED = {"protocol", "reset"}


class Change(BaseModel):
    """One measurement in both runs.

    `difference` is new minus old. If either value is a bound, it is the smallest possible
    difference.
    """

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
        """The size of the difference, as a multiple of the threshold."""
        if self.difference is None or not self.threshold:
            return math.inf if self.outcome in ("worse", "better", "changed") else 0.0
        return abs(self.difference) / self.threshold


def _difference_sd(old: Measurement, new: Measurement, same_bench: bool) -> float | None:
    """Return the standard deviation of the difference between two repeats, or None if unknown."""
    if new.conditions.get("real_time"):  # The host's load affects it more than its budget shows.
        return None
    combined = math.hypot(*(_standard_uncertainty(row, same_bench) for row in (old, new)))
    exact = new.unit == "count" or old.bound or new.bound
    return combined if combined or exact else None


def _judge_change(
    old: Measurement | None, new: Measurement | None, same_bench: bool, sigmas: float
) -> Change:
    row = new or old
    assert row
    about = {key: getattr(row, key) for key in ("name", "channel", "unit", "conditions")}
    change = Change(**about, outcome="unknown", old=old, new=new)
    if old and new and _is_usable(old) and _is_usable(new):
        change = change.model_copy(update=_movement_fields(old, new, same_bench, sigmas))
    else:
        change = change.model_copy(update=_absence_fields(old, new))
    if change.outcome != "worse" and (turn := _verdict_change(old, new, change.outcome)):
        return change.model_copy(update=turn)
    return change


def _is_usable(row: Measurement) -> bool:
    return _unusable_reason(row, "") is None


def _standard_uncertainty(row: Measurement, same_bench: bool) -> float:
    if row.bound:
        return 0.0
    if same_bench and row.budget:
        return math.hypot(*(line.uncertainty for line in row.budget if not line.bench)) / 2
    return (row.uncertainty or 0.0) / 2


def _unusable_reason(row: Measurement | None, run: str) -> str | None:
    if row is None:
        return f"not in the {run} run"
    if row.verdict == "skipped" and INCONCLUSIVE not in row.flags:
        return f"skipped in the {run} run" + f" ({row.reason})" * bool(row.reason)
    return f"no value in the {run} run" if row.value is None else None


def _absence_fields(old: Measurement | None, new: Measurement | None) -> dict[str, object]:
    if old is None or not _is_usable(old):
        return {"reason": _unusable_reason(old, "old")}
    if new is None and old.name in _ONLY_WHEN_FAILED and old.verdict == "fail":
        return {"outcome": "better", "reason": "it no longer fails"}
    return {"outcome": "missing", "reason": _unusable_reason(new, "new")}


def _movement_fields(
    old: Measurement, new: Measurement, same_bench: bool, sigmas: float
) -> dict[str, object]:
    (old_low, old_high), (new_low, new_high) = _range(old), _range(new)
    difference = max(new_low - old_high, 0.0) + min(new_high - old_low, 0.0)
    deviation = _difference_sd(old, new, same_bench)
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
    # Crossing the ideal value to the same distance on its other side is not an improvement.
    nearer = abs(old.value - ideal) - abs(new.value - ideal)
    return "better" if nearer > threshold else "worse" if nearer < 0 else "changed"


def _excess(value: float, limits: Measurement) -> float:
    """Return how far the value lies outside the limits."""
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


def _verdict_change(
    old: Measurement | None, new: Measurement | None, outcome: Outcome
) -> dict[str, object] | None:
    """Return the outcome that a lost value, or a changed verdict under the same limits, implies."""
    before, after = old and old.verdict, new and new.verdict
    if old and new and _is_usable(old) and new.value is None and after != "skipped":
        return {"outcome": "worse", "reason": "the new run could not measure it"}
    if old and new and (old.low, old.high) != (new.low, new.high):
        return None
    if after == "fail" and (before == "pass" or (before != "fail" and outcome == "unknown")):
        return {"outcome": "worse", "reason": "it now fails"}
    if (before, after, outcome) == ("fail", "pass", "unknown"):
        return {"outcome": "better", "reason": "it now passes"}
    return None


FALSE_ALARM_RISK = 0.002  # of reporting any change between two runs of an unchanged device
_CHANNEL_IS_RESULT = {"sync_skew"}  # Its channel names the outlying receiver, and may change.
_OF_THE_BENCH = {"hum_rms", "settling_tail"}  # These say nothing about the device.
# A longer capture only makes these more certain. A peak-to-peak value, in contrast, grows with it.
_ANY_DURATION = {"noise_rms", "noise_density"}

Verdict = Literal["pass", "fail", "error"]


class Comparison(BaseModel):
    """The result of `wbsn compare`. `old` and `new` are the records without their measurements."""

    model_config = ConfigDict(frozen=True, validate_by_name=True, serialize_by_alias=True)

    schema_version: Literal[1] = Field(default=1, alias="schema")
    verdict: Verdict  # "fail" is a regression
    simulated: bool
    error: str | None
    same_bench: bool
    sigmas: float  # the threshold, in standard deviations of the difference
    warnings: tuple[str, ...]
    old: Record
    new: Record
    measurements: tuple[Change, ...]

    @property
    def exit_status(self) -> int:
        return {"pass": 0, "fail": 1, "error": 3}[self.verdict]

    def having(self, *outcomes: Outcome) -> list[Change]:
        return [change for change in self.measurements if change.outcome in outcomes]


def compare(
    old: Record, new: Record, *, same_bench: bool | None = None, allow_missing: bool = False
) -> Comparison:
    """Find the measurements that changed by more than their repeatability, and the direction.

    If both runs used one bench, its errors cancel. By default the records decide whether they did.
    A measurement that the new run omits may hide a regression, so the comparison then passes only
    with `allow_missing`.
    """
    if same_bench is None:
        same_bench = _bench_identity(old) == _bench_identity(new)
    before, after = _index_rows(old), _index_rows(new)
    shared = [(before[key], after[key]) for key in before if key in after]
    tests = sum(
        bool(all(map(_is_usable, pair)) and _difference_sd(*pair, same_bench)) for pair in shared
    )
    sigmas = -NormalDist().inv_cdf(FALSE_ALARM_RISK / 2 / max(tests, 1))
    changes = [
        _judge_change(before.get(key), after.get(key), same_bench, sigmas) for key in after | before
    ]
    error = _error(old, "old") or _error(new, "new")
    outcomes = Counter(change.outcome for change in changes)
    if not error and outcomes.keys() <= {"missing", "unknown"}:
        raise InputError("the two runs have no measurement in common; compare runs of one plan")
    if outcomes["missing"] and not (error or outcomes["worse"] or allow_missing):
        error = (
            f"the new run lacks {outcomes['missing']} of the old run's measurements; "
            "if that is intended, give --allow-missing"
        )
    return Comparison(
        verdict="error" if error else "fail" if outcomes["worse"] else "pass",
        simulated=old.simulated or new.simulated,
        error=error,
        same_bench=same_bench,
        sigmas=sigmas,
        warnings=tuple(_warnings(old, new, same_bench)),
        old=old.model_copy(update={"measurements": ()}),
        new=new.model_copy(update={"measurements": ()}),
        measurements=tuple(changes),
    )


def _bench_identity(record: Record) -> object:
    instruments = {(each.role, each.identity) for each in record.instruments}
    return record.simulated, record.bench, instruments


def _index_rows(record: Record) -> dict[Hashable, Measurement]:
    """Key the rows for pairing. Rows with identical keys are paired in order."""
    seen: Counter[Hashable] = Counter()
    rows: dict[Hashable, Measurement] = {}
    for row in record.measurements:
        if row.name in _OF_THE_BENCH:
            continue
        channel = None if row.name in _CHANNEL_IS_RESULT else row.channel
        conditions = row.conditions | ({"seconds": "any"} if row.name in _ANY_DURATION else {})
        key = (row.name, channel, row.unit, frozenset(conditions.items()))
        seen[key] += 1
        rows[key, seen[key]] = row
    return rows


def _error(record: Record, run: str) -> str | None:
    """Return why the run cannot be compared, if it ended in an error.

    A faulty rig can change any value, so no change then counts against the unit.
    """
    return f"the {run} run has no verdict: {record.error}" if record.verdict == "error" else None


def _warnings(old: Record, new: Record, same_bench: bool) -> Iterator[str]:
    if old.simulated != new.simulated:
        yield f"only the {'old' if old.simulated else 'new'} run is simulated"
    if old.run_id and old.run_id == new.run_id:
        yield "these are two records of one run"
    if old.serial != new.serial:
        yield f"the units differ ({old.serial}, {new.serial}), so a change may be due to the board"
    if old.plan and new.plan and old.plan.sha256 != new.plan.sha256:
        yield "the plans differ; only measurements under the same conditions are compared"
    if not same_bench:
        yield "the benches differ, so the thresholds include their errors and are wider"
    if (
        old.started_at
        and new.started_at
        and new.started_at.timestamp() < old.started_at.timestamp()
    ):
        yield "the new run started before the old one; check the order of the arguments"
    if old.verdict == new.verdict == "fail":
        yield "the unit fails its limits in both runs"
