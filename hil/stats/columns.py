"""The packed runs, regrouped by what was measured."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.reports import formatting
from wbsn.hil.results.record import Measurement
from wbsn.hil.store.packing import Block, Quantity

Floats = NDArray[np.float64]
Places = NDArray[np.intp]


@dataclass(frozen=True)
class Part:
    """One quantity in the runs of one layout."""

    runs: Places  # in the list of runs that was asked for
    channels: list[str | None]
    numbers: Floats
    failed: NDArray[np.bool_]


@dataclass(frozen=True)
class Table:
    """One quantity's values: a row for each run that has it, in order, and a column a channel."""

    runs: Places
    channels: list[str | None]
    numbers: Floats
    measured: int  # with those that are NaN for want of a usable value


def by_quantity(blocks: Sequence[Block], digests: Sequence[str]) -> dict[Quantity, list[Part]]:
    place = {digest: index for index, digest in enumerate(digests)}
    parts: dict[Quantity, list[Part]] = {}
    for block in sorted(blocks, key=lambda block: -len(block.digests)):
        runs, start = np.array([place[digest] for digest in block.digests], np.intp), 0
        for quantity, channels in block.layout:
            own = np.s_[:, start : start + len(channels)]
            part = Part(runs, channels, block.numbers[own], block.failed[own])
            parts.setdefault(quantity, []).append(part)
            start += len(channels)
    return parts


def table_of(parts: Sequence[Part]) -> Table:
    keys = [_keys(part.channels) for part in parts]
    if len(set(map(tuple, keys))) > 1 and all(len(each) == 1 for each in keys):
        keys = [[(None, 1)]] * len(parts)  # its channel is a result, as the skew's receiver is
    column = {key: i for i, key in enumerate(dict.fromkeys(k for each in keys for k in each))}
    runs = np.sort(np.concatenate([part.runs for part in parts]))
    numbers = np.full((len(runs), len(column)), np.nan)
    for part, own in zip(parts, keys, strict=True):
        rows = np.searchsorted(runs, part.runs)
        if own == list(column):  # the usual case, and much the faster
            numbers[rows] = part.numbers
        else:
            numbers[rows[:, None], [column[key] for key in own]] = part.numbers
    return Table(runs, [key[0] for key in column], numbers, sum(p.numbers.size for p in parts))


def labels(quantities: Sequence[Quantity]) -> dict[Quantity, str]:
    """Each one's name, with the conditions or limits that tell it from its namesakes."""
    namesakes: dict[str, list[Quantity]] = {}
    for quantity in quantities:
        namesakes.setdefault(quantity.name, []).append(quantity)
    return {each: text for kin in namesakes.values() for each, text in _labels(kin).items()}


def fields(quantity: Quantity) -> dict[str, Any]:
    return quantity._asdict() | {"conditions": dict(quantity.conditions)}


def _labels(kin: Sequence[Quantity]) -> dict[Quantity, str]:
    shared = set.intersection(*(set(each.conditions) for each in kin))
    twins = Counter(each.conditions for each in kin)
    texts = {}
    for each in kin:
        rows = [Measurement(value=None, **fields(each))]
        telling = [key for key, value in each.conditions if (key, value) not in shared]
        words = [each.name, formatting.conditions_text(rows, telling)]
        if twins[each.conditions] > 1:
            words.append(f"({formatting.limit_text(rows) or 'no limits'})")
        texts[each] = " ".join(filter(None, words))
    return texts


def _keys(channels: Sequence[str | None]) -> list[tuple[str | None, int]]:
    """A channel that is measured twice has two columns."""
    seen: Counter[str | None] = Counter()
    keys = []
    for channel in channels:
        seen[channel] += 1
        keys.append((channel, seen[channel]))
    return keys
