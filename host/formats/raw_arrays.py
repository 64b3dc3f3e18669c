"""Readers for files that are plain arrays of samples: WAV, NumPy and MEACS.

WAV files hold integer or floating-point samples, and state a rate but no unit. NumPy files are
.npy, or the .npz that `wbsn export` writes, and nothing in them is ever unpickled. MEACS .sig files
hold 32 interleaved channels of unsigned 16-bit counts, with no header.
"""

import json
import math
import re
import struct
from dataclasses import replace
from datetime import datetime
from tokenize import TokenError
from typing import IO, Any, BinaryIO
from zipfile import ZipFile

import numpy as np
from numpy.typing import NDArray

from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.samples import (
    FixedRecords,
    drop_empty_rows,
    infer_kind,
    int24,
    interleaved_rows,
    row_chunks,
    without_ranges,
)
from wbsn.host.formats.timing import separate_axes
from wbsn.host.recording import Channel, Event, Gap, Kind, LazyRows, Recording, Rows

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_WAV_TYPES = {(_PCM, 1): "u1", (_PCM, 2): "<i2", (_PCM, 3): "", (_PCM, 4): "<i4"}
_WAV_TYPES |= {(_FLOAT, 4): "<f4", (_FLOAT, 8): "<f8"}
_UNKNOWN_SIZES = (0, 0xFFFFFFFF)  # left by a writer that could not seek back, and by RF64


def read_wav(source: InputFile) -> list[Recording]:
    with source.path.open("rb") as file:
        described, size = _find_wav_data(source, file)
        offset = file.tell()
    code, count, rate_hz, _, frame_bytes = struct.unpack_from("<HHIIH", described)
    code = int.from_bytes(described[24:26], "little") if code == _EXTENSIBLE else code
    width = frame_bytes // max(count, 1)
    if (code, width) not in _WAV_TYPES or frame_bytes != count * width:
        raise source.error("is a compressed WAV file; save it as PCM or floating point")
    source.check_size(0, count)
    available = source.size - offset
    if size in _UNKNOWN_SIZES:
        size = available
    elif size > available:
        source.truncated(f"its header states {size} bytes of samples and {available} are there")
    shape = min(size, available) // frame_bytes, count
    if width == 3:
        counts = FixedRecords(source.path.absolute(), offset, frame_bytes, shape[0]).rows(1, int24)
    else:
        counts = interleaved_rows(source.path, offset, np.dtype(_WAV_TYPES[code, width]), shape)
    channels = (_wav_channel(code, width),) * count
    rate_hz, details = source.stated_rate_hz(rate_hz), {"format": "WAV"}
    return [
        drop_empty_rows(Recording(source.path.name, channels, counts, rate_hz, details=details))
    ]


def _find_wav_data(source: InputFile, file: BinaryIO) -> tuple[bytes, int]:
    """Return the format chunk and the size of the samples, and leave `file` at their start."""
    file.seek(12)
    described, long_size = b"", 0
    while len(head := file.read(8)) == 8:
        name, size = struct.unpack("<4sI", head)
        if name == b"data":
            if len(described) < 16:
                raise source.error("is damaged: its samples come before any description of them")
            return described, long_size or size
        end = file.tell() + size + size % 2
        if name == b"fmt ":
            described = file.read(min(size, 40))
        elif name == b"ds64":
            long_size = int.from_bytes(file.read(16)[8:], "little")
        file.seek(end)
    raise source.error("is truncated: it ends before its samples; copy it again")


def _wav_channel(code: int, width: int) -> Channel:
    if code == _FLOAT:
        return Channel("")
    if width == 1:
        return Channel("", offset=-128.0, rails=(0.0, 255.0))
    half = 2.0 ** (8 * width - 1)
    return Channel("", rails=(-half, half - 1))


