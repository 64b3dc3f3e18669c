"""What a station remembers over a restart. The records themselves are in the run folders."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout
from pydantic import BaseModel, ValidationError

from wbsn._util.atomic import write_text
from wbsn._util.paths import file_name
from wbsn.errors import InputError


class Notes(BaseModel):
    operator: str = ""
    lot: str = ""
    testing: str | None = None  # the serial of a test that has begun and not ended


class Memory:
    def __init__(self, runs: Path, station: str) -> None:
        self._path, self._station = runs / f".station-{file_name(station)}.json", station
        try:
            self.notes = Notes.model_validate_json(self._path.read_bytes())
        except (OSError, ValidationError):
            self.notes = Notes()

    def keep(self, **changes: str | None) -> None:
        """They hold until the restart even if the disk refuses them."""
        self.notes = self.notes.model_copy(update=changes)
        write_text(self._path, self.notes.model_dump_json())

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Two stations of one name would come back with each other's operator and lot."""
        lock = FileLock(self._path.with_suffix(".lock"), timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"a station named {self._station!r} already uses {self._path.parent}; "
                "give this one another name with --station"
            ) from None
        try:
            yield
        finally:
            lock.release()
