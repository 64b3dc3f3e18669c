"""The amplifier under test: a sensor unit, or anybody's LSL stream."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from wbsn.hil.config.bench import Band, UnitEntry
from wbsn.hil.instruments.interfaces import Unsupported
from wbsn.hil.results.record import UnitIdentity
from wbsn.hil.rig.captures import FrontEnd
from wbsn.host.driver.sensor import SensorUnit
from wbsn.host.recording import Recording
from wbsn.protocol import Band as WireBand
from wbsn.protocol import Capability, rhd2132
from wbsn.protocol.codes import BAND_HZ

_SETTLE_PERIODS = 2.5  # of the upper corner, says the data sheet


@dataclass
class Tally:
    """First transmissions in all captures so far."""

    samples: int = 0
    lost_samples: int = 0
    frames: int = 0
    lost_frames: int = 0


class Subject(ABC):
    identity: UnitIdentity
    simulated = False
    latency_s = 0.0  # how much older than they claim its samples may be

    def __init__(self) -> None:
        self.tally = Tally()

    @abstractmethod
    def configure(self, band: Band, samples_per_frame: int) -> FrontEnd: ...

    @abstractmethod
    def capture(self, samples: int) -> Recording:
        """Samples that were all taken after this call, give or take `latency_s`."""

    @abstractmethod
    def fast_settle(self, front_end: FrontEnd) -> bool:
        """Bring the amplifiers to their baseline, and say whether that could be done."""

    @abstractmethod
    def clock_s(self) -> float: ...

    @abstractmethod
    def close(self) -> None: ...


class UnitSubject(Subject):
    def __init__(self, entry: UnitEntry) -> None:
        super().__init__()
        self.unit = SensorUnit.open(entry.link, timeout_s=entry.timeout_s)
        hello = self.unit.hello
        self.identity = UnitIdentity(role="sensor", serial=hello.serial, firmware=hello.firmware)
        self.simulated = hello.simulated

    def configure(self, band: Band, samples_per_frame: int) -> FrontEnd:
        self.unit.configure(band=band, samples_per_frame=samples_per_frame)
        hello = self.unit.hello
        low_hz, high_hz = rhd2132.corners_hz(rhd2132.startup_registers(WireBand[band.upper()]))
        return FrontEnd(
            band=band,
            gain=hello.gain,
            low_hz=low_hz,
            high_hz=high_hz,
            range_vpp=hello.adc_span_uv / hello.gain * 1e-6,
            rate_hz=hello.rate_hz,
        )

    def capture(self, samples: int) -> Recording:
        recording = self.unit.capture(samples=samples)
        self.tally.samples += recording.length
        self.tally.lost_samples += recording.details["lost_first_samples"]
        self.tally.frames += recording.details["frames"]
        self.tally.lost_frames += recording.details["lost_first_frames"]
        return recording

    def fast_settle(self, front_end: FrontEnd) -> bool:
        if Capability.FAST_SETTLE not in self.unit.hello.capabilities:
            return False
        self.unit.fast_settle(True)
        self.capture(int(_SETTLE_PERIODS / front_end.high_hz * front_end.rate_hz) + 1)
        self.unit.fast_settle(False)
        return True

    def clock_s(self) -> float:
        return self.unit.ping().clock_us * 1e-6

    def close(self) -> None:
        self.unit.close()


class StreamSubject(Subject):
    """The bench file says what the stream cannot: its band, gain and range."""

    def __init__(self, entry: UnitEntry) -> None:
        from wbsn.host.lsl import LslSource

        super().__init__()
        self._entry = entry
        self._source = LslSource.open(entry.link, timeout_s=entry.timeout_s, unit=entry.unit)
        self.identity = UnitIdentity(role="sensor", serial=self._source.serial, firmware="unknown")
        self.simulated, self.latency_s = self._source.simulated, entry.latency_s

    def configure(self, band: Band, samples_per_frame: int) -> FrontEnd:
        entry = self._entry
        if band != entry.band:
            raise Unsupported(f"the stream is in the {entry.band} band, and LSL cannot change that")
        low_hz, high_hz = BAND_HZ[WireBand[band.upper()]]
        return FrontEnd(
            band=band,
            gain=entry.nominal_gain,
            low_hz=low_hz,
            high_hz=high_hz,
            range_vpp=entry.range_vpp,
            rate_hz=self._source.rate_hz,
        )

    def capture(self, samples: int) -> Recording:
        recording = self._source.capture(samples=samples)
        columns = recording.columns(self._entry.channels)
        channels = tuple(recording.channels[column] for column in columns)
        return replace(recording, channels=channels, counts=recording.counts[:][:, columns])

    def fast_settle(self, front_end: FrontEnd) -> bool:
        return False

    def clock_s(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        self._source.close()
