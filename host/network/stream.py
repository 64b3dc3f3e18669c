"""One stream as it comes in: each position is published exactly once, as samples or as lost."""

import collections
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from wbsn.cext.decoder import Block
from wbsn.host.driver.samples import Cause, Samples, StreamFrame, require_width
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

_ENDS = 16  # the quickest of this many pings stands for each end of a stream
_SLACK_S, _SLACK_RATIO = 0.1, 0.01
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
PING_S = 2.0
_BELIEVED_JUMP_S = 1.0


def _round_trip_s(tick: Tick) -> float:
    return tick.received_s - tick.sent_s


class ClockMonitor:
    def __init__(self, rate_hz: float, start_s: float) -> None:
        self._rate_hz, self._start_s = rate_hz, start_s
        self._early: list[Tick] = []
        self._late: collections.deque[Tick] = collections.deque(maxlen=_ENDS)

    def slip(self, tick: Tick) -> int:
        """Samples that the counter has gained on the unit's clock since the last tick, if any."""
        if not self._late:
            return 0
        last = self._late[-1]
        due = (tick.clock_us - last.clock_us) / 1e6 * self._rate_hz
        gained = tick.position - last.position - due
        return round(gained) if abs(gained) > _SLACK_S * self._rate_hz + _SLACK_RATIO * due else 0

    def add(self, tick: Tick) -> None:
        if len(self._early) < _ENDS:
            self._early.append(tick)
        self._late.append(tick)

    def position_at(self, now_s: float) -> int:
        """Where the counter should be by now, going by the host's clock."""
        last = self._late[-1] if self._late else Tick("", 0, 0, self._start_s, self._start_s)
        return last.position + round((now_s - last.received_s) * self._rate_hz)

    def measured_rate(self) -> dict[str, float | None]:
        """Samples in a second of the host's clock, and the most by which that can be wrong."""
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
    """A unit's totals."""

    samples: int = 0
    lost: Counter[str] = field(default_factory=Counter)
    counts: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(COUNTED, 0)))


class StreamAssembler:
    def __init__(
        self,
        began: Began,
        started: Started,
        limit: int,
        tally: UnitCounters,
        publish: Callable[[Item], None],
    ) -> None:
        self.began, self.name, self.started = began, began.stream, started
        self.timeline = SequenceTracker(began.first_index, limit)
        self.clock = ClockMonitor(began.rate_hz, began.start_s)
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


