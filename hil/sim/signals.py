"""The signals on the bench's wires, and the interfaces through which instruments reach them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.sim.rng import Floats


@dataclass(frozen=True, eq=False)
class Tones:
    """A sum of sines: offset_v + Σ Re(phasor × exp(2πj × frequency × (t - origin_s))).

    t is the true time.
    """

    frequencies_hz: NDArray[np.float64]
    phasors_v: NDArray[np.complex128]
    offset_v: float = 0.0
    origin_s: float = 0.0


@dataclass(frozen=True)
class PulseTrain:
    """Pulses that rise at `origin_s` and every period after it, `count` times or endlessly."""

    period_s: float
    width_s: float
    low_v: float
    high_v: float
    origin_s: float = 0.0
    count: int | None = None


Signal = Tones | PulseTrain


@dataclass(frozen=True, eq=False)
class LogicTrace:
    """A logic signal over a span of time: its starting level and the times at which it toggles."""

    starts_high: bool
    toggles_s: NDArray[np.float64]
    high_v: float


class Terminals(Protocol):
    """The bench as a simulated instrument sees it. Instruments know nothing else about it."""

    @property
    def now_s(self) -> float:
        """The bench's true time."""

    def advance_to(self, time_s: float) -> None:
        """Let an instrument's modelled delay pass. A time in the past changes nothing."""

    def set_generator(self, signal: Signal | None) -> None:
        """Set the open-circuit voltage behind the generator's 50 Ω. None switches it off."""

    def attenuator_input(self) -> Signal | None:
        """Return the signal that a voltmeter across the attenuator's input sees now."""

    def probe(self, channel: int, start_s: float, stop_s: float) -> LogicTrace:
        """Return a scope channel's signal. Future times assume that no setting changes."""

    def set_relay(self, relay: int, closed: bool) -> None:
        """Switch a relay, counted from 0 across all boards. Relays set together move together."""

    def set_rail(self, channel: int, volts: float) -> None:
        """Set a supply output's voltage. 0 is off."""

    def rail_amps(self, channel: int) -> float: ...


class Endpoint(Protocol):
    """An instrument's side of a connection, which turns received bytes into reply bytes."""

    def feed(self, received: bytes) -> bytes: ...

    def disconnected(self) -> None:
        """Drop any partial input after the client has left, and keep the settings."""


Complexes = NDArray[np.complex128]

_MAX_HARMONIC = 1 << 20
_TONES_AT_ONCE = 512  # beyond this the table is too large, and a chirp-z transform is quicker
_STRIDE = 64


class ToneGrid:
    """Evaluates Re Σ phasor × exp(2πj f t) at evenly spaced times, for columns of phasors."""

    def __init__(self, frequencies_hz: Floats) -> None:
        self._hz = frequencies_hz
        many = len(frequencies_hz) > _TONES_AT_ONCE
        self._harmonics = _as_harmonics(frequencies_hz) if many else None
        self._grid = (0.0, 0)
        self._sum: Callable[[Complexes], Floats] = np.real

    def __call__(self, phasors: Complexes, first_s: float, step_s: float, count: int) -> Floats:
        """Return times by columns, given `phasors` as tones by columns."""
        if self._grid != (step_s, count):
            self._grid, self._sum = (step_s, count), self._plan(step_s, count)
        return self._sum(phasors * turns(self._hz * first_s)[:, None])

    def _plan(self, step_s: float, count: int) -> Callable[[Complexes], Floats]:
        cycles = self._hz * step_s
        if len(cycles) <= _TONES_AT_ONCE:
            return _table(cycles, count)
        if self._harmonics is not None and count > 4 * _STRIDE:
            return _chirp_z(self._harmonics[0] * step_s, self._harmonics[1], count)
        parts = [slice(k, k + _TONES_AT_ONCE) for k in range(0, len(cycles), _TONES_AT_ONCE)]
        return lambda phasors: sum(
            (_table(cycles[part], count)(phasors[part]) for part in parts),
            start=np.zeros((count, phasors.shape[1])),
        )


def turns(cycles: Floats) -> Complexes:
    """Return the unit phasors for these angles, which are given in cycles."""
    return np.asarray(np.exp(2j * np.pi * (cycles % 1.0)))


def _table(cycles: Floats, count: int) -> Callable[[Complexes], Floats]:
    """Return an evaluator that uses a table of sines, built as the product of two small tables.

    `cycles` is how far each tone turns in one step.
    """
    coarse = turns(np.outer(np.arange(0, count, _STRIDE), cycles))
    fine = turns(np.outer(np.arange(min(count, _STRIDE)), cycles))
    whole = (coarse[:, None] * fine).reshape(len(coarse) * len(fine), len(cycles))[:count]
    pairs = whole.view(np.float64)  # cosines and sines interleaved, to get just the real part

    def evaluate(phasors: Complexes) -> Floats:
        parts = np.stack([phasors.real, -phasors.imag], axis=1)
        return pairs @ parts.reshape(2 * len(cycles), phasors.shape[1])

    return evaluate


def _as_harmonics(frequencies_hz: Floats) -> tuple[float, NDArray[np.int64]] | None:
    """Return the common fundamental and each tone's multiple of it, or None if there is none."""
    gaps_hz = np.diff(np.unique(np.append(frequencies_hz, 0.0)))
    top_hz = frequencies_hz.max()
    gaps_hz = gaps_hz[gaps_hz > top_hz / _MAX_HARMONIC]
    if not len(gaps_hz):
        return None
    fundamental_hz = float(top_hz / round(top_hz / gaps_hz.min()))
    multiples = np.rint(frequencies_hz / fundamental_hz)
    exact = np.allclose(multiples * fundamental_hz, frequencies_hz, rtol=1e-12, atol=0)
    return (fundamental_hz, multiples.astype(np.int64)) if exact else None


def _chirp_z(
    cycles: float, multiples: NDArray[np.int64], count: int
) -> Callable[[Complexes], Floats]:
    from scipy.signal import CZT  # imported late: it takes over a second, and is rarely needed

    length = int(multiples.max()) + 1
    transform = CZT(length, count, w=np.exp(2j * np.pi * cycles))

    def evaluate(phasors: Complexes) -> Floats:
        spectrum = np.zeros((length, phasors.shape[1]), complex)
        np.add.at(spectrum, multiples, phasors)
        return np.asarray(transform(spectrum.T).real.T)

    return evaluate
