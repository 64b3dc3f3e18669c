"""The commands that describe, convert and align recorded files."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wbsn.cli import options
from wbsn.cli.progress import ProgressDisplay
from wbsn.errors import InputError

Texts = list[str] | None


def info(
    file: Annotated[Path, Argument(help="A recording, or a scope or analyser export.")],
    frames: Annotated[
        bool, Option("--frames", help="List the frames in a raw capture of a link.")
    ] = False,
    rate_hz: options.Rate = None,
    unit: options.Unit = None,
    scale_uv: options.ScaleUv = None,
    salvage: options.Salvage = False,
    as_json: options.Json = False,
) -> None:
    """Describe a file: its streams, channels, rates and lost samples."""
    if frames:
        if as_json:
            raise InputError("--frames prints plain text, so leave out --json")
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


def export(
    file: Annotated[Path, Argument(help="Any file that `wbsn info` reads.")],
    out: Annotated[Path, Argument(help="The .edf, .bdf, .csv, .npz or .wbsn file to write.")],
    stream: Annotated[
        str | None, Option(metavar="NAME", help="Export only this stream, given by name or number.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace existing files.")] = False,
    rate_hz: options.Rate = None,
    unit: options.Unit = None,
    scale_uv: options.ScaleUv = None,
    salvage: options.Salvage = False,
    as_json: options.Json = False,
) -> None:
    """Convert a recording, preserving every ADC count. Each stream gets its own file."""
    from wbsn._util.strict_json import strict_json
    from wbsn._util.text import printable
    from wbsn.host.export import convert

    with ProgressDisplay("Exporting") as progress:
        written = convert(
            file,
            out,
            stream=stream,
            overwrite=overwrite,
            progress=progress.show_fraction,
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


def align(
    files: Annotated[
        list[Path],
        Argument(
            metavar="REFERENCE OTHER...",
            help="The files to align. One is enough if it holds several units.",
        ),
    ],
    sync: Annotated[
        Texts,
        Option(
            metavar="[FILE=]CHANNEL",
            help="The source of the pulses: a channel, events or events:TEXT.",
        ),
    ] = None,
    rate: Annotated[
        Texts, Option(metavar="[FILE=]HZ", help="The sample rate, if a file has none.")
    ] = None,
    near: Annotated[
        Texts,
        Option(metavar="[FILE=]S", help="For periodic pulses, the offset to within half a period."),
    ] = None,
    stream: Annotated[
        Texts, Option(metavar="NAME", help="Use only these streams. The first is the reference.")
    ] = None,
    pulse_times: Annotated[
        Path | None,
        Option(metavar="FILE", help="The transmitter's pulse times in seconds, one per line."),
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Merge into a .wbsn, .edf, .bdf, .csv or .npz file."),
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace an existing output file.")
    ] = False,
    unit: options.Unit = None,
    scale_uv: options.ScaleUv = None,
    salvage: options.Salvage = False,
    as_json: options.Json = False,
) -> None:
    """Align recordings to the first one's clock, using their sync pulses."""
    from wbsn._util.text import printable
    from wbsn.hil import reports
    from wbsn.hil.reports.alignment import alignment_record
    from wbsn.host.alignment.files import AlignOptions, align_files
    from wbsn.host.export import check_target

    if out:
        check_target(out, overwrite=overwrite, sources=files)
    choices = AlignOptions(
        sync or (), rate or (), near or (), stream or (), pulse_times, unit, scale_uv, salvage
    )
    with ProgressDisplay("Aligning") as progress:
        aligned = align_files(files, choices)
        notes = out and aligned.write(out, overwrite, progress.show_fraction)
    record = alignment_record(aligned, notes or ())
    if as_json:
        print(reports.to_json(record))
        return
    reports.terminal.print_record(record)
    wrote = f"; wrote {out}" if out else ""
    print(printable(f"{aligned.reference.pulses.name} is the reference{wrote}"))
