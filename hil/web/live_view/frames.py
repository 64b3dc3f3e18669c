"""What one browser is sent. It asks for each frame, so nothing ever queues up for it.

A frame is a 32-bit length, that many bytes of JSON, and then each unit's columns as 32-bit floats.
All numbers are little-endian.
"""

import json
import struct
import time
from typing import Any

import numpy as np

from wbsn.hil.metrology import noise_spectrum
from wbsn.hil.web.live_view.desk import Desk
from wbsn.hil.web.live_view.ring import Ring
from wbsn.hil.web.live_view.traces import Traces, Wish

_STATUS_EVERY_S = 0.5
_SPECTRUM_SAMPLES = 8192


class Frames:
    def __init__(self, desk: Desk) -> None:
        self._desk, self._wish = desk, Wish()
        self._traces: dict[str, Traces] = {}
        self._status_due_s = 0.0

    def next(self, wish: Wish) -> bytes:
        if wish != self._wish:
            self._wish, self._traces, self._status_due_s = wish, {}, 0.0
        rings = self._desk.rings.by_serial
        shown = {serial: ring for serial, ring in rings.items() if wish.unit in (None, serial)}
        parts = [self._part(serial, ring) for serial, ring in shown.items()]
        header: dict[str, Any] = {"id": wish.id, "traces": [about for about, _ in parts]}
        if time.monotonic() >= self._status_due_s:
            self._status_due_s = time.monotonic() + _STATUS_EVERY_S
            header["status"] = self._desk.status()
            if wish.unit in shown:
                header["spectrum"] = spectrum_of(shown[wish.unit], wish.spectrum)
        text = json.dumps(header, allow_nan=False).encode()
        text += b" " * (-len(text) % 4)  # the floats must be aligned
        return b"".join([struct.pack("<I", len(text)), text, *(data for _, data in parts)])

    def _part(self, serial: str, ring: Ring) -> tuple[dict[str, Any], bytes]:
        if serial not in self._traces or self._traces[serial].ring is not ring:
            self._traces[serial] = Traces(ring, self._wish)
        columns, fresh = self._traces[serial].advance()
        about = {
            "serial": serial,
            "band": ring.began.details["band"],
            "channels": list(self._traces[serial].channels),
            "columns": len(columns),
            "fresh": fresh,
        }
        return about, columns.astype("<f4").tobytes()


def spectrum_of(ring: Ring, channel: int) -> dict[str, list[float]] | None:
    """Of the newest samples, unfiltered, in µV/√Hz."""
    start, stop = max(ring.end - _SPECTRUM_SAMPLES, ring.start), ring.end
    if channel > len(ring.analog) or stop - start < _SPECTRUM_SAMPLES // 4:
        return None
    microvolts = ring.read(start, stop)[:, channel - 1]
    if np.isfinite(microvolts).mean() < 0.5:
        return None
    found = noise_spectrum(microvolts, ring.began.rate_hz)
    if not np.isfinite(densities := found.densities[:, 0]).all():
        return None
    return {"hz": found.frequencies_hz.tolist(), "density": densities.round(5).tolist()}
