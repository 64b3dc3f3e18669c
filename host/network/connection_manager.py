"""Who is on which connection. No connection's misbehaviour reaches another."""

import contextlib
import selectors
import socket
from collections import Counter
from dataclasses import dataclass

from wbsn.cext.decoder import Block
from wbsn.errors import InputError, LinkError, WbsnError
from wbsn.host.driver.samples import require_usable
from wbsn.host.links.base import Link
from wbsn.host.links.tcp import READ_BYTES
from wbsn.host.network.connection import UnitConnection
from wbsn.host.network.context import NetworkContext
from wbsn.host.network.unit_session import UnitSession
from wbsn.protocol import End, Frame, Hello, Identify, Overrun, Ping, Pong, Reply, UnitKind, decode

MAX_UNITS, MAX_STRANGERS = 384, 96  # together under the 512 sockets that Windows can watch
PROBE_S = 1.0  # how long a unit has to answer when another connection claims its serial
_STRANGER_BYTES = 1 << 21  # more than a full ring, in case a returning unit's hello was damaged
_STRANGER_READ_BYTES = 1 << 14
_BACKLOG_BYTES = 1 << 14  # more than a unit sends while the network rests
_MESSAGES_PER_READ = 1000
_COLD_SHOULDER_S = 1.0  # closing at once would only bring the next call sooner


@dataclass
class _Wait:
    """A connection that is not being read: refused, or with `claim` awaiting a probe."""

    until_s: float
    claim: Hello | None = None


