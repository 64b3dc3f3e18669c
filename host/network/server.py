"""The network as its user sees it."""

import contextlib
import dataclasses
import math
import queue
import selectors
import socket
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

from wbsn._util.validators import require_seconds
from wbsn.errors import InputError, LinkError, RigError
from wbsn.host.driver.samples import band_named, configuration, require_labels
from wbsn.host.links import make_link
from wbsn.host.links.tcp import disable_nagle, listen
from wbsn.host.network.connection_manager import ConnectionManager
from wbsn.host.network.context import NetworkContext
from wbsn.host.network.events import State, Subscription, UnitStatus
from wbsn.host.network.serial_bridge import SerialBridge
from wbsn.host.network.unit_session import UnitSession
from wbsn.protocol import Command, Configure, Resend, Start, Stop
from wbsn.protocol.client import ReplyT

_POLL_S = 0.02
# Waking costs more than decoding, so frames are left to gather, longer with more units.
_REST_S_PER_UNIT, _LONGEST_REST_S = 0.002, 0.05
_ALERT_S = 0.01  # no rest for this long after a command, to time its reply well
_PRESENT = (State.READY, State.STREAMING)
_LONGEST_S = 1e9


class NetworkLoop:
    """Other threads touch its attributes only while they hold `lock`."""

    def __init__(
        self, urls: Iterable[str], context: NetworkContext, serials: frozenset[str] | None
    ) -> None:
        self.context, self.lock = context, threading.Lock()
        self.subscriptions: list[Subscription] = []
        self.bridges: list[SerialBridge] = []
        self.closing = False
        self.failure: Exception | None = None
        self.due_s = self.stopped_s = math.inf  # when the time is up, and when it was cut short
        with contextlib.ExitStack() as stack:
            self._selector = stack.enter_context(selectors.DefaultSelector())
            self.urls = [self._open(url, stack) for url in urls]
            self._ports = stack.pop_all()
        self.board = ConnectionManager(self._selector, context, serials)
        self._thread = threading.Thread(target=self._run, name="wbsn-network", daemon=True)
        self._thread.start()

    @property
    def members(self) -> Iterable[UnitSession]:
        return self.board.members.values()

    def close(self) -> None:
        self.closing = True
        self._thread.join(10)
        self._ports.close()

    def _open(self, url: str, stack: contextlib.ExitStack) -> str:
        if not url.startswith("tcp://"):
            self.bridges.append(
                stack.enter_context(contextlib.closing(SerialBridge(make_link(url))))
            )
            return url
        listener, url = listen(url)
        stack.enter_context(listener).setblocking(False)
        self._selector.register(listener, selectors.EVENT_READ, listener)
        return url

    def _run(self) -> None:
        alert_until_s = 0.0
        try:
            while not self.closing:
                ready = self._selector.select(_POLL_S) if self._selector.get_map() else self._idle()
                with self.lock:
                    behind = self._read(ready)
                    if self._upkeep(now_s := time.monotonic()):
                        alert_until_s = now_s + _ALERT_S
                if not behind and now_s > alert_until_s:
                    time.sleep(min(_REST_S_PER_UNIT * len(self.board.members), _LONGEST_REST_S))
        except Exception as error:
            self.failure = error
        finally:
            with self.lock:
                self._shut_down()

    def _idle(self) -> list[tuple[selectors.SelectorKey, int]]:
        time.sleep(_POLL_S)  # Windows cannot select on nothing
        return []

    def _read(self, ready: list[tuple[selectors.SelectorKey, int]]) -> bool:
        behind = False
        for key, _ in ready:
            if isinstance(key.data, socket.socket):
                self._accept(key.data)
            else:
                behind |= self.board.read(key.data, time.monotonic())
        for bridge in self.bridges:
            if offer := bridge.accept():
                self.board.add(offer, bridge.link.url, time.monotonic(), bridge.link)
        return behind

    def _accept(self, listener: socket.socket) -> None:
        with contextlib.suppress(OSError):  # none is waiting, or this process has no more files
            for _ in range(16):
                sock, address = listener.accept()
                with contextlib.suppress(OSError):
                    disable_nagle(sock)
                self.board.add(sock, str(address[0]), time.monotonic())

    def _upkeep(self, now_s: float) -> bool:
        asked = self.board.upkeep(now_s)
        context, ending_s = self.context, min(self.due_s, self.stopped_s)
        if now_s < ending_s and any(member.over for member in self.members):
            ending_s = self.due_s = now_s  # a simulated unit can be ahead of the host's clock
        if now_s >= ending_s:
            context.closed_to_newcomers = True
            for member in self.members:
                member.close_if_overdue(now_s, ending_s, self.stopped_s)
        self.deliver()
        return asked

    def deliver(self) -> None:
        if self.context.outbox:
            items, self.context.outbox = self.context.outbox, []
            self.subscriptions = [each for each in self.subscriptions if not each.closed]
            for subscription in self.subscriptions:
                subscription.put(items)

    def _shut_down(self) -> None:
        self.closing = True
        try:
            for member in self.members:
                if not member.over:
                    member.abandon(min(self.stopped_s, time.monotonic()))
            self.board.close()
        finally:
            self.deliver()
            for subscription in self.subscriptions:
                subscription.close()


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
        self._context = NetworkContext(default, named, labels or {}, dsp_cutoff, timeout_s, stall_s)
        serials = [serials] if isinstance(serials, str) else serials
        allowed = None if serials is None else frozenset(serials)
        self._loop = NetworkLoop([urls] if isinstance(urls, str) else urls, self._context, allowed)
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
