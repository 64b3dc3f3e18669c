"""The rows of a table of text, read in blocks. NumPy parses every block that is regular."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from wbsn._util import text
from wbsn.host.formats import cells
from wbsn.host.formats.source import Source
from wbsn.host.formats.table_head import BLANKS, Head, is_comment, split, whole_rows

_ALIKE = 30
_DECIMALS = re.compile(r"(?:\.\d*(?:[eE][+-]?\d*)?)?$")


@dataclass
class Body:
    axis: NDArray[np.float64]  # the time or index of each row; empty if there is none
    values: NDArray[np.float64]
    texts: list[tuple[int, str]] = field(default_factory=list)  # with the row of each
    clock: cells.Clock | None = None  # if the times were written as clock times


def read_body(
    source: Source, head: Head, axis: int | None, values: Sequence[int], texts: Sequence[int] = ()
) -> Body:
    """The given columns. A missing value is NaN."""
    first = int(axis is not None)
    parser = _Parser(source, head, [*([] if axis is None else [axis]), *values], texts, first == 1)
    source.check_size(
        source.size / head.row_bytes / text.bytes_per_character(source.path), len(values)
    )
    # These grow in place, where joining a list of blocks would need the memory twice.
    axis_bytes, value_bytes = bytearray(), bytearray()
    for rows in parser.blocks():
        axis_bytes += rows[:, :first].tobytes()
        value_bytes += rows[:, first:].tobytes()
        source.check_size(parser.rows, len(values))
    table = np.frombuffer(value_bytes).reshape(-1, len(values))
    return Body(np.frombuffer(axis_bytes), table, parser.texts, parser.clock)


def _decimal_marks(source: Source, head: Head, columns: Sequence[int]) -> list[str]:
    """Each column's own mark if it shows one, else that of the others."""
    shown = [cells.certain_marks(head.column(column)) for column in columns]
    everywhere = set().union(*shown)
    if len(everywhere) == 1:
        return [everywhere.pop()] * len(columns)
    return [
        min(marks, key=".,".index) if marks else _likely_mark(source, head, column)
        for column, marks in zip(columns, shown, strict=True)
    ]


def _likely_mark(source: Source, head: Head, column: int) -> str:
    numbers = [cell for cell in head.column(column) if cells.marks_of(cell)]
    commas = [cell for cell in numbers if "," in cell]
    if not commas:
        return "," if head.delimiter == ";" and not any("." in cell for cell in numbers) else "."
    # A thousands separator would be absent from small numbers.
    if head.delimiter == ";" or len(commas) == len(numbers) > 50:
        return ","
    raise source.error(
        f"is ambiguous: the comma of {commas[0]!r} in column {column + 1} may mark decimals or "
        "thousands; save it with decimal points and no thousands separator"
    )


