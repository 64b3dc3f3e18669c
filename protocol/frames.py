"""The frame that carries every message, and the scanner that finds frames in a byte stream."""

import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from construct import (
    Bytes,
    Checksum,
    ChecksumError,
    Const,
    Int8ul,
    Int16ul,
    Int32ul,
    RawCopy,
    Struct,
    this,
)

from wbsn.errors import InputError

MAGIC = b"\xa5\x5a"
VERSION = 1
MAX_PAYLOAD = 4352
HEADER_SIZE = 8
CRC_SIZE = 4
MAX_FRAME = HEADER_SIZE + MAX_PAYLOAD + CRC_SIZE


def header_check(first_six_bytes: bytes) -> int:
    return zlib.crc32(first_six_bytes) & 0xFFFF


PREFIX = Struct(
    "magic" / Const(MAGIC) * "0xA5, 0x5A",
    "version" / Int8ul * f"{VERSION}",
    "type" / Int8ul * "Which message the payload holds",
    "length" / Int16ul * f"Payload length in bytes, at most {MAX_PAYLOAD}",
)
HEADER = Struct(
    "prefix" / RawCopy(PREFIX),
    "check" / Checksum(Int16ul, header_check, this.prefix.data),
)
FRAME = Struct(
    "body" / RawCopy(Struct("header" / HEADER, "payload" / Bytes(this.header.prefix.value.length))),
    "crc" / Checksum(Int32ul, zlib.crc32, this.body.data),
)


# Few distinct headers occur, and building one takes longer than encoding the rest of a command.
@lru_cache(maxsize=256)
def _header(version: int, frame_type: int, length: int) -> bytes:
    prefix = {"version": version, "type": frame_type, "length": length}
    return HEADER.build({"prefix": {"value": prefix}})


class Frame(NamedTuple):
    """An intact frame. Its message type may be unknown."""

    type: int
    payload: bytes = b""

    def to_bytes(self, *, version: int = VERSION) -> bytes:
        if len(self.payload) > MAX_PAYLOAD:
            raise InputError(
                f"a payload holds at most {MAX_PAYLOAD} bytes, not {len(self.payload)}"
            )
        body = _header(version, self.type, len(self.payload)) + self.payload
        return body + zlib.crc32(body).to_bytes(CRC_SIZE, "little")


@dataclass
class Counters:
    """Counts of the frames and the damage in a byte stream.

    A rejected frame counts once, under the first check that it fails.
    """

    frames: int = 0
    skipped_bytes: int = 0  # bytes that belong to no intact frame
    bad_header: int = 0
    bad_version: int = 0
    bad_length: int = 0
    bad_crc: int = 0
    bad_data: int = 0  # intact Data frames with inconsistent lengths; `Scanner` does not check
    truncated: int = 0  # incomplete frames that `flush` discarded


class Scanner:
    """Finds the intact frames in a byte stream, however it is split into chunks.

    This is the simple, slow reference implementation that the C decoder is tested against.
    """

    def __init__(self) -> None:
        self.counters = Counters()
        self._buffer = bytearray()

    @property
    def pending_bytes(self) -> int:
        """The number of buffered bytes that may be the start of a frame."""
        return len(self._buffer)

    def feed(self, chunk: bytes) -> list[Frame]:
        self._buffer += chunk
        frames = []
        while self._seek_magic() and len(self._buffer) >= HEADER_SIZE:
            size = self._frame_size()
            if size is None:
                self._skip(1)
            elif size > len(self._buffer):
                break
            elif frame := self._take(size):
                frames.append(frame)
        return frames

    def flush(self) -> list[Frame]:
        """Discard incomplete frames at the end of the input, and return the frames after them."""
        frames = []
        while self._buffer:
            self.counters.truncated += self._buffer.startswith(MAGIC)
            self._skip(1)
            frames += self.feed(b"")
        return frames

    def _seek_magic(self) -> bool:
        at = self._buffer.find(MAGIC)
        self._skip(at if at >= 0 else len(self._buffer) - self._buffer.endswith(MAGIC[:1]))
        return at >= 0

    def _frame_size(self) -> int | None:
        try:
            prefix = HEADER.parse(self._buffer[:HEADER_SIZE]).prefix.value
        except ChecksumError:
            self.counters.bad_header += 1
            return None
        if prefix.version != VERSION:
            self.counters.bad_version += 1
            return None
        if prefix.length > MAX_PAYLOAD:
            self.counters.bad_length += 1
            return None
        return HEADER_SIZE + int(prefix.length) + CRC_SIZE

    def _take(self, size: int) -> Frame | None:
        try:
            body = FRAME.parse(self._buffer[:size]).body.value
        except ChecksumError:
            self.counters.bad_crc += 1
            # If a byte was dropped, the next frame begins inside this one.
            self._skip(1)
            return None
        del self._buffer[:size]
        self.counters.frames += 1
        return Frame(body.header.prefix.value.type, body.payload)

    def _skip(self, count: int) -> None:
        del self._buffer[:count]
        self.counters.skipped_bytes += count
