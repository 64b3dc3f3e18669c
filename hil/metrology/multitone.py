"""Fits of several tones at once: amplitudes at known frequencies, and intermodulation."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wbsn.errors import InputError
from wbsn.hil.metrology import search
from wbsn.hil.metrology.estimate import Estimate, Floats, coverage_factor
from wbsn.hil.metrology.least_squares import FALSE_ALARM, NO_TONE_FALSE_ALARM, SineFit, fit_model
from wbsn.hil.metrology.samples import PreparedSamples, per_channel, positive, prepare, trend_rows
from wbsn.hil.metrology.sine_model import MAINS_HZ, build_model, mains_bins
from wbsn.hil.metrology.tone import UNSTEADY, whole_cycles


@dataclass(frozen=True, eq=False)
class Lines:
    """The sines fitted at known frequencies. Arrays and lists are indexed by line, then channel."""

    frequencies_hz: Floats  # as fitted, on the sample clock
    phasors: NDArray[np.complex128]  # peak amplitude; a cosine's phase at the record's middle
    uncertainties: Floats  # expanded, of the real and of the imaginary part
    amplitudes_pp: list[list[Estimate]]  # an upper bound where noise could explain the line
    flags: list[tuple[str, ...]]  # by channel alone


def fit_lines(
    samples: ArrayLike,
    rate_hz: float,
    frequencies_hz: ArrayLike,
    *,
    rails: ArrayLike | None = None,
    delays_s: ArrayLike = 0.0,
    tail_s: ArrayLike | None = None,
    drift: bool = True,
    mains_hz: ArrayLike = MAINS_HZ,
    clock_tolerance: float = 1e-3,
) -> Lines:
    """Fit sines of known frequencies, which may all be off by one factor: the clock's error.

    `delays_s` are the channels' conversion delays, which are taken off the phases.
    """
    data = prepare(samples, rails)
    delays = per_channel("delays_s", delays_s, data.means.shape)
    bin_hz = positive("the sample rate", rate_hz) / data.length
    nominal_hz = np.atleast_1d(np.asarray(frequencies_hz, float))
    if nominal_hz.ndim != 1 or not nominal_hz.size:
        raise InputError("give a flat list of at least one frequency")
    bins = np.array([whole_cycles(each, bin_hz) for each in nominal_hz.tolist()])
    top, tolerance = bins.max(), positive("clock_tolerance", clock_tolerance)
    model = build_model(
        bins / top,
        [top * _clock_factor(data, bins, tolerance)],
        mains_bins(mains_hz, rate_hz, data.length),
        trend_rows(data.length, rate_hz, drift, tail_s),
    )
    for line, each in enumerate(nominal_hz):
        if model.owner[line] != line or model.on_nyquist(line):
            raise InputError(
                f"in {1 / bin_hz:.3g} s at {rate_hz:g} samples a second, {each:g} Hz cannot be told"
                " apart from another tone, 0 Hz or half the rate; move it or record for longer"
            )
    fit = fit_model(data, model, prior_bins=min(tolerance * top, 0.5))
    return _line_results(fit, data, bin_hz, delays)


def _clock_factor(data: PreparedSamples, bins: Floats, tolerance: float) -> float:
    """Estimate the clock's error from a spectral peak.

    In a long record the error is several bins, which is too far for the fit to converge from.
    """
    far = sorted(bins[tolerance * bins > 0.5].tolist(), reverse=True)
    if not far or (len(far) < len(bins) and tolerance * far[0] < 2):  # the low lines suffice
        return 1.0
    for expected in far:
        if found := search.near(data, expected, tolerance * expected):
            return float(found / expected)
    return 1.0


def _line_results(fit: SineFit, data: PreparedSamples, bin_hz: float, delays_s: Floats) -> Lines:
    count = fit.model.moving_lines
    frequencies_hz = fit.model.bins(fit.free)[:count] * bin_hz
    turn = np.exp(-2j * math.pi * np.outer(frequencies_hz, delays_s))
    variances = fit.variances()[:, : 2 * count].reshape(-1, count, 2).mean(axis=2)
    amplitudes = []
    for line, sizes in enumerate(fit.amplitudes_pp([FALSE_ALARM] * count)):
        hum = ("on_mains",) * bool(fit.model.shared_with(line))
        pairs = zip(sizes, data.flags, strict=True)
        amplitudes.append([size.flagged(*flags, *hum) for size, flags in pairs])
    return Lines(
        frequencies_hz,
        fit.phasors()[:, :count].T * turn,
        (coverage_factor(fit.dof[:, :count]) * np.sqrt(variances)).T,
        amplitudes,
        data.flags,
    )


# The first list has the tones and the two reported products. The second has the other products up
# to the third order and the close ones of the fifth, which would otherwise count as noise.
_ORDERS = [(1, 0), (0, 1), (2, -1), (-1, 2)]
_OTHER_ORDERS = [(-1, 1), (1, 1), (2, 0), (0, 2), (2, 1), (1, 2), (3, 0), (0, 3), (3, -2), (-2, 3)]
_PRODUCTS = [2, 3]


@dataclass(frozen=True)
class Intermodulation:
    """One channel's two-tone result. Pairs are (lower, upper), in the samples' unit."""

    frequencies_hz: tuple[float, float]
    tones_pp: tuple[Estimate, Estimate]
    products_pp: tuple[Estimate, Estimate]  # at 2 f1 − f2 and 2 f2 − f1
    imd3_db: Estimate  # the mean power of the two products over that of the two tones

    @property
    def intercept_db(self) -> float:
        """The third-order intercept as a mean square in dB, or NaN if IMD3 is only a bound."""
        if self.imd3_db.bound:
            return math.nan
        power = sum(tone.value**2 for tone in self.tones_pp) / 16
        return 10 * math.log10(power) - self.imd3_db.value / 2


def fit_two_tones(
    samples: ArrayLike,
    rate_hz: float,
    tones_hz: tuple[float, float] | None = None,
    *,
    rails: ArrayLike | None = None,
    tail_s: ArrayLike | None = None,
    mains_hz: ArrayLike = MAINS_HZ,
) -> list[Intermodulation]:
    """Measure each channel's IMD3, for the tones near `tones_hz` or else the two strongest."""
    data = prepare(samples, rails)
    bin_hz = positive("the sample rate", rate_hz) / data.length
    mains = mains_bins(mains_hz, rate_hz, data.length)
    start = (
        _find_two_tones(data, mains)
        if tones_hz is None
        else _locate_given_tones(data, tones_hz, bin_hz)
    )
    if start is None:
        return [_without_tones((math.nan, math.nan), flags) for flags in data.flags]
    trend = trend_rows(data.length, rate_hz, True, tail_s)
    model = build_model(_ORDERS + _OTHER_ORDERS, start, mains, trend)
    if any(model.owner[line] != line or model.on_nyquist(line) for line in range(len(_ORDERS))):
        if tones_hz is None:  # one tone and its harmonic, most likely
            return [_without_tones((math.nan, math.nan), (*f, "collision")) for f in data.flags]
        raise InputError(
            f"a product of {start[0] * bin_hz:.4g} and {start[1] * bin_hz:.4g} Hz falls on a tone,"
            " on 0 Hz or on half the sample rate; choose other tones"
        )
    return _intermodulation_results(fit_model(data, model, prior_bins=0.5), data, bin_hz)


