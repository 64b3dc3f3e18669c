"""Makes Ctrl-Break and the closing of a Windows console act like Ctrl-C.

Python reports both as SIGBREAK, which is not enough: that signal does not end a `time.sleep`, and
Windows ends a closing process as soon as the handler returns, before any clean-up has run.
"""

import atexit
import contextlib
import functools
import signal
import sys
import threading
from collections.abc import Iterator

CTRL_BREAK_EVENT, CTRL_CLOSE_EVENT = 1, 2

_users: list[object] = []
_closing = threading.Event()


@contextlib.contextmanager
def forward_console_events() -> Iterator[None]:
    """Forward the events during the block. Outside it, they end the process as usual."""
    _install_handler()
    _users.append(object())
    try:
        yield
    finally:
        _users.pop()


def handle_console_event(event: int) -> bool:
    """Return whether the event was handled. Windows calls this in a new thread."""
    if not _users or event not in (CTRL_BREAK_EVENT, CTRL_CLOSE_EVENT):
        return False
    if event == CTRL_CLOSE_EVENT:
        _closing.set()
    takes_ctrl_c = callable(signal.getsignal(signal.SIGINT))
    signal.raise_signal(signal.SIGINT if takes_ctrl_c else signal.SIGTERM)
    if event == CTRL_CLOSE_EVENT:
        # The process lives until this returns, or for 5 s. Its own exit ends the wait.
        threading.Event().wait()
    return True


@functools.cache
def _install_handler() -> None:
    """Install the handler until exit, because removing it blocks while it is running."""
    if sys.platform == "win32":
        import ctypes

        set_handler = ctypes.WinDLL("kernel32").SetConsoleCtrlHandler
        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(handle_console_event)
        set_handler(handler, True)
        atexit.register(lambda: _closing.is_set() or set_handler(handler, False))
