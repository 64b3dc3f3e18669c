"""`wbsn align`."""

from pathlib import Path
from typing import Annotated

import typer

from wbsn.cli import benches, file_options
from wbsn.cli.share_bar import share_bar

Texts = list[str] | None


def command(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="REFERENCE OTHER...", help="Any readable files; one, if it holds several units."
        ),
    ],
    sync: Annotated[
        Texts,
        typer.Option(
            metavar="[FILE=]CHANNEL", help="Where the pulses are: a channel, events or events:TEXT."
        ),
    ] = None,
    rate: Annotated[
        Texts, typer.Option(metavar="[FILE=]HZ", help="The sample rate, where a file has none.")
    ] = None,
    near: Annotated[
        Texts,
        typer.Option(metavar="[FILE=]S", help="The offset to half a period, for periodic pulses."),
    ] = None,
    stream: Annotated[
        Texts, typer.Option(metavar="NAME", help="Only these streams, the reference first.")
    ] = None,
    pulse_times: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The transmitter's times in s, one a line.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Merge into .wbsn, .edf, .bdf, .csv or .npz."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace --out.")] = False,
    unit: file_options.Unit = None,
    scale_uv: file_options.Scale = None,
    salvage: file_options.Salvage = False,
    as_json: benches.Json = False,
) -> None:
    """Put recordings on the first one's clock, by their sync pulses."""
    from wbsn._util.text import printable
    from wbsn.hil import reports
    from wbsn.hil.reports.alignment import alignment_record
    from wbsn.host import export
    from wbsn.host.alignment.files import align_files
    from wbsn.host.alignment.options import Choices

    if out:
        export.check_target(out, overwrite=overwrite, sources=files)
    choices = Choices(
        sync or (), rate or (), near or (), stream or (), pulse_times, unit, scale_uv, salvage
    )
    with share_bar("Aligning") as progress:
        aligned = align_files(files, choices)
        notes = out and aligned.write(out, overwrite, progress)
    record = alignment_record(aligned, notes or ())
    if as_json:
        print(reports.to_json(record))
        return
    reports.terminal.print_record(record)
    wrote = f"; wrote {out}" if out else ""
    print(printable(f"{aligned.reference.pulses.name} is the reference{wrote}"))