def _npy_header(source: InputFile, file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    formats = np.lib.format
    try:
        if formats.read_magic(file) == (1, 0):
            return formats.read_array_header_1_0(file)
        return formats.read_array_header_2_0(file)
    except (ValueError, SyntaxError, TypeError, TokenError) as error:
        raise source.error("is truncated or damaged: its header cannot be read") from error


def read_npy(source: InputFile) -> list[Recording]:
    with source.path.open("rb") as file:
        shape, fortran, dtype = _npy_header(source, file)
        offset = file.tell()
    if dtype.kind not in "biuf" or len(shape) not in (1, 2) or min(shape) < 1:
        raise source.error(
            f"holds {dtype} in the shape {shape}; save real numbers as samples by channels"
        )
    shape = (*shape, 1)[:2]
    if shape[0] < shape[1]:
        source.notes.append(f"its {shape[0]} rows were read as channels, since it has more columns")
        shape, fortran = shape[::-1], not fortran
    source.check_size(0, shape[1])
    by_channel = fortran and shape[1] > 1
    if (available := source.size - offset) < (declared := math.prod(shape) * dtype.itemsize):
        source.truncated(f"its header states {declared} bytes and {available} are there")
    counts = _npy_counts(source, offset, dtype, (shape[0], shape[1]), by_channel)
    first = next((piece for _, piece in row_chunks(counts)), counts[0:0])
    channels, _ = separate_axes(source, [Channel("")] * shape[1], first, None)
    channels = tuple(map(infer_kind, channels, first.T))
    rate_hz, details = source.given_rate_hz(), {"format": "NPY"}
    return [
        drop_empty_rows(Recording(source.path.name, channels, counts, rate_hz, details=details))
    ]


def _npy_counts(
    source: InputFile, offset: int, dtype: np.dtype[Any], shape: tuple[int, int], by_channel: bool
) -> Rows:
    available = (source.size - offset) // dtype.itemsize
    if not by_channel:
        return interleaved_rows(
            source.path, offset, dtype, (min(shape[0], available // shape[1]), shape[1])
        )
    rows = max(min(shape[0], available - shape[0] * (shape[1] - 1)), 0)
    starts = [offset + column * shape[0] * dtype.itemsize for column in range(shape[1])]
    columns = [interleaved_rows(source.path, start, dtype, (rows, 1)) for start in starts]
    return LazyRows((rows, shape[1]), lambda a, b: np.hstack([column[a:b] for column in columns]))


def read_npz(source: InputFile, archive: ZipFile) -> list[Recording]:
    def load(name: str) -> NDArray[Any]:
        with archive.open(f"{name}.npy") as file:
            source.check_size(math.prod(_npy_header(source, file)[0]), 1)
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)

    about = json.loads(str(load("description")))
    channels = tuple(
        Channel(**c | {"kind": Kind(c["kind"]), "rails": c["rails"] and tuple(c["rails"])})
        for c in about["channels"]
    )
    gaps = tuple(Gap(**gap) for gap in about["gaps"])
    counts = load("counts").reshape(-1, len(channels))
    return [
        Recording(
            name=about["name"],
            channels=channels,
            counts=without_ranges(counts, [(gap.start, gap.stop) for gap in gaps]),
            rate_hz=about["rate_hz"],
            gaps=gaps,
            events=tuple(Event(**event) for event in about["events"]),
            start_s=about["start_s"],
            row_times_s=None if about["rate_hz"] else load("times_s"),
            started_at=about["started_at"] and datetime.fromisoformat(about["started_at"]),
            details=about["details"] | {"format": "NPZ"},
        )
    ]


_MEACS_CHANNELS, _MEACS_MIDSCALE = 32, 32768
_MEACS_SIGNAL_NAME = re.compile(r"_EMG(?=_raw\.sig$)", re.IGNORECASE)
_MEACS_TRIGGER_NAME = re.compile(r"_AUX\d(?=_raw\.sig$)", re.IGNORECASE)
_MEACS_HINT = "published readers use 2048 or 2049.122 Hz, and 0.1668, 0.1907 or 0.195 µV per count"


def read_meacs(source: InputFile) -> list[Recording]:
    if source.rate_hz is None:
        raise source.error(
            f"is a MEACS file, which states neither rate nor scale; give --rate and --scale\n"
            f"({_MEACS_HINT})"
        )
    if _MEACS_TRIGGER_NAME.search(source.path.name):
        return [_meacs_trigger(source)]
    signals = _meacs_signals(source)
    trigger_path = source.path.with_name(_MEACS_SIGNAL_NAME.sub("_AUX1", source.path.name))
    if trigger_path == source.path or not trigger_path.is_file() or not trigger_path.stat().st_size:
        source.notes.append("no trigger file (..._AUX1_raw.sig) is in the same folder")
        return [signals]
    trigger = _meacs_trigger(replace(source, path=trigger_path))
    if trigger.length != signals.length:
        source.notes.append(
            f"{trigger_path.name} differs from it in length, so it is a separate stream"
        )
        return [signals, trigger]
    both = LazyRows(
        (signals.length, _MEACS_CHANNELS + 1),
        lambda start, stop: np.hstack([signals.counts[start:stop], trigger.counts[start:stop]]),
    )
    return [replace(signals, channels=signals.channels + trigger.channels, counts=both)]


def _meacs_counts(source: InputFile, channels: int) -> LazyRows:
    samples, rest = divmod(source.size, 2 * channels)
    if rest:
        source.truncated(f"it ends inside a sample, if it has {channels} channels as MEACS does")
    return interleaved_rows(source.path, 0, np.dtype("<u2"), (samples, channels))


def _meacs_signals(source: InputFile) -> Recording:
    if source.scale_uv is None:
        source.notes.append(f"its samples are counts until --scale is given: {_MEACS_HINT}")
    rails = (0.0, 65535.0)
    channels = (
        Channel(str(n + 1), offset=-_MEACS_MIDSCALE, rails=rails) for n in range(_MEACS_CHANNELS)
    )
    words, details = _meacs_counts(source, _MEACS_CHANNELS), {"format": "MEACS .sig"}
    return Recording(source.path.name, tuple(channels), words, source.rate_hz, details=details)


def _meacs_trigger(source: InputFile) -> Recording:
    words = _meacs_counts(source, 1)
    half = max((int(piece.max()) for _, piece in row_chunks(words)), default=0) // 2
    levels = LazyRows(words.shape, lambda start, stop: (words[start:stop] > half).astype(np.uint16))
    line, details = Channel("sync", kind=Kind.DIGITAL), {"format": "MEACS .sig"}
    return Recording(source.path.name, (line,), levels, source.rate_hz, details=details)
