"""`wbsn info`."""

from pathlib import Path
from typing import Annotated

import typer

from wbsn.cli import benches, file_options
from wbsn.errors import InputError


def command(
    file: Annotated[Path, typer.Argument(help="A recording, or a scope or analyser export.")],
    frames: Annotated[
        bool, typer.Option("--frames", help="List the frames in a raw capture of a link.")
    ] = False,
    rate_hz: file_options.Rate = None,
    unit: file_options.Unit = None,
    scale_uv: file_options.Scale = None,
    salvage: file_options.Salvage = False,
    as_json: benches.Json = False,
) -> None:
    """Describe a file: its streams, channels, rates and lost samples."""
    if frames:
        if as_json:
            raise InputError("--frames lists lines of text, so leave out --json")
        from wbsn.host.frame_dump import describe_frames

        lines = describe_frames(file)
    else:
        from wbsn._util.strict_json import strict_json
        from wbsn.host.formats import read_all, summary

        streams = read_all(file, rate_hz=rate_hz, unit=unit, scale_uv=scale_uv, salvage=salvage)
        description = summary.describe(file, streams)
        lines = iter([strict_json(description)]) if as_json else summary.lines(description)
    for line in lines:
        print(line)
