"""The study file and the measures that it can name.

The file is validated as far as possible before any recording is read. A key that is omitted from a
measure keeps the default of the measure's function.
"""

import hashlib
import itertools
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from wbsn.errors import InputError
from wbsn.hil.config.parsing import (
    AnyCase,
    ConfigModel,
    NonNegative,
    Positive,
    expected,
    parse_toml,
    read_settings,
    validated,
)
from wbsn.hil.results.record import Measurement, PlanIdentity
from wbsn.hil.validation import evoked, induced, motion, spectra
from wbsn.hil.validation.cleaning import require_positions
from wbsn.hil.validation.coherence import corticokinematic_coherence, corticomuscular_coherence
from wbsn.hil.validation.erd import erd_ers
from wbsn.hil.validation.output import Result
from wbsn.hil.validation.study import movements
from wbsn.hil.validation.study.entry import (
    Band,
    Cleaning,
    Duration,
    Entry,
    Frequency,
    Montage,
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


class ComparisonEntry(ConfigModel):
    """One [[comparisons]] table: the tasks or the caps to compare within participants."""

    tasks: Names = ()
    caps: Names = ()
    measurements: Names = ()  # by default, all that can be compared

    @model_validator(mode="after")
    def _one_factor(self) -> Self:
        if bool(self.tasks) == bool(self.caps) or len(self.levels) < 2:
            raise ValueError("give either tasks or caps, as a list of two or more")
        return self

    @property
    def factor(self) -> str:
        return "task" if self.tasks else "cap"

    @property
    def levels(self) -> tuple[str, ...]:
        return self.tasks or self.caps


class Tables(ConfigModel):
    name: Name | None = None
    version: Name = "1"
    montage: Montage = Montage()
    cleaning: Cleaning = Cleaning()
    recordings: tuple[Entry, ...] = ()
    measures: tuple[dict[str, Any], ...] = ()
    comparisons: tuple[ComparisonEntry, ...] = ()
    margins: dict[str, Positive] = Field(default_factory=dict)


@dataclass(frozen=True)
class StudyFile:
    """A validated study file."""

    path: Path
    text: str
    tables: Tables
    measures: Mapping[str, Measure]  # keyed by position, as in "measures[2] (evoked)"

    @classmethod
    def load(cls, path: str | Path) -> Self:
        text, name = read_settings(Path(path)), str(path)
        tables = validated(Tables, parse_toml(text, name), name)
        measures = dict(_parse_measure(t, name, n) for n, t in enumerate(tables.measures, 1))
        study = cls(Path(path), text, tables, measures)
        try:
            study._check_recordings()
            study._check_measures()
            study._check_margins()
            study._check_comparisons()
            if tables.montage.positions:
                require_positions(tables.montage.positions, tables.montage.eeg)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        return study

    @property
    def identity(self) -> PlanIdentity:
        name, digest = self.tables.name or self.path.stem, hashlib.sha256(self.text.encode())
        return PlanIdentity(name=name, version=self.tables.version, sha256=digest.hexdigest())

    @property
    def runs(self) -> list[list[Entry]]:
        """The recordings, in groups of the same participant, task, cap and role."""
        groups: dict[object, list[Entry]] = {}
        for entry in self.tables.recordings:
            groups.setdefault(tuple(entry.about.items()), []).append(entry)
        return list(groups.values())

    @property
    def pairs(self) -> list[tuple[Entry, Entry]]:
        """The first runs on the device and the reference, for each participant, task and cap."""
        firsts = [runs[0] for runs in self.runs]
        return [
            (device, reference)
            for device, reference in itertools.permutations(firsts, 2)
            if device.role == "device" and reference.about == device.about | {"role": "reference"}
        ]

    @property
    def compared(self) -> list[str]:
        """The measurements on which devices, tasks or caps can be compared."""
        return list(
            dict.fromkeys(name for each in self.measures.values() for name in each.compared)
        )

    def _check_recordings(self) -> None:
        entries = self.tables.recordings
        if not entries:
            raise InputError("there are no [[recordings]]")
        owners: dict[object, Entry] = {}
        is_paired = bool(self.pairs)
        for number, entry in enumerate(entries, 1):
            at = f"recordings[{number}]"
            if any(self._repeats(entry, earlier) for earlier in entries[: number - 1]):
                raise InputError(
                    f"{at} repeats samples of an earlier run of {entry.title}; "
                    "give it its own participant or task, or its own start_s and stop_s"
                )
            if not any(measure.applies_to(entry.task) for measure in self.measures.values()):
                raise InputError(f"no table of [[measures]] applies to {at} ({entry.title})")
            for source in (entry, *entry.companions):
                if not os.path.exists(self.path.parent / source.file):  # noqa: PTH110 (never raises)
                    raise InputError(f"{at}: there is no file {self.path.parent / source.file}")
            # A file that is compared with itself, or counted twice, would look like agreement.
            part = entry.stream, entry.labels, entry.start_s, entry.stop_s
            owner = owners.setdefault(((self.path.parent / entry.file).resolve(), part), entry)
            if is_paired and (owner.participant, owner.role) != (entry.participant, entry.role):
                raise InputError(
                    f"{at} is the same recording as that of {owner.title}; "
                    "give it its own file, stream, labels or start_s"
                )

    def _repeats(self, entry: Entry, other: Entry) -> bool:
        """Return whether two runs share samples, which pooling would count twice."""
        if (entry.about, entry.stream, entry.labels) != (other.about, other.stream, other.labels):
            return False
        paths = {(self.path.parent / each.file).resolve() for each in (entry, other)}
        stop_s = min(each.stop_s or math.inf for each in (entry, other))
        return len(paths) == 1 and max(entry.start_s, other.start_s) < stop_s

    def _check_comparisons(self) -> None:
        for number, comparison in enumerate(self.tables.comparisons, 1):
            at, factor = f"comparisons[{number}]", comparison.factor
            known = [e.about[factor] for e in self.tables.recordings if factor in e.about]
            for level in comparison.levels:
                if level not in known:
                    hint = (
                        expected(level, dict.fromkeys(known)) if known else f"none has a {factor}"
                    )
                    raise InputError(f"{at}: no recording has the {factor} {level!r}; {hint}")
            for name in comparison.measurements:
                if name not in self.compared:
                    raise InputError(
                        f"{at}: no measure gives {name!r}; {expected(name, self.compared)}"
                    )

    def _check_measures(self) -> None:
        tasks = dict.fromkeys(entry.task for entry in self.tables.recordings)
        taken: set[object] = set()
        for at, measure in self.measures.items():
            for task in measure.tasks:
                if task not in tasks:
                    hint = expected(task, filter(None, tasks)) if any(tasks) else "none has a task"
                    raise InputError(f"{at}: no recording has the task {task!r}; {hint}")
            own = {(type(measure), measure.label, t) for t in tasks if measure.applies_to(t)}
            if own & taken:
                raise InputError(f"{at} repeats an earlier measure; give it a label or other tasks")
            taken |= own

    def _check_margins(self) -> None:
        tasks, margins = {entry.task for entry, _ in self.pairs}, self.tables.margins
        paired = [m for m in self.measures.values() if any(map(m.applies_to, tasks))]
        compared = list(dict.fromkeys(name for measure in paired for name in measure.compared))
        if compared and not margins:
            raise InputError(
                "a comparison of devices needs [margins]; give the largest acceptable mean "
                f"difference for at least one of {', '.join(compared)}"
            )
        if margins and not compared:
            raise InputError(
                '[margins] needs pairs; add matching recordings with role = "reference"'
            )
        for name in margins:
            if name not in compared:
                raise InputError(f"margins: no pair gives {name!r}; {expected(name, compared)}")


def _parse_measure(table: dict[str, Any], name: str, number: int) -> tuple[str, Measure]:
    settings, at = dict(table), f"measures[{number}]"
    kind = settings.pop("measure", None)
    if not isinstance(kind, str):
        raise InputError(f'{name}: {at}.measure is missing; for example, write measure = "mains"')
    if (kind := kind.strip().lower()) not in MEASURES:
        raise InputError(f"{name}: {at}: unknown measure {kind!r}; {expected(kind, MEASURES)}")
    return f"{at} ({kind})", validated(MEASURES[kind], settings, name, at=at)
