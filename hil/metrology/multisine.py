"""The design of a multisine, which measures a frequency response in one period."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from wbsn.errors import InputError
from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.samples import fast_fft_length, positive
from wbsn.hil.metrology.sine_model import MAINS_HZ, folded

_MIN_CYCLES = 3  # a slower tone is confused with the settling tail
_MAX_CYCLES = 1 << 15
_OVERSAMPLING = 32


@dataclass(frozen=True)
class Multisine:
    """Equal cosines, each with a whole number of cycles in the period. The peak is 1."""

    period_s: float
    cycles: tuple[int, ...]
    phases_rad: tuple[float, ...]
    amplitude: float  # of each tone

    @property
    def frequencies_hz(self) -> Floats:
        return np.asarray(np.divide(self.cycles, self.period_s))

    @property
    def crest_factor(self) -> float:
        return float(1 / (self.amplitude * np.sqrt(len(self.cycles) / 2)))

    def held(self, points: int) -> Floats:
        """Return the gain at each tone of a zero-order hold with `points` steps per period."""
        return np.asarray(np.sinc(np.divide(self.cycles, points)))

    def waveform(self, points: int) -> Floats:
        """Return one period, with values from -1 to 1."""
        if points <= 2 * max(self.cycles):
            raise InputError(f"this multisine needs more than {2 * max(self.cycles)} points")
        wave = _wave(np.array(self.cycles), np.array(self.phases_rad), points)
        return np.clip(self.amplitude * wave, -1, 1)


@lru_cache(maxsize=16)
def design_multisine(
    period_s: float, low_hz: float, high_hz: float, rate_hz: float, tones: int = 12
) -> Multisine:
    """Choose tones from about `low_hz` to `high_hz`, spaced most closely at the two ends.

    No second- or third-order product lands on a tone, even after aliasing, and neither does the
    mains or a harmonic of it. The same arguments always give the same multisine.
    """
    length = round(positive("the period", period_s) * positive("the sample rate", rate_hz))
    first = max(round(positive("the lowest tone", low_hz) * period_s), _MIN_CYCLES)
    last = round(positive("the highest tone", high_hz) * period_s)
    if tones < 4 or not first < last < min(length / 2, _MAX_CYCLES):
        raise InputError(
            f"a multisine needs at least 4 tones, from {_MIN_CYCLES} cycles a period to under"
            f" half the sample rate and {_MAX_CYCLES} cycles a period"
        )
    upper = np.linspace(0.3 * last + 0.7 * first, last, tones // 2)
    targets = np.concatenate([np.geomspace(first, upper[0], tones - len(upper) + 1)[:-1], upper])
    hum = np.outer(MAINS_HZ, np.arange(1, 8)).ravel() * period_s
    cycles: list[int] = []
    for target in targets:
        cycles.append(
            _nearest_clear(cycles, target, np.arange(first, length // 2 - 2), hum, length)
        )
    ordered = np.sort(cycles)
    phases, peak = _low_crest(ordered)
    return Multisine(period_s, tuple(ordered.tolist()), tuple(phases.tolist()), 1 / peak)


def _nearest_clear(
    cycles: list[int], target: float, choices: NDArray[np.intp], hum: Floats, length: int
) -> int:
    """Return the bin nearest to `target` that keeps all tones clear of products and mains."""
    taken = np.concatenate([hum, cycles])
    choices = choices[np.abs(choices[:, None] - taken).min(axis=1) >= 2]
    choices = choices[~np.isin(choices, _products(cycles, length))]
    for choice in choices[np.argsort(np.abs(choices - target), kind="stable")].tolist():
        if not np.isin([*cycles, choice], _products([*cycles, choice], length)).any():
            return int(choice)
    raise InputError(
        f"only {len(cycles)} tones can avoid each other's distortion products; lengthen the period"
    )


def _products(cycles: list[int], length: int) -> Floats:
    """Return the bins of the second- and third-order products.

    Products that contain a tone and its own negative only compress the gain, and are left out.
    """
    signed = cycles + [-each for each in cycles]
    sums = [
        sum(terms)
        for order in (2, 3)
        for terms in combinations_with_replacement(signed, order)
        if -terms[0] not in terms and -terms[1] not in terms
    ]
    return folded(sums, length)


def _wave(cycles: NDArray[np.intp], phases: Floats, points: int) -> Floats:
    spectrum = np.zeros(points // 2 + 1, complex)
    spectrum[cycles] = np.exp(1j * phases) * points / 2
    return np.asarray(np.fft.irfft(spectrum, points))


def _low_crest(cycles: NDArray[np.intp]) -> tuple[Floats, float]:
    """Return phases with a low crest factor, and the peak that they give.

    The search starts from Schroeder's phases and minimises a p-norm, which tends to the peak as p
    rises.
    """
    points = fast_fft_length(8 * int(cycles[-1]))
    phases = -np.pi * np.arange(len(cycles)) ** 2 / len(cycles)
    for power, step in [(8, 0.3), (16, 0.15), (32, 0.06), (64, 0.02)]:
        for _ in range(25):
            wave = _wave(cycles, phases, points)
            wave /= np.abs(wave).max()
            gradient = np.fft.rfft(wave * np.abs(wave) ** (power - 2))[cycles]
            slope = np.imag(gradient * np.exp(-1j * phases))
            phases -= step * slope / (np.abs(slope).max() + 1e-30)
    peak = np.abs(_wave(cycles, phases, _OVERSAMPLING * points)).max()
    return phases, float(peak) * (1 + 1e-4)  # the true peak may lie between these points
