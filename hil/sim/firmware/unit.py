"""The sensor unit whose firmware is a process of its own, run in step with the bench's clock."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wbsn.errors import InputError
from wbsn.hil.sim.clock import Crystal, SimulatedClock
from wbsn.hil.sim.firmware import process as shim
from wbsn.hil.sim.firmware.chip import AnalogChip
from wbsn.hil.sim.firmware.demand import ScanDemand
from wbsn.hil.sim.firmware.process import (
    FirmwareCrashError,
    FirmwareError,
    FirmwareProcess,
    MessageType,
)
from wbsn.hil.sim.frontend.truth import RAILS, Truth
from wbsn.hil.sim.rng import Floats, random_stream
from wbsn.hil.sim.sensor_unit import Levels, LinkImpairments
from wbsn.hil.sim.signals import Signal
from wbsn.hil.sim.transport.ports import Port
from wbsn.protocol import ResetReason, Scanner
from wbsn.protocol.rhd2132 import RAM_REGISTERS

_BACKLOG_BYTES = 1 << 20  # once the port holds this much unsent, the firmware's writes wait
_PIPELINE_BYTES = 4
_MIN_WORD_NS = 950
_RATES_HZ = (100, 30_000)
_STREAM_STEP_S = 0.01


class _ResetRequest(Exception):
    """The firmware called `wbsn_shim_reset`."""


class FirmwareUnit:
    """Runs the firmware's process while the unit has power.

    The process is paused between steps. A step gives it the host's bytes, or lets it make some
    scans, and ends when it has nothing left to do.
    """

    max_step_s = 0.1  # so that the bench still answers if the firmware is slower than real time
    frame_due_s = _STREAM_STEP_S

    def __init__(
        self,
        command: Sequence[str],
        seed: int,
        truth: Truth,
        clock: SimulatedClock,
        port: Port,
        sync_levels: Callable[[Floats], Levels],
    ) -> None:
        self.port, self.powered = port, False
        self.boot_ids: list[int] = []
        self.silent = bool(truth.faults.of("silent"))
        self._command, self._truth, self._clock = command, truth, clock
        self._folder = Path.cwd()  # A later boot must find the same files, even after a chdir.
        self._sync_levels = sync_levels
        self._seed, self._boot_draws = seed, random_stream(seed, "boot", "firmware")
        loss, corruption = (truth.faults.value(kind, 0) for kind in ("loss", "corruption"))
        self._link = LinkImpairments(seed, "unit", loss, corruption)
        self._process: FirmwareProcess | None = None
        self._wired: tuple[Signal | None, frozenset[int]] = (None, frozenset())
        self._connecting, self._input = False, bytearray()
        self.set_rail(RAILS["unit"][1])
        port.on_connect = self._connected

    def boot(self, reason: ResetReason = ResetReason.POWER_ON) -> None:
        """Start the firmware. If its first boot fails, raise InputError."""
        self.powered = True
        try:
            self._start(reason)
        except (FirmwareError, _ResetRequest) as error:
            self.close()
            problem = f"the firmware {str(error) or 'reset itself'}"
            if isinstance(error, (FirmwareCrashError, _ResetRequest)):
                problem += " while it was booting"
            if reason is ResetReason.POWER_ON and len(self.boot_ids) == 1:
                raise InputError(problem) from None
            _report(problem)

    def power_off(self) -> None:
        self.powered = False
        self.close()
        self.port.disconnect()

    def close(self) -> None:
        if self._process:
            self._process.close()
        self._process = None

    def set_rail(self, volts: float) -> None:
        self._battery_mv = round(volts * self._truth.battery_v / RAILS["unit"][1] * 1e3)

    def connect(self, signal: Signal | None, contacts: frozenset[int]) -> None:
        """Set the signal at the attenuator's input and the closed relays, from now on."""
        self._wired = (signal, contacts)
        if self._process:
            self._chip.connect(self._clock.now_s, signal, contacts)

    @property
    def wanted(self) -> int | None:
        """The scans to make before the ports are served again, or None during a stream."""
        wanted = self._demand.wanted(self.taken) if self._process else 0
        return wanted and min(wanted, shim.MAX_SCANS)

    @property
    def has_room(self) -> bool:
        return self.port.connected and len(self.port.unsent) < _BACKLOG_BYTES // 2

    def receive(self, data: bytes) -> None:
        boots = len(self.boot_ids)
        self.catch_up()
        if self._process and len(self.boot_ids) == boots and not self.silent:
            self._demand.host_sent(data, self.taken)
            self._input += data
            self._serve_link()

    def catch_up(self) -> None:
        """Have the firmware make every scan that is due."""
        with self._handling_resets():
            while self._process and (due := self._scans_due()) > 0:
                self._step(min(due, shim.MAX_SCANS))
        if self._process and (self._input or (self._held_back and self.has_room)):
            self._serve_link()

    def _scans_due(self) -> int:
        return self.crystal.samples_before(self._clock.now_s) - self.taken

    def _connected(self) -> None:
        """Show the firmware that the last connection is gone, and then the new one."""
        self._connecting = True
        self._input.clear()
        self.receive(b"")
        self._connecting = False
        self.receive(b"")

    def _serve_link(self) -> None:
        """Let the firmware read and write for as long as it takes more of the input."""
        with self._handling_resets():
            self._step(0)
            while self._input and self._input_room:
                self._step(0)

    @contextmanager
    def _handling_resets(self) -> Iterator[None]:
        """Reboot the firmware if it resets or crashes. If it hangs, the unit stays silent."""
        try:
            yield
        except _ResetRequest:
            self.restart(ResetReason.SOFTWARE)
        except FirmwareCrashError as error:
            _report(f"the firmware {error}, so the unit resets")
            self.restart(ResetReason.FAULT)
        except FirmwareError as error:
            _report(f"the firmware {error}, so the unit is silent until its power is cycled")
            self.close()

    def restart(self, reason: ResetReason) -> None:
        self.power_off()
        self.boot(reason)

    def _start(self, reason: ResetReason) -> None:
        self.boot_ids.append(int(self._boot_draws.integers(1, 2**32)))
        self._process = process = FirmwareProcess(self._command, self._folder)
        try:
            rate_hz, word_ns = _timing(*process.receive())
        except FirmwareCrashError as error:
            raise FirmwareError(
                f"{error} before it connected to the bench; it must call wbsn_shim_start, "
                "and QEMU needs -semihosting"
            ) from None
        self.crystal = Crystal(self._clock.now_s, self._truth.clock_error_ppm, rate_hz)
        self._word_s = word_ns * 1e-3 * self.crystal.tick_s
        undefined = self._boot_draws.bytes(_PIPELINE_BYTES + RAM_REGISTERS)
        noise = random_stream(self._seed, "noise", len(self.boot_ids))
        self._chip = AnalogChip(self._truth, self.crystal, undefined[_PIPELINE_BYTES:], noise)
        self._chip.connect(self._clock.now_s, *self._wired)
        self._demand, self._frames = ScanDemand(rate_hz), Scanner()
        self._input.clear()
        self._held_back, self._output_room = False, 0
        self.taken = 0
        process.send(
            shim.BOOT_REPLY.pack(self.boot_ids[-1], reason, undefined, self._truth.chip_id)
        )
        booted_us = self._serve_until_idle(0)
        # The timer's first period ends after the boot, however long the firmware's delays took.
        self.taken = math.floor(booted_us * rate_hz / 1e6) + 1
        self._step(0)
        self._clock.advance_to(self.crystal.boot_s + booted_us * self.crystal.tick_s)

    def _step(self, scans: int) -> None:
        assert self._process
        data = bytes(self._input[: self._input_room])
        del self._input[: len(data)]
        up = self.port.connected and not (self.silent or self._connecting)
        self._output_room = max(_BACKLOG_BYTES - len(self.port.unsent), 0) if up else 0
        numbers = self.taken + np.arange(scans + 1)
        clocks_us = np.ceil(numbers * 1e6 / self.crystal.rate_hz).astype("<u8")
        # A firmware that counts its scans by its clock must not find the next one due.
        now_us = min(self.crystal.microseconds(self._clock.now_s), int(clocks_us[0]) - 1)
        status = (up, self._battery_mv, self._truth.rssi_dbm)
        head = shim.STEP.pack(now_us, scans, len(data), self._output_room, *status)
        table = np.column_stack([clocks_us[:-1], self._sync_words(numbers[:-1])])
        self._process.send(head + table.tobytes() + data)
        self._serve_until_idle(scans)
        self.taken += scans
        self._held_back = not self._output_room

    def _sync_words(self, numbers: NDArray[np.int64]) -> NDArray[np.uint64]:
        """Return a word for each scan, whose bit n is the sync input's level after n SPI words."""
        if not numbers.size:
            return np.zeros(0, "<u8")
        after_s = np.minimum(np.arange(shim.SYNC_SLOTS) * self._word_s, self.crystal.step_s)
        times_s = np.add.outer(self.crystal.boot_s + numbers * self.crystal.step_s, after_s)
        return np.packbits(self._sync_levels(times_s.ravel()), bitorder="little").view("<u8")

    def _serve_until_idle(self, scans: int) -> int:
        """Serve the shim's messages during a step of this many scans, and return its clock."""
        assert self._process
        while True:
            kind, payload = self._process.receive()
            if kind is MessageType.IDLE:
                clock_us, self._input_room = shim.IDLE.unpack(payload)
                return int(clock_us)
            if kind is MessageType.OUTPUT:
                self._output(payload, self.taken + scans)
            elif kind is MessageType.WRITE:
                self._write(payload, scans)
            elif kind is MessageType.CONVERT:
                scan, *slots = shim.CONVERT.unpack(payload)
                _require_intact(scan < scans)
                skew_s = np.array(slots) * self._word_s
                codes = self._chip.convert(self.taken + scan, self.taken + scans, skew_s)
                self._process.send(len(codes).to_bytes(4, "little") + codes.astype("<u2").tobytes())
            elif kind is MessageType.RESET:
                raise _ResetRequest
            else:
                raise FirmwareCrashError("started again by itself")

    def _write(self, payload: bytes, scans: int) -> None:
        scan, slot, address, value = shim.WRITE.unpack(payload)
        known = address < RAM_REGISTERS or address == shim.CALIBRATED_ADDRESS
        _require_intact(known and value < 256 and (scan < scans or scan == shim.NO_SCAN))
        if scan == shim.NO_SCAN:
            time_s = min(self._clock.now_s, self.crystal.sample_s(self.taken))
            self._chip.write(self.taken, time_s, address, value)
        else:
            after_s = min(slot * self._word_s, self.crystal.step_s)
            number = self.taken + scan
            self._chip.write(number, self.crystal.sample_s(number) + after_s, address, value)

    def _output(self, data: bytes, scan: int) -> None:
        self._output_room -= len(data)
        if self._demand.unit_sent(data, scan):
            self._link.new_stream()
        if self._link.loss_percent or self._link.corruption_percent:
            data = self._link(b"".join(frame.to_bytes() for frame in self._frames.feed(data)))
        self.port.send(data)


