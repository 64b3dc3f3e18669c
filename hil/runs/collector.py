"""Collects and judges the results of a run, from the bench or from stored captures."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from wbsn.errors import DeviceError, WbsnError
from wbsn.hil.plans import format_exception
from wbsn.hil.results.diagnosis import diagnose
from wbsn.hil.results.limits import Criteria, Limit, judge
from wbsn.hil.results.record import Figure, Measurement, Record, StepOutcome
from wbsn.hil.rig.captures import Capture
from wbsn.hil.steps import Earlier, Step

UNUSED_LIMIT = "nothing was judged by"


@dataclass
class ResultCollector:
    criteria: Criteria = field(default_factory=Criteria)
    steps: list[StepOutcome] = field(default_factory=list)
    measurements: list[Measurement] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)

    def add(self, label: str, results: Iterable[Measurement | Figure]) -> None:
        for result in results:
            if isinstance(result, Figure):
                self.figures.append(result)
            else:
                self.measurements.append(
                    judge(result.model_copy(update={"step": label}), self.criteria.limits)
                )

    def analyse(
        self, label: str, step: Step, captures: Sequence[Capture], seconds: float | None
    ) -> None:
        """Analyse one step. If that fails, the other steps go on but the run cannot pass."""
        reason = None
        try:
            self.add(label, step.analyse(captures, Earlier(tuple(self.measurements))))
        except WbsnError as error:
            reason = str(error)
        except Exception as error:
            reason = format_exception(error)
        self.steps.append(
            StepOutcome(
                name=label,
                status="error" if reason else "done",
                required=step.required,
                reason=reason,
                signal_seconds=seconds,
            )
        )

    def add_unfinished(
        self, label: str, step: Step, status: Literal["skipped", "error"], reason: str
    ) -> None:
        outcome = StepOutcome(name=label, status=status, required=step.required, reason=reason)
        self.steps.append(outcome)

    def add_protocol_failure(self, label: str | None, error: DeviceError) -> None:
        """Fail a unit that refused a command or broke the protocol."""
        row = Measurement(name="protocol", value=1, unit="count", reason=str(error), step=label)
        self.measurements.append(row.judged(None, 0))

    def failed_since(self, first: int = 0) -> bool:
        """Return whether a measurement failed that the bench could have spoilt."""
        rows = self.measurements[first:]
        return any(row.verdict == "fail" and row.name != "protocol" for row in rows)

    def withdraw_failures(self) -> None:
        self.measurements = [
            row.skipped("the bench proved faulty afterwards") if row.verdict == "fail" else row
            for row in self.measurements
        ]

    def conclude(self, record: Record) -> Record:
        """Return `record`, which identifies the test, with the results and their verdict."""
        of_rig = {unit.role for unit in record.units if not unit.under_test}
        error, rows = record.error or self._impossible_limit(), []
        for row in self.measurements:
            if row.verdict == "fail" and row.channel in of_rig:
                cause = f"{row.channel} is part of the rig and fails {row.name}; replace it"
                error, row = error or cause, row.skipped(cause)
            rows.append(row)
        results = {
            "error": error,
            "steps": tuple(self.steps),
            "measurements": tuple(rows),
            "diagnosis": () if error else diagnose(rows, self.criteria.hints),
            "limit_sources": self.criteria.sources(rows),
            "warnings": (*record.warnings, *self._unused_limits()),
        }
        return record.model_copy(update=results).concluded()

    def _limits_with_rows(
        self, limits: Sequence[Limit]
    ) -> Iterable[tuple[str, Limit, list[Measurement]]]:
        for number, limit in enumerate(limits, 1):
            named = [row for row in self.measurements if row.name.lower() == limit.name]
            if rows := [row for row in named if row.verdict != "skipped"]:
                yield f"limits[{number}] ({limit.name})", limit, rows

    def _impossible_limit(self) -> str | None:
        for file, limits in (("plan", self.criteria.own), ("profile", self.criteria.inherited)):
            for where, limit, rows in self._limits_with_rows(limits):
                for key in limit.missing_conditions(rows):
                    return (
                        f"{where} can never apply, since {limit.name} has no {key}; fix the {file}"
                    )
        return None

    def _unused_limits(self) -> Iterable[str]:
        """Warn of each limit on a measurement, channel or stimulus that the run lacks."""
        if any(step.status != "done" for step in self.steps):
            return
        for where, limit, rows in self._limits_with_rows(self.criteria.own):
            in_band = [row for row in rows if limit.band in (None, row.conditions.get("band"))]
            judged = any(row.verdict for row in rows)
            if (in_band or not judged) and not any(map(limit.applies_to, rows)):
                yield f"{UNUSED_LIMIT} {where}: no row has its channel and conditions"
        measured = {row.name.lower() for row in self.measurements}
        limited = (each.name for each in self.criteria.own if each.has_value)
        if absent := [name for name in dict.fromkeys(limited) if name not in measured]:
            yield f"{UNUSED_LIMIT} the limits on {', '.join(absent)}, which no step measured"
