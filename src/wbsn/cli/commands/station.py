"""`wbsn station`."""

import itertools
import zlib
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from wbsn.cli import benches, indexing, serving

if TYPE_CHECKING:
    from wbsn.hil.config.bench import Bench
    from wbsn.hil.web.station.station import BenchFor


def command(
    bench: benches.BenchFile = None,
    sim: benches.Sim = False,
    plan: Annotated[str, Option(help="A plan's name, or a TOML file.")] = "production",
    out: Annotated[Path, Option(metavar="DIR", help="Where the runs are kept.")] = Path("runs"),
    db: indexing.Database = None,
    http: serving.Http = "127.0.0.1:8000",
    token: serving.Token = None,
    serial_pattern: Annotated[
        str | None, Option(metavar="REGEX", help="What the whole of a scan must match.")
    ] = None,
    max_failures: Annotated[
        int, Option(min=0, help="Refuse a board that failed this often in a row. 0: never.")
    ] = 3,
    station: Annotated[
        str | None, Option(help="For the records.", show_default="this host's name")
    ] = None,
    operator: Annotated[str | None, Option(help="Until it is changed on the page.")] = None,
    lot: Annotated[str | None, Option(help="Until it is changed on the page.")] = None,
    seed: benches.Seed = None,
    fault: benches.Faults = None,
) -> None:
    """Serve the page on which an operator tests boards."""
    from wbsn.hil.web import require_web

    require_web()
    from wbsn.hil.plans import Plan
    from wbsn.hil.web.server import Server
    from wbsn.hil.web.station.serve import serve_station
    from wbsn.hil.web.station.station import Setup, Station

    named = {"name": station, "serial_pattern": serial_pattern}
    given: dict[str, Any] = {key: text for key, text in named.items() if text}
    setup = Setup(plan=Plan.load(plan), runs=out, max_failures=max_failures, **given)
    with Server(http, token) as server:
        tester = Station(setup, _benches(bench, sim, seed, fault, station))
        with tester.memory.claimed():
            tester.sign_in(operator, lot)
            serve_station(tester, server, db, serving.say)


def _benches(
    bench: Path | None, sim: bool, seed: int | None, faults: list[str] | None, station: str | None
) -> "BenchFor":
    """With --sim a serial always has the same board, and each test at each station new noise."""
    noises = itertools.count(zlib.crc32(ascii((seed or 0, station)).encode()) << 20)

    def bench_for(serial: str) -> AbstractContextManager["Bench"]:
        if not sim:
            return benches.chosen_bench(bench, sim, seed=seed, faults=faults)
        board = zlib.crc32(f"{seed or 0}:{serial}".encode())
        return benches.chosen_bench(
            bench, sim, seed=next(noises), unit_seed=board, faults=faults, serial=serial
        )

    return bench_for
