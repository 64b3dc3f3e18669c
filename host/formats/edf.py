"""The reader for EDF, EDF+, BDF and BDF+, and the header layout that the exporter shares.

Signals with the same sample rate form one stream.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from fractions import Fraction
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from wbsn.host.formats.input_file import MAX_WHOLE_FILE_BYTES, InputFile
from wbsn.host.formats.samples import FixedRecords, gaps_before, int24, restore_gaps
from wbsn.host.formats.units import is_axis_label, is_status_label, known_unit
from wbsn.host.prefilter import prefilter_details
from wbsn.host.recording import Channel, Event, Kind, Recording, unique_labels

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


@dataclass(frozen=True)
class EdfSignal:
    fields: dict[str, str]
    samples: int  # per record
    span: slice  # its bytes in a record

    @property
    def is_annotations(self) -> bool:
        return self.fields["label"] in ("EDF Annotations", "BDF Annotations")

    @property
    def limits(self) -> list[Fraction] | None:
        """The digital and physical minimum and maximum, or None if they give no scale."""
        keys = ("digital_min", "digital_max", "physical_min", "physical_max")
        numbers = [_number(self.fields[key]) for key in keys]
        low, high, bottom, top = numbers
        if math.isfinite(sum(numbers)) and high > low and top != bottom:
            return [Fraction(str(number)) for number in numbers]
        return None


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


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def _header_number(source: InputFile, fields: dict[str, str], key: str) -> float:
    if math.isfinite(value := _number(fields[key])):
        return value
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


def _read_header(source: InputFile, file: BinaryIO) -> EdfHeader:
    head = file.read(256)
    (fields,) = _split_fields(source, head, FILE_FIELDS, 1)
    count = int(_header_number(source, fields, "signals"))
    if count < 1:
        raise source.error("holds no signals")
    described = _split_fields(source, file.read(256 * count), SIGNAL_FIELDS, count)
    sample_bytes, at, signals = 3 if head.startswith(BDF_MAGIC) else 2, 0, []
    for item in described:
        samples = int(_header_number(source, item, "samples"))
        if samples < 0:
            raise source.error(f"is damaged: {item['label']!r} has {samples} samples per record")
        signals.append(EdfSignal(item, samples, slice(at, at := at + samples * sample_bytes)))
    return EdfHeader(fields, sample_bytes, signals)


_ANNOTATION = re.compile(rb"([+-]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?\x14(.*)", re.DOTALL)
# Nihon Kohden leaves out the zero byte between a record's start time and the annotations after it.
_RUN_TOGETHER = re.compile(rb"[+-][\d.]+\x14\x14[+-]\d")
_NEXT_ONSET = re.compile(rb"(?<=\x14)(?=[+-]\d+\.\d+(?:\x15[\d.]+)?\x14[^\0\x14])")
_TRIGGER_BITS = 0xFFFF  # BioSemi keeps the amplifier's own flags above them
_CMS_IN_RANGE = 0x10
_MAX_FLAG_CHANGES = 1000


def read(source: InputFile) -> list[Recording]:
    with source.path.open("rb") as file:
        header = _read_header(source, file)
    groups = _by_rate(source, header)
    records = _intact_records(source, header)
    onsets_s, events = _annotations(header, records)
    streams = []
    for signals in groups:
        stream = _with_record_times(
            source, header, _stream(source, header, records, signals), onsets_s
        )
        name = f"{stream.rate_hz:g} Hz" if len(groups) > 1 else source.path.name
        streams.append(restore_gaps(replace(stream, name=name), events))
    return streams


def _by_rate(source: InputFile, header: EdfHeader) -> list[list[EdfSignal]]:
    """Group the usable signals by their sample rate, and note the others."""
    groups: dict[int, list[EdfSignal]] = {}
    unusable = []
    for signal in (signal for signal in header.signals if not signal.is_annotations):
        if signal.samples and (signal.limits or _is_biosemi_status(header, signal)):
            groups.setdefault(signal.samples, []).append(signal)
        else:
            unusable.append(repr(signal.fields["label"]))
    problem = f"its header gives no range or no samples for {', '.join(unusable)}"
    if not groups:
        raise source.error(f"is damaged: {problem}" if unusable else "holds only annotations")
    if unusable:
        source.notes.append(f"{problem}, which {'were' if unusable[1:] else 'was'} left out")
    return list(groups.values())


def _intact_records(source: InputFile, header: EdfHeader) -> FixedRecords:
    """Return the records that can be trusted, and report any damage to `source`."""
    offset, size = 256 * (len(header.signals) + 1), header.signals[-1].span.stop
    # This is -1 until the writer closes the file.
    stated = int(_header_number(source, header.fields, "records"))
    whole, rest = divmod(source.size - offset, size)
    records = FixedRecords(source.path.absolute(), offset, size, whole)
    surplus = (whole - stated) * size + rest if stated > 0 else 0
    if surplus > 0 and (content := _without_carriage_returns(source, surplus)):
        source.damage.append("is damaged: a transfer as text turned each LF byte into CR LF")
        source.notes.append("the added bytes were removed")
        records, rest, surplus = replace(records, count=stated, content=content), 0, 0
    elif surplus > 0 and _is_padding(source, surplus):
        records, rest, surplus = replace(records, count=stated), 0, 0
    in_place = _records_in_place(header, records)
    if in_place == 0 and source.size == offset + stated * size:
        source.notes.append("its annotations do not follow EDF+, so events may be missing")
    elif in_place is not None and in_place < (stated if surplus > 0 else records.count):
        source.damage.append(f"is damaged: its annotations are broken from record {in_place + 1}")
        records = replace(records, count=in_place)
    elif records.count < stated:
        source.truncated(f"its header states {stated} records and {whole} are there")
    elif stated <= 0 and rest:
        source.truncated(f"it ends inside record {whole + 1}")
    elif surplus and in_place is None and rest:
        source.damage.append(
            f"is damaged: it is {surplus} bytes longer than its header says, and any samples "
            "after those bytes are out of place"
        )
        records = replace(records, count=stated)
    elif surplus:
        records = replace(records, count=in_place or whole)
        source.notes.append(
            f"it is longer than the {stated} records in its header; {records.count} were read"
        )
    if not records.count:
        raise source.no_samples()
    return records


def _without_carriage_returns(source: InputFile, surplus: int) -> bytes | None:
    """Return the file's original bytes, if a CR before every LF explains its surplus exactly."""
    with source.path.open("rb") as file:
        start = file.read(1 << 16)
        if start.count(b"\n") != start.count(b"\r\n") or source.size > MAX_WHOLE_FILE_BYTES:
            return None
        data = start + file.read()
    explained = data.count(b"\n") == data.count(b"\r\n") == surplus
    return data.replace(b"\r\n", b"\n") if explained else None


