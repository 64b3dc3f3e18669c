"""Thousands of rows sorted into what a reader takes in: measurements, conditions, sweeps.

Nothing here knows a measurement by name, so a user's own step is shown as well as ours.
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
    """The rows of one name and unit."""

    name: str
    unit: str
    rows: Rows
    sweep: str | None  # the condition along which they form curves
    keys: tuple[str, ...]  # the other conditions that tell rows of one channel apart

    @property
    def panels(self) -> list[Rows]:
        """The rows of one plot each: all channels, and the whole sweep."""
        return list(split(self.rows, lambda row: _conditions(row, self.keys)).values())

    @property
    def lines(self) -> list[Rows]:
        """The rows of one line of a summary each: a panel, or its part under one limit."""
        lines: list[Rows] = []
        for panel in self.panels:
            by_limit = split(panel, lambda row: (row.low, row.high))
            lines += by_limit.values() if len(by_limit) <= _LIMITS_LISTED else [panel]
        return lines

    @property
    def brief_lines(self) -> list[Rows]:
        """Fewer lines: all conditions under one limit together, but never two statistics."""
        parts = split(self.rows, lambda row: (row.low, row.high, row.conditions.get("statistic")))
        lines = list(parts.values()) if len(parts) <= len(self.lines) else self.lines
        return [part for line in lines for part in _alike(line)]

    @property
    def points(self) -> list[Rows]:
        """The rows under one set of conditions each."""
        keys = (*self.keys, self.sweep) if self.sweep else self.keys
        return list(split(self.rows, lambda row: _conditions(row, keys)).values())

    def heading(self, rows: Rows) -> str:
        """For a column of values: the name, the conditions that set it apart, and the unit."""
        unit = formatting.symbol(self.unit)
        parts = [self.name, self.telling_conditions(rows), f"({unit})" if unit else ""]
        return " ".join(filter(None, parts))

    def label(self, rows: Rows, lines: Sequence[Rows]) -> str:
        """The channels and conditions that set one of these lines apart from the others."""
        keys = (*self.keys, self.sweep) if self.sweep else self.keys
        differing = [
            k for k in keys if len({formatting.conditions_text(e, [k]) for e in lines}) > 1
        ]
        channels = {frozenset(row.channel for row in line) for line in lines}
        alone = len(channels) > 1 or len(by_channel(rows)) == 1
        where = formatting.channels_text(row.channel for row in rows) if alone else ""
        return ", ".join(filter(None, [where, formatting.conditions_text(rows, differing)]))

    def telling_conditions(self, rows: Rows) -> str:
        """Only the conditions that set these rows apart from the family's others."""
        return formatting.conditions_text(
            rows, (*self.keys, self.sweep) if self.sweep else self.keys
        )


@dataclass(frozen=True)
class Finding:
    """Rows of one measurement that earned one verdict, and the worst of them."""

    family: Family
    rows: Rows

    @property
    def worst(self) -> Measurement:
        return min(self.rows, key=margin)

    @property
    def where(self) -> str:
        return formatting.channels_text(row.channel for row in self.rows)


def split(rows: Rows, key: Callable[[Measurement], _Key]) -> dict[_Key, list[Measurement]]:
    """The rows by key, in order of first appearance."""
    parts: dict[_Key, list[Measurement]] = {}
    for row in rows:
        parts.setdefault(key(row), []).append(row)
    return parts


def by_channel(rows: Rows) -> dict[str | None, list[Measurement]]:
    return split(rows, lambda row: row.channel)


def remarks(rows: Rows) -> dict[str, list[Measurement]]:
    """Each flag and reason that no finding reports, with the rows that it is about."""
    about: dict[str, list[Measurement]] = {}
    for row in rows:
        for remark in formatting.remarks(row) if row.verdict in (None, "pass") else ():
            about.setdefault(remark, []).append(row)
    return about


def families(rows: Rows) -> list[Family]:
    named = split(rows, lambda row: (row.name, row.unit))
    return [_family(name, unit, members) for (name, unit), members in named.items()]


def findings(grouped: Iterable[Family], verdict: str) -> list[Finding]:
    """One for each measurement and channel; one for all channels where many share the verdict."""
    found = []
    for family in grouped:
        rows = [row for row in family.rows if row.verdict == verdict]
        parts = by_channel(rows)
        if verdict == "skipped":
            parts = split(rows, lambda row: row.reason)
        elif len(parts) > 4:
            parts = {None: rows}
        found += [Finding(family, part) for part in parts.values()]
    return found


def undone(steps: Iterable[StepOutcome]) -> dict[str, str]:
    """Each reason for which steps were not done, with those steps. A failed rig stops many."""
    names: dict[str, list[str]] = {}
    for step in steps:
        if step.status != "done":
            name = step.name if step.required else f"{step.name} (optional)"
            names.setdefault(step.reason or "no reason given", []).append(name)
    return {why: f"step{'s' * (len(each) > 1)} {', '.join(each)}" for why, each in names.items()}


def worst_verdict(rows: Iterable[Measurement]) -> str | None:
    return min((row.verdict for row in rows), key=_WORST_FIRST.index, default=None)


def margin(row: Measurement) -> float:
    """How far inside its nearer limit a value is; negative outside."""
    if row.value is None:
        return math.inf if row.verdict == "skipped" else -math.inf
    return min(
        math.inf if row.low is None else row.value - row.low,
        math.inf if row.high is None else row.high - row.value,
    )


def measured(rows: Rows) -> Rows:
    """Without the skipped rows, whose values another fault may have spoilt, if others remain."""
    return [row for row in rows if row.verdict != "skipped"] or rows


def _alike(rows: Rows) -> list[Rows]:
    """A few channels that are not of one kind, such as supply rails, are no range."""
    values = [abs(row.value) for row in rows if row.value]
    unlike = len(rows) < _SWEEP_POINTS and values and max(values) > 1.4 * min(values)
    return list(by_channel(rows).values()) if unlike else [rows]


def _family(name: str, unit: str, rows: Rows) -> Family:
    present = dict.fromkeys(key for row in rows for key in row.conditions)
    keys = [key for key in present if len({row.conditions.get(key) for row in rows}) > 1]
    numeric = [key for key in keys if _is_numeric(rows, key)]
    sweep = _sweep(rows, numeric)
    # A number that only describes its row, like a count of pulses, starts no group of its own.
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
