"""The input of every measure: channels on one clock, and trigger times. A lost sample is NaN."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from types import ModuleType
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from wbsn._util import extras
from wbsn.errors import InputError
from wbsn.hil.config.parsing import expected
from wbsn.host.edges import channel_edges
from wbsn.host.recording import Event, Kind, Recording

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Span = tuple[float, float]

MAX_RATE_FRACTION = 0.45  # the highest usable frequency, as a fraction of the sample rate
_PADDING_CYCLES = 3  # cycles of the lowest cutoff frequency, mirrored at each end of a segment


def mne() -> ModuleType:
    """Return the MNE module, or raise an error that says how to install it."""
    return extras.require("mne", "mne")


@lru_cache
def standard_montage(name: str) -> Any:
    """Return one of the montages that ship with MNE. It is shared, so it must not be changed."""
    return mne().channels.make_standard_montage(name)


@dataclass(frozen=True, eq=False)
class Signals:
    """Channels by samples, in µV for electrodes. Sample n was taken at n / rate_hz."""

    labels: tuple[str, ...]
    values: Floats
    rate_hz: float
    delays_s: Floats | None = None  # each channel's conversion delay after the sample time
    montage: str | None = None  # MNE's name for the cap, if the labels are positions on it
    unit: str = "uV"
    joins: tuple[int, ...] = ()  # the NaN samples that separate pooled runs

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

    @classmethod
    def pooled(cls, runs: Sequence[Self]) -> Self:
        """Return runs end to end, with the channels that all of them have.

        One NaN sample separates each from the next, so that no filter or epoch spans two.
        """
        first = runs[0]
        if len(runs) == 1:
            return first
        shared = [each for each in first.labels if all(find_label(each, r.labels) for r in runs)]
        if not shared:
            raise InputError("the runs have no channel in common")
        separator = np.full((len(shared), 1), np.nan)
        parts = [part for run in runs for part in (separator, run.pick(shared).values)]
        joins = np.cumsum([len(run) + 1 for run in runs[:-1]]) - 1
        return replace(first.pick(shared), values=np.hstack(parts[1:]), joins=tuple(joins.tolist()))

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

    @property
    def run_samples(self) -> list[range]:
        """The samples of each pooled run."""
        return [range(a + 1, b) for a, b in pairwise((-1, *self.joins, len(self)))]

    def rows(self, labels: Sequence[str] | None) -> list[int]:
        """Return the rows of the named channels, ignoring case and padding. The default is all."""
        rows = []
        for name in labels or ():
            if (label := find_label(name, self.labels)) is None:
                raise InputError(f"there is no channel {name!r}; {expected(name, self.labels)}")
            rows.append(self.labels.index(label))
        return rows or [*range(len(self.labels))]

    def in_one_run(self, starts: Indices, stops: Indices) -> Mask:
        """Return whether each range of samples lies between the ends of one run."""
        same = np.searchsorted(self.joins, starts) == np.searchsorted(self.joins, stops)
        return np.asarray((starts >= 0) & (stops <= len(self)) & same)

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
        for start, stop in true_spans(self.present):
            values[:, start:stop] = self._filter(self.values[:, start:stop], low_hz, high_hz)
        return replace(self, values=values)

    def require_frequency(self, frequency_hz: float) -> None:
        if frequency_hz > MAX_RATE_FRACTION * self.rate_hz:
            raise InputError(
                f"{frequency_hz:g} Hz is too high for a sample rate of {self.rate_hz:g} Hz"
            )

    def to_raw(self) -> Any:
        """Return an MNE Raw in volts.

        A gap becomes zeros under a BAD_gap annotation, which MNE ignores.
        """
        present = self.present
        info = mne().create_info([*map(unpadded, self.labels)], self.rate_hz, "eeg")
        raw = mne().io.RawArray(np.where(present, self.values * 1e-6, 0.0), info, verbose="error")
        if self.montage:
            raw.set_montage(standard_montage(self.montage), match_case=False, verbose="error")
        first, stop = true_spans(~present).T
        # Shorten each annotation slightly, so that rounding cannot make it touch an adjacent epoch.
        onsets_s, lengths_s = (first + 0.1) / self.rate_hz, (stop - first - 0.2) / self.rate_hz
        return raw.set_annotations(mne().Annotations(onsets_s, lengths_s, "BAD_gap"))

    def _filter(self, segment: Floats, low_hz: float | None, high_hz: float | None) -> Floats:
        # The usual padding is an odd reflection, which turns any hum at the end into a step.
        length = segment.shape[1]
        pad = min(round(_PADDING_CYCLES * self.rate_hz / (low_hz or high_hz or 1)), length - 1)
        padded = np.pad(segment, ((0, 0), (pad, pad)), "reflect")
        if low_hz:
            padded -= segment.mean(axis=1, keepdims=True)
        design = butterworth(low_hz, high_hz, self.rate_hz)
        return np.asarray(signal.sosfiltfilt(design, padded, padlen=0)[:, pad : pad + length])


@lru_cache(maxsize=256)
def butterworth(low_hz: float | None, high_hz: float | None, rate_hz: float) -> Floats:
    """Return the second-order sections of the filter that `Signals.filtered` runs both ways."""
    if low_hz and high_hz:
        return signal.butter(4, (low_hz, high_hz), "bandpass", fs=rate_hz, output="sos")
    kind: Literal["highpass", "lowpass"] = "highpass" if low_hz else "lowpass"
    return signal.butter(4, low_hz or high_hz or 0.0, kind, fs=rate_hz, output="sos")


def unpadded(label: str) -> str:
    """Return a label without the dots, spaces or underscores with which some files pad it."""
    return label.strip("._ \t\0\xa0") or label


def find_label(name: str, labels: Sequence[str]) -> str | None:
    """Return the label that is `name`, or else the first that differs only in case or padding."""
    if name in labels:
        return name
    wanted = unpadded(name).casefold()
    return next((each for each in labels if unpadded(each).casefold() == wanted), None)


def true_spans(mask: Mask) -> Indices:
    """Return a row of start and stop for each stretch in which the mask is true."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def is_flat(values: Floats) -> bool:
    return bool(np.fmax.reduce(values) == np.fmin.reduce(values))


