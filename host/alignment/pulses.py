"""The sync pulses that one device recorded, and the linear map between two devices' clocks."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class SyncPulses:
    """The times of leading edges, in rising order, counted from the recording's first sample."""

    name: str
    times_s: Floats
    span_s: tuple[float, float]  # of the recording
    step_s: float = 0.0  # the quantisation step of the times, or 0 if there is none
    bias_s: float = 0.0  # the largest error that all the edges may share
    blind_s: Floats = field(default_factory=lambda: np.empty((0, 2)))  # each gap's start and end
    source: str = ""  # the channel, for messages
    filtered: bool = False  # an analog copy with sloping edges, which its filters have delayed

    def __len__(self) -> int:
        return len(self.times_s)

    @property
    def period_s(self) -> float:
        return float(np.median(np.diff(self.times_s)))

    @property
    def undithered(self) -> bool:
        """Whether pulses may keep falling on one phase of the sample clock."""
        if self.step_s == 0:
            return False
        # A fixed period is counted as one of two neighbouring numbers of samples.
        odd = np.rint((np.diff(self.times_s) - self.period_s) / self.step_s + 0.25)
        return any(np.isin(odd, pair).mean() > 0.7 for pair in ((-1, 0), (0, 1)))

    def could_see(self, times_s: Floats, margin_s: float) -> NDArray[np.bool_]:
        """Return whether a pulse within `margin_s` of each time would have been recorded."""
        inside = (times_s > self.span_s[0] + margin_s) & (times_s < self.span_s[1] - margin_s)
        begun = np.searchsorted(self.blind_s[:, 0] - margin_s, times_s)
        ended = np.searchsorted(self.blind_s[:, 1] + margin_s, times_s)
        return np.asarray(inside & (begun == ended))


@dataclass(frozen=True)
class TimeMap:
    """The mapping: reference time = offset_s + own time × rate."""

    offset_s: float
    rate: float

    def __call__(self, own_s: Floats) -> Floats:
        return self.offset_s + self.rate * own_s

    def inverse(self) -> "TimeMap":
        return TimeMap(-self.offset_s / self.rate, 1 / self.rate)


def least_squares(own_s: Floats, reference_s: Floats) -> TimeMap:
    own_mean_s, reference_mean_s = own_s.mean(), reference_s.mean()
    centred_s = own_s - own_mean_s
    rate = centred_s @ (reference_s - reference_mean_s) / (centred_s @ centred_s)
    return TimeMap(float(reference_mean_s - rate * own_mean_s), float(rate))


def nearest(times_s: Floats, wanted_s: Floats) -> Indices:
    """Return the index of the time that is nearest to each wanted time."""
    after = np.searchsorted(times_s, wanted_s).clip(1, len(times_s) - 1)
    return np.asarray(after - (wanted_s - times_s[after - 1] < times_s[after] - wanted_s))