def _timing(kind: MessageType, payload: bytes) -> tuple[float, int]:
    """Return the sample rate and the time of an SPI word, from the shim's first message."""
    if kind is not MessageType.BOOT:
        raise FirmwareError("used the shim before it called wbsn_shim_start")
    version, timer_hz, timer_period, word_ns = shim.BOOT.unpack(payload)
    if version != shim.VERSION:
        raise FirmwareError("has the shim of another version of wbsn; run `wbsn sdk` again")
    rate_hz, (low_hz, high_hz) = timer_hz / (timer_period or math.inf), _RATES_HZ
    if not low_hz <= rate_hz <= high_hz:
        raise FirmwareError(
            f"asks for {rate_hz:g} scans a second; timer_hz / timer_period must be from {low_hz} "
            f"to {high_hz}"
        )
    if not _MIN_WORD_NS <= word_ns <= 1e9 / rate_hz:
        raise FirmwareError(
            f"gives word_ns as {word_ns}; an SPI word takes from {_MIN_WORD_NS} ns to one period "
            "of the timer"
        )
    return rate_hz, word_ns


def _require_intact(condition: bool) -> None:
    if not condition:
        raise FirmwareCrashError("has overwritten the shim's memory")


def _report(problem: str) -> None:
    print(f"Simulator: {problem}.", file=sys.stderr, flush=True)
