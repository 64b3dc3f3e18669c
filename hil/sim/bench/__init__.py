"""The simulated bench: every unit and instrument, on sockets and ptys."""

import contextlib
import math
import time
from collections.abc import Iterable

from wbsn.errors import InputError
from wbsn.hil.sim import instruments
from wbsn.hil.sim.bench.bench_file import bench_toml
from wbsn.hil.sim.bench.model import BenchModel
from wbsn.hil.sim.bench.sensor_units import (
    PARTNER_RECEIVER,
    BenchSensorUnit,
    PartnerUnit,
    partner_truth,
)
from wbsn.hil.sim.clock import checked_speed
from wbsn.hil.sim.faults import Fault, Faults
from wbsn.hil.sim.frontend.registers import CHANNELS
from wbsn.hil.sim.frontend.truth import RAILS, SYNC_UNITS, draw_truth
from wbsn.hil.sim.rng import checked_seed, random_stream
from wbsn.hil.sim.sensor_unit import CHUNK, checked_serial
from wbsn.hil.sim.signals import Endpoint, Signal
from wbsn.hil.sim.transport import Simulation
from wbsn.hil.sim.transport.ports import (
    HAS_PTYS,
    LOOPBACK,
    Port,
    Pty,
    TcpClient,
    TcpServer,
    reserve_port,
)
from wbsn.hil.sim.transport.sequencer import CommandSequencer, Priority

_BOARDS = {"numato": (32, 8), "lcus": (8,) * 5, "manual": (), "none": ()}
_BAUD = {"unit": 3_000_000, **dict.fromkeys(SYNC_UNITS, 115_200)}
_PARTNER_RECONNECT_S = 0.25  # most plans never answer it
_MAX_SWEEPS = 256  # a client that never stops writing cannot starve the others
_MAX_STEP_S = 0.5  # at most at once, when running faster than real time


