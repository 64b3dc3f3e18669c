"""A comparison as terminal output and as an HTML page."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console

from wbsn._util.atomic import write_text
from wbsn.errors import InputError, RigError
from wbsn.hil.compare.comparison import Change, Comparison, Outcome
from wbsn.hil.reports import canvas, formatting
from wbsn.hil.reports.canvas import Canvas, Pen
from wbsn.hil.reports.page import PlotImage, render_template
from wbsn.hil.reports.terminal import STYLES, Screen
from wbsn.hil.results.record import Measurement, Record

HEADLINES = {"pass": "NO REGRESSION", "fail": "REGRESSION", "error": "NO VERDICT"}
_MOVED: dict[Outcome, str] = {"worse": "bold red", "better": "bold green", "changed": "bold yellow"}
_MAX_LISTED = 4  # With more changes than this, a measurement gets one shared line.


@dataclass(frozen=True)
class ChangeGroup:
    """Changes of one measurement, the largest first."""

    changes: Sequence[Change]

    @property
    def largest(self) -> Change:
        return self.changes[0]

    @property
    def where(self) -> str:
        return formatting.channels_text(change.channel for change in self.changes)

    @property
    def counts(self) -> Counter[str]:
        return Counter(change.outcome for change in self.changes)

    @property
    def about(self) -> str:
        """A note that says which change represents the group."""
        largest, count = self.largest, len(self.changes)
        parts = [formatting.conditions_text([largest.row]), largest.reason]
        if not (largest.old and largest.new) and largest.row.step:
            parts.insert(0, f"step {largest.row.step}")
        if count > 1:
            where = formatting.channels_text([largest.channel])
            parts[:0] = [f"largest of {count}", where if where != self.where else None]
        return ", ".join(filter(None, parts))


def print_comparison(comparison: Comparison, console: Console | None = None) -> None:
    screen = Screen(console)
    screen.line(
        screen.text(HEADLINES[comparison.verdict], f"bold reverse {STYLES[comparison.verdict]}"),
        screen.text("SIMULATED" if comparison.simulated else "", "bold reverse"),
        screen.text(_outcome_counts_text(comparison)),
    )
    screen.notes("Old", [_describe_run(comparison.old)], "dim")
    screen.notes("New", [_describe_run(comparison.new)], "dim")
    screen.notes("Error", filter(None, [comparison.error]), "bold magenta")
    for outcome, style in _MOVED.items():
        screen.notes(
            outcome.title(), map(_change_line, _listed_groups(comparison.having(outcome))), style
        )
    screen.notes("Missing", _reason_lines(comparison.having("missing")), "bold magenta")
    screen.notes("Unknown", _reason_lines(comparison.having("unknown")))
    screen.notes("Warning", comparison.warnings, "bold yellow")


def render_html(comparison: Comparison) -> str:
    families = _group_by_name(comparison.measurements)
    return render_template(
        "compare.html",
        comparison=comparison,
        headline=HEADLINES[comparison.verdict],
        tally=_outcome_counts_text(comparison),
        moved={outcome: _listed_groups(comparison.having(outcome)) for outcome in _MOVED},
        unknowns=list(_reason_lines(comparison.having("missing", "unknown"))),
        families=families,
        plots=[plot for each in families for plot in _difference_plots(each.changes)],
        described=_describe_run,
        value=value_text,
        difference=difference_text,
        threshold=threshold_text,
    )


def write_view(comparison: Comparison, path: Path) -> Path:
    """Write the page to an .html file, or to compare.html in a folder."""
    try:
        path = path / "compare.html" if path.is_dir() else path
        if path.suffix.lower() not in (".html", ".htm"):  # This also protects a run's record.
            raise InputError(f"--out needs an .html file, not {path}")
        write_text(path, render_html(comparison))
    except (RigError, OSError) as error:
        raise InputError(f"{error}; choose another path with --out") from error
    return path


def _group_by_name(changes: Sequence[Change]) -> list[ChangeGroup]:
    named: dict[tuple[str, str], list[Change]] = {}
    for change in changes:
        named.setdefault((change.name, change.unit), []).append(change)
    return [ChangeGroup(sorted(each, key=lambda change: -change.size)) for each in named.values()]


def _listed_groups(changes: Sequence[Change]) -> list[ChangeGroup]:
    return [
        part
        for group in _group_by_name(changes)
        for part in (
            [group] if group.changes[_MAX_LISTED:] else (ChangeGroup([c]) for c in group.changes)
        )
    ]


def _outcome_counts_text(comparison: Comparison) -> str:
    counts = Counter(change.outcome for change in comparison.measurements)
    words = {"missing": "missing", "same": "unchanged", "unknown": "not compared"}
    order = [*_MOVED, *words]
    return ", ".join(f"{counts[o]} {words.get(o, o)}" for o in sorted(counts, key=order.index))


def _reason_lines(changes: Sequence[Change]) -> Iterator[str]:
    names: dict[str | None, Counter[str]] = {}
    for change in changes:
        names.setdefault(change.reason, Counter())[change.name] += 1
    for reason, counts in names.items():
        yield f"{reason}: " + ", ".join(f"{name} ({count})" for name, count in counts.items())


def _describe_run(record: Record) -> str:
    firmware = next((f"firmware {unit.firmware}" for unit in record.units), None)
    started = record.started_at and record.started_at.strftime("%Y-%m-%d %H:%M:%S")
    parts = [record.serial or record.source, firmware, record.plan and record.plan.name, started]
    return ", ".join(str(part) for part in (*parts, record.verdict) if part)


def value_text(change: Change, row: Measurement | None) -> str:
    """Format a value with enough digits to show the change, even beyond the bench's uncertainty."""
    return "absent" if row is None else formatting.value_text(row, change.threshold)


