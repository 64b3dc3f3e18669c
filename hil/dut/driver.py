"""The interface that the driver of a device under test implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from enum import Enum
from typing import Any, ClassVar, Literal

from numpy.typing import NDArray

from wbsn.hil.config.bench import UnitEntry
from wbsn.hil.dut.profile import Mode
from wbsn.host.driver.sensor import SensorUnit
from wbsn.host.recording import Recording
from wbsn.protocol import Capacitor

InputSelection = Literal["normal", "short", "test"]
NO_SERIAL = "unknown"  # for a device that cannot report one; the user's is then not checked


class DeviceCapability(Enum):
    """An optional function of a device. The value names it in messages."""

    FAST_SETTLE = "fast settle"
    RAW_COUNTS = "raw converter counts"
    IMPEDANCE_SOURCE = "impedance test current"
    IMPEDANCE_METER = "impedance measurement of its own"
    INTERNAL_INPUTS = "internal short and test signal"
    TEST_PATTERN = "digital test pattern"
    TRIGGER_INPUT = "trigger input"
    LINK_STATISTICS = "link statistics"
    LIVE_STREAM = "timed live stream"
    ARRIVAL_TIMES = "arrival times of its samples"
    STATUS = "status report"
    RECONNECT = "way to reconnect after a power cycle"
    BACKGROUND_CAPTURE = "capture that runs in the background"


@dataclass(frozen=True)
class DeviceInfo:
    """What a device says about itself. Each figure that it gives must match the profile."""

    serial: str
    channels: int
    rate_hz: float
    firmware: str = "unknown"
    bits: int | None = None
    gain: float | None = None
    simulated: bool = False


@dataclass(frozen=True)
class DeviceStatus:
    """The device's own readings. None stands for one that it does not give."""

    battery_v: float | None = None
    rssi_dbm: float | None = None
    chip_id: int | None = None


@dataclass
class LinkStatistics:
    """Counts of first transmissions, over all captures since the device was opened."""

    samples: int = 0
    lost_samples: int = 0
    frames: int = 0
    lost_frames: int = 0


@dataclass(frozen=True)
class ImpedanceReadings:
    """The magnitudes that a device's own impedance test gives, for each input in order."""

    ohms: list[float]
    floor_ohms: float  # noise alone can give a reading up to this


@dataclass(frozen=True)
class StreamTiming:
    """When the blocks of a live stream arrived, and the pings that relate the two clocks."""

    blocks: list[tuple[int, int, float]]  # first sample, number of samples, arrival time
    pings: list[tuple[float, float, float]]  # sent, the device's time, received


class DeviceDriver(ABC):
    """The driver of one kind of amplifier.

    The rig calls an optional method only if `capabilities` holds the capability that its
    docstring names. Raise LinkError if the device cannot be reached, DeviceError if it answers
    wrongly, and Unsupported for a mode that it cannot be put in. Every call needs a deadline.
    """

    default_profile: ClassVar[str | None] = None  # a shipped profile's name, or a path
    can_change_mode: ClassVar[bool] = True

    info: DeviceInfo
    capabilities: frozenset[DeviceCapability] = frozenset()
    latency_s = 0.0  # how much older than the call a capture's first sample may be
    samples_per_frame = 32  # set from the plan, for a link whose frame size can be chosen
    sensor_unit: SensorUnit | None = None  # for a user's own step, if it speaks our protocol

    @classmethod
    def profile_for(cls, url: str) -> str | None:
        """Return the default profile, for a driver whose devices do not all share one."""
        return cls.default_profile

    @classmethod
    def changes_mode(cls, url: str) -> bool:
        """Return `can_change_mode`, for a driver whose devices differ in that."""
        return cls.can_change_mode

    @abstractmethod
    def __init__(self, unit: UnitEntry) -> None:
        """Connect to `unit.link` within `unit.timeout_s`, and set `info`."""

    @abstractmethod
    def configure(self, mode: Mode) -> Mode | None:
        """Put the device in one of its profile's modes, with its normal inputs.

        A device that reports a rate or cutoffs of its own returns `mode.adjusted` to them.
        """

    @abstractmethod
    def capture(self, samples: int) -> Recording:
        """Return this many samples, all taken after the call. Lost ones count, as gaps."""

    @abstractmethod
    def close(self) -> None:
        """Release the device. This may be called twice, and never raises."""

    def clock_s(self) -> float | None:
        """Return the device's own time. With None, the rig counts the samples that it took."""
        return None

    def has_restarted(self) -> bool:
        """Return whether a reset explains a lost link. This may wait for the device to return."""
        return False

    def begin_capture(self, samples: int) -> Callable[[], Recording]:
        """BACKGROUND_CAPTURE: start a capture, and return a function that waits for it."""
        raise NotImplementedError

    def reconnect(self) -> float | None:
        """RECONNECT: wait for the device again, and return the time of its first message.

        The time is on `time.monotonic`. Return None if the device has not restarted.
        """
        raise NotImplementedError

    def fast_settle(self, on: bool) -> None:
        """FAST_SETTLE: hold the amplifiers at their baseline, or release them."""
        raise NotImplementedError

    def select_input(self, selection: InputSelection) -> None:
        """INTERNAL_INPUTS: connect all channels to their inputs, a short or the test signal."""
        raise NotImplementedError

    def impedance_test(self, channel: int | None, capacitor: Capacitor, period: int) -> None:
        """IMPEDANCE_SOURCE: drive an RHD2000's test sine into a channel. None ends the test."""
        raise NotImplementedError

    def measure_impedances(self) -> ImpedanceReadings:
        """IMPEDANCE_METER: run the device's own impedance test on every input."""
        raise NotImplementedError

    def capture_pattern(self, samples: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """TEST_PATTERN: return the received and the expected counts, without lost samples.

        The rig calls `configure` afterwards.
        """
        raise NotImplementedError

    def link_statistics(self) -> LinkStatistics:
        """LINK_STATISTICS: return the counts so far."""
        raise NotImplementedError

    def streaming(self) -> AbstractContextManager[object]:
        """LIVE_STREAM: stream in real time until the block ends."""
        raise NotImplementedError

    def time_stream(self, seconds: float) -> StreamTiming:
        """ARRIVAL_TIMES: stream, and return when each block arrived. LIVE_STREAM adds pings."""
        raise NotImplementedError

    def status(self) -> DeviceStatus:
        """STATUS: return the device's own readings."""
        raise NotImplementedError
