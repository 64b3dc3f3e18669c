"""The bench's wires: what every instrument's terminals lead to."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from wbsn.hil.sim import sync_unit
from wbsn.hil.sim.bench.sensor_units import BenchSensorUnit
from wbsn.hil.sim.clock import SimulatedClock
from wbsn.hil.sim.faults import Faults
from wbsn.hil.sim.frontend import truth as bench
from wbsn.hil.sim.signals import LogicTrace, PulseTrain, Signal
from wbsn.hil.sim.sync_unit import SimulatedSyncUnit
from wbsn.hil.sim.transport.ports import Port

SWITCH_S = 0.020
_LOADED = bench.ATTENUATOR_OHMS / (bench.ATTENUATOR_OHMS + 50.0)  # by the generator's 50 Ω
_BROWN_OUT_V = {"tx": 2.7, "rx1": 1.8, "unit": 3.0}
_LOADS = {channel: name for name, (channel, _, _) in bench.RAILS.items()}


class BenchModel:
    """Implements `Terminals`. `ports` has one for "unit" and for each sync unit."""

    def __init__(
        self, truth: bench.Truth, seed: int, serials: Mapping[str, str], ports: Mapping[str, Port]
    ) -> None:
        self.clock = SimulatedClock()
        self.coils: set[int] = set()
        self._truth = truth
        self._signal: Signal | None = None
        self._contacts = truth.stuck_relays
        self._switching = False
        self.sync = self._sync_units(seed, serials, ports)
        self.board = BenchSensorUnit(
            serials["unit"], seed, truth, self.clock, ports["unit"], self.sync["rx1"].output
        )
        self.partner: BenchSensorUnit | None = None
        self.units: dict[str, BenchSensorUnit | SimulatedSyncUnit] = {
            **self.sync,
            "unit": self.board,
        }
        for unit in self.units.values():
            unit.boot()
        self._rewire()

    def _sync_units(
        self, seed: int, serials: Mapping[str, str], ports: Mapping[str, Port]
    ) -> dict[str, SimulatedSyncUnit]:
        senders = {name: sync_unit.RadioTransmitter(seed, name) for name in bench.SYNC_UNITS}
        healthy = bench.draw_radio(seed, Faults(), 1)  # for a transmitter that is told to receive
        units = {}
        for number, (name, sender) in enumerate(senders.items()):
            others = [other for other in senders.values() if other is not sender]
            receiver = sync_unit.RadioReceiver(
                seed, self._truth.radio if number else healthy, max(number - 1, 0), others
            )
            error_ppm = self._truth.sync_clock_ppm[name]
            units[name] = SimulatedSyncUnit(
                serials[name], seed, error_ppm, self.clock, ports[name], (sender, receiver)
            )
        return units

    @property
    def now_s(self) -> float:
        return self.clock.now_s

    @property
    def powered(self) -> frozenset[str]:
        return frozenset(name for name, unit in self.units.items() if unit.powered)

    def advance_to(self, time_s: float) -> None:
        self.finish_switching()
        self.clock.advance_to(time_s)

    def set_generator(self, signal: Signal | None) -> None:
        self._signal = signal and _scaled(signal, _LOADED)
        self._rewire()

    def attenuator_input(self) -> Signal | None:
        return self._signal

    def probe(self, channel: int, start_s: float, stop_s: float) -> LogicTrace:
        self.finish_switching()
        if channel in self._truth.unplugged_probes:
            return sync_unit.logic_trace(np.empty((0, 2)), start_s, stop_s)
        pulses_s = self.sync[bench.SYNC_UNITS[channel - 1]].output(start_s, stop_s)
        return sync_unit.logic_trace(pulses_s, start_s, stop_s)

    def set_relay(self, relay: int, closed: bool) -> None:
        if (relay in self.coils) != closed:
            self.coils ^= {relay}
            self._switching = True

    def finish_switching(self) -> None:
        """Spend the time of the relays set since the last call. They move at its end."""
        if self._switching:
            self._switching = False
            self.clock.advance_to(self.now_s + SWITCH_S)
            self._contacts = frozenset(self.coils) | self._truth.stuck_relays
            self._rewire()

    def set_rail(self, channel: int, volts: float) -> None:
        name = _LOADS[channel]
        unit, enough = self.units[name], volts >= _BROWN_OUT_V[name]
        if unit.powered and not enough:
            unit.power_off()
        elif enough and not unit.powered:
            unit.boot()
            unit.receive(b"")  # a serial port carries its greeting at once
        if unit is self.board:
            self.board.device.battery_mv = round(volts * 1e3)

    def rail_amps(self, channel: int) -> float:
        name = _LOADS[channel]
        return self._truth.supply_amps[name] * self.units[name].powered

    def add_partner(self, partner: BenchSensorUnit) -> None:
        self.partner = partner
        partner.connect(self._signal, self._contacts)

    def _rewire(self) -> None:
        self.board.connect(self._signal, self._contacts)
        if self.partner:
            self.partner.connect(self._signal, self._contacts)
        self.sync["tx"].plug(self._signal if bench.SYNC_RELAY in self._contacts else None)


def _scaled(signal: Signal, factor: float) -> Signal:
    if isinstance(signal, PulseTrain):
        return replace(signal, low_v=signal.low_v * factor, high_v=signal.high_v * factor)
    return replace(signal, phasors_v=signal.phasors_v * factor, offset_v=signal.offset_v * factor)
