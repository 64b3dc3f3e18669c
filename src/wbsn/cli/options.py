"""The options that several commands share, and the functions that check or open what they name."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from wbsn._util.shutdown import handle_shutdown
from wbsn.cli.progress import ProgressDisplay
from wbsn.errors import InputError, RigError

if TYPE_CHECKING:
    from wbsn.hil.config.bench import Bench
    from wbsn.hil.store import CatchUp, Index

Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
JunitFile = Annotated[Path | None, Option("--junit", metavar="FILE", help="Also write JUnit XML.")]

# Commands that use a bench.
BenchFile = Annotated[Path | None, Option("--bench", metavar="FILE", help="The bench file.")]
ProfileName = Annotated[
    str | None,
    Option(
        "--profile",
        metavar="PROFILE",
        help="The device's profile: rhd2132, ads1299, ads1299-daisy, rhx or a TOML file.",
    ),
]
DeviceUrl = Annotated[
    str | None,
    Option(
        "--unit",
        metavar="URL",
        help="Test the device at this URL, with no instruments or bench file.",
    ),
]
SIM_PANEL = "Simulator"
Sim = Annotated[bool, Option("--sim", help="Use the simulated bench.", rich_help_panel=SIM_PANEL)]
SimDevice = Annotated[
    str | None,
    Option(
        "--device",
        metavar="NAME",
        help="With --sim: the device to simulate, cyton, cyton_daisy or rhx.",
        show_default="the wbsn sensor unit",
        rich_help_panel=SIM_PANEL,
    ),
]
Seed = Annotated[
    int | None,
    Option(
        min=0,
        metavar="N",
        help="With --sim: seed for the noise and the board's parameters.",
        rich_help_panel=SIM_PANEL,
    ),
]
UnitSeed = Annotated[
    int | None,
    Option(
        min=0,
        metavar="N",
        help="With --sim: seed for the board's parameters, overriding --seed.",
        rich_help_panel=SIM_PANEL,
    ),
]
Faults = Annotated[
    list[str] | None,
    Option(
        "--fault",
        metavar="SPEC",
        help="With --sim: inject a fault, such as noise:7=4.5.",
        rich_help_panel=SIM_PANEL,
    ),
]
TraceFile = Annotated[
    Path | None,
    Option("--trace", metavar="FILE", help="Append every instrument command and reply to FILE."),
]

# Commands that read a recording. These options supply what the file does not state.
Rate = Annotated[
    float | None, Option("--rate", metavar="HZ", help="The sample rate, if the file has none.")
]
Unit = Annotated[
    str | None,
    Option(
        "--unit",
        metavar="uV|mV|V",
        help="The unit of the values, if the file's unit is missing or unknown.",
    ),
]
ScaleUv = Annotated[
    float | None,
    Option(
        "--scale",
        metavar="UV_PER_COUNT",
        help="Microvolts per count, for a file that holds ADC counts.",
    ),
]
Salvage = Annotated[
    bool, Option("--salvage", help="Read the intact part of a truncated or damaged file.")
]

# Commands that use the run index.
RunsFolder = Annotated[
    Path | None,
    Argument(help="The folder that holds the runs.", show_default="runs, unless --db is given"),
]
Database = Annotated[
    str | None,
    Option(
        "--db",
        metavar="URL",
        envvar="WBSN_DB",
        help="The database that indexes the runs.",
        show_default="SQLite in the runs folder",
    ),
]

# Commands that serve a web page.
Http = Annotated[
    str,
    Option(
        metavar="HOST:PORT",
        help="The address of the web page. Any address except loopback requires a token.",
    ),
]
Token = Annotated[
    str | None,
    Option(envvar="WBSN_TOKEN", help="Require this access token.", show_default="a random token"),
]


@contextmanager
def open_bench(
    bench: Path | None,
    sim: bool,
    *,
    seed: int | None = None,
    unit_seed: int | None = None,
    faults: Sequence[str] | None = None,
    serial: str | None = None,
    unit: str | None = None,
    device: str | None = None,
    firmware_command: str | None = None,
) -> Iterator["Bench"]:
    """Yield the bench from a file, or a simulated bench that runs until the block ends."""
    from wbsn.hil.config.bench import Bench

    if [bench is not None, sim, unit is not None].count(True) != 1:
        raise InputError("give either --bench FILE or --sim (or, for `wbsn run`, --unit URL)")
    if not sim:
        if faults or seed is not None or unit_seed is not None:
            raise InputError("--seed, --unit-seed and --fault go with --sim, or with `wbsn sim`")
        if device is not None:
            raise InputError(
                "--device goes with --sim; a real device is named by its link in the bench file"
            )
        if firmware_command is not None:
            raise InputError("--firmware-command goes with --sim; flash a board with --firmware")
        alone = f'name = "device only"\n\n[unit]\nlink = {json.dumps(unit, ensure_ascii=False)}\n'
        yield Bench.parse(alone) if bench is None else Bench.load(bench)
        return
    from wbsn.hil.sim import SimulatedBench

    with SimulatedBench(
        seed=seed or 0,
        unit_seed=unit_seed,
        faults=faults or (),
        serial=serial,
        device=device,
        firmware_command=firmware_command,
    ) as simulated:
        yield Bench.parse(simulated.bench_toml)


@contextmanager
def open_trace(path: Path | None) -> Iterator[Callable[[str], None] | None]:
    """Yield a function that appends a line to the trace file, or None without a file."""
    if path is None:
        yield None
        return
    try:
        file = path.open("a", encoding="utf-8", errors="replace", buffering=1)
    except OSError as error:
        raise InputError(f"cannot write the trace {path}: {error.strerror}") from error
    with file:
        yield lambda line: print(line, file=file)


@contextmanager
def interruptible() -> Iterator[None]:
    """Treat SIGTERM like Ctrl-C, and keep a second signal from interrupting the clean-up."""
    try:
        with handle_shutdown():
            yield
    except KeyboardInterrupt:
        raise RigError("interrupted; the outputs are off") from None


@contextmanager
def open_index(
    runs: Path | None, db: str | None, *, rebuild: bool = False
) -> Iterator[tuple["Index", "CatchUp | None"]]:
    """Yield the index, updated from the runs folder, and the outcome of the update.

    A database that is named without a folder is only read, and the outcome is then None.
    """
    from wbsn.hil.store import Index

    read_only = db and not runs
    if read_only and rebuild:
        raise InputError("--rebuild with --db needs the folder that holds the runs")
    with Index(runs or "runs", url=db) as index:
        update = index.rebuild if rebuild else index.catch_up
        with ProgressDisplay("Indexing") as progress:
            outcome = None if read_only else update(progress=progress.show_count)
        yield index, outcome


def check_output_path(path: Path | None, suffix: str) -> None:
    """Raise InputError unless the path names a file with this suffix in an existing folder.

    The suffix keeps a typing mistake from overwriting a record or the index.
    """
    if path is None:
        return
    if path.suffix.lower() != suffix or path.is_dir():
        raise InputError(f"{path} must name a file that ends in {suffix}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")


def check_junit_path(junit: Path | None) -> None:
    """Raise an error if the JUnit file cannot be written, so that a run is not wasted."""
    if junit is None:
        return
    if junit.is_dir():
        raise InputError(f"--junit needs a file, and {junit} is a folder")
    from wbsn._util.paths import require_writable

    require_writable(junit.parent, "the JUnit file")
