"""The `wbsn validate` command, which analyses a study of physiological recordings."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from wbsn.cli import options, output
from wbsn.cli.progress import ProgressDisplay
from wbsn.errors import InputError


def validate(
    study: Annotated[Path | None, Argument(help="The study's TOML file.")] = None,
    example: Annotated[
        Path | None,
        Option(metavar="DIR", help="Write an example study with synthetic recordings to DIR."),
    ] = None,
    out: Annotated[
        Path, Option(metavar="DIR", help="Create the results folder in this directory.")
    ] = Path("runs"),
    as_json: options.Json = False,
) -> None:
    """Measure physiological signals in recordings, and compare devices, tasks or caps."""
    if example is not None and study is None and not as_json:
        from wbsn.hil.validation.study.example import write_example

        print(f"Wrote the example. Run it with: wbsn validate {write_example(example)}")
    elif study is not None and example is None:
        _run_study(study, out, as_json)
    else:
        raise InputError("give either STUDY.toml, or --example DIR alone")


def _run_study(study: Path, out: Path, as_json: bool) -> None:
    from wbsn.hil import reports
    from wbsn.hil.validation.study import report, run_study

    with ProgressDisplay("Analysing") as progress:
        result = run_study(study, out=out, progress=progress.show_fraction)
    if as_json:
        print(reports.to_json(result.record))
        if result.record.error:
            output.print_error(result.record.error)
    else:
        report.print_summary(result)
        print(f"\nReport: {result.report_path}")
    raise Exit(result.record.exit_status)
