"""The bench for the wbsn sensor unit: the unit itself, its partner and the sync units."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from wbsn.cext.decoder import Block, Decoder
from wbsn.hil.sim import sync_unit
from wbsn.hil.sim.bench.model import BenchModel
from wbsn.hil.sim.clock import SimulatedClock
from wbsn.hil.sim.faults import Faults
from wbsn.hil.sim.firmware.unit import FirmwareUnit
from wbsn.hil.sim.frontend.registers import RegisterSettings, read_settings
from wbsn.hil.sim.frontend.rhd2132 import OperatingConditions, Rhd2132, staircase_slope
from wbsn.hil.sim.frontend.truth import RAILS, SYNC_UNITS, Truth, draw_radio, draw_truth
from wbsn.hil.sim.rng import Floats, random_stream
from wbsn.hil.sim.sensor_unit import (
    RING_SAMPLES,
    SLOT_NS,
    CountsAndLevels,
    Levels,
    LinkImpairments,
    SimulatedSensorUnit,
)
from wbsn.hil.sim.signals import LogicTrace, Signal
from wbsn.hil.sim.sync_unit import SimulatedSyncUnit
from wbsn.hil.sim.transport.ports import Port, TcpClient
from wbsn.protocol import (
    GetStatus,
    Identify,
    LogLevel,
    Ping,
    Resend,
    ResetReason,
    SetLogging,
    Start,
    Stop,
    impedance_dac_codes,
)

_MAX_STEP_S = 0.5  # the clock's largest step when running faster than real time
_BROWN_OUT_V = {"tx": 2.7, "rx1": 1.8, "unit": 3.0}
_LOADS = {channel: name for name, (channel, _, _) in RAILS.items()}
# How many of these a host sends depends on the wall clock, so they take no simulated time.
_UNTIMED_COMMANDS = {Identify.TYPE, Ping.TYPE, Resend.TYPE, SetLogging.TYPE, Stop.TYPE}
_CAPTURE_POLLS = {GetStatus.TYPE, Resend.TYPE}  # the same holds for these, just after a Start


def sync_input_levels(
    truth: Truth, pulses: Callable[[float, float], Floats], times_s: Floats
) -> Levels:
    """Return the levels of a device's digital input at these times, given a receiver's pulses."""
    times_s = times_s - truth.faults.value("trigger-delay", 0) * 1e-3
    levels = sync_unit.logic_levels(pulses(times_s[0], times_s[-1]), times_s)
    if truth.sync_input != "healthy":
        levels[:] = 1 - levels if truth.sync_input == "inverted" else 0
    return levels


class BenchSensorUnit(SimulatedSensorUnit):
    """The sensor unit on the bench, with the full model of the RHD2132."""

    backlog_bytes = 1 << 20
    max_step_s = math.inf  # of the clock, while it follows the wall clock

    def __init__(
        self,
        serial: str,
        seed: int,
        truth: Truth,
        clock: SimulatedClock,
        port: Port,
        sync_pulses: Callable[[float, float], Floats],
    ) -> None:
        faults = truth.faults
        link = LinkImpairments(seed, "unit", faults.value("loss", 0), faults.value("corruption", 0))
        super().__init__(serial, seed, truth.clock_error_ppm, clock, port, link)
        self._truth, self._sync_pulses = truth, sync_pulses
        self._rng = random_stream(seed, "noise")
        self._wired: tuple[Signal | None, frozenset[int]] = (None, frozenset())
        self.chip_id, self.firmware = truth.chip_id, truth.firmware
        self.silent = bool(faults.of("silent"))
        self._rail_v = RAILS["unit"][1]

    def set_rail(self, volts: float) -> None:
        """Set the supply voltage, which the unit's status reports as that of its battery."""
        self._rail_v = volts
        self.device.battery_mv = round(volts * (self._truth.battery_v / RAILS["unit"][1]) * 1e3)

    @property
    def clear_to_send(self) -> bool:
        return super().clear_to_send and not self.silent

    def receive(self, data: bytes) -> None:
        if not self.silent:
            super().receive(data)

    def boot(self) -> None:
        super().boot()
        self.set_rail(self._rail_v)
        self.device.rssi_dbm = self._truth.rssi_dbm
        self._programmed = self._program()
        conditions = OperatingConditions(self._programmed[0], *self._wired)
        self._chip = Rhd2132(self._truth, conditions, self._clock.now_s)

    def connect(self, signal: Signal | None, contacts: frozenset[int]) -> None:
        """Set the signal at the attenuator's input and the closed relays, from now on."""
        self._wired = (signal, contacts)
        self._chip.connect(self._clock.now_s, signal, contacts)

    @property
    def frame_due_s(self) -> float:
        """The time until the stream's next frame is full."""
        size = self._frame_samples
        waiting = (RING_SAMPLES - self.device.room) % size
        last_s = self.crystal.sample_s(self.taken + size - waiting - 1)
        return max(last_s - self._clock.now_s, 0.0) + self.crystal.tick_s

    def _convert(self, count: int) -> CountsAndLevels:
        first_s, step_s = self.crystal.sample_s(self.taken), self.crystal.step_s
        words = self._chip.convert(
            first_s, step_s, count, SLOT_NS * 1e-3 * self.crystal.tick_s, self._rng
        )
        times_s = first_s + step_s * np.arange(count)
        levels = sync_input_levels(self._truth, self._sync_pulses, times_s)
        # The firmware reads the chip's words as offset binary, whatever register 4 says.
        return (words ^ np.uint16(0x8000)).view(np.int16), levels

    def _apply_settings(self) -> None:
        if (program := self._program()) == self._programmed:
            return
        self._programmed = settings, period, phase = program
        slope = None
        if period:
            codes = impedance_dac_codes(0, period, period)
            slope = staircase_slope(codes, self.crystal.step_s, self.crystal.sample_s(phase))
        self._chip.program(self._clock.now_s, settings, slope)

    def _program(self) -> tuple[RegisterSettings, int, int]:
        """Return the chip's settings, the DAC's period, and a sample at which a period starts."""
        settings = self.device.settings
        self._frame_samples, period = settings.samples_per_frame, settings.impedance_period
        phase = (self.taken - self.device.counter) % (period or 1)
        return read_settings(self.registers.registers), period, phase


