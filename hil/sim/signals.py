"""What a simulated instrument is wired to. Instruments know the bench through this alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.sim.rng import Floats


@dataclass(frozen=True, eq=False)
class Tones:
    """offset_v + Σ Re(phasor × exp(2πj × frequency × (t - origin_s))), on the true clock."""

    frequencies_hz: NDArray[np.float64]
    phasors_v: NDArray[np.complex128]
    offset_v: float = 0.0
    origin_s: float = 0.0


@dataclass(frozen=True)
class PulseTrain:
    """Rises at origin_s and every period after it, `count` times or for ever."""

    period_s: float
    width_s: float
    low_v: float
    high_v: float
    origin_s: float = 0.0
    count: int | None = None


Signal = Tones | PulseTrain


@dataclass(frozen=True, eq=False)
class LogicTrace:
    """A logic line over a span: its level at the start, and when it toggles."""

    starts_high: bool
    toggles_s: NDArray[np.float64]
    high_v: float


class Terminals(Protocol):
    @property
    def now_s(self) -> float:
        """The bench's true time."""

    def advance_to(self, time_s: float) -> None:
        """Let an instrument's modelled delay pass. A time in the past changes nothing."""

    def set_generator(self, signal: Signal | None) -> None:
        """The open-circuit voltage behind the generator's 50 Ω from now on; None is off."""

    def attenuator_input(self) -> Signal | None:
        """What a voltmeter across the attenuator's input sees now."""

    def probe(self, channel: int, start_s: float, stop_s: float) -> LogicTrace:
        """What a scope channel sees. The future is as it will be if nobody changes anything."""

    def set_relay(self, relay: int, closed: bool) -> None:
        """Relays count from 0 across all boards. Those set together move together."""

    def set_rail(self, channel: int, volts: float) -> None:
        """A supply output; 0 is off."""

    def rail_amps(self, channel: int) -> float: ...


class Endpoint(Protocol):
    """An instrument's side of a connection: bytes in, bytes out."""

    def feed(self, received: bytes) -> bytes: ...

    def disconnected(self) -> None:
        """The client left: drop half-received input, keep the settings."""


Complexes = NDArray[np.complex128]

_MAX_HARMONIC = 1 << 20
_TONES_AT_ONCE = 512  # beyond this the table is too large, and a chirp-z transform is quicker
_STRIDE = 64


class ToneGrid:
    """Evaluates Re Σ phasor × exp(2πj f t), for columns of phasors on the same frequencies."""

    def __init__(self, frequencies_hz: Floats) -> None:
        self._hz = frequencies_hz
        many = len(frequencies_hz) > _TONES_AT_ONCE
        self._harmonics = _as_harmonics(frequencies_hz) if many else None
        self._grid = (0.0, 0)
        self._sum: Callable[[Complexes], Floats] = np.real

    def __call__(self, phasors: Complexes, first_s: float, step_s: float, count: int) -> Floats:
        """Times by columns, from tones by columns."""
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
    return np.asarray(np.exp(2j * np.pi * (cycles % 1.0)))


def _table(cycles: Floats, count: int) -> Callable[[Complexes], Floats]:
    """`cycles` is what each tone turns in a step. Two small tables multiply into the whole."""
    coarse = turns(np.outer(np.arange(0, count, _STRIDE), cycles))
    fine = turns(np.outer(np.arange(min(count, _STRIDE)), cycles))
    whole = (coarse[:, None] * fine).reshape(len(coarse) * len(fine), len(cycles))[:count]
    pairs = whole.view(np.float64)  # cosine and sine side by side, as only the real part is wanted

    def evaluate(phasors: Complexes) -> Floats:
        parts = np.stack([phasors.real, -phasors.imag], axis=1)
        return pairs @ parts.reshape(2 * len(cycles), phasors.shape[1])

    return evaluate


def _as_harmonics(frequencies_hz: Floats) -> tuple[float, NDArray[np.int64]] | None:
    """The fundamental and each tone's multiple of it, if there is one."""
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
    from scipy.signal import CZT  # over a second to import, and few signals have so many tones

    length = int(multiples.max()) + 1
    transform = CZT(length, count, w=np.exp(2j * np.pi * cycles))

    def evaluate(phasors: Complexes) -> Floats:
        spectrum = np.zeros((length, phasors.shape[1]), complex)
        np.add.at(spectrum, multiples, phasors)
        return np.asarray(transform(spectrum.T).real.T)

    return evaluate
