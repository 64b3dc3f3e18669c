"""Where a stream's frames belong, and what is still owed. A driver and a network both use it.

A *position* counts a stream's samples from 0, lost ones included. An *index* is the unit's 32-bit
counter, as on the wire.
"""

import bisect

from wbsn.host.recording import Gap
from wbsn.protocol import index_distance

UNLIMITED = 1 << 53


class SequenceTracker:
    """Every position before `high` is either settled or in one of `holes`, which are in order."""

    def __init__(self, first_index: int, limit: int = UNLIMITED) -> None:
        self.first_index, self.limit = first_index, limit
        self.high = 0
        self.holes: list[Gap] = []

    @property
    def complete(self) -> bool:
        return self.high >= self.limit and not self.holes

    def position(self, index: int) -> int:
        """Of a 32-bit index from the wire, on the lap nearest to `high`."""
        return self.high + index_distance(self.first_index + self.high, index)

    def reach(self, position: int, cause: str) -> None:
        """The unit has come this far. Whatever has not arrived is owed."""
        position = min(position, self.limit)
        if position > self.high:
            self.holes.append(Gap(self.high, position - self.high, cause))
            self.high = position

    def settle(self, start: int, stop: int) -> list[Gap]:
        """Take this range out of the holes, and return the parts of it that were owed."""
        first = bisect.bisect_right(self.holes, start, key=lambda hole: hole.stop)
        last = bisect.bisect_left(self.holes, stop, key=lambda hole: hole.start)
        if start >= stop or first >= last:
            return []
        touched = self.holes[first:last]
        head, tail = touched[0], touched[-1]
        rests = (
            Gap(head.start, start - head.start, head.cause),
            Gap(stop, tail.stop - stop, tail.cause),
        )
        self.holes[first:last] = [rest for rest in rests if rest.length > 0]
        return [
            Gap(max(hole.start, start), min(hole.stop, stop) - max(hole.start, start), hole.cause)
            for hole in touched
        ]

    def receive(self, start: int, stop: int, cause: str) -> list[tuple[int, int]]:
        """Samples have come. Returns the ranges of them that are new and wanted."""
        self.reach(start, cause)
        ranges = [(gap.start, gap.stop) for gap in self.settle(start, stop)] if self.holes else []
        if (stop := min(stop, self.limit)) > self.high:
            ranges.append((self.high, stop))
            self.high = stop
        return ranges
