"""The study file, which is validated as far as possible before any recording is read."""

import hashlib
import itertools
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from wbsn.errors import InputError
from wbsn.hil.config.parsing import (
    ConfigModel,
    Positive,
    expected,
    parse_toml,
    read_settings,
    validated,
)
from wbsn.hil.results.record import PlanIdentity
from wbsn.hil.validation.cleaning import require_positions
from wbsn.hil.validation.study.entry import (
    Cleaning,
    Entry,
    Montage,
    Name,
    Names,
)
from wbsn.hil.validation.study.measures import Measure, parse_measure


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
        measures = dict(parse_measure(t, name, n) for n, t in enumerate(tables.measures, 1))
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