def difference_text(change: Change) -> str:
    if not change.difference or not change.old or not change.new:
        return "" if change.difference is None else "0"
    number = formatting.rounded(abs(change.difference), change.threshold)
    bounded = change.old.bound or change.new.bound
    words = ["up" if change.difference > 0 else "down", "at least" if bounded else None]
    text = " ".join(filter(None, [*words, formatting.with_unit(number, change.unit)]))
    # A percentage says nothing about a value that lies around zero, such as a skew or an offset.
    around_zero = (change.old.low or 0) < 0 or abs(change.old.value or 0) <= (change.threshold or 0)
    relative = change.unit in ("dB", "%", "ppm", "count")
    if change.old.value and not (bounded or around_zero or relative):
        percent = abs(100 * change.difference / change.old.value)
        text += f" ({formatting.rounded(percent, percent)} %)"
    return text


def threshold_text(change: Change) -> str:
    if not change.threshold:
        return ""
    return formatting.with_unit(
        f"± {formatting.rounded(change.threshold, change.threshold)}", change.unit
    )


def _change_line(group: ChangeGroup) -> str:
    change = group.largest
    label = f"{change.name} {group.where}".rstrip()
    values = f"{value_text(change, change.old)} → {value_text(change, change.new)}"
    allowed = threshold_text(change) and f"repeats stay within {threshold_text(change)}"
    parts = ", ".join(filter(None, [values, difference_text(change)]))
    return "; ".join(filter(None, [f"{label}: {parts}", allowed, group.about]))


_MARKS = {
    "same": Pen(canvas.BLUE, canvas.DOT),
    "better": Pen(canvas.GREEN, canvas.UP),
    "changed": Pen(canvas.AMBER, canvas.DIAMOND),
    "worse": Pen(canvas.RED, canvas.CROSS),
}


def _difference_plots(changes: Sequence[Change]) -> Iterator[PlotImage]:
    """Yield a plot of each channel's change, if the measurement changed.

    Changes are in multiples of the threshold, so that all conditions share one axis.
    """
    drawn = [change for change in changes if change.threshold]
    labels = sorted({change.channel or "all" for change in drawn}, key=formatting.channel_order)
    if len(labels) < 2 or all(change.outcome == "same" for change in drawn):
        return
    plot = Canvas("channel", "change / threshold")
    plot.categories(labels)
    plot.across([-1, 1], Pen(canvas.BLUE, width=0, fill=0.12), "repeatability")
    for outcome, pen in _MARKS.items():
        if alike := [change for change in drawn if change.outcome == outcome]:
            x = [labels.index(change.channel or "all") for change in alike]
            y = [(change.difference or 0) / (change.threshold or 1) for change in alike]
            plot.draw(x, y, pen, outcome)
    yield PlotImage(changes[0].name, plot.image())
