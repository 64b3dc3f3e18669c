"""The least-squares fit of a sine model to all channels, with its uncertainties.

The amplitudes are fitted to each channel, and the free frequencies to all channels together. The
amplitudes are linear, so they are projected out and Gauss-Newton moves only the frequencies. Each
channel is weighted by its own residual, so a dead or noisy one has little influence.

The noise under each line is read from the residual's spectrum beside it, because amplifier noise is
coloured and the residual's overall variance would misstate it.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from wbsn.hil.metrology.estimate import Estimate, Floats, magnitudes
from wbsn.hil.metrology.samples import CACHE_CELLS, ChannelGroup, PreparedSamples
from wbsn.hil.metrology.sine_model import SineModel, folded

_MIN_FLOOR_BINS = 24
_MOST_FLOOR_REACH = 256
_EXTRAPOLATED_DOF = 12.0


def power_spectrum(rows: Floats) -> Floats:
    """Return the squared magnitude of each row's one-sided FFT."""
    spectrum = np.fft.rfft(rows)
    return np.asarray(spectrum.real**2 + spectrum.imag**2)


def _energies(rows: Floats) -> Floats:
    """Return each row's sum of squares. A matrix product is several times quicker than einsum."""
    return np.asarray(rows[:, None] @ rows[:, :, None]).ravel()


