"""The reader for the OpenBCI GUI's text files, and for BrainFlow's files of the same boards."""

import math
import re
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from wbsn.host.formats.counters import CounterLoss, count_lost
from wbsn.host.formats.csv import cells
from wbsn.host.formats.csv.body import TableBody
from wbsn.host.formats.csv.columns import headings, stated_rate_hz
from wbsn.host.formats.csv.head import TableHead
from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.samples import drop_empty_rows, without_ranges
from wbsn.host.formats.time_axis import Floats
from wbsn.host.formats.timing import epoch_unit_s
from wbsn.host.recording import Channel, Kind, Recording, true_runs

# BrainFlow writes no heading. The column of its time stamps tells the board, and with that the
# number of signals, the usual rate in Hz, and the first of the three analog inputs.
_BRAINFLOW_BOARDS = {
    13: ("Ganglion", 4, 200, None),
    22: ("Cyton", 8, 250, 19),
    23: ("Ganglion with WiFi", 4, 1600, 15),
    30: ("Cyton with Daisy", 16, 125, 27),
    33: ("FreeEEG32", 32, 512, None),
    129: ("FreeEEG128", 128, 256, None),
}
_UNUSED = ("timestamp", "not used", "other")
_CHIP_CHANNELS = 8
_YEAR_S = 365 * 86_400


def read(source: InputFile, head: TableHead) -> Recording | None:
    """Return the recording, or None if the table is not one of these."""
    labels = [label for label, _ in headings(head)]
    index = next((n for n, label in enumerate(labels) if label.lower().startswith("sample")), 0)
    stamps = _time_stamp_column(head, index)
    titled = re.search(r"%(openbci raw|obci )", head.text, re.IGNORECASE)
    stems = {label.lower().rstrip(" 0123456789") for label in labels}
    if titled or {"sample index", "exg channel"} <= stems:
        name, channels, usual_hz = "OpenBCI text", _gui_channels(source, head, labels, index), None
    elif stamps in _BRAINFLOW_BOARDS and _is_brainflow(head, labels, stamps):
        board, count, usual_hz, analog = _BRAINFLOW_BOARDS[stamps]
        name = f"BrainFlow CSV ({board})"
        channels = _brainflow_channels(count, analog, stamps, head.filled_width)
    else:
        return None
    head.ragged = True
    columns = [index if stamps is None else stamps, index, *channels]
    table = TableBody(source, head, columns, timed=True).values
    if not len(table):
        raise source.no_samples()
    indices, values = table[:, 1], table[:, 2:]
    if np.isnan(indices).any():
        raise source.error(f"has no sample index in data row {np.isnan(indices).argmax() + 1}")
    signals = [n for n, channel in enumerate(channels.values()) if channel.kind is Kind.ANALOG]
    stated_hz = stated_rate_hz(head)
    ganglion = "ganglion" in (head.text + name).casefold() or stated_hz == 200 or len(signals) == 4
    kept, loss = _samples(source, indices, values[:, signals], ganglion)
    arrivals_s = np.zeros(kept.sum()) if stamps is None else _arrivals_s(table[kept, 0])
    rate_hz = _rate_hz(source, stated_hz, usual_hz, loss, arrivals_s)
    loss.correct(arrivals_s, rate_hz)
    first = _first_of_stream(source, loss, rate_hz)
    kept[np.flatnonzero(kept)[:first]] = False
    dated = epoch_unit_s(arrivals_s[first])
    recording = Recording(
        name=source.path.name,
        channels=tuple(channels.values()),
        counts=without_ranges(values, true_runs(~kept)),
        rate_hz=rate_hz,
        gaps=loss.gaps("jump in the sample index", first),
        started_at=datetime.fromtimestamp(arrivals_s[first], UTC) if dated else None,
        details={"format": name},
    )
    return drop_empty_rows(recording)


def _time_stamp_column(head: TableHead, index: int) -> int | None:
    """Return the column of arrival times, which are counted from 1970 or else are clock times."""
    row = max(head.body, key=len)
    dated = [n for n, cell in enumerate(row) if n != index and epoch_unit_s(cells.any_number(cell))]
    return next(iter(dated[-1:] or [n for n, c in enumerate(row) if cells.is_clock_time(c)]), None)


