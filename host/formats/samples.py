"""Samples that stay on disk until they are sliced, and the gaps between them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wbsn.errors import InputError
from wbsn.host.formats.units import is_status_label
from wbsn.host.recording import (
    Channel,
    Gap,
    Kind,
    LazyRows,
    Recording,
    Rows,
    true_runs,
    unique_labels,
)

_READ_BYTES = 1 << 23
_PIECE_VALUES = 1 << 20


@dataclass(frozen=True)
class FixedRecords:
    """`count` records of `size` bytes each, from byte `offset` of a file."""

    path: Path
    offset: int
    size: int
    count: int

    def read(self, start: int, stop: int) -> NDArray[np.uint8]:
        # Not mapped: mapped pages count as memory in use, and a file that shrinks would crash.
        data = np.empty((stop - start, self.size), np.uint8)
        try:
            with self.path.open("rb") as file:
                file.seek(self.offset + start * self.size)
                if file.readinto(data.reshape(-1).data) != data.size:
                    raise InputError(f"{self.path} has become shorter since it was opened")
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from error
        return data

    def batches(self, start: int, stop: int) -> list[tuple[int, int]]:
        step = max(_READ_BYTES // self.size, 1)
        return [(at, min(at + step, stop)) for at in range(start, stop, step)]

    def rows(self, each: int, decode: Callable[[NDArray[np.uint8]], NDArray[Any]]) -> LazyRows:
        """`decode` turns records into rows by channels, `each` rows from a record."""
        empty = decode(np.empty((0, self.size), np.uint8))

        def fetch(start: int, stop: int) -> NDArray[Any]:
            batches = self.batches(start // each, -(-stop // each))
            rows = np.concatenate([empty, *(decode(self.read(*batch)) for batch in batches)])
            return rows[start % each :][: stop - start]

        return LazyRows((self.count * each, empty.shape[1]), fetch)


def interleaved_rows(
    path: Path, offset: int, dtype: np.dtype[Any], shape: tuple[int, int]
) -> LazyRows:
    records = FixedRecords(path.absolute(), offset, dtype.itemsize * shape[1], shape[0])
    native = dtype.newbyteorder("=")
    return records.rows(1, lambda data: data.view(dtype).astype(native, copy=False))


def row_chunks(rows: Rows) -> Iterator[tuple[int, NDArray[Any]]]:
    """All the rows, a few megabytes at a time, each piece with the number of its first row."""
    step = max(_PIECE_VALUES // max(rows.shape[1], 1), 1)
    for start in range(0, rows.shape[0], step):
        yield start, rows[start : start + step]


def int24(data: NDArray[np.uint8]) -> NDArray[np.int32]:
    """Little-endian triples along the last axis."""
    low, middle = data[..., 0::3].astype(np.int32), data[..., 1::3].astype(np.int32)
    return low | middle << 8 | data[..., 2::3].astype(np.int8).astype(np.int32) << 16


def gaps_before(rows: NDArray[Any], lost: NDArray[Any], cause: str) -> tuple[Gap, ...]:
    """The gaps when `lost[i]` samples are missing before row `rows[i]`."""
    starts = rows + np.cumsum(lost) - lost
    return tuple(Gap(int(at), int(n), cause) for at, n in zip(starts, lost, strict=True) if n > 0)


def without_ranges(rows: Rows, cuts: Sequence[tuple[int, int]]) -> Rows:
    """`rows` less the ranges in `cuts`, which are in order and do not overlap."""
    if not cuts:
        return rows
    firsts = np.array([0, *(stop for _, stop in cuts)])
    lengths = np.array([*(start for start, _ in cuts), rows.shape[0]]) - firsts
    ends = np.cumsum(lengths)

    def fetch(start: int, stop: int) -> NDArray[Any]:
        if start == stop:
            return rows[0:0]
        wanted = np.arange(start, stop)
        wanted += (firsts + lengths - ends)[np.searchsorted(ends, wanted, "right")]
        # One read for many small cuts, and none across a long one.
        parts = np.split(wanted, np.flatnonzero(np.diff(wanted) > 4096) + 1)
        return np.concatenate([rows[part[0] : part[-1] + 1][part - part[0]] for part in parts])

    return LazyRows((int(ends[-1]), rows.shape[1]), fetch)


_EMPTY = "empty cells"


def infer_kind(channel: Channel, values: NDArray[Any]) -> Channel:
    """Logic levels and trigger codes are known by their values, where no unit is stated."""
    if channel.unit or channel.kind is not Kind.ANALOG:
        return channel
    known = values[~np.isnan(values)]
    if not len(known) or (known != np.rint(known)).any():
        return channel
    named = is_status_label(channel.label)
    if known.min() >= 0 and known.max() <= 1 and (named or known.min() < known.max()):
        return replace(channel, kind=Kind.DIGITAL)
    return replace(channel, kind=Kind.STATUS) if named else channel


def drop_empty_rows(recording: Recording) -> Recording:
    """A row with no value is a gap. A value missing from only some channels stays NaN."""
    if recording.counts[0:0].dtype.kind != "f":
        return recording
    empty = np.zeros(recording.received_samples, bool)
    counts = np.zeros(len(recording.channels), np.int64)
    for start, piece in row_chunks(recording.counts):
        if (missing := np.isnan(piece)).any():
            whole = missing.all(axis=1) & (recording.rate_hz is not None)
            empty[start : start + len(piece)] = whole
            counts += missing[~whole].sum(axis=0)
    if counts.any():
        labels = unique_labels(recording.labels)
        cells = {label: int(n) for label, n in zip(labels, counts, strict=True) if n}
        recording = replace(recording, details={**recording.details, "empty_cells": cells})
    if not empty.any():
        return recording
    positions = sample_positions(recording, np.flatnonzero(empty))
    runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
    gaps = [*recording.gaps, *(Gap(int(run[0]), len(run), _EMPTY) for run in runs)]
    gaps.sort(key=lambda gap: gap.start)
    return replace(
        recording, counts=without_ranges(recording.counts, true_runs(empty)), gaps=tuple(gaps)
    )


def sample_positions(recording: Recording, rows: NDArray[np.int64]) -> NDArray[np.int64]:
    lost = np.cumsum([0, *(gap.length for gap in recording.gaps)])
    follows = [gap.start for gap in recording.gaps] - lost[:-1]
    positions: NDArray[np.int64] = rows + lost[np.searchsorted(follows, rows, "right")]
    return positions
