"""A simulated body sensor network: units that connect to one host, and a sync transmitter."""

import contextlib
import heapq
import math
import socket
from collections.abc import Iterable
from functools import partial

from numpy.typing import ArrayLike

from wbsn._util.clock import monotonic
from wbsn.errors import InputError
from wbsn.hil.sim.clock import SimulatedClock, checked_speed
from wbsn.hil.sim.faults import MAX_UNITS, NETWORK_FAULTS, Fault, Faults
from wbsn.hil.sim.frontend.truth import CRYSTAL_PPM, draw_radio
from wbsn.hil.sim.network.unit import NetworkUnit, serial_of
from wbsn.hil.sim.rng import Floats, checked_seed, random_stream
from wbsn.hil.sim.sensor_unit import CountsAndLevels
from wbsn.hil.sim.sync_unit import RadioReceiver, RadioTransmitter, SimulatedSyncUnit
from wbsn.hil.sim.transport import Simulation
from wbsn.hil.sim.transport.ports import HAS_PTYS, LOOPBACK, Port, Pty, TcpClient, TcpServer
from wbsn.host.links.tcp import address_of
from wbsn.protocol import ConfigureSync, Role, SyncMode, encode

_TICK_S = 1 / 64  # of wall time: one frame of the default size
_MAX_STEP_S = 0.5  # the clock's largest step when running faster than real time
_RECONNECT_S = 0.1
_REBOOT_S = 0.2
_FAULT_SPACING_S = 2.0  # before each dropout or stall
_SEND_BUFFER_BYTES = 1 << 16  # the default would buffer half a minute for a slow host


