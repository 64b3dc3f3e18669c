"""Event-related changes in the strength of EEG rhythms.

`induced_beta` measures the suppression and rebound of the beta rhythm after a stimulus. `erd_ers`
measures desynchronisation and synchronisation around movements of varying length.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, signal

from wbsn.errors import InputError
from wbsn.hil.metrology.estimate import mean_of
from wbsn.hil.results.record import Figure
from wbsn.hil.validation.output import Result, TimeFrequencyMap, line_figure, measurement, scalp_map
from wbsn.hil.validation.signals import (
    REJECT_UV,
    EpochCounts,
    Floats,
    Indices,
    Mask,
    Signals,
    Span,
    all_true_between,
    bins_hz,
    cut_epochs,
    during,
    mne,
    runs,
    within,
    within_reject_limit,
)

_BETA_HZ = np.arange(13.0, 31.0)
_MIN_HALF_BAND_HZ = 4.0
MARGIN_S = 0.5  # Epochs are extended by this much, because filters and wavelets ring.
_MAP_RATE_HZ = 64.0
_RECTIFIED_MEAN = 2 / math.pi  # the mean of a rectified sine of amplitude 1


@dataclass(frozen=True, eq=False)
class InducedResponse:
    """The mean rectified amplitude of a rhythm over time, minus its baseline."""

    times_s: Floats
    change: Floats
    threshold: float
    uncertainty: float  # of any one point: twice the SD of the baseline
    band_hz: Span
    morlet: TimeFrequencyMap
    counts: EpochCounts

    def extreme(self, sign: int, window_s: Span) -> tuple[float, float, float]:
        """Return the extreme's size, latency and area, or NaN if it is within the threshold."""
        signed = np.where(during(self.times_s, window_s), sign * self.change, -np.inf)
        at = int(signed.argmax())
        if signed[at] <= self.threshold:
            return math.nan, math.nan, math.nan
        start, stop = next(run for run in runs(sign * self.change > 0) if run[0] <= at < run[1])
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
    deviations: float = 3.0,
    reject_uv: float | None = REJECT_UV,
    independent: bool = True,
) -> InducedResponse:
    """Return the change in a rhythm around the triggers, with the evoked response removed.

    Without `band_hz`, the band is the one in which a Morlet map changes most. Subtracting the mean
    of n `independent` trials also removes 1/n of their power, which is corrected for.
    """
    eeg.require_frequency(max(_BETA_HZ[-1] + _MIN_HALF_BAND_HZ, band_hz[1] if band_hz else 0))
    picked = eeg.pick(region)
    epochs = cut_epochs(
        picked, triggers_s, (epoch_s[0] - MARGIN_S, epoch_s[1] + MARGIN_S), reject_uv
    )
    times_s, count = epochs.times_s + picked.delay_s, len(epochs.values)
    trials = (epochs.values - epochs.values.mean(axis=0)) * math.sqrt(count / (count - independent))
    morlet = _morlet(trials, times_s, picked, epoch_s, baseline_s)
    band_hz = band_hz or _individual_band_hz(morlet)
    flat = replace(picked, values=trials.reshape(-1, len(times_s))).filtered(*band_hz).values
    analytic = signal.hilbert(flat, fft.next_fast_len(len(times_s)))[:, : len(times_s)]
    level = _RECTIFIED_MEAN * np.abs(analytic).mean(axis=0)
    before, shown = level[during(times_s, baseline_s)], during(times_s, epoch_s)
    change, sd = level[shown] - before.mean(), float(before.std())
    return InducedResponse(
        times_s[shown], change, deviations * sd, 2 * sd, band_hz, morlet, epochs.counts
    )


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
    deviations: float = 3.0,
    reject_uv: float | None = REJECT_UV,
) -> Iterator[Result]:
    """Yield the size, latency and area of the beta suppression and rebound.

    Each is significant only if it exceeds `deviations` standard deviations of the baseline.
    """
    found = induced_change(
        eeg,
        triggers_s,
        region=region,
        band_hz=band_hz,
        epoch_s=epoch_s,
        baseline_s=baseline_s,
        deviations=deviations,
        reject_uv=reject_uv,
    )
    crowded = _overlap_warning(triggers_s, rebound_s[1] - baseline_s[0])
    for name, sign, window_s in (("suppression", -1, suppression_s), ("rebound", 1, rebound_s)):
        size, latency_s, area = found.extreme(sign, window_s)
        flags = found.counts.flags + ("not_significant",) * math.isnan(size)
        flags += ("no_rest",) * bool(crowded)
        yield measurement(
            f"beta_{name}", size, eeg.unit, found.uncertainty, flags=flags, reason=crowded
        )
        yield measurement(f"beta_{name}_latency", latency_s * 1e3, "ms", flags=flags)
        yield measurement(f"beta_{name}_area", area, f"{eeg.unit.replace('u', 'µ')} s", flags=flags)
    yield change_figure(found, eeg.unit)
    yield found.morlet
    yield from found.counts.rows("induced_beta")


