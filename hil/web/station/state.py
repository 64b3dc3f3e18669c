"""The station's state: the screen that the operator sees, and what is saved across a restart.

Screens are immutable, so any thread can read the current one.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from filelock import FileLock, Timeout
from pydantic import BaseModel, ValidationError

from wbsn._util.atomic import write_text
from wbsn._util.paths import file_name
from wbsn.errors import InputError
from wbsn.hil.results.directory import RunSummary
from wbsn.hil.results.record import Record
from wbsn.hil.runs import Progress


@dataclass(frozen=True)
class ReadyScreen:
    kind: ClassVar = "ready"


@dataclass(frozen=True)
class Prompt:
    id: str  # The answer repeats it, so that one key press cannot confirm two prompts.
    text: str


@dataclass(frozen=True)
class TestingScreen:
    kind: ClassVar = "testing"
    serial: str
    progress: Progress
    prompt: Prompt | None = None
    stopping: bool = False


@dataclass(frozen=True)
class UntestedScreen:
    """The outcome of a scan that produced no record."""

    kind: ClassVar = "untested"
    serial: str
    reason: str
    station_fault: bool = False  # False if the scan itself was refused.


@dataclass(frozen=True)
class ResultScreen:
    """The only screen with a verdict. Its record has been read back from the disk."""

    kind: ClassVar = "done"
    run_id: str
    record: Record
    attempts: Sequence[RunSummary]


StationScreen = ReadyScreen | TestingScreen | UntestedScreen | ResultScreen


class StationState(BaseModel):
    """What a station keeps across a restart. The records themselves are in the run folders."""

    operator: str = ""
    lot: str = ""
    testing: str | None = None  # the serial of a test that has begun and not ended


class StationStateFile:
    """The file in the runs folder that holds one station's state."""

    def __init__(self, runs: Path, station: str) -> None:
        self._path, self._station = runs / f".station-{file_name(station)}.json", station
        try:
            self.state = StationState.model_validate_json(self._path.read_bytes())
        except (OSError, ValidationError):
            self.state = StationState()

    def update(self, **changes: str | None) -> None:
        """Update and save the state. If the write fails, the values stay in memory."""
        self.state = self.state.model_copy(update=changes)
        write_text(self._path, self.state.model_dump_json())

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Lock the file, since two stations of one name would overwrite each other's state."""
        file_lock = FileLock(self._path.with_suffix(".lock"), timeout=0)
        try:
            file_lock.acquire()
        except Timeout:
            raise InputError(
                f"a station named {self._station!r} already uses {self._path.parent}; "
                "give this one another name with --station"
            ) from None
        try:
            yield
        finally:
            file_lock.release()
