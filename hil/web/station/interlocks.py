"""The conditions that stop a station from testing, and the warnings that come before them."""

import contextlib
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path

from wbsn._util.paths import file_name
from wbsn.errors import InputError, RigError
from wbsn.hil.config.bench import Bench
from wbsn.hil.reports.formatting import printable, rounded
from wbsn.hil.results.board import ATTEMPTS, NOT_PASSING, PASSING, outcome_of
from wbsn.hil.results.record import Record
from wbsn.hil.rig.calibration import Calibration
from wbsn.hil.web.station.config import StationConfig
from wbsn.hil.web.station.dispositions import require_signature
from wbsn.hil.web.station.reference import ReferenceBoard
from wbsn.hil.web.station.state import ReferenceCheck, StationStateFile

_LEAST_FREE_BYTES = 5_000_000  # two production runs
_CALIBRATION_NOTICE_DAYS = 14
_WAIVED_FOR_REFERENCE = ("consecutive_failures", "reference_due", "reference_disagrees")


@dataclass(frozen=True)
class Lockout:
    """Why the station cannot test. Programs rely on the code."""

    code: str
    reason: str


class Interlocks:
    def __init__(self, config: StationConfig, state: StationStateFile, bench: Bench) -> None:
        self._config, self._state, self._file = config, state, config.file
        self.bench = bench  # as it was last read
        self._needed_bytes = _LEAST_FREE_BYTES
        entry = config.file.reference
        self.reference = ReferenceBoard(entry, config.file.path(entry.record)) if entry else None

    def is_reference(self, serial: str | None) -> bool:
        return self.reference is not None and serial == self.reference.serial

    def lockout(self, serial: str | None = None) -> Lockout | None:
        """Return the first reason why the station cannot test this board, or any ordinary one."""
        waived = _WAIVED_FOR_REFERENCE if self.is_reference(serial) else ()
        return next((each for each in self._lockouts() if each.code not in waived), None)

    def warnings(self) -> Iterator[str]:
        free = self._free_bytes()
        if (
            free is not None
            and self._needed_bytes <= free < self._file.retention.warn_below_mb * 1e6
        ):
            yield f"the disk is nearly full, with {_megabytes(free)} free. Tell the engineer"
        with contextlib.suppress(InputError):  # That is a lockout.
            if last_day := self._calibrated_until():
                days = (last_day - datetime.now(UTC).date()).days
                if 0 <= days <= _CALIBRATION_NOTICE_DAYS:
                    yield f"the calibration is valid only until {last_day}. Tell the engineer"
                elif days < 0 and not self._file.lockout.expired_calibration:
                    yield f"the calibration expired on {last_day}. Tell the engineer"

    def disk_full(self) -> Lockout | None:
        free = self._free_bytes()
        if free is None or free >= self._needed_bytes:
            return None
        reason = f"the disk that holds {self._config.runs.resolve()} has no room for another run"
        return Lockout("disk_full", reason)

    def note_run_size(self, folder: Path) -> None:
        """Expect the next run to need up to twice the room of this one."""
        with contextlib.suppress(OSError):
            size = sum(path.stat().st_size for path in folder.rglob("*"))
            self._needed_bytes = max(2 * size, _LEAST_FREE_BYTES)

    def note_outcome(self, serial: str, outcome: str) -> None:
        """Count the different boards that have failed since the last pass."""
        failed = self._state.state.failed_serials
        if outcome in PASSING and failed:
            self._state.try_update(failed_serials=())
        elif outcome in NOT_PASSING and self._file.lockout.consecutive_failures:
            self._state.try_update(failed_serials=tuple(dict.fromkeys((*failed, serial))))

    def note_reference(self, record: Record, agreed: bool) -> None:
        assert self.reference
        if outcome_of(record) in ATTEMPTS:
            before = self._last_reference_check()
            earlier = before.last_agreed_at if before else None
            agreed_at = record.started_at if agreed else earlier
            check = ReferenceCheck(
                stored_run=self.reference.stored_run, agreed=agreed, last_agreed_at=agreed_at
            )
            self._state.try_update(reference=check)

    def unlock(self, engineer: str, reason: str) -> None:
        """End a lockout after consecutive failures, and log who did so and why."""
        engineer, reason = require_signature(engineer, reason)
        if self._consecutive_failures() is None:
            raise InputError("the station is not locked by consecutive failures")
        boards = ", ".join(self._state.state.failed_serials)
        now = datetime.now(UTC).isoformat(timespec="seconds")
        line = printable(f"{now} unlocked by {engineer} after {boards} failed: {reason}")
        path = self._config.runs / f"unlocks-{file_name(self._config.name)}.log"
        try:
            with path.open("a", encoding="utf-8") as log:
                print(line, file=log)
        except OSError as error:
            raise RigError(f"cannot write {path}: {error.strerror}") from error
        self._state.try_update(failed_serials=())

    def _lockouts(self) -> Iterator[Lockout]:
        checks = (
            self.disk_full,
            self._calibration,
            self._consecutive_failures,
            self._sign_in,
            self._reference,
        )
        return filter(None, (check() for check in checks))

    def _sign_in(self) -> Lockout | None:
        if self._file.require_operator and not self._state.state.operator:
            return Lockout("operator_required", "this station needs the operator's name")
        if self._file.require_work_order and not self._state.state.work_order:
            return Lockout("work_order_required", "this station needs a work order")
        return None

    def _calibration(self) -> Lockout | None:
        try:
            last_day = self._calibrated_until()
        except InputError as error:  # No run could use the file either.
            return Lockout("calibration", str(error))
        if not (self._file.lockout.expired_calibration and self._uses_calibration):
            return None
        if last_day is None and self.bench.meter is None:
            return Lockout("calibration", "the bench has no calibration; run wbsn calibrate")
        if last_day and last_day < datetime.now(UTC).date():
            reason = f"the calibration expired on {last_day}; run wbsn calibrate"
            return Lockout("calibration", reason)
        return None

    def _consecutive_failures(self) -> Lockout | None:
        failed = self._state.state.failed_serials
        if not 0 < self._file.lockout.consecutive_failures <= len(failed):
            return None
        boards = (
            f"{len(failed)} different boards failed in a row" if failed[1:] else "a board failed"
        )
        reason = f"{boards} ({', '.join(failed)}), so the bench may be at fault"
        return Lockout("consecutive_failures", reason)

    def _reference(self) -> Lockout | None:
        if self.reference is None:
            return None
        check, board = self._last_reference_check(), f"the reference board {self.reference.serial}"
        agreed_at = check.last_agreed_at if check else None
        if check and not check.agreed:
            reason = f"{board} does not agree with its stored values"
            if agreed_at:
                reason += f", so tests since {agreed_at.astimezone():%Y-%m-%d %H:%M} are in doubt"
            return Lockout("reference_disagrees", reason)
        # A check in the future means that the clock was wrong.
        if agreed_at and abs(datetime.now(UTC) - agreed_at) < self.reference.interval:
            return None
        return Lockout("reference_due", f"{board} has to be tested before any other board")

    def _last_reference_check(self) -> ReferenceCheck | None:
        check = self._state.state.reference
        is_current = check and self.reference and check.stored_run == self.reference.stored_run
        return check if is_current else None

    @property
    def _uses_calibration(self) -> bool:
        return self.bench.generator is not None and self._config.plan.uses_instruments

    def _calibrated_until(self) -> date | None:
        path = self.bench.calibration_path
        if self._uses_calibration and path and path.exists():
            return Calibration.load(path).valid_until
        return None

    def _free_bytes(self) -> int | None:
        try:
            return shutil.disk_usage(self._config.runs).free
        except OSError:  # The folder is gone, which the next scan reports.
            return None


def _megabytes(size: int) -> str:
    """Return the size to two digits, so that the page does not change with every write."""
    return f"{rounded(size / 1e6, size / 1e6)} MB"
