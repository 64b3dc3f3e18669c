"""A client that exchanges raw frames with one unit and validates everything that it receives.

Unlike the driver, it never retries a command under test, because a retry would hide the fault.
"""

import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import IntEnum, IntFlag
from typing import Any, TypeVar, cast

from wbsn._util.clock import monotonic
from wbsn.errors import LinkError
from wbsn.hil.conform.log_monitor import LogMonitor
from wbsn.hil.conform.rules import Transmission, UnsolicitedHello, Violation, require, require_equal
from wbsn.hil.conform.stream_monitor import StreamMonitor
from wbsn.host.driver.log import Reset
from wbsn.host.frame_dump import (
    FrameSplitter,
    Segment,
    describe_damage,
    describe_frame,
    hex_of,
    message_in,
    type_name,
)
from wbsn.host.links import make_link
from wbsn.host.links.base import Link
from wbsn.protocol import (
    MESSAGES,
    Capability,
    Command,
    Data,
    Diagnostics,
    Frame,
    GetDiagnostics,
    Hello,
    Identify,
    Log,
    Message,
    Ping,
    Pong,
    PulseTimes,
    Reason,
    Refusal,
    Reply,
    UnitKind,
    to_frame,
)
from wbsn.protocol.codes import (
    LAST_COMMAND_TYPE,
    MAX_CHANNELS,
    MAX_COMMAND_PAYLOAD,
    MAX_LOG_TEXT,
    MAX_PULSE_TIMES,
    REVISION,
)
from wbsn.protocol.frames import CRC_SIZE, HEADER_SIZE, MAGIC

_SENSOR_ONLY: dict[type[Message], int] = {Hello: 7, Pong: 4}  # how many of the last fields


def format_problem(message: Message, frame: Frame, hello: Hello | None) -> str | None:
    """Return how a message that parses breaks the rule `message-format`, or None."""
    found = _problems(message, frame, hello) if hello else iter(())
    return next((f"{type(message).__name__} {problem}" for problem in found), None)


def _problems(message: Message, frame: Frame, hello: Hello) -> Iterator[str]:
    if hello.revision <= REVISION:  # a later revision may have more values
        yield from _unlisted_values(message)
    if isinstance(message, Data):
        if message.digital[-1] >> ((message.count - 1) % 8 + 1):
            yield "has spare digital bits that are not 0"
    elif not frame.payload.startswith(to_frame(message).payload):
        yield "has a bool that is not 0 or 1, or text that is not printable ASCII padded with NULs"
    if isinstance(message, Log) and message.length > MAX_LOG_TEXT:
        yield f"has {message.length} bytes of text, over {MAX_LOG_TEXT}"
    if (
        isinstance(message, Hello)
        and message.revision < 2
        and message.capabilities >= Capability.LOG
    ):
        yield f"has capabilities of revision 2, but its revision is {message.revision}"
    if isinstance(message, PulseTimes) and len(message.times_us) > MAX_PULSE_TIMES:
        yield f"has {len(message.times_us)} times, over {MAX_PULSE_TIMES}"
    if hello.kind == UnitKind.SYNC and (last := _SENSOR_ONLY.get(type(message))):
        if any(list(vars(message).values())[-last:]):
            yield f"of a sync unit must have 0 in its last {last} fields"
    elif isinstance(message, Hello) and not 1 <= message.channels <= MAX_CHANNELS:
        yield f"has {message.channels} channels, expected 1 to {MAX_CHANNELS}"


def _unlisted_values(message: Message) -> Iterator[str]:
    for name, value in vars(message).items():
        unknown_code = isinstance(value, IntEnum) and value.name not in type(value).__members__
        unknown_flag = isinstance(value, IntFlag) and int(value) & ~sum(map(int, type(value)))
        if unknown_code or unknown_flag:
            yield f"has {name} {int(value)}, which is not a listed value"


FLUSH_BYTES = bytes(HEADER_SIZE + MAX_COMMAND_PAYLOAD + CRC_SIZE)
_IDENTIFY_INTERVAL_S = 1.0
_GATHER_S, _RESTART_POLL_S = 0.002, 0.05
_SHOWN_EXCHANGES, _SHOWN_STREAM_FRAMES = 4, 2

