"""`wbsn measure`."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wbsn.cli.benches import Json
from wbsn.cli.file_options import Rate, Salvage, Scale, Unit

if TYPE_CHECKING:
    from wbsn.hil.results.record import Record
    from wbsn.host.recording import Recording

command = typer.Typer(help="Measure a recording with the rig's own methods.", no_args_is_help=True)

File = Annotated[Path, typer.Argument(metavar="FILE", help="Any file that `wbsn info` reads.")]
Channels = Annotated[str | None, typer.Option(metavar="A,B", help="Only these channels.")]
Stream = Annotated[str | None, typer.Option(metavar="NAME", help="Only this stream of the file.")]
Pair = tuple[float, float] | None


@command.command()
def noise(
    file: File,
    band: Annotated[Pair, typer.Option(metavar="LOW HIGH", help="Only this band, in Hz.")] = None,
    channels: Channels = None,
    stream: Stream = None,
    rate: Rate = None,
    unit: Unit = None,
    scale: Scale = None,
    salvage: Salvage = False,
    as_json: Json = False,
) -> None:
    """RMS and peak-to-peak noise."""
    from wbsn.hil import measure

    source = _Source(file, channels, stream, rate, unit, scale, salvage)
    source.show(partial(measure.noise, band_hz=band), as_json)


@command.command()
def tone(
    file: File,
    frequency: Annotated[
        float | None, typer.Option(metavar="HZ", help="Roughly; by default the strongest tone.")
    ] = None,
    input_vpp: Annotated[
        str | None, typer.Option(metavar="2mV", help="The applied peak-to-peak, for the gain.")
    ] = None,
    channels: Channels = None,
    stream: Stream = None,
    rate: Rate = None,
    unit: Unit = None,
    scale: Scale = None,
    salvage: Salvage = False,
    as_json: Json = False,
) -> None:
    """Frequency, amplitude, gain, THD, SINAD and SNR of a sine."""
    from wbsn.hil import measure

    volts = None if input_vpp is None else measure.parse_volts(input_vpp)
    source = _Source(file, channels, stream, rate, unit, scale, salvage)
    source.show(partial(measure.tone, frequency_hz=frequency, input_vpp=volts), as_json)


@command.command()
def imd(
    file: File,
    tones: Annotated[
        Pair, typer.Option(metavar="HZ HZ", help="Roughly; by default the two strongest.")
    ] = None,
    channels: Channels = None,
    stream: Stream = None,
    rate: Rate = None,
    unit: Unit = None,
    scale: Scale = None,
    salvage: Salvage = False,
    as_json: Json = False,
) -> None:
    """Third-order intermodulation of two tones."""
    from wbsn.hil import measure

    source = _Source(file, channels, stream, rate, unit, scale, salvage)
    source.show(partial(measure.imd, tones_hz=tones), as_json)


@command.command()
def edges(
    file: File,
    channels: Channels = None,
    stream: Stream = None,
    rate: Rate = None,
    unit: Unit = None,
    scale: Scale = None,
    salvage: Salvage = False,
    as_json: Json = False,
) -> None:
    """How often each channel rises and falls, and when it first rises."""
    from wbsn.hil import measure

    _Source(file, channels, stream, rate, unit, scale, salvage).show(measure.edges, as_json)


@command.command()
def sync(
    file: File,
    reference: Annotated[
        str | None,
        typer.Option(metavar="CHANNEL", help="The transmitter; by default tx, or else the first."),
    ] = None,
    channels: Channels = None,
    stream: Stream = None,
    rate: Rate = None,
    unit: Unit = None,
    scale: Scale = None,
    salvage: Salvage = False,
    as_json: Json = False,
) -> None:
    """Latency, jitter, skew and missed pulses of receivers against a transmitter."""
    from wbsn.hil import measure

    source = _Source(file, channels, stream, rate, unit, scale, salvage)
    source.show(partial(measure.sync, reference=reference), as_json)


@dataclass(frozen=True)
class _Source:
    file: Path
    channels: str | None
    stream: str | None
    rate_hz: float | None
    unit: str | None
    scale_uv: float | None
    salvage: bool

    def show(self, measure: "Callable[..., Record]", as_json: bool) -> None:
        from rich.console import Console

        from wbsn.hil import reports

        names = (
            None if self.channels is None else [x for x in self.channels.split(",") if x.strip()]
        )
        with Console(stderr=True, quiet=not sys.stderr.isatty()).status("Measuring"):
            record = measure(self._streams(), channels=names)
        record = record.model_copy(update={"source": str(self.file)})
        if as_json:
            print(reports.to_json(record))
        else:
            reports.terminal.print_record(record)

    def _streams(self) -> "list[Recording]":
        from wbsn.host import formats

        streams = formats.read_all(
            self.file,
            rate_hz=self.rate_hz,
            unit=self.unit,
            scale_uv=self.scale_uv,
            salvage=self.salvage,
        )
        return streams if self.stream is None else [formats.choose(streams, self.stream, self.file)]
