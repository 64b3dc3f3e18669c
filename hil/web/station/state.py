"""What a station keeps across a restart."""

import contextlib
import threading
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from filelock import FileLock, Timeout
from pydantic import BaseModel, ValidationError

from wbsn._util.atomic import write_text
from wbsn._util.paths import file_name
from wbsn.errors import InputError, RigError


class PendingCommand(BaseModel, frozen=True):
    """A verdict for which the station's command has not yet succeeded."""

    run_id: str
    serial: str
    outcome: str


class ReferenceCheck(BaseModel):
    stored_run: str  # identifies the stored values that the board was compared with
    agreed: bool
    last_agreed_at: datetime | None


class StationState(BaseModel):
    """The state of one station. The records themselves are in the run folders."""

    operator: str = ""
    lot: str = ""
    work_order: str = ""
    testing: str | None = None  # the serial of a test that has begun and not ended
    failed_serials: tuple[str, ...] = ()  # the different boards that failed since the last pass
    reference: ReferenceCheck | None = None
    pending: tuple[PendingCommand, ...] = ()
    retention_cursor: str = ""  # Run folders up to this name have been processed.

    @property
    def shift(self) -> dict[str, str]:
        return self.model_dump(include={"operator", "lot", "work_order"})


class StationStateFile:
    """The file in the runs folder that holds one station's state."""

    def __init__(self, runs: Path, station: str) -> None:
        self._path, self._station = runs / f".station-{file_name(station)}.json", station
        self._writing = threading.Lock()
        try:
            self.state = StationState.model_validate_json(self._path.read_bytes())
        except (OSError, ValidationError):
            self.state = StationState()

    def update(self, **changes: object) -> None:
        """Update and save the state. If the write fails, the values stay in memory."""
        with self._writing:
            self.state = self.state.model_copy(update=changes)
            write_text(self._path, self.state.model_dump_json())

    def try_update(self, **changes: object) -> None:
        """Update the state, ignoring a write error. The next scan reports a failing disk."""
        with contextlib.suppress(RigError):
            self.update(**changes)

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Lock the file, since two stations of one name would overwrite each other's state."""
        file_lock = FileLock(self._path.with_suffix(".lock"), timeout=0)
        try:
            file_lock.acquire()
        except Timeout:
            raise InputError(
                f"a station named {self._station!r} is already running in {self._path.parent}; "
                "stop it, or give this one another name with --station"
            ) from None
        try:
            yield
        finally:
            file_lock.release()
