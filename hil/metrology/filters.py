"""Models of an amplifier's filters, which the caller passes to the analysis."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

Complex = NDArray[np.complex128]

_HALF_POWER = math.sqrt(0.5)
_SEARCHED_HZ = np.geomspace(1e-4, 1e6, 20_001)


@dataclass(frozen=True)
class Butterworth:
    """An analog Butterworth filter. The first order is a plain RC."""

    order: int
    cutoff_hz: float
    highpass: bool = False

    @property
    def poles(self) -> Complex:
        """The poles of the low-pass prototype, whose cutoff is 1."""
        angles = np.pi * (2 * np.arange(self.order) + self.order + 1) / (2 * self.order)
        return np.asarray(np.exp(1j * angles))

    def response(self, frequency_hz: ArrayLike) -> Complex:
        s = 1j * np.asarray(frequency_hz, float) / self.cutoff_hz
        numerator = s**self.order if self.highpass else 1
        return np.asarray(numerator / np.prod(s[..., None] - self.poles, axis=-1))

    def log_slope(self, frequency_hz: ArrayLike) -> Complex:
        s = 1j * np.asarray(frequency_hz, float)[..., None] / self.cutoff_hz
        return np.asarray(-np.sum((self.poles if self.highpass else s) / (s - self.poles), axis=-1))


@dataclass(frozen=True)
class Sinc:
    """The decimation filter of a sigma-delta converter: moving averages over 1 / `null_hz`."""

    order: int
    null_hz: float

    def response(self, frequency_hz: ArrayLike) -> Complex:
        share = np.asarray(frequency_hz, float) / self.null_hz
        return np.asarray((np.sinc(share) * np.exp(-1j * np.pi * share)) ** self.order)

    def log_slope(self, frequency_hz: ArrayLike) -> Complex:
        share = np.asarray(frequency_hz, float) / self.null_hz
        angle = np.pi * share
        return np.asarray(self.order * (np.cos(angle) / np.sinc(share) - 1 - 1j * angle))


@dataclass(frozen=True)
class MeasuredResponse:
    """Magnitudes at rising frequencies, joined by straight lines on logarithmic axes.

    The first and last magnitudes hold beyond the ends. The phase is unknown, and is given as 0.
    """

    frequencies_hz: tuple[float, ...]
    gains: tuple[float, ...]

    def response(self, frequency_hz: ArrayLike) -> Complex:
        logs = np.log(np.maximum(np.abs(np.asarray(frequency_hz, float)), self.frequencies_hz[0]))
        return np.asarray(
            np.exp(np.interp(logs, np.log(self.frequencies_hz), np.log(self.gains))), complex
        )

    def log_slope(self, frequency_hz: ArrayLike) -> Complex:
        above, below = (
            self.response(np.multiply(frequency_hz, math.exp(k))) for k in (1e-3, -1e-3)
        )
        return np.asarray(np.log(above / below) / 2e-3)


Filter = Butterworth | Sinc | MeasuredResponse


@dataclass(frozen=True)
class FilterChain:
    """Filters in series. An empty chain is DC-coupled and flat."""

    filters: tuple[Filter, ...] = ()

    def response(self, frequency_hz: ArrayLike) -> Complex:
        """Return the complex gain, relative to that of the passband."""
        gain = np.ones(np.shape(frequency_hz), complex)
        for each in self.filters:
            gain = gain * each.response(frequency_hz)
        return np.asarray(gain)

    def log_slope(self, frequency_hz: ArrayLike) -> Complex:
        """Return the derivative of the log response with respect to the log frequency."""
        flat = np.zeros(np.shape(frequency_hz), complex)
        return np.asarray(sum((each.log_slope(frequency_hz) for each in self.filters), flat))

    @property
    def has_phase(self) -> bool:
        return not any(isinstance(each, MeasuredResponse) for each in self.filters)

    @cached_property
    def low_part(self) -> "FilterChain":
        """The filters that make the low cutoff."""
        return FilterChain(tuple(p for each in self.filters if (p := _split(each)[0])))

    @cached_property
    def high_part(self) -> "FilterChain":
        """The filters that make the high cutoff. Times `low_part`, they give the whole chain."""
        return FilterChain(tuple(p for each in self.filters if (p := _split(each)[1])))

    @cached_property
    def low_hz(self) -> float:
        """Where `low_part` alone is 3 dB down, or 0 if the chain is DC-coupled."""
        return self.low_part._cutoff_hz(_SEARCHED_HZ[::-1]) or 0.0

    @cached_property
    def high_hz(self) -> float:
        """Where `high_part` alone is 3 dB down, or infinity if it never is."""
        return self.high_part._cutoff_hz(_SEARCHED_HZ) or math.inf

    def cutoff_sensitivities(self) -> tuple[float, float]:
        """Return the relative shift of the low and high cutoff per relative level error there.

        It is 2 / order for a Butterworth filter. A cutoff that the chain lacks is fitted as a
        first-order one, and so gets 2.
        """
        low, high = (
            1 / abs(float(part.log_slope(hz).real)) if 0 < hz < math.inf else 2.0
            for part, hz in ((self.low_part, self.low_hz), (self.high_part, self.high_hz))
        )
        return low, high

    def _cutoff_hz(self, outwards_hz: NDArray[np.float64]) -> float | None:
        if len(self.filters) == 1 and isinstance(self.filters[0], Butterworth):
            return self.filters[0].cutoff_hz
        gains = np.abs(self.response(outwards_hz))
        first = int(np.argmax(gains < _HALF_POWER))
        if first == 0:
            return None
        pair = [first, first - 1]
        return float(np.interp(_HALF_POWER, gains[pair], outwards_hz[pair]))


def _split(each: Filter) -> tuple[Filter | None, Filter | None]:
    """Return the filter's high-pass and low-pass parts. Measured points divide at their peak."""
    if not isinstance(each, MeasuredResponse):
        return (each, None) if isinstance(each, Butterworth) and each.highpass else (None, each)
    peak = int(np.argmax(each.gains))
    rising = tuple(gain / each.gains[peak] for gain in each.gains[: peak + 1])
    low = MeasuredResponse(each.frequencies_hz[: peak + 1], rising) if peak else None
    return low, MeasuredResponse(each.frequencies_hz[peak:], each.gains[peak:])


def front_end_response(frequency_hz: ArrayLike, low_hz: ArrayLike, high_hz: ArrayLike) -> Complex:
    """Return the complex gain of a first-order high-pass and a third-order Butterworth low-pass.

    This is the RHD2132's response, relative to its passband. The arguments broadcast.
    """
    jf = 1j * np.asarray(frequency_hz, float)
    s = jf / np.asarray(high_hz, float)
    return np.asarray(jf / (jf + np.asarray(low_hz, float)) / ((1 + s) * (1 + s + s * s)))
