"""The built-in device drivers, and the choice of a driver by its URL's scheme."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import entry_points
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wbsn._util.clock import monotonic
from wbsn._util.extras import load_plugin
from wbsn.errors import InputError
from wbsn.hil.config.bench import UnitEntry
from wbsn.hil.config.parsing import expected
from wbsn.hil.dut.brainflow import BrainFlowDriver
from wbsn.hil.dut.driver import (
    DeviceCapability,
    DeviceDriver,
    DeviceInfo,
    DeviceStatus,
    LinkStatistics,
    StreamTiming,
)
from wbsn.hil.dut.profile import Mode
from wbsn.hil.dut.rhx import RhxDriver
from wbsn.host.driver.sensor import SensorUnit
from wbsn.host.recording import Recording
from wbsn.protocol import (
    INDEX_MODULUS,
    Band,
    Capability,
    Capacitor,
    Pong,
    Settings,
    index_distance,
    pattern_counts,
)

GROUP = "wbsn.devices"

_PING_INTERVAL_S = 0.05
_MOST_RATE_ERROR = 0.2
_LONGEST_COUNT_S = 30.0  # beyond this, a user's step may have set the counter
_ALWAYS = {
    DeviceCapability.RAW_COUNTS,
    DeviceCapability.TEST_PATTERN,
    DeviceCapability.TRIGGER_INPUT,
    DeviceCapability.LINK_STATISTICS,
    DeviceCapability.LIVE_STREAM,
    DeviceCapability.ARRIVAL_TIMES,
    DeviceCapability.STATUS,
    DeviceCapability.RECONNECT,
    DeviceCapability.BACKGROUND_CAPTURE,
}
_IF_ANNOUNCED = {
    Capability.FAST_SETTLE: DeviceCapability.FAST_SETTLE,
    Capability.IMPEDANCE: DeviceCapability.IMPEDANCE_SOURCE,
}


class WbsnDriver(DeviceDriver):
    """A sensor unit that speaks the wbsn protocol.

    A repeated `configure` is not sent, which saves a round trip. SensorUnit replaces its `settings`
    object after every command that sets something and after every connection, so the unit is still
    configured for as long as it has the object that this driver last saw.
    """

    default_profile = "rhd2132"

    def __init__(self, unit: UnitEntry) -> None:
        self._unit = self.sensor_unit = SensorUnit.open(unit.link, timeout_s=unit.timeout_s)
        self._statistics = LinkStatistics()
        self._configuration: tuple[str, int] | None = None  # the mode and the frame size
        self._known_settings: Settings | None = None
        self._pong: Pong | None = None
        self._capture_end: int | None = None  # the counter, until the clock is next asked for
        self._clock_s, self._restarts = 0.0, 0
        hello = self._unit.hello
        self.info = DeviceInfo(
            serial=hello.serial,
            channels=hello.channels,
            rate_hz=hello.rate_hz,
            firmware=hello.firmware,
            bits=16,
            gain=hello.gain,
            simulated=hello.simulated,
        )
        announced = {ours for theirs, ours in _IF_ANNOUNCED.items() if theirs in hello.capabilities}
        self.capabilities = frozenset(_ALWAYS | announced)

    def configure(self, mode: Mode) -> None:
        if mode.name.upper() not in Band.__members__:
            raise InputError(
                f"the wbsn protocol has the modes eeg and emg, but the profile names {mode.name!r}"
            )
        wanted, settings = (mode.name, self.samples_per_frame), self._unit.settings
        unchanged = settings is self._known_settings and not settings.fast_settle
        if unchanged and wanted == self._configuration:
            return
        self.forget_state()  # in case the command fails
        settings = self._unit.configure(band=mode.name, samples_per_frame=self.samples_per_frame)
        self._configuration, self._known_settings = wanted, settings

    def forget_state(self) -> None:
        """Send the next `configure`, even if it repeats the last one."""
        self._known_settings = None

    def capture(self, samples: int) -> Recording:
        return self.begin_capture(samples)()

    def begin_capture(self, samples: int) -> Callable[[], Recording]:
        pending = self._unit.begin_capture(samples)
        return lambda: self._counted(pending.run())

    def _counted(self, recording: Recording) -> Recording:
        self._capture_end = (recording.details["first_index"] + recording.length) % INDEX_MODULUS
        self._statistics.samples += recording.length
        self._statistics.lost_samples += recording.details["lost_first_samples"]
        self._statistics.frames += recording.details["frames"]
        self._statistics.lost_frames += recording.details["lost_first_frames"]
        return recording

    def close(self) -> None:
        self._unit.close()

    def clock_s(self) -> float:
        """Return the unit's time. Just after a capture, it is computed without a round trip."""
        end, self._capture_end = self._capture_end, None
        if self._pong and end is not None and self._restarts == self._unit.restarts:
            since_s = index_distance(self._pong.counter, end) / self.info.rate_hz
            if 0 < since_s < _LONGEST_COUNT_S:
                self._clock_s = self._pong.clock_us * 1e-6 + since_s
                return self._clock_s
        counted_s = self._clock_s - self._pong.clock_us * 1e-6 if self._pong else 0.0
        self._pong, self._restarts = self._unit.ping(), self._unit.restarts
        now_s = self._pong.clock_us * 1e-6
        # A counter that runs fast must not make the clock seem to have gone back, as in a reset.
        if not self._clock_s - _MOST_RATE_ERROR * counted_s <= now_s < self._clock_s:
            self._clock_s = now_s
        return self._clock_s

    def has_restarted(self) -> bool:
        return self._unit.detect_reset() is not None

    def reconnect(self) -> float | None:
        restarts = self._unit.restarts
        self._unit.reconnect()
        return None if self._unit.restarts == restarts else self._unit.first_hello_s

    def fast_settle(self, on: bool) -> None:
        unchanged = self._unit.settings is self._known_settings
        self.forget_state()
        settings = self._unit.fast_settle(on)
        if unchanged:
            self._known_settings = settings

    def impedance_test(self, channel: int | None, capacitor: Capacitor, period: int) -> None:
        self._unit.impedance_test(channel, capacitor=capacitor, period_samples=period)

    def capture_pattern(self, samples: int) -> tuple[NDArray[Any], NDArray[Any]]:
        self._unit.configure(samples_per_frame=self.samples_per_frame, test_pattern=True)
        recording = self.capture(samples)
        due = pattern_counts(recording.details["first_index"], samples, self.info.channels)
        received = np.ones(samples, bool)
        for gap in recording.gaps:
            received[gap.start : gap.stop] = False
        return recording.counts[:][:, recording.columns()], due[received]

    def link_statistics(self) -> LinkStatistics:
        return replace(self._statistics)

    @contextmanager
    def streaming(self) -> Iterator[None]:
        with self._unit.stream() as stream:
            next(stream)
            yield

    def time_stream(self, seconds: float) -> StreamTiming:
        timing, rate_hz, due_s = StreamTiming([], []), self.info.rate_hz, 0.0
        with self._unit.stream() as stream:
            for block in stream:
                timing.blocks.append((block.position, block.count, block.arrival_s))
                if monotonic() >= due_s:
                    pong = self._unit.ping()
                    taken = index_distance(stream.first_index, pong.counter) - 1
                    timing.pings.append((pong.sent_s, taken / rate_hz, pong.received_s))
                    due_s = pong.received_s + _PING_INTERVAL_S
                if block.position >= seconds * rate_hz:
                    break
        return timing

    def status(self) -> DeviceStatus:
        status = self._unit.status()  # the protocol sends 0 for an unknown reading
        return DeviceStatus(
            battery_v=status.battery_mv / 1e3 or None,
            rssi_dbm=status.rssi_dbm or None,
            chip_id=self._unit.hello.chip_id,
        )


