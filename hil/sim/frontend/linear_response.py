"""How the modes of a linear circuit, z' = pole × z + feed × u, follow each kind of signal.

Each class gives one exact solution. Any other differs from it by decaying exponentials, which
the caller adds to meet its own starting state. Poles, feeds and states are channels by modes, and
a channel's output is the sum of its modes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from wbsn.hil.sim.rng import Floats
from wbsn.hil.sim.signals import Complexes, PulseTrain, Signal, ToneGrid, Tones, turns

_NEGLIGIBLE_AFTER = 20.0  # time constants, after which 2e-9 is left


class Response(Protocol):
    def state(self, time_s: float) -> Complexes: ...

    def output(self, first_s: float, step_s: float, count: int, skew_s: Floats) -> Floats:
        """Samples by channels, each channel taken its own `skew_s` late."""


def forced_response(signal: Signal, poles: Complexes, feeds: Complexes) -> Response:
    if isinstance(signal, Tones):
        return _ToneResponse(signal, poles, feeds)
    return _PulseResponse(signal, poles, feeds)


class FreeResponse:
    """The response to nothing, from a state."""

    def __init__(self, poles: Complexes, state: Complexes, start_s: float) -> None:
        self._poles, self._state, self._start_s = poles, state, start_s

    def state(self, time_s: float) -> Complexes:
        return self._state * np.exp(self._poles * (time_s - self._start_s))

    def output(self, first_s: float, step_s: float, count: int, skew_s: Floats) -> Floats:
        ages_s = np.maximum(first_s - self._start_s + step_s * np.arange(count), 0.0)
        volts = np.zeros((count, len(skew_s)))
        for mode, pole in _distinct(self._poles):
            alive = np.searchsorted(ages_s, _NEGLIGIBLE_AFTER / -pole.real.max())
            volts[:alive] += _decayed(self._state[:, mode], pole, ages_s[:alive, None] + skew_s)
        return volts


def _distinct(poles: Complexes) -> list[tuple[int, Complexes]]:
    """The real modes, and one of each conjugate pair."""
    return [(mode, pole) for mode, pole in enumerate(poles.T) if pole[0].imag >= 0]


def _decayed(size: Complexes, pole: Complexes, ages_s: Floats) -> Floats:
    """A mode's part of the output, with its conjugate's if it has one."""
    if pole.imag.any():
        return np.asarray(2 * (size * np.exp(pole * ages_s)).real)
    return size.real * np.exp(pole.real * ages_s)  # many times quicker


class _ToneResponse:
    """The steady state."""

    def __init__(self, tones: Tones, poles: Complexes, feeds: Complexes) -> None:
        self._tones, self._poles, self._feeds = tones, poles, feeds
        self._grid = ToneGrid(tones.frequencies_hz)
        self._jw = 2j * np.pi * tones.frequencies_hz[:, None, None]
        self._modes = 1 / (self._jw - poles)
        self._phasors = np.einsum("tcm,cm->tc", self._modes, feeds) * tones.phasors_v[:, None]
        self._resting = -tones.offset_v * feeds / poles
        self._skewed = (b"", self._phasors)

    def state(self, time_s: float) -> Complexes:
        tones = self._tones
        now = tones.phasors_v * turns(tones.frequencies_hz * (time_s - tones.origin_s))
        # A real sine is two phasors that turn opposite ways, and a complex mode tells them apart.
        forward = np.tensordot(now, self._modes, 1)
        backward = np.tensordot(now.conj(), 1 / (-self._jw - self._poles), 1)
        return np.asarray(self._resting + self._feeds * (forward + backward) / 2)

    def output(self, first_s: float, step_s: float, count: int, skew_s: Floats) -> Floats:
        if self._skewed[0] != skew_s.tobytes():
            late = turns(np.outer(self._tones.frequencies_hz, skew_s))
            self._skewed = (skew_s.tobytes(), self._phasors * late)
        volts = self._grid(self._skewed[1], first_s - self._tones.origin_s, step_s, count)
        return np.asarray(volts + self._resting.sum(axis=1).real)


class _PulseResponse:
    """From rest at the low level. Past pulses sum as a geometric series."""

    def __init__(self, train: PulseTrain, poles: Complexes, feeds: Complexes) -> None:
        self._train, self._poles = train, poles
        self._per_volt = -feeds / poles  # where a constant volt leaves each mode

    def state(self, time_s: float) -> Complexes:
        edge, age_s = self._last_edge(np.array(time_s))
        unsettled = self._unsettled(edge, self._poles) * np.exp(self._poles * age_s)
        return np.asarray((self._level_v(edge) + unsettled) * self._per_volt)

    def output(self, first_s: float, step_s: float, count: int, skew_s: Floats) -> Floats:
        edge, age_s = self._last_edge(first_s + step_s * np.arange(count)[:, None] + skew_s)
        channels = np.arange(len(skew_s))
        if np.ptp(edge) < count:  # samples share their edges, so work each out once
            edges: Floats = np.add.outer(np.arange(edge.min(), edge.max() + 1), 0.0 * channels)
            which = (edge - edge.min()).astype(int)
        else:
            edges, which = edge, np.arange(count)[:, None] + 0 * channels
        volts = self._level_v(edges)[which, channels] * self._per_volt.sum(axis=1).real
        youngest_s = age_s.min(axis=1)
        for mode, pole in _distinct(self._poles):
            rows = np.flatnonzero(youngest_s < _NEGLIGIBLE_AFTER / -pole.real.max())
            unsettled = self._unsettled(edges, pole if pole.imag.any() else pole.real)
            sizes = unsettled * self._per_volt[:, mode]
            volts[rows] += _decayed(sizes[which[rows], channels], pole, age_s[rows])
        return np.asarray(volts)

    def _last_edge(self, times_s: Floats) -> tuple[Floats, Floats]:
        """Its number, even when it rose and -1 before the first, and its age."""
        train = self._train
        since_s = times_s - train.origin_s
        last = np.inf if train.count is None else train.count - 1
        pulse = np.minimum(np.floor(since_s / train.period_s), last)
        age_s = since_s - pulse * train.period_s
        fell = age_s >= train.width_s
        edge = np.where(pulse < 0, -1.0, 2 * pulse + fell)
        return edge, np.maximum(age_s - fell * train.width_s, 0.0)

    def _level_v(self, edge: Floats) -> Floats:
        return np.where(edge % 2 == 0, self._train.high_v, self._train.low_v)

    def _unsettled(self, edges: Floats, poles: Complexes | Floats) -> Complexes:
        """How far each mode is from its new rest just after an edge, in volts at the input."""
        train = self._train
        per_period = poles * train.period_s

        def series(terms: Floats) -> Complexes:
            endless = terms.min() * -per_period.real.max() > _NEGLIGIBLE_AFTER
            return np.asarray(
                (-1 if endless else np.expm1(per_period * terms)) / np.expm1(per_period)
            )

        rises, falls = series(np.floor(edges / 2) + 1), series(np.floor((edges + 1) / 2))
        after_rise = falls * np.exp(poles * (train.period_s - train.width_s)) - rises
        after_fall = falls - rises * np.exp(poles * train.width_s)
        steps = np.where(edges % 2 == 0, after_rise, after_fall)
        return np.asarray((train.high_v - train.low_v) * steps)


_PIN, _BLOCKED, _OUT, _SLOPE, _BEND = range(5)


@dataclass(frozen=True, eq=False)
class Drive:
    """A signal, and how much of it reaches each channel by either way in."""

    signal: Signal
    behind_source: Floats  # through the source's resistance, against the pin's capacitance
    direct: Floats  # straight into the difference that is amplified


class Rhd2132Circuit:
    """Every channel's filters, split into modes that sum to the output."""

    def __init__(self, source_s: Floats, low_hz: Floats, high_hz: Floats) -> None:
        # Equal poles have no separate modes; a part in a million apart they have.
        low, high = 2 * np.pi * low_hz * (1 - 1e-6), 2 * np.pi * high_hz
        matrix = np.zeros((len(low), 5, 5))
        matrix[:, _PIN, _PIN] = -1 / source_s
        matrix[:, _BLOCKED, _PIN], matrix[:, _BLOCKED, _BLOCKED] = low, -low
        matrix[:, _OUT, _SLOPE] = matrix[:, _SLOPE, _BEND] = high
        matrix[:, _BEND] = high[:, None] * [1, -1, -1, -2, -2]
        self._behind_source = np.zeros((len(low), 5))
        self._behind_source[:, _PIN] = 1 / source_s
        self._direct = matrix[:, :, _PIN].copy()
        self._direct[:, _PIN] = 0

        corner = np.exp(2j * np.pi / 3)
        self.poles = np.stack([-1 / source_s, -low, -high, high * corner, high / corner], axis=1)
        self._shapes = self._mode_shapes(low, high)

    def _mode_shapes(self, low: Floats, high: Floats) -> Complexes:
        """The state that belongs to each mode when it puts one volt on the output."""
        ratio = self.poles / high[:, None]
        shapes = np.zeros((len(low), 5, 5), complex)
        shapes[:, _OUT], shapes[:, _SLOPE], shapes[:, _BEND] = 1, ratio, ratio**2
        passed = (ratio + 1) * (ratio**2 + ratio + 1)  # into the low-pass: pin less blocked
        shapes[:, _BLOCKED, 1] = -passed[:, 1]
        shapes[:, _BLOCKED, 0] = passed[:, 0] * low / self.poles[:, 0]
        shapes[:, _PIN, 0] = passed[:, 0] + shapes[:, _BLOCKED, 0]
        return shapes

    def to_modes(self, state: Floats) -> Complexes:
        # The pin's mode is solved first and alone: it can be 1e5 times quicker than the rest.
        pin = state[:, _PIN] / self._shapes[:, _PIN, 0]
        rest = state[:, 1:] - pin[:, None] * self._shapes[:, 1:, 0]
        others = np.linalg.solve(self._shapes[:, 1:, 1:], rest[:, :, None])[:, :, 0]
        return np.column_stack([pin, others])

    def from_modes(self, modes: Complexes) -> Floats:
        return np.asarray(np.einsum("csm,cm->cs", self._shapes, modes).real)

    def respond(self, drive: Drive) -> Response:
        feeds = self._behind_source * drive.behind_source[:, None]
        feeds += self._direct * drive.direct[:, None]
        return forced_response(drive.signal, self.poles, self.to_modes(feeds))


class FilterBank:
    """Time only runs forward: changes and readings come in order."""

    def __init__(self, circuit: Rhd2132Circuit, start_s: float) -> None:
        self._circuit, self._since_s = circuit, start_s
        self._parts: list[Response] = [FreeResponse(circuit.poles, 0 * circuit.poles, start_s)]

    def change(self, time_s: float, circuit: Rhd2132Circuit, drives: Sequence[Drive]) -> None:
        time_s = self._since_s = max(time_s, self._since_s)
        modes = np.sum([part.state(time_s) for part in self._parts], axis=0)
        modes = circuit.to_modes(self._circuit.from_modes(modes))
        self._circuit, self._parts = circuit, [circuit.respond(drive) for drive in drives]
        for part in self._parts:
            modes -= part.state(time_s)
        self._parts.append(FreeResponse(circuit.poles, modes, time_s))

    def read(self, first_s: float, step_s: float, count: int, skew_s: Floats) -> Floats:
        """Volts as at the input, samples by channels."""
        volts = np.zeros((count, len(skew_s)))
        for part in self._parts:
            volts += part.output(first_s, step_s, count, skew_s)
        return volts
