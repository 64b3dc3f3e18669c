"""A stream while one connection feeds it."""

import math
from collections.abc import Callable

from wbsn.cext.decoder import Block
from wbsn.host.driver.samples import Cause, StreamFrame, require_width
from wbsn.host.driver.session import Exchange
from wbsn.host.network.connection import Connection
from wbsn.host.network.context import Context
from wbsn.host.network.items import Tick
from wbsn.host.network.repair import Repair
from wbsn.host.network.track import Track
from wbsn.protocol import GetStatus, Hello, Overrun, Ping, Pong, Status, Stop, StreamState

PING_S = 2.0
_BELIEVED_JUMP_S = 1.0


class Feed:
    """Frames wait, after a reconnection or a long jump, until a ping shows that they fit in.

    `broken` is called if they do not: the stream can then not go on.
    """

    def __init__(
        self,
        track: Track,
        connection: Connection,
        hello: Hello,
        context: Context,
        broken: Callable[[Cause, str], None],
    ) -> None:
        self._track, self._timeline, self._connection = track, track.timeline, connection
        self._hello, self._context, self._broken = hello, context, broken
        self._repair = Repair(track, connection, hello)
        self._held: list[tuple[StreamFrame, float]] | None = []
        self._believed = 0  # a position that the counter is known to have reached
        self._stop_sent = self._stopped = False
        self._due_s = 0.0
        self.returning = False  # on a new connection, and not yet known to hold the same stream

    def take(self, frame: StreamFrame, arrival_s: float) -> None:
        if frame.stream != self._track.number:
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
                self._repair.upkeep()
            over = self._context.stopping or self._timeline.high >= self._timeline.limit
            if over and not self._stop_sent:
                self._stop_sent = True
                self._connection.ask(Stop(), self._draining)
        if now_s >= self._due_s:
            self._due_s = math.inf
            self._connection.ask(Ping(), self._ponged)

    @property
    def finished(self) -> bool:
        return self._stopped and self._timeline.complete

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
        if pong.state == StreamState.IDLE or pong.stream != track.number:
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
            self._connection.ask(GetStatus(), self._draining)
