"""Plans which missing samples to request again, with no I/O, thread or clock.

Retransmission works in rounds. The caller passes the missing ranges to `next_round`, sends the
commands that it returns, waits until the unit has nothing left to resend, and calls it again.
Ranges are in positions, which count a stream's samples from 0.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

from wbsn.protocol.codes import INDEX_MODULUS, Capability
from wbsn.protocol.messages import Hello, Resend, Started


class RetransmissionPolicy(NamedTuple):
    """How much to request in a round, and when to give up.

    The oldest `watched_ranges` are abandoned once `max_stalled_rounds` consecutive rounds have
    recovered nothing of them. For both numbers of ranges, None means all of them.
    """

    ranges_per_round: int | None
    watched_ranges: int | None
    max_stalled_rounds: int


# A capture has ended, so its samples stay in the ring. It goes on while any range makes progress.
CAPTURE_POLICY = RetransmissionPolicy(
    ranges_per_round=None, watched_ranges=None, max_stalled_rounds=8
)
# A live stream sends a round's requests together. Every unit can queue eight ranges, and eight
# requests fit in its 256-byte receive buffer. One bad range must not hold up the later ones.
LIVE_POLICY = RetransmissionPolicy(ranges_per_round=8, watched_ranges=1, max_stalled_rounds=12)


class RetransmissionRound(NamedTuple):
    """The commands to send, or the ranges to give up on. Both are empty if nothing can be done."""

    requests: list[Resend]
    abandoned: list[range]


class RetransmissionPlanner:
    """Plans the rounds for the stream that the unit announced with `started`."""

    def __init__(self, policy: RetransmissionPolicy, hello: Hello, started: Started) -> None:
        self._policy, self._started = policy, started
        self._ring_samples = hello.ring_samples if Capability.RESEND in hello.capabilities else 0
        self._watched: list[range] = []
        self._stalled_rounds = 0

    def oldest_available(self, end: int) -> int:
        """Return the first position that the unit can still resend after taking `end` samples."""
        return end - self._ring_samples

    def next_round(self, missing: Iterable[range], end: int) -> RetransmissionRound:
        """Plan a round for the `missing` ranges, oldest first, of a stream that has reached `end`.

        Samples that have already left the unit's ring are not requested.
        """
        policy, oldest = self._policy, self.oldest_available(end)
        available = (range(max(each.start, oldest), each.stop) for each in missing)
        ranges = list(itertools.islice(filter(None, available), policy.ranges_per_round))
        watched = ranges[: policy.watched_ranges]
        self._stalled_rounds = self._stalled_rounds + 1 if watched == self._watched else 0
        self._watched = watched
        if self._stalled_rounds >= policy.max_stalled_rounds:
            return RetransmissionRound(requests=[], abandoned=watched)
        return RetransmissionRound(requests=[self._request(each) for each in ranges], abandoned=[])

    def _request(self, positions: range) -> Resend:
        first_index = (self._started.first_index + positions.start) % INDEX_MODULUS
        return Resend(self._started.stream, first_index, positions.stop - positions.start)
