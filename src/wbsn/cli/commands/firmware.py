"""The firmware developer's commands: the device library and the conformance check."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from wbsn.cli import options, output
from wbsn.cli.progress import ProgressDisplay
from wbsn.errors import InputError


def sdk(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="The destination, which is created if necessary.")
    ],
    force: Annotated[bool, Option("--force", help="Replace files that differ.")] = False,
) -> None:
    """Copy the C device library and its reference firmware into a folder."""
    from wbsn.cext.sdk import copy_sdk

    print(f"{len(copy_sdk(folder, force=force))} files are in {folder}")


def conform(
    link: Annotated[
        str | None,
        Argument(
            metavar="LINK", help="tcp://HOST:PORT, serial://PORT?baud=N or socket://HOST:PORT."
        ),
    ] = None,
    bench: options.BenchFile = None,
    sim: options.Sim = False,
    rule: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Check only this rule and the rules that it depends on."),
    ] = None,
    fresh: Annotated[
        bool, Option("--fresh", help="Also check the defaults of a unit that was just reset.")
    ] = False,
    timeout: Annotated[
        float | None,
        Option(metavar="SECONDS", help="The longest wait for a connection or a reply."),
    ] = None,
    every_rule: Annotated[bool, Option("--all", help="List passed rules too.")] = False,
    fault: options.Faults = None,
    as_json: options.Json = False,
) -> None:
    """Check a unit against the protocol's rules. No person may be connected to the unit."""
    from wbsn.hil.conform import conform as check_conformance
    from wbsn.hil.conform.report import print_conformance
    from wbsn.hil.reports import to_json

    if (link is not None) + (bench is not None) + sim != 1 or (link and fault):
        raise InputError("give one of a link URL, --bench FILE and --sim; --fault goes with --sim")
    with options.interruptible(), ExitStack() as stack:
        report = check_conformance(
            link
            if link is not None
            else stack.enter_context(options.open_bench(bench, sim, faults=fault)),
            rules=rule or (),
            fresh=fresh or sim,
            timeout_s=timeout,
            progress=stack.enter_context(ProgressDisplay()).show_text,
        )
    if as_json:
        print(to_json(report))
        if report.error:
            output.print_error(report.error)
    else:
        print_conformance(report, every_rule=every_rule)
    raise Exit(report.exit_status)
