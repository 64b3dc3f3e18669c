"""What the drivers of sensor units and sync units share."""

import contextlib
import time
from dataclasses import dataclass
from typing import ClassVar, Self

from wbsn._util.validators import require_seconds
from wbsn.errors import LinkError, RigError, WbsnError
from wbsn.host.driver.session import Session
from wbsn.host.links import make_link
from wbsn.host.links.base import Link
from wbsn.protocol import Counters, Hello, Ping, Pong, UnitKind


@dataclass(frozen=True, kw_only=True)
class TimedPong(Pong):
    """The unit read its clock between these two times on `time.monotonic`."""

    sent_s: float
    received_s: float


class Unit:
    """One unit on one link. `timeout_s` bounds the wait for it, for each reply and for samples."""

    KIND: ClassVar[UnitKind]
    hello: Hello

    def __init__(self, link: Link, timeout_s: float) -> None:
        self._link, self._timeout_s = link, timeout_s
        self._current: Session | None = None

    @classmethod
    def open(cls, url: str | Link, *, timeout_s: float = 10.0) -> Self:
        """Wait for the unit and learn who it is. A link that is passed in is closed with it."""
        require_seconds("timeout_s", timeout_s)
        unit = cls(make_link(url) if isinstance(url, str) else url, timeout_s)
        try:
            unit._connect(None)
        except BaseException:
            unit._release()
            raise
        return unit

    @property
    def url(self) -> str:
        return self._link.url

    @property
    def counters(self) -> Counters:
        """Frames and damage seen on this connection, by cause."""
        return self._session.decoder.counters

    def reconnect(self) -> None:
        """Wait for the same unit again, as after a power cycle. Settings are read afresh."""
        self._connect(self.hello.serial)

    def ping(self) -> TimedPong:
        pong, sent_s, received_s = self._session.exchange(Ping())
        return TimedPong(**vars(pong), sent_s=sent_s, received_s=received_s)

    def close(self) -> None:
        """Turn off what this driver turned on, if the unit still answers, and free the port."""
        try:
            if self._current is not None and self._current.healthy:
                with contextlib.suppress(WbsnError):
                    self._leave()
        finally:
            self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _session(self) -> Session:
        if self._current is None:
            raise LinkError(f"{self.url} is not connected")
        return self._current

    def _enter(self) -> None:
        """Take over a unit in whatever state the last host left it."""

    def _leave(self) -> None:
        """Undo what this driver turned on."""

    def _release(self) -> None:
        if self._current is not None:
            self._current.end()
        self._link.close()

    def _connect(self, serial: str | None) -> None:
        hello = self._greet(time.monotonic() + self._timeout_s)
        if hello.kind != self.KIND or serial not in (None, hello.serial):
            self._session.end()
            raise RigError(
                f"{self.url} has {hello.kind.name.lower()} unit {hello.serial}, not "
                f"{serial or f'a {self.KIND.name.lower()} unit'}; check what is plugged in where"
            )
        self.hello = hello
        self._enter()

    def _greet(self, deadline_s: float) -> Hello:
        while True:
            if self._current is not None:
                self._current.end()
            self._link.connect(max(deadline_s - time.monotonic(), 0.01))
            self._current = Session(self._link, self._timeout_s)
            try:
                return self._current.identify(max(deadline_s - time.monotonic(), 0.25))
            except LinkError:  # a board that resets as its port opens drops the first connection
                if time.monotonic() >= deadline_s:
                    raise
                time.sleep(0.02)
