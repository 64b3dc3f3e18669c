"""An engineer's decision on a board, which is kept as a record among the runs."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from importlib import metadata
from pathlib import Path

from wbsn._util.atomic import write_text
from wbsn._util.paths import new_folder
from wbsn.errors import InputError, RigError
from wbsn.hil import reports
from wbsn.hil.results.record import RECORD_FILE, Decision, Disposition, Record
from wbsn.hil.web.station.history import BoardHistory


def disposition_record(
    board: BoardHistory, decision: Decision, engineer: str, reason: str, station: str
) -> Record:
    """Return the record of an engineer's decision. Raise an error if it is not allowed."""
    engineer, reason = require_signature(engineer, reason)
    if not board.complete:
        raise RigError(
            "the database is unavailable, so this board's history may be partial; try again later"
        )
    if not board.tests:
        raise InputError(f"no board {board.serial!r} has been tested")
    if decision == "accept" and not board.status.can_be_accepted:
        raise InputError(
            "only an undecided board can be accepted; one whose latest test failed needs a retest"
        )
    # It must sort after the board's latest entry, even if another station's clock is ahead.
    after = board.entries[-1].started_at.astimezone(UTC) + timedelta(milliseconds=1)
    now = max(datetime.now(UTC), after)
    disposition = Disposition(
        decision=decision, engineer=engineer, reason=reason, run_id=board.tests[-1].run_id
    )
    return Record(
        serial=board.serial,
        simulated=board.simulated,
        station=station,
        started_at=now,
        finished_at=now,
        software=f"wbsn {metadata.version('wbsn')}",
        diagnosis=(str(disposition),),
        disposition=disposition,
    )


def require_signature(engineer: str, reason: str) -> tuple[str, str]:
    if not (engineer.strip() and reason.strip()):
        raise InputError("give the engineer's name and the reason")
    return engineer.strip(), reason.strip()


def save_disposition(runs: Path, record: Record, before_saving: Callable[[Record], None]) -> str:
    """Save the record in a folder of its own, and return that folder's name."""
    when = f"{record.started_at:%Y%m%dT%H%M%SZ}"
    folder = new_folder(runs, when, "disposition", record.serial or "")
    record = record.model_copy(update={"run_id": folder.name})
    before_saving(record)
    write_text(folder / RECORD_FILE, reports.to_json(record))
    return folder.name
