"""Conversion between a run's record and the rows that index it.

The measurements are packed into two arrays, with a layout that says what each element is.
"""

import hashlib
import json
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from wbsn.errors import InputError
from wbsn.hil.results.board import outcome_of
from wbsn.hil.results.record import INCONCLUSIVE, RECORD_FILE, Condition, Measurement, Record

_NUMBER_DTYPE = np.dtype("<f8")
_MAX_MAGNITUDE = 1e30  # SCPI's "overload" is 9.9e37, and sums of squares must stay finite


class Quantity(NamedTuple):
    """One measurement under one set of conditions and limits, on any channel."""

    name: str
    unit: str
    conditions: tuple[tuple[str, Condition], ...]
    low: float | None
    high: float | None


# Each quantity with its channels, in the order of the arrays.
ArrayLayout = list[tuple[Quantity, list[str | None]]]


@dataclass(frozen=True)
class MeasurementBlock:
    """The measurements of runs that share a layout, with one row per run."""

    layout: ArrayLayout
    digests: Sequence[str]
    numbers: NDArray[np.float64]  # NaN where a value is unusable for statistics
    failed: NDArray[np.bool_]


def pack(measurements: Sequence[Measurement]) -> tuple[str, bytes, bytes]:
    """Return the layout, the values, and a flag for each value that failed."""
    groups: dict[Quantity, list[Measurement]] = {}
    for row in measurements:
        conditions = tuple(sorted(row.conditions.items()))
        quantity = Quantity(row.name, row.unit, conditions, _limit(row.low), _limit(row.high))
        groups.setdefault(quantity, []).append(row)
    layout = [(quantity, [row.channel for row in rows]) for quantity, rows in groups.items()]
    ordered = [row for rows in groups.values() for row in rows]
    numbers = np.array([_number(row) for row in ordered], _NUMBER_DTYPE)
    return json.dumps(layout), numbers.tobytes(), bytes(row.verdict == "fail" for row in ordered)


def unpack(layout: str, runs: Sequence[tuple[str, bytes, bytes]]) -> MeasurementBlock:
    digests, numbers, failed = zip(*runs, strict=True)
    shape = len(runs), len(failed[0])
    return MeasurementBlock(
        [
            (Quantity(name, unit, tuple(map(tuple, conditions)), low, high), channels)
            for (name, unit, conditions, low, high), channels in json.loads(layout)
        ],
        digests,
        np.frombuffer(b"".join(numbers), _NUMBER_DTYPE).reshape(shape),
        np.frombuffer(b"".join(failed), np.bool_).reshape(shape),
    )


def _limit(limit: float | None) -> float | None:
    return limit if limit is not None and math.isfinite(limit) else None


def _number(row: Measurement) -> float:
    """Return the value to use in statistics, or NaN if there is none.

    An inconclusive value just past its limit is kept, since omitting it would overstate Cpk.
    """
    invalid = row.verdict == "skipped" and INCONCLUSIVE not in row.flags
    if row.value is None or row.bound or invalid or abs(row.value) > _MAX_MAGNITUDE:
        return math.nan
    return row.value


_MAX_RECORD_BYTES = 256 << 20
_SCHEMA_KEYS = {"schema", "schema_version"}  # A run under pydantic 2.10 wrote the second.


@dataclass(frozen=True)
class SerializedRun:
    """A run, ready to be inserted into the database."""

    name: str
    stamp: str
    digest: str
    run_columns: dict[str, Any]
    layout: str
    numbers: bytes
    failed: bytes
    compressed: bytes


def read_run(folder: Path, name: str, stamp: str) -> SerializedRun:
    """Read and serialize one run's record. Raise InputError, with the reason, if it is invalid."""
    path = folder / name / RECORD_FILE
    try:
        if not path.is_file() or path.stat().st_size > _MAX_RECORD_BYTES:
            raise ValueError("it is not a regular file, or is far too large")
        return _serialize_run(name, stamp, json.loads(path.read_bytes()))
    except OSError as error:
        reason = error.strerror
    except ValidationError as error:
        first = error.errors()[0]
        reason = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except json.JSONDecodeError as error:
        reason = f"it is not JSON (error at line {error.lineno})"
    except (ValueError, OverflowError, RecursionError) as error:
        reason = str(error)
    raise InputError(f"{path} was skipped: {reason}")


def decompress_record(compressed: bytes) -> Record:
    return Record.model_validate(json.loads(zlib.decompress(compressed)))


def digest_of(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:32]


def escape_for_database(text: str) -> str:
    """Escape NUL, which PostgreSQL rejects, and lone surrogates, which both databases reject."""
    if text.isprintable():
        return text
    return text.encode(errors="backslashreplace").decode().replace("\0", r"\x00")


def _serialize_run(name: str, stamp: str, content: object) -> SerializedRun:
    if not isinstance(content, dict) or not content.keys() & _SCHEMA_KEYS:
        raise ValueError("it has no schema number")
    record = Record.model_validate(content)
    text = json.dumps(content, sort_keys=True)
    layout, numbers, failed = pack(record.measurements)
    compressed = zlib.compress(text.encode(), 3)
    run_columns = _run_columns(record, name)
    return SerializedRun(
        escape_for_database(name),
        stamp,
        digest_of(text),
        run_columns,
        layout,
        numbers,
        failed,
        compressed,
    )


def _run_columns(record: Record, name: str) -> dict[str, Any]:
    if record.started_at is None:
        raise ValueError("it has no start time, so it is not the record of a run")
    if not 1970 <= record.started_at.year < 3000:
        raise ValueError(
            f"its start time is in the year {record.started_at.year}, which is invalid"
        )
    started_at = record.started_at.replace(tzinfo=record.started_at.tzinfo or UTC)
    tested = sorted((u for u in record.units if u.under_test), key=lambda u: u.role != "sensor")
    texts = {
        "run_id": name,
        "plan": record.plan and record.plan.name,
        "outcome": outcome_of(record),
        "work_order": record.work_order,
        "disposition": str(record.disposition) if record.disposition else None,
        "firmware": tested[0].firmware if tested else None,
        **{
            key: getattr(record, key) for key in ("serial", "verdict", "station", "operator", "lot")
        },
    }
    return {key: escape_for_database(text) if text else None for key, text in texts.items()} | {
        "started_at": started_at,
        "simulated": record.simulated,
        "serial_folded": escape_for_database(record.serial or "").casefold(),
    }
