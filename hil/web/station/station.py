"""The station's logic, which tests each scanned board on one bench."""

import contextlib
import re
import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace

from wbsn._util.clock import monotonic
from wbsn._util.paths import require_writable
from wbsn._util.shutdown import wait_for
from wbsn.errors import InputError, RigError, WbsnError
from wbsn.hil.config.bench import Bench
from wbsn.hil.plans import format_exception
from wbsn.hil.results.board import ATTEMPTS, BoardStatus
from wbsn.hil.results.directory import RunDirectory
from wbsn.hil.results.record import Decision, Record
from wbsn.hil.rig.setup import image_sha256
from wbsn.hil.runs import OpenBench, Progress, run_plan
from wbsn.hil.web.station.after_verdict import AfterVerdict
from wbsn.hil.web.station.board_test import BoardTest
from wbsn.hil.web.station.config import StationConfig
from wbsn.hil.web.station.dispositions import disposition_record, save_disposition
from wbsn.hil.web.station.history import BoardHistory, History
from wbsn.hil.web.station.interlocks import Interlocks, Lockout
from wbsn.hil.web.station.retention import Retention
from wbsn.hil.web.station.screens import (
    Prompt,
    ReadyScreen,
    ResultScreen,
    StationHealth,
    StationScreen,
    TestingScreen,
    UntestedScreen,
    is_lockout,
)
from wbsn.hil.web.station.state import StationStateFile

BenchFor = Callable[[str], AbstractContextManager[Bench]]

_SCANNER_PADDING = "".join(map(chr, range(33)))  # scanners add line ends, STX and the like
_MAX_SERIAL_LENGTH = 64
_POLL_S, _HEALTH_INTERVAL_S = 0.1, 1.0
_SCANS_KEPT = 20


