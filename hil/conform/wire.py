"""Raw frames to and from one unit. No command under test is sent twice, so no fault is hidden."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar, cast

from wbsn.errors import LinkError
from wbsn.hil.conform.formats import format_problem
from wbsn.hil.conform.rules import Line, Violation, require, require_equal
from wbsn.hil.conform.watcher import Stream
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
    Command,
    Frame,
    Hello,
    Identify,
    Message,
    Reason,
    Refusal,
    Reply,
    to_frame,
)
from wbsn.protocol.codes import LAST_COMMAND_TYPE, MAX_COMMAND_PAYLOAD
from wbsn.protocol.frames import CRC_SIZE, HEADER_SIZE, MAGIC

CLEARING = bytes(HEADER_SIZE + MAX_COMMAND_PAYLOAD + CRC_SIZE)
_GREETING_INTERVAL_S = 1.0
_GATHER_S = 0.002
_SHOWN_EXCHANGES, _SHOWN_STREAM_FRAMES = 4, 2

Request = Command[Any] | Frame
_ReplyT = TypeVar("_ReplyT", bound=Reply)


def name_of(request: Request) -> str:
    return type_name(request.type if isinstance(request, Frame) else request.TYPE)


class Wire:
    """Owns the link. Everything that arrives is held to the rules for frames and replies."""

    hello: Hello

    def __init__(self, link: Link, timeout_s: float) -> None:
        self.link, self.timeout_s = link, timeout_s
        self.unit_dials = link.url.startswith("tcp://")
        self.stream: Stream | None = None  # without one, a stream's frames are let pass
        self.blemishes: list[Violation] = []  # broken rules that need not end a check
        self.meanwhile: Callable[[], None] = lambda: None  # work for the time of an outage
        self._passed = self._heard_s = 0.0
        self._token = self._lines_seen = 0
        self._exchanges: deque[tuple[int, Line]] = deque(maxlen=_SHOWN_EXCHANGES)
        self._streamed: deque[tuple[int, Line]] = deque(maxlen=_SHOWN_STREAM_FRAMES)
        self._splitter, self._pieces = FrameSplitter(), deque[Segment]()

    @property
    def recent(self) -> list[Line]:
        return [line for _, line in sorted((*self._exchanges, *self._streamed))]

    @property
    def latest(self) -> Line:
        """The last command or reply."""
        return self._exchanges[-1][1]

    def forget(self) -> None:
        self._exchanges.clear()
        self._streamed.clear()

    def stamp(self, request: Request, token: int = 0) -> Frame:
        """The request with a new token, or this one, in place of its first two bytes."""
        frame = request if isinstance(request, Frame) else to_frame(request)
        self._passed = 0.0
        self._token = self._token % 0xFFFF + 1
        return Frame(frame.type, (token or self._token).to_bytes(2, "little") + frame.payload[2:])

    def send(self, data: bytes) -> None:
        self._log(self._exchanges, Line("host", data))
        self.link.write(data)

    def reply_to(self, frame: Frame) -> Reply:
        """The next reply, which must be this frame's."""
        deadline, name = time.monotonic() + self.timeout_s, name_of(frame)
        silence = Violation(f"no reply to {name} in {self.timeout_s:g} s", "one-reply")
        while (reply := self._step(deadline, silence)) is None:
            pass
        token = int.from_bytes(frame.payload[:2], "little")
        found = f"{type(reply).__name__} with token {reply.token}"
        problem = f"{found} came where the reply to {name} with token {token} was due"
        require(reply.token == token, problem, "one-reply")
        if isinstance(reply, Refusal):
            require_equal("Refusal.command", reply.command, frame.type, "one-reply")
        elif kind := cast("type[Command[Any]] | None", MESSAGES.get(frame.type)):
            names = type(reply).__name__, kind.reply_type().__name__
            require_equal(f"the reply to {name}", *names, "one-reply")
        return reply

    def exchange(self, request: Request) -> Reply:
        frame = self.stamp(request)
        self.send(frame.to_bytes())
        return self.reply_to(frame)

    def ask(self, command: Command[_ReplyT]) -> _ReplyT:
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
        """Take frames until nothing is `left`. While that falls, a slow link is given time."""
        late = Violation(f"{what} did not come in {self.timeout_s:g} s", rule)
        least, deadline = math.inf, 0.0
        while (now := left()) > 0:
            if now < least:
                least, deadline = now, time.monotonic() + self.timeout_s
            self._take_unasked(deadline, late)

    def pause(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self._take_unasked(deadline, None)

    def _take_unasked(self, deadline: float, late: Violation | None) -> None:
        reply = self._step(deadline, late)
        require(not reply, f"a {type(reply).__name__} came that answers nothing", "one-reply")

    def greet(self) -> Message | None:
        """Find the unit, whatever it is in the middle of. Returns the first thing that it sent."""
        deadline, due = time.monotonic() + self.timeout_s, 0.0
        heard: list[tuple[Segment, Message | None]] = []
        tokens = set()
        while (now := time.monotonic()) < deadline:
            if now >= due:  # it may still be starting up
                self.send(CLEARING + self.stamp(Identify()).to_bytes())
                tokens.add(self._token)
                due = now + _GREETING_INTERVAL_S
            if piece := self._next_piece(min(due, deadline)):
                message = message_in(piece.frame) if piece.frame else None
                if self.stream and message:
                    self.stream.link_broke = True
                    self.stream.take(message)
                if not heard or not piece.frame or piece.frame.type == Hello.TYPE:
                    heard = [*heard[:1], (piece, message)]
                if isinstance(message, Hello) and message.token in tokens:
                    self.hello, due = message, deadline
                    if message.token == self._token:
                        return heard[0][1]
        raise self._no_greeting([piece for piece, _ in heard[1:] or heard])

    def reconnect(self, outage_s: float = 0.0) -> None:
        """Break the link and make it again. Frames in flight are lost."""
        self.link.disconnect()
        if outage_s:  # an open port would take the unit's call and buffer its stream
            self.link.close()
            try:
                self._sit_out(outage_s)
            finally:
                self.link = make_link(self.link.url)
        self.link.connect(self.timeout_s)
        self._splitter, self._pieces = FrameSplitter(), deque()
        if self.unit_dials:
            self._take_first_hello()
        else:
            self.greet()
        if self.stream:
            self.stream.link_broke = True

    def _sit_out(self, outage_s: float) -> None:
        end_s = time.monotonic() + outage_s
        self.meanwhile()
        time.sleep(max(end_s - time.monotonic(), 0))

    def _take_first_hello(self) -> None:
        piece = self._next_piece(time.monotonic() + self.timeout_s)
        if piece is None:
            self.exchange(Identify())  # to show that it is there, and what it does send first
        first = self._parse(piece) if piece else None
        if not isinstance(first, Hello) or first.token:
            raise Violation("a new connection did not begin with Hello, token 0", "hello-first")
        self.hello = first

    def _no_greeting(self, heard: list[Segment]) -> Exception:
        pieces = [*heard, *self._splitter.flush()]
        if not pieces or MAGIC not in pieces[-1].data:
            sent = f"only {hex_of(pieces[-1].data)}" if pieces else "nothing"
            return LinkError(
                f"{self.link.url} sent {sent} in {self.timeout_s:g} s; "
                "check the unit's power, firmware and baud rate"
            )
        self._parse(pieces[-1])
        return Violation("no Hello with the token of Identify came", "one-reply")

    def _step(self, deadline: float, late: Violation | None) -> Reply | None:
        piece = self._next_piece(deadline, late is not None)
        if piece is None:
            if late is None:
                return None
            flowing = self.stream and time.monotonic() - self._heard_s < self.timeout_s / 2
            for rest in self._splitter.flush()[:1]:  # damage may be the cause of the silence
                if rest.frame is None and not flowing:
                    self._parse(rest)
            raise late
        message = self._parse(piece)
        if isinstance(message, Hello) and not message.token:
            reset = message.boot_id != self.hello.boot_id
            raise Violation("the unit reset" if reset else "the unit sent Hello unasked")
        if isinstance(message, Reply):
            return message
        if message and self.stream:
            self.stream.take(message)
        return None

    def _next_piece(self, deadline: float, last_look: bool = True) -> Segment | None:
        while not self._pieces:
            if (left_s := deadline - time.monotonic()) <= 0:
                if self._passed == deadline or not last_look:
                    return None
                self._passed = deadline  # one more look, in case the host was what was late
            if self.link.baud and self._splitter.pending_bytes > len(CLEARING):
                time.sleep(_GATHER_S)  # a UART gives a long frame a few bytes at a time
            if chunk := self.link.read(max(left_s, 0)):
                self._heard_s = time.monotonic()
                self._pieces += self._splitter.feed(chunk)
        return self._pieces.popleft()

    def _parse(self, piece: Segment) -> Message | None:
        """None for what a host skips: an unknown type, or the echo of a command."""
        streamed = piece.frame and LAST_COMMAND_TYPE < piece.frame.type < Refusal.TYPE
        self._log(self._streamed if streamed else self._exchanges, Line("unit", piece.data))
        if piece.frame is None:
            cause = describe_damage(piece.data)
            raise Violation(f"{piece.size} bytes are in no whole frame: {cause}", "frame-format")
        if piece.frame.type <= LAST_COMMAND_TYPE or piece.frame.type not in MESSAGES:
            return None
        message = message_in(piece.frame)
        if message is None:
            raise Violation(describe_frame(piece.frame, None), "message-format")
        if problem := format_problem(message, piece.frame, getattr(self, "hello", None)):
            self.blemishes.append(Violation(problem, "message-format", [Line("unit", piece.data)]))
        return message

    def _log(self, lines: deque[tuple[int, Line]], line: Line) -> None:
        self._lines_seen += 1
        lines.append((self._lines_seen, line))
