"""The measures that a study can name. A key that is left out keeps its function's default."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from wbsn.hil.config.parsing import AnyCase, ConfigModel, NonNegative, Positive
from wbsn.hil.validation import coupling, erd, evoked, induced, motion, movement, spectra
from wbsn.hil.validation.output import Result
from wbsn.hil.validation.study.session import Session
from wbsn.hil.validation.study.tables import Band, Duration, Frequency, Name, Names, Share, TimeSpan

Channels = Annotated[Names, Field(min_length=1)]
Overlap = Annotated[NonNegative, Field(le=86_400)]
Bands = Annotated[dict[Name, Band], Field(min_length=1)]


class Measure(ConfigModel, ABC):
    compared: ClassVar[tuple[str, ...]]  # the measurements on which two devices are compared

    tasks: Names = ()  # by default, all
    label: Name | None = None  # tells two measures of one kind apart

    def applies_to(self, task: str | None) -> bool:
        return not self.tasks or task in self.tasks

    def given(self, *but: str) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.model_fields_set - {"tasks", "label", *but}}

    @abstractmethod
    def take(self, session: Session) -> Iterable[Result]: ...


class BandPower(Measure):
    compared = ("relative_power", "alpha_peak")

    epoch_s: Duration | None = None
    bands_hz: Bands | None = None
    total_hz: Band | None = None

    def take(self, session: Session) -> Iterable[Result]:
        return spectra.band_power(session.cleaned, **self.given())


class Mains(Measure):
    compared = ("mains_rms", "sir")

    mains_hz: Annotated[float, Field(ge=45, le=65)] | None = None
    half_width_hz: Annotated[float, Field(ge=0.5, le=5)] | None = None

    def take(self, session: Session) -> Iterable[Result]:
        return spectra.mains_interference(session.recorded, **self.given())


class PeakTable(ConfigModel):
    name: Name
    window_s: TimeSpan
    polarity: Annotated[Literal["negative", "positive"], AnyCase]


class Evoked(Measure):
    compared = ("evoked_latency", "evoked_amplitude")

    triggers: Name = "sync"
    region: Channels
    peaks: tuple[PeakTable, ...] | None = None
    epoch_s: TimeSpan | None = None
    baseline_s: TimeSpan | None = None
    reject_uv: Positive | None = None

    @model_validator(mode="after")
    def _peaks_differ(self) -> Self:
        if len({peak.name for peak in self.peaks or ()}) < len(self.peaks or ()):
            raise ValueError("two peaks have the same name")
        return self

    def take(self, session: Session) -> Iterable[Result]:
        options = self.given("triggers")
        if self.peaks is not None:
            options["peaks"] = [evoked.Peak(**dict(peak)) for peak in self.peaks]
        return evoked.evoked_response(session.cleaned, session.triggers_s(self.triggers), **options)


class _Coherent(Measure):
    epoch_s: Duration | None = None
    overlap_s: Overlap | None = None
    alpha: Share | None = None
    reject_uv: Positive | None = None


class Ckc(_Coherent):
    compared = ("ckc",)

    kinematics: Channels
    movement_hz: Frequency | None = None

    def take(self, session: Session) -> Iterable[Result]:
        return coupling.corticokinematic_coherence(
            session.cleaned, session.signals(self.kinematics), **self.given("kinematics")
        )


class Cmc(_Coherent):
    compared = ("cmc", "cmc_frequency")

    emg: Channels
    grid_rows: Annotated[int, Field(ge=3)] | None = None
    band_hz: Band | None = None
    active_above: Share | None = None

    def take(self, session: Session) -> Iterable[Result]:
        emg = session.signals(self.emg)
        return coupling.corticomuscular_coherence(session.cleaned, emg, **self.given("emg"))


class InducedBeta(Measure):
    compared = tuple(
        f"beta_{part}{what}"
        for part in ("suppression", "rebound")
        for what in ("", "_latency", "_area")
    )

    triggers: Name = "sync"
    region: Channels
    band_hz: Band | None = None
    epoch_s: TimeSpan | None = None
    baseline_s: TimeSpan | None = None
    suppression_s: TimeSpan | None = None
    rebound_s: TimeSpan | None = None
    deviations: Positive | None = None
    reject_uv: Positive | None = None

    def take(self, session: Session) -> Iterable[Result]:
        triggers_s = session.triggers_s(self.triggers)
        return induced.induced_beta(session.cleaned, triggers_s, **self.given("triggers"))


class Erd(Measure):
    compared = ("erd", "ers")

    region: Channels
    emg: Channels | None = None
    angle: Name | None = None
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
    def _one_witness(self) -> Self:
        if (self.emg is None) == (self.angle is None):
            raise ValueError("give either emg or angle, to find the movements in")
        return self

    def take(self, session: Session) -> Iterable[Result]:
        witness = session.signals(self.emg or [self.angle or ""])
        sign = -1 if self.inverted else 1
        level = movement.envelope(witness) if self.emg else sign * witness.values[0]
        spans_s = movement.movements_s(level, witness.rate_hz, inside=self.inside)
        options = self.given("emg", "angle", "inverted", "inside")
        return erd.erd_ers(session.cleaned, spans_s, witness=level, **options)


class Motion(Measure):
    compared = ("motion_rms", "kurtosis", "kurtosis_variation", "heel_strike_pp")

    acceleration: Channels | None = None
    heel_strikes: Name | None = None
    band_hz: Band | None = None
    epoch_s: Duration | None = None
    share: Share | None = None

    def take(self, session: Session) -> Iterable[Result]:
        return motion.motion_artifacts(
            session.recorded,
            session.signals(self.acceleration) if self.acceleration else None,
            session.triggers_s(self.heel_strikes) if self.heel_strikes else None,
            **self.given("acceleration", "heel_strikes"),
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
