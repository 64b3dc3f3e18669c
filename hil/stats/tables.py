"""The statistics in words and tables, the same on the terminal and on the page."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from wbsn.hil.reports import formatting
from wbsn.hil.results.record import Measurement
from wbsn.hil.stats.drift import FEWEST_BOARDS, Shift
from wbsn.hil.stats.gauge import Gauge, GaugeLine
from wbsn.hil.stats.selection import FACTORS
from wbsn.hil.stats.summary import Characteristic, Summary
from wbsn.hil.stats.yields import Failure, Yield

_LEFT_OUT = {
    "simulated": "{runs} simulated",
    "rig_errors": "{runs} with a rig error",
    "other_plans": "{runs} of other plans",
    "without_limits": "{runs} without limits",
    "retests_of_other_boards": "{runs} of boards whose first run the filters exclude",
}
_CAPABLE, _BARELY_CAPABLE = 1.33, 1.0
_GOOD_GAUGE, _TOLERABLE_GAUGE = 10.0, 30.0
_FEW_BOARDS, _FEW_IN_A_STUDY = 30, 10
_MUCH_LEFT_OUT = 0.05


@dataclass(frozen=True)
class Rated:
    """A cell that calls for attention. The sign says so without colour."""

    text: str
    verdict: str

    def __str__(self) -> str:
        return f"{self.text} {'!!' if self.verdict == 'fail' else '!'}"


Cell = str | Rated


@dataclass(frozen=True)
class Grid:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def percent(value: float | None) -> str:
    """Never 100 % while a board has failed, nor 0 % while one has passed."""
    if value is None:
        return ""
    return f"{min(max(value, 0.1), 99.9) if 0 < value < 100 else value:.1f} %"


def scope(summary: Summary) -> str:
    boards = counted(summary.overall.boards, "board") if summary.overall.boards else ""
    words = [summary.plan or "no plan", boards, counted(summary.runs, "run")]
    ends = filter(None, [summary.first_run_at, summary.last_run_at])
    words.append(" to ".join(dict.fromkeys(f"{end.astimezone():%Y-%m-%d}" for end in ends)))
    shown = ("since", "until", "station", "operator", "firmware", "lot", "serial")
    words += [f"{key} {summary.filters[key]}" for key in shown if key in summary.filters]
    return ", ".join(filter(None, words))


def left_out(summary: Summary) -> str:
    return ", ".join(
        _LEFT_OUT[why].format(runs=counted(count, "run")) for why, count in summary.left_out.items()
    )


def first_pass(found: Yield) -> str:
    low, high = found.first_pass_interval_percent or (0.0, 100.0)
    return (
        f"{found.passed_first} of {found.boards}; 95 % interval {percent(low)} to {percent(high)}"
    )


def final(found: Yield) -> str:
    passed = f"{found.passed_finally} of {found.boards}"
    return f"{passed}; {found.marginal} marginal, {found.retested} retested"


def cautions(summary: Summary) -> list[str]:
    few = f"with fewer than {_FEW_BOARDS} boards, Cpk and Ppk are rough"
    errors = "rig errors count as boards that did not pass, and their values are included"
    unjudged = (
        f"the yield leaves out {counted(summary.boards_without_verdict, 'board')} with nothing but "
        "rig errors; a dead board, or one too near a limit to decide, looks like that"
    )
    return [
        *summary.warnings,
        *[unjudged] * bool(summary.boards_without_verdict),
        *filter(None, map(_partial, summary.measurements)),
        *[few] * (0 < summary.overall.boards < _FEW_BOARDS),
        *[errors] * ("errors" in summary.filters),
    ]


def _partial(each: Characteristic) -> str | None:
    """What is left out is no random sample: a bound, for one, is always at the same end."""
    found = each.distribution
    total = found.count + found.unusable
    if found.ppk is None or found.unusable <= _MUCH_LEFT_OUT * total:
        return None
    return (
        f"the figures of {each.label} describe only {found.count} of its {total} values; "
        "the rest were skipped, missing or only a bound"
    )


def pareto(failures: Sequence[Failure]) -> Grid:
    rows = [
        [f.name, str(f.boards), percent(f.percent), percent(f.cumulative_percent), _channels(f)]
        for f in failures
    ]
    return Grid(["Failed at first", "Boards", "Share", "Cumulative", "Channel (boards)"], rows)


def yields(factor: str, groups: Sequence[Yield]) -> Grid:
    rows = [
        [g.label, str(g.boards), percent(g.first_pass_percent), percent(g.final_percent)]
        for g in groups
    ]
    return Grid([factor.capitalize(), "Boards", "First pass", "Final"], rows)


def capability(measurements: Sequence[Characteristic]) -> Grid:
    rows: list[list[Cell]] = []
    for each in measurements:
        found = each.distribution
        numbers = [_number(value, found.sd) for value in (found.mean, found.sd)]
        indices = [_index(found.cpk), _index(found.ppk)]
        rows.append([titled(each), *numbers, _limits(each), str(found.outside or ""), *indices])
    return Grid(["Measurement", "Mean", "SD", "Limits", "Out", "Cpk", "Ppk"], rows)


def details(each: Characteristic) -> list[str]:
    found, lines = each.distribution, []
    if found.count:
        low, middle, high = (
            _number(value, found.sd) for value in (found.minimum, found.median, found.maximum)
        )
        span = formatting.with_unit(f"{low} to {high}" if found.sd else middle, each.unit)
        amount = f"{counted(found.count, 'value')} of {counted(found.boards, 'board')}"
        lines.append(f"{amount}: {span}" + f", median {middle}" * bool(found.sd))
    if found.unusable:
        lines.append(f"{found.unusable} left out: skipped, missing or only a bound")
    if found.histogram and (far := found.histogram.below + found.histogram.above):
        lines.append(f"{counted(far, 'far outlier')} not drawn, but in the mean, SD and indices")
    if found.worst_channel_ppk is not None:
        where = formatting.channels_text([found.worst_channel])
        lines.append(f"lowest Ppk: {found.worst_channel_ppk:.2f}, of {where}")
    return lines


def levels(each: Characteristic, factor: str, groups: Sequence[Yield]) -> Grid:
    own = each.levels[factor]
    rows = [
        [group.label, str(boards), _number(mean, sd), _number(sd, sd)]
        for group, boards, mean, sd in zip(groups, own.boards, own.mean, own.sd, strict=True)
        if boards
    ]
    return Grid([factor.capitalize(), "Boards", titled(each), "SD of boards"], rows)


def shift(each: Characteristic, found: Shift) -> str:
    size = abs(found.difference)
    moved = formatting.with_unit(_number(size, size), each.unit)
    moved += f" {'higher' if found.difference > 0 else 'lower'}"
    where = f"from {found.group} on than before"
    if found.factor in FACTORS:
        where = f"with {found.factor} {found.group} than with the rest"
    in_sd = f"{size / found.sd:.1f} SD, " if found.sd > size / 1e6 else ""
    return f"{each.label} is {moved} {where} ({in_sd}{counted(found.boards, 'board')})"


def no_shift(summary: Summary) -> str:
    sizes = ([group.boards for group in groups] for groups in summary.yield_by.values())
    if all(len(each) < 2 or sum(each) < 2 * FEWEST_BOARDS for each in sizes):
        return "too few boards or groups to tell"
    return "none stands out, by time, station, firmware or lot"


def design(study: Gauge) -> str:
    who = f"{counted(len(study.appraisers), study.factor)} ({', '.join(study.appraisers)})"
    text = f"{counted(study.boards, 'board')} × {who} × {study.trials} trials"
    return text + f"; {counted(study.runs_unused, 'run')} not used" * bool(study.runs_unused)


def gauge_cautions(study: Gauge) -> list[str]:
    few = f"with fewer than {_FEW_IN_A_STUDY} boards, Part, Of total and ndc are rough"
    why = "no two boards have a value in every run, under the same conditions and limits"
    unstudied = f"no study of {', '.join(study.incomplete)}: {why}"
    return [*[unstudied] * bool(study.incomplete), *[few] * (study.boards < _FEW_IN_A_STUDY)]


def gauge(study: Gauge) -> Grid:
    """Without what never varied, such as counts that were always zero."""
    rows: list[list[Cell]] = []
    for line in (line for line in study.measurements if line.gauge_sd or line.part_sd):
        spreads = (line.repeatability_sd, line.reproducibility_sd, line.part_sd)
        shares = [_share(line.percent_of_tolerance), percent(line.percent_of_variation)]
        categories = str(line.distinct_categories or "")
        title = titled(line) + f", {line.boards} boards only" * (line.boards < study.boards)
        rows.append([title, *shares, categories, *(_number(sd, sd) for sd in spreads)])
    return Grid(["Gauge R&R", "Of limits", "Of total", "ndc", "Repeat", "Reprod.", "Part"], rows)


def titled(each: Characteristic | GaugeLine) -> str:
    unit = formatting.symbol(each.unit)
    return f"{each.label} ({unit})" if unit else each.label


def _limits(each: Characteristic) -> str:
    row = Measurement(name=each.name, value=None, unit=each.unit, low=each.low, high=each.high)
    return formatting.limit_text([row], unit=False)


def _number(value: float | None, spread: float | None) -> str:
    return "" if value is None else formatting.rounded(value, spread)


def _index(value: float | None) -> Cell:
    if value is None or not math.isfinite(value):
        return ""
    text = f"{math.floor(value * 100) / 100:.2f}" if abs(value) < 100 else f"{value:.3g}"
    if value >= _CAPABLE:
        return text
    return Rated(text, "marginal" if value >= _BARELY_CAPABLE else "fail")


def _share(value: float | None) -> Cell:
    if value is None or value <= _GOOD_GAUGE:
        return percent(value)
    return Rated(percent(value), "marginal" if value <= _TOLERABLE_GAUGE else "fail")


def _channels(failure: Failure) -> str:
    most = [f"{channel} ({count})" for channel, count in failure.channels.items()]
    return ", ".join(most[:3]) + f", {len(most) - 3} more" * (len(most) > 3)
