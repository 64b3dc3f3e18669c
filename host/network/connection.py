"""One socket of the network. Nothing here blocks."""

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
    """Sends its commands one at a time, each until it is answered."""

    def __init__(
        self, sock: socket.socket, peer: str, now_s: float, link: Link | None, timeout_s: float
    ) -> None:
        sock.setblocking(False)
        self.socket, self.peer, self.opened_s = sock, peer, now_s
        self.link = link  # the serial link behind the socket, if there is one
        self.decoder = Decoder()
        self.inbox: collections.deque[Block | Frame] = collections.deque()
        self.bytes_read = 0
        self.arrival_s = self._whole_s = now_s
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

    def read(self, now_s: float, most: int = READ_BYTES) -> int:
        """Decode what has arrived into `inbox`, and say how many bytes it was."""
        try:
            data = self.socket.recv(most)
        except BlockingIOError:
            return 0
        except OSError as error:
            raise LinkError(error.strerror or str(error)) from error
        if not data:
            raise LinkError("it closed the connection")
        self.bytes_read, self.arrival_s = self.bytes_read + len(data), now_s
        if items := self.decoder.feed(data):
            self.inbox += items
            self._whole_s = now_s
        return len(data)

    def upkeep(self, now_s: float) -> bool:
        """Send what is due. True if that was a new command."""
        if self.link is not None and now_s - self._whole_s > FRAME_DEADLINE_S:
            self.inbox += self.decoder.flush()  # on a UART a cut frame hides those behind it
            self._whole_s = now_s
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
