"""A connection to a serial board through the BrainFlow library."""

import contextlib
import errno
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import resources
from types import ModuleType

import numpy as np
import serial
from numpy.typing import NDArray

from wbsn._util.clock import monotonic, unix_time
from wbsn._util.extras import require
from wbsn.errors import InputError, LinkError, NoAnswerError, RigError
from wbsn.host.links.uart import port_is_in_use, resolve_port

Table = NDArray[np.float64]  # a row for each sample: the counter, the arrival time, then microvolts

BUFFER_SAMPLES = 1 << 18
_RETRY_S, _DRAIN_S = 1.0, 0.3
NO_BOARD_ADVICE = (
    "Switch the board to PC, check its battery, and set the dongle's switch to GPIO 6."
)


@dataclass(frozen=True)
class BoardType:
    """A board that BrainFlow reaches through a serial port alone."""

    member: str  # of BrainFlow's BoardIds
    profile: str | None = None
    is_cyton: bool = False
    packets: int = 1  # in each sample


def load_brainflow() -> ModuleType:
    """Return BrainFlow's `board_shim` module, with its library loaded and its log turned off."""
    shim = require("brainflow.board_shim", "brainflow")
    if sys.version_info < (3, 12) and hasattr(shim, "files"):
        # BrainFlow gives a module's name where Python 3.11 needs a package's. It then falls back
        # on pkg_resources, which setuptools no longer has.
        vars(shim)["files"] = lambda _: resources.files("brainflow")
    try:
        shim.BoardShim.disable_board_logger()
    except (OSError, ImportError) as error:
        raise RigError(
            f"BrainFlow's library cannot be loaded on this computer ({error}); reinstall it with: "
            "pip install --force-reinstall brainflow"
        ) from error
    return shim


def _claim_port(port: str) -> serial.Serial:
    """Open and lock the port. BrainFlow takes no lock, and gives no reason if it cannot open it."""
    try:
        return serial.Serial(port, 115_200, exclusive=True)
    except (OSError, ValueError) as error:
        number, text = getattr(error, "errno", None), str(error)
        if number == errno.ENOENT or "FileNotFoundError" in text:  # Windows gives only the text
            problem = "does not exist. Plug it in; `python -m serial.tools.list_ports` lists ports."
        elif port_is_in_use(error):
            problem = "is busy. Close the program that uses it, such as the OpenBCI GUI."
        elif number == errno.EACCES:
            problem = "denies access. Join its group, usually dialout, and log in again."
        else:
            problem = f"cannot be opened ({text}). Check its name."
        raise LinkError(f"the serial port {port} {problem}") from error


class BoardSession:
    """One BrainFlow session. Its reader thread runs from `start_reading` until `ask`."""

    def __init__(self, board: BoardType, port: str) -> None:
        shim = self._shim = load_brainflow()
        if board.member not in shim.BoardIds.__members__:
            raise InputError(f"this BrainFlow has no {board.member}; run: pip install -U brainflow")
        number = shim.BoardIds[board.member].value
        description = shim.BoardShim.get_board_descr(number)
        self.rate_hz = float(description["sampling_rate"])
        self.channels = len(description["eeg_channels"])
        self._rows = [description["package_num_channel"], description["timestamp_channel"]]
        self._rows += description["eeg_channels"]
        self.port, self.reading = resolve_port(port), False
        self._is_cyton, self._lock = board.is_cyton, _claim_port(self.port)
        if sys.platform == "win32":  # where only one handle can be open, which is lock enough
            self._lock.close()
        parameters = shim.BrainFlowInputParams()
        parameters.serial_port = self.port
        self._board = shim.BoardShim(number, parameters)
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def _prepare(self) -> None:
        """Open the session, retrying if packets of an earlier stream hid the board's greeting.

        BrainFlow looks for the greeting in the first 500 bytes only, and then gives up at once.
        """
        deadline_s = monotonic() + _RETRY_S
        while True:
            try:
                with self._link_errors():
                    self._board.prepare_session()
                return
            except NoAnswerError:
                if monotonic() > deadline_s:
                    raise
            time.sleep(_DRAIN_S)
            if self._lock.is_open:
                self._lock.reset_input_buffer()

    def start_reading(self) -> None:
        """Start the reader thread, and with it a Cyton's stream."""
        with self._link_errors():
            self._board.start_stream(BUFFER_SAMPLES)
        self.reading = True

    def read(self) -> Table:
        """Return the samples since the last call, with arrival times on the monotonic clock."""
        with self._link_errors():
            table: Table = self._board.get_board_data()[self._rows].T
        table[:, 1] += monotonic() - unix_time()
        return table

    def send(self, command: str) -> None:
        """Send a command that has no reply. While the reader runs, this does not wait."""
        with self._link_errors():
            self._board.config_board(command)

    def ask(self, command: str) -> str:
        """Return the reply to a command. BrainFlow ends a reply after a second of silence."""
        with self._link_errors():
            if self.reading:
                self.reading = False
                self._board.stop_stream()
            # The radio can lose a command, and packets still on their way can corrupt a reply.
            for last in (False, True):
                with contextlib.suppress(UnicodeDecodeError):
                    if (reply := str(self._board.config_board(command))).endswith("$$$") or last:
                        return reply
        raise LinkError(
            f"the replies from {self.port} are garbled. Close any other program that uses the "
            "port, and switch the board off and on."
        )

    def close(self) -> None:
        # A BoardShim that is still alive when Python exits prints a traceback.
        board, self._board, self.reading = self._board, None, False
        if board is not None:
            with contextlib.suppress(self._shim.BrainFlowError):
                board.release_session()
        self._lock.close()

    @contextlib.contextmanager
    def _link_errors(self) -> Iterator[None]:
        try:
            yield
        except self._shim.BrainFlowError as error:
            code = self._shim.BrainFlowExitCodes(error.exit_code).name
        else:
            return
        # Raised out here, so that the traceback does not keep the BoardShim alive.
        if code == "BOARD_NOT_READY_ERROR" and self._is_cyton:
            raise NoAnswerError(
                f"no Cyton answers through the dongle on {self.port}. {NO_BOARD_ADVICE}"
            )
        raise LinkError(
            f"BrainFlow reports {code} on {self.port}. Check that the board is plugged in, and "
            "that no other program uses the port."
        )
