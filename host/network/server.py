"""The public `Network` class, and the thread that serves its sockets."""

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

from wbsn._util.clock import monotonic
from wbsn._util.validators import require_seconds
from wbsn.errors import InputError, LinkError, RigError
from wbsn.host.driver.samples import configure_command, parse_band, require_labels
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
# Waking up costs more than decoding, so the loop sleeps to let frames accumulate. It sleeps longer
# with more units.
_SLEEP_S_PER_UNIT, _MAX_SLEEP_S = 0.002, 0.05
_NO_SLEEP_S = 0.01  # stay awake this long after a command, to time its reply accurately
_CONNECTED_STATES = (State.READY, State.STREAMING)
_MAX_DURATION_S = 1e9


class NetworkLoop:
    """The thread that runs a network. Other threads must hold `lock` to use its state."""

    def __init__(
        self, urls: Iterable[str], context: NetworkContext, serials: frozenset[str] | None
    ) -> None:
        self.context, self.lock = context, threading.Lock()
        self.subscriptions: list[Subscription] = []
        self.bridges: list[SerialBridge] = []
        self.closing = False
        self.failure: Exception | None = None
        # These are the planned end of the recording, and the time at which `stop` was called.
        self.due_s = self.stopped_s = math.inf
        with contextlib.ExitStack() as stack:
            self._selector = stack.enter_context(selectors.DefaultSelector())
            self.urls = [self._open(url, stack) for url in urls]
            self._ports = stack.pop_all()
        self.manager = ConnectionManager(self._selector, context, serials)
        self._thread = threading.Thread(target=self._run, name="wbsn-network", daemon=True)
        self._thread.start()

    @property
    def sessions(self) -> Iterable[UnitSession]:
        return self.manager.sessions.values()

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
        no_sleep_until_s = 0.0
        try:
            while not self.closing:
                ready = self._selector.select(_POLL_S) if self._selector.get_map() else self._idle()
                with self.lock:
                    more_waiting = self._read(ready)
                    if self._poll(now_s := monotonic()):
                        no_sleep_until_s = now_s + _NO_SLEEP_S
                if not more_waiting and now_s > no_sleep_until_s:
                    time.sleep(min(_SLEEP_S_PER_UNIT * len(self.manager.sessions), _MAX_SLEEP_S))
        except Exception as error:
            self.failure = error
        finally:
            with self.lock:
                self._shut_down()

    def _idle(self) -> list[tuple[selectors.SelectorKey, int]]:
        time.sleep(_POLL_S)  # select() on Windows fails without sockets
        return []

    def _read(self, ready: list[tuple[selectors.SelectorKey, int]]) -> bool:
        more_waiting = False
        for key, _ in ready:
            if isinstance(key.data, socket.socket):
                self._accept(key.data)
            else:
                more_waiting |= self.manager.read(key.data, monotonic())
        for bridge in self.bridges:
            if sock := bridge.accept():
                self.manager.add(sock, bridge.link.url, monotonic(), bridge.link)
        return more_waiting

    def _accept(self, listener: socket.socket) -> None:
        # An OSError means that no connection is waiting, or that no file descriptors are left.
        with contextlib.suppress(OSError):
            for _ in range(16):
                sock, address = listener.accept()
                with contextlib.suppress(OSError):
                    disable_nagle(sock)
                self.manager.add(sock, str(address[0]), monotonic())

    def _poll(self, now_s: float) -> bool:
        sent = self.manager.poll(now_s)
        context, ending_s = self.context, min(self.due_s, self.stopped_s)
        if now_s < ending_s and any(session.finished for session in self.sessions):
            ending_s = self.due_s = now_s  # a simulated unit can be ahead of the host's clock
        if now_s >= ending_s:
            context.admission_closed = True
            for session in self.sessions:
                session.close_if_overdue(now_s, ending_s, self.stopped_s)
        self.deliver()
        return sent

    def deliver(self) -> None:
        """Pass the published events to the subscribers."""
        if self.context.outbox:
            items, self.context.outbox = self.context.outbox, []
            self.subscriptions = [each for each in self.subscriptions if not each.closed]
            for subscription in self.subscriptions:
                subscription.put(items)

    def _shut_down(self) -> None:
        self.closing = True
        try:
            for session in self.sessions:
                if not session.finished:
                    session.abandon(min(self.stopped_s, monotonic()))
            self.manager.close()
        finally:
            self.deliver()
            for subscription in self.subscriptions:
                subscription.close()


