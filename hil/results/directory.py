"""Listing and searching a directory of run folders, without a database.

The index and the station both use this. It must not import `wbsn.hil.runs`, whose steps take a
second to load.
"""

import contextlib
import itertools
import json
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from operator import attrgetter
from pathlib import Path

from wbsn._util.paths import file_name
from wbsn.errors import InputError
from wbsn.hil.results.record import RECORD_FILE

_NOT_A_RUN = re.compile(r"\..*|recomputed(-\d+)?")
_START_TIME = attrgetter("started_at")


@dataclass(frozen=True)
class RunSummary:
    """The fields of a record that a list of runs shows."""

    run_id: str
    serial: str | None
    verdict: str | None
    started_at: datetime
    simulated: bool
    station: str | None


class RunDirectory:
    """A directory of run folders, whose names begin with the time and end with the serial."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def scan(self, name_part: str = "") -> Iterator[tuple[str, str]]:
        """Yield the folder name and the stamp of each finished run, newest first.

        The stamp changes whenever the record does. It is empty if the record is inaccessible, so
        that the caller finds out why by reading it. Only names that contain `name_part`, in any
        letter case, are examined. Raise InputError if the directory exists but cannot be read.
        """
        try:
            names = os.listdir(self.path)  # noqa: PTH208
        except FileNotFoundError:
            return
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from error
        parent, name_part = str(self.path), name_part.lower()
        for name in sorted((each for each in names if name_part in each.lower()), reverse=True):
            if _NOT_A_RUN.fullmatch(name):
                continue
            try:
                status = os.stat(f"{parent}/{name}/{RECORD_FILE}")  # noqa: PTH116 (Path is slow)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except OSError:
                yield name, ""
            else:
                yield name, f"{status.st_size} {status.st_mtime_ns}"

    def folder(self, run_id: str) -> Path | None:
        """Return the folder of a finished run, or None if there is no such run here."""
        folder, is_plain_name = self.path / run_id, re.fullmatch(r"[A-Za-z0-9_-]{1,200}", run_id)
        return folder if is_plain_name and (folder / RECORD_FILE).is_file() else None

    def search(self, serial_part: str, limit: int | None) -> list[RunSummary]:
        """Return the newest runs whose serial contains this text, in any letter case."""
        wanted = serial_part.lower()
        runs = (run for run in self._summaries(serial_part) if wanted in (run.serial or "").lower())
        return sorted(itertools.islice(runs, limit), key=_START_TIME, reverse=True)

    def attempts(self, serial: str, simulated: bool) -> list[RunSummary]:
        """Return every run of one board, oldest first."""
        return attempts_among(self._summaries(serial), serial, simulated)

    def _summaries(self, serial_part: str) -> Iterator[RunSummary]:
        """Yield the runs whose folder names match the serial, skipping whatever is unreadable."""
        with contextlib.suppress(InputError):
            for name, stamp in self.scan(file_name(serial_part).strip("_")):
                with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
                    yield _read_summary(self.path / name, stamp)


def attempts_among(runs: Iterable[RunSummary], serial: str, simulated: bool) -> list[RunSummary]:
    """Return one board's runs, oldest first. Copies of a run folder count as one run."""
    own = (run for run in runs if (run.serial, run.simulated) == (serial, simulated))
    return sorted({(run.started_at, run.verdict): run for run in own}.values(), key=_START_TIME)


@lru_cache(maxsize=20_000)
def _read_summary(folder: Path, stamp: str) -> RunSummary:
    """Read a run's summary. `stamp` is only part of the cache key."""
    record = json.loads((folder / RECORD_FILE).read_bytes())
    started_at = datetime.fromisoformat(record["started_at"]).astimezone()
    fields = {key: record[key] for key in ("serial", "verdict", "simulated", "station")}
    return RunSummary(run_id=folder.name, started_at=started_at, **fields)
