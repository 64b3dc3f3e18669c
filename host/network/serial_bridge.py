"""Presents a serial link as a socket, because select() on Windows accepts only sockets."""

import contextlib
import queue
import socket
import threading

from wbsn.errors import LinkError
from wbsn.host.links.base import Link

_POLL_S = 0.02
_RECONNECT_S = 0.2


class SerialBridge:
    """Keeps a link open, and provides a new socket for it whenever the previous one is closed.

    The port is reopened only if it was lost, because opening it resets some boards.
    """

    def __init__(self, link: Link) -> None:
        self.link = link
        self.problem: str | None = None
        self._sockets: queue.SimpleQueue[socket.socket] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="wbsn-bridge", daemon=True)
        self._thread.start()

    def accept(self) -> socket.socket | None:
        """Return the new socket if there is one, without waiting."""
        return None if self._sockets.empty() else self._sockets.get()

    def close(self) -> None:
        self._closing.set()
        self._thread.join(10)
        while sock := self.accept():
            sock.close()
        self.link.close()

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                self.link.connect(_RECONNECT_S)
                self.problem = None
                while not self._closing.is_set():
                    self._relay()
            except LinkError as error:
                self.problem = str(error)
                self._closing.wait(_RECONNECT_S)

    def _relay(self) -> None:
        inner, outer = socket.socketpair()
        inner.settimeout(5)
        self._sockets.put(outer)
        ended = threading.Event()
        sender = threading.Thread(target=self._send, args=(inner, ended), daemon=True)
        sender.start()
        try:
            with contextlib.suppress(OSError):
                while not (ended.is_set() or self._closing.is_set()):
                    inner.sendall(self.link.read(_POLL_S))
        finally:
            with contextlib.suppress(OSError):
                inner.shutdown(socket.SHUT_RDWR)
            sender.join(10)
            inner.close()

    def _send(self, inner: socket.socket, ended: threading.Event) -> None:
        with contextlib.suppress(OSError, LinkError):
            while True:
                with contextlib.suppress(TimeoutError):
                    if not (data := inner.recv(4096)):
                        break
                    self.link.write(data)
        ended.set()
