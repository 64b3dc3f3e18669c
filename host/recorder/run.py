"""A whole recording, from listening to the summary: what `wbsn record` does."""

import contextlib
import dataclasses
import math
import shutil
import threading
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from wbsn._util.extras import require
from wbsn._util.shutdown import handle_shutdown
from wbsn._util.validators import require_seconds
from wbsn.errors import DeviceError, InputError, RigError
from wbsn.host.driver.sync import SyncUnit
from wbsn.host.lsl import LslPublisher
from wbsn.host.network import Network, Note, State, UnitStatus
from wbsn.host.recorder.pulses import PulseLog, varied_train
from wbsn.host.recorder.writer import Recorder, require_writable

_LOG_EVERY_S = 60.0  # when the output is not a terminal
_EVENTS = ("dropouts", "reboots", "stalls", "counter_slips", "damaged_frames")
_BYTES_PER_UNIT_SECOND = 137_000
_BATTERY_LIFE_S = 3 * 3600


def _trouble(unit: UnitStatus) -> str:
    counts = [
        f"{name.replace('_', ' ')} {unit.counts[name]}" for name in _EVENTS if unit.counts[name]
    ]
    return ", ".join(counts)


def _loss(unit: UnitStatus) -> str:
    share = 100 * unit.lost_samples / max(unit.samples + unit.lost_samples, 1)
    return f"{unit.lost_samples} ({share:.3g} %)" if share else "0"


def status_table(units: Sequence[UnitStatus], *, live: bool) -> Table:
    columns = {
        "unit": [unit.serial for unit in units],
        "band": [(unit.band or "").upper() for unit in units],
        "state": [unit.state.value for unit in units],
        "time": [f"{unit.seconds:.1f} s" for unit in units],
        "rate": [f"{unit.rate_hz:.0f} Hz" if live else "" for unit in units],
        "lost": [_loss(unit) for unit in units],
        "battery": [
            f"{unit.battery_mv / 1000:.2f} V" if unit.battery_mv else "?" for unit in units
        ],
        "events": [_trouble(unit) for unit in units],
    }
    shown = {name: cells for name, cells in columns.items() if any(cells)}
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in shown:
        is_number = name in ("time", "rate", "lost", "battery")
        result.add_column(name, justify="right" if is_number else "left", no_wrap=name != "events")
    for unit, *cells in zip(units, *shown.values(), strict=True):
        result.add_row(*map(Text, cells), style="yellow" if unit.lost_samples else None)
    if any(unit.simulated for unit in units):
        result.caption, result.caption_justify = "SIMULATED units", "left"
    return result


