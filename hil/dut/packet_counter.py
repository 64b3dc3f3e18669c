"""Sample positions from a packet counter of 8 bits, cross-checked against the arrival times.

The counter gives the length of a loss only modulo 256 packets. The arrival times give the rest:
after a stall the backlog arrives and the stream is on time again, but after a loss it stays late.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wbsn.host.recording import Gap

MODULUS = 256

_RESTART_SAMPLES = 4  # a restart is recognised even if the first few samples are lost
_FOLLOW_UP_S = 0.5  # of flowing data after a pause, in which a backlog would have arrived
_FLOWING_S = 0.1  # no wait between two samples counts for more of the follow-up than this
_BURST_S = 0.1  # a backlog arrives within this time

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class PacketCounter:
    """The counter of one kind of board, whose samples each take `packets` packets."""

    rate_hz: float
    packets: int = 1

    def increments(self, counters: Integers) -> bool:
        """Return whether enough of these values increment for them to be a counter."""
        return bool(np.mean(np.diff(counters) % MODULUS == self.packets) >= 0.25)

    def restart_row(self, counters: Integers, previous: int) -> int | None:
        """Return the row at which the counter jumps back to its start, if it clearly does."""
        skipped = (np.diff(counters, prepend=previous) - self.packets) % MODULUS
        near = _RESTART_SAMPLES * self.packets
        rows = np.flatnonzero((counters < near) & (skipped >= near))
        return int(rows[0]) if rows.size else None

    def locate(
        self, counters: Integers, arrivals_s: NDArray[np.float64]
    ) -> tuple[Integers, Integers]:
        """Return the rows that can be trusted, and each one's position in samples from the first.

        The rows after a pause are left out until enough have followed to tell a loss from a stall.
        """
        rows = self._intact_rows(counters)
        if not rows.size:
            return rows, rows
        steps = ((np.diff(counters[rows]) - 1) % MODULUS + 1) // self.packets
        positions = _with_whole_cycles(
            np.append(0, np.cumsum(steps)), arrivals_s[rows], self.rate_hz, MODULUS // self.packets
        )
        rows = rows[: len(positions)]
        if self.packets == 1:
            return rows, positions
        # The sample before a gap may have been completed with a packet from after it.
        whole = np.append(np.diff(positions) == 1, False)
        return rows[whole], positions[whole]

    def _intact_rows(self, counters: Integers) -> Integers:
        """Leave out a damaged counter, which would look like a loss of a whole cycle."""
        steps = np.diff(counters) % MODULUS
        intact = counters % self.packets == 0
        across = (steps[:-1] + steps[1:]) % MODULUS
        intact[1:-1] &= (across != 2 * self.packets) | (steps[:-1] == self.packets)
        if self.packets > 1:  # BrainFlow repeats the half of a sample whose packet was lost
            intact[1:] &= steps != 0
        intact[-1:] = False  # it can be checked only against the next row
        return np.flatnonzero(intact)


def _with_whole_cycles(
    positions: Integers, arrivals_s: NDArray[np.float64], rate_hz: float, cycle: int
) -> Integers:
    """Add the whole cycles of the counter that were lost during pauses in the arrivals."""
    cycle_s, waits_s = cycle / rate_hz, np.diff(arrivals_s, prepend=arrivals_s[0])
    flowing_s = np.cumsum(np.clip(waits_s, 0, _FLOWING_S))
    for row in np.flatnonzero(waits_s > cycle_s / 2):
        end = int(np.searchsorted(flowing_s, flowing_s[row] + _FOLLOW_UP_S))
        if end == len(positions):
            return positions[:row]
        late_s = arrivals_s - positions / rate_hz
        later_s = late_s[row:end].min() - late_s[max(row - cycle, 0) : row].min()
        if (cycles := round(later_s / cycle_s)) > 0:
            # If a buffer overflowed, the loss comes after the backlog that it held.
            burst_end = np.searchsorted(arrivals_s, arrivals_s[row] + _BURST_S)
            jumps = np.flatnonzero(np.diff(positions[row - 1 : burst_end]) > 1)
            positions[row + (jumps[0] if jumps.size else 0) :] += cycles * cycle
    return positions


def gaps_between(positions: Integers, length: int, cause: str) -> tuple[Gap, ...]:
    """Return the gaps in a recording of `length` samples, of which these were received."""
    starts, stops = np.append(0, positions + 1), np.append(positions, length)
    lost = stops > starts
    return tuple(
        Gap(int(start), int(stop - start), cause)
        for start, stop in zip(starts[lost], stops[lost], strict=True)
    )
