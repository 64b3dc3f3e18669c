"""The study file, checked as far as it can be before any recording is read."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import Field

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
from wbsn.hil.validation.cleaning import require_places
from wbsn.hil.validation.study.measures import MEASURES, Measure
from wbsn.hil.validation.study.tables import Cleaning, Entry, Montage, Name


class Tables(ConfigModel):
    name: Name | None = None
    version: Name = "1"
    montage: Montage = Montage()
    cleaning: Cleaning = Cleaning()
    recordings: tuple[Entry, ...] = ()
    measures: tuple[dict[str, Any], ...] = ()
    margins: dict[str, Positive] = Field(default_factory=dict)


@dataclass(frozen=True)
class Study:
    path: Path
    text: str
    tables: Tables
    measures: Mapping[str, Measure]  # by their place in the file, as in "measures[2] (evoked)"

    @classmethod
    def load(cls, path: str | Path) -> Self:
        text, name = read_settings(Path(path)), str(path)
        tables = validated(Tables, parse_toml(text, name), name)
        measures = dict(_measure(t, name, n) for n, t in enumerate(tables.measures, 1))
        study = cls(Path(path), text, tables, measures)
        try:
            study._check_recordings()
            study._check_measures()
            study._check_margins()
            if tables.montage.positions:
                require_places(tables.montage.positions, tables.montage.eeg)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        return study

    @property
    def identity(self) -> PlanIdentity:
        name, digest = self.tables.name or self.path.stem, hashlib.sha256(self.text.encode())
        return PlanIdentity(name=name, version=self.tables.version, sha256=digest.hexdigest())

    @property
    def pairs(self) -> list[tuple[Entry, Entry]]:
        """Each recording of the device, with the reference's of the same participant and task."""
        entries = self.tables.recordings
        found = {(e.participant, e.task): e for e in entries if e.role == "reference"}
        own = [e for e in entries if e.role == "device" and (e.participant, e.task) in found]
        return [(entry, found[entry.participant, entry.task]) for entry in own]

    def _check_recordings(self) -> None:
        entries = self.tables.recordings
        if not entries:
            raise InputError("there are no [[recordings]]")
        owners: dict[object, Entry] = {}
        for number, entry in enumerate(entries, 1):
            at = f"recordings[{number}]"
            if entry.about in (earlier.about for earlier in entries[: number - 1]):
                raise InputError(f"{at} repeats {entry.title}; give it its own participant or task")
            if not any(measure.applies_to(entry.task) for measure in self.measures.values()):
                raise InputError(f"no table of [[measures]] applies to {at} ({entry.title})")
            for source in (entry, *entry.companions):
                if not os.path.exists(self.path.parent / source.file):  # noqa: PTH110 (never raises)
                    raise InputError(f"{at}: there is no file {self.path.parent / source.file}")
            # A file that is compared with itself, or counted twice, would pass for agreement.
            part = entry.stream, entry.labels, entry.start_s, entry.stop_s
            owner = owners.setdefault(((self.path.parent / entry.file).resolve(), part), entry)
            if self.pairs and (owner.participant, owner.role) != (entry.participant, entry.role):
                raise InputError(
                    f"{at} is the same recording as that of {owner.title}; "
                    "give it its own file, stream, labels or start_s"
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
                "a comparison of devices needs [margins]: the largest difference that does not "
                f"matter, for any of {', '.join(compared)}"
            )
        if margins and not compared:
            raise InputError('[margins] needs pairs: recordings with role = "reference" too')
        for name in margins:
            if name not in compared:
                raise InputError(f"margins: no pair gives {name!r}; {expected(name, compared)}")


def _measure(table: dict[str, Any], name: str, number: int) -> tuple[str, Measure]:
    settings, at = dict(table), f"measures[{number}]"
    kind = settings.pop("measure", None)
    if not isinstance(kind, str):
        raise InputError(f'{name}: {at}.measure is missing; write measure = "mains", for one')
    if (kind := kind.strip().lower()) not in MEASURES:
        raise InputError(f"{name}: {at}: unknown measure {kind!r}; {expected(kind, MEASURES)}")
    return f"{at} ({kind})", validated(MEASURES[kind], settings, name, at=at)
