"""Fits an amplifier's low and high cutoff frequencies to a multisine or a sweep.

The model is a filter chain whose high-pass and low-pass parts are each scaled in frequency. The
parameters are always in this order: log gain, low cutoff, log high cutoff. The low cutoff is
linear because the phase lead is proportional to it, so its estimate may be 0 or negative.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from wbsn.errors import InputError
from wbsn.hil.metrology.estimate import Bound, Estimate, Floats, coverage_factor
from wbsn.hil.metrology.filters import Butterworth, Complex, FilterChain, front_end_response
from wbsn.hil.metrology.multisine import Multisine
from wbsn.hil.metrology.multitone import fit_lines
from wbsn.hil.metrology.samples import by_channel, fast_fft_length, per_channel, positive

MISFIT = 0.02  # a response that is further than this from the model is flagged
_TAIL_FACTORS = np.array([0.75, 1, 1.33])  # these multiples of a time constant span those between
_MAX_REFITS = 3
_MIN_TONES = 4
_MIN_SWEEP_POINTS = 3
_FAR = 30  # an unexpected cutoff is first assumed to lie this many times beyond the tones
_REJECTION_P = 1e-6  # a model is rejected only if noise would explain its misfit this rarely


@dataclass(frozen=True)
class Corners:
    """One channel's −3 dB frequencies and its passband gain."""

    low_hz: Estimate
    high_hz: Estimate
    gain: Estimate


@dataclass(frozen=True)
class _ScalableFilter:
    """The high-pass or the low-pass part of a chain, with its cutoff frequency as a parameter."""

    chain: FilterChain
    nominal_hz: float

    def response(self, frequency_hz: ArrayLike, cutoff_hz: ArrayLike) -> Complex:
        return self.chain.response(np.divide(frequency_hz, cutoff_hz) * self.nominal_hz)

    def loss(self, frequency_hz: ArrayLike, cutoff_hz: ArrayLike) -> Floats:
        """Return the attenuation in nepers."""
        return np.asarray(-np.log(np.abs(self.response(frequency_hz, cutoff_hz)) + 1e-300))

    def by_log_cutoff(self, frequency_hz: ArrayLike, cutoff_hz: float) -> Complex:
        """Return the derivative of the log response with respect to the log cutoff frequency."""
        return -self.chain.log_slope(np.divide(frequency_hz, cutoff_hz) * self.nominal_hz)


@dataclass(frozen=True)
class _ResponseModel:
    highpass: _ScalableFilter
    lowpass: _ScalableFilter
    fixed: FilterChain  # parts of the chain that never fall by 3 dB, and so are not scaled
    has_phase: bool
    declared: bool  # the caller gave the chain, so the results are checked against its shape

    @staticmethod
    def of(filters: FilterChain | None) -> "_ResponseModel":
        """Build the model. A first-order filter stands in for a cutoff that the chain lacks."""
        chain = filters or FilterChain(_default_filters(1.0, 1.0))
        parts, fixed = [], FilterChain()
        for part, cutoff_hz, highpass in (
            (chain.low_part, chain.low_hz, True),
            (chain.high_part, chain.high_hz, False),
        ):
            if 0 < cutoff_hz < math.inf:
                parts.append(_ScalableFilter(part, cutoff_hz))
            else:
                parts.append(_ScalableFilter(FilterChain((Butterworth(1, 1.0, highpass),)), 1.0))
                fixed = FilterChain(fixed.filters + part.filters)
        is_default = chain.filters == _default_filters(chain.low_hz, chain.high_hz)
        kind = _FrontEndModel if is_default else _ResponseModel
        return kind(parts[0], parts[1], fixed, chain.has_phase, filters is not None)

    def response(self, frequencies_hz: Floats, low_hz: float, high_hz: float) -> Complex:
        gain = self.fixed.response(frequencies_hz) * self.highpass.response(frequencies_hz, low_hz)
        return gain * self.lowpass.response(frequencies_hz, high_hz)

    def slopes(self, frequencies_hz: Floats, low_hz: float, high_hz: float) -> Complex:
        """Return the derivatives of the log response, as frequencies by parameters."""
        by_low = self.highpass.by_log_cutoff(frequencies_hz, low_hz) / low_hz
        by_high = self.lowpass.by_log_cutoff(frequencies_hz, high_hz)
        return np.column_stack([np.ones(len(frequencies_hz)), by_low, by_high])

    @cached_property
    def settling_poles(self) -> Complex:
        """The high-pass's poles for a cutoff of 1, without their conjugates."""
        poles = [
            pole * (each.cutoff_hz / self.highpass.nominal_hz)
            for each in self.highpass.chain.filters
            if isinstance(each, Butterworth)
            for pole in np.where(np.abs(each.poles.imag) < 1e-9, -1, each.poles)
            if pole.imag >= 0
        ]
        return np.real_if_close(poles or [-1.0])

    @property
    def tail_tolerance(self) -> float:
        """How closely the cutoff must be known to fit the tail, relative to a first-order one."""
        return 0.25 if self.settling_poles.imag.any() else 1.0

    def tails_s(self, low_hz: float) -> Complex:
        """Return the settling time constants to fit. Complex ones describe ringing."""
        rates = -2 * math.pi * low_hz * self.settling_poles
        return np.asarray(_TAIL_FACTORS**self.tail_tolerance / rates[:, None]).ravel()

    def refit_cutoff_hz(self, low: Estimate, assumed_hz: float) -> float | None:
        """Return the cutoff to refit the tail with, if any, rounded so that channels share fits."""
        if not low.value > 0 or abs(math.log(low.value / assumed_hz)) < 0.25 * self.tail_tolerance:
            return None
        step = 0.2 * self.tail_tolerance
        return math.exp(round(math.log(low.value) / step) * step)


