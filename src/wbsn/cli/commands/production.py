"""The production commands: the operator's station, the run index and the statistics."""

import dataclasses
import itertools
import json
import zlib
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from wbsn.cli import options, output
from wbsn.cli.progress import ProgressDisplay
from wbsn.cli.startup import infrequent_gc
from wbsn.errors import InputError

if TYPE_CHECKING:
    from wbsn.hil.config.bench import Bench
    from wbsn.hil.web.station.station import BenchFor

OptionalText = str | None
Since = Annotated[
    OptionalText,
    Option(metavar="DATE", help="The first day to include, such as today or 2026-03-01."),
]
Until = Annotated[OptionalText, Option(metavar="DATE", help="The last day to include.")]


def station(
    config: Annotated[
        Path | None,
        Option(metavar="FILE", help="A station file. `wbsn example station` writes one."),
    ] = None,
    bench: options.BenchFile = None,
    sim: options.Sim = False,
    device: options.SimDevice = None,
    plan: Annotated[
        OptionalText,
        Option(
            metavar="NAME|FILE",
            help="The name of a plan, or a TOML file.",
            show_default="production",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Save the runs in this folder.", show_default="runs"),
    ] = None,
    db: options.Database = None,
    http: Annotated[
        OptionalText,
        Option(
            metavar="HOST:PORT",
            help="Serve the page here. Any address but loopback requires a token.",
            show_default="127.0.0.1:8000",
        ),
    ] = None,
    token: options.Token = None,
    serial_pattern: Annotated[
        str | None,
        Option(metavar="REGEX", help="A pattern that the whole scanned serial number must match."),
    ] = None,
    max_failures: Annotated[
        int | None,
        Option(
            min=0,
            metavar="N",
            help="Refuse a board after this many tests in a row without a pass. 0 means no limit.",
            show_default="3",
        ),
    ] = None,
    station: Annotated[
        str | None,
        Option(metavar="NAME", help="The station name to record.", show_default="this host's name"),
    ] = None,
    operator: Annotated[str | None, Option(metavar="NAME", help="The initial operator.")] = None,
    lot: Annotated[str | None, Option(metavar="NAME", help="The initial lot.")] = None,
    work_order: Annotated[
        OptionalText, Option(metavar="NAME", help="The initial work order.")
    ] = None,
    seed: options.Seed = None,
    fault: options.Faults = None,
) -> None:
    """Serve the web page on which an operator tests boards."""
    from wbsn.hil.web import require_web

    require_web()
    from wbsn.hil.dut.device import profile_of
    from wbsn.hil.plans import Plan
    from wbsn.hil.runs import OpenBench
    from wbsn.hil.web.server import Server
    from wbsn.hil.web.station.app import serve_station
    from wbsn.hil.web.station.config import StationConfig, StationFile
    from wbsn.hil.web.station.station import Station

    file = StationFile.load(config) if config else StationFile()
    if file.bench and not (bench or sim):
        bench = file.path(file.bench)
    if not (bench or sim):
        raise InputError(
            "give --bench FILE or --sim, or --config with a station file that names a bench file"
        )
    named = {
        "name": station or file.name,
        "serial_pattern": serial_pattern or file.serial_pattern,
        "max_failures": file.max_failures if max_failures is None else max_failures,
    }
    given: dict[str, Any] = {key: value for key, value in named.items() if value is not None}
    profile = profile_of(_load_bench(bench)) if bench else None
    with ExitStack() as stack:
        bench_for = _bench_factory(stack, bench, sim, seed, fault, given.get("name"), device)
        if device is not None:
            with bench_for("SIM") as simulated:
                profile = profile_of(simulated)
        settings = StationConfig(
            plan=Plan.load(plan or file.plan_source, profile),
            runs=out or file.path(file.out),
            db=db or file.db_url,
            file=file,
            **given,
        )
        server = stack.enter_context(Server(http or file.http, token))
        # Another vendor's simulated device comes with a bench of its own for each board.
        keep_open = None if device else stack.enter_context(OpenBench())
        tester = Station(settings, bench_for, output.print_now, keep_open)
        stack.enter_context(tester.state_file.lock())
        tester.sign_in(operator, lot, work_order)
        serve_station(tester, server, output.print_now)


def _load_bench(path: Path) -> "Bench":
    """Load a bench file, and recognize a station file that was given in its place."""
    from wbsn.hil.config.bench import Bench
    from wbsn.hil.web.station.config import StationFile

    try:
        return Bench.load(path)
    except InputError as error:
        try:
            station_keys = StationFile.load(path).model_fields_set - {"name"}
        except InputError:
            raise error from None
        if not station_keys:
            raise
    raise InputError(f"{path} is a station file, not a bench file; it goes after --config")


def _bench_factory(
    stack: ExitStack,
    bench: Path | None,
    sim: bool,
    seed: int | None,
    faults: list[str] | None,
    station: str | None,
    device: str | None = None,
) -> "BenchFor":
    """Return a function that opens the bench for a serial number.

    With --sim, a serial number always gets the same board, and every test at every station gets
    different noise.
    """
    from wbsn.hil.config.bench import Bench
    from wbsn.hil.sim import SimulatedBench

    if bench or not sim:
        return lambda _: options.open_bench(bench, sim, seed=seed, faults=faults, device=device)
    noise_seeds = itertools.count(zlib.crc32(ascii((seed or 0, station)).encode()) << 20)
    simulated = None
    if device is None:
        simulated = stack.enter_context(SimulatedBench(seed=seed or 0, faults=faults or ()))

    def bench_for(serial: str) -> AbstractContextManager[Bench]:
        unit_seed, noise_seed = zlib.crc32(f"{seed or 0}:{serial}".encode()), next(noise_seeds)
        if simulated:
            simulated.swap_board(serial, unit_seed=unit_seed, seed=noise_seed)
            return nullcontext(Bench.parse(simulated.bench_toml))
        return options.open_bench(
            None,
            sim,
            seed=noise_seed,
            unit_seed=unit_seed,
            faults=faults,
            serial=serial,
            device=device,
        )

    return bench_for


def index(
    runs: options.RunsFolder = None,
    db: options.Database = None,
    rebuild: Annotated[
        bool,
        Option("--rebuild", help="Read every folder again, and drop runs that no longer exist."),
    ] = False,
    csv: Annotated[
        Path | None,
        Option(metavar="FILE", help="Export a row for each measurement, replacing FILE."),
    ] = None,
    openhtf: Annotated[
        Path | None, Option(metavar="DIR", help="Export each run as OpenHTF JSON.")
    ] = None,
    since: Since = None,
    until: Until = None,
    as_json: options.Json = False,
) -> None:
    """Update the database from a folder of runs, and optionally export them."""
    from wbsn.hil import store
    from wbsn.hil.reports.formatting import printable
    from wbsn.hil.stats import Filters

    period = Filters(since=since, until=until)
    if (since or until) and not (csv or openhtf):
        raise InputError("--since and --until select what to export; add --csv or --openhtf")
    _refuse_parent_of_runs(runs, db)
    options.check_output_path(csv, ".csv")
    if openhtf:  # Check this first, because indexing can take minutes.
        from wbsn._util.paths import require_writable

        require_writable(openhtf, "the OpenHTF files")
    with options.open_index(runs, db, rebuild=rebuild) as (database, outcome):
        rows = database.runs()
        exported = [row for row in rows if period.matches(row) and period.is_before_end(row)]
        replaces_csv = csv is not None and csv.exists()
        for path, write in ((csv, store.write_csv), (openhtf, store.write_openhtf)):
            if path:
                with ProgressDisplay("Exporting") as progress:
                    write(path, database.records(exported, progress=progress.show_count))
    if replaces_csv:
        output.print_warning(printable(f"replaced the existing file {csv}"))
    for warning in database.warnings:
        output.print_warning(printable(warning))
    if as_json:
        counts = dataclasses.asdict(outcome or store.CatchUp())
        print(json.dumps({"schema": 1, "database": database.name, "runs": len(rows), **counts}))
        return
    detail = f", of which {outcome.added} indexed just now" if outcome else "; no folder was read"
    print(f"Runs in {printable(database.name)}: {len(rows)}{detail}")
    for path in filter(None, [csv, openhtf]):
        print(f"Exported to {path}" + f": {len(exported)} of those runs" * bool(since or until))


def _refuse_parent_of_runs(folder: Path | None, db: str | None) -> None:
    """Refuse a folder whose runs are one level further down, rather than put an index in it."""
    if db or not folder or any(folder.glob("index.sqlite")) or any(folder.glob("*/record.json")):
        return
    if record := next(folder.glob("*/*/record.json"), None):
        raise InputError(f"{folder} holds no runs; did you mean {record.parents[1]}?")


@infrequent_gc()
def stats(
    runs: options.RunsFolder = None,
    db: options.Database = None,
    plan: Annotated[
        OptionalText,
        Option(metavar="NAME", help="Only runs of this plan.", show_default="production"),
    ] = None,
    since: Since = None,
    until: Until = None,
    station: Annotated[
        OptionalText, Option(metavar="NAME", help="Only runs at this station.")
    ] = None,
    operator: Annotated[
        OptionalText, Option(metavar="NAME", help="Only runs by this operator.")
    ] = None,
    firmware: Annotated[
        OptionalText, Option(metavar="NAME", help="Only this firmware version.")
    ] = None,
    lot: Annotated[OptionalText, Option(metavar="NAME", help="Only this lot.")] = None,
    serial: Annotated[
        OptionalText, Option(metavar="TEXT", help="Only serial numbers that contain this text.")
    ] = None,
    measurement: Annotated[
        OptionalText, Option(metavar="NAME", help="Show this measurement in detail.")
    ] = None,
    gauge: Annotated[
        OptionalText,
        Option(
            metavar="station|operator",
            help="Run a gauge R&R with stations or operators as the appraisers.",
        ),
    ] = None,
    simulated: Annotated[bool, Option("--simulated", help="Include simulated runs.")] = False,
    errors: Annotated[
        bool, Option("--errors", help="Include rig errors, counted as not passed.")
    ] = False,
    html: Annotated[Path | None, Option(metavar="FILE", help="Also write an HTML page.")] = None,
    as_json: options.Json = False,
) -> None:
    """Report yield, failures, capability and drift over many runs, or a gauge R&R."""
    from wbsn.hil import reports
    from wbsn.hil.stats import Filters, print_summary, summarise

    filters = Filters(
        plan=plan,
        since=since,
        until=until,
        station=station,
        operator=operator,
        firmware=firmware,
        lot=lot,
        serial=serial,
        measurement=measurement,
        simulated=simulated,
        errors=errors,
        gauge=gauge and gauge.lower(),
    )
    options.check_output_path(html, ".html")
    _refuse_parent_of_runs(runs, db)
    with options.open_index(runs, db) as (database, _):
        summary = summarise(database, filters)
    if html:
        from wbsn._util.atomic import write_text
        from wbsn.hil.stats import render_summary

        write_text(html, render_summary(summary))
    if as_json:
        print(reports.to_json(summary))
    else:
        print_summary(summary)
        if html:
            print(f"\nPage: {html}")
