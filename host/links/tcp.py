"""Links over TCP."""

import ctypes
import errno
import os
import selectors
import socket
import sys
import time
from urllib.parse import urlsplit

from wbsn._util.clock import monotonic
from wbsn._util.shutdown import short_waits
from wbsn.errors import InputError, LinkError, NoAnswerError
from wbsn.host.links.base import WRITE_TIMEOUT_S, Link

LOOPBACK = "127.0.0.1"
READ_BYTES = 1 << 18


def address_of(url: str) -> tuple[str, int]:
    """Return a URL's host and port. The host defaults to loopback."""
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or LOOPBACK, parts.port
        host.encode("idna")
        if port is not None and not parts.path.strip("/") and not parts.query:
            return host, port
    except ValueError:
        pass
    raise InputError(f"{url!r} is not an address; write it like tcp://127.0.0.1:5000")


def socket_error_text(code: int) -> str:
    """Describe a socket's error code. On Windows, `os.strerror` knows none of them."""
    if sys.platform == "win32":
        text = ctypes.FormatError(code).rstrip(". ")
        return errno.errorcode.get(code, str(code)) if text == "<no description>" else text
    return os.strerror(code)


def listen(url: str) -> tuple[socket.socket, str]:
    """Return a listening socket and its URL, in which port 0 is replaced by the actual port."""
    host, port = address_of(url)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=256)
    except OSError as error:
        reason = socket_error_text(error.errno) if error.errno and error.errno > 0 else error
        raise LinkError(
            f"cannot listen on {url} ({reason}); give a free port and an address of this computer"
        ) from error
    return listener, f"tcp://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"


def disable_nagle(connection: socket.socket) -> None:
    """Turn off Nagle's algorithm, which can delay a short command by 40 ms."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


class _SocketLink(Link):
    _connection: tuple[socket.socket, selectors.BaseSelector] | None = None

    def _use_socket(self, connection: socket.socket) -> None:
        disable_nagle(connection)
        connection.settimeout(WRITE_TIMEOUT_S)
        selector = selectors.DefaultSelector()
        selector.register(connection, selectors.EVENT_READ)
        self._connection = connection, selector

    def _connected(self) -> tuple[socket.socket, selectors.BaseSelector]:
        if self._connection is None:
            raise LinkError(f"{self.url} is not connected")
        return self._connection

    def _lost_error(self, reason: object) -> LinkError:
        return NoAnswerError(f"lost the unit on {self.url} ({reason}); check its power and range")

    def read(self, timeout_s: float) -> bytes:
        connection, selector = self._connected()
        try:
            if not selector.select(timeout_s):
                return b""
            data = connection.recv(READ_BYTES)
        except (OSError, ValueError) as error:
            raise self._lost_error(error) from error
        if not data:
            raise self._lost_error("it closed the connection")
        return data

    def write(self, data: bytes) -> None:
        try:
            self._connected()[0].sendall(data)
        except OSError as error:
            raise self._lost_error(error) from error

    def disconnect(self) -> None:
        parts, self._connection = self._connection or (), None
        for part in parts:
            part.close()


class ListeningLink(_SocketLink):
    """A tcp://HOST:PORT link. The host listens until `close`, and the unit connects to it."""

    lossless = True

    def __init__(self, url: str) -> None:
        self._listener, self.url = listen(url)

    def connect(self, timeout_s: float) -> None:
        self.disconnect()
        for wait_s in short_waits(timeout_s):
            try:
                self._listener.settimeout(max(wait_s, 1e-3))
                return self._use_socket(self._listener.accept()[0])
            except TimeoutError:
                continue
            except OSError as error:
                raise self._lost_error(error) from error
        raise NoAnswerError(
            f"no unit connected to {self.url} within {timeout_s:.3g} s; "
            "check its power and the host address that it is set to"
        )

    def close(self) -> None:
        super().close()
        self._listener.close()


class ConnectingLink(_SocketLink):
    """A socket://HOST:PORT link to a UART that QEMU or ser2net, for example, serves over TCP.

    The URL is pyserial's, but its handler is not used. That handler cannot report how many bytes
    are waiting, discards the first bytes to arrive, and sleeps when it closes.
    """

    def __init__(self, url: str) -> None:
        self.url, self._address = url, address_of(url)

    def connect(self, timeout_s: float) -> None:
        self.disconnect()
        deadline = monotonic() + timeout_s
        while True:
            try:
                left_s = max(deadline - monotonic(), 0.05)
                return self._use_socket(socket.create_connection(self._address, left_s))
            except OSError as error:
                if monotonic() >= deadline:
                    raise LinkError(
                        f"nothing answers at {self.url} ({error}); "
                        "start the program that serves this port"
                    ) from error
            time.sleep(0.05)
