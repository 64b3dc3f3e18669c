"""The reader for EDF, EDF+, BDF and BDF+, and the header layout that the exporter shares.

Signals with the same sample rate form one stream.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.samples import FixedRecords, gaps_before, int24, without_ranges
from wbsn.host.formats.units import is_status_label, known_unit
from wbsn.host.recording import (
    EMPTY_PREFIX,
    GAP_PREFIX,
    SKIP_PREFIX,
    Channel,
    Event,
    Gap,
    Kind,
    LazyRows,
    Recording,
    unique_labels,
)

EDF_MAGIC, BDF_MAGIC = b"0       ", b"\xffBIOSEMI"
FILE_FIELDS = {
    "magic": 8, "patient": 80, "recording": 80, "date": 8, "time": 8, "header_bytes": 8,
    "variant": 44, "records": 8, "duration": 8, "signals": 4,
}  # fmt: skip
SIGNAL_FIELDS = {
    "label": 16, "transducer": 80, "unit": 8, "physical_min": 8, "physical_max": 8,
    "digital_min": 8, "digital_max": 8, "filters": 80, "samples": 8, "reserved": 32,
}  # fmt: skip
SIMULATED = " simulated"  # ends the recording field
PADDING = f"{SKIP_PREFIX} padding"


@dataclass(frozen=True)
class EdfSignal:
    fields: dict[str, str]
    samples: int  # per record
    span: slice  # its bytes in a record

    @property
    def is_annotations(self) -> bool:
        return self.fields["label"] in ("EDF Annotations", "BDF Annotations")


@dataclass(frozen=True)
class EdfHeader:
    fields: dict[str, str]
    sample_bytes: int
    signals: list[EdfSignal]

    @property
    def started_at(self) -> datetime | None:
        if self.fields["recording"].startswith("Startdate X"):
            return None
        try:
            parts = (self.fields[key][at : at + 2] for key in ("date", "time") for at in (0, 3, 6))
            day, month, year, hour, minute, second = map(int, parts)
            return datetime(year + (1900 if year > 84 else 2000), month, day, hour, minute, second)
        except ValueError:
            return None


def _header_number(source: InputFile, fields: dict[str, str], key: str) -> float:
    try:
        if math.isfinite(value := float(fields[key].replace(",", "."))):
            return value
    except ValueError:
        pass
    raise source.error(f"is damaged: its header has {fields[key]!r} for {key.replace('_', ' ')}")


def _decode_text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _split_fields(
    source: InputFile, data: bytes, widths: dict[str, int], n: int
) -> list[dict[str, str]]:
    if len(data) < 256 * n:
        raise source.error("is truncated: it ends inside its header; copy it again")
    items: list[dict[str, str]] = [{} for _ in range(n)]
    at = 0
    for key, width in widths.items():
        for item in items:
            item[key], at = _decode_text(data[at : at + width]).strip(" \0"), at + width
    return items


def _read_header(source: InputFile) -> EdfHeader:
    with source.path.open("rb") as file:
        head = file.read(256)
        (fields,) = _split_fields(source, head, FILE_FIELDS, 1)
        count = int(_header_number(source, fields, "signals"))
        if count < 1:
            raise source.error("holds no signals")
        described = _split_fields(source, file.read(256 * count), SIGNAL_FIELDS, count)
    sample_bytes, at, signals = 3 if head.startswith(BDF_MAGIC) else 2, 0, []
    for item in described:
        samples = int(_header_number(source, item, "samples"))
        if samples < 1:
            raise source.error(f"is damaged: {item['label']!r} has {samples} samples per record")
        signals.append(EdfSignal(item, samples, slice(at, at := at + samples * sample_bytes)))
    return EdfHeader(fields, sample_bytes, signals)


_ANNOTATION = re.compile(rb"([+-]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?\x14(.*)", re.DOTALL)
_TRIGGER_BITS = 0xFFFF  # BioSemi keeps the amplifier's own flags above them
_CMS_IN_RANGE = 0x10
_MAX_FLAG_CHANGES = 1000


def read(source: InputFile) -> list[Recording]:
    header = _read_header(source)
    records = _records(source, header)
    onsets_s, events = _annotations(header, records)
    groups: dict[int, list[EdfSignal]] = {}
    for signal in header.signals:
        if not signal.is_annotations:
            groups.setdefault(signal.samples, []).append(signal)
    streams = []
    for signals in groups.values():
        stream = _with_record_times(
            source, header, _stream(source, header, records, signals), onsets_s
        )
        name = f"{stream.rate_hz:g} Hz" if len(groups) > 1 else source.path.name
        streams.append(_restore_gaps(replace(stream, name=name), events))
    return streams


def _records(source: InputFile, header: EdfHeader) -> FixedRecords:
    offset, size = 256 * (len(header.signals) + 1), header.signals[-1].span.stop
    # -1 until the writer closes the file
    stated = int(_header_number(source, header.fields, "records"))
    whole, rest = divmod(source.size - offset, size)
    if whole < stated:
        source.truncated(f"its header promises {stated} records and {whole} are there")
    elif stated <= 0 and rest:
        source.truncated(f"it ends inside record {whole + 1}")
    elif whole > stated > 0:
        source.notes.append(f"its header counts {stated} records; all {whole} in it were read")
    if not whole:
        raise source.error("holds no samples")
    return FixedRecords(source.path.absolute(), offset, size, whole)


def _signal_bytes(records: FixedRecords, signal: EdfSignal) -> Iterator[bytes]:
    """Yield one signal's bytes from each record, without reading the other signals."""
    with records.path.open("rb", buffering=0) as file:
        for record in range(records.count):
            file.seek(records.offset + record * records.size + signal.span.start)
            yield file.read(signal.span.stop - signal.span.start)


