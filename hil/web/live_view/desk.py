"""What all browsers share: the network, the recording and the electrode checks."""

import dataclasses
import math
import threading
from pathlib import Path
from typing import Any, Self

from wbsn._util.paths import require_writable
from wbsn.errors import InputError
from wbsn.hil.web.live_view.deck import Deck
from wbsn.hil.web.live_view.electrodes import ElectrodeCheck
from wbsn.hil.web.live_view.ring import MARK, Rings
from wbsn.host.driver.sync import SyncUnit
from wbsn.host.network import Network, UnitStatus


class Desk:
    """Starts the network. Every method may be called from any thread."""

    def __init__(
        self,
        network: Network,
        out: Path,
        *,
        transmitter: SyncUnit | None = None,
        limit_kohm: float = 50.0,
    ) -> None:
        if not 0 < limit_kohm < math.inf:
            raise InputError(f"--impedance-limit is in kΩ and above 0, not {limit_kohm:g}")
        require_writable(out)
        self._network, self._limit_kohm = network, limit_kohm
        self._deck = Deck(network, out.resolve(), transmitter)
        self._checks: dict[str, ElectrodeCheck] = {}
        self._lock = threading.Lock()
        self.rings = Rings(network.subscribe(ordered=True))
        network.start()

    def record(self, name: str) -> None:
        with self._lock:
            checks = {serial: check for serial, check in self._checks.items() if check.running}
            # One unit with a flat battery must not keep all the others from being recorded.
            if not all(check.out_of_reach for check in checks.values()):
                raise InputError(
                    "electrodes are being checked, and the test tone would be recorded"
                )
            if not self.rings.by_serial:
                raise InputError("no unit has joined, so there is nothing to record")
            self._deck.start(name)
            for serial in checks:
                self._network.mark(f"unit {serial} is away, and may return with its test tone on")

    def stop_recording(self) -> None:
        with self._lock:
            self._deck.stop()

    def mark(self, text: str) -> None:
        if not self._deck.recording:
            raise InputError("a marker needs a recording")
        self._network.mark(f"{MARK}: {text.strip()}" if text.strip() else MARK)

    def check_electrodes(self, serial: str, on: bool) -> None:
        with self._lock:
            if (ring := self.rings.by_serial.get(serial)) is None:
                raise InputError(f"no unit {serial!r} is streaming")
            if (check := self._checks.get(serial)) and check.running:
                if not on:
                    check.cancel()
            elif on and self._deck.recording:
                raise InputError("stop the recording first: the test tone would spoil it")
            elif on:
                self._checks[serial] = ElectrodeCheck(self._network, ring, self._limit_kohm)

    def status(self) -> dict[str, Any]:
        return {
            "listening": self._network.urls,
            "error": None if self.rings.alive else "the network has stopped; restart wbsn view",
            "units": [self._unit_status(unit) for unit in self._network.status()],
            "recording": self._deck.status(),
            "notes": list(self.rings.notes.copy()),
            "limit_kohm": self._limit_kohm,
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for check in list(self._checks.values()):
            check.close()
        self._network.close()  # first, so that the recording gets the streams' ends
        self.stop_recording()

    def _unit_status(self, unit: UnitStatus) -> dict[str, Any]:
        ring, check = self.rings.by_serial.get(unit.serial), self._checks.get(unit.serial)
        return {
            "serial": unit.serial,
            "state": unit.state.value,
            "band": unit.band,
            "simulated": unit.simulated,
            "battery_mv": unit.battery_mv,
            "rssi_dbm": unit.rssi_dbm,
            "lost_samples": unit.lost_samples,
            "lost_percent": 100 * unit.lost_samples / max(unit.samples + unit.lost_samples, 1),
            "channels": len(ring.analog) if ring else 0,
            "pulses": ring.pulses if ring else 0,
            "clipped": ring.clipped(2048) if ring else [],
            "electrodes": check and _check_status(check),
        }


def _check_status(check: ElectrodeCheck) -> dict[str, Any]:
    return {
        "running": check.running,
        "began_at": check.began_at,
        "error": check.error,
        "readings": [dataclasses.asdict(reading) for reading in check.readings[:]],
    }
