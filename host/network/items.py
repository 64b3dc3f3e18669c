"""What a network tells its subscribers.

A *stream* is one unit's samples on one unbroken clock. It is named by the unit's serial, and after
a reboot by "SERIAL.2" and so on. A *position* counts a stream's samples from 0, lost ones included.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Any, NamedTuple

from wbsn.host.driver.samples import Samples
from wbsn.host.recording import Channel, Gap


@dataclass(frozen=True)
class Began:
    """Comes before all else of its stream. A late subscriber comes in at `position`."""

    stream: str
    serial: str
    channels: tuple[Channel, ...]  # the analog ones, then the digital input
    rate_hz: float
    first_index: int  # the unit's counter at position 0
    start_s: float  # about when that was, on time.monotonic
    started_at: datetime
    details: Mapping[str, Any]
    position: int = 0


class Lost(NamedTuple):
    """Samples that will never come."""

    stream: str
    gap: Gap


class Note(NamedTuple):
    """An event at a stream's position. With no stream, it concerns the network."""

    stream: str | None
    position: int
    text: str


class Tick(NamedTuple):
    """The unit's counter and clock, read between two times on time.monotonic."""

    stream: str
    position: int
    clock_us: int
    sent_s: float
    received_s: float


class Ended(NamedTuple):
    """Every position before `length` has been given as samples or as lost."""

    stream: str
    length: int
    details: Mapping[str, Any]


class State(StrEnum):
    JOINING = "joining"
    READY = "ready"
    STREAMING = "streaming"
    STALLED = "stalled"  # connected, but no samples come
    AWAY = "away"
    DONE = "done"
    MISSING = "missing"  # away or stalled when the recording ended


@dataclass(frozen=True)
class UnitStatus:
    """One unit, over all its streams."""

    serial: str
    state: State
    band: str | None
    simulated: bool
    battery_mv: int | None
    rssi_dbm: int | None
    rate_hz: float  # samples that arrived in a second, lately
    seconds: float  # of its own time, lost samples included
    samples: int
    lost: Mapping[str, int]  # samples, by cause
    counts: Mapping[str, int]  # dropouts, reboots, wraps, stalls and the rest

    @property
    def lost_samples(self) -> int:
        return sum(self.lost.values())


Item = Began | Samples | Lost | Note | Tick | Ended | UnitStatus
