"""What a step is."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from wbsn.hil.config.parsing import ConfigModel, Positive
from wbsn.hil.results.record import Condition, Figure, Measurement
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture

Results = Iterator[Measurement | Figure]
Seconds = Annotated[float, Field(ge=0.05, le=3600)]


@dataclass(frozen=True)
class Earlier:
    """What the steps before this one measured, with their verdicts."""

    measurements: Sequence[Measurement] = ()

    def find(
        self, name: str, channel: str | None = None, **conditions: Condition
    ) -> Measurement | None:
        """The latest such measurement that is a value, not a bound."""
        for each in reversed(self.measurements):
            usable = each.value is not None and each.bound is None and each.verdict != "skipped"
            same = each.name == name and each.channel == channel
            if same and usable and conditions.items() <= each.conditions.items():
                return each
        return None

    def flagged(self, name: str, *flags: str) -> set[str]:
        """The channels whose measurement of this name has any of these flags."""
        rows = (each for each in self.measurements if each.name == name)
        return {each.channel for each in rows if each.channel and set(flags) & set(each.flags)}


class Step(ConfigModel, ABC):
    """Its fields are its settings in a plan.

    `acquire` works the bench and `analyse` works on the captures alone, so results can be
    recomputed from a run's folder.
    """

    measures: ClassVar[tuple[str, ...]] = ()  # the names that a plan may set limits on
    required: bool = True  # a run that skips a required step cannot pass

    def begin(self, rig: Rig) -> None:
        """Called before the plan's first step, to start what can run meanwhile."""

    @abstractmethod
    def acquire(self, rig: Rig) -> Iterable[Capture]: ...

    @abstractmethod
    def analyse(
        self, captures: Sequence[Capture], earlier: Earlier
    ) -> Iterable[Measurement | Figure]: ...


class SineStep(Step):
    """One that looks at a single frequency for a set time."""

    frequency_hz: Positive
    seconds: Seconds

    @model_validator(mode="after")
    def _long_enough(self) -> Self:
        if self.seconds * self.frequency_hz < 2:
            raise ValueError(f"seconds must be at least {2 / self.frequency_hz:.3g}, two cycles")
        return self
