"""Exact responses of linear circuits to tones and pulses, and their sampling.

A circuit is split into modes that each obey z' = pole × z + feed × u, and a channel's output is the
sum of its modes. Poles, feeds and states are arrays of channels by modes. Each `Response` is one
exact solution. The caller adds a `FreeResponse` to match its own starting state.

`ExponentialSum` and `Sampler` serve amplifiers that have a sinc filter after the circuit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from wbsn.hil.sim.clock import Crystal
from wbsn.hil.sim.rng import Floats
from wbsn.hil.sim.signals import Complexes, PulseTrain, Signal, ToneGrid, Tones, turns

_NEGLIGIBLE_AFTER = 20.0  # time constants, after which 2e-9 is left
_LEGENDRE = np.polynomial.legendre.leggauss(12)
_GAUSS_NODES, _GAUSS_WEIGHTS = (_LEGENDRE[0] + 1) / 2, _LEGENDRE[1] / 2  # moved to 0..1


class Response(Protocol):
    """One solution of a circuit's equations."""

    def state(self, time_s: float) -> Complexes: ...

    def output(self, first_s: float, step_s: float, count: int, skew_s: Floats) -> Floats:
        """Return samples by channels, with each channel delayed by its own `skew_s`."""


def forced_response(signal: Signal, poles: Complexes, feeds: Complexes) -> Response:
    """Return a solution for a circuit that is driven by this signal."""
    if isinstance(signal, Tones):
        return _ToneResponse(signal, poles, feeds)
    return _PulseResponse(signal, poles, feeds)


class FreeResponse:
    """The decay from a starting state, with no input."""

    def __init__(self, poles: Complexes, state: Complexes, start_s: float) -> None:
        self._poles, self._state, self._start_s = poles, state, start_s

    def state(self, time_s: float) -> Complexes:
        return self._state * np.exp(self._poles * (time_s - self._start_s))

    def output(self, first_s: float, step_s: float, count: int, skew_s: Floats) -> Floats:
        ages_s = np.maximum(first_s - self._start_s + step_s * np.arange(count), 0.0)
        volts = np.zeros((count, len(skew_s)))
        for mode, pole in _distinct(self._poles):
            if alive := np.searchsorted(ages_s, _NEGLIGIBLE_AFTER / -pole.real.max()):
                volts[:alive] += _decayed(self._state[:, mode], pole, ages_s[:alive, None] + skew_s)
        return volts


def _distinct(poles: Complexes) -> list[tuple[int, Complexes]]:
    """Return the real modes, and one mode of each conjugate pair."""
    return [(mode, pole) for mode, pole in enumerate(poles.T) if pole[0].imag >= 0]


def _decayed(size: Complexes, pole: Complexes, ages_s: Floats) -> Floats:
    """Return a mode's contribution to the output, including its conjugate's if it has one."""
    if pole.imag.any():
        return np.asarray(2 * (size * np.exp(pole * ages_s)).real)
    return size.real * np.exp(pole.real * ages_s)  # much faster than the complex form


class _ToneResponse:
    """The steady-state response to tones."""

    def __init__(self, tones: Tones, poles: Complexes, feeds: Complexes) -> None:
        self._tones, self._poles, self._feeds = tones, poles, feeds
        self._grid = ToneGrid(tones.frequencies_hz)
        # A real sine is two counter-rotating phasors, and a complex mode treats them differently.
        jw = 2j * np.pi * tones.frequencies_hz[:, None]
        self._forward, self._backward = 1 / (jw - poles.ravel()), 1 / (-jw - poles.ravel())
        self._resting = -tones.offset_v * feeds / poles
        self._skewed: tuple[bytes, Complexes] | None = None  # many responses are never sampled

    def state(self, time_s: float) -> Complexes:
        tones = self._tones
        now = tones.phasors_v * turns(tones.frequencies_hz * (time_s - tones.origin_s))
        both = (now @ self._forward + now.conj() @ self._backward).reshape(self._poles.shape)
        return np.asarray(self._resting + self._feeds * both / 2)

    def output(self, first_s: float, step_s: float, count: int, skew_s: Floats) -> Floats:
        if self._skewed is None or self._skewed[0] != skew_s.tobytes():
            modes = self._forward.reshape(-1, *self._poles.shape)
            phasors = np.einsum("tcm,cm->tc", modes, self._feeds) * self._tones.phasors_v[:, None]
            late = turns(np.outer(self._tones.frequencies_hz, skew_s))
            self._skewed = (skew_s.tobytes(), phasors * late)
        volts = self._grid(self._skewed[1], first_s - self._tones.origin_s, step_s, count)
        return np.asarray(volts + self._resting.sum(axis=1).real)