def _is_padding(source: InputFile, surplus: int) -> bool:
    """Return whether the file was only filled up to a block's size."""
    with source.path.open("rb") as file:
        file.seek(-surplus, 2)
        return surplus < 1 << 16 and not file.read().strip(b"\0\x1a \r\n")


def _records_in_place(header: EdfHeader, records: FixedRecords) -> int | None:
    """Count the first records whose annotations are where they belong, or return None without any.

    A byte that is added or lost moves everything after it, and only the annotations show that.
    """
    signal = next((each for each in header.signals if each.is_annotations and each.samples), None)
    if signal is None:
        return None
    for record, data in enumerate(_signal_bytes(records, signal)):
        if data.strip(b"\0 ") and not _ANNOTATION.match(data):
            # Samples that follow the last intact annotations may be affected too.
            return max(record - (signal is not header.signals[-1]), 0)
    return records.count


def _signal_bytes(records: FixedRecords, signal: EdfSignal) -> Iterator[bytes]:
    """Yield one signal's bytes from each record, without reading the other signals."""
    with records.open() as file:
        for record in range(records.count):
            file.seek(records.offset + record * records.size + signal.span.start)
            yield file.read(signal.span.stop - signal.span.start)


def _annotations(header: EdfHeader, records: FixedRecords) -> tuple[list[float], list[Event]]:
    """Return the start time of each record, and the events."""
    onsets_s: list[float] = []
    events: list[Event] = []
    for nth, signal in enumerate(s for s in header.signals if s.is_annotations):
        for data in _signal_bytes(records, signal):
            data = _NEXT_ONSET.sub(b"\0", data) if _RUN_TOGETHER.match(data) else data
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


