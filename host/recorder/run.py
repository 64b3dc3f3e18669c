"""The work of `wbsn record`: it waits for units, records them and shows their progress."""

import contextlib
import dataclasses
import math
import shutil
import threading
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from wbsn._util.clock import monotonic
from wbsn._util.extras import require
from wbsn._util.shutdown import handle_shutdown
from wbsn._util.validators import require_seconds
from wbsn.errors import DeviceError, InputError, RigError
from wbsn.host.driver.sync import SyncUnit
from wbsn.host.lsl import LslPublisher
from wbsn.host.network import Network, Note, State, UnitStatus
from wbsn.host.network.connection_manager import MAX_UNITS
from wbsn.host.recorder.pulses import PulseLog, count_pulses, varied_train
from wbsn.host.recorder.writer import Recorder, require_recording_path
from wbsn.host.recording import Recording

_LOG_EVERY_S = 60.0  # when the output is not a terminal
_EVENTS = (
    *("dropouts", "reboots", "stalls", "counter_slips", "damaged_frames"),
    *("dead_chip", "chip_faults", "stray_bytes"),
)
_BYTES_PER_UNIT_SECOND = 137_000
_BATTERY_LIFE_S = 3 * 3600


def _event_counts(unit: UnitStatus) -> str:
    counts = [
        f"{name.replace('_', ' ')} {unit.counts[name]}" for name in _EVENTS if unit.counts[name]
    ]
    return ", ".join(counts)


def _format_loss(unit: UnitStatus) -> str:
    percent = 100 * unit.lost_samples / max(unit.samples + unit.lost_samples, 1)
    return f"{unit.lost_samples} ({percent:.3g} %)" if percent else "0"


def _row_style(unit: UnitStatus) -> str | None:
    if unit.chip_dead:
        return "red"
    return "yellow" if unit.lost_samples else None


def status_table(units: Sequence[UnitStatus], *, live: bool) -> Table:
    """Return a table with a row for each unit. Only a `live` table shows the rate."""
    columns = {
        "unit": [unit.serial for unit in units],
        "band": [(unit.band or "").upper() for unit in units],
        "state": [unit.state.value for unit in units],
        "time": [f"{unit.seconds:.1f} s" for unit in units],
        "rate": [f"{unit.rate_hz:.0f} Hz" if live else "" for unit in units],
        "lost": [_format_loss(unit) for unit in units],
        "battery": [
            f"{unit.battery_mv / 1000:.2f} V" if unit.battery_mv else "?" for unit in units
        ],
        "events": [_event_counts(unit) for unit in units],
    }
    shown = {name: cells for name, cells in columns.items() if any(cells)}
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in shown:
        is_number = name in ("time", "rate", "lost", "battery")
        result.add_column(name, justify="right" if is_number else "left", no_wrap=name != "events")
    for unit, *cells in zip(units, *shown.values(), strict=True):
        result.add_row(*map(Text, cells), style=_row_style(unit))
    if any(unit.simulated for unit in units):
        result.caption, result.caption_justify = "SIMULATED units", "left"
    return result


class StatusDisplay:
    """Shows units and events from a thread, so that a blocked terminal cannot delay recording."""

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
        due_s = monotonic() + _LOG_EVERY_S
        live = Live(
            console=self._console, auto_refresh=False, transient=True, redirect_stdout=False
        )
        with contextlib.suppress(OSError, SystemExit), self._subscription, live:
            while not self._subscription.closed:
                self._print_notes()
                if self._console.is_terminal:
                    live.update(status_table(self._network.status(), live=True), refresh=True)
                elif monotonic() >= due_s:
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
    """The options of `wbsn record`, as given on the command line."""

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
    """The outcome of a recording. After a failure, it holds what was known until then."""

    path: Path | None = None  # None until the file exists
    units: list[UnitStatus] = field(default_factory=list)
    streams: list[dict[str, Any]] = field(default_factory=list)
    turned_away: dict[str, int] = field(default_factory=dict)
    overflow_samples: int = 0
    sync_pulses: int | None = None
    failure: str | None = None
    salvaged: list[Recording] | None = None  # the file's streams, if writing it failed

    @property
    def error(self) -> str | None:
        if self.failure:
            return self.failure
        missing = ", ".join(unit.serial for unit in self.units if unit.state is State.MISSING)
        if missing:
            return f"{missing} was missing at the end; {self.path} has every sample that arrived"
        if dead := ", ".join(unit.serial for unit in self.units if unit.chip_dead):
            return (
                f"the chip of {dead} was dead at the end, or every input was saturated; "
                f"the events in {self.path} show when this began"
            )
        if self.overflow_samples:
            return (
                f"the disk was too slow, so {self.overflow_samples} samples were dropped; "
                "use a faster disk"
            )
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
        _print(console, f"{self.path}: {samples} samples, {lost} lost{pulses}")


def _print(console: Console, text: str) -> None:
    with contextlib.suppress(OSError):
        console.print(Text(text), soft_wrap=True)


def by_serial(option: str, values: Iterable[str]) -> dict[str, str]:
    """Parse SERIAL=VALUE options into a dict. A value without a serial gets the key ""."""
    pairs = [value.rpartition("=")[::2] for value in values]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"{option} is given twice for the same unit")
    return dict(pairs)


def _parse_labels(options: RecordOptions) -> dict[str, list[str]]:
    labels = {}
    for serial, text in by_serial("--labels", options.labels).items():
        if not serial:
            raise InputError("write --labels like SERIAL=Fp1,Fp2,Cz")
        labels[serial] = [label.strip() for label in text.split(",")]
    return labels