class _PulseResponse:
    """The response to a pulse train, from rest at the low level.

    The contributions of past pulses are summed as a geometric series.
    """

    def __init__(self, train: PulseTrain, poles: Complexes, feeds: Complexes) -> None:
        self._train, self._poles = train, poles
        self._per_volt = -feeds / poles  # each mode's final value for a constant 1 V

    def state(self, time_s: float) -> Complexes:
        edge, age_s = self._last_edge(np.array(time_s))
        unsettled = self._unsettled(edge, self._poles) * np.exp(self._poles * age_s)
        return np.asarray((self._level_v(edge) + unsettled) * self._per_volt)

    def output(self, first_s: float, step_s: float, count: int, skew_s: Floats) -> Floats:
        edge, age_s = self._last_edge(first_s + step_s * np.arange(count)[:, None] + skew_s)
        channels = np.arange(len(skew_s))
        if np.ptp(edge) < count:  # samples share their edges, so compute each edge only once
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
        """Return the latest edge's number and age. Rises are even, and -1 means none yet."""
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
        """Return each mode's distance from its final value just after an edge, in input volts."""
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


@dataclass(frozen=True, eq=False)
class Drive:
    """A signal, and the fraction of it that reaches each channel by each of two paths."""

    signal: Signal
    behind_source: Floats  # through the source's resistance, against the pin's capacitance
    direct: Floats  # directly into the differential voltage that is amplified


@dataclass(frozen=True, eq=False)
class ExponentialSum:
    """Every channel's voltage over a span of time, as tones plus decaying exponentials."""

    start_s: float
    tones: list[tuple[Floats, Complexes]]  # frequencies in Hz, and phasors by channel at the start
    poles: Complexes  # channels by terms; a pole of 0 is a constant
    sizes: Complexes  # the terms' values at the start

    def sample(self, first_s: float, step_s: float, count: int) -> Floats:
        """Return the voltages at evenly spaced times, as samples by channels."""
        sums = self._weighted(first_s, step_s, count, lambda s: np.ones((1, *s.shape), complex))
        return np.asarray(sums[0])

    def moments(
        self, first_s: float, step_s: float, count: int, order: int, part: tuple[float, float]
    ) -> Floats:
        """Return the integrals of voltage × u^k for k < `order`, as k by intervals by channels.

        u runs from 0 to 1 across each interval of `step_s`, and is integrated over `part`.
        """
        begin, width = part[0], part[1] - part[0]
        # Expand (begin + width × v)^k, where v runs from 0 to 1 across the part.
        expansion = np.zeros((order, order))
        for k, i in zip(*np.tril_indices(order), strict=True):
            expansion[k, i] = math.comb(k, i) * begin ** (k - i) * width ** (i + 1)

        def weights(exponents: Complexes) -> Complexes:
            return np.tensordot(expansion, _unit_moments(exponents * step_s * width, order), 1)

        return self._weighted(first_s + begin * step_s, step_s, count, weights)

    def _weighted(
        self, first_s: float, step_s: float, count: int, weights: Callable[[Complexes], Complexes]
    ) -> Floats:
        """Sum the terms once for each row of `weights`, which is a function of their exponents."""
        ages_s = np.maximum(first_s - self.start_s + step_s * np.arange(count), 0.0)
        decays = np.exp(self.poles * ages_s[:, None, None])
        total = np.einsum("kcm,ncm->knc", weights(self.poles) * self.sizes, decays).real
        for hz, phasors in self.tones:
            grid = ToneGrid(hz)
            for row, weight in zip(
                total, weights(np.asarray(2j * np.pi * hz, complex)), strict=True
            ):
                row += grid(phasors * weight[:, None], first_s - self.start_s, step_s, count)
        return np.asarray(total)


