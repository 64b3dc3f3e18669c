"""A simulation as a process of its own, which runs until it is told to stop."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from wbsn._util.atomic import write_text
from wbsn._util.shutdown import handle_shutdown
from wbsn.errors import InputError, RigError
from wbsn.hil.sim.bench import SimulatedBench
from wbsn.hil.sim.bench.bench_file import HEADING
from wbsn.hil.sim.network import SimulatedNetwork


def serve_bench(bench_out: Path | None, **arguments: Any) -> None:
    if arguments.get("fixture", "").lower() == "manual":
        raise InputError(
            "nobody can rewire a simulator in another process; use numato, lcus or none"
        )
    with (
        handle_shutdown(interrupts=0) as stop,
        SimulatedBench(**arguments) as bench,
        _published(bench.bench_toml, bench_out),
    ):
        _say(f"The simulated bench is ready, with unit {bench.serial}. Ctrl-C stops it.")
        bench.wait(stop)


def serve_network(url: str, **arguments: Any) -> None:
    with handle_shutdown(interrupts=0) as stop, SimulatedNetwork(url, **arguments) as network:
        _say(f"Simulated units dial {url}: {', '.join(network.serials)}. Ctrl-C stops them.")
        _say(f"The sync transmitter is at {network.transmitter_url}")
        network.wait(stop)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _published(text: str, path: Path | None) -> Iterator[None]:
    """The file goes when the simulator does: its ports and ptys will be given to others."""
    if path is None:
        print(text, end="", flush=True)
        yield
        return
    if path.exists() and not (path.is_file() and _text(path)[: len(HEADING)] in ("", HEADING)):
        raise InputError(f"{path} exists, and is no simulator's bench file; choose another name")
    try:
        write_text(path, text)
    except RigError as error:
        raise InputError(str(error)) from error
    try:
        yield
    finally:
        if _text(path) == text:
            path.unlink()


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError as error:
        return repr(error)
