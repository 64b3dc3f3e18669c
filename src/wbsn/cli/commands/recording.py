"""The commands that record or display a live network of sensor units."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from wbsn.cli import options, output
from wbsn.errors import InputError, RigError


def record(
    out: Annotated[Path, Option(metavar="FILE.wbsn", help="The file to write.")],
    listen: Annotated[
        list[str] | None,
        Option(
            metavar="URL",
            help="Accept units at tcp://HOST:PORT or serial://PORT?baud=N. May be repeated.",
            show_default="tcp://127.0.0.1:5000",
        ),
    ] = None,
    units: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Start once this many units have joined.",
            show_default="1, or the number of --serial options",
        ),
    ] = None,
    seconds: Annotated[
        float | None,
        Option(metavar="S", help="Seconds to record from each unit.", show_default="until Ctrl-C"),
    ] = None,
    serial: Annotated[
        list[str] | None, Option(metavar="SN", help="Accept only these units. May be repeated.")
    ] = None,
    band: Annotated[
        list[str] | None,
        Option(
            metavar="[SN=]eeg|emg",
            help="The band of all units, or of one. May be repeated.",
            show_default="each unit's current band",
        ),
    ] = None,
    labels: Annotated[
        list[str] | None,
        Option(
            metavar="SN=A,B,...",
            help="Name a unit's channels, starting at channel 1. May be repeated.",
        ),
    ] = None,
    sync: Annotated[
        str | None,
        Option(metavar="URL", help="Drive this sync transmitter, and store its pulse times."),
    ] = None,
    sync_period: Annotated[
        float, Option(metavar="S", help="The mean time between sync pulses, in seconds.")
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
        Option(
            metavar="S", help="Seconds to wait for a reply, and at the end for a disconnected unit."
        ),
    ] = 10.0,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing file.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Record a network of sensor units to a .wbsn file. See docs/recording.md."""
    from rich.console import Console

    from wbsn._util.strict_json import strict_json
    from wbsn.host.recorder.run import RecordOptions
    from wbsn.host.recorder.run import record as record_network

    request = RecordOptions(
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
    summary = record_network(request, Console(stderr=True))
    if as_json:
        print(strict_json(summary.to_json()))
    elif summary.path:
        summary.show(Console())
    if summary.error:
        raise RigError(summary.error)


def view(
    listen: Annotated[
        list[str] | None,
        Option(
            metavar="URL",
            help="Accept units at tcp://HOST:PORT or serial://PORT?baud=N. May be repeated.",
        ),
    ] = None,
    sim: Annotated[bool, Option("--sim", help="Watch a simulated network.")] = False,
    units: Annotated[
        int | None, Option(help="With --sim: the number of units.", show_default="9")
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Store recordings here.")] = Path("recordings"),
    serial: Annotated[
        list[str] | None, Option(metavar="SN", help="Accept only these units. May be repeated.")
    ] = None,
    band: Annotated[
        list[str] | None,
        Option(metavar="[SN=]eeg|emg", help="The band of all units, or of one. May be repeated."),
    ] = None,
    sync: Annotated[
        str | None,
        Option(metavar="URL", help="Drive this sync transmitter, and record its pulse times."),
    ] = None,
    impedance_limit: Annotated[
        float,
        Option(
            metavar="KOHM", help="Flag electrodes whose impedance is above this limit, in kilohms."
        ),
    ] = 50.0,
    http: options.Http = "127.0.0.1:8001",
    token: options.Token = None,
    seed: options.Seed = None,
    fault: options.Faults = None,
) -> None:
    """Serve a live view of a network of sensor units, with a record button. See docs/view.md."""
    if bool(listen) == sim:
        raise InputError("give either --listen URL or --sim")
    if not sim and (fault or seed is not None or units is not None):
        raise InputError(
            "--units, --seed and --fault go with --sim; every unit that connects is shown"
        )
    from wbsn.hil.web import require_web

    require_web()
    from wbsn.hil.web.live_view.app import serve_view
    from wbsn.hil.web.live_view.state import LiveViewState
    from wbsn.hil.web.server import Server
    from wbsn.host.driver.sync import SyncUnit
    from wbsn.host.network import Network
    from wbsn.host.recorder.run import by_serial

    bands = by_serial("--band", band or ())
    with Server(http, token) as server, ExitStack() as stack:
        network = Network(
            listen or "tcp://127.0.0.1:0", serials=serial, band=bands.pop("", None), bands=bands
        )
        stack.enter_context(network)
        if sim:
            from wbsn.hil.sim import SimulatedNetwork

            count = 9 if units is None else units
            simulated = SimulatedNetwork(network.url, count, seed=seed or 0, faults=fault or ())
            stack.enter_context(simulated)
            sync = sync or simulated.transmitter_url
        transmitter = stack.enter_context(SyncUnit.open(sync)) if sync else None
        state = LiveViewState(network, out, transmitter=transmitter, limit_kohm=impedance_limit)
        serve_view(state, server, output.print_now)
