"""Keeping the index up with the runs folder, from a thread: no test ever waits for it."""

import contextlib
import threading
from collections.abc import Callable
from typing import Self

from wbsn.errors import RigError, WbsnError
from wbsn.hil.plans import format_exception
from wbsn.hil.store import Index, RunRow
from wbsn.hil.web.station.shelf import Entry, Shelf, attempts_among

_PARTING_S = 5.0


class History:
    def __init__(
        self, shelf: Shelf, url: str | None, say: Callable[[str], None], *, retry_s: float = 10.0
    ) -> None:
        self._shelf, self._say, self._retry_s = shelf, say, retry_s
        self._index = Index(shelf.path, url=url)
        self.name = self._index.name
        self._due, self._closing = threading.Event(), False
        self._indexing = threading.Lock()
        self.trouble: str | None = None  # why the index is behind
        self._thread = threading.Thread(target=self._run, name="wbsn-index", daemon=True)

    def nudge(self) -> None:
        """There is a new run."""
        self._due.set()

    def current_index(self) -> Index:
        """With every run of the folder in it."""
        if self.trouble is None:
            self._catch_up()
        if self.trouble is not None:
            raise RigError(self.trouble)
        return self._index

    def search(self, part: str, limit: int | None = None) -> tuple[list[Entry], bool]:
        """The newest runs, and whether the database gave them or only this station's folder."""
        with contextlib.suppress(WbsnError):
            rows = self.current_index().search(part, limit=limit)
            return list(map(_entry_of, rows)), True
        return self._shelf.search(part, limit), False

    def attempts(self, serial: str, simulated: bool) -> tuple[list[Entry], bool]:
        """Every run of a board, oldest first, and whether other stations' are among them."""
        found, whole = self.search(serial)
        return attempts_among(found, serial, simulated), whole

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self._due.set()
        self._thread.join(_PARTING_S)

    def _catch_up(self) -> None:
        with self._indexing:
            before = self.trouble
            try:
                self._index.catch_up()
                self.trouble = None
            except Exception as error:
                self.trouble = (
                    str(error) if isinstance(error, WbsnError) else format_exception(error)
                )
            if self.trouble != before:
                with contextlib.suppress(OSError):  # a closed terminal must not end the indexing
                    self._say(f"warning: {self.trouble}" if self.trouble else "The index is back.")

    def _run(self) -> None:
        last = False
        while not last:
            self._due.clear()
            last = self._closing
            self._catch_up()
            self._due.wait(0 if last else self._retry_s)
        self._index.close()


def _entry_of(run: RunRow) -> Entry:
    started_at = run.started_at.astimezone()
    return Entry(run.run_id, run.serial, run.verdict, started_at, run.simulated, run.station)
