"""Event-related desynchronisation (ERD) and synchronisation (ERS) around movements."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from wbsn.errors import InputError
from wbsn.hil.metrology.estimate import mean_of
from wbsn.hil.validation.epochs import REJECT_UV, EpochCounts, usable
from wbsn.hil.validation.output import (
    MarkedFigure,
    PeakMark,
    Result,
    band_edges,
    line_figure,
    measurement,
    scalp_map,
)
from wbsn.hil.validation.signals import Floats, Indices, Mask, Signals, Span, within
from wbsn.hil.validation.significance import SurrogateTest, circular_shifts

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
    detected. Where it has a gap, their times are unknown and the epoch is dropped. `reject_uv`
    applies to the region.
    """
    if baseline_s[1] > 0 or window_s > min(stretch_s, after_s, -baseline_s[0]):
        raise InputError(
            "baseline_s must end before the onset, and window_s must not exceed stretch_s, "
            "after_s or the time from the start of the baseline to the onset"
        )
    if baseline_s[1] - baseline_s[0] < window_s:
        raise InputError(f"baseline_s must be at least as long as window_s, {window_s:g} s")
    spans = np.rint(np.reshape(movements_s, (-1, 2)) * eeg.rate_hz).astype(int)
    present = eeg.present if witness is None else eeg.present & np.isfinite(witness)
    picked = eeg.pick(region)
    spans, counts = _usable_movements(picked, present, spans, (baseline_s[0], after_s), reject_uv)
    baselines = spans[:, :1] + np.rint(np.multiply(baseline_s, eeg.rate_hz)).astype(int)
    times_s, edges = _stretched_windows(
        spans, eeg.rate_hz, -baseline_s[0], stretch_s, after_s, window_s
    )
    moving, after = within(times_s, (0, stretch_s)), np.flatnonzero(times_s > stretch_s)
    shown, marks = {}, []
    for name, band_hz in bands_hz.items():
        eeg.require_frequency(band_hz[1] + _INDIVIDUAL_HALF_BAND_HZ)
        candidates_hz = _individual_bands_hz(band_hz) if individual else [band_hz]
        energy = np.stack([_energy(picked, each).mean(axis=0) for each in candidates_hz])
        chosen, erd_test, ers_test = _tests(energy, baselines, spans, edges[:, after[0] :])
        band_hz = candidates_hz[chosen]
        power, base = (_mean_power(energy[chosen], each) for each in (edges, baselines))
        change = 100 * (power.mean(axis=0) / base.mean() - 1)
        top = after[change[after].argmax()]
        shown[f"{name} {band_hz[0]:g}–{band_hz[1]:g} Hz"] = change
        for what, level, test in (
            ("erd", power[:, moving].mean(axis=1), erd_test),
            ("ers", power[:, top], ers_test),
        ):
            percent, spread = _percent_change(level, base[:, 0])
            yield measurement(
                what, percent, "%", spread, flags=counts.flags + test.flags, band=name
            )
            yield test.row(what, band=name)
        height = change[top] if ers_test.significant else np.nan
        marks.append(PeakMark("ERS", (stretch_s, stretch_s + after_s), times_s[top], height))
        yield from band_edges("erd_band", band_hz, automatic=individual, band=name)
        if eeg.montage:
            energy = _energy(eeg, band_hz)
            during, before = (_mean_power(energy, e).mean(axis=(1, 2)) for e in (spans, baselines))
            title = f"Change of {name} power during movement"
            yield from scalp_map(title, "%", eeg, 100 * (during / before - 1))
    title = f"ERD/ERS, with the movement from 0 to {stretch_s:g} s"
    figure = line_figure(title, ("stretched time (s)", "% of baseline power"), times_s, shown)
    yield MarkedFigure.of(figure, marks)
    yield from counts.rows("erd")


def _usable_movements(
    eeg: Signals, present: Mask, spans: Indices, reach_s: Span, reject_uv: float | None
) -> tuple[Indices, EpochCounts]:
    if not len(spans):
        raise InputError("no movement was found")
    starts, stops = (spans + np.rint(np.multiply(reach_s, eeg.rate_hz)).astype(int)).T
    onsets, offsets = spans.T
    no_rest = ((starts[:, None] < offsets) & (onsets < onsets[:, None])).any(axis=1)
    no_rest &= eeg.in_one_run(starts, stops)
    kept, counts = usable(eeg, starts[~no_rest], stops[~no_rest], present, reject_uv)
    counts = replace(counts, no_rest=int(no_rest.sum()))
    counts.require()
    return spans[~no_rest][kept], counts


def _individual_bands_hz(band_hz: Span) -> list[Span]:
    """Return a narrow band around each whole frequency in the given one."""
    half_hz = _INDIVIDUAL_HALF_BAND_HZ
    centres_hz = np.arange(np.ceil(band_hz[0]), band_hz[1] + 1e-9).tolist() or [sum(band_hz) / 2]
    return [(max(hz - half_hz, 0.5), hz + half_hz) for hz in centres_hz]


def _energy(eeg: Signals, band_hz: Span) -> Floats:
    """Return each channel's running sum of squares in a band, starting from zero."""
    energy = np.nancumsum(np.pad(eeg.filtered(*band_hz).values ** 2, ((0, 0), (1, 0))), axis=1)
    if not energy.any():
        raise InputError("the region's channels are flat")
    return np.asarray(energy)


def _tests(
    energy: Floats, baselines: Indices, spans: Indices, after: Indices
) -> tuple[int, SurrogateTest, SurrogateTest]:
    """Return the row of `energy` that loses most power, and the tests of its ERD and ERS.

    A surrogate shifts each movement's epoch circularly, and then chooses its own band. `after` has
    the edges of the windows that follow each movement. The ERD may have either sign.
    """
    edges = np.hstack([baselines, spans[:, :1], after])
    lengths = edges[:, -1] - edges[:, 0]
    power = np.zeros((len(energy), 1, 1))
    for own, length, shifts in zip(edges, lengths, circular_shifts(lengths), strict=True):
        epoch = energy[:, own[0] : own[-1] + 1] - energy[:, own[:1]]
        twice = np.hstack([epoch[:, :length], epoch + epoch[:, -1:]])
        power = power + _mean_power(twice, own - own[0] + shifts[:, None])
    chosen = (power[:, :, 0] - power[:, :, 2]).argmax(axis=0)
    power = power[chosen, np.arange(len(chosen))]
    with np.errstate(invalid="ignore", divide="ignore"):
        changes = np.log(power[:, 2:] / power[:, :1])
    erd, ers = np.abs(changes[:, 0]), changes[:, 1:].max(axis=1)
    return int(chosen[0]), SurrogateTest(erd), SurrogateTest(ers)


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
    """Return the mean power, in the windows between the edges in each row."""
    return np.asarray(np.diff(energy[..., edges]) / np.maximum(np.diff(edges), 1))


def _percent_change(power: Floats, baseline: Floats) -> tuple[float, float]:
    """Return the change in percent, and its uncertainty from the scatter between movements."""
    ratio = float(power.mean() / baseline.mean())
    return 100 * (ratio - 1), float(
        100 * mean_of(power - ratio * baseline).uncertainty / baseline.mean()
    )
