"""The tables of a study file, but for its measures."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from wbsn.hil.config.parsing import AnyCase, ConfigModel, NonNegative, Positive


def _rising(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] >= span[1]:
        raise ValueError("expected [from, to], in rising order")
    return span


def _as_text(value: Any) -> Any:
    """A channel or a participant may be written as a number."""
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    return value.strip() if isinstance(value, str) else value


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    folded = [name.casefold() for name in names]
    if twice := [name for name in names if folded.count(name.casefold()) > 1]:
        raise ValueError(f"{twice[0]!r} is there twice")
    return names


Name = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
Names = Annotated[
    tuple[Name, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str | int) else value),
    AfterValidator(_distinct),
]
Seconds = Annotated[float, Field(ge=-86_400, le=86_400)]
Duration = Annotated[float, Field(gt=0, le=86_400)]
Frequency = Annotated[float, Field(ge=0.01, le=1e6)]
TimeSpan = Annotated[tuple[Seconds, Seconds], AfterValidator(_rising)]
Band = Annotated[tuple[Frequency, Frequency], AfterValidator(_rising)]
Share = Annotated[float, Field(gt=0, lt=1)]
Role = Annotated[Literal["device", "reference"], AnyCase]


class Montage(ConfigModel):
    positions: str | None = None  # a montage of MNE's
    eeg: Names = ()
    eog: Names = ()

    @model_validator(mode="after")
    def _named(self) -> Self:
        _distinct(self.eeg + self.eog)
        if self.positions and not self.eeg:
            raise ValueError("positions needs eeg, the names of the electrodes")
        return self


class Cleaning(ConfigModel):
    band_hz: Band = (0.5, 95.0)
    ica: bool = True  # where the montage has EOG
    reference: Annotated[Literal["average", "laplacian", "recorded"], AnyCase] = "average"


class Source(ConfigModel):
    """A file, and what it may not say about itself."""

    file: Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
    stream: Name | None = None
    rate_hz: Positive | None = None
    unit: str | None = None
    scale_uv: Positive | None = None
    sync: Name | None = None


class Companion(Source):
    """Another device's recording of the same session."""

    name: Annotated[Name, Field(pattern=r"^[^:]+$")]
    near_s: Seconds | None = None


class Entry(Source):
    """One participant doing one task on one amplifier."""

    participant: Name = "1"
    task: Name | None = None
    role: Role = "device"
    labels: Names = ()  # the file's, for the montage's eeg and then its eog
    bad: Names = ()
    start_s: Annotated[NonNegative, Field(le=1e7)] = 0.0
    stop_s: Annotated[Positive, Field(le=1e7)] | None = None
    trigger_delay_s: Seconds = 0.0
    companions: tuple[Companion, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _distinct(tuple(each.name for each in self.companions))
        if self.stop_s is not None and self.stop_s <= self.start_s:
            raise ValueError("stop_s must come after start_s")
        return self

    @property
    def about(self) -> dict[str, str]:
        """The conditions that its measurements carry."""
        task = {"task": self.task} if self.task else {}
        return {"participant": self.participant, **task, "role": self.role}

    @property
    def title(self) -> str:
        return "participant " * self.participant.isdecimal() + ", ".join(self.about.values())