def _validate(options: RecordOptions) -> int:
    """Check what can be checked before a unit joins, and return the number of units to wait for."""
    listed = len(set(options.serials))
    units = max(listed, 1) if options.units is None else options.units
    if units > MAX_UNITS:
        raise InputError(f"a network holds up to {MAX_UNITS} units, not {units}")
    if units < 1 or 0 < listed < units:
        raise InputError(
            f"give --units, from 1 to {listed or MAX_UNITS}, to set how many units to wait for"
        )
    for name, seconds in (
        ("--seconds", options.seconds),
        ("--wait", options.wait_s),
        ("--timeout", options.timeout_s),
        ("--sync-period", options.sync_period_s),
    ):
        if seconds is not None:
            require_seconds(name, seconds)
    varied_train(options.sync_period_s)
    require_recording_path(options.out, options.overwrite)
    if options.lsl:
        require("pylsl", "lsl", "publishing to LSL")
    return units


def _warn_if_disk_space_is_low(options: RecordOptions, units: int, console: Console) -> None:
    room_s = shutil.disk_usage(options.out.parent).free / (units * _BYTES_PER_UNIT_SECOND)
    if room_s < (options.seconds or _BATTERY_LIFE_S):
        _print(console, f"warning: the disk has room for only {room_s / 60:.0f} minutes")


def _require_named_units(network: Network, names: Iterable[str], allowed: Sequence[str]) -> None:
    """Reject an unknown serial, since a typo would silently leave a unit in the wrong band."""
    joined = [unit.serial for unit in network.status()]
    if unknown := sorted(set(names) - {*joined, *allowed}):
        raise InputError(
            f"--band or --labels names {', '.join(unknown)}, but the units are {', '.join(joined)}"
        )


def _read_markers(network: Network) -> None:
    # Avoid sys.stdin, because this thread would hold its lock while the interpreter exits.
    with contextlib.suppress(OSError), open(0, errors="replace", closefd=False) as lines:
        for line in lines:
            network.mark(line.strip() or "marker")


def _wait_until_done(network: Network, recorder: Recorder, console: Console) -> None:
    for _ in range(2):  # the first Ctrl-C stops the units, and a second stops waiting for them
        with contextlib.suppress(KeyboardInterrupt):
            while not network.wait(0.1):
                recorder.check()
            return
        network.stop()
        _print(console, "stopping; press Ctrl-C again to stop waiting for disconnected units")


def record(options: RecordOptions, console: Console) -> RecordingSummary:
    """Make a recording and show its progress on `console`.

    Bad input raises InputError. Any other failure is reported in the summary.
    """
    summary, units = RecordingSummary(), _validate(options)
    labels, bands = _parse_labels(options), by_serial("--band", options.bands)
    try:
        network = Network(
            options.listen,
            serials=options.serials or None,
            band=bands.pop("", None),
            bands=bands,
            labels=labels,
            timeout_s=options.timeout_s,
        )
        with handle_shutdown(interrupts=math.inf), network, contextlib.ExitStack() as stack:
            _print(console, f"listening on {', '.join(network.urls)}; units to wait for: {units}")
            _warn_if_disk_space_is_low(options, units, console)
            stack.enter_context(StatusDisplay(network, console))
            stack.callback(_store_unit_status, summary, network)
            transmitter = None
            if options.sync:
                transmitter = SyncUnit.open(options.sync, timeout_s=options.timeout_s)
                stack.enter_context(transmitter)
            network.wait_for_units(units, options.wait_s)
            _require_named_units(network, [*bands, *labels], options.serials)
            _record_streams(options, network, transmitter, summary, console)
    except (RigError, DeviceError) as error:  # this is not a test, so neither gives a verdict
        summary.failure = str(error)
    return summary


def _record_streams(
    options: RecordOptions,
    network: Network,
    transmitter: SyncUnit | None,
    summary: RecordingSummary,
    console: Console,
) -> None:
    recorder = pulses = None
    try:
        with contextlib.ExitStack() as stack:
            if options.lsl:
                stack.enter_context(LslPublisher(network))
            recorder = Recorder(network, options.out, overwrite=options.overwrite)
            stack.enter_context(recorder)
            if transmitter:
                pulses = PulseLog(transmitter, options.sync_period_s, network, recorder)
                stack.enter_context(pulses)
            stack.callback(network.close)  # runs first, so that the subscribers see the streams end
            network.start(options.seconds)
            _print(console, f"recording to {options.out}; Ctrl-C ends it")
            if options.markers:
                threading.Thread(target=_read_markers, args=(network,), daemon=True).start()
            _wait_until_done(network, recorder, console)
    finally:
        if recorder:
            summary.path, summary.streams = options.out, recorder.streams
            summary.overflow_samples = recorder.overflow_samples
            summary.salvaged = recorder.salvaged
        if pulses:
            stored = summary.salvaged
            summary.sync_pulses = pulses.pulses if stored is None else count_pulses(stored)


def _store_unit_status(summary: RecordingSummary, network: Network) -> None:
    summary.units, summary.turned_away = network.status(), network.turned_away
    if summary.salvaged is not None:
        summary.units = [_as_stored(unit, summary.salvaged) for unit in summary.units]


def _as_stored(unit: UnitStatus, streams: Sequence[Recording]) -> UnitStatus:
    """Return a unit's status with the totals of its streams in the file."""
    own = [stream for stream in streams if stream.details["serial"] == unit.serial]
    lost: Counter[str] = Counter()
    for gap in (gap for stream in own for gap in stream.gaps):
        lost[gap.cause] += gap.length
    return dataclasses.replace(
        unit,
        seconds=sum(stream.length / (stream.rate_hz or math.inf) for stream in own),
        samples=sum(stream.received_samples for stream in own),
        lost=dict(lost),
    )
