"""Runs the checks on one unit or on a whole bench, and assembles the report."""

import difflib
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

from wbsn.errors import InputError, LinkError, RigError, WbsnError
from wbsn.hil.config.bench import Bench
from wbsn.hil.conform.checks import CHECKS
from wbsn.hil.conform.probes import POLL_S, Probe, SensorProbe, SyncProbe
from wbsn.hil.conform.raw_client import RawClient
from wbsn.hil.conform.report import Conformance, RuleResult
from wbsn.hil.conform.rule_runner import RuleRunner, failure_result
from wbsn.hil.conform.rules import (
    Violation,
    require,
)
from wbsn.hil.results.record import UnitIdentity
from wbsn.hil.rig.lock import locked
from wbsn.hil.rig.log import BenchLog
from wbsn.hil.rig.resources import BenchResources, powered
from wbsn.host.driver.log import shortened
from wbsn.host.links import make_link
from wbsn.host.links.uart import require_baud
from wbsn.protocol import Data, Identify, Ping, UnitKind, encode

SENSOR_ROLE = "sensor"
_CLEANUP_TIMEOUT_S = 2.0


@dataclass
class UnitRun:
    """The conformance run of one unit, from connecting to disconnecting."""

    role: str | None  # if None, the unit's Hello decides
    url: str
    timeout_s: float
    under_test: bool = True
    identity: UnitIdentity | None = None
    simulated: bool = False
    results: list[RuleResult] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    during_outage: Callable[[], None] = lambda: None  # called while the unit streams with no link
    reset_unit: Callable[[], None] | None = None  # runs the bench's reset command
    log: BenchLog = field(default_factory=BenchLog)
    _unit: Probe | None = None

    @contextmanager
    def connected(
        self, only: Collection[str], fresh: bool, progress: Callable[[str], None]
    ) -> Iterator[None]:
        """Check the unit, and keep its link open until the block ends."""
        client = None
        try:
            try:
                client = RawClient(make_link(self.url), self.timeout_s)
                client.during_outage = self.during_outage
                client.log.lines.follow(self.log.add)
                progress(f"waiting for the unit on {client.link.url}")
                client.link.connect(self.timeout_s)
                self._run_checks(client, only, fresh, progress)
            except RigError as error:
                self.errors.append(str(error))
            yield
        finally:
            self._restore_unit()
            if client:
                client.link.close()

    def start_simulated_time(self) -> None:
        """Start a stream if needed, because simulated sync units' clocks run only during one."""
        if isinstance(self._unit, SensorProbe):
            with suppress(WbsnError):
                self._unit.reset_state()
                self._unit.start_simulated_clock()

    def discard_input(self, done: Callable[[], bool]) -> None:
        with suppress(LinkError):
            while self._unit and not done():
                self._unit.client.link.read(POLL_S)

    def _run_checks(
        self, client: RawClient, only: Collection[str], fresh: bool, progress: Callable[[str], None]
    ) -> None:
        try:
            self._unit = self._identify(client, fresh)
        except Violation as violation:
            rule = violation.rule or "identity"
            self.results.append(failure_result(self.role or "unit", rule, violation, client.recent))
            return
        client.boot_id = client.hello.boot_id
        if self.reset_unit:
            self._reset_first(self._unit, self.reset_unit)
        runner = RuleRunner(self.role or "unit", self._unit, only, self.reset_unit)
        runner.run(progress)
        self.results += runner.results.values()
        self.errors += runner.errors

    @staticmethod
    def _reset_first(unit: Probe, reset_unit: Callable[[], None]) -> None:
        """Reset the unit, so that its defaults and its next boot_id can be checked."""
        unit.earlier_boot_id = unit.hello.boot_id
        with suppress(Violation):  # The checks report it.
            unit.ask(Ping())  # Its clock shows the reset if its boot_id does not.
        reset_unit()
        try:
            unit.client.wait_for_restart("the bench's reset command")
        except Violation as violation:
            raise RigError(str(violation)) from violation
        unit.fresh = True

    def _identify(self, client: RawClient, fresh: bool) -> Probe:
        opening = client.identify()
        hello = client.ask(Identify())
        require(hello.kind in tuple(UnitKind), f"Hello.kind is {hello.kind:d}", "message-format")
        kind = hello.kind.name.lower()
        if self.role and (self.role == SENSOR_ROLE) != (hello.kind == UnitKind.SENSOR):
            raise InputError(f"the bench file's {self.role} is a {kind} unit; check its link")
        self.role, self.simulated = self.role or kind, hello.simulated
        self.identity = UnitIdentity(
            role=self.role, serial=hello.serial, firmware=hello.firmware, under_test=self.under_test
        )
        if hello.kind == UnitKind.SYNC:
            return SyncProbe(client, opening, fresh)
        require(hello.channels and hello.rate_hz, "Hello gives no channels or no rate")
        frame_bytes = len(encode(Data.from_arrays(0, [[0] * min(hello.channels, 32)] * 32)))
        require_baud(client.link, frame_bytes * hello.rate_hz / 32)
        return SensorProbe(client, opening, fresh)

    def _restore_unit(self) -> None:
        """Stop the stream, the test current and the pulses, even after Ctrl-C during a command."""
        if self._unit is None:
            return
        client = self._unit.client
        client.stream, client.timeout_s = None, min(client.timeout_s, _CLEANUP_TIMEOUT_S)
        with suppress(WbsnError):
            try:
                client.identify()
            except LinkError:  # a check may have had the link down
                client.reconnect()
        with suppress(WbsnError):
            self._unit.reset_state()


