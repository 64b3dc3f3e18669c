"""Two records, measurement by measurement."""

from collections import Counter
from collections.abc import Hashable, Iterator
from statistics import NormalDist
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from wbsn.errors import InputError
from wbsn.hil.compare.changes import Change, Outcome, is_usable, judge, scatter
from wbsn.hil.results.record import Measurement, Record

FALSE_ALARM_RISK = 0.002  # that anything at all is said to move between two true repeats
_ROAMING = {"sync_skew"}  # its channel is part of the result: the outlying receiver

Verdict = Literal["pass", "fail", "error"]


class Comparison(BaseModel):
    """What `wbsn compare --json` prints. `old` and `new` are the records without their rows."""

    model_config = ConfigDict(frozen=True, validate_by_name=True, serialize_by_alias=True)

    schema_version: Literal[1] = Field(default=1, alias="schema")
    verdict: Verdict  # "fail" is a regression
    simulated: bool
    error: str | None
    same_bench: bool
    sigmas: float  # a threshold, in standard deviations of the difference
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
    """Which measurements moved by more than their repeatability, and which way.

    On one bench its errors cancel. By default the records say whether the bench is the same.
    A measurement that the new run left out may hide a regression, so without `allow_missing` the
    comparison cannot pass.
    """
    if same_bench is None:
        same_bench = _bench(old) == _bench(new)
    before, after = _keyed(old), _keyed(new)
    shared = [(before[key], after[key]) for key in before if key in after]
    tests = sum(bool(all(map(is_usable, pair)) and scatter(*pair, same_bench)) for pair in shared)
    sigmas = -NormalDist().inv_cdf(FALSE_ALARM_RISK / 2 / max(tests, 1))
    changes = [judge(before.get(key), after.get(key), same_bench, sigmas) for key in after | before]
    error = _error(old, "old") or _error(new, "new")
    outcomes = Counter(change.outcome for change in changes)
    if not error and outcomes.keys() <= {"missing", "unknown"}:
        raise InputError("the two runs have no measurement in common; compare runs of one plan")
    if outcomes["missing"] and not (error or outcomes["worse"] or allow_missing):
        error = (
            f"the new run lacks {outcomes['missing']} of the old run's measurements; "
            "if that is meant, give --allow-missing"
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


def _bench(record: Record) -> object:
    instruments = {(each.role, each.identity) for each in record.instruments}
    return record.simulated, record.bench, instruments


def _keyed(record: Record) -> dict[Hashable, Measurement]:
    """Rows that agree in everything are paired in their order."""
    seen: Counter[Hashable] = Counter()
    rows: dict[Hashable, Measurement] = {}
    for row in record.measurements:
        channel = None if row.name in _ROAMING else row.channel
        key = (row.name, channel, row.unit, frozenset(row.conditions.items()))
        seen[key] += 1
        rows[key, seen[key]] = row
    return rows


def _error(record: Record, run: str) -> str | None:
    """A failed rig can move any value, so nothing is held against the unit."""
    return f"the {run} run has no verdict: {record.error}" if record.verdict == "error" else None


def _warnings(old: Record, new: Record, same_bench: bool) -> Iterator[str]:
    if old.simulated != new.simulated:
        yield f"only the {'old' if old.simulated else 'new'} run is simulated"
    if old.run_id and old.run_id == new.run_id:
        yield "these are two records of one run"
    if old.serial != new.serial:
        yield f"the units differ ({old.serial}, {new.serial}), and no two boards measure alike"
    if old.plan and new.plan and old.plan.sha256 != new.plan.sha256:
        yield "the plans differ; only measurements under the same conditions are compared"
    if not same_bench:
        yield "the benches differ, so their errors count and smaller changes go unseen"
    if (
        old.started_at
        and new.started_at
        and new.started_at.timestamp() < old.started_at.timestamp()
    ):
        yield "the new run is the earlier one; are the two in the right order?"
    if old.verdict == new.verdict == "fail":
        yield "the unit fails its limits in both runs"
