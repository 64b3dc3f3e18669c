"""Noise with no stimulus: RMS, peak-to-peak value, mains hum and spectral density."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from wbsn.errors import InputError
from wbsn.hil.metrology.band import BandLimited, band_limited
from wbsn.hil.metrology.estimate import Estimate, Floats, coverage_factor
from wbsn.hil.metrology.least_squares import power_spectrum
from wbsn.hil.metrology.samples import (
    MIN_SAMPLES,
    MIN_SPAN,
    Mask,
    PreparedSamples,
    positive,
    prepare,
    trend_rows,
)
from wbsn.hil.metrology.sine_model import MAINS_HZ, mains_bins

_HUM_SHARE = 0.02  # of the power: hum that adds 1 % to the RMS is flagged
_HUM_OVER_FLOOR = 40  # a line's bin over the median of those around it
_BLOCKS = 8
_STEP_WIDTHS = (1, 4, 16, 64)  # in samples
_LEAST_EXCESS_KURTOSIS = 0.5
_POWER_BLOCKS = 32
UNSTEADY_POWER = 2.0  # the loudest block over the median one


@dataclass(frozen=True)
class Noise:
    """One channel's noise, in the samples' unit."""

    rms: Estimate  # hum included
    peak_to_peak: Estimate  # its uncertainty is the scatter between records of this length
    hum_rms: float  # the part at the mains and its harmonics; 0 if none stands out
    mean: float
    extremes: tuple[float, float]  # about the mean
    samples: int


def measure_noise(
    samples: ArrayLike,
    rate_hz: float,
    *,
    band_hz: tuple[float, float] | None = None,
    drift: bool = False,
    tail_s: ArrayLike | None = None,
    rails: ArrayLike | None = None,
    mains_hz: ArrayLike = MAINS_HZ,
) -> list[Noise]:
    """Measure each channel's noise about its mean, or about a fitted `drift` and settling tail.

    With `band_hz`, all figures are for that band alone, after a brick-wall filter that is
    corrected for leakage at the record's ends and gaps.
    """
    data = prepare(samples, rails, keep_railed=True)
    trend = trend_rows(data.length, positive("the sample rate", rate_hz), drift, tail_s)
    mains = mains_bins(mains_hz, rate_hz, data.length)
    results = {}
    for group in data.groups:
        valid = np.ones(data.length, bool) if group.valid is None else group.valid
        for channel, row in zip(
            group.channels, _detrended(data.of(group), trend * valid), strict=True
        ):
            if band_hz is None:
                part = BandLimited(row, 1 - len(trend) / max(group.count, MIN_SAMPLES))
            else:
                part = band_limited(row, valid, rate_hz, band_hz)
            results[channel] = _channel_noise(data, channel, part, valid, mains)
    return [results[channel] for channel in sorted(results)]


def _detrended(values: Floats, trend: Floats) -> Floats:
    if len(trend) == 1:
        return values
    return np.asarray(values - values @ trend.T @ np.linalg.pinv(trend @ trend.T) @ trend)


def _channel_noise(
    data: PreparedSamples, channel: int, part: BandLimited, valid: Mask, mains: Floats
) -> Noise:
    row, flags, mean = part.row, data.flags[channel] + part.flags, float(data.means[channel])
    kept = row[valid]
    if len(kept) < MIN_SAMPLES:
        none = Estimate.missing(*flags, "too_few")
        return Noise(none, none, math.nan, mean, (math.nan, math.nan), len(kept))
    lowest, highest = float(kept.min()), float(kept.max())
    if highest - lowest < MIN_SPAN:  # a stuck ADC must not be reported as noise-free
        none = Estimate.missing(*flags, "flat")
        return Noise(none, none, 0.0, mean, (0.0, 0.0), len(kept))
    power = float(kept @ kept) / (len(kept) * part.kept)
    bins, hum, hum_spread = _without_hum(row, valid, mains)
    # A bin's power is exponential, so its square averages twice the variance that it adds.
    coloured = float(bins @ bins) / 2
    spread = coloured + hum_spread + _kurtosis_variance(kept, power) + part.gap_error**2
    dof = max(float((bins @ bins) ** 2 / np.sum(np.square(bins * bins))), 1) + 3
    flags += ("mains",) * (hum > _HUM_SHARE * power) + ("unsteady",) * _is_unsteady(kept, coloured)
    scatter = _range_scatter(row, len(kept)) * math.sqrt(max(power - hum, 0))
    if _is_impulsive(row, valid):
        flags += ("impulsive",)
        by_blocks, events, range_scatter = _block_scatter(kept)
        spread, dof = max(spread, by_blocks), min(dof, events)
        scatter = max(scatter, range_scatter)
    factor = float(coverage_factor(dof))
    rms = Estimate(math.sqrt(power), factor * math.sqrt(spread / power) / 2, flags=flags)
    span = Estimate(highest - lowest, factor * scatter, flags=flags)
    return Noise(rms, span, math.sqrt(hum), mean, (lowest, highest), len(kept))


def _bin_powers(row: Floats, count: int) -> Floats:
    return power_spectrum(row) * (2 / (len(row) * count))


def _without_hum(row: Floats, valid: Mask, mains: Floats) -> tuple[Floats, float, float]:
    """Return the spectrum without the mains lines, their power, and the variance of that power."""
    count, hum, spread = int(valid.sum()), 0.0, 0.0
    bins = _bin_powers(row, count)
    for place in np.outer(np.arange(1, 6), mains).ravel().tolist():
        centre, reach = round(place), max(round(0.005 * place), 2)
        if centre <= reach or centre + reach >= len(bins):
            continue
        line = slice(centre - reach, centre + reach + 1)
        around = slice(max(centre - 12 * reach, 1), centre + 12 * reach)
        if bins[line].max() <= _HUM_OVER_FLOOR * np.median(bins[around]):
            continue
        power = 0.0
        # A strong line's leakage would pass for noise in the bins around, unless the reach is long.
        if reach < 8 and bins[line].sum() > _HUM_SHARE * bins.sum():
            rest = _subtract_line(row, valid, line.start + int(bins[line].argmax()))
            power, row, bins = (
                float(row @ row - rest @ rest) / count,
                rest,
                _bin_powers(rest, count),
            )
        floor = float(np.median(bins[around])) / math.log(2)
        power += float(np.sum(bins[line] - floor))
        hum, spread = hum + max(power, 0), spread + 2 * max(power, 0) * floor
        bins[line] = floor
    return bins, hum, spread


def _subtract_line(row: Floats, valid: Mask, place: int) -> Floats:
    """Subtract a line with a cubic envelope, which covers half a bin on either side."""
    along = np.linspace(-1, 1, len(row))
    wave = np.exp(2j * np.pi * place / len(row) * np.arange(len(row))) * valid
    shapes = np.vander(along, 4).T * wave
    return _detrended(row, np.vstack([shapes.real, shapes.imag]))


def _kurtosis_variance(kept: Floats, power: float) -> float:
    """Return what heavy tails add to the variance of the power."""
    squares = kept * kept
    return max(float(squares @ squares) / len(kept) - 3 * power**2, 0) / len(kept)


def _is_impulsive(row: Floats, valid: Mask) -> bool:
    """Return whether the samples, or their steps over some width, have clearly heavy tails.

    Popcorn noise jumps between levels, which shows in its steps even if its samples look normal.
    """
    series, sums, gaps = [row[valid]], np.cumsum(row), np.cumsum(~valid)
    for width in _STEP_WIDTHS:
        lost = gaps[::width]
        steps = np.diff(sums[::width], 2)[lost[2:] == lost[:-2]]
        if len(steps) >= 30:
            series.append(steps)
    for each in series:
        centred = each - each.mean()
        squares = centred * centred
        # Narrow noise has fewer independent values, which its zero crossings count.
        count = min(2 * int(np.count_nonzero(np.diff(np.signbit(centred)))) + 1, len(each))
        chance = 5 * math.sqrt(24 / count) + 200 / count  # the second term is for the skew
        allowed = 3 + max(chance, _LEAST_EXCESS_KURTOSIS)
        if len(each) * float(squares @ squares) > allowed * float(squares.sum()) ** 2:
            return True
    return False


def _block_scatter(kept: Floats) -> tuple[float, float, float]:
    """Return the power's variance, its degrees of freedom and the range's standard deviation.

    They come from the differences between blocks, and so assume no distribution.
    """
    count = min(_POWER_BLOCKS, len(kept) // 4)
    blocks = kept[: len(kept) // count * count].reshape(count, -1)
    powers = np.mean(blocks * blocks, axis=1)
    shares = np.square(powers / powers.mean() - 1) + 1e-12 if powers.any() else np.ones(count)
    events = float(shares.sum() ** 2 / (shares @ shares))
    usual_range = float(np.median(np.ptp(blocks, axis=1)))
    return float(powers.var(ddof=1)) / count, events + 1, (float(np.ptp(kept)) - usual_range) / 3


def _is_unsteady(kept: Floats, coloured: float) -> bool:
    """Return whether the power differs between blocks by more than chance explains."""
    blocks = kept[: len(kept) // _BLOCKS * _BLOCKS].reshape(_BLOCKS, -1).var(axis=1)
    usual = float(np.median(blocks))
    if usual == 0:
        return True
    chance = math.exp(5 * math.sqrt(_BLOCKS * coloured) / float(np.mean(kept**2)))
    allowed = max(UNSTEADY_POWER, chance)
    return bool(blocks.max() > usual * allowed or blocks.min() < usual / allowed)


def _range_scatter(row: Floats, count: int) -> float:
    """Return the standard deviation of a Gaussian record's range, relative to its RMS.

    The highest and the lowest peak each follow a Gumbel distribution.
    """
    peaks = min(int(np.count_nonzero(np.diff(np.signbit(row)))), count) + 2
    return math.pi / math.sqrt(3 * (2 * math.log(peaks) + 1))


_SEGMENT_EFFICIENCY = 18 / 19  # independent segments per half-overlapped Hann segment
_BIN_EFFICIENCY = 18 / 35  # independent bins per bin of a Hann spectrum


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Each channel's noise density by frequency."""

    frequencies_hz: Floats
    densities: Floats  # frequencies by channels, one-sided, in the samples' unit per √Hz
    averages: Floats  # for each channel, as a number of independent segments
    flags: list[tuple[str, ...]]

    def density(self, low_hz: float, high_hz: float) -> list[Estimate]:
        """Return each channel's RMS density over a band."""
        inside = (self.frequencies_hz >= low_hz) & (self.frequencies_hz <= high_hz)
        if not inside.any():
            raise InputError(
                f"the spectrum has no point from {low_hz:g} to {high_hz:g} Hz; it has one every"
                f" {self.frequencies_hz[0]:.3g} Hz up to {self.frequencies_hz[-1]:.4g} Hz"
            )
        powers = self.densities[inside] ** 2
        with np.errstate(invalid="ignore", divide="ignore"):
            # A band with a slope or a line has fewer bins that count.
            bins = powers.sum(axis=0) ** 2 / (powers**2).sum(axis=0) * (1 + 1 / self.averages)
            dof = 2 * self.averages * np.maximum(np.minimum(bins, len(powers)) * _BIN_EFFICIENCY, 1)
            values = np.sqrt(powers.mean(axis=0))
            rows = np.column_stack([values, coverage_factor(dof) * values / np.sqrt(2 * dof)])
        pairs = zip(rows.tolist(), self.flags, strict=True)
        return [Estimate(value, spread, flags=flags) for (value, spread), flags in pairs]


