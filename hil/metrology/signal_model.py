"""The model of a capture: offset, drift, settling tail, stimulus and mains hum.

Arrays here are channels by samples. What the model leaves is the residual, which on a healthy
channel is its own noise.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy import special

from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.metrology.filters import Butterworth, FilterChain
from wbsn.hil.metrology.samples import fast_fft_length
from wbsn.hil.metrology.sine_model import MAINS_HZ

Mask = NDArray[np.bool_]

MAINS_RANGE_HZ = 1.0  # how far the mains may be from 50 or 60 Hz
_HARMONICS = 7  # of a sine. These count as distortion, which has its own limit.
_CLOCK_RANGE = 0.03  # how far the stimulus is searched for, as a share of its frequency
_HUM_SEGMENT_S = 4.5  # the mains frequency is estimated again this often, since it drifts
_HUM_HARMONICS = 25
_FLOOR_REACH_HZ = 15.0  # the noise under a harmonic is estimated from this far on each side
_LEAST_RATE_HZ = 20.0  # at a lower rate, the aliases of the mains could be anywhere
_HUM_FALSE_ALARM = 1e-3  # for each term; a term that is fitted in vain costs only a little noise
_HUM_OUTLIER = 4.0  # times the hum of the bench's most exposed lines
_MOST_EXPOSED = 2.5  # times the upper quartile of the channels' hum
_LEAST_OWN_SHARE = 0.3  # of a hum term's amplitude, that must lie outside the rest of the model


@dataclass(frozen=True)
class SignalModel:
    """What is known about a capture before it is fitted."""

    rate_hz: float
    lines_hz: tuple[float, ...] = ()  # the stimulus; none if the inputs are quiet
    unknown_waveform: bool = False  # such as pulses, for which no fit is good enough
    search: bool = True  # whether the stimulus is strong enough to give its own frequency
    clock_ratio: float = 1.0  # the frequency seen over the frequency played, as far as is known
    poles: tuple[complex, ...] = ()  # of the high-pass, in 1/s, one of each conjugate pair
    mains_hz: float | None = None  # as an earlier capture showed it


@dataclass(frozen=True, eq=False)
class ModelFit:
    """The parts of a capture, in its own unit. Lost samples are 0 in each."""

    model: SignalModel  # with the clock ratio and the mains that were found
    valid: Mask  # by sample
    residual: Floats
    signal: Floats  # the stimulus, as each channel shows it
    interference: Floats  # the hum and the tail that may be subtracted; its mean is about 0
    hum_rms: Floats
    hum_outlier: Mask  # channels whose hum is far beyond the others', and is not subtracted
    tail_peak: Floats
    wander_rms: Floats  # of the slow terms, less what the tail explains
    terms: int  # the number of values that were fitted to each channel
    least_noise: Floats | float = 0.0  # where the residual was scaled down, and so understates it


def highpass_poles(chain: FilterChain) -> tuple[complex, ...]:
    """Return the poles of a chain's settling tail, in 1/s, with one of each conjugate pair."""
    poles = [
        complex(2 * math.pi * each.cutoff_hz * pole)
        for each in chain.low_part.filters
        if isinstance(each, Butterworth)
        for pole in each.poles
        if pole.imag > -1e-9
    ]
    return tuple(poles or ([complex(-2 * math.pi * chain.low_hz)] if chain.low_hz else []))


def rms(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("...n,...n->...", rows, rows) / max(rows.shape[-1], 1)))


def rank(values: Floats, share: float, axis: int = 0) -> Floats:
    """Return the quantile `share` of the values, without interpolation, which is quicker."""
    index = min(int(share * values.shape[axis]), values.shape[axis] - 1)
    return np.asarray(np.sort(values, axis=axis).take(index, axis=axis))


def periodogram(rows: Floats, length: int | None = None) -> Floats:
    """Return the Hann-windowed power by bin, scaled so that white noise gives its variance."""
    window = np.hanning(rows.shape[-1] + 2)[1:-1]
    spectra = np.fft.rfft(rows * (window / np.linalg.norm(window)), length)
    return np.asarray(spectra.real**2 + spectra.imag**2)


