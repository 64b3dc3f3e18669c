"""Finding a crossed, balanced gauge study among repeated runs."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from pydantic import BaseModel

from wbsn.errors import InputError
from wbsn.hil.results.record import Condition
from wbsn.hil.stats import anova, columns
from wbsn.hil.stats.columns import Floats
from wbsn.hil.stats.selection import UNNAMED
from wbsn.hil.store import Index, RunRow
from wbsn.hil.store.packing import Quantity

Cells = dict[str, dict[tuple[str, bool], list[RunRow]]]  # by appraiser, then by board
Design = list[list[list[RunRow]]]  # [board][appraiser][trial]


class GaugeLine(anova.Study):
    name: str
    label: str
    unit: str
    conditions: dict[str, Condition]
    low: float | None
    high: float | None
    boards: int
    channels: int


class Gauge(BaseModel):
    factor: str  # what the appraisers are
    appraisers: list[str]
    boards: int
    trials: int
    runs_unused: int
    measurements: list[GaugeLine]
    incomplete: list[str]  # the labels of those with too few values for a study


def gauge_study(index: Index, runs: Sequence[RunRow], factor: str, only: str | None) -> Gauge:
    design = max(_designs(_cells(runs, factor)), key=_worth, default=None)
    if design is None:
        raise InputError(
            f"a gauge study needs two or more boards, each run twice or more by each {factor}; "
            f"the {len(runs)} chosen runs have no such repeats"
        )
    digests = [run.digest for board in design for cell in board for run in cell]
    shape = len(design), len(design[0]), len(design[0][0])
    parts = columns.by_quantity(index.readings(digests), digests)
    lines, incomplete = [], []
    for quantity, label in columns.labels(list(parts)).items():
        if only not in (None, quantity.name):
            continue
        table = columns.table_of(parts[quantity])
        if (values := _complete(table, shape)) is not None:
            found = dict(anova.study(values, quantity.low, quantity.high))
            found |= {"boards": len(values), "channels": values.shape[3]}
            lines.append(GaugeLine(**columns.fields(quantity), label=label, **found))
        elif only or _is_missed(quantity, table):
            incomplete.append(label)
    return Gauge(
        factor=factor,
        appraisers=[getattr(cell[0], factor) or UNNAMED for cell in design[0]],
        boards=shape[0],
        trials=shape[2],
        runs_unused=len(runs) - len(digests),
        measurements=lines,
        incomplete=incomplete,
    )


def _is_missed(quantity: Quantity, table: columns.Table) -> bool:
    """Not what has no limits and never a value, as the data loss that is always a bound."""
    return (quantity.low, quantity.high) != (None, None) or not np.isnan(table.numbers).all()


def _cells(runs: Sequence[RunRow], factor: str) -> Cells:
    cells: Cells = {}
    for run in runs:
        if run.serial and run.verdict != "error":
            boards = cells.setdefault(getattr(run, factor) or UNNAMED, {})
            boards.setdefault((run.serial, run.simulated), []).append(run)
    return cells


def _designs(cells: Cells) -> Iterator[Design]:
    """For each number of trials: the busiest appraiser alone, with the next, and so on."""
    counts = {len(runs) for boards in cells.values() for runs in boards.values()}
    for trials in sorted(counts - {1}):
        done = {
            who: {board for board, runs in boards.items() if len(runs) >= trials}
            for who, boards in cells.items()
        }
        shared = set().union(*done.values())
        chosen: list[str] = []
        for who, _ in Counter({who: len(boards) for who, boards in done.items()}).most_common():
            if len(shared & done[who]) >= 2:
                shared, chosen = shared & done[who], [*chosen, who]
                yield [[cells[w][b][:trials] for w in sorted(chosen)] for b in sorted(shared)]


def _worth(design: Design) -> tuple[bool, int]:
    """Any study of reproducibility before none, then the most runs."""
    return len(design[0]) > 1, len(design) * len(design[0]) * len(design[0][0])


def _complete(table: columns.Table, shape: tuple[int, int, int]) -> Floats | None:
    """Without the channels that lack a value, or without the boards, whichever keeps more."""
    values = np.full((np.prod(shape), len(table.channels)), np.nan)
    values[table.runs] = table.numbers
    values = values.reshape(*shape, -1)
    whole = ~np.isnan(values).any(axis=(1, 2))
    choices = values[..., whole.all(axis=0)], values[whole.all(axis=1)]
    return max((c for c in choices if c.size and len(c) > 1), key=np.size, default=None)
