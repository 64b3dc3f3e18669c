"""Grouping of a record's thousands of rows by measurement, conditions and sweep.

Nothing here depends on a measurement's name, so a user's own steps are reported equally well.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from wbsn.hil.reports import formatting
from wbsn.hil.results.record import Measurement, StepOutcome

Rows = Sequence[Measurement]
_Key = TypeVar("_Key", bound=Hashable)

_WORST_FIRST = ("fail", "marginal", "skipped", "pass", None)
_SWEEP_POINTS = 4  # fewer values of a condition are listed; this many make a curve
_LIMITS_LISTED = 3


@dataclass(frozen=True)
class Family:
    """All the rows that have one measurement name and unit."""

    name: str
    unit: str
    rows: Rows
    sweep: str | None  # the condition along which they form curves
    keys: tuple[str, ...]  # the other conditions that distinguish rows of one channel

    @property
    def panels(self) -> list[Rows]:
        """The rows grouped for plotting. Each group has all channels and the whole sweep."""
        return list(split(self.rows, lambda row: _conditions(row, self.keys)).values())

    @property
    def lines(self) -> list[Rows]:
        """The rows grouped into summary lines: a panel, or the part of it under one limit."""
        lines: list[Rows] = []
        for panel in self.panels:
            by_limit = split(panel, lambda row: (row.low, row.high))
            lines += by_limit.values() if len(by_limit) <= _LIMITS_LISTED else [panel]
        return lines

    @property
    def brief_lines(self) -> list[Rows]:
        """Fewer summary lines, which merge conditions that share a limit and a statistic."""
        parts = split(self.rows, lambda row: (row.low, row.high, row.conditions.get("statistic")))
        lines = list(parts.values()) if len(parts) <= len(self.lines) else self.lines
        return [part for line in lines for part in _split_dissimilar(line)]

    @property
    def points(self) -> list[Rows]:
        """The rows grouped by their full set of conditions."""
        keys = (*self.keys, self.sweep) if self.sweep else self.keys
        return list(split(self.rows, lambda row: _conditions(row, keys)).values())

    def heading(self, rows: Rows) -> str:
        """Return a column heading with the name, the distinguishing conditions and the unit."""
        unit = formatting.symbol(self.unit)
        parts = [self.name, self.distinguishing_conditions(rows), f"({unit})" if unit else ""]
        return " ".join(filter(None, parts))

    def label(self, rows: Rows, lines: Sequence[Rows]) -> str:
        """Return the channels and conditions that distinguish one line from the others."""
        keys = (*self.keys, self.sweep) if self.sweep else self.keys
        differing = [
            k for k in keys if len({formatting.conditions_text(e, [k]) for e in lines}) > 1
        ]
        channels = {frozenset(row.channel for row in line) for line in lines}
        alone = len(channels) > 1 or len(by_channel(rows)) == 1
        where = formatting.channels_text(row.channel for row in rows) if alone else ""
        texts = [formatting.conditions_text(rows, [k for k in differing if k != self.sweep])]
        if self.sweep and self.sweep in differing:
            parts = _around_others(rows, lines, self.sweep)
            texts += [formatting.conditions_text(part, [self.sweep]) for part in parts]
        return ", ".join(filter(None, [where, *texts]))

    def distinguishing_conditions(self, rows: Rows) -> str:
        """Return the conditions that distinguish these rows from the rest of the family."""
        return formatting.conditions_text(
            rows, (*self.keys, self.sweep) if self.sweep else self.keys
        )


@dataclass(frozen=True)
class VerdictGroup:
    """Rows of one measurement that have the same verdict."""

    family: Family
    rows: Rows

    @property
    def worst(self) -> Measurement:
        return min(self.rows, key=margin)

    @property
    def where(self) -> str:
        return formatting.channels_text(row.channel for row in self.rows)


def split(rows: Rows, key: Callable[[Measurement], _Key]) -> dict[_Key, list[Measurement]]:
    """Group the rows by key, in order of first appearance."""
    parts: dict[_Key, list[Measurement]] = {}
    for row in rows:
        parts.setdefault(key(row), []).append(row)
    return parts


def by_channel(rows: Rows) -> dict[str | None, list[Measurement]]:
    return split(rows, lambda row: row.channel)


def remarks(rows: Rows) -> dict[str, list[Measurement]]:
    """Map each flag and reason to its rows, for the rows that `findings` does not report."""
    about: dict[str, list[Measurement]] = {}
    for row in rows:
        for remark in formatting.remarks(row) if row.verdict in (None, "pass") else ():
            about.setdefault(remark, []).append(row)
    return about


def families(rows: Rows) -> list[Family]:
    named = split(rows, lambda row: (row.name, row.unit))
    return [_family(name, unit, members) for (name, unit), members in named.items()]


def findings(grouped: Iterable[Family], verdict: str) -> list[VerdictGroup]:
    """Group the rows with this verdict by measurement and channel.

    Skipped rows are grouped by reason instead, and more than four channels share one group.
    """
    found = []
    for family in grouped:
        rows = [row for row in family.rows if row.verdict == verdict]
        parts = by_channel(rows)
        if verdict == "skipped":
            parts = split(rows, lambda row: row.reason)
        elif len(parts) > 4:
            parts = {None: rows}
        found += [VerdictGroup(family, part) for part in parts.values()]
    return found


def incomplete_steps(steps: Iterable[StepOutcome]) -> dict[str, str]:
    """Map each reason why steps were not done to those steps. One rig fault can stop many."""
    names: dict[str, dict[str, list[str]]] = {}
    for step in steps:
        if step.status != "done":
            by_kind = names.setdefault(step.reason or "no reason given", {})
            by_kind.setdefault("step" if step.required else "optional step", []).append(step.name)
    return {
        why: " and ".join(
            f"{kind}{'s' * (len(each) > 1)} {', '.join(each)}" for kind, each in by_kind.items()
        )
        for why, by_kind in names.items()
    }


def worst_verdict(rows: Iterable[Measurement]) -> str | None:
    return min((row.verdict for row in rows), key=_WORST_FIRST.index, default=None)


def margin(row: Measurement) -> float:
    """Return the distance from the value to its nearer limit, which is negative outside."""
    if row.value is None:
        return math.inf if row.verdict == "skipped" else -math.inf
    return min(
        math.inf if row.low is None else row.value - row.low,
        math.inf if row.high is None else row.high - row.value,
    )


def measured(rows: Rows) -> Rows:
    """Drop the skipped rows, which another fault may have corrupted, unless no others remain."""
    return [row for row in rows if row.verdict != "skipped"] or rows


def _around_others(rows: Rows, lines: Sequence[Rows], sweep: str) -> list[Rows]:
    """Split a line in two if the middle of its sweep is under another limit, on another line."""

    def position(row: Measurement) -> float:
        return float(row.conditions[sweep])

    own, limits = set(map(position, rows)), {(row.low, row.high) for row in rows}
    others = {position(r) for line in lines for r in line if (r.low, r.high) not in limits} - own
    parts = split(sorted(rows, key=position), lambda row: sum(x < position(row) for x in others))
    return [*parts.values()] if len(parts) == 2 else [rows]


def _split_dissimilar(rows: Rows) -> list[Rows]:
    """Give a few channels with very different values, such as supply rails, a line each."""
    values = [abs(row.value) for row in rows if row.value]
    unlike = len(rows) < _SWEEP_POINTS and values and max(values) > 1.4 * min(values)
    return list(by_channel(rows).values()) if unlike else [rows]


def _family(name: str, unit: str, rows: Rows) -> Family:
    present = dict.fromkeys(key for row in rows for key in row.conditions)
    keys = [key for key in present if len({row.conditions.get(key) for row in rows}) > 1]
    numeric = [key for key in keys if _is_numeric(rows, key)]
    sweep = _sweep(rows, numeric)
    # A number that only describes its row, such as a pulse count, does not split the group.
    distinct = _distinct(rows, keys)
    for key in reversed(numeric):
        others = [other for other in keys if other != key]
        if key != sweep and _distinct(rows, others) == distinct:
            keys = others
    return Family(name, unit, rows, sweep, tuple(key for key in keys if key != sweep))


def _sweep(rows: Rows, numeric: Sequence[str]) -> str | None:
    channels = by_channel(rows).values()
    points = {
        key: max(len({row.conditions.get(key) for row in each}) for each in channels)
        for key in numeric
        if all(key in row.conditions for row in rows)
    }
    swept = [key for key, count in points.items() if count >= _SWEEP_POINTS]
    return max(swept, key=lambda key: (key == "frequency_hz", points[key]), default=None)


def _is_numeric(rows: Rows, key: str) -> bool:
    return all(formatting.is_number(row.conditions.get(key, 0)) for row in rows)


def _distinct(rows: Rows, keys: Sequence[str]) -> int:
    return len({(row.channel, _conditions(row, keys)) for row in rows})


def _conditions(row: Measurement, keys: Sequence[str]) -> tuple[object, ...]:
    return tuple(row.conditions.get(key) for key in keys)
