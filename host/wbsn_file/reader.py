"""Reading `.wbsn` files, including truncated and damaged ones."""

import bisect
import json
import os
import zlib
from array import array
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, FiniteFloat, TypeAdapter

from wbsn.errors import InputError
from wbsn.host.recording import Channel, Event, Gap, LazyRows, Recording
from wbsn.host.wbsn_file import layout

# The location of one chunk of samples. Its first `skip` rows duplicate another chunk's.
_CHUNK_ENTRY = np.dtype(
    [(name, "i8") for name in ("position", "rows", "offset", "size", "crc", "skip")]
)


def _read_payloads(path: Path, entries: NDArray[np.void]) -> Iterator[tuple[np.void, bytes]]:
    try:
        with path.open("rb") as file:
            for entry in entries:
                file.seek(int(entry["offset"]))
                payload = file.read(int(entry["size"]))
                if zlib.crc32(payload) != entry["crc"]:
                    raise InputError(
                        f"{path} has changed or is damaged at byte {entry['offset']}; "
                        "keep what is intact with wbsn export FILE OUT --salvage"
                    )
                yield entry, payload
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def _lazy_counts(
    path: Path, entries: NDArray[np.void], dtype: np.dtype[Any], columns: int
) -> LazyRows:
    """Return a stream's counts. A slice reads and verifies only the chunks that it touches."""
    starts = np.concatenate([[0], np.cumsum(entries["rows"] - entries["skip"])])

    def fetch(start: int, stop: int) -> NDArray[Any]:
        out = np.empty((stop - start, columns), dtype)
        first = int(np.searchsorted(starts, start, "right")) - 1
        last = int(np.searchsorted(starts, stop, "left"))
        ahead, done = start - int(starts[first]), 0
        for entry, payload in _read_payloads(path, entries[first:last]) if len(out) else ():
            rows = int(entry["rows"])
            counts = np.frombuffer(payload, dtype, rows * columns).reshape(rows, columns)
            part = counts[int(entry["skip"]) + ahead :][: len(out) - done]
            out[done : done + len(part)] = part
            ahead, done = 0, done + len(part)
        return out

    return LazyRows((int(starts[-1]), columns), fetch)


UNRECORDED = "missing from file"

_Position = Annotated[int, Field(ge=0, le=layout.MAX_POSITION)]
_GAPS = TypeAdapter(list[tuple[_Position, _Position, str]])
_EVENTS = TypeAdapter(list[tuple[float, str, float]])
_DETAILS = TypeAdapter(dict[str, Any])
_LISTS = TypeAdapter(dict[str, list[Any]])


def _add_details(details: dict[str, Any], kind: bytes, value: Any) -> None:
    if kind == layout.DETAILS:
        details.update(_DETAILS.validate_python(value))
        return
    for key, more in _LISTS.validate_python(value).items():
        if not isinstance(details.setdefault(key, []), list):
            raise ValueError("not a list")
        details[key] += more


class _StreamDescription(BaseModel):
    name: str
    channels: tuple[Channel, ...]
    count_type: str
    rate_hz: Annotated[FiniteFloat, Field(gt=0)] | None
    row_times: bool
    start_s: FiniteFloat
    started_at: str | None
    details: dict[str, Any]


