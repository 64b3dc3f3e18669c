"""The station's run history, which comes from the index, or from the run folders without it."""

import contextlib
import threading
from collections.abc import Callable
from typing import Self

from wbsn.errors import RigError, WbsnError
from wbsn.hil.plans import format_exception
from wbsn.hil.results.directory import RunDirectory, RunSummary, attempts_among
from wbsn.hil.store import Index, RunRow

_SHUTDOWN_TIMEOUT_S = 5.0


class History:
    """Keeps the index up to date from a background thread, so that no test waits for it."""

    def __init__(
        self,
        runs: RunDirectory,
        url: str | None,
        log: Callable[[str], None],
        *,
        retry_s: float = 10.0,
    ) -> None:
        self._runs, self._log, self._retry_s = runs, log, retry_s
        self._index = Index(runs.path, url=url)
        self.name = self._index.name
        self._update_due, self._closing = threading.Event(), False
        self._indexing = threading.Lock()
        self.index_error: str | None = None  # why the index is out of date
        self._thread = threading.Thread(target=self._run, name="wbsn-index", daemon=True)

    def notify_new_run(self) -> None:
        """Wake the background thread to index a new run."""
        self._update_due.set()

    def current_index(self) -> Index:
        """Return the index after adding any new runs. Raise RigError if it is unavailable."""
        if self.index_error is None:
            self._catch_up()
        if self.index_error is not None:
            raise RigError(self.index_error)
        return self._index

    def search(self, part: str, limit: int | None = None) -> tuple[list[RunSummary], bool]:
        """Return the newest matching runs, and whether they cover all stations.

        Without the database, only this station's folder is searched.
        """
        with contextlib.suppress(WbsnError):
            rows = self.current_index().search(part, limit=limit)
            return list(map(_summary_of, rows)), True
        return self._runs.search(part, limit), False

    def attempts(self, serial: str, simulated: bool) -> tuple[list[RunSummary], bool]:
        """Return every run of a board, oldest first, and whether they cover all stations."""
        found, all_stations = self.search(serial)
        return attempts_among(found, serial, simulated), all_stations

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self._update_due.set()
        self._thread.join(_SHUTDOWN_TIMEOUT_S)

    def _catch_up(self) -> None:
        with self._indexing:
            before = self.index_error
            try:
                self._index.catch_up()
                self.index_error = None
            except Exception as error:
                self.index_error = (
                    str(error) if isinstance(error, WbsnError) else format_exception(error)
                )
            if self.index_error != before:
                with contextlib.suppress(OSError):  # a closed terminal must not end the indexing
                    self._log(
                        f"warning: {self.index_error}"
                        if self.index_error
                        else "The index is available again."
                    )

    def _run(self) -> None:
        last = False
        while not last:
            self._update_due.clear()
            last = self._closing
            self._catch_up()
            self._update_due.wait(0 if last else self._retry_s)
        self._index.close()


def _summary_of(run: RunRow) -> RunSummary:
    started_at = run.started_at.astimezone()
    return RunSummary(run.run_id, run.serial, run.verdict, started_at, run.simulated, run.station)
