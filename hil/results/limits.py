"""The limits of plans and profiles, and the measurements that each applies to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import permutations, takewhile
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from wbsn.errors import InputError
from wbsn.hil.config.bench import ModeName
from wbsn.hil.config.parsing import AnyCase, ConfigModel
from wbsn.hil.results.diagnosis import Hint
from wbsn.hil.results.record import INCONCLUSIVE, SOUND_CARD, UNKNOWN_LEVEL, Measurement


def _as_span(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


def _as_labels(value: Any) -> Any:
    return [str(item) for item in (value if isinstance(value, list | tuple) else [value])]


Span = Annotated[tuple[float, float], BeforeValidator(_as_span)]
_SPANS = ("frequency_hz", "input_vpp", "tau_s")


class Limit(ConfigModel):
    """Limits for the measurements of one name that meet every condition given."""

    name: Annotated[str, AnyCase]
    low: float | None = None
    high: float | None = None
    published: str | None = None
    source: str | None = None  # where the limit comes from
    report_only: bool = False  # true: it cancels the earlier limits that apply
    judge_bounds: bool = True  # false: a value under its floor is only reported
    if_measurable: bool = False  # true: a run can pass without it, if a sound card cannot judge it
    channel: Annotated[tuple[str, ...], BeforeValidator(_as_labels)] | None = None
    band: ModeName | None = None
    statistic: Annotated[str, AnyCase] | None = None
    frequency_hz: Span | None = None
    input_vpp: Span | None = None
    tau_s: Span | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError(f"low ({self.low}) is above high ({self.high})")
        if self.report_only and self.has_value:
            raise ValueError("report_only cancels the limits, so it takes no low or high")
        for key in _SPANS:
            if (span := getattr(self, key)) and span[0] > span[1]:
                raise ValueError(f"{key} must be [from, to], in rising order")
        return self

    @property
    def has_value(self) -> bool:
        return self.low is not None or self.high is not None

    def overlaps(self, other: "Limit") -> bool:
        """Return whether one measurement could meet the conditions of both."""
        words = [(self.band, other.band), (self.statistic, other.statistic)]
        spans = [(getattr(self, key), getattr(other, key)) for key in _SPANS]
        mine, theirs = ({label.lower() for label in each.channel or ()} for each in (self, other))
        return (
            self.name == other.name
            and all(a is None or b is None or a == b for a, b in words)
            and all(not (a and b) or (a[0] <= b[1] and b[0] <= a[1]) for a, b in spans)
            and bool(not (mine and theirs) or mine & theirs)
        )

    def missing_conditions(self, measurements: Sequence[Measurement]) -> list[str]:
        """Return its conditions that none of these has, so that it can never apply to them."""
        given = [key for key in ("band", "statistic", *_SPANS) if getattr(self, key) is not None]
        return [key for key in given if not any(key in each.conditions for each in measurements)]

    def applies_to(self, measurement: Measurement) -> bool:
        conditions = measurement.conditions
        channel = (measurement.channel or "").lower()
        return (
            self.name == measurement.name.lower()
            and (self.channel is None or channel in map(str.lower, self.channel))
            and self.band in (None, conditions.get("band"))
            and self.statistic in (None, conditions.get("statistic"))
            and all(_within(conditions.get(key), getattr(self, key)) for key in _SPANS)
        )


# These apply in every plan that does not override them, including plans from earlier releases.
_ANOMALIES = Limit(name="anomalies", high=0, source="ours: a good board shows nothing unexplained")
_FIRMWARE = Limit(name="wrong_firmware", high=0, source="the plan")
_WEAK_CHANNEL = Limit(name="gain_relative", low=-50, source="ours: no good channel is this weak")


@dataclass(frozen=True)
class Criteria:
    """All that a run is judged by: the profile's limits, the plan's own, and diagnosis hints."""

    inherited: tuple[Limit, ...] = ()
    own: tuple[Limit, ...] = ()
    hints: Mapping[str, Hint] = field(default_factory=dict)

    @property
    def limits(self) -> tuple[Limit, ...]:
        """Every limit in order. A plan that judges nothing else does not judge anomalies."""
        given = self.inherited + self.own
        judges = any(each.has_value for each in given)
        return (_FIRMWARE, *[_ANOMALIES, _WEAK_CHANNEL] * judges, *given)

    def sources(self, measurements: Sequence[Measurement]) -> dict[str, str]:
        """Return, by measurement, where the limits that were in force come from."""
        found: dict[str, dict[str, None]] = {}
        for row in (row for row in measurements if row.low is not None or row.high is not None):
            applying = (each for each in reversed(self.limits) if each.applies_to(row))
            last = next((each for each in applying if each.has_value), None)
            if last and last.source:
                found.setdefault(row.name, {})[last.source] = None
        return {name: "; ".join(sources) for name, sources in found.items()}


def judge(measurement: Measurement, limits: Sequence[Limit]) -> Measurement:
    """Return the measurement, judged by the last `low` and the last `high` that apply to it."""
    applying = [each for each in reversed(limits) if each.applies_to(measurement)]
    if not applying:
        return measurement
    in_force = list(takewhile(lambda each: not each.report_only, applying))
    low, high = _first(in_force, "low"), _first(in_force, "high")
    measurement = measurement.model_copy(update={"published": _first(applying, "published")})
    if measurement.bound and not applying[0].judge_bounds:
        return measurement
    if low is not None and high is not None and low > high:
        reason = f"its limits contradict each other: low is {low:g} and high is {high:g}"
        measurement = measurement.undecided(reason)
    if SOUND_CARD in measurement.flags:
        measurement = _skip_if_unmeasurable(measurement, in_force, low, high)
        skipped = measurement.verdict == "skipped" and INCONCLUSIVE not in measurement.flags
        if skipped and any(each.if_measurable for each in in_force):
            return measurement
    return measurement.judged(low, high)


def _skip_if_unmeasurable(
    row: Measurement, in_force: Sequence[Limit], low: float | None, high: float | None
) -> Measurement:
    """Return the row, skipped if its sound card could never show that it meets these limits."""
    if row.verdict == "skipped":
        return row
    if UNKNOWN_LEVEL in row.flags and any(each.input_vpp and each.has_value for each in in_force):
        return row.skipped("its limit applies at one level, and the sound card's level is unknown")
    if low is None or high is None or row.judged(low, high).verdict == "fail":
        return row
    if row.bench_uncertainty and row.bench_uncertainty >= (high - low) / 2:
        largest = max((line for line in row.budget if line.bench), key=lambda c: c.uncertainty)
        return row.skipped(
            f"with a sound card, the bench's own error is as wide as the limits ({largest.source})"
        )
    return row


def require_consistent(limits: Mapping[str, Limit], file: str) -> None:
    """Raise InputError if one limit's `low` and another's `high` leave no value that passes."""
    places, entries = list(limits), list(limits.values())

    def is_last(index: int, key: str) -> bool:
        later = (each for each in entries[index + 1 :] if each.overlaps(entries[index]))
        return not any(each.report_only or getattr(each, key) is not None for each in later)

    for (i, lower), (j, upper) in permutations(enumerate(entries), 2):
        if lower.low is None or upper.high is None or lower.low <= upper.high:
            continue
        if lower.overlaps(upper) and is_last(i, "low") and is_last(j, "high"):
            raise InputError(
                f"{file}: no {lower.name} could pass, since {places[i]} has low = {lower.low:g} "
                f"and {places[j]} has high = {upper.high:g}"
            )


def _first(limits: Sequence[Limit], key: str) -> Any:
    return next((value for each in limits if (value := getattr(each, key)) is not None), None)


def _within(value: object, span: tuple[float, float] | None) -> bool:
    if span is None:
        return True
    return isinstance(value, int | float) and (
        span[0] <= value <= span[1] or any(math.isclose(value, end) for end in span)
    )
