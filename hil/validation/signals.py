"""The input of every measure: channels on one clock, and the epochs cut from them.

A lost sample is NaN. An epoch that touches a gap is dropped and counted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wbsn._util import extras
from wbsn.errors import InputError
from wbsn.hil.config.parsing import expected
from wbsn.hil.results.record import Condition, Measurement
from wbsn.host.edges import channel_edges
from wbsn.host.recording import Kind, Recording

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Span = tuple[float, float]

MAX_RATE_FRACTION = 0.45  # the highest usable frequency, as a fraction of the sample rate
_PADDING_CYCLES = 3  # cycles of the lowest cutoff frequency, mirrored at each end of a segment


def mne() -> ModuleType:
    """Return the MNE module, or raise an error that says how to install it."""
    return extras.require("mne", "mne")


@dataclass(frozen=True, eq=False)
class Signals:
    """Channels by samples, in µV for electrodes. Sample n was taken at n / rate_hz."""

    labels: tuple[str, ...]
    values: Floats
    rate_hz: float
    delays_s: Floats | None = None  # each channel's conversion delay after the sample time
    montage: str | None = None  # MNE's name for the cap, if the labels are positions on it
    unit: str = "uV"

    @classmethod
    def of(
        cls,
        recording: Recording,
        labels: Sequence[str] | None = None,
        start: int = 0,
        stop: int | None = None,
        *,
        voltage: bool = True,
    ) -> Self:
        """Return channels of a recording, by default all the analog ones.

        With `voltage=False`, each keeps its own unit and is not converted to µV.
        """
        if recording.rate_hz is None:
            raise InputError(f"{recording.name} has no fixed sample rate; give its rate_hz")
        channels = [recording.channels[column] for column in recording.columns(labels)]
        values = (recording.microvolts if voltage else recording.values)(labels, start, stop)
        return cls(
            tuple(channel.label for channel in channels),
            np.ascontiguousarray(values.T),
            recording.rate_hz,
            np.array([channel.delay_s for channel in channels]),
            unit="uV" if voltage else "",
        )

    def __len__(self) -> int:
        return int(self.values.shape[1])

    @property
    def present(self) -> Mask:
        """A mask of the samples that every channel has."""
        return np.asarray(np.isfinite(self.values).all(axis=0))

    @property
    def delay_s(self) -> float:
        """The conversion delay of the channels' mean."""
        return 0.0 if self.delays_s is None else float(self.delays_s.mean())

    def rows(self, labels: Sequence[str] | None) -> list[int]:
        """Return the rows of the named channels, ignoring case. The default is all rows."""
        known = {label.casefold(): row for row, label in enumerate(self.labels)}
        for label in labels or ():
            if label.casefold() not in known:
                raise InputError(f"there is no channel {label!r}; {expected(label, self.labels)}")
        return [known[each.casefold()] for each in labels] if labels else [*range(len(self.labels))]

    def pick(self, labels: Sequence[str] | None) -> Self:
        rows = self.rows(labels)
        return replace(
            self,
            labels=tuple(self.labels[row] for row in rows),
            values=self.values[rows],
            delays_s=None if self.delays_s is None else self.delays_s[rows],
        )

    def mean(self, label: str = "mean") -> Self:
        values = self.values.mean(axis=0, keepdims=True)
        return replace(self, labels=(label,), values=values, delays_s=np.array([self.delay_s]))

    def filtered(self, low_hz: float | None, high_hz: float | None) -> Self:
        """Apply a fourth-order zero-phase Butterworth filter to each segment between gaps."""
        if high_hz is not None and high_hz > MAX_RATE_FRACTION * self.rate_hz:
            high_hz = None  # nothing above it was recorded
        if low_hz is None and high_hz is None:
            return self
        self.require_frequency(low_hz or 0.0)
        values = np.full_like(self.values, np.nan)
        for start, stop in runs(self.present):
            values[:, start:stop] = self._filter(self.values[:, start:stop], low_hz, high_hz)
        return replace(self, values=values)

    def require_frequency(self, frequency_hz: float) -> None:
        if frequency_hz > MAX_RATE_FRACTION * self.rate_hz:
            raise InputError(
                f"{frequency_hz:g} Hz is too high for {self.rate_hz:g} samples a second"
            )

    def to_raw(self) -> Any:
        """Return an MNE Raw in volts.

        A gap becomes zeros under a BAD_gap annotation, which MNE ignores.
        """
        present = self.present
        info = mne().create_info(list(self.labels), self.rate_hz, "eeg")
        raw = mne().io.RawArray(np.where(present, self.values * 1e-6, 0.0), info, verbose="error")
        if self.montage:
            raw.set_montage(self.montage, match_case=False, verbose="error")
        first, stop = runs(~present).T
        # Shorten each annotation slightly, so that rounding cannot make it touch an adjacent epoch.
        onsets_s, lengths_s = (first + 0.1) / self.rate_hz, (stop - first - 0.2) / self.rate_hz
        return raw.set_annotations(mne().Annotations(onsets_s, lengths_s, "BAD_gap"))

    def _filter(self, segment: Floats, low_hz: float | None, high_hz: float | None) -> Floats:
        # MNE's own padding is an odd reflection, which turns any hum at the end into a step.
        length = segment.shape[1]
        pad = min(round(_PADDING_CYCLES * self.rate_hz / (low_hz or high_hz or 1)), length - 1)
        padded = np.pad(segment, ((0, 0), (pad, pad)), "reflect")
        if low_hz:
            padded -= segment.mean(axis=1, keepdims=True)
        design = {"order": 4, "ftype": "butter", "output": "sos", "padlen": 0}
        filtered = mne().filter.filter_data(
            padded, self.rate_hz, low_hz, high_hz, method="iir", iir_params=design, verbose="error"
        )
        return np.asarray(filtered[:, pad : pad + length])


