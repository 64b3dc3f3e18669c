"""The spectral peak search that gives a tone fit its starting frequency."""

import statistics

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.samples import CACHE_CELLS, PreparedSamples
from wbsn.hil.metrology.sine_model import folded

_NEAR = 0.02  # a tone is looked for within this share of the frequency given, or two bins
_BAND_BINS = 32
_FALSE_ALARM = 1e-6
_NONE = np.empty(0)


def near(
    samples: PreparedSamples, expected: float, reach: float | None = None, mains: Floats = _NONE
) -> float | None:
    """Return the bin of the tone near `expected`, which may be above Nyquist. Mains is ignored."""
    place = float(folded(expected, samples.length))
    reach = max(_NEAR * expected, 2) if reach is None else reach
    start = max(round(place - reach), 1)
    places, heights = _peaks(samples, start, max(round(place + reach), start) + 1)
    wanted = ~_is_hum(places, mains[~_is_hum(mains, np.array([place]))])
    found = _majority_peak(places[wanted], heights[wanted], _NONE)
    if found is None:
        return None
    mirrored = expected % samples.length > samples.length / 2
    return expected + (place - found if mirrored else found - place)


def strongest(
    samples: PreparedSamples, mains: Floats, besides: float | None = None
) -> float | None:
    """Return the bin of the tone that is the strongest on most channels."""
    if besides is None and (plain := _common_peak(samples)) is not None:
        return plain
    return _majority_peak(*_peaks(samples, 1, samples.length, besides), mains)


def _common_peak(samples: PreparedSamples) -> float | None:
    """Return the peak if all channels have their highest bin there, which saves a full search."""
    tops = [int(np.argmax(row.real**2 + row.imag**2)) for row in samples.spectra]
    if max(tops) - min(tops) > 1:
        return None
    places, heights = _peaks(
        samples, max(min(tops) - 1, 1), max(tops) + 2, tried=samples.length // 2
    )
    return _majority_peak(places, heights, _NONE) if len(places) == len(tops) else None


def _peaks(
    samples: PreparedSamples, start: int, stop: int, besides: float | None = None, tried: int = 0
) -> tuple[Floats, Floats]:
    """Return the bin and height of the highest significant peak of each channel that has one."""
    size = samples.spectra.shape[1] - 1
    start, stop = min(start, size - 2), min(stop, size - 1)
    first, last = max(start - 2 * _BAND_BINS, 0), min(stop + 2 * _BAND_BINS, size)
    bins, step = np.arange(start, stop), max(CACHE_CELLS // (last - first), 1)
    # Wander rises as 1/f² towards the lowest bins, and must not pass for a tone there.
    threshold = (
        2 * np.log(max(len(bins), tried) / _FALSE_ALARM) * np.maximum(_BAND_BINS / 2 / bins, 1) ** 2
    )
    if besides is not None:
        threshold[np.abs(bins - besides) < 2] = 1e100
    found = [
        _highest(_windowed(samples, slice(at, at + step), first, last), bins - first, threshold)
        for at in range(0, len(samples.values), step)
    ]
    places, heights = np.hstack(found)
    return places + first, heights


def _windowed(samples: PreparedSamples, channels: slice, first: int, last: int) -> Floats:
    """Return the power in these bins under a Hann window, with the drift removed."""
    length, bins = samples.length, np.abs(np.arange(first - 1, last + 1))
    ramp = np.arange(length) - (length - 1) / 2
    ramp_spectrum = np.where(bins, 1j / np.tan(np.pi * np.maximum(bins, 1) / length) - 1, 0)
    slopes = samples.values[channels] @ ramp * (length / 2 / (ramp @ ramp))
    plain = samples.spectra[channels].take(bins, axis=1) - slopes[:, None] * ramp_spectrum
    if first == 0:
        plain[:, 0] = plain[:, 0].conj()
    windowed = 2 * plain[:, 1:-1] - plain[:, :-2] - plain[:, 2:]
    return np.asarray(windowed.real**2 + windowed.imag**2)


def _highest(power: Floats, bins: NDArray[np.intp], threshold: Floats) -> Floats:
    below, here, above = (power[:, bins[0] + k : bins[-1] + k + 1] for k in (-1, 0, 1))
    clear = here > threshold * _median_floor(power, bins)
    heights = here * (clear & (here >= below) & (here >= above))
    channels = np.flatnonzero(heights.any(axis=1))
    top = heights.argmax(axis=1)[channels]
    left, middle, right = (np.sqrt(side[channels, top]) for side in (below, here, above))
    return np.array([bins[top] + 2 * (right - left) / (left + 2 * middle + right), middle])


def _median_floor(power: Floats, bins: NDArray[np.intp]) -> Floats:
    """Return the median of each bin's band or of a neighbouring band, whichever is higher."""
    width = min(_BAND_BINS, power.shape[1])
    bands = power.shape[1] // width
    cut = power[:, : bands * width].reshape(len(power), bands, width)
    medians = np.sort(cut, axis=2)[:, :, width // 2]
    padded = np.hstack([medians[:, :1], medians, medians[:, -1:]])
    highest = np.maximum(medians, np.maximum(padded[:, :-2], padded[:, 2:]))
    return np.asarray(highest[:, np.minimum(bins // width, bands - 1)])


def _is_hum(places: Floats, mains: Floats) -> NDArray[np.bool_]:
    return np.asarray((np.abs(places[:, None] - mains) < np.maximum(0.004 * mains, 0.5)).any(1))


def _majority_peak(places: Floats, heights: Floats, mains: Floats) -> float | None:
    """Return the peak that most channels agree on, ignoring mains if any tone is stronger."""
    if not places.size:
        return None
    hum = _is_hum(places, mains)
    if hum.any() and heights[~hum].max(initial=0) > np.median(heights[hum]):
        places, heights = places[~hum], heights[~hum]
    together = np.abs(places[:, None] - places) < 0.5
    winner = np.lexsort((heights, together.sum(axis=1)))[-1]
    return float(statistics.median(places[together[winner]].tolist()))