class Network:
    """A server for many sensor units, which listens from construction until `close`.

    Units are set up as they join, and `start` makes them stream. Every method is thread-safe.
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
        configure_command("emg", dsp_cutoff)
        for serial, names in (labels or {}).items():
            require_labels(serial, names)
        named = {serial: parse_band(name) for serial, name in (bands or {}).items()}
        default = None if band is None else parse_band(band)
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
        """The number of rejected connections, by reason."""
        with self._loop.lock:
            return dict(self._loop.manager.turned_away)

    def status(self) -> list[UnitStatus]:
        """Return the status of every unit that has joined, sorted by serial."""
        with self._loop.lock:
            return [session.status() for _, session in sorted(self._loop.manager.sessions.items())]

    def subscribe(
        self, *, backlog_bytes: int = 1 << 24, ordered: bool = False, samples: bool = True
    ) -> Subscription:
        """Return a queue of future events. With `ordered`, samples wait for earlier resent ones."""
        subscription = Subscription(backlog_bytes, ordered, samples)
        with self._loop.lock:
            self._loop.deliver()
            assemblers = [session.assembler for session in self._loop.sessions if session.assembler]
            subscription.put(
                [
                    dataclasses.replace(each.began, position=each.tracker.next_position)
                    for each in assemblers
                ]
            )
            self._loop.subscriptions.append(subscription)
            if self._loop.closing:
                subscription.close()
        return subscription

    def wait_for_units(self, count: int, timeout_s: float) -> None:
        """Wait until `count` units are connected and set up, or raise LinkError."""
        deadline = monotonic() + timeout_s
        while (
            len(found := [u.serial for u in self.status() if u.state in _CONNECTED_STATES]) < count
        ):
            self._check()
            if self._loop.manager.input_error is not None:
                raise self._loop.manager.input_error
            if monotonic() >= deadline:
                raise LinkError(self._too_few_units_message(found, count, timeout_s))
            time.sleep(_POLL_S)

    def start(self, seconds: float | None = None) -> None:
        """Stream `seconds` from each unit, or until `stop`. A late unit gets the time left."""
        if seconds is not None:
            require_seconds("the length of a recording", seconds)
        with self._loop.lock:
            if self._context.running:
                raise InputError("this network has been started; create a new one to record again")
            self._context.running = True
            self._context.seconds = seconds and min(seconds, _MAX_DURATION_S)
            self._loop.manager.remove_disconnected()
            self._loop.due_s = monotonic() + (seconds or math.inf)

    def stop(self) -> None:
        """End all streams. Call `wait` to receive the samples that the units still hold."""
        with self._loop.lock:
            self._context.stopping = self._context.admission_closed = True
            self._loop.stopped_s = min(self._loop.stopped_s, monotonic())

    def wait(self, timeout_s: float) -> bool:
        """Wait for every stream to end, by `stop` or by its length. Return False on timeout."""
        deadline = monotonic() + timeout_s
        while True:
            self._check()
            with self._loop.lock:
                if self._context.admission_closed and all(
                    each.finished for each in self._loop.sessions
                ):
                    return True
            if monotonic() >= deadline:
                return False
            time.sleep(_POLL_S)

    def request(self, serial: str, command: Command[ReplyT]) -> ReplyT:
        """Send a command to a unit and return the reply. No samples are lost meanwhile.

        A command that changes the signal is noted in the unit's stream.
        """
        if isinstance(command, Start | Stop | Configure | Resend):
            raise InputError(
                f"cannot send {type(command).__name__}, because the network controls the streams"
            )
        outcome: queue.SimpleQueue[ReplyT | Exception] = queue.SimpleQueue()
        with self._loop.lock:
            if serial not in self._loop.manager.sessions:
                raise InputError(f"no unit {serial!r} has joined")
            self._loop.manager.sessions[serial].request(command, outcome.put)
        try:
            result = outcome.get(timeout=2 * self._context.timeout_s)
        except queue.Empty:
            raise LinkError(f"unit {serial} does not answer; check its power and range") from None
        if isinstance(result, Exception):
            raise result
        return result

    def mark(self, text: str) -> None:
        """Put an event in every stream, at the sample that its unit is taking now."""
        now_s = monotonic()
        with self._loop.lock:
            for session in self._loop.sessions:
                session.mark(text, now_s)
            self._loop.deliver()

    def close(self) -> None:
        """Stop, wait briefly for the connected units to finish, and free the ports."""
        self.stop()
        deadline = monotonic() + min(self._context.timeout_s, 2.0)
        try:
            while monotonic() < deadline and self._is_draining():
                time.sleep(_POLL_S)
        finally:
            self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _is_draining(self) -> bool:
        with self._loop.lock:
            return any(session.assembler and session.connection for session in self._loop.sessions)

    def _check(self) -> None:
        if self._loop.failure is not None:
            raise RigError(f"the network failed: {self._loop.failure!r}") from self._loop.failure

    def _too_few_units_message(self, found: list[str], count: int, timeout_s: float) -> str:
        with self._loop.lock:
            hints = [*self._context.notices, *(b.problem for b in self._loop.bridges if b.problem)]
        hint = hints[-1] if hints else "check their power and the host address that they are set to"
        return (
            f"{len(found)} of {count} units joined {', '.join(self.urls)} in {timeout_s:g} s"
            + (f" ({', '.join(found)})" if found else "")
            + f"; {hint}"
        )
