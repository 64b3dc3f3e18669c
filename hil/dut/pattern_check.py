"""Compares a stream of the protocol's test pattern with the expected one, and names faults."""

from collections.abc import Iterator
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wbsn.protocol import pattern_counts, pattern_levels
from wbsn.protocol.sequences import GOLDEN_RATIO

Counts = NDArray[np.int16]

# A sample's first channel identifies its index only within this distance of the expected one.
_FURTHEST_BACK, _FURTHEST_AHEAD = 8192, 1024
_FEWEST_CHANNELS = 3  # with fewer, a flipped bit could turn one sample into another


class SampleFault(NamedTuple):
    kind: Literal["bit_errors", "repeated_samples", "skipped_samples"]
    amount: int
    text: str


@cache
def _distances() -> dict[int, int]:
    """Return the distance between two samples, by the difference of their first channels."""
    return {
        ((distance * GOLDEN_RATIO >> 16) + carry) % 2**16: distance
        for distance in range(-_FURTHEST_BACK, _FURTHEST_AHEAD + 1)
        for carry in (0, 1)
    }


class PatternChecker:
    """Checks one stream. A jump in the pattern counts once, and the check goes on from there."""

    def __init__(self) -> None:
        self._offset = 0  # of the pattern that arrives, against the indices that it comes with

    def check(
        self, first_index: int, counts: Counts, levels: NDArray[np.bool_]
    ) -> Iterator[SampleFault]:
        done = 0
        while done < len(counts):
            start, offset = done, self._offset
            due_index, left = first_index + start + offset, len(counts) - start
            due, due_levels = (
                pattern_counts(due_index, left, counts.shape[1]),
                pattern_levels(due_index, left),
            )
            wrong = (counts[start:] != due).any(axis=1) | (levels[start:] != due_levels)
            done = len(counts)
            for at in np.flatnonzero(wrong).tolist():
                index, row = first_index + start + at, counts[start + at]
                if self._is_another_sample(row, due[at]):
                    yield from self._jump(index, row, due[at])
                else:
                    yield _bit_errors(index, row, due[at], levels[start + at] != due_levels[at])
                if self._offset != offset:
                    done = start + at + 1
                    break

    @staticmethod
    def _is_another_sample(row: Counts, due: Counts) -> bool:
        """Return whether all channels differ alike, as those of two samples of the pattern do."""
        differences = row - due
        alike = differences[0] != 0 and (differences == differences[0]).all()
        return len(row) >= _FEWEST_CHANNELS and bool(alike)

    def _jump(self, index: int, row: Counts, due: Counts) -> Iterator[SampleFault]:
        if self._offset and row[0] == pattern_counts(index, 1, 1)[0, 0]:
            self._offset = 0  # This ends a fault that has been counted.
            return
        distance = _distances().get((int(row[0]) - int(due[0])) % 2**16, 0)
        self._offset += distance
        where = f"at index {index % 2**32}, the test pattern"
        if distance > 0:
            yield SampleFault("skipped_samples", distance, f"{where} jumps ahead by {distance}")
        elif distance == -1:
            yield SampleFault("repeated_samples", 1, f"{where} repeats the sample before")
        else:
            age = f"from {-distance} samples earlier" if distance else "that is out of place"
            yield SampleFault("repeated_samples", 1, f"{where} has a sample {age}")


def _bit_errors(index: int, row: Counts, due: Counts, wrong_level: bool) -> SampleFault:
    flipped = (row ^ due).view(np.uint16)
    bits = int.from_bytes(flipped.tobytes()).bit_count() + int(wrong_level)
    what = "the digital input is wrong"
    if (channels := np.flatnonzero(flipped)).size:
        first = int(channels[0])
        got, wanted = int(row[first]) % 2**16, int(due[first]) % 2**16
        what = f"channel {first + 1} is 0x{got:04X} instead of 0x{wanted:04X}"
    return SampleFault("bit_errors", bits, f"at index {index % 2**32} of the test pattern, {what}")
