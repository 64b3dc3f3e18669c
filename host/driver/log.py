"""The host's copy of a unit's log, and the description of a reset."""

import collections
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Self

from wbsn._util.clock import utc_now
from wbsn._util.text import printable
from wbsn.protocol import INDEX_MODULUS, Diagnostics, Log, ResetReason

KEPT_LINES = 1000
HOST = "host"  # the level of a line that the host wrote about the unit
_RESTARTED = "the unit restarted"
_OMITTED = "[lines omitted]"
_RESETS_KEPT = 10

_REASONS = {
    ResetReason.POWER_ON: "power-on",
    ResetReason.BROWNOUT: "brownout",
    ResetReason.PIN: "reset pin",
    ResetReason.WATCHDOG: "watchdog",
    ResetReason.FAULT: "processor fault",
    ResetReason.SOFTWARE: "software",
}


@dataclass(frozen=True)
class Reset:
    """A unit's restart, with the cause that it reported afterwards."""

    serial: str
    reason: ResetReason = ResetReason.UNKNOWN
    detail: int = 0

    @classmethod
    def of(cls, serial: str, diagnostics: Diagnostics) -> Self:
        return cls(serial, diagnostics.reset_reason, diagnostics.reset_detail)

    def __str__(self) -> str:
        return f"unit {self.serial} restarted ({self.cause})"

    @property
    def cause(self) -> str:
        if self.reason == ResetReason.UNKNOWN and not self.detail:
            return "it gives no reset reason"
        reason = _REASONS.get(self.reason, f"code {self.reason:d}" if self.reason else "unknown")
        return f"reset reason: {reason}" + f", detail 0x{self.detail:08x}" * bool(self.detail)


@dataclass(frozen=True)
class LogLine:
    """One line of a log. Its text is printable, whatever the unit sent."""

    source: str  # a unit's serial, or "console"
    text: str
    level: str | None = None  # "error", "warning", "info", "debug" or "host"
    clock_s: float | None = None  # the unit's own time since its reset
    received_at: datetime = field(default_factory=utc_now)

    def __str__(self) -> str:
        clock = "" if self.clock_s is None else f" [{self.clock_s:.6f}]"
        level = f" {self.level}" if self.level else ""
        time = f"{self.received_at:%H:%M:%S.%f}"[:-3]
        return f"{time} {self.source}{clock}{level}: {self.text}"


def text_of(data: bytes) -> str:
    """Return a unit's bytes as one line, with control codes and invalid UTF-8 escaped."""
    return printable(data.decode(errors="backslashreplace").rstrip("\r\n").expandtabs())


def line_of(serial: str, message: Log) -> LogLine:
    return LogLine(
        serial, text_of(message.text), message.level.name.lower(), message.clock_us / 1e6
    )


def shortened(lines: Sequence[str], last: int, before_reset: int) -> list[str]:
    """Return the last lines of a log, and those that led up to each of its first resets."""
    resets = [at for at, line in enumerate(lines) if f"{HOST}: {_RESTARTED}" in line]
    kept = set(range(max(len(lines) - last, 0), len(lines)))
    for at in resets[:_RESETS_KEPT]:
        kept.update(range(max(at - before_reset, 0), at + 1))
    result: list[str] = []
    for at in sorted(kept):
        result += [_OMITTED] * (at > 0 and at - 1 not in kept) + [lines[at]]
    return result


class UnitLog:
    """The latest lines of a unit's log, across its resets. Any thread may read it."""

    def __init__(self) -> None:
        self._lines: collections.deque[LogLine] = collections.deque(maxlen=KEPT_LINES)
        self._followers: list[Callable[[LogLine], None]] = []
        self._next_number: int | None = None  # unknown at first: an earlier host may have read some
        self._lock = threading.Lock()

    def __iter__(self) -> Iterator[LogLine]:
        with self._lock:
            return iter(list(self._lines))

    def follow(self, take: Callable[[LogLine], None]) -> None:
        """Call `take` with each line so far, and then with each new one from the reading thread."""
        with self._lock:
            for line in self._lines:
                take(line)
            self._followers.append(take)

    def add_message(self, serial: str, message: Log) -> None:
        due = self._next_number
        self._next_number = (message.number + 1) % INDEX_MODULUS
        if due is not None and (lost := message.number - due) > 0:
            self._add(LogLine(serial, f"log messages lost: {lost}", HOST))
        self._add(line_of(serial, message))

    def add_reset(self, reset: Reset) -> None:
        self._next_number = 0
        self._add(LogLine(reset.serial, f"{_RESTARTED} ({reset.cause})", HOST))

    def _add(self, line: LogLine) -> None:
        with self._lock:
            self._lines.append(line)
            for take in self._followers:
                take(line)
