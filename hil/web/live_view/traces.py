"""Samples turned into columns of pixels: the least and the most in each, so no spike is missed."""

import math
from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field
from scipy import signal

from wbsn.hil.metrology.estimate import Floats
from wbsn.hil.web.live_view.ring import Ring

BAND_FILTERS_HZ = {"eeg": (1.0, 70.0), "emg": (20.0, 450.0)}
_NOTCH_Q = 15.0
_RUN_IN_S = 2.0  # filtered before the window begins, so that its left edge has settled

Channel = Annotated[int, Field(ge=1, le=32)]
Hertz = Annotated[float, Field(ge=0.05, le=1e5)]


class Wish(BaseModel):
    """What one browser shows."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    id: int = 0  # comes back with each frame
    seconds: Annotated[float, Field(ge=0.5, le=20)] = 5.0
    columns: Annotated[int, Field(ge=1, le=4000)] = 400
    first: Channel = 1
    last: Channel = 32
    passband: Literal["band", "none"] | tuple[Hertz, Hertz] = "band"
    notch_hz: Literal[0, 50, 60] = 0
    unit: str | None = None  # this one alone, with its spectrum
    spectrum: Channel = 1


class Traces:
    """One unit on one browser."""

    def __init__(self, ring: Ring, wish: Wish) -> None:
        self.ring, self._wish, rate_hz = ring, wish, ring.began.rate_hz
        self.channels = range(wish.first, min(wish.last, len(ring.analog)) + 1)
        self._chosen = [*(number - 1 for number in self.channels), -1]
        self._step = wish.seconds * rate_hz / wish.columns  # samples in a column
        passband = wish.passband
        corners = BAND_FILTERS_HZ[ring.began.details["band"]] if passband == "band" else passband
        self._sections = _design(rate_hz, None if corners == "none" else corners, wish.notch_hz)
        self._state: Floats | None = None
        self._column: int | None = None  # the next to be given
        self._shared = np.empty((0, len(self._chosen)))  # the sample where it meets the last

    def advance(self) -> tuple[NDArray[np.float32], bool]:
        """Columns by channels by (least, most), and whether they replace what is shown.

        The last channel is the digital input. A column with a lost sample is NaN. A browser that
        has fallen behind gets no more than one window.
        """
        last = math.floor((self.ring.end - 1) / self._step)
        first = max(last - self._wish.columns, math.ceil(self.ring.start / self._step))
        if fresh := self._column is None or self._column < first:
            self._restart(first)
        assert self._column is not None
        if last <= self._column:
            self._column = None if fresh else self._column
            return np.empty((0, len(self._chosen), 2), np.float32), fresh
        edges = np.floor(np.arange(self._column, last + 1) * self._step).astype(int)
        values = np.vstack([self._shared, self._filtered(edges[0] + 1, edges[-1] + 1)])
        self._column, self._shared = last, values[-1:]
        return _extremes(values, edges - edges[0]), fresh

    def _restart(self, column: int) -> None:
        edge = math.floor(column * self._step)
        start = min(max(edge - round(_RUN_IN_S * self.ring.began.rate_hz), self.ring.start), edge)
        self._column, self._state = column, None
        self._shared = self._filtered(start, edge + 1)[-1:]

    def _filtered(self, start: int, stop: int) -> Floats:
        """The filter begins anew after each gap, and never runs across one."""
        values = self.ring.read(start, stop)[:, self._chosen]
        if self._sections is None or not self.channels:
            return values
        lost = np.isnan(values[:, -1])
        for run in np.split(values[:, :-1], np.flatnonzero(np.diff(lost)) + 1):
            if len(run) and np.isnan(run[0, 0]):
                self._state = None
            elif len(run):
                if self._state is None:  # as if the first sample had always been there
                    self._state = signal.sosfilt_zi(self._sections)[:, :, None] * run[0]
                run[:], self._state = signal.sosfilt(self._sections, run, axis=0, zi=self._state)
        return values


def _extremes(values: Floats, edges: NDArray[np.int_]) -> NDArray[np.float32]:
    """A column takes in the first sample of the next, so that the trace is unbroken."""
    ends = values[edges[1:]]
    pair = [each(each.reduceat(values, edges)[:-1], ends) for each in (np.minimum, np.maximum)]
    return np.stack(pair, axis=2).astype(np.float32)


@lru_cache(maxsize=64)
def _design(rate_hz: float, corners_hz: tuple[float, float] | None, notch_hz: int) -> Floats | None:
    """Second-order Butterworth corners and a notch, each left out if it is beyond Nyquist."""
    kinds: tuple[Literal["highpass", "lowpass"], ...] = ("highpass", "lowpass")
    sections: list[Floats] = [
        signal.butter(2, corner_hz, kind, fs=rate_hz, output="sos")
        for corner_hz, kind in zip(corners_hz or (), kinds, strict=False)
        if corner_hz < rate_hz / 2
    ]
    if 0 < notch_hz < rate_hz / 2:
        sections.append(signal.tf2sos(*signal.iirnotch(notch_hz, _NOTCH_Q, fs=rate_hz)))
    return np.vstack(sections) if sections else None
