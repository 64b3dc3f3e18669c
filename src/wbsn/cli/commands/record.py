"""`wbsn record`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from wbsn.errors import RigError


def command(
    out: Annotated[Path, Option(metavar="FILE.wbsn", help="The file to write.")],
    listen: Annotated[
        list[str] | None,
        Option(
            metavar="URL",
            help="tcp://HOST:PORT for the units to dial, or serial://PORT?baud=N. May be repeated.",
            show_default="tcp://127.0.0.1:5000",
        ),
    ] = None,
    units: Annotated[
        int | None,
        Option(
            metavar="N", help="Begin once this many have joined.", show_default="all of --serial"
        ),
    ] = None,
    seconds: Annotated[
        float | None,
        Option(metavar="S", help="Of samples from each unit.", show_default="until Ctrl-C"),
    ] = None,
    serial: Annotated[
        list[str] | None, Option(metavar="SN", help="Admit only these units. May be repeated.")
    ] = None,
    band: Annotated[
        list[str] | None,
        Option(
            metavar="[SN=]eeg|emg",
            help="For all units, or for one. May be repeated.",
            show_default="as each unit joins",
        ),
    ] = None,
    labels: Annotated[
        list[str] | None,
        Option(metavar="SN=A,B,...", help="Name a unit's channels, from 1. May be repeated."),
    ] = None,
    sync: Annotated[
        str | None,
        Option(metavar="URL", help="Drive this sync transmitter, and store its pulse times."),
    ] = None,
    sync_period: Annotated[
        float, Option(metavar="S", help="Mean seconds between its pulses.")
    ] = 2.0,
    markers: Annotated[
        bool, Option("--markers", help="Store each line of standard input as an event.")
    ] = False,
    lsl: Annotated[bool, Option("--lsl", help="Also publish live LSL streams.")] = False,
    wait: Annotated[
        float, Option(metavar="S", help="Seconds to wait for the units to join.")
    ] = 120.0,
    timeout: Annotated[
        float,
        Option(metavar="S", help="Seconds to wait for a reply, and at the end for an absent unit."),
    ] = 10.0,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing file.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Record a network of sensor units to a .wbsn file."""
    from rich.console import Console

    from wbsn._util.strict_json import strict_json
    from wbsn.host.recorder.run import Request, record

    request = Request(
        listen=listen or ["tcp://127.0.0.1:5000"],
        out=out,
        units=units,
        seconds=seconds,
        serials=serial or (),
        bands=band or (),
        labels=labels or (),
        sync=sync,
        sync_period_s=sync_period,
        markers=markers,
        lsl=lsl,
        overwrite=overwrite,
        wait_s=wait,
        timeout_s=timeout,
    )
    summary = record(request, Console(stderr=True))
    if as_json:
        print(strict_json(summary.to_json()))
    elif summary.path:
        summary.show(Console())
    if summary.error:
        raise RigError(summary.error)
