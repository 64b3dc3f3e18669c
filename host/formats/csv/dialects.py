"""What the tables of particular instruments and programs state beyond a plain table."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise, zip_longest

from wbsn.host.formats.csv import cells
from wbsn.host.formats.csv.columns import ColumnLayout, plain_layouts
from wbsn.host.formats.csv.head import TableHead
from wbsn.host.formats.csv.openbci import is_brainflow_4
from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.timing import Timing
from wbsn.host.formats.units import known_unit
from wbsn.host.recording import Channel, Kind

Layouts = list[ColumnLayout]
Settings = dict[str, list[str]]


def find_layouts(source: InputFile, head: TableHead) -> tuple[str, Layouts]:
    """Return the name of the table's format, and the layout of each of its streams."""
    start = _start(head)
    for name, pattern, layouts in _DIALECTS:
        if re.search(pattern, start, re.IGNORECASE | re.MULTILINE) and (
            found := layouts(source, head)
        ):
            return name, found
    # These tables are read by position, so as plain tables they would lose their labels and units.
    mirrored = head.mirrored()
    if is_brainflow_4(mirrored) or _SCOPE_SETTING.search(_start(mirrored)):
        raise source.error(
            "looks like a BrainFlow or oscilloscope file with its columns in reverse order; "
            "use the original file, or give it one header row with each column's name and unit"
        )
    return "CSV", plain_layouts(source, head)


def _start(head: TableHead) -> str:
    """Return the rows above the data and the first row of it, with commas between the cells."""
    return "\n".join(",".join(row).rstrip(",")[:500] for row in [*head.above, head.body[0]])


def _number(source: InputFile, cell: str, what: str) -> float:
    if not math.isfinite(value := cells.any_number(cell)):
        raise source.error(f"is damaged: its {what} is {cell!r}")
    return value


def _unit(text: str) -> str:
    return known_unit(text) or {"ampere": "A", "amp": "A"}.get(text.casefold(), text)


def _settings(rows: list[list[str]]) -> Settings:
    """Map each row's first cell to its other cells, less the repeats that some scopes write."""
    return {
        row[0].casefold(): [cell for cell in row[1:] if cell and cell != row[0]]
        for row in reversed(rows)
        if row
    }


def _channels_with_units(head: TableHead, *not_channels: str) -> dict[int, Channel]:
    """Return the channels under a row of labels and a row of units, leaving out columns of text."""
    return {
        n: Channel(label, _unit(unit))
        for n, (label, unit) in enumerate(zip_longest(*head.above[-2:], fillvalue=""))
        if label.casefold() not in ("", *not_channels)
        and any(cells.is_value(cell) or cells.is_missing(cell) for cell in head.column(n))
    }


def _rigol(source: InputFile, head: TableHead) -> Layouts:
    labels, second = ([cell.casefold() for cell in row] for row in head.above[-2:])
    stated, counter = dict(zip(labels, second, strict=False)), second.index("sequence")
    if "start" not in stated or "increment" not in stated:
        raise source.error("is damaged: it lacks the Start and Increment of a Rigol export")
    step_s = _number(source, stated["increment"], "increment")
    rate_hz = source.stated_rate_hz(float(f"{step_s and 1 / step_s:.15g}"))
    timing = Timing(rate_hz=rate_hz, origin_s=_number(source, stated["start"], "start"))
    channels = _channels_with_units(head, "start", "increment")
    channels.pop(counter, None)
    return [ColumnLayout(channels, counter=counter, timing=timing)]


def _with_settings(source: InputFile, layout: ColumnLayout, settings: Settings) -> ColumnLayout:
    """Apply the settings that Tektronix, Siglent and GW Instek all write in much the same words."""
    layout.timing.seconds_per_unit = 1.0  # Siglent writes seconds even if it names another unit.
    length = settings.get("record length") or settings.get("memory length") or [""]
    whole = re.match(r"0\D0% to 100", settings.get("gating", ["0.0% to 100"])[0])
    if whole and (count := re.match(r"(?:\w+:)?([\d.e+]+)", length[0], re.IGNORECASE)):
        layout.declared_rows = int(_number(source, count[1], "record length"))
    units = re.findall(r"(?:\w+: ?)?(\w+)", " ".join(settings.get("vertical units", ())))
    units = units or ["V"] * len(layout.channels) * ("second" in settings)
    scales = " ".join(settings.get("vertical scale", ()))
    labels = settings.get("source") or re.findall(r"(\w+):", scales)
    for place, (column, channel) in enumerate(layout.channels.items()):
        label = labels[place] if place < len(labels) else channel.label
        unit = channel.unit or (_unit(units[place]) if place < len(units) else "")
        layout.channels[column] = Channel(label, unit)
    return layout


