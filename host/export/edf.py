"""Export to EDF+ and BDF+, one block at a time.

The header is final before the first sample is written. Each channel's scale and the sample rate
have to be fitted into header fields of eight characters.
"""

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from fractions import Fraction
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from wbsn._util.text import printable
from wbsn.errors import InputError
from wbsn.host.export.prescan import Prescan, Progress
from wbsn.host.formats.edf import (
    BDF_MAGIC,
    EDF_MAGIC,
    FILE_FIELDS,
    SIGNAL_FIELDS,
    SIMULATED,
)
from wbsn.host.formats.samples import PADDING
from wbsn.host.prefilter import prefilters
from wbsn.host.recording import (
    MICROVOLTS_PER_UNIT,
    Channel,
    Event,
    Kind,
    Recording,
    iter_blocks,
    unique_labels,
)

# How far an end of the range may move to reach a value that can be written exactly.
_RANGE_SEARCH_COUNTS = 20_000
_RECORD_BYTES = 1 << 20
_MAX_RECORDS = 99_999_999


@dataclass(frozen=True)
class EdfScale:
    """A channel's scaling in the file. The stored number is counts / step - shift, rounded."""

    unit: str
    physical: tuple[str, str]
    digital: tuple[int, int]
    step: float = 1.0
    shift: float = 0.0
    error: float = 0.0  # the largest error, in `unit`; 0 if under a twentieth of a count


