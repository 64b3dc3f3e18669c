"""The log of everything on a bench, and the reader of the unit's console port."""

import collections
import contextlib
import threading
from collections.abc import Iterator, Sequence

from wbsn._util.shutdown import short_waits
from wbsn.errors import LinkError, RigError
from wbsn.host.driver.log import LogLine, shortened, text_of
from wbsn.host.links import make_link

_KEPT_LINES, _KEPT_BEFORE_RESET = 20_000, 200
_UNREAD_LINES = 200
_LINE_BYTES = 1000
_POLL_S = 0.05
_QUIET_POLLS = 10  # after which a line without an ending is taken as it is


class BenchLog:
    """The lines of all units and of the console, in order of arrival. Its memory is bounded."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._unread: collections.deque[str] = collections.deque(maxlen=_UNREAD_LINES)
        self._lock = threading.Lock()

    def add(self, line: LogLine) -> None:
        with self._lock:
            self._lines.append(text := str(line))
            self._unread.append(text)
            if len(self._lines) > 2 * _KEPT_LINES:
                self._lines = shortened(self._lines, _KEPT_LINES, _KEPT_BEFORE_RESET)

    @property
    def lines(self) -> tuple[str, ...]:
        with self._lock:
            return tuple(self._lines)

    def take_unread(self) -> list[str]:
        """Return the latest of the lines that were added since the last call."""
        with self._lock:
            lines = list(self._unread)
            self._unread.clear()
        return lines


class Console:
    """Copies a port's text into a log. It opens the port again whenever that goes away."""

    def __init__(self, url: str, log: BenchLog) -> None:
        self._link, self._log = make_link(url), log
        self._error: LinkError | None = None
        self._opened, self._stopping = threading.Event(), threading.Event()
        self._start()
        self._opened.wait(4 * _POLL_S)  # so that it is usually open before the unit gets power

    def require_open(self, timeout_s: float) -> None:
        if not any(map(self._opened.wait, short_waits(timeout_s))):
            raise RigError(f"the console could not be opened: {self._error}")

    @contextlib.contextmanager
    def closed_during(self, command: Sequence[str]) -> Iterator[None]:
        """Close the port while a command that names it runs, as a serial bootloader's does."""
        port = self._link.url.partition("://")[2].partition("?")[0]
        if not (port and any(port in argument for argument in command)):
            yield
            return
        self.close()
        try:
            yield
        finally:
            self._start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()

    def _start(self) -> None:
        self._stopping.clear()
        self._thread = threading.Thread(target=self._run, name="wbsn-console", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        with self._link:
            while not self._stopping.is_set():
                try:
                    self._link.connect(_POLL_S)
                    self._opened.set()
                    self._read()
                except LinkError as error:
                    self._error = error
                    self._stopping.wait(_POLL_S)

    def _read(self) -> None:
        rest, quiet_polls, last = b"", 0, False
        try:
            while not last:
                last = self._stopping.is_set()
                data = self._link.read(0 if last else _POLL_S)
                quiet_polls = 0 if data else quiet_polls + 1
                *lines, rest = (rest + data).replace(b"\r", b"\n").split(b"\n")
                if quiet_polls >= _QUIET_POLLS or len(rest) > _LINE_BYTES:
                    lines, rest = [*lines, rest], b""
                self._add(lines)
        finally:  # A crash often cuts its own message short.
            self._add([rest])

    def _add(self, lines: list[bytes]) -> None:
        for line in lines:
            for at in range(0, len(line), _LINE_BYTES):
                self._log.add(LogLine("console", text_of(line[at : at + _LINE_BYTES])))
