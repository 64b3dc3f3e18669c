"""What a network tells its subscribers.

A *stream* is one unit's samples on one unbroken clock. It is named by the unit's serial, and after
a reboot by "SERIAL.2" and so on. A *position* counts a stream's samples from 0, lost ones included.
"""

import collections
import heapq
import itertools
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Any, NamedTuple, Self

from wbsn.host.driver.samples import Cause, Samples
from wbsn.host.recording import Channel, Gap, joined_gaps

_ITEM_BYTES = 512  # about what Python spends on one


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


class Subscription:
    """Items in order of arrival, so resent samples come after later ones, unless `ordered`.

    Samples that do not fit in the backlog become `Lost` with the cause "host overflow", for this
    subscriber alone.
    """

    def __init__(self, backlog_bytes: int, ordered: bool, samples: bool) -> None:
        self._wants_samples = samples
        self.overflow_samples = 0
        self._closed = threading.Event()
        self._room = self._backlog_bytes = backlog_bytes
        self._order = _Order() if ordered and samples else None
        self._items: list[Item] = []
        self._entries: dict[str, int] = {}  # where this subscriber came into each stream
        self._latest_loss: dict[str, int] = {}  # where in `_items`, by stream
        self._changed = threading.Condition()

    @property
    def closed(self) -> bool:
        return self._closed.is_set()

    @property
    def waiting_bytes(self) -> int:
        return self._backlog_bytes - self._room

    def take(self, timeout_s: float) -> list[Item]:
        """Everything that is waiting. Empty if nothing comes in time, or once closed."""
        with self._changed:
            self._changed.wait_for(lambda: self._items or self.closed, timeout_s)
            items, self._items, self._room = self._items, [], self._backlog_bytes
            self._latest_loss.clear()
        return self._order.arrange(items) if self._order else items

    def wait_closed(self, timeout_s: float) -> bool:
        return self._closed.wait(timeout_s)

    def __iter__(self) -> Iterator[Item]:
        """Until this or the network is closed."""
        while self._items or not self.closed:
            yield from self.take(1.0)

    def close(self) -> None:
        """Nothing more comes in. What is waiting can still be taken."""
        with self._changed:
            self._closed.set()
            self._changed.notify_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def put(self, items: list[Item]) -> None:
        """For the network."""
        with self._changed:
            for item in () if self.closed else items:
                if self._wants_samples or not isinstance(item, Samples):
                    self._put(item)
            self._changed.notify_all()

    def _put(self, item: Item) -> None:
        if isinstance(item, Began):
            self._entries[item.stream] = item.position
        elif isinstance(item, Samples | Lost) and span_of(item)[0] < self._entries[item.stream]:
            return  # from a hole that was open when this subscriber came in
        if self._room > 0:
            self._items.append(item)
            self._room -= _ITEM_BYTES + (item.counts.nbytes if isinstance(item, Samples) else 0)
        elif isinstance(item, Samples):
            self.overflow_samples += item.count
            self._lose(item.stream, Gap(item.position, item.count, Cause.HOST.value))
        elif isinstance(item, Lost):
            self._lose(*item)
        elif isinstance(item, Began | Ended) or len(self._items) * _ITEM_BYTES < self._spare_bytes:
            self._items.append(item)

    @property
    def _spare_bytes(self) -> int:
        """Notes and statuses are still taken when samples no longer are, up to this much."""
        return 2 * self._backlog_bytes + (1 << 20)

    def _lose(self, stream: str, gap: Gap) -> None:
        """Adjoining losses are joined, so a consumer that never returns costs no more memory."""
        at = self._latest_loss.get(stream)
        if at is not None and isinstance(latest := self._items[at], Lost):
            both = joined_gaps([latest.gap, gap])
            if len(both) == 1:
                self._items[at] = Lost(stream, both[0])
                return
        self._latest_loss[stream] = len(self._items)
        self._items.append(Lost(stream, gap))


class _Order:
    """Holds back what lies beyond a hole, until the hole is resent or given up."""

    def __init__(self) -> None:
        self._next: dict[str, int] = {}
        self._held: dict[str, list[tuple[int, int, int, Item]]] = collections.defaultdict(list)
        self._ties = itertools.count()

    def arrange(self, items: list[Item]) -> list[Item]:
        return [ready for item in items for ready in self._admit(item)]

    def _admit(self, item: Item) -> Iterator[Item]:
        if not isinstance(item, Samples | Lost):
            if isinstance(item, Began):
                self._next[item.stream] = item.position
            yield item
            return
        start, length = span_of(item)
        held = self._held[item.stream]
        heapq.heappush(held, (start, next(self._ties), length, item))
        while held and held[0][0] == self._next[item.stream]:
            _, _, length, ready = heapq.heappop(held)
            self._next[item.stream] += length
            yield ready


def span_of(item: Samples | Lost) -> tuple[int, int]:
    """Its first position and its length."""
    if isinstance(item, Samples):
        return item.position, item.count
    return item.gap.start, item.gap.length
