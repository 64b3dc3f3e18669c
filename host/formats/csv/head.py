"""Inference of a text table's delimiter, heading and first row of data from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import TypeVar

from wbsn._util import text
from wbsn.host.formats.csv import cells
from wbsn.host.formats.input_file import InputFile
from wbsn.host.formats.units import is_time_label, split_unit

T = TypeVar("T")
COMMENTS = ("#", "%", "//", "; ")
BLANKS = " "  # As a delimiter, this stands for any run of blanks.
ONE_COLUMN = "\x1f"
_LINES, _CELLS, _LAST_ROWS = 1000, 4000, 20
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])"([^"]|"")*$')
_SPACED_NUMBERS = re.compile(r"\s*\d+(?:[eE][+-]?\d+)?\s+[+-]?\d+\s*")
# Notations that are rewritten before parsing. Each has a pattern that most rows match, the text
# to replace, and its replacement.
_NOTATIONS = (
    # Python's printed lists and tuples. "(1,5)" is left alone, as it may be an accountant's -1.5.
    (r"(?=.*[\d. ]\])[^a-df-z]*\[ *[-+.\d]", r"\[(?= *[-+.\d])|(?<=[\d. ])\]", ""),
    (
        r'"?\((?![\d.]+,[\d.]+\))[-+\d.e ]+"?[,;\t][^a-df-z()]*\)\W*$',
        r"\((?= *[-+.\d])|(?<=[\d. ])\)",
        "",
    ),
    # Decimal commas between ", ", from old versions of the OpenBCI GUI.
    (r"\d+(, -?\d+,\d+){4}", r"(?<=\d),(?=\d)", "."),
)


@dataclass
class TableHead:
    """The structure of a table, inferred from its first lines."""

    delimiter: str
    lines: list[str]  # the lines above the data
    above: list[list[str]]  # the same lines split into cells, without blank rows
    body: list[list[str]]  # the first rows of data
    row_length: float  # the mean number of characters
    double_spaced: bool
    rewrite: Callable[[str], str]
    ends_at: re.Pattern[str] | None = None  # the title of a further table in the file
    ragged: bool = False  # Rows may have any further cells after those that are read.

    @property
    def text(self) -> str:
        return "\n".join(self.lines)

    @cached_property
    def width(self) -> int:
        return Counter(map(len, self.body)).most_common(1)[0][0]

    @property
    def filled_width(self) -> int:
        """The width without any empty columns at the end."""
        filled = max(n for row in self.body for n, cell in enumerate(row) if cell) + 1
        return min(filled, self.width)

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.body if index < len(row)]

    def mirrored(self) -> "TableHead":
        """Return the same cells, with the columns in reverse order."""
        above, body = ([row[::-1] for row in rows] for rows in (self.above, self.body))
        return replace(self, above=above, body=body)


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(None if delimiter == BLANKS else delimiter)
    line = line.strip() if delimiter == BLANKS else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def join_quoted_lines(lines: list[str]) -> list[str]:
    """Join the lines that a quoted cell spans."""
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
    """Return whether a line is a comment, and not a row that starts with a missing value."""
    line = line.lstrip('" ')
    return line.startswith(COMMENTS) and not re.match(r"#N/A|#[A-Z/0]+[!?]|; +[-+\d;]", line)


def starts_with_time(row: list[str]) -> bool:
    return is_time_label(split_unit(row[0])[0])


def read_head(source: InputFile) -> TableHead:
    source.check_bytes()
    lines = _first_lines(source)
    rewrite = _notation(_likely_data(list(filter(_has_cells, lines))))
    lines = join_quoted_lines(list(map(rewrite, lines)))
    if not (filled := list(filter(_has_cells, lines))):
        raise source.error("holds no samples")
    delimiter = _delimiter(source, filled)
    rows = [[" ".join(cell.split()) for cell in split(line, delimiter)] for line in lines]
    source.check_size(0, max(map(len, rows)) - 2)
    used = [n for n, line in enumerate(lines) if any(rows[n]) and not is_comment(line)]
    first = _first_data_row(source, [rows[n] for n in used], used)
    start = used[first]
    return TableHead(
        delimiter,
        lines[:start],
        above=[row for row in rows[:start] if any(row)],
        body=[rows[n] for n in used[first:][: max(_CELLS // len(rows[start]), _LAST_ROWS)]],
        row_length=sum(len(line) + 1 for line in lines[start:]) / len(lines[start:]),
        double_spaced=not any(line.strip() for line in lines[start + 1 :: 2]),
        rewrite=rewrite,
    )


def _first_lines(source: InputFile) -> list[str]:
    lines: list[str] = []
    for block in text.read_blocks(source.path):
        lines += block.removesuffix("\n").split("\n", _LINES)[:_LINES]
        if len(lines) >= _LAST_ROWS:
            break
    return lines


def _has_cells(line: str) -> bool:
    return bool(line.strip(' \t,;|"')) and not is_comment(line)


def _likely_data(rows: list[T]) -> list[T]:
    """Return the last few rows, but not the first third of a short file, which may be titles."""
    last = rows[-_LAST_ROWS:]
    return last[len(last) // 3 :]


def _notation(lines: list[str]) -> Callable[[str], str]:
    """Return the function that rewrites rows such as these as plain rows."""
    for pattern, old, new in _NOTATIONS:
        if sum(bool(re.match(pattern, line, re.IGNORECASE)) for line in lines) > len(lines) / 2:
            return partial(re.sub, old, new)
    return str


def _delimiter(source: InputFile, lines: list[str]) -> str:
    for delimiter in ("\t", ";", "|", ",", BLANKS):
        rows = [split(line, delimiter) for line in _likely_data(lines)]
        good = [row for row in rows if len(row) > 1 and any(map(cells.is_value, row[:50]))]
        # A line like "1,5 2,5" has decimal commas, and splitting it at them gives the cell "5 2".
        if delimiter == "," and any(_SPACED_NUMBERS.fullmatch(c) for r in good for c in r[1:-1]):
            continue
        if len(good) > len(rows) / 2:
            return ONE_COLUMN if delimiter == "," and _is_one_column(source, lines) else delimiter
    return ONE_COLUMN


def _is_one_column(source: InputFile, lines: list[str]) -> bool:
    """Return whether a line like "12,5" is one number and not two."""
    numeric = [bool(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", x.strip())) for x in lines]
    if not all(_likely_data(numeric)):
        return False
    if start := numeric.index(True):
        return len(split(lines[start - 1], ",")) == 1
    if any(re.search(r"^-0,|,0\d|^[^,]*$", line) for line in lines):
        return True
    raise source.error(
        f"is ambiguous: {lines[0].strip()!r} may be two columns or one number with a decimal "
        "comma; add a heading row"
    )


def _first_data_row(source: InputFile, rows: list[list[str]], line_indices: list[int]) -> int:
    """Return the index of the first row that has numbers in the same columns as the last rows."""
    last = [
        r for r in rows[-_LAST_ROWS:] if any(map(cells.is_value, r)) and not starts_with_time(r)
    ]
    columns = enumerate(zip_longest(*_likely_data(last), fillvalue="absent"))
    numeric = [n for n, found in columns if sum(map(cells.is_value, found)) > _words(found)]
    table = [[row[column] for column in numeric if column < len(row)] for row in rows]
    for n, row in enumerate(table):
        if len(row) < len(numeric) or _words(row) or not any(map(cells.is_value, row)):
            continue
        # A lone number, such as a rate or a year, is a title if a heading is still to come.
        title = not all(row) and any(_words(later) > 1 for later in table[n + 1 : n + 5])
        if not title and not _is_numbered_heading(rows[n], rows[n + 1 : n + 9]):
            # Delsys writes a row of sample periods under its row of rates.
            delsys = any(map(cells.are_rates, rows[:n][-2:]))
            return n if delsys else _include_malformed_rows(table, n)
    for index, row in zip(line_indices, rows, strict=True):
        if malformed := next(filter(cells.is_malformed_number, row), None):
            raise source.error(
                f"has {malformed[:40]!r} in line {index + 1}; a cell must hold a bare number"
            )
    raise source.error(
        "has no rows of numbers, so it is not a recording in a format that wbsn reads"
    )


def _words(row: Sequence[str]) -> int:
    return sum(not (cells.is_value(cell) or cells.is_missing(cell)) for cell in row)


def _include_malformed_rows(table: list[list[str]], first: int) -> int:
    """Move the first row of data up over rows that mix numbers with other cells.

    Reading then reports such a row as an error, and it is not mistaken for the heading.
    """
    for n in reversed(range(first)):
        row = table[n]
        if len(row) < len(table[first]) or not all(row):
            break
        numbers = [cell for cell in row if cells.is_value(cell) or cells.is_malformed_number(cell)]
        if not numbers:
            return n + 1  # This row is the heading, so all below it are data.
        if starts_with_time(row):
            break
        # A title has at most whole numbers, such as a year, so this row is certainly data.
        if row[0] in numbers and not all(map(str.isdecimal, numbers)):
            first = n
    return first


def _is_numbered_heading(row: list[str], following: list[list[str]]) -> bool:
    """Return whether `row` is a heading such as "1,2,3", judging by the rows that follow."""
    row = row[1:] if row[0] == "" else row
    counts = any(row == [str(n) for n in range(first, first + len(row))] for first in (0, 1))
    fractions = following and all(re.search(r"\d[.,]\d", " ".join(r[-1:])) for r in following)
    return counts and bool(following) and (len(row) > 3 or (len(row) > 1 and bool(fractions)))
