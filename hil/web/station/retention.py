"""Removal of the captures of old passing runs. Records and reports are never removed."""

import contextlib
import re
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

from wbsn._util.atomic import retry_while_in_use
from wbsn.errors import InputError
from wbsn.hil.results.board import PASSING
from wbsn.hil.results.directory import RunDirectory
from wbsn.hil.runs import load_run
from wbsn.hil.runs.directory import CAPTURES
from wbsn.hil.web.station.state import StationStateFile
from wbsn.hil.web.station.worker import BackgroundWorker

_INTERVAL_S = 3600.0
_DATED = re.compile(r"\d{8}T\d{6}Z-")


class Retention(BackgroundWorker):
    """Drops old captures from a background thread, at the start and then every hour."""

    def __init__(self, days: float, runs: RunDirectory, state: StationStateFile) -> None:
        super().__init__("retention")
        self._age, self._runs, self._state = timedelta(days=days), runs, state
        self.warning: str | None = None

    def drop_old_captures(self) -> None:
        """Process the runs that have passed the retention age since the last call."""
        cursor = begun = self._state.state.retention_cursor
        cutoff, warning = f"{datetime.now(UTC) - self._age:%Y%m%dT%H%M%SZ}", None
        for name in self._runs.relist():
            if self._closing:
                break
            if begun < name < cutoff and _DATED.match(name):
                try:
                    _drop_if_passed(self._runs.path / name)
                except OSError as error:
                    warning = f"the old captures of {name} cannot be removed: {error}"
                cursor = cursor if warning else name
        self.warning = warning
        if cursor != begun:
            self._state.try_update(retention_cursor=cursor)

    def _run(self) -> None:
        while not self._closing:
            with contextlib.suppress(InputError):  # The station reports an unreadable folder.
                self.drop_old_captures()
            self._wake.wait(_INTERVAL_S)


def _drop_if_passed(folder: Path) -> None:
    # Rename the folder first, so that a partly deleted one is never analysed as if complete.
    captures, dropped = folder / CAPTURES, folder / f".{CAPTURES}-dropped"
    if captures.is_dir():
        with contextlib.suppress(InputError):  # A run with an unreadable record is kept.
            if load_run(folder).record.verdict in PASSING:
                retry_while_in_use(captures.rename, dropped)
    if dropped.is_dir():
        shutil.rmtree(dropped)
