"""The history of runs, which comes from the index and from this station's run folders."""

import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass

from wbsn._util.clock import monotonic
from wbsn.errors import InputError, RigError, WbsnError
from wbsn.hil.plans import format_exception
from wbsn.hil.results.board import DECISIONS, BoardStatus, board_status
from wbsn.hil.results.directory import RunDirectory, RunSummary, attempts_among
from wbsn.hil.store import Index, StoreDown
from wbsn.hil.web.station.worker import BackgroundWorker

_LOOKUP_DEADLINE_S = 3.0  # An operator is waiting.
# The listing interval grows with the folder, so that listing takes a constant share of the time.
_LISTING_INTERVAL_PER_RUN_S = 0.002


@dataclass(frozen=True)
class BoardHistory:
    """One board's tests and dispositions, oldest first."""

    serial: str
    simulated: bool
    entries: tuple[RunSummary, ...]
    complete: bool  # False if other stations' runs may be missing

    @property
    def status(self) -> BoardStatus:
        return board_status(entry.outcome for entry in self.entries)

    @property
    def tests(self) -> list[RunSummary]:
        return [entry for entry in self.entries if entry.outcome not in DECISIONS]


class History(BackgroundWorker):
    """Keeps the index up to date from a background thread, so that no test waits for it."""

    def __init__(
        self, runs: RunDirectory, url: str | None, log: Callable[[str], None], retry_s: float = 10.0
    ) -> None:
        super().__init__("index")
        self._runs, self._log, self.retry_s = runs, log, retry_s
        self._index, self._is_shared = Index(runs.path, url=url), url is not None
        self._lookups = Index(runs.path, url=url, deadline_s=_LOOKUP_DEADLINE_S)
        self.name = self._index.name
        self._new: list[str] = []  # the runs that are not yet indexed
        self._seen: set[str] = set()  # the finished runs that earlier listings found
        self._indexing, self._adding = threading.Lock(), threading.Lock()
        self.index_error: str | None = None  # why the index is out of date

    def add(self, run_id: str) -> None:
        """Note a run that this station saved, and have it indexed in the background."""
        self._runs.add(run_id)
        self._seen.add(run_id)
        self._new.append(run_id)
        self._wake.set()

    def current_index(self) -> Index:
        """Return the index after adding any new runs. Raise RigError if it is unavailable."""
        if self.index_error is None:
            self._update(scan=self._runs.is_small)
        if self.index_error is not None:
            raise RigError(self.index_error)
        return self._index

    def search(self, part: str, limit: int | None = None) -> tuple[list[RunSummary], bool]:
        """Return the newest matching runs, and whether they cover all stations.

        Without the database, only this station's folder is searched.
        """
        with contextlib.suppress(WbsnError):
            return self.current_index().latest_summaries(part, limit), True
        return self._runs.search(part, limit), False

    def board(self, serial: str, simulated: bool) -> BoardHistory:
        """Return a board's history at every station, or at this one without the database."""
        indexed, complete = [], not self._is_shared
        if self.index_error is None:
            try:
                indexed, complete = self._lookups.board_summaries(serial), True
            except StoreDown as error:
                self._report(str(error))
            except InputError:
                pass  # The background thread creates the index, or reports why it cannot.
        own = self._runs.attempts(serial, simulated)
        entries = attempts_among([*indexed, *own], serial, simulated)
        return BoardHistory(serial, simulated, tuple(entries), complete)

    def _run(self) -> None:
        first, last, listing_due_s = True, False, 0.0
        while not last:
            self._wake.clear()
            last = self._closing
            if is_due := monotonic() >= listing_due_s:
                interval_s = self._find_new_runs(queue=not first) * _LISTING_INTERVAL_PER_RUN_S
                listing_due_s = monotonic() + max(interval_s, self.retry_s)
            # Checking every record of a large folder takes seconds, which would slow a test.
            self._update(scan=first or bool(self.index_error) or (is_due and self._runs.is_small))
            first = False
            self._wake.wait(0 if last else self.retry_s)
        self._index.close()
        self._lookups.close()

    def _find_new_runs(self, *, queue: bool) -> int:
        """Look for runs that other programs have saved, and return the size of the folder."""
        try:
            names = self._runs.relist()
        except InputError:  # The next update reports it.
            return 0
        found = [name for name, _ in self._runs.stamps(n for n in names if n not in self._seen)]
        self._seen.update(found)
        self._new += found if queue else []
        return len(names)

    def _update(self, *, scan: bool) -> None:
        """Index the new runs, and with `scan`, every other change in the folder."""
        try:
            self._index_new()
            if scan:
                with self._indexing:
                    # New runs do not wait for a long backlog, since other stations need them.
                    self._index.catch_up(progress=lambda *_: self._index_new())
                    self._report(None)
        except Exception as error:
            self._report(str(error) if isinstance(error, WbsnError) else format_exception(error))

    def _index_new(self) -> None:
        with self._adding:
            names = self._new[:]
            del self._new[: len(names)]  # After a failure, the next scan finds them.
            if names:
                self._index.add_folders(names)

    def _report(self, error: str | None) -> None:
        before, self.index_error = self.index_error, error
        if error != before:
            with contextlib.suppress(OSError):  # a closed terminal must not end the indexing
                self._log(f"warning: {error}" if error else "The index is available again.")
