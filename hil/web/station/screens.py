"""What the operator is shown. Each is immutable, so any thread can read the current one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from wbsn.hil.results.record import Record
from wbsn.hil.runs import Progress
from wbsn.hil.web.station.shelf import Entry


@dataclass(frozen=True)
class Ready:
    kind: ClassVar = "ready"


@dataclass(frozen=True)
class Prompt:
    id: str  # an answer names it, so that one key press never confirms two
    text: str


@dataclass(frozen=True)
class Testing:
    kind: ClassVar = "testing"
    serial: str
    progress: Progress
    prompt: Prompt | None = None
    stopping: bool = False


@dataclass(frozen=True)
class Untested:
    """A scan that left no record."""

    kind: ClassVar = "untested"
    serial: str
    reason: str
    broken: bool = False  # the station is at fault, not the scan


@dataclass(frozen=True)
class Done:
    """The only screen with a verdict. Its record was read back from the disk."""

    kind: ClassVar = "done"
    run_id: str
    record: Record
    attempts: Sequence[Entry]


Screen = Ready | Testing | Untested | Done
