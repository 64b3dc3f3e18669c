"""The network as its user sees it."""

import dataclasses
import math
import queue
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

from wbsn._util.validators import require_seconds
from wbsn.errors import InputError, LinkError, RigError
from wbsn.host.driver.samples import band_named, configuration, require_labels
from wbsn.host.driver.session import ReplyT
from wbsn.host.network.context import Context
from wbsn.host.network.items import State, UnitStatus
from wbsn.host.network.loop import Loop
from wbsn.host.network.subscription import Subscription
from wbsn.protocol import Command, Configure, Resend, Start, Stop

_POLL_S = 0.02
_PRESENT = (State.READY, State.STREAMING)
_LONGEST_S = 1e9


class Network:
    """Listens from construction to `close`. Units join and are set up; `start` makes them stream.

    Every method may be called from any thread.
    """

    def __init__(
        self,
        urls: str | Iterable[str] = "tcp://127.0.0.1:0",
        *,
        serials: Iterable[str] | None = None,
        band: str | None = None,
        bands: Mapping[str, str] | None = None,
        labels: Mapping[str, Sequence[str]] | None = None,
        dsp_cutoff: int = 0,
        timeout_s: float = 10.0,
        stall_s: float = 2.0,
    ) -> None:
        require_seconds("timeout_s", timeout_s)
        require_seconds("stall_s", stall_s)
        configuration("emg", dsp_cutoff)
        for serial, names in (labels or {}).items():
            require_labels(serial, names)
        named = {serial: band_named(name) for serial, name in (bands or {}).items()}
        default = None if band is None else band_named(band)
        self._context = Context(default, named, labels or {}, dsp_cutoff, timeout_s, stall_s)
        serials = [serials] if isinstance(serials, str) else serials
        allowed = None if serials is None else frozenset(serials)
        self._loop = Loop([urls] if isinstance(urls, str) else urls, self._context, allowed)
        self.urls = self._loop.urls

    @property
    def url(self) -> str:
        """The first of `urls`, with the port that the system chose for port 0."""
        return self.urls[0]

    @property
    def turned_away(self) -> dict[str, int]:
        """Connections that were refused, by reason."""
        with self._loop.lock:
            return dict(self._loop.board.turned_away)

    def status(self) -> list[UnitStatus]:
        """Every unit that has ever joined, by serial."""
        with self._loop.lock:
            return [member.status() for _, member in sorted(self._loop.board.members.items())]

    def subscribe(
        self, *, backlog_bytes: int = 1 << 24, ordered: bool = False, samples: bool = True
    ) -> Subscription:
        """Items from now on. With `ordered`, samples wait for the resending of earlier ones."""
        subscription = Subscription(backlog_bytes, ordered, samples)
        with self._loop.lock:
            self._loop.deliver()
            tracks = [member.track for member in self._loop.members if member.track]
            subscription.put(
                [dataclasses.replace(t.began, position=t.timeline.high) for t in tracks]
            )
            self._loop.subscriptions.append(subscription)
            if self._loop.closing:
                subscription.close()
        return subscription

    def wait_for_units(self, count: int, timeout_s: float) -> None:
        """Until this many are connected and set up."""
        deadline = time.monotonic() + timeout_s
        while len(found := [u.serial for u in self.status() if u.state in _PRESENT]) < count:
            self._check()
            if self._loop.board.mistake is not None:
                raise self._loop.board.mistake
            if time.monotonic() >= deadline:
                raise LinkError(self._shortfall(found, count, timeout_s))
            time.sleep(_POLL_S)

    def start(self, seconds: float | None = None) -> None:
        """Stream `seconds` from each unit, or until `stop`. One that joins later gets the rest."""
        if seconds is not None:
            require_seconds("the length of a recording", seconds)
        with self._loop.lock:
            if self._context.running:
                raise InputError("this network has been started; a new recording needs a new one")
            self._context.running = True
            self._context.seconds = seconds and min(seconds, _LONGEST_S)
            self._loop.board.forget_absent()
            self._loop.due_s = time.monotonic() + (seconds or math.inf)

    def stop(self) -> None:
        """End all streams. What the units still hold comes in afterwards: `wait` for it."""
        with self._loop.lock:
            self._context.stopping = self._context.closed_to_newcomers = True
            self._loop.stopped_s = min(self._loop.stopped_s, time.monotonic())

    def wait(self, timeout_s: float) -> bool:
        """True once every stream has ended, by `stop` or by reaching its length."""
        deadline = time.monotonic() + timeout_s
        while True:
            self._check()
            with self._loop.lock:
                if self._context.closed_to_newcomers and all(m.over for m in self._loop.members):
                    return True
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL_S)

    def request(self, serial: str, command: Command[ReplyT]) -> ReplyT:
        """Send a unit a command, at no cost in samples. One that acts is noted in its stream."""
        if isinstance(command, Start | Stop | Configure | Resend):
            raise InputError(f"only the network itself sends {type(command).__name__}")
        outcome: queue.SimpleQueue[ReplyT | Exception] = queue.SimpleQueue()
        with self._loop.lock:
            if serial not in self._loop.board.members:
                raise InputError(f"no unit {serial!r} has joined")
            self._loop.board.members[serial].request(command, outcome.put)
        try:
            result = outcome.get(timeout=2 * self._context.timeout_s)
        except queue.Empty:
            raise LinkError(f"unit {serial} does not answer; check its power and range") from None
        if isinstance(result, Exception):
            raise result
        return result

    def mark(self, text: str) -> None:
        """Put an event in every stream, at the sample that its unit is taking now."""
        now_s = time.monotonic()
        with self._loop.lock:
            for member in self._loop.members:
                member.mark(text, now_s)
            self._loop.deliver()

    def close(self) -> None:
        """Stop, give the units that are connected a moment to finish, and free the ports."""
        self.stop()
        deadline = time.monotonic() + min(self._context.timeout_s, 2.0)
        try:
            while time.monotonic() < deadline and self._finishing():
                time.sleep(_POLL_S)
        finally:
            self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _finishing(self) -> bool:
        with self._loop.lock:
            return any(member.track and member.connection for member in self._loop.members)

    def _check(self) -> None:
        if self._loop.failure is not None:
            raise RigError(f"the network failed: {self._loop.failure!r}") from self._loop.failure

    def _shortfall(self, found: list[str], count: int, timeout_s: float) -> str:
        with self._loop.lock:
            clues = [*self._context.notices, *(b.problem for b in self._loop.bridges if b.problem)]
        return (
            f"{len(found)} of {count} units joined {', '.join(self.urls)} in {timeout_s:g} s"
            + (f" ({', '.join(found)})" if found else "")
            + f"; {clues[-1] if clues else 'check their power and the address that they dial'}"
        )
