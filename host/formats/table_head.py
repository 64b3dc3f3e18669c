"""The shape of a table of text, from its first lines: delimiter, heading and where data starts."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, field

from wbsn._util import text
from wbsn.host.formats import cells, names
from wbsn.host.formats.source import Source
from wbsn.host.recording import Channel

COMMENTS = ("#", "%", "//", "; ")
BLANKS = " "  # as a delimiter: any run of them
ONE_COLUMN = "\x1f"
_LINES, _CELLS, _LAST_ROWS = 1000, 4000, 20
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])"([^"]|"")*$')
_SPACED_NUMBERS = re.compile(r"\s*\d+(?:[eE][+-]?\d+)?\s+[+-]?\d+\s*")


@dataclass(frozen=True)
class Head:
    delimiter: str
    lines: list[str]  # those above the data
    above: list[list[str]]  # the same as cells, without blank rows
    body: list[list[str]]  # the first rows of data
    row_bytes: float
    double_spaced: bool

    @property
    def width(self) -> int:
        return Counter(map(len, self.body)).most_common(1)[0][0]

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.body if index < len(row)]

    def setting(self, key: str) -> list[str]:
        """The cells after `key` in a row above the data."""
        return next((row[1:] for row in self.above if row[0].casefold() == key.casefold()), [])


@dataclass
class Layout:
    """Which column is what. `axis` holds times, or sample numbers if `indexed`."""

    format: str
    channels: dict[int, Channel]
    axis: int | None = None
    indexed: bool = False
    seconds_per_unit: float | None = None
    texts: list[int] = field(default_factory=list)
    rate_hz: float | None = None
    origin_s: float = 0.0  # the time of sample number 0
    promised_rows: int = 0
    changes_only: bool = False  # rows of logic levels are changes, not samples


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(None if delimiter == BLANKS else delimiter)
    line = line.strip() if delimiter == BLANKS else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def whole_rows(lines: list[str]) -> list[str]:
    """Lines joined where a quoted cell runs on over the next few."""
    rows, at = [], 0
    while at < len(lines):
        end = at + 1
        if lines[at].count('"') % 2 and _OPEN_QUOTE.search(lines[at]):
            closing = (n + 1 for n, x in enumerate(lines[end : end + 20], end) if x.count('"') % 2)
            end = next(closing, end)
        rows.append("\n".join(lines[at:end]))
        at = end
    return rows


def is_comment(line: str) -> bool:
    """A line that begins like a comment can also be a row whose first cell is missing."""
    line = line.lstrip('" ')
    return line.startswith(COMMENTS) and not re.match(r"#N/A|#[A-Z/0]+[!?]|; +[-+\d;]", line)


def read_head(source: Source) -> Head:
    source.check_bytes()
    lines = whole_rows(_first_lines(source))
    filled = [line for line in lines if line.strip(' \t,;|"') and not is_comment(line)]
    if not filled:
        raise source.error("holds no samples")
    delimiter = _delimiter(source, filled)
    rows = [[" ".join(cell.split()) for cell in split(line, delimiter)] for line in lines]
    source.check_size(0, max(map(len, rows)) - 2)
    start = _first_data_row(source, lines, rows)
    body = [r for r, line in zip(rows, lines, strict=True) if any(r) and not is_comment(line)]
    body = body[sum(any(rows[n]) and not is_comment(lines[n]) for n in range(start)) :]
    body = body[: max(_CELLS // len(body[0]), _LAST_ROWS)]
    row_bytes = sum(len(line) + 1 for line in lines[start:]) / len(lines[start:])
    above = [row for row in rows[:start] if any(row)]
    double_spaced = not any(line.strip() for line in lines[start + 1 :: 2])
    return Head(delimiter, lines[:start], above, body, row_bytes, double_spaced)


def _first_lines(source: Source) -> list[str]:
    lines: list[str] = []
    for block in text.read_blocks(source.path):
        lines += block.removesuffix("\n").split("\n", _LINES)[:_LINES]
        if len(lines) >= _LAST_ROWS:
            break
    return lines


def _delimiter(source: Source, lines: list[str]) -> str:
    last = lines[-_LAST_ROWS:]
    last = last[len(last) // 3 :]  # in a short file the first of them are titles
    for delimiter in ("\t", ";", "|", ",", BLANKS):
        rows = [split(line, delimiter) for line in last]
        good = [row for row in rows if len(row) > 1 and any(map(cells.is_value, row[:50]))]
        if delimiter == "," and _cuts_decimals(good):
            continue
        if len(good) > len(rows) / 2:
            if delimiter == "," and _is_one_column(source, lines):
                break
            return delimiter
    return ONE_COLUMN


def _cuts_decimals(rows: list[list[str]]) -> bool:
    """Whether the rows come from lines like "1,5 2,5"."""
    return any(_SPACED_NUMBERS.fullmatch(cell) for row in rows for cell in row[1:-1])


def _is_one_column(source: Source, lines: list[str]) -> bool:
    """Whether "12,5" is one number or two."""
    numeric = [bool(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", x.strip())) for x in lines]
    if not all(numeric[-_LAST_ROWS:][len(numeric[-_LAST_ROWS:]) // 3 :]):
        return False
    start = numeric.index(True)
    if start:
        return len(split(lines[start - 1], ",")) == 1
    if any(re.search(r"^-0,|,0\d|^[^,]*$", line) for line in lines):
        return True
    raise source.error(
        f"is ambiguous: {lines[0].strip()!r} may be two columns or one number with a decimal "
        "comma; add a heading row"
    )


def _first_data_row(source: Source, lines: list[str], rows: list[list[str]]) -> int:
    candidates = [n for n, row in enumerate(rows) if any(row) and not is_comment(lines[n])]
    last = [rows[n] for n in candidates[-_LAST_ROWS:] if any(map(cells.is_value, rows[n]))]
    last = last[len(last) // 3 :]
    votes: Counter[int] = Counter()
    for row in last:
        for column, cell in enumerate(row):
            votes[column] += 1 if cells.is_value(cell) else 0 if cells.is_missing(cell) else -1
    numeric = [column for column, vote in votes.items() if vote > 0]
    for place, n in enumerate(candidates):
        held = [rows[n][column] for column in numeric if column < len(rows[n])]
        if len(held) < len(numeric) or not any(map(cells.is_value, held)):
            continue
        following = [rows[later] for later in candidates[place + 1 : place + 9]]
        clean = all(cells.is_value(cell) or cells.is_missing(cell) for cell in held)
        if clean and not _numbers_columns(rows[n], following):
            return _first_spoilt_row(rows, candidates[: place + 1], numeric)
    for n in candidates:
        if spoilt := next(filter(cells.is_spoilt, rows[n]), None):
            raise source.error(
                f"has {spoilt[:40]!r} in line {n + 1}; a cell must hold a bare number"
            )
    raise source.error(
        "has no rows of numbers, so it is not a recording in a format that wbsn reads"
    )


def _first_spoilt_row(rows: list[list[str]], candidates: list[int], numeric: list[int]) -> int:
    """Rows with a bad cell may precede the first good one, and must not pass for its heading."""
    start = candidates[-1]
    for n in reversed(candidates[:-1]):
        held = [rows[n][column] for column in numeric if column < len(rows[n])]
        if len(held) < len(numeric) or not all(held):
            break
        numbers = [cell for cell in held if cells.is_value(cell) or cells.is_spoilt(cell)]
        if not numbers:
            return start  # the heading
        if names.is_time(names.split_unit(held[0])[0]):
            break
        start = n
        if held[0] in numbers and not all(map(str.isdecimal, numbers)):
            candidates = [*candidates[:-1], n]  # certainly data, with a heading or without
    return candidates[-1]


def _numbers_columns(row: list[str], following: list[list[str]]) -> bool:
    """Whether `row` is a heading such as "1,2,3", going by what follows it."""
    row = row[1:] if row[0] == "" else row
    counts = any(row == [str(n) for n in range(first, first + len(row))] for first in (0, 1))
    fractions = following and all(re.search(r"\d[.,]\d", " ".join(r[-1:])) for r in following)
    return counts and bool(following) and (len(row) > 3 or (len(row) > 1 and bool(fractions)))
