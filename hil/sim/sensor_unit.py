"""What all simulated sensor units share: the device library's stream, and a link that can fail."""

from abc import ABC, abstractmethod
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from wbsn.cext.units import RegisterFile, SensorDevice
from wbsn.errors import InputError
from wbsn.hil.sim.clock import Crystal, SimulatedClock
from wbsn.hil.sim.rng import IndexedDraws, random_stream
from wbsn.hil.sim.transport.ports import Port
from wbsn.protocol import Capability, Data, LogLevel, ResetReason, rhd2132
from wbsn.protocol.frames import CRC_SIZE, HEADER_SIZE


class LinkImpairments:
    """Drops and corrupts a unit's frames.

    What happens to a data frame depends on its index and on how often it has been sent, never on
    timing.
    """

    def __init__(self, seed: int, name: str, loss_percent: float, corruption_percent: float):
        self.loss_percent, self.corruption_percent = loss_percent, corruption_percent
        self._draws = IndexedDraws(seed, "link", name)
        self._retransmissions: Counter[int] = Counter()
        self._stream = self._others = 0

    def new_stream(self) -> None:
        self._stream += 1
        self._retransmissions.clear()

    def __call__(self, frames: bytes) -> bytes:
        """Return the bytes that arrive when these complete frames are sent."""
        if not (self.loss_percent or self.corruption_percent):
            return frames
        passed, start = [], 0
        while start < len(frames):
            length = int.from_bytes(frames[start + 4 : start + 6], "little")
            stop = start + HEADER_SIZE + length + CRC_SIZE
            passed.append(self._impair(frames[start:stop]))
            start = stop
        return b"".join(passed)

    def _impair(self, frame: bytes) -> bytes:
        is_data = frame[3] == Data.TYPE
        key = self._key(frame) if is_data else self._next_other()
        lost, damaged, where, how = self._draws[[4 * key + draw for draw in range(4)]]
        if is_data and lost < self.loss_percent / 100:
            return b""
        if damaged >= self.corruption_percent / 100:
            return frame
        at = int(where * len(frame))
        flipped = bytes([frame[at] ^ 1 << int(how * 24) % 8])
        instead = (flipped, b"", flipped + frame[at : at + 1])[int(how * 3)]  # flip, drop or insert
        return frame[:at] + instead + frame[at + 1 :]

    def _key(self, frame: bytes) -> int:
        first_index = int.from_bytes(frame[HEADER_SIZE : HEADER_SIZE + 4], "little")
        if frame[HEADER_SIZE + 6] & 1:
            self._retransmissions[first_index] += 1
        attempt = self._retransmissions[first_index] % 256
        return ((self._stream % 2**20 << 8 | attempt) << 32 | first_index) << 1

    def _next_other(self) -> int:
        self._others += 1
        return self._others << 1 | 1


Counts = NDArray[np.int16]
Levels = NDArray[np.uint8]
CountsAndLevels = tuple[Counts, Levels]

SLOT_NS = 13_951  # 35 even slots a sample, as in Intan's example
RING_SAMPLES = 8192
CAPABILITIES = Capability(sum(Capability)) & ~Capability.PULSE_TIMES
CHUNK = 2048  # samples converted at once


class SimulatedSensorUnit(ABC):
    """The C device library, connected to a port, a crystal and a source of samples.

    The owner connects `port.on_bytes`, because it decides when commands take effect.
    """

    backlog_bytes: int  # once the port holds this much unsent, samples stay in the ring
    chip_id = rhd2132.CHIP_ID
    firmware = "simulator"

    def __init__(
        self,
        serial: str,
        seed: int,
        error_ppm: float,
        clock: SimulatedClock,
        port: Port,
        link: LinkImpairments,
    ) -> None:
        self.serial, self.port, self.link = serial, port, link
        self.boot_ids: list[int] = []
        self.powered = False
        self.reset_reason = ResetReason.POWER_ON  # what the next boot reports
        self._boot_draws = random_stream(seed, "boot", serial)
        self._error_ppm, self._clock = error_ppm, clock
        port.on_connect = self._connected

    def boot(self) -> None:
        self.crystal = Crystal(self._clock.now_s, self._error_ppm)
        self.taken = 0  # samples since the boot, even if `Start` has set the counter
        self.boot_ids.append(int(self._boot_draws.integers(1, 2**32)))
        self.registers = RegisterFile()
        self.registers.registers[rhd2132.REG_CHIP_ID] = self.chip_id
        self.device = SensorDevice(
            self.serial,
            clock_us=lambda: self.crystal.microseconds(self._clock.now_s),
            chip=self.registers,
            boot_id=self.boot_ids[-1],
            firmware=self.firmware,
            slot_ns=SLOT_NS,
            ring_samples=RING_SAMPLES,
            capabilities=CAPABILITIES,
            reset_reason=self.reset_reason,
        )
        self.device.log(LogLevel.INFO, f"Firmware {self.firmware} has started.")
        self.powered, self.reset_reason = True, ResetReason.POWER_ON

    def restart(self, reason: ResetReason) -> None:
        """Reset with the power on. Bytes in transit in either direction are lost."""
        self.power_off()
        self.reset_reason = reason
        self.boot()
        self.receive(b"")  # on a serial port, this sends its Hello at once

    def power_off(self) -> None:
        self.powered = False
        self.port.disconnect()

    @property
    def wanted(self) -> int | None:
        """The number of samples that the stream still needs, or None if it is open-ended."""
        return self.device.wanted if self.powered else 0

    @property
    def clear_to_send(self) -> bool:
        return self.port.connected and len(self.port.unsent) < self.backlog_bytes

    @property
    def has_room(self) -> bool:
        """Whether more samples can be taken without overwriting any that were never sent."""
        return self.device.room >= CHUNK

    def receive(self, data: bytes) -> None:
        if not self.powered:
            return
        self.catch_up()
        before = self.device.stream
        self.device.receive(data)
        if self.device.stream != before:
            self.link.new_stream()
        self._apply_settings()
        self.port.send(self.link(self.device.replies()))
        if self.device.reboot_due:
            self.restart(ResetReason.SOFTWARE)
        self.transmit()

    def catch_up(self) -> None:
        """Take every sample that is due, and send what the link has room for."""
        if not self.powered:
            return
        due = self.crystal.samples_before(self._clock.now_s)
        while self.taken < due and (wanted := self.device.wanted) != 0:
            count = min(due - self.taken, wanted or CHUNK, CHUNK)
            self.device.push(*self._convert(count))
            self.taken += count
            if self.taken < due:
                self.transmit()
        if self.taken < due:
            self.device.skip(due - self.taken)
            self.taken = due
        self.transmit()

    def transmit(self) -> None:
        while self.clear_to_send and (frames := self.device.transmit(self.backlog_bytes)):
            self.port.send(self.link(frames))
            if len(frames) < self.backlog_bytes:
                break

    def _connected(self) -> None:
        self.device.connected()
        self.transmit()

    @abstractmethod
    def _convert(self, count: int) -> CountsAndLevels:
        """Return the next counts from sample `taken` on, and the digital input at each."""

    @abstractmethod
    def _apply_settings(self) -> None:
        """Apply any settings that the host's last commands changed."""


def checked_serial(serial: str) -> str:
    """Return the serial, or raise InputError if the protocol cannot carry it."""
    if not (serial.isascii() and serial.isprintable() and 1 <= len(serial) <= 16):
        raise InputError(f"a unit's serial is 1 to 16 printable ASCII characters, not {serial!r}")
    return serial
