"""The state of one unit in a network, across its reconnections and reboots."""

import math
from collections.abc import Callable

from wbsn.errors import LinkError
from wbsn.host.driver.health import DEAD_AFTER_S, StrayByteCounter, damaged_frames
from wbsn.host.driver.log import Reset, text_of
from wbsn.host.driver.samples import Cause, StreamFrame, bytes_per_s, channels_of, details_of
from wbsn.host.driver.sequence import UNLIMITED
from wbsn.host.frame_dump import message_in
from wbsn.host.links.uart import require_baud
from wbsn.host.network.connection import UnitConnection
from wbsn.host.network.context import NetworkContext
from wbsn.host.network.events import Began, Note, State, UnitStatus
from wbsn.host.network.stream import PING_S, StreamAssembler, StreamReceiver, UnitCounters
from wbsn.protocol import (
    Capability,
    Command,
    Configure,
    Counters,
    Diagnostics,
    FastSettle,
    Frame,
    GetDiagnostics,
    GetSettings,
    GetStatus,
    Hello,
    ImpedanceTest,
    Log,
    LogLevel,
    Reply,
    SetLogging,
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
_MAX_LOG_NOTES = 100  # for each unit, so that a flood cannot bury a recording's other events
_COUNTER_BY_CAUSE = {Cause.REBOOT: "reboots", Cause.COUNTER: "counter_slips", Cause.STALL: "stalls"}


class UnitSession:
    """Sets up one unit, starts its streams, and continues them after a reconnection."""

    def __init__(self, hello: Hello, context: NetworkContext, joined_s: float) -> None:
        """`joined_s` is the recording time that the other units have already reached."""
        self.hello, self.serial, self._context = hello, hello.serial, context
        self.state = State.AWAY
        self.connection: UnitConnection | None = None
        self.assembler: StreamAssembler | None = None
        # These boot IDs claimed the serial while this unit was still answering.
        self.duplicate_boot_ids: set[int] = set()
        self._receiver: StreamReceiver | None = None
        self._break_cause: Cause | None = None  # why the stream cannot continue
        self._band = context.bands.get(hello.serial, context.band)
        self._settings: Settings | None = None
        self._counters = UnitCounters()
        self._pending_marks: list[str] = []  # made while the stream was starting
        self._joined_s = self._stream_offset_s = joined_s
        self._last_status: Status | None = None
        self._status_due_s, self._counted_damage = 0.0, 0
        self._stray_bytes = StrayByteCounter(Counters())
        self._chip_faults: int | None = None  # the unit's own count, when it was last asked
        self._chip_failing = False
        self._rate_hz, self._rate_reference = 0.0, (0.0, 0)
        self._log_notes = 0

    @property
    def finished(self) -> bool:
        return self.state in (State.DONE, State.MISSING)

    @property
    def was_configured(self) -> bool:
        return self._settings is not None

    @property
    def elapsed_s(self) -> float:
        """The recording time that this unit has reached."""
        assembler = self.assembler
        return self._stream_offset_s + (
            assembler.tracker.next_position / assembler.began.rate_hz if assembler else 0.0
        )

    def status(self) -> UnitStatus:
        last_status = self._last_status
        return UnitStatus(
            serial=self.serial,
            state=self.state,
            band=self._settings.band.name.lower() if self._settings else None,
            simulated=self.hello.simulated,
            battery_mv=(last_status.battery_mv or None) if last_status else None,
            rssi_dbm=(last_status.rssi_dbm or None) if last_status else None,
            rate_hz=self._rate_hz if self.state is State.STREAMING else 0.0,
            seconds=self.elapsed_s - self._joined_s,
            samples=self._counters.samples,
            lost=dict(self._counters.lost),
            counts=dict(self._counters.counts),
            chip_dead=self._counters.flat or self._chip_failing,
        )

    def is_known_duplicate(self, hello: Hello) -> bool:
        """Return True if this boot ID was already rejected as a duplicate of the unit's serial.

        A duplicate with the same boot ID is detected later, because it has no stream.
        """
        active = self.connection is not None or self.assembler is not None
        return (
            active
            and hello.boot_id != self.hello.boot_id
            and hello.boot_id in self.duplicate_boot_ids
        )

    def attach(self, connection: UnitConnection, hello: Hello, now_s: float) -> None:
        """Resume or set up the unit after a new connection, or after a reboot on a serial line."""
        connection.cancel_commands(LinkError(f"unit {self.serial} restarted"))
        rebooted, self.hello = hello.boot_id != self.hello.boot_id, hello
        if connection is not self.connection:
            self.connection, self._counted_damage = connection, 0
        # A boot loader's text comes before the Hello, and is not counted.
        self._stray_bytes = StrayByteCounter(connection.decoder.counters)
        self._receiver, self._status_due_s, self._chip_faults = None, 0.0, None
        if self.assembler and rebooted:
            self.assembler.note("the unit rebooted", "reboots")
            self._break_cause = Cause.REBOOT
        # Neither is needed for the recording, so a refusal is ignored.
        if rebooted and Capability.DIAGNOSTICS in hello.capabilities:
            connection.submit(GetDiagnostics(), self._on_reset_reason, lambda _: None)
        if Capability.LOG in hello.capabilities:
            connection.submit(SetLogging(True), on_error=lambda _: None)
        if self.assembler and not self._break_cause:
            self._start_receiver(self.assembler, connection, now_s, reconnecting=True)
        elif self.finished:
            connection.submit(Stop())
        else:
            self._set_up(connection)

    def detach(self, error: Exception) -> None:
        if self.connection is not None:
            self._count_damage(self.connection)
            self.connection.cancel_commands(LinkError(f"lost unit {self.serial} ({error})"))
        receiver, self.connection, self._receiver, self._pending_marks = (
            self._receiver,
            None,
            None,
            [],
        )
        if self.assembler and receiver and not receiver.reconnecting:
            self.assembler.note(f"connection lost: {error}")
            self.assembler.outage = Cause.DROPOUT
        if not self.finished:
            self.state = State.AWAY

    def receive(self, frame: StreamFrame, arrival_s: float) -> None:
        if self._receiver is not None:
            self._receiver.receive(frame, arrival_s)

    def receive_log(self, frame: Frame) -> None:
        """Publish a warning or an error of the firmware as a note."""
        message = message_in(frame) if self._log_notes <= _MAX_LOG_NOTES else None
        if not isinstance(message, Log) or message.level > LogLevel.WARNING:
            return
        self._log_notes += 1
        if self._log_notes > _MAX_LOG_NOTES:
            self._note("further log messages are left out")
        else:
            self._note(f"firmware {message.level.name.lower()}: {text_of(message.text)}")

    def mark(self, text: str, now_s: float) -> None:
        if self.assembler:
            self.assembler.mark(text, now_s)
        elif self._context.running and self.state in (State.READY, State.JOINING):
            self._pending_marks.append(text)

    def poll(self, now_s: float) -> None:
        if (connection := self.connection) is None:
            return
        if self._receiver and self.assembler:
            self._receiver.poll(now_s)
            self._update_stall_state(self.assembler, now_s)
            if self._receiver.finished:
                self._end_stream(State.DONE, 0, Cause.LINK)
        elif self.state is State.READY and self._context.running and not self._context.stopping:
            self.state = State.JOINING
            connection.submit(Start(), lambda answer: self._on_started(connection, answer))
        if now_s >= self._status_due_s:
            self._status_due_s = math.inf
            connection.submit(GetStatus(), lambda answer: self._on_status(connection, answer))
            if Capability.CHIP_FAULTS in self.hello.capabilities:
                connection.submit(GetDiagnostics(), self._on_diagnostics)

    def request(
        self, command: Command[ReplyT], on_done: Callable[[ReplyT | Exception], None]
    ) -> None:
        def on_reply(answer: Exchange[ReplyT]) -> None:
            if self.assembler and (text := _describe(command)):
                self.assembler.note(text)
            on_done(answer.reply)

        encode(command)  # raises InputError first, even if the unit is away
        if self.connection is None:
            raise LinkError(f"unit {self.serial} is disconnected; check its power and range")
        self.connection.submit(command, on_reply, on_done)

    def close_if_overdue(self, now_s: float, ending_s: float, stopped_s: float) -> None:
        """Abandon the unit if it does not catch up soon after the recording ends at `ending_s`."""
        if self.finished:
            return
        last_s = max(ending_s, self.assembler.progress_s if self.assembler else 0.0)
        idle = self.state is State.READY or (self.state is State.AWAY and self.assembler is None)
        if (idle and now_s >= stopped_s) or now_s - min(
            last_s, stopped_s
        ) > self._context.timeout_s:
            self.abandon(stopped_s)

    def abandon(self, stopped_s: float) -> None:
        """End the stream at its limit, or at the position estimated for the time `stopped_s`."""
        assembler = self.assembler
        present = self.state is State.READY or (
            assembler is not None and assembler.tracker.complete
        )
        state = State.DONE if present else State.MISSING
        if assembler is None:
            return self._end_stream(state, 0, Cause.LINK)
        if not present:
            assembler.note(
                "stopped waiting for the unit", "stalls" if self.state is State.STALLED else None
            )
        position = assembler.position_at(stopped_s) if stopped_s < math.inf else UNLIMITED
        return self._end_stream(
            state, position, self._break_cause or assembler.outage or Cause.STALL
        )

    def _note(self, text: str) -> None:
        if self.assembler:
            self.assembler.note(text)
        else:
            self._context.publish(Note(None, 0, f"unit {self.serial}: {text}"))

    def _on_reset_reason(self, answer: Exchange[Diagnostics]) -> None:
        if (reset := Reset.of(self.serial, answer.reply)) != Reset(self.serial):
            self._note(reset.cause)

    def _set_up(self, connection: UnitConnection) -> None:
        def configure(found: Exchange[Settings]) -> None:
            self._band = found.reply.band if self._band is None else self._band
            command = Configure(self._band, self._context.dsp_cutoff, SAMPLES_PER_FRAME)
            connection.submit(command, lambda answer: self._on_configured(command, answer.reply))

        self.state = State.JOINING
        if connection.link is not None:
            require_baud(connection.link, bytes_per_s(self.hello, SAMPLES_PER_FRAME))
        connection.submit(Stop())
        connection.submit(GetSettings(), configure)

    def _on_configured(self, command: Configure, settings: Settings) -> None:
        require_read_back(f"unit {self.serial}", settings, **fields_set_by(command))
        self._settings = settings
        if not self.finished:
            self.state = State.READY

    def _on_started(self, connection: UnitConnection, answer: Exchange[Started]) -> None:
        assert self._settings is not None
        hello, start_s = self.hello, (answer.sent_s + answer.received_s) / 2
        if self.assembler and self._break_cause:
            self._end_stream(State.JOINING, self.assembler.position_at(start_s), self._break_cause)
        seconds, limit = self._context.seconds, UNLIMITED
        if seconds is not None:
            limit = round((seconds - self._stream_offset_s) * hello.rate_hz)
        if self.finished or limit <= 0:
            self.state = self.state if self.finished else State.DONE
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
        self.assembler = StreamAssembler(
            began, answer.reply, limit, self._counters, self._context.publish
        )
        while self._pending_marks:
            self.assembler.note(self._pending_marks.pop(0))
        return self._start_receiver(self.assembler, connection, answer.received_s)

    def _start_receiver(
        self,
        assembler: StreamAssembler,
        connection: UnitConnection,
        now_s: float,
        reconnecting: bool = False,
    ) -> None:
        self._receiver = StreamReceiver(
            assembler, connection, self.hello, self._context, self._on_stream_broken
        )
        self._receiver.reconnecting = reconnecting
        self.state, assembler.progress_s = State.STREAMING, now_s

    def _on_stream_broken(self, cause: Cause, text: str) -> None:
        assert self.assembler is not None and self.connection is not None
        if cause is Cause.REBOOT and self.hello.boot_id in self.duplicate_boot_ids:
            raise LinkError("another unit with this serial tried to take its place")
        self.assembler.note(text, _COUNTER_BY_CAUSE[cause])
        self._receiver, self._break_cause, self._status_due_s = None, cause, 0.0
        self.connection.cancel_commands(LinkError(f"unit {self.serial} is being set up again"))
        self._set_up(self.connection)

    def _end_stream(self, state: State, position: int, cause: Cause) -> None:
        if self.connection is not None:
            self._count_damage(self.connection, last=True)
            if self._receiver:  # late replies must not reach a stream that has ended
                self.connection.cancel_commands(
                    LinkError(f"the stream of unit {self.serial} has ended")
                )
                self._status_due_s = 0.0
        if self.assembler:
            self._stream_offset_s += (
                self.assembler.end(position, cause) / self.assembler.began.rate_hz
            )
        self.assembler = self._receiver = self._break_cause = None
        self.state = state
        self._context.publish(self.status())

    def _update_stall_state(self, assembler: StreamAssembler, now_s: float) -> None:
        stalled = now_s - assembler.progress_s > self._context.stall_s
        if stalled and self.state is State.STREAMING:
            self.state, assembler.outage = State.STALLED, assembler.outage or Cause.STALL
            assembler.note("stalled: connected, but no samples arrive")
        elif not stalled and self.state is State.STALLED:
            self.state = State.STREAMING
            # A stall that ends in a reconnection is counted as a dropout instead.
            assembler.note("samples arrive again", "stalls")

    def _on_status(self, connection: UnitConnection, answer: Exchange[Status]) -> None:
        self._last_status, now_s = answer.reply, answer.received_s
        self._status_due_s = (now_s // PING_S + 1) * PING_S
        then_s, samples = self._rate_reference
        if now_s - then_s > PING_S / 4:
            self._rate_hz = (self._counters.samples - samples) / (now_s - then_s)
            self._rate_reference = now_s, self._counters.samples
        self._count_damage(connection)
        self._context.publish(self.status())

    def _on_diagnostics(self, answer: Exchange[Diagnostics]) -> None:
        before, self._chip_faults = self._chip_faults, answer.reply.chip_faults
        if before is None or self.assembler is None:
            return
        faults = (self._chip_faults - before) % 2**32
        if faults and not self._chip_failing:
            self.assembler.note(f"the chip gave a wrong id in {faults} scans")
        self._counters.counts["chip_faults"] += faults
        self._chip_failing = faults >= DEAD_AFTER_S * self.hello.rate_hz

    def _count_damage(self, connection: UnitConnection, last: bool = False) -> None:
        seen, counts = connection.decoder.counters, self._counters.counts
        counts["damaged_frames"] += damaged_frames(seen) - self._counted_damage
        self._counted_damage = damaged_frames(seen)
        stray = self._stray_bytes.update(seen, last=last)
        if stray and self.assembler and not counts["stray_bytes"]:
            self.assembler.note("stray bytes between the frames: is debug text sent on this link?")
        counts["stray_bytes"] += stray


def _describe(command: Command[Reply]) -> str | None:
    """Return the note for a command that changes the signal, and None for any other."""
    if isinstance(command, ImpedanceTest):
        return f"impedance test {f'on channel {command.channel + 1}' if command.on else 'off'}"
    if isinstance(command, FastSettle):
        return f"fast settle {'on' if command.on else 'off'}"
    if isinstance(command, WriteRegister):
        return f"register {command.address} set to {command.value:#04x}"
    return None
