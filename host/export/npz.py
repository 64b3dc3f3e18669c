"""Export to NumPy's .npz with unchanged counts, and the JSON description of every export."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any, BinaryIO
from zipfile import ZipFile

import numpy as np
from numpy.typing import NDArray

from wbsn._util.strict_json import strict_json
from wbsn.host.export.prescan import Prescan, Progress
from wbsn.host.recording import Recording, iter_blocks


def description(recording: Recording) -> str:
    """Return everything about a recording except its samples, as strict JSON."""
    about = {
        "schema": 1,
        "name": recording.name,
        "rate_hz": recording.rate_hz,
        "start_s": recording.start_s,
        "started_at": recording.started_at and recording.started_at.isoformat(),
        "channels": [asdict(channel) for channel in recording.channels],
        "gaps": [asdict(gap) for gap in recording.gaps],
        "events": [asdict(event) for event in recording.events],
        "details": dict(recording.details),
    }
    return strict_json(about, indent=1) + "\n"


def write(file: BinaryIO, prescan: Prescan, progress: Progress) -> list[str]:
    recording, length = prescan.recording, prescan.recording.length

    def counts() -> Iterable[NDArray[Any]]:
        for at, block, _ in iter_blocks(recording):
            yield block
            progress((at + len(block)) / length)

    with ZipFile(file, "w") as archive:
        like = recording.counts[0:0]
        _add(archive, "counts", (length, *like.shape[1:]), like.dtype, counts())
        _add(archive, "present", (length,), np.dtype(bool), _present(recording))
        for name, array in _small_arrays(prescan).items():
            _add(archive, name, array.shape, array.dtype, [array])
    return []


def _present(recording: Recording) -> Iterable[NDArray[np.bool_]]:
    at = 0
    for start, length in [*((g.start, g.length) for g in recording.gaps), (recording.length, 0)]:
        for value, size in ((True, start - at), (False, length)):
            for done in range(0, size, 1 << 16):
                yield np.full(min(size - done, 1 << 16), value)
        at = start + length


def _small_arrays(prescan: Prescan) -> dict[str, NDArray[Any]]:
    recording, events = prescan.recording, prescan.annotations
    times_s = recording.row_times_s
    return {
        "labels": np.array(recording.labels, str),
        "units": np.array([channel.unit for channel in recording.channels], str),
        "scale": np.array([channel.scale for channel in recording.channels], float),
        "offset": np.array([channel.offset for channel in recording.channels], float),
        "start_s": np.array(recording.start_s, float),
        **({"rate_hz": np.array(recording.rate_hz)} if times_s is None else {"times_s": times_s}),
        "annotation_times_s": np.array([event.time_s for event in events], float),
        "annotation_durations_s": np.array([event.duration_s for event in events], float),
        "annotation_texts": np.array([event.text[:500] for event in events], str),
        "description": np.array(description(recording)),
    }


def _add(
    archive: ZipFile,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    parts: Iterable[NDArray[Any]],
) -> None:
    header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, header)
        for part in parts:
            member.write(part.astype(dtype, copy=False).tobytes())
