"""Runs as one table, with a row for each measurement."""

import csv
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path

from wbsn._util.atomic import open_text
from wbsn._util.text import escape_formulas
from wbsn.hil.reports.formatting import printable
from wbsn.hil.results.record import Measurement, Record
from wbsn.hil.store.index import RunRow

_OF_RUN = (
    "run_id serial lot station operator firmware plan plan_version run_verdict diagnosis error"
)
_OF_ROW = "step name channel conditions value unit uncertainty bound low high verdict flags reason"
COLUMNS = ["started_at", "simulated", *_OF_RUN.split(), *_OF_ROW.split()]

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|[a-z]*ber)?"
# What a spreadsheet would turn into a number or a date, and so change: 007, 1.10, 12E3, 3-4, MAR1.
_CONVERTED = re.compile(
    rf"(?!0$|[1-9]\d{{0,10}}$)\s*([$(]?[\d,]*\.?\d+\.?(e[+-]?\d+)?[%)]?|\d+([-/:]\d+){{1,2}}"
    rf"|(\d+[-/ ]?)?{_MONTH}[-/ ]?\d+|\d+[-/ ]?{_MONTH}|true|false)\s*",
    re.IGNORECASE,
)


def write_csv(path: str | Path, runs: Iterable[tuple[RunRow, Record]]) -> None:
    """The file appears whole or not at all. Its byte order mark tells Excel that it is UTF-8."""
    with open_text(Path(path), "utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(COLUMNS)
        for run, record in runs:
            writer.writerows(_rows(run, record))


@lru_cache(maxsize=4096)
def as_text(text: str | None) -> str:
    """With an apostrophe before whatever a spreadsheet would run or convert."""
    text = escape_formulas(printable(text or ""))
    return f"'{text}" if len(text) < 64 and _CONVERTED.fullmatch(text) else text


def _rows(run: RunRow, record: Record) -> Iterator[list[object]]:
    texts = [run.run_id, run.serial, run.lot, run.station, run.operator, run.firmware, run.plan]
    texts += [record.plan.version if record.plan else None, run.verdict]
    texts += [" | ".join(record.diagnosis), record.error]
    heading: list[object] = [run.started_at.isoformat(), int(run.simulated), *map(as_text, texts)]
    for row in record.measurements:
        yield heading + _cells(row)
    if not record.measurements:
        yield heading + [None] * (len(COLUMNS) - len(heading))


def _cells(row: Measurement) -> list[object]:
    conditions = " ".join(f"{key}={value}" for key, value in row.conditions.items())
    return [
        *map(as_text, (row.step, row.name, row.channel, conditions)),
        *(row.value, as_text(row.unit), row.uncertainty, row.bound, row.low, row.high, row.verdict),
        *map(as_text, (" ".join(row.flags), row.reason)),
    ]