def _locate_given_tones(
    data: PreparedSamples, tones_hz: tuple[float, float], bin_hz: float
) -> list[float]:
    low, high = sorted(whole_cycles(each, bin_hz) for each in tones_hz)
    if low == high:
        raise InputError("the two tones must differ")
    if high - low < 1 - 1e-9:
        raise InputError(
            f"{1 / bin_hz:.3g} s cannot separate tones {(high - low) * bin_hz:.3g} Hz apart;"
            f" at least {1 / ((high - low) * bin_hz):.3g} s are needed"
        )
    if high - low < 4:  # their peaks merge under a window
        return [low, high]
    reach = min((high - low) / 2 - 1, max(0.02 * high, 2))
    return [search.near(data, each, reach) or each for each in (low, high)]


def _find_two_tones(data: PreparedSamples, mains: Floats) -> list[float] | None:
    if (first := search.strongest(data, mains)) is None:
        return None
    second = search.strongest(data, mains, besides=first)
    return None if second is None else sorted([first, second])


def _without_tones(frequencies_hz: tuple[float, float], flags: tuple[str, ...]) -> Intermodulation:
    none = Estimate.missing(*flags, "no_tone")
    return Intermodulation(frequencies_hz, (none, none), (none, none), none)


def _intermodulation_results(
    fit: SineFit, data: PreparedSamples, bin_hz: float
) -> list[Intermodulation]:
    model, frequencies_hz = fit.model, (float(fit.free[0] * bin_hz), float(fit.free[1] * bin_hz))
    lines = fit.amplitudes_pp([NO_TONE_FALSE_ALARM] * 2 + [FALSE_ALARM] * 2)
    shared = [other for line in range(len(_ORDERS)) for other in model.shared_with(line)]
    common = ("collision",) * any(other < model.moving_lines for other in shared)
    common += ("on_mains",) * any(other >= model.moving_lines for other in shared)
    both, products = fit.magnitude([0, 1]), fit.magnitude(_PRODUCTS)
    results = []
    for channel, own in enumerate(data.flags):
        low, high, below, above = (each[channel] for each in lines)
        # A lone tone's harmonic or a spur must not count as the second tone.
        if not (low.is_value and high.is_value and 0.1 < low.value / high.value < 10):
            results.append(_without_tones(frequencies_hz, own))
            continue
        wanders = fit.skirt[channel] > (UNSTEADY * both[channel].value) ** 2 / 2
        flags = own + common + ("unsteady",) * bool(wanders or not fit.converged)
        flags += ("unequal_tones",) * (abs(np.log10(low.value / high.value)) > 0.05).item()
        results.append(
            Intermodulation(
                frequencies_hz,
                (low.flagged(*flags), high.flagged(*flags)),
                (below.flagged(*flags), above.flagged(*flags)),
                products[channel].over(both[channel]).decibels().flagged(*flags),
            )
        )
    return results
