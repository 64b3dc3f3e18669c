"""Writing `.wbsn` files."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wbsn._util.atomic import create_files, creating, disk_failure, refuse_existing
from wbsn._util.strict_json import strict_json
from wbsn.errors import InputError, RigError
from wbsn.host.recording import Event, Gap, Recording
from wbsn.host.wbsn_file import layout

_CHUNK_BYTES = 1 << 20
_NOTES_PER_CHUNK = 4096


def _json_chunk(kind: bytes, stream: int, value: Any) -> bytes:
    return layout.pack_chunk(kind, stream, strict_json(value).encode())


def stream_chunks(stream: int, recording: Recording) -> bytes:
    """Return the chunk that declares a stream, twice, because no sample can be read without it."""
    count_type = recording.counts[0:0].dtype.name
    if count_type not in layout.COUNT_TYPES:
        raise InputError(f"{recording.name} holds {count_type}; only real numbers can be stored")
    description = {
        "name": recording.name,
        "channels": [asdict(channel) for channel in recording.channels],
        "count_type": count_type,
        "rate_hz": recording.rate_hz,
        "row_times": recording.row_times_s is not None,
        "start_s": recording.start_s,
        "started_at": recording.started_at and recording.started_at.isoformat(),
        "details": recording.details,
    }
    return 2 * _json_chunk(layout.STREAM, stream, description)


def samples_chunk(
    stream: int,
    position: int,
    counts: NDArray[Any],
    row_times_s: NDArray[np.float64] | None = None,
    arrivals: Sequence[tuple[int, float]] = (),
) -> bytes:
    parts = [counts.astype(layout.COUNT_TYPES[counts.dtype.name], copy=False).tobytes()]
    if row_times_s is not None:
        parts.append(row_times_s.astype(layout.ROW_TIME).tobytes())
    parts.append(np.array(list(arrivals), layout.ARRIVAL).tobytes())
    return layout.pack_chunk(layout.SAMPLES, stream, b"".join(parts), position, len(counts))


def gaps_chunk(stream: int, gaps: Iterable[Gap]) -> bytes:
    return _json_chunk(layout.GAPS, stream, [(g.start, g.length, g.cause) for g in gaps])


def events_chunk(stream: int, events: Iterable[Event]) -> bytes:
    return _json_chunk(layout.EVENTS, stream, [(e.time_s, e.text, e.duration_s) for e in events])


def details_chunk(stream: int, details: Mapping[str, Any]) -> bytes:
    return _json_chunk(layout.DETAILS, stream, details)


def lists_chunk(stream: int, more: Mapping[str, Sequence[Any]]) -> bytes:
    """Return a chunk that appends items to lists in a stream's details."""
    return _json_chunk(layout.LISTS, stream, more)


def end_chunk() -> bytes:
    return layout.pack_chunk(layout.END, 0, b"")


class LogFile:
    """A new, append-only file. Writes are not buffered in this process."""

    def __init__(self, path: Path, *, overwrite: bool = False) -> None:
        self.path = path
        with creating(path):
            try:
                self._file = path.open("wb" if overwrite else "xb", buffering=0)
            except FileExistsError:
                raise refuse_existing(path) from None
        try:
            self.append(layout.PREAMBLE)
        except RigError:
            self.close()
            raise

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise disk_failure(self.path, error) from error

    def append(self, data: bytes) -> None:
        left = memoryview(data)
        with self._writing():
            while left:
                left = left[self._file.write(left) :]

    def sync(self) -> None:
        with self._writing():
            os.fsync(self._file.fileno())

    def close(self) -> None:
        with self._writing():
            self._file.close()


def _runs(recording: Recording) -> Iterator[tuple[int, int, int]]:
    """Yield the position, first row and end row of each run of samples between gaps."""
    position = row = 0
    for gap in (*recording.gaps, Gap(recording.length, 0, "")):
        if gap.start < position or gap.length < 0:
            raise InputError(f"the gaps of {recording.name} overlap or lie outside it")
        yield position, row, row + gap.start - position
        position, row = gap.stop, row + gap.start - position


def _chunks(stream: int, recording: Recording) -> Iterator[bytes]:
    yield stream_chunks(stream, recording)
    for at in range(0, len(recording.gaps), _NOTES_PER_CHUNK):
        yield gaps_chunk(stream, recording.gaps[at : at + _NOTES_PER_CHUNK])
    for at in range(0, len(recording.events), _NOTES_PER_CHUNK):
        yield events_chunk(stream, recording.events[at : at + _NOTES_PER_CHUNK])
    row_bytes = recording.counts[0:0].itemsize * len(recording.channels)
    step = max(_CHUNK_BYTES // max(row_bytes, 8), 1)
    times_s = recording.row_times_s
    for position, first, end in _runs(recording):
        for row in range(first, end, step):
            rows, at = min(step, end - row), position + row - first
            times = None if times_s is None else times_s[at : at + rows]
            yield samples_chunk(stream, at, recording.counts[row : row + rows], times)


def write(path: str | Path, recordings: Iterable[Recording], *, overwrite: bool = False) -> None:
    """Write recordings in chunks. The file is created atomically."""
    path = Path(path)
    with (
        create_files([path], overwrite) as temporary,
        contextlib.closing(LogFile(temporary[path])) as file,
    ):
        for stream, recording in enumerate(recordings):
            for chunk in _chunks(stream, recording):
                file.append(chunk)
        file.append(end_chunk())
        file.sync()
