"""The part of the bench that does not depend on the device: clock, generator wiring and relays."""

import math
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from wbsn._util.clock import monotonic
from wbsn.hil.sim.bench_effects import SWITCH_S
from wbsn.hil.sim.clock import Crystal, SimulatedClock
from wbsn.hil.sim.frontend.truth import ATTENUATOR_OHMS, FrontEndTruth
from wbsn.hil.sim.sensor_unit import CHUNK
from wbsn.hil.sim.signals import LogicTrace, PulseTrain, Signal
from wbsn.hil.sim.sync_unit import logic_trace
from wbsn.hil.sim.transport.sequencer import CommandSequencer

_MAX_LAG_S = 0.03  # the most that a paced capture catches up after the machine was busy
_LOADING = ATTENUATOR_OHMS / (ATTENUATOR_OHMS + 50.0)  # the divider with the generator's 50 Ω


class BenchModel(ABC):
    """Implements `Terminals` for the instruments. A subclass adds the device under test.

    The scope's probes are unconnected and there is no supply, unless the subclass adds them.
    """

    def __init__(self, truth: FrontEndTruth, speed: float | None) -> None:
        self.clock = SimulatedClock()
        self.sequencer = CommandSequencer(self.finish_switching, self.add_round_trip, self._timed)
        self.coils: set[int] = set()
        self._speed = speed
        self._effects = truth.bench
        self._signal: Signal | None = None  # at the attenuator's input
        self._settled_signal: Signal | None = None  # the same, once the generator settles
        self._generator_commands = 0
        self._relay_commands: Counter[int] = Counter()
        self._energised: frozenset[int] = frozenset()  # the coils at the last switching
        self._contacts = self._stuck_relays = truth.stuck_relays
        self._switching = False
        self._capture_end: float | None = None  # the sample after the capture that is being paced
        self._paced_s = 0.0  # the wall time that corresponds to the present simulated time

    @abstractmethod
    def run(self) -> float | None:
        """Deliver waiting commands and take due samples. Return the seconds until more is due."""

    @abstractmethod
    def _rewire(self) -> None:
        """Present the current signal and relay contacts to the device."""

    @property
    @abstractmethod
    def _sampling(self) -> bool:
        """Whether a capture or a stream is moving the clock."""

    @property
    def now_s(self) -> float:
        return self.clock.now_s

    @property
    def powered(self) -> frozenset[str]:
        return frozenset({"unit"})

    def advance_to(self, time_s: float) -> None:
        self.finish_switching()
        self.clock.advance_to(time_s)

    def set_generator(self, signal: Signal | None) -> None:
        self._generator_commands += 1
        command, late_s = self._generator_commands, self._effects.generator_late_s

        def output(now: Signal | None) -> None:
            if command == self._generator_commands:  # a later command replaces this one
                self._signal = now
                self._rewire()

        if signal is None:
            self._settled_signal = None
            output(None)
            return
        settled = _scaled(replace(signal, origin_s=signal.origin_s + late_s), _LOADING)
        self._settled_signal = settled
        levels = (
            [(late_s, 1.0)] if isinstance(signal, PulseTrain) else self._effects.generator_levels()
        )
        for delay_s, level in levels:
            self.clock.after(delay_s, partial(output, _scaled(settled, level)))

    def attenuator_input(self) -> Signal | None:
        """Return the settled signal, because a meter's own settling outlasts the generator's."""
        return self._settled_signal

    def add_round_trip(self, seconds: float) -> None:
        """Advance the clock by a command's round trip, unless sampling already advances it."""
        if seconds and not self._sampling:
            self.advance_to(self.now_s + seconds)

    def probe(self, channel: int, start_s: float, stop_s: float) -> LogicTrace:
        return logic_trace(np.empty((0, 2)), start_s, stop_s)

    def set_rail(self, channel: int, volts: float) -> None:
        raise ValueError("this bench has no supply")

    def rail_amps(self, channel: int) -> float:
        raise ValueError("this bench has no supply")

    def set_relay(self, relay: int, closed: bool) -> None:
        if (relay in self.coils) != closed:
            self.coils ^= {relay}
            self._switching = True

    def finish_switching(self) -> None:
        """If any relay was set since the last call, start moving it and advance by the rig's wait.

        A slow relay is still moving when this returns.
        """
        if not self._switching:
            return
        self._switching = False
        moves: defaultdict[float, list[tuple[int, int, bool]]] = defaultdict(list)
        for relay in (self.coils ^ self._energised) - self._stuck_relays:
            self._relay_commands[relay] += 1
            for delay_s, closed in self._effects.contact_moves(relay, relay in self.coils):
                moves[round(delay_s, 9)].append((relay, self._relay_commands[relay], closed))
        self._energised = frozenset(self.coils)
        for delay_s, together in sorted(moves.items()):
            self.clock.after(delay_s, partial(self._move_contacts, together))
        self.clock.advance_to(self.now_s + SWITCH_S)

    def _move_contacts(self, moves: list[tuple[int, int, bool]]) -> None:
        for relay, command, closed in moves:
            if command == self._relay_commands[relay]:  # a later command replaces this one
                self._contacts = self._contacts | {relay} if closed else self._contacts - {relay}
        self._rewire()

    def _advance_capture(
        self, crystal: Crystal, first: int, wanted: int, *, open_ended: bool = False
    ) -> tuple[int, float]:
        """Advance the clock over the next chunk of a capture, from sample `first`.

        Return the chunk's length and 0, or 0 and the wall time that the speed requires first. An
        open-ended stream makes up every delay until `_capture_end` is cleared, since the host may
        be measuring its rate.
        """
        speed = self._speed or math.inf
        count = math.ceil(min(wanted, CHUNK, 32 * speed))
        end = math.inf if open_ended else first + wanted
        if self._capture_end != end:
            self._capture_end, self._paced_s = end, monotonic()
        due_s = self._paced_s + (crystal.sample_s(first + count) - self.now_s) / speed
        if (early_s := due_s - monotonic()) > 0:
            return 0, early_s
        self._paced_s = due_s if open_ended else max(due_s, monotonic() - _MAX_LAG_S)
        self.advance_to(crystal.sample_s(first + count))
        return count, 0.0

    def _timed(self, work: Callable[[], bytes]) -> tuple[bytes, float]:
        """Return an instrument's reply, and the wall time that its reading takes at this speed."""
        before_s, capturing = self.now_s, self._sampling and self._capture_end is not None
        reply = work()
        if self._speed is None or self.now_s == before_s:
            return reply, 0.0
        start_s = max(self._paced_s, monotonic() - _MAX_LAG_S) if capturing else monotonic()
        self._paced_s = start_s + (self.now_s - before_s) / self._speed
        return reply, max(self._paced_s - monotonic(), 0.0)


def _scaled(signal: Signal, factor: float) -> Signal:
    if isinstance(signal, PulseTrain):
        return replace(signal, low_v=signal.low_v * factor, high_v=signal.high_v * factor)
    return replace(signal, phasors_v=signal.phasors_v * factor, offset_v=signal.offset_v * factor)
