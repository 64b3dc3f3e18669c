"""Measurements and the record of a run. Every verdict is derived here and nowhere else."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime
from typing import TYPE_CHECKING, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator

if TYPE_CHECKING:
    from wbsn.hil.metrology import Estimate

Verdict = Literal["pass", "marginal", "fail", "skipped"]
RunVerdict = Literal["pass", "marginal", "fail", "error"]
ErrorCause = Literal["undecided", "no_answer", "rig", "incomplete", "interrupted"]
Decision = Literal["accept", "reject", "retest"]
Condition = str | int | float | bool

RECORD_FILE = "record.json"
LIMITS_ONLY = "limits only"  # the version of a plan whose limits were applied to an earlier run
INCONCLUSIVE = "inconclusive"
SOUND_CARD = "sound_card"  # flags a value whose stimulus came from a sound card
UNKNOWN_LEVEL = "unknown_level"  # flags a value whose stimulus level was never measured
_EXIT_STATUS = {None: 0, "pass": 0, "marginal": 0, "fail": 1, "error": 3}


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, validate_by_name=True, serialize_by_alias=True)


class Contribution(_Frozen):
    """One line of an uncertainty budget: expanded (k = 2), in the measurement's unit."""

    source: str
    uncertainty: float
    bench: bool = False  # an error of the bench, which a repeated run shares


class Measurement(_Frozen):
    """One value of one channel, or of the whole device when `channel` is None."""

    name: str
    channel: str | None = None
    value: float | None
    unit: str
    uncertainty: float | None = None  # expanded, k = 2
    bound: Literal["upper", "lower"] | None = None
    low: float | None = None
    high: float | None = None
    verdict: Verdict | None = None
    flags: tuple[str, ...] = ()
    conditions: dict[str, Condition] = Field(default_factory=dict)
    budget: tuple[Contribution, ...] = ()
    reason: str | None = None  # why it was skipped or has no value
    published: str | None = None  # the published figure, for display
    step: str | None = None

    @field_validator("value", "uncertainty")
    @classmethod
    def _finite_or_none(cls, number: float | None) -> float | None:
        return number if number is not None and math.isfinite(number) else None

    @classmethod
    def from_estimate(
        cls,
        name: str,
        channel: str | None,
        estimate: "Estimate",
        unit: str,
        conditions: Mapping[str, Condition],
        bench: Iterable[Contribution] = (),
        own: str | None = "noise in the record",
    ) -> Self:
        """Combine an estimate with the bench's share of the uncertainty.

        `own` names the estimate's line in the budget; with None, it gets no line. A bound has
        no budget, and moves outwards by the bench's share.
        """
        budget = [line for line in bench if line.uncertainty > 0]
        value, errors = estimate.value, [line.uncertainty for line in budget]
        if estimate.bound:
            value += math.hypot(*errors) * (1 if estimate.bound == "upper" else -1)
        elif math.isfinite(estimate.uncertainty):
            errors.insert(0, estimate.uncertainty)
            if own:
                budget.insert(0, Contribution(source=own, uncertainty=estimate.uncertainty))
        has_budget = estimate.is_value and bool(errors)
        return cls(
            name=name,
            channel=channel,
            value=value,
            unit=unit,
            uncertainty=math.hypot(*errors) if has_budget else None,
            bound=estimate.bound,
            flags=estimate.flags,
            conditions=dict(conditions),
            budget=tuple(budget) if has_budget else (),
        )

    @property
    def bench_uncertainty(self) -> float:
        return math.hypot(*(line.uncertainty for line in self.budget if line.bench))

    @property
    def own_uncertainty(self) -> float:
        """The part of the uncertainty that a repeat on the same bench does not share."""
        return math.sqrt(max((self.uncertainty or 0.0) ** 2 - self.bench_uncertainty**2, 0))

    def failed(self, reason: str) -> Self:
        row = self if self.verdict == "fail" and self.reason else self._with_reason(reason)
        return row.model_copy(update={"verdict": "fail"})

    def undecided(self, reason: str) -> Self:
        row = self._with_reason(reason).skipped(reason)
        return row.model_copy(update={"flags": (*row.flags, INCONCLUSIVE)})

    def unjudged(self) -> Self:
        """Return the row without limits or verdict. A row that its step skipped stays skipped."""
        if self.verdict == "skipped" and INCONCLUSIVE not in self.flags:
            return self
        row = self._with_reason(None if INCONCLUSIVE in self.flags else self.reason)
        return row.model_copy(update=dict.fromkeys(("low", "high", "verdict", "published")))

    def _with_reason(self, reason: str | None) -> Self:
        flags = tuple(flag for flag in self.flags if flag != INCONCLUSIVE)
        return self.model_copy(update={"flags": flags, "reason": reason})

    def skipped(self, reason: str) -> Self:
        return self.model_copy(update={"verdict": "skipped", "reason": reason})

    def judged(self, low: float | None, high: float | None) -> Self:
        """Return a copy with these limits and the verdict that they give."""
        limited = self.model_copy(update={"low": low, "high": high})
        if self.verdict == "skipped" or (low is None and high is None):
            return limited
        verdict = limited._verdict()
        if verdict != "skipped":
            return limited.model_copy(update={"verdict": verdict})
        reason = "the measurement is too uncertain to tell whether the limit is met"
        if self.budget:
            largest = max(self.budget, key=lambda line: line.uncertainty)
            reason += f" (largest uncertainty: {largest.source})"
        return limited.undecided(reason)

    def _verdict(self) -> Verdict:
        if self.value is None:
            return "fail"
        above_low = math.inf if self.low is None else self.value - self.low
        below_high = math.inf if self.high is None else self.high - self.value
        if self.bound is not None:
            # A bound already includes its uncertainty, and says nothing about its open side.
            proven, open_side = (
                (below_high, above_low) if self.bound == "upper" else (above_low, below_high)
            )
            if open_side < 0:
                return "fail"
            return "pass" if proven >= 0 and open_side == math.inf else "skipped"
        margin = min(above_low, below_high)
        if margin < 0:
            return "skipped" if -margin < (self.uncertainty or self.bench_uncertainty) else "fail"
        return "marginal" if margin < (self.uncertainty or 0.0) else "pass"