class _StreamIndex:
    """The index of one stream's chunks. Its methods raise ValueError for an invalid chunk."""

    def __init__(self, declared: Any) -> None:
        self.description = description = _StreamDescription.model_validate(declared)
        if description.count_type not in layout.COUNT_TYPES or not (
            description.rate_hz or description.row_times
        ):
            raise ValueError("no type or no time axis")
        self._started_at = (
            datetime.fromisoformat(description.started_at) if description.started_at else None
        )
        self._dtype = layout.COUNT_TYPES[description.count_type]
        self._row_bytes = self._dtype.itemsize * len(description.channels)
        self._entries = array("q")
        self._gaps: list[Gap] = []
        self._events: list[Event] = []
        self._end = 0

    def _table_offset(self, rows: int) -> int:
        return rows * (self._row_bytes + layout.ROW_TIME.itemsize * self.description.row_times)

    def add_samples(self, header: layout.ChunkHeader, offset: int, intact: bool) -> None:
        table_bytes = header.size - self._table_offset(header.rows)
        if table_bytes < 0 or table_bytes % layout.ARRIVAL.itemsize:
            raise ValueError("size and rows disagree")
        self._end = max(self._end, header.position + header.rows)
        if intact and header.rows:
            self._entries.extend((header.position, header.rows, offset, header.size, header.crc, 0))

    def add_metadata(self, kind: bytes, value: Any) -> None:
        if kind == layout.GAPS:
            self._gaps += [Gap(*gap) for gap in _GAPS.validate_python(value)]
        elif kind == layout.EVENTS:
            self._events += [Event(*event) for event in _EVENTS.validate_python(value)]
        else:
            _add_details(self.description.details, kind, value)

    def _ordered(self) -> NDArray[np.void]:
        """Return the chunks in order of position, without duplicate samples.

        Retransmitted samples come later in the file.
        """
        entries = np.frombuffer(self._entries, _CHUNK_ENTRY)
        entries = entries[np.argsort(entries["position"], kind="stable")]
        reached = np.maximum.accumulate(entries["position"] + entries["rows"])
        entries["skip"][1:] = np.maximum(reached[:-1] - entries["position"][1:], 0)
        kept: NDArray[np.void] = entries[entries["skip"] < entries["rows"]]
        return kept

    def _find_gaps(self, entries: NDArray[np.void]) -> Iterator[Gap]:
        """Yield a gap for every position that has no sample, with the cause recorded for it."""
        recorded = sorted((gap for gap in self._gaps if gap.length), key=lambda gap: gap.start)
        ends = np.maximum.accumulate([gap.stop for gap in recorded]).tolist()
        starts = np.append(0, entries["position"] + entries["rows"])
        stops = np.append(entries["position"], max([self._end, *ends[-1:]]))
        for gap_index in np.flatnonzero(stops > starts):
            at, stop = int(starts[gap_index]), int(stops[gap_index])
            while at < stop:
                n = bisect.bisect_right(ends, at)
                if n < len(recorded) and recorded[n].start <= at:
                    until, cause = min(ends[n], stop), recorded[n].cause
                else:
                    until, cause = (
                        min(recorded[n].start, stop) if n < len(recorded) else stop,
                        UNRECORDED,
                    )
                yield Gap(at, until - at, cause)
                at = until

    def _row_times_s(self, path: Path, entries: NDArray[np.void]) -> NDArray[np.float64]:
        parts = [
            np.frombuffer(payload, layout.ROW_TIME, e["rows"], e["rows"] * self._row_bytes)
            for e, payload in _read_payloads(path, entries)
        ]
        kept = [part[skip:] for part, skip in zip(parts, entries["skip"], strict=True)]
        return np.concatenate([np.empty(0), *kept])

    def arrivals(self, path: Path) -> NDArray[np.void]:
        tables = [
            np.frombuffer(payload[self._table_offset(int(entry["rows"])) :], layout.ARRIVAL)
            for entry, payload in _read_payloads(path, self._ordered())
        ]
        return np.concatenate([np.empty(0, layout.ARRIVAL), *tables])

    def recording(self, path: Path, file_details: dict[str, Any]) -> Recording:
        description, entries = self.description, self._ordered()
        return Recording(
            name=description.name,
            channels=description.channels,
            counts=_lazy_counts(path, entries, self._dtype, len(description.channels)),
            rate_hz=description.rate_hz,
            # Rows that carry their own times have no sample positions, and so no gaps.
            gaps=() if description.row_times else tuple(self._find_gaps(entries)),
            events=tuple(self._events),
            start_s=description.start_s,
            row_times_s=self._row_times_s(path, entries) if description.row_times else None,
            started_at=self._started_at,
            details=description.details | file_details,
        )


