"""The sync units and the scope that watches them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from wbsn.errors import DeviceError, RigError
from wbsn.hil.config.bench import TRANSMITTER, Bench
from wbsn.hil.instruments.interfaces import Scope, SweepRequest, Sweeps, Unsupported
from wbsn.host.driver.sync import SyncUnit

_BEFORE_S = 50e-6


@dataclass(frozen=True)
class PulseTrain:
    """The pulses to send, and the scope's window and sample interval for each."""

    pulses: int
    period_s: float
    width_s: float
    window_s: float
    interval_s: float
    listening: tuple[str, ...] | None = None  # the receivers that repeat it, if not all


# Nearly all of each period is in view, so a pulse shows however late it comes.
_SHORT_CHECK = PulseTrain(pulses=4, period_s=5e-3, width_s=2.5e-3, window_s=4e-3, interval_s=20e-6)
_LONG_CHECK = PulseTrain(pulses=100, period_s=5e-3, width_s=2.5e-3, window_s=4e-3, interval_s=20e-6)


@contextmanager
def attribute_errors(bench: Bench, role: str) -> Iterator[None]:
    """Turn a protocol error into a RigError if the unit that made it is part of the rig."""
    try:
        yield
    except DeviceError as error:
        if bench.sync[role].status == "rig":
            raise RigError(str(error)) from error
        raise


class SyncBench:
    def __init__(self, bench: Bench, units: Mapping[str, SyncUnit], scope: Scope | None) -> None:
        self._bench, self.units, self._scope = bench, units, scope
        self._watched: PulseTrain | None = None
        self.silenced = False  # whether every receiver is known to be off
        self.probes_checked = False

    @contextmanager
    def using(self, role: str = TRANSMITTER) -> Iterator[SyncUnit]:
        if role not in self.units:
            raise Unsupported(f"the bench has no [sync.{role}]")
        with attribute_errors(self._bench, role):
            yield self.units[role]

    @property
    def receivers(self) -> list[str]:
        return [role for role in self.units if role != TRANSMITTER]

    @property
    def probes(self) -> dict[str, int]:
        """The scope's channel for the transmitter, then for each receiver that has one."""
        if self._scope is None or self._bench.scope is None:
            raise Unsupported("the bench has no [scope]")
        named = self._bench.scope.probes
        probes = {role: named[role] for role in sorted(self.units) if role in named}
        if TRANSMITTER not in probes or len(probes) < 2:
            raise Unsupported("the bench needs a sync transmitter and a receiver, each on a probe")
        return {TRANSMITTER: probes[TRANSMITTER], **probes}

    def send(self, period_s: float, width_s: float, variation_s: float = 0.0) -> None:
        self._listen()
        with self.using() as transmitter:
            transmitter.transmit(period_s, width_s, variation_s=variation_s)

    def relay(self) -> None:
        """Broadcast what reaches the transmitter's input."""
        self._listen()
        with self.using() as transmitter:
            transmitter.external()

    def stop(self) -> None:
        self._watched = None
        with self.using() as transmitter:
            transmitter.off()

    def silence(self) -> None:
        """Turn the transmitter and the receivers off, so that no sync input should change."""
        self.stop()
        self._listen(only=())
        self.silenced = True

    def pulse_counts(self, receiver: str) -> tuple[int, int]:
        """Return how many pulses were sent, and how many a receiver counted, since `relay`."""
        with self.using() as transmitter:
            sent = transmitter.status().pulses_sent
        return sent, self._pulses_received(receiver)

    def watch(self, train: PulseTrain) -> None:
        """Arm the scope and start the train, unless that is already done."""
        if train == self._watched:
            return
        probes = self.probes
        assert self._scope and self._bench.scope
        self.stop()
        self._scope.arm(
            SweepRequest(
                channels=tuple(probes.values()),
                trigger_channel=probes[TRANSMITTER],
                high_v=self._bench.scope.logic_v,
                before_s=_BEFORE_S,
                after_s=train.window_s,
                interval_s=train.interval_s,
                count=train.pulses,
                period_s=train.period_s,
            )
        )
        self._listen(train.listening)
        with self.using() as transmitter:
            transmitter.transmit(train.period_s, train.width_s)
        self._watched = train

    def collect(self, train: PulseTrain) -> tuple[Sweeps, dict[str, int]]:
        """Return the scope's sweeps, and how many pulses each receiver counted."""
        self.watch(train)
        assert self._scope
        sweeps = self._scope.collect()
        received = {role: self._pulses_received(role) for role in self.receivers}
        self.stop()
        return sweeps, received

    def rises_s(self, sweeps: Sweeps) -> NDArray[np.float64]:
        """Return, by sweep and probe, the time from the trigger to the first rise, or NaN."""
        over = sweeps.volts.astype(np.float64) - self._threshold_v
        rising = (over[:, :-1] < 0) & (over[:, 1:] >= 0)
        first = rising.argmax(axis=1)[:, None]
        before, after = (np.take_along_axis(over, first + i, axis=1)[:, 0] for i in (0, 1))
        step = np.where(rising.any(axis=1), after - before, np.nan)
        return np.asarray(sweeps.start_s + (first[:, 0] - before / step) * sweeps.interval_s)

    def check_probes(self) -> None:
        """Raise RigError unless each probe shows its own unit's pulses and no other's."""
        alone: list[tuple[str, ...]] = [(role,) for role in self.probes if role != TRANSMITTER]
        for listening in alone if alone[1:] else ((), *alone):  # each probe must be seen silent
            for train in (_SHORT_CHECK, _LONG_CHECK):
                sweeps, received = self.collect(replace(train, listening=listening))
                high = sweeps.volts > self._threshold_v
                shown = {role for i, role in enumerate(self.probes) if np.ptp(high[..., i] * 1)}
                if stray := shown - {TRANSMITTER, *listening}:
                    raise RigError(
                        f"scope channel {self.probes[min(stray)]} should be on {min(stray)}, but "
                        "shows another unit's pulses. Check that each probe is on the right unit."
                    )
                if shown.issuperset(listening):
                    break
            else:
                self._require_not_receiving(listening[0], received)
        self.probes_checked = True

    def _require_not_receiving(self, role: str, received: Mapping[str, int]) -> None:
        if received[role]:
            raise RigError(
                f"scope channel {self.probes[role]} shows nothing, though {role} receives the "
                "pulses. Check its probe. If the probe is connected, the receiver's output is dead."
            )

    def _listen(self, only: tuple[str, ...] | None = None) -> None:
        self._watched, self.silenced = None, False
        for role in self.receivers:
            with self.using(role) as receiver:
                if only is None or role in only:
                    receiver.receive()
                else:
                    receiver.off()

    def _pulses_received(self, role: str) -> int:
        with self.using(role) as receiver:
            return receiver.status().pulses_received

    @property
    def _threshold_v(self) -> float:
        assert self._bench.scope
        return self._bench.scope.logic_v / 2
