"""A text listing of a raw capture's frames or a `.wbsn` file's chunks, including any damage."""

import re
import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import fields
from enum import Enum
from pathlib import Path
from typing import BinaryIO, NamedTuple

from wbsn.errors import DeviceError, InputError
from wbsn.host.driver.log import text_of
from wbsn.host.wbsn_file import layout
from wbsn.protocol import (
    INDEX_MODULUS,
    MESSAGES,
    Data,
    DataFlag,
    Frame,
    Log,
    Message,
    Overrun,
    Refusal,
    Started,
    decode,
    index_distance,
)
from wbsn.protocol.frames import (
    CRC_SIZE,
    HEADER_SIZE,
    MAGIC,
    MAX_FRAME,
    MAX_PAYLOAD,
    VERSION,
    header_check,
)

_READ_BYTES = 1 << 16
_SHOWN_BYTES = 16
_SHOWN_TEXT, _SHOWN_LOG = 160, 40
_TEXT = re.compile(rb"[ -~\t\r\n]{4,}")  # most likely a log that shares the unit's UART
_HEADER = struct.Struct("<2sBBHH")
_CUT_SHORT = "cut short"


class Segment(NamedTuple):
    """An intact frame, or a run of bytes that belong to no frame."""

    offset: int
    size: int
    data: bytes  # only the beginning, if the run is long
    frame: Frame | None


def _first_failed_check(data: bytes | bytearray) -> str | None:
    """Return the first check that the frame at the start of `data` fails, or None."""
    if len(data) < HEADER_SIZE:
        return _CUT_SHORT
    _, version, _, length, check = _HEADER.unpack_from(data)
    end = HEADER_SIZE + length
    if check != header_check(bytes(data[: HEADER_SIZE - 2])):
        return "wrong header check"
    if version != VERSION:
        return "another protocol version"
    if length > MAX_PAYLOAD:
        return "length above the maximum"
    if len(data) < end + CRC_SIZE:
        return _CUT_SHORT
    stated = int.from_bytes(data[end : end + CRC_SIZE], "little")
    return None if stated == zlib.crc32(data[:end]) else "wrong CRC"