def bins_hz(length: int, rate_hz: float) -> Floats:
    return np.asarray(np.fft.rfftfreq(length, 1 / rate_hz), np.float64)


def within(values: Floats, span: Span) -> Mask:
    return (values >= span[0]) & (values <= span[1])


def trigger_times_s(recording: Recording, source: str | Sequence[str] = "sync") -> Floats:
    """Return the trigger times, counted from the recording's first sample.

    `source` is a channel for its rising edges, "CHANNEL=CODE" for each start of that code, "events"
    or "events:TEXT", or a list of those. A digital edge happened at some time since the previous
    sample, so half a sample is subtracted.
    """
    sources = [source] if isinstance(source, str) else source
    return np.unique([each.time_s for name in sources for each in triggers(recording, name)])


def triggers(recording: Recording, source: str) -> list[Event]:
    """Return the triggers of one source. Only a marker can have a duration."""
    name, _, code = source.rpartition("=")
    half_s = 0.5 / recording.rate_hz if recording.rate_hz else 0.0
    if (label := find_label(source, recording.labels)) is not None:
        channel = recording.channels[recording.columns([label])[0]]
        times_s = channel_edges(recording, label).rising_s + channel.delay_s
        times_s -= 0.0 if channel.kind is Kind.ANALOG else half_s
    elif (label := find_label(name, recording.labels)) is not None and code.strip().isdecimal():
        codes = recording.values([label])[:, 0]
        begins = (codes[1:] == int(code)) & (codes[:-1] != int(code)) & np.isfinite(codes[:-1])
        times_s = recording.times_s(1)[begins] - half_s
    elif source.partition(":")[0].casefold() == "events":
        text = source.partition(":")[2].strip().casefold()
        markers = [each for each in recording.events if text in ("", each.text.strip().casefold())]
        return [replace(each, time_s=each.time_s - recording.start_s) for each in markers]
    else:
        choices = expected(source, [*recording.labels, "events", "events:TEXT"])
        raise InputError(f"there is no channel {source!r} to take triggers from; {choices}")
    return [Event(time_s, source) for time_s in (times_s - recording.start_s).tolist()]