class _FrontEndModel(_ResponseModel):
    """The default shape in closed form, which is faster and reproduces stored results exactly."""

    def response(self, frequencies_hz: Floats, low_hz: float, high_hz: float) -> Complex:
        return front_end_response(frequencies_hz, low_hz, high_hz)

    def slopes(self, frequencies_hz: Floats, low_hz: float, high_hz: float) -> Complex:
        jf = 1j * frequencies_hz
        s = jf / high_hz
        by_high = s / (1 + s) + s * (1 + 2 * s) / (1 + s + s * s)
        return np.column_stack([np.ones(len(jf)), -1 / (jf + low_hz), by_high])


@dataclass(frozen=True, eq=False)
class _Magnitudes:
    """One channel's measured gains, at rising frequencies."""

    frequencies_hz: Floats
    gains: Floats
    weights: Floats  # the inverse of each gain's relative standard deviation
    flags: tuple[str, ...]

    @property
    def errors(self) -> Floats:
        return 1 / self.weights

    def spans(self, frequency_hz: float) -> bool:
        return bool(self.frequencies_hz[0] <= frequency_hz <= self.frequencies_hz[-1])

    def weights_at(self, frequency_hz: float) -> Floats:
        """Return the weights that interpolate the points to a frequency, on a log scale."""
        logs, units = np.log(self.frequencies_hz), np.eye(len(self.gains))
        return np.array([np.interp(math.log(frequency_hz), logs, unit) for unit in units])


@dataclass(frozen=True, eq=False)
class _CutoffFit:
    parameters: Floats
    uncertainties: Floats  # expanded
    residuals: Floats  # of the log magnitudes
    misfit: bool

    def corners(self, flags: tuple[str, ...]) -> Corners:
        flags += ("misfit",) * self.misfit
        log_gain, low, log_high = self.parameters.tolist()
        gain, high = math.exp(log_gain), math.exp(log_high)
        of_gain, of_low, of_high = self.uncertainties.tolist()
        below = Estimate(low, of_low, flags=flags)
        if low < 1.5 * of_low:
            below = Estimate(max(low, 0) + of_low, bound="upper", flags=flags)
        above = Estimate(high, high * of_high, flags=flags)
        if not of_high < 0.5:
            above = Estimate.missing(*flags, "out_of_range")
        return Corners(below, above, Estimate(gain, gain * of_gain, flags=flags))


def _default_filters(low_hz: float, high_hz: float) -> tuple[Butterworth, Butterworth]:
    return Butterworth(1, low_hz, highpass=True), Butterworth(3, high_hz)


