"""The fit of one tone and its harmonics, on all channels at once."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from wbsn.errors import InputError
from wbsn.hil.metrology import search
from wbsn.hil.metrology.estimate import Estimate, Floats, coverage_factor
from wbsn.hil.metrology.least_squares import FALSE_ALARM, NO_TONE_FALSE_ALARM, SineFit, fit_model
from wbsn.hil.metrology.samples import (
    MIN_SAMPLES,
    Mask,
    PreparedSamples,
    per_channel,
    positive,
    prepare,
    trend_rows,
)
from wbsn.hil.metrology.sine_model import (
    APART_BINS,
    MAINS_HZ,
    SineModel,
    build_model,
    folded,
    mains_bins,
)
from wbsn.hil.metrology.waveform import fundamental_bin, square_height

UNSTEADY = 1e-3  # the share of a tone's amplitude by which it may wander unflagged
_NOT_SINE = 0.1  # the harmonics' share of the fundamental, beyond which a wave is not a sine
_HEAVILY_CLIPPED = 0.5  # of the samples: the rest no longer show the sine that was clipped
_CLEARED_BINS = 64  # a slow wave's harmonics are fitted this far, or they would pass for noise
_MAINS_TOLERANCE = 0.01
_HUM_MULTIPLES = np.arange(2, 8)
_HUM_OVER_NOISE = 25  # in power: the harmonics of weaker hum are lost in the noise


@dataclass(frozen=True)
class Tone:
    """One channel's tone. Amplitudes are in the samples' unit."""

    frequency_hz: Estimate  # shared by all channels, on the sample clock
    amplitude_pp: Estimate  # of the fundamental or, if flagged `square`, between the levels
    phase_rad: Estimate  # of a cosine, at the first sample
    harmonics_pp: tuple[Estimate, ...]  # from the second up
    thd_percent: Estimate
    sinad_db: Estimate  # relative to everything but offset, drift and settling tail
    snr_db: Estimate  # the same without the fitted harmonics
    noise_rms: Estimate  # the noise that `snr_db` refers to, hum included

    @property
    def flags(self) -> tuple[str, ...]:
        return self.amplitude_pp.flags


def fit_tone(
    samples: ArrayLike,
    rate_hz: float,
    frequency_hz: float | None = None,
    *,
    rails: ArrayLike | None = None,
    delays_s: ArrayLike = 0.0,
    tail_s: ArrayLike | None = None,
    mains_hz: ArrayLike = MAINS_HZ,
    harmonics: int = 6,
) -> list[Tone]:
    """Fit each channel's tone, near `frequency_hz` or else the strongest wave's fundamental.

    `delays_s` are the channels' conversion delays, which are taken off the phase. `tail_s` is
    the time constant of a settling tail to fit. `harmonics` is the highest order in the THD.
    """
    if harmonics < 2:
        raise InputError(f"the highest harmonic must be 2 or more, not {harmonics}")
    data = prepare(samples, rails, keep_railed=True)
    delays_s = per_channel("delays_s", delays_s, data.means.shape)
    bin_hz = positive("the sample rate", rate_hz) / data.length
    mains = mains_bins(mains_hz, rate_hz, data.length)
    trend = trend_rows(data.length, rate_hz, True, tail_s)
    if frequency_hz is None:
        start = _find_tone(data, mains, trend)
    else:
        start = whole_cycles(frequency_hz, bin_hz)
        if start >= 2:
            start = search.near(data, start, mains=mains) or start
    fitter = _Fitter(bin_hz, delays_s, harmonics, mains, trend)
    fit = None if start is None else fitter.fit(data, start)
    pure = np.zeros(1) if fit is None else _is_pure(fit)
    if fit is not None and pure.all() and not data.railed:
        return fitter.tones(data, fit)
    if pure.mean() < 0.5:
        fit = fitter.fit_wave(data, start if frequency_hz else None) or fit
    if fit is None:
        return [_without_tone(Estimate.missing(*f, "no_tone"), harmonics) for f in data.flags]
    return fitter.described(data, fit)


@dataclass(frozen=True, eq=False)
class _Fitter:
    """The settings that all fits of one record share."""

    bin_hz: float
    delays_s: Floats
    harmonics: int
    mains: Floats
    trend: Floats

    def fit(self, data: PreparedSamples, start: float, lines: int = 0) -> SineFit:
        """Fit the model, and again if the frequency moved enough to change which lines collide."""
        orders = np.arange(1, max(self.harmonics, lines) + 1)

        hum = np.outer(self.mains, np.append(1, _HUM_MULTIPLES)).ravel()

        def fitted(model: SineModel) -> SineFit:
            near = _is_near(folded(orders[1:] * model.free, data.length), hum, 2).tolist()
            doubtful = tuple(line for line, each in enumerate(near, 1) if each)
            return fit_model(data, replace(model, doubtful=doubtful), prior_bins=0.5)

        fit = fitted(build_model(orders, [start], self.mains, self.trend))
        if abs(fit.free[0] - start) * len(orders) < APART_BINS / 10:
            return fit
        model = build_model(orders, fit.free, self.mains, self.trend)
        return fit if np.array_equal(model.used, fit.model.used) else fitted(model)

    def fit_wave(self, data: PreparedSamples, given: float | None) -> SineFit | None:
        """Fit a wave of any shape at its fundamental, if the record repeats itself."""
        if given is not None and given * self.harmonics >= _CLEARED_BINS:
            return None
        by_power = np.argsort(np.einsum("cn,cn->c", data.values, data.values)).tolist()
        for channel in dict.fromkeys([by_power[len(by_power) // 2], by_power[-1]]):
            row, valid = data.values[channel], data.valid(channel)
            if valid.sum() < MIN_SAMPLES or not row.any():
                continue
            start = fundamental_bin(row, valid, self.mains)
            if start is not None and (given is None or abs(start - given) < 0.5):
                return self.fit(data, start, int(min(_CLEARED_BINS, valid.sum() / 8) / start))
        return None

    def described(self, data: PreparedSamples, fit: SineFit) -> list[Tone]:
        """Return the fit's results, with those that depend on each wave's shape."""
        tones, distorted = self.tones(data, fit), _is_distorted(fit, self.mains)
        found = [c for c in range(len(tones)) if tones[c].amplitude_pp.is_value]
        heights = {c: square_height(data.values[c], data.valid(c)) for c in found if distorted[c]}
        shares = {c: data.railed[c].sum() / data.valid(c).sum() for c in found if c in data.railed}
        light = [c for c in shares if shares[c] <= _HEAVILY_CLIPPED and not heights.get(c)]
        if light:
            rest = data.without_railed(light)
            fit = self.fit(rest, float(fit.free[0]))
            for channel, tone in enumerate(self.tones(rest, fit)):
                if channel in light and tone.amplitude_pp.is_value:
                    tones[channel] = _with_distortion_of(tones[channel], tone)
                    if not _is_distorted(fit, self.mains)[channel]:
                        heights.pop(channel, None)
                elif channel in light:
                    shares[channel] = 1
                elif channel not in heights and channel not in shares:
                    tones[channel] = tone
        for channel, height in heights.items():
            tones[channel] = _with_shape(tones[channel], height, data.length)
        for channel in (c for c in shares if shares[c] > _HEAVILY_CLIPPED):
            tones[channel] = _flagged(tones[channel], "heavily_clipped")
        return tones

    def tones(self, data: PreparedSamples, fit: SineFit) -> list[Tone]:
        return _tones(data, fit, self.bin_hz, self.delays_s, self.harmonics)


def _is_near(places: Floats, hum: Floats, least_bins: float) -> Mask:
    """Return which places the hum could reach, as the mains frequency varies."""
    reach = np.maximum(_MAINS_TOLERANCE * hum, least_bins)
    return np.asarray((np.abs(places[:, None] - hum) < reach).any(axis=1))


def _line_powers(fit: SineFit) -> Floats:
    """Return the mean square of each harmonic, as channels by lines."""
    return np.asarray(np.abs(fit.phasors()[:, : fit.model.moving_lines]) ** 2 / 2)


def _is_pure(fit: SineFit) -> Mask:
    """Return the channels on which the fundamental leaves little else."""
    powers = _line_powers(fit)
    return np.asarray(powers[:, 1:].sum(axis=1) + fit.variance < _NOT_SINE**2 * powers[:, 0])


def _is_distorted(fit: SineFit, mains: Floats) -> list[bool]:
    """Return which channels have strong harmonics that neither noise nor hum explains."""
    count, powers = fit.model.moving_lines, _line_powers(fit)
    noise = fit.variances()[:, : 2 * count].reshape(-1, count, 2).sum(axis=2) / 2
    clear = np.where(powers > 10 * noise, powers, 0)
    on_hum = _is_near(folded(fit.model.bins(fit.free)[:count], fit.model.length), mains, 2)
    own, doubtful = (clear[:, 1:][:, each[1:]].sum(axis=1) for each in (~on_hum, on_hum))
    least = _NOT_SINE**2 * powers[:, 0]
    return list(((own + doubtful > least) & (own > least / 10)).tolist())


def _with_distortion_of(recorded: Tone, unclipped: Tone) -> Tone:
    """Return the sine that the unclipped samples show, with the distortion of all the samples."""
    return replace(
        unclipped,
        harmonics_pp=recorded.harmonics_pp,
        thd_percent=recorded.thd_percent,
        sinad_db=recorded.sinad_db,
    )


def _with_shape(tone: Tone, height: Estimate | None, length: int) -> Tone:
    """Flag a wave that is not a sine. `height` is that of a square wave."""
    # Sharp edges can hide a shift of one sample over the whole record.
    hz = tone.frequency_hz
    hz = replace(hz, uncertainty=math.hypot(hz.uncertainty, hz.value / length))
    size = tone.amplitude_pp if height is None else height.flagged(*tone.flags)
    shaped = replace(tone, frequency_hz=hz, amplitude_pp=size)
    return _flagged(shaped, "not_sine" if height is None else "square")


def _flagged(tone: Tone, *flags: str) -> Tone:
    single = {k: v.flagged(*flags) for k, v in vars(tone).items() if isinstance(v, Estimate)}
    harmonics = tuple(each.flagged(*flags) for each in tone.harmonics_pp)
    return Tone(harmonics_pp=harmonics, **single)


def whole_cycles(frequency_hz: float, bin_hz: float) -> float:
    """Return the number of cycles in the record, or raise InputError if it is less than one."""
    cycles = positive("the frequency", frequency_hz) / bin_hz
    if cycles < 1 - 1e-9:
        raise InputError(
            f"{1 / bin_hz:.3g} s is only {cycles:.2g} of a cycle of {frequency_hz:g} Hz;"
            f" at least {1 / frequency_hz:.3g} s are needed"
        )
    return cycles


def _find_tone(data: PreparedSamples, mains: Floats, trend: Floats) -> float | None:
    start = search.strongest(data, mains)
    if start is None:
        lost = any("gaps" in flags for flags in data.flags)
        return _in_longest_run(data, mains) if lost else None
    if start < 3:  # its image distorts so low a peak, and harmonics could fit a wrong start
        start = float(fit_model(data, build_model([1], [start], [], trend), 0.5).free[0])
    return start if start > 0.95 else None


def _in_longest_run(data: PreparedSamples, mains: Floats) -> float | None:
    """Find the tone in the longest run without gaps, because a long gap smears its peak."""
    group = max(data.groups, key=lambda each: len(each.channels))
    if group.valid is None or not group.count:
        return None
    runs = np.flatnonzero(np.diff(group.valid, prepend=False, append=False)).reshape(-1, 2)
    first, stop = runs[np.diff(runs).argmax()]
    if stop - first < MIN_SAMPLES:
        return None
    # With this sample rate, a frequency in hertz equals a bin of the whole record.
    tones = fit_tone(data.of(group)[:, first:stop].T, data.length, mains_hz=mains)
    return next((each.frequency_hz.value for each in tones if each.frequency_hz.is_value), None)


def _without_tone(amplitude: Estimate, harmonics: int) -> Tone:
    none = Estimate.missing(*amplitude.flags)
    return Tone(none, amplitude, none, (none,) * (harmonics - 1), none, none, none, none)


def _tones(
    data: PreparedSamples, fit: SineFit, bin_hz: float, delays_s: Floats, harmonics: int
) -> list[Tone]:
    model = fit.model
    counted = [line for line in range(1, harmonics) if model.owner[line] == line]
    others = [line for line in range(harmonics, model.lines) if model.owner[line] == line]
    hum = [line for line in others if line >= model.moving_lines]
    line_flags = [_line_flags(model, line, fit.free[0]) for line in range(harmonics)]
    sizes, *overtones = _amplitudes(fit, line_flags)
    thd_flags = tuple(flag for flags in line_flags[1:] for flag in flags)
    distortion = fit.magnitude(counted) if counted else [Estimate.missing()] * len(sizes)
    noise, unwanted = _rms_with(fit, others), _rms_with(fit, others + counted)
    phases, hum_flags = _phases(fit, bin_hz, delays_s), _hum_flags(fit, harmonics, hum)
    frequency, wander = _frequency(fit).scaled(bin_hz), np.sqrt(8 * fit.skirt).tolist()
    sinad, snr = _decibels_over(sizes, unwanted), _decibels_over(sizes, noise)
    tones = []
    for channel, (size, *own) in enumerate(zip(sizes, *overtones, strict=True)):
        flags = data.flags[channel] + size.flags
        if not size.is_value:
            tones.append(_without_tone(size.flagged(*flags, "no_tone"), harmonics))
            continue
        flags += ("unsteady",) * (not fit.converged or wander[channel] > UNSTEADY * size.value)
        thd = distortion[channel].scaled(200).over(size.flagged(*flags))
        thd = thd.flagged(*thd_flags, *hum_flags[channel])
        phase, rms = phases[channel], noise[channel]
        tone = Tone(frequency, size, phase, tuple(own), thd, sinad[channel], snr[channel], rms)
        tones.append(_flagged(tone, *flags) if flags else tone)
    return tones


def _decibels_over(sizes_pp: list[Estimate], others_rms: list[Estimate]) -> list[Estimate]:
    """Return each tone's RMS over the other RMS in dB. This is quicker than `over` on each."""
    ratios = []
    for size, other in zip(sizes_pp, others_rms, strict=True):
        if size.value > 0 and other.value > 0:
            ratio = size.value / other.value / math.sqrt(8)
            share = math.hypot(size.uncertainty / size.value, other.uncertainty / other.value)
            ratios.append(Estimate(ratio, ratio * share).decibels())
        else:
            ratios.append(Estimate.missing())
    return ratios


