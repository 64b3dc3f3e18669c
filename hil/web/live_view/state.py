"""The state that all browsers share: the network, the recording and the electrode checks."""

import contextlib
import dataclasses
import itertools
import math
import os
import threading
import time
from pathlib import Path
from typing import Any, Self

from wbsn._util.paths import file_name, require_writable
from wbsn.errors import InputError, WbsnError
from wbsn.hil.web.live_view.buffer import MARKER_PREFIX, UnitBuffers
from wbsn.hil.web.live_view.electrodes import ElectrodeCheck
from wbsn.host.driver.sync import SyncUnit
from wbsn.host.network import Network, UnitStatus
from wbsn.host.recorder.pulses import PulseLog, varied_train
from wbsn.host.recorder.writer import Recorder

_SYNC_PERIOD_S = 2.0


class RecordingController:
    """Starts and stops recordings, one at a time and each in a new file.

    The caller must not call `start` or `stop` from two threads at once.
    """

    def __init__(self, network: Network, folder: Path, transmitter: SyncUnit | None) -> None:
        self._network, self._folder, self._transmitter = network, folder, transmitter
        self._stack = contextlib.ExitStack()
        self._recorder: Recorder | None = None
        self._error: str | None = None
        self.recording = False
        if transmitter:  # Start now, so that the user can see the pulses arrive before recording.
            transmitter.transmit(**varied_train(_SYNC_PERIOD_S))

    def start(self, name: str) -> None:
        if self.recording:
            raise InputError("a recording is already in progress")
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot create {self._folder}: {error.strerror}") from error
        recorder = self._stack.enter_context(Recorder(self._network, self._new_path(name)))
        self._recorder, self._error, self.recording = recorder, None, True
        try:
            if unit := self._transmitter:
                self._stack.enter_context(PulseLog(unit, _SYNC_PERIOD_S, self._network, recorder))
        except WbsnError as error:  # Keep recording, since the samples matter more.
            self._error = f"the pulse times are not being stored: {error}"

    def stop(self) -> None:
        try:
            self._stack.close()
        except WbsnError as error:
            self._error = str(error)
        self.recording = False

    def status(self) -> dict[str, Any] | None:
        """Return the status of the current or last recording. Any thread may call this."""
        if (recorder := self._recorder) is None:
            return None
        streams, error, failed = recorder.streams, self._error, False
        try:
            recorder.check()
        except WbsnError as failure:
            error, failed = str(failure), True
        lengths_s = ((s["samples"] + s["lost_samples"]) / s["rate_hz"] for s in streams)
        return {
            "on": self.recording,
            "failed": failed,
            "file": str(recorder.path),
            "seconds": max(lengths_s, default=0.0),
            "lost_samples": sum(stream["lost_samples"] for stream in streams),
            "error": error,
        }

    def _new_path(self, name: str) -> Path:
        stem = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        stem += f"-{file_name(name)}" if name.strip() else ""
        names = (f"{stem}-{n}.wbsn" if n > 1 else f"{stem}.wbsn" for n in itertools.count(1))
        return next(self._folder / n for n in names if not os.path.lexists(self._folder / n))


class LiveViewState:
    """The live view's shared state, which starts the network. All methods are thread-safe."""

    def __init__(
        self,
        network: Network,
        out: Path,
        *,
        transmitter: SyncUnit | None = None,
        limit_kohm: float = 50.0,
    ) -> None:
        if not 0 < limit_kohm < math.inf:
            raise InputError(
                f"--impedance-limit must be a positive number of kΩ, not {limit_kohm:g}"
            )
        require_writable(out)
        self._network, self._limit_kohm = network, limit_kohm
        self._recording = RecordingController(network, out.resolve(), transmitter)
        self._checks: dict[str, ElectrodeCheck] = {}
        self._lock = threading.Lock()
        self.buffers = UnitBuffers(network.subscribe(ordered=True))
        network.start()

    def record(self, name: str) -> None:
        with self._lock:
            checks = {serial: check for serial, check in self._checks.items() if check.running}
            # One unit with a flat battery must not keep all the others from being recorded.
            if not all(check.unreachable for check in checks.values()):
                raise InputError(
                    "electrodes are being checked, and the test tone would be recorded"
                )
            if not self.buffers.by_serial:
                raise InputError("no unit has joined, so there is nothing to record")
            self._recording.start(name)
            for serial in checks:
                self._network.mark(f"unit {serial} is away, and may return with its test tone on")

    def stop_recording(self) -> None:
        with self._lock:
            self._recording.stop()

    def mark(self, text: str) -> None:
        if not self._recording.recording:
            raise InputError("start a recording before adding a marker")
        self._network.mark(f"{MARKER_PREFIX}: {text.strip()}" if text.strip() else MARKER_PREFIX)

    def check_electrodes(self, serial: str, on: bool) -> None:
        with self._lock:
            if (buffer := self.buffers.by_serial.get(serial)) is None:
                raise InputError(f"no unit {serial!r} is streaming")
            if (check := self._checks.get(serial)) and check.running:
                if not on:
                    check.cancel()
            elif on and self._recording.recording:
                raise InputError("stop the recording first: the test tone would corrupt it")
            elif on:
                self._checks[serial] = ElectrodeCheck(self._network, buffer, self._limit_kohm)

    def status(self) -> dict[str, Any]:
        return {
            "listening": self._network.urls,
            "error": None if self.buffers.alive else "the network has stopped; restart wbsn view",
            "units": [self._unit_status(unit) for unit in self._network.status()],
            "recording": self._recording.status(),
            "notes": list(self.buffers.notes.copy()),
            "limit_kohm": self._limit_kohm,
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for check in list(self._checks.values()):
            check.close()
        self._network.close()  # Close it first, so that the recording gets the end of each stream.
        self.stop_recording()

    def _unit_status(self, unit: UnitStatus) -> dict[str, Any]:
        buffer, check = self.buffers.by_serial.get(unit.serial), self._checks.get(unit.serial)
        return {
            "serial": unit.serial,
            "state": unit.state.value,
            "band": unit.band,
            "simulated": unit.simulated,
            "battery_mv": unit.battery_mv,
            "rssi_dbm": unit.rssi_dbm,
            "lost_samples": unit.lost_samples,
            "lost_percent": 100 * unit.lost_samples / max(unit.samples + unit.lost_samples, 1),
            "channels": len(buffer.analog) if buffer else 0,
            "pulses": buffer.pulses if buffer else 0,
            "clipped": buffer.clipped(2048) if buffer else [],
            "electrodes": check and _check_status(check),
        }


def _check_status(check: ElectrodeCheck) -> dict[str, Any]:
    return {
        "running": check.running,
        "began_at": check.began_at,
        "error": check.error,
        "readings": [dataclasses.asdict(reading) for reading in check.readings[:]],
    }
