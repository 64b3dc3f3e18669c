"""One non-blocking socket of the network."""

import collections
import random
import socket
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from wbsn.cext.decoder import Block, Decoder
from wbsn.errors import DeviceError, LinkError
from wbsn.host.driver.session import FRAME_DEADLINE_S
from wbsn.host.links.base import Link
from wbsn.host.links.tcp import READ_BYTES
from wbsn.protocol import Command, Frame, Reply
from wbsn.protocol.client import MAX_TOKEN, CommandClient, Exchange, ReplyT, Transaction


class _Callbacks(NamedTuple):
    on_reply: Callable[[Exchange[Any]], None]
    on_error: Callable[[Exception], None] | None


class UnitConnection:
    """Decodes what a socket receives, and sends its commands through a `CommandClient`."""

    def __init__(
        self, sock: socket.socket, peer: str, now_s: float, link: Link | None, timeout_s: float
    ) -> None:
        sock.setblocking(False)
        self.socket, self.peer, self.opened_s = sock, peer, now_s
        self.link = link  # the serial link behind the socket, if there is one
        self.decoder = Decoder()
        self.inbox: collections.deque[Block | Frame] = collections.deque()
        self.bytes_read = 0
        self.arrival_s = self._last_frame_s = now_s
        self._timeout_s = timeout_s
        self._client = CommandClient(random.randrange(MAX_TOKEN))
        self._callbacks: dict[Transaction[Any], _Callbacks] = {}
        self._unsent = b""

    def submit(
        self,
        command: Command[ReplyT],
        on_reply: Callable[[Exchange[ReplyT]], None] = lambda _: None,
        on_error: Callable[[Exception], None] | None = None,
        preamble: Sequence[Command[Reply]] = (),
    ) -> None:
        """Queue a command, as `CommandClient.submit` does.

        `on_error`, if given, is called when the command is refused or cancelled.
        """
        transaction = self._client.submit(command, self._timeout_s, preamble)
        self._callbacks[transaction] = _Callbacks(on_reply, on_error)

    def handle_reply(self, reply: Reply, unit: str) -> None:
        """Run the callback of the command that this answers. A refusal with no callback raises."""
        if (transaction := self._client.receive(reply, self.arrival_s)) is None:
            return
        on_reply, on_error = self._callbacks.pop(transaction)
        try:
            exchange = transaction.result(unit)
        except DeviceError as error:
            if on_error is None:
                raise
            on_error(error)
        else:
            on_reply(exchange)

    def cancel_commands(self, error: Exception) -> None:
        """Drop the unanswered commands, and pass `error` to their error callbacks."""
        self._client.cancel_all()
        cancelled, self._callbacks = self._callbacks, {}
        for _, on_error in cancelled.values():
            if on_error is not None:
                on_error(error)

    def read(self, now_s: float, max_bytes: int = READ_BYTES) -> int:
        """Decode the received bytes into `inbox`, and return their number."""
        try:
            data = self.socket.recv(max_bytes)
        except BlockingIOError:
            return 0
        except OSError as error:
            raise LinkError(error.strerror or str(error)) from error
        if not data:
            raise LinkError("it closed the connection")
        self.bytes_read, self.arrival_s = self.bytes_read + len(data), now_s
        if items := self.decoder.feed(data):
            self.inbox += items
            self._last_frame_s = now_s
        return len(data)

    def poll(self, now_s: float) -> bool:
        """Send what is due, and return True if that includes a new command."""
        if self.link is not None and now_s - self._last_frame_s > FRAME_DEADLINE_S:
            # On a UART, a truncated frame would hide the frames after it.
            self.inbox += self.decoder.flush()
            self._last_frame_s = now_s
        is_new = self._client.has_new_command
        self._unsent += self._client.poll(now_s, allow_retry=not self._unsent)
        try:
            if self._unsent:
                self._unsent = self._unsent[self.socket.send(self._unsent) :]
        except BlockingIOError:
            pass
        except OSError as error:
            raise LinkError(error.strerror or str(error)) from error
        return is_new
