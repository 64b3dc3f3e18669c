"""The `wbsn measure` commands, which apply the rig's measurements to a recorded file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from wbsn._util.volts import parse_volts
from wbsn.cli.options import Json, ProfileName, Rate, Salvage, ScaleUv, Unit
from wbsn.cli.progress import ProgressDisplay
from wbsn.cli.startup import quick_start

if TYPE_CHECKING:
    from wbsn.hil.results.record import Record
    from wbsn.host.recording import Recording

File = Annotated[Path, Argument(metavar="FILE", help="Any file that `wbsn info` reads.")]
Channels = Annotated[
    str | None, Option(metavar="A,B", help="Measure only these channels. A:D is a range.")
]
StreamName = Annotated[
    str | None, Option(metavar="NAME", help="Measure only this stream of the file.")
]
ModeName = Annotated[
    str | None,
    Option("--mode", metavar="NAME", help="The profile's mode in which the file was recorded."),
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Create a run folder with a report in this directory.")
]
Pair = tuple[float, float] | None


@quick_start()
def noise(
    file: File,
    band: Annotated[
        Pair, Option(metavar="LOW HIGH", help="Measure only this frequency band, in Hz.")
    ] = None,
    profile: ProfileName = None,
    mode: ModeName = None,
    out: Out = None,
    channels: Channels = None,
    stream: StreamName = None,
    rate: Rate = None,
    unit: Unit = None,
    scale: ScaleUv = None,
    salvage: Salvage = False,
    as_json: Json = False,
) -> None:
    """Measure RMS and peak-to-peak noise. With a profile, judge it."""
    from wbsn.hil import measure

    source = _InputFile(file, channels, stream, rate, unit, scale, salvage)
    judged = partial(measure.noise, band_hz=band, profile=profile, mode=mode, out=out)
    source.print_measurement(judged, as_json, out)


@quick_start()
def tone(
    file: File,
    frequency: Annotated[
        float | None,
        Option(
            metavar="HZ", help="The approximate frequency. By default the strongest tone is used."
        ),
    ] = None,
    input_vpp: Annotated[
        str | None,
        Option(metavar="2mV", help="The applied peak-to-peak voltage, needed for the gain."),
    ] = None,
    input_uncertainty: Annotated[
        float,
        Option(metavar="PERCENT", help="With --profile: the uncertainty of --input-vpp (k = 2)."),
    ] = 1.0,
    profile: ProfileName = None,
    mode: ModeName = None,
    out: Out = None,
    channels: Channels = None,
    stream: StreamName = None,
    rate: Rate = None,
    unit: Unit = None,
    scale: ScaleUv = None,
    salvage: Salvage = False,
    as_json: Json = False,
) -> None:
    """Measure a sine's frequency, amplitude, gain, THD and SNR. With a profile, judge them."""
    from wbsn.hil import measure

    volts = None if input_vpp is None else parse_volts(input_vpp)
    source = _InputFile(file, channels, stream, rate, unit, scale, salvage)
    judged = partial(
        measure.tone,
        frequency_hz=frequency,
        input_vpp=volts,
        input_uncertainty_percent=input_uncertainty,
        profile=profile,
        mode=mode,
        out=out,
    )
    source.print_measurement(judged, as_json, out)


@quick_start()
def imd(
    file: File,
    tones: Annotated[
        Pair,
        Option(
            metavar="HZ HZ",
            help="The approximate frequencies. By default the two strongest are used.",
        ),
    ] = None,
    channels: Channels = None,
    stream: StreamName = None,
    rate: Rate = None,
    unit: Unit = None,
    scale: ScaleUv = None,
    salvage: Salvage = False,
    as_json: Json = False,
) -> None:
    """Measure the third-order intermodulation of two tones."""
    from wbsn.hil import measure

    source = _InputFile(file, channels, stream, rate, unit, scale, salvage)
    source.print_measurement(partial(measure.imd, tones_hz=tones), as_json)


@quick_start()
def edges(
    file: File,
    channels: Channels = None,
    stream: StreamName = None,
    rate: Rate = None,
    unit: Unit = None,
    scale: ScaleUv = None,
    salvage: Salvage = False,
    as_json: Json = False,
) -> None:
    """Count each channel's rising and falling edges, and time the first rising edge."""
    from wbsn.hil import measure

    _InputFile(file, channels, stream, rate, unit, scale, salvage).print_measurement(
        measure.edges, as_json
    )


@quick_start()
def sync(
    file: File,
    reference: Annotated[
        str | None,
        Option(
            metavar="CHANNEL",
            help="The transmitter's channel. By default tx, or else the first channel.",
        ),
    ] = None,
    channels: Channels = None,
    stream: StreamName = None,
    rate: Rate = None,
    unit: Unit = None,
    scale: ScaleUv = None,
    salvage: Salvage = False,
    as_json: Json = False,
) -> None:
    """Measure latency, jitter, skew and missed pulses of receivers against a transmitter."""
    from wbsn.hil import measure

    source = _InputFile(file, channels, stream, rate, unit, scale, salvage)
    source.print_measurement(partial(measure.sync, reference=reference), as_json)


@dataclass(frozen=True)
class _InputFile:
    """A file, with the options that say how to read it and which part to measure."""

    file: Path
    channels: str | None
    stream: str | None
    rate_hz: float | None
    unit: str | None
    scale_uv: float | None
    salvage: bool

    def print_measurement(
        self, measure: "Callable[..., Record]", as_json: bool, out: Path | None = None
    ) -> None:
        from wbsn.hil import reports

        names = (
            None if self.channels is None else [x for x in self.channels.split(",") if x.strip()]
        )
        with ProgressDisplay("Measuring"):
            record = measure(self._streams(), channels=names)
        if out is None:  # a saved record is printed as it was saved
            record = record.model_copy(update={"source": str(self.file)})
        if as_json:
            print(reports.to_json(record))
        else:
            reports.terminal.print_record(record)
            if out and record.run_id:
                print(f"\nReport: {out / record.run_id / 'report.html'}")
        raise Exit(record.exit_status)

    def _streams(self) -> "list[Recording]":
        from wbsn.hil.measure.selection import FILE_KEY
        from wbsn.host import formats

        streams = formats.read_all(
            self.file,
            rate_hz=self.rate_hz,
            unit=self.unit,
            scale_uv=self.scale_uv,
            salvage=self.salvage,
        )
        if self.stream is not None:
            streams = [formats.choose(streams, self.stream, self.file)]
        name = self.file.absolute().name
        return [replace(each, details={**each.details, FILE_KEY: name}) for each in streams]