def _is_brainflow(head: TableHead, labels: list[str], stamps: int) -> bool:
    """Return whether the table has a board's layout. The marker column came with BrainFlow 4."""
    unnamed = labels in ([], [str(n) for n in range(head.filled_width)])
    counts = all(cells.any_number(cell) in range(256) for cell in head.column(0))
    return head.filled_width - stamps in (1, 2) and unnamed and counts


def is_brainflow_4(head: TableHead) -> bool:
    """Return whether the table has BrainFlow's counter, time stamp and marker columns."""
    stamps = _time_stamp_column(head, 0)
    if stamps not in _BRAINFLOW_BOARDS or stamps != head.filled_width - 2 or headings(head):
        return False
    steps = np.diff([cells.any_number(cell) for cell in head.column(0)])
    return _is_brainflow(head, [], stamps) and 3 * np.isin(steps, (1, 2)).sum() > len(steps)


def _brainflow_channels(
    signals: int, analog: int | None, stamps: int, width: int
) -> dict[int, Channel]:
    others = {signals + 1 + n: f"Accel Channel {n}" for n in range(3) if signals <= 16}
    others |= {analog + n: f"Analog Channel {n}" for n in range(3) if analog}
    others |= dict.fromkeys(range(stamps + 1, width), "Marker Channel")
    numbered = {n: Channel(str(n), "uV") for n in range(1, signals + 1)}
    return numbered | {column: _channel(label) for column, label in others.items()}


def _gui_channels(
    source: InputFile, head: TableHead, labels: list[str], index: int
) -> dict[int, Channel]:
    stated = re.search(r"Number of channels = (\d{1,3})", head.text, re.IGNORECASE)
    if labels and labels[index].lower().startswith("sample"):
        named = {
            n: _channel(label)
            for n, label in enumerate(labels)
            if n != index and label and not label.lower().startswith(_UNUSED)
            if any(map(cells.is_value, head.column(n)))
        }
        if not named:
            raise source.error("has no column of samples")
        # Some people put their electrodes' names in place of "EXG Channel".
        signals = range(index + 1, index + 1 + int(stated[1]) if stated else 0)
        return named | {n: Channel(labels[n], "uV") for n in signals if n in named}
    counts = [cells.any_number(cell) for cell in head.column(0) if cell]
    if len(counts) > 8 and (len(set(counts)) == 1 or sum(n % 1 > 0 for n in counts) > 4):
        raise source.error("has no heading, so its first column must be the sample index")
    # Before version 5 there was no heading, and before version 4 no number of channels. Up to
    # five auxiliary values follow the signals.
    row = [*max(head.body, key=len)[1:], ""]
    numbers = next(n for n, cell in enumerate(row) if not cells.decimal_marks(cell))
    count = int(stated[1]) if stated else next((n for n in (16, 8, 4) if n <= numbers), numbers)
    if not 0 < count <= numbers:
        raise source.error(f"should have {count or 'some'} channels, but its rows hold {numbers}")
    if not stated and numbers - count not in (0, 3):
        source.notes.append(
            f"it states no number of channels; {count} of {numbers} were taken as EXG"
        )
    return {n + 1: Channel(f"EXG Channel {n}", "uV") for n in range(count)}


def _channel(label: str) -> Channel:
    word = label.casefold().partition(" ")[0]
    if word in ("exg", "eeg"):
        return Channel(label, "uV")
    kind = Kind.DIGITAL if word == "digital" else Kind.STATUS
    return Channel(label, "g" if word == "accel" else "", kind=kind)