# A power cut damages the end of a file, so this much of the end is checked on opening.
CHECKED_TAIL_BYTES = 1 << 28
_JSON_KINDS = (layout.STREAM, layout.GAPS, layout.EVENTS, layout.DETAILS, layout.LISTS)


class _ChunkScan:
    """One pass over a file's chunk headers."""

    def __init__(self, file: BinaryIO, verify: bool) -> None:
        self.streams: dict[int, _StreamIndex] = {}
        self._file, self._size = file, os.fstat(file.fileno()).st_size
        self._check_from = 0 if verify else self._size - CHECKED_TAIL_BYTES
        self._damaged_bytes, self._closed = 0, False
        self._shared: dict[str, Any] = {}
        at = len(layout.PREAMBLE)
        while at + layout.HEADER_BYTES <= self._size:
            at = self._scan_chunk(at)

    @property
    def details(self) -> dict[str, Any]:
        found = {"file_cut_short": not self._closed, "file_damaged_bytes": self._damaged_bytes}
        return self._shared | {key: value for key, value in found.items() if value}

    def _scan_chunk(self, at: int) -> int:
        self._file.seek(at)
        header = layout.parse_header(self._file.read(layout.HEADER_BYTES))
        if header is None:
            found = layout.find_header(self._file, at + 1)
            self._damaged_bytes += found - at
            return found
        end = at + layout.HEADER_BYTES + header.size
        if end <= self._size:
            try:
                self._index_chunk(header, at + layout.HEADER_BYTES)
            except (ValueError, KeyError, RecursionError):
                self._damaged_bytes += end - at
        return end

    def _index_chunk(self, header: layout.ChunkHeader, offset: int) -> None:
        self._closed = header.kind == layout.END
        if header.kind == layout.SAMPLES:
            trusted = offset + header.size < self._check_from
            intact = trusted or zlib.crc32(self._file.read(header.size)) == header.crc
            self.streams[header.stream].add_samples(header, offset, intact)
            if not intact:
                raise ValueError("bad checksum")
        elif header.kind in _JSON_KINDS:
            payload = self._file.read(header.size)
            if zlib.crc32(payload) != header.crc:
                raise ValueError("bad checksum")
            if header.stream == layout.EVERY_STREAM:
                _add_details(self._shared, header.kind, json.loads(payload))
            elif header.kind != layout.STREAM:
                self.streams[header.stream].add_metadata(header.kind, json.loads(payload))
            elif header.stream not in self.streams:
                self.streams[header.stream] = _StreamIndex(json.loads(payload))


def _scan(path: Path, verify: bool) -> _ChunkScan:
    try:
        with path.open("rb") as file:
            preamble = file.read(len(layout.PREAMBLE))
            if len(preamble) < len(layout.PREAMBLE) or not preamble.startswith(layout.MAGIC):
                raise InputError(f"{path} is not a .wbsn file: it does not begin like one")
            if preamble != layout.PREAMBLE:
                version = int.from_bytes(preamble[len(layout.MAGIC) :], "little")
                raise InputError(
                    f"{path} has format version {version} and this program reads version "
                    f"{layout.VERSION}; update wbsn"
                )
            return _ChunkScan(file, verify)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def read_all(path: str | Path, *, verify: bool = False) -> list[Recording]:
    """Return every stream of a file. Samples stay on disk until they are sliced.

    Damage that is found on opening becomes a gap, and damage that is found later raises InputError.
    With `verify`, all of a large file is checked on opening, and not only its end.
    """
    scan, absolute = _scan(Path(path), verify), Path(path).absolute()
    return [scan.streams[n].recording(absolute, scan.details) for n in sorted(scan.streams)]


def read_arrivals(path: str | Path, name: str) -> NDArray[np.void]:
    """Return when a stream's samples reached the host.

    In each row, the sample before `position` arrived at `host_s`.
    """
    for stream in _scan(Path(path), False).streams.values():
        if stream.description.name == name:
            return stream.arrivals(Path(path))
    raise InputError(f"{path} has no stream named {name!r}")