class SimulatedNetwork(Simulation):
    """A network that is served from a thread inside a `with` block.

    Units are named by serial, or by number from 1. The first `eeg_units` record EEG and the rest
    EMG. Above a `speed` of 1, the clock waits for a slow host. The transmitter connects to
    `transmitter` if that is given, and otherwise waits at `transmitter_url`.
    """

    transmitter_url: str

    def __init__(
        self,
        url: str,
        units: int = 1,
        *,
        seed: int = 0,
        unit_seed: int | None = None,
        speed: float = 1.0,
        faults: Iterable[str | Fault] = (),
        eeg_units: int = 1,
        transmitter: str | None = None,
    ) -> None:
        super().__init__()
        if not 1 <= units <= MAX_UNITS:
            raise InputError(f"the network has 1 to {MAX_UNITS} units, not {units}")
        if not 0 <= eeg_units <= units:
            raise InputError(f"the number of EEG units must be from 0 to {units}, not {eeg_units}")
        self._faults = Faults(faults, NETWORK_FAULTS)
        for fault in self._faults.all:
            if (fault.channel or 1) > units:
                raise InputError(
                    f"fault {fault.kind!r} names unit {fault.channel}, but the last unit is {units}"
                )
        self._seeds = checked_seed(seed), checked_seed(seed if unit_seed is None else unit_seed)
        self._address, self._transmitter = _address(url), transmitter
        self._speed, self._eeg_units = checked_speed(speed), eeg_units
        self.serials = [serial_of(number) for number in range(1, units + 1)]
        self._clock = SimulatedClock()
        self._events: list[tuple[float, int, str, float]] = []  # time, unit, kind, duration
        self._tick_due_s = 0.0

    @property
    def now_s(self) -> float:
        """The true time since the network was built."""
        return self._clock.now_s

    def made(
        self, unit: str | int, first_index: int, count: int, boot_id: int | None = None
    ) -> CountsAndLevels:
        """Return counts (samples by channels) and digital input, by default of the last boot."""
        found = self._unit(unit)
        counts, levels = self._call(
            lambda: found.made(first_index, count, boot_id or found.boot_ids[-1])
        )
        return counts.copy(), levels

    def sample_times_s(
        self, unit: str | int, indices: ArrayLike, boot_id: int | None = None
    ) -> Floats:
        """Return the true times of these samples."""
        found = self._unit(unit)
        return self._call(lambda: found.sample_times_s(indices, boot_id or found.boot_ids[-1]))

    def boot_ids(self, unit: str | int) -> list[int]:
        return list(self._unit(unit).boot_ids)

    def clock_error_ppm(self, unit: str | int) -> float:
        return self._unit(unit).error_ppm

    def electrode_ohms(self, unit: str | int) -> Floats:
        return self._unit(unit).electrode_ohms.copy()

    def pulse_times_s(self) -> Floats:
        """Return the true times at which the transmitter's pulses have risen."""
        return self._call(lambda: self._transmitter_radio.pulses(-1.0, self.now_s)[1][:, 0])

    def dropout(self, unit: str | int, seconds: float) -> None:
        """Silence the link and lose the frames in flight. Afterwards the unit reconnects."""
        self._call(partial(self._unit(unit).interrupt, "dropout", seconds))

    def stall(self, unit: str | int, seconds: float) -> None:
        """Stop the unit from sending and answering. It keeps sampling and stays connected."""
        self._call(partial(self._unit(unit).interrupt, "stall", seconds))

    def reboot(self, unit: str | int) -> None:
        self._call(partial(self._unit(unit).interrupt, "reboot", _REBOOT_S))

    def _unit(self, name: str | int) -> NetworkUnit:
        serial = serial_of(name) if isinstance(name, int) else name
        if serial not in self.serials:
            raise InputError(f"there is no unit {name!r}; the units are {', '.join(self.serials)}")
        return self._units[self.serials.index(serial)]

    def _build(self, stack: contextlib.ExitStack) -> None:
        seed, unit_seed = self._seeds
        self._transmitter_radio = RadioTransmitter(seed, "tx")
        radio = draw_radio(unit_seed, self._faults, len(self.serials))
        self._units: list[NetworkUnit] = []
        for index in range(len(self.serials)):
            receiver = RadioReceiver(seed, radio, index, [self._transmitter_radio])
            receiver.listen(True, -1.0)
            port, eeg = self._tcp_client(self._address), index < self._eeg_units
            unit = NetworkUnit(
                index + 1, eeg, self._seeds, self._faults, self._clock, port, receiver
            )
            port.on_bytes = partial(self._command_unit, index)
            unit.boot()
            self._units.append(unit)
        self._unstarted = set(range(len(self._units)))
        self._add_transmitter(RadioReceiver(seed, radio, 0, []))

    def _tcp_client(self, address: tuple[str, int]) -> TcpClient:
        try:
            return self._add(TcpClient(self._selector, *address, _RECONNECT_S, _SEND_BUFFER_BYTES))
        except socket.gaierror as error:
            raise InputError(f"cannot find the host {address[0]!r}: {error.strerror}") from error

    def _add_transmitter(self, idle_receiver: RadioReceiver) -> None:
        port: Port
        if self._transmitter is not None:
            port = self._tcp_client(_address(self._transmitter))
            self.transmitter_url = self._transmitter
        elif HAS_PTYS:
            port = self._add(Pty(self._selector))
            self.transmitter_url = f"serial://{port.path}?baud=115200"
        else:
            port = self._add(TcpServer(self._selector))
            self.transmitter_url = f"socket://{LOOPBACK}:{port.number}"
        seed, unit_seed = self._seeds
        self.transmitter_ppm = random_stream(unit_seed, "transmitter").uniform(
            -CRYSTAL_PPM, CRYSTAL_PPM
        )
        self._node = node = SimulatedSyncUnit(
            "SIM-TX",
            seed,
            self.transmitter_ppm,
            self._clock,
            port,
            (self._transmitter_radio, idle_receiver),
        )
        node.boot()
        train = (2_000_000, 100_000, 0, 250_000, seed % 2**32)
        node.device.receive(encode(ConfigureSync(Role.TRANSMITTER, SyncMode.AUTOMATIC, *train)))
        node.device.connected()
        port.on_bytes = self._command_transmitter

    def _command_unit(self, index: int, data: bytes) -> None:
        self._advance(between_ticks=True)
        self._units[index].receive(data)
        if index in self._unstarted and self._units[index].device.stream:
            self._unstarted.remove(index)
            self._plan_faults(index)

    def _command_transmitter(self, data: bytes) -> None:
        self._advance(between_ticks=True)
        changes = self._transmitter_radio.changes
        self._node.receive(data)
        if self._transmitter_radio.changes != changes:
            for unit in self._units:
                unit.invalidate_pulses()

    def _plan_faults(self, index: int) -> None:
        """Schedule a unit's timed faults, counting from the start of its first stream."""
        free_s = self.now_s
        for fault in self._faults.all:
            if fault.channel not in (None, index + 1) or (seconds := fault.value) is None:
                continue
            if fault.kind == "reboot":
                heapq.heappush(self._events, (self.now_s + seconds, index, "reboot", _REBOOT_S))
            elif fault.kind in ("dropout", "stall"):
                heapq.heappush(
                    self._events, (free_s + _FAULT_SPACING_S, index, fault.kind, seconds)
                )
                free_s += _FAULT_SPACING_S + seconds

    def _work(self) -> float:
        if self._speed <= 1 and (early_s := self._tick_due_s - monotonic()) > 0:
            return early_s
        self._tick_due_s = monotonic() + _TICK_S - 1e-3  # a selector rounds its wait up
        speed = self._advance()
        while self._events and self._events[0][0] <= self.now_s:
            _, index, kind, seconds = heapq.heappop(self._events)
            self._units[index].interrupt(kind, seconds)
        for unit in self._units:
            if unit.resumes_s <= self.now_s:
                unit.resume()
            unit.catch_up()
        if speed:
            return min(_TICK_S, _MAX_STEP_S / speed) - 1e-3
        return _TICK_S if any(unit.backlogged for unit in self._units) else 0.0

    def _advance(self, *, between_ticks: bool = False) -> float:
        """Advance the clock, and return its current speed."""
        if self._speed <= 1:
            self._clock.pace(self._speed)
            return self._speed
        if between_ticks or any(unit.backlogged for unit in self._units):
            return 0.0
        wall_s = monotonic()
        joining = any(unit.busy_until_s > wall_s for unit in self._units)
        speed = 1.0 if joining or all(unit.wanted == 0 for unit in self._units) else self._speed
        planned_s = self._events[0][0] if self._events else math.inf
        next_s = min(planned_s, *(unit.next_event_s for unit in self._units))
        self._clock.pace(speed, min(max(next_s - self.now_s, 0.0) + 1e-9, _MAX_STEP_S))
        return speed


def _address(url: str) -> tuple[str, int]:
    if url.startswith("tcp://") and (address := address_of(url))[1]:
        return address
    raise InputError(f"units cannot connect to {url!r}; give a host such as tcp://127.0.0.1:5000")
