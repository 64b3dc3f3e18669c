"""The reader for text tables: CSV and its variants from instruments and other programs.

`head` finds a table's structure and `body` reads its rows. `columns` decides what each column
holds, with what `dialects` knows about particular programs. This module builds the recordings.
"""

from dataclasses import replace

import numpy as np

from wbsn.host.formats.csv import openbci
from wbsn.host.formats.csv.body import TableBody
from wbsn.host.formats.csv.columns import ColumnLayout
from wbsn.host.formats.csv.dialects import find_layouts
from wbsn.host.formats.csv.head import TableHead, read_head
from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.samples import drop_empty_rows, infer_kind, sample_positions
from wbsn.host.formats.timing import separate_axes, with_time_axis
from wbsn.host.recording import Event, Recording


def read(source: InputFile) -> list[Recording]:
    head = read_head(source)
    if recording := openbci.read(source, head):
        return [recording]
    name, layouts = find_layouts(source, head)
    streams = [_read_table(source, head, layout, name) for layout in layouts]
    if len(streams) == 1:
        return streams
    return [replace(s, name=f"{s.rate_hz:g} Hz" if s.rate_hz else s.labels[0]) for s in streams]


def _read_table(source: InputFile, head: TableHead, layout: ColumnLayout, name: str) -> Recording:
    if not layout.channels:
        raise source.error("has no column of samples")
    axes = [column for column in (layout.time, layout.counter) if column is not None]
    body = TableBody(source, head, [*axes, *layout.channels], layout.texts, timed=bool(axes))
    if len(body.values) < layout.declared_rows:
        source.truncated(
            f"its header states {layout.declared_rows} rows and it has {len(body.values)}"
        )
    # Trailing empty rows come from a spreadsheet or a longer stream, and are not lost samples.
    table = body.values[: np.flatnonzero(~np.isnan(body.values).all(axis=1)).max(initial=-1) + 1]
    if np.isnan(table[:, len(axes) :]).all():
        raise source.no_samples()
    timing = replace(layout.timing)
    timing.times = None if layout.time is None else table[:, 0]
    timing.counter = None if layout.counter is None else table[:, len(axes) - 1]
    timing.seconds_per_unit = 1.0 if body.clock else timing.seconds_per_unit
    channels, values = separate_axes(
        source, list(layout.channels.values()), table[:, len(axes) :], timing
    )
    recording = Recording(
        name=source.path.name,
        channels=tuple(map(infer_kind, channels, values.T)),
        counts=values,
        rate_hz=None,
        started_at=body.clock.started_at if body.clock else None,
        details={"format": name},
    )
    recording = with_time_axis(source, recording, timing)
    return drop_empty_rows(replace(recording, events=_events(recording, body.texts)))


def _events(recording: Recording, texts: list[tuple[int, str]]) -> tuple[Event, ...]:
    """Return the events in the text columns. A text repeated in consecutive rows is one event."""
    held, length = set(texts), recording.received_samples
    firsts = [(row, text) for row, text in texts if (row - 1, text) not in held]
    rows = np.array([min(row, length - 1) for row, _ in firsts], np.int64)
    places = zip(sample_positions(recording, rows).tolist(), firsts, strict=True)
    return tuple(Event(float(recording.times_s(n, n + 1)[0]), text) for n, (_, text) in places)