class SimulatedBench(Simulation):
    """Serves from a thread inside a `with` block. `bench_toml` says where everything is.

    `unit_seed` draws the board and the instruments' own errors, and `seed` their noise.
    With no `speed`, bounded captures run flat out and open-ended streams in real time.
    """

    bench_toml: str

    def __init__(
        self,
        *,
        seed: int = 0,
        unit_seed: int | None = None,
        faults: Iterable[str | Fault] = (),
        unit_link: str = "tcp",
        generator: str = "33500b",
        scope: str = "msox3000",
        fixture: str = "numato",
        speed: float | None = None,
        serial: str | None = None,
    ) -> None:
        super().__init__()
        self._seed = checked_seed(seed)
        self._unit_seed = checked_seed(seed if unit_seed is None else unit_seed)
        self.truth = draw_truth(self._unit_seed, Faults(faults))
        self._unit_link = _chosen(unit_link, ("tcp", "serial")[: 1 + HAS_PTYS], "unit link")
        self._generator = _chosen(generator, (*instruments.GENERATORS, "wavegen"), "generator")
        self._scope = _chosen(scope, instruments.SCOPES, "scope")
        self._fixture = _chosen(fixture, tuple(_BOARDS), "fixture")
        self._speed = None if speed is None else checked_speed(speed)
        stem = f"SIM-{self._unit_seed % 10**8:04d}"
        self.serial = stem if serial is None else checked_serial(serial)
        self._serials = {"unit": self.serial, **{n: f"{stem}-{n.upper()}" for n in SYNC_UNITS}}
        self.partner_truth = partner_truth(self._unit_seed, self.truth)
        self._partner_serial = f"{stem}-EMG"
        self.addresses: dict[str, str] = {}
        self._next_chunk_s = 0.0

    @property
    def now_s(self) -> float:
        """The true time since the bench was built."""
        return self._call(lambda: self._settled().now_s)

    @property
    def signal(self) -> Signal | None:
        """What is at the attenuator's input. None while the generator is off."""
        return self._call(lambda: self._settled().attenuator_input())

    @property
    def closed_relays(self) -> frozenset[int]:
        return self._call(lambda: frozenset(self._settled().coils))

    @property
    def powered(self) -> frozenset[str]:
        """Which of "unit", "tx", "rx1".. have power."""
        return self._call(lambda: self._settled().powered)

    def set_relays(self, closed: Iterable[int]) -> None:
        """Rewire by hand, as the operator of a manual fixture does."""
        wanted = frozenset(closed)

        def rewire() -> None:
            world = self._settled()
            for relay in wanted | world.coils:
                world.set_relay(relay, relay in wanted)
            world.finish_switching()

        self._call(rewire)

    def _build(self, stack: contextlib.ExitStack) -> None:
        ports = {name: self._unit_port(name, stack) for name in self._serials}
        self._world = world = BenchModel(self.truth, self._seed, self._serials, ports)
        self._switchboard = CommandSequencer(world.finish_switching)
        for name, unit in world.units.items():
            self._switchboard.add_unit(unit.port, unit.receive)
            if isinstance(port := ports[name], TcpClient):
                port.may_dial = lambda unit=unit: unit.powered  # type: ignore[misc]
        if self._fixture == "none":  # every input is wired to the attenuator for good
            for relay in range(CHANNELS):
                world.set_relay(relay, True)
            world.finish_switching()
        self._add_partner(stack)
        self._add_instruments(stack)
        self.bench_toml = bench_toml(self.addresses, self._fixture, self._add_relay_boards())

    def _unit_port(self, name: str, stack: contextlib.ExitStack) -> Port:
        if HAS_PTYS and (name != "unit" or self._unit_link == "serial"):
            pty = self._add(Pty(self._selector))
            self.addresses[name] = f"serial://{pty.path}?baud={_BAUD[name]}"
            return pty
        number = reserve_port(stack, for_host=True)
        self.addresses[name] = f"tcp://{LOOPBACK}:{number}"
        return self._add(TcpClient(self._selector, LOOPBACK, number))

    def _add_partner(self, stack: contextlib.ExitStack) -> None:
        world, number = self._world, reserve_port(stack, for_host=True)
        self.addresses["partner"] = f"tcp://{LOOPBACK}:{number}"
        port = self._add(TcpClient(self._selector, LOOPBACK, number, _PARTNER_RECONNECT_S))
        pulses = world.sync[PARTNER_RECEIVER].output
        self._partner = PartnerUnit(
            self._partner_serial, self._seed, self.partner_truth, world.clock, port, pulses
        )
        self._switchboard.add_unit(port, self._partner.receive)
        world.add_partner(self._partner)

    def _add_instruments(self, stack: contextlib.ExitStack) -> None:
        world, faults = self._world, self.truth.faults
        wavegen = self._generator == "wavegen"
        off, doubled = bool(faults.of("generator-off")), bool(faults.of("generator-load"))
        rng = random_stream(self._unit_seed, "scope")
        scope = instruments.scope(
            self._scope, world, rng, wavegen=wavegen, stuck_off=off, doubled=doubled
        )
        if any(fault.channel is None for fault in faults.of("scope-unplugged")):
            self.addresses["scope"] = _visa(reserve_port(stack, for_host=False))
        else:
            self._serve("scope", scope, Priority.WATCHER)
        if wavegen:
            self.addresses["generator"] = self.addresses["scope"]
        else:
            rng = random_stream(self._unit_seed, "generator")
            source = instruments.generator(
                self._generator, world, rng, stuck_off=off, doubled=doubled
            )
            self._serve("generator", source, Priority.SOURCE)
        self._serve("supply", instruments.supply(world, random_stream(self._unit_seed, "supply")))
        rails = {"meter": None, **{f"meter-{name}": rail[0] for name, rail in RAILS.items()}}
        for name, rail in rails.items():
            meter = instruments.meter(world, random_stream(self._unit_seed, name), rail=rail)
            self._serve(name, meter, Priority.WATCHER)

    def _serve(self, name: str, endpoint: Endpoint, rank: Priority = Priority.SOURCE) -> None:
        listener = self._add(TcpServer(self._selector))
        self._switchboard.add_instrument(listener, endpoint, rank)
        self.addresses[name] = _visa(listener.number)

    def _add_relay_boards(self) -> list[tuple[str, int]]:
        boards: list[tuple[str, int]] = []
        for relays in _BOARDS[self._fixture]:
            first = sum(count for _, count in boards)
            board = instruments.relay_board(
                self._fixture, self._world, first_relay=first, relays=relays
            )
            port = self._add(Pty(self._selector) if HAS_PTYS else TcpServer(self._selector))
            self._switchboard.add_instrument(port, board, Priority.RELAYS)
            name = port.path if isinstance(port, Pty) else f"socket://{LOOPBACK}:{port.number}"
            boards.append((name, relays))
        return boards

    def _work(self) -> float | None:
        board, partner = self._world.board, self._partner
        if self._switchboard.holds_any:
            self._read_dry()
        self._pace()
        if board.wanted and board.has_room and self._speed is None:
            self._switchboard.deliver_to(board.port)  # the rest waits for the capture's end
        else:
            self._switchboard.deliver(everything=board.wanted is None)
        if board.wanted is None:  # in real time, no later command need come to move the contacts
            self._world.finish_switching()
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
        """Only in real time can a slow host be blamed for an overrun."""
        return (self._speed or 1.0) > 1 and not self._world.board.has_room

    def _pace(self) -> None:
        """The wall clock moves the bench's during an open-ended stream, and at no other time."""
        speed = self._speed or 1.0
        if self._world.board.wanted is None and not self._waits_for_host:
            self._world.clock.pace(speed, _MAX_STEP_S if speed > 1 else math.inf)
        else:
            self._world.clock.halt()

    def _capture(self, board: BenchSensorUnit) -> float:
        """Let time pass for a part of a bounded capture."""
        speed = self._speed or math.inf
        if (early_s := self._next_chunk_s - time.monotonic()) > 0:
            return early_s
        count = math.ceil(min(board.wanted or 0, CHUNK, 32 * speed))
        wait_s = count * board.crystal.step_s / speed
        self._next_chunk_s = max(self._next_chunk_s, time.monotonic() - wait_s) + wait_s
        self._world.advance_to(board.crystal.sample_s(board.taken + count))
        board.catch_up()
        return 0.0

    def _read_dry(self) -> None:
        """After this, whatever was sent before any byte that has been read has been read too."""
        ptys = [port for port in self._ports if isinstance(port, Pty)]
        for _ in range(_MAX_SWEEPS):
            # A pty's bytes can still be on their way when it is polled, but not when it is read.
            if not any([self._poll(0), *(pty.receive() for pty in ptys)]):
                return

    def _settled(self) -> BenchModel:
        if self._thread.is_alive():
            self._read_dry()
            self._switchboard.deliver(everything=True)
            self._world.finish_switching()
        return self._world


def _visa(port: int) -> str:
    return f"TCPIP::{LOOPBACK}::{port}::SOCKET"


def _chosen(name: str, known: tuple[str, ...], what: str) -> str:
    if name.lower() not in known:
        raise InputError(f"{name!r} is not a simulated {what}; choose from {', '.join(known)}")
    return name.lower()
