"""Puts what arrives on many ports back into the order in which the rig sent it.

A rig waits for each answer, so of all that has arrived at most one message awaits one, and that
one was sent last. Writes that nobody answers carry no order. Those that change the bench are
carried out before those that only watch it, however they happen to arrive.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

from wbsn.hil.sim.signals import Endpoint
from wbsn.hil.sim.transport.ports import Port

_MAX_HELD_BYTES = 1 << 20


class Priority(IntEnum):
    RELAYS = 0
    SOURCE = 1
    OBSERVER = 2
    UNIT = 3


@dataclass(eq=False)
class _PortQueue:
    rank: Priority
    handle: Callable[[bytes], None]
    held: bytearray = field(default_factory=bytearray)

    @property
    def awaited(self) -> bool:
        """Whether the rig now waits for an answer. Relay boards are first either way."""
        return bool(self.held) and (
            self.rank is Priority.UNIT or (self.rank is not Priority.RELAYS and b"?" in self.held)
        )

    def deliver(self) -> None:
        if data := bytes(self.held):
            self.held.clear()
            self.handle(data)


class CommandSequencer:
    def __init__(self, finish_switching: Callable[[], None]) -> None:
        self._lines: dict[Port, _PortQueue] = {}
        self._finish_switching = finish_switching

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

    def add_instrument(self, port: Port, endpoint: Endpoint, rank: Priority) -> None:
        def handle(data: bytes) -> None:
            reply = endpoint.feed(data)
            if reply and rank is not Priority.RELAYS:
                self._finish_switching()
            port.send(reply)

        self._add(port, _PortQueue(rank, handle), endpoint.disconnected)

    def _add(self, port: Port, line: _PortQueue, disconnected: Callable[[], None]) -> None:
        def part() -> None:
            line.deliver()
            disconnected()

        port.on_bytes, port.on_disconnect = line.held.extend, part
        self._lines[port] = line

    @property
    def holds_any(self) -> bool:
        return any(line.held for line in self._lines.values())

    def deliver(self, *, everything: bool = False) -> None:
        """Call it only once every port has been read dry."""
        waiting = sorted((line for line in self._lines.values() if line.held), key=_order)
        everything = everything or any(line.awaited for line in waiting)
        for line in waiting:
            if everything or line.rank is not Priority.OBSERVER or len(line.held) > _MAX_HELD_BYTES:
                line.deliver()

    def deliver_to(self, port: Port) -> None:
        """Serve one port, and keep the others waiting."""
        self._lines[port].deliver()


def _order(line: _PortQueue) -> tuple[bool, Priority]:
    return line.awaited, line.rank