class Series(_Frozen):
    label: str
    x: list[float]  # in a histogram, the observations
    y: list[float | None] = Field(default_factory=list)  # on a time line, the end of each event
    notes: list[str] = Field(default_factory=list)  # on a time line, what each event was


class Figure(_Frozen):
    """The data of a plot that the measurements alone do not give, such as a spectrum."""

    title: str
    kind: Literal["lines", "points", "bars", "histogram", "timeline"]
    x_label: str
    y_label: str
    series: list[Series]
    log_x: bool = False
    log_y: bool = False
    measurement: str | None = None  # the measurement that it is shown beside


class Anomaly(_Frozen):
    """Something in a capture that the stimulus, the profile and the quiet noise do not explain."""

    kind: str
    origin: Literal["board", "bench", "either"]  # "either" if nothing shows which caused it
    channels: tuple[str, ...]  # empty if all channels share it
    text: str  # what was seen and what to suspect, in a technician's words
    step: str | None = None
    time_s: float | None = None  # from the start of its capture
    frequency_hz: float | None = None
    size_uv: float | None = None
    figure: str | None = None  # the title of the figure that shows it


class StepOutcome(_Frozen):
    name: str
    status: Literal["done", "skipped", "error"]
    required: bool = True
    reason: str | None = None
    signal_seconds: float | None = None
    wall_seconds: float | None = None  # how long the run waited for it
    attempts: int = 1
    first_attempt: tuple[Measurement, ...] = ()  # the values for which it was repeated


class UnitIdentity(_Frozen):
    role: str  # "sensor", "tx", "rx1", ...
    serial: str
    firmware: str
    under_test: bool = True
    image_sha256: str | None = None  # of the firmware image, when the run flashed it


class InstrumentIdentity(_Frozen):
    role: str
    identity: str


class PlanIdentity(_Frozen):
    name: str
    version: str
    sha256: str


class ProfileIdentity(_Frozen):
    name: str
    sha256: str
    named: bool = True  # false for the default, which nobody chose


