"""Writes a network's streams to a `.wbsn` file."""

import contextlib
import dataclasses
import queue
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

import numpy as np

from wbsn._util.atomic import creating, require_free
from wbsn._util.clock import monotonic
from wbsn.errors import InputError, RigError
from wbsn.host.network import Began, Ended, Lost, Network, Note, Samples, Tick, UnitStatus
from wbsn.host.network.events import Item
from wbsn.host.recording import Event, Gap, Recording, joined_gaps
from wbsn.host.wbsn_file import layout, reader, writer

_TICK_EVERY_S = 10.0
_CHUNK_SAMPLES = 1 << 14
BACKLOG_BYTES = 96 << 20  # covers a disk stall of a minute with nine units
_WRITE_EVERY_S = 0.5
_WRITE_EVERY_BYTES = 4 << 20
_SYNC_EVERY_S = 0.5
_RETRANSMISSION_WAIT_S = 2.0


class StreamChunker:
    """Converts one stream's events into file chunks.

    Position 0 in the file is where the recorder joined the stream. Host times count from
    `origin_s`.
    """

    def __init__(self, number: int, began: Began, origin_s: float) -> None:
        self.number, self.began, self._origin_s = number, began, origin_s
        self.samples = self.lost_samples = self.length = 0
        self._blocks: list[Samples] = []
        self._gaps: list[Gap] = []
        self._events: list[Event] = []
        self._ticks: list[tuple[int, int, float, float]] = []
        self._tick_due_s = 0.0
        self._declared = False
        self._ended: Ended | None = None

    @property
    def complete(self) -> bool:
        """True if no sample before the current end is still waiting for retransmission."""
        return self.samples + self.lost_samples == self.length

    def add(self, item: Samples | Lost | Note | Tick | Ended) -> None:
        origin = self.began.position
        if isinstance(item, Samples):
            self._blocks.append(item)
            self.samples += item.count
            self.length = max(self.length, item.position - origin + item.count)
        elif isinstance(item, Lost):
            self._add_gap(dataclasses.replace(item.gap, start=item.gap.start - origin))
        elif isinstance(item, Note):
            self._events.append(Event((item.position - origin) / self.began.rate_hz, item.text))
        elif isinstance(item, Ended):
            self._ended = item
        elif item.sent_s >= self._tick_due_s:
            self._tick_due_s = item.sent_s + _TICK_EVERY_S
            times_s = item.sent_s - self._origin_s, item.received_s - self._origin_s
            self._ticks.append((item.position - origin, item.clock_us, *times_s))

    def chunks(self) -> Iterator[bytes]:
        """Yield the chunks for the events added since the last call."""
        if not self._declared:
            yield writer.stream_chunks(self.number, self._description())
        for run in _contiguous_runs(self._blocks):
            yield self._samples_chunk(run)
        if self._gaps:
            yield writer.gaps_chunk(self.number, joined_gaps(self._gaps))
        if self._events:
            yield writer.events_chunk(self.number, self._events)
        if self._ticks:
            yield writer.lists_chunk(self.number, {"ticks": self._ticks})
        if self._ended:
            yield writer.details_chunk(self.number, self._ended.details)
        self._declared, self._ended = True, None
        self._blocks, self._gaps, self._events, self._ticks = [], [], [], []

    def _add_gap(self, gap: Gap) -> None:
        self.lost_samples += gap.length
        self.length = max(self.length, gap.stop)
        self._gaps.append(gap)

    def _description(self) -> Recording:
        began, late_s = self.began, self.began.position / self.began.rate_hz
        timing = {
            "first_index": began.first_index + began.position,
            "host_start_s": began.start_s + late_s - self._origin_s,
            "synchronised": False,
        }
        return Recording(
            name=began.stream,
            channels=began.channels,
            counts=np.empty((0, len(began.channels)), np.int16),
            rate_hz=began.rate_hz,
            started_at=began.started_at + timedelta(seconds=late_s),
            details={**began.details, **timing},
        )

    def _samples_chunk(self, run: list[Samples]) -> bytes:
        origin = self.began.position
        counts = np.concatenate([block.counts for block in run])
        rows = np.empty((len(counts), counts.shape[1] + 1), np.int16)
        rows[:, :-1], rows[:, -1] = counts, np.concatenate([block.digital for block in run])
        arrivals = [(b.position - origin + b.count, b.arrival_s - self._origin_s) for b in run]
        return writer.samples_chunk(self.number, run[0].position - origin, rows, None, arrivals)


def _contiguous_runs(blocks: list[Samples]) -> Iterator[list[Samples]]:
    run: list[Samples] = []
    end = 0
    for block in sorted(blocks, key=lambda block: block.position):
        if run and (block.position != end or end - run[0].position >= _CHUNK_SAMPLES):
            yield run
            run = []
        run.append(block)
        end = block.position + block.count
    if run:
        yield run


