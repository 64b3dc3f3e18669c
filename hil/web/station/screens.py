"""The screens that the operator sees, and the one instruction that each of them gives.

Screens are immutable, so any thread can read the current one.
"""

import secrets
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from wbsn.hil.results.board import ATTEMPTS, PASSING, BoardStatus, outcome_of
from wbsn.hil.results.record import Record
from wbsn.hil.runs import Progress
from wbsn.hil.web.station.history import BoardHistory
from wbsn.hil.web.station.interlocks import Lockout


@dataclass(frozen=True)
class _Screen:
    # All the screens of one scan share it.
    id: str = field(default_factory=lambda: secrets.token_hex(8), kw_only=True)


@dataclass(frozen=True)
class ReadyScreen(_Screen):
    kind: ClassVar = "ready"


@dataclass(frozen=True)
class Prompt:
    id: str  # The answer repeats it, so that one key press cannot confirm two prompts.
    text: str


@dataclass(frozen=True)
class TestingScreen(_Screen):
    kind: ClassVar = "testing"
    serial: str
    progress: Progress
    prompt: Prompt | None = None
    stopping: bool = False
    ignored_scan: str | None = None


@dataclass(frozen=True)
class UntestedScreen(_Screen):
    """The outcome of a scan that produced no record."""

    kind: ClassVar = "untested"
    serial: str
    code: str
    reason: str
    board: BoardHistory | None = None  # if that is why the scan was refused

    @property
    def station_fault(self) -> bool:
        return self.code in ("station_error", "disk_full")


@dataclass(frozen=True)
class ResultScreen(_Screen):
    """The only screen with a verdict. Its record has been read back from the disk."""

    kind: ClassVar = "done"
    run_id: str
    record: Record
    board: BoardHistory | None  # None for the reference board
    status: BoardStatus  # after this test
    out_of_attempts: bool = False
    differences: tuple[str, ...] = ()  # from the reference board's stored values

    @property
    def outcome(self) -> str:
        outcome = outcome_of(self.record)
        if self.board is None and outcome in ATTEMPTS:
            return "reference_disagrees" if self.differences else "reference_agrees"
        return outcome


StationScreen = ReadyScreen | TestingScreen | UntestedScreen | ResultScreen


@dataclass(frozen=True)
class StationHealth:
    """The station's lockout and warnings, which do not depend on the board."""

    lockout: Lockout | None = None
    warnings: tuple[str, ...] = ()


class Banner(NamedTuple):
    style: str
    heading: str
    advice: str
    sound: str


_NEXT = " Scan the next board."
_ASIDE = "Set this board aside for the engineer."
_ENGINEER = "Call the engineer."
_RESULTS = {
    "pass": Banner("pass", "✓ PASS", "The record is saved." + _NEXT, "pass"),
    "marginal": Banner(
        "marginal", "! MARGINAL PASS", "Inside its limits, but close to one." + _NEXT, "marginal"
    ),
    "fail": Banner("fail", "✕ FAIL", "Set this board aside." + _NEXT, "fail"),
    "undecided": Banner("aside", "? UNDECIDED", f"{_ASIDE} A retest cannot pass it.", "undecided"),
    "no_answer": Banner(
        "reseat", "? NO ANSWER", "Reseat the board, and scan it once more.", "no_answer"
    ),
    "rig": Banner(
        "error",
        "? RIG ERROR",
        "This says nothing about the board. Fix the cause, and scan it again.",
        "error",
    ),
    "incomplete": Banner(
        "error", "? INCOMPLETE", f"A required step was not done. {_ENGINEER}", "error"
    ),
    "interrupted": Banner("untested", "STOPPED", "Scan the board again to test it.", "refused"),
    "measured": Banner(
        "ready", "MEASURED", "The plan has no limits, so there is no verdict.", "refused"
    ),
    "reference_agrees": Banner(
        "ready", "REFERENCE AGREES", "Put the reference board away." + _NEXT, "reference"
    ),
    "reference_disagrees": Banner(
        "error",
        "? REFERENCE DIFFERS",
        "The bench or the reference board has changed, so the station is locked. " + _ENGINEER,
        "error",
    ),
}
_LOCKED = Banner("error", "STATION LOCKED", _ENGINEER, "error")
_LOCKOUTS = {
    "disk_full": _LOCKED._replace(
        heading="DISK FULL", advice=f"No board can be tested. {_ENGINEER}"
    ),
    "calibration": _LOCKED,
    "consecutive_failures": _LOCKED,
    "reference_disagrees": _LOCKED,
    "reference_due": Banner(
        "reseat", "REFERENCE DUE", "Put the reference board in the fixture, and scan it.", "refused"
    ),
    "operator_required": Banner("reseat", "SIGN IN", "Press F2, and enter your name.", "refused"),
    "work_order_required": Banner(
        "reseat", "SIGN IN", "Press F2, and enter the work order.", "refused"
    ),
}
_BOARD_REFUSED = Banner("aside", "SET ASIDE", "Give this board to the engineer.", "refused")
_UNTESTED = {
    **_LOCKOUTS,
    "retest_limit": _BOARD_REFUSED,
    "rejected": _BOARD_REFUSED._replace(advice="Put this board with the rejects."),
    "station_error": Banner(
        "error", "? STATION ERROR", f"This board has no verdict. {_ENGINEER}", "error"
    ),
}
_NOT_TESTED = Banner("untested", "NOT TESTED", "Scan again, or scan the next board.", "refused")
_READY = Banner("ready", "READY", "Put a board in the fixture, and scan its label.", "")


def is_lockout(code: str) -> bool:
    return code in _LOCKOUTS


def shows_lockout(screen: StationScreen) -> bool:
    """Return whether the screen's own banner says that the station is locked, if it is."""
    if isinstance(screen, ResultScreen):
        return screen.outcome == "reference_disagrees"
    return not isinstance(screen, UntestedScreen) or screen.code in _LOCKOUTS


def lockout_banner(lockout: Lockout) -> Banner:
    return _LOCKOUTS[lockout.code]


def banner_of(
    screen: ReadyScreen | UntestedScreen | ResultScreen, lockout: Lockout | None
) -> Banner:
    if isinstance(screen, ReadyScreen):
        return (lockout_banner(lockout) if lockout else _READY)._replace(sound="")
    if isinstance(screen, UntestedScreen):
        banner = _UNTESTED.get(screen.code, _NOT_TESTED)
    else:
        banner = _result_banner(screen)
    if lockout and not shows_lockout(screen):
        # The page shows the lockout too, so nothing here may ask for another scan.
        advice = banner.advice.removesuffix(_NEXT)
        return banner._replace(advice="" if "scan" in advice.lower() else advice)
    return banner


def _result_banner(screen: ResultScreen) -> Banner:
    outcome, calibration = screen.outcome, screen.record.calibration
    banner = _RESULTS[outcome]
    if outcome == "no_answer" and screen.board:
        earlier = [test.outcome for test in screen.board.entries[:-1] if test.outcome in ATTEMPTS]
        was_reseated = screen.status.failures > 1 and earlier[-1:] == ["no_answer"]
        if was_reseated or screen.out_of_attempts:
            return banner._replace(style="aside", advice=_ASIDE, sound="fail")
    if outcome in PASSING and calibration and calibration.problem:
        advice = f"The calibration {calibration.problem}. Tell the engineer."
        return Banner("marginal", "! UNCALIBRATED PASS", advice, "marginal")
    return banner
