"""The description of a file that `wbsn info` prints."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from wbsn._util.text import printable
from wbsn.host.recording import Recording

_LISTED = 5
# These details are shown on another line, or are of use only to programs.
_UNLISTED = {
    *("simulated", "empty_cells", "measured_rate_hz", "measured_rate_bound_hz"),
    *("boot_id", "first_index", "host_start_s", "samples_per_frame", "ticks"),
}


def describe(path: object, streams: Sequence[Recording]) -> dict[str, Any]:
    notes = dict.fromkeys(note for stream in streams for note in stream.details.get("notes", ()))
    return {
        "schema": 1,
        "file": str(path),
        "format": streams[0].details.get("format"),
        "simulated": any(stream.details.get("simulated") for stream in streams),
        "notes": list(notes),
        "streams": [_stream(stream) for stream in streams],
    }


def _stream(stream: Recording) -> dict[str, Any]:
    times_s = stream.row_times_s
    if times_s is None:
        duration_s = stream.length / (stream.rate_hz or 1)
    else:
        duration_s = float(times_s[-1] - times_s[0]) if len(times_s) else 0.0
    return {
        "name": stream.name,
        "channels": stream.labels,
        "rate_hz": stream.rate_hz,
        "samples": stream.received_samples,
        "lost_samples": stream.lost_samples,
        "units": [channel.unit for channel in stream.channels],
        "kinds": [channel.kind for channel in stream.channels],
        "start_s": stream.start_s,
        "duration_s": duration_s,
        "started_at": stream.started_at and stream.started_at.isoformat(),
        "gaps": [asdict(gap) for gap in stream.gaps],
        "events": len(stream.events),
        "details": {k: v for k, v in stream.details.items() if k not in ("format", "notes")},
    }


def lines(description: dict[str, Any]) -> Iterator[str]:
    """Yield the description as lines for a terminal, with control characters escaped."""
    streams = description["streams"]
    simulated = ", SIMULATED" if description["simulated"] else ""
    counted = f"{len(streams)} stream{'s' * (len(streams) > 1)}"
    yield printable(f"{description['file']}: {description['format']}, {counted}{simulated}")
    for stream in streams:
        yield from ("", printable(stream["name"])) if len(streams) > 1 else ()
        rows = list(_rows(stream))
        width = min(max(len(key) for key, _ in rows), 24) + 2
        for key, value in rows:
            first, rest = f"  {printable(key)}  ".ljust(width + 2), " " * (width + 2)
            yield textwrap.fill(printable(value), 100, initial_indent=first, subsequent_indent=rest)
    yield from (f"note: {printable(note)}" for note in description["notes"])


def _rows(stream: dict[str, Any]) -> Iterator[tuple[str, str]]:
    received, lost = stream["samples"], stream["lost_samples"]
    yield "rate", _rate(stream["rate_hz"], stream["details"])
    yield "samples", f"{received} over {stream['duration_s']:.6g} s, from {stream['start_s']:.9g} s"
    if lost:
        causes = Counter[str]()
        for gap in stream["gaps"]:
            causes[gap["cause"]] += gap["length"]
        why = ", ".join(f"{count} {cause}" for cause, count in causes.most_common(_LISTED))
        gaps = f"{len(stream['gaps'])} gap{'s' * (len(stream['gaps']) > 1)}"
        yield "lost", f"{lost} ({100 * lost / (received + lost):.3g} %) in {gaps}: {why}"
    if empty := stream["details"].get("empty_cells"):
        some = ", ".join(f"{n} of {label}" for label, n in list(empty.items())[:_LISTED])
        more = f", and some of {len(empty) - _LISTED} more" if len(empty) > _LISTED else ""
        yield "lost", f"in single channels: {some}{more}"
    elif not lost:
        yield "lost", "0"
    groups: dict[str, list[str]] = {}
    for label, unit, kind in zip(stream["channels"], stream["units"], stream["kinds"], strict=True):
        key = f"in {unit}" if unit else "with no unit" if kind == "analog" else kind
        groups.setdefault(key, []).append(label)
    yield from ((f"{len(labels)} {key}", _labels(labels)) for key, labels in groups.items())
    yield from ((key, str(stream[key])) for key in ("started_at", "events") if stream[key])
    for key, value in stream["details"].items():
        if key not in _UNLISTED and value not in (None, 0):
            yield str(key), _brief(value)


def _rate(rate_hz: float | None, details: dict[str, Any]) -> str:
    if not rate_hz:
        return "none: each row has its own time"
    match details.get("measured_rate_hz"), details.get("measured_rate_bound_hz"):
        case float(measured_hz), float(bound_hz) if 0 < bound_hz < math.inf:
            places = max(1 - math.floor(math.log10(bound_hz)), 0)
            measured = f"{measured_hz:.{places}f} ± {bound_hz:.{places}f} Hz"
            return f"{rate_hz:.10g} Hz; by the host's clock {measured}"
    return f"{rate_hz:.10g} Hz"


def _labels(labels: list[str]) -> str:
    numbered = len(labels) > _LISTED and labels == [str(n + 1) for n in range(len(labels))]
    return f"1 to {len(labels)}" if numbered else ", ".join(labels)


def _brief(value: Any) -> str:
    if isinstance(value, list | dict) and len(str(value)) > 150:
        return f"{len(value)} items (see --json)"
    if isinstance(value, dict):
        return ", ".join(f"{key}: {item}" for key, item in value.items()) or "none"
    return f"{value:.10g}" if isinstance(value, float) else str(value) or "none"