class StatusDisplay:
    """Shows units and events from a thread: a blocked or closed terminal holds up nothing."""

    def __init__(self, network: Network, console: Console) -> None:
        self._network, self._console = network, console
        self._subscription = network.subscribe(samples=False)
        self._thread = threading.Thread(target=self._run, name="wbsn-monitor", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._subscription.close()
        self._thread.join(2)

    def _run(self) -> None:
        due_s = time.monotonic() + _LOG_EVERY_S
        live = Live(
            console=self._console, auto_refresh=False, transient=True, redirect_stdout=False
        )
        with contextlib.suppress(OSError, SystemExit), self._subscription, live:
            while not self._subscription.closed:
                self._print_notes()
                if self._console.is_terminal:
                    live.update(status_table(self._network.status(), live=True), refresh=True)
                elif time.monotonic() >= due_s:
                    self._console.print(status_table(self._network.status(), live=True))
                    due_s += _LOG_EVERY_S
                self._subscription.wait_closed(1.0)
            self._print_notes()

    def _print_notes(self) -> None:
        for item in self._subscription.take(0):
            if isinstance(item, Note):
                text = f"{item.stream}: {item.text}" if item.stream else item.text
                self._console.print(Text(f"{time.strftime('%H:%M:%S')} {text}"), soft_wrap=True)


@dataclass(frozen=True, kw_only=True)
class RecordOptions:
    """The options of `wbsn record`, as typed."""

    listen: Sequence[str]
    out: Path
    units: int | None = None
    seconds: float | None = None
    serials: Sequence[str] = ()
    bands: Sequence[str] = ()  # "eeg" or "SERIAL=eeg"
    labels: Sequence[str] = ()  # "SERIAL=Fp1,Fp2"
    sync: str | None = None
    sync_period_s: float = 2.0
    markers: bool = False  # from standard input
    lsl: bool = False
    overwrite: bool = False
    wait_s: float = 120.0
    timeout_s: float = 10.0


@dataclass
class RecordingSummary:
    """Filled in as far as the recording came."""

    path: Path | None = None  # None until the file exists
    units: list[UnitStatus] = field(default_factory=list)
    streams: list[dict[str, Any]] = field(default_factory=list)
    turned_away: dict[str, int] = field(default_factory=dict)
    overflow_samples: int = 0
    sync_pulses: int | None = None
    failure: str | None = None

    @property
    def error(self) -> str | None:
        if self.failure:
            return self.failure
        missing = ", ".join(unit.serial for unit in self.units if unit.state is State.MISSING)
        if missing:
            return f"{missing} did not last to the end; {self.path} has all that arrived"
        if self.overflow_samples:
            return f"the disk was too slow for {self.overflow_samples} samples; use a faster one"
        return None

    def to_json(self) -> dict[str, Any]:
        units = [dataclasses.asdict(unit) for unit in self.units]
        return {
            "schema": 1,
            "verdict": "error" if self.error else None,
            "error": self.error,
            "simulated": any(unit.simulated for unit in self.units),
            "file": self.path and str(self.path),
            "streams": self.streams,
            "units": [{k: v for k, v in unit.items() if k != "rate_hz"} for unit in units],
            "turned_away": self.turned_away,
            "host_overflow_samples": self.overflow_samples,
            "sync_pulses": self.sync_pulses,
        }

    def show(self, console: Console) -> None:
        console.print(status_table(self.units, live=False))
        samples, lost = (sum(s[key] for s in self.streams) for key in ("samples", "lost_samples"))
        pulses = "" if self.sync_pulses is None else f", {self.sync_pulses} pulse times"
        _say(console, f"{self.path}: {samples} samples, {lost} lost{pulses}")


def _say(console: Console, text: str) -> None:
    with contextlib.suppress(OSError):
        console.print(Text(text), soft_wrap=True)


def by_serial(option: str, values: Iterable[str]) -> dict[str, str]:
    """A value that names no serial is under ""."""
    pairs = [value.rpartition("=")[::2] for value in values]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"{option} is given twice for the same unit")
    return dict(pairs)


def _labels(request: RecordOptions) -> dict[str, list[str]]:
    labels = {}
    for serial, text in by_serial("--labels", request.labels).items():
        if not serial:
            raise InputError("write --labels like SERIAL=Fp1,Fp2,Cz")
        labels[serial] = [label.strip() for label in text.split(",")]
    return labels


def _check(request: RecordOptions) -> int:
    """Everything that can be known before a unit joins. Returns how many to wait for."""
    listed = len(set(request.serials))
    units = listed if request.units is None else request.units
    if units < 1 or 0 < listed < units:
        raise InputError(f"give --units, from 1 to {listed or 'as many as there are'}")
    for name, seconds in (
        ("--seconds", request.seconds),
        ("--wait", request.wait_s),
        ("--timeout", request.timeout_s),
        ("--sync-period", request.sync_period_s),
    ):
        if seconds is not None:
            require_seconds(name, seconds)
    varied_train(request.sync_period_s)
    require_writable(request.out, request.overwrite)
    if request.lsl:
        require("pylsl", "lsl")
    return units


