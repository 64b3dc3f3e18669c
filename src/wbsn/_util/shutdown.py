"""Handling of Ctrl-C and the other signals that ask a process to end."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

from wbsn._util.clock import monotonic
from wbsn._util.windows_console import forward_console_events

_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_WAKE_EVERY_S = 0.1


@contextlib.contextmanager
def handle_shutdown(interrupts: float = 1) -> Iterator[threading.Event]:
    """Treat every shutdown signal like Ctrl-C, and yield an event that any of them sets.

    The first `interrupts` signals raise KeyboardInterrupt. Later ones only set the event, so that
    they cannot cut the clean-up short. With 0, the caller waits on the event.
    """
    requested, received = threading.Event(), 0

    def handle(*_: object) -> None:
        nonlocal received
        received += 1
        requested.set()
        if received <= interrupts:
            raise KeyboardInterrupt

    in_main_thread = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as stack:
        for name in _SIGNALS if in_main_thread else ():
            if (number := getattr(signal, name, None)) is None:
                continue
            # A signal that the parent ignores, as nohup does, stays ignored. A caller that only
            # waits has no other way to exit, so it handles SIGINT even in a background job.
            ignored = signal.getsignal(number) == signal.SIG_IGN
            if not ignored or (interrupts == 0 and name != "SIGHUP"):
                stack.callback(signal.signal, number, signal.signal(number, handle))
        if in_main_thread:
            stack.enter_context(forward_console_events())
        yield requested


def short_waits(timeout_s: float) -> Iterator[float]:
    """Split a long timeout into short ones, of which there is at least one.

    On Windows, a signal is handled only after a wait on a lock, a socket or a process has ended.
    """
    deadline_s = monotonic() + timeout_s
    while (left_s := deadline_s - monotonic()) > _WAKE_EVERY_S:
        yield _WAKE_EVERY_S
    yield max(left_s, 0.0)


def wait_for(changed: threading.Condition, done: Callable[[], object], timeout_s: float) -> bool:
    """Wait like `Condition.wait_for`, but let Ctrl-C interrupt the wait on Windows too."""
    return any(changed.wait_for(done, wait_s) for wait_s in short_waits(timeout_s))