def partner_truth(unit_seed: int, bench: Truth) -> Truth:
    """Draw a healthy second board that shares the bench's attenuator and lines."""
    board = draw_truth(_partner_seed(unit_seed), Faults(), bench.bench.ordinary)
    return replace(board, attenuator_ratio=bench.attenuator_ratio, bench=bench.bench)


class PartnerUnit(BenchSensorUnit):
    """A second, healthy sensor unit on the same lines, with its own crystal and sync receiver.

    It is powered only while a host is connected, so it costs other plans no time. Its capture does
    not advance the clock until the host sends it another command. The host can therefore start this
    unit and then the other, and both record the same interval however slow the host is.
    """

    def __init__(
        self,
        serial: str,
        seed: int,
        truth: Truth,
        clock: SimulatedClock,
        port: Port,
        sync_pulses: Callable[[float, float], Floats],
    ) -> None:
        super().__init__(serial, _partner_seed(seed), truth, clock, port, sync_pulses)
        self.awaited = False

    def connect(self, signal: Signal | None, contacts: frozenset[int]) -> None:
        self.powered &= self.port.connected
        if self.powered:
            super().connect(signal, contacts)
        self._wired = (signal, contacts)

    def receive(self, data: bytes) -> None:
        capturing = bool(self.wanted)
        super().receive(data)
        self.awaited = capturing

    def _connected(self) -> None:
        self.boot()
        super()._connected()


def _partner_seed(seed: int) -> int:
    return int(random_stream(seed, "partner").integers(2**31))


