"""The user's command that runs after each verdict, for labels and manufacturing systems."""

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path

from wbsn._util.clock import monotonic
from wbsn._util.commands import run_command
from wbsn.errors import RigError
from wbsn.hil.results.board import ATTEMPTS, DECISIONS, outcome_of
from wbsn.hil.results.directory import RunDirectory
from wbsn.hil.results.record import RECORD_FILE, Record
from wbsn.hil.web.station.config import AfterVerdictEntry
from wbsn.hil.web.station.state import PendingCommand, StationStateFile
from wbsn.hil.web.station.worker import BackgroundWorker


class AfterVerdict(BackgroundWorker):
    """Runs the command from a background thread, until it has succeeded for each verdict.

    The queue is part of the station's state, so it survives a restart.
    """

    def __init__(
        self, entry: AfterVerdictEntry, folder: Path, runs: RunDirectory, state: StationStateFile
    ) -> None:
        super().__init__("after-verdict")
        self._entry, self._folder, self._runs, self._state = entry, folder, runs, state
        self._command = entry.command
        if not any("{record}" in argument for argument in entry.command):
            self._command += ("{record}",)
        self._queue_lock = threading.Lock()
        self._failures: dict[PendingCommand, str] = {}  # the least recently tried comes first
        self._retry_due_s = 0.0

    @property
    def warning(self) -> str | None:
        if not (failures := list(self._failures.items())):
            return None
        (latest, error), others = failures[-1], len(self._state.state.pending) - 1
        return (
            f"the after_verdict command failed for {latest.serial}"
            + f", and is pending for {others} more" * (others > 0)
            + f". The verdict is saved, and the command will be retried. {error}"
        )

    def enqueue(self, record: Record) -> None:
        """Queue a record before it is saved, so that no crash can come between the two."""
        if (outcome := outcome_of(record)) in (*ATTEMPTS, *DECISIONS):
            due = PendingCommand(
                run_id=record.run_id or "", serial=record.serial or "", outcome=outcome
            )
            with self._queue_lock:
                self._state.try_update(pending=(*self._state.state.pending, due))

    def release(self, run_id: str) -> None:
        """Let the command run for a queued record, or drop it if the record was not saved."""
        if self._runs.folder(run_id) is None:
            self._remove(run_id)
        self._wake.set()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        for due in self._state.state.pending:
            self.release(due.run_id)
        with super().running():
            yield

    def _run(self) -> None:
        while not self._closing:
            self._wake.clear()
            if due := self._next():
                self._try(due)
            else:
                wait_s = max(self._retry_due_s - monotonic(), 0)
                self._wake.wait(wait_s if self._failures else None)

    def _next(self) -> PendingCommand | None:
        """Return a new verdict, or else one whose retry is due. A board's verdicts keep order."""
        oldest = {due.serial: due for due in reversed(self._state.state.pending)}
        for due in self._state.state.pending:
            is_new = due not in self._failures and oldest[due.serial] == due
            if is_new and self._runs.folder(due.run_id):
                return due
        return next(iter(self._failures), None) if monotonic() >= self._retry_due_s else None

    def _try(self, due: PendingCommand) -> None:
        path = self._runs.path.resolve() / due.run_id / RECORD_FILE
        values = {"record": str(path), "outcome": due.outcome}
        try:
            run_command(self._command, values, self._folder, self._entry.timeout_s)
        except RigError as error:
            others = {each: text for each, text in self._failures.items() if each != due}
            self._failures = others | {due: str(error).replace("\n", ": ")}
            self._retry_due_s = monotonic() + self._entry.retry_s
        else:
            self._remove(due.run_id)
            if self._failures.pop(due, None):
                self._retry_due_s = 0.0  # The cause is probably gone for the others too.

    def _remove(self, run_id: str) -> None:
        with self._queue_lock:
            rest = tuple(due for due in self._state.state.pending if due.run_id != run_id)
            self._state.try_update(pending=rest)