Request = Command[Any] | Frame
_ReplyT = TypeVar("_ReplyT", bound=Reply)


def name_of(request: Request) -> str:
    return type_name(request.type if isinstance(request, Frame) else request.TYPE)


class RawClient:
    """The owner of the link. It checks every arrival against the rules for frames and replies."""

    hello: Hello

    def __init__(self, link: Link, timeout_s: float) -> None:
        self.link, self.timeout_s = link, timeout_s
        self.unit_connects = link.url.startswith("tcp://")
        self.stream: StreamMonitor | None = None  # if None, stream frames are not checked
        self.log = LogMonitor()
        self.deferred: list[Violation] = []  # of `message-format` and `log`; these end no check
        self.boot_id: int | None = None  # A `Hello` with another shows a reset.
        self.first_diagnostics: Diagnostics | None = None  # since the latest reset
        self._clock_us = 0  # of the latest Pong
        self._clock_before_break_us = 0  # shows a reset of a unit that keeps its boot_id
        self.during_outage: Callable[[], None] = lambda: None  # called while the link is down
        self._expired_deadline = self._last_received_s = 0.0
        self._token = self._lines_seen = 0
        self._exchanges: deque[tuple[int, Transmission]] = deque(maxlen=_SHOWN_EXCHANGES)
        self._streamed: deque[tuple[int, Transmission]] = deque(maxlen=_SHOWN_STREAM_FRAMES)
        self._splitter, self._segments = FrameSplitter(), deque[Segment]()

    @property
    def recent(self) -> list[Transmission]:
        """The most recent traffic, in order."""
        return [line for _, line in sorted((*self._exchanges, *self._streamed))]

    @property
    def latest(self) -> Transmission:
        """The last command or reply."""
        return self._exchanges[-1][1]

    def clear_log(self) -> None:
        self._exchanges.clear()
        self._streamed.clear()

    def with_token(self, request: Request, token: int = 0) -> Frame:
        """Return the request as a frame that carries `token`, or else a new token."""
        frame = request if isinstance(request, Frame) else to_frame(request)
        self._expired_deadline = 0.0
        self._token = self._token % 0xFFFF + 1
        return Frame(frame.type, (token or self._token).to_bytes(2, "little") + frame.payload[2:])

    def send(self, data: bytes) -> None:
        self._log(self._exchanges, Transmission("host", data))
        self.link.write(data)

    def reply_to(self, frame: Frame) -> Reply:
        """Return the next reply, which must be the one to this frame."""
        deadline, name = monotonic() + self.timeout_s, name_of(frame)
        silence = Violation(f"no reply to {name} in {self.timeout_s:g} s", "one-reply")
        while (reply := self._receive(deadline, silence)) is None:
            pass
        token = int.from_bytes(frame.payload[:2], "little")
        found = f"{type(reply).__name__} with token {reply.token}"
        problem = f"expected the reply to {name} with token {token}, but received {found}"
        require(reply.token == token, problem, "one-reply")
        if isinstance(reply, Refusal):
            require_equal("Refusal.command", reply.command, frame.type, "one-reply")
        elif kind := cast("type[Command[Any]] | None", MESSAGES.get(frame.type)):
            names = type(reply).__name__, kind.reply_type().__name__
            require_equal(f"the reply to {name}", *names, "one-reply")
        return reply

    def exchange(self, request: Request) -> Reply:
        frame = self.with_token(request)
        self.send(frame.to_bytes())
        return self.reply_to(frame)

    def ask(self, command: Command[_ReplyT]) -> _ReplyT:
        """Send a valid command and return its reply. A refusal is a violation."""
        reply = self.exchange(command)
        if isinstance(reply, Refusal):
            raise Violation(f"a valid {name_of(command)} was refused with {reply.reason.name}")
        return cast("_ReplyT", reply)

    def require_refusal(self, request: Request, reason: Reason, rule: str | None = None) -> None:
        reply = self.exchange(request)
        found = f"refused with {reply.reason.name}" if isinstance(reply, Refusal) else "accepted"
        problem = f"this {name_of(request)} was {found}, expected {reason.name}"
        require(isinstance(reply, Refusal) and reply.reason == reason, problem, rule)

    def wait(self, left: Callable[[], int], what: str, rule: str | None = None) -> None:
        """Receive frames until `left` returns 0. The deadline restarts whenever it decreases."""
        late = Violation(f"{what} did not arrive in {self.timeout_s:g} s", rule)
        least, deadline = math.inf, 0.0
        while (now := left()) > 0:
            if now < least:
                least, deadline = now, monotonic() + self.timeout_s
            self._receive_unsolicited(deadline, late)

    def pause(self, seconds: float) -> None:
        """Wait, while checking whatever arrives."""
        deadline = monotonic() + seconds
        while monotonic() < deadline:
            self._receive_unsolicited(deadline, None)

    def _receive_unsolicited(self, deadline: float, late: Violation | None) -> None:
        reply = self._receive(deadline, late)
        require(not reply, f"a {type(reply).__name__} reply matches no command", "one-reply")

    def identify(self) -> Message | None:
        """Send Identify until the unit answers, in any state. Return the first message it sent."""
        deadline, due = monotonic() + self.timeout_s, 0.0
        received: list[tuple[Segment, Message | None]] = []
        tokens = set()
        while (now := monotonic()) < deadline:
            if now >= due:  # it may still be starting up
                self.send(FLUSH_BYTES + self.with_token(Identify()).to_bytes())
                tokens.add(self._token)
                due = now + _IDENTIFY_INTERVAL_S
            if segment := self._next_segment(min(due, deadline)):
                message = message_in(segment.frame) if segment.frame else None
                self.log.take(message)
                if self.stream and message:
                    self.stream.link_broke = True
                    self.stream.take(message)
                if not received or not segment.frame or segment.frame.type == Hello.TYPE:
                    received = [*received[:1], (segment, message)]
                if isinstance(message, Hello) and message.token in tokens:
                    self.hello, due = message, deadline
                    if message.token == self._token:
                        return received[0][1]
        raise self._no_hello_error([segment for segment, _ in received[1:] or received])

    def find_unit(self) -> None:
        """Identify the unit after an error, on a new connection if the old one is lost."""
        self.stream, deadline = None, monotonic() + self.timeout_s
        for attempt in itertools.count():
            try:
                self.identify()
                return
            except LinkError:
                if attempt and monotonic() > deadline:
                    raise
            self._clock_before_break_us = self._clock_us
            self.link.connect(self.timeout_s)
            self._splitter, self._segments = FrameSplitter(), deque()

    def take_reset(self) -> Reset | None:
        """Return the unit's reset since the last call, if the traffic so far shows one."""
        earlier, self.boot_id = self.boot_id, self.hello.boot_id
        before_us, self._clock_before_break_us = self._clock_before_break_us, 0
        reset = Reset(self.hello.serial) if earlier not in (None, self.boot_id) else None
        with suppress(Violation, LinkError):  # A unit that fails again at once has still reset.
            if reset and self.ask(Identify()).boot_id != self.boot_id:
                return None  # A boot_id that keeps changing breaks the rule `identity`.
            if not reset and before_us and self.ask(Ping()).clock_us < before_us:
                reset = Reset(self.hello.serial)
            if reset and Capability.DIAGNOSTICS in self.hello.capabilities:
                self.first_diagnostics = None
                reset = Reset.of(reset.serial, self.ask(GetDiagnostics()))
        if reset:
            self._clock_us, self.log.latest = 0, None
            self.log.lines.add_reset(reset)
        return reset

    def wait_for_restart(self, cause: str) -> Reset:
        deadline, before_us = monotonic() + self.timeout_s, self._clock_us
        while True:
            self.find_unit()
            self._clock_before_break_us = before_us
            if reset := self.take_reset():
                return reset
            require(monotonic() < deadline, f"no reset followed {cause} in {self.timeout_s:g} s")
            time.sleep(_RESTART_POLL_S)

    def reconnect(self, outage_s: float = 0.0) -> None:
        """Disconnect, and connect again after `outage_s`. Frames in flight are lost."""
        self.link.disconnect()
        if outage_s:  # an open port would accept the unit's connection and buffer its stream
            self.link.close()
            try:
                self._wait_for_outage(outage_s)
            finally:
                self.link = make_link(self.link.url)
        self.link.connect(self.timeout_s)
        self._splitter, self._segments = FrameSplitter(), deque()
        if self.unit_connects:
            self._take_first_hello()
        else:
            self.identify()
        if self.stream:
            self.stream.link_broke = True

    def _wait_for_outage(self, outage_s: float) -> None:
        end_s = monotonic() + outage_s
        self.during_outage()
        time.sleep(max(end_s - monotonic(), 0))

    def _take_first_hello(self) -> None:
        segment = self._next_segment(monotonic() + self.timeout_s)
        if segment is None:
            self.exchange(Identify())  # to see whether it is there, and what it sends first
        first = self._parse(segment) if segment else None
        if not isinstance(first, Hello) or first.token:
            raise Violation("a new connection did not begin with Hello, token 0", "hello-first")
        self.hello = first

    def _no_hello_error(self, received: list[Segment]) -> Exception:
        segments = [*received, *self._splitter.flush()]
        if not segments or MAGIC not in segments[-1].data:
            sent = f"only {hex_of(segments[-1].data)}" if segments else "nothing"
            return LinkError(
                f"{self.link.url} sent {sent} in {self.timeout_s:g} s; "
                "check the unit's power, firmware and baud rate"
            )
        self._parse(segments[-1])
        return Violation("Identify got no Hello with a matching token", "one-reply")

    def _receive(self, deadline: float, late: Violation | None) -> Reply | None:
        segment = self._next_segment(deadline, late is not None)
        if segment is None:
            if late is None:
                return None
            flowing = self.stream and monotonic() - self._last_received_s < self.timeout_s / 2
            for rest in self._splitter.flush()[:1]:  # damage may be the cause of the silence
                if rest.frame is None and not flowing:
                    self._parse(rest)
            raise late
        message = self._parse(segment)
        if isinstance(message, Hello) and not message.token:
            self.hello, self._clock_before_break_us = message, self._clock_us
            raise UnsolicitedHello("the unit sent an unsolicited Hello")
        if isinstance(message, Pong):
            self._clock_us = message.clock_us
        if isinstance(message, Diagnostics):
            self.first_diagnostics = self.first_diagnostics or message
        if isinstance(message, Reply):
            return message
        if message and self.stream:
            self.stream.take(message)
        return None

    def _next_segment(self, deadline: float, final_read: bool = True) -> Segment | None:
        while not self._segments:
            if (left_s := deadline - monotonic()) <= 0:
                if self._expired_deadline == deadline or not final_read:
                    return None
                self._expired_deadline = deadline  # read once more, in case the host was late
            if self.link.baud and self._splitter.pending_bytes > len(FLUSH_BYTES):
                time.sleep(_GATHER_S)  # a UART gives a long frame a few bytes at a time
            if chunk := self.link.read(max(left_s, 0)):
                self._last_received_s = monotonic()
                self._segments += self._splitter.feed(chunk)
        return self._segments.popleft()

    def _parse(self, segment: Segment) -> Message | None:
        """Return the message, or None for an unknown type or an echo, which hosts ignore."""
        streamed = segment.frame and LAST_COMMAND_TYPE < segment.frame.type < Refusal.TYPE
        self._log(
            self._streamed if streamed else self._exchanges, Transmission("unit", segment.data)
        )
        if segment.frame is None:
            cause = describe_damage(segment.data)
            raise Violation(
                f"{segment.size} bytes are outside any intact frame: {cause}", "frame-format"
            )
        if segment.frame.type <= LAST_COMMAND_TYPE or segment.frame.type not in MESSAGES:
            return None
        message = message_in(segment.frame)
        if message is None:
            raise Violation(describe_frame(segment.frame, None), "message-format")
        for rule, problem in (
            (
                "message-format",
                format_problem(message, segment.frame, getattr(self, "hello", None)),
            ),
            ("log", self.log.take(message)),
        ):
            if problem:
                self.deferred.append(Violation(problem, rule, [Transmission("unit", segment.data)]))
        return message

    def _log(self, lines: deque[tuple[int, Transmission]], line: Transmission) -> None:
        self._lines_seen += 1
        lines.append((self._lines_seen, line))