def _settings_above(source: InputFile, head: TableHead) -> Layouts:
    return [_with_settings(source, plain_layouts(source, head)[0], _settings(head.above))]


def _settings_beside(source: InputFile, head: TableHead) -> Layouts:
    """Read blocks that each have settings in two columns, times in the fourth, and then values."""
    rows, streams = [*head.above, *head.body], dict[object, ColumnLayout]()
    top = next(row for row in rows if row[0].casefold() == "record length")
    starts = [n for n, cell in enumerate(top) if cell == top[0]]
    for at, stop in zip(starts, [*starts[1:], head.width], strict=True):
        settings = _settings([row[at : at + 2] for row in rows])
        settings |= _settings([row[at + 3 : stop] for row in head.above])
        channels = {n: Channel("") for n in range(at + 4, stop) if any(head.column(n))}
        layout = _with_settings(source, ColumnLayout(channels, at + 3), settings)
        streams.setdefault(tuple(head.column(at + 3)), layout).channels |= layout.channels
    return list(streams.values())


def _gw_instek(source: InputFile, head: TableHead) -> Layouts:
    settings = _settings(head.above)
    if "fast" in map(str.casefold, settings.get("mode", ())) or not any(head.column(1)):
        raise source.error("is a GW Instek table of screen positions; save it as Detail CSV")
    channels = {n: Channel("") for n in range(1, head.width, 2) if any(head.column(n))}
    return [_with_settings(source, ColumnLayout(channels, 0), settings)]


