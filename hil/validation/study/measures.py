"""The [[measures]] tables of a study file, each of which runs one measure's function.

A key that is omitted from a table keeps the default of that function.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from wbsn.errors import InputError
from wbsn.hil.config.parsing import (
    AnyCase,
    ConfigModel,
    NonNegative,
    Positive,
    expected,
    validated,
)
from wbsn.hil.results.record import Measurement
from wbsn.hil.validation import evoked, induced, motion, spectra
from wbsn.hil.validation.coherence import corticokinematic_coherence, corticomuscular_coherence
from wbsn.hil.validation.erd import erd_ers
from wbsn.hil.validation.output import Result
from wbsn.hil.validation.study import movements
from wbsn.hil.validation.study.entry import (
    Band,
    Duration,
    Frequency,
    Name,
    Names,
    Share,
    TimeSpan,
)
from wbsn.hil.validation.study.runs import PooledRuns

Channels = Annotated[Names, Field(min_length=1)]
Overlap = Annotated[NonNegative, Field(le=86_400)]
Bands = Annotated[dict[Name, Band], Field(min_length=1)]


def _one_or_more(value: Any) -> str | tuple[str, ...]:
    names = TypeAdapter(Channels).validate_python(value)
    return names if isinstance(value, list) else names[0]


Triggers = Annotated[str | tuple[str, ...], BeforeValidator(_one_or_more)]


class Measure(ConfigModel, ABC):
    """One [[measures]] table."""

    compared: ClassVar[tuple[str, ...]]  # the measurements on which devices or tasks are compared

    tasks: Names = ()  # by default, all
    label: Name | None = None  # distinguishes two measures of the same kind

    def applies_to(self, task: str | None) -> bool:
        return not self.tasks or task in self.tasks

    def options(self, *excluded: str) -> dict[str, Any]:
        """Return the keys that the file sets, as keyword arguments for the measure's function."""
        return {
            key: getattr(self, key) for key in self.model_fields_set - {"tasks", "label", *excluded}
        }

    @abstractmethod
    def run(self, runs: PooledRuns) -> Iterable[Result]: ...


class BandPower(Measure):
    compared = ("relative_power", "alpha_peak")

    epoch_s: Duration | None = None
    bands_hz: Bands | None = None
    total_hz: Band | None = None

    def run(self, runs: PooledRuns) -> Iterable[Result]:
        return spectra.band_power(runs.cleaned, **self.options())


class Mains(Measure):
    compared = ("mains_rms", "sir")

    mains_hz: Annotated[float, Field(ge=45, le=65)] | None = None
    half_width_hz: Annotated[float, Field(ge=0.5, le=5)] | None = None

    def run(self, runs: PooledRuns) -> Iterable[Result]:
        return spectra.mains_interference(runs.recorded, **self.options())


class PeakTable(ConfigModel):
    name: Name
    window_s: TimeSpan
    polarity: Annotated[Literal["negative", "positive"], AnyCase]


class Evoked(Measure):
    compared = ("evoked_latency", "evoked_amplitude", "evoked_peak_to_peak")

    triggers: Triggers = "sync"
    region: Channels
    peaks: tuple[PeakTable, ...] | None = None
    epoch_s: TimeSpan | None = None
    baseline_s: TimeSpan | None = None
    reject_uv: Positive | None = None
    reject_channels: Channels | None = None

    @model_validator(mode="after")
    def _peaks_differ(self) -> Self:
        if len({peak.name for peak in self.peaks or ()}) < len(self.peaks or ()):
            raise ValueError("two peaks have the same name")
        return self

    def run(self, runs: PooledRuns) -> Iterable[Result]:
        arguments = self.options("triggers")
        if self.peaks is not None:
            arguments["peaks"] = [evoked.Peak(**dict(peak)) for peak in self.peaks]
        return evoked.evoked_response(runs.cleaned, runs.triggers_s(self.triggers), **arguments)


class _CoherenceMeasure(Measure):
    region: Channels | None = None
    epoch_s: Duration | None = None
    overlap_s: Overlap | None = None
    alpha: Share | None = None
    reject_uv: Positive | None = None


class Ckc(_CoherenceMeasure):
    compared = ("ckc",)

    kinematics: Channels
    movement_hz: Frequency | None = None

    def run(self, runs: PooledRuns) -> Iterable[Result]:
        return corticokinematic_coherence(
            runs.cleaned, runs.signals(self.kinematics), **self.options("kinematics")
        )


class Cmc(_CoherenceMeasure):
    compared = ("cmc", "cmc_frequency")

    emg: Channels
    grid_rows: Annotated[int, Field(ge=3)] | None = None
    band_hz: Band | None = None
    active_above: Share | None = None

    def run(self, runs: PooledRuns) -> Iterable[Result]:
        emg = runs.signals(self.emg)
        return corticomuscular_coherence(runs.cleaned, emg, **self.options("emg"))


