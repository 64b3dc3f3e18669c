"""First-pass and final yield, and the Pareto analysis of failures."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from wbsn.hil.reports import formatting
from wbsn.hil.results.board import ATTEMPTS, DECISIONS, PASSING, board_status
from wbsn.hil.stats.columns import QuantityBlock
from wbsn.hil.stats.selection import Grouping
from wbsn.hil.store.serialization import Quantity

_RIG_ERROR = "rig error"
_WITHOUT_A_FAILED_VALUE = {"undecided": "undecided", "no_answer": "no answer"}
_Z_95 = 1.959964


class Yield(BaseModel):
    label: str
    boards: int
    passed_first: int
    passed_finally: int
    marginal: int  # of those that passed finally
    retested: int
    accepted: int  # of those that passed finally, by an engineer's disposition
    first_pass_percent: float | None
    first_pass_interval_percent: tuple[float, float] | None  # Wilson's, 95 %
    final_percent: float | None


class Failure(BaseModel):
    name: str
    boards: int
    percent: float  # of all failures; a board may have several
    cumulative_percent: float
    channels: dict[str, int]  # the number of boards per channel, highest first


def outcomes(boards: Sequence[Sequence[str]]) -> NDArray[np.bool_]:
    """Return five flags per board: passed first, passed finally, marginal, retested, accepted."""
    return np.array([_flags(tuple(events)) for events in boards], bool).reshape(-1, 5)


@cache  # Most boards have one of a few histories.
def _flags(events: tuple[str, ...]) -> tuple[bool, ...]:
    runs, status = [each for each in events if each not in DECISIONS], board_status(events)
    good = status.is_good and events[-1] in (*PASSING, "accept")  # False after a rig error
    marginal, accepted = (good and events[-1] == last for last in ("marginal", "accept"))
    return runs[0] in PASSING, good, marginal, len(runs) > 1, accepted


def overall(each_board: NDArray[np.bool_]) -> Yield:
    return _yield("all", len(each_board), *each_board.sum(axis=0).tolist())


def by_group(each_board: NDArray[np.bool_], grouping: Grouping) -> list[Yield]:
    chosen = [grouping.codes, *(grouping.codes[column] for column in each_board.T)]
    counts = [np.bincount(codes, minlength=len(grouping.labels)).tolist() for codes in chosen]
    return [_yield(*row) for row in zip(grouping.labels, *counts, strict=True)]


def pareto(
    parts: Mapping[Quantity, Sequence[QuantityBlock]], first_outcomes: Sequence[str]
) -> list[Failure]:
    """Count the boards by the measurements that failed in their first runs."""
    failed: dict[str, set[tuple[int, str | None]]] = {}
    for quantity, own in parts.items():
        for part in (part for part in own if part.failed.any()):
            rows, columns = np.nonzero(part.failed)
            channels = [part.channels[column] for column in columns.tolist()]
            pairs = zip(part.runs[rows].tolist(), channels, strict=True)
            failed.setdefault(quantity.name, set()).update(pairs)
    # A faulty rig's values do not count against a board.
    rig_errors = {board for board, first in enumerate(first_outcomes) if first not in ATTEMPTS}
    failed = {name: {p for p in pairs if p[0] not in rig_errors} for name, pairs in failed.items()}
    failed[_RIG_ERROR] = {(board, None) for board in rig_errors}
    for board, first in enumerate(first_outcomes):
        if first in _WITHOUT_A_FAILED_VALUE:
            failed.setdefault(_WITHOUT_A_FAILED_VALUE[first], set()).add((board, None))
    boards = {name: len({board for board, _ in pairs}) for name, pairs in failed.items() if pairs}
    total, so_far, failures = sum(boards.values()), 0, []
    for name, count in sorted(boards.items(), key=lambda item: (-item[1], item[0])):
        so_far += count
        failures.append(
            Failure(
                name=name,
                boards=count,
                percent=100 * count / total,
                cumulative_percent=100 * so_far / total,
                channels=_most_first(Counter(channel for _, channel in failed[name] if channel)),
            )
        )
    return failures


def wilson_percent(passed: int, count: int) -> tuple[float, float]:
    middle = passed + _Z_95**2 / 2
    half = _Z_95 * math.sqrt(passed * (count - passed) / count + _Z_95**2 / 4)
    scale = 100 / (count + _Z_95**2)
    return max(scale * (middle - half), 0.0), min(scale * (middle + half), 100.0)


def _most_first(counts: Mapping[str, int]) -> dict[str, int]:
    return dict(
        sorted(counts.items(), key=lambda item: (-item[1], formatting.channel_order(item[0])))
    )


def _yield(
    label: str, boards: int, first: int, final: int, marginal: int, retested: int, accepted: int
) -> Yield:
    return Yield(
        label=label,
        boards=boards,
        passed_first=first,
        passed_finally=final,
        marginal=marginal,
        retested=retested,
        accepted=accepted,
        first_pass_percent=100 * first / boards if boards else None,
        first_pass_interval_percent=wilson_percent(first, boards) if boards else None,
        final_percent=100 * final / boards if boards else None,
    )
