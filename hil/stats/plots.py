"""The plots of the statistics page."""

import math
from collections.abc import Sequence

import numpy as np

from wbsn.hil.reports import canvas, formatting
from wbsn.hil.reports.canvas import BLUE, GREEN, RED, Canvas, Pen
from wbsn.hil.reports.page import Plot
from wbsn.hil.stats.capability import Histogram
from wbsn.hil.stats.selection import FACTORS
from wbsn.hil.stats.summary import Characteristic, Summary
from wbsn.hil.stats.yields import Yield

_LIMIT = Pen(RED, dashes="6 3")
_WHISKER = Pen(BLUE, opacity=0.5)
_LIMIT_REACH = 4  # widths of the histogram; a limit further off would squeeze it to a line


def of_yield(summary: Summary) -> list[Plot]:
    return [_yield(factor, groups) for factor, groups in summary.yield_by.items() if groups[1:]]


def of_measurement(summary: Summary, each: Characteristic) -> list[Plot]:
    """Its distribution and its course; by other factors where it shifts, or when asked for."""
    found = each.distribution.histogram
    if found is None or found.start == found.end:
        return []
    shifted = {shift.factor for shift in each.shifts}
    return [_histogram(each, found)] + [
        _levels(each, factor, groups)
        for factor, groups in summary.yield_by.items()
        if groups[1:]
        and (factor not in FACTORS or factor in shifted or "measurement" in summary.filters)
    ]


def _yield(factor: str, groups: Sequence[Yield]) -> Plot:
    plot, x = _along(factor, groups, "%"), np.arange(len(groups))
    _whiskers(plot, [group.first_pass_interval_percent or (math.nan, math.nan) for group in groups])
    first = np.array([group.first_pass_percent for group in groups], float)
    final = np.array([group.final_percent for group in groups], float)
    plot.draw(x, final, Pen(GREEN, canvas.UP), "final")
    plot.draw(x, first, Pen(BLUE, canvas.DOT), "first pass, 95 % interval")
    return Plot(f"Yield by {factor}", plot.image())


def _histogram(each: Characteristic, found: Histogram) -> Plot:
    plot = Canvas(formatting.symbol(each.unit) or each.unit, "values")
    edges = np.linspace(found.start, found.end, len(found.counts) + 1)
    plot.draw(edges.repeat(2), np.pad(np.repeat(found.counts, 2), 1), Pen(BLUE, fill=0.15))
    reach = _LIMIT_REACH * (found.end - found.start)
    for limit in (each.low, each.high):
        if limit is not None and found.start - reach <= limit <= found.end + reach:
            plot.draw([limit, limit], [0, max(found.counts)], _LIMIT, "limit")
    return Plot("Distribution", plot.image())


def _levels(each: Characteristic, factor: str, groups: Sequence[Yield]) -> Plot:
    plot = _along(factor, groups, formatting.symbol(each.unit) or each.unit)
    mean, sd = np.array(each.levels[factor].mean, float), np.array(each.levels[factor].sd, float)
    _whiskers(plot, np.column_stack([mean - sd, mean + sd]).tolist())
    plot.draw(np.arange(len(groups)), mean, Pen(BLUE, canvas.DOT), "mean ± SD of boards")
    named = {shift.group for shift in each.shifts if shift.factor == factor}
    if places := [place for place, group in enumerate(groups) if group.label in named]:
        label = "shifted" if factor in FACTORS else "shift begins"
        plot.draw(places, mean[places], Pen(RED, canvas.DIAMOND), label)
    return Plot(f"By {factor}", plot.image())


def _along(factor: str, groups: Sequence[Yield], y_label: str) -> Canvas:
    plot = Canvas(factor, y_label)
    plot.categories(_brief(factor, [group.label for group in groups]))
    return plot


def _brief(factor: str, labels: Sequence[str]) -> list[str]:
    """An axis has room for ten letters, and names differ most at their ends."""
    if factor == "hour":
        return [f"{label[5:13]}h" for label in labels]
    return [label if len(label) <= 10 else f"…{label[-9:]}" for label in labels]


def _whiskers(plot: Canvas, ends: Sequence[Sequence[float]]) -> None:
    y = [value for low, high in ends for value in (low, high, math.nan)]
    plot.draw(np.arange(len(ends)).repeat(3), y, _WHISKER)
