"""Cutting signals into epochs. One that touches a gap or is too large is dropped and counted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from wbsn.errors import InputError
from wbsn.hil.results.record import Condition, Measurement
from wbsn.hil.validation.signals import Floats, Indices, Mask, Signals, Span, within

_BLOCK_VALUES = 1 << 18
_CHANNELS_NAMED = 4
REJECT_UV = 200.0  # peak to peak
MIN_EPOCHS = 2


@dataclass(frozen=True)
class EpochCounts:
    """How many epochs were used, and how many were dropped for each cause."""

    used: int
    gaps: int = 0
    amplitude: int = 0
    outside: int = 0  # reaching past an end of the recording
    no_rest: int = 0  # with a baseline that overlaps the previous movement
    over_limit: str = ""  # the channels that exceeded reject_uv, and how often

    @property
    def flags(self) -> tuple[str, ...]:
        return ("gaps",) * bool(self.gaps)

    def require(self, minimum: int = MIN_EPOCHS) -> None:
        if self.used < minimum:
            raise InputError(
                f"{self.used} epochs are left, and {minimum} are needed: {self.gaps} touch a gap, "
                f"{self.amplitude} exceed reject_uv and {self.outside} extend outside the recording"
                + f"; in {self.no_rest} the baseline is not at rest" * bool(self.no_rest)
                + f"; {self.over_limit}" * bool(self.over_limit)
            )

    def rows(self, of: str, **conditions: Condition) -> Iterator[Measurement]:
        counts = {"gap": self.gaps, "amplitude": self.amplitude, "ends": self.outside}
        counts["no_rest"] = self.no_rest
        shared = {"of": of, **conditions}
        yield Measurement(name="epochs_used", value=self.used, unit="count", conditions=shared)
        for cause, count in counts.items():
            if count or cause == "gap":
                why = {**shared, "cause": cause}
                reason = self.over_limit if cause == "amplitude" else None
                yield Measurement(
                    name="epochs_dropped", value=count, unit="count", conditions=why, reason=reason
                )


@dataclass(frozen=True, eq=False)
class Epochs:
    values: Floats  # epochs by channels by samples
    times_s: Floats  # from the trigger
    kept: Indices  # which of the triggers each epoch belongs to
    counts: EpochCounts

    def during(self, span_s: Span) -> Mask:
        return during(self.times_s, span_s)


def during(times_s: Floats, span_s: Span) -> Mask:
    inside = within(times_s, span_s)
    if inside.sum() < 3:
        raise InputError(
            f"{span_s[0]:g} to {span_s[1]:g} s holds fewer than three samples of the epoch, "
            f"which runs from {times_s[0]:.3g} to {times_s[-1]:.3g} s"
        )
    return inside


def cut_epochs(
    signals: Signals,
    triggers_s: ArrayLike,
    span_s: Span,
    reject_uv: float | None = REJECT_UV,
    reject_channels: Sequence[str] | None = None,
) -> Epochs:
    """Return the epochs around the triggers. `reject_uv` applies to `reject_channels`, or to all.

    Their time axis is corrected for triggers that fall between samples.
    """
    positions = np.asarray(triggers_s, float) * signals.rate_hz
    if not len(positions):
        raise InputError("there are no triggers")
    if span_s[1] - span_s[0] > len(signals) / signals.rate_hz:
        raise InputError(f"an epoch of {span_s[1] - span_s[0]:g} s is longer than the recording")
    samples, numbers = np.unique(np.floor(positions + 0.501).astype(int), return_index=True)
    offsets = np.arange(round(span_s[0] * signals.rate_hz), round(span_s[1] * signals.rate_hz) + 1)
    starts, stops = samples + offsets[0], samples + offsets[-1] + 1
    judged = signals.pick(reject_channels) if reject_channels else signals
    kept, counts = usable(judged, starts, stops, signals.present, reject_uv)
    counts.require()
    late = np.mean((samples - positions[numbers])[kept])
    values = np.stack([signals.values[:, starts[each] : stops[each]] for each in kept])
    return Epochs(values, (offsets + late) / signals.rate_hz, numbers[kept], counts)


def usable(
    signals: Signals, starts: Indices, stops: Indices, present: Mask, reject_uv: float | None
) -> tuple[Indices, EpochCounts]:
    """Return which ranges of samples lie in one run, touch no gap and stay within `reject_uv`."""
    inside = np.flatnonzero(signals.in_one_run(starts, stops))
    whole = inside[all_true_between(present, starts[inside], stops[inside])]
    over = np.zeros((len(whole), len(signals.labels)), bool)
    if reject_uv is not None:
        for row, each in enumerate(whole):
            part = signals.values[:, starts[each] : stops[each]]
            over[row] = part.max(axis=1) - part.min(axis=1) > reject_uv
    kept = whole[~over.any(axis=1)]
    return kept, EpochCounts(
        len(kept),
        gaps=len(inside) - len(whole),
        amplitude=len(whole) - len(kept),
        outside=len(starts) - len(inside),
        over_limit=_over_limit_text(signals.labels, over.sum(axis=0)),
    )


def _over_limit_text(labels: Sequence[str], counts: Indices) -> str:
    worst = [row for row in np.argsort(-counts, kind="stable") if counts[row]]
    named = ", ".join(f"{labels[row]} in {counts[row]}" for row in worst[:_CHANNELS_NAMED])
    others = f" and {len(worst) - _CHANNELS_NAMED} more" * (len(worst) > _CHANNELS_NAMED)
    return f"over reject_uv: {named}{others}" if worst else ""


@dataclass(frozen=True, eq=False)
class Windows:
    """Evenly spaced epochs. They overlap, so they are cut a few at a time to save memory."""

    starts: Indices
    length: int
    counts: EpochCounts

    def of(self, values: Floats) -> Iterator[Floats]:
        return (values[..., start : start + self.length] for start in self.starts)

    def batches(self, values: Floats) -> Iterator[Floats]:
        """Yield the epochs of `values` in arrays of channels by epochs by samples."""
        view = np.lib.stride_tricks.sliding_window_view(values, self.length, axis=1)
        step = max(_BLOCK_VALUES // (len(values) * self.length), 1)
        return (view[:, self.starts[at : at + step]] for at in range(0, len(self.starts), step))


def sliding_windows(
    signals: Signals,
    epoch_s: float,
    overlap_s: float,
    *,
    reject_uv: float | None = None,
    present: Mask | None = None,
    wanted: Mask | None = None,
) -> Windows:
    """Return the evenly spaced epochs of each run that touch no gap and stay within `reject_uv`.

    `present` marks the samples that a second signal has. An epoch that is not entirely inside
    `wanted` is neither used nor counted as dropped.
    """
    length = round(epoch_s * signals.rate_hz)
    hop = length - round(overlap_s * signals.rate_hz)
    if length < 8 or not 0 < hop <= length:
        raise InputError(
            "an epoch needs at least eight samples, and must be longer than its overlap"
        )
    if length > (longest := max(map(len, signals.run_samples))):
        seconds = longest / signals.rate_hz
        raise InputError(f"an epoch of {epoch_s:g} s is longer than the recording, {seconds:.3g} s")
    starts = np.concatenate(
        [np.arange(run.start, run.stop - length + 1, hop) for run in signals.run_samples]
    )
    if wanted is not None:
        starts = starts[all_true_between(wanted, starts, starts + length)]
    present = signals.present if present is None else signals.present & present
    kept, counts = usable(signals, starts, starts + length, present, reject_uv)
    return Windows(starts[kept], length, counts)


def all_true_between(mask: Mask, starts: Indices, stops: Indices) -> Mask:
    """Return whether the mask is true throughout each range from start to stop."""
    misses = np.concatenate([[0], np.cumsum(~mask)])
    return np.asarray(misses[stops] == misses[starts])
