"""Runs the checks of one unit, and attributes each violation and each reset to a rule."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Literal

from wbsn.errors import LinkError, RigError
from wbsn.hil.conform.checks import CHECKS
from wbsn.hil.conform.probes import Probe
from wbsn.hil.conform.report import Evidence, RuleResult
from wbsn.hil.conform.rules import (
    Check,
    Measured,
    NotCheckable,
    Transmission,
    Undecided,
    Violation,
)
from wbsn.protocol import Ping, SetLogging


def failure_result(
    role: str, rule: str, violation: Violation, recent: Sequence[Transmission]
) -> RuleResult:
    evidence = tuple(map(Evidence.of, violation.lines or recent))
    return RuleResult(
        unit=role, rule=rule, verdict="fail", detail=str(violation), evidence=evidence
    )


class RuleRunner:
    """Runs one unit's checks in order, and attributes each violation to a rule."""

    def __init__(
        self, role: str, unit: Probe, only: Collection[str], reset_unit: Callable[[], None] | None
    ) -> None:
        self._reset_unit = reset_unit
        self.results: dict[str, RuleResult] = {}
        self.errors: list[str] = []
        self._role, self._unit = role, unit
        self._checks = {check.rule: check for check in CHECKS if unit.hello.kind in check.kinds}
        self._blocked: dict[str, str] = {}  # maps a rule to the broken rule that blocks it
        named = [rule for rule in self._checks if rule in only or not only]
        self._wanted = set(named).union(*map(self._dependencies, named))

    def run(self, progress: Callable[[str], None]) -> None:
        wanted = [check for check in self._checks.values() if check.rule in self._wanted]
        try:
            for check in wanted:
                if check.rule not in self.results:
                    progress(f"{self._role}: {check.rule}")
                    self._run_one(check)
        except RigError as error:
            self.errors.append(f"while checking {check.rule} of {self._role}: {error}")
            for check in wanted:
                if check.rule not in self.results:
                    self._record(check.rule, "skipped", "the link was lost")

    def _dependencies(self, rule: str) -> set[str]:
        """Return all rules that this one depends on, directly or indirectly."""
        after = self._checks[rule].after
        return set(after).union(*map(self._dependencies, after))

    def _run_one(self, check: Check) -> None:
        blockers = sorted(self._dependencies(check.rule) & self._blocked.keys())
        if blockers:
            self._block(check.rule, self._blocked[blockers[0]])
        elif check.needs not in self._unit.hello.capabilities:
            self._record(check.rule, "skipped", f"the unit lacks the capability {check.needs.name}")
        else:
            self._attempt(check)

    def _attempt(self, check: Check) -> None:
        client = self._unit.client
        detail, error, prepared = None, None, False
        try:
            self._prepare(check)
            prepared = True
            detail = check.run(self._unit)
            client.ask(Ping())  # any stray reply that the check caused arrives before this
        except (NotCheckable, Violation, LinkError) as raised:
            error = raised
        recent, lost = client.recent, None
        if isinstance(error, Violation | LinkError):
            lost = self._find_unit()
        if event := self._reset_or_hang(lost):  # It explains whatever else went wrong.
            self._fail(check.rule, Violation(event, lines=recent))
            error, lost = None, lost and self._find_unit()
        elif isinstance(error, Violation):
            error.lines = error.lines or tuple(recent)
            (self._attribute if prepared else self._skip_unprepared)(check, error)
        elif isinstance(error, NotCheckable):
            self._record(check.rule, "skipped", str(error))
            if isinstance(error, Undecided):
                self.errors.append(f"{check.rule} of {self._role} is undecided: {error}")
        elif error is None:
            self._record(check.rule, "pass", detail)
        while client.deferred:
            violation = client.deferred.pop(0)
            self._fail(violation.rule or check.rule, violation)
        if link_error := (error if isinstance(error, LinkError) else lost):
            raise link_error

    def _find_unit(self) -> LinkError | None:
        """Resynchronise with the unit. Return the error if it does not answer."""
        try:
            with suppress(Violation):
                self._unit.client.find_unit()
        except LinkError as error:
            return error
        return None

    def _reset_or_hang(self, lost: LinkError | None) -> str | None:
        """Return a sentence if the unit has reset, or is silent until the bench resets it."""
        client = self._unit.client
        if reset := client.take_reset():
            return f"the unit restarted during this check ({reset.cause})"
        if lost and self._reset_unit:
            self._reset_unit()
            if not self._find_unit() and client.take_reset():
                return "the unit stopped answering until the bench's reset command was run"
        return None

    def _prepare(self, check: Check) -> None:
        unit = self._unit
        unit.client.stream = None
        if check.after:  # checks without dependencies see the unit as it was found
            unit.reset_state()
            if unit.can(SetLogging(True)):  # to record its last messages if it crashes
                unit.client.exchange(SetLogging(True))
        unit.client.clear_log()

    def _skip_unprepared(self, check: Check, violation: Violation) -> None:
        self._fail(rule := violation.rule or self._unit.RESET_RULE, violation)
        self._record(check.rule, "skipped", f"cannot be judged while {rule} is broken")

    def _attribute(self, check: Check, violation: Violation) -> None:
        rule = violation.rule or check.rule
        if rule in self._dependencies(check.rule):
            rule = check.rule
        self._fail(rule, violation)
        self._blocked[rule] = rule
        if rule != check.rule:
            self._block(check.rule, rule)

    def _fail(self, rule: str, violation: Violation) -> None:
        if rule not in self.results or self.results[rule].verdict != "fail":
            self.results[rule] = failure_result(
                self._role, rule, violation, self._unit.client.recent
            )

    def _block(self, rule: str, broken: str) -> None:
        self._blocked[rule] = broken
        self._record(rule, "skipped", f"cannot be judged while {broken} is broken")

    def _record(self, rule: str, verdict: Literal["pass", "skipped"], detail: str | None) -> None:
        partial = verdict == "pass" and not isinstance(detail, Measured | None)
        if rule in self.results and self.results[rule].verdict == "fail":
            return
        self.results[rule] = RuleResult(
            unit=self._role, rule=rule, verdict=verdict, detail=detail, partial=partial
        )
