"""Runs a simulation as a process of its own, until it is told to stop."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from wbsn._util.atomic import retry_while_in_use, write_text
from wbsn._util.shutdown import handle_shutdown
from wbsn.errors import InputError, RigError
from wbsn.hil.sim.bench import SimulatedBench
from wbsn.hil.sim.bench.bench_file import HEADING
from wbsn.hil.sim.network import SimulatedNetwork


def serve_bench(bench_out: Path | None, **arguments: Any) -> None:
    """Serve a bench, and write its bench file to `bench_out` or to standard output."""
    if arguments.get("fixture", "").lower() == "manual":
        raise InputError(
            "a manual fixture cannot be rewired from another process; use numato, lcus or none"
        )
    with (
        handle_shutdown(interrupts=0) as stop,
        SimulatedBench(**arguments) as bench,
        _published(bench.bench_toml, bench_out),
    ):
        bench.keep_serving()
        unit = "your firmware" if arguments.get("firmware_command") else f"unit {bench.serial}"
        if device := arguments.get("device"):  # it reports no serial number
            unit = f"the device {device}"
        _report(f"The simulated bench is ready, with {unit}. Press Ctrl-C to stop.")
        if device:
            _report(f"The device is at {bench.addresses['unit']}")
        bench.wait(stop)


def serve_network(url: str, **arguments: Any) -> None:
    """Serve a network of units that connect to `url`."""
    with handle_shutdown(interrupts=0) as stop, SimulatedNetwork(url, **arguments) as network:
        _report(
            f"Simulated units connect to {url}: {', '.join(network.serials)}. Press Ctrl-C to stop."
        )
        _report(f"The sync transmitter is at {network.transmitter_url}")
        network.wait(stop)


def _report(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _published(text: str, path: Path | None) -> Iterator[None]:
    """Write the bench file, and remove it afterwards because its ports and ptys will be reused."""
    if path is None:
        print(text, end="", flush=True)
        yield
        return
    if path.exists() and not (path.is_file() and _text(path)[: len(HEADING)] in ("", HEADING)):
        raise InputError(f"{path} exists and was not written by the simulator; choose another name")
    try:
        write_text(path, text)
    except RigError as error:
        raise InputError(str(error)) from error
    try:
        yield
    finally:
        if _text(path) == text:
            retry_while_in_use(path.unlink)


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError as error:
        return repr(error)