class FrameSplitter:
    """Splits bytes into the frames that the protocol's scanner finds and the runs between them."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._run = Segment(0, 0, b"", None)

    @property
    def pending_bytes(self) -> int:
        """Bytes kept because they may be the start of a frame."""
        return len(self._buffer)

    def feed(self, chunk: bytes) -> list[Segment]:
        self._buffer += chunk
        return self._split(last=False)

    def flush(self) -> list[Segment]:
        """Return what remains, assuming that no more bytes come. `feed` may still be called."""
        return self._split(last=True) + self._end_run()

    def _split(self, last: bool) -> list[Segment]:
        segments: list[Segment] = []
        while (at := self._buffer.find(MAGIC)) >= 0:
            self._skip(at)
            problem = _first_failed_check(self._buffer)
            if problem == _CUT_SHORT and not last:
                return segments
            if problem:
                self._skip(1)
            else:
                segments += [*self._end_run(), self._take_frame()]
        self._skip(len(self._buffer) - (not last and self._buffer.endswith(MAGIC[:1])))
        return segments

    def _take_frame(self) -> Segment:
        _, _, number, length, _ = _HEADER.unpack_from(self._buffer)
        offset, size = self._run.offset, HEADER_SIZE + length + CRC_SIZE
        data, self._run = bytes(self._buffer[:size]), Segment(offset + size, 0, b"", None)
        del self._buffer[:size]
        return Segment(offset, size, data, Frame(number, data[HEADER_SIZE:-CRC_SIZE]))

    def _skip(self, count: int) -> None:
        offset, size, kept, _ = self._run
        kept += self._buffer[: min(count, MAX_FRAME - len(kept))]
        self._run = Segment(offset, size + count, kept, None)
        del self._buffer[:count]

    def _end_run(self) -> list[Segment]:
        run, self._run = self._run, Segment(self._run.offset + self._run.size, 0, b"", None)
        return [run] if run.size else []


def hex_of(data: bytes, most: int = _SHOWN_BYTES) -> str:
    return data[:most].hex(" ") + " ..." * (len(data) > most)


def describe_damage(data: bytes) -> str:
    """Return the reason why these bytes are not a frame."""
    if (at := data.find(MAGIC)) >= 0:
        return _first_failed_check(data[at:]) or _CUT_SHORT
    if not _TEXT.fullmatch(data):
        return "no magic"
    return f"text {data[:_SHOWN_LOG].decode()!r}" + " ..." * (len(data) > _SHOWN_LOG)


def type_name(number: int) -> str:
    return MESSAGES[number].__name__ if number in MESSAGES else f"0x{number:02x}"


def _describe_message(message: Message) -> str:
    values = {field.name: getattr(message, field.name) for field in fields(message)}
    words = {
        name: _field_text(value) for name, value in values.items() if not isinstance(value, bytes)
    }
    if isinstance(message, Log):
        words["text"] = f"'{text_of(message.text)}'"
    if isinstance(message, Refusal):
        words["command"] = type_name(message.command)
    return " ".join((type(message).__name__, *(f"{name}={word}" for name, word in words.items())))


def _field_text(value: object) -> str:
    if isinstance(value, Enum):
        return str(value.name or int(value.value))
    if isinstance(value, tuple):
        return f"[{', '.join(map(str, value[:4]))}{', ...' * (len(value) > 4)}]"
    return repr(value)


def message_in(frame: Frame) -> Message | None:
    """Return the decoded message, or None if the frame is malformed or of an unknown type."""
    try:
        return decode(*frame)
    except DeviceError:
        return None


def describe_frame(frame: Frame, message: Message | None) -> str:
    if message:
        return _describe_message(message)
    problem = "malformed" if frame.type in MESSAGES else "unknown type"
    return f"{problem} {type_name(frame.type)}: {hex_of(frame.payload)}"


class _ContinuityChecker:
    """Reports jumps in the sample index between frames that are not retransmissions."""

    def __init__(self) -> None:
        self._stream: int | None = None
        self._next_index = 0

    def note(self, message: Message | None) -> str:
        if isinstance(message, Started) and message.stream != self._stream:
            self._stream, self._next_index = message.stream, message.first_index
        if not isinstance(message, Data | Overrun) or DataFlag.RESENT in message.flags:
            return ""
        jump = index_distance(self._next_index, message.first_index)
        same_stream, self._stream = message.stream == self._stream, message.stream
        self._next_index = (message.first_index + message.count) % INDEX_MODULUS
        if not (jump and same_stream):
            return ""
        return f"  <- {jump} samples missing" if jump > 0 else f"  <- {-jump} samples back"


def _segments(file: BinaryIO, start: bytes) -> Iterator[Segment]:
    splitter = FrameSplitter()
    yield from splitter.feed(start)
    while chunk := file.read(_READ_BYTES):
        yield from splitter.feed(chunk)
    yield from splitter.flush()


def _line(offset: int | str, size: int | str, text: str) -> str:
    return f"{offset:>10} {size:>7}  {text}"


def _frame_lines(file: BinaryIO, start: bytes) -> Iterator[str]:
    continuity, total = _ContinuityChecker(), Counter[str]()
    for segment in _segments(file, start):
        if segment.frame is None:
            text = f"DAMAGED ({describe_damage(segment.data)}): {hex_of(segment.data)}"
            total.update(damaged=segment.size)
        else:
            message = message_in(segment.frame)
            text = describe_frame(segment.frame, message) + continuity.note(message)
            total.update(frames=1)
        yield _line(segment.offset, segment.size, text)
    yield f"frames: {total['frames']}; damaged bytes: {total['damaged']}"
    if total["damaged"] and not total["frames"]:
        yield "no frame found: the dump must be binary, not hex text, at the unit's baud rate"


def _chunk_text(file: BinaryIO, header: layout.ChunkHeader) -> tuple[bool, str]:
    """Read a chunk's payload, and return whether it is intact and a line that describes it."""
    crc, left, beginning = 0, header.size, b""
    while left and (part := file.read(min(left, _READ_BYTES))):
        crc, left, beginning = zlib.crc32(part, crc), left - len(part), beginning or part
    text = f"{_printable(header.kind)} stream={header.stream}"
    if header.kind == layout.SAMPLES:
        text += f" position={header.position} rows={header.rows}"
    if left or crc != header.crc:
        return False, f"DAMAGED ({'cut short' if left else 'wrong CRC'}): {text}"
    if header.kind != layout.SAMPLES and beginning:
        text += f" {_printable(beginning[:_SHOWN_TEXT])}{' ...' * (header.size > _SHOWN_TEXT)}"
    return True, text


def _printable(data: bytes) -> str:
    return "".join(chr(byte) if 0x20 <= byte < 0x7F else "?" for byte in data)


def _chunk_lines(file: BinaryIO) -> Iterator[str]:
    chunks = damaged = 0
    at = file.seek(len(layout.PREAMBLE))
    while data := file.read(layout.HEADER_BYTES):
        if header := layout.parse_header(data):
            intact, text = _chunk_text(file, header)
        else:
            file.seek(layout.find_header(file, at + 1))
            intact, text = False, f"DAMAGED (no chunk header): {hex_of(data[: file.tell() - at])}"
        size = file.tell() - at
        yield _line(at, size, text)
        at, chunks, damaged = at + size, chunks + intact, damaged + size * (not intact)
    yield f"chunks: {chunks}; damaged bytes: {damaged}"


def describe_frames(path: str | Path) -> Iterator[str]:
    """Yield a line for each frame of a raw capture, or for each chunk of a `.wbsn` file."""
    try:
        with Path(path).open("rb") as file:
            start = file.read(len(layout.PREAMBLE))
            if start.startswith(layout.MAGIC) and start != layout.PREAMBLE:
                raise InputError(f"{path} is cut short or of a later format version; update wbsn")
            yield _line("offset", "bytes", "content")
            yield from _chunk_lines(file) if start == layout.PREAMBLE else _frame_lines(file, start)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
