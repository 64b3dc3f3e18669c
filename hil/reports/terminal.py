"""Terminal output: safe lines and tables, and a record's summary in 80 columns."""

from collections.abc import Iterable, Iterator, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from wbsn.hil.reports import formatting, grouping
from wbsn.hil.reports.grouping import Family, Rows, VerdictGroup
from wbsn.hil.results.record import Record

STYLES = {"pass": "green", "marginal": "yellow", "fail": "red", "error": "magenta"}
_COLUMN_GAP = 2
_ASCII = {"≤": "<=", "≥": ">=", "±": "+-", "µ": "u", "–": "-", "Ω": "ohm", "√": "rt", "×": "x"}
_ASCII |= {"→": "->"}


class Screen:
    """Prints lines and tables to standard output, and never interprets their text as markup."""

    def __init__(self, console: Console | None = None) -> None:
        self._console = console or Console()
        self.width = self._console.width

    def text(self, content: str, style: str = "") -> Text:
        """Return styled text that is printable in the output's encoding."""
        content, encoding = formatting.printable(content), self._console.encoding
        if not encoding.startswith("utf"):
            content = content.translate(str.maketrans(_ASCII))
            content = content.encode(encoding, "backslashreplace").decode(encoding)
        return Text(content, style)

    def line(self, *parts: Text) -> None:
        self._console.print(Text("  ").join(part for part in parts if part))

    def notes(self, label: str, notes: Iterable[str], style: str = "bold") -> None:
        """Print each note after the label, with a hanging indent."""
        for note in notes:
            head = self.text(label.ljust(8) + " ", style)
            for index, line in enumerate(
                self.text(note).wrap(self._console, self.width - len(head))
            ):
                line.rstrip()
                self._console.print((Text(" " * len(head)) if index else head) + line)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Text]]) -> None:
        table = Table(box=None, padding=(0, _COLUMN_GAP, 0, 0), pad_edge=False, header_style="dim")
        for title in header:
            table.add_column(self.text(title), overflow="fold")
        for row in rows:
            table.add_row(*row)
        self.line()
        with self._console.capture() as capture:
            self._console.print(table)
        for line in Text.from_ansi(capture.get()).split():
            line.rstrip()  # padding would wrap in a narrower log viewer
            self._console.print(line)


_FINDINGS_SHOWN = 12
_SCREENFUL = 15
_Column = list[str]  # a heading, then a cell for each channel


def print_record(record: Record, console: Console | None = None) -> None:
    """Print the verdict, then any problems, then the values."""
    screen = Screen(console)
    families = grouping.families(record.measurements)
    _headline(screen, record)
    screen.notes("Error", [record.error] if record.error else [], "bold magenta")
    screen.notes("Cause", record.diagnosis)
    failed = [
        x for x in _findings(families, "fail") if x.partition(": ")[2] not in record.diagnosis
    ]
    screen.notes("Failed", failed, "bold red")
    screen.notes("Marginal", _findings(families, "marginal"), "bold yellow")
    if record.source is not None and record.verdict is None:
        _channel_tables(screen, families)
    elif families:
        _summary(screen, families)
    _footnotes(screen, record, families)
    if record.verdict and len(families) > _SCREENFUL:  # by now the first line has scrolled away
        screen.line()
        _headline(screen, record)


def _headline(screen: Screen, record: Record) -> None:
    verdict = record.verdict or ""
    cause = f" ({record.cause.replace('_', ' ')})" if record.cause else ""
    about = [formatting.plan_name(record), record.serial, record.source]
    if record.signal_seconds is not None:
        about.append(f"{formatting.signal_time_text(record.signal_seconds)} of signal")
    screen.line(
        screen.text(verdict.upper() + cause, f"bold reverse {STYLES.get(verdict, '')}"),
        screen.text("SIMULATED" if record.simulated else "", "bold reverse"),
        screen.text(", ".join(filter(None, about))),
    )


def _findings(families: Sequence[Family], verdict: str) -> list[str]:
    found = grouping.findings(families, verdict)
    lines = [_finding(finding) for finding in found[:_FINDINGS_SHOWN]]
    if rest := found[_FINDINGS_SHOWN:]:
        lines.append("and more of " + ", ".join(dict.fromkeys(each.family.name for each in rest)))
    return lines


