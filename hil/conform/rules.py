"""The types and assertions with which a check of a protocol rule is written."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

from wbsn.errors import DeviceError
from wbsn.protocol import Capability, UnitKind

SENSOR, SYNC = (UnitKind.SENSOR,), (UnitKind.SYNC,)
BOTH = SENSOR + SYNC

# A check returns None, a `Measured` figure, or text that names the part it could not check.
_Run = TypeVar("_Run", bound=Callable[[Any], str | None])


class Transmission(NamedTuple):
    """Bytes that one side sent over the link."""

    sender: Literal["host", "unit"]
    data: bytes


class Measured(str):
    """A measured figure to show beside a rule that passed."""


class Violation(DeviceError):
    """A broken rule. If `rule` is None, it is the rule that is being checked.

    `lines` is the traffic to show as evidence, and defaults to the most recent.
    """

    def __init__(
        self, problem: str, rule: str | None = None, lines: Sequence[Transmission] = ()
    ) -> None:
        super().__init__(problem)
        self.rule, self.lines = rule, tuple(lines)


class UnsolicitedHello(Violation):
    """A `Hello` with token 0 came in the middle of a connection, as it does after a reset."""


class NotCheckable(Exception):
    """The rule cannot be checked on this unit or link."""


class Undecided(NotCheckable):
    """The rule applies, but this host or link was too slow or irregular to decide it."""


def require(holds: object, problem: str, rule: str | None = None) -> None:
    if not holds:
        raise Violation(problem, rule)


def require_equal(what: str, found: object, expected: object, rule: str | None = None) -> None:
    require(found == expected, f"{what} is {shown(found)}, expected {shown(expected)}", rule)


def require_fields(message: object, **expected: object) -> None:
    for name, value in expected.items():
        require_equal(f"{type(message).__name__}.{name}", getattr(message, name), value)


def shown(value: object) -> str:
    return str(getattr(value, "name", None) or value)


@dataclass(frozen=True)
class Check:
    """The function that checks one rule, and the conditions for running it."""

    rule: str
    kinds: tuple[UnitKind, ...]
    run: Callable[[Any], str | None]
    needs: Capability
    # The rules that this check depends on. It is skipped if one of them is broken. If one of them
    # fails only during this check, the failure is attributed to this check's rule.
    after: tuple[str, ...]


class CheckList(list[Check]):
    """A group of checks, in the order in which they are defined."""

    def of(
        self, rule: str, kinds: tuple[UnitKind, ...], *after: str, needs: int = 0
    ) -> Callable[[_Run], _Run]:
        """Return a decorator that registers the check of `rule`, which depends on `after`."""

        def add(run: _Run) -> _Run:
            self.append(Check(rule, kinds, run, Capability(needs), after))
            return run

        return add
