"""Cutting signals into epochs. One that touches a gap is dropped and counted."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from wbsn.errors import InputError
from wbsn.hil.config.parsing import expected
from wbsn.hil.results.record import Condition, Measurement
from wbsn.hil.validation.signals import Floats, Indices, Mask, Signals, Span, mne, within
from wbsn.host.edges import channel_edges
from wbsn.host.recording import Kind, Recording

REJECT_UV = 200.0  # peak to peak
FEWEST = 2


@dataclass(frozen=True)
class Tally:
    used: int
    gaps: int = 0
    amplitude: int = 0
    outside: int = 0  # reaching past an end of the recording
    crowded: int = 0  # with a baseline that the movement before reaches into

    @property
    def flags(self) -> tuple[str, ...]:
        return ("gaps",) * bool(self.gaps)

    def require(self, fewest: int = FEWEST) -> None:
        if self.used < fewest:
            raise InputError(
                f"{self.used} epochs are left, and it takes {fewest}: {self.gaps} touch a gap, "
                f"{self.amplitude} exceed reject_uv and {self.outside} reach past an end"
                + f"; in {self.crowded} the baseline is not at rest"
                * bool(self.crowded)
            )

    def rows(self, of: str, **conditions: Condition) -> Iterator[Measurement]:
        counts = {"gap": self.gaps, "amplitude": self.amplitude, "ends": self.outside}
        counts["no_rest"] = self.crowded
        about = {"of": of, **conditions}
        yield Measurement(name="epochs_used", value=self.used, unit="count", conditions=about)
        for cause, count in counts.items():
            if count or cause == "gap":
                why = {**about, "cause": cause}
                yield Measurement(name="epochs_dropped", value=count, unit="count", conditions=why)


@dataclass(frozen=True, eq=False)
class Epochs:
    values: Floats  # epochs by channels by samples
    times_s: Floats  # from the trigger
    kept: Indices  # which of the triggers each epoch belongs to
    tally: Tally

    def during(self, span_s: Span) -> Mask:
        return during(self.times_s, span_s)


def during(times_s: Floats, span_s: Span) -> Mask:
    inside = within(times_s, span_s)
    if inside.sum() < 3:
        raise InputError(
            f"{span_s[0]:g} to {span_s[1]:g} s holds under three samples of the epoch, "
            f"which runs from {times_s[0]:.3g} to {times_s[-1]:.3g} s"
        )
    return inside


def trigger_times_s(recording: Recording, source: str = "sync") -> Floats:
    """The rises of a channel, the starts of "CHANNEL=CODE", or "events" or "events:TEXT".

    A digital line rose at some time since the sample before, so half a sample is taken off.
    """
    labels = {label.casefold(): label for label in recording.labels}
    name, _, code = source.rpartition("=")
    half_s = 0.5 / recording.rate_hz if recording.rate_hz else 0.0
    if (label := labels.get(source.casefold())) is not None:
        channel = recording.channels[recording.columns([label])[0]]
        times_s = channel_edges(recording, label).rising_s + channel.delay_s
        times_s -= 0.0 if channel.kind is Kind.ANALOG else half_s
    elif (label := labels.get(name.casefold())) is not None and code.strip().isdecimal():
        codes = recording.values([label])[:, 0]
        begins = (codes[1:] == int(code)) & (codes[:-1] != int(code)) & np.isfinite(codes[:-1])
        times_s = recording.times_s(1)[begins] - half_s
    elif source.partition(":")[0].casefold() == "events":
        text = source.partition(":")[2].casefold()
        times_s = np.array([e.time_s for e in recording.events if text in ("", e.text.casefold())])
    else:
        choices = expected(source, [*recording.labels, "events", "events:TEXT"])
        raise InputError(f"there is no channel {source!r} to take triggers from; {choices}")
    return np.asarray(np.unique(times_s) - recording.start_s)


def cut(
    signals: Signals, triggers_s: ArrayLike, span_s: Span, reject_uv: float | None = REJECT_UV
) -> Epochs:
    """Epochs around triggers. Their time axis allows for triggers that lie between samples."""
    places = np.asarray(triggers_s, float) * signals.rate_hz
    if not len(places):
        raise InputError("there are no triggers")
    if span_s[1] - span_s[0] > len(signals) / signals.rate_hz:
        raise InputError(f"an epoch of {span_s[1] - span_s[0]:g} s is longer than the recording")
    samples, numbers = np.unique(np.floor(places + 0.501).astype(int), return_index=True)
    found = mne().Epochs(
        signals.to_raw(),
        np.column_stack([samples, 0 * samples, 0 * samples + 1]),
        tmin=span_s[0],
        tmax=span_s[1],
        baseline=None,
        reject=None if reject_uv is None else {"eeg": reject_uv * 1e-6},
        preload=True,
        verbose="error",
    )
    causes = [log[0] for log in found.drop_log if log]
    gaps, outside = causes.count("BAD_gap"), causes.count("NO_DATA") + causes.count("TOO_SHORT")
    tally = Tally(len(found), gaps, len(causes) - gaps - outside, outside)
    tally.require()
    late_s = np.mean((samples - places[numbers])[found.selection]) / signals.rate_hz
    values = found.get_data(copy=False) * 1e6
    return Epochs(values, found.times + late_s, numbers[found.selection], tally)


@dataclass(frozen=True, eq=False)
class Windows:
    """Epochs at even steps. They overlap, so they are cut one at a time."""

    starts: Indices
    length: int
    tally: Tally

    def of(self, values: Floats) -> Iterator[Floats]:
        return (values[..., start : start + self.length] for start in self.starts)


def slide(
    signals: Signals,
    epoch_s: float,
    overlap_s: float,
    *,
    reject_uv: float | None = None,
    present: Mask | None = None,
    wanted: Mask | None = None,
) -> Windows:
    """`present` marks a second signal's samples. Epochs not wholly `wanted` are not counted."""
    length = round(epoch_s * signals.rate_hz)
    hop = length - round(overlap_s * signals.rate_hz)
    if length < 8 or not 0 < hop <= length:
        raise InputError("an epoch needs eight samples, and must be longer than its overlap")
    if length > len(signals):
        seconds = len(signals) / signals.rate_hz
        raise InputError(f"an epoch of {epoch_s:g} s is longer than the recording, {seconds:.3g} s")
    starts = np.arange(0, len(signals) - length + 1, hop)
    if wanted is not None:
        starts = starts[wholly(wanted, starts, starts + length)]
    present = signals.present if present is None else signals.present & present
    whole = starts[wholly(present, starts, starts + length)]
    kept = whole[[is_calm(signals.values[:, at : at + length], reject_uv) for at in whole]]
    return Windows(kept, length, Tally(len(kept), len(starts) - len(whole), len(whole) - len(kept)))


def is_calm(values: Floats, reject_uv: float | None) -> bool:
    return reject_uv is None or bool(np.ptp(values, axis=-1).max() <= reject_uv)


def wholly(mask: Mask, starts: Indices, stops: Indices) -> Mask:
    """Which of these stretches lie where the mask is true throughout."""
    misses = np.concatenate([[0], np.cumsum(~mask)])
    return np.asarray(misses[stops] == misses[starts])
