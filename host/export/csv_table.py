"""CSV export: a time column, a column for each channel in its unit, and the annotations."""

import math
import re
from collections import defaultdict
from typing import BinaryIO

import numpy as np

from wbsn._util.text import escape_formulas, printable
from wbsn.host.export.prescan import Prescan, Progress
from wbsn.host.recording import Channel, Recording, iter_blocks


def write(file: BinaryIO, prescan: Prescan, progress: Progress) -> list[str]:
    recording, annotations = prescan.recording, _annotations_by_row(prescan)
    headings = [f"{c.label} ({c.unit})" if c.unit else c.label for c in recording.channels]
    headings = ["time (s)", *headings, *(["annotation"] if annotations else [])]
    file.write((",".join(map(_cell, headings)) + "\n").encode())
    row_format = ",".join(_formats(prescan)) + ("," if annotations else "") + "\n"
    scales, offsets = np.array([(c.scale, c.offset) for c in recording.channels]).T
    for at, counts, present in iter_blocks(recording):
        values = counts * scales + offsets
        values[~present[:, None] | np.isinf(values)] = np.nan
        table = np.column_stack([recording.times_s(at, at + len(counts)), values])
        text = (row_format * len(table) % tuple(table.ravel().tolist())).replace("nan", "")
        if annotations:
            rows = enumerate(text.splitlines(), at)
            text = "".join(f"{line}{annotations.get(row, '')}\n" for row, line in rows)
        file.write(text.encode())
        progress((at + len(counts)) / recording.length)
    return []


def _cell(text: str) -> str:
    """Return text as a CSV cell that a spreadsheet displays and does not evaluate."""
    text = escape_formulas(printable(text))
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"|]', text) else text


def _formats(prescan: Prescan) -> list[str]:
    recording = prescan.recording
    places = max(math.ceil(math.log10(recording.rate_hz or 1)), 0) + 5
    formats = ["%r" if recording.rate_hz is None else f"%.{places}f"]
    single = recording.counts[0:0].dtype == np.float32
    for channel, step in zip(recording.channels, prescan.step, strict=True):
        formats.append(
            f"%.{_decimal_places(channel)}f" if step == 1 else "%.9g" if single else "%r"
        )
    return formats


def _decimal_places(channel: Channel) -> int:
    """Return enough decimal places to write every count exactly, or to a thousandth of a count."""
    enough = max(math.ceil(3 - math.log10(abs(channel.scale) or 1)), 0)
    exact = (
        places
        for places in range(enough)
        if all(
            math.isclose(x, round(x, places), rel_tol=1e-14)
            for x in (channel.scale, channel.offset)
        )
    )
    return next(exact, enough)


def _row_at(recording: Recording, time_s: float) -> int:
    if recording.row_times_s is not None:
        inside = recording.row_times_s[0] <= time_s
        return int(np.searchsorted(recording.row_times_s, time_s)) if inside else -1
    return round((time_s - recording.start_s) * (recording.rate_hz or 1))


def _annotations_by_row(prescan: Prescan) -> dict[int, str]:
    texts, length = defaultdict(list), prescan.recording.length
    for event in prescan.annotations:
        if 0 <= (row := _row_at(prescan.recording, event.time_s)) < length:
            texts[row].append(event.text)
    return {row: _cell(" | ".join(found)) for row, found in texts.items()}