class CalibrationIdentity(_Frozen):
    made_at: datetime
    valid_until: date
    problem: str | None = None  # why it was not used, such as "expired on 2026-03-31"


class Disposition(_Frozen):
    """An engineer's decision on a board. It has a record of its own, with no measurements."""

    decision: Decision
    engineer: str
    reason: str
    run_id: str  # the board's latest test at the time

    def __str__(self) -> str:
        done = {"accept": "accepted", "reject": "rejected", "retest": "released for retest"}
        return f"{done[self.decision]} by {self.engineer}: {self.reason}"


class Record(_Frozen):
    """The result of a run, as `--json` prints it and `record.json` holds it."""

    schema_version: Literal[1] = Field(default=1, alias="schema")
    verdict: RunVerdict | None = None
    simulated: bool = False
    signal_seconds: float | None = None
    setup_wall_seconds: float | None = None  # powering, connecting and checking, before the steps
    error: str | None = None  # why there is no verdict on the device
    cause: ErrorCause | None = None  # the kind of that error
    diagnosis: tuple[str, ...] = ()
    run_id: str | None = None
    serial: str | None = None
    lot: str | None = None
    work_order: str | None = None
    station: str | None = None
    operator: str | None = None
    started_at: datetime | None = None
    finished_at: datetime | None = None
    software: str | None = None
    source: str | None = None  # the file, when one was measured
    plan: PlanIdentity | None = None
    profile: ProfileIdentity | None = None
    limit_sources: dict[str, str] = Field(default_factory=dict)  # by measurement
    bench: str | None = None
    units: tuple[UnitIdentity, ...] = ()
    instruments: tuple[InstrumentIdentity, ...] = ()
    calibration: CalibrationIdentity | None = None
    disposition: Disposition | None = None
    warnings: tuple[str, ...] = ()
    not_tested: tuple[str, ...] = ()  # what the verdict does not cover
    steps: tuple[StepOutcome, ...] = ()
    anomalies: tuple[Anomaly, ...] = ()
    measurements: tuple[Measurement, ...] = ()

    @property
    def exit_status(self) -> int:
        return _EXIT_STATUS[self.verdict]

    def concluded(self) -> Self:
        """Return a copy with the verdict that its error, steps and measurements give."""
        verdicts = {measurement.verdict for measurement in self.measurements}
        error, cause = self.error, (self.cause or "rig") if self.error else None
        if error is None and "fail" not in verdicts:
            # An incomplete test takes precedence over an undecided board.
            reasons = sorted(_blocking_reasons(self), key=lambda each: each[0] == "undecided")
            cause, error = reasons[0] if reasons else (None, None)
        worst = next((each for each in ("fail", "marginal", "pass") if each in verdicts), None)
        outcome = {"error": error, "cause": cause, "verdict": "error" if error else worst}
        return self.model_copy(update=outcome)


def _blocking_reasons(record: Record) -> Iterable[tuple[ErrorCause, str]]:
    """Yield each reason why a run with no failure still cannot pass.

    Keep this wording, because `recompute` compares it with the error of a stored record.
    """
    for step in record.steps:
        if step.status == "error" or (step.required and step.status != "done"):
            reason = f"the plan requires the step {step.name}, which was not done: {step.reason}"
            yield "incomplete", reason
    optional = {step.name for step in record.steps if not step.required}
    # An anomaly says what was seen, so it comes before the values that it affected.
    for row in sorted(record.measurements, key=lambda each: each.name != "anomalies"):
        limited = row.low is not None or row.high is not None
        undecided = INCONCLUSIVE in row.flags
        if row.verdict == "skipped" and limited and (undecided or row.step not in optional):
            where = f" of channel {row.channel}" if row.channel else ""
            reason = f"{row.name}{where} was not judged: {row.reason}"
            yield "undecided" if undecided else "incomplete", reason


def channel_list_text(labels: Sequence[str]) -> str:
    """Return the labels as words, such as "channels 7 and 8"."""
    if len(labels) == 1:
        return f"channel {labels[0]}"
    return f"channels {', '.join(labels[:-1])} and {labels[-1]}"