def _overlap_warning(triggers_s: ArrayLike, needed_s: float) -> str | None:
    interval_s = float(np.median(np.diff(np.unique(np.asarray(triggers_s, float)))))
    if interval_s >= needed_s:
        return None
    return (
        f"stimuli are {interval_s:.2g} s apart, so one's rebound_s reaches the next one's baseline"
    )


def change_figure(found: InducedResponse, unit: str = "uV") -> Figure:
    title = f"Induced response in {found.band_hz[0]:g}–{found.band_hz[1]:g} Hz"
    named: dict[str, ArrayLike] = {
        "change": found.change,
        "+ threshold": found.threshold,
        "− threshold": -found.threshold,
    }
    return line_figure(title, ("time (s)", unit.replace("u", "µ")), found.times_s, named)


def _morlet(
    trials: Floats, times_s: Floats, eeg: Signals, epoch_s: Span, baseline_s: Span
) -> TimeFrequencyMap:
    """Return the change in amplitude, in percent of the strongest frequency's baseline."""
    step = max(int(eeg.rate_hz / _MAP_RATE_HZ), 1)
    power = mne().time_frequency.tfr_array_morlet(
        trials, eeg.rate_hz, _BETA_HZ, _BETA_HZ / 2, decim=step, output="avg_power", verbose="error"
    )
    amplitude, times_s = np.sqrt(power.mean(axis=0)), times_s[::step]
    before = amplitude[:, during(times_s, baseline_s)].mean(axis=1, keepdims=True)
    if not before.any():
        raise InputError("the region's channels are flat")
    shown = during(times_s, epoch_s)
    change = 100 * (amplitude - before)[:, shown] / before.max()
    return TimeFrequencyMap("Morlet map, less its baseline", "%", times_s[shown], _BETA_HZ, change)


def _individual_band_hz(morlet: TimeFrequencyMap) -> Span:
    """Return the band around the frequency that changes most, out to half of that change."""
    swing = np.ptp(morlet.values, axis=1)
    at = int(swing.argmax())
    start, stop = next(run for run in runs(swing >= swing[at] / 2) if run[0] <= at < run[1])
    return (
        float(min(_BETA_HZ[start], _BETA_HZ[at] - _MIN_HALF_BAND_HZ)),
        float(max(_BETA_HZ[stop - 1], _BETA_HZ[at] + _MIN_HALF_BAND_HZ)),
    )


RHYTHMS_HZ: Mapping[str, Span] = {"mu": (8.0, 13.0), "beta": (15.0, 25.0)}
_INDIVIDUAL_HALF_BAND_HZ = 2.0


def erd_ers(
    eeg: Signals,
    movements_s: Floats,
    *,
    region: Sequence[str] | None = None,
    bands_hz: Mapping[str, Span] = RHYTHMS_HZ,
    individual: bool = False,
    baseline_s: Span = (-2.0, -1.0),
    stretch_s: float = 5.0,
    after_s: float = 2.0,
    window_s: float = 0.5,
    reject_uv: float | None = REJECT_UV,
    witness: Floats | None = None,
) -> Iterator[Result]:
    """Yield the change in each band's power: its mean during movement and its maximum afterwards.

    `movements_s` has rows of onset and offset. With `individual`, each band is narrowed to ± 2 Hz
    around the frequency that loses most power. `witness` is the signal in which the movements were
    detected. Where it has a gap, their times are unknown and the epoch is dropped.
    """
    if baseline_s[1] > 0 or window_s > min(stretch_s, after_s, -baseline_s[0]):
        raise InputError("the baseline must end before the onset, and each phase hold a window")
    if baseline_s[1] - baseline_s[0] < window_s:
        raise InputError(f"the baseline must last a window, {window_s:g} s, or longer")
    spans = np.rint(np.reshape(movements_s, (-1, 2)) * eeg.rate_hz).astype(int)
    present = eeg.present if witness is None else eeg.present & np.isfinite(witness)
    spans, counts = _usable_movements(eeg, present, spans, (baseline_s[0], after_s), reject_uv)
    baselines = spans[:, :1] + np.rint(np.multiply(baseline_s, eeg.rate_hz)).astype(int)
    times_s, edges = _stretched_windows(
        spans, eeg.rate_hz, -baseline_s[0], stretch_s, after_s, window_s
    )
    moving, rows, shown = within(times_s, (0, stretch_s)), eeg.rows(region), {}
    for name, band_hz in bands_hz.items():
        eeg.require_frequency(band_hz[1] + _INDIVIDUAL_HALF_BAND_HZ)
        if individual:
            band_hz = _most_suppressed_band_hz(eeg.pick(region), baselines, spans, band_hz)
        energy = np.nancumsum(np.pad(eeg.filtered(*band_hz).values ** 2, ((0, 0), (1, 0))), axis=1)
        power, before = _mean_power(energy, edges), _mean_power(energy, baselines)
        region_power, base = power[rows].mean(axis=0), before[rows].mean(axis=0)[:, 0]
        change = 100 * (region_power.mean(axis=0) / base.mean() - 1)
        top = int(np.where(times_s > stretch_s, change, -np.inf).argmax())
        shown[f"{name} {band_hz[0]:g}–{band_hz[1]:g} Hz"] = change
        for what, level in (
            ("erd", region_power[:, moving].mean(axis=1)),
            ("ers", region_power[:, top]),
        ):
            percent, spread = _percent_change(level, base)
            flags = counts.flags + ("not_significant",) * (abs(percent) <= spread)
            yield measurement(what, percent, "%", spread, flags=flags, band=name)
        each = 100 * (power[:, :, moving].mean(axis=(1, 2)) / before.mean(axis=(1, 2)) - 1)
        yield from scalp_map(f"Change of {name} power during movement", "%", eeg, each)
    title = f"ERD/ERS, with the movement from 0 to {stretch_s:g} s"
    yield line_figure(title, ("stretched time (s)", "% of baseline power"), times_s, shown)
    yield from counts.rows("erd")