class Station:
    """A production station.

    `run` performs the tests. Every other method returns quickly, and may be called from any thread.
    """

    def __init__(
        self,
        config: StationConfig,
        bench_for: BenchFor,
        log: Callable[[str], None] = print,
        keep_open: OpenBench | None = None,
    ) -> None:
        try:
            self._pattern = re.compile(config.serial_pattern)
        except (re.error, OverflowError) as error:
            raise InputError(
                f"--serial-pattern is not a valid regular expression: {error}"
            ) from error
        self._keep_open = keep_open
        self.config, self._bench_for, file = config, bench_for, config.file
        self._firmware = file.path(file.firmware) if file.firmware else None
        with bench_for("0") as bench:  # Report a bad bench file now, not at the first scan.
            self._check_firmware(bench)
            self.simulated = bench.simulated
        require_writable(config.runs)
        self.runs = RunDirectory(config.runs)
        self.reference_runs = RunDirectory(config.runs / "reference")  # which no yield counts
        self.state_file = StationStateFile(config.runs, config.name)
        self.history = History(self.runs, config.db, log)
        self.interlocks = Interlocks(config, self.state_file, bench)
        command, days = file.after_verdict, file.retention.passing_captures_days
        self._after_verdict = (
            AfterVerdict(command, file.folder, self.runs, self.state_file) if command else None
        )
        self._retention = Retention(days, self.runs, self.state_file) if days else None
        self._changed = threading.Condition()
        self.scans: dict[str, StationScreen] = {}  # the last screen of the latest scans, by id
        self.screen: StationScreen = self._initial_screen()
        self._check_health()

    @contextlib.contextmanager
    def background_work(self) -> Iterator[None]:
        """Index the runs, run the command after each verdict, and drop old captures."""
        with contextlib.ExitStack() as stack:
            for worker in (self.history, self._after_verdict, self._retention):
                if worker:
                    stack.enter_context(worker.running())
            yield

    def scan(self, text: str) -> TestingScreen | UntestedScreen:
        """Start a test of the scanned serial, or return why not.

        Even a refused scan clears the last verdict, unless a test is under way.
        """
        serial = text.strip(_SCANNER_PADDING)
        with self._changed:
            if isinstance(busy := self.screen, TestingScreen):
                self._update(ignored_scan=serial[:_MAX_SERIAL_LENGTH])
                return UntestedScreen(serial, "busy", _busy_reason(busy))
            if refused := self._refuse(serial):
                self._finish(refused)
                return refused
            steps = tuple(self.config.plan.steps)
            started = TestingScreen(serial, Progress("bench check", steps, (), ()))
            self._show(started)
            return started

    def sign_in(self, operator: str | None, lot: str | None, work_order: str | None = None) -> None:
        """Set the operator, lot and work order for later records. None leaves one unchanged."""
        given = {"operator": operator, "lot": lot, "work_order": work_order}
        with self._changed:
            if isinstance(self.screen, TestingScreen):
                raise InputError(_busy_reason(self.screen))
            if isinstance(self.screen, ResultScreen):
                self._show(ReadyScreen())  # The next board may have been scanned into a field.
            self.state_file.try_update(
                **{key: text.strip() for key, text in given.items() if text is not None}
            )
            self._check_health()

    def dispose(self, serial: str, decision: Decision, engineer: str, reason: str) -> None:
        """Record an engineer's decision on a board."""
        with self._changed:
            if isinstance(self.screen, TestingScreen) and self.screen.serial == serial:
                raise InputError(_busy_reason(self.screen))
            board = self.history.board(serial, self.simulated)
            record = disposition_record(board, decision, engineer, reason, self.config.name)
            self._saved(save_disposition(self.config.runs, record, self._saving))
            if not isinstance(self.screen, TestingScreen):
                self._show(ReadyScreen())

    def unlock(self, engineer: str, reason: str) -> None:
        with self._changed:
            self.interlocks.unlock(engineer, reason)
            if isinstance(self.screen, ResultScreen):
                self._show(ReadyScreen())
            self._check_health()

    def answer(self, prompt_id: str) -> None:
        with self._changed:
            screen = self.screen
            if (
                not (isinstance(screen, TestingScreen) and screen.prompt)
                or screen.prompt.id != prompt_id
            ):
                raise InputError("that instruction has been confirmed already")
            self._update(prompt=None)

    def stop(self) -> None:
        """Stop the test before its next step. The measurements so far are kept."""
        with self._changed:
            self._update(stopping=True, prompt=None)
            self._changed.notify_all()  # Wake an idle `run`, so that it checks for shutdown.

    def run(self, shutdown: threading.Event, after_each: Callable[[], None] = lambda: None) -> None:
        """Test scanned boards until `shutdown` is set.

        In the main thread, Ctrl-C ends a run at once and saves it.
        """
        while not shutdown.is_set():
            with self._changed:
                if monotonic() >= self._health_due_s:
                    self._check_health()
                if not (isinstance(self.screen, TestingScreen) or shutdown.is_set()):
                    self._changed.wait(_POLL_S)
            if isinstance(screen := self.screen, TestingScreen):
                self._finish(replace(self._outcome(screen.serial), id=screen.id))
                after_each()

    def _run_plan(self, bench: Bench, test: BoardTest) -> None:
        """Test the board in the fixture, and save its run. Nothing else calls the runner."""
        run_plan(
            self.config.plan,
            bench,
            out=test.runs.path,
            serial=test.serial,
            operator=self.state_file.state.operator or None,
            lot=self.state_file.state.lot or None,
            station=self.config.name,
            firmware=None if test.is_reference else self._firmware,
            prompt=self._prompt_operator,
            observer=self._observe,
            finalize=lambda record: self._finalize(test, record),
            keep_open=self._keep_open,
        )

    def _refuse(self, serial: str) -> UntestedScreen | None:
        is_reference = self.interlocks.is_reference(serial)
        if lockout := self._lockout(serial):
            return UntestedScreen(serial[:_MAX_SERIAL_LENGTH], lockout.code, lockout.reason)
        if is_reference:
            return None
        if len(serial) > _MAX_SERIAL_LENGTH or not self._pattern.fullmatch(serial):
            reason = "that is not a serial number; check that you scanned the right label"
            return UntestedScreen(serial[:_MAX_SERIAL_LENGTH], "invalid_serial", reason)
        if not self._refuse_board(self.history.board(serial, self.simulated)):
            return None
        with contextlib.suppress(InputError):
            self.runs.relist()  # `wbsn run` may just have passed it after rework.
        return self._refuse_board(self.history.board(serial, self.simulated))

    def _lockout(self, serial: str) -> Lockout | None:
        lockout = self.interlocks.lockout(serial)
        if lockout and lockout.code == "calibration":  # The bench file may now name another.
            with contextlib.suppress(WbsnError), self._bench_for("0") as bench:
                self.interlocks.bench = bench
            return self.interlocks.lockout(serial)
        return lockout

    def _refuse_board(self, board: BoardHistory) -> UntestedScreen | None:
        """Refuse a board that is rejected, or that could otherwise be retested until it passes."""
        status = board.status
        if status.state == "rejected":
            decided = next(each for each in reversed(board.entries) if each.disposition)
            reason = f"this board was {decided.disposition}"
            return UntestedScreen(board.serial, "rejected", reason, board)
        if not self._is_out_of_attempts(status):
            return None
        times = "once" if status.failures == 1 else f"{status.failures} times in a row"
        reason = f"this board has failed to pass {times}, which is the retest limit"
        return UntestedScreen(board.serial, "retest_limit", reason, board)

    def _is_out_of_attempts(self, status: BoardStatus) -> bool:
        return 0 < self.config.max_failures <= status.failures

    def _outcome(self, serial: str) -> UntestedScreen | ResultScreen:
        is_reference = self.interlocks.is_reference(serial)
        test = BoardTest(serial, self.reference_runs if is_reference else self.runs, is_reference)
        untested = self._attempt(test)
        if test.run_id and not is_reference:
            self._saved(test.run_id)
        # A saved record's verdict is valid, even if the report then did not fit on the disk.
        result = self._read_back(test) if test.is_saved or untested is None else untested
        if isinstance(result, UntestedScreen):
            disk_may_be_the_cause = result.station_fault or result.code == "invalid_input"
        else:
            disk_may_be_the_cause = result.outcome == "rig"
        if disk_may_be_the_cause and (full := self.interlocks.disk_full()):
            return UntestedScreen(serial, full.code, full.reason)
        return result

    def _attempt(self, test: BoardTest) -> UntestedScreen | None:
        try:
            self.state_file.update(testing=test.serial)  # This also checks that the disk works.
            with contextlib.ExitStack() as stack:
                try:
                    bench = stack.enter_context(self._bench_for(test.serial))
                    self._check_firmware(bench)
                except InputError as error:  # A file is bad; scanning again cannot fix that.
                    raise RigError(str(error)) from error
                self.interlocks.bench = bench
                self._run_plan(bench, test)
        except KeyboardInterrupt:
            return UntestedScreen(test.serial, "stopped", "the test was stopped")
        except InputError as error:
            return UntestedScreen(test.serial, "invalid_input", str(error))
        except Exception as error:
            reason = str(error) if isinstance(error, WbsnError) else format_exception(error)
            return UntestedScreen(test.serial, "station_error", reason)
        return None

    def _check_firmware(self, bench: Bench) -> None:
        if self._firmware:
            image_sha256(bench, self._firmware)

    def _finalize(self, test: BoardTest, record: Record) -> Record:
        record = test.apply_settings(record, self.config.file, self.state_file.state.work_order)
        if test.is_reference:
            assert self.interlocks.reference
            return test.compare(record, self.interlocks.reference)
        record = test.apply_history(record, self.history.board(test.serial, record.simulated))
        self._saving(record)
        return record

    def _saving(self, record: Record) -> None:
        if self._after_verdict:
            self._after_verdict.enqueue(record)

    def _saved(self, run_id: str) -> None:
        self.history.add(run_id)
        if self._after_verdict:
            self._after_verdict.release(run_id)

    def _read_back(self, test: BoardTest) -> ResultScreen | UntestedScreen:
        try:
            screen = test.read_back()
        except InputError as error:
            reason = f"the record cannot be read back: {error}"
            return UntestedScreen(test.serial, "station_error", reason)
        if test.is_reference:
            self.interlocks.note_reference(screen.record, agreed=not screen.differences)
        else:
            self.interlocks.note_outcome(test.serial, test.measured_outcome)
        if test.measured_outcome in ATTEMPTS:
            self.interlocks.note_run_size(test.runs.path / screen.run_id)
        return replace(screen, out_of_attempts=self._is_out_of_attempts(screen.status))

    def _check_health(self) -> None:
        with self._changed:
            lockout = self.interlocks.lockout()
            workers = (each.warning for each in (self._after_verdict, self._retention) if each)
            warnings = (*self.interlocks.warnings(), *filter(None, workers))
            self.health = StationHealth(lockout, warnings)
            self._health_due_s = monotonic() + _HEALTH_INTERVAL_S
            shown = self.screen.code if isinstance(self.screen, UntestedScreen) else ""
            if is_lockout(shown) and (lockout is None or lockout.code != shown):
                self._show(ReadyScreen())

    def _observe(self, progress: Progress) -> None:
        self._update(progress=progress)
        self._raise_if_stopping()

    def _prompt_operator(self, text: str) -> None:
        with self._changed:
            self._raise_if_stopping()
            self._update(prompt=Prompt(secrets.token_hex(8), text))
            timeout_s = self.config.prompt_timeout_s
            answered = wait_for(self._changed, lambda: not self._testing.prompt, timeout_s)
            self._update(prompt=None)
        self._raise_if_stopping()
        if not answered:
            raise RigError(f"nobody confirmed the fixture's instruction in {timeout_s:g} s")

    def _raise_if_stopping(self) -> None:
        if self._testing.stopping:
            raise KeyboardInterrupt  # The runner then turns the outputs off and saves the results.

    @property
    def _testing(self) -> TestingScreen:
        assert isinstance(self.screen, TestingScreen)
        return self.screen

    def _update(self, **changes: object) -> None:
        with self._changed:
            if isinstance(self.screen, TestingScreen):
                self._show(replace(self.screen, **changes))  # type: ignore[arg-type]

    def _finish(self, screen: UntestedScreen | ResultScreen) -> None:
        with self._changed:
            if self.state_file.state.testing is not None:
                self.state_file.try_update(testing=None)
            self._check_health()
            self._show(screen)

    def _show(self, screen: StationScreen) -> None:
        if not isinstance(screen, ReadyScreen):
            self.scans[screen.id] = screen
            if len(self.scans) > _SCANS_KEPT:
                del self.scans[next(iter(self.scans))]
        self.screen = screen
        self._changed.notify_all()

    def _initial_screen(self) -> StationScreen:
        """Return the first screen.

        It never shows a verdict, since the board may have been swapped.
        """
        if (serial := self.state_file.state.testing) is not None:
            if full := self.interlocks.disk_full():  # The test's end could not be saved.
                return UntestedScreen(serial, full.code, full.reason)
            return UntestedScreen(serial, "stopped", "the station stopped during this board's test")
        return ReadyScreen()


def _busy_reason(screen: TestingScreen) -> str:
    return f"{screen.serial} is being tested; wait for its result"
