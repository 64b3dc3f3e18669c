"""The fit of one tone and its harmonics, on all channels at once."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from wbsn.errors import InputError
from wbsn.hil.metrology import search
from wbsn.hil.metrology.estimate import Estimate, Floats, coverage_factor
from wbsn.hil.metrology.least_squares import FALSE_ALARM, NO_TONE_FALSE_ALARM, SineFit, fit_model
from wbsn.hil.metrology.samples import (
    MIN_SAMPLES,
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

UNSTEADY = 1e-3  # the share of a tone's amplitude by which it may wander unflagged
_HUM_MULTIPLES = np.arange(2, 8)
_HUM_OVER_NOISE = 25  # in power: the harmonics of weaker hum are lost in the noise


@dataclass(frozen=True)
class Tone:
    """One channel's tone. Amplitudes are in the samples' unit."""

    frequency_hz: Estimate  # shared by all channels, on the sample clock
    amplitude_pp: Estimate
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
    """Fit each channel's tone, near `frequency_hz` or else the strongest.

    `delays_s` are the channels' conversion delays, which are taken off the phase. `tail_s` is
    the time constant of a settling tail to fit. `harmonics` is the highest order in the THD.
    """
    if harmonics < 2:
        raise InputError(f"the highest harmonic must be 2 or more, not {harmonics}")
    data = prepare(samples, rails)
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
    if start is None:
        return [_without_tone(Estimate.missing(*f, "no_tone"), harmonics) for f in data.flags]
    fit = _fit_harmonics(data, start, harmonics, mains, trend)
    return _tones(data, fit, bin_hz, delays_s, harmonics)


def whole_cycles(frequency_hz: float, bin_hz: float) -> float:
    """Return the number of cycles in the record, or raise InputError if it is less than one."""
    cycles = positive("the frequency", frequency_hz) / bin_hz
    if cycles < 1 - 1e-9:
        raise InputError(
            f"{1 / bin_hz:.3g} s hold only {cycles:.2g} of a cycle of {frequency_hz:g} Hz;"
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


def _fit_harmonics(
    data: PreparedSamples, start: float, harmonics: int, mains: Floats, trend: Floats
) -> SineFit:
    """Fit the model, and fit again if the frequency moved enough to change which lines collide."""

    def model_at(free: ArrayLike) -> SineModel:
        return build_model(np.arange(1, harmonics + 1), free, mains, trend)

    fit = fit_model(data, model_at([start]), prior_bins=0.5)
    if not np.array_equal((model := model_at(fit.free)).used, fit.model.used):
        fit = fit_model(data, model, prior_bins=0.5)
    return fit


def _without_tone(amplitude: Estimate, harmonics: int) -> Tone:
    none = Estimate.missing(*amplitude.flags)
    return Tone(none, amplitude, none, (none,) * (harmonics - 1), none, none, none, none)


def _tones(
    data: PreparedSamples, fit: SineFit, bin_hz: float, delays_s: Floats, harmonics: int
) -> list[Tone]:
    model = fit.model
    counted = [line for line in range(1, harmonics) if model.owner[line] == line]
    hum = [line for line in range(harmonics, model.lines) if model.owner[line] == line]
    line_flags = [_line_flags(model, line, fit.free[0]) for line in range(harmonics)]
    sizes, *overtones = _amplitudes(fit, line_flags)
    thd_flags = tuple(flag for flags in line_flags[1:] for flag in flags)
    distortion = fit.magnitude(counted) if counted else [Estimate.missing()] * len(sizes)
    noise, unwanted = _rms_with(fit, hum), _rms_with(fit, hum + counted)
    phases, hum_flags = _phases(fit, bin_hz, delays_s), _hum_flags(fit, harmonics, hum)
    frequency, wander = _frequency(fit).scaled(bin_hz), np.sqrt(8 * fit.skirt).tolist()
    tones = []
    for channel, size in enumerate(sizes):
        flags = data.flags[channel] + size.flags
        if not size.is_value:
            tones.append(_without_tone(size.flagged(*flags, "no_tone"), harmonics))
            continue
        flags += ("unsteady",) * (not fit.converged or wander[channel] > UNSTEADY * size.value)
        size = size.flagged(*flags)
        rms, thd = size.scaled(math.sqrt(1 / 8)), distortion[channel].scaled(200).over(size)
        tones.append(
            Tone(
                frequency_hz=frequency.flagged(*flags),
                amplitude_pp=size,
                phase_rad=phases[channel].flagged(*flags),
                harmonics_pp=tuple([each[channel].flagged(*flags) for each in overtones]),
                thd_percent=thd.flagged(*thd_flags, *hum_flags[channel]),
                sinad_db=rms.over(unwanted[channel]).decibels(),
                snr_db=rms.over(noise[channel]).decibels(),
                noise_rms=noise[channel].flagged(*flags),
            )
        )
    return tones


def _frequency(fit: SineFit) -> Estimate:
    factor = coverage_factor(np.fmin.reduce(fit.dof[:, 0]))
    return Estimate(float(fit.free[0]), float(factor * np.sqrt(fit.free_covariance[0, 0])))


def _line_flags(model: SineModel, line: int, tone_bin: float) -> tuple[str, ...]:
    others = model.shared_with(line)
    found = {
        "aliased": (line + 1) * tone_bin > (model.length + APART_BINS) / 2,
        "on_nyquist": model.on_nyquist(line),
        "collision": model.owner[line] < 0 or any(k < model.moving_lines for k in others),
        "on_mains": any(k >= model.moving_lines for k in others),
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
