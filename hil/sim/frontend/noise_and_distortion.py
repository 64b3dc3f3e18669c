"""The front ends' noise, nonlinearity and late channels.

Noise is shaped at the sample rate, and its values do not depend on how many are drawn at once.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.sim.frontend.registers import CHANNELS, NOMINAL_RATE_HZ
from wbsn.hil.sim.rng import Floats

Section = tuple[float, float, float, float, float]  # b0, b1, b2, a1, a2

Code = TypeVar("Code", bound=np.integer)

_BLOCK = 64


class SosFilter:
    """A stateful cascade of second-order sections, evaluated in blocks as matrix products.

    It replaces scipy.signal.sosfilt, because importing that would double the time of a run.
    """

    def __init__(self, sections: Sequence[Section], channels: int) -> None:
        self._sections = tuple(sections)
        # The state is that of the transposed direct form II, as in scipy.
        self.state = np.zeros((2 * len(sections), channels))

    def __call__(self, inputs: Floats) -> Floats:
        """Filter the next samples by channels."""
        outputs = np.empty(inputs.shape)
        to_outputs, to_states = _block_matrices(self._sections)
        for first in range(0, len(inputs), _BLOCK):
            known = np.concatenate([self.state, inputs[first : first + _BLOCK]])
            rows = len(known) - len(self.state)
            outputs[first : first + rows] = to_outputs[:rows, : len(known)] @ known
            self.state = to_states[rows - 1, :, : len(known)] @ known
        return outputs

    def power_gain(self, cycles_per_sample: Floats) -> Floats:
        delay = np.exp(-2j * np.pi * cycles_per_sample)
        gains = [
            (b0 + delay * (b1 + delay * b2)) / (1 + delay * (a1 + delay * a2))
            for b0, b1, b2, a1, a2 in self._sections
        ]
        return np.asarray(np.abs(np.prod(gains, axis=0)) ** 2)


@lru_cache(maxsize=32)  # a run returns to the same bands many times
def _block_matrices(sections: tuple[Section, ...]) -> tuple[Floats, Floats]:
    """Return the matrices that give a cascade's output and state after each sample of a block."""
    order = 2 * len(sections)
    # Each column is the response to one element of the starting state or of the input block.
    state, inputs = np.split(np.eye(order + _BLOCK), [order])
    outputs = np.empty((_BLOCK, order + _BLOCK))
    states = np.empty((_BLOCK, order, order + _BLOCK))
    for row, value in enumerate(inputs):
        for n, (b0, b1, b2, a1, a2) in enumerate(sections):
            out = b0 * value + state[2 * n]
            state[2 * n] = b1 * value - a1 * out + state[2 * n + 1]
            state[2 * n + 1] = b2 * value - a2 * out
            value = out
        outputs[row], states[row] = value, state
    return outputs, states


_FLICKER_CORNER_HZ = 5.0
_CONVERTER_SHARE = 0.15  # this share of the power comes after the filters, flat to Nyquist
FOUR_KT = 4 * 1.380649e-23 * 296.0


@lru_cache(maxsize=32)
def _unit_rms_scale(sections: tuple[Section, ...]) -> float:
    """Return the factor that brings filtered white noise back to an RMS of 1."""
    cycles = np.geomspace(1e-7, 0.5, 1500)
    return math.pow(2 * np.trapezoid(SosFilter(sections, 1).power_gain(cycles), cycles), -0.5)


class _ColouredNoise:
    """Filters white noise, and scales the result to a given RMS."""

    def __init__(self, sections: list[Section]) -> None:
        self._filter = SosFilter(sections, CHANNELS)
        self._scale = _unit_rms_scale(tuple(sections))

    def __call__(self, white: Floats, rms: Floats) -> Floats:
        return np.asarray(self._filter(white) * (rms * self._scale))


class FrontEndNoise:
    """The RHD2132's own white and 1/f noise, and the thermal noise of its sources."""

    def __init__(self, low_hz: float, high_hz: float, rate_hz: float = NOMINAL_RATE_HZ) -> None:
        band = _band_sections(low_hz, high_hz, rate_hz)
        self._own = _ColouredNoise(band + _flicker_sections(rate_hz))
        self._thermal = _ColouredNoise(band)

    def draw(
        self, rng: np.random.Generator, count: int, own_v: Floats, thermal_v: Floats | None
    ) -> Floats:
        white = rng.standard_normal((count, 2 if thermal_v is None else 3, CHANNELS))
        volts = self._own(white[:, 0], own_v * (1 - _CONVERTER_SHARE) ** 0.5)
        volts += white[:, 1] * (own_v * _CONVERTER_SHARE**0.5)
        if thermal_v is not None:
            volts += self._thermal(white[:, 2], thermal_v)
        return volts


