"""A plan's limits, and which measurements each applies to."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from wbsn.hil.config.bench import Band
from wbsn.hil.config.parsing import AnyCase, ConfigModel
from wbsn.hil.results.record import Measurement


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
    judge_bounds: bool = True  # false: a value under its floor is only reported
    channel: Annotated[tuple[str, ...], BeforeValidator(_as_labels)] | None = None
    band: Band | None = None
    statistic: Annotated[str, AnyCase] | None = None
    frequency_hz: Span | None = None
    input_vpp: Span | None = None
    tau_s: Span | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError(f"low ({self.low}) is above high ({self.high})")
        for key in _SPANS:
            if (span := getattr(self, key)) and span[0] > span[1]:
                raise ValueError(f"{key} must be [from, to], in rising order")
        return self

    def foreign_keys(self, measurements: Sequence[Measurement]) -> list[str]:
        """Its conditions that none of these has, so that it can never apply to them."""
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


def judge(measurement: Measurement, limits: Sequence[Limit]) -> Measurement:
    """The measurement under the last `low` and the last `high` that apply to it."""
    applying = [each for each in reversed(limits) if each.applies_to(measurement)]
    if not applying:
        return measurement
    low, high, published = (_first(applying, key) for key in ("low", "high", "published"))
    measurement = measurement.model_copy(update={"published": published})
    if measurement.bound and not applying[0].judge_bounds:
        return measurement
    return measurement.judged(low, high)


def _first(limits: Sequence[Limit], key: str) -> Any:
    return next((value for each in limits if (value := getattr(each, key)) is not None), None)


def _within(value: object, span: tuple[float, float] | None) -> bool:
    if span is None:
        return True
    return isinstance(value, int | float) and (
        span[0] <= value <= span[1] or any(math.isclose(value, end) for end in span)
    )
