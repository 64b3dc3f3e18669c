"""Inference of what each column of a table holds.

A plain table is judged by its heading and first rows. The exports of oscilloscopes and logic
analysers have dialects that state more.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise, zip_longest

from wbsn._util.text import unescape_formula
from wbsn.host.formats.csv import cells
from wbsn.host.formats.csv.parse import BLANKS, TableHead, is_comment
from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.units import (
    SECONDS_PER_UNIT,
    is_time_label,
    known_unit,
    split_unit,
    unit_in_cell,
)
from wbsn.host.recording import Channel, Kind

_INDEX = re.compile(
    r"#|n|no\.?|nr\.?|idx|index|time ?[(\[]samples?[)\]]"
    r"|(sample|frame)s?([\s_]?(index|idx|id|num|number|count|counter|no\.?|nr\.?|#))?"
)
_TEXT = re.compile(r"(annotation|event|marker|comment|note|label|remark|description)s?")
_PREFIXES = {"": 1, "k": 1e3, "kilo": 1e3, "m": 1e6, "mega": 1e6, "g": 1e9}
_PER_SECOND = r"(kilo|mega|[kmg]?)(?:hz|hertz|sps|s(?:a|amples?)?\s?(?:/|per)\s?s(?:ec|econd)?)\b"
_RATE = re.compile(
    r"\b(?:sampl(?:e|ing)[\s_]?(?:rate|freq(?:uency)?)|fs|srate)"
    rf'(?:[\s_]*[(\[]?{_PER_SECOND}[)\]]?)?[\s:=,;"]+'
    r"((?:\d\d?[ '\xa0\u202f]\d{3}|\d+)(?:\.\d+|,\d\d?(?!\d))?(?:e[+-]?\d+)?)(?![\d.]|[,']\d)"
    # A word after the number may be a unit that is not known here, so it must be the next key.
    rf'(?:[\s,;"(\[]*{_PER_SECOND}|\s*([kmg])\s*$'
    r'|(?![\s,;"(\[]*(?:[mµμun]?s\b|[kmg]s))(?=\s*(?:$|[^\w\s])|\s+[a-z]\w*\s*[=:]))',
    re.IGNORECASE,
)


@dataclass
class ColumnLayout:
    """The role of each column. `axis` holds times, or sample numbers if `indexed` is set."""

    format: str
    channels: dict[int, Channel]
    axis: int | None = None
    indexed: bool = False
    seconds_per_unit: float | None = None
    texts: list[int] = field(default_factory=list)
    rate_hz: float | None = None
    origin_s: float = 0.0  # the time of sample number 0
    declared_rows: int = 0
    changes_only: bool = False  # rows of logic levels are changes, not samples


def stated_rate_hz(head: TableHead) -> float | None:
    """Return the rate from a line above the data, such as "Sample rate: 2 kHz"."""
    for line in head.lines:
        if match := _RATE.search(line[:500]):
            prefix = (match[3] or match[4] or match[1] or "").lower()
            if not prefix and re.fullmatch(r"\d\d?\.\d{3}", match[2]):
                return None  # "2.048 Hz" is 2048 Hz in much of Europe
            rate_hz = float(re.sub(r"[\s']", "", match[2]).replace(",", ".")) * _PREFIXES[prefix]
            return rate_hz if 0 < rate_hz < 1e15 else None
    return None


def headings(head: TableHead) -> list[tuple[str, str]]:
    """Return the label and unit of each column."""
    filled = max(n for row in head.body for n, cell in enumerate(row) if cell) + 1
    filled = min(filled, head.width)
    rows = [row for row in (_heading(head, row) for row in head.above[-2:]) if row]
    last = (
        rows.pop()
        if rows and (len(rows[-1]) >= filled or _starts_with_time_label(rows[-1]))
        else []
    )
    units = [unit_in_cell(cell) for cell in last]
    named = rows[-1] if rows and len(rows[-1]) >= filled else []
    share = sum(unit is not None for unit in units) / max(len(units), 1)
    if (share == 1 and (named or len(units) > 1)) or (share > 0.5 and named and units[0] == "s"):
        pairs = zip_longest(map(split_unit, named), units)
        return [(own[0], unit or own[1]) if own else ("", unit or "") for own, unit in pairs]
    if filled > 1 and last and last[0] and not any(last[1:]):
        return []  # a title that a spreadsheet padded with empty cells
    return [split_unit(unescape_formula(cell)) for cell in last]


def _starts_with_time_label(row: list[str]) -> bool:
    return len(row) > 1 and is_time_label(split_unit(row[0])[0])


def _heading(head: TableHead, row: list[str]) -> list[str]:
    if is_comment(row[0]) and _INDEX.fullmatch(row[0]) and head.delimiter != BLANKS:
        return row
    if is_comment(row[0]):  # as numpy.savetxt writes a heading
        row = [row[0].lstrip("#%/; "), *row[1:]]
        if _RATE.search(" ".join(row)[:500]) or re.search("[:=]", row[0]):
            return []
    if head.delimiter == BLANKS:  # Splitting at blanks has cut headings like "Time (s)" in two.
        row = re.findall(r"\S+(?: [(\[]\S+[)\]])?", " ".join(row))
        return row if len(row) == head.width else []
    return row


def plain_layout(source: InputFile, head: TableHead, format_name: str = "CSV") -> ColumnLayout:
    named = headings(head)
    named += [("", "")] * (head.width - len(named))
    found = ColumnLayout(format_name, {}, rate_hz=stated_rate_hz(head))
    index = None
    for column, (label, unit) in enumerate(named):
        word, present = (
            label.casefold(),
            [c for c in head.column(column) if not cells.is_missing(c)],
        )
        numbers = sum(map(cells.is_value, present))
        if not label and (not present or column >= head.width):
            continue
        if _is_time(word, unit or known_unit(word), present, column):
            if found.axis is None and (numbers or any(map(cells.is_malformed_number, present))):
                found.axis = column
                found.seconds_per_unit = SECONDS_PER_UNIT.get(unit or known_unit(word) or "")
        elif _is_index(word, present, column, any(label for label, _ in named)):
            index = column if index is None else index
        elif numbers * 2 < len(present) or (_TEXT.fullmatch(word) and numbers < len(head.body)):
            # Keep a channel with malformed cells, so that reading it reports the line of the error.
            if unit or (sum(map(cells.is_malformed_number, present)) * 2 > len(present) > 2):
                found.channels[column] = Channel(label, unit)
            else:
                found.texts.append(column)
        else:
            found.channels[column] = Channel(label, unit)
    _require_one_time_base(source, head, named, found.axis)
    if found.axis is None and index is not None:
        found.axis, found.indexed = index, True
    elif found.axis is None and not any(label for label, _ in named):
        _detect_unnamed_time(source, head, found)
    return found


def _require_one_time_base(
    source: InputFile, head: TableHead, named: list[tuple[str, str]], axis: int | None
) -> None:
    """Refuse a table with differing time columns. Some programs give each channel its own."""
    if axis is None:
        return
    bare = [(label.casefold().rstrip("0123456789 _."), unit) for label, unit in named]
    for column in range(axis + 1, len(named)):
        pairs = zip(head.column(axis), head.column(column), strict=False)
        if bare[column] == bare[axis] and any(other not in ("", own) for own, other in pairs):
            raise source.error(
                f"has different times in columns {axis + 1} and {column + 1}; save the channels "
                "of each time column in a file of their own"
            )


def _is_time(word: str, unit: str | None, present: list[str], column: int) -> bool:
    if present and cells.is_clock_time(present[0]):
        return True
    if unit in SECONDS_PER_UNIT:
        return column == 0 or is_time_label(word) or word in ("", "x")
    return not unit and is_time_label(word)


def _is_index(word: str, present: list[str], column: int, has_heading: bool) -> bool:
    if not (_INDEX.fullmatch(word) or (column == 0 and not word and has_heading)):
        return False
    # numpy.savetxt and spreadsheets write whole numbers with decimals.
    numbers = [
        cells.to_number(cell, marks[0]) for cell in present if (marks := cells.decimal_marks(cell))
    ]
    rises = sum(after == before + 1 for before, after in pairwise(numbers))
    return len(numbers) == len(present) and rises * 2 >= len(present) - 1


def _detect_unnamed_time(source: InputFile, head: TableHead, found: ColumnLayout) -> None:
    """In a table with no heading, take an evenly rising first column as the time."""
    first = head.column(0)
    if len(found.channels) < 2 or 0 not in found.channels or len(first) < 3:
        return
    mark = min(cells.unambiguous_marks(first), default=".")
    try:
        numbers = [cells.to_number(cell, mark) for cell in first]
    except ValueError:
        return
    steps = sorted(after - before for before, after in pairwise(numbers))
    if steps[0] > 0 and steps[len(steps) * 9 // 10] <= 1.3 * steps[0]:
        del found.channels[0]
        found.axis = 0
        source.notes.append("it has no heading; the first column rises evenly and was read as time")


_TBS_COLUMNS = 6  # settings in the first two, time in the fourth, value in the fifth


def find_layout(source: InputFile, head: TableHead) -> ColumnLayout:
    for dialect in _DIALECTS:
        if found := dialect(source, head):
            return found
    return plain_layout(source, head)


def _number(source: InputFile, cell: str, what: str) -> float:
    marks = cells.decimal_marks(cell)
    if not marks or not math.isfinite(value := cells.to_number(cell, marks[0])):
        raise source.error(f"is damaged: its {what} is {cell!r}")
    return value


def _unit(text: str) -> str:
    return known_unit(text) or {"ampere": "A", "amp": "A"}.get(text.casefold(), text)


def _folded(row: list[str]) -> list[str]:
    return [cell.casefold() for cell in row]


def _rigol(source: InputFile, head: TableHead) -> ColumnLayout | None:
    if len(head.above) < 2 or _folded(head.above[-1])[0] != "sequence":
        return None
    labels, second = head.above[-2:]
    stated = dict(zip(_folded(labels), second, strict=False))
    if "start" not in stated or "increment" not in stated:
        raise source.error("is damaged: it lacks the Start and Increment of a Rigol export")
    step_s = _number(source, stated["increment"], "increment")
    columns = range(1, _folded(labels).index("start"))
    return ColumnLayout(
        "Rigol CSV",
        {n: Channel(labels[n], _unit(second[n])) for n in columns},
        axis=0,
        indexed=True,
        rate_hz=source.stated_rate_hz(float(f"{step_s and 1 / step_s:.15g}")),
        origin_s=_number(source, stated["start"], "start"),
    )


def _tektronix_tbs(source: InputFile, head: TableHead) -> ColumnLayout | None:
    if _folded(head.body[0])[0] != "record length" or len(head.body[0]) < 5:
        return None
    found = ColumnLayout("Tektronix TBS/TDS CSV", {}, axis=3, seconds_per_unit=1.0)
    found.declared_rows = int(_number(source, head.body[0][1], "record length"))
    for at in range(0, len(head.body[0]) - 4, _TBS_COLUMNS):
        if head.column(at + 3) != head.column(3):
            raise source.error("has channels with different time bases; save one file for each")
        stated = dict(zip(_folded(head.column(at)), head.column(at + 1), strict=False))
        unit = _unit(stated.get("vertical units", "V"))
        found.channels[at + 4] = Channel(stated.get("source", ""), unit)
    return found


def _tektronix_or_siglent(source: InputFile, head: TableHead) -> ColumnLayout | None:
    """Recognise Tektronix MDO and Siglent exports, which put settings above the table."""
    if not (length := head.setting("Record Length")):
        return None
    siglent = ":" in length[0]
    found = plain_layout(source, head, "Siglent CSV" if siglent else "Tektronix CSV")
    found.seconds_per_unit = 1.0  # whatever Siglent's "Horizontal Units" says
    gated = head.setting("Gating") and not re.match(r"0\D0% to 100", head.setting("Gating")[0])
    if not gated and (count := re.match(r"(?:\w+:)?([\d.e+]+)", length[0], re.IGNORECASE)):
        found.declared_rows = int(_number(source, count[1], "record length"))
    units = [cell.rpartition(":")[2].strip() for cell in head.setting("Vertical Units") if cell]
    labels = head.setting("Source") or re.findall(
        r"(\w+):", ",".join(head.setting("Vertical Scale"))
    )
    for place, (column, channel) in enumerate(found.channels.items()):
        if siglent and place < len(labels):
            channel = replace(channel, label=labels[place])
        if not channel.unit and (place < len(units) or siglent):
            channel = replace(channel, unit=_unit(units[place]) if place < len(units) else "V")
        found.channels[column] = channel
    return found


def _sigrok(source: InputFile, head: TableHead) -> ColumnLayout | None:
    comments = "\n".join(head.lines)
    if "CSV generated by libsigrok" not in comments:
        return None
    found = plain_layout(source, head, "sigrok CSV")
    listed = re.search(r"Channels \(\d+/\d+\): (.*)", comments)
    labels = [label.strip(' "') for label in listed[1].rstrip(',"').split(",")] if listed else []
    for place, (column, channel) in enumerate(found.channels.items()):
        kind = Kind.DIGITAL if channel.label == "logic" else channel.kind
        label = labels[place] if len(labels) == len(found.channels) else channel.label
        unit = channel.unit or known_unit(channel.label) or ""
        found.channels[column] = Channel(label, unit, kind=kind)
    if found.axis is not None and found.rate_hz:
        # Times count ticks of the first of s, ms, µs... that resolves a sample, and a sample is
        # a whole number of them, rounded down: at 24 MHz they run 1.6 % slow.
        rate_hz = max(round(found.rate_hz), 1)
        ticks = next(1000**n // rate_hz for n in range(99) if 1000**n >= rate_hz)
        times = [
            _number(source, c, "time") for c in head.column(found.axis) if cells.decimal_marks(c)
        ]
        if all(time == round(time) for time in times):
            found.seconds_per_unit = 1 / (ticks * rate_hz)
    found.changes_only = True
    return found


def _saleae(source: InputFile, head: TableHead) -> ColumnLayout | None:
    if len(head.above) != 1 or head.above[0][0] not in ("Time[s]", "Time [s]"):
        return None
    if any(cell not in ("0", "1") for row in head.body for cell in row[1:]):
        return None
    # In a Saleae export, only the last row repeats its predecessor. A table of samples repeats
    # often.
    if any(a[1:] == b[1:] for a, b in zip(head.body, head.body[1:-1], strict=False)):
        return None
    return replace(plain_layout(source, head, "Saleae CSV"), changes_only=True)


def _other_instruments(source: InputFile, head: TableHead) -> ColumnLayout | None:
    """Recognise the exports that read as plain tables and only need their format named."""
    first = head.above[0][0].casefold() if head.above else ""
    if first.startswith("#digilent waveforms"):
        return plain_layout(source, head, "WaveForms CSV")
    name = {"x-axis": "Keysight CSV", "x": "Rigol CSV", "": "Rigol CSV"}.get(first)
    if name and len(head.above) == 2 and _folded(head.above[1])[0] == "second":
        return plain_layout(source, head, name)
    return None


_DIALECTS: tuple[Callable[[InputFile, TableHead], ColumnLayout | None], ...] = (
    _rigol,
    _tektronix_tbs,
    _tektronix_or_siglent,
    _sigrok,
    _saleae,
    _other_instruments,
)
