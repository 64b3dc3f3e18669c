"""One socket of the network. Nothing here blocks."""

import collections
import dataclasses
import random
import socket
from collections.abc import Callable, Sequence
from typing import Any

from wbsn.cext.decoder import Block, Decoder
from wbsn.errors import DeviceError, LinkError
from wbsn.host.driver.session import (
    FRAME_DEADLINE_S,
    RETRY_S,
    Exchange,
    ReplyT,
    accepted,
    next_token,
)
from wbsn.host.links.base import Link
from wbsn.host.links.tcp import READ_BYTES
from wbsn.protocol import Command, Frame, Reply, encode


@dataclasses.dataclass
class _Request:
    command: Command[Reply]
    then: Callable[[Exchange[Any]], None]
    otherwise: Callable[[Exception], None] | None
    ahead: Sequence[Command[Reply]]
    frame: bytes = b""
    sent_s: float = 0.0
    retry_s: float = 0.0


class UnitConnection:
    """Sends its commands one at a time, each until it is answered."""

    def __init__(self, sock: socket.socket, peer: str, now_s: float, link: Link | None) -> None:
        sock.setblocking(False)
        self.socket, self.peer, self.opened_s = sock, peer, now_s
        self.link = link  # the serial link behind the socket, if there is one
        self.decoder = Decoder()
        self.inbox: collections.deque[Block | Frame] = collections.deque()
        self.bytes_read = 0
        self.arrival_s = self._whole_s = now_s
        self._requests: collections.deque[_Request] = collections.deque()
        self._token = random.randrange(0xFFFF)
        self._unsent = b""

    def ask(
        self,
        command: Command[ReplyT],
        then: Callable[[Exchange[ReplyT]], None] = lambda _: None,
        otherwise: Callable[[Exception], None] | None = None,
        ahead: Sequence[Command[Reply]] = (),
    ) -> None:
        """A refusal, or the loss of the connection, goes to `otherwise` if there is one.

        The commands `ahead` go out just before, once, and their replies are ignored.
        """
        self._requests.append(_Request(command, then, otherwise, ahead))

    def answer(self, reply: Reply, name: str) -> None:
        if not (self._requests and self._requests[0].frame and reply.token == self._token):
            return
        request = self._requests.popleft()
        try:
            accepted(name, request.command, reply)
        except DeviceError as error:
            if request.otherwise is None:
                raise
            request.otherwise(error)
        else:
            request.then(Exchange(reply, request.sent_s, self.arrival_s))

    def forget(self, error: Exception) -> None:
        """Drop the commands that are waiting."""
        requests, self._requests = self._requests, collections.deque()
        for request in requests:
            if request.otherwise is not None:
                request.otherwise(error)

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

    def upkeep(self, now_s: float, timeout_s: float) -> bool:
        """Send what is due. True if that was a new command."""
        if self.link is not None and now_s - self._whole_s > FRAME_DEADLINE_S:
            self.inbox += self.decoder.flush()  # on a UART a cut frame hides those behind it
            self._whole_s = now_s
        fresh = bool(self._requests) and self._queue(self._requests[0], now_s, timeout_s)
        try:
            if self._unsent:
                self._unsent = self._unsent[self.socket.send(self._unsent) :]
        except BlockingIOError:
            pass
        except OSError as error:
            raise LinkError(error.strerror or str(error)) from error
        return fresh

    def _queue(self, request: _Request, now_s: float, timeout_s: float) -> bool:
        if fresh := not request.frame:
            self._unsent += b"".join(map(self._frame, request.ahead))
            request.frame, request.sent_s = self._frame(request.command), now_s
        if now_s - request.sent_s > timeout_s:
            raise LinkError(f"no answer to {type(request.command).__name__} in {timeout_s:g} s")
        if fresh or (now_s >= request.retry_s and not self._unsent):
            self._unsent, request.retry_s = self._unsent + request.frame, now_s + RETRY_S
        return fresh

    def _frame(self, command: Command[Reply]) -> bytes:
        self._token = next_token(self._token)
        return encode(dataclasses.replace(command, token=self._token))