def _sigrok(source: InputFile, head: TableHead) -> Layouts:
    found = plain_layouts(source, head)[0]
    listed = re.search(r"Channels \(\d+/\d+\): (.*)", head.text)
    labels = [label.strip(' "') for label in listed[1].rstrip(',"').split(",")] if listed else []
    for place, (column, channel) in enumerate(found.channels.items()):
        kind = Kind.DIGITAL if channel.label == "logic" else channel.kind
        label = labels[place] if len(labels) == len(found.channels) else channel.label
        unit = channel.unit or known_unit(channel.label) or ""
        found.channels[column] = Channel(label, unit, kind=kind)
    if found.time is not None and found.timing.rate_hz:
        # sigrok counts time in the largest of s, ms, µs and so on that resolves a sample. It rounds
        # the sample period down to a whole number of those, so at 24 MHz its times run 1.6 % slow.
        rate_hz = max(round(found.timing.rate_hz), 1)
        ticks = next(1000**n // rate_hz for n in range(99) if 1000**n >= rate_hz)
        times = filter(cells.decimal_marks, head.column(found.time))
        if not sum(_number(source, time, "time") % 1 for time in times):
            found.timing.seconds_per_unit = 1 / (ticks * rate_hz)
    found.timing.changes_only = True
    return [found]


def _saleae(source: InputFile, head: TableHead) -> Layouts:
    """Read a list of changes, in which X stands for an unknown level."""
    head.rewrite = partial(re.sub, r"\b[Xx]\b", "")
    head.body = [["" if cell.upper() == "X" else cell for cell in row] for row in head.body]
    found, *others = plain_layouts(source, head)
    rows = [[row[n] for n in found.channels if n < len(row)] for row in head.body]
    # In a Saleae export only the last row repeats its predecessor. A table of samples often does.
    repeats = any(a == b for a, b in pairwise(rows[:-1]))
    levels = all(cells.any_number(cell) in (0, 1) for row in rows for cell in row if cell)
    found.timing.changes_only = True
    return [found] if levels and not repeats and not others else []


def _spice(source: InputFile, head: TableHead) -> Layouts:
    found = plain_layouts(source, head)[0]
    for column, channel in found.channels.items():
        unit = {"v(": "V", "i(": "A"}.get(channel.label[:2].casefold(), channel.unit)
        found.channels[column] = replace(channel, unit=unit)
    return [replace(found, timing=Timing(seconds_per_unit=1.0, exact=True))]


def _vicon(source: InputFile, head: TableHead) -> Layouts:
    """Read Vicon's section of devices: its rate, the devices, the labels and then the units."""
    if "frame" not in map(str.casefold, head.above[-2]):
        raise source.error(
            "is a Vicon export with no row of units; export only Devices, with units"
        )
    channels = _channels_with_units(head, "frame", "sub frame")
    rate = next(filter(cells.is_value, map("".join, reversed(head.above[:-2]))), "")
    rate_hz = source.stated_rate_hz(_number(source, rate, "rate"))
    head.ends_at = re.compile(r"^[A-Z][\w ]+[,;\t]*$", re.MULTILINE)
    return [ColumnLayout(channels, timing=Timing(rate_hz=rate_hz))]


def _opensignals(source: InputFile, head: TableHead) -> Layouts:
    """Read a BITalino's columns from the JSON above them, which has an object for each device."""
    about = head.text.replace('"', "").replace("'", "")
    lists = re.findall(r"\bcolumn: *\[(.*?)\]", about, re.IGNORECASE)
    order = list(map(int, re.findall(r"\bposition: *(\d+)", about))) or [0] * len(lists)
    ordered = sorted(zip(order, lists, strict=False), key=lambda pair: pair[0])
    labels = [label for _, each in ordered for label in re.findall(r"\w[\w -]*", each)]
    rate = re.search(r"sampling rate: *(\d+)", about, re.IGNORECASE)
    if not labels or not rate or labels[0].casefold() != "nseq":
        return []
    digital = {x: Kind.DIGITAL for x in labels if re.fullmatch(r"[IO]\d|DI", x, re.IGNORECASE)}
    others = ((n, label) for n, label in enumerate(labels[: head.width]) if label != labels[0])
    channels = {n: Channel(label, kind=digital.get(label, Kind.ANALOG)) for n, label in others}
    timing = Timing(rate_hz=source.stated_rate_hz(float(rate[1])))
    return [ColumnLayout(channels, counter=0, timing=timing)]


_SCOPE_SETTING = re.compile(r"^,*(record|memory) length,(\w+:)?\d", re.IGNORECASE | re.MULTILINE)
# Each format has a pattern for the text that `_start` returns.
_BESIDE = r"^record length,[^,\n]*,(points)?,"
_DIALECTS: tuple[tuple[str, str, Callable[[InputFile, TableHead], Layouts]], ...] = (
    ("Rigol CSV", r"(\n|increment,.*\n.*,)sequence(,.*)?\n.*\Z", _rigol),
    ("Siglent CSV", _BESIDE + "source,", _settings_beside),
    ("Tektronix TBS/TDS CSV", _BESIDE + r"[-+\d].*\Z", _settings_beside),
    ("Siglent CSV", r"^record length,\w+:", _settings_above),
    ("Tektronix CSV", r"^record length,.*\n", _settings_above),
    ("GW Instek CSV", r"^memory length,(.*\n)+waveform data", _gw_instek),
    ("sigrok CSV", r"CSV generated by libsigrok", _sigrok),
    ("Saleae CSV", r"(^|,)time ?\[s\](,|$)", _saleae),
    ("SPICE text", r"^time,[VI]\(", _spice),
    ("Vicon CSV", r"^,*\d[\d.]*\n(.*\n)*(.*,)?sub frame,", _vicon),
    ("OpenSignals text", r"OpenSignals Text File", _opensignals),
    ("WaveForms CSV", r"\A#digilent waveforms", plain_layouts),
    ("Keysight CSV", r"\Ax-axis,.*\nsecond,", plain_layouts),
    ("Rigol CSV", r"\Ax?,.*\nsecond,|\Ax,ch ?\d", plain_layouts),
    ("LeCroy CSV", r"\Alecroy", plain_layouts),
)