class SyncUnitBench(BenchModel):
    """The bench with the sync units on the scope. A subclass boots them, and adds the device."""

    def __init__(
        self,
        truth: Truth,
        seed: int,
        speed: float | None,
        serials: Mapping[str, str],
        ports: Mapping[str, Port],
    ) -> None:
        super().__init__(truth, speed)
        self._truth = truth
        self.sync = self._sync_units(seed, serials, ports)

    def _sync_units(
        self, seed: int, serials: Mapping[str, str], ports: Mapping[str, Port]
    ) -> dict[str, SimulatedSyncUnit]:
        transmitters = {name: sync_unit.RadioTransmitter(seed, name) for name in SYNC_UNITS}
        healthy = draw_radio(seed, Faults(), 1)  # for a transmitter that is told to receive
        units = {}
        for number, (name, transmitter) in enumerate(transmitters.items()):
            others = [other for other in transmitters.values() if other is not transmitter]
            receiver = sync_unit.RadioReceiver(
                seed, self._truth.radio if number else healthy, max(number - 1, 0), others
            )
            error_ppm = self._truth.sync_clock_ppm[name]
            units[name] = SimulatedSyncUnit(
                serials[name], seed, error_ppm, self.clock, ports[name], (transmitter, receiver)
            )
        return units

    def probe(self, channel: int, start_s: float, stop_s: float) -> LogicTrace:
        self.finish_switching()
        if channel in self._truth.unplugged_probes:
            return super().probe(channel, start_s, stop_s)
        pulses_s = self.sync[SYNC_UNITS[channel - 1]].output(start_s, stop_s)
        return sync_unit.logic_trace(pulses_s, start_s, stop_s)

    def _rewire(self) -> None:
        self.sync["tx"].plug(self._signal if self._truth.sync_relay in self._contacts else None)