def corners_from_multisine(
    samples: ArrayLike,
    rate_hz: float,
    multisine: Multisine,
    low_hz: float,
    high_hz: float,
    *,
    rails: ArrayLike | None = None,
    path_response: ArrayLike = 1.0,
    filters: FilterChain | None = None,
) -> list[Corners]:
    """Fit each channel's cutoff frequencies to the magnitude and phase of one multisine period.

    `filters` gives the shape of the response; the default is that of `front_end_response`.
    `low_hz` and `high_hz` are starting values. With `filters` they may be 0 and infinity, and the
    phase is ignored if the chain has none or if the measured phase contradicts it.

    The record may start anywhere in the period, and while the high-pass is still settling. Each
    channel gets its own start time, so conversion delays need not be known. `gain` is the peak
    that the multisine would have with no filters. `path_response` is the complex gain of whatever
    lies between the ideal multisine and the input, at each tone, such as `multisine.held`.
    """
    values, model = by_channel(samples).T, _ResponseModel.of(filters)
    limits = None if rails is None else per_channel("rails", rails, (values.shape[1], 2))
    phasors = multisine.amplitude * np.exp(1j * np.array(multisine.phases_rad))
    stimulus = phasors * np.asarray(path_response, complex)
    if filters is not None:
        low_hz = low_hz or multisine.frequencies_hz.min() / _FAR
        high_hz = multisine.frequencies_hz.max() * _FAR if high_hz == math.inf else high_hz
    start = positive("the low cutoff", low_hz), positive("the high cutoff", high_hz)
    results: dict[int, Corners] = {}
    batches = {low_hz: list(range(values.shape[1]))}
    # The settling tail depends on the cutoff being measured, so an unexpected one needs a refit.
    for _ in range(_MAX_REFITS):
        refits: dict[float, list[int]] = {}
        for assumed_hz, channels in batches.items():
            lines = fit_lines(
                values[:, channels],
                rate_hz,
                multisine.frequencies_hz,
                rails=None if limits is None else limits[channels],
                tail_s=model.tails_s(assumed_hz),
                drift=False,
            )
            gains, errors = lines.phasors.T / stimulus, lines.uncertainties.T / 2 / abs(stimulus)
            for k, channel in enumerate(channels):
                found = results[channel] = _from_tones(
                    model, multisine, gains[k], errors[k], start, lines.flags[k]
                )
                if (better_hz := model.refit_cutoff_hz(found.low_hz, assumed_hz)) is not None:
                    refits.setdefault(better_hz, []).append(channel)
        batches = refits
    return [results[channel] for channel in sorted(results)]


def corners_from_sweep(
    frequencies_hz: ArrayLike, gains: Sequence[Estimate], *, filters: FilterChain | None = None
) -> Corners:
    """Find where the gain is 3 dB below the passband's. Bounds and missing gains are left out.

    `filters` gives the shape of the response; the default is that of `front_end_response`. The
    shape only interpolates: the curve is corrected to pass through the points in the passband and
    around each cutoff. A cutoff outside the sweep depends on the shape, and is flagged.
    """
    swept = np.asarray(frequencies_hz, float)
    if swept.shape != (len(gains),) or not (swept > 0).all():
        raise InputError("a sweep needs one positive frequency for each gain")
    usable = [k for k in np.argsort(swept) if _is_usable(gains[k])]
    flags = tuple(dict.fromkeys(flag for k in usable for flag in gains[k].flags))
    flags = tuple(flag for flag in flags if flag != "aliased")
    if len(set(swept[usable])) < _MIN_SWEEP_POINTS:
        return _no_tone(flags)
    values = np.array([gains[k].value for k in usable])
    errors = np.maximum([gains[k].uncertainty / 2 for k in usable] / values, 1e-6)
    points, model = (
        _Magnitudes(swept[usable], values, 1 / errors, flags),
        _ResponseModel.of(filters),
    )
    return _from_magnitudes(model, points, _interpolating_fit(model, points))


def _is_usable(gain: Estimate) -> bool:
    return gain.bound is None and gain.value > 0 and gain.uncertainty >= 0


def _no_tone(flags: tuple[str, ...]) -> Corners:
    none = Estimate.missing(*flags, "no_tone")
    return Corners(none, none, none)


