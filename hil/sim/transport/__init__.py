"""The event loop: one background thread that serves every port of a simulation."""

import contextlib
import selectors
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Self, TypeVar

from wbsn.errors import RigError
from wbsn.hil.sim.transport.ports import Port

T = TypeVar("T")
P = TypeVar("P", bound=Port)

_DEADLINE_S = 60.0
_IDLE_S = 0.5


class Simulation:
    """A simulation that runs inside a `with` block. A subclass builds and drives its parts."""

    def __init__(self) -> None:
        self._ports: list[Port] = []
        self._calls: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="wbsn-sim", daemon=True)
        self._stopping = False
        self._failure: Exception | None = None

    def _build(self, stack: contextlib.ExitStack) -> None:
        raise NotImplementedError

    def _work(self) -> float | None:
        """Do the work that is due, and return the seconds until more is due, or None."""
        raise NotImplementedError

    def __enter__(self) -> Self:
        if self._thread.ident is not None:
            raise RuntimeError("a simulation can run only once; create a new one")
        try:
            with contextlib.ExitStack() as stack:
                self._selector = stack.enter_context(selectors.DefaultSelector())
                self._wake_writer, wake_reader = map(stack.enter_context, socket.socketpair())
                self._selector.register(
                    wake_reader, selectors.EVENT_READ, lambda _: wake_reader.recv(4096)
                )
                stack.callback(self._close_ports)
                self._build(stack)
                self._thread.start()
                self._stack = stack.pop_all()
        except OSError as error:
            raise RigError(f"the simulator could not open its ports: {error}") from error
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self._wake_writer.send(b"!")
        self._thread.join(_DEADLINE_S)
        self._stack.close()
        self._raise_failure()

    def wait(self, stop: threading.Event) -> None:
        """Block until `stop` is set, or the simulation fails."""
        while self._thread.is_alive() and not stop.wait(0.1):
            pass

    def _add(self, port: P) -> P:
        self._ports.append(port)
        return port

    def _call(self, function: Callable[[], T]) -> T:
        """Run a function on the loop's thread between iterations, or directly once it has ended."""
        if self._thread.ident is None:
            raise RuntimeError("the simulation has not started; use it in a `with` block")
        if not self._thread.is_alive():
            self._raise_failure()
            return function()
        result: Future[T] = Future()

        def call() -> None:
            try:
                result.set_result(function())
            except Exception as error:
                result.set_exception(error)

        self._calls.put(call)
        self._wake_writer.send(b"!")
        return result.result(_DEADLINE_S)

    def _run(self) -> None:
        try:
            while not self._stopping:
                while not self._calls.empty():
                    self._calls.get()()
                waits_s = [self._work(), *(port.poll() for port in self._ports), _IDLE_S]
                waits_s += [port.release_delayed() for port in self._ports if port.latency_s]
                self._poll(min(s for s in waits_s if s is not None))
        except Exception as error:
            self._failure = error
            self._close_ports()  # so that no host keeps waiting for a simulator that has stopped

    def _poll(self, timeout_s: float) -> bool:
        """Serve the ports that are ready, and return whether any was readable."""
        ready = self._selector.select(timeout_s)
        for key, events in ready:
            key.data(events)
        return any(events & selectors.EVENT_READ for _, events in ready)

    def _close_ports(self) -> None:
        while self._ports:
            self._ports.pop().close()

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise RigError(
                f"the simulator stopped because of a bug: {self._failure!r}"
            ) from self._failure
