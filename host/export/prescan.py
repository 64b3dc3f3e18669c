"""A first pass over a recording, which finds what a file's header must state."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wbsn.host.recording import Annotator, Recording, iter_blocks

# The values are multiplied by this before their greatest common divisor is computed.
_DIVISOR_RESOLUTION = 1e9

Progress = Callable[[float], None]


class Prescan:
    """A recording's annotations, and each channel's extremes and quantisation step.

    `step` is 1 for whole counts, the common divisor of other values, or 0 if they have none.
    """

    def __init__(self, recording: Recording, progress: Progress = lambda fraction: None) -> None:
        self.recording, annotator = recording, Annotator(recording)
        width, length = len(recording.channels), recording.length
        self.lowest, self.highest = np.full(width, np.inf), np.full(width, -np.inf)
        self._whole, self._divisor = np.ones(width, bool), np.zeros(width, np.int64)
        for at, counts, present in iter_blocks(recording):
            annotator.feed(at, counts, present)
            self._measure(counts, present)
            progress((at + len(counts)) / length)
        self.lowest[self.lowest > self.highest] = 0
        self.highest = np.maximum(self.highest, self.lowest)
        self.step = np.where(self._whole, 1.0, np.maximum(self._divisor, 0) / _DIVISOR_RESOLUTION)
        self.annotations, self.notes = annotator.annotations(), annotator.notes()

    def _measure(self, counts: NDArray[Any], present: NDArray[np.bool_]) -> None:
        arrived = counts if present.all() else counts[present]
        if len(arrived) and counts.dtype.kind == "f":
            arrived = np.where(np.isfinite(arrived), arrived, np.nan)
            self._find_steps(np.nan_to_num(arrived).astype(np.float64))
        if len(arrived):
            self.lowest = np.fmin(self.lowest, np.fmin.reduce(arrived))
            self.highest = np.fmax(self.highest, np.fmax.reduce(arrived))

    def _find_steps(self, values: NDArray[np.float64]) -> None:
        whole = (values == np.rint(values)).all(axis=0)
        # The earlier blocks held whole counts, whose divisor was not tracked. Assume that it is 1.
        self._divisor[self._whole & ~whole & np.isfinite(self.lowest)] = int(_DIVISOR_RESOLUTION)
        self._whole &= whole
        for column in np.flatnonzero(~self._whole & (self._divisor >= 0)).tolist():
            scaled = values[:, column] * _DIVISOR_RESOLUTION
            nearest = np.rint(scaled)
            if np.abs(scaled).max() < 2**50 and np.allclose(scaled, nearest, 1e-15, 1e-4):
                found = np.gcd.reduce(nearest.astype(np.int64), initial=self._divisor[column])
                self._divisor[column] = found
            else:
                self._divisor[column] = -1
