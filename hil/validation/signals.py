"""What every measure works on: channels on one clock, with NaN where a sample was lost."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from wbsn._util import extras
from wbsn.errors import InputError
from wbsn.hil.config.parsing import expected
from wbsn.host.recording import Recording

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Span = tuple[float, float]

HIGHEST_SHARE = 0.45  # of the sample rate: a filter's corner cannot lie nearer to Nyquist
_MIRRORED_CYCLES = 3  # of a filter's lowest corner, added at both ends of each stretch


def mne() -> ModuleType:
    return extras.require("mne", "mne")


@dataclass(frozen=True, eq=False)
class Signals:
    """`values` is channels by samples, in µV for electrodes. Sample n is at n / rate_hz."""

    labels: tuple[str, ...]
    values: Floats
    rate_hz: float
    delays_s: Floats | None = None  # how long after its sample's time each channel is converted
    montage: str | None = None  # MNE's name for the cap, if the labels are places on it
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
        """By default all analog channels. Without `voltage`, each keeps its own unit."""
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
        """The samples that no channel lacks."""
        return np.asarray(np.isfinite(self.values).all(axis=0))

    @property
    def delay_s(self) -> float:
        """Of the channels' mean."""
        return 0.0 if self.delays_s is None else float(self.delays_s.mean())

    def rows(self, labels: Sequence[str] | None) -> list[int]:
        """Where the named channels are, in any letter case; by default, all."""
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
        """Fourth-order zero-phase Butterworth. Each stretch between gaps is filtered alone."""
        if high_hz is not None and high_hz > HIGHEST_SHARE * self.rate_hz:
            high_hz = None  # nothing above it was recorded
        if low_hz is None and high_hz is None:
            return self
        self.require_frequency(low_hz or 0.0)
        values = np.full_like(self.values, np.nan)
        for start, stop in runs(self.present):
            values[:, start:stop] = self._filter(self.values[:, start:stop], low_hz, high_hz)
        return replace(self, values=values)

    def require_frequency(self, frequency_hz: float) -> None:
        if frequency_hz > HIGHEST_SHARE * self.rate_hz:
            raise InputError(
                f"{frequency_hz:g} Hz is too high for {self.rate_hz:g} samples a second"
            )

    def to_raw(self) -> Any:
        """An MNE Raw in volts. A gap is zeros under a BAD_gap annotation, which MNE leaves out."""
        present = self.present
        info = mne().create_info(list(self.labels), self.rate_hz, "eeg")
        raw = mne().io.RawArray(np.where(present, self.values * 1e-6, 0.0), info, verbose="error")
        if self.montage:
            raw.set_montage(self.montage, match_case=False, verbose="error")
        first, stop = runs(~present).T
        # Short of whole samples, so that no rounding makes a gap touch an epoch beside it.
        onsets_s, lengths_s = (first + 0.1) / self.rate_hz, (stop - first - 0.2) / self.rate_hz
        return raw.set_annotations(mne().Annotations(onsets_s, lengths_s, "BAD_gap"))

    def _filter(self, stretch: Floats, low_hz: float | None, high_hz: float | None) -> Floats:
        # MNE pads by turning the signal about its end, which makes a step of any hum there.
        length = stretch.shape[1]
        pad = min(round(_MIRRORED_CYCLES * self.rate_hz / (low_hz or high_hz or 1)), length - 1)
        padded = np.pad(stretch, ((0, 0), (pad, pad)), "reflect")
        if low_hz:
            padded -= stretch.mean(axis=1, keepdims=True)
        design = {"order": 4, "ftype": "butter", "output": "sos", "padlen": 0}
        passed = mne().filter.filter_data(
            padded, self.rate_hz, low_hz, high_hz, method="iir", iir_params=design, verbose="error"
        )
        return np.asarray(passed[:, pad : pad + length])


def runs(mask: Mask) -> Indices:
    """Rows of start and stop, for each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def bins_hz(length: int, rate_hz: float) -> Floats:
    return np.asarray(np.fft.rfftfreq(length, 1 / rate_hz), np.float64)


def within(values: Floats, span: Span) -> Mask:
    return (values >= span[0]) & (values <= span[1])
