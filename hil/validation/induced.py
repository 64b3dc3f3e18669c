"""The induced response: the suppression and rebound of the beta rhythm after a stimulus."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, signal

from wbsn.errors import InputError
from wbsn.hil.config.parsing import expected
from wbsn.hil.results.record import Figure
from wbsn.hil.validation.epochs import REJECT_UV, EpochCounts, cut_epochs, during
from wbsn.hil.validation.output import (
    MarkedFigure,
    PeakMark,
    Result,
    TimeFrequencyMap,
    band_edges,
    line_figure,
    measurement,
)
from wbsn.hil.validation.signals import Floats, Indices, Signals, Span, butterworth, true_spans
from wbsn.hil.validation.significance import SurrogateTest, circular_shifts

Rule = Literal["surrogate", "3sd"]
Singles = NDArray[np.float32]

MARGIN_S = 0.5  # Epochs are extended by this much, because filters and wavelets ring.
PUBLISHED_DEVIATIONS = 3.0
_MAP_HZ = np.arange(14.0, 32.0)
_HALF_BAND_HZ = 4.0
_CENTRES_HZ = _MAP_HZ.clip(18.0, 30.0)  # of the band for each frequency, which keeps mu out of it
_MORLET_WIDTH_HZ = 2.0  # the SD of a wavelet of f / 2 cycles
_ENVELOPE_RATE_HZ = 32.0
_MAP_STEP = 3  # A wavelet's envelope is smooth, so the band search needs only every third point.
_RECTIFIED_MEAN = 2 / math.pi  # the mean of a rectified sine of amplitude 1


@dataclass(frozen=True, eq=False)
class _Trials:
    """The trials without their evoked response, and the search for their beta band.

    The search and the tests work on envelopes at a low rate, which keeps the surrogates cheap.
    """

    values: Floats  # trials by channels by samples
    sample_times_s: Floats
    rate_hz: float
    epoch_s: Span
    baseline_s: Span
    given_hz: Span | None

    @cached_property
    def times_s(self) -> Floats:
        """The times of the envelopes."""
        return self._all_times_s[during(self._all_times_s, self.epoch_s)]

    @cached_property
    def band_hz(self) -> Span:
        peak = _peak_rows(self._morlet.sum(axis=0)[::_MAP_STEP])
        return self.given_hz or _band_hz(_CENTRES_HZ[peak])

    @cached_property
    def morlet_map(self) -> TimeFrequencyMap:
        """The change in amplitude, in percent of the strongest frequency's baseline."""
        amplitude = self._morlet.mean(axis=0, dtype=float).T
        before = amplitude[:, during(self.times_s, self.baseline_s)].mean(axis=1, keepdims=True)
        change = 100 * (amplitude - before) / before.max()
        return TimeFrequencyMap(
            "Morlet map, change from the baseline", "%", self.times_s, _MAP_HZ, change
        )

    def test(self, sign: int, window_s: Span) -> tuple[SurrogateTest, float]:
        """Return the test of the extreme in a window, and its threshold as an amplitude."""
        changes, scale = self._changes
        test = SurrogateTest((sign * changes[:, during(self.times_s, window_s)]).max(axis=1))
        return test, test.threshold * scale

    @cached_property
    def _changes(self) -> tuple[Floats, float]:
        """Each variant's change from its baseline in its own band, and the data's unit of change.

        A change is in units of its band's spread, so that the noisier bands do not hide the others.
        """
        count, length = len(self.values), len(self.times_s)
        shifts = circular_shifts(np.full(count, length))
        if self.given_hz:
            bands_hz, chosen = [self.given_hz], np.zeros(shifts.shape[1], np.intp)
        else:
            maps = reduce(np.add, map(_shifted_maps, self._morlet, shifts))
            centres_hz, chosen = np.unique(_CENTRES_HZ[_peak_rows(maps)], return_inverse=True)
            bands_hz = [*map(_band_hz, centres_hz)]
        envelopes = np.stack([self._band_envelopes(each) for each in bands_hz], axis=1)
        twice = np.lib.stride_tricks.sliding_window_view(np.tile(envelopes, 2), length, axis=2)
        levels = sum(trial[chosen, own] for trial, own in zip(twice, shifts, strict=True)) / count
        levels = np.asarray(levels, float)
        changes = levels - levels[:, during(self.times_s, self.baseline_s)].mean(axis=1)[:, None]
        # Subtracting the evoked response makes the trials slightly alike, and shifting undoes that.
        changes[1:] *= math.sqrt(count / (count - 1))
        spreads = np.sqrt(envelopes.var(axis=2).mean(axis=0))[chosen]
        return changes / spreads[:, None], _RECTIFIED_MEAN * float(spreads[0])

    @cached_property
    def _spectra(self) -> NDArray[np.complex64]:
        length = fft.next_fast_len(self.values.shape[2])
        return np.asarray(fft.rfft(self.values, length) * 2 / length, np.complex64)

    @property
    def _step_hz(self) -> float:
        return self.rate_hz / fft.next_fast_len(self.values.shape[2])

    @cached_property
    def _all_times_s(self) -> Floats:
        width_hz = self.given_hz[1] - self.given_hz[0] if self.given_hz else 0.0
        count = fft.next_fast_len(round(max(_ENVELOPE_RATE_HZ, 3 * width_hz) / self._step_hz))
        return np.asarray(self.sample_times_s[0] + np.arange(count) / count / self._step_hz)

    @cached_property
    def _morlet(self) -> Singles:
        """The wavelet amplitudes, by trial, time and frequency."""
        hz = np.arange(self._spectra.shape[2]) * self._step_hz
        gains = np.exp(-(((hz - _MAP_HZ[:, None]) / _MORLET_WIDTH_HZ) ** 2) / 2)
        return np.stack([*map(self._envelopes, gains, _MAP_HZ)], axis=2)

    def _band_envelopes(self, band_hz: Span) -> Singles:
        gains = _band_gains(band_hz, self.rate_hz, self._step_hz, self._spectra.shape[2])
        return self._envelopes(gains, sum(band_hz) / 2)

    def _envelopes(self, gains: Floats, centre_hz: float) -> Singles:
        """Return each trial's envelope behind a filter, from only the bins around its centre."""
        count = len(self._all_times_s)
        first = max(round(centre_hz / self._step_hz) - count // 2, 0)
        near = slice(first, first + count)
        passed = self._spectra[:, :, near] * gains[near].astype(np.float32)
        envelopes = np.abs(fft.ifft(passed, count, norm="forward")).mean(axis=1)
        return np.asarray(envelopes[:, during(self._all_times_s, self.epoch_s)])


@lru_cache(maxsize=64)
def _band_gains(band_hz: Span, rate_hz: float, step_hz: float, count: int) -> Floats:
    design = butterworth(*band_hz, rate_hz)
    return np.abs(signal.sosfreqz(design, np.arange(count) * step_hz, fs=rate_hz)[1]) ** 2


def _shifted_maps(morlet: Singles, shifts: Indices) -> Singles:
    twice = np.lib.stride_tricks.sliding_window_view(np.tile(morlet, (2, 1)), morlet.shape)
    return np.asarray(twice[shifts, 0, ::_MAP_STEP])


def _peak_rows(maps: Singles) -> Indices:
    """Return the frequency that changes most, in each map of times by frequencies.

    It must change more than both its neighbours if any does. The flank of the mu rhythm, which is
    usually stronger than beta, is then not taken for a peak.
    """
    swings = np.ptp(maps, axis=-2)
    inner = swings[..., 1:-1]
    is_peak = (inner >= swings[..., :-2]) & (inner >= swings[..., 2:])
    return np.asarray(1 + np.where(is_peak, inner, inner - swings.max()).argmax(axis=-1))


def _band_hz(centre_hz: ArrayLike) -> Span:
    centre = float(np.asarray(centre_hz))
    return centre - _HALF_BAND_HZ, centre + _HALF_BAND_HZ


@dataclass(frozen=True, eq=False)
class InducedResponse:
    """The mean rectified amplitude of a rhythm over time, minus its baseline."""

    times_s: Floats
    change: Floats
    baseline_sd: float
    trials: _Trials
    counts: EpochCounts

    @property
    def uncertainty(self) -> float:
        """The expanded uncertainty of any one point."""
        return 2 * self.baseline_sd

    def extreme(
        self, sign: int, window_s: Span, deviations: float = PUBLISHED_DEVIATIONS
    ) -> tuple[float, float, float]:
        """Return the extreme's size, latency and area.

        They are NaN unless it exceeds that many standard deviations of the baseline.
        """
        signed = np.where(during(self.times_s, window_s), sign * self.change, -np.inf)
        at = int(signed.argmax())
        if signed[at] <= deviations * self.baseline_sd:
            return math.nan, math.nan, math.nan
        start, stop = next((a, b) for a, b in true_spans(sign * self.change > 0) if a <= at < b)
        area = np.trapezoid(self.change[start:stop], self.times_s[start:stop])
        return float(self.change[at]), float(self.times_s[at]), float(area)


def induced_change(
    eeg: Signals,
    triggers_s: ArrayLike,
    *,
    region: Sequence[str] | None = None,
    band_hz: Span | None = None,
    epoch_s: Span = (-1.0, 3.0),
    baseline_s: Span = (-1.0, 0.0),
    reject_uv: float | None = REJECT_UV,
    independent: bool = True,
) -> InducedResponse:
    """Return the change in a rhythm around the triggers, with the evoked response removed.

    Without `band_hz`, the band lies around the frequency at which a Morlet map changes most.
    Subtracting the mean of n `independent` trials also removes 1/n of their power, which is
    corrected for.
    """
    eeg.require_frequency(max(_CENTRES_HZ[-1] + _HALF_BAND_HZ, band_hz[1] if band_hz else 0))
    picked = eeg.pick(region)
    epochs = cut_epochs(
        picked, triggers_s, (epoch_s[0] - MARGIN_S, epoch_s[1] + MARGIN_S), reject_uv
    )
    times_s, count = epochs.times_s + picked.delay_s, len(epochs.values)
    values = (epochs.values - epochs.values.mean(axis=0)) * math.sqrt(count / (count - independent))
    if not values.any():
        raise InputError("the region's channels are flat")
    given_hz = (band_hz[0], band_hz[1]) if band_hz else None
    trials = _Trials(values, times_s, eeg.rate_hz, epoch_s, baseline_s, given_hz)
    flat = replace(picked, values=values.reshape(-1, len(times_s))).filtered(*trials.band_hz).values
    analytic = signal.hilbert(flat, fft.next_fast_len(len(times_s)))[:, : len(times_s)]
    level = _RECTIFIED_MEAN * np.abs(analytic).mean(axis=0)
    before, shown = level[during(times_s, baseline_s)], during(times_s, epoch_s)
    change = level[shown] - before.mean()
    return InducedResponse(times_s[shown], change, float(before.std()), trials, epochs.counts)


def induced_beta(
    eeg: Signals,
    triggers_s: ArrayLike,
    *,
    region: Sequence[str] | None = None,
    band_hz: Span | None = None,
    epoch_s: Span = (-1.0, 3.0),
    baseline_s: Span = (-1.0, 0.0),
    suppression_s: Span = (0.1, 0.7),
    rebound_s: Span = (0.5, 2.5),
    rule: Rule | None = None,
    deviations: float = PUBLISHED_DEVIATIONS,
    reject_uv: float | None = REJECT_UV,
) -> Iterator[Result]:
    """Yield the size, latency and area of the beta suppression and rebound.

    Each has a value only if it passes the surrogate test. With `rule="3sd"`, or with other
    `deviations` than three, it must instead exceed that many standard deviations of the baseline.
    """
    if rule not in (None, *get_args(Rule)):
        raise InputError(f"there is no rule {rule!r}; {expected(str(rule), get_args(Rule))}")
    by_sd = rule == "3sd" or (rule is None and deviations != PUBLISHED_DEVIATIONS)
    found = induced_change(
        eeg,
        triggers_s,
        region=region,
        band_hz=band_hz,
        epoch_s=epoch_s,
        baseline_s=baseline_s,
        reject_uv=reject_uv,
    )
    overlap = _overlap_warning(triggers_s, rebound_s[1] - baseline_s[0])
    marks, thresholds = [], []
    for name, sign, window_s in (("suppression", -1, suppression_s), ("rebound", 1, rebound_s)):
        test, threshold = found.trials.test(sign, window_s)
        needed = deviations if by_sd else 0.0 if test.significant else math.inf
        size, latency_s, area = found.extreme(sign, window_s, needed)
        thresholds.append(sign * (deviations * found.baseline_sd if by_sd else threshold))
        marks.append(PeakMark(name, window_s, latency_s, size))
        flags = found.counts.flags + ("not_significant",) * math.isnan(size)
        flags += ("within_chance",) * (math.isfinite(size) and not test.significant)
        flags += ("no_rest",) * bool(overlap)
        yield measurement(
            f"beta_{name}", size, eeg.unit, found.uncertainty, flags=flags, reason=overlap
        )
        yield measurement(f"beta_{name}_latency", latency_s * 1e3, "ms", flags=flags)
        yield measurement(f"beta_{name}_area", area, f"{eeg.unit.replace('u', 'µ')} s", flags=flags)
        yield test.row(f"beta_{name}")
    yield from band_edges("beta_band", found.trials.band_hz, automatic=band_hz is None)
    yield MarkedFigure.of(change_figure(found, eeg.unit, thresholds), marks)
    yield found.trials.morlet_map
    yield from found.counts.rows("induced_beta")


def _overlap_warning(triggers_s: ArrayLike, needed_s: float) -> str | None:
    interval_s = float(np.median(np.diff(np.unique(np.asarray(triggers_s, float)))))
    if interval_s >= needed_s:
        return None
    return f"stimuli are {interval_s:.2g} s apart, so rebound_s overlaps the next baseline"


def change_figure(
    found: InducedResponse, unit: str = "uV", thresholds: Sequence[float] = ()
) -> Figure:
    """Return the response with its lower and upper thresholds, by default the published ones."""
    published = PUBLISHED_DEVIATIONS * found.baseline_sd
    lower, upper = thresholds or (-published, published)
    title = "Induced response in {:g}–{:g} Hz".format(*found.trials.band_hz)
    named: dict[str, ArrayLike] = {
        "change": found.change,
        "+ threshold": upper,
        "− threshold": lower,
    }
    return line_figure(title, ("time (s)", unit.replace("u", "µ")), found.times_s, named)
