"""Asking a unit again for what is owed."""

from wbsn.host.driver.session import Exchange
from wbsn.host.network.connection import Connection
from wbsn.host.network.track import Track
from wbsn.host.recording import Gap
from wbsn.protocol import Capability, GetStatus, Hello, Resend, Status

_RANGES_AT_ONCE = 8  # what every unit can queue, and within the 256 bytes that it buffers
_FRUITLESS_ROUNDS = 12


class Repair:
    """Works in rounds: ask for the oldest holes, wait until the unit has sent them, look again."""

    def __init__(self, track: Track, connection: Connection, hello: Hello) -> None:
        self._track, self._connection = track, connection
        self._ring = hello.ring_samples if Capability.RESEND in hello.capabilities else 0
        self._busy = False
        self._oldest: Gap | None = None
        self._fruitless = 0

    def upkeep(self) -> None:
        track, timeline = self._track, self._track.timeline
        # Resent samples go out ahead of live ones, so these cannot be on their way.
        track.give_up(0, timeline.high - self._ring)
        if timeline.holes and not self._busy:
            self._begin_round(timeline.holes[0])

    def _begin_round(self, oldest: Gap) -> None:
        track, timeline = self._track, self._track.timeline
        self._fruitless = self._fruitless + 1 if oldest == self._oldest else 0
        self._oldest = oldest
        if self._fruitless >= _FRUITLESS_ROUNDS:
            return track.give_up(oldest.start, oldest.stop)
        self._busy = True
        resends = [
            Resend(track.number, timeline.index(hole.start), hole.length)
            for hole in timeline.holes[:_RANGES_AT_ONCE]
        ]
        # One round trip for all. If one is lost or refused, the next round asks again.
        return self._connection.ask(GetStatus(), self._checked, ahead=resends)

    def _checked(self, answer: Exchange[Status]) -> None:
        if answer.reply.resend_pending:
            self._connection.ask(GetStatus(), self._checked)
        else:
            self._track.give_up(0, self._track.timeline.position(answer.reply.oldest_index))
            self._busy = False