def noise_spectrum(
    samples: ArrayLike,
    rate_hz: float,
    resolution_hz: float = 1.0,
    *,
    rails: ArrayLike | None = None,
) -> Spectrum:
    """Estimate the noise density by Welch's method. A short record gives a coarser resolution."""
    data = prepare(samples, rails, keep_railed=True)
    wanted = round(positive("the sample rate", rate_hz) / positive("the resolution", resolution_hz))
    size = min(max(wanted, MIN_SAMPLES), data.length)
    inner = slice(1, (size + 1) // 2)
    frequencies_hz = np.arange(size, dtype=float)[inner] * (rate_hz / size)
    densities = np.full((len(frequencies_hz), len(data.values)), np.nan)
    averages = np.zeros(len(data.values))
    for group in data.groups:
        masks = _segments(np.ones(data.length, bool) if group.valid is None else group.valid, size)
        if not (chosen := _usable(masks)).any():
            continue
        for channel in group.channels:
            power = _mean_power(_segments(data.values[channel], size)[chosen], masks[chosen])
            densities[:, channel] = np.sqrt(power[inner] * 2 / rate_hz)
        averages[group.channels] = max(masks[chosen].mean(axis=1).sum() * _SEGMENT_EFFICIENCY, 1)
    return Spectrum(frequencies_hz, densities, averages, data.flags)


def _segments(row: np.ndarray, size: int) -> np.ndarray:
    return sliding_window_view(row, size)[:: size // 2]


def _usable(masks: Mask) -> Mask:
    """Choose the segments to average.

    A gap smears strong lines, so segments with gaps are used only when few are complete.
    """
    filled = masks.mean(axis=1)
    return np.asarray(filled == 1 if np.mean(filled == 1) >= 0.25 else filled >= 0.5)


def _mean_power(segments: Floats, masks: Mask) -> Floats:
    windows = masks * np.sin(np.pi * np.arange(masks.shape[1]) / masks.shape[1]) ** 2
    means = (segments * windows).sum(axis=1, keepdims=True) / windows.sum(axis=1, keepdims=True)
    return np.asarray(power_spectrum((segments - means) * windows).sum(axis=0) / (windows**2).sum())


def pool_noise(parts: Sequence[Noise], *, wander: bool = True) -> Noise:
    """Combine the results from equal parts of a record that is too long to analyse whole.

    With `wander`, the differences between the parts' means count as noise too.
    """
    known = [part for part in parts if math.isfinite(part.extremes[0])]
    nonzero = [part for part in known if part.rms.value > 0]
    if len(parts) == 1 or not nonzero:
        return (known or parts)[0]
    counts = np.array([part.samples for part in known])
    shares, means = counts / counts.sum(), np.array([part.mean for part in known])
    rms, spreads = np.nan_to_num([(part.rms.value, part.rms.uncertainty) for part in known]).T
    offsets, dof = (means - shares @ means) * wander, max(len(known) - 1, 1)
    within, between = float(shares @ rms**2), float(shares @ offsets**2)
    spread = math.hypot(
        *(shares * rms * spreads), coverage_factor(dof) * between / (2 * dof) ** 0.5
    )
    flags = [flag for part in parts for flag in part.rms.flags if flag != "too_few"]
    flags += ["unsteady"] * bool(rms.max() ** 2 > UNSTEADY_POWER * rms.min() ** 2)
    ends = np.array([part.extremes for part in known]) + offsets[:, None]
    total, scatter = math.sqrt(within + between), max(p.peak_to_peak.uncertainty for p in nonzero)
    return Noise(
        rms=Estimate(total, spread / total).flagged(*flags),
        peak_to_peak=Estimate(float(np.ptp(ends)), scatter).flagged(*flags),
        hum_rms=math.sqrt(shares @ np.square([part.hum_rms for part in known])),
        mean=float(shares @ means),
        extremes=(float(ends.min()), float(ends.max())),
        samples=int(counts.sum()),
    )
