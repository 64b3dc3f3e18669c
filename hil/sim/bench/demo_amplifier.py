"""The line protocol of a made-up amplifier, for trying out drivers. See docs/simulator.md."""

import json
import re

from wbsn.hil.sim.bench.model import BenchModel
from wbsn.hil.sim.frontend.amplifier import AmplifierTruth, InputSelection, SimulatedAmplifier
from wbsn.hil.sim.rng import random_stream
from wbsn.hil.sim.transport.ports import Port

FIRMWARE = "1.0"
MAX_READ_SAMPLES = 10**9
_MAX_LINE_BYTES = 256
_BACKLOG_BYTES = 1 << 20  # a READ pauses while this much waits for the client


class DemoAmplifierBench(BenchModel):
    """The bench with a `SimulatedAmplifier` that answers ID?, INPUT and READ on a port."""

    def __init__(
        self, truth: AmplifierTruth, seed: int, speed: float | None, serial: str, port: Port
    ) -> None:
        super().__init__(truth, speed)
        self._amplifier = SimulatedAmplifier(truth, seed)
        self._serial, self._port = serial, port
        self._round_trips = random_stream(seed, "round trips")
        self._received = bytearray()
        self._next_sample = self._wanted = 0  # of the READ in progress
        self.sequencer.add_unit(port, self._receive, self._disconnected)
        self._rewire()

    def run(self) -> float | None:
        if self._can_sample and self._speed is None:
            self.sequencer.deliver_to(self._port)  # instruments wait for the end of the READ
        else:
            self.sequencer.deliver()
        if not self._can_sample:
            return None
        first = self._next_sample
        count, wait_s = self._advance_capture(self._amplifier.crystal, first, self._wanted)
        if count:
            self._next_sample, self._wanted = first + count, self._wanted - count
            self._port.send(self._amplifier.convert(first, count).astype("<i4").tobytes())
            self._execute_lines()
        return wait_s

    @property
    def _sampling(self) -> bool:
        return self._wanted > 0

    @property
    def _can_sample(self) -> bool:
        return self._wanted > 0 and len(self._port.unsent) < _BACKLOG_BYTES

    def _rewire(self) -> None:
        self._amplifier.connect(self.now_s, self._signal, self._contacts)

    def _receive(self, data: bytes) -> None:
        self._received += data
        self._execute_lines()

    def _disconnected(self) -> None:
        self._received.clear()
        self._wanted = 0

    def _execute_lines(self) -> None:
        """Answer the complete lines, stopping at a READ until all its samples have been sent."""
        while not self._wanted:
            if (end := self._received.find(b"\n")) < 0:
                del self._received[_MAX_LINE_BYTES + 1 :]  # enough to see that it is too long
                return
            line = bytes(self._received[:end])
            del self._received[: end + 1]
            self.add_round_trip(self._effects.draw_round_trip_s(self._round_trips))
            self._port.send(self._execute(line).encode() + b"\n")

    def _execute(self, line: bytes) -> str:
        if len(line) > _MAX_LINE_BYTES:
            return f"ERROR a line holds at most {_MAX_LINE_BYTES} bytes"
        match line.decode("ascii", "replace").lower().split():
            case ["id?"]:
                return self._identity()
            case ["input", name] if name in tuple(InputSelection):
                self._amplifier.select_input(self.now_s, InputSelection(name))
                return "OK"
            case ["input", *_]:
                return "ERROR INPUT takes normal, short or test"
            case ["read", n] if re.fullmatch("[0-9]+", n) and 1 <= int(n) <= MAX_READ_SAMPLES:
                self._next_sample = self._amplifier.crystal.samples_before(self.now_s)
                self._wanted = int(n)
                return f"DATA {self._next_sample} {self._wanted}"
            case ["read", *_]:
                return f"ERROR READ takes a number of samples from 1 to {MAX_READ_SAMPLES}"
        return "ERROR unknown command; expected ID?, INPUT or READ"

    def _identity(self) -> str:
        model = self._amplifier.model
        identity = {
            "serial": self._serial,
            "firmware": FIRMWARE,
            "channels": model.channels,
            "rate_hz": model.rate_hz,
            "uv_per_count": model.uv_per_count,
            "bits": model.bits,
            "simulated": True,
        }
        return json.dumps(identity)
