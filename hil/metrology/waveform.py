"""The period and the levels of waves that are not sines."""

import math

import numpy as np

from wbsn.hil.metrology.estimate import Estimate, Floats, coverage_factor
from wbsn.hil.metrology.samples import Mask, fast_fft_length

_FEWEST_CYCLES = 1.5
_WEAKEST_FUNDAMENTAL = 0.05  # of the strongest harmonic
_PADDING = 4
_FLATNESS = 0.05  # of a square wave's height: the RMS by which its levels may be uneven
_ON_LEVELS = 0.7  # the share of the samples on each side that are near that side's level


def fundamental_bin(row: Floats, valid: Mask, mains: Floats) -> float | None:
    """Return the cycles per record of a wave that repeats, or None if it does not.

    A spectral peak cannot tell this if a harmonic is the strongest line, or if the harmonics of
    a few cycles fill the spectrum.
    """
    along = np.linspace(-1, 1, len(row))
    row = (row - np.polyval(np.polyfit(along[valid], row[valid], 1), along)) * valid
    if (period := _period(row, valid)) is None:
        return None
    sizes = np.abs(np.fft.rfft(row * np.hanning(len(row)), _PADDING * len(row)))
    cycles = len(row) / period
    lowest = round(0.75 * cycles * _PADDING)
    top = (lowest + int(sizes[lowest:].argmax())) / _PADDING
    order = max(round(top / cycles), 1)
    if top > 64:  # up there, the peak is more exact than a period in whole samples
        cycles = top / order
    # The period may be a multiple of the wave's own, or be shared by a tone and hum.
    for multiple in (k for k in range(1, order + 1) if order % k == 0):
        place = multiple * cycles
        is_hum = (np.abs(place - mains) < np.maximum(0.004 * mains, 0.5)).any()
        size = sizes[min(round(place * _PADDING), len(sizes) - 1)]
        if not is_hum and size > _WEAKEST_FUNDAMENTAL * sizes[lowest:].max():
            return place
    return None


def _period(row: Floats, valid: Mask) -> int | None:
    """Return the shortest lag at which the record matches itself about as well as at any."""
    size, lags = fast_fft_length(2 * len(row)), int(len(row) / _FEWEST_CYCLES) + 2
    ones, plain, squares = np.fft.rfft([valid, row, row * row], size)
    pairs = ((ones, ones), (plain, ones), (ones, plain), (plain, plain))
    count, early, late, product = (np.fft.irfft(a.conj() * b, size)[:lags] for a, b in pairs)
    power = np.fft.irfft(2 * (squares.conj() * ones).real, size)[:lags]
    count = np.maximum(count, 1)
    power -= (early**2 + late**2) / count
    match = 2 * (product - early * late / count) / np.maximum(power, 1e-9 * power[0] + 1e-300)
    match[count < count[0] / 8] = 0
    match[: int(np.argmax(match < 0)) or lags] = 0
    peaks = 1 + np.flatnonzero((match[1:-1] > match[:-2]) & (match[1:-1] >= match[2:]))
    # Wander can resemble itself once or twice, so fewer cycles must match more closely.
    peaks = peaks[1 - match[peaks] < np.minimum(0.005 * (len(row) / peaks) ** 2, 0.3)]
    if not len(peaks):
        return None
    first = int(peaks[np.argmax(match[peaks] > match[peaks].max() - 0.05)])
    return first + int(match[first : first + first // 4 + 1].argmax())


def square_height(row: Floats, valid: Mask) -> Estimate | None:
    """Return the distance between the two levels of a square wave, or None for any other wave.

    The levels are read from the middle half of each stretch, clear of the edges' ringing.
    """
    places = np.flatnonzero(valid)
    row, along = row[places], places / len(valid)
    high = row > np.mean(np.quantile(row, [0.005, 0.995]))
    starts = np.flatnonzero(np.append(True, high[1:] != high[:-1]))
    lengths = np.diff(starts, append=len(row))
    if len(starts) < 3:
        return None
    stretch = np.repeat(np.arange(len(starts)), lengths)
    position = (np.arange(len(row)) - starts[stretch] + 0.5) / lengths[stretch]
    middle = np.abs(position - 0.5) <= 0.25
    for end, alike in ((0, 2), (-1, -3)):  # of a stretch that is cut short, only an edge may remain
        if 2 * lengths[end] < lengths[alike]:
            middle &= stretch != stretch[end]
    design = np.column_stack([high, np.ones(len(row)), along])
    inverse = np.linalg.pinv(design[middle])
    fitted = inverse @ row[middle]
    height, errors = float(fitted[0]), row - design @ fitted
    uneven = math.sqrt(np.mean(errors[middle] ** 2)) > _FLATNESS * height
    near = np.abs(errors) < 2 * _FLATNESS * height
    if uneven or min(near[high].mean(), near[~high].mean()) < _ON_LEVELS:
        return None
    # Each half of a stretch counts as one reading, which allows for coloured noise.
    late = (position > 0.5)[middle]
    pulls = np.bincount(2 * stretch[middle] + late, inverse[0] * errors[middle])
    dof = max(int(np.count_nonzero(pulls)) - len(fitted), 1)
    scatter = math.sqrt(pulls @ pulls * (dof + len(fitted)) / dof)
    droop = float(pulls[1::2].sum() - pulls[0::2].sum())
    return Estimate(height, math.hypot(coverage_factor(dof) * scatter, 2 * droop))
