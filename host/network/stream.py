"""Receives one unit's stream in a network.

`StreamAssembler` lasts as long as the stream, and publishes its samples and losses.
`StreamReceiver` lasts for one connection. It checks frames against the unit's counter, requests
retransmissions and stops the stream.
"""

import collections
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from wbsn.cext.decoder import Block
from wbsn.host.driver.health import DeadChipDetector
from wbsn.host.driver.samples import Cause, Samples, StreamFrame, require_channel_count
from wbsn.host.driver.sequence import SequenceTracker
from wbsn.host.network.connection import UnitConnection
from wbsn.host.network.context import NetworkContext
from wbsn.host.network.events import Began, Ended, Item, Lost, Note, Tick
from wbsn.protocol import (
    INDEX_MODULUS,
    GetStatus,
    Hello,
    Overrun,
    Ping,
    Pong,
    Started,
    Status,
    Stop,
    StreamState,
)
from wbsn.protocol.client import Exchange
from wbsn.protocol.retransmission import LIVE_POLICY, RetransmissionPlanner

_TICKS_PER_END = 16  # the rate is measured between the fastest of this many first and last pings
_SLIP_TOLERANCE_S, _SLIP_TOLERANCE_RATIO = 0.1, 0.01
_COUNTER_NAMES = (
    "dropouts",
    "reboots",
    "stalls",
    "wraps",
    "counter_slips",
    "damaged_frames",
    "resent_samples",
    "reordered_samples",
    "repeated_samples",
    "dead_chip",
    "chip_faults",
    "stray_bytes",
)
PING_S = 2.0
_MAX_UNVERIFIED_JUMP_S = 1.0


def _round_trip_s(tick: Tick) -> float:
    return tick.received_s - tick.sent_s


class ClockMonitor:
    """Compares a unit's sample counter with its own clock and with the host's."""

    def __init__(self, rate_hz: float, start_s: float) -> None:
        self._rate_hz, self._start_s = rate_hz, start_s
        self._early: list[Tick] = []
        self._late: collections.deque[Tick] = collections.deque(maxlen=_TICKS_PER_END)

    def slip(self, tick: Tick) -> int:
        """Return the counter's gain on the clock since the last tick, or 0 if within tolerance."""
        if not self._late:
            return 0
        last = self._late[-1]
        expected = (tick.clock_us - last.clock_us) / 1e6 * self._rate_hz
        gained = tick.position - last.position - expected
        return (
            round(gained)
            if abs(gained) > _SLIP_TOLERANCE_S * self._rate_hz + _SLIP_TOLERANCE_RATIO * expected
            else 0
        )

    def add(self, tick: Tick) -> None:
        if len(self._early) < _TICKS_PER_END:
            self._early.append(tick)
        self._late.append(tick)

    def position_at(self, now_s: float) -> int:
        """Return the position that the counter should have at `now_s`, by the host's clock."""
        last = self._late[-1] if self._late else Tick("", 0, 0, self._start_s, self._start_s)
        return last.position + round((now_s - last.received_s) * self._rate_hz)

    def measured_rate(self) -> dict[str, float | None]:
        """Return the sample rate measured on the host's clock, and a bound on its error."""
        rate_hz = bound_hz = None
        if len(self._late) >= 2:
            half = len(self._late) // 2
            first = min(self._early[:half], key=_round_trip_s)
            last = min(list(self._late)[half:], key=_round_trip_s)
            least_s, most_s = last.sent_s - first.received_s, last.received_s - first.sent_s
            if least_s > 0:
                samples = last.position - first.position
                low_hz, high_hz = (samples - 1) / most_s, (samples + 1) / least_s
                rate_hz, bound_hz = (high_hz + low_hz) / 2, (high_hz - low_hz) / 2
        return {"measured_rate_hz": rate_hz, "measured_rate_bound_hz": bound_hz}


