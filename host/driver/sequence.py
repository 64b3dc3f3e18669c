"""Tracks which samples of a stream have arrived. The driver and the network both use it.

A *position* counts a stream's samples from 0, including lost ones. An *index* is the unit's 32-bit
counter, as sent on the wire.
"""

import bisect

from wbsn.host.recording import Gap
from wbsn.protocol import index_distance

UNLIMITED = 1 << 53


class SequenceTracker:
    """The progress of a stream of at most `limit` samples.

    Every position before `next_position` has been received, has been given up, or is in `missing`.
    The gaps in `missing` are sorted.
    """

    def __init__(self, first_index: int, limit: int = UNLIMITED) -> None:
        self.first_index, self.limit = first_index, limit
        self.next_position = 0
        self.missing: list[Gap] = []

    @property
    def complete(self) -> bool:
        return self.next_position >= self.limit and not self.missing

    def position(self, index: int) -> int:
        """Return the position of a 32-bit index, unwrapped to lie nearest to `next_position`."""
        return self.next_position + index_distance(self.first_index + self.next_position, index)

    def advance_to(self, position: int, cause: str) -> None:
        """Record that the unit has reached `position`. Samples not yet received become missing."""
        position = min(position, self.limit)
        if position > self.next_position:
            self.missing.append(Gap(self.next_position, position - self.next_position, cause))
            self.next_position = position

    def resolve(self, start: int, stop: int) -> list[Gap]:
        """Remove a range from `missing`, and return the parts of it that were missing."""
        first = bisect.bisect_right(self.missing, start, key=lambda gap: gap.stop)
        last = bisect.bisect_left(self.missing, stop, key=lambda gap: gap.start)
        if start >= stop or first >= last:
            return []
        overlapping = self.missing[first:last]
        head, tail = overlapping[0], overlapping[-1]
        remainders = (
            Gap(head.start, start - head.start, head.cause),
            Gap(stop, tail.stop - stop, tail.cause),
        )
        self.missing[first:last] = [remainder for remainder in remainders if remainder.length > 0]
        return [
            Gap(max(gap.start, start), min(gap.stop, stop) - max(gap.start, start), gap.cause)
            for gap in overlapping
        ]

    def receive(self, start: int, stop: int, cause: str) -> list[tuple[int, int]]:
        """Record a range as received, and return the parts that are new and within the limit."""
        self.advance_to(start, cause)
        ranges = (
            [(gap.start, gap.stop) for gap in self.resolve(start, stop)] if self.missing else []
        )
        if (stop := min(stop, self.limit)) > self.next_position:
            ranges.append((self.next_position, stop))
            self.next_position = stop
        return ranges
