"""The statistics as sentences and tables, which are printed here and reused by the page."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wbsn.hil.reports import formatting
from wbsn.hil.reports.terminal import STYLES, Screen
from wbsn.hil.results.record import Measurement
from wbsn.hil.stats.gauge import Gauge, GaugeLine
from wbsn.hil.stats.process_control import MIN_BOARDS, Histogram, Shift
from wbsn.hil.stats.selection import FACTORS
from wbsn.hil.stats.summary import Characteristic, Summary
from wbsn.hil.stats.yields import Failure, Yield

_LEFT_OUT = {
    "simulated": "{runs} on the simulator",
    "rig_errors": "{runs} with a rig error",
    "other_plans": "{runs} of other plans",
    "without_limits": "{runs} without limits",
    "retests_of_other_boards": "{runs} of boards whose first run the filters exclude",
}
_CAPABLE, _BARELY_CAPABLE = 1.33, 1.0
_GOOD_GAUGE, _TOLERABLE_GAUGE = 10.0, 30.0
_FEW_BOARDS, _FEW_IN_A_STUDY = 30, 10
_UNUSABLE_FRACTION_TO_WARN = 0.05


@dataclass(frozen=True)
class RatedCell:
    """A cell that needs attention. It carries a sign, so that it does not depend on colour."""

    text: str
    verdict: str

    def __str__(self) -> str:
        return f"{self.text} {'!!' if self.verdict == 'fail' else '!'}"


Cell = str | RatedCell


@dataclass(frozen=True)
class TextTable:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]


def count_text(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def percent(value: float | None) -> str:
    """Format a percentage, without ever rounding it to 100 % or to 0 %."""
    if value is None:
        return ""
    return f"{min(max(value, 0.1), 99.9) if 0 < value < 100 else value:.1f} %"


def scope_text(summary: Summary) -> str:
    boards = count_text(summary.overall.boards, "board") if summary.overall.boards else ""
    words = [summary.plan or "no plan", boards, count_text(summary.runs, "run")]
    ends = filter(None, [summary.first_run_at, summary.last_run_at])
    words.append(" to ".join(dict.fromkeys(f"{end.astimezone():%Y-%m-%d}" for end in ends)))
    shown = ("since", "until", "station", "operator", "firmware", "lot", "serial")
    words += [f"{key} {summary.filters[key]}" for key in shown if key in summary.filters]
    return ", ".join(filter(None, words))


def left_out_text(summary: Summary) -> str:
    return ", ".join(
        _LEFT_OUT[why].format(runs=count_text(count, "run"))
        for why, count in summary.left_out.items()
    )


def first_pass_text(found: Yield) -> str:
    low, high = found.first_pass_interval_percent or (0.0, 100.0)
    return (
        f"{found.passed_first} of {found.boards}; 95 % interval {percent(low)} to {percent(high)}"
    )


def final_yield_text(found: Yield) -> str:
    passed = f"{found.passed_finally} of {found.boards}"
    accepted = f", {found.accepted} accepted by an engineer" * bool(found.accepted)
    return f"{passed}; {found.marginal} marginal, {found.retested} retested{accepted}"


def cautions(summary: Summary) -> list[str]:
    few = f"with fewer than {_FEW_BOARDS} boards, Cpk and Ppk are only rough estimates"
    errors = "rig errors count as boards that did not pass, and their values are included"
    unjudged = (
        f"the yield leaves out {count_text(summary.boards_without_verdict, 'board')} with "
        "only rig errors, which includes any board that could not be flashed"
    )
    return [
        *summary.warnings,
        *[unjudged] * bool(summary.boards_without_verdict),
        *filter(None, map(_coverage_caution, summary.measurements)),
        *[few] * (0 < summary.overall.boards < _FEW_BOARDS),
        *[errors] * ("errors" in summary.filters),
    ]


def _coverage_caution(each: Characteristic) -> str | None:
    """Return a caution if many values are unusable.

    Those are not a random sample: bounds, for example, all lie at one end of the distribution.
    """
    found = each.distribution
    total = found.count + found.unusable
    if found.ppk is None or found.unusable <= _UNUSABLE_FRACTION_TO_WARN * total:
        return None
    return (
        f"the figures of {each.label} describe only {found.count} of its {total} values; "
        "the rest were skipped, missing or only a bound"
    )


def pareto_table(failures: Sequence[Failure]) -> TextTable:
    rows = [
        [f.name, str(f.boards), percent(f.percent), percent(f.cumulative_percent), _channels(f)]
        for f in failures
    ]
    return TextTable(
        ["First-run failure", "Boards", "Of failures", "Cumulative", "Channel (boards)"], rows
    )


def yield_table(factor: str, groups: Sequence[Yield]) -> TextTable:
    rows = [
        [g.label, str(g.boards), percent(g.first_pass_percent), percent(g.final_percent)]
        for g in groups
    ]
    return TextTable([factor.capitalize(), "Boards", "First pass", "Final"], rows)


def capability_table(measurements: Sequence[Characteristic]) -> TextTable:
    rows: list[list[Cell]] = []
    for each in measurements:
        found = each.distribution
        numbers = [_number(value, found.sd) for value in (found.mean, found.sd)]
        indices = [_capability_cell(found.cpk), _capability_cell(found.ppk)]
        rows.append([title_text(each), *numbers, _limits(each), str(found.outside or ""), *indices])
    return TextTable(["Measurement", "Mean", "SD", "Limits", "Out", "Cpk", "Ppk"], rows)


def detail_lines(each: Characteristic) -> list[str]:
    found, lines = each.distribution, []
    if found.count:
        low, middle, high = (
            _number(value, found.sd) for value in (found.minimum, found.median, found.maximum)
        )
        span = formatting.with_unit(f"{low} to {high}" if found.sd else middle, each.unit)
        amount = f"{count_text(found.count, 'value')} of {count_text(found.boards, 'board')}"
        lines.append(f"{amount}: {span}" + f", median {middle}" * bool(found.sd))
    if found.unusable:
        lines.append(f"{found.unusable} left out: skipped, missing or only a bound")
    if found.histogram and (far := found.histogram.below + found.histogram.above):
        lines.append(f"{count_text(far, 'far outlier')} not drawn, but in the mean, SD and indices")
    if found.worst_channel_ppk is not None:
        where = formatting.channels_text([found.worst_channel])
        lines.append(f"lowest Ppk: {found.worst_channel_ppk:.2f}, of {where}")
    return lines


def levels_table(each: Characteristic, factor: str, groups: Sequence[Yield]) -> TextTable:
    own = each.levels[factor]
    rows = [
        [group.label, str(boards), _number(mean, sd), _number(sd, sd)]
        for group, boards, mean, sd in zip(groups, own.boards, own.mean, own.sd, strict=True)
        if boards
    ]
    return TextTable([factor.capitalize(), "Boards", title_text(each), "SD of boards"], rows)


def shift_text(each: Characteristic, found: Shift) -> str:
    size = abs(found.difference)
    moved = formatting.with_unit(_number(size, size), each.unit)
    moved += f" {'higher' if found.difference > 0 else 'lower'}"
    where = f"from {found.group} on than before"
    if found.factor in FACTORS:
        where = f"with {found.factor} {found.group} than with the rest"
    in_sd = f"{size / found.sd:.1f} SD, " if found.sd > size / 1e6 else ""
    return f"{each.label} is {moved} {where} ({in_sd}{count_text(found.boards, 'board')})"


def no_shift_text(summary: Summary) -> str:
    sizes = ([group.boards for group in groups] for groups in summary.yield_by.values())
    if all(len(each) < 2 or sum(each) < 2 * MIN_BOARDS for each in sizes):
        return "too few boards or groups to tell"
    return "no significant shift by time, station, firmware or lot"


def design_text(study: Gauge) -> str:
    who = f"{count_text(len(study.appraisers), study.factor)} ({', '.join(study.appraisers)})"
    text = f"{count_text(study.boards, 'board')} × {who} × {study.trials} trials"
    return text + f"; {count_text(study.runs_unused, 'run')} not used" * bool(study.runs_unused)


def gauge_cautions(study: Gauge) -> list[str]:
    few = f"with fewer than {_FEW_IN_A_STUDY} boards, 'Part', 'Of total' and 'ndc' are imprecise"
    why = "no two boards have a value in every run, under the same conditions and limits"
    unstudied = f"no study of {', '.join(study.incomplete)}: {why}"
    return [*[unstudied] * bool(study.incomplete), *[few] * (study.boards < _FEW_IN_A_STUDY)]


def gauge_table(study: Gauge) -> TextTable:
    """Return the gauge R&R table, omitting measurements that never varied."""
    rows: list[list[Cell]] = []
    for line in (line for line in study.measurements if line.gauge_sd or line.part_sd):
        spreads = (line.repeatability_sd, line.reproducibility_sd, line.part_sd)
        shares = [_gauge_share_cell(line.percent_of_tolerance), percent(line.percent_of_variation)]
        categories = str(line.distinct_categories or "")
        title = title_text(line) + f", {line.boards} boards only" * (line.boards < study.boards)
        rows.append([title, *shares, categories, *(_number(sd, sd) for sd in spreads)])
    return TextTable(
        ["Gauge R&R", "Of limits", "Of total", "ndc", "Repeat", "Reprod.", "Part"], rows
    )


def title_text(each: Characteristic | GaugeLine) -> str:
    unit = formatting.symbol(each.unit)
    return f"{each.label} ({unit})" if unit else each.label


def _limits(each: Characteristic) -> str:
    row = Measurement(name=each.name, value=None, unit=each.unit, low=each.low, high=each.high)
    return formatting.limit_text([row], unit=False)


def _number(value: float | None, spread: float | None) -> str:
    return "" if value is None else formatting.rounded(value, spread)


def _capability_cell(value: float | None) -> Cell:
    if value is None or not math.isfinite(value):
        return ""
    text = f"{math.floor(value * 100) / 100:.2f}" if abs(value) < 100 else f"{value:.3g}"
    if value >= _CAPABLE:
        return text
    return RatedCell(text, "marginal" if value >= _BARELY_CAPABLE else "fail")


def _gauge_share_cell(value: float | None) -> Cell:
    if value is None or value <= _GOOD_GAUGE:
        return percent(value)
    return RatedCell(percent(value), "marginal" if value <= _TOLERABLE_GAUGE else "fail")


def _channels(failure: Failure) -> str:
    most = [f"{channel} ({count})" for channel, count in failure.channels.items()]
    return ", ".join(most[:3]) + f", {len(most) - 3} more" * (len(most) > 3)


_GROUPS_SHOWN = 8
_BAR_WIDTH = 40
_OPTIONS = {"simulated": "--simulated", "rig_errors": "--errors", "other_plans": "--plan"}


def print_summary(summary: Summary) -> None:
    screen = Screen()
    mark = f"SIMULATED ({count_text(summary.simulated_runs, 'run')})" * summary.simulated
    screen.line(screen.text(mark, "bold"), screen.text(scope_text(summary), "bold"))
    if summary.left_out:
        options = ", ".join(_OPTIONS[why] for why in summary.left_out if why in _OPTIONS)
        screen.notes("Left out", [left_out_text(summary) + f" (see {options})" * bool(options)])
    if summary.gauge:
        screen.notes("Study", [design_text(summary.gauge)])
        _print_table(screen, gauge_table(summary.gauge))
        screen.line()
        screen.notes("Note", [*summary.warnings, *gauge_cautions(summary.gauge)])
    elif summary.overall.boards:
        _print_overview(screen, summary)
    else:
        screen.notes("Note", [*cautions(summary), "there are no runs to count"])


def _print_overview(screen: Screen, summary: Summary) -> None:
    found = summary.overall
    screen.line()
    for name, value, more in (
        ("First-pass yield", found.first_pass_percent, first_pass_text(found)),
        ("Final yield", found.final_percent, final_yield_text(found)),
    ):
        screen.line(screen.text(f"{name:16} {percent(value):>7}", "bold"), screen.text(more))
    if "measurement" in summary.filters:
        for each in summary.measurements:
            _print_measurement(screen, summary, each)
    else:
        _print_table(screen, pareto_table(summary.pareto))
        for factor, groups in summary.yield_by.items():
            _print_groups(screen, factor, yield_table(factor, groups))
        _print_table(
            screen, capability_table([m for m in summary.measurements if m.distribution.count])
        )
    screen.line()
    shifts = [shift_text(each, shift) for each in summary.measurements for shift in each.shifts]
    screen.notes("Drift", shifts or [no_shift_text(summary)])
    screen.notes("Note", cautions(summary))


def _print_measurement(screen: Screen, summary: Summary, each: Characteristic) -> None:
    _print_table(screen, capability_table([each]))
    for line in detail_lines(each):
        screen.line(screen.text(line))
    if each.distribution.histogram:
        _print_histogram(screen, each.distribution.histogram)
    for factor, groups in summary.yield_by.items():
        _print_groups(screen, factor, levels_table(each, factor, groups))


def _print_histogram(screen: Screen, found: Histogram) -> None:
    starts = np.arange(0, len(found.counts), 2)
    counts = np.add.reduceat(found.counts, starts).tolist()
    width = (found.end - found.start) / len(found.counts)
    rows = [
        [
            formatting.rounded(found.start + start * width, 2 * width),
            str(count),
            "#" * -(-_BAR_WIDTH * count // max(counts)),
        ]
        for start, count in zip(starts.tolist(), counts, strict=True)
    ]
    _print_table(screen, TextTable(["From", "Values", ""], rows))


def _print_groups(screen: Screen, factor: str, grid: TextTable) -> None:
    """Print the latest groups, or all stations. A single group would only repeat the total."""
    if len(grid.rows) > 1:
        shown = grid.rows if factor == FACTORS[0] else grid.rows[-_GROUPS_SHOWN:]
        _print_table(screen, TextTable(grid.header, shown))
        if earlier := len(grid.rows) - len(shown):
            screen.line(screen.text(f"{earlier} earlier ones are in --html and --json", "dim"))


def _print_table(screen: Screen, grid: TextTable) -> None:
    def style(cell: Cell) -> str:
        return STYLES[cell.verdict] if isinstance(cell, RatedCell) else ""

    if grid.rows:
        screen.table(grid.header, ([screen.text(str(c), style(c)) for c in r] for r in grid.rows))