def fit_signal(values: Floats, valid: Mask, model: SignalModel) -> ModelFit:
    """Fit the model to every channel, using the samples that are `valid`."""
    times_s = np.flatnonzero(valid) / model.rate_hz
    kept = values[:, valid]
    kept = kept - kept.mean(axis=1, keepdims=True)
    slow = _slow_rows(times_s, model.poles)
    if model.lines_hz and model.search:
        model = replace(model, clock_ratio=_clock_ratio(kept, valid, times_s, slow, model))
    lines_hz = np.array(model.lines_hz) * model.clock_ratio
    orders = np.arange(1, min(_HARMONICS, len(times_s) // 16) + 1)
    waves = _waves(times_s, lines_hz * orders if len(lines_hz) == 1 else lines_hz)
    basis, triangle = _orthonormal(np.vstack([slow[:1], waves, slow[1:]]))
    wider = basis
    if 0 < len(lines_hz) <= 2:  # hum must not absorb the error that it caused in the frequency
        wider = _orthonormal(np.vstack([basis, waves[: 2 * len(lines_hz)] * times_s]))[0]
    hum = _fit_hum(_outside(kept, wider), wider, valid, model)
    kept -= hum.fitted
    scores = kept @ basis.T
    residual = kept - scores @ basis
    signal = np.zeros_like(kept)
    if count := 2 * len(lines_hz):
        weights = (scores @ np.linalg.pinv(triangle, 1e-9).T)[:, 1 : 1 + count]
        signal, slope = weights @ waves[:count], _slope(weights, waves[:count], lines_hz)
        by_clock = _outside(slope * (times_s - times_s.mean()), basis)
        residual -= _shared_weight(residual, by_clock) * by_clock
        if len(lines_hz) > 1:
            residual = _without_intermodulation(residual, signal, slope, basis)
    noise = rms(residual)
    first = 1 + len(waves)
    sizes = scores[:, first:] / math.sqrt(len(times_s))
    tail_rms = np.abs(sizes[:, 0]) if model.poles else np.zeros(len(kept))
    wander = np.linalg.norm(sizes[:, bool(model.poles) :], axis=1)
    tail = np.zeros(len(kept))
    if model.poles and abs(triangle[first, first]) > 1e-9:
        # 1/f noise puts about as much into this term as into the next, and that much is left.
        spared = np.minimum(float(np.median(wander)), 0.1 * noise) * math.sqrt(len(times_s))
        tail = (scores[:, first] - np.clip(scores[:, first], -spared, spared)) / triangle[
            first, first
        ]
        tail *= _is_tail(tail_rms, wander, noise)
    hum_rms = rms(hum.removable)
    outlier = hum_rms > np.maximum(_HUM_OUTLIER * _exposed_hum(hum_rms), 0.5 * noise)
    interference = hum.removable * ~outlier[:, None]
    if len(lines_hz) <= 2:  # the analysis of a multisine fits the tail itself
        interference += np.outer(tail, slow[1] - slow[1].mean())
    return ModelFit(
        replace(model, mains_hz=hum.mains_hz),
        valid,
        _expanded(residual, valid),
        _expanded(signal, valid),
        _expanded(interference, valid),
        hum_rms,
        outlier,
        np.abs(tail) * np.ptp(slow[1]),
        np.maximum(wander - 0.2 * tail_rms, 0),
        len(basis) + hum.terms,
    )


def _exposed_hum(hum_rms: Floats) -> float:
    """Return the third largest hum, since the outer wires of a bare cable pick up the most."""
    quartile = float(rank(hum_rms, 0.74))
    return float(np.clip(np.sort(hum_rms)[-3:][0], quartile, _MOST_EXPOSED * quartile))


def _is_tail(tail_rms: Floats, wander_rms: Floats, noise: Floats) -> Mask:
    """Return the channels whose slow part is a settling tail, and not drift or 1/f noise."""
    shared = len(noise) > 3 and rank(tail_rms - 0.15 * noise, 0.74) > 0
    right_shape = wander_rms < np.hypot(0.1 * tail_rms, 0.3 * noise)
    return np.asarray(right_shape & (shared | (tail_rms > 0.3 * noise)))


def _slow_rows(times_s: Floats, poles: tuple[complex, ...]) -> Floats:
    """Return rows for the offset, the tails (the slowest first) and the drift."""
    elapsed_s = times_s - times_s[0]
    offset, *drift = legvander(2 * elapsed_s / elapsed_s[-1] - 1, 2).T
    tails = []
    for pole in sorted(poles, key=lambda each: -each.real):
        for power in range(3):  # the higher powers allow for a cutoff that is off nominal
            wave = (pole.real * elapsed_s) ** power * np.exp(pole * elapsed_s)
            tails += [wave.real, wave.imag] if abs(pole.imag) > 1e-6 * abs(pole) else [wave.real]
    if poles and max(map(abs, poles)) * elapsed_s[-1] < 0.2:
        tails, drift = tails[:1], drift[1:]  # so short a piece of a tail is nearly straight
    return np.array([offset, *tails, *drift])


def _waves(times_s: Floats, lines_hz: Floats) -> Floats:
    """Return a cosine and a sine for each line."""
    angles = 2 * np.pi * np.outer(lines_hz, times_s)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, len(times_s))


def _slope(weights: Floats, waves: Floats, lines_hz: Floats) -> Floats:
    turned = np.stack([weights[:, 1::2], -weights[:, ::2]], axis=2) * 2 * np.pi * lines_hz[:, None]
    return np.asarray(turned.reshape(len(weights), -1) @ waves)


def _orthonormal(rows: Floats) -> tuple[Floats, Floats]:
    columns, triangle = np.linalg.qr(rows.T)
    return columns.T, triangle


def _outside(rows: Floats, basis: Floats) -> Floats:
    return np.asarray(rows - rows @ basis.T @ basis)


def _expanded(rows: Floats, valid: Mask) -> Floats:
    if valid.all():
        return np.ascontiguousarray(rows)
    whole = np.zeros((len(rows), len(valid)))
    whole[:, valid] = rows
    return whole


def _shared_weight(residual: Floats, term: Floats) -> float:
    """Return the median weight of a term, among the channels in which it is large."""
    sizes = np.einsum("cn,cn->c", term, term)
    large = sizes > 0.01 * sizes.max()
    weights = np.einsum("cn,cn->c", residual, term)[large] / sizes[large]
    return float(np.median(weights)) if large.any() else 0.0


def _clock_ratio(
    kept: Floats, valid: Mask, times_s: Floats, slow: Floats, model: SignalModel
) -> float:
    """Return the stimulus's frequency over its nominal one, which all channels share."""
    order = np.argsort(-rms(kept))
    driven = order[: max(int(np.sum(rms(kept) > 0.3 * rms(kept).max())), 1)]
    some = kept[driven[:: max(len(driven) // 5, 1)]]
    nominal_hz, length = np.array(model.lines_hz), fast_fft_length(4 * len(valid))
    cycles = nominal_hz.max() * len(valid) / model.rate_hz
    steps = int(8 * _CLOCK_RANGE * cycles)
    ratios = model.clock_ratio + np.arange(-steps, steps + 1) / (8 * cycles)
    power = periodogram(_expanded(some, valid), length).sum(axis=0)
    places = np.outer(ratios, nominal_hz) * length / model.rate_hz
    ratio = float(ratios[np.interp(places, np.arange(len(power)), power).sum(axis=1).argmax()])
    for _ in range(8):
        waves = _waves(times_s, nominal_hz * ratio)
        basis, triangle = _orthonormal(np.vstack([waves, slow]))
        weights = (some @ basis.T @ np.linalg.pinv(triangle, 1e-9).T)[:, : len(waves)]
        by_clock = _slope(weights, waves, nominal_hz) * (times_s - times_s.mean())
        step = _shared_weight(_outside(some, basis), _outside(by_clock, basis))
        limit = min(0.25 / cycles, _CLOCK_RANGE)
        ratio += min(max(step, -limit), limit)
        if abs(step) * cycles < 2e-3:
            break
    return ratio


def _without_intermodulation(
    residual: Floats, signal: Floats, slope: Floats, basis: Floats
) -> Floats:
    """Remove what a smooth transfer curve makes of several tones, channel by channel."""
    result = np.empty_like(residual)
    for channel, (row, level, rise) in enumerate(zip(residual, signal, slope, strict=True)):
        level, rise = (each / (np.abs(each).max() or 1) for each in (level, rise))
        square = level * level
        terms = np.array([square, square * level, square * square, square * square * level])
        terms = _outside(np.vstack([terms, level * rise, square * rise]), basis)
        gram = terms @ terms.T + 1e-9 * np.eye(len(terms))
        result[channel] = row - np.linalg.solve(gram, terms @ row) @ terms
    return result


@dataclass(frozen=True, eq=False)
class _Hum:
    fitted: Floats
    removable: Floats  # less the noise that the fit took with it
    terms: int
    mains_hz: float | None


def _fit_hum(residual: Floats, basis: Floats, valid: Mask, model: SignalModel) -> _Hum:
    """Fit the hum in segments that overlap, and fade from each into the next."""
    fitted, removable = np.zeros_like(residual), np.zeros_like(residual)
    terms, mains_hz = 0, model.mains_hz
    count = math.ceil(len(valid) / model.rate_hz / _HUM_SEGMENT_S)
    places, overlap = np.flatnonzero(valid), max(round(0.25 * model.rate_hz), 1)
    for start, stop in pairwise(np.linspace(0, len(valid), count + 1).astype(int).tolist()):
        first, last = max(start - overlap, 0), min(stop + overlap, len(valid))
        part = slice(*np.searchsorted(places, [first, last]))
        # Over several segments the rest of the model is too narrow in frequency to matter.
        own = basis if count == 1 else basis[:0, part]
        if part.stop - part.start < max(2 * len(own), 48) or model.rate_hz < _LEAST_RATE_HZ:
            continue
        found = _hum_of_segment(residual[:, part], own, valid[first:last], model.rate_hz, mains_hz)
        if found:
            corners = [start - overlap, start + overlap, stop - overlap, stop + overlap]
            weights = np.interp(places[part], corners, [start == 0, 1, 1, stop == len(valid)])
            fitted[:, part] += weights * found.fitted
            removable[:, part] += weights * found.removable
            terms, mains_hz = terms + found.terms, found.mains_hz
    return _Hum(fitted, removable, terms, mains_hz)


def _hum_of_segment(
    rows: Floats, basis: Floats, valid: Mask, rate_hz: float, known_hz: float | None
) -> _Hum | None:
    """Fit each harmonic of the mains, with an envelope of as many terms as the data support."""
    seconds, is_long = len(valid) / rate_hz, len(valid) >= 0.45 * rate_hz
    mains_hz = known_hz
    if is_long or known_hz is None:
        mains_hz = _find_mains(_expanded(rows, valid), rate_hz) or known_hz
    if mains_hz is None:
        return None
    times_s = np.flatnonzero(valid) / rate_hz
    envelopes = legvander(2 * times_s / seconds - 1, 2 + int(1.5 * seconds)).T
    envelopes /= np.linalg.norm(envelopes, axis=1, keepdims=True)
    count = min(max(int(rate_hz / 2 / mains_hz), 7), _HUM_HARMONICS)
    harmonics_hz = mains_hz * np.arange(1, count + 1, dtype=np.float64)
    turns = np.cumprod(np.tile(np.exp(2j * np.pi * mains_hz * times_s), (count, 1)), axis=0)
    chosen = np.zeros((len(envelopes), count), bool)
    limit = _quartile_threshold(len(rows), _HUM_FALSE_ALARM)
    result, left = None, rows
    floor = _floor_at(periodogram(_expanded(left, valid)), harmonics_hz, rate_hz, len(valid))
    parts = np.vstack([turns.real, turns.imag])

    def power_in(series: Floats) -> Floats:
        """Return the power of each term in each series, as envelopes by harmonics by series."""
        scores = np.array([parts @ (series * each).T for each in envelopes]) ** 2
        return np.asarray(scores[:, :count] + scores[:, count:])

    visible = np.maximum(1 - power_in(basis).sum(axis=2, keepdims=True), 0.01)
    for _ in range(3):  # strong harmonics hide weak ones until they are removed
        strength = rank(power_in(left) / visible / floor, 0.74, axis=2)
        new = (strength > limit) & ~chosen
        # A weak term is more often noise than hum, unless its harmonic has others.
        new &= (
            (strength > 2 * limit)
            | chosen.any(axis=0)
            | (np.arange(len(new)) == 0)[:, None]
            | new[0]
        )
        room = len(times_s) // 6 - int(chosen.sum())
        new &= strength > (np.sort(strength[new])[-room - 1] if new.sum() > room else 0)
        if not new.any():
            break
        if result is None and not is_long:  # in a short capture their leakage looks like more
            new &= strength > 0.1 * strength.max()
        chosen |= new
        orders, harmonics = np.nonzero(chosen)
        waves = turns[harmonics] * envelopes[orders]
        terms = math.sqrt(2) * np.stack([waves.real, waves.imag], axis=1).reshape(-1, len(times_s))
        outside = _outside(terms, basis)
        # A harmonic whose alias is near 0 Hz cannot be told from 1/f noise.
        distinct = (_folded_hz(harmonics_hz, rate_hz) > 5)[harmonics.repeat(2)]
        kept, clear, unmix = _independent(outside @ outside.T, distinct)
        scores = rows @ outside[kept].T @ unmix.T
        left = rows - scores @ unmix @ outside[kept]
        floor = _floor_at(periodogram(_expanded(left, valid)), harmonics_hz, rate_hz, len(valid))
        if is_long:  # the terms leave a hole in the bins from which the floor is taken
            floor /= 1 - chosen.sum(axis=0)[:, None] / max(2 * _FLOOR_REACH_HZ * seconds, 48)
        else:
            floor /= max(1 - 2 * len(kept) / len(times_s), 0.3)
        shapes = unmix[:clear] @ terms[kept]
        fitted = scores[:, :clear] @ shapes + scores[:, clear:] @ unmix[clear:] @ outside[kept]
        # Each term takes one sample's worth of noise with it. Leaving that much keeps it unbiased.
        spared = np.sqrt(floor[harmonics.repeat(2)[kept[:clear]]].T)
        removable = (scores[:, :clear] - np.clip(scores[:, :clear], -spared, spared)) @ shapes
        result = _Hum(fitted, removable, len(kept), mains_hz if is_long else known_hz)
        if seconds > 2:
            break
    return result


def _independent(gram: Floats, distinct: Mask) -> tuple[list[int], int, Floats]:
    """Choose independent terms, and return them with the map that makes them orthonormal.

    The number returned counts the first of them, which are `distinct` and clear of the rest of
    the model. The others may be the stimulus or its harmonics, so they must not be subtracted.
    """
    kept: list[int] = []
    unmix, counts = np.zeros_like(gram), []
    for least, allowed in ((_LEAST_OWN_SHARE, distinct), (0.01, np.ones_like(distinct))):
        for term in sorted({*np.flatnonzero(allowed).tolist()} - {*kept}):
            size = len(kept)
            shares = unmix[:size, :size] @ gram[kept, term]
            if (own := gram[term, term] - shares @ shares) > least**2:
                unmix[size, :size], unmix[size, size] = -shares @ unmix[:size, :size], 1
                unmix[size] /= math.sqrt(own)
                kept.append(term)
        counts.append(len(kept))
    return kept, counts[0], unmix[: len(kept), : len(kept)]


def _quartile_threshold(channels: int, false_alarm: float) -> float:
    """Return the power, in units of the noise's, that the channels' upper quartile rarely has."""
    below = int(0.74 * channels)
    return -1.2 * math.log(special.betaincinv(channels - below, below + 1, false_alarm))


def _folded_hz(lines_hz: Floats, rate_hz: float) -> Floats:
    return np.asarray(np.abs(lines_hz - rate_hz * np.round(lines_hz / rate_hz)))


def _floor_at(power: Floats, lines_hz: Floats, rate_hz: float, length: int) -> Floats:
    """Return the noise's power in one bin near each line, as lines by channels."""
    width = min(2 * max(round(_FLOOR_REACH_HZ * length / rate_hz), 24), power.shape[1])
    centres = np.round(_folded_hz(lines_hz, rate_hz) * length / rate_hz).astype(int)
    firsts = np.clip(centres - width // 2, 0, power.shape[1] - width)
    # In a short capture the bins reach into the stopband, where a median would be too low.
    share = 0.5 if 4 * width < power.shape[1] else 0.7
    levels = rank(power[:, firsts[:, None] + np.arange(width)], share, axis=2)
    return np.asarray(levels.T / -math.log(1 - share) + 1e-30)


def _find_mains(rows: Floats, rate_hz: float) -> float | None:
    """Return the mains frequency, if a quarter of the channels show one of its first harmonics."""
    rows = rows[:: max(len(rows) // 16, 1) | 1]
    count = rows.shape[1]
    pad = 4 if count > rate_hz / 2 else 16
    power = periodogram(rows, pad * count)
    offsets_hz = np.arange(-MAINS_RANGE_HZ, MAINS_RANGE_HZ + 1e-9, 0.01)
    best: tuple[float, float | None] = 0.0, None
    for nominal_hz in MAINS_HZ:
        harmonics = np.arange(1, 4, dtype=np.float64)
        floor = _floor_at(power[:, ::pad], nominal_hz * harmonics, rate_hz, count)
        score, strongest = np.zeros(len(offsets_hz)), 0.0
        for harmonic, level in zip(harmonics, floor, strict=True):
            places = _folded_hz((nominal_hz + offsets_hz) * harmonic, rate_hz) / rate_hz
            places *= pad * count
            nearest = np.clip(np.round(places).astype(int), 1, power.shape[1] - 2)
            below, at, above = (power[:, nearest + shift] for shift in (-1, 0, 1))
            x = places - nearest
            curve = at + x * (above - below) / 2 + x * x * (above + below - 2 * at) / 2
            strength = rank(curve / level[:, None], 0.74)
            score, strongest = score + strength, max(strongest, float(strength.max()))
        if strongest > _quartile_threshold(len(rows), 1e-6) and score.max() > best[0]:
            best = float(score.max()), float(nominal_hz + offsets_hz[score.argmax()])
    return best[1]