def _warn_of_space(request: RecordOptions, units: int, console: Console) -> None:
    room_s = shutil.disk_usage(request.out.parent).free / (units * _BYTES_PER_UNIT_SECOND)
    if room_s < (request.seconds or _BATTERY_LIFE_S):
        _say(console, f"warning: the disk has room for only {room_s / 60:.0f} minutes")


def _require_named_units(network: Network, names: Iterable[str], allowed: Sequence[str]) -> None:
    """A mistyped serial would leave an EEG unit in the wrong band, and nobody would know."""
    joined = [unit.serial for unit in network.status()]
    if unknown := sorted(set(names) - {*joined, *allowed}):
        raise InputError(
            f"--band or --labels names {', '.join(unknown)}, but the units are {', '.join(joined)}"
        )


def _take_markers(network: Network) -> None:
    # Not sys.stdin, whose lock this thread would hold as the interpreter ends.
    with contextlib.suppress(OSError), open(0, errors="replace", closefd=False) as lines:
        for line in lines:
            network.mark(line.strip() or "marker")


def _until_done(network: Network, recorder: Recorder, console: Console) -> None:
    for _ in range(2):  # the first Ctrl-C stops the units, and a second does not wait for them
        with contextlib.suppress(KeyboardInterrupt):
            while not network.wait(0.1):
                recorder.check()
            return
        network.stop()
        _say(console, "stopping; another Ctrl-C gives up on units that are away")


def record(request: RecordOptions, console: Console) -> RecordingSummary:
    """Progress goes to `console`. Bad input is raised, and any other failure is in the summary."""
    summary, units = RecordingSummary(), _check(request)
    labels, bands = _labels(request), by_serial("--band", request.bands)
    try:
        network = Network(
            request.listen,
            serials=request.serials or None,
            band=bands.pop("", None),
            bands=bands,
            labels=labels,
            timeout_s=request.timeout_s,
        )
        with handle_shutdown(interrupts=math.inf), network, contextlib.ExitStack() as stack:
            _say(console, f"listening on {', '.join(network.urls)}; units to wait for: {units}")
            _warn_of_space(request, units, console)
            stack.enter_context(StatusDisplay(network, console))
            stack.callback(_count_units, summary, network)
            transmitter = None
            if request.sync:
                transmitter = SyncUnit.open(request.sync, timeout_s=request.timeout_s)
                stack.enter_context(transmitter)
            network.wait_for_units(units, request.wait_s)
            _require_named_units(network, [*bands, *labels], request.serials)
            _record_joined(request, network, transmitter, summary, console)
    except (RigError, DeviceError) as error:  # no unit is on trial here, so neither is a verdict
        summary.failure = str(error)
    return summary


def _record_joined(
    request: RecordOptions,
    network: Network,
    transmitter: SyncUnit | None,
    summary: RecordingSummary,
    console: Console,
) -> None:
    recorder = pulses = None
    try:
        with contextlib.ExitStack() as stack:
            if request.lsl:
                stack.enter_context(LslPublisher(network))
            recorder = Recorder(network, request.out, overwrite=request.overwrite)
            stack.enter_context(recorder)
            if transmitter:
                pulses = PulseLog(transmitter, request.sync_period_s, network, recorder)
                stack.enter_context(pulses)
            stack.callback(network.close)  # first, so that the others get the streams' ends
            network.start(request.seconds)
            _say(console, f"recording to {request.out}; Ctrl-C ends it")
            if request.markers:
                threading.Thread(target=_take_markers, args=(network,), daemon=True).start()
            _until_done(network, recorder, console)
    finally:
        if recorder:
            summary.path, summary.streams = request.out, recorder.streams
            summary.overflow_samples = recorder.overflow_samples
        summary.sync_pulses = pulses.pulses if pulses else None


def _count_units(summary: RecordingSummary, network: Network) -> None:
    summary.units, summary.turned_away = network.status(), network.turned_away