class StreamReceiver:
    """Frames wait, after a reconnection or a long jump, until a ping shows that they fit in.

    `broken` is called if they do not: the stream can then not go on.
    """

    def __init__(
        self,
        track: StreamAssembler,
        connection: UnitConnection,
        hello: Hello,
        context: NetworkContext,
        broken: Callable[[Cause, str], None],
    ) -> None:
        self._track, self._timeline, self._connection = track, track.timeline, connection
        self._hello, self._context, self._broken = hello, context, broken
        self._planner = RetransmissionPlanner(LIVE_POLICY, hello, track.started)
        self._retransmitting = False
        self._held: list[tuple[StreamFrame, float]] | None = []
        self._believed = 0  # a position that the counter is known to have reached
        self._stop_sent = self._stopped = False
        self._due_s = 0.0
        self.returning = False  # on a new connection, and not yet known to hold the same stream

    def take(self, frame: StreamFrame, arrival_s: float) -> None:
        if frame.stream != self._track.started.stream:
            return
        if self._held is None and self._jumps(frame):
            self._held = []
            self._due_s = 0.0 if self._due_s < math.inf else self._due_s
        if self._held is None:
            self._apply(frame, arrival_s)
        else:
            self._held.append((frame, arrival_s))

    def upkeep(self, now_s: float) -> None:
        if self._held is None:
            if self._timeline.holes:
                self._retransmit()
            over = self._context.stopping or self._timeline.high >= self._timeline.limit
            if over and not self._stop_sent:
                self._stop_sent = True
                self._connection.submit(Stop(), self._draining)
        if now_s >= self._due_s:
            self._due_s = math.inf
            self._connection.submit(Ping(), self._ponged)

    @property
    def finished(self) -> bool:
        return self._stopped and self._timeline.complete

    def _retransmit(self) -> None:
        """Give up on samples that have left the unit's ring, and begin a round for the rest."""
        track, timeline = self._track, self._timeline
        # The unit sends resent samples before live ones, so these cannot still be in transit.
        track.give_up(0, self._planner.oldest_available(timeline.high))
        if self._retransmitting or not timeline.holes:
            return
        missing = (range(gap.start, gap.stop) for gap in timeline.holes)
        requests, abandoned = self._planner.next_round(missing, timeline.high)
        for positions in abandoned:
            track.give_up(positions.start, positions.stop)
        if requests:
            # All share one round trip. If one is lost or refused, the next round repeats it.
            self._retransmitting = True
            self._connection.submit(GetStatus(), self._on_resend_status, preamble=requests)

    def _on_resend_status(self, answer: Exchange[Status]) -> None:
        if answer.reply.resend_pending:
            self._connection.submit(GetStatus(), self._on_resend_status)
        else:
            self._track.give_up(0, self._timeline.position(answer.reply.oldest_index))
            self._retransmitting = False

    def _jumps(self, frame: StreamFrame) -> bool:
        if isinstance(frame, Block):
            reach = self._timeline.position(frame.first_index)
        elif isinstance(frame, Overrun):
            reach = self._timeline.position(frame.first_index) + frame.count
        else:
            reach = self._timeline.position(frame.end_index)
        known = max(self._timeline.high, self._believed)
        slack = _BELIEVED_JUMP_S * self._hello.rate_hz
        return reach > known + slack and self._timeline.high < self._timeline.limit

    def _cause(self) -> Cause:
        return Cause.CORRUPTION if self._connection.decoder.counters.skipped_bytes else Cause.LINK

    def _apply(self, frame: StreamFrame, arrival_s: float) -> None:
        timeline = self._timeline
        if isinstance(frame, Block):
            require_width(self._hello, frame.samples)
            follows = timeline.position(frame.first_index) <= timeline.high
            self._track.take(frame, arrival_s, Cause.LINK if follows else self._cause())
        elif isinstance(frame, Overrun):
            self._track.take_overrun(frame, self._cause())
        else:
            self._reach(frame.end_index)

    def _reach(self, index: int) -> None:
        cause = self._track.outage or self._cause()
        self._timeline.reach(self._timeline.position(index), cause.value)

    def _ponged(self, answer: Exchange[Pong]) -> None:
        pong, track = answer.reply, self._track
        position = self._timeline.position(pong.counter)
        tick = Tick(track.name, position, pong.clock_us, answer.sent_s, answer.received_s)
        if pong.state == StreamState.IDLE or pong.stream != track.started.stream:
            return self._broken(Cause.REBOOT, "the unit has forgotten its stream")
        if slip := track.clock.slip(tick):
            text = f"the counter slipped {slip:+} samples against the clock"
            return self._broken(Cause.COUNTER, text)
        if self.returning:
            self.returning = False
            track.note("reconnected", "dropouts")
        track.clock.add(tick)
        self._context.publish(tick)
        self._believed = position
        # Whole periods, so that all units are asked in one burst and the network can rest between.
        self._due_s = (answer.received_s // PING_S + 1) * PING_S
        self._release()
        wanted = self._timeline.position(pong.end_index) < self._timeline.limit
        if pong.state == StreamState.ENDED and wanted and not self._context.stopping:
            self._broken(Cause.STALL, "the unit ended its stream unasked")
        return None

    def _release(self) -> None:
        """All that is held was sent before the pong. What lies beyond its counter is false."""
        held, self._held = self._held or [], None
        for frame, arrival_s in held:
            if not self._jumps(frame):
                self._apply(frame, arrival_s)
            else:
                self._track.note("dropped a frame from beyond the counter", "damaged_frames")

    def _draining(self, answer: Exchange[Status]) -> None:
        """The end marker can be lost, so the status tells where and when the stream has ended."""
        status, timeline = answer.reply, self._timeline
        end = max(timeline.position(status.end_index), timeline.high)
        timeline.limit, self._stopped = min(timeline.limit, end), True
        if status.state == StreamState.ENDED and self._held is None:
            self._reach(status.end_index)
        elif timeline.high < timeline.limit:
            self._connection.submit(GetStatus(), self._draining)
