"""The sensor unit on the bench, with the whole model of its front end."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wbsn.hil.sim import sync_unit
from wbsn.hil.sim.clock import SimulatedClock
from wbsn.hil.sim.faults import Faults
from wbsn.hil.sim.frontend.registers import RegisterSettings, read_settings
from wbsn.hil.sim.frontend.rhd2132 import OperatingConditions, Rhd2132, staircase_slope
from wbsn.hil.sim.frontend.truth import Truth, draw_truth
from wbsn.hil.sim.rng import Floats, random_stream
from wbsn.hil.sim.sensor_unit import (
    RING_SAMPLES,
    SLOT_NS,
    CountsAndLevels,
    LinkImpairments,
    SimulatedSensorUnit,
)
from wbsn.hil.sim.signals import Signal
from wbsn.hil.sim.transport.ports import Port
from wbsn.protocol import impedance_dac_codes


class BenchSensorUnit(SimulatedSensorUnit):
    backlog_bytes = 1 << 20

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
        self._trigger_delay_s = faults.value("trigger-delay", 0) * 1e-3
        self._rng = random_stream(seed, "noise")
        self._wired: tuple[Signal | None, frozenset[int]] = (None, frozenset())

    def boot(self) -> None:
        super().boot()
        self._programmed = self._program()
        conditions = OperatingConditions(self._programmed[0], *self._wired)
        self._chip = Rhd2132(self._truth, conditions, self._clock.now_s)

    def connect(self, signal: Signal | None, contacts: frozenset[int]) -> None:
        """What the fixture presents from now on."""
        self._wired = (signal, contacts)
        self._chip.connect(self._clock.now_s, signal, contacts)

    @property
    def frame_due_s(self) -> float:
        """How long until the stream's next frame is full."""
        size = self._frame_samples
        waiting = (RING_SAMPLES - self.device.room) % size
        last_s = self.crystal.sample_s(self.taken + size - waiting - 1)
        return max(last_s - self._clock.now_s, 0.0) + self.crystal.tick_s

    def _convert(self, count: int) -> CountsAndLevels:
        first_s, step_s = self.crystal.sample_s(self.taken), self.crystal.step_s
        words = self._chip.convert(
            first_s, step_s, count, SLOT_NS * 1e-3 * self.crystal.tick_s, self._rng
        )
        times_s = first_s - self._trigger_delay_s + step_s * np.arange(count)
        levels = sync_unit.logic_levels(self._sync_pulses(times_s[0], times_s[-1]), times_s)
        # The firmware takes the chip's words for offset binary, whatever register 4 says.
        return (words ^ np.uint16(0x8000)).view(np.int16), levels

    def _commanded(self) -> None:
        if (program := self._program()) == self._programmed:
            return
        self._programmed = settings, period, phase = program
        slope = None
        if period:
            codes = impedance_dac_codes(0, period, period)
            slope = staircase_slope(codes, self.crystal.step_s, self.crystal.sample_s(phase))
        self._chip.program(self._clock.now_s, settings, slope)

    def _program(self) -> tuple[RegisterSettings, int, int]:
        """The chip's settings, the DAC's period, and the number of a sample that begins one."""
        settings = self.device.settings
        self._frame_samples, period = settings.samples_per_frame, settings.impedance_period
        phase = (self.taken - self.device.counter) % (period or 1)
        return read_settings(self.registers.registers), period, phase


PARTNER_RECEIVER = "rx2"


def partner_truth(unit_seed: int, bench: Truth) -> Truth:
    return replace(
        draw_truth(_partner_seed(unit_seed), Faults()), attenuator_ratio=bench.attenuator_ratio
    )


class PartnerUnit(BenchSensorUnit):
    """It is switched on only while a host is connected, so other plans pay nothing for it.

    Its capture lets no time pass until the host speaks to it again. The host can thereby start
    this unit and then the other, and both record the same seconds however slow the host is.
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
