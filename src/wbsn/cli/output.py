"""Prints messages, prompts and run results to the terminal."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import typer

if TYPE_CHECKING:
    from wbsn.hil.runs import Run


def print_now(text: str) -> None:
    """Print and flush, so that a long-running command's output reaches a pipe at once."""
    print(text, flush=True)


def print_warning(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


def print_error(text: str) -> None:
    print(f"error: {text}", file=sys.stderr)


def prompt_operator(text: str) -> None:
    """Show an instruction and wait for Enter. Raise EOFError if standard input is closed."""
    print(f"{text}\nThen press Enter.", file=sys.stderr, flush=True)
    if not sys.stdin.readline():
        raise EOFError


def finish_run(run: "Run", *, as_json: bool, junit: Path | None = None) -> NoReturn:
    """Print the result of a run, write its JUnit file if asked, and exit with its status."""
    from wbsn._util.atomic import write_text
    from wbsn.hil import reports

    if junit:
        write_text(junit, reports.render_junit(run.record))
    if as_json:
        print(reports.to_json(run.record))
        if run.record.error:
            print_error(run.record.error)
    else:
        reports.terminal.print_record(run.record)
        print(f"\nReport: {run.report_path}")
    raise typer.Exit(run.record.exit_status)