def _frequency(fit: SineFit) -> Estimate:
    factor = coverage_factor(np.fmin.reduce(fit.dof[:, 0]))
    return Estimate(float(fit.free[0]), float(factor * np.sqrt(fit.free_covariance[0, 0])))


def _line_flags(model: SineModel, line: int, tone_bin: float) -> tuple[str, ...]:
    others, mains = model.shared_with(line), model.fixed[model.moving_lines :].tolist()
    place = (line + 1) * tone_bin
    found = {
        "aliased": place > (model.length + APART_BINS) / 2,
        "on_nyquist": model.on_nyquist(line),
        "collision": model.owner[line] < 0 or any(k < model.moving_lines for k in others),
        "on_mains": any(k >= model.moving_lines for k in others)
        or any(abs(place - hum) < _MAINS_TOLERANCE * hum for hum in mains),
    }
    return tuple(flag for flag, holds in found.items() if holds)


def _amplitudes(fit: SineFit, line_flags: list[tuple[str, ...]]) -> list[list[Estimate]]:
    """Return each line's amplitudes. They are missing for merged lines and a tone on Nyquist."""
    found = fit.amplitudes_pp([NO_TONE_FALSE_ALARM] + [FALSE_ALARM] * (len(line_flags) - 1))
    for line, flags in enumerate(line_flags):
        if fit.model.owner[line] != line or (line == 0 and "on_nyquist" in flags):
            found[line] = [Estimate.missing(*flags)] * len(found[line])
        elif flags:
            found[line] = [each.flagged(*flags) for each in found[line]]
    return found


