"""Assigns connections to units, and keeps a faulty connection from affecting the others."""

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
from wbsn.protocol import (
    End,
    Frame,
    Hello,
    Identify,
    Log,
    Overrun,
    Ping,
    Pong,
    Reply,
    UnitKind,
    decode,
)

# Together these stay below the 512 sockets that select() can watch on Windows.
MAX_UNITS, MAX_UNIDENTIFIED = 384, 96
PROBE_S = 1.0  # how long a unit has to answer when another connection claims its serial
# This exceeds a full ring, in case the hello of a reconnecting unit was damaged.
_MAX_UNIDENTIFIED_BYTES = 1 << 21
_UNIDENTIFIED_READ_BYTES = 1 << 14
_BACKLOG_BYTES = 1 << 14  # more than a unit sends while the network loop sleeps
_MAX_MESSAGES_PER_READ, _MAX_LOGS_PER_READ = 1000, 100
_REJECT_DELAY_S = 1.0  # closing at once would only make the client reconnect sooner


@dataclass
class _Suspension:
    """The state of a connection that is not being read.

    It was rejected and will be closed at `until_s`. If `hello` is set, it instead claims the serial
    of a connected unit, and takes over unless that unit answers a ping by `until_s`.
    """

    until_s: float
    hello: Hello | None = None


