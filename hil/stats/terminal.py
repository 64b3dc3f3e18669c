"""The statistics on the terminal."""

import numpy as np

from wbsn.hil.reports import formatting
from wbsn.hil.reports.console import STYLES, Screen
from wbsn.hil.stats import tables
from wbsn.hil.stats.capability import Histogram
from wbsn.hil.stats.selection import FACTORS
from wbsn.hil.stats.summary import Characteristic, Summary

_GROUPS_SHOWN = 8
_BAR = 40
_OPTIONS = {"simulated": "--simulated", "rig_errors": "--errors", "other_plans": "--plan"}


def print_summary(summary: Summary) -> None:
    screen = Screen()
    mark = f"SIMULATED ({tables.counted(summary.simulated_runs, 'run')})" * summary.simulated
    screen.line(screen.text(mark, "bold"), screen.text(tables.scope(summary), "bold"))
    if summary.left_out:
        options = ", ".join(_OPTIONS[why] for why in summary.left_out if why in _OPTIONS)
        screen.notes("Left out", [tables.left_out(summary) + f" (see {options})" * bool(options)])
    if summary.gauge:
        screen.notes("Study", [tables.design(summary.gauge)])
        _grid(screen, tables.gauge(summary.gauge))
        screen.line()
        screen.notes("Note", [*summary.warnings, *tables.gauge_cautions(summary.gauge)])
    elif summary.overall.boards:
        _line(screen, summary)
    else:
        screen.notes("Note", [*tables.cautions(summary), "there are no runs to count"])


def _line(screen: Screen, summary: Summary) -> None:
    found = summary.overall
    screen.line()
    for name, value, more in (
        ("First-pass yield", found.first_pass_percent, tables.first_pass(found)),
        ("Final yield", found.final_percent, tables.final(found)),
    ):
        screen.line(screen.text(f"{name:16} {tables.percent(value):>7}", "bold"), screen.text(more))
    if "measurement" in summary.filters:
        for each in summary.measurements:
            _measurement(screen, summary, each)
    else:
        _grid(screen, tables.pareto(summary.pareto))
        for factor, groups in summary.yield_by.items():
            _groups(screen, factor, tables.yields(factor, groups))
        _grid(screen, tables.capability([m for m in summary.measurements if m.distribution.count]))
    screen.line()
    shifts = [tables.shift(each, shift) for each in summary.measurements for shift in each.shifts]
    screen.notes("Drift", shifts or [tables.no_shift(summary)])
    screen.notes("Note", tables.cautions(summary))


def _measurement(screen: Screen, summary: Summary, each: Characteristic) -> None:
    _grid(screen, tables.capability([each]))
    for line in tables.details(each):
        screen.line(screen.text(line))
    if each.distribution.histogram:
        _histogram(screen, each.distribution.histogram)
    for factor, groups in summary.yield_by.items():
        _groups(screen, factor, tables.levels(each, factor, groups))


def _histogram(screen: Screen, found: Histogram) -> None:
    starts = np.arange(0, len(found.counts), 2)
    counts = np.add.reduceat(found.counts, starts).tolist()
    width = (found.end - found.start) / len(found.counts)
    rows = [
        [
            formatting.rounded(found.start + start * width, 2 * width),
            str(count),
            "#" * -(-_BAR * count // max(counts)),
        ]
        for start, count in zip(starts.tolist(), counts, strict=True)
    ]
    _grid(screen, tables.Grid(["From", "Values", ""], rows))


def _groups(screen: Screen, factor: str, grid: tables.Grid) -> None:
    """The latest few, but every station. A single group would only repeat the whole."""
    if len(grid.rows) > 1:
        shown = grid.rows if factor == FACTORS[0] else grid.rows[-_GROUPS_SHOWN:]
        _grid(screen, tables.Grid(grid.header, shown))
        if earlier := len(grid.rows) - len(shown):
            screen.line(screen.text(f"{earlier} earlier ones are in --html and --json", "dim"))


def _grid(screen: Screen, grid: tables.Grid) -> None:
    def style(cell: tables.Cell) -> str:
        return STYLES[cell.verdict] if isinstance(cell, tables.Rated) else ""

    if grid.rows:
        screen.table(grid.header, ([screen.text(str(c), style(c)) for c in r] for r in grid.rows))
