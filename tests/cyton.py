"""Shortens the second of silence that BrainFlow waits for after each of a Cyton's replies."""

import contextlib
import os
import termios
import threading

import pytest

from wbsn.hil.sim.bench.cyton import CytonBench


def _set_timeout(port, tenths_of_s):
    with contextlib.suppress(termios.error):  # the simulator may have stopped
        settings = termios.tcgetattr(port)
        settings[-1][termios.VTIME] = tenths_of_s
        termios.tcsetattr(port, termios.TCSANOW, settings)


def _restore_timeout(port):
    _set_timeout(port, 10)
    os.close(port)


@contextlib.contextmanager
def short_silence():
    """The wait is the serial port's read timeout, which the board's end of a pty can change.

    It is short only for the read that follows a reply. The next reply gets the whole second again,
    which a busy machine can need.
    """
    reply = CytonBench._reply

    def shorten(self, text):
        port = os.dup(self._port.slave)
        _set_timeout(port, 3)
        reply(self, text)
        threading.Timer(0.1, _restore_timeout, [port]).start()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CytonBench, "_reply", shorten)
        yield