class ConnectionManager:
    """Identifies each new connection, then rejects it or attaches it to a `UnitSession`."""

    def __init__(
        self,
        selector: selectors.BaseSelector,
        context: NetworkContext,
        serials: frozenset[str] | None,
    ) -> None:
        self.sessions: dict[str, UnitSession] = {}
        self.turned_away: Counter[str] = Counter()
        self.input_error: InputError | None = None
        self._selector, self._context, self._serials = selector, context, serials
        # The owner is None while a connection is unidentified.
        self._owners: dict[UnitConnection, UnitSession | _Suspension | None] = {}

    @property
    def elapsed_s(self) -> float:
        """The recording time that the most advanced unit has reached."""
        return max((session.elapsed_s for session in self.sessions.values()), default=0.0)

    def add(self, sock: socket.socket, peer: str, now_s: float, link: Link | None = None) -> None:
        unidentified = [
            c for c, owner in self._owners.items() if not isinstance(owner, UnitSession)
        ]
        if len(unidentified) >= MAX_UNIDENTIFIED:
            self._drop(unidentified[0], LinkError("too many unidentified connections"))
        connection = UnitConnection(sock, peer, now_s, link, self._context.timeout_s)
        self._owners[connection] = None
        self._selector.register(sock, selectors.EVENT_READ, connection)
        connection.submit(Identify())
        # Read at once, because a unit whose hello has arrived can no longer be evicted.
        self.read(connection, now_s)

    def read(self, connection: UnitConnection, now_s: float) -> bool:
        """Read and dispatch a connection's input. Return True if more is likely to be waiting."""
        owner = self._owners.get(connection, _Suspension(0))
        if isinstance(owner, _Suspension):
            return False
        size = 0
        try:
            size = connection.read(now_s, READ_BYTES if owner else _UNIDENTIFIED_READ_BYTES)
            self._dispatch(connection, now_s)
        except WbsnError as error:
            self._fail(connection, error, now_s)
        return owner is not None and size >= _BACKLOG_BYTES

    def poll(self, now_s: float) -> bool:
        """Do the work that is due on every connection. Return True if a new command was sent."""
        sent = False
        for connection in list(self._owners):
            try:
                sent |= self._poll_connection(connection, now_s)
            except WbsnError as error:
                self._fail(connection, error, now_s)
        return sent

    def remove_disconnected(self) -> None:
        """Remove the units that left before the recording starts. They may still join again."""
        self.sessions = {serial: each for serial, each in self.sessions.items() if each.connection}

    def close(self) -> None:
        for connection in list(self._owners):
            self._drop(connection, LinkError("the network was closed"))

    def _poll_connection(self, connection: UnitConnection, now_s: float) -> bool:
        if connection not in self._owners:
            return False
        owner = self._owners[connection]
        if isinstance(owner, _Suspension):
            self._poll_suspended(connection, owner, now_s)
            return False
        if connection.inbox:
            self._dispatch(connection, now_s)
        if owner is not None:
            owner.poll(now_s)
        elif connection.bytes_read > _MAX_UNIDENTIFIED_BYTES:
            raise LinkError("it does not use the wbsn protocol")
        return connection.poll(now_s)

    def _dispatch(self, connection: UnitConnection, now_s: float) -> None:
        messages = logs = 0
        while connection.inbox and not isinstance(owner := self._owners[connection], _Suspension):
            item = connection.inbox.popleft()
            if isinstance(item, Block):
                if owner is not None:
                    owner.receive(item, connection.arrival_s)
            elif item.type == Log.TYPE:  # A flood of these is skipped, and the samples are kept.
                if owner is not None and (logs := logs + 1) <= _MAX_LOGS_PER_READ:
                    owner.receive_log(item)
            elif (messages := messages + 1) > _MAX_MESSAGES_PER_READ:
                raise LinkError("it sent too many messages at once")
            elif owner is not None or item.type == Hello.TYPE:
                self._handle_message(connection, owner, item, now_s)

    def _handle_message(
        self, connection: UnitConnection, session: UnitSession | None, item: Frame, now_s: float
    ) -> None:
        message = decode(*item)
        if session is None:
            assert isinstance(message, Hello)
            self._admit(connection, message, now_s)
        elif isinstance(message, Hello) and message.serial != session.serial:
            raise LinkError("another unit answered on its connection")
        elif isinstance(message, Hello) and message.boot_id != session.hello.boot_id:
            require_usable(message)
            session.attach(connection, message, now_s)
        elif isinstance(message, Pong) and message.boot_id != session.hello.boot_id:
            # Its hello was lost. The next connection identifies it again.
            raise LinkError("it restarted")
        elif isinstance(message, Reply):
            connection.handle_reply(message, f"unit {session.serial}")
        elif isinstance(message, Overrun | End):
            session.receive(message, connection.arrival_s)

    def _admit(self, connection: UnitConnection, hello: Hello, now_s: float) -> None:
        session = self.sessions.get(hello.serial)
        if rejection := self._rejection_reason(hello, session):
            return self._reject(connection, hello, *rejection, now_s)
        require_usable(hello)
        if session is None:
            session = self.sessions[hello.serial] = UnitSession(
                hello, self._context, self.elapsed_s
            )
        if session.connection is None:
            self._owners[connection] = session
            return session.attach(connection, hello, now_s)
        # Either the unit is back and its old connection is dead, or two units share a serial.
        suspension = self._suspend(connection, _Suspension(now_s + PROBE_S, hello))
        return session.connection.submit(
            Ping(), lambda _: self._reject_duplicate(connection, session, suspension)
        )

    def _rejection_reason(
        self, hello: Hello, session: UnitSession | None
    ) -> tuple[str, str] | None:
        """Return the `turned_away` key and the explanation if the unit must be rejected."""
        if hello.kind != UnitKind.SENSOR:
            return "not_sensors", "it is not a sensor unit"
        if self._serials is not None and hello.serial not in self._serials:
            return "unlisted", "it is not among the allowed serials"
        if session is None and (self._context.admission_closed or len(self.sessions) >= MAX_UNITS):
            return "too_late", "the recording accepts no more units"
        if session and session.is_known_duplicate(hello):
            return "duplicates", "another unit has the same serial"
        return None

    def _reject_duplicate(
        self, connection: UnitConnection, session: UnitSession, suspension: _Suspension
    ) -> None:
        """Reject a connection that claimed the serial of a unit that has just answered a ping."""
        if suspension.hello is not None and self._owners.get(connection) is suspension:
            session.duplicate_boot_ids.add(suspension.hello.boot_id)
            self._report_rejection(
                "duplicates", f"unit {session.serial}", "another unit has the same serial"
            )
            suspension.hello, suspension.until_s = None, connection.arrival_s + _REJECT_DELAY_S

    def _poll_suspended(
        self, connection: UnitConnection, suspension: _Suspension, now_s: float
    ) -> None:
        if suspension.hello is None:
            if now_s >= suspension.until_s:
                self._drop(connection, LinkError("refused"))
            return
        session = self.sessions.get(suspension.hello.serial)
        old = session.connection if session else None
        if old is None or now_s >= suspension.until_s:
            if old is not None:
                self._drop(old, LinkError("it reconnected"))
            self._owners[connection] = None
            self._selector.register(connection.socket, selectors.EVENT_READ, connection)
            self._admit(connection, suspension.hello, now_s)

    def _suspend(self, connection: UnitConnection, suspension: _Suspension) -> _Suspension:
        self._unregister(connection)
        self._owners[connection] = suspension
        return suspension

    def _reject(
        self, connection: UnitConnection, hello: Hello, kind: str, why: str, now_s: float
    ) -> None:
        self._report_rejection(kind, f"unit {hello.serial}", why)
        self._suspend(connection, _Suspension(now_s + _REJECT_DELAY_S))

    def _report_rejection(self, kind: str, who: str, why: str) -> None:
        self.turned_away[kind] += 1
        self._context.notice(f"rejected {who}: {why}")

    def _fail(self, connection: UnitConnection, error: WbsnError, now_s: float) -> None:
        owner = self._owners.get(connection)
        if isinstance(error, InputError):
            self.input_error = error
        if not isinstance(owner, UnitSession):
            self._report_rejection("strangers", connection.peer, str(error))
        elif isinstance(error, LinkError):
            return self._drop(connection, error)
        else:
            self._report_rejection("faulty", f"unit {owner.serial}", str(error))
            self._detach(owner, error)
        self._suspend(connection, _Suspension(now_s + _REJECT_DELAY_S))
        return None

    def _drop(self, connection: UnitConnection, error: WbsnError) -> None:
        if isinstance(owner := self._owners.pop(connection), UnitSession):
            self._detach(owner, error)
        self._unregister(connection)
        connection.socket.close()

    def _detach(self, session: UnitSession, error: WbsnError) -> None:
        session.detach(error)
        if not session.was_configured:  # It was never set up, so no recording should wait for it.
            self.sessions.pop(session.serial, None)

    def _unregister(self, connection: UnitConnection) -> None:
        with contextlib.suppress(KeyError):
            self._selector.unregister(connection.socket)
