"""A serial link as a socket, since Windows can wait on nothing else."""

import contextlib
import queue
import socket
import threading

from wbsn.errors import LinkError
from wbsn.host.links.base import Link

_POLL_S = 0.02
_PATIENCE_S = 0.2


class SerialBridge:
    """Keeps a link open, and offers a new socket for it whenever the last one has ended.

    The port is reopened only if it was lost, because opening it resets some boards.
    """

    def __init__(self, link: Link) -> None:
        self.link = link
        self.problem: str | None = None
        self._offers: queue.SimpleQueue[socket.socket] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="wbsn-bridge", daemon=True)
        self._thread.start()

    def accept(self) -> socket.socket | None:
        return None if self._offers.empty() else self._offers.get()

    def close(self) -> None:
        self._closing.set()
        self._thread.join(10)
        while offer := self.accept():
            offer.close()
        self.link.close()

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                self.link.connect(_PATIENCE_S)
                self.problem = None
                while not self._closing.is_set():
                    self._carry()
            except LinkError as error:
                self.problem = str(error)
                self._closing.wait(_PATIENCE_S)

    def _carry(self) -> None:
        near, far = socket.socketpair()
        near.settimeout(5)
        self._offers.put(far)
        ended = threading.Event()
        sender = threading.Thread(target=self._send, args=(near, ended), daemon=True)
        sender.start()
        try:
            with contextlib.suppress(OSError):
                while not (ended.is_set() or self._closing.is_set()):
                    near.sendall(self.link.read(_POLL_S))
        finally:
            with contextlib.suppress(OSError):
                near.shutdown(socket.SHUT_RDWR)
            sender.join(10)
            near.close()

    def _send(self, near: socket.socket, ended: threading.Event) -> None:
        with contextlib.suppress(OSError, LinkError):
            while True:
                with contextlib.suppress(TimeoutError):
                    if not (data := near.recv(4096)):
                        break
                    self.link.write(data)
        ended.set()
