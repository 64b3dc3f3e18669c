"""The reader for XDF, the file format of Lab Streaming Layer. It uses pyxdf."""

import io
import logging
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from wbsn._util import extras
from wbsn.host.formats import time_axis
from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.samples import drop_empty_rows, gaps_before
from wbsn.host.formats.units import is_axis_label, is_status_label, known_unit
from wbsn.host.recording import Channel, Event, Kind, Recording

_MAGIC = b"XDF:"
_SPARSE = 20  # Uneven time stamps that are this many nominal periods apart belong to markers.


class _ErrorCollector(logging.Handler):
    """Collects pyxdf's errors. It skips damaged data and reports that only in its log."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.found: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.found.append(record.getMessage())


def read(source: InputFile) -> list[Recording]:
    source.check_bytes()
    streams = [stream for stream in _load(source) if len(stream["time_stamps"])]
    listed = {n: _markers(s) for n, s in enumerate(streams) if not _has_rate(s)}
    events = sorted((e for s in listed.values() for e in s.events), key=lambda event: event.time_s)
    return [listed.get(n) or _signal(source, s, events) for n, s in enumerate(streams)]


def _intact_size(source: InputFile) -> int:
    """Return the offset at which the last complete chunk ends."""
    at, size = len(_MAGIC), source.size
    with source.path.open("rb") as file:
        while at < size:
            file.seek(at)
            width = file.read(1)[0]
            if width not in (1, 4, 8):
                return size  # This is damage, which pyxdf skips.
            if (end := at + 1 + width + int.from_bytes(file.read(width), "little")) > size:
                source.truncated("it ends inside a chunk")
                break
            at = end
    return at


def _load(source: InputFile) -> list[Any]:
    pyxdf, whole = extras.require("pyxdf", "xdf"), _intact_size(source)
    log, errors = logging.getLogger("pyxdf"), _ErrorCollector()
    log.addHandler(errors)
    try:
        with source.path.open("rb") as file:
            data = file if whole == source.size else io.BytesIO(file.read(whole))
            streams: list[Any] = pyxdf.load_xdf(data, dejitter_timestamps=False)[0]
    except (OSError, MemoryError):
        raise
    except Exception as error:  # a damaged file can fail anywhere in pyxdf
        raise source.error(f"is damaged: pyxdf cannot read it ({type(error).__name__})") from error
    finally:
        log.removeHandler(errors)
    if errors.found:
        source.notes.append("damaged parts were skipped")
    return streams


def _field(element: Any, key: str) -> str:
    return str((element.get(key) or [""])[0] or "").strip()


def _has_rate(stream: Any) -> bool:
    """Return whether the stream holds regular samples. Marker outlets often claim a rate too."""
    info, steps_s = stream["info"], np.diff(stream["time_stamps"])
    rate_hz = float(_field(info, "nominal_srate"))
    if _field(info, "channel_format") == "string" or not rate_hz > 0:
        return False
    if not len(steps_s):
        return not _is_marker(stream)
    if _is_marker(stream):
        return bool(abs(np.median(steps_s) * rate_hz - 1) < 0.1)
    return bool(np.percentile(steps_s, 25) * rate_hz < _SPARSE or np.ptp(steps_s) < steps_s.min())


def _is_marker(stream: Any) -> bool:
    return bool(re.search("marker|trigger|event", _field(stream["info"], "type"), re.IGNORECASE))


def _channels(stream: Any, kind: Kind) -> tuple[Channel, ...]:
    count, described = stream["time_series"].shape[1], []
    with suppress(TypeError, KeyError, IndexError):
        described = [c or {} for c in stream["info"]["desc"][0]["channels"][0]["channel"]]
    return tuple(_channel(c, kind) for c in (described + [{}] * count)[:count])


def _channel(described: Any, kind: Kind) -> Channel:
    label, unit = _field(described, "label"), _field(described, "unit")
    unit = known_unit(unit) or ("" if unit.casefold() in ("unknown", "counts") else unit)
    if is_axis_label(label) or is_status_label(label) or is_status_label(_field(described, "type")):
        kind = Kind.STATUS
    return Channel(label, unit, kind=kind)


def _markers(stream: Any) -> Recording:
    """Convert an irregular stream. Text markers become events, and codes that count from 1."""
    name, order = _field(stream["info"], "name"), np.argsort(stream["time_stamps"], kind="stable")
    times_s = np.asarray(stream["time_stamps"], np.float64)[order]
    if isinstance(stream["time_series"], list):
        texts = [" ".join(stream["time_series"][row]) for row in order]
        counts = np.unique(texts, return_inverse=True)[1].reshape(-1, 1) + 1
        channels: tuple[Channel, ...] = (Channel("marker", kind=Kind.STATUS),)
    else:
        counts, channels = stream["time_series"][order], _channels(stream, Kind.STATUS)
        is_marker = _is_marker(stream) or float(_field(stream["info"], "nominal_srate")) > 0
        texts = [f"{name} {row[0]:.10g}" for row in counts] if is_marker else []
    events = tuple(Event(float(t), text) for t, text in zip(times_s, texts, strict=False))
    return Recording(
        name,
        channels,
        counts,
        None,
        (),
        events,
        float(times_s[0]),
        times_s,
        details={"format": "XDF"},
    )


def _signal(source: InputFile, stream: Any, events: list[Event]) -> Recording:
    """Convert a regular stream at its nominal rate, and move the markers onto that time axis."""
    name, times_s = _field(stream["info"], "name"), np.asarray(stream["time_stamps"], np.float64)
    rate_hz = source.stated_rate_hz(float(_field(stream["info"], "nominal_srate")))
    recording = Recording(name, _channels(stream, Kind.ANALOG), stream["time_series"], rate_hz)
    grid = time_axis.find_grid(times_s) or time_axis.jittered_grid(times_s, 1 / rate_hz)
    if grid is None:
        source.notes.append(f"the time stamps of {name} are unusable, so gaps cannot be detected")
        start_s, details = float(times_s[0]), {"format": "XDF"}
        rising_s = np.maximum.accumulate(times_s)
        rows = np.interp([event.time_s for event in events], rising_s, np.arange(len(times_s)))
        placed = zip(events, (start_s + rows / rate_hz).tolist(), strict=True)
        kept = (replace(e, time_s=t) for e, t in placed if start_s <= e.time_s <= rising_s[-1])
        return replace(recording, events=tuple(kept), start_s=start_s, details=details)
    if abs(grid.step * rate_hz - 1) > 0.005:
        source.notes.append(f"{name} states {rate_hz:g} Hz but ran at {1 / grid.step:.6g} Hz")
        grid = grid.with_gaps_at(1 / rate_hz)
    start_s = float(grid.origins[0])
    moved_s = start_s + grid.positions(np.array([event.time_s for event in events])) / rate_hz
    moved = (replace(e, time_s=t) for e, t in zip(events, moved_s.tolist(), strict=True))
    recording = replace(
        recording,
        gaps=gaps_before(grid.rows, grid.lost, "jump in time stamps"),
        events=tuple(moved),
        start_s=start_s,
        details={"format": "XDF", "effective_rate_hz": 1 / grid.step},
    )
    return drop_empty_rows(recording)
