"""Export of runs as one CSV table, with a row for each measurement."""

import csv
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path

from wbsn._util.atomic import open_text
from wbsn._util.text import escape_formulas
from wbsn.hil.reports.formatting import printable
from wbsn.hil.results.board import outcome_of
from wbsn.hil.results.record import Measurement, Record
from wbsn.hil.store.index import RunRow

_RUN_COLUMNS = (
    "run_id serial lot station operator firmware plan plan_version run_verdict diagnosis error"
)
_MEASUREMENT_COLUMNS = (
    "step name channel conditions value unit uncertainty bound low high verdict flags reason"
)
# New columns go last, so that the released ones keep their positions.
COLUMNS = f"started_at simulated {_RUN_COLUMNS} {_MEASUREMENT_COLUMNS} outcome work_order".split()

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|[a-z]*ber)?"
# Text that a spreadsheet would convert to a number or a date, such as 007, 1.10, 12E3, 3-4, MAR1.
_AUTO_CONVERTED = re.compile(
    rf"(?!0$|[1-9]\d{{0,10}}$)\s*([$(]?[\d,]*\.?\d+\.?(e[+-]?\d+)?[%)]?|\d+([-/:]\d+){{1,2}}"
    rf"|(\d+[-/ ]?)?{_MONTH}[-/ ]?\d+|\d+[-/ ]?{_MONTH}|true|false)\s*",
    re.IGNORECASE,
)


def write_csv(path: str | Path, runs: Iterable[tuple[RunRow, Record]]) -> None:
    """Write the runs to a CSV file atomically. Its byte order mark tells Excel that it is UTF-8."""
    with open_text(Path(path), "utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(COLUMNS)
        for run, record in runs:
            writer.writerows(_rows(run, record))


@lru_cache(maxsize=4096)
def escape_cell(text: str | None) -> str:
    """Put an apostrophe before any text that a spreadsheet would evaluate or convert."""
    text = escape_formulas(printable(text or ""))
    return f"'{text}" if len(text) < 64 and _AUTO_CONVERTED.fullmatch(text) else text


def _rows(run: RunRow, record: Record) -> Iterator[list[object]]:
    texts = [run.run_id, run.serial, run.lot, run.station, run.operator, run.firmware, run.plan]
    texts += [record.plan.version if record.plan else None, run.verdict]
    texts += [" | ".join(record.diagnosis), record.error]
    run_columns: list[object] = [
        run.started_at.isoformat(),
        int(run.simulated),
        *map(escape_cell, texts),
    ]
    last_columns: list[object] = [outcome_of(record), escape_cell(record.work_order)]
    for row in record.measurements:
        yield run_columns + _cells(row) + last_columns
    if not record.measurements:
        yield [*run_columns, *[None] * len(_MEASUREMENT_COLUMNS.split()), *last_columns]


def _cells(row: Measurement) -> list[object]:
    conditions = " ".join(f"{key}={value}" for key, value in row.conditions.items())
    return [
        *map(escape_cell, (row.step, row.name, row.channel, conditions)),
        *(
            row.value,
            escape_cell(row.unit),
            row.uncertainty,
            row.bound,
            row.low,
            row.high,
            row.verdict,
        ),
        *map(escape_cell, (" ".join(row.flags), row.reason)),
    ]
