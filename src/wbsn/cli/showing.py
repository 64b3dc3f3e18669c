"""A run on the terminal: its progress, then its result."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn, Self

import typer

from wbsn.cli.benches import ask_operator
from wbsn.errors import InputError

if TYPE_CHECKING:
    from wbsn.hil.runs import Progress, Run

JunitFile = Annotated[
    Path | None, typer.Option("--junit", metavar="FILE", help="Also write JUnit XML.")
]


class StepBar:
    """Shown on a terminal only, and on standard error."""

    def __init__(self, out: Path) -> None:
        from rich import progress
        from rich.console import Console

        self._out = out
        self._bar = progress.Progress(
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
            transient=True,
            disable=not sys.stderr.isatty(),
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("")

    def __enter__(self) -> Self:
        if not self._bar.disable:
            print(f"The run will be kept under {self._out.resolve()}", file=sys.stderr)
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def show(self, progress: "Progress") -> None:
        self._bar.update(
            self._task,
            description=progress.current,
            completed=len(progress.outcomes),
            total=len(progress.steps),
        )

    def ask(self, text: str) -> None:
        self.__exit__()
        ask_operator(text)
        if not self._bar.disable:
            self._bar.start()


def require_room(junit: Path | None) -> None:
    """Find out before the run, not after it, that its result cannot be written."""
    if junit is None:
        return
    if junit.is_dir():
        raise InputError(f"--junit needs a file, and {junit} is a folder")
    from wbsn._util.paths import require_writable

    require_writable(junit.parent, "the JUnit file")


def conclude(run: "Run", *, as_json: bool, junit: Path | None = None) -> NoReturn:
    from wbsn._util.atomic import write_text
    from wbsn.hil import reports

    if junit:
        write_text(junit, reports.render_junit(run.record))
    if as_json:
        print(reports.to_json(run.record))
        if run.record.error:
            print(f"error: {run.record.error}", file=sys.stderr)
    else:
        reports.terminal.print_record(run.record)
        print(f"\nReport: {run.report_path}")
    raise typer.Exit(run.record.exit_status)