def _unit_moments(exponents: Complexes, order: int) -> Complexes:
    """Return the integrals of v^k × exp(exponent × v) from 0 to 1, for k < `order`.

    Integration by parts loses precision for small exponents, where quadrature is exact instead.
    """
    small = np.abs(exponents) < 2
    large = np.where(small, -2, exponents)
    integrands = np.exp(np.where(small, exponents, 0)[..., None] * _GAUSS_NODES) * _GAUSS_WEIGHTS
    moments, by_parts = [], np.expm1(large) / large
    for k in range(order):
        moments.append(np.where(small, integrands @ _GAUSS_NODES**k, by_parts))
        by_parts = (np.exp(large) - (k + 1) * by_parts) / large
    return np.array(moments)


class Sampler:
    """Samples a voltage that consists of successive `ExponentialSum`s, through a sinc filter.

    A sinc filter of order N is N moving averages of one sample period each. Its impulse response
    is a polynomial within each of the last N periods, so a sample is a weighted sum of the
    voltage's moments over those periods. Order 0 takes instantaneous values.
    """

    def __init__(self, crystal: Crystal, order: int, channels: int) -> None:
        self._crystal, self._order, self._channels = crystal, order, channels
        self._spans: list[tuple[ExponentialSum, float]] = []  # each with the time of its end
        self._kernel = np.zeros((order, order))  # the B-spline's coefficients, by period and power
        for period, power in np.ndindex(order, order):
            rest = order - 1 - power
            self._kernel[period, power] = sum(
                (-1) ** i * math.comb(order, i) * (period - i) ** rest for i in range(period + 1)
            ) / (math.factorial(power) * math.factorial(rest))

    def append(self, voltage: ExponentialSum, first_needed: int) -> None:
        """End the previous span where this one starts, and drop spans that no sample needs."""
        if self._spans:
            self._spans[-1] = (self._spans[-1][0], voltage.start_s)
        self._spans.append((voltage, math.inf))
        while self._spans[0][1] < self._crystal.sample_s(first_needed - self._order - 1):
            del self._spans[0]

    def read(self, first: int, count: int) -> Floats:
        """Return `count` samples from number `first` on, as samples by channels."""
        if not self._order:
            return self._instantaneous(first, count)
        moments = self._moments(first - self._order, count + self._order - 1)
        volts = np.zeros((count, self._channels))
        for period, coefficients in enumerate(self._kernel):
            volts += np.tensordot(coefficients, moments[:, period : period + count], 1)
        return volts

    def _instantaneous(self, first: int, count: int) -> Floats:
        crystal, volts = self._crystal, np.zeros((count, self._channels))
        end_s = crystal.sample_s(first + count)
        for voltage, stop_s in self._spans:
            begin = max(crystal.samples_before(voltage.start_s), first)
            end = crystal.samples_before(min(stop_s, end_s))
            if begin < end:
                volts[begin - first : end - first] = voltage.sample(
                    crystal.sample_s(begin), crystal.step_s, end - begin
                )
        return volts

    def _moments(self, first: int, count: int) -> Floats:
        """Return the moments of the periods that start at samples `first`, `first + 1`, ..."""
        crystal, moments = self._crystal, np.zeros((self._order, count, self._channels))
        first_s, step_s = crystal.sample_s(first), crystal.step_s
        for voltage, stop_s in self._spans:
            at = max((voltage.start_s - first_s) / step_s, 0.0)
            end = min((stop_s - first_s) / step_s, count)
            while at < end:  # a partial period, then whole ones, then a partial one
                period = math.floor(at)
                periods = max(math.floor(end) - period, 1) if at == period else 1
                part = (at - period, min(end - period, 1.0))
                moments[:, period : period + periods] += voltage.moments(
                    first_s + period * step_s, step_s, periods, self._order, part
                )
                at = period + periods
        return moments
