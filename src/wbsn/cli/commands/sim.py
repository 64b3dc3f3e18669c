"""The `wbsn sim` command, which serves a simulated bench or network to other programs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from wbsn.errors import InputError


def _option(help: str, metavar: str, panel: str | None = None) -> Any:
    return Option(help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


def sim(
    seed: Annotated[int, _option("Seed for the noise. Default: 0.", "N")] = 0,
    unit_seed: Annotated[
        int | None, _option("Seed for the board and the bench. Default: --seed.", "N")
    ] = None,
    fault: Annotated[
        list[str] | None, _option("Inject a fault, such as noise:7=4.5. May be repeated.", "SPEC")
    ] = None,
    speed: Annotated[
        float | None,
        _option(
            "Speed as a multiple of real time. Default: 1 for streams, unlimited for captures.", "X"
        ),
    ] = None,
    bench_out: Annotated[
        Path | None,
        _option(
            "Write the bench file here, not to standard output. It is removed on exit.",
            "FILE",
            "Bench",
        ),
    ] = None,
    device: Annotated[
        str | None,
        _option("Replace the sensor unit with cyton, cyton_daisy or rhx.", "NAME", "Bench"),
    ] = None,
    firmware_command: Annotated[
        str | None, _option("Run this firmware in the sensor unit.", "COMMAND", "Bench")
    ] = None,
    unit_link: Annotated[
        str | None, _option("The sensor unit's link: tcp (default) or serial.", "LINK", "Bench")
    ] = None,
    generator: Annotated[
        str | None,
        _option(
            "The generator: 33500b (default), 33600a, dg1000z, sdg or wavegen.", "MODEL", "Bench"
        ),
    ] = None,
    scope: Annotated[
        str | None,
        _option(
            "The scope: msox3000 (default), msox2000, msox2000-segmented or ds1000z.",
            "MODEL",
            "Bench",
        ),
    ] = None,
    fixture: Annotated[
        str | None, _option("The relay boards: numato (default), lcus or none.", "KIND", "Bench")
    ] = None,
    serial: Annotated[
        str | None, _option("The sensor unit's serial number.", "SN", "Bench")
    ] = None,
    ideal: Annotated[
        bool,
        Option(
            "--ideal",
            help="Leave out hum, settling and delays. Keep the board within 3 SD of nominal.",
            rich_help_panel="Bench",
        ),
    ] = False,
    connect: Annotated[
        str | None,
        _option("Simulate a network that connects to this host.", "tcp://HOST:PORT", "Network"),
    ] = None,
    units: Annotated[
        int | None, _option("The number of units. Default: 1.", "N", "Network")
    ] = None,
    eeg_units: Annotated[
        int | None, _option("How many units record EEG, not EMG. Default: 1.", "N", "Network")
    ] = None,
    transmitter: Annotated[
        str | None,
        _option(
            "Connect the sync transmitter to this address. Default: a serial port.",
            "URL",
            "Network",
        ),
    ] = None,
) -> None:
    """Run the simulated bench, or a simulated network, until Ctrl-C."""
    shared = _without_none(seed=seed, unit_seed=unit_seed, faults=fault, speed=speed)
    bench = _without_none(
        unit_link=unit_link,
        generator=generator,
        scope=scope,
        fixture=fixture,
        serial=serial,
        device=device,
        firmware_command=firmware_command,
    )
    if firmware_command is not None:
        _reject_options(
            _without_none(serial=serial),
            "cannot be used with --firmware-command, because the firmware reports its own serial",
        )
    network = _without_none(units=units, eeg_units=eeg_units, transmitter=transmitter)
    if connect is None:
        _reject_options(network, "needs --connect tcp://HOST:PORT")
    else:
        _reject_options(
            bench | _without_none(bench_out=bench_out, ideal=ideal or None),
            "applies only to the bench, so it cannot be used with --connect",
        )

    from wbsn.hil.sim.serve import serve_bench, serve_network

    if connect is None:
        serve_bench(bench_out, **shared, **bench, **({"ordinary": False} if ideal else {}))
    else:
        serve_network(connect, **shared, **network)


def _without_none(**values: object) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _reject_options(given: dict[str, Any], reason: str) -> None:
    for name in given:
        raise InputError(f"--{name.replace('_', '-')} {reason}")
