"""A comparison on the terminal and as a page."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console

from wbsn._util.atomic import write_text
from wbsn.errors import InputError, RigError
from wbsn.hil.compare import plots
from wbsn.hil.compare.changes import Change, Outcome
from wbsn.hil.compare.comparison import Comparison
from wbsn.hil.reports import formatting
from wbsn.hil.reports.console import STYLES, Screen
from wbsn.hil.reports.templating import render_template
from wbsn.hil.results.record import Measurement, Record

HEADLINES = {"pass": "NO REGRESSION", "fail": "REGRESSION", "error": "NO VERDICT"}
_MOVED: dict[Outcome, str] = {"worse": "bold red", "better": "bold green", "changed": "bold yellow"}
_LISTED = 4  # more changes of one measurement share a line


@dataclass(frozen=True)
class Group:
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
        """Which change stands for the group."""
        largest, count = self.largest, len(self.changes)
        parts = [formatting.conditions_text([largest.row]), largest.reason]
        if count > 1:
            where = formatting.channels_text([largest.channel])
            parts[:0] = [f"largest of {count}", where if where != self.where else None]
        return ", ".join(filter(None, parts))


def print_comparison(comparison: Comparison, console: Console | None = None) -> None:
    screen = Screen(console)
    screen.line(
        screen.text(HEADLINES[comparison.verdict], f"bold reverse {STYLES[comparison.verdict]}"),
        screen.text("SIMULATED" if comparison.simulated else "", "bold reverse"),
        screen.text(tally(comparison)),
    )
    screen.notes("Old", [described(comparison.old)], "dim")
    screen.notes("New", [described(comparison.new)], "dim")
    screen.notes("Error", filter(None, [comparison.error]), "bold magenta")
    for outcome, style in _MOVED.items():
        screen.notes(outcome.title(), map(_line, listed(comparison.having(outcome))), style)
    screen.notes("Missing", by_reason(comparison.having("missing")), "bold magenta")
    screen.notes("Unknown", by_reason(comparison.having("unknown")))
    screen.notes("Warning", comparison.warnings, "bold yellow")


def render_html(comparison: Comparison) -> str:
    families = grouped(comparison.measurements)
    return render_template(
        "compare.html",
        comparison=comparison,
        headline=HEADLINES[comparison.verdict],
        tally=tally(comparison),
        moved={outcome: listed(comparison.having(outcome)) for outcome in _MOVED},
        unknowns=list(by_reason(comparison.having("missing", "unknown"))),
        families=families,
        plots=[plot for each in families for plot in plots.differences(each.changes)],
        described=described,
        value=value_text,
        difference=difference_text,
        threshold=threshold_text,
    )


def write_view(comparison: Comparison, path: Path) -> Path:
    """Write the page to an .html file, or to compare.html in a folder."""
    try:
        path = path / "compare.html" if path.is_dir() else path
        if path.suffix.lower() not in (".html", ".htm"):  # which also protects a run's record
            raise InputError(f"the view is a page, so --out needs an .html file, not {path}")
        write_text(path, render_html(comparison))
    except (RigError, OSError) as error:
        raise InputError(f"{error}; choose another place with --out") from error
    return path


def grouped(changes: Sequence[Change]) -> list[Group]:
    named: dict[tuple[str, str], list[Change]] = {}
    for change in changes:
        named.setdefault((change.name, change.unit), []).append(change)
    return [Group(sorted(each, key=lambda change: -change.size)) for each in named.values()]


def listed(changes: Sequence[Change]) -> list[Group]:
    return [
        part
        for group in grouped(changes)
        for part in ([group] if group.changes[_LISTED:] else (Group([c]) for c in group.changes))
    ]


def tally(comparison: Comparison) -> str:
    counts = Counter(change.outcome for change in comparison.measurements)
    words = {"missing": "missing", "same": "unchanged", "unknown": "not compared"}
    order = [*_MOVED, *words]
    return ", ".join(f"{counts[o]} {words.get(o, o)}" for o in sorted(counts, key=order.index))


def by_reason(changes: Sequence[Change]) -> Iterator[str]:
    names: dict[str | None, Counter[str]] = {}
    for change in changes:
        names.setdefault(change.reason, Counter())[change.name] += 1
    for reason, counts in names.items():
        yield f"{reason}: " + ", ".join(f"{name} ({count})" for name, count in counts.items())


def described(record: Record) -> str:
    firmware = next((f"firmware {unit.firmware}" for unit in record.units), None)
    started = record.started_at and record.started_at.strftime("%Y-%m-%d %H:%M:%S")
    parts = [record.serial or record.source, firmware, record.plan and record.plan.name, started]
    return ", ".join(str(part) for part in (*parts, record.verdict) if part)


def value_text(change: Change, row: Measurement | None) -> str:
    """To the digits that show the change, which may be finer than the bench's uncertainty."""
    return "absent" if row is None else formatting.value_text(row, change.threshold)


def difference_text(change: Change) -> str:
    if not change.difference or not change.old or not change.new:
        return "" if change.difference is None else "0"
    number = formatting.rounded(abs(change.difference), change.threshold)
    bounded = change.old.bound or change.new.bound
    words = ["up" if change.difference > 0 else "down", "at least" if bounded else None]
    text = " ".join(filter(None, [*words, formatting.with_unit(number, change.unit)]))
    if change.old.value and not bounded and change.unit not in ("dB", "%", "ppm", "count"):
        percent = abs(100 * change.difference / change.old.value)
        text += f" ({formatting.rounded(percent, percent)} %)"
    return text


def threshold_text(change: Change) -> str:
    if not change.threshold:
        return ""
    return formatting.with_unit(
        f"± {formatting.rounded(change.threshold, change.threshold)}", change.unit
    )


def _line(group: Group) -> str:
    change = group.largest
    subject = f"{change.name} {group.where}".rstrip()
    values = f"{value_text(change, change.old)} → {value_text(change, change.new)}"
    allowed = threshold_text(change) and f"repeats stay within {threshold_text(change)}"
    parts = ", ".join(filter(None, [values, difference_text(change)]))
    return "; ".join(filter(None, [f"{subject}: {parts}", allowed, group.about]))
