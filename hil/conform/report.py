"""The result of a conformance run, and how it is printed."""

import re
from collections import Counter
from collections.abc import Iterator
from textwrap import wrap
from typing import Literal, Self

from pydantic import BaseModel
from rich.console import Console

from wbsn.hil.conform.rules import Transmission
from wbsn.hil.reports.terminal import STYLES, Screen
from wbsn.hil.results.record import Record
from wbsn.host.driver.log import shortened
from wbsn.host.frame_dump import FrameSplitter, describe_damage, describe_frame, message_in

_ROW_BYTES, _SHOWN_ROWS = 24, 4
_LOG_LINES = 10
_LABELS: dict[str, str] = {"pass": "pass", "fail": "FAIL", "skipped": "skipped"}


class Evidence(BaseModel, frozen=True):
    """Bytes that were sent over the link, with their decoded meaning."""

    sender: Literal["host", "unit"]
    hex: str
    meaning: str

    @classmethod
    def of(cls, line: Transmission) -> Self:
        splitter = FrameSplitter()
        meanings = [
            describe_frame(piece.frame, message_in(piece.frame))
            if piece.frame
            else f"({describe_damage(piece.data)})"
            for piece in splitter.feed(line.data) + splitter.flush()
            if any(piece.data)
        ]
        meaning = "; ".join(meanings[:3]) + "; ..." * (len(meanings) > 3)
        return cls(sender=line.sender, hex=line.data.hex(" "), meaning=meaning)


class RuleResult(BaseModel, frozen=True):
    """The verdict on one rule for one unit."""

    unit: str  # its role
    rule: str
    verdict: Literal["pass", "fail", "skipped"]
    detail: str | None = None
    partial: bool = False  # passed, but `detail` names a part that was not checked
    evidence: tuple[Evidence, ...] = ()


class Conformance(Record):
    """The record of a conformance run, with a result for each rule and unit."""

    rules: tuple[RuleResult, ...] = ()
    log: tuple[str, ...] = ()  # the latest lines from the units and the console

    @property
    def failures(self) -> list[RuleResult]:
        return [result for result in self.rules if result.verdict == "fail"]


def print_conformance(
    report: Conformance, console: Console | None = None, *, every_rule: bool = False
) -> None:
    """Print the failures with their bytes, then what was not checked, then the verdict."""
    screen = Screen(console)
    for result in report.failures:
        screen.line(screen.text(f"FAIL {result.unit} {result.rule}", "bold red"))
        screen.notes("", [result.detail or ""])
        for evidence in result.evidence:
            screen.notes(f"  {evidence.sender}", [evidence.meaning], "")
            for row in _hex_rows(evidence.hex):
                screen.line(screen.text(" " * 4 + row, "dim"))
        screen.line()
    if report.verdict != "pass" and report.log:
        screen.line(screen.text("The units' log", "bold"))
        for line in shortened(report.log, _LOG_LINES, _LOG_LINES):
            screen.line(screen.text(f"  {line}"))
        screen.line()
    for (verdict, detail), names in _remarks(report, every_rule).items():
        screen.notes(_LABELS[verdict], [": ".join(filter(None, (names, detail)))], "")
    _show_units(screen, report)
    screen.notes("error", filter(None, [report.error]), STYLES["error"])
    verdict = report.verdict or "error"
    simulated = screen.text("SIMULATED: not a test of hardware" * report.simulated, "yellow")
    screen.line(screen.text(verdict.upper(), f"bold {STYLES[verdict]}"), simulated)


def _hex_rows(text: str) -> Iterator[str]:
    short = re.sub(r"00( 00){63,}", lambda run: f"00×{len(run[0]) // 3 + 1}", text)
    rows = wrap(short, 3 * _ROW_BYTES)
    yield from rows[:_SHOWN_ROWS]
    if len(rows) > _SHOWN_ROWS:
        yield f"... {len(text) // 3 + 1} bytes in total; use --json to see them all"


def _remarks(report: Conformance, every_rule: bool) -> dict[tuple[str, str | None], str]:
    """Group the results that have the same verdict and detail, so that they share a line."""
    groups: dict[tuple[str, str | None], list[RuleResult]] = {}
    for result in report.rules:
        if (
            result.verdict == "skipped"
            or result.partial
            or (every_rule and result.verdict == "pass")
        ):
            groups.setdefault((result.verdict, result.detail), []).append(result)
    return {key: _names(results, len(report.units) > 1) for key, results in groups.items()}


def _names(results: list[RuleResult], name_units: bool) -> str:
    rules = ", ".join(dict.fromkeys(result.rule for result in results))
    units = ", ".join(dict.fromkeys(result.unit for result in results))
    return f"{rules} ({units})" if name_units else rules


def _show_units(screen: Screen, report: Conformance) -> None:
    rows = []
    for unit in report.units:
        tally = Counter[str](result.verdict for result in report.rules if result.unit == unit.role)
        cells = unit.role, unit.serial, unit.firmware, *(str(tally[each]) for each in _LABELS)
        rows.append([screen.text(cell) for cell in cells])
    if rows:
        screen.table(("unit", "serial", "firmware", "passed", "failed", "skipped"), rows)
        screen.line()