def _samples(
    source: InputFile, index: Floats, signals: Floats, ganglion: bool
) -> tuple[NDArray[np.bool_], CounterLoss]:
    """Return which rows are samples, and the loss that their indices show."""
    modulus = None if ganglion and index.max() <= 200 else 256
    start_up = _start_up_rows(signals, count_lost(index, modulus, ganglion))
    if count := start_up.sum():
        rows = "the start-up row was" if count == 1 else f"{count} start-up rows were"
        source.notes.append(f"{rows} left out: a board sends zeros before its first sample")
    # The radio has no checksum, and one wrong index would look like the loss of 256 samples.
    garbled, steps = np.zeros(len(index), bool), np.diff(index) % 256
    if modulus and len(steps) > 2 and (stride := np.median(steps)):
        garbled[1:-1] = (steps[:-1] != stride) & ((steps[:-1] + steps[1:]) % 256 == 2 * stride)
    kept = ~(start_up | garbled)
    loss = count_lost(index[kept], modulus, ganglion)
    loss.restarted = np.append(False, start_up[:-1])[kept]
    loss.lost[loss.restarted] = 1  # The arrival times give the real length, if there are any.
    return kept, loss


def _start_up_rows(signals: Floats, loss: CounterLoss) -> NDArray[np.bool_]:
    """Find the rows that a board sends at the start of a stream, before its first conversion.

    With a Daisy, only one of the two chips may give zeros, and the next row may be halved.
    """
    found = np.zeros(len(signals), bool)
    for at in range(0, signals.shape[1], _CHIP_CHANNELS):
        live = np.count_nonzero(signals[:, at : at + _CHIP_CHANNELS], axis=1)
        for start, stop in true_runs(live == 0):
            # One or two channels can pass through zero by chance, just as the index wraps.
            begins = start == 0 or loss.lost[start] or live[start - 1] > 3
            if begins and loss.at_start[start] and stop - start <= 2 and stop < len(live):
                found[start:stop] = True
                after = signals[stop : stop + 2, at : at + _CHIP_CHANNELS]
                halved = len(after) == 2 and np.allclose(2 * after[0], after[1], rtol=0.1)
                found[stop] |= halved and signals.shape[1] == 2 * _CHIP_CHANNELS
    return found


def _arrivals_s(stamps: Floats) -> Floats:
    """Return the time stamps in seconds, with the previous time for a missing or garbled one."""
    times_s = stamps * (epoch_unit_s(stamps[0]) or 1)
    return np.fmax.accumulate(np.where(times_s < times_s[0] + _YEAR_S, times_s, np.nan))


def _rate_hz(
    source: InputFile,
    stated_hz: float | None,
    usual_hz: float | None,
    loss: CounterLoss,
    arrivals_s: Floats,
) -> float:
    """Return the sample rate, corrected by the time stamps.

    Old versions of the GUI state 250 Hz for a Daisy's 125 Hz. A board's rates are powers of two
    apart, so even rough times tell which one was used.
    """
    rate_hz = stated_hz or source.rate_hz or usual_hz or source.given_rate_hz()
    seen_hz = loss.rate_hz(arrivals_s) if np.ptp(arrivals_s) > 1 else math.nan
    octaves = math.log2(seen_hz / rate_hz) if seen_hz > 0 else 0.0
    if (
        rate_hz != source.rate_hz
        and 0 < abs(round(octaves)) < 8
        and abs(octaves - round(octaves)) < 0.15
    ):
        rate_hz *= 2.0 ** round(octaves)
        source.notes.append(f"its rate of {rate_hz:g} Hz was taken from its time stamps")
    elif abs(octaves) > 0.15 and np.ptp(arrivals_s) > 5:
        source.notes.append(
            f"it was read at {rate_hz:g} Hz, but its time stamps give {seen_hz:.3g} Hz"
        )
    elif not (stated_hz or source.rate_hz):
        source.notes.append(f"it states no rate, and was read at the board's usual {rate_hz:g} Hz")
    return float(rate_hz)


def _first_of_stream(source: InputFile, loss: CounterLoss, rate_hz: float) -> int:
    """Return the first row of this stream. Rows of the previous one may have been in the port."""
    restarts = np.flatnonzero(loss.restarted)
    first = int(restarts[restarts <= min(rate_hz, len(loss.lost) / 2)].max(initial=0))
    if first:
        source.notes.append(
            f"its first {first} rows belong to the previous stream and were left out"
        )
    if later := int((restarts > first).sum()):
        source.notes.append(
            f"{later} of its gaps came from restarting the stream, and their length is not exact"
        )
    return first
