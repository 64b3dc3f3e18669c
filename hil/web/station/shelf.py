"""The runs folder itself, which answers without any database."""

import itertools
import json
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path

from wbsn._util.paths import file_name
from wbsn.hil.runs.directory import RECORD


@dataclass(frozen=True)
class Entry:
    run_id: str
    serial: str | None
    verdict: str | None
    started_at: datetime
    simulated: bool
    station: str | None


class Shelf:
    """Finds runs by their folders' names, which begin with the time and end with the serial."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def folder(self, run_id: str) -> Path | None:
        """Of a finished run that is kept here."""
        plain = re.fullmatch(r"[A-Za-z0-9_-]{1,200}", run_id)
        return self.path / run_id if plain and (self.path / run_id / RECORD).is_file() else None

    def search(self, part: str, limit: int | None) -> list[Entry]:
        """The newest runs whose serial holds `part`."""
        found = (e for e in self._entries(part) if part.lower() in (e.serial or "").lower())
        return sorted(itertools.islice(found, limit), key=_began, reverse=True)

    def attempts(self, serial: str, simulated: bool) -> list[Entry]:
        """Every run of this board, oldest first."""
        return attempts_among(self._entries(serial), serial, simulated)

    def _entries(self, part: str) -> Iterator[Entry]:
        hint = file_name(part).strip("_").lower()
        try:
            names = [name for name in os.listdir(self.path) if hint in name.lower()]  # noqa: PTH208
        except OSError:
            return
        for name in sorted(names, reverse=True):
            try:
                path = self.path / name / RECORD
                yield _entry(path, path.stat().st_mtime_ns)
            except (OSError, ValueError, LookupError, TypeError):
                continue  # not a run, or one that was cut off


def attempts_among(entries: Iterable[Entry], serial: str, simulated: bool) -> list[Entry]:
    """One board's runs, oldest first. A copy of a folder is no second test."""
    own = (e for e in entries if (e.serial, e.simulated) == (serial, simulated))
    return sorted({(e.started_at, e.verdict): e for e in own}.values(), key=_began)


def _began(entry: Entry) -> datetime:
    return entry.started_at


@lru_cache(maxsize=20_000)
def _entry(path: Path, version: int) -> Entry:
    record = json.loads(path.read_bytes())
    started_at = datetime.fromisoformat(record["started_at"]).astimezone()
    facts = {key: record[key] for key in ("serial", "verdict", "simulated", "station")}
    return Entry(run_id=path.parent.name, started_at=started_at, **facts)
