"""Regrouping of the index's packed measurements into one table per quantity."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.reports import formatting
from wbsn.hil.results.record import Measurement
from wbsn.hil.store.serialization import MeasurementBlock, Quantity

Floats = NDArray[np.float64]
RunIndices = NDArray[np.intp]


@dataclass(frozen=True)
class QuantityBlock:
    """The values of one quantity in the runs that share a layout."""

    runs: RunIndices  # positions in the requested list of runs
    channels: list[str | None]
    numbers: Floats
    failed: NDArray[np.bool_]


@dataclass(frozen=True)
class ValueTable:
    """The values of one quantity, with a row per run that has it and a column per channel."""

    runs: RunIndices
    channels: list[str | None]
    numbers: Floats
    measured: int  # includes values that are NaN because they are unusable


def by_quantity(
    blocks: Sequence[MeasurementBlock], digests: Sequence[str]
) -> dict[Quantity, list[QuantityBlock]]:
    place = {digest: index for index, digest in enumerate(digests)}
    parts: dict[Quantity, list[QuantityBlock]] = {}
    for block in sorted(blocks, key=lambda block: -len(block.digests)):
        runs, start = np.array([place[digest] for digest in block.digests], np.intp), 0
        for quantity, channels in block.layout:
            own = np.s_[:, start : start + len(channels)]
            part = QuantityBlock(runs, channels, block.numbers[own], block.failed[own])
            parts.setdefault(quantity, []).append(part)
            start += len(channels)
    return parts


def table_of(parts: Sequence[QuantityBlock]) -> ValueTable:
    keys = [_keys(part.channels) for part in parts]
    if len(set(map(tuple, keys))) > 1 and all(len(each) == 1 for each in keys):
        keys = [[(None, 1)]] * len(parts)  # The channel is part of the result, as for sync_skew.
    column = {key: i for i, key in enumerate(dict.fromkeys(k for each in keys for k in each))}
    runs = np.sort(np.concatenate([part.runs for part in parts]))
    numbers = np.full((len(runs), len(column)), np.nan)
    for part, own in zip(parts, keys, strict=True):
        rows = np.searchsorted(runs, part.runs)
        if own == list(column):  # This is the usual case, and is much faster.
            numbers[rows] = part.numbers
        else:
            numbers[rows[:, None], [column[key] for key in own]] = part.numbers
    return ValueTable(runs, [key[0] for key in column], numbers, sum(p.numbers.size for p in parts))


def labels(quantities: Sequence[Quantity]) -> dict[Quantity, str]:
    """Label each quantity with its name, and the conditions or limits that distinguish it."""
    by_name: dict[str, list[Quantity]] = {}
    for quantity in quantities:
        by_name.setdefault(quantity.name, []).append(quantity)
    return {
        each: text for same_name in by_name.values() for each, text in _labels(same_name).items()
    }


def fields(quantity: Quantity) -> dict[str, Any]:
    return quantity._asdict() | {"conditions": dict(quantity.conditions)}


def _labels(same_name: Sequence[Quantity]) -> dict[Quantity, str]:
    shared = set.intersection(*(set(each.conditions) for each in same_name))
    same_conditions = Counter(each.conditions for each in same_name)
    texts = {}
    for each in same_name:
        rows = [Measurement(value=None, **fields(each))]
        distinguishing = [key for key, value in each.conditions if (key, value) not in shared]
        words = [each.name, formatting.conditions_text(rows, distinguishing)]
        if same_conditions[each.conditions] > 1:
            words.append(f"({formatting.limit_text(rows) or 'no limits'})")
        texts[each] = " ".join(filter(None, words))
    return texts


def _keys(channels: Sequence[str | None]) -> list[tuple[str | None, int]]:
    """Return a column key for each channel. A channel that is measured twice gets two columns."""
    seen: Counter[str | None] = Counter()
    keys = []
    for channel in channels:
        seen[channel] += 1
        keys.append((channel, seen[channel]))
    return keys