def _from_tones(
    model: _ResponseModel,
    multisine: Multisine,
    gains: Complex,
    errors: Floats,
    start_hz: tuple[float, float],
    flags: tuple[str, ...],
) -> Corners:
    """Return one channel's cutoffs from its complex gains, using the phase if it can be trusted."""
    clear = np.abs(gains) > 5 * errors  # weaker tones have no useful logarithm
    if clear.sum() < _MIN_TONES:
        return _no_tone(flags)
    frequencies_hz, gains = multisine.frequencies_hz[clear], gains[clear]
    weights = np.abs(gains) / np.maximum(errors[clear], 1e-9 * np.abs(gains))
    points = _Magnitudes(frequencies_hz, np.abs(gains), weights, flags)
    if not model.declared:
        return _complex_fit(model, points, gains, multisine.period_s, start_hz).corners(flags)
    magnitude_fit = _interpolating_fit(model, points)
    by_magnitude = _from_magnitudes(model, points, magnitude_fit)
    if not model.has_phase or "misfit" in by_magnitude.high_hz.flags:
        return by_magnitude
    high = by_magnitude.high_hz
    fit = _complex_fit(model, points, gains, multisine.period_s, start_hz, fit_high=high.is_value)
    if fit.misfit or _contradicts(points, fit, magnitude_fit):
        return _without_phase(by_magnitude, fit.corners(flags).low_hz, points)
    found = fit.corners(flags)
    # The phase cannot tell a low-pass above the tones from a delay.
    return found if high.is_value and points.spans(high.value) else replace(found, high_hz=high)


def _contradicts(points: _Magnitudes, complex_fit: _CutoffFit, magnitude_fit: _CutoffFit) -> bool:
    """Return whether fitting the phase too made the magnitudes fit significantly worse."""
    both, alone = (_chi_square(points, each) for each in (complex_fit, magnitude_fit))
    scatter = max(alone / _dof(points), 1)
    return bool(both - alone > scatter * special.chdtri(3, _REJECTION_P))


def _without_phase(found: Corners, low_by_phase: Estimate, points: _Magnitudes) -> Corners:
    """Return the magnitudes' results for a channel whose phase is not the model's.

    The cause may be a steeper high-pass below the tones, which only the phase shows, so a bound
    on the low cutoff is raised to cover what the phase gave.
    """
    low = found.low_hz
    if low.bound:
        limit_hz = min(2 * low_by_phase.towards(1), float(points.frequencies_hz[0]))
        low = replace(low, value=max(low.value, limit_hz))
    return Corners(*(each.flagged("phase_ignored") for each in (low, found.high_hz, found.gain)))


def _complex_fit(
    model: _ResponseModel,
    points: _Magnitudes,
    gains: Complex,
    period_s: float,
    start_hz: tuple[float, float],
    fit_high: bool = True,
) -> _CutoffFit:
    """Fit the three parameters and the start time to magnitude and phase, by Gauss-Newton."""
    frequencies_hz = points.frequencies_hz
    cycles = np.rint(frequencies_hz * period_s).astype(np.intp)
    by_time, weights = 2j * np.pi * frequencies_hz, np.tile(points.weights, 2)
    rough = _fit_magnitudes(model, points, start_hz)
    delayed = gains / model.response(frequencies_hz, rough[1], math.exp(rough[2]))
    fitted = np.append(rough, _start_fraction(cycles, delayed) * period_s)
    for _ in range(20):
        low, high = fitted[1], math.exp(fitted[2])
        scale = np.exp(fitted[0] + by_time * fitted[3])
        logs = np.log(gains / (model.response(frequencies_hz, low, high) * scale))
        slopes = np.column_stack([model.slopes(frequencies_hz, low, high), by_time])
        slopes[:, 2] *= fit_high
        residuals = np.concatenate([logs.real, logs.imag])
        design = np.vstack([slopes.real, slopes.imag]) * weights[:, None]
        step = np.linalg.lstsq(design, residuals * weights)[0]
        fitted += step / max(1, 2 * abs(step[0]), 2 * abs(step[2]))
        if np.sum((design @ step) ** 2) < 1e-2:
            break
    errors = np.sqrt(np.diag(np.linalg.pinv(design.T @ design, hermitian=True)))[:3]
    dof, chi_square = len(residuals) - len(fitted), float(np.sum((weights * residuals) ** 2))
    if chi_square <= special.chdtri(dof, 0.01):
        return _CutoffFit(fitted[:3], 2 * errors, logs.real, misfit=False)
    # The points scatter by more than their noise, so the scatter sets the uncertainty.
    errors *= math.sqrt(chi_square / dof) * coverage_factor(dof)
    misfit = math.sqrt(np.average(residuals**2, weights=weights**2)) > MISFIT
    return _CutoffFit(fitted[:3], errors, logs.real, misfit)