class _Parser:
    def __init__(
        self, source: Source, head: Head, columns: list[int], texts: Sequence[int], timed: bool
    ) -> None:
        self._source, self._head, self._columns, self._text_columns = source, head, columns, texts
        self._timed, self._width = timed, head.width
        self._widest = max(self._width, *(c + 1 for c in [*columns, *texts]))
        self._marks = _decimal_marks(source, head, columns)
        self._readers: list[Callable[[str], float]] = [
            partial(cells.to_number, mark=mark) for mark in self._marks
        ]
        self.clock = None
        if timed and any(map(cells.is_clock, head.column(columns[0])[:5])):
            self._readers[0] = self.clock = cells.Clock()
        self.rows = 0
        self.texts: list[tuple[int, str]] = []
        # In one column a blank line is an empty cell, unless every row is followed by one.
        self._blank_is_row = self._widest == 1 and not head.double_spaced

    def blocks(self) -> Iterator[NDArray[np.float64]]:
        skip, line = sum(row.count("\n") + 1 for row in self._head.lines), 1
        for block in text.read_blocks(self._source.path):
            while skip and block:
                block, skip, line = block.partition("\n")[2], skip - 1, line + 1
            if block := self._without_cut_line(block):
                rows = self._regular(block)
                rows = self._line_by_line(block, line) if rows is None else rows
                self.rows, line = self.rows + len(rows), line + block.count("\n")
                yield rows

    def _without_cut_line(self, block: str) -> str:
        """A file cut inside its last number shows it, if all the others have the same form."""
        if (
            block.endswith("\n")
            or len(lines := block.rsplit("\n", _ALIKE + 1)[-_ALIKE - 1 :]) <= _ALIKE
        ):
            return block
        *others, last = (len(_DECIMALS.findall(line.rstrip()[-40:])[0]) for line in lines)
        if min(others) == max(others) > last and lines[-1].rstrip()[-1:] not in ",;\t|":
            self._source.truncated("its last line stops inside a number or before its end")
            return block.removesuffix(lines[-1])
        return block

    def _regular(self, block: str) -> NDArray[np.float64] | None:
        delimiter, block = self._head.delimiter, block.removesuffix("\n")
        if self.clock or len(set(self._marks)) > 1 or self._widest > self._width:
            return None
        lines = block.split("\n")
        if delimiter != BLANKS and block.count(delimiter) != len(lines) * (self._width - 1):
            return None
        if self._marks[0] == "," and ("." in block or delimiter == ","):
            return None
        numbers = block.replace(",", ".").split("\n") if self._marks[0] == "," else lines
        try:
            with warnings.catch_warnings(action="ignore"):  # of a block of blank lines
                rows = np.loadtxt(
                    numbers,
                    delimiter=None if delimiter == BLANKS else delimiter,
                    usecols=None if delimiter == BLANKS else self._columns,
                    comments=None,
                    quotechar='"',
                    ndmin=2,
                )
        except ValueError:
            return None
        if delimiter == BLANKS:
            rows = rows[:, self._columns] if rows.shape[1] == self._width else rows[:0]
        if len(rows) != len(lines) or np.isinf(rows).any():
            return None
        for row, line in enumerate(lines if self._text_columns else ()):
            self._keep_texts(split(line, delimiter), self.rows + row)
        return rows

    def _keep_texts(self, row: list[str], number: int) -> None:
        for column in self._text_columns:
            if column < len(row) and row[column].strip():
                self.texts.append((number, row[column].strip()))

    def _line_by_line(self, block: str, first_line: int) -> NDArray[np.float64]:
        rows: list[list[float]] = []
        lines = block.removesuffix("\n").split("\n")
        number = first_line - 1
        for line in whole_rows(lines):
            row, number = split(line, self._head.delimiter), number + line.count("\n") + 1
            if is_comment(line) or not (line.strip() or self._blank_is_row):
                continue
            if self._timed and not "".join(row).strip():
                continue
            unfinished = number == first_line + len(lines) - 1 and not block.endswith("\n")
            if unfinished and len(row) <= max(self._columns) < self._width:
                self._source.truncated(f"its last line, {number}, stops after {len(row)} cells")
                break
            self._keep_texts(row, self.rows + len(rows))
            rows.append(self._numbers(row, number))
        return np.array(rows, np.float64).reshape(-1, len(self._columns))

    def _numbers(self, row: list[str], line: int) -> list[float]:
        # Without delimiters to count, nothing tells which cell a short row lacks.
        short = self._head.delimiter == BLANKS and len(row) <= max(self._columns)
        if short or "".join(row[self._widest :]).strip():
            raise self._source.error(
                f"has {len(row)} cells in line {line} where other lines have {self._width}"
            )
        row = row + [""] * (self._widest - len(row))
        numbers = []
        for column, reader in zip(self._columns, self._readers, strict=True):
            try:
                numbers.append(reader(row[column]))
                if math.isinf(numbers[-1]):
                    raise ValueError
            except ValueError:
                raise self._source.error(
                    f"has {row[column].strip()[:40]!r} in line {line}, column {column + 1}, which "
                    "is not a number like the others; mend it, or empty it to mark a lost sample"
                ) from None
        return numbers
