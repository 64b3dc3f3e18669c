"""One stream as it comes in: each position is published exactly once, as samples or as lost."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from wbsn.cext.decoder import Block
from wbsn.host.driver.samples import Cause, Samples
from wbsn.host.driver.sequence import Timeline
from wbsn.host.network.clock import ClockWatch
from wbsn.host.network.items import Began, Ended, Item, Lost, Note
from wbsn.protocol import INDEX_MODULUS, Overrun

COUNTED = (
    "dropouts",
    "reboots",
    "stalls",
    "wraps",
    "counter_slips",
    "damaged_frames",
    "resent_samples",
    "reordered_samples",
    "repeated_samples",
)


@dataclass
class Tally:
    """A unit's totals."""

    samples: int = 0
    lost: Counter[str] = field(default_factory=Counter)
    counts: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(COUNTED, 0)))


class Track:
    def __init__(
        self, began: Began, number: int, limit: int, tally: Tally, publish: Callable[[Item], None]
    ) -> None:
        self.began, self.name, self.number = began, began.stream, number
        self.timeline = Timeline(began.first_index, limit)
        self.clock = ClockWatch(began.rate_hz, began.start_s)
        self.progress_s = began.start_s
        self.outage: Cause | None = None  # explains what is missing before the next live samples
        self._tally, self._publish = tally, publish
        self._uv_per_count = began.channels[0].scale
        self._next_wrap = INDEX_MODULUS - began.first_index
        self._before = Counter(tally.counts)
        publish(began)

    def note(self, text: str, counter: str | None = None) -> None:
        if counter:
            self._tally.counts[counter] += 1
        self._publish(Note(self.name, self.timeline.high, text))

    def mark(self, text: str, now_s: float) -> None:
        """By the host's clock, since in a dropout the newest sample is seconds old."""
        self._publish(Note(self.name, min(self.position_at(now_s), self.timeline.limit), text))

    def take(self, block: Block, arrival_s: float, cause: Cause) -> None:
        """`cause` explains what is missing before the block, unless an outage does."""
        timeline, count = self.timeline, len(block.samples)
        start, high = timeline.position(block.first_index), timeline.high
        repeated = min(start + count, timeline.limit) - min(start, timeline.limit)
        for first, stop in timeline.receive(start, start + count, (self.outage or cause).value):
            rows = slice(first - start, stop - start)
            counts, digital = block.samples[rows], block.digital[rows]
            self._publish(Samples(self.name, first, counts, digital, arrival_s, self._uv_per_count))
            self._tally.samples += stop - first
            self.progress_s, repeated = arrival_s, repeated - (stop - first)
            if first < high:
                kind = "resent_samples" if block.resent else "reordered_samples"
                self._tally.counts[kind] += stop - first
        if repeated:
            self._tally.counts["repeated_samples"] += repeated
        if timeline.high > high:
            self.outage = None
            self._count_wraps()

    def take_overrun(self, overrun: Overrun, cause: Cause) -> None:
        start = self.timeline.position(overrun.first_index)
        if not overrun.flags:
            self.timeline.reach(start, (self.outage or cause).value)
            self.timeline.reach(start + overrun.count, (self.outage or Cause.OVERRUN).value)
        # What is older than an overwritten sample is gone too.
        self.give_up(start if overrun.flags else 0, start + overrun.count)

    def position_at(self, now_s: float) -> int:
        """Where the unit would be by now. Both reckonings can only fall short."""
        silent = math.ceil((now_s - self.progress_s) * self.began.rate_hz)
        return max(self.clock.position_at(now_s), self.timeline.high + silent)

    def give_up(self, start: int, stop: int) -> None:
        for gap in self.timeline.settle(start, stop):
            self._tally.lost[gap.cause] += gap.length
            self._publish(Lost(self.name, gap))

    def end(self, position: int, cause: Cause) -> int:
        """Give up all that is owed up to `position`, and return the stream's length."""
        known = self.timeline.high
        self.timeline.reach(position, cause.value)
        length = self.timeline.high
        self.give_up(0, length)
        counts = {name: self._tally.counts[name] - self._before[name] for name in COUNTED}
        details = {**counts, **self.clock.measured_rate(), "estimated_samples": length - known}
        self._publish(Ended(self.name, length, details))
        return length

    def _count_wraps(self) -> None:
        if self.timeline.high > self._next_wrap:
            self._tally.counts["wraps"] += 1
            self._publish(Note(self.name, self._next_wrap, "the sample counter wrapped"))
            self._next_wrap += INDEX_MODULUS
