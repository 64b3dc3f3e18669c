"""Detects a dead chip, stray bytes and stalls of the host, for the recorder and the soak test."""

import numpy as np
from numpy.typing import NDArray

from wbsn.protocol import Counters

DEAD_AFTER_S = 0.5


class DeadChipDetector:
    """Detects a dead chip in live samples. A working chip has noise, so its channels change."""

    def __init__(self, rate_hz: float) -> None:
        self._least_samples = max(round(DEAD_AFTER_S * rate_hz), 2)
        self._row = b""
        self.flat_samples = 0  # how many of the latest samples are identical

    @property
    def dead(self) -> bool:
        return self.flat_samples >= self._least_samples

    def add(self, counts: NDArray[np.int16]) -> None:
        row, before = counts[-1].tobytes(), self._row
        self._row = row
        if len(counts) > 1 and counts[-2].tobytes() != row:  # the usual case, kept cheap
            self.flat_samples = 1
        elif (different := np.flatnonzero((counts != counts[-1]).any(axis=1))).size:
            self.flat_samples = len(counts) - 1 - int(different[-1])
        else:
            self.flat_samples = len(counts) + (self.flat_samples if row == before else 0)

    def describe(self) -> str:
        """Describe the constant level of the channels."""
        levels = np.frombuffer(self._row, np.int16)
        at_rail = np.isin(levels, (-32768, 32767)).all()
        return f"all channels are {'at the rail' if at_rail else 'frozen'}"


def damaged_frames(seen: Counters) -> int:
    return seen.bad_header + seen.bad_length + seen.bad_crc + seen.bad_data + seen.truncated


class StrayByteCounter:
    """Counts the bytes between frames, such as debug text, from a decoder's counters.

    The decoder skips the remains of a damaged frame too. Skipped bytes therefore count only when
    no frame was damaged or lost in their own interval between updates, nor in those next to it.
    """

    def __init__(self, seen: Counters) -> None:
        self._seen, self._disturbed = seen, False
        self._unconfirmed = 0

    def update(self, seen: Counters, *, lost: bool = False, last: bool = False) -> int:
        """Return the number of stray bytes that are newly confirmed."""
        skipped = seen.skipped_bytes - self._seen.skipped_bytes
        disturbed = lost or damaged_frames(seen) > damaged_frames(self._seen)
        confirmed = 0 if disturbed else self._unconfirmed
        self._unconfirmed = 0 if disturbed or self._disturbed else skipped
        self._seen, self._disturbed = seen, disturbed
        if last:
            confirmed, self._unconfirmed = confirmed + self._unconfirmed, 0
        return confirmed


class HostStallClock:
    """Adds up the time for which a thread that polls a link was kept from running."""

    def __init__(self, poll_s: float, now_s: float) -> None:
        self._longest_poll_s = 2 * poll_s  # a serial port may wait for its timeout twice
        self._last = now_s, 0.0

    def tick(self, now_s: float) -> None:
        """Record that the thread has returned from a poll."""
        self._last = now_s, self.stalled_s(now_s)

    def stalled_s(self, now_s: float) -> float:
        """Return the total, including a stall in progress. Any thread may call this."""
        tick_s, total_s = self._last
        return total_s + max(now_s - tick_s - self._longest_poll_s, 0.0)