def _decimals(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return how many decimal places fit beside the sign, the integer digits and the point."""
    whole_digits = np.floor(np.log10(np.maximum(np.abs(values), 1))) + 1
    places: NDArray[np.float64] = np.maximum(7 - whole_digits - (values < 0), 0)
    return places


def _format_number(value: float, rounding: np.ufunc = np.rint) -> str:
    places = int(_decimals(np.array(value)))
    text = f"{rounding(value * 10**places) / 10**places + 0.0:.{places}f}"
    return text.rstrip("0").rstrip(".") if places else text


def _in_best_unit(channel: Channel, low: float, high: float) -> tuple[str, float, float]:
    """Return the unit, scale and offset that keep the most digits.

    A range of a few millivolts, written in V, would keep few.
    """
    extent = max(abs(counts * channel.scale + channel.offset) for counts in (low, high))
    units = {channel.unit: 1.0}
    if own := MICROVOLTS_PER_UNIT.get(channel.unit):
        units = {unit: own / MICROVOLTS_PER_UNIT[unit] for unit in ("uV", "mV", "V")}
    for unit, factor in units.items():
        if extent * factor < 9_999_999:
            return unit, channel.scale * factor, channel.offset * factor
    raise InputError(f"the values of {channel.label!r} are too large for EDF; export to .npz")


def _choose_scale(prescan: Prescan, column: int, bits: int) -> EdfScale:
    channel, step = prescan.recording.channels[column], float(prescan.step[column])
    low, high = float(prescan.lowest[column]), float(prescan.highest[column])
    if channel.kind is Kind.DIGITAL and step == 1 and low >= 0 and high <= 1:
        return EdfScale("", ("0", "1"), (0, 1))
    if step and (high - low) / step < 2**bits - 0.5:
        return _exact_scale(channel, round(low / step), round(high / step), step, bits)
    if step == 1:
        raise InputError(
            f"{channel.label!r} spans {high - low:.0f} counts, more than {bits} bits hold; "
            f"export to {'.bdf' if high - low < 2**24 else '.npz or .csv'} to keep every count"
        )
    return _quantised_scale(channel, low, high, bits)


def _exact_scale(channel: Channel, low: int, high: int, step: float, bits: int) -> EdfScale:
    """Return a scale that keeps every count.

    It uses the converter's range if that fits, so that a flat or padded channel gets the same scale
    as the others.
    """
    half, rails = 2 ** (bits - 1), channel.rails if step == 1 else None
    if rails and rails[0] <= low and high <= rails[1] and 0 < rails[1] - rails[0] < 2 * half:
        bottom, top = math.ceil(rails[0]), math.floor(rails[1])
    elif -half <= low and high < half and (channel.kind is not Kind.ANALOG or bits == 16):
        bottom, top = -half, half - 1
    else:
        room = min(2 * half - 1 - (high - low), max(high - low, 2**16))
        bottom, top = low - room // 2, high + room - room // 2
    if channel.kind is not Kind.ANALOG and abs(channel.scale * step) > 1:
        bottom, top = low, low + max(high - low, 1)
    shift = 0 if -half <= bottom and top < half else bottom + half
    unit, scale, offset = _in_best_unit(channel, bottom * step, top * step)
    inward = np.arange(_RANGE_SEARCH_COUNTS)
    lower = bottom + inward[: max(low - bottom, 1)]
    upper = top - inward[: max(top - high, 1)]
    ends = [_best_range_end(counts, scale * step, offset) for counts in (lower, upper)]
    (bottom, bottom_text, _), (top, top_text, _) = ends
    if float(bottom_text) == float(top_text):
        raise InputError(f"the values of {channel.label!r} are too small for EDF; export to .npz")
    error = max(error for _, _, error in ends)
    error = error if error > abs(scale * step) / 20 else 0.0
    return EdfScale(
        unit, (bottom_text, top_text), (bottom - shift, top - shift), step, shift, error
    )


def _best_range_end(
    counts: NDArray[np.int64], scale: float, offset: float
) -> tuple[int, str, float]:
    """Return the first of `counts` whose value can be written exactly, or else most nearly."""
    values = counts * scale + offset
    powers = 10.0 ** _decimals(values)
    errors = np.abs(np.rint(values * powers) / powers - values)
    best = int(np.argmin(np.maximum(errors, abs(scale) * 1e-6)))
    return int(counts[best]), _format_number(float(values[best])), float(errors[best])


def _quantised_scale(channel: Channel, low: float, high: float, bits: int) -> EdfScale:
    """Return a scale for values that are not counts.

    Its range follows the signal, whatever the offset.
    """
    unit, scale, offset = _in_best_unit(channel, low, high)
    least, most = sorted(counts * scale + offset for counts in (low, high))
    margin = max((most - least) / 100, 1e-5)  # so that the extremes do not look clipped
    texts = _format_number(least - margin, np.floor), _format_number(most + margin, np.ceil)
    if max(map(len, texts)) > 8:
        raise InputError(f"the values of {channel.label!r} are too large for EDF; export to .npz")
    half, size = 2 ** (bits - 1), (float(texts[1]) - float(texts[0])) / (2**bits - 1)
    shift = (float(texts[0]) - offset) / size + half
    return EdfScale(unit, texts, (-half, half - 1), size / scale, shift, size / 2)


def _choose_record_size(rate_hz: float, length: int, row_bytes: int) -> tuple[int, int]:
    """Return a data record's samples and microseconds.

    An exact sample rate has priority, and then the absence of padding.
    """
    most = max(_RECORD_BYTES // row_bytes, 1)
    samples = np.arange(max(-(-length // _MAX_RECORDS), 1), most + 1)
    micros = np.rint(samples * 1e6 / rate_hz)
    fits = (micros >= 1) & ((micros < 1e7) | ((micros % 1e6 == 0) & (micros < 1e14)))
    if not fits.any():
        raise InputError(f"EDF cannot hold this recording at {rate_hz:g} Hz; export to .npz")
    samples, micros = samples[fits], micros[fits]
    # Readers divide in floating point, and should get exactly the original rate.
    errors = np.abs(samples / (micros / 1e6) / rate_hz - 1)
    usual = min(max(rate_hz, 1), most, length)
    even = (length % samples == 0) & (samples >= usual / 64) & (samples <= max(usual, rate_hz))
    best = np.lexsort((np.abs(np.log(samples / min(max(rate_hz, 1), most))), ~even, errors))[0]
    return int(samples[best]), int(micros[best])


def _stored_rate_hz(samples: int, micros: int) -> float:
    return float(Fraction(samples * 10**6, micros))


_MAX_SIGNALS = 640  # the limit of EDFlib, which pyedflib and EDFbrowser use
_MAX_TEXT_BYTES = 500
_MONTHS = "JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC"


def write(file: BinaryIO, prescan: Prescan, progress: Progress, *, sample_bytes: int) -> list[str]:
    recording = prescan.recording
    width, rate_hz = len(recording.channels), recording.rate_hz
    assert rate_hz is not None
    if width >= _MAX_SIGNALS:
        raise InputError(f"EDF readers open at most {_MAX_SIGNALS} signals; export to .npz")
    scales = [_choose_scale(prescan, column, 8 * sample_bytes) for column in range(width)]
    record_samples, micros = _choose_record_size(rate_hz, recording.length, width * sample_bytes)
    records, length = -(-recording.length // record_samples), recording.length
    stored_hz = _stored_rate_hz(record_samples, micros)
    entries = [
        _annotation_entry(e, recording.start_s, rate_hz / stored_hz) for e in prescan.annotations
    ]
    if padding := records * record_samples - length:
        entries.append(_annotation_entry(Event(length / stored_hz, PADDING, padding / stored_hz)))
    lists = _AnnotationLists(entries, records, micros, sample_bytes)
    file.write(
        _header(recording, scales, sample_bytes, (records, record_samples, micros), lists.size)
    )
    for at, counts, present in iter_blocks(recording, record_samples):
        signals = _encoded(counts, present, scales, record_samples, sample_bytes)
        file.write(np.hstack([signals, lists.take(len(signals))]).data)
        progress((at + len(counts)) / length)
    return list(_notes(recording, scales, stored_hz))


def _notes(recording: Recording, scales: list[EdfScale], stored_hz: float) -> Iterator[str]:
    if inexact := sorted((s.unit, s.error) for s in scales if s.error):
        worst = " or ".join(f"{error:.2g} {unit}".rstrip() for unit, error in dict(inexact).items())
        yield (
            f"{len(inexact)} of {len(scales)} channels do not fit the format exactly; their "
            f"values are off by at most {worst}, and .npz would keep them exact"
        )
    if abs(off := stored_hz / (recording.rate_hz or 1) - 1) > 1e-12:
        yield f"the header's rate is {off * 1e6:+.2g} ppm off; the .json file has the exact rate"
    if _labels(recording) != recording.labels:
        yield "labels were cut to 16 ASCII characters; the .json file has the full labels"


def _encoded(
    counts: NDArray[Any],
    present: NDArray[np.bool_],
    scales: list[EdfScale],
    record_samples: int,
    size: int,
) -> NDArray[np.uint8]:
    """Return the signal bytes of whole records.

    Lost samples and padding get the digital minimum.
    """
    records, floor = (
        -(-len(counts) // record_samples),
        np.array([scale.digital[0] for scale in scales]),
    )
    steps, shifts = np.array([(scale.step, scale.shift) for scale in scales]).T
    stored = np.empty((records * record_samples, len(scales)), "<i4")
    if counts.dtype.kind == "f":
        numbers = np.rint(counts / steps - shifts)
        stored[: len(counts)] = np.where(np.isfinite(numbers), numbers, floor)
    else:
        stored[: len(counts)] = counts - shifts.astype(np.int64) if shifts.any() else counts
    stored[np.flatnonzero(~present)] = stored[len(counts) :] = floor
    by_signal = stored.reshape(records, record_samples, -1).transpose(0, 2, 1)
    if size == 2:
        return by_signal.astype("<i2", order="C").view(np.uint8).reshape(records, -1)
    return by_signal.copy().view(np.uint8).reshape(-1, 4)[:, :3].reshape(records, -1)


def _seconds(value_s: float, sign: str = "") -> str:
    return f"{value_s:{sign}.12f}".rstrip("0").rstrip(".")


def _annotation_entry(event: Event, start_s: float = 0.0, stretch: float = 1.0) -> bytes:
    text = printable(event.text).encode()[:_MAX_TEXT_BYTES].decode(errors="ignore") or " "
    duration = f"\x15{_seconds(event.duration_s * stretch)}" if event.duration_s > 0 else ""
    return f"{_seconds((event.time_s - start_s) * stretch, '+')}{duration}\x14{text}\x14\0".encode()


class _AnnotationLists:
    """Spreads the annotations over the records, so that a burst of any size fits."""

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
    """Return unique ASCII labels of at most 16 characters.

    A long label keeps both ends, because the end often distinguishes it.
    """

    def cut(label: str) -> str:
        return label if len(label) <= 16 else f"{label[:7]}~{label[-8:]}"

    labels = [re.sub(r"(?<=^[EB]DF) (?=Annotations$)", "_", _ascii(x)) for x in recording.labels]
    return [cut(label) for label in unique_labels(map(cut, labels))]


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
    scales: list[EdfScale],
    sample_bytes: int,
    timing: tuple[int, int, int],
    annotation_bytes: int,
) -> bytes:
    (records, record_samples, micros), half = timing, 2 ** (8 * sample_bytes - 1)
    family, magic = ("BDF", BDF_MAGIC) if sample_bytes == 3 else ("EDF", EDF_MAGIC)
    signals = [
        _signal(label, scale, record_samples)
        | {"transducer": "status" * (channel.kind is Kind.STATUS), "filters": filters}
        for label, channel, scale, filters in zip(
            _labels(recording), recording.channels, scales, _filter_fields(recording), strict=True
        )
    ]
    whole_range = EdfScale("", ("-1", "1"), (-half, half - 1))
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
        fields["recording"] += SIMULATED
    return _packed([fields], FILE_FIELDS) + _packed(signals, SIGNAL_FIELDS)


def _filter_fields(recording: Recording) -> list[str]:
    """Return each channel's prefilter field.

    MNE warns if the fields give different cutoffs, so a digital line quotes those of the signals.
    """
    texts = prefilters(recording)
    shared = {texts[column] for column in recording.columns()}
    if len(shared) == 1 and (text := shared.pop()):
        texts = [own or f"None (the signals have {text})" for own in texts]
    return [_ascii(text)[: SIGNAL_FIELDS["filters"]] for text in texts]


def _signal(label: str, scale: EdfScale, samples: int) -> dict[str, str]:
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
