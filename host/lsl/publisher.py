"""Publishes a network's units as live LSL streams."""

import threading
import time
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from wbsn._util.clock import monotonic
from wbsn._util.extras import require
from wbsn.errors import RigError
from wbsn.host.network import Began, Network, Samples, Tick
from wbsn.host.network.events import Item
from wbsn.host.recording import Kind

_MAX_SLEW = 500e-6
_SETTLING_S = 10.0
_BUFFERED_S = 30  # for each consumer that has fallen behind
_LINGER_S = 0.2  # a closing outlet drops the samples that it has not sent yet


class TimestampGenerator:
    """Generates evenly spaced time stamps, which slew towards the host's clock and never step."""

    def __init__(self, rate_hz: float, start_s: float) -> None:
        self._period_s = self._nominal_s = 1 / rate_hz
        self._position, self._time_s = 0, start_s  # the next sample and its time

    def stamps_s(self, position: int, count: int) -> NDArray[np.float64]:
        first_s = self._time_at(position)
        self._position, self._time_s = position + count, first_s + count * self._period_s
        return first_s + np.arange(count) * self._period_s

    def steer(self, position: int, earliest_s: float, latest_s: float) -> None:
        """Adjust the period, given that the unit was at `position` between these two times.

        Only an error outside that interval is corrected, so a slow round trip has little effect.
        """
        expected_s = self._time_at(position)
        error_s = min(max(expected_s, earliest_s), latest_s) - expected_s
        self._period_s = self._nominal_s * (
            1 + min(max(error_s / _SETTLING_S, -_MAX_SLEW), _MAX_SLEW)
        )

    def _time_at(self, position: int) -> float:
        return self._time_s + (position - self._position) * self._period_s


class LslPublisher:
    """Publishes each unit as an outlet named "wbsn-SERIAL", which persists across reboots.

    Samples are sent in order. Lost ones are left out, so the time stamps jump at a gap.
    """

    def __init__(self, network: Network) -> None:
        self._lsl = require("pylsl", "lsl", "publishing to LSL")
        self._offset_s = self._clock_offset_s()
        self._outlets: dict[str, Any] = {}
        self._streams: dict[str, tuple[Began, TimestampGenerator]] = {}
        self._latest_s: dict[str, float] = {}
        self._failure: Exception | None = None
        self._subscription = network.subscribe(ordered=True)
        self._thread = threading.Thread(target=self._run, name="wbsn-lsl", daemon=True)
        self._network = network
        self._thread.start()

    def close(self) -> None:
        self._subscription.close()
        self._thread.join(10)
        if any(outlet.have_consumers() for outlet in self._outlets.values()):
            time.sleep(_LINGER_S)
        self._outlets.clear()
        if self._failure is not None:
            raise RigError(f"publishing to LSL failed: {self._failure}") from self._failure

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _clock_offset_s(self) -> float:
        """Return LSL's clock minus time.monotonic, from the fastest of several readings."""
        readings = [(monotonic(), self._lsl.local_clock(), monotonic()) for _ in range(9)]
        before_s, lsl_s, after_s = min(readings, key=lambda reading: reading[2] - reading[0])
        return float(lsl_s) - (before_s + after_s) / 2

    def _run(self) -> None:
        try:
            for item in self._subscription:
                self._handle(item)
        except Exception as error:  # a failure here must not end the recording
            self._failure = error
            self._subscription.close()
            self._network.mark(f"publishing to LSL failed: {error}")

    def _handle(self, item: Item) -> None:
        if isinstance(item, Began):
            start_s = max(item.start_s, self._latest_s.get(item.serial, 0.0) + 1 / item.rate_hz)
            self._streams[item.stream] = item, TimestampGenerator(item.rate_hz, start_s)
            if item.serial not in self._outlets:
                self._outlets[item.serial] = self._lsl.StreamOutlet(
                    self._info(item), 0, _BUFFERED_S
                )
        elif isinstance(item, Tick):
            self._streams[item.stream][1].steer(item.position, item.sent_s, item.received_s)
        elif isinstance(item, Samples):
            self._push(item, *self._streams[item.stream])

    def _push(self, block: Samples, began: Began, generator: TimestampGenerator) -> None:
        values = np.empty((block.count, len(began.channels)), np.float32)
        values[:, :-1], values[:, -1] = block.microvolts(), block.digital
        stamps_s = generator.stamps_s(block.position, len(values))
        self._latest_s[began.serial] = float(stamps_s[-1])
        self._outlets[began.serial].push_chunk(values, (stamps_s + self._offset_s).tolist())

    def _info(self, began: Began) -> Any:
        name, kind = f"wbsn-{began.serial}", str(began.details["band"]).upper()
        info = self._lsl.StreamInfo(name, kind, len(began.channels), began.rate_hz, "float32", name)
        listing = info.desc().append_child("channels")
        for channel in began.channels:
            analog = channel.kind is Kind.ANALOG
            entry = listing.append_child("channel")
            entry.append_child_value("label", channel.label)
            entry.append_child_value("unit", "microvolts" if analog else "")
            entry.append_child_value("type", kind if analog else "Digital")
        acquisition = info.desc().append_child("acquisition")
        acquisition.append_child_value("serial_number", began.serial)
        acquisition.append_child_value("firmware", began.details["firmware"])
        acquisition.append_child_value("simulated", str(began.details["simulated"]).lower())
        return info