class LslDriver(DeviceDriver):
    """Any vendor's amplifier, through the LSL stream that its own program publishes."""

    can_change_mode = False

    def __init__(self, unit: UnitEntry) -> None:
        from wbsn.host.lsl import LslSource

        self._source = LslSource.open(unit.link, timeout_s=unit.timeout_s, unit=unit.unit)
        try:
            empty = Recording(self._source.name, self._source.channels, np.empty((0, 0)), None)
            self._columns = empty.columns(unit.channels)
        except InputError:
            self._source.close()
            raise
        self.latency_s = unit.latency_s
        self.info = DeviceInfo(
            serial=self._source.serial,
            channels=len(self._columns),
            rate_hz=self._source.rate_hz,
            simulated=self._source.simulated,
        )

    def configure(self, mode: Mode) -> None:
        """Do nothing, since the vendor's program sets the amplifier up."""

    def capture(self, samples: int) -> Recording:
        recording = self._source.capture(samples=samples)
        channels = tuple(recording.channels[column] for column in self._columns)
        return replace(recording, channels=channels, counts=recording.counts[:][:, self._columns])

    def close(self) -> None:
        self._source.close()

    def clock_s(self) -> float:
        return monotonic()


_BUILT_IN: dict[str, type[DeviceDriver]] = {
    "tcp": WbsnDriver,
    "serial": WbsnDriver,
    "socket": WbsnDriver,
    "lsl": LslDriver,
    "brainflow": BrainFlowDriver,
    "rhx": RhxDriver,
}


def driver_for(url: str) -> type[DeviceDriver]:
    """Return the driver of a URL's scheme, whether built in or installed by another package."""
    scheme, separator, _ = url.lower().partition("://")
    if separator and scheme in _BUILT_IN:
        return _BUILT_IN[scheme]
    installed = {point.name.lower(): point for point in entry_points(group=GROUP)}
    if separator and scheme in installed:
        driver: type[DeviceDriver] = load_plugin(installed[scheme], _require_driver)
        return driver
    schemes = [f"{each}://" for each in (*_BUILT_IN, *installed)]
    if not separator:
        raise InputError(
            f"there is no device driver for {url!r}, which is not a URL. Write it like "
            "brainflow://cyton?port=COM3, rhx://127.0.0.1:5000 or serial://COM3; the schemes are "
            + ", ".join(schemes)
        )
    raise InputError(f"there is no device driver for {url!r}; {expected(f'{scheme}://', schemes)}")


def _require_driver(driver: type) -> None:
    if not issubclass(driver, DeviceDriver):
        raise TypeError("it must subclass wbsn.hil.dut.DeviceDriver")