def _annotations(header: EdfHeader, records: FixedRecords) -> tuple[list[float], list[Event]]:
    """Return the start time of each record, and the events."""
    onsets_s: list[float] = []
    events: list[Event] = []
    for nth, signal in enumerate(s for s in header.signals if s.is_annotations):
        for data in _signal_bytes(records, signal):
            entries = filter(None, map(_ANNOTATION.match, data.rstrip(b"\0").split(b"\0")))
            for place, entry in enumerate(entries):
                time_s, duration_s = float(entry[1]), float(entry[2] or 0)
                if nth == place == 0:
                    onsets_s.append(time_s)
                texts = map(_decode_text, filter(None, entry[3].split(b"\x14")))
                events += [Event(time_s, text, duration_s) for text in texts]
    return onsets_s, sorted(events, key=lambda event: event.time_s)


def _is_biosemi_status(header: EdfHeader, signal: EdfSignal) -> bool:
    ours = signal.fields["transducer"] == Kind.STATUS
    return header.sample_bytes == 3 and signal.fields["label"].casefold() == "status" and not ours


def _channel(source: InputFile, header: EdfHeader, signal: EdfSignal) -> Channel:
    fields = signal.fields
    label, unit = fields["label"], known_unit(fields["unit"]) or fields["unit"]
    if _is_biosemi_status(header, signal):
        return Channel(label, kind=Kind.STATUS)
    keys = ("digital_min", "digital_max", "physical_min", "physical_max")
    low, high, bottom, top = (Fraction(str(_header_number(source, fields, key))) for key in keys)
    if high <= low or top == bottom:
        raise source.error(f"is damaged: the range of {label!r} is empty, so it has no scale")
    scale = (top - bottom) / (high - low)
    channel = Channel(label, unit, float(scale), float(bottom - low * scale))
    if low == bottom == 0 and high == top == 1 and not unit:
        return replace(channel, kind=Kind.DIGITAL)
    if fields["transducer"] == Kind.STATUS or (
        is_status_label(label) and (label.casefold() == "status" or not unit.endswith("V"))
    ):
        return replace(channel, kind=Kind.STATUS)
    return replace(channel, rails=(float(low), float(high)))


def _stream(
    source: InputFile, header: EdfHeader, records: FixedRecords, signals: list[EdfSignal]
) -> Recording:
    def decode(data: NDArray[np.uint8]) -> NDArray[Any]:
        wide = header.sample_bytes == 3
        rows = np.empty((len(data) * signals[0].samples, len(signals)), "i4" if wide else "i2")
        for column, signal in enumerate(signals):
            part = data[:, signal.span]
            rows[:, column] = (int24(part) if wide else part.view("<i2")).reshape(-1)
            if _is_biosemi_status(header, signal):
                rows[:, column] &= _TRIGGER_BITS
        return rows

    duration_s = Fraction(str(_header_number(source, header.fields, "duration")))
    details: dict[str, Any] = {"format": "BDF" if header.sample_bytes == 3 else "EDF"}
    if header.fields["recording"].endswith(f"wbsn{SIMULATED}"):
        details["simulated"] = True
    for signal in signals:
        if _is_biosemi_status(header, signal):
            details["status_flags"] = _status_flags(source, records, signal)
    return Recording(
        name="",
        channels=tuple(_channel(source, header, signal) for signal in signals),
        counts=records.rows(signals[0].samples, decode),
        rate_hz=source.stated_rate_hz(float(duration_s and signals[0].samples / duration_s)),
        started_at=header.started_at,
        details=details,
    )


