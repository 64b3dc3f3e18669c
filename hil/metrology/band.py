"""The band filter of the noise measurement.

It is a brick wall on the cosine transform. On its own, that would let strong signals outside the
band leak in wherever the record breaks off, so gaps are bridged first and the ends' leakage is
projected out afterwards.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wbsn.errors import InputError
from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.samples import Mask

_FEWEST_BINS = 4
_ORDERS = (64, 32, 16, 8, 4)  # of the predictor that bridges gaps; the highest that fits is used
_LONGEST_BRIDGE = 0.03  # of the record; at a longer gap, it is filtered in pieces
_FEWEST_PIECE_BINS = 32
_MOST_WINDOWS = 2048  # that the predictor is fitted to
_TREND_DEGREE = 8
_STRONG = 4.0  # in power: what is outside the band over what is inside, and leakage over noise
_POLES = 7  # for each octave of distance from the band
_EDGE_BINS = 4


@dataclass(frozen=True, eq=False)
class BandLimited:
    """One channel after the filter."""

    row: Floats  # 0 where there is no sample
    kept: float = 1.0  # the share of the band's noise power that the row is expected to hold
    gap_error: float = 0.0  # the standard uncertainty that gaps add to that power
    flags: tuple[str, ...] = ()


def band_limited(
    row: Floats, valid: Mask, rate_hz: float, band_hz: tuple[float, float]
) -> BandLimited:
    """Return the part of a channel that lies within the band."""
    frequencies_hz = np.arange(len(row)) * rate_hz / (2 * len(row))
    inside = np.flatnonzero((frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1]))
    if len(inside) < _FEWEST_BINS:
        raise InputError(
            f"{len(row) / rate_hz:.3g} s at {rate_hz:g} samples a second is too short for the"
            f" band {band_hz[0]:g} to {band_hz[1]:g} Hz; widen the band or record for longer"
        )
    if not row.any():
        return BandLimited(row)
    if pieces := _pieces(valid, len(inside)):
        parts = [band_limited(row[each], valid[each], rate_hz, band_hz) for each in pieces]
        joined, weights = np.zeros(len(row)), [valid[each].sum() for each in pieces]
        for each, part in zip(pieces, parts, strict=True):
            joined[each] = part.row
        kept, gap_error = np.average(
            [(part.kept, part.gap_error) for part in parts], 0, weights
        ).tolist()
        return BandLimited(joined, kept, gap_error, max(part.flags for part in parts))
    from scipy import fft  # imported late, because it is slow to load

    whole, innovation, predicted = (row, 0.0, True) if valid.all() else _bridged(row, valid)
    spectrum = fft.dct(whole - whole.mean(), norm="ortho")
    band = slice(max(int(inside[0]), 1), int(inside[-1]) + 1)
    passed = np.zeros(len(row))
    passed[band], removed = _without_leakage(spectrum, band)
    kept, gap_error = 1 - removed / len(inside), 0.0
    if innovation:
        # A prediction lacks the unpredictable part of the noise, and so do the samples near it.
        lacking, level = _share_from_gaps(valid, band), float(np.mean(passed[band] ** 2))
        kept *= 1 - predicted * lacking * innovation / max(level, innovation)
        gap_error = lacking * innovation * len(inside) / len(row)
    flags = ("band_edge",) * _straddles_an_edge(spectrum, passed, band)
    return BandLimited(fft.idct(passed, norm="ortho") * valid, kept, gap_error, flags)


def _pieces(valid: Mask, bins: int) -> list[slice]:
    """Return the parts to filter separately, if a gap lies at an end or is too long to bridge."""
    runs = np.flatnonzero(np.diff(valid, prepend=False, append=False)).reshape(-1, 2)
    first, stop = int(runs[0, 0]), int(runs[-1, 1])
    gaps, samples_per_bin = runs[1:, 0] - runs[:-1, 1], len(valid) / bins
    if stop - first < len(valid):
        return [slice(first, stop)] * (stop - first > 2 * _FEWEST_BINS * samples_per_bin)
    if gaps.max(initial=0) < max(_ORDERS[0], _LONGEST_BRIDGE * len(valid)):
        return []
    before, after = runs[gaps.argmax()][1], runs[gaps.argmax() + 1][0]
    roomy = min(before, stop - after) > _FEWEST_PIECE_BINS * samples_per_bin
    return [slice(0, before), slice(after, stop)] if roomy else []


def _bridged(row: Floats, valid: Mask) -> tuple[Floats, float, bool]:
    """Fill the gaps by autoregressive interpolation, which carries hum and drift across them.

    Also return the variance of the prediction's error, and whether a predictor could be fitted.
    Without one, the gaps are bridged by straight lines.
    """
    missing, counts = np.flatnonzero(~valid), np.append(0, np.cumsum(valid))
    along = np.linspace(-1, 1, len(row))
    # Drift that is far above the noise would take up the predictor, and misguide it in long gaps.
    shapes = np.polynomial.legendre.legvander(along, _TREND_DEGREE)
    trend = shapes @ np.linalg.lstsq(shapes[valid], row[valid], rcond=1e-2)[0]
    row = row - trend
    straight = np.interp(np.arange(len(row)), np.flatnonzero(valid), row[valid])
    for order in _ORDERS:
        starts = np.flatnonzero(counts[order + 1 :] - counts[: -order - 1] == order + 1)
        if len(starts) >= max(8 * order, valid.sum() / 8):
            break
    else:
        return straight + trend, float(np.mean(np.diff(row[valid]) ** 2)) / 2, False
    from scipy import linalg  # imported late, because it is slow to load

    windows = sliding_window_view(row, order + 1)[starts[:: len(starts) // _MOST_WINDOWS + 1]]
    windows = np.vstack([windows, windows[:, ::-1]])
    weights = linalg.lstsq(windows[:, 1:], windows[:, 0], 1e-9, lapack_driver="gelsy")[0]
    whitener = np.append(1, -weights)
    # The missing samples are those that minimise the prediction errors within the record. Errors
    # are taken in both directions, so that samples near either end are determined too.
    pull = np.zeros(len(row))
    bands = np.zeros((min(order + 1, len(missing)), len(missing)))
    for taps in (whitener, whitener[::-1]):
        pull += np.convolve(np.correlate(straight, taps, "valid"), taps)
        _add_normal_bands(bands, taps, missing, len(row))
    bands[0] += 1e-12 * bands[0].max()
    factor = linalg.cholesky_banded(bands, lower=True)
    straight[missing] -= linalg.cho_solve_banded((factor, True), pull[missing])
    return straight + trend, float(np.mean((windows @ whitener) ** 2)), True


def _add_normal_bands(bands: Floats, taps: Floats, missing: np.ndarray, length: int) -> None:
    """Add the normal matrix of a filter's output in the missing samples, in lower banded form."""
    size = len(taps)
    shifted = sliding_window_view(np.append(taps, np.zeros(size)), size)
    sums = np.pad(np.cumsum(shifted * taps, axis=1), ((0, 0), (1, 0)))  # by lag and last tap
    first, stop = np.maximum(missing - (length - size), 0), np.minimum(missing + 1, size)
    for k, band in enumerate(bands):
        count = len(missing) - k
        lags = np.minimum(missing[k:] - missing[:count], size)
        band[:count] += sums[lags, stop[:count]] - sums[lags, first[:count]]


