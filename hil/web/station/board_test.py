"""One test at a station, and what the station adds to its record before it is saved.

If a board is not allowed to pass, the record itself must say so, because labels, exports and
manufacturing systems read nothing else.
"""

from dataclasses import dataclass, replace

from wbsn.hil.results.board import ATTEMPTS, PASSING, BoardStatus, outcome_of
from wbsn.hil.results.directory import RunDirectory
from wbsn.hil.results.record import ErrorCause, Record
from wbsn.hil.runs import load_run
from wbsn.hil.web.station.config import StationFile
from wbsn.hil.web.station.history import BoardHistory
from wbsn.hil.web.station.reference import ReferenceBoard
from wbsn.hil.web.station.screens import ResultScreen

_PARTIAL = "the database was unavailable, so this board's tests at other stations were not checked"


@dataclass
class BoardTest:
    serial: str
    runs: RunDirectory
    is_reference: bool
    run_id: str | None = None  # known just before the record is saved
    measured_outcome: str = ""  # before the board's history is applied
    _board: BoardHistory | None = None  # before this test
    _differences: tuple[str, ...] = ()

    @property
    def is_saved(self) -> bool:
        return self.run_id is not None and self.runs.folder(self.run_id) is not None

    def apply_settings(self, record: Record, file: StationFile, work_order: str) -> Record:
        record = record.model_copy(update={"work_order": work_order or None})
        problem = record.calibration and record.calibration.problem
        if problem and file.lockout.expired_calibration and outcome_of(record) in ATTEMPTS:
            record = _without_verdict(
                record, "rig", f"the calibration {problem}; run wbsn calibrate"
            )
        self.run_id, self.measured_outcome = record.run_id, outcome_of(record)
        return record

    def apply_history(self, record: Record, board: BoardHistory) -> Record:
        self._board, state = board, board.status.state
        if not board.complete:
            record = record.model_copy(update={"warnings": (*record.warnings, _PARTIAL)})
        if record.verdict not in PASSING or state not in ("held", "rejected"):
            return record
        earlier = "an earlier test was undecided" if state == "held" else "the board was rejected"
        reason = (
            f"this test is inside the limits, but {earlier}; only an engineer can pass the board"
        )
        return _without_verdict(record, "undecided", reason)

    def compare(self, record: Record, reference: ReferenceBoard) -> Record:
        if self.measured_outcome in ATTEMPTS:
            self._differences = tuple(reference.differences(record))
        notes = (f"reference board: {each}" for each in self._differences)
        return record.model_copy(update={"warnings": (*record.warnings, *notes)})

    def read_back(self) -> ResultScreen:
        """Return the screen of the saved record. Raise InputError if it cannot be read."""
        assert self.run_id
        record, board = load_run(self.runs.path / self.run_id).record, self._board
        if board is None:
            return ResultScreen(
                self.run_id, record, None, BoardStatus(), differences=self._differences
            )
        status = board.status.after(outcome_of(record))
        entries = (*board.entries, *self.runs.summaries([self.run_id]))
        return ResultScreen(self.run_id, record, replace(board, entries=entries), status)


def _without_verdict(record: Record, cause: ErrorCause, reason: str) -> Record:
    return record.model_copy(update={"error": reason, "cause": cause, "diagnosis": ()}).concluded()
