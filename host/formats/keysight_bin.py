"""The reader for the .bin files of Keysight InfiniiVision oscilloscopes, and for Rigol's."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.samples import drop_empty_rows
from wbsn.host.recording import Channel, Kind, Recording

_FILE, _LONG_FILE = struct.Struct("<ii"), struct.Struct("<qi")
_WAVEFORM = struct.Struct("<5if3d2i16s16s24s16sdI")
_BUFFER = struct.Struct("<ihhi")
_LONG_SIZES = b"RG03"  # Rigol's DHO series gives the size of the file in 8 bytes.
_UNITS = {1: "V", 2: "s", 4: "A", 5: "dB", 6: "Hz"}
_SUFFIXES = {1: "", 2: " max", 3: " min"}
_DIGITAL, _RIGOL_DIGITAL, _HERTZ = 6, 5, 6


@dataclass(frozen=True)
class _Trace:
    channel: Channel
    values: NDArray[Any]
    step_s: float
    origin_s: float
    segment: int
    trigger_s: float
    instrument: str


def read(source: InputFile) -> list[Recording]:
    source.check_size(source.size / 4, 1)
    groups: dict[tuple[int, float], list[_Trace]] = {}
    with source.path.open("rb") as file:
        mark = file.read(4)
        try:
            for trace in _traces(source, file, mark):
                groups.setdefault((len(trace.values), trace.step_s), []).append(trace)
        except EOFError:
            source.truncated("it ends inside a waveform")
    maker = "Rigol" if mark.startswith(b"RG") else "Keysight"
    return [_recording(source, maker, traces, len(groups) > 1) for traces in groups.values()]


def _read_exactly(source: InputFile, file: BinaryIO, size: int) -> bytes:
    if size < 0:
        raise source.error(f"is damaged: a size near byte {file.tell()} is invalid")
    if size > source.size - file.tell():
        raise EOFError
    return file.read(size)


def _read_header(source: InputFile, file: BinaryIO, layout: struct.Struct) -> tuple[Any, ...]:
    """Read a header's fields. It begins with its own size, which newer firmware may increase."""
    size, *fields = layout.unpack(_read_exactly(source, file, layout.size))
    _read_exactly(source, file, size - layout.size)
    return tuple(fields)


def _text(data: bytes) -> str:
    return data.partition(b"\0")[0].decode("latin-1").strip()


def _traces(source: InputFile, file: BinaryIO, mark: bytes) -> Iterator[_Trace]:
    head = _LONG_FILE if mark == _LONG_SIZES else _FILE
    rigol = mark.startswith(b"RG")
    _, waveforms = head.unpack(_read_exactly(source, file, head.size))
    for number in range(1, waveforms + 1):
        fields = _read_header(source, file, _WAVEFORM)
        _, buffers, points, _, _, _, step_s, origin_s, x_unit, y_unit = fields[:10]
        instrument, label, trigger_s, segment = fields[12:]
        if rigol:  # Its origin is the time before the trigger, and it has no segments.
            origin_s, trigger_s, segment = 0.0 - origin_s, 0.0, 0
            label = label if _text(label) else b"CH%d" % number
        if not np.isfinite([step_s, origin_s, trigger_s]).all():
            raise source.error(f"is damaged: waveform {_text(label)!r} has no time axis")
        for _ in range(buffers):
            kind, point_bytes, size = _read_header(source, file, _BUFFER)
            if rigol and size != points * point_bytes:
                raise source.error("is a Rigol .bin in an unsupported layout; save it as CSV")
            data = _read_exactly(source, file, size)
            if x_unit == _HERTZ or not data:
                source.notes.append(f"waveform {_text(label)!r} has no time axis and was left out")
                continue
            channel = Channel(_text(label), _UNITS.get(y_unit, ""))
            for line, values in _buffer(source, channel, kind, point_bytes, data):
                yield _Trace(line, values, step_s, origin_s, segment, trigger_s, _text(instrument))


def _buffer(
    source: InputFile, channel: Channel, kind: int, point_bytes: int, data: bytes
) -> list[tuple[Channel, NDArray[Any]]]:
    if kind in _SUFFIXES and point_bytes == 4 and not len(data) % 4:
        return [
            (Channel(channel.label + _SUFFIXES[kind], channel.unit), np.frombuffer(data, "<f4"))
        ]
    if kind in (_DIGITAL, _RIGOL_DIGITAL) and point_bytes == 1:
        levels = np.frombuffer(data, np.uint8)
        return [
            (Channel(f"{channel.label}.{bit}", kind=Kind.DIGITAL), levels >> bit & 1)
            for bit in range(8)
        ]
    raise source.error(f"has a waveform of type {kind}, which wbsn does not read; save it as CSV")


def _recording(source: InputFile, maker: str, traces: list[_Trace], named: bool) -> Recording:
    segments: dict[int, list[_Trace]] = {}
    for trace in traces:
        segments.setdefault(trace.segment, []).append(trace)
    parts = sorted(segments.values(), key=lambda part: part[0].trigger_s)
    first, channels = parts[0][0], tuple(trace.channel for trace in parts[0])
    if any(tuple(trace.channel for trace in part) != channels for part in parts):
        raise source.error("is truncated or damaged: its segments do not hold the same channels")
    if any(abs(t.origin_s - p[0].origin_s) > first.step_s / 2 for p in parts for t in p):
        raise source.error("has waveforms that start at different times; save them separately")
    rate_hz = source.stated_rate_hz(float(f"{first.step_s and 1 / first.step_s:.15g}"))
    name = first.channel.label if named else source.path.name
    details = {"format": f"{maker} .bin", "instrument": first.instrument}
    tables = [np.column_stack([trace.values for trace in part]) for part in parts]
    if len(parts) == 1:
        whole = Recording(
            name, channels, tables[0], rate_hz, start_s=first.origin_s, details=details
        )
        return drop_empty_rows(whole)
    # A row of NaN follows each segment, so that no edge is detected between two segments.
    separator = np.full((1, len(channels)), np.nan, np.float32)
    counts = np.concatenate([rows for table in tables for rows in (table, separator)])[:-1]
    within_s = np.arange(len(first.values) + 1) * first.step_s
    times_s = np.concatenate([p[0].trigger_s + p[0].origin_s + within_s for p in parts])[:-1]
    if (np.diff(times_s) < 0).any():
        raise source.error("is damaged: its segments overlap in time")
    return Recording(
        name, channels, counts, None, start_s=float(times_s[0]), row_times_s=times_s,
        details=details | {"segments": len(parts), "segment_rate_hz": rate_hz},
    )  # fmt: skip