def _hum_flags(fit: SineFit, harmonics: int, hum: list[int]) -> list[tuple[str, ...]]:
    """Flag the channels with hum whose harmonics may coincide with the tone's."""
    bins = fit.model.bins(fit.free)
    places = folded(bins[1:harmonics], fit.model.length)[:, None]
    suspects = [k for k in hum if (np.abs(places - bins[k] * _HUM_MULTIPLES) < 1).any()]
    rows = [2 * line + part for line in suspects for part in (0, 1)]
    noise = fit.variances()[:, rows].sum(axis=1)
    has_hum = (fit.coefficients[:, rows] ** 2).sum(axis=1) > _HUM_OVER_NOISE * noise
    return [("on_mains",) * each for each in has_hum.tolist()]


def _rms_with(fit: SineFit, lines: list[int]) -> list[Estimate]:
    """Return the RMS of the residual together with these lines."""
    rows = [2 * line + part for line in lines for part in (0, 1)]
    share = np.array([1 if fit.model.on_nyquist(row // 2) else 0.5 for row in rows])
    variances = fit.variances()[:, rows]
    powers = fit.coefficients[:, rows] ** 2 - variances
    power = np.maximum(fit.variance + powers @ share, fit.variance / 2)
    spread = fit.variance_spread + (4 * np.maximum(powers, 0) * variances) @ share**2
    factor = coverage_factor(2 * power**2 / spread)
    pairs = np.column_stack([np.sqrt(power), factor * np.sqrt(spread / power) / 2])
    return [Estimate(value, uncertainty) for value, uncertainty in pairs.tolist()]


def _phases(fit: SineFit, bin_hz: float, delays_s: Floats) -> list[Estimate]:
    cosine, sine = fit.coefficients[:, :2].T
    lead_bins = (fit.model.length - 1) / (2 * fit.model.length) + delays_s * bin_hz
    angles = np.angle(fit.phasors()[:, 0] * np.exp(-2j * np.pi * fit.free[0] * lead_bins))
    across = np.column_stack([sine, -cosine]) / np.maximum(cosine**2 + sine**2, 1e-100)[:, None]
    variance = np.einsum("ci,cij,cj->c", across, fit.covariance[:, :2, :2], across)
    variance += (2 * np.pi * lead_bins) ** 2 * fit.free_covariance[0, 0]
    pairs = np.column_stack([angles, coverage_factor(fit.dof[:, 0]) * np.sqrt(variance)])
    return [Estimate(angle, uncertainty) for angle, uncertainty in pairs.tolist()]