def _finding(finding: VerdictGroup) -> str:
    worst = finding.worst
    label = f"{worst.name} {finding.where}".rstrip()
    if worst.verdict == "skipped" or (worst.reason and worst.unit == "count"):
        return f"{label}: {worst.reason}"
    about = [finding.family.distinguishing_conditions([worst]), *formatting.remarks(worst)]
    if len(finding.rows) > 1:
        about.append(f"worst of {len(finding.rows)}")
    remark = ", ".join(filter(None, about))
    text = f"{label}: {formatting.result_text([worst])}, limit {formatting.limit_text([worst])}"
    return f"{text} ({remark})" if remark else text


def _summary(screen: Screen, families: Sequence[Family]) -> None:
    brief = sum(len(family.lines) for family in families) > _SCREENFUL
    table = []
    for family in families:
        lines = family.brief_lines if brief else family.lines
        table += [_line(screen, family, rows, family.label(rows, lines)) for rows in lines]
    screen.table(["measurement", "result", "limit", ""], table)


def _line(screen: Screen, family: Family, rows: Rows, about: str) -> list[Text]:
    verdict = grouping.worst_verdict(rows) or ""
    count = sum((row.verdict or "") == verdict for row in rows)
    word = verdict.upper() if verdict == "fail" else verdict
    return [
        screen.text(family.name) + screen.text(f" {about}".rstrip(), "dim"),
        screen.text(formatting.result_text(grouping.measured(rows))),
        screen.text(formatting.limit_text(rows, unit=False)),
        screen.text(word if count == len(rows) else f"{count} {word}", STYLES.get(verdict, "")),
    ]


def _channel_tables(screen: Screen, families: Sequence[Family]) -> None:
    """Print a table with a row per channel. Columns that do not fit go in further tables."""
    rows = [row for family in families for row in family.rows]
    channels = list(dict.fromkeys(row.channel for row in rows))
    labels = ["channel", *("all" if channel is None else channel for channel in channels)]
    columns = [_column(family, each, channels) for family in families for each in family.points]
    for fitting in _split_to_fit(columns, screen.width - _width(labels)):
        header, *lines = zip(labels, *fitting, strict=True)
        screen.table(header, (list(map(screen.text, line)) for line in lines if any(line[1:])))


def _column(family: Family, rows: Rows, channels: Sequence[str | None]) -> _Column:
    by_channel = grouping.by_channel(rows)
    if family.unit == "s":  # The times of edges range from nanoseconds to hours.
        times = (map(formatting.time_text, by_channel.get(channel, ())) for channel in channels)
        return [family.heading(rows).removesuffix(" (s)"), *map(", ".join, times)]
    cells = (
        formatting.result_text(by_channel[channel], unit=False) if channel in by_channel else ""
        for channel in channels
    )
    return [family.heading(rows), *cells]


def _split_to_fit(columns: Sequence[_Column], room: int) -> Iterator[list[_Column]]:
    fitting: list[_Column] = []
    for column in columns:
        if fitting and sum(map(_width, [*fitting, column])) > room + _COLUMN_GAP:
            yield fitting
            fitting = []
        fitting.append(column)
    if fitting:
        yield fitting


def _width(column: _Column) -> int:
    return max(map(len, column)) + _COLUMN_GAP


def _footnotes(screen: Screen, record: Record, families: Sequence[Family]) -> None:
    steps = [
        f"{names}: {reason}" for reason, names in grouping.incomplete_steps(record.steps).items()
    ]
    skipped = [*steps, *_findings(families, "skipped")]
    remarks = list(_remarks(record.measurements))
    if skipped or remarks or record.warnings or record.not_tested:
        screen.line()
    screen.notes("Skipped", skipped)
    screen.notes("Note", remarks)
    screen.notes("Untested", record.not_tested)
    screen.notes("Warning", record.warnings, "bold yellow")


def _remarks(rows: Rows) -> Iterator[str]:
    for remark, marked in grouping.remarks(rows).items():
        names = ", ".join(dict.fromkeys(row.name for row in marked))
        where = formatting.channels_text(row.channel for row in marked)
        yield f"{names} {where}".rstrip() + f": {remark}"
