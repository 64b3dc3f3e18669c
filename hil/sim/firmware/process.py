"""The firmware's process, and the messages of its shim (cext/device/shim/wbsn_shim.c)."""

import contextlib
import errno
import os
import shlex
import signal
import socket
import struct
import subprocess
import sys
from collections.abc import Sequence
from enum import IntEnum
from pathlib import Path

from wbsn._util.clock import monotonic
from wbsn.errors import InputError

Command = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

VERSION = 1
MAX_SCANS = 256  # in one step
SYNC_SLOTS = 64
NO_SCAN = 2**32 - 1
CALIBRATED_ADDRESS = 255

BOOT_DEADLINE_S = 60.0
# The bench serves nothing else while it waits, so this must be less than the host's 10 s timeout.
STEP_DEADLINE_S = 8.0
_EXIT_DEADLINE_S = 2.0
_STANDARD_ERROR = 2


class MessageType(IntEnum):
    """What the shim sends. The bench answers BOOT, IDLE and CONVERT."""

    BOOT = 1
    IDLE = 2
    OUTPUT = 3
    WRITE = 4
    CONVERT = 5
    RESET = 6


HEADER = struct.Struct("<II")  # type, size
BOOT = struct.Struct("<IIII")  # version, timer_hz, timer_period, word_ns
BOOT_REPLY = struct.Struct("<II22sBx")  # random, reset reason, pipeline and registers, chip id
IDLE = struct.Struct("<QQ")  # clock_us, room for input
STEP = struct.Struct("<QIIIIii")  # clock_us, scans, input size, output room, link up, mV, dBm
WRITE = struct.Struct("<IIII")  # scan, slot, address, value
CONVERT = struct.Struct("<33I")  # scan, and each amplifier's slot

_SIZES = {
    MessageType.BOOT: [BOOT.size],
    MessageType.IDLE: [IDLE.size],
    MessageType.OUTPUT: range(1, 4097),
    MessageType.WRITE: [WRITE.size],
    MessageType.CONVERT: [CONVERT.size],
    MessageType.RESET: [0],
}


class FirmwareError(Exception):
    """The firmware cannot continue. The text completes the words "the firmware"."""


class FirmwareCrashError(FirmwareError):
    """The firmware ended or reset itself."""


def command_words(command: Command) -> list[str]:
    """Return the words of a command, which no shell sees. Text is split as a shell would."""
    if sys.platform == "win32":
        raise InputError("firmware runs on the simulated bench only on Linux and macOS; use WSL")
    try:
        words = shlex.split(command) if isinstance(command, str) else command
    except ValueError as error:
        raise InputError(f"the firmware command cannot be split into words: {error}") from None
    if isinstance(words, os.PathLike):
        words = [os.path.abspath(words)]  # noqa: PTH100
    if not words:
        raise InputError("the firmware command is empty; give a program and its arguments")
    return [os.fspath(word) for word in words]


def _why_not_run(error: OSError | ValueError, program: Path) -> str:
    if not isinstance(error, OSError):
        return str(error)
    if error.errno == errno.ENOEXEC:
        return "it is not a program for this computer; run a Cortex-M image under qemu-system-arm"
    if error.errno == errno.EACCES and program.is_dir():
        return "it is a folder"
    if error.errno == errno.ENOENT and program.is_file() and program.name == error.filename:
        return f"it is not on the PATH; write ./{program.name}"
    return str(error.strerror)


class FirmwareProcess:
    """One boot of the firmware. Its standard input is a socket to this object."""

    def __init__(self, words: Sequence[str], folder: Path) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            try:
                # Standard output may carry JSON, so the firmware's text goes to standard error.
                self._process = subprocess.Popen(
                    words,
                    cwd=folder,
                    stdin=theirs.fileno(),
                    stdout=_STANDARD_ERROR,
                    start_new_session=True,
                )
            except (OSError, ValueError) as error:
                self._socket.close()
                reason = _why_not_run(error, folder / words[0])
                raise FirmwareError(f"cannot be run as {words[0]}: {reason}") from error
        self._received = bytearray()
        self._timeout_s = BOOT_DEADLINE_S
        self._deadline_s = monotonic() + BOOT_DEADLINE_S

    def send(self, data: bytes) -> None:
        """Answer the shim, which is waiting, and start the deadline for its next request."""
        self._timeout_s = STEP_DEADLINE_S
        self._deadline_s = monotonic() + STEP_DEADLINE_S
        self._socket.settimeout(STEP_DEADLINE_S)
        with contextlib.suppress(OSError):  # the next read says what happened
            self._socket.sendall(data)

    def receive(self) -> tuple[MessageType, bytes]:
        kind, size = HEADER.unpack(self._read(HEADER.size))
        if size not in _SIZES.get(kind, ()):
            raise FirmwareError(
                "sent data that is not a message of this version's shim; run `wbsn sdk` again, "
                "and make sure that only the shim uses standard input"
            )
        return MessageType(kind), self._read(size)

    def close(self) -> None:
        """End the process and any that it started, as a power cut would."""
        if self._socket.fileno() >= 0:
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            self._socket.close()

    def _read(self, size: int) -> bytes:
        while len(self._received) < size:
            try:
                if (left_s := self._deadline_s - monotonic()) <= 0:
                    raise TimeoutError
                self._socket.settimeout(left_s)
                data = self._socket.recv(1 << 16)
            except TimeoutError:
                call = "wait" if self._timeout_s == STEP_DEADLINE_S else "start"
                raise FirmwareError(
                    f"did not call wbsn_shim_{call} in {self._timeout_s:g} s"
                ) from None
            except OSError:
                data = b""
            if not data:
                raise FirmwareCrashError(self._how_it_ended())
            self._received += data
        data = bytes(self._received[:size])
        del self._received[:size]
        return data

    def _how_it_ended(self) -> str:
        try:
            status = self._process.wait(_EXIT_DEADLINE_S)
        except subprocess.TimeoutExpired:
            return "closed its standard input"
        if status < 0:
            return f"was ended by signal {-status} ({signal.strsignal(-status)})"
        return f"exited with status {status}"
