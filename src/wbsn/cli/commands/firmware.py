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
        Path, Argument(metavar="DIR", help="The destination folder, which is created if necessary.")
    ],
    force: Annotated[bool, Option("--force", help="Replace existing files that differ.")] = False,
) -> None:
    """Write the C device library, its reference firmware and the shim to a folder."""
    from wbsn.cext.sdk import copy_sdk

    print(f"{len(copy_sdk(folder, force=force))} files are in {folder}")


def conform(
    link: Annotated[
        str | None,
        Argument(
            metavar="LINK",
            help="The unit's URL: serial://PORT?baud=N, tcp://HOST:PORT to listen for the unit, "
            "or socket://HOST:PORT to connect to it.",
        ),
    ] = None,
    bench: options.BenchFile = None,
    sim: options.Sim = False,
    firmware_command: Annotated[
        str | None,
        Option(metavar="COMMAND", help="With --sim: run this firmware, and check only its unit."),
    ] = None,
    rule: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Check only this rule and its dependencies. May be repeated."),
    ] = None,
    fresh: Annotated[
        bool, Option("--fresh", help="The unit was just reset, so also check its defaults.")
    ] = False,
    timeout: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="The timeout for a connection, a reply or the next frame.",
            show_default="10, or the bench file's timeout_s",
        ),
    ] = None,
    every_rule: Annotated[bool, Option("--all", help="Also list the rules that passed.")] = False,
    fault: options.Faults = None,
    as_json: options.Json = False,
) -> None:
    """Check that a unit follows the protocol's rules. Do not connect a person to the unit."""
    from wbsn.hil.config.bench import Bench
    from wbsn.hil.conform import conform as check_conformance
    from wbsn.hil.conform.report import print_conformance
    from wbsn.hil.reports import to_json

    if (link is not None) + (bench is not None) + sim != 1:
        raise InputError("give exactly one of a unit's URL, --bench FILE and --sim")
    if link and fault:
        raise InputError("--fault goes with --sim")
    if firmware_command is not None and not sim:
        raise InputError("--firmware-command goes with --sim")
    with options.interruptible(), ExitStack() as stack:
        target: str | Bench
        if link is None:
            opened = options.open_bench(bench, sim, faults=fault, firmware_command=firmware_command)
            target = stack.enter_context(opened)
            if firmware_command is not None:  # The sync units run the simulator's own firmware.
                target = target.model_copy(update={"sync": {}})
        else:
            target = link
        report = check_conformance(
            target,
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
