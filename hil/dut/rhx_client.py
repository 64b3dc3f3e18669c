"""A client for the command and waveform ports of Intan's RHX acquisition program."""

import re
import select
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wbsn._util.clock import monotonic
from wbsn.errors import LinkError, RigError

BLOCK_SAMPLES = 128

_MAGIC = (0x2EF07A08).to_bytes(4, "little")
# Replies have no terminator and success is silent, so this query follows every command.
_DELIMITER, _DELIMITER_REPLY = "get synthetic", re.compile(r"Return: Synthetic (?:True|False)")
# RHX executes what follows `set runmode run` in the same write only once that run has ended.
_RUN, _RUN_ENDED = "set runmode run;get playback;", re.compile(r"Return: Playback (?:True|False)")
_COMMANDS_PER_WRITE = 16  # RHX parses each read alone, so a write must fit in one TCP segment
_MAX_REPLY_CHARACTERS = 1 << 16
_PAUSE_S = 0.25  # for a change of the run mode that RHX does not confirm
_POLL_S = 0.02
_HOW_TO_OPEN = "In RHX, choose Network, Remote TCP Control, and press Connect on the Commands tab"


@dataclass(frozen=True)
class RhxBlock:
    """128 consecutive samples. `words` has a column for each enabled signal, in RHX's order."""

    first: int
    words: NDArray[np.uint16]
    arrival_s: float = 0.0  # on the monotonic clock


class RhxDecoder:
    """Finds the blocks in the waveform stream, which does not say how many signals it has.

    A block counts only if its sample numbers are consecutive, so a wrong number of signals gives
    no blocks instead of wrong ones.
    """

    def __init__(self, signals: int) -> None:
        self.skipped_bytes = 0
        self._frame = np.dtype([("number", "<u4"), ("words", "<u2", (signals,))])
        self.block_bytes = len(_MAGIC) + BLOCK_SAMPLES * self._frame.itemsize
        self._buffer = bytearray()

    def feed(self, data: bytes, arrival_s: float = 0.0) -> list[RhxBlock]:
        """Return the blocks that these bytes complete."""
        self._buffer += data
        blocks = []
        while len(self._buffer) >= self.block_bytes:
            if self._buffer.startswith(_MAGIC):
                frames = np.frombuffer(self._buffer[len(_MAGIC) : self.block_bytes], self._frame)
                if (np.diff(frames["number"]) == 1).all():
                    blocks.append(RhxBlock(int(frames["number"][0]), frames["words"], arrival_s))
                    del self._buffer[: self.block_bytes]
                    continue
            if (start := self._buffer.find(_MAGIC, 1)) < 0:
                start = len(self._buffer) - len(_MAGIC) + 1  # the end may begin the next marker
            self.skipped_bytes += start
            del self._buffer[:start]
        return blocks


@dataclass(frozen=True)
class _WaveformPortNames:
    port: str
    status: str
    listen: str
    disconnect: str


_WAVEFORM_PORT_NAMES = (
    _WaveformPortNames(  # up to version 3.4
        "tcpwaveformdataoutputport",
        "tcpwaveformdataoutputconnectionstatus",
        "execute connecttcpwaveformdataoutput",
        "execute disconnecttcpwaveformdataoutput",
    ),
    _WaveformPortNames(
        "tcpwaveformdatasocket.port",
        "tcpwaveformdatasocket.status",
        "set tcpwaveformdatasocket.status pending",
        "set tcpwaveformdatasocket.status disconnected",
    ),
)