@dataclass(frozen=True, eq=False)
class NoiseFloor:
    """The residual spectra of a group of channels."""

    power: Floats  # channels by bins
    left: Floats  # what the fit leaves in each bin of white noise of unit variance
    length: int

    @classmethod
    def of(
        cls,
        samples: PreparedSamples,
        group: ChannelGroup,
        design: Floats,
        inverse: Floats,
        coefficients: Floats,
        highest_bin: float,
    ) -> "NoiseFloor":
        """Build the floor by subtracting the fit from the samples' cached spectra.

        Far above the highest line's bin, the fit is taken to leave all of the noise.
        """
        fitted = np.fft.rfft(design).view(float)
        spectra, power = samples.spectra.view(float), samples.power_scratch(group)
        rows_index = group.channels if len(group.channels) < len(spectra) else slice(None)
        taken, step = np.zeros(fitted.shape[1]), max(CACHE_CELLS // len(power), 128)
        reach = 2 * round(highest_bin + _MOST_FLOOR_REACH)
        for at in range(0, power.shape[1], step):
            band = slice(2 * at, 2 * (at + step))
            parts = coefficients @ fitted[:, band]
            parts -= spectra[rows_index, band]
            parts *= parts
            np.add(parts[:, 0::2], parts[:, 1::2], out=power[:, at : at + step])
            if band.start < reach:
                band = slice(band.start, min(band.stop, reach))
                taken[band] = np.einsum("ik,ik->k", inverse @ fitted[:, band], fitted[:, band])
        return cls(power, np.maximum(group.count - taken[0::2] - taken[1::2], 0), samples.length)

    def energies(self) -> Floats:
        """Return each residual's sum of squares, by Parseval's theorem."""
        unpaired = self.power[:, 0] + (self.length % 2 == 0) * self.power[:, -1]
        return np.asarray((2 * self.power.sum(axis=1) - unpaired) / self.length)

    def at(self, bin_index: float) -> tuple[Floats, Floats]:
        """Return the equivalent white-noise variance at a bin, and its degrees of freedom."""
        centre = round(bin_index)
        reach = min(max(_MIN_FLOOR_BINS // 2 + 2, centre // 8), _MOST_FLOOR_REACH)
        while self._bins(self._around(centre, reach)) < _MIN_FLOOR_BINS and reach < len(self.left):
            reach += reach // 2
        near = self._around(centre, reach)
        level = self._level(near)
        dof = np.full(len(level), max(2 * self._bins(near), 1))
        if centre <= 2 * reach and 4 * near.stop <= len(self.left):
            steep = self._extrapolated(near, bin_index)
            return np.maximum(level, steep), np.where(steep > level, _EXTRAPOLATED_DOF, dof)
        return level, dof

    def skirt(self, bin_index: float, reach: int = 6) -> Floats:
        """Return the mean square of the sidebands around a line, or 0 if noise explains them."""
        near, wide = (
            self._around(round(bin_index), reach),
            self._around(round(bin_index), 8 * reach),
        )
        inner, outer = self._bins(near), self._bins(wide) - self._bins(near)
        if min(inner, outer) < 1:
            return np.zeros(len(self.power))
        sidebands = self.power[:, near].sum(axis=1)
        expected = (self.power[:, wide].sum(axis=1) - sidebands) * inner / outer
        stands_out = special.fdtrc(2 * inner, 2 * outer, sidebands / (expected + 1e-200)) < 1e-6
        return np.where(stands_out, 2 * (sidebands - expected) / self.length**2, 0)

    def _extrapolated(self, near: slice, bin_index: float) -> Floats:
        """Extrapolate white plus 1/f noise from two bands, as the fit removes the lowest bins."""
        far = slice(near.stop, 4 * near.stop)
        level, beyond = self._level(near), self._level(far)
        slope = (level - beyond) / (self._mean_period(near) - self._mean_period(far))
        return np.maximum(slope, 0) * (1 / max(bin_index, 1) - self._mean_period(near)) + level

    def _around(self, centre: int, reach: int) -> slice:
        return slice(max(centre - reach, 1), min(centre + reach + 1, len(self.left)))

    def _bins(self, band: slice) -> float:
        return float(self.left[band].sum()) / self.length

    def _level(self, band: slice) -> Floats:
        return np.asarray(self.power[:, band].sum(axis=1) / max(self.left[band].sum(), 1e-9))

    def _mean_period(self, band: slice) -> float:
        left = self.left[band]
        return float(left @ (1 / np.arange(band.start, band.stop)) / left.sum())


FALSE_ALARM = 1e-3  # how often noise alone is taken for a line
NO_TONE_FALSE_ALARM = 1e-6  # the same for the fundamental

_MAX_STEPS = 40
_LONGEST_STEP_BINS = 0.3
_SPARE_SAMPLES = 4
_PULL_BINS = slice(3, 17)  # the fit has emptied the lower ones
_PULL_EXCESS = 1.5  # noise that is steady and independent between channels seldom exceeds this
_ROUNDING = 1e-22  # of a channel's power: the least noise that float64 lets a fit claim


@dataclass(frozen=True, eq=False)
class SineFit:
    """The result of a fit. Arrays have a row per channel, with NaN if it had too few samples."""

    model: SineModel
    free: Floats
    free_covariance: Floats
    coefficients: Floats  # in the order of the model's rows
    covariance: Floats
    dof: Floats  # of the noise under each line
    variance: Floats  # of the noise, without its offset and drift
    variance_spread: Floats  # the variance of that estimate
    skirt: Floats  # mean square of the first line's wander
    converged: bool

    def magnitude(self, lines: list[int], false_alarm: float = FALSE_ALARM) -> list[Estimate]:
        """Return each channel's root sum of squares of these lines' peak amplitudes."""
        rows = np.array([2 * line + part for line in lines for part in (0, 1)])
        covariance = self.covariance[:, rows[:, None], rows]
        dof = self.dof[:, lines].min(axis=1)
        return magnitudes(self.coefficients[:, rows], covariance, dof, false_alarm)

    def amplitudes_pp(self, false_alarms: list[float]) -> list[list[Estimate]]:
        """Return amplitudes by line and channel, for one line per false-alarm rate given."""
        count, channels = len(false_alarms), len(self.variance)
        rows = np.arange(2 * count).reshape(-1, 2)
        found = magnitudes(
            2 * self.coefficients[:, rows].reshape(-1, 2),
            4 * self.covariance[:, rows[:, :, None], rows[:, None]].reshape(-1, 2, 2),
            self.dof[:, :count].ravel(),
            np.tile(false_alarms, channels),
        )
        return [found[line::count] for line in range(count)]

    def phasors(self) -> NDArray[np.complex128]:
        """Return peak amplitude and cosine phase at the record's middle, as channels by lines."""
        waves = self.coefficients[:, : 2 * self.model.lines]
        return waves[:, ::2] - 1j * waves[:, 1::2]

    def variances(self) -> Floats:
        """Return the coefficients' variances, as channels by design rows."""
        return self.covariance.diagonal(axis1=1, axis2=2)


@dataclass(frozen=True, eq=False)
class _Solution:
    """The linear least-squares solution for one channel group at one set of frequencies."""

    group: ChannelGroup
    inverse: Floats
    coefficients: Floats
    weights: Floats  # one over each channel's residual variance
    snr: Floats  # each channel's signal over the standard error of an amplitude
    gradient: Floats  # channels by free frequencies
    curvature: Floats
    slopes: Floats  # of the lines that move the free frequencies
    leverage: Floats  # how the coefficients move with the free frequencies


def fit_model(
    samples: PreparedSamples, model: SineModel, prior_bins: float, *, white: bool = False
) -> SineFit:
    """Fit the model to every channel.

    `prior_bins` is the standard deviation of the free frequencies about the model's. With `white`,
    the noise is assumed to be the same under every line.
    """
    groups = [g for g in samples.groups if g.count >= model.used.sum() + _SPARE_SAMPLES]
    free, prior = model.free, np.eye(len(model.free)) / prior_bins**2
    rows = np.empty((len(model.used) + 2 * model.moving_lines, model.length))
    for steps_left in reversed(range(_MAX_STEPS)):
        model.fill(rows, free)
        solutions = [_solve(samples.of(group), group, model, rows) for group in groups]
        curvature = prior + sum(s.curvature.T @ s.weights for s in solutions)
        gradient = prior @ (model.free - free) + sum(s.weights @ s.gradient for s in solutions)
        step = np.linalg.solve(curvature, gradient)
        longest = float(np.abs(step).max(initial=0))
        converged = bool(step @ gradient < 1e-4 or longest < 1e-11)
        if converged or not steps_left:
            break
        free = free + step * min(1, _LONGEST_STEP_BINS / longest)
        if converged := _is_linear(longest, model, solutions):
            solutions = [
                replace(s, coefficients=s.coefficients - step @ s.leverage) for s in solutions
            ]
            model.fill(rows[: len(model.used)], free)
            step *= 0
            break
    fit = _empty_fit(model, free, len(samples.values), converged)
    for solution in solutions:
        _add_noise(fit, samples, solution, rows, white)
    excess = _excess_scatter(fit, samples, solutions, rows) if len(free) == 1 and not white else 1
    inverse = np.asarray(np.linalg.inv(curvature), float)
    _add_frequency_error(fit, solutions, inverse, prior, excess)
    fit.free_covariance[:] += np.outer(step, step)  # the step not taken
    return fit


def _is_linear(step_bins: float, model: SineModel, solutions: list[_Solution]) -> bool:
    """Return whether a step's second-order effect is below the noise, so no new solve is needed."""
    snr = max((float(each.snr.max()) for each in solutions), default=0)
    return step_bins < 3e-3 and bool(step_bins**2 * np.abs(model.orders).max() * snr < 5e-3)


def _masked(rows: Floats, group: ChannelGroup) -> Floats:
    return rows if group.valid is None else rows * group.valid


def _solve(values: Floats, group: ChannelGroup, model: SineModel, rows: Floats) -> _Solution:
    size, rows = len(model.used), _masked(rows, group)
    gram, projections = rows @ rows.T, values @ rows.T
    # With a slight ridge, an undetermined coefficient gets a huge variance and raises no error.
    ridged = gram[:size, :size] + 1e-13 * group.count * np.eye(size)
    inverse = np.asarray(np.linalg.inv(ridged) * np.outer(model.used, model.used), float)
    coefficients = projections[:, :size] @ inverse
    energy = _energies(values)
    misfit = energy - np.einsum("ci,ci->c", coefficients, projections[:, :size])
    weights = (group.count - model.used.sum()) / np.maximum(misfit, 1e-13 * energy + 1e-200)
    slopes, coupling = _slopes(model, coefficients), gram[size:, :size]
    unexplained = projections[:, size:] - coefficients @ coupling.T
    absorbed = coupling @ inverse
    leverage = slopes @ absorbed
    for line in model.doubtful:
        slopes[:, :, 2 * line : 2 * line + 2] = 0
    curvature = slopes @ (gram[size:, size:] - absorbed @ coupling.T) @ slopes.transpose(0, 2, 1)
    gradient = np.einsum("cfi,ci->cf", slopes, unexplained)
    snr = np.sqrt(energy * weights)
    return _Solution(
        group, inverse, coefficients, weights, snr, gradient, curvature, slopes, leverage
    )


def _slopes(model: SineModel, coefficients: Floats) -> Floats:
    """Return each channel's derivative by each free frequency, on the time-weighted rows."""
    moving = model.moving_lines
    turned = np.empty((len(coefficients), 1, 2 * moving))
    turned[:, 0, 0::2] = coefficients[:, 1 : 2 * moving : 2]
    turned[:, 0, 1::2] = -coefficients[:, 0 : 2 * moving : 2]
    return turned * np.repeat(model.orders[:moving].T, 2, axis=1)


def _empty_fit(model: SineModel, free: Floats, channels: int, converged: bool) -> SineFit:
    size = len(model.used)
    shapes = [(size,), (size, size), (model.lines,), (), (), ()]
    coefficients, covariance, dof, variance, spread, skirt = (
        np.full((channels, *shape), np.nan) for shape in shapes
    )
    unknown = np.zeros((len(free), len(free)))
    return SineFit(
        model, free, unknown, coefficients, covariance, dof, variance, spread, skirt, converged
    )


def _add_noise(
    fit: SineFit, samples: PreparedSamples, solution: _Solution, rows: Floats, white: bool
) -> None:
    """Store a group's coefficients in the fit, with the covariance that its noise floor gives."""
    model, group = fit.model, solution.group
    design = _masked(rows[: len(model.used)], group)
    places = folded(model.bins(fit.free), model.length).tolist()
    floor = NoiseFloor.of(
        samples, group, design, solution.inverse, solution.coefficients, max(places)
    )
    spare = group.count - model.used.sum() - len(fit.free) / len(fit.variance)
    least = _ROUNDING * np.einsum("ci,ci->c", *[solution.coefficients] * 2) + 1e-100
    variance = np.maximum(floor.energies() / spare, least)
    levels = np.repeat(variance[:, None], len(model.used), axis=1)
    dof = np.full((len(variance), model.lines), spare)
    for line, bin_index in enumerate([] if white else places):
        level, dof[:, line] = floor.at(bin_index)
        levels[:, 2 * line : 2 * line + 2] = np.maximum(level, least)[:, None]
    scale, rows_index = np.sqrt(levels), group.channels
    fit.coefficients[rows_index] = solution.coefficients
    fit.covariance[rows_index] = solution.inverse * scale[:, :, None] * scale[:, None, :]
    fit.dof[rows_index] = np.minimum(dof, spare)
    # The fitted lines absorbed the noise under them, which may differ from the average noise.
    excess = (levels - variance[:, None]) @ model.used
    fit.variance[rows_index] = np.maximum(variance + excess / group.count, variance / 2)
    # A periodogram's bin has a mean square of twice its squared mean.
    coloured = 2 * _energies(floor.power) / (model.length * spare) ** 2
    fit.variance_spread[rows_index] = np.maximum(coloured, 2 * variance**2 / spare)
    fit.skirt[rows_index] = floor.skirt(places[0])


def _excess_scatter(
    fit: SineFit, samples: PreparedSamples, solutions: list[_Solution], rows: Floats
) -> float:
    """Return the factor by which the frequency's variance exceeds what the noise floors imply.

    Hum and other interference is shared by the channels, so it does not average out, and it leaks
    in at the record's ends, which count most. Both show in the residual's pull on the first line,
    summed over the channels, whose slow variation is compared with that of steady noise.
    """
    size, length = len(fit.model.used), fit.model.length
    pull, expected = np.zeros(length), 0.0
    for each in solutions:
        mix = each.slopes[:, 0, :2].T * each.weights
        pulls = mix @ samples.of(each.group)
        pulls -= (mix @ each.coefficients) @ rows[:size]
        timed = _masked(rows[size : size + 2], each.group)
        pulls *= timed
        pull += pulls[0] + pulls[1]
        levels = fit.covariance[each.group.channels, 0, 0] / max(each.inverse[0, 0], 1e-200)
        expected += float(mix**2 @ levels @ [row @ row for row in timed])
    slow = np.fft.rfft(pull)[_PULL_BINS]
    excess = np.vdot(slow, slow).real / len(slow) / expected if expected > 0 else 1
    return float(excess) if excess > _PULL_EXCESS else 1


def _add_frequency_error(
    fit: SineFit, solutions: list[_Solution], inverse: Floats, prior: Floats, excess: float
) -> None:
    """Add the free frequencies' covariance to the fit, and its effect on the coefficients.

    The channel weights came from broadband noise, but the frequency error depends on the noise
    under the lines.
    """
    moving, scatter = 2 * fit.model.moving_lines, prior.copy()
    for each in solutions:
        pull = np.square(each.slopes).sum(axis=1) + 1e-200
        unit = np.maximum(np.diag(each.inverse)[:moving], 1e-200)
        levels = fit.variances()[each.group.channels, :moving] / unit
        level = (levels * pull).sum(axis=1) / np.maximum(pull.sum(axis=1), 1e-200)
        scatter += each.curvature.T @ (each.weights * (each.weights * level)) * excess
    fit.free_covariance[:] = inverse @ scatter @ inverse
    if (fit.free_covariance.diagonal() < 0).any():  # rounding error: the samples hold no tone
        fit.free_covariance[:] = np.linalg.inv(prior)
    for each in solutions:
        moved = each.leverage.transpose(0, 2, 1) @ fit.free_covariance @ each.leverage
        fit.covariance[each.group.channels] += moved
