"""The options of every command that needs a bench."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wbsn._util.shutdown import handle_shutdown
from wbsn.errors import InputError, RigError

if TYPE_CHECKING:
    from wbsn.hil.config.bench import Bench

BenchFile = Annotated[Path | None, typer.Option("--bench", metavar="FILE", help="The bench file.")]
Sim = Annotated[bool, typer.Option("--sim", help="Use the simulated bench.")]
Seed = Annotated[int | None, typer.Option(min=0, help="With --sim: the noise, and the board.")]
UnitSeed = Annotated[
    int | None, typer.Option(min=0, help="With --sim: the board, whatever --seed is.")
]
Faults = Annotated[
    list[str] | None,
    typer.Option("--fault", metavar="SPEC", help="With --sim: a fault, as in noise:7=4.5."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
TraceFile = Annotated[
    Path | None,
    typer.Option("--trace", metavar="FILE", help="Append all that the instruments say and hear."),
]


@contextmanager
def chosen_bench(
    bench: Path | None,
    sim: bool,
    *,
    seed: int | None = None,
    unit_seed: int | None = None,
    faults: Sequence[str] | None = None,
    serial: str | None = None,
) -> Iterator["Bench"]:
    """The bench in a file, or a simulated one that lasts as long as the block."""
    from wbsn.hil.config.bench import Bench

    if (bench is not None) == sim:
        raise InputError("give either --bench FILE or --sim")
    if bench is not None:
        if faults or seed is not None or unit_seed is not None:
            raise InputError("--seed, --unit-seed and --fault go with --sim, or with `wbsn sim`")
        yield Bench.load(bench)
        return
    from wbsn.hil.sim import SimulatedBench

    with SimulatedBench(
        seed=seed or 0, unit_seed=unit_seed, faults=faults or (), serial=serial
    ) as simulated:
        yield Bench.parse(simulated.bench_toml)


@contextmanager
def traced(path: Path | None) -> Iterator[Callable[[str], None] | None]:
    if path is None:
        yield None
        return
    try:
        file = path.open("a", encoding="utf-8", errors="replace", buffering=1)
    except OSError as error:
        raise InputError(f"cannot write the trace {path}: {error.strerror}") from error
    with file:
        yield lambda line: print(line, file=file)


def ask_operator(text: str) -> None:
    print(f"{text}\nThen press Enter.", file=sys.stderr, flush=True)
    if not sys.stdin.readline():
        raise EOFError


@contextmanager
def interruptible() -> Iterator[None]:
    """SIGTERM acts like Ctrl-C, and a second signal cannot cut the clean-up short."""
    try:
        with handle_shutdown():
            yield
    except KeyboardInterrupt:
        raise RigError("interrupted; the outputs are off") from None
