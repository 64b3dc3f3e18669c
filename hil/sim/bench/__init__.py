"""The simulated bench: a device under test and its instruments, served on sockets and ptys."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from wbsn.errors import InputError
from wbsn.hil.sim import instruments
from wbsn.hil.sim.bench.bench_file import bench_toml
from wbsn.hil.sim.bench.cyton import CYTON_DAISY, CytonBench
from wbsn.hil.sim.bench.demo_amplifier import DemoAmplifierBench
from wbsn.hil.sim.bench.model import BenchModel
from wbsn.hil.sim.bench.rhx import RhxBench
from wbsn.hil.sim.bench.sensor_units import SensorUnitBench, partner_truth
from wbsn.hil.sim.clock import checked_speed
from wbsn.hil.sim.faults import Fault, Faults
from wbsn.hil.sim.firmware.process import Command, command_words
from wbsn.hil.sim.frontend.amplifier import (
    ADS1299,
    AmplifierModel,
    AmplifierTruth,
    draw_amplifier_truth,
)
from wbsn.hil.sim.frontend.truth import RAILS, SYNC_UNITS, Truth, draw_truth
from wbsn.hil.sim.instruments import checked_choice
from wbsn.hil.sim.rng import checked_seed, random_stream
from wbsn.hil.sim.sensor_unit import checked_serial
from wbsn.hil.sim.signals import Endpoint, Signal
from wbsn.hil.sim.transport import Simulation
from wbsn.hil.sim.transport.ports import (
    HAS_PTYS,
    LOOPBACK,
    RECONNECT_S,
    Port,
    Pty,
    SingleClientServer,
    TcpClient,
    TcpServer,
    reserve_port,
)
from wbsn.hil.sim.transport.sequencer import Priority

# The vendors' devices, each with its amplifier. None stands for the sensor unit's RHD2132.
_DEVICES: dict[str, AmplifierModel | None] = {
    "cyton": ADS1299,
    "cyton_daisy": CYTON_DAISY,
    "rhx": None,
}
_BOARD_SIZES = {"numato": (8, 16, 32), "lcus": (8,)}
_FIXTURES = (*_BOARD_SIZES, "manual", "none")
_BAUD = {"unit": 3_000_000, **dict.fromkeys(SYNC_UNITS, 115_200)}
_PARTNER_RECONNECT_S = 0.25  # most plans never listen for the partner
_MAX_SWEEPS = 256  # so that a client that never stops writing cannot starve the others


class SimulatedBench(Simulation):
    """A bench that is served from a thread inside a `with` block.

    `bench_toml` is its bench file. `unit_seed` determines the board and the instruments' own
    errors, and `seed` determines the noise. With no `speed`, bounded captures run as fast as
    possible and open-ended streams run in real time. An `amplifier` takes the place of the sensor
    unit, and so does a `device`, which speaks its vendor's protocol. An `ordinary` bench has hum,
    thermal EMF, settling and delays, and its board is drawn from spreads that are not truncated;
    otherwise the bench is ideal. A `firmware_command` starts a firmware that is linked with the
    shim, which then runs in the sensor unit.
    """

    bench_toml: str
    truth: Truth | AmplifierTruth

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
        amplifier: AmplifierModel | None = None,
        ordinary: bool = True,
        device: str | None = None,
        firmware_command: Command | None = None,
    ) -> None:
        super().__init__()
        self._seed = checked_seed(seed)
        self._unit_seed = checked_seed(seed if unit_seed is None else unit_seed)
        if not isinstance(amplifier, AmplifierModel | None):
            raise InputError(
                f"the amplifier is {amplifier!r}; give an AmplifierModel, such as ADS1299"
            )
        self._device = None if device is None else checked_choice(device, tuple(_DEVICES), "device")
        if self._device:
            if amplifier is not None:
                raise InputError("give either a device or an amplifier, not both")
            amplifier = _DEVICES[self._device]
        if amplifier is None:
            self.truth = draw_truth(self._unit_seed, Faults(faults), ordinary)
            self.partner_truth = partner_truth(self._unit_seed, self.truth)
        else:
            self.truth = draw_amplifier_truth(
                amplifier, self._unit_seed, faults, ordinary, on_cyton=bool(self._device)
            )
        self._firmware = None if firmware_command is None else command_words(firmware_command)
        if self._firmware and (amplifier or self._device):
            raise InputError(
                "a firmware runs in the sensor unit, so it cannot be used with another device"
            )
        if self._firmware and self.truth.faults.of("firmware"):
            raise InputError(
                "a firmware reports its own version, so the fault 'firmware' does not apply"
            )
        links = ("tcp", "serial") if HAS_PTYS and not (amplifier or self._device) else ("tcp",)
        self._unit_link = checked_choice(unit_link, links, "unit link")
        self._generator = checked_choice(
            generator, (*instruments.GENERATORS, "wavegen"), "generator"
        )
        self._scope = checked_choice(scope, instruments.SCOPES, "scope")
        self._fixture = checked_choice(fixture, _FIXTURES, "fixture")
        self._speed = None if speed is None else checked_speed(speed)
        self._stem = f"SIM-{self._unit_seed % 10**8:04d}"
        self.serial = self._stem if serial is None else checked_serial(serial)
        self.addresses: dict[str, str] = {}

    @property
    def now_s(self) -> float:
        """The true time since the bench was built."""
        return self._call(lambda: self._settled().now_s)

    @property
    def signal(self) -> Signal | None:
        """The signal at the attenuator's input, or None while the generator is off.

        It is the settled signal, even if the generator has yet to reach it.
        """
        return self._call(lambda: self._settled().attenuator_input())

    @property
    def closed_relays(self) -> frozenset[int]:
        """The relays that are commanded to be closed, counted from 0."""
        return self._call(lambda: frozenset(self._settled().coils))

    @property
    def powered(self) -> frozenset[str]:
        """The names of the units that have power, such as "unit", "tx" and "rx1"."""
        return self._call(lambda: self._settled().powered)

    def set_relays(self, closed: Iterable[int]) -> None:
        """Close just these relays, as the operator of a manual fixture would."""
        wanted = frozenset(closed)

        def rewire() -> None:
            model = self._settled()
            for relay in wanted | model.coils:
                model.set_relay(relay, relay in wanted)
            model.finish_switching()

        self._call(rewire)

    def swap_board(self, serial: str, *, unit_seed: int, seed: int) -> None:
        """Replace the sensor unit with another that has the same faults, as an operator would."""
        first, model = self.truth, self._model
        if not (isinstance(model, SensorUnitBench) and isinstance(first, Truth)) or self._firmware:
            raise InputError("only a simulated sensor unit can be swapped")
        board = draw_truth(checked_seed(unit_seed), first.faults, first.bench.ordinary)
        truth = replace(board, attenuator_ratio=first.attenuator_ratio, bench=first.bench)
        noise_seed, self.serial, self.truth = checked_seed(seed), checked_serial(serial), truth
        self._call(self._settled)
        self._call(lambda: model.swap_board(serial, noise_seed, truth))

    @property
    def rhx_settings(self) -> dict[str, str]:
        """The simulated RHX's parameters, by the names that its commands use."""
        return self._call(lambda: dict(self._rhx().settings))

    def operate_rhx(self, settings: Mapping[str, str] | None = None) -> None:
        """Change RHX's parameters as its user would, and open its command port again."""
        self._call(lambda: self._rhx().operate(settings or {}))

    def keep_serving(self) -> None:
        """Serve one run after another. RHX otherwise closes its port when its client leaves."""
        if isinstance(self._model, RhxBench):
            self._model.reopens_port = True

    def _rhx(self) -> RhxBench:
        if not isinstance(model := self._settled(), RhxBench):
            raise InputError('this bench has no RHX; create it with device="rhx"')
        return model

    def _build(self, stack: contextlib.ExitStack) -> None:
        self._model: BenchModel
        if isinstance(self.truth, Truth) and self._device == "rhx":
            self._model = self._add_rhx(self.truth, stack)
            self._add_scope(stack)
        elif isinstance(self.truth, Truth):
            self._model = self._add_sensor_units(self.truth, stack)
            self._add_scope(stack)
            self._add_supply()
        else:
            self._model = self._add_amplifier(self.truth)
            if self._generator == "wavegen":
                self._add_scope(stack)
        self._add_generator()
        self._add_meter("meter")
        if self._fixture == "none":  # every input is wired to the attenuator permanently
            for relay in range(self.truth.channels):
                self._model.set_relay(relay, True)
            self._model.finish_switching()
        boards = self._add_relay_boards()
        self._ptys = [port for port in self._ports if isinstance(port, Pty)]
        self.bench_toml = bench_toml(self.truth, self.addresses, self._fixture, boards)

    def _add_amplifier(self, truth: AmplifierTruth) -> BenchModel:
        if self._device:
            if not HAS_PTYS:
                raise InputError("the simulated Cyton needs a pty, which Windows does not have")
            pty = self._add(Pty(self._selector))
            self.addresses["unit"] = f"brainflow://{self._device}?port={pty.path}"
            return CytonBench(truth, self._seed, self._speed, pty)
        port = self._add(TcpServer(self._selector))
        self.addresses["unit"] = f"demo://{LOOPBACK}:{port.number}"
        self._add_network_latency(port, "unit")
        return DemoAmplifierBench(truth, self._seed, self._speed, self.serial, port)

    def _add_rhx(self, truth: Truth, stack: contextlib.ExitStack) -> BenchModel:
        serials = {name: f"{self._stem}-{name.upper()}" for name in SYNC_UNITS}
        ports = {name: self._unit_port(name, stack) for name in serials}
        commands = self._add(SingleClientServer(self._selector, stack))
        waveforms = self._add(SingleClientServer(self._selector, stack))
        self.addresses["unit"] = f"rhx://{LOOPBACK}:{commands.number}"
        return RhxBench(truth, self._seed, self._speed, serials, ports, commands, waveforms)

    def _add_sensor_units(self, truth: Truth, stack: contextlib.ExitStack) -> BenchModel:
        serials = {"unit": self.serial, **{n: f"{self._stem}-{n.upper()}" for n in SYNC_UNITS}}
        ports = {name: self._unit_port(name, stack) for name in serials}
        serials["partner"] = f"{self._stem}-EMG"
        ports["partner"] = self._tcp_client("partner", stack, retry_s=_PARTNER_RECONNECT_S)
        for name in ("unit", "partner"):
            if isinstance(ports[name], TcpClient):
                self._add_network_latency(ports[name], name)
        bench = SensorUnitBench(
            truth, self.partner_truth, self._seed, self._speed, serials, ports, self._firmware
        )
        stack.callback(bench.close)
        return bench

    def _unit_port(self, name: str, stack: contextlib.ExitStack) -> Port:
        if HAS_PTYS and (name != "unit" or self._unit_link == "serial"):
            pty = self._add(Pty(self._selector))
            self.addresses[name] = f"serial://{pty.path}?baud={_BAUD[name]}"
            return pty
        return self._tcp_client(name, stack)

    def _tcp_client(
        self, name: str, stack: contextlib.ExitStack, retry_s: float = RECONNECT_S
    ) -> TcpClient:
        number = reserve_port(stack, for_host=True)
        self.addresses[name] = f"tcp://{LOOPBACK}:{number}"
        return self._add(TcpClient(self._selector, LOOPBACK, number, retry_s))

    def _add_network_latency(self, port: Port, name: str) -> None:
        rng = random_stream(self._seed, "network latency", name)
        self._delay(port, lambda: self.truth.bench.draw_round_trip_s(rng))

    def _delay(self, port: Port, latency_s: Callable[[], float]) -> None:
        """Delay a port's messages on the wall clock as well, if the bench runs at a set speed."""
        speed = self._speed or math.inf
        if self.truth.bench.ordinary and speed < math.inf:
            port.latency_s = lambda: latency_s() / speed

    def _generator_faults(self) -> dict[str, Any]:
        return {
            "stuck_off": self._has_fault("generator-off"),
            "doubled": self._has_fault("generator-load"),
            "third_percent": [None, *self.truth.faults.values("generator-thd")][-1],
        }

    def _has_fault(self, kind: str) -> bool:
        """Return whether this fault was given for a whole instrument, with no channel."""
        return any(fault.channel is None for fault in self.truth.faults.of(kind))

    def _add_scope(self, stack: contextlib.ExitStack) -> None:
        scope = instruments.scope(
            self._scope,
            self._model,
            random_stream(self._unit_seed, "scope"),
            wavegen=self._generator == "wavegen",
            **self._generator_faults(),
        )
        if self._has_fault("scope-unplugged"):
            self.addresses["scope"] = _visa(reserve_port(stack, for_host=False))
        else:
            self._serve("scope", scope, Priority.OBSERVER)

    def _add_generator(self) -> None:
        if self._generator == "wavegen":
            self.addresses["generator"] = self.addresses["scope"]
            return
        generator = instruments.generator(
            self._generator,
            self._model,
            random_stream(self._unit_seed, "generator"),
            **self._generator_faults(),
        )
        self._serve("generator", generator, Priority.SOURCE)

    def _add_supply(self) -> None:
        supply = instruments.supply(self._model, random_stream(self._unit_seed, "supply"))
        self._serve("supply", supply, Priority.SOURCE)
        for name, (channel, _, _) in RAILS.items():
            self._add_meter(f"meter-{name}", channel)

    def _add_meter(self, name: str, rail: int | None = None) -> None:
        meter = instruments.meter(self._model, random_stream(self._unit_seed, name), rail=rail)
        self._serve(name, meter, Priority.OBSERVER)

    def _serve(self, name: str, endpoint: Endpoint, priority: Priority) -> None:
        server = self._add(TcpServer(self._selector))
        answer_s = self.truth.bench.answer_s[name.partition("-")[0]]
        self._model.sequencer.add_instrument(server, endpoint, priority, answer_s)
        self._delay(server, lambda: answer_s)
        self.addresses[name] = _visa(server.number)

    def _add_relay_boards(self) -> list[tuple[str, int]]:
        truth = self.truth
        last_relay = truth.sync_relay if isinstance(truth, Truth) else truth.series_relay
        boards: list[tuple[str, int]] = []
        first, commands, lost = 0, itertools.count(1), truth.faults.values("relay-lost")
        while self._fixture in _BOARD_SIZES and first <= last_relay:
            sizes = _BOARD_SIZES[self._fixture]
            relays = next((size for size in sizes if first + size > last_relay), sizes[-1])
            board = instruments.relay_board(
                self._fixture,
                self._model,
                first_relay=first,
                relays=relays,
                is_lost=lambda: next(commands) in lost,
            )
            port = self._add(Pty(self._selector) if HAS_PTYS else TcpServer(self._selector))
            self._model.sequencer.add_instrument(port, board, Priority.RELAYS)
            self._delay(port, lambda: truth.bench.answer_s["relays"])
            name = port.path if isinstance(port, Pty) else f"socket://{LOOPBACK}:{port.number}"
            boards.append((name, relays))
            first += relays
        return boards

    def _work(self) -> float | None:
        if self._model.sequencer.holds_any:
            self._drain_ports()
        return self._model.run()

    def _drain_ports(self) -> None:
        """Read until no port has data, so that nothing sent before a received byte is missing."""
        for _ in range(_MAX_SWEEPS):
            # Polling can miss bytes that are in transit through a pty, but reading cannot.
            if not any([self._poll(0), *(pty.receive() for pty in self._ptys)]):
                return

    def _settled(self) -> BenchModel:
        """Execute every command sent so far, and return the model."""
        if self._thread.is_alive():
            self._drain_ports()
            self._model.sequencer.deliver(everything=True)
            self._model.finish_switching()
        return self._model


def _visa(port: int) -> str:
    return f"TCPIP::{LOOPBACK}::{port}::SOCKET"
