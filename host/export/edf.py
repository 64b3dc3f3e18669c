"""EDF+ and BDF+, a block at a time. The header is final before the first sample is written."""

import re
import unicodedata
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from wbsn._util.text import printable
from wbsn.errors import InputError
from wbsn.host.export.edf_scales import Scale, record_of, scale_of, stored_rate_hz
from wbsn.host.export.survey import Progress, Survey, blocks
from wbsn.host.formats import edf_header, names
from wbsn.host.recording import Event, Kind, Recording

_MAX_SIGNALS = 640  # what EDFlib, behind pyedflib and EDFbrowser, opens
_MAX_TEXT_BYTES = 500
_MONTHS = "JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC"


def write(file: BinaryIO, survey: Survey, progress: Progress, *, sample_bytes: int) -> list[str]:
    recording = survey.recording
    width, rate_hz = len(recording.channels), recording.rate_hz
    assert rate_hz is not None
    if width >= _MAX_SIGNALS:
        raise InputError(f"EDF readers open at most {_MAX_SIGNALS} signals; export to .npz")
    scales = [scale_of(survey, column, 8 * sample_bytes) for column in range(width)]
    each, micros = record_of(rate_hz, recording.length, width * sample_bytes)
    records, length = -(-recording.length // each), recording.length
    stored_hz = stored_rate_hz(each, micros)
    entries = [_entry(e, recording.start_s, rate_hz / stored_hz) for e in survey.annotations]
    if padding := records * each - length:
        entries.append(_entry(Event(length / stored_hz, edf_header.PADDING, padding / stored_hz)))
    lists = _AnnotationLists(entries, records, micros, sample_bytes)
    file.write(_header(recording, scales, sample_bytes, (records, each, micros), lists.size))
    for at, counts, present in blocks(recording, each):
        signals = _encoded(counts, present, scales, each, sample_bytes)
        file.write(np.hstack([signals, lists.take(len(signals))]).data)
        progress((at + len(counts)) / length)
    return list(_notes(recording, scales, stored_hz))


def _notes(recording: Recording, scales: list[Scale], stored_hz: float) -> Iterator[str]:
    if inexact := sorted((s.unit, s.error) for s in scales if s.error):
        worst = " or ".join(f"{error:.2g} {unit}".rstrip() for unit, error in dict(inexact).items())
        yield (
            f"{len(inexact)} of {len(scales)} channels do not fit the format exactly; their "
            f"values are off by at most {worst}, and .npz would keep them exact"
        )
    if abs(off := stored_hz / (recording.rate_hz or 1) - 1) > 1e-12:
        yield f"the header's rate is {off * 1e6:+.2g} ppm off; the .json beside it has the true one"
    if _labels(recording) != recording.labels:
        yield "labels were cut to 16 ASCII characters; the .json beside it has them whole"


def _encoded(
    counts: NDArray[Any], present: NDArray[np.bool_], scales: list[Scale], each: int, size: int
) -> NDArray[np.uint8]:
    """The signals of whole records. What was lost, and the padding, lie at the digital minimum."""
    records, floor = -(-len(counts) // each), np.array([scale.digital[0] for scale in scales])
    steps, shifts = np.array([(scale.step, scale.shift) for scale in scales]).T
    stored = np.empty((records * each, len(scales)), "<i4")
    if counts.dtype.kind == "f":
        numbers = np.rint(counts / steps - shifts)
        stored[: len(counts)] = np.where(np.isfinite(numbers), numbers, floor)
    else:
        stored[: len(counts)] = counts - shifts.astype(np.int64) if shifts.any() else counts
    stored[np.flatnonzero(~present)] = stored[len(counts) :] = floor
    by_signal = stored.reshape(records, each, -1).transpose(0, 2, 1)
    if size == 2:
        return by_signal.astype("<i2", order="C").view(np.uint8).reshape(records, -1)
    return by_signal.copy().view(np.uint8).reshape(-1, 4)[:, :3].reshape(records, -1)


def _seconds(value_s: float, sign: str = "") -> str:
    return f"{value_s:{sign}.12f}".rstrip("0").rstrip(".")


def _entry(event: Event, start_s: float = 0.0, stretch: float = 1.0) -> bytes:
    text = printable(event.text).encode()[:_MAX_TEXT_BYTES].decode(errors="ignore") or " "
    duration = f"\x15{_seconds(event.duration_s * stretch)}" if event.duration_s > 0 else ""
    return f"{_seconds((event.time_s - start_s) * stretch, '+')}{duration}\x14{text}\x14\0".encode()


class _AnnotationLists:
    """The annotations, shared out over the records, so that a burst of any size has room."""

    def __init__(self, entries: list[bytes], records: int, micros: int, sample_bytes: int) -> None:
        self._left, self._micros, self._record = entries[::-1], micros, 0
        longest_start = len(f"+{records * micros // 10**6}.000000\x14\x14\0")
        share = -(-sum(map(len, entries)) // records)
        size = longest_start + share + max(map(len, entries), default=0)
        self.size = -(-size // sample_bytes) * sample_bytes

    def take(self, records: int) -> NDArray[np.uint8]:
        data = b"".join(self._next() for _ in range(records))
        return np.frombuffer(data, np.uint8).reshape(records, self.size)

    def _next(self) -> bytes:
        data = bytearray(f"+{_micros(self._record * self._micros)}\x14\x14\0".encode())
        while self._left and len(data) + len(self._left[-1]) <= self.size:
            data += self._left.pop()
        self._record += 1
        return bytes(data.ljust(self.size, b"\0"))


def _micros(micros: int) -> str:
    return f"{micros // 10**6}.{micros % 10**6:06}".rstrip("0").rstrip(".")


def _ascii(text: str) -> str:
    text = unicodedata.normalize("NFKD", text).replace("μ", "u")
    return re.sub(r"[^ -~]", "_", "".join(c for c in text if not unicodedata.combining(c))).strip()


def _labels(recording: Recording) -> list[str]:
    """A long label keeps both ends, as the end is often what tells it from the others."""

    def cut(label: str) -> str:
        return label if len(label) <= 16 else f"{label[:7]}~{label[-8:]}"

    labels = [re.sub(r"(?<=^[EB]DF) (?=Annotations$)", "_", _ascii(x)) for x in recording.labels]
    return [cut(label) for label in names.distinct(map(cut, labels))]


def _start_fields(started_at: datetime | None) -> dict[str, str]:
    if started_at and started_at.tzinfo:
        started_at = started_at.astimezone(UTC)
    if started_at is None or not 1985 <= started_at.year <= 2084:
        return {"recording": "Startdate X X X wbsn", "date": "01.01.85", "time": "00.00.00"}
    month = _MONTHS[3 * started_at.month - 3 :][:3]  # strftime would follow the locale
    return {
        "recording": f"Startdate {started_at:%d}-{month}-{started_at:%Y} X X wbsn",
        "date": f"{started_at:%d.%m.%y}",
        "time": f"{started_at:%H.%M.%S}",
    }


def _header(
    recording: Recording,
    scales: list[Scale],
    sample_bytes: int,
    timing: tuple[int, int, int],
    annotation_bytes: int,
) -> bytes:
    (records, each, micros), half = timing, 2 ** (8 * sample_bytes - 1)
    family, magic = (
        ("BDF", edf_header.BDF_MAGIC) if sample_bytes == 3 else ("EDF", edf_header.EDF_MAGIC)
    )
    signals = [
        _signal(label, scale, each) | {"transducer": "status" * (channel.kind is Kind.STATUS)}
        for label, channel, scale in zip(
            _labels(recording), recording.channels, scales, strict=True
        )
    ]
    whole_range = Scale("", ("-1", "1"), (-half, half - 1))
    signals.append(_signal(f"{family} Annotations", whole_range, annotation_bytes // sample_bytes))
    fields = _start_fields(recording.started_at) | {
        "magic": magic.decode("latin-1"),
        "patient": "X X X X",
        "header_bytes": str(256 * (len(signals) + 1)),
        "variant": f"{family}+C",
        "records": str(records),
        "duration": _micros(micros),
        "signals": str(len(signals)),
    }
    if recording.details.get("simulated"):
        fields["recording"] += edf_header.SIMULATED
    return _packed([fields], edf_header.FILE_FIELDS) + _packed(signals, edf_header.SIGNAL_FIELDS)


def _signal(label: str, scale: Scale, samples: int) -> dict[str, str]:
    return {
        "label": label,
        "unit": _ascii(scale.unit)[:8],
        "physical_min": scale.physical[0],
        "physical_max": scale.physical[1],
        "digital_min": str(scale.digital[0]),
        "digital_max": str(scale.digital[1]),
        "samples": str(samples),
    }


def _packed(items: list[dict[str, str]], widths: dict[str, int]) -> bytes:
    cells = (item.get(key, "").ljust(width) for key, width in widths.items() for item in items)
    data = "".join(cells).encode("latin-1")
    if len(data) != 256 * len(items):
        raise InputError("a number is too long for an EDF header; export to .npz")
    return data
