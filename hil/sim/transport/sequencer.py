"""Restores the order in which the rig sent commands that arrive on different ports.

A rig waits for each answer, so at most one waiting message needs an answer, and that one was sent
last. The order of unanswered writes cannot be known. Those that change the bench are executed
before those that only observe it, whatever the order of arrival.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

from wbsn.hil.sim.signals import Endpoint
from wbsn.hil.sim.transport.ports import Port

_MAX_HELD_BYTES = 1 << 20
_TICK_S = 2.0**-24


class Priority(IntEnum):
    """The order in which the unanswered writes of different ports are executed."""

    RELAYS = 0
    SOURCE = 1
    OBSERVER = 2
    UNIT = 3


@dataclass(eq=False)
class _PortQueue:
    """The bytes from one port that have not been executed yet."""

    priority: Priority
    handle: Callable[[bytes], None]
    held: bytearray = field(default_factory=bytearray)

    @property
    def awaited(self) -> bool:
        """Whether the rig is waiting for an answer. Relay boards go first in any case."""
        return bool(self.held) and (
            self.priority is Priority.UNIT
            or (self.priority is not Priority.RELAYS and b"?" in self.held)
        )

    def deliver(self) -> None:
        if data := bytes(self.held):
            self.held.clear()
            self.handle(data)


class CommandSequencer:
    """Holds every port's commands, and executes them in a reproducible order."""

    def __init__(
        self,
        finish_switching: Callable[[], None],
        add_round_trip: Callable[[float], None],
        timed: Callable[[Callable[[], bytes]], tuple[bytes, float]],
    ) -> None:
        self._queues: dict[Port, _PortQueue] = {}
        self._finish_switching, self._add_round_trip, self._timed = (
            finish_switching,
            add_round_trip,
            timed,
        )

    def add_unit(
        self,
        port: Port,
        receive: Callable[[bytes], None],
        disconnected: Callable[[], None] = lambda: None,
    ) -> None:
        def handle(data: bytes) -> None:
            self._finish_switching()
            receive(data)

        self._add(port, _PortQueue(Priority.UNIT, handle), disconnected)

    def add_instrument(
        self, port: Port, endpoint: Endpoint, priority: Priority, answer_s: float = 0.0
    ) -> None:
        """Add an instrument, each of whose answers takes `answer_s` of simulated time.

        A relay board's answers take none, since their order against other writes is not known.
        """

        # Whole ticks add up exactly, so instruments opened together may answer in any order.
        answer_s = round(answer_s / _TICK_S) * _TICK_S

        def handle(data: bytes) -> None:
            reply, wall_s = self._timed(lambda: endpoint.feed(data))
            if reply and priority is not Priority.RELAYS:
                self._finish_switching()
                self._add_round_trip(answer_s)
            port.send(reply, wall_s)

        self._add(port, _PortQueue(priority, handle), endpoint.disconnected)

    def _add(self, port: Port, queue: _PortQueue, disconnected: Callable[[], None]) -> None:
        def on_disconnect() -> None:
            queue.deliver()
            disconnected()

        port.on_bytes, port.on_disconnect = queue.held.extend, on_disconnect
        self._queues[port] = queue

    @property
    def holds_any(self) -> bool:
        return any(queue.held for queue in self._queues.values())

    def deliver(self, *, everything: bool = False) -> None:
        """Execute the waiting commands. Call this only after every port has been drained.

        Writes to observing instruments stay queued until an answer is awaited, or with
        `everything`.
        """
        waiting = sorted((queue for queue in self._queues.values() if queue.held), key=_order)
        everything = everything or any(queue.awaited for queue in waiting)
        for queue in waiting:
            if (
                everything
                or queue.priority is not Priority.OBSERVER
                or len(queue.held) > _MAX_HELD_BYTES
            ):
                queue.deliver()

    def deliver_to(self, port: Port) -> None:
        """Execute one port's commands, and keep the others waiting."""
        self._queues[port].deliver()


def _order(queue: _PortQueue) -> tuple[bool, Priority]:
    return queue.awaited, queue.priority
