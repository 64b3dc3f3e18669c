"""`wbsn export`."""

from pathlib import Path
from typing import Annotated

import typer

from wbsn.cli import benches, file_options
from wbsn.cli.share_bar import share_bar


def command(
    file: Annotated[Path, typer.Argument(help="Any file that `wbsn info` reads.")],
    out: Annotated[Path, typer.Argument(help="Ends in .edf, .bdf, .csv, .npz or .wbsn.")],
    stream: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this stream, by name or number.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace existing files.")] = False,
    rate_hz: file_options.Rate = None,
    unit: file_options.Unit = None,
    scale_uv: file_options.Scale = None,
    salvage: file_options.Salvage = False,
    as_json: benches.Json = False,
) -> None:
    """Convert a recording, exact to the count. Several streams give a file each."""
    from wbsn._util.strict_json import strict_json
    from wbsn._util.text import printable
    from wbsn.host import export

    with share_bar("Exporting") as progress:
        written = export.convert(
            file,
            out,
            stream=stream,
            overwrite=overwrite,
            progress=progress,
            rate_hz=rate_hz,
            unit=unit,
            scale_uv=scale_uv,
            salvage=salvage,
        )
    if as_json:
        print(strict_json({"schema": 1, "files": written.paths, "notes": written.notes}))
        return
    for line in [*(f"wrote {p}" for p in written.paths), *(f"note: {n}" for n in written.notes)]:
        print(printable(line))