class ConnectionManager:
    def __init__(
        self,
        selector: selectors.BaseSelector,
        context: NetworkContext,
        serials: frozenset[str] | None,
    ) -> None:
        self.members: dict[str, UnitSession] = {}
        self.turned_away: Counter[str] = Counter()
        self.mistake: InputError | None = None
        self._selector, self._context, self._serials = selector, context, serials
        self._lines: dict[UnitConnection, UnitSession | _Wait | None] = {}  # None for a stranger

    @property
    def reached_s(self) -> float:
        return max((member.reached_s for member in self.members.values()), default=0.0)

    def add(self, sock: socket.socket, peer: str, now_s: float, link: Link | None = None) -> None:
        others = [c for c, owner in self._lines.items() if not isinstance(owner, UnitSession)]
        if len(others) >= MAX_STRANGERS:
            self._drop(others[0], LinkError("too many strangers"))
        connection = UnitConnection(sock, peer, now_s, link, self._context.timeout_s)
        self._lines[connection] = None
        self._selector.register(sock, selectors.EVENT_READ, connection)
        connection.submit(Identify())
        self.read(connection, now_s)  # a unit's hello may be there, and makes it safe from eviction

    def read(self, connection: UnitConnection, now_s: float) -> bool:
        """True if more is likely to be waiting."""
        owner = self._lines.get(connection, _Wait(0))
        if isinstance(owner, _Wait):
            return False
        size = 0
        try:
            size = connection.read(now_s, READ_BYTES if owner else _STRANGER_READ_BYTES)
            self._dispatch(connection, now_s)
        except WbsnError as error:
            self._fail(connection, error, now_s)
        return owner is not None and size >= _BACKLOG_BYTES

    def upkeep(self, now_s: float) -> bool:
        """True if a command has just gone out."""
        asked = False
        for connection in list(self._lines):
            try:
                asked |= self._tend(connection, now_s)
            except WbsnError as error:
                self._fail(connection, error, now_s)
        return asked

    def forget_absent(self) -> None:
        """A unit that left before the start is no part of the recording, unless it comes back."""
        self.members = {serial: m for serial, m in self.members.items() if m.connection}

    def close(self) -> None:
        for connection in list(self._lines):
            self._drop(connection, LinkError("the network was closed"))

    def _tend(self, connection: UnitConnection, now_s: float) -> bool:
        if connection not in self._lines:
            return False
        owner = self._lines[connection]
        if isinstance(owner, _Wait):
            self._wait(connection, owner, now_s)
            return False
        if connection.inbox:
            self._dispatch(connection, now_s)
        if owner is not None:
            owner.upkeep(now_s)
        elif connection.bytes_read > _STRANGER_BYTES:
            raise LinkError("it does not speak the protocol")
        return connection.upkeep(now_s)

    def _dispatch(self, connection: UnitConnection, now_s: float) -> None:
        messages = 0
        while connection.inbox and not isinstance(owner := self._lines[connection], _Wait):
            item = connection.inbox.popleft()
            if isinstance(item, Block):
                if owner is not None:
                    owner.take(item, connection.arrival_s)
            elif (messages := messages + 1) > _MESSAGES_PER_READ:
                raise LinkError("it sent a flood of messages")
            elif owner is not None or item.type == Hello.TYPE:
                self._hear(connection, owner, item, now_s)

    def _hear(
        self, connection: UnitConnection, member: UnitSession | None, item: Frame, now_s: float
    ) -> None:
        message = decode(*item)
        if member is None:
            assert isinstance(message, Hello)
            self._admit(connection, message, now_s)
        elif isinstance(message, Hello) and message.serial != member.serial:
            raise LinkError("another unit is on its line")
        elif isinstance(message, Hello) and message.boot_id != member.hello.boot_id:
            require_usable(message)
            member.attach(connection, message, now_s)
        elif isinstance(message, Pong) and message.boot_id != member.hello.boot_id:
            raise LinkError("it restarted")  # and its hello was lost; the next connection asks
        elif isinstance(message, Reply):
            connection.handle_reply(message, f"unit {member.serial}")
        elif isinstance(message, Overrun | End):
            member.take(message, connection.arrival_s)

    def _admit(self, connection: UnitConnection, hello: Hello, now_s: float) -> None:
        member = self.members.get(hello.serial)
        if refusal := self._objection(hello, member):
            return self._refuse(connection, hello, *refusal, now_s)
        require_usable(hello)
        if member is None:
            member = self.members[hello.serial] = UnitSession(hello, self._context, self.reached_s)
        if member.connection is None:
            self._lines[connection] = member
            return member.attach(connection, hello, now_s)
        # Either the unit is back and its old connection is dead, or two units share a serial.
        wait = self._park(connection, _Wait(now_s + PROBE_S, hello))
        return member.connection.submit(Ping(), lambda _: self._unmask(connection, member, wait))

    def _objection(self, hello: Hello, member: UnitSession | None) -> tuple[str, str] | None:
        if hello.kind != UnitKind.SENSOR:
            return "not_sensors", "it is not a sensor unit"
        if self._serials is not None and hello.serial not in self._serials:
            return "unlisted", "it is not among the allowed serials"
        if member is None and (self._context.closed_to_newcomers or len(self.members) >= MAX_UNITS):
            return "too_late", "the recording takes no more units"
        if member and member.is_impostor(hello):
            return "duplicates", "another unit has the same serial"
        return None

    def _unmask(self, connection: UnitConnection, member: UnitSession, wait: _Wait) -> None:
        if wait.claim is not None and self._lines.get(connection) is wait:
            member.impostors.add(wait.claim.boot_id)
            self._tell("duplicates", f"unit {member.serial}", "another unit has the same serial")
            wait.claim, wait.until_s = None, connection.arrival_s + _COLD_SHOULDER_S

    def _wait(self, connection: UnitConnection, wait: _Wait, now_s: float) -> None:
        if wait.claim is None:
            if now_s >= wait.until_s:
                self._drop(connection, LinkError("refused"))
            return
        member = self.members.get(wait.claim.serial)
        old = member.connection if member else None
        if old is None or now_s >= wait.until_s:
            if old is not None:
                self._drop(old, LinkError("it dialled again"))
            self._lines[connection] = None
            self._selector.register(connection.socket, selectors.EVENT_READ, connection)
            self._admit(connection, wait.claim, now_s)

    def _park(self, connection: UnitConnection, wait: _Wait) -> _Wait:
        self._unwatch(connection)
        self._lines[connection] = wait
        return wait

    def _refuse(
        self, connection: UnitConnection, hello: Hello, kind: str, why: str, now_s: float
    ) -> None:
        self._tell(kind, f"unit {hello.serial}", why)
        self._park(connection, _Wait(now_s + _COLD_SHOULDER_S))

    def _tell(self, kind: str, who: str, why: str) -> None:
        self.turned_away[kind] += 1
        self._context.notice(f"turned away {who}: {why}")

    def _fail(self, connection: UnitConnection, error: WbsnError, now_s: float) -> None:
        owner = self._lines.get(connection)
        if isinstance(error, InputError):
            self.mistake = error
        if not isinstance(owner, UnitSession):
            self._tell("strangers", connection.peer, str(error))
        elif isinstance(error, LinkError):
            return self._drop(connection, error)
        else:
            self._tell("faulty", f"unit {owner.serial}", str(error))
            self._detach(owner, error)
        self._park(connection, _Wait(now_s + _COLD_SHOULDER_S))
        return None

    def _drop(self, connection: UnitConnection, error: WbsnError) -> None:
        if isinstance(owner := self._lines.pop(connection), UnitSession):
            self._detach(owner, error)
        self._unwatch(connection)
        connection.socket.close()

    def _detach(self, member: UnitSession, error: WbsnError) -> None:
        member.detach(error)
        if not member.ever_ready:  # it only said hello, and no recording should wait for it
            self.members.pop(member.serial, None)

    def _unwatch(self, connection: UnitConnection) -> None:
        with contextlib.suppress(KeyError):
            self._selector.unregister(connection.socket)