def _status_flags(source: InputFile, records: FixedRecords, signal: EdfSignal) -> list[list[int]]:
    """Return each sample at which the top byte of Status changes, with its new value."""
    changes: list[list[int]] = []
    for record, data in enumerate(_signal_bytes(records, signal)):
        flags = np.frombuffer(data[2::3], np.uint8).astype(int)
        moved = np.flatnonzero(np.diff(flags, prepend=changes[-1][1] if changes else -1))
        changes += [[record * signal.samples + int(at), int(flags[at])] for at in moved]
        if len(changes) >= _MAX_FLAG_CHANGES:
            break
    from_biosemi = signal.fields["transducer"] == "Triggers and Status"
    if from_biosemi and not all(flags & _CMS_IN_RANGE for _, flags in changes):
        source.notes.append("the amplifier reported its CMS electrode out of range")
    return changes[:_MAX_FLAG_CHANGES]


def _with_record_times(
    source: InputFile, header: EdfHeader, stream: Recording, onsets_s: list[float]
) -> Recording:
    rate_hz = stream.rate_hz or 0.0
    stream = replace(stream, start_s=onsets_s[0] if onsets_s else 0.0)
    if stream.started_at and 0 < stream.start_s < 1:
        stream = replace(stream, started_at=stream.started_at + timedelta(seconds=stream.start_s))
    if not header.fields["variant"].startswith(("EDF+D", "BDF+D")):
        return stream
    record_samples = round(rate_hz * _header_number(source, header.fields, "duration"))
    positions = np.rint((np.array(onsets_s) - stream.start_s) * rate_hz).astype(np.int64)
    lost = np.diff(positions) - record_samples
    if len(onsets_s) * record_samples != stream.received_samples or (lost < 0).any():
        raise source.error("is damaged: the start times of its records are missing or overlap")
    rows = np.arange(1, len(onsets_s)) * record_samples
    return replace(stream, gaps=gaps_before(rows, lost, "recording paused"))


def _restore_gaps(stream: Recording, events: list[Event]) -> Recording:
    """Attach the events, and restore the gaps and missing values that an export filled in."""
    rate_hz, length = stream.rate_hz or 0.0, stream.length
    gaps: list[Gap] = []
    cuts: list[tuple[int, int]] = []
    empty: list[tuple[int, int, int]] = []
    kept: list[Event] = []
    for event in events:
        ends_s = event.time_s, event.time_s + event.duration_s
        start, stop = (round(min(max((t - stream.start_s) * rate_hz, 0), length)) for t in ends_s)
        start = max(start, cuts[-1][1] if cuts else 0)
        column = event.text.removeprefix(EMPTY_PREFIX)
        if stream.gaps or stop <= start:
            kept.append(event)
        elif event.text.startswith(SKIP_PREFIX):
            cuts.append((start, stop))
            if event.text != PADDING or stop < length:
                gaps.append(Gap(start, stop - start, event.text.removeprefix(GAP_PREFIX)))
        elif column != event.text and column.isdecimal() and int(column) <= len(stream.channels):
            empty.append((start, stop, int(column) - 1))
        else:
            kept.append(event)

    def with_nan(start: int, stop: int) -> NDArray[Any]:
        rows = stream.counts[start:stop].astype(np.float64)
        for first, end, column in empty:
            rows[max(first - start, 0) : max(end - start, 0), column] = np.nan
        return rows

    if empty:
        labels, cells = unique_labels(stream.labels), Counter[str]()
        for first, end, index in empty:
            cells[labels[index]] += end - first
        stream = replace(stream, details={**stream.details, "empty_cells": dict(cells)})
    counts = without_ranges(
        LazyRows(stream.counts.shape, with_nan) if empty else stream.counts, cuts
    )
    return replace(stream, counts=counts, gaps=stream.gaps or tuple(gaps), events=tuple(kept))