def runs(mask: Mask) -> Indices:
    """Return a row of start and stop for each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def bins_hz(length: int, rate_hz: float) -> Floats:
    return np.asarray(np.fft.rfftfreq(length, 1 / rate_hz), np.float64)


def within(values: Floats, span: Span) -> Mask:
    return (values >= span[0]) & (values <= span[1])


REJECT_UV = 200.0  # peak to peak
MIN_EPOCHS = 2


@dataclass(frozen=True)
class EpochCounts:
    """How many epochs were used, and how many were dropped for each cause."""

    used: int
    gaps: int = 0
    amplitude: int = 0
    outside: int = 0  # reaching past an end of the recording
    crowded: int = 0  # with a baseline that overlaps the previous movement

    @property
    def flags(self) -> tuple[str, ...]:
        return ("gaps",) * bool(self.gaps)

    def require(self, minimum: int = MIN_EPOCHS) -> None:
        if self.used < minimum:
            raise InputError(
                f"{self.used} epochs are left, and {minimum} are needed: {self.gaps} touch a gap, "
                f"{self.amplitude} exceed reject_uv and {self.outside} reach past an end"
                + f"; in {self.crowded} the baseline is not at rest"
                * bool(self.crowded)
            )

    def rows(self, of: str, **conditions: Condition) -> Iterator[Measurement]:
        counts = {"gap": self.gaps, "amplitude": self.amplitude, "ends": self.outside}
        counts["no_rest"] = self.crowded
        shared = {"of": of, **conditions}
        yield Measurement(name="epochs_used", value=self.used, unit="count", conditions=shared)
        for cause, count in counts.items():
            if count or cause == "gap":
                why = {**shared, "cause": cause}
                yield Measurement(name="epochs_dropped", value=count, unit="count", conditions=why)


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
            f"{span_s[0]:g} to {span_s[1]:g} s holds under three samples of the epoch, "
            f"which runs from {times_s[0]:.3g} to {times_s[-1]:.3g} s"
        )
    return inside


def trigger_times_s(recording: Recording, source: str = "sync") -> Floats:
    """Return the trigger times, counted from the recording's first sample.

    `source` is a channel for its rising edges, "CHANNEL=CODE" for each start of that code, or
    "events" or "events:TEXT". A digital edge happened at some time since the previous sample, so
    half a sample is subtracted.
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


def cut_epochs(
    signals: Signals, triggers_s: ArrayLike, span_s: Span, reject_uv: float | None = REJECT_UV
) -> Epochs:
    """Return the epochs around the triggers.

    Their time axis is corrected for triggers that fall between samples.
    """
    positions = np.asarray(triggers_s, float) * signals.rate_hz
    if not len(positions):
        raise InputError("there are no triggers")
    if span_s[1] - span_s[0] > len(signals) / signals.rate_hz:
        raise InputError(f"an epoch of {span_s[1] - span_s[0]:g} s is longer than the recording")
    samples, numbers = np.unique(np.floor(positions + 0.501).astype(int), return_index=True)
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
    counts = EpochCounts(len(found), gaps, len(causes) - gaps - outside, outside)
    counts.require()
    offset_s = np.mean((samples - positions[numbers])[found.selection]) / signals.rate_hz
    values = found.get_data(copy=False) * 1e6
    return Epochs(values, found.times + offset_s, numbers[found.selection], counts)


@dataclass(frozen=True, eq=False)
class Windows:
    """Evenly spaced epochs. They overlap, so they are sliced one at a time to save memory."""

    starts: Indices
    length: int
    counts: EpochCounts

    def of(self, values: Floats) -> Iterator[Floats]:
        return (values[..., start : start + self.length] for start in self.starts)


def sliding_windows(
    signals: Signals,
    epoch_s: float,
    overlap_s: float,
    *,
    reject_uv: float | None = None,
    present: Mask | None = None,
    wanted: Mask | None = None,
) -> Windows:
    """Return the evenly spaced epochs that touch no gap and stay within `reject_uv`.

    `present` marks the samples that a second signal has. An epoch that is not entirely inside
    `wanted` is neither used nor counted as dropped.
    """
    length = round(epoch_s * signals.rate_hz)
    hop = length - round(overlap_s * signals.rate_hz)
    if length < 8 or not 0 < hop <= length:
        raise InputError("an epoch needs eight samples, and must be longer than its overlap")
    if length > len(signals):
        seconds = len(signals) / signals.rate_hz
        raise InputError(f"an epoch of {epoch_s:g} s is longer than the recording, {seconds:.3g} s")
    starts = np.arange(0, len(signals) - length + 1, hop)
    if wanted is not None:
        starts = starts[all_true_between(wanted, starts, starts + length)]
    present = signals.present if present is None else signals.present & present
    whole = starts[all_true_between(present, starts, starts + length)]
    kept = whole[
        [within_reject_limit(signals.values[:, at : at + length], reject_uv) for at in whole]
    ]
    return Windows(
        kept, length, EpochCounts(len(kept), len(starts) - len(whole), len(whole) - len(kept))
    )


def within_reject_limit(values: Floats, reject_uv: float | None) -> bool:
    return reject_uv is None or bool(np.ptp(values, axis=-1).max() <= reject_uv)


def all_true_between(mask: Mask, starts: Indices, stops: Indices) -> Mask:
    """Return whether the mask is true throughout each range from start to stop."""
    misses = np.concatenate([[0], np.cumsum(~mask)])
    return np.asarray(misses[stops] == misses[starts])
