"""The byte layout of a `.wbsn` file, shared by its reader and writer."""

import os
import struct
import zlib
from typing import BinaryIO, NamedTuple

import numpy as np

MAGIC = b"\x89WBSN\r\n\x1a"
VERSION = 1
PREAMBLE = MAGIC + struct.pack("<I", VERSION)

MARKER = b"\xa7WBC"
STREAM, SAMPLES, GAPS, EVENTS, DETAILS, END = b"STRM", b"SMPL", b"GAPS", b"EVNT", b"DETL", b"DONE"
LISTS = b"LIST"
EVERY_STREAM = 0xFFFFFFFF  # for details and lists
MAX_PAYLOAD_BYTES = 1 << 28
MAX_POSITION = 1 << 53

ARRIVAL = np.dtype([("position", "<u8"), ("host_s", "<f8")])
ROW_TIME = np.dtype("<f8")
COUNT_TYPES = {
    name: np.dtype(name).newbyteorder("<")
    for name in ["bool", "float16", "float32", "float64"]
    + [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
}

_FIELDS = struct.Struct("<4s4sIQIII")
HEADER_BYTES = _FIELDS.size + 4
_SEARCH_BYTES = 1 << 16


class ChunkHeader(NamedTuple):
    kind: bytes
    stream: int
    position: int
    rows: int
    size: int
    crc: int


def pack_chunk(kind: bytes, stream: int, payload: bytes, position: int = 0, rows: int = 0) -> bytes:
    fields = _FIELDS.pack(MARKER, kind, stream, position, rows, len(payload), zlib.crc32(payload))
    return b"".join((fields, zlib.crc32(fields).to_bytes(4, "little"), payload))


def parse_header(data: bytes) -> ChunkHeader | None:
    """Return the chunk header, or None if these bytes are not a whole, undamaged header."""
    if len(data) != HEADER_BYTES or zlib.crc32(data[:-4]).to_bytes(4, "little") != data[-4:]:
        return None
    marker, *fields = _FIELDS.unpack_from(data)
    header = ChunkHeader(*fields)
    in_range = header.size <= MAX_PAYLOAD_BYTES and header.position <= MAX_POSITION
    return header if marker == MARKER and in_range else None


def find_header(file: BinaryIO, start: int) -> int:
    """Return the offset of the first intact header from `start` on, or else the file's size."""
    size = file.seek(0, os.SEEK_END)
    for at in range(start, size, _SEARCH_BYTES):
        file.seek(at)
        window, found = file.read(_SEARCH_BYTES + HEADER_BYTES), -1
        while (found := window.find(MARKER, found + 1)) >= 0:
            if parse_header(window[found : found + HEADER_BYTES]):
                return at + found
    return size