def _is_unsigned(header: EdfHeader, signal: EdfSignal) -> bool:
    """Return whether the range fits only unsigned samples, which EDF forbids and some write."""
    half, limits = 2 ** (8 * header.sample_bytes - 1), signal.limits
    return limits is not None and limits[0] >= 0 and half < limits[1] <= 2 * half


def _channel(header: EdfHeader, signal: EdfSignal) -> Channel:
    fields = signal.fields
    label, unit = fields["label"], known_unit(fields["unit"]) or fields["unit"]
    if _is_biosemi_status(header, signal) or not signal.limits:
        return Channel(label, kind=Kind.STATUS)
    low, high, bottom, top = signal.limits
    scale = (top - bottom) / (high - low)
    channel = Channel(label, unit, float(scale), float(bottom - low * scale))
    if low == bottom == 0 and high == top == 1 and not unit:
        return replace(channel, kind=Kind.DIGITAL)
    coded = is_status_label(label) and (label.casefold() == "status" or not unit.endswith("V"))
    if coded or is_axis_label(label) or fields["transducer"] == Kind.STATUS:
        return replace(channel, kind=Kind.STATUS)
    return replace(channel, rails=(float(low), float(high)))


def _stream(
    source: InputFile, header: EdfHeader, records: FixedRecords, signals: list[EdfSignal]
) -> Recording:
    def decode(data: NDArray[np.uint8]) -> NDArray[Any]:
        shape = len(data) * signals[0].samples, len(signals)
        rows = np.empty(shape, "i4" if wide or unsigned else "i2")
        for column, signal in enumerate(signals):
            part = data[:, signal.span]
            rows[:, column] = (int24(part) if wide else part.view("<i2")).reshape(-1)
            if _is_biosemi_status(header, signal):
                rows[:, column] &= _TRIGGER_BITS
            elif column in unsigned:
                rows[:, column] &= 2 ** (8 * header.sample_bytes) - 1
        return rows

    wide = header.sample_bytes == 3
    channels = tuple(_channel(header, signal) for signal in signals)
    unsigned = {column for column, signal in enumerate(signals) if _is_unsigned(header, signal)}
    if named := [channels[n].label for n in sorted(unsigned) if channels[n].kind is Kind.ANALOG]:
        source.notes.append(
            f"the digital maximum of {', '.join(named)} does not fit a signed sample, "
            "so the samples were read as unsigned"
        )
    duration_s = Fraction(str(_header_number(source, header.fields, "duration")))
    details: dict[str, Any] = {"format": "BDF" if wide else "EDF"}
    labels = unique_labels(channel.label for channel in channels)
    analog = [n for n, channel in enumerate(channels) if channel.kind is Kind.ANALOG]
    details |= prefilter_details(
        [labels[n] for n in analog], [signals[n].fields["filters"] for n in analog]
    )
    if header.fields["recording"].endswith(f"wbsn{SIMULATED}"):
        details["simulated"] = True
    for signal in signals:
        if _is_biosemi_status(header, signal):
            details["status_flags"] = _status_flags(source, records, signal)
    return Recording(
        name="",
        channels=channels,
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
        source.notes.append(
            "the amplifier reported its CMS electrode out of range, so the samples may not be the "
            "signal at the inputs; check the CMS and DRL connections, and record again"
        )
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