@dataclass
class UnitCounters:
    """A unit's totals over all its streams."""

    samples: int = 0
    flat: bool = False  # whether its latest samples are those of a dead chip
    lost: Counter[str] = field(default_factory=Counter)
    counts: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(_COUNTER_NAMES, 0)))


class StreamAssembler:
    """Publishes each position of a stream exactly once, as samples or as lost."""

    def __init__(
        self,
        began: Began,
        started: Started,
        limit: int,
        counters: UnitCounters,
        publish: Callable[[Item], None],
    ) -> None:
        self.began, self.name, self.started = began, began.stream, started
        self.tracker = SequenceTracker(began.first_index, limit)
        self.clock = ClockMonitor(began.rate_hz, began.start_s)
        self.progress_s = began.start_s
        self.outage: Cause | None = None  # the cause of a gap before the next live samples
        self._counters, self._publish = counters, publish
        self._uv_per_count = began.channels[0].scale
        self._next_wrap = INDEX_MODULUS - began.first_index
        self._counts_at_start = Counter(counters.counts)
        self._chip = DeadChipDetector(began.rate_hz)
        publish(began)

    def note(self, text: str, counter: str | None = None) -> None:
        """Publish a note at the newest sample, and increment `counter` if one is named."""
        if counter:
            self._counters.counts[counter] += 1
        self._publish(Note(self.name, self.tracker.next_position, text))

    def mark(self, text: str, now_s: float) -> None:
        """Publish a note placed by the host's clock, since a dropout delays the newest sample."""
        self._publish(Note(self.name, min(self.position_at(now_s), self.tracker.limit), text))

    def add_block(self, block: Block, arrival_s: float, cause: Cause) -> None:
        """Publish a block's new samples. A gap before it gets `cause`, except in an outage."""
        tracker, count = self.tracker, len(block.samples)
        start, previous_end = tracker.position(block.first_index), tracker.next_position
        repeated = min(start + count, tracker.limit) - min(start, tracker.limit)
        for first, stop in tracker.receive(start, start + count, (self.outage or cause).value):
            rows = slice(first - start, stop - start)
            counts, digital = block.samples[rows], block.digital[rows]
            self._publish(Samples(self.name, first, counts, digital, arrival_s, self._uv_per_count))
            self._counters.samples += stop - first
            self.progress_s, repeated = arrival_s, repeated - (stop - first)
            if first < previous_end:
                kind = "resent_samples" if block.resent else "reordered_samples"
                self._counters.counts[kind] += stop - first
            else:
                self._check_chip(counts)
        if repeated:
            self._counters.counts["repeated_samples"] += repeated
        if tracker.next_position > previous_end:
            self.outage = None
            self._count_wraps()

    def add_overrun(self, overrun: Overrun, cause: Cause) -> None:
        start = self.tracker.position(overrun.first_index)
        if not overrun.flags:
            self.tracker.advance_to(start, (self.outage or cause).value)
            self.tracker.advance_to(start + overrun.count, (self.outage or Cause.OVERRUN).value)
        # Samples older than an overwritten one are lost too.
        self.give_up(start if overrun.flags else 0, start + overrun.count)

    def position_at(self, now_s: float) -> int:
        """Return the estimated position. Both estimates are lower bounds, so use the larger."""
        since_progress = math.ceil((now_s - self.progress_s) * self.began.rate_hz)
        return max(self.clock.position_at(now_s), self.tracker.next_position + since_progress)

    def give_up(self, start: int, stop: int) -> None:
        """Publish the missing samples in this range as lost."""
        for gap in self.tracker.resolve(start, stop):
            self._counters.lost[gap.cause] += gap.length
            self._publish(Lost(self.name, gap))

    def end(self, position: int, cause: Cause) -> int:
        """Publish everything missing before `position` as lost, and return the stream's length."""
        known = self.tracker.next_position
        self.tracker.advance_to(position, cause.value)
        length = self.tracker.next_position
        self.give_up(0, length)
        counts = {
            name: self._counters.counts[name] - self._counts_at_start[name]
            for name in _COUNTER_NAMES
        }
        details = {**counts, **self.clock.measured_rate(), "estimated_samples": length - known}
        self._publish(Ended(self.name, length, details))
        return length

    def _check_chip(self, counts: NDArray[np.int16]) -> None:
        chip, was_dead = self._chip, self._chip.dead
        chip.add(counts)
        self._counters.flat = chip.dead
        if chip.dead and not was_dead:
            self._counters.counts["dead_chip"] += 1
            began = max(self.tracker.next_position - chip.flat_samples, 0)
            text = f"{chip.describe()}: the chip is dead, or every input is saturated"
            self._publish(Note(self.name, began, text))
        elif was_dead and not chip.dead:
            self.note("the channels show a signal again")

    def _count_wraps(self) -> None:
        if self.tracker.next_position > self._next_wrap:
            self._counters.counts["wraps"] += 1
            self._publish(Note(self.name, self._next_wrap, "the sample counter wrapped"))
            self._next_wrap += INDEX_MODULUS