def _summary(name: str, stream: Began | Recording, samples: int, length: int) -> dict[str, Any]:
    return {
        "name": name,
        "channels": [channel.label for channel in stream.channels],
        "rate_hz": stream.rate_hz,
        "samples": samples,
        "lost_samples": length - samples,
    }


def require_recording_path(path: Path, overwrite: bool) -> None:
    """Check that a recording can be created at `path`, without touching an existing file."""
    if path.suffix.lower() != ".wbsn":
        raise InputError(f"record to a file named *.wbsn, not {path}; `wbsn export` converts it")
    require_free(path, overwrite)
    with creating(path):
        tempfile.TemporaryFile(dir=path.parent).close()


class Recorder:
    """Records a network from construction until `close`. The network may already be streaming."""

    def __init__(self, network: Network, path: str | Path, *, overwrite: bool = False) -> None:
        self.path = Path(path)
        require_recording_path(self.path, overwrite)
        self._file = writer.LogFile(self.path, overwrite=overwrite)
        self._origin_s = monotonic()
        self._chunkers: dict[str, StreamChunker] = {}
        self._detail_chunks: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._failure: Exception | None = None
        self.salvaged: list[Recording] | None = None  # the file's streams, after a failed write
        self._closing = threading.Event()
        self._subscription = network.subscribe(backlog_bytes=BACKLOG_BYTES)
        # fsync has its own thread, so that a slow one cannot delay writing.
        self._threads = [
            threading.Thread(target=self._guarded, args=(job,), name="wbsn-recorder", daemon=True)
            for job in (self._write, self._sync)
        ]
        for thread in self._threads:
            thread.start()

    @property
    def streams(self) -> list[dict[str, Any]]:
        """A summary of each stream so far, in the form of `wbsn info --json`."""
        if self.salvaged is not None:
            return [
                _summary(each.name, each, each.received_samples, each.length)
                for each in self.salvaged
            ]
        return [
            _summary(name, chunker.began, chunker.samples, chunker.length)
            for name, chunker in list(self._chunkers.items())
        ]

    @property
    def overflow_samples(self) -> int:
        """The number of samples lost because the disk was too slow."""
        return self._subscription.overflow_samples

    def check(self) -> None:
        """Raise RigError if writing has failed. The file is readable up to the failure."""
        if isinstance(self._failure, RigError):
            raise RigError(f"{self._failure}\nthe recording up to that point is intact")
        if self._failure is not None:
            raise RigError(f"cannot record to {self.path}: {self._failure!r}") from self._failure

    def set_details(self, details: Mapping[str, Any]) -> None:
        """Add JSON values to the details of every stream in the file."""
        self._detail_chunks.put(writer.details_chunk(layout.EVERY_STREAM, details))

    def extend_details(self, key: str, values: Sequence[Any]) -> None:
        """Append values to a list in the details of every stream in the file."""
        self._detail_chunks.put(writer.lists_chunk(layout.EVERY_STREAM, {key: values}))

    def close(self) -> None:
        self._closing.set()
        for thread in self._threads:
            thread.join(60)
            if thread.is_alive():
                raise RigError(f"the disk does not respond, so the end of {self.path} is lost")
        self._guarded(self._file.close)
        if self._failure is not None:
            # Only the file knows how much of the last batch reached it.
            self.salvaged = []
            with contextlib.suppress(InputError):
                self.salvaged = reader.read_all(self.path)
        self.check()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _guarded(self, job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:
            self._failure = self._failure or error
            self._subscription.close()

    def _sync(self) -> None:
        while not self._closing.wait(_SYNC_EVERY_S):
            self._file.sync()

    def _write(self) -> None:
        while not self._closing.is_set():
            self._wait_for_batch()
            self._store(self._subscription.take(0))
        deadline = monotonic() + _RETRANSMISSION_WAIT_S
        while not self._all_complete() and monotonic() < deadline:
            self._store(self._subscription.take(0.05))
        self._subscription.close()
        self._store(self._subscription.take(0))
        self._file.append(writer.end_chunk())
        self._file.sync()

    def _wait_for_batch(self) -> None:
        """Let events accumulate, because larger chunks give readers a smaller index."""
        due_s = monotonic() + _WRITE_EVERY_S
        while monotonic() < due_s and self._subscription.waiting_bytes < _WRITE_EVERY_BYTES:
            if self._closing.wait(0.05):
                return

    def _all_complete(self) -> bool:
        return self._subscription.closed or all(
            chunker.complete for chunker in self._chunkers.values()
        )

    def _store(self, items: list[Item]) -> None:
        for item in items:
            if isinstance(item, Began):
                self._chunkers[item.stream] = StreamChunker(
                    len(self._chunkers), item, self._origin_s
                )
            elif not isinstance(item, UnitStatus) and item.stream is not None:
                self._chunkers[item.stream].add(item)
        for chunker in self._chunkers.values():
            for chunk in chunker.chunks():
                self._file.append(chunk)
        while not self._detail_chunks.empty():
            self._file.append(self._detail_chunks.get())