class SensorUnitBench(SyncUnitBench):
    """The bench with the sensor unit, its partner and the sync units.

    `serials` and `ports` have entries for "unit", "partner" and each sync unit. With a
    `firmware_command`, that program is the sensor unit's firmware, and `close` ends it.
    """

    def __init__(
        self,
        truth: Truth,
        partner: Truth,
        seed: int,
        speed: float | None,
        serials: Mapping[str, str],
        ports: Mapping[str, Port],
        firmware_command: Sequence[str] | None = None,
    ) -> None:
        super().__init__(truth, seed, speed, serials, ports)
        port, pulses = ports["unit"], self.sync["rx1"].output
        self.board: BenchSensorUnit | FirmwareUnit
        if firmware_command:
            levels = partial(sync_input_levels, truth, pulses)
            self.board = FirmwareUnit(firmware_command, seed, truth, self.clock, port, levels)
        else:
            self.board = BenchSensorUnit(serials["unit"], seed, truth, self.clock, port, pulses)
        self.partner = PartnerUnit(
            serials["partner"], seed, partner, self.clock, ports["partner"], self.sync["rx2"].output
        )
        self.units: dict[str, BenchSensorUnit | FirmwareUnit | SimulatedSyncUnit] = {
            **self.sync,
            "unit": self.board,
        }
        for unit in self.units.values():
            unit.boot()
            self.sequencer.add_unit(
                unit.port, self._receive if unit is self.board else unit.receive
            )
            if isinstance(unit.port, TcpClient):
                unit.port.may_connect = partial(self._may_connect, unit)
        self.sequencer.add_unit(self.partner.port, self.partner.receive)
        self._resets_s = truth.faults.values("reset")
        self._round_trips = random_stream(seed, "round trips")
        self._commands = Decoder()
        self._last_command: object = None
        self._started = False
        self._rewire()

    def swap_board(self, serial: str, seed: int, truth: Truth) -> None:
        """Put another sensor unit in the fixture."""
        old, self._truth = self.board, truth
        assert isinstance(old, BenchSensorUnit)
        powered = old.powered
        old.power_off()
        self.board = BenchSensorUnit(
            serial, seed, truth, self.clock, old.port, self.sync["rx1"].output
        )
        self.units["unit"] = self.board
        self.board.boot()
        self._rewire()
        if not powered:
            self.board.power_off()
        if isinstance(old.port, TcpClient):
            old.port.may_connect = partial(self._may_connect, self.board)
        self._resets_s = truth.faults.values("reset")

    def close(self) -> None:
        if isinstance(self.board, FirmwareUnit):
            self.board.close()

    def _may_connect(self, unit: BenchSensorUnit | FirmwareUnit | SimulatedSyncUnit) -> bool:
        return unit.powered and not (unit is self.board and self.board.silent)

    def _receive(self, data: bytes) -> None:
        """Pass the host's bytes to the sensor unit, once their time on the network has passed."""
        while self._resets_s:  # timed from the first command, which a serial port has too
            self.clock.after(self._resets_s.pop(), self._reset)
        boots = len(self.board.boot_ids)
        if self._effects.round_trip_s and isinstance(self.board.port, TcpClient):
            for command in self._commands.feed(data):
                if isinstance(command, Block) or (self._started and command[0] in _CAPTURE_POLLS):
                    continue
                self._started = command[0] == Start.TYPE
                if command[0] in _UNTIMED_COMMANDS:
                    continue
                if command != self._last_command and not self._sampling:  # a retry takes no time
                    self.add_round_trip(self._effects.draw_round_trip_s(self._round_trips))
                self._last_command = command
        if len(self.board.boot_ids) == boots:  # a reset loses the bytes in transit
            self.board.receive(data)

    def _reset(self) -> None:
        if self.board.powered:
            if isinstance(self.board, BenchSensorUnit):
                self.board.device.log(LogLevel.ERROR, "The main loop has not fed the watchdog.")
            self.board.catch_up()
            self.board.restart(ResetReason.WATCHDOG)
            self.board.receive(b"")

    @property
    def _sampling(self) -> bool:
        return self.board.wanted != 0

    @property
    def powered(self) -> frozenset[str]:
        return frozenset(name for name, unit in self.units.items() if unit.powered)

    def set_rail(self, channel: int, volts: float) -> None:
        name = _LOADS[channel]
        unit, enough = self.units[name], volts >= _BROWN_OUT_V[name]
        if unit.powered and not enough:
            unit.power_off()
        elif enough and not unit.powered:
            unit.boot()
            unit.receive(b"")  # on a serial port, this sends its Hello at once
        if unit is self.board:
            self.board.set_rail(volts)

    def rail_amps(self, channel: int) -> float:
        name = _LOADS[channel]
        return self._truth.supply_amps[name] * self.units[name].powered

    def _rewire(self) -> None:
        self.board.connect(self._signal, self._contacts)
        self.partner.connect(self._signal, self._contacts)
        super()._rewire()

    def run(self) -> float | None:
        board, partner = self.board, self.partner
        self._pace()
        if board.wanted and board.has_room and self._speed is None:
            self.sequencer.deliver_to(board.port)  # other ports wait until the capture ends
        else:
            self.sequencer.deliver(everything=board.wanted is None)
        if board.wanted is None:  # during a stream, relays move without waiting for a query
            self.finish_switching()
        board.catch_up()
        partner.catch_up()
        self._pace()
        if board.wanted is None:
            return None if self._waits_for_host else board.frame_due_s / (self._speed or 1.0)
        if partner.wanted and not partner.has_room:
            return None
        if board.wanted:
            return self._capture(board) if board.has_room else None
        return self._capture(partner) if partner.wanted and partner.awaited else None

    @property
    def _waits_for_host(self) -> bool:
        """Whether the clock waits for a slow host. Overruns happen only at real time or slower."""
        return (self._speed or 1.0) > 1 and not self.board.has_room

    def _pace(self) -> None:
        """Follow the wall clock during an open-ended stream, and at no other time."""
        speed = self._speed or 1.0
        if self.board.wanted is None and not self._waits_for_host:
            step_s = min(self.board.max_step_s, _MAX_STEP_S if speed > 1 else math.inf)
            self.clock.pace(speed, step_s, carry_over=speed <= 1)
        else:
            self.clock.halt()

    def _capture(self, board: BenchSensorUnit | FirmwareUnit) -> float:
        """Take the next chunk of a bounded capture, and return the seconds until more is due."""
        count, wait_s = self._advance_capture(board.crystal, board.taken, board.wanted or 0)
        if count:
            board.catch_up()
        return wait_s
