"""The reader for sigrok's .sr sessions, which are ZIP files of settings and raw samples."""

import configparser
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.typing import NDArray

from wbsn.host.formats.input_file import MAX_VALUES, InputFile
from wbsn.host.recording import Channel, Kind, LazyRows, Recording

MAX_LOGIC_BYTES = 16 << 30
_BLOCK_SAMPLES = 1 << 21
_RATE = re.compile(r"([\d.]+)\s*([kmg]?)(?:hz)?", re.IGNORECASE)


def read(source: InputFile, archive: ZipFile) -> list[Recording]:
    settings = _settings(source, archive)
    rate_hz = _rate_hz(source, settings)
    parts = [
        _logic(source, archive, settings, rate_hz),
        _analog(source, archive, settings, rate_hz),
    ]
    streams = [replace(p, details={"format": "sigrok .sr"}) for p in parts if p and p.length]
    if len(streams) == 2 and streams[0].rate_hz and streams[0].length == streams[1].length:
        logic, analog = (stream.counts for stream in streams)
        channels = streams[0].channels + streams[1].channels
        both = LazyRows(
            (logic.shape[0], len(channels)), lambda a, b: np.hstack([logic[a:b], analog[a:b]])
        )
        streams = [replace(streams[0], channels=channels, counts=both)]
    return [replace(streams[0], name=source.path.name)] if len(streams) == 1 else streams


def _settings(source: InputFile, archive: ZipFile) -> dict[str, str]:
    parser = configparser.ConfigParser(interpolation=None, strict=False)
    try:
        with archive.open("metadata") as file:
            parser.read_string(file.read(1 << 20).decode(errors="replace"))
        return dict(parser["device 1"])
    except (configparser.Error, KeyError) as error:
        raise source.error("is damaged: its metadata describes no device") from error


def _rate_hz(source: InputFile, settings: dict[str, str]) -> float:
    match = _RATE.fullmatch(settings.get("samplerate", ""))
    if not match or not float(match[1]):
        return source.given_rate_hz()
    return float(match[1]) * {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[match[2].lower()]


def _numbered(settings: dict[str, str], prefix: str) -> dict[int, str]:
    found = ((re.fullmatch(rf"{prefix}(\d+)", key), label) for key, label in settings.items())
    return dict(sorted((int(match[1]), label) for match, label in found if match))


def _chunks(source: InputFile, archive: ZipFile, base: str) -> list[str]:
    found = (re.fullmatch(rf"{re.escape(base)}(?:-(\d+))?", name) for name in archive.namelist())
    chunks = dict(sorted((int(match[1] or 1), match[0]) for match in found if match))
    if list(chunks) != list(range(1, len(chunks) + 1)):
        raise source.error(f"is damaged: a part of {base} is missing")
    return list(chunks.values())


def _blocks(source: InputFile, archive: ZipFile, chunks: list[str], size: int) -> Iterator[bytes]:
    """Yield blocks of whole samples, even if a chunk ends in the middle of one."""
    rest = b""
    for chunk in chunks:
        with archive.open(chunk) as file:
            while data := file.read(_BLOCK_SAMPLES * size):
                data = rest + data
                whole = len(data) - len(data) % size
                rest = data[whole:]
                yield data[:whole]
    if rest:
        source.truncated("it ends inside a sample")


def _logic(
    source: InputFile, archive: ZipFile, settings: dict[str, str], rate_hz: float
) -> Recording | None:
    """Read the logic channels.

    Only changes are kept, so memory use depends on the activity and not on the rate.
    """
    probes, size = _numbered(settings, "probe"), int(settings.get("unitsize", 1))
    chunks = _chunks(source, archive, settings.get("capturefile", "logic-1"))
    if not probes or not chunks:
        return None
    if not (min(probes) > 0 and max(probes) <= 8 * size <= 512):
        raise source.error(f"is damaged: its probes do not fit in samples of {size} bytes")
    if sum(archive.getinfo(chunk).file_size for chunk in chunks) > MAX_LOGIC_BYTES:
        raise source.error(f"unpacks to over {MAX_LOGIC_BYTES >> 30} GiB; save a shorter part")
    bits = [probe - 1 for probe in probes]
    rows, states, length = _changes(source, _blocks(source, archive, chunks, size), size, bits)
    channels = tuple(Channel(label, kind=Kind.DIGITAL) for label in probes.values())
    if length > MAX_VALUES // 2:
        source.notes.append(f"its {length} samples at {rate_hz:g} Hz are listed as their changes")
        times_s = np.append(rows, length) / rate_hz
        return Recording(
            "logic", channels, np.vstack([states, states[-1:]]), None, row_times_s=times_s
        )

    def fetch(start: int, stop: int) -> NDArray[Any]:
        first, end = np.searchsorted(rows, start, "right") - 1, np.searchsorted(rows, stop)
        held = np.diff(np.clip(rows[first:end], start, stop), append=stop)
        return np.repeat(states[first:end], held.astype(np.intp), axis=0)

    return Recording("logic", channels, LazyRows((length, len(bits)), fetch), rate_hz)


def _changes(
    source: InputFile, blocks: Iterator[bytes], size: int, bits: list[int]
) -> tuple[NDArray[np.int64], NDArray[np.uint8], int]:
    mask = np.packbits(np.isin(np.arange(8 * size), bits), bitorder="little")
    rows, states = [np.empty(0, np.int64)], [np.empty((0, len(bits)), np.uint8)]
    length, count, last = 0, 0, None
    for block in filter(None, blocks):
        samples = np.frombuffer(block, np.uint8).reshape(-1, size) & mask
        moved = np.append(0, np.unique(np.flatnonzero(samples[1:] != samples[:-1]) // size) + 1)
        moved = moved[1:] if last == samples[0].tobytes() else moved
        last = samples[-1].tobytes()
        rows.append(moved + length)
        states.append(np.unpackbits(samples[moved], axis=1, bitorder="little")[:, bits])
        length, count = length + len(samples), count + len(moved)
        source.check_size(count, len(bits))
    return np.concatenate(rows), np.concatenate(states), length


def _analog(
    source: InputFile, archive: ZipFile, settings: dict[str, str], rate_hz: float
) -> Recording | None:
    labels = _numbered(settings, "analog")
    chunks = {n: found for n in labels if (found := _chunks(source, archive, f"analog-1-{n}"))}
    if not chunks:
        return None
    stored = sum(archive.getinfo(name).file_size for names in chunks.values() for name in names)
    source.check_size(stored / 4, 1)
    columns = [
        np.frombuffer(b"".join(_blocks(source, archive, names, 4)), "<f4")
        for names in chunks.values()
    ]
    if (shortest := min(map(len, columns))) < max(map(len, columns)):
        source.truncated("its analog channels differ in length")
    counts = np.column_stack([column[:shortest] for column in columns])
    return Recording("analog", tuple(Channel(labels[n]) for n in chunks), counts, rate_hz)
