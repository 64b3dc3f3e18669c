"""The instrument's side of SCPI: framing, header matching, chains and the error queue."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

INFINITY = 9.9e37
QUEUE_LENGTH = 20
_MARK = re.compile(rb'[;\n]|"[^"\n]*"|#[1-9]')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(E[+-]?\d+)?", re.IGNORECASE)
_ERRORS = {
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -114: "Header suffix out of range",
    -161: "Invalid block data",
    -213: "Init ignored",
    -221: "Settings conflict",
    -222: "Data out of range",
    -224: "Illegal parameter value",
    -230: "Data corrupt or stale",
    -241: "Hardware missing",
    -350: "Queue overflow",
    785: "Specified arb waveform does not exist",
    786: "Specified arb waveform already exists",
}


class ScpiError(Exception):
    """A command failed. The client learns of it only from the error queue."""

    def __init__(self, code: int) -> None:
        self.code = code


@dataclass(frozen=True)
class ScpiCall:
    """The parsed suffix, arguments and binary block of one command."""

    suffix: int  # of the header's numbered node; 1 when left out
    arguments: list[str]
    block: bytes | None

    def argument(self, index: int = 0) -> str:
        if index >= len(self.arguments):
            raise ScpiError(-109)
        return self.arguments[index]


Handler = Callable[[ScpiCall], str | bytes | None]


class ParameterType(Protocol):
    """Converts a setting from and to its SCPI text."""

    def parse(self, text: str) -> Any: ...

    def show(self, value: Any) -> str: ...


@dataclass(frozen=True)
class Number:
    low: float = -math.inf
    high: float = math.inf
    form: str = "+.15E"

    def parse(self, text: str) -> float:
        if text.upper() in ("INF", "INFINITY"):
            value = math.inf
        elif _NUMBER.fullmatch(text):
            value = float(text)
        else:
            raise ScpiError(-104)
        if not self.low <= value <= self.high:
            raise ScpiError(-222)
        return value

    def show(self, value: float) -> str:
        return format(min(value, INFINITY), self.form)


@dataclass(frozen=True)
class Choice:
    """One of several words, written as in a manual: "NORMal|AUTO". The value is the short form."""

    words: str

    def parse(self, text: str) -> str:
        for word in self.words.split("|"):
            if text.upper() in (word.upper(), _short(word)):
                return _short(word)
        raise ScpiError(-224)

    def show(self, value: str) -> str:
        return value


@dataclass(frozen=True)
class Boolean:
    words: tuple[str, str] = ("0", "1")

    def parse(self, text: str) -> bool:
        return Choice("ON|OFF|1|0").parse(text) in ("ON", "1")

    def show(self, value: bool) -> str:
        return self.words[value]


def block(payload: bytes, digits: int) -> bytes:
    """Return an IEEE 488.2 definite-length block."""
    return b"#%d%0*d" % (digits, digits, len(payload)) + payload


def _short(word: str) -> str:
    return re.sub("[a-z]", "", word)


@cache
def _compile(pattern: str) -> re.Pattern[str]:
    """Compile a header that is written as in a manual, such as "[:SOURce#]:FREQuency?"."""
    marks = {"[": "(?:", "]": ")?", "#": r"(\d*)", "?": r"\?", "*": r"\*"}
    return re.compile(
        re.sub(
            r"\w+|.",
            lambda part: marks.get(part[0]) or f"(?:{part[0].upper()}|{_short(part[0])})",
            pattern,
        )
    )


class ScpiParser:
    """An `Endpoint` that executes SCPI. An instrument adds commands with `on` and `setting`."""

    def __init__(self, identity: str, *, error_form: str = "+d") -> None:
        self.after_command: list[Callable[[], None]] = []  # not called after a query
        self.resets: list[Callable[[], None]] = []
        self._handlers: list[tuple[re.Pattern[str], Handler]] = []
        self._known: dict[str, tuple[Handler, int]] = {}
        self._errors: list[int] = []
        self._error_form = error_form
        self._input = bytearray()
        self.on("*IDN?", lambda _: identity)
        self.on("*OPC?", lambda _: "1")
        self.on("*WAI", lambda _: None)
        self.on("*CLS", lambda _: self._errors.clear())
        self.on("*RST", self._reset)
        self.on(":SYSTem:ERRor[:NEXT]?", self._next_error)

    def on(self, pattern: str, handler: Handler) -> None:
        self._handlers.append((_compile(pattern), handler))

    def setting(
        self, pattern: str, kind: ParameterType, owner: Callable[[int], object], name: str
    ) -> None:
        """Add a command and its query for the attribute `name` of `owner(suffix)`."""

        def change(call: ScpiCall) -> None:
            if len(call.arguments) > 1:
                raise ScpiError(-108)
            setattr(owner(call.suffix), name, kind.parse(call.argument()))

        self.on(pattern, change)
        self.on(pattern + "?", lambda call: kind.show(getattr(owner(call.suffix), name)))

    def feed(self, received: bytes) -> bytes:
        self._input += received
        replies = []
        while (message := self._take_message()) is not None:
            replies.append(self._run(message))
        return b"".join(replies)

    def disconnected(self) -> None:
        self._input.clear()

    def _take_message(self) -> list[tuple[bytes, bytes | None]] | None:
        """Remove the next complete line, and return its commands, each with any block."""
        data = self._input
        commands: list[tuple[bytes, bytes | None]] = []
        start = position = 0
        carried: tuple[bytes, bytes] | None = None
        while mark := _MARK.search(data, position):
            position = mark.end()
            if mark[0] in (b";", b"\n"):
                commands.append(carried or (bytes(data[start : mark.start()]), None))
                start, carried = position, None
                if mark[0] == b"\n":
                    del data[:position]
                    return commands
            elif mark[0].startswith(b"#"):
                first = position + int(mark[0][1:])
                if data[position:first].isdigit():
                    position = first + int(data[position:first])
                    carried = bytes(data[start : mark.start()]), bytes(data[first:position])
        return None

    def _run(self, message: list[tuple[bytes, bytes | None]]) -> bytes:
        replies, path = [], ":"
        for text, payload in message:
            if not (words := text.decode("latin-1").split(maxsplit=1)):
                continue
            header = words[0].upper()
            if not header.startswith("*"):
                # After ";" a header without a colon continues from the previous one's branch.
                header = header if header.startswith(":") else path + header
                path = header[: header.rindex(":") + 1]
            arguments = [part.strip() for rest in words[1:] for part in rest.split(",")]
            reply = self._execute(header, [part for part in arguments if part], payload)
            if reply is not None:
                replies.append(reply.encode() if isinstance(reply, str) else reply)
        return b";".join(replies) + b"\n" if replies else b""

    def _execute(
        self, header: str, arguments: list[str], payload: bytes | None
    ) -> str | bytes | None:
        try:
            handler, suffix = self._known.get(header) or self._look_up(header)
            return handler(ScpiCall(suffix, arguments, payload))
        except ScpiError as error:
            self._errors.append(error.code)
            if len(self._errors) > QUEUE_LENGTH:
                self._errors[QUEUE_LENGTH - 1 :] = [-350]
            return None
        finally:
            if not header.endswith("?"):
                for callback in self.after_command:
                    callback()

    def _look_up(self, header: str) -> tuple[Handler, int]:
        for pattern, handler in self._handlers:
            if match := pattern.fullmatch(header):
                self._known[header] = handler, int(next(filter(None, match.groups()), 1))
                return self._known[header]
        raise ScpiError(-113)

    def _reset(self, _: ScpiCall) -> None:
        for reset in self.resets:
            reset()

    def _next_error(self, _: ScpiCall) -> str:
        code = self._errors.pop(0) if self._errors else 0
        return f'{code:{self._error_form}},"{_ERRORS.get(code, "No error")}"'


def numbered(items: list[Any], suffix: int) -> Any:
    """Return the channel that a header's suffix names."""
    if not 1 <= suffix <= len(items):
        raise ScpiError(-114)
    return items[suffix - 1]
