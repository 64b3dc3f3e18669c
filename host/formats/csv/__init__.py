"""The reader for text tables: CSV and its variants from instruments and other programs.

`parse` splits the text into cells, and `columns` decides what each column holds. This module builds
the recording, with a time axis from the column of times or sample numbers.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from wbsn.host.formats import time_axis
from wbsn.host.formats.csv import openbci
from wbsn.host.formats.csv.columns import ColumnLayout, find_layout
from wbsn.host.formats.csv.parse import TableBody, TableHead, read_body, read_head
from wbsn.host.formats.input_file import MAX_VALUES, InputFile
from wbsn.host.formats.samples import drop_empty_rows, gaps_before, infer_kind, sample_positions
from wbsn.host.recording import Event, Kind, Recording, true_runs

_JUMP = "jump in the time column"
_TIME_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)
_SLOWEST_GUESSED_HZ = 20.0  # If times with no unit give a slower rate than this, they may be in ms.


def _with_time_axis(
    source: InputFile, recording: Recording, layout: ColumnLayout, body: TableBody
) -> Recording:
    if layout.axis is None:
        why = "has no time column, such as 'Time (s)', and does not state its sample rate"
        return replace(recording, rate_hz=layout.rate_hz or source.given_rate_hz(why))
    what = "sample number" if layout.indexed else "time"
    if np.isnan(body.axis).any():
        _interpolate_missing(source, body.axis, what)
    if layout.indexed:
        return _from_sample_numbers(source, recording, layout, body.axis)
    if (back := np.flatnonzero(body.axis[1:] < body.axis[:-1])).size:
        before, after = body.axis[back[0] : back[0] + 2]
        raise source.error(
            f"goes back in time, from {before:.12g} to {after:.12g}, at data row {back[0] + 2}; "
            "sort its rows, or split it if it holds several recordings"
        )
    if body.clock:
        layout = replace(layout, seconds_per_unit=1.0)
        recording = replace(recording, started_at=body.clock.started_at)
    return _from_times(source, recording, layout, body)


def _interpolate_missing(source: InputFile, axis: NDArray[np.float64], what: str) -> None:
    """Interpolate missing times or sample numbers, if the neighbouring rows determine them."""
    step = np.nanmedian(np.diff(axis)) if np.isfinite(np.diff(axis)).any() else np.nan
    for start, stop in true_runs(np.isnan(axis)):
        inside = start > 0 and stop < len(axis)
        span = axis[stop] - axis[start - 1] if inside else np.nan
        if not abs(span - step * (stop - start + 1)) < step / 2:
            raise source.error(f"has no {what} in data row {start + 1}; fill it in or delete it")
        axis[start - 1 : stop + 1] = np.linspace(axis[start - 1], axis[stop], stop - start + 2)


def _from_sample_numbers(
    source: InputFile, recording: Recording, layout: ColumnLayout, numbers: NDArray[np.float64]
) -> Recording:
    rate_hz = layout.rate_hz or source.given_rate_hz("numbers its samples but states no rate")
    lost = np.diff(numbers) - 1
    if (lost < 0).any() and numbers.min() == 0 and numbers.max() in (255, 65535):
        lost = (lost + 1) % (numbers.max() + 1) - 1  # a counter that wraps
    if (wrong := np.flatnonzero((lost < 0) | (lost != np.rint(lost)))).size:
        raise source.error(
            f"has sample number {numbers[wrong[0] + 1]:.12g} after {numbers[wrong[0]]:.12g}, at "
            f"data row {wrong[0] + 2}; sort its rows, or delete that column"
        )
    source.check_size(len(numbers) + lost.sum(), len(recording.channels))
    rows = np.flatnonzero(lost)
    gaps = gaps_before(rows + 1, lost[rows], "jump in the sample numbers")
    start_s = layout.origin_s + float(numbers[0]) / rate_hz if layout.rate_hz else 0.0
    return replace(recording, rate_hz=rate_hz, gaps=gaps, start_s=start_s)


def _lists_changes(recording: Recording, layout: ColumnLayout, values: NDArray[np.float64]) -> bool:
    head = values[:10_000]
    if any(channel.unit for channel in recording.channels) or not np.isin(head, (0, 1)).all():
        return False
    return layout.changes_only or (head[1:] != head[:-1]).any(axis=1).sum() >= 0.9 * (len(head) - 2)


def _from_times(
    source: InputFile, recording: Recording, layout: ColumnLayout, body: TableBody
) -> Recording:
    times, changes = body.axis, _lists_changes(recording, layout, body.values)
    grid = None if changes else time_axis.find_grid(times)
    stated_hz = source.rate_hz or layout.rate_hz
    if changes:
        lines = tuple(replace(channel, kind=Kind.DIGITAL) for channel in recording.channels)
        recording = replace(recording, channels=lines)
    elif stated_hz and (grid is None or grid.scatter > 0.3 * grid.step):
        grid = _grid_at_rate(times, stated_hz, layout.seconds_per_unit, grid) or grid
    elif stated_hz and grid and grid.lost.sum() > len(times):
        # Packets stamped as they are unpacked look like bursts at a far higher rate.
        packets = _grid_at_rate(times, stated_hz, layout.seconds_per_unit, None)
        grid = packets if packets and packets.step > 2 * grid.step else grid
    unit_s = layout.seconds_per_unit or _time_unit_s(source, times, grid, stated_hz)
    if grid is None or grid.lost.sum() * len(recording.channels) > MAX_VALUES:
        if not changes:
            source.notes.append("its times are not evenly spaced, so it has no sample rate")
        times *= unit_s
        return replace(recording, row_times_s=times, start_s=float(times[0]))
    rate_hz = grid.rate_hz(unit_s, len(times))
    if grid.scatter > 0.3 * grid.step:
        source.notes.append(
            f"its times are up to {grid.scatter / grid.step:.1f} samples from even spacing, "
            "so a gap shorter than that would not show"
        )
    if grid.slip > 0.1:
        source.notes.append(f"samples after a gap were moved by up to {grid.slip:.2f} of a sample")
    gaps = gaps_before(grid.rows, grid.lost, _JUMP)
    return replace(recording, rate_hz=rate_hz, gaps=gaps, start_s=float(times[0] * unit_s))


def _grid_at_rate(
    times: NDArray[np.float64],
    rate_hz: float,
    known_unit_s: float | None,
    rough: time_axis.SampleGrid | None,
) -> time_axis.SampleGrid | None:
    """Fit a grid at a stated rate, for times that are coarse or were stamped on arrival."""
    strict = time_axis.find_grid(times, rounded=False) if rough else None
    for unit_s in [known_unit_s] if known_unit_s else _TIME_UNITS_S:
        step = 1 / (rate_hz * unit_s)
        grid = strict if rough else time_axis.jittered_grid(times, step)
        if grid and abs(grid.step / step - 1) < 0.02 and grid.lost.sum() < 100 * len(times):
            return replace(grid, step=step)
    return None


def _time_unit_s(
    source: InputFile,
    times: NDArray[np.float64],
    grid: time_axis.SampleGrid | None,
    stated_hz: float | None,
) -> float:
    """Infer the unit, in seconds, of a time column that states none."""
    if grid and stated_hz:
        # These are sample numbers, which near 1 kHz would look like ms.
        if abs(grid.step - 1) < 1e-9:
            return 1 / stated_hz
        for unit_s in _TIME_UNITS_S:
            if abs(grid.step * unit_s * stated_hz - 1) < 0.02:
                return unit_s
    for unit_s in _TIME_UNITS_S:
        if 1e9 < times[0] * unit_s < 4e9 and (not grid or 1e-5 <= grid.step * unit_s <= 1):
            return unit_s  # counted from 1970
    if grid.step <= 1 / _SLOWEST_GUESSED_HZ if grid else (times != np.rint(times)).any():
        source.notes.append("its time column names no unit and was read as seconds")
        return 1.0
    raise source.error(
        "is ambiguous: its time column names no unit and may be in s, ms or µs; "
        "give it a heading such as 'Time (ms)', or give --rate"
    )


def read(source: InputFile) -> list[Recording]:
    head = read_head(source)
    if openbci.recognises(head):
        return [openbci.read(source, head)]
    return [_read_table(source, head, find_layout(source, head))]


def _read_table(source: InputFile, head: TableHead, layout: ColumnLayout) -> Recording:
    if not layout.channels:
        raise source.error("has no column of samples")
    body = read_body(source, head, layout.axis, list(layout.channels), layout.texts)
    if len(body.values) < layout.declared_rows:
        source.truncated(f"it promises {layout.declared_rows} rows and has {len(body.values)}")
    if layout.axis is None:  # Trailing empty rows come from a spreadsheet and are not lost samples.
        filled = np.flatnonzero(~np.isnan(body.values).all(axis=1))
        body.values = body.values[: filled.max(initial=-1) + 1]
    if np.isnan(body.values).all():
        raise source.error("holds no samples")
    channels = tuple(map(infer_kind, layout.channels.values(), body.values.T))
    recording = Recording(source.path.name, channels, body.values, None)
    recording = _with_time_axis(
        source, replace(recording, details={"format": layout.format}), layout, body
    )
    return drop_empty_rows(replace(recording, events=_events(recording, body.texts)))


def _events(recording: Recording, texts: list[tuple[int, str]]) -> tuple[Event, ...]:
    """Return the events in the text columns. A text repeated in consecutive rows is one event."""
    held = set(texts)
    firsts = [(row, text) for row, text in texts if (row - 1, text) not in held]
    rows = np.array([row for row, _ in firsts], np.int64)
    if recording.row_times_s is not None:
        times_s = recording.row_times_s[rows]
    else:
        times_s = recording.start_s + sample_positions(recording, rows) / (recording.rate_hz or 1.0)
    return tuple(Event(float(t), text) for t, (_, text) in zip(times_s, firsts, strict=True))
