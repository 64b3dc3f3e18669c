"""A run's measurements as two arrays, and the layout that says which is where."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.results.record import INCONCLUSIVE, Condition, Measurement

NUMBER = np.dtype("<f8")
_LARGEST = 1e30  # SCPI's "overload" is 9.9e37, and sums of squares must stay finite


class Quantity(NamedTuple):
    """One measurement under one set of conditions and limits, on whichever channel."""

    name: str
    unit: str
    conditions: tuple[tuple[str, Condition], ...]
    low: float | None
    high: float | None


Layout = list[tuple[Quantity, list[str | None]]]  # each with its channels, in the arrays' order


@dataclass(frozen=True)
class Block:
    """The runs that share a layout: a row for each run, a column for each measurement."""

    layout: Layout
    digests: Sequence[str]
    numbers: NDArray[np.float64]  # NaN where there is none to do statistics on
    failed: NDArray[np.bool_]


def pack(measurements: Sequence[Measurement]) -> tuple[str, bytes, bytes]:
    """The layout, the numbers, and which of them failed."""
    groups: dict[Quantity, list[Measurement]] = {}
    for row in measurements:
        conditions = tuple(sorted(row.conditions.items()))
        quantity = Quantity(row.name, row.unit, conditions, _limit(row.low), _limit(row.high))
        groups.setdefault(quantity, []).append(row)
    layout = [(quantity, [row.channel for row in rows]) for quantity, rows in groups.items()]
    ordered = [row for rows in groups.values() for row in rows]
    numbers = np.array([_number(row) for row in ordered], NUMBER)
    return json.dumps(layout), numbers.tobytes(), bytes(row.verdict == "fail" for row in ordered)


def unpack(layout: str, runs: Sequence[tuple[str, bytes, bytes]]) -> Block:
    digests, numbers, failed = zip(*runs, strict=True)
    shape = len(runs), len(failed[0])
    return Block(
        [
            (Quantity(name, unit, tuple(map(tuple, conditions)), low, high), channels)
            for (name, unit, conditions, low, high), channels in json.loads(layout)
        ],
        digests,
        np.frombuffer(b"".join(numbers), NUMBER).reshape(shape),
        np.frombuffer(b"".join(failed), np.bool_).reshape(shape),
    )


def _limit(limit: float | None) -> float | None:
    return limit if limit is not None and math.isfinite(limit) else None


def _number(row: Measurement) -> float:
    """A value just past its limit counts even if undecided: without it Cpk would flatter."""
    spoilt = row.verdict == "skipped" and INCONCLUSIVE not in row.flags
    if row.value is None or row.bound or spoilt or abs(row.value) > _LARGEST:
        return math.nan
    return row.value
