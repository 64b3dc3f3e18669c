"""One bench, and the boards that are scanned at it."""

import contextlib
import itertools
import re
import secrets
import socket
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path

from wbsn._util.paths import require_writable
from wbsn.errors import InputError, RigError, WbsnError
from wbsn.hil.config.bench import Bench
from wbsn.hil.plans import Plan, format_exception
from wbsn.hil.runs import Progress, load_run, run_plan
from wbsn.hil.web.station.memory import Memory
from wbsn.hil.web.station.screens import Done, Prompt, Ready, Screen, Testing, Untested
from wbsn.hil.web.station.shelf import Shelf

BenchFor = Callable[[str], AbstractContextManager[Bench]]

_PADDING = "".join(map(chr, range(33)))  # scanners add line ends, STX and the like
_LONGEST_SERIAL = 64
_POLL_S = 0.1


@dataclass(frozen=True, kw_only=True)
class Setup:
    plan: Plan
    runs: Path
    name: str = field(default_factory=socket.gethostname)
    serial_pattern: str = "[A-Za-z0-9][A-Za-z0-9._-]{0,15}"
    max_failures: int = 3  # in a row, of one board; 0 for no limit
    prompt_timeout_s: float = 900.0


class Station:
    """`work` runs the tests. Every other method may be called from any thread, and is quick."""

    def __init__(self, setup: Setup, bench_for: BenchFor) -> None:
        try:
            self._pattern = re.compile(setup.serial_pattern)
        except (re.error, OverflowError) as error:
            raise InputError(f"--serial-pattern is no regular expression: {error}") from error
        with bench_for("0") as bench:  # a slip in its file should not wait for the first board
            self.simulated = bench.simulated
        require_writable(setup.runs)
        self.setup, self._bench_for = setup, bench_for
        self.shelf, self.memory = Shelf(setup.runs), Memory(setup.runs, setup.name)
        self._changed = threading.Condition()
        self.screen: Screen = self._remembered()

    def scan(self, text: str) -> None:
        """Even a scan that is refused takes the last board's verdict off the screen."""
        serial = text.strip(_PADDING)
        with self._changed:
            self._require_idle()
            if len(serial) <= _LONGEST_SERIAL and self._pattern.fullmatch(serial):
                steps = tuple(self.setup.plan.steps)
                self._show(Testing(serial, Progress("bench check", steps, (), ())))
            else:
                reason = "that is not a serial; check that you scanned the right label"
                self._end(Untested(serial[:_LONGEST_SERIAL], reason))

    def sign_in(self, operator: str | None, lot: str | None) -> None:
        """For the records from now on. None leaves a field as it is."""
        given = {"operator": operator, "lot": lot}
        with self._changed:
            self._require_idle()
            if isinstance(self.screen, Done):  # the next board may have been scanned into a field
                self._show(Ready())
            self.memory.keep(**{k: text.strip() for k, text in given.items() if text is not None})

    def answer(self, prompt_id: str) -> None:
        with self._changed:
            screen = self.screen
            if not (isinstance(screen, Testing) and screen.prompt) or screen.prompt.id != prompt_id:
                raise InputError("that instruction has been confirmed already")
            self._update(prompt=None)

    def stop(self) -> None:
        """End the test before its next step. What it has measured is kept."""
        with self._changed:
            self._update(stopping=True, prompt=None)
            self._changed.notify_all()  # an idle `work` looks whether it is to end

    def work(self, ending: threading.Event, after_each: Callable[[], None] = lambda: None) -> None:
        """Test what is scanned. In the main thread, Ctrl-C ends a run at once and saves it."""
        while not ending.is_set():
            with self._changed:
                if not (isinstance(self.screen, Testing) or ending.is_set()):
                    self._changed.wait(_POLL_S)
            if isinstance(screen := self.screen, Testing):
                self._end(self._outcome(screen.serial))
                after_each()

    def _outcome(self, serial: str) -> Untested | Done:
        try:
            return self._test(serial)
        except KeyboardInterrupt:
            return Untested(serial, "the test was stopped")
        except WbsnError as error:
            return Untested(serial, str(error), broken=not isinstance(error, InputError))
        except Exception as error:
            return Untested(serial, format_exception(error), broken=True)

    def _test(self, serial: str) -> Done:
        with self._changed:
            self.memory.keep(testing=serial)  # which also proves the disk
        self._require_another_attempt(serial)
        with contextlib.ExitStack() as held:
            try:
                bench = held.enter_context(self._bench_for(serial))
            except InputError as error:  # its file is spoilt, which no other scan will mend
                raise RigError(str(error)) from error
            run = run_plan(
                self.setup.plan,
                bench,
                out=self.setup.runs,
                serial=serial,
                operator=self.memory.notes.operator or None,
                lot=self.memory.notes.lot or None,
                station=self.setup.name,
                prompt=self._ask,
                observer=self._observe,
            )
        return self._read_back(run.record.run_id or "")

    def _read_back(self, run_id: str) -> Done:
        try:
            record = load_run(self.setup.runs / run_id).record
        except InputError as error:
            raise RigError(f"the record cannot be read back: {error}") from error
        return Done(run_id, record, self.shelf.attempts(record.serial or "", record.simulated))

    def _require_another_attempt(self, serial: str) -> None:
        """Or a board near a limit would be tried until it passes by chance."""
        verdicts = [each.verdict for each in self.shelf.attempts(serial, self.simulated)]
        judged = (verdict for verdict in reversed(verdicts) if verdict not in ("error", None))
        failures = len(list(itertools.takewhile(lambda verdict: verdict == "fail", judged)))
        if 0 < self.setup.max_failures <= failures:
            times = "once" if failures == 1 else f"{failures} times in a row"
            raise InputError(f"this board has failed {times}; give it to the engineer")

    def _observe(self, progress: Progress) -> None:
        self._update(progress=progress)
        self._heed_stop()

    def _ask(self, text: str) -> None:
        with self._changed:
            self._heed_stop()
            self._update(prompt=Prompt(secrets.token_hex(8), text))
            timeout_s = self.setup.prompt_timeout_s
            answered = self._changed.wait_for(lambda: not self._testing.prompt, timeout_s)
            self._update(prompt=None)
        self._heed_stop()
        if not answered:
            raise RigError(f"nobody confirmed the fixture's instruction in {timeout_s:g} s")

    def _heed_stop(self) -> None:
        if self._testing.stopping:
            raise KeyboardInterrupt  # the runner's way out: outputs off, and results kept

    @property
    def _testing(self) -> Testing:
        assert isinstance(self.screen, Testing)
        return self.screen

    def _require_idle(self) -> None:
        if isinstance(self.screen, Testing):
            raise InputError(f"{self.screen.serial} is being tested; wait for its result")

    def _update(self, **changes: object) -> None:
        with self._changed:
            if isinstance(self.screen, Testing):
                self._show(replace(self.screen, **changes))  # type: ignore[arg-type]

    def _end(self, screen: Untested | Done) -> None:
        with self._changed:
            with contextlib.suppress(RigError):  # the next scan reports the disk
                self.memory.keep(testing=None)
            self._show(screen)

    def _show(self, screen: Screen) -> None:
        self.screen = screen
        self._changed.notify_all()

    def _remembered(self) -> Screen:
        """Never a verdict: another board may be in the fixture by now."""
        if (serial := self.memory.notes.testing) is not None:
            return Untested(serial, "the station stopped during this board's test")
        return Ready()
