"""One unit of a network, through all its connections and reboots."""

import math
from collections.abc import Callable

from wbsn.errors import LinkError
from wbsn.host.driver.samples import Cause, StreamFrame, bytes_per_s, channels_of, details_of
from wbsn.host.driver.sequence import UNLIMITED
from wbsn.host.links.uart import require_baud
from wbsn.host.network.connection import UnitConnection
from wbsn.host.network.context import NetworkContext
from wbsn.host.network.events import Began, State, UnitStatus
from wbsn.host.network.stream import PING_S, StreamAssembler, StreamReceiver, UnitCounters
from wbsn.protocol import (
    Command,
    Configure,
    FastSettle,
    GetSettings,
    GetStatus,
    Hello,
    ImpedanceTest,
    Reply,
    Settings,
    Start,
    Started,
    Status,
    Stop,
    WriteRegister,
    encode,
)
from wbsn.protocol.client import Exchange, ReplyT, fields_set_by, require_read_back

SAMPLES_PER_FRAME = 32
_COUNTERS = {Cause.REBOOT: "reboots", Cause.COUNTER: "counter_slips", Cause.STALL: "stalls"}


class UnitSession:
    def __init__(self, hello: Hello, context: NetworkContext, joined_s: float) -> None:
        """`joined_s` is how far the others had come."""
        self.hello, self.serial, self._context = hello, hello.serial, context
        self.state = State.AWAY
        self.connection: UnitConnection | None = None
        self.track: StreamAssembler | None = None
        self.impostors: set[int] = set()  # boot ids seen while this unit was answering
        self._feed: StreamReceiver | None = None
        self._broken: Cause | None = None  # why `track` cannot go on
        self._band = context.bands.get(hello.serial, context.band)
        self._settings: Settings | None = None
        self._tally = UnitCounters()
        self._early_marks: list[str] = []  # made while its stream was being started
        self._joined_s = self._spent_s = joined_s
        self._health: Status | None = None
        self._poll_s, self._damage = 0.0, 0
        self._rate_hz, self._rate_mark = 0.0, (0.0, 0)

    @property
    def over(self) -> bool:
        return self.state in (State.DONE, State.MISSING)

    @property
    def ever_ready(self) -> bool:
        return self._settings is not None

    @property
    def reached_s(self) -> float:
        """How far into the recording it has come."""
        track = self.track
        return self._spent_s + (track.timeline.high / track.began.rate_hz if track else 0.0)

    def status(self) -> UnitStatus:
        health = self._health
        return UnitStatus(
            serial=self.serial,
            state=self.state,
            band=self._settings.band.name.lower() if self._settings else None,
            simulated=self.hello.simulated,
            battery_mv=(health.battery_mv or None) if health else None,
            rssi_dbm=(health.rssi_dbm or None) if health else None,
            rate_hz=self._rate_hz if self.state is State.STREAMING else 0.0,
            seconds=self.reached_s - self._joined_s,
            samples=self._tally.samples,
            lost=dict(self._tally.lost),
            counts=dict(self._tally.counts),
        )

    def is_impostor(self, hello: Hello) -> bool:
        """Unmasked before. One that also has the same boot id is known by its lack of a stream."""
        holding = self.connection is not None or self.track is not None
        return holding and hello.boot_id != self.hello.boot_id and hello.boot_id in self.impostors

    def attach(self, connection: UnitConnection, hello: Hello, now_s: float) -> None:
        """A new connection, or on a serial line a new boot."""
        connection.cancel_commands(LinkError(f"unit {self.serial} restarted"))
        rebooted, self.hello = hello.boot_id != self.hello.boot_id, hello
        if connection is not self.connection:
            self.connection, self._damage = connection, 0
        self._feed, self._poll_s = None, 0.0
        if self.track and rebooted:
            self.track.note("the unit rebooted", "reboots")
            self._broken = Cause.REBOOT
        if self.track and not self._broken:
            self._follow(self.track, connection, now_s, returning=True)
        elif self.over:
            connection.submit(Stop())
        else:
            self._set_up(connection)

    def detach(self, error: Exception) -> None:
        if self.connection is not None:
            self._count_damage(self.connection)
            self.connection.cancel_commands(LinkError(f"lost unit {self.serial} ({error})"))
        feed, self.connection, self._feed, self._early_marks = self._feed, None, None, []
        if self.track and feed and not feed.returning:
            self.track.note(f"connection lost: {error}")
            self.track.outage = Cause.DROPOUT
        if not self.over:
            self.state = State.AWAY

    def take(self, frame: StreamFrame, arrival_s: float) -> None:
        if self._feed is not None:
            self._feed.take(frame, arrival_s)

    def mark(self, text: str, now_s: float) -> None:
        if self.track:
            self.track.mark(text, now_s)
        elif self._context.running and self.state in (State.READY, State.JOINING):
            self._early_marks.append(text)

    def upkeep(self, now_s: float) -> None:
        if (connection := self.connection) is None:
            return
        if self._feed and self.track:
            self._feed.upkeep(now_s)
            self._watch_progress(self.track, now_s)
            if self._feed.finished:
                self._end(State.DONE, 0, Cause.LINK)
        elif self.state is State.READY and self._context.running and not self._context.stopping:
            self.state = State.JOINING
            connection.submit(Start(), lambda answer: self._started(connection, answer))
        if now_s >= self._poll_s:
            self._poll_s = math.inf
            connection.submit(GetStatus(), lambda answer: self._polled(connection, answer))

    def request(self, command: Command[ReplyT], done: Callable[[ReplyT | Exception], None]) -> None:
        def answered(answer: Exchange[ReplyT]) -> None:
            if self.track and (text := _describe(command)):
                self.track.note(text)
            done(answer.reply)

        encode(command)  # a value that does not fit is the caller's error, not the connection's
        if self.connection is None:
            raise LinkError(f"unit {self.serial} is away; check its power and range")
        self.connection.submit(command, answered, done)

    def close_if_overdue(self, now_s: float, ending_s: float, stopped_s: float) -> None:
        """The recording's time has been up since `ending_s`. A unit gets a while to catch up."""
        if self.over:
            return
        last_s = max(ending_s, self.track.progress_s if self.track else 0.0)
        idle = self.state is State.READY or (self.state is State.AWAY and self.track is None)
        if (idle and now_s >= stopped_s) or now_s - min(
            last_s, stopped_s
        ) > self._context.timeout_s:
            self.abandon(stopped_s)

    def abandon(self, stopped_s: float) -> None:
        """End its stream at its limit, or where the host's clock says that it was stopped."""
        track = self.track
        present = self.state is State.READY or (track is not None and track.timeline.complete)
        state = State.DONE if present else State.MISSING
        if track is None:
            return self._end(state, 0, Cause.LINK)
        if not present:
            track.note("the unit was given up", "stalls" if self.state is State.STALLED else None)
        position = track.position_at(stopped_s) if stopped_s < math.inf else UNLIMITED
        return self._end(state, position, self._broken or track.outage or Cause.STALL)

    def _set_up(self, connection: UnitConnection) -> None:
        def configure(found: Exchange[Settings]) -> None:
            self._band = found.reply.band if self._band is None else self._band
            command = Configure(self._band, self._context.dsp_cutoff, SAMPLES_PER_FRAME)
            connection.submit(command, lambda answer: self._configured(command, answer.reply))

        self.state = State.JOINING
        if connection.link is not None:
            require_baud(connection.link, bytes_per_s(self.hello, SAMPLES_PER_FRAME))
        connection.submit(Stop())
        connection.submit(GetSettings(), configure)

    def _configured(self, command: Configure, settings: Settings) -> None:
        require_read_back(f"unit {self.serial}", settings, **fields_set_by(command))
        self._settings = settings
        if not self.over:
            self.state = State.READY

    def _started(self, connection: UnitConnection, answer: Exchange[Started]) -> None:
        assert self._settings is not None
        hello, start_s = self.hello, (answer.sent_s + answer.received_s) / 2
        if self.track and self._broken:
            self._end(State.JOINING, self.track.position_at(start_s), self._broken)
        seconds, limit = self._context.seconds, UNLIMITED
        if seconds is not None:
            limit = round((seconds - self._spent_s) * hello.rate_hz)
        if self.over or limit <= 0:
            self.state = self.state if self.over else State.DONE
            return connection.submit(Stop())
        began = Began(
            stream=self._context.name_stream(self.serial),
            serial=self.serial,
            channels=channels_of(hello, self._context.labels.get(self.serial, ())),
            rate_hz=float(hello.rate_hz),
            first_index=answer.reply.first_index,
            start_s=start_s,
            started_at=self._context.utc(start_s),
            details=details_of(hello, self._settings),
        )
        self.track = StreamAssembler(began, answer.reply, limit, self._tally, self._context.publish)
        while self._early_marks:
            self.track.note(self._early_marks.pop(0))
        return self._follow(self.track, connection, answer.received_s)

    def _follow(
        self,
        track: StreamAssembler,
        connection: UnitConnection,
        now_s: float,
        returning: bool = False,
    ) -> None:
        self._feed = StreamReceiver(track, connection, self.hello, self._context, self._break)
        self._feed.returning = returning
        self.state, track.progress_s = State.STREAMING, now_s

    def _break(self, cause: Cause, text: str) -> None:
        assert self.track is not None and self.connection is not None
        if cause is Cause.REBOOT and self.hello.boot_id in self.impostors:
            raise LinkError("another unit with this serial tried to take its place")
        self.track.note(text, _COUNTERS[cause])
        self._feed, self._broken, self._poll_s = None, cause, 0.0
        self.connection.cancel_commands(LinkError(f"unit {self.serial} is being set up again"))
        self._set_up(self.connection)

    def _end(self, state: State, position: int, cause: Cause) -> None:
        if self.connection is not None:
            self._count_damage(self.connection)
            if self._feed:  # late answers must not reach a stream that has ended
                self.connection.cancel_commands(
                    LinkError(f"the stream of unit {self.serial} has ended")
                )
                self._poll_s = 0.0
        if self.track:
            self._spent_s += self.track.end(position, cause) / self.track.began.rate_hz
        self.track = self._feed = self._broken = None
        self.state = state
        self._context.publish(self.status())

    def _watch_progress(self, track: StreamAssembler, now_s: float) -> None:
        stalled = now_s - track.progress_s > self._context.stall_s
        if stalled and self.state is State.STREAMING:
            self.state, track.outage = State.STALLED, track.outage or Cause.STALL
            track.note("stalled: connected, but no samples come")
        elif not stalled and self.state is State.STALLED:
            self.state = State.STREAMING
            track.note("samples come again", "stalls")  # had it dialled again, it was a dropout

    def _polled(self, connection: UnitConnection, answer: Exchange[Status]) -> None:
        self._health, now_s = answer.reply, answer.received_s
        self._poll_s = (now_s // PING_S + 1) * PING_S
        then_s, samples = self._rate_mark
        if now_s - then_s > PING_S / 4:
            self._rate_hz = (self._tally.samples - samples) / (now_s - then_s)
            self._rate_mark = now_s, self._tally.samples
        self._count_damage(connection)
        self._context.publish(self.status())

    def _count_damage(self, connection: UnitConnection) -> None:
        seen = connection.decoder.counters
        damage = seen.bad_header + seen.bad_length + seen.bad_crc + seen.bad_data + seen.truncated
        self._tally.counts["damaged_frames"] += damage - self._damage
        self._damage = damage


def _describe(command: Command[Reply]) -> str | None:
    """For a command that changes the signal."""
    if isinstance(command, ImpedanceTest):
        return f"impedance test {f'on channel {command.channel + 1}' if command.on else 'off'}"
    if isinstance(command, FastSettle):
        return f"fast settle {'on' if command.on else 'off'}"
    if isinstance(command, WriteRegister):
        return f"register {command.address} set to {command.value:#04x}"
    return None