def _start_fraction(cycles: NDArray[np.intp], delayed: Complex) -> float:
    """Return the time shift, as a fraction of the period, that best aligns the phases."""
    points = fast_fft_length(16 * int(cycles.max()))
    spectrum = np.zeros(points // 2 + 1, complex)
    spectrum[cycles] = np.conj(delayed / np.abs(delayed))
    return int(np.fft.irfft(spectrum, points).argmax()) / points


def _fit_magnitudes(
    model: _ResponseModel, points: _Magnitudes, start_hz: tuple[float, float]
) -> Floats:
    """Return the parameters that fit the magnitudes. Unlike phases, these cannot wrap around."""
    frequencies_hz, weights = points.frequencies_hz, points.weights
    logs = np.log([points.gains.max(), *start_hz])
    for _ in range(40):
        _, low, high = np.exp(logs)
        measured = np.log(points.gains / np.abs(model.response(frequencies_hz, low, high)))
        design = model.slopes(frequencies_hz, low, high).real * [1, low, 1] * weights[:, None]
        # The damping keeps a cutoff in place if the magnitudes do not depend on it.
        gradient = design.T @ ((measured - logs[0]) * weights)
        step = np.linalg.solve(design.T @ design + np.eye(3), gradient)
        logs += np.clip(step, -0.7, 0.7)
        if abs(step[0]) + abs(step[2]) + abs(step[1]) * low / frequencies_hz.min() < 1e-3:
            break
    return np.array([logs[0], math.exp(logs[1]), logs[2]])


def _interpolating_fit(model: _ResponseModel, points: _Magnitudes) -> _CutoffFit:
    """Fit the magnitudes, then correct each result by the residuals of the points around it."""
    swept, errors = points.frequencies_hz, points.errors
    passed = swept[points.gains > 0.7 * points.gains.max()]
    fitted = _fit_magnitudes(model, points, (passed[0], passed[-1]))
    low, high = fitted[1], math.exp(fitted[2])
    residuals = np.log(points.gains / np.abs(model.response(swept, low, high))) - fitted[0]
    slopes = model.slopes(swept, low, high).real
    design = slopes / errors[:, None]
    # `influence` is how each result moves with each point's log gain. The ridge keeps it finite
    # for a cutoff that the points do not show.
    influence = np.linalg.solve(design.T @ design + 1e-6 * np.eye(3), design.T) / errors
    shifts, unexplained = np.zeros(3), np.eye(len(swept)) - slopes @ influence
    passband = points.weights_at((low * high**2) ** (1 / 3) / 2)
    shifts[0] = passband @ residuals
    influence[0] += passband @ unexplained
    if points.spans(low):
        shifts[1] = _crossing_hz(model.highpass, swept, residuals - shifts[0], low, -1) - low
        lever = model.highpass.chain.cutoff_sensitivities()[0] * low
        influence[1] -= lever * (points.weights_at(low) - passband) @ unexplained
    if points.spans(high):
        crossing_hz = _crossing_hz(model.lowpass, swept, residuals - shifts[0], high, 1)
        shifts[2] = math.log(crossing_hz / high)
        lever = model.lowpass.chain.cutoff_sensitivities()[1]
        influence[2] += lever * (points.weights_at(high) - passband) @ unexplained
    spreads = 2 * np.linalg.norm(influence * errors, axis=1)
    fit = _CutoffFit(fitted + shifts, spreads, residuals, misfit=False)
    if (chi_square := _chi_square(points, fit)) <= special.chdtri(_dof(points), 0.01):
        return fit
    spreads = np.hypot(spreads * math.sqrt(chi_square / _dof(points)), shifts)
    if not model.declared:
        return replace(fit, uncertainties=spreads, misfit=bool(np.abs(residuals).max() > MISFIT))
    misfit = bool((np.abs(residuals) > np.maximum(MISFIT, 5 * errors)).any())
    if misfit or _is_rejected(points, fit):
        # The passband level and the gain at a cutoff may each be off by the worst residual, and
        # the true filter may be as shallow as first order, which doubles the effect of both.
        level = np.abs(residuals[points.gains > 0.3 * points.gains.max()]).max()
        spreads = np.hypot(spreads, level * np.array([2, 4 * fit.parameters[1], 4]))
    return replace(fit, uncertainties=spreads, misfit=misfit)


def _crossing_hz(
    part: _ScalableFilter, swept_hz: Floats, residuals: Floats, cutoff_hz: float, outwards: int
) -> float:
    """Return where the filter, corrected by the residuals, passes half the power."""
    logs = math.log(cutoff_hz) + np.linspace(-1, 1, 2001) * outwards
    loss = part.loss(np.exp(logs), cutoff_hz) - np.interp(logs, np.log(swept_hz), residuals)
    return math.exp(np.interp(math.log(2) / 2, np.maximum.accumulate(loss), logs))


def _dof(points: _Magnitudes) -> int:
    return max(len(points.gains) - 3, 1)


def _chi_square(points: _Magnitudes, fit: _CutoffFit) -> float:
    return float(np.sum((fit.residuals / points.errors) ** 2))


def _is_rejected(points: _Magnitudes, fit: _CutoffFit) -> bool:
    return bool(_chi_square(points, fit) > special.chdtri(_dof(points), _REJECTION_P))


def _from_magnitudes(model: _ResponseModel, points: _Magnitudes, fit: _CutoffFit) -> Corners:
    """Return the results of a magnitude fit, with cutoffs outside the points marked as such."""
    found = fit.corners(points.flags)
    low, high = (
        each if points.spans(each.value) else each.flagged("extrapolated")
        for each in (found.low_hz, found.high_hz)
    )
    if model.declared:
        low_hz, high_hz = float(fit.parameters[1]), math.exp(fit.parameters[2])
        if low_hz < points.frequencies_hz[0]:
            spread = fit.uncertainties[1] / low_hz
            low = _extrapolated(model.highpass, points, fit, low_hz, spread, -1)
        if high_hz > points.frequencies_hz[-1]:
            high = _extrapolated(model.lowpass, points, fit, high_hz, fit.uncertainties[2], 1)
    return Corners(low, high, found.gain)


def _extrapolated(
    part: _ScalableFilter,
    points: _Magnitudes,
    fit: _CutoffFit,
    cutoff_hz: float,
    spread: float,
    outwards: int,
) -> Estimate:
    """Return a cutoff that lies below (`outwards` is -1) or above (1) all of the points.

    It is a value only if the two outermost points both show its roll-off, which checks the shape.
    Otherwise it is a bound. `spread` is the fit's relative uncertainty.
    """
    outer = [0, 1] if outwards < 0 else [-1, -2]
    outer_hz, flags = points.frequencies_hz[outer], (*points.flags, "extrapolated")
    bound: Bound = "upper" if outwards < 0 else "lower"
    if fit.misfit or _is_rejected(points, fit):
        # Without a shape, all that is known is whether the outermost point is in the passband.
        flags += ("misfit",) * fit.misfit
        if points.gains[outer[0]] < 0.8 * points.gains.max():
            return Estimate.missing(*flags, "out_of_range")
        return Estimate(float(outer_hz[0]), bound=bound, flags=flags)
    loss = part.loss(outer_hz, cutoff_hz) - part.loss(outer_hz, cutoff_hz * 1e6**outwards)
    slope = abs(part.by_log_cutoff(outer_hz[0], cutoff_hz).real)
    loss_spread = max(float(slope * spread), 2 * points.errors[outer[0]])
    if loss[0] > 2.5 * loss_spread and loss[1] > 5 * points.errors[outer[1]]:
        return Estimate(cutoff_hz, float(cutoff_hz * spread), flags=flags)
    # The bound is the cutoff that would cause the largest loss that the outermost point allows.
    trials_hz = np.geomspace(cutoff_hz, outer_hz[0] / 2.0**outwards, 1000)
    extra = np.maximum.accumulate(part.loss(outer_hz[0], trials_hz))
    first = min(int(np.searchsorted(extra, extra[0] + loss_spread)), len(trials_hz) - 1)
    return Estimate(float(trials_hz[first]), bound=bound, flags=flags)
