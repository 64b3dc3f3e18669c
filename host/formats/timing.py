"""Giving a table of samples its rate and gaps, from its times, its counter or a stated rate."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wbsn.host.formats import time_axis
from wbsn.host.formats.counters import count_lost
from wbsn.host.formats.input_file import MAX_VALUES, InputFile
from wbsn.host.formats.samples import gaps_before
from wbsn.host.formats.time_axis import Floats, SampleGrid
from wbsn.host.formats.units import is_status_label
from wbsn.host.recording import Channel, Kind, Recording, true_runs

_TIME_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)
_SLOWEST_GUESSED_HZ = 20.0  # If times with no unit give a slower rate than this, they may be in ms.
_TIME_WORD = re.compile(r"time|stamp|clock|tick|milli|micro|se[ck]|^x?$", re.IGNORECASE)
_SCREENED_ROWS = 2000


@dataclass
class Timing:
    """What a file says about when its rows were sampled."""

    times: Floats | None = None
    counter: Floats | None = None
    seconds_per_unit: float | None = None
    rate_hz: float | None = None
    origin_s: float | None = None  # the time of sample number 0
    changes_only: bool = False  # Rows of logic levels are changes, not samples.
    exact: bool = False  # Uneven times are when the samples were taken, not when they arrived.


def epoch_unit_s(time: float) -> float | None:
    """Return the unit in which `time` would be a recent date, counted from 1970."""
    return next((unit_s for unit_s in _TIME_UNITS_S if 1e9 < time * unit_s < 4e9), None)


def _role(column: NDArray[Any], leftmost: bool) -> str | None:
    """Return "time" or "counter" if the values rise too steadily to be a signal."""
    values = column[~np.isnan(column)].astype(np.float64)
    steps = np.diff(values)
    moves = steps[steps != 0]
    if len(moves) < (2 if leftmost and len(moves) == len(steps) else 8) or np.mean(moves < 0) > 0.2:
        return None
    if epoch_unit_s(values[0]):
        return "time"
    stride = np.median(moves)
    regular = (values == np.rint(values)).all() and np.mean(moves == stride) > 0.6
    if regular and (stride == 1 or (stride == 2 and moves.min() < 0)):
        return "counter"
    coarse = np.diff(values[:: max(len(values) // 32, 1)])
    even = np.mean(np.abs(coarse - np.median(coarse)) < 0.3 * np.median(coarse)) >= 0.8
    return "time" if even or (leftmost and len(steps) > 16 and steps.min() > 0) else None


def separate_axes(
    source: InputFile, channels: Sequence[Channel], values: NDArray[Any], timing: Timing | None
) -> tuple[tuple[Channel, ...], NDArray[Any]]:
    """Find the counters and times among the columns with no unit, so that none becomes a signal.

    One is put into `timing` if that has none of its kind. Any other becomes a status channel.
    """
    bare = [n for n, c in enumerate(channels) if not c.unit and c.kind is Kind.ANALOG]
    untimed = timing is not None and timing.times is None and timing.counter is None
    # Most columns are ruled out by their first rows.
    likely = [
        n for n in bare if np.mean(np.diff(values[:_SCREENED_ROWS, n] * 1.0, prepend=0) < 0) < 0.4
    ]
    roles = {n: role for n in likely if (role := _role(values[:, n], n == 0 and untimed))}
    if len(roles) == len(channels):  # Then they are ramps, but the first may be their time.
        roles = {0: roles[0]} if untimed and len(roles) > 1 else {}
    rate_hz, kept, taken = source.rate_hz or (timing and timing.rate_hz), list(channels), []
    for column, role in roles.items():
        label, series, use = channels[column].label, values[:, column].astype(np.float64), None
        name = f"the column {label!r}" if label else f"column {column + 1}"
        if role == "counter" and timing and timing.counter is None and np.diff(series).all():
            timing.counter, use = series, "sample numbers"
        elif role == "time" and timing and timing.times is None:
            # "X" is a scope's time, but beside other columns with no unit it may be a position.
            placed = column == 0 or (bare == [column] and label.upper() == "X")
            named = _TIME_WORD.search(label) and (column == 0 or len(label) > 1)
            step = time_axis.overall_step(series)
            fits = not rate_hz or _unit_at_rate_s(step, rate_hz, 0.1)
            if named or (placed and fits) or epoch_unit_s(series[0]):
                timing.times, use = series, "time"
        kept[column] = replace(channels[column], kind=Kind.STATUS)
        if not is_status_label(label):
            moves = "counts" if role == "counter" else "rises"
            result = f"was read as {use}" if use else "is not treated as a signal"
            source.notes.append(f"{name} {moves} steadily and {result}")
            # Under an unfamiliar heading it may be a ramp after all, so its values are kept.
            if use and (role == "counter" or _TIME_WORD.search(label) or epoch_unit_s(series[0])):
                taken.append(column)
    rest = values[:, 1:] if taken == [0] else np.delete(values, taken, axis=1) if taken else values
    return tuple(channel for n, channel in enumerate(kept) if n not in taken), rest


def _unit_at_rate_s(step: float, rate_hz: float, tolerance: float) -> float | None:
    """Return the unit of time in which `step` is the sample period, if there is one."""
    return next((u for u in _TIME_UNITS_S if abs(step * u * rate_hz - 1) < tolerance), None)


def with_time_axis(source: InputFile, recording: Recording, timing: Timing) -> Recording:
    """Return the recording with its rate, start and gaps. Its counts must be in memory."""
    times, counter = timing.times, timing.counter
    if times is not None:
        _interpolate_missing(source, times, "time")
        recording, times = _split_peaks(source, recording, times)
        grid = time_axis.find_grid(times)
        # A counter that wraps or skips shows gaps more exactly than arrival times do.
        skips = counter is not None and len(counter) == len(times) and (np.diff(counter) != 1).any()
        if not (skips and _is_rough(grid) and (timing.rate_hz or source.rate_hz)):
            return _from_times(source, recording, timing, times, grid)
    if counter is not None:
        return _from_counter(source, recording, timing, counter)
    why = "has no time column, such as 'Time (s)', and does not state its sample rate"
    return replace(recording, rate_hz=timing.rate_hz or source.given_rate_hz(why))


def _is_rough(grid: SampleGrid | None) -> bool:
    return grid is None or grid.scatter > 0.3 * grid.step


def _interpolate_missing(source: InputFile, axis: Floats, what: str) -> None:
    """Interpolate missing times or sample numbers, if the neighbouring rows determine them."""
    missing = true_runs(np.isnan(axis))
    step = np.nanmedian(np.diff(axis)) if missing and np.isfinite(np.diff(axis)).any() else np.nan
    for start, stop in missing:
        inside = start > 0 and stop < len(axis)
        span = axis[stop] - axis[start - 1] if inside else np.nan
        if not abs(span - step * (stop - start + 1)) < step / 2:
            raise source.error(f"has no {what} in data row {start + 1}; fill it in or delete it")
        axis[start - 1 : stop + 1] = np.linspace(axis[start - 1], axis[stop], stop - start + 2)


def _split_peaks(
    source: InputFile, recording: Recording, times: Floats
) -> tuple[Recording, Floats]:
    """Give each channel a minimum and a maximum, if every time has a row for each."""
    if len(times) < 16 or len(times) % 2 or not np.array_equal(times[::2], times[1::2]):
        return recording, times
    lows, highs = recording.counts[::2], recording.counts[1::2]
    if (lows > highs).any() or (highs[:-1] <= lows[1:]).all() or not np.diff(times[::2]).all():
        return recording, times
    source.notes.append("each time has a row of minima and one of maxima, as in peak detection")
    channels = tuple(
        replace(channel, label=f"{channel.label or number} {end}")
        for end in ("min", "max")
        for number, channel in enumerate(recording.channels, 1)
    )
    return replace(recording, channels=channels, counts=np.hstack([lows, highs])), times[::2]


def _from_counter(
    source: InputFile, recording: Recording, timing: Timing, counter: Floats
) -> Recording:
    _interpolate_missing(source, counter, "sample number")
    rate_hz = timing.rate_hz or source.given_rate_hz("numbers its samples but states no rate")
    steps, loss = np.diff(counter), count_lost(counter)
    # A single fall may be the start of a second recording, unless it spans a power of two.
    wraps = (steps < 0).sum() > 1 or np.log2(np.ptp(counter) + 1).is_integer()
    falls = (steps < 0) & ~(wraps & (steps < -np.ptp(counter) / 8))
    if (wrong := np.flatnonzero(falls | (steps == 0) | (steps != np.rint(steps)))).size:
        raise source.error(
            f"has sample number {counter[wrong[0] + 1]:.12g} after {counter[wrong[0]]:.12g}, at "
            f"data row {wrong[0] + 2}; sort its rows, split it there, or delete that column"
        )
    times = timing.times
    if times is not None and (unit_s := timing.seconds_per_unit or epoch_unit_s(times[0])):
        loss.correct(times * unit_s, rate_hz)
    elif loss.period < np.inf:
        source.notes.append(
            f"its counter wraps, so a loss of {loss.period:g} samples cannot be detected"
        )
    source.check_size(len(counter) + float(loss.lost.sum(dtype=float)), len(recording.channels))
    start_s = (timing.origin_s or 0.0) + float(counter[0]) / rate_hz
    stated = timing.rate_hz and (timing.origin_s is not None or loss.period == np.inf)
    gaps = loss.gaps("jump in the sample numbers")
    return replace(recording, rate_hz=rate_hz, gaps=gaps, start_s=start_s if stated else 0.0)


def _lists_changes(recording: Recording, timing: Timing) -> bool:
    head = recording.counts[:10_000]
    levels = np.isin(head, (0, 1)) | (np.isnan(head) & timing.changes_only)
    if any(channel.unit for channel in recording.channels) or not levels.all():
        return False
    changes = (head[1:] != head[:-1]).any(axis=1).sum()
    return timing.changes_only or changes >= max(0.9 * (len(head) - 2), 1)


def _from_times(
    source: InputFile, recording: Recording, timing: Timing, times: Floats, grid: SampleGrid | None
) -> Recording:
    changes, stated_hz = _lists_changes(recording, timing), source.rate_hz or timing.rate_hz
    back = _steps_back(source, times, may_jitter=not (changes or timing.exact))
    if changes:
        lines = tuple(replace(channel, kind=Kind.DIGITAL) for channel in recording.channels)
        recording, grid = replace(recording, channels=lines), None
    elif stated_hz and _is_rough(grid) and not timing.exact:
        grid = _grid_at_rate(times, stated_hz, timing.seconds_per_unit, grid) or grid
    elif stated_hz and grid and grid.lost.sum() > len(times):
        # Times stamped while each packet is unpacked look like a far higher rate with many gaps.
        packets = _grid_at_rate(times, stated_hz, timing.seconds_per_unit, None)
        grid = packets if packets and packets.step > 2 * grid.step else grid
    unit_s = timing.seconds_per_unit or _time_unit_s(source, times, grid, stated_hz, changes)
    if grid is None or grid.lost.sum() * len(recording.channels) > MAX_VALUES:
        if not changes and len(times) > 1:
            why = _why_no_rate(timing, times, unit_s, source.rate_hz)
            if back:
                raise source.error(f"has no sample rate: {why}")
            source.notes.append(why)
        return replace(recording, row_times_s=times * unit_s, start_s=float(times[0] * unit_s))
    if back:
        source.notes.append(
            f"{back} of its times step back a little; the rows were kept in file order"
        )
    if _is_rough(grid):
        source.notes.append(
            f"its times are up to {grid.scatter / grid.step:.1f} samples from even spacing, "
            "so a gap shorter than that cannot be detected"
        )
    if grid.slip > 0.1:
        source.notes.append(f"samples after a gap were moved by up to {grid.slip:.2f} of a sample")
    gaps = gaps_before(grid.rows, grid.lost, "jump in the time column")
    agrees = stated_hz and math.isclose(grid.step * unit_s * stated_hz, 1, rel_tol=1e-12)
    rate_hz = stated_hz if agrees else grid.rate_hz(unit_s, len(times))
    return replace(recording, rate_hz=rate_hz, gaps=gaps, start_s=float(times[0] * unit_s))


def _steps_back(source: InputFile, times: Floats, may_jitter: bool) -> int:
    """Count the times that step back as arrival times do, and refuse any others."""
    if not (back := np.flatnonzero(times[1:] < times[:-1])).size:
        return 0
    behind = np.maximum.accumulate(times) - times
    ordered = time_axis.find_grid(np.sort(times)) if np.diff(np.sort(times)).all() else None
    shuffled = ordered and not _is_rough(ordered) and not ordered.lost.any()
    jitter = min(np.ptp(times) / 10, 512 * time_axis.overall_step(times)) * may_jitter
    if not shuffled and behind.max() <= jitter:
        return len(back)
    row = back[0] + 1 if shuffled else max(int(np.argmax(behind > jitter)), 1)
    advice = (
        "sort its rows by time" if shuffled else "split it there if it holds several recordings"
    )
    raise source.error(
        f"goes back in time, from {times[row - 1]:.12g} to {times[row]:.12g}, at data row "
        f"{row + 1}; {advice}"
    )


def _why_no_rate(timing: Timing, times: Floats, unit_s: float, given_hz: float | None) -> str:
    if timing.exact:
        return "it has a SPICE simulation's uneven steps; resample it, as ngspice's linearize does"
    step_s = time_axis.overall_step(times) * unit_s
    about = f"about {1 / step_s:.4g} rows a second" if step_s > 0 else "mostly the same"
    if given_hz:
        return (
            f"its times are uneven ({about}) and do not fit {given_hz:g} Hz; resample it, or "
            "delete its time column if the samples were taken evenly"
        )
    return f"its times are uneven ({about}); if they were stamped on arrival, give --rate"


def _grid_at_rate(
    times: Floats, rate_hz: float, known_unit_s: float | None, rough: SampleGrid | None
) -> SampleGrid | None:
    """Fit a grid at a stated rate, for times that are coarse or were stamped on arrival."""
    strict = time_axis.find_grid(times, rounded=False) if rough else None
    for unit_s in [known_unit_s] if known_unit_s else _TIME_UNITS_S:
        step = 1 / (rate_hz * unit_s)
        grid = strict if rough else time_axis.jittered_grid(times, step)
        # Jitter leaves the rate of a short recording uncertain.
        tolerance = 0.02 + (min(2 * grid.scatter / (step * len(times)), 0.05) if grid else 0)
        if grid and abs(grid.step / step - 1) < tolerance and grid.lost.sum() < 100 * len(times):
            return replace(grid, step=step)
    return None


def _time_unit_s(
    source: InputFile,
    times: Floats,
    grid: SampleGrid | None,
    stated_hz: float | None,
    changes: bool,
) -> float:
    """Infer the unit, in seconds, of a time column that states none."""
    # Times that rise by 1 are sample numbers. Near 1 kHz they would be mistaken for ms.
    if grid and stated_hz and abs(grid.step - 1) <= 1e-9:
        return 1 / stated_hz
    if grid and stated_hz and (unit_s := _unit_at_rate_s(grid.step, stated_hz, 0.02)):
        return unit_s
    if (epoch_s := epoch_unit_s(times[0])) and (not grid or 1e-5 <= grid.step * epoch_s <= 1):
        return epoch_s
    if grid.step <= 1 / _SLOWEST_GUESSED_HZ if grid else (times != np.rint(times)).any():
        source.notes.append("its time column names no unit and was read as seconds")
        return 1.0
    if grid and stated_hz:
        source.notes.append(
            f"its time column names no unit, and its steps were taken as {stated_hz:g} Hz"
        )
        return 1 / (stated_hz * grid.step)
    raise source.error(
        "is ambiguous: its time column names no unit and may be in s, ms or µs; "
        "give it a heading such as 'Time (ms)'"
        + ("" if stated_hz or changes else ", or give --rate")
    )
