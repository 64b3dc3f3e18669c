"""Checks of streaming, and of recovery from retransmission requests, outages and a full ring.

The checks create each situation, and the stream monitor validates the frames.
"""

import time
from typing import cast

from wbsn.hil.conform.checks.commands import BURST_BYTES
from wbsn.hil.conform.probes import LOW_INDEX, SensorProbe
from wbsn.hil.conform.rules import (
    SENSOR,
    CheckList,
    NotCheckable,
    Violation,
    require,
    require_equal,
    require_fields,
)
from wbsn.hil.conform.stream_monitor import StreamMonitor
from wbsn.protocol import (
    INDEX_MODULUS,
    Band,
    Capability,
    Configure,
    FastSettle,
    Frame,
    GetSettings,
    GetStatus,
    Identify,
    ImpedanceTest,
    Ping,
    ReadRegister,
    Reason,
    Refusal,
    Resend,
    Resending,
    Start,
    Started,
    Stop,
    StreamState,
    WriteRegister,
    encode,
    index_distance,
)
from wbsn.protocol.codes import LAST_COMMAND_TYPE, MAX_COMMAND_PAYLOAD
from wbsn.protocol.frames import HEADER_SIZE

stream_checks = CheckList()


@stream_checks.of("continuity", SENSOR, "one-reply", "identity")
def continuity(unit: SensorProbe) -> None:
    unit.capture(512)


@stream_checks.of("bounded-stream", SENSOR, "continuity")
def bounded_stream(unit: SensorProbe) -> None:
    for samples in (1, 31, 32, 33, 300):
        stream = unit.capture(samples)
        unit.pause(0.02)
        require_fields(unit.ask(Ping()), end_index=stream.index(samples))


@stream_checks.of("frame-size", SENSOR, "continuity")
def frame_size(unit: SensorProbe) -> None:
    for size in (1, 7, 33, 64):
        unit.configure(samples_per_frame=size)
        unit.capture(3 * size + 2)


@stream_checks.of("test-pattern", SENSOR, "continuity")
def test_pattern(unit: SensorProbe) -> None:
    unit.configure(test_pattern=True)
    unit.capture(509)