RULES = tuple(dict.fromkeys(check.rule for check in CHECKS))
_TIMEOUT_S, _MAX_TIMEOUT_S = 10.0, 3600.0
_LOG_LINES = 200


def conform(
    target: str | Bench,
    *,
    rules: Collection[str] = (),
    fresh: bool = False,
    timeout_s: float | None = None,
    progress: Callable[[str], None] = lambda _text: None,
) -> Conformance:
    """Check the unit at a link's URL, or every unit of a bench.

    `rules` limits the run to those and their dependencies. `fresh` says that the units were just
    reset. `timeout_s` is the timeout for a connection or a reply.
    """
    rules = [rules] if isinstance(rules, str) else rules
    _check_options(rules, timeout_s)
    runs, started_at = _unit_runs(target, timeout_s), datetime.now(UTC)
    first = runs[0] if runs[0].role in (None, SENSOR_ROLE) else None
    others = [run for run in runs if run is not first]

    def run_others(linked_sensor: UnitRun | None = None) -> None:
        if others:
            _run_concurrently(others, linked_sensor, rules, fresh, progress)
            others.clear()

    with _lock_target(target) as resources, ExitStack() as stack:
        log = resources.log if resources else BenchLog()
        for run in runs:
            run.log = log
        if first:
            if resources and resources.bench.unit and resources.bench.unit.reset:
                first.reset_unit = resources.reset_unit
            first.during_outage = run_others  # the sensor unit's ring takes seconds to fill
            stack.enter_context(first.connected(rules, fresh, progress))
        run_others(first)
    return _report(target, rules, runs, started_at, log)


def _check_options(rules: Iterable[str], timeout_s: float | None) -> None:
    for rule in rules:
        if rule not in RULES:
            close = difflib.get_close_matches(rule, RULES, n=1)
            hint = f"did you mean {close[0]}?" if close else f"use one of {', '.join(RULES)}"
            raise InputError(f"there is no rule {rule!r}; {hint}")
    if timeout_s is not None and not (0 < timeout_s <= _MAX_TIMEOUT_S):
        raise InputError(f"the timeout must be above 0 and at most {_MAX_TIMEOUT_S:g} s")


def _unit_runs(target: str | Bench, timeout_s: float | None) -> list[UnitRun]:
    if isinstance(target, str):
        return [UnitRun(None, target, timeout_s or _TIMEOUT_S)]
    runs = [
        UnitRun(
            role, sync.link, timeout_s or sync.timeout_s, under_test=sync.status == "under-test"
        )
        for role, sync in target.sync_units.items()
    ]
    if (unit := target.unit) and unit.speaks_protocol:
        runs.insert(0, UnitRun(SENSOR_ROLE, unit.link, timeout_s or unit.timeout_s))
    if not runs:
        raise InputError("no unit of this bench speaks the protocol; add a [unit] or [sync.tx]")
    return runs


def _lock_target(target: str | Bench) -> AbstractContextManager[BenchResources | None]:
    if isinstance(target, str):  # port 0 is a new port each time, so it needs no lock
        return nullcontext() if target.endswith(":0") else locked([target])
    return powered(target)


def _run_concurrently(
    runs: list[UnitRun],
    sensor: UnitRun | None,
    rules: Collection[str],
    fresh: bool,
    progress: Callable[[str], None],
) -> None:
    """Check the sync units concurrently, because their checks consist mostly of waiting."""
    cancelled = threading.Event()

    def step(text: str) -> None:
        if cancelled.is_set():
            raise CancelledError
        progress(text)

    def run_one(run: UnitRun) -> None:
        with run.connected(rules, fresh, step):
            pass

    if sensor:
        sensor.start_simulated_time()
    with ThreadPoolExecutor(len(runs)) as pool:
        try:
            futures = [pool.submit(run_one, run) for run in runs]
            if sensor:
                sensor.discard_input(lambda: all(future.done() for future in futures))
            for future in futures:
                future.result()
        finally:
            cancelled.set()


def _require_checked(rules: Iterable[str], results: list[RuleResult]) -> None:
    """Raise InputError if a rule that was requested by name was skipped on every unit."""
    for rule in rules:
        own = [result for result in results if result.rule == rule]
        if all(result.verdict == "skipped" for result in own):
            reason = own[0].detail if own else "it is for the other kind of unit"
            raise InputError(f"{rule} cannot be checked here: {reason}")


def _report(
    target: str | Bench,
    rules: Iterable[str],
    runs: list[UnitRun],
    started_at: datetime,
    log: BenchLog,
) -> Conformance:
    results = [result for run in runs for result in run.results]
    errors = [error for run in runs for error in run.errors]
    of_rig = {run.role for run in runs if not run.under_test}
    failures = [result for result in results if result.verdict == "fail"]
    errors += [
        f"{each.unit} is part of the rig and breaks {each.rule}"
        for each in failures
        if each.unit in of_rig
    ]
    failed = any(each.unit not in of_rig for each in failures)
    if not (errors or failed):
        _require_checked(rules, results)
    bench = target if isinstance(target, Bench) else None
    return Conformance(
        verdict="fail" if failed else "error" if errors else "pass",
        simulated=any(run.simulated for run in runs) or bool(bench and bench.simulated),
        error="; ".join(errors) or None,
        bench=bench.name if bench else None,
        started_at=started_at,
        finished_at=datetime.now(UTC),
        units=tuple(run.identity for run in runs if run.identity),
        rules=tuple(results),
        log=tuple(shortened(log.lines, _LOG_LINES, _LOG_LINES)),
    )
