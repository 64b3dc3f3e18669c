"""`wbsn view`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from wbsn.cli import benches, serving
from wbsn.errors import InputError


def command(
    listen: Annotated[
        list[str] | None,
        Option(
            metavar="URL",
            help="tcp://HOST:PORT for the units to dial, or serial://PORT?baud=N. May be repeated.",
        ),
    ] = None,
    sim: Annotated[bool, Option("--sim", help="Watch a simulated network.")] = False,
    units: Annotated[int | None, Option(help="With --sim: how many.", show_default="9")] = None,
    out: Annotated[Path, Option(metavar="DIR", help="For recordings.")] = Path("recordings"),
    serial: Annotated[
        list[str] | None, Option(metavar="SN", help="Admit only these units. May be repeated.")
    ] = None,
    band: Annotated[
        list[str] | None,
        Option(metavar="[SN=]eeg|emg", help="For all units, or for one. May be repeated."),
    ] = None,
    sync: Annotated[
        str | None,
        Option(metavar="URL", help="Drive this sync transmitter, and record its pulse times."),
    ] = None,
    impedance_limit: Annotated[
        float, Option(metavar="KOHM", help="An electrode above this is marked.")
    ] = 50.0,
    http: serving.Http = "127.0.0.1:8001",
    token: serving.Token = None,
    seed: benches.Seed = None,
    fault: benches.Faults = None,
) -> None:
    """Serve a live view of a network of sensor units, with a record button."""
    if bool(listen) == sim:
        raise InputError("give either --listen URL or --sim")
    if not sim and (fault or seed is not None or units is not None):
        raise InputError(
            "--units, --seed and --fault go with --sim; every unit that dials is shown"
        )
    from wbsn.hil.web import require_web

    require_web()
    from wbsn.hil.web.live_view.desk import Desk
    from wbsn.hil.web.live_view.serve import serve_view
    from wbsn.hil.web.server import Server
    from wbsn.host.driver.sync import SyncUnit
    from wbsn.host.network import Network
    from wbsn.host.recorder.run import by_serial

    bands = by_serial("--band", band or ())
    with Server(http, token) as server, ExitStack() as held:
        network = Network(
            listen or "tcp://127.0.0.1:0", serials=serial, band=bands.pop("", None), bands=bands
        )
        held.enter_context(network)
        if sim:
            from wbsn.hil.sim import SimulatedNetwork

            count = 9 if units is None else units
            simulated = SimulatedNetwork(network.url, count, seed=seed or 0, faults=fault or ())
            held.enter_context(simulated)
            sync = sync or simulated.transmitter_url
        transmitter = held.enter_context(SyncUnit.open(sync)) if sync else None
        desk = Desk(network, out, transmitter=transmitter, limit_kohm=impedance_limit)
        serve_view(desk, server, serving.say)