class InducedBeta(Measure):
    compared = tuple(
        f"beta_{part}{what}"
        for part in ("suppression", "rebound")
        for what in ("", "_latency", "_area")
    )

    triggers: Triggers = "sync"
    region: Channels
    band_hz: Band | None = None
    epoch_s: TimeSpan | None = None
    baseline_s: TimeSpan | None = None
    suppression_s: TimeSpan | None = None
    rebound_s: TimeSpan | None = None
    rule: Annotated[induced.Rule, AnyCase] | None = None
    deviations: Positive | None = None
    reject_uv: Positive | None = None

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if self.rule == "surrogate" and self.deviations:
            raise ValueError('deviations applies only with rule = "3sd"')
        return self

    def run(self, runs: PooledRuns) -> Iterable[Result]:
        arguments = self.options("triggers")
        if self.deviations:
            arguments["rule"] = "3sd"
        return induced.induced_beta(runs.cleaned, runs.triggers_s(self.triggers), **arguments)


class Erd(Measure):
    compared = ("erd", "ers")

    region: Channels
    emg: Channels | None = None
    angle: Name | None = None
    triggers: Triggers | None = None
    duration_s: Duration | None = None  # of the movement at each trigger
    movement: Annotated[movements.AngleMovement, AnyCase] | None = None
    inverted: bool = False  # the angle falls when the joint moves
    inside: Annotated[float, Field(gt=0, le=0.5)] = 0.3
    bands_hz: Bands | None = None
    individual: bool = False
    baseline_s: TimeSpan | None = None
    stretch_s: Duration | None = None
    after_s: Duration | None = None
    window_s: Annotated[Duration, Field(ge=0.05)] | None = None
    reject_uv: Positive | None = None

    @model_validator(mode="after")
    def _one_movement_source(self) -> Self:
        if [self.emg, self.angle, self.triggers].count(None) != 2:
            raise ValueError(
                "give exactly one of emg, angle and triggers, as the source of the movements"
            )
        if self.duration_s and not self.triggers:
            raise ValueError("duration_s needs triggers")
        if self.movement and not self.angle:
            raise ValueError("movement needs angle")
        return self

    def run(self, runs: PooledRuns) -> Iterable[Result]:
        if self.emg:
            found = movements.from_emg(runs, self.emg, self.inside)
        elif self.angle:
            found = movements.from_angle(
                runs, self.angle, self.inside, self.inverted, self.movement
            )
        else:
            found = movements.from_triggers(runs, self.triggers or (), self.duration_s)
        arguments = self.options(
            "emg", "angle", "triggers", "duration_s", "movement", "inverted", "inside"
        )
        spans_s = runs.pooled_s(found.spans_s)
        for each in erd_ers(runs.cleaned, spans_s, witness=found.witness, **arguments):
            if found.doubt and isinstance(each, Measurement) and each.name in self.compared:
                yield each.model_copy(
                    update={"flags": (*each.flags, "held"), "reason": found.doubt}
                )
            else:
                yield each
        yield from found.results()


class Motion(Measure):
    compared = ("motion_rms", "kurtosis", "kurtosis_variation", "heel_strike_pp")

    acceleration: Channels | None = None
    heel_strikes: Triggers | None = None
    band_hz: Band | None = None
    epoch_s: Duration | None = None
    share: Share | None = None

    def run(self, runs: PooledRuns) -> Iterable[Result]:
        return motion.motion_artifacts(
            runs.recorded,
            runs.signals(self.acceleration) if self.acceleration else None,
            runs.triggers_s(self.heel_strikes) if self.heel_strikes else None,
            **self.options("acceleration", "heel_strikes"),
        )


MEASURES: dict[str, type[Measure]] = {
    "band_power": BandPower,
    "mains": Mains,
    "evoked": Evoked,
    "ckc": Ckc,
    "cmc": Cmc,
    "induced_beta": InducedBeta,
    "erd": Erd,
    "motion": Motion,
}


def parse_measure(table: dict[str, Any], name: str, number: int) -> tuple[str, Measure]:
    """Validate a table of the file `name`. Return its position, for messages, and its measure."""
    settings, at = dict(table), f"measures[{number}]"
    kind = settings.pop("measure", None)
    if not isinstance(kind, str):
        raise InputError(f'{name}: {at}.measure is missing; for example, write measure = "mains"')
    if (kind := kind.strip().lower()) not in MEASURES:
        raise InputError(f"{name}: {at}: unknown measure {kind!r}; {expected(kind, MEASURES)}")
    return f"{at} ({kind})", validated(MEASURES[kind], settings, name, at=at)
