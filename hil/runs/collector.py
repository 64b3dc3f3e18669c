"""Collects and judges the results of a run, from the bench or from stored captures."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from wbsn.errors import DeviceError, DeviceResetError, WbsnError
from wbsn.hil.plans import format_exception
from wbsn.hil.results.diagnosis import diagnose
from wbsn.hil.results.limits import Criteria, Limit, judge
from wbsn.hil.results.record import Anomaly, Figure, Measurement, Record, StepOutcome
from wbsn.hil.results.verdict import OF_THE_BOARD_ALONE, apply_flags
from wbsn.hil.rig.captures import Capture
from wbsn.hil.runs.attempts import Attempt, confirmed
from wbsn.hil.steps import Earlier, Step
from wbsn.hil.steps.integrity import SignalMonitor
from wbsn.hil.steps.uncertainty import allow_for_sound_card

UNUSED_LIMIT = "nothing was judged by"  # `recompute` finds these warnings in stored records by it


@dataclass
class ResultCollector:
    criteria: Criteria = field(default_factory=Criteria)
    steps: list[StepOutcome] = field(default_factory=list)
    measurements: list[Measurement] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    anomalies: list[Anomaly] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    not_tested: list[str] = field(default_factory=list)
    monitored: dict[str, None] = field(default_factory=dict)  # the channels, in order
    _monitor: SignalMonitor = field(default_factory=SignalMonitor)

    def add(self, label: str, rows: Iterable[Measurement]) -> None:
        """Judge and keep values that no step can repeat, such as a file's."""
        judged = [self._judge(row.model_copy(update={"step": label})) for row in rows]
        self.measurements += apply_flags(judged, repeated=False)

    def attempt(self, label: str, step: Step, captures: Sequence[Capture]) -> Attempt:
        """Inspect and analyse one attempt at a step, without keeping its results yet."""
        found = Attempt()
        try:
            if step.monitored:
                captures = self._inspect(label, captures, found)
            for result in step.analyse(captures, Earlier(tuple(self.measurements))):
                if isinstance(result, Figure):
                    found.figures.append(result)
                else:
                    row = allow_for_sound_card(result, captures)
                    found.rows.append(self._judge(row.model_copy(update={"step": label})))
        except WbsnError as error:
            found.error = str(error)
        except Exception as error:
            found.error = format_exception(error)
        return found

    def combine(self, step: Step, first: Attempt, second: Attempt | None) -> Attempt:
        return confirmed(first, second, self._judge, cumulative=step.cumulative)

    def keep(
        self,
        label: str,
        step: Step,
        result: Attempt,
        evidence: Sequence[Capture],
        signal_s: float | None,
        wall_s: float | None,
    ) -> None:
        """Keep a step's results. If its analysis failed, the run goes on but cannot pass."""
        self.measurements += step.attribute(result.rows, evidence)
        self.not_tested += step.not_tested(Earlier(tuple(self.measurements)))
        self.figures += result.figures
        self.anomalies += result.anomalies
        self.warnings += [f"{label}: {each}" for each in result.transients]
        outcome = StepOutcome(
            name=label,
            status="error" if result.error else "done",
            required=step.required,
            reason=result.error,
            signal_seconds=signal_s,
            wall_seconds=wall_s,
            attempts=result.count,
            first_attempt=tuple(result.first_suspects),
        )
        self.steps.append(outcome)

    def replay(self, outcome: StepOutcome, step: Step, captures: Sequence[Capture]) -> None:
        """Analyse a step's stored captures as the run did."""
        first, repeat, evidence = (
            [capture for capture in captures if capture.purpose == purpose]
            for purpose in ("first", "repeat", "evidence")
        )
        label = outcome.name
        attempt = self.attempt(label, step, first)
        result = self.combine(step, attempt, self.attempt(label, step, repeat) if repeat else None)
        self.keep(label, step, result, evidence, outcome.signal_seconds, outcome.wall_seconds)

    def failed_channels(self) -> set[str]:
        of_rows = {row.channel for row in self.measurements if row.verdict == "fail"}
        of_anomalies = {label for each in self._of_the_board() for label in each.channels}
        return {channel for channel in of_rows if channel} | of_anomalies

    def has_shared_fault(self) -> bool:
        """Return whether the board has an anomaly on all channels, which affects any check."""
        return any(not each.channels for each in self._of_the_board())

    def add_unfinished(
        self, label: str, step: Step, status: Literal["skipped", "error"], reason: str
    ) -> None:
        outcome = StepOutcome(name=label, status=status, required=step.required, reason=reason)
        self.steps.append(outcome)

    def add_device_failure(self, label: str | None, error: DeviceError) -> None:
        """Fail a unit that refused a command, broke the protocol or reset itself."""
        name = "reset" if isinstance(error, DeviceResetError) else "protocol"
        row = Measurement(name=name, value=1, unit="count", reason=str(error), step=label)
        self.measurements.append(row.judged(None, 0))

    def failed_since(self, first: int = 0) -> bool:
        """Return whether a measurement failed that the bench could have disturbed."""
        return any(map(_could_be_the_bench, self.measurements[first:]))

    def withdraw_failures(self) -> bool:
        """Withdraw what a faulty bench could have failed, and return whether a failure is left."""
        self.measurements = [
            row.skipped("the bench failed its check after the run")
            if _could_be_the_bench(row)
            else row
            for row in self.measurements
        ]
        return any(row.verdict == "fail" for row in self.measurements + self._anomaly_rows())

    def conclude(self, record: Record) -> Record:
        """Return `record`, which identifies the test, with the results and their verdict."""
        of_rig = {unit.role for unit in record.units if not unit.under_test}
        error, cause, rows = record.error, record.cause, []
        if error is None and (error := self._impossible_limit()):
            cause = "incomplete"
        for row in self.measurements + self._anomaly_rows():
            if row.verdict == "fail" and row.channel in of_rig:
                reason = f"{row.channel} is part of the rig and fails {row.name}; replace it"
                error, row = error or reason, row.skipped(reason)
            rows.append(row)
        results = {
            "error": error,
            "cause": cause,
            "steps": tuple(self.steps),
            "measurements": tuple(rows),
            "anomalies": tuple(self.anomalies),
            "diagnosis": () if error else diagnose(rows, self.criteria.hints, self.anomalies),
            "not_tested": tuple(self.not_tested),
            "limit_sources": self.criteria.sources(rows),
            "warnings": (*record.warnings, *self.warnings, *self._unused_limits()),
        }
        return record.model_copy(update=results).concluded()

    def _judge(self, row: Measurement) -> Measurement:
        return judge(row, self.criteria.limits)

    def _inspect(self, label: str, captures: Sequence[Capture], found: Attempt) -> list[Capture]:
        inspection = self._monitor.inspect(captures)
        found.anomalies = [each.model_copy(update={"step": label}) for each in inspection.anomalies]
        found.evidence = list(inspection.figures)
        if inspection.checked:
            self.monitored |= dict.fromkeys(next(c.labels for c in captures if c.recording))
        sizes = zip(inspection.captures, inspection.hum_rms_uv, inspection.tail_uv, strict=True)
        return [
            capture
            if hum is None or tail is None
            else capture.model_copy(update={"hum_rms_uv": tuple(hum), "tail_uv": tuple(tail)})
            for capture, hum, tail in sizes
        ]

    def _of_the_board(self) -> list[Anomaly]:
        return [each for each in self.anomalies if each.origin == "board"]

    def _anomaly_rows(self) -> list[Measurement]:
        """Return a row for each channel, and one for what they share, that counts its anomalies."""
        rows = []
        for channel in [*self.monitored, None] if self.monitored else []:
            own = [a for a in self.anomalies if channel in (a.channels or (None,))]
            of_board = [each for each in own if each.origin == "board"]
            row = Measurement(
                name="anomalies",
                channel=channel,
                value=len(of_board or own),
                unit="count",
                uncertainty=0,
                reason=(of_board or own)[0].text if own else None,
                step=(of_board or own)[0].step if own else None,
            )
            row = self._judge(row)
            if row.verdict == "fail" and not of_board:
                row = row.undecided(f"{row.reason}. The bench could have caused this")
            rows.append(row)
        return rows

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
                yield f"{UNUSED_LIMIT} {where}: no measurement matches its conditions"
        measured = {row.name.lower() for row in self.measurements}
        limited = (each.name for each in self.criteria.own if each.has_value)
        if absent := [name for name in dict.fromkeys(limited) if name not in measured]:
            yield f"{UNUSED_LIMIT} the limits on {', '.join(absent)}, which no step measured"


def _could_be_the_bench(row: Measurement) -> bool:
    return row.verdict == "fail" and row.name not in OF_THE_BOARD_ALONE