class RhxClient:
    """One connection to RHX. RHX closes its port when a client leaves, so it never reconnects."""

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self.synthetic = False  # whether RHX generates synthetic data, as of its latest reply
        self._host, self._timeout_s = host, timeout_s
        self._where = f"RHX at {host}:{port}"
        self._text = ""  # received after the last whole reply
        self._replies: list[str] = []
        self._unanswered = 0
        self._waveforms: socket.socket | None = None
        self._release: list[str] = []  # the commands that leave the waveform port as it was
        self._decoder = RhxDecoder(1)
        self._blocks: deque[RhxBlock] = deque()
        self._last_first = -1  # the number that began the latest block
        self._running = self._counter_restarted = False
        self._run_unanswered = self._run_ended = False
        try:
            self._commands = socket.create_connection((host, port), timeout_s)
        except (OSError, UnicodeError) as error:
            raise LinkError(
                f"cannot connect to {self._where} ({_reason(error)}). {_HOW_TO_OPEN}; "
                "this is needed before every run."
            ) from error
        self._commands.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def read(self, names: Iterable[str]) -> dict[str, str]:
        """Return the values of the parameters, leaving out those that RHX does not have."""
        names = list(names)
        replies = self._exchange([f"get {name}" for name in names])
        values = (re.fullmatch(r"Return: \S+ (.*)", reply) for reply in replies)
        return {name: value[1] for name, value in zip(names, values, strict=True) if value}

    def get(self, name: str) -> str:
        if (value := self.read([name]).get(name)) is None:
            raise RigError(f"{self._where} has no setting {name}. Use version 3.4 or later.")
        return value

    def set(self, settings: Mapping[str, str]) -> None:
        self.send(*(f"set {name} {value}" for name, value in settings.items()))

    def send(self, *commands: str) -> None:
        """Send commands that are silent if they succeed, and raise RigError if one is not."""
        for command, reply in zip(commands, self._exchange(commands), strict=True):
            if reply:
                raise RigError(f"{self._where} refused `{command}`: {' '.join(reply.split())}")

    def send_slow(self, command: str, seconds: float) -> None:
        """Send a command that may take RHX this long."""
        usual_s, self._timeout_s = self._timeout_s, self._timeout_s + seconds
        try:
            self.send(command)
        finally:
            self._timeout_s = usual_s

    def open_waveforms(self, signals: int) -> None:
        """Connect to the waveform port, whose stream will have this many signals."""
        known = self.read(names.status for names in _WAVEFORM_PORT_NAMES)
        names = next(
            (each for each in _WAVEFORM_PORT_NAMES if each.status in known), _WAVEFORM_PORT_NAMES[0]
        )
        if (status := self.get(names.status)) == "Connected":
            raise LinkError(
                f"another program is connected to the waveform port of {self._where}. "
                "Disconnect it under Network, Remote TCP Control."
            )
        self._release = [names.disconnect, *([names.listen] if status == "Pending" else [])]
        if status != "Pending":
            self.send(names.listen)
        self._await_value(names.status, "Pending")
        port = self.get(names.port)
        try:
            self._waveforms = socket.create_connection((self._host, int(port)), self._timeout_s)
        except (OSError, ValueError, OverflowError) as error:
            raise LinkError(
                f"cannot connect to RHX's waveform port at {self._host}:{port} ({_reason(error)}). "
                "Set the waveform output's host and port under Network, Remote TCP Control."
            ) from error
        self._decoder = RhxDecoder(signals)
        self._await_value(names.status, "Connected")

    def close_waveforms(self) -> None:
        """Release the waveform port, since RHX does not always notice that its client has left."""
        if self._waveforms:
            self._waveforms.close()
            self._waveforms = None
        self._exchange(self._release)

    def start(self) -> None:
        """Start a run. Send nothing more until its first block, or RHX may defer that too."""
        self._blocks.clear()
        self._counter_restarted = self._run_ended = False
        self._running = self._run_unanswered = True
        self._write(_RUN)

    @property
    def has_block(self) -> bool:
        return bool(self._blocks)

    def next_block(self, late_s: float) -> RhxBlock:
        """Return the run's next block, which is due within `late_s`."""
        skipped = self._decoder.skipped_bytes

        def arrived() -> bool:
            if self._decoder.skipped_bytes - skipped > 4 * self._decoder.block_bytes:
                raise RigError(
                    f"the stream of {self._where} does not hold the signals that were enabled. "
                    "Remove all other data outputs under Network, Remote TCP Control."
                )
            if self._run_ended and not self._blocks:
                raise RigError(
                    f"{self._where} stopped during a capture. Do not use RHX during a test; "
                    "if it reports a full buffer, start it at a lower sample rate."
                )
            return bool(self._blocks)

        self._wait(arrived, "sends no samples", late_s)
        return self._blocks.popleft()

    def stop(self) -> None:
        """End the run that `start` began, if there is one, and wait until RHX has ended it."""
        if not self._running:
            return
        if not self._counter_restarted:
            time.sleep(_PAUSE_S)  # RHX may not have read the start yet
        self._running, confirms = False, self._run_unanswered
        if confirms or self.get("runmode") == "Run":  # any other mode is the user's doing
            self.send("set runmode stop")
            self._wait(lambda: not self._run_unanswered, "does not stop")
        if not confirms:
            time.sleep(_PAUSE_S)

    def stop_user_run(self) -> None:
        """Stop a run that the user started."""
        self.send("set runmode stop")
        self._await_value("runmode", "Stop")
        time.sleep(_PAUSE_S)

    def resume_user_run(self) -> None:
        """Start a run that outlasts the connection."""
        self._write("set runmode run;")
        time.sleep(_PAUSE_S)  # RHX does not execute what it reads after a client has left

    def close(self) -> None:
        if self._waveforms:
            self._waveforms.close()
        self._commands.close()

    def _await_value(self, name: str, due: str) -> None:
        deadline_s = monotonic() + self._timeout_s
        while (value := self.get(name)) != due:
            if monotonic() > deadline_s:
                raise LinkError(f"{name} of {self._where} stays {value}, and should be {due}")
            time.sleep(_POLL_S)

    def _exchange(self, commands: Sequence[str]) -> list[str]:
        """Return each command's reply, which is empty if it has none."""
        replies = []
        for first in range(0, len(commands), _COMMANDS_PER_WRITE):
            batch = commands[first : first + _COMMANDS_PER_WRITE]
            self._await_replies()  # those of an exchange that was interrupted
            self._replies.clear()
            self._unanswered = len(batch)
            self._write("".join(f"{command};{_DELIMITER};" for command in batch))
            self._await_replies()
            replies += self._replies
        return replies

    def _await_replies(self) -> None:
        self._wait(lambda: not self._unanswered, "does not answer")

    def _write(self, text: str) -> None:
        try:
            self._commands.sendall(text.encode("latin-1"))
        except OSError as error:
            raise self._lost(_reason(error)) from error

    def _wait(self, done: Callable[[], bool], failure: str, late_s: float = 0.0) -> None:
        """Read both ports until `done`. RHX would stall if its samples were left unread."""
        deadline_s = monotonic() + self._timeout_s + late_s
        ports = [port for port in (self._commands, self._waveforms) if port]
        while not done():
            if (left_s := deadline_s - monotonic()) <= 0:
                said = f"; it sent {self._text[:100]!r}" if self._text else ""
                raise LinkError(
                    f"{self._where} {failure} after {self._timeout_s:g} s{said}. "
                    "Check that this is its command port, and that it shows no dialog."
                )
            for port in select.select(ports, [], [], left_s)[0]:
                try:
                    data = port.recv(1 << 18)
                except OSError:
                    data = b""
                if port is self._commands:
                    self._receive_text(data)
                else:
                    self._receive_samples(data)

    def _receive_text(self, data: bytes) -> None:
        if not data:
            raise self._lost("it closed the connection")
        self._text += data.decode("latin-1")
        if self._run_unanswered:
            self._text, found = _RUN_ENDED.subn("", self._text, count=1)
            self._run_unanswered = not found
            self._run_ended = bool(found) and self._counter_restarted
        while self._unanswered and (end := _DELIMITER_REPLY.search(self._text)):
            self._replies.append(self._text[: end.start()])
            self.synthetic = end[0].endswith("True")
            self._text, self._unanswered = self._text[end.end() :], self._unanswered - 1
        if len(self._text) > _MAX_REPLY_CHARACTERS:
            raise LinkError(f"{self._where} sends no replies. Check that this is its command port.")

    def _receive_samples(self, data: bytes) -> None:
        if not data:
            assert self._waveforms
            self._waveforms.close()
            self._waveforms = None  # the command port may still serve to restore the settings
            raise self._lost("it closed the waveform port")
        for block in self._decoder.feed(data, monotonic()):
            # Blocks of the last run may still arrive. A new run shows by its counter restarting.
            self._counter_restarted |= self._last_first < 0 or block.first <= self._last_first
            self._last_first = block.first
            if self._running and self._counter_restarted:
                self._blocks.append(block)

    def _lost(self, reason: str) -> LinkError:
        return LinkError(f"the connection to {self._where} was lost ({reason}). {_HOW_TO_OPEN}.")


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