@stream_checks.of("start", SENSOR, "continuity")
def start(unit: SensorProbe) -> None:
    number = unit.capture(1).number
    before = unit.ask(Ping())
    unit.client.stream = None
    first_index = unit.ask(Start(1, False, LOW_INDEX // 2)).first_index
    after = unit.ask(Ping())
    taken = index_distance(before.counter, first_index), index_distance(first_index, after.counter)
    problem = f"the stream begins at {first_index}, expected {before.counter} to {after.counter}"
    require(min(taken) >= 0, problem)
    unit.ask(Stop())
    for later in range(2, 258):  # a full cycle, so that the stream number wraps
        require_equal("Started.stream", unit.capture(1).number, (number + later) % 256)


@stream_checks.of("counter-wrap", SENSOR, "test-pattern", "start", "bounded-stream")
def counter_wrap(unit: SensorProbe) -> None:
    unit.configure(test_pattern=True)
    for bits, lead in ((8, 45), (16, 45), (24, 45), (31, 45), (32, 45), (32, 32)):
        try:
            stream = unit.capture(80, 2**bits - lead)
        except Violation as error:
            raise Violation(f"across index 2^{bits}, {error}", error.rule) from error
        counter = unit.ask(Ping()).counter
        since = stream.position_of(counter) - stream.position
        sane = 0 <= since <= 2 * unit.client.timeout_s * unit.hello.rate_hz
        require(sane, f"after the sample {stream.index(79)}, Pong.counter is {counter}")


@stream_checks.of("mid-stream", SENSOR, "test-pattern")
def mid_stream(unit: SensorProbe) -> None:
    commands = unit.supported(
        *(Ping(), GetStatus(), GetSettings(), Identify(), ReadRegister(63)),
        *(FastSettle(True), FastSettle(False), ImpedanceTest(True), ImpedanceTest(False)),
        *([WriteRegister(17, 0xFF)] if unit.has_rhd_registers else []),
    )
    unit.configure(test_pattern=True)
    stream = unit.start()
    for command in commands:
        unit.advance(stream, 1)
        unit.ask(command)
    unit.client.exchange(Frame(LAST_COMMAND_TYPE))
    for command in commands * 2:
        unit.ask(command)
    taken = stream.position_of(unit.ask(Ping()).end_index)
    unit.advance(stream, taken - stream.position + 64)
    stream.check_overruns(unit.ask(Ping()).end_index)


@stream_checks.of("stop", SENSOR, "mid-stream", "bounded-stream")
def stop(unit: SensorProbe) -> None:
    for size in (64, 61):  # at one of them, at least, Stop falls inside a frame
        unit.configure(test_pattern=True, samples_per_frame=size)
        stream = unit.start()
        unit.advance(stream, 1)
        unit.pause(0.005)
        status = unit.ask(Stop())
        require(status.state != StreamState.RUNNING, "the stream is RUNNING after Stop")
        stream.length = stream.position_of(status.end_index)
        unit.client.wait(stream.remaining, "the rest of the stream and its End")
        require_equal("End.end_index", stream.index(stream.position), status.end_index)
        require_fields(unit.ask(Stop()), state=StreamState.ENDED, end_index=status.end_index)
        unit.pause(0.02)


@stream_checks.of("busy", SENSOR, "mid-stream")
def busy(unit: SensorProbe) -> None:
    unit.configure(test_pattern=True)
    stream = unit.start()
    unit.client.require_refusal(unit.change(), Reason.BUSY)
    unit.client.require_refusal(Start(1, True, 5), Reason.BUSY)
    unit.client.require_refusal(Configure(samples_per_frame=0), Reason.OUT_OF_RANGE, "out-of-range")
    unit.advance(stream, 64)
    settings = unit.ask(GetSettings())
    require_fields(settings, **vars(unit.settings) | {"token": settings.token})


@stream_checks.of("status", SENSOR, "mid-stream")
def status(unit: SensorProbe) -> None:
    stream = unit.capture(50)
    first, end = stream.first_index, stream.index(50)
    alike = {"state": StreamState.ENDED, "stream": stream.number, "end_index": end}
    require_fields(unit.status(), **alike, first_index=first, sent_index=end, resend_pending=0)
    require_fields(unit.ask(Ping()), **alike)
    stream = unit.start()
    for _ in range(3):
        unit.advance(stream, 1)
        now = unit.status()
        arrived, pong = stream.position, unit.ask(Ping())
        require_fields(now, first_index=stream.first_index)
        for reply in (now, pong):
            require_fields(reply, state=StreamState.RUNNING, stream=stream.number)
        oldest, sent, taken, later = map(
            stream.position_of, (now.oldest_index, now.sent_index, now.end_index, pong.end_index)
        )
        ordered = 0 <= oldest <= taken and arrived <= sent <= taken <= later
        problem = (
            f"the indices are out of order; the host has received up to {stream.index(arrived)}"
        )
        require(ordered, problem)


@stream_checks.of("repeated-command", SENSOR, "continuity")
def repeated_command(unit: SensorProbe) -> None:
    client = unit.client
    frame = client.with_token(Start(1, True, LOW_INDEX))

    def starts_after(what: str, expected: int) -> Started:
        before = unit.ask(Ping()).stream
        client.send(frame.to_bytes())
        reply = client.reply_to(frame)
        require(isinstance(reply, Started), f"after {what}, Start was refused")
        started = (unit.ask(Ping()).stream - before) % 256
        require_equal(f"after {what}, the number of streams started", started, expected)
        unit.poll(lambda: unit.ask(Ping()).state != StreamState.RUNNING, "the stream did not end")
        return cast(Started, reply)

    first = starts_after("a new frame", 1)
    unit.status()
    client.exchange(Configure(samples_per_frame=0))  # neither a query nor a refusal is remembered
    require_fields(starts_after("the same frame", 0), **vars(first))
    unit.ask(Identify())
    starts_after("Identify and the same frame", 1)
    frame = client.with_token(frame)
    starts_after("the same command with a new token", 1)
    if client.unit_connects and unit.sent_hello_first:
        client.reconnect()
        starts_after("a new connection and the same frame", 1)


recovery_checks = CheckList()
_MIN_QUEUE = 8
_LONGEST_RING_S = 30.0
_IN_FLIGHT_S = 0.05
_OUTAGE_MARGIN_S = 0.3


def _request(stream: StreamMonitor, asked: range) -> Resend:
    return Resend(stream.number, stream.index(asked.start), len(asked))


def _expect(stream: StreamMonitor, asked: range, reply: Resending) -> None:
    oldest, sent = map(stream.position_of, (reply.oldest_index, reply.sent_index))
    require(sent >= stream.position, "Resending.sent_index is before samples that have arrived")
    overlap = range(max(asked.start, oldest), min(asked.stop, sent))
    require_fields(reply, count=len(overlap))
    if overlap:
        require_fields(reply, first_index=stream.index(overlap.start))
        stream.pending_resends.append(overlap)


def _fetch(unit: SensorProbe, stream: StreamMonitor, asked: range) -> Resending:
    reply = unit.ask(_request(stream, asked))
    _expect(stream, asked, reply)
    _receive_resends(unit, stream)
    return reply


def _receive_resends(unit: SensorProbe, stream: StreamMonitor) -> None:
    unit.client.wait(lambda: sum(map(len, stream.pending_resends)), "the resent samples", "resend")


def _held_capture(unit: SensorProbe, first_index: int) -> StreamMonitor:
    return unit.capture(max(1, min(unit.hello.ring_samples, 200)), first_index)


@recovery_checks.of("resend", SENSOR, "mid-stream", "counter-wrap", needs=Capability.RESEND)
def resend(unit: SensorProbe) -> None:
    for pattern, first_index in ((False, 1000), (True, INDEX_MODULUS - 20)):
        unit.configure(test_pattern=pattern)
        stream = _held_capture(unit, first_index)
        end = stream.position
        inside = range(end), range(5, 42), range(end - 1, end), range(3, 3)
        outside = range(-9, 9), range(end - 9, end + 9), range(-9, 0), range(end, end + 9)
        for asked in (*inside, *outside, range(7, 7 + INDEX_MODULUS - 1)):
            reply = _fetch(unit, stream, asked)
            require_fields(reply, oldest_index=first_index, sent_index=stream.index(end))
    stream = unit.start()
    unit.advance(stream, 96)
    _fetch(unit, stream, range(10, stream.position + 1000))
    unit.advance(stream, 96)


@recovery_checks.of("resend-refusals", SENSOR, "resend", needs=Capability.RESEND)
def resend_refusals(unit: SensorProbe) -> None:
    client, stream = unit.client, _held_capture(unit, 1000)
    for number in (stream.number - 1, stream.number + 1):
        client.require_refusal(Resend(number % 256, stream.first_index, 1), Reason.WRONG_STREAM)
    most = BURST_BYTES // len(encode(Resend(0, 0, 0)))
    ranges = [range(n * 5 % most, stream.position) for n in range(most)]
    frames = [client.with_token(_request(stream, asked)) for asked in ranges]
    client.send(b"".join(frame.to_bytes() for frame in frames))
    for queued, (asked, frame) in enumerate(zip(ranges, frames, strict=True)):
        if isinstance(reply := client.reply_to(frame), Resending):
            _expect(stream, asked, reply)
        elif isinstance(reply, Refusal):
            require(queued >= _MIN_QUEUE, f"the Resend queue took only {queued} ranges")
            require_fields(reply, reason=Reason.BUSY)
    _receive_resends(unit, stream)


def _break_link(unit: SensorProbe, outage_s: float = 0.0) -> None:
    boot_id = unit.hello.boot_id
    unit.client.reconnect(outage_s)
    require(unit.hello.boot_id == boot_id, "the unit reset when the link was lost", "reconnect")


@recovery_checks.of("reconnect", SENSOR, "stop", "hello-first")
def reconnect(unit: SensorProbe) -> None:
    unit.configure(band=Band.EEG, samples_per_frame=48, test_pattern=True)
    stream = unit.start()
    unit.advance(stream, 96)
    # Send only a header. Unless the unit drops it, it swallows the next connection's commands.
    unit.client.send(Frame(Ping.TYPE, bytes(MAX_COMMAND_PAYLOAD)).to_bytes()[:HEADER_SIZE])
    time.sleep(_IN_FLIGHT_S)
    _break_link(unit)
    require_fields(unit.ask(Ping()), state=StreamState.RUNNING, stream=stream.number)
    settings = unit.ask(GetSettings())
    require_fields(settings, **vars(unit.settings) | {"token": settings.token})
    unit.advance(stream, 1)
    for missed in stream.missed if unit.can(Resend(0, 0, 0)) else ():
        oldest = stream.position_of(_fetch(unit, stream, missed).oldest_index)
        _require_full_ring(unit, stream, oldest)
    unit.advance(stream, 96)


def _require_full_ring(unit: SensorProbe, stream: StreamMonitor, oldest: int) -> None:
    taken = stream.position_of(unit.ask(Ping()).end_index)
    kept = oldest <= max(0, taken - unit.hello.ring_samples)
    require(kept, "the ring lost samples that it had room for")


@recovery_checks.of("overrun", SENSOR, "reconnect", "resend")
def overrun(unit: SensorProbe) -> str | None:
    ring, ring_s = unit.hello.ring_samples, unit.hello.ring_samples / unit.hello.rate_hz
    if ring_s > _LONGEST_RING_S:
        raise NotCheckable(f"the ring takes too long to fill ({ring_s:.0f} s)")
    unit.configure(test_pattern=True, samples_per_frame=64)
    stream = unit.start()
    before = unit.status().overruns
    _break_link(unit, ring_s + _OUTAGE_MARGIN_S)
    unit.poll(
        lambda: stream.position_of(unit.ask(Ping()).end_index) > ring, "the ring did not fill"
    )
    status = unit.ask(Stop())
    oldest = stream.position_of(status.end_index) - ring
    require_fields(status, oldest_index=stream.index(oldest))
    unit.advance(stream, oldest + min(ring, 40) - stream.position)
    stream.check_overruns(status.end_index)
    counted, reported = (unit.status().overruns - before) % 2**32, sum(map(len, stream.overruns))
    # On a serial link an Overrun may itself be among the frames that were lost.
    unreported = 0 if unit.client.unit_connects else sum(map(len, stream.missed))
    problem = f"Status.overruns rose by {counted}, and Overrun frames report {reported} samples"
    require(reported <= counted <= reported + unreported, problem)
    if unit.can(Resend(0, 0, 0)):
        _fetch(unit, stream, range(oldest - 40, oldest + 40))
    return None if reported else "not checked: Overrun, since the unit could send during the outage"
