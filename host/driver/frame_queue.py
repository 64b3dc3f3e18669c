"""The frames of one stream, between the thread that reads them and the caller."""

import collections
import contextlib
import threading
import time

from wbsn.cext.decoder import Block
from wbsn.errors import LinkError, WbsnError
from wbsn.host.driver.samples import StreamFrame, require_width
from wbsn.host.driver.session import PARTING_S, Session
from wbsn.protocol import Hello, Message, Start, Stop

BACKLOG_BYTES = 1 << 26  # 8 minutes of one unit


class Inflow:
    """Starts a stream, and holds what it brings until the caller comes for it."""

    def __init__(self, session: Session, hello: Hello, start: Start) -> None:
        self._session, self._hello = session, hello
        self._waiting: collections.deque[tuple[StreamFrame, float]] = collections.deque()
        self._arrived = threading.Condition()
        self._bytes = 0
        self.overflow_samples = 0
        session.listener = self._put  # samples can overtake a reply that had to be asked for twice
        try:
            started = session.request(start)
        except BaseException:
            self.close()
            raise
        self.number, self.first_index = started.stream, started.first_index

    def get(self, timeout_s: float) -> tuple[StreamFrame, float] | None:
        """The next item of this stream. What is left of an earlier one is dropped."""
        deadline = time.monotonic() + timeout_s
        with self._arrived:
            while self._arrived.wait_for(lambda: self._waiting, deadline - time.monotonic()):
                item, arrival_s = self._waiting.popleft()
                self._bytes -= _size(item)
                if item.stream == self.number:
                    if isinstance(item, Block):
                        require_width(self._hello, item.samples)
                    return item, arrival_s
        self._session.check()
        return None

    def require_progress(self, since_s: float) -> None:
        if time.monotonic() - since_s >= self._session.timeout_s:
            raise LinkError(
                f"{self._session.name} stalled: no samples for {self._session.timeout_s:.3g} s; "
                "check its battery and range"
            )

    def close(self, *, stop: bool = True) -> None:
        self._session.listener = None
        if stop:
            with contextlib.suppress(WbsnError):
                self._session.request(Stop(), PARTING_S)

    def _put(self, item: Block | Message, arrival_s: float) -> None:
        if not isinstance(item, StreamFrame):
            return
        with self._arrived:
            if self._bytes < BACKLOG_BYTES:
                self._waiting.append((item, arrival_s))
                self._bytes += _size(item)
                self._arrived.notify()
            elif isinstance(item, Block):
                self.overflow_samples += len(item.samples)


def _size(item: StreamFrame) -> int:
    return 256 + (item.samples.nbytes if isinstance(item, Block) else 0)