def _usable_movements(
    eeg: Signals, present: Mask, spans: Indices, reach_s: Span, reject_uv: float | None
) -> tuple[Indices, EpochCounts]:
    if not len(spans):
        raise InputError("no movement was found")
    starts, stops = (spans + np.rint(np.multiply(reach_s, eeg.rate_hz)).astype(int)).T
    inside = np.flatnonzero((starts >= 0) & (stops <= len(eeg)))
    whole = inside[all_true_between(present, starts[inside], stops[inside])]
    rested = [
        n for n in whole if not ((starts[n] < spans[:, 1]) & (spans[:, 0] < spans[n, 0])).any()
    ]
    kept = [
        n for n in rested if within_reject_limit(eeg.values[:, starts[n] : stops[n]], reject_uv)
    ]
    counts = EpochCounts(
        len(kept),
        gaps=len(inside) - len(whole),
        amplitude=len(rested) - len(kept),
        outside=len(spans) - len(inside),
        crowded=len(whole) - len(rested),
    )
    counts.require()
    return spans[kept], counts


def _stretched_windows(
    spans: Indices, rate_hz: float, before_s: float, stretch_s: float, after_s: float, step_s: float
) -> tuple[Floats, Indices]:
    """Return the windows' centres in stretched time, and their edges in samples per movement."""
    leading = np.arange(-int(before_s / step_s + 1e-9), 0) * step_s
    shares = np.linspace(0, 1, round(stretch_s / step_s) + 1)
    trailing = np.arange(1, int(after_s / step_s + 1e-9) + 1) * step_s
    onsets, offsets = spans[:, :1], spans[:, 1:]
    edges = [onsets + leading * rate_hz, onsets + shares * (offsets - onsets)]
    edges.append(offsets + trailing * rate_hz)
    times_s = np.concatenate([leading, shares * stretch_s, stretch_s + trailing])
    return (times_s[1:] + times_s[:-1]) / 2, np.rint(np.hstack(edges)).astype(int)


def _mean_power(energy: Floats, edges: Indices) -> Floats:
    """Return the mean power, indexed by channel, movement and window."""
    return np.asarray(np.diff(energy[:, edges]) / np.maximum(np.diff(edges), 1))


def _percent_change(power: Floats, baseline: Floats) -> tuple[float, float]:
    """Return the change in percent, and its uncertainty from the scatter between movements."""
    ratio = float(power.mean() / baseline.mean())
    return 100 * (ratio - 1), float(
        100 * mean_of(power - ratio * baseline).uncertainty / baseline.mean()
    )


def _most_suppressed_band_hz(
    eeg: Signals, baselines: Indices, spans: Indices, band_hz: Span
) -> Span:
    length = round(eeg.rate_hz)  # gives bins 1 Hz apart

    def density(segments: Indices) -> Floats:
        parts = (eeg.values[:, start:stop] for start, stop in segments)
        each = [signal.welch(p, nperseg=min(length, p.shape[1]), nfft=length)[1] for p in parts]
        return np.asarray(np.mean(each, axis=(0, 1)))

    hz = bins_hz(length, eeg.rate_hz)
    loss = np.where(within(hz, band_hz), density(baselines) - density(spans), -np.inf)
    centre_hz = max(float(hz[loss.argmax()]), _INDIVIDUAL_HALF_BAND_HZ + 0.5)
    return centre_hz - _INDIVIDUAL_HALF_BAND_HZ, centre_hz + _INDIVIDUAL_HALF_BAND_HZ