def _share_from_gaps(valid: Mask, band: slice) -> float:
    """Return the share of the filter's output power at the samples that comes from the gaps."""
    response = np.zeros(len(valid) + 1)
    response[band] = 1
    weights = np.fft.irfft(response) ** 2
    spread = np.fft.irfft(np.fft.rfft(weights) * np.fft.rfft(~valid, len(weights)))[: len(valid)]
    return float(spread[valid].mean() / weights.sum())


def _without_leakage(spectrum: Floats, band: slice) -> tuple[Floats, int]:
    """Return the band's coefficients without leakage, and the degrees of freedom that this took.

    A sinusoid of angular frequency w leaks into the coefficient at v in proportion to
    cos(v / 2) / (cos v - cos w), with one factor for the even coefficients and one for the odd.
    Those shapes are removed wherever the power outside the band could lift them over the noise.
    """
    inside, removed = spectrum[band].copy(), 0
    angles = np.pi / len(spectrum) * np.arange(band.start, band.stop)
    while True:
        sources = list(_strong_sources(spectrum, inside, band))
        if not sources:
            return inside, removed
        poles, sizes = np.hstack(sources)
        floor = _STRONG * float(inside @ inside) / (len(inside) - removed)
        cleaned, count = spectrum[band].copy(), 0
        for half in (slice(0, None, 2), slice(1, None, 2)):
            shapes = np.cos(angles[half] / 2) / (np.cos(angles[half]) - poles[:, None])
            shapes *= sizes[:, None]
            powers, mixes = np.linalg.eigh(shapes @ shapes.T)
            rank = int(np.sum(powers > max(floor, 1e-14 * powers[-1])))
            if rank := min(rank, shapes.shape[1] // 2):
                basis = np.linalg.qr(shapes.T @ mixes[:, -rank:])[0]
                cleaned[half] -= basis @ (cleaned[half] @ basis)
                count += rank
        if count <= removed:
            return inside, removed
        inside, removed = cleaned, count


def _strong_sources(spectrum: Floats, inside: Floats, band: slice) -> Iterator[Floats]:
    """Yield cos w and the size of the leakage, for each strong octave of distance from the band.

    An octave must outweigh what lies as far inside the band, or it could be that part's leakage.
    """
    step = np.pi / len(spectrum)
    sides = (
        (band.start, -1, spectrum[: band.start][::-1], inside),
        (band.stop - 1, 1, spectrum[band.stop :], inside[::-1]),
    )
    for edge, sign, outer, inner in sides:
        for octave in range(len(outer).bit_length()):
            near, far = 2**octave, min(2 ** (octave + 1), len(outer) + 1)
            part, mirror = outer[near - 1 : far - 1], inner[: max(far, _EDGE_BINS)]
            power = float(part @ part)
            # Broadband noise outweighs a narrow band too, but has no bin that stands out.
            if power <= _STRONG * (mirror @ mirror) or np.abs(part).max() ** 2 < mirror @ mirror:
                continue
            angles = step * (edge + sign * np.linspace(near - 0.5, far - 0.5, _POLES))
            poles, slopes = np.cos(angles), np.abs(np.sin(angles / 2)) + step
            if sign < 0 and 4 * far > edge:  # settling is a sinusoid of imaginary frequency
                rates = step * edge * np.array([0.25, 0.5, 1, 2])
                poles, slopes = np.append(poles, np.cosh(rates)), np.append(slopes, rates / 2)
            yield np.array([poles, slopes * 2 * math.sqrt(power) / len(spectrum)])


def _straddles_an_edge(spectrum: Floats, passed: Floats, band: slice) -> bool:
    """Return whether much of the result is a line too close to an edge to be placed in or out."""
    total = float(passed @ passed)
    least = total * max(0.1, 10 * _EDGE_BINS / (band.stop - band.start))
    sides = (
        (spectrum[: band.start][-_EDGE_BINS:], passed[band][:_EDGE_BINS]),
        (spectrum[band.stop :][:_EDGE_BINS], passed[band][-_EDGE_BINS:]),
    )
    return any(min(outer @ outer, inner @ inner) > least for outer, inner in sides)
