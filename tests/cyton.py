"""Shortens the second of silence that BrainFlow waits for after each of a Cyton's replies."""

import contextlib
import termios

import pytest

from wbsn.hil.sim.bench.cyton import CytonBench


@contextlib.contextmanager
def short_silence(tenths_of_s=3):
    """The wait is the serial port's read timeout, which the board's end of a pty can change."""
    execute = CytonBench._execute

    def shorten(self, command):
        if command == "v":
            settings = termios.tcgetattr(self._port.slave)
            settings[-1][termios.VTIME] = tenths_of_s
            termios.tcsetattr(self._port.slave, termios.TCSANOW, settings)
        return execute(self, command)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CytonBench, "_execute", shorten)
        yield
