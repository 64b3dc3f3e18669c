"""Checks units against docs/protocol.md."""

import difflib
import threading
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, nullcontext
from datetime import UTC, datetime

from wbsn.errors import InputError
from wbsn.hil.config.bench import Bench
from wbsn.hil.conform.checks import CHECKS
from wbsn.hil.conform.report import Conformance, RuleResult
from wbsn.hil.conform.visit import SENSOR_ROLE, Visit
from wbsn.hil.rig.lock import locked

RULES = tuple(dict.fromkeys(check.rule for check in CHECKS))
_TIMEOUT_S, _MOST_TIMEOUT_S = 10.0, 3600.0


def conform(
    target: str | Bench,
    *,
    rules: Collection[str] = (),
    fresh: bool = False,
    timeout_s: float | None = None,
    progress: Callable[[str], None] = lambda _text: None,
) -> Conformance:
    """Check the unit at a link's URL, or every unit of a bench.

    `rules` limits the run to those and what they build on. `fresh` says that the units were just
    reset. `timeout_s` is the longest wait for a connection or a reply.
    """
    _check_options(rules, timeout_s)
    visits, started_at = _visits_to(target, timeout_s), datetime.now(UTC)
    first = visits[0] if visits[0].role in (None, SENSOR_ROLE) else None
    others = [visit for visit in visits if visit is not first]

    def visit_others(linked_sensor: Visit | None = None) -> None:
        if others:
            _visit_together(others, linked_sensor, rules, fresh, progress)
            others.clear()

    with _claimed(target), ExitStack() as stack:
        if first:
            first.meanwhile = visit_others  # its ring takes seconds to fill
            stack.enter_context(first.made(rules, fresh, progress))
        visit_others(first)
    return _report(target, rules, visits, started_at)


def _check_options(rules: Iterable[str], timeout_s: float | None) -> None:
    for rule in rules:
        if rule not in RULES:
            close = difflib.get_close_matches(rule, RULES, n=1)
            hint = f"did you mean {close[0]}?" if close else f"use one of {', '.join(RULES)}"
            raise InputError(f"there is no rule {rule!r}; {hint}")
    if timeout_s is not None and not (0 < timeout_s <= _MOST_TIMEOUT_S):
        raise InputError(f"the timeout must be above 0 and at most {_MOST_TIMEOUT_S:g} s")


def _visits_to(target: str | Bench, timeout_s: float | None) -> list[Visit]:
    if isinstance(target, str):
        return [Visit(None, target, timeout_s or _TIMEOUT_S)]
    visits = [
        Visit(role, sync.link, timeout_s or sync.timeout_s, under_test=sync.status == "under-test")
        for role, sync in target.sync_units.items()
    ]
    if (unit := target.unit) and not unit.is_lsl:
        visits.insert(0, Visit(SENSOR_ROLE, unit.link, timeout_s or unit.timeout_s))
    if not visits:
        raise InputError("no unit of this bench speaks the protocol; add a [unit] or [sync.tx]")
    return visits


def _claimed(target: str | Bench) -> AbstractContextManager[None]:
    if isinstance(target, str):  # port 0 is a new port each time, and so nobody else's
        return nullcontext() if target.endswith(":0") else locked([target])
    from wbsn.hil.rig import powered  # with the instrument drivers, so slow to load

    return powered(target)


def _visit_together(
    visits: list[Visit],
    sensor: Visit | None,
    rules: Collection[str],
    fresh: bool,
    progress: Callable[[str], None],
) -> None:
    """Sync units spend their checks waiting, so they do it side by side."""
    cancelled = threading.Event()

    def step(text: str) -> None:
        if cancelled.is_set():
            raise CancelledError
        progress(text)

    def make(visit: Visit) -> None:
        with visit.made(rules, fresh, step):
            pass

    if sensor:
        sensor.start_time()
    with ThreadPoolExecutor(len(visits)) as pool:
        try:
            futures = [pool.submit(make, visit) for visit in visits]
            if sensor:
                sensor.discard_input(lambda: all(future.done() for future in futures))
            for future in futures:
                future.result()
        finally:
            cancelled.set()


def _require_checked(rules: Iterable[str], results: list[RuleResult]) -> None:
    """A rule that was asked for by name must not pass for want of being checked."""
    for rule in rules:
        own = [result for result in results if result.rule == rule]
        if all(result.verdict == "skipped" for result in own):
            reason = own[0].detail if own else "it is for the other kind of unit"
            raise InputError(f"{rule} cannot be checked here: {reason}")


def _report(
    target: str | Bench, rules: Iterable[str], visits: list[Visit], started_at: datetime
) -> Conformance:
    results = [result for visit in visits for result in visit.results]
    errors = [error for visit in visits for error in visit.errors]
    of_rig = {visit.role for visit in visits if not visit.under_test}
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
        simulated=any(visit.simulated for visit in visits) or bool(bench and bench.simulated),
        error="; ".join(errors) or None,
        bench=bench.name if bench else None,
        started_at=started_at,
        finished_at=datetime.now(UTC),
        units=tuple(visit.identity for visit in visits if visit.identity),
        rules=tuple(results),
    )