def thermal_volts(ohms: Floats, source_s: Floats, low_hz: Floats, high_hz: Floats) -> Floats:
    """Return the RMS thermal noise of each source resistance after the RHD2132's filters."""
    hz = np.geomspace(1e-4, 1e5, 600)[:, None]
    passed = 1 / (1 + (low_hz / hz) ** 2) / (1 + (hz / high_hz) ** 6)
    passed /= 1 + (2 * np.pi * hz * source_s) ** 2
    return np.asarray(np.sqrt(FOUR_KT * ohms * np.trapezoid(passed, hz, axis=0)))


def _band_sections(low_hz: float, high_hz: float, rate_hz: float) -> list[Section]:
    """Return a first-order high-pass and third-order Butterworth, by the bilinear transform."""
    low, high = (math.tan(math.pi * min(hz / rate_hz, 0.45)) for hz in (low_hz, high_hz))
    pair = 1 + high + high**2
    return [
        (1, -1, 0, (low - 1) / (low + 1), 0),
        (1, 1, 0, (high - 1) / (high + 1), 0),
        (1, 2, 1, 2 * (high**2 - 1) / pair, (1 - high + high**2) / pair),
    ]


@cache
def _flicker_sections(rate_hz: float) -> list[Section]:
    """Return a filter with a power gain of 1 + f₀ / f, from one relaxation for each decade."""
    poles_hz = _FLICKER_CORNER_HZ * 10.0 ** np.arange(1, -4, -1)
    weights = _FLICKER_CORNER_HZ * 2 * math.log(10) / math.pi * poles_hz
    power = np.poly(-(poles_hz**2))  # in f², over the common denominator
    for n, weight in enumerate(weights):
        power = np.polyadd(power, weight * np.poly(-(np.delete(poles_hz, n) ** 2)))
    zeros_hz = np.sort(np.sqrt(-np.roots(power).real))[::-1]
    roots = np.exp(-2 * np.pi * np.column_stack([zeros_hz, poles_hz]) / rate_hz)
    return [(1, -zero, 0, -pole, 0) for zero, pole in roots.tolist()]


class FirNoise:
    """Gaussian noise with an RMS of 1 on each channel, shaped by an FIR filter.

    `power` is the wanted spectrum at evenly spaced frequencies from 0 to Nyquist.
    """

    def __init__(self, power: Floats, channels: int, rng: np.random.Generator) -> None:
        taps = np.fft.fftshift(np.fft.irfft(np.sqrt(power)))
        self._taps, self._rng = taps / np.linalg.norm(taps), rng
        self._history = rng.standard_normal((len(taps) - 1, channels))

    def draw(self, count: int) -> Floats:
        """Return the next samples by channels."""
        fresh = self._rng.standard_normal((count, self._history.shape[1]))
        white = np.concatenate([self._history, fresh])
        self._history = white[count:]
        return np.column_stack([np.convolve(column, self._taps, "valid") for column in white.T])


class Nonlinearity:
    """The transfer curve v + square × v² - cube × v³ that gives a THD at a peak voltage."""

    def __init__(
        self, thd_percent: Floats, second_harmonic: Floats, peak_v: Floats | float
    ) -> None:
        # A sine of peak A keeps a fundamental of A - 3 cube A³ / 4, and gains harmonics of
        # square A² / 2 and cube A³ / 4.
        second = thd_percent / 100 * second_harmonic
        third = thd_percent / 100 * np.sqrt(1 - second_harmonic**2)
        kept = 1 / (1 + 3 * third)
        self._square = 2 * second * kept / peak_v
        self._cube = np.maximum(4 * third * kept / peak_v**2, 1e-9)
        # Past its turning points the polynomial would fold back; an amplifier stays saturated.
        reach = np.sqrt(self._square**2 + 3 * self._cube)
        self._limits_v = [(self._square + side * reach) / (3 * self._cube) for side in (-1, 1)]

    def compression(self, peak_v: float) -> Floats:
        """Return the gain for a sine of this peak, relative to the small-signal gain."""
        return np.asarray(1 - 0.75 * self._cube * peak_v**2)

    def apply(self, volts: Floats, gain: Floats) -> Floats:
        """Return the distorted voltages times the small-signal `gain`."""
        volts = np.clip(volts, *self._limits_v)
        volts *= gain * (1 + volts * (self._square - self._cube * volts))
        return np.asarray(volts)


class DelayLine:
    """Delays each channel's codes by its own whole number of samples.

    After a pause in the conversions, pass it the `depth` samples before those that are wanted.
    """

    def __init__(self, late_samples: Floats) -> None:
        self._late = late_samples.astype(int)
        self.depth = int(self._late.max())
        self._history: NDArray[np.integer] | None = None

    def __call__(self, codes: NDArray[Code]) -> NDArray[Code]:
        if not self.depth:
            return codes
        before = codes[:1].repeat(self.depth, axis=0) if self._history is None else self._history
        known = np.concatenate([before, codes])
        self._history = known[-self.depth :]
        rows = np.arange(self.depth, len(known))[:, None] - self._late
        return np.take_along_axis(known, rows, axis=0).astype(codes.dtype)