class StreamReceiver:
    """Feeds a `StreamAssembler` from one connection.

    After a reconnection or a long jump in the index, frames are held until a ping confirms the
    unit's counter. If the ping shows that the stream cannot continue, `on_broken` is called.
    """

    def __init__(
        self,
        assembler: StreamAssembler,
        connection: UnitConnection,
        hello: Hello,
        context: NetworkContext,
        on_broken: Callable[[Cause, str], None],
    ) -> None:
        self._assembler, self._tracker, self._connection = assembler, assembler.tracker, connection
        self._hello, self._context, self._on_broken = hello, context, on_broken
        self._planner = RetransmissionPlanner(LIVE_POLICY, hello, assembler.started)
        self._retransmitting = False
        self._held: list[tuple[StreamFrame, float]] | None = []
        self._verified_position = 0  # the counter is known to have reached this
        self._stop_sent = self._stopped = False
        self._ping_due_s = 0.0
        self.reconnecting = False  # True until a ping shows that the stream is the same

    def receive(self, frame: StreamFrame, arrival_s: float) -> None:
        if frame.stream != self._assembler.started.stream:
            return
        if self._held is None and self._is_unverified_jump(frame):
            self._held = []
            self._ping_due_s = 0.0 if self._ping_due_s < math.inf else self._ping_due_s
        if self._held is None:
            self._apply(frame, arrival_s)
        else:
            self._held.append((frame, arrival_s))

    def poll(self, now_s: float) -> None:
        if self._held is None:
            if self._tracker.missing:
                self._retransmit()
            should_stop = (
                self._context.stopping or self._tracker.next_position >= self._tracker.limit
            )
            if should_stop and not self._stop_sent:
                self._stop_sent = True
                self._connection.submit(Stop(), self._on_stop_status)
        if now_s >= self._ping_due_s:
            self._ping_due_s = math.inf
            self._connection.submit(Ping(), self._on_pong)

    @property
    def finished(self) -> bool:
        return self._stopped and self._tracker.complete

    def _retransmit(self) -> None:
        """Give up on samples that have left the unit's ring, and begin a round for the rest."""
        assembler, tracker = self._assembler, self._tracker
        # The unit sends resent samples before live ones, so these cannot still be in transit.
        assembler.give_up(0, self._planner.oldest_available(tracker.next_position))
        if self._retransmitting or not tracker.missing:
            return
        missing = (range(gap.start, gap.stop) for gap in tracker.missing)
        requests, abandoned = self._planner.next_round(missing, tracker.next_position)
        for positions in abandoned:
            assembler.give_up(positions.start, positions.stop)
        if requests:
            # All share one round trip. If one is lost or refused, the next round repeats it.
            self._retransmitting = True
            self._connection.submit(GetStatus(), self._on_resend_status, preamble=requests)

    def _on_resend_status(self, answer: Exchange[Status]) -> None:
        if answer.reply.resend_pending:
            self._connection.submit(GetStatus(), self._on_resend_status)
        else:
            self._assembler.give_up(0, self._tracker.position(answer.reply.oldest_index))
            self._retransmitting = False

    def _is_unverified_jump(self, frame: StreamFrame) -> bool:
        if isinstance(frame, Block):
            position = self._tracker.position(frame.first_index)
        elif isinstance(frame, Overrun):
            position = self._tracker.position(frame.first_index) + frame.count
        else:
            position = self._tracker.position(frame.end_index)
        known = max(self._tracker.next_position, self._verified_position)
        slack = _MAX_UNVERIFIED_JUMP_S * self._hello.rate_hz
        return position > known + slack and self._tracker.next_position < self._tracker.limit

    def _loss_cause(self) -> Cause:
        return Cause.CORRUPTION if self._connection.decoder.counters.skipped_bytes else Cause.LINK

    def _apply(self, frame: StreamFrame, arrival_s: float) -> None:
        tracker = self._tracker
        if isinstance(frame, Block):
            require_channel_count(self._hello, frame.samples)
            contiguous = tracker.position(frame.first_index) <= tracker.next_position
            self._assembler.add_block(
                frame, arrival_s, Cause.LINK if contiguous else self._loss_cause()
            )
        elif isinstance(frame, Overrun):
            self._assembler.add_overrun(frame, self._loss_cause())
        else:
            self._advance_to_index(frame.end_index)

    def _advance_to_index(self, index: int) -> None:
        cause = self._assembler.outage or self._loss_cause()
        self._tracker.advance_to(self._tracker.position(index), cause.value)

    def _on_pong(self, answer: Exchange[Pong]) -> None:
        pong, assembler = answer.reply, self._assembler
        position = self._tracker.position(pong.counter)
        tick = Tick(assembler.name, position, pong.clock_us, answer.sent_s, answer.received_s)
        if pong.state == StreamState.IDLE or pong.stream != assembler.started.stream:
            return self._on_broken(Cause.REBOOT, "the unit no longer has its stream")
        if slip := assembler.clock.slip(tick):
            text = f"the counter slipped {slip:+} samples against the clock"
            return self._on_broken(Cause.COUNTER, text)
        if self.reconnecting:
            self.reconnecting = False
            assembler.note("reconnected", "dropouts")
        assembler.clock.add(tick)
        self._context.publish(tick)
        self._verified_position = position
        # Ping at multiples of the period, so that all units are asked together and the loop can
        # sleep in between.
        self._ping_due_s = (answer.received_s // PING_S + 1) * PING_S
        self._release_held()
        incomplete = self._tracker.position(pong.end_index) < self._tracker.limit
        if pong.state == StreamState.ENDED and incomplete and not self._context.stopping:
            self._on_broken(Cause.STALL, "the unit ended its stream without a Stop command")
        return None

    def _release_held(self) -> None:
        """Apply the held frames. All predate the pong, so any beyond its counter is invalid."""
        held, self._held = self._held or [], None
        for frame, arrival_s in held:
            if not self._is_unverified_jump(frame):
                self._apply(frame, arrival_s)
            else:
                self._assembler.note(
                    "dropped a frame whose index is ahead of the counter", "damaged_frames"
                )

    def _on_stop_status(self, answer: Exchange[Status]) -> None:
        """Find the stream's end by polling the status, because the end marker can be lost."""
        status, tracker = answer.reply, self._tracker
        end = max(tracker.position(status.end_index), tracker.next_position)
        tracker.limit, self._stopped = min(tracker.limit, end), True
        if status.state == StreamState.ENDED and self._held is None:
            self._advance_to_index(status.end_index)
        elif tracker.next_position < tracker.limit:
            self._connection.submit(GetStatus(), self._on_stop_status)
