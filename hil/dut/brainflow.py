"""The driver for BrainFlow's serial boards, such as the OpenBCI Cyton and its Daisy."""

import contextlib
import re
import time
from dataclasses import replace
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from wbsn._util.clock import monotonic
from wbsn.errors import DeviceError, InputError, LinkError, NoAnswerError, RigError
from wbsn.hil.config.bench import UnitEntry
from wbsn.hil.dut.brainflow_session import (
    BUFFER_SAMPLES,
    NO_BOARD_ADVICE,
    BoardSession,
    BoardType,
    Table,
)
from wbsn.hil.dut.driver import (
    NO_SERIAL,
    DeviceCapability,
    DeviceDriver,
    DeviceInfo,
    InputSelection,
    LinkStatistics,
    StreamTiming,
)
from wbsn.hil.dut.packet_counter import MODULUS, Integers, PacketCounter, gaps_between
from wbsn.hil.dut.profile import Mode
from wbsn.hil.instruments.interfaces import Unsupported
from wbsn.host.recording import Channel, Recording

_POLL_S = 0.005
_SETTLING_SAMPLES = 4  # after a start, until the sinc filter and the Daisy's mean are full
_QUIET_S = 0.3
_RESTART_TRIES = 5

_GAINS = (1, 2, 4, 6, 8, 12, 24)  # in the order of their codes
_DEFAULT_GAIN = 24
_CHANNEL_CODES = "12345678QWERTYUI"
_CHANNELS_PER_MESSAGE = 3  # as many commands as fit in one radio packet
_INPUT_COMMANDS = {"short": "0", "test": "-"}
_FULL_SCALE_UV, _HIGHEST_COUNT = 4.5e6, 2**23 - 1
_DAISY_LEAD_S = 0.004  # the Daisy's half of a sample is one conversion older than the Cyton's


# BrainFlow's other boards search the network or the radio, so they must never reach it.
_BOARDS = {
    "cyton": BoardType("CYTON_BOARD", "ads1299", is_cyton=True),
    "cyton_daisy": BoardType("CYTON_DAISY_BOARD", "ads1299-daisy", is_cyton=True, packets=2),
    "freeeeg32": BoardType("FREEEEG32_BOARD"),
    "freeeeg128": BoardType("FREEEEG128_BOARD"),
    "ironbci_32": BoardType("IRONBCI_32_BOARD"),
    "neuropawn_knight": BoardType("NEUROPAWN_KNIGHT_BOARD"),
    "neuropawn_knight_imu": BoardType("NEUROPAWN_KNIGHT_BOARD_IMU"),
}


def _parse_url(url: str) -> tuple[BoardType, str]:
    """Return the board and the port that a URL names."""
    name, _, query = url.partition("://")[2].partition("?")
    key = name.rstrip("/").lower().replace("-", "_").replace("_board", "")
    if key not in _BOARDS:
        raise InputError(
            f"{name!r} is not one of BrainFlow's serial boards, and wbsn does not open boards that "
            f"scan the network or the radio. Choose from {', '.join(_BOARDS)}, or use lsl://."
        )
    if not (port := re.fullmatch(r"port=([^&]{1,255})", query)):
        raise InputError(
            f"{url} needs a serial port and nothing else, as in brainflow://{key}?port=COM3 or "
            f"brainflow://{key}?port=/dev/ttyUSB0"
        )
    return _BOARDS[key], unquote(port[1])


class BrainFlowDriver(DeviceDriver):
    """A board on a serial port, read through BrainFlow.

    A Cyton streams only during a capture. It restarts its counter with each stream, which marks
    the first sample that was taken after the call. BrainFlow's reader runs on between captures,
    because stopping it takes a second, as does each reply. For the same reason, settings are sent
    only when a capture needs them and they have changed. Other boards stream all the time.
    """

    @classmethod
    def profile_for(cls, url: str) -> str | None:
        return _parse_url(url)[0].profile

    @classmethod
    def changes_mode(cls, url: str) -> bool:
        return _parse_url(url)[0].is_cyton

    def __init__(self, unit: UnitEntry) -> None:
        self._type, port = _parse_url(unit.link)
        self._session = session = BoardSession(self._type, port)
        self._counter = PacketCounter(session.rate_hz, self._type.packets)
        self._timeout_s = unit.timeout_s
        self._statistics = LinkStatistics()
        self._last_counter = 0
        self._gain = _DEFAULT_GAIN
        self._selection: InputSelection = "normal"
        self._applied: tuple[int, InputSelection] | None = self._gain, self._selection
        self._limit_uv: float | None = None
        self.info = DeviceInfo(NO_SERIAL, session.channels, session.rate_hz)
        self.capabilities = frozenset(
            {DeviceCapability.LINK_STATISTICS, DeviceCapability.ARRIVAL_TIMES}
        )
        if not self._type.is_cyton:
            self.latency_s = unit.latency_s
            return
        self.capabilities |= {DeviceCapability.RAW_COUNTS, DeviceCapability.INTERNAL_INPUTS}
        try:
            self._identify()
        except BaseException:
            session.close()
            raise

    def configure(self, mode: Mode) -> None:
        self._selection, self._limit_uv = "normal", mode.range_vpp * 1e6 / 2
        if self._type.is_cyton:
            if mode.gain not in _GAINS:
                gains = ", ".join(map(str, _GAINS))
                raise Unsupported(f"a Cyton has no gain of {mode.gain:g}, only {gains}")
            self._gain = int(mode.gain)
            self.info = replace(self.info, gain=self._gain)

    def select_input(self, selection: InputSelection) -> None:
        self._selection = selection

    def capture(self, samples: int) -> Recording:
        table, positions = self._acquire(samples)
        gaps = gaps_between(positions, samples, "lost on the link")
        values = self._counts(table[:, 2:]) if self._type.is_cyton else table[:, 2:]
        return Recording(self._session.port, self._channels(), values, self.info.rate_hz, gaps=gaps)

    def time_stream(self, seconds: float) -> StreamTiming:
        table, positions = self._acquire(round(seconds * self.info.rate_hz) + 1)
        arrivals = zip(positions.tolist(), table[:, 1].tolist(), strict=True)
        return StreamTiming([(position, 1, time_s) for position, time_s in arrivals], [])

    def link_statistics(self) -> LinkStatistics:
        return replace(self._statistics)

    def close(self) -> None:
        if self._type.is_cyton and self._session.reading:
            # This restores the defaults. The stream wakes the reader, and BrainFlow then stops it.
            with contextlib.suppress(LinkError):
                self._session.send("db")
        self._session.close()

    def _identify(self) -> None:
        """Choose 8 or 16 channels and read the version, which firmware before 3.0 does not give.

        A Daisy that stayed on would put its own channels into every other sample of a Cyton.
        """
        daisy = self._type.packets == 2
        reply = self._ask("CV" if daisy else "cV")
        if daisy and "16$$$" not in reply:
            raise InputError(
                f"the Cyton on {self._session.port} finds no Daisy (it answers {reply!r}). "
                "Seat the Daisy, or use brainflow://cyton."
            )
        version = re.search(r"(v\d[^$]*)\$\$\$", reply)
        firmware = version[1].strip() if version else "unknown"
        self.info = replace(self.info, firmware=firmware, bits=24, simulated="simulated" in reply)

    def _ask(self, command: str, confirmation: str = "", times: int = 1) -> str:
        """Return a command's reply. BrainFlow changes its scale whatever the board answers."""
        reply = self._session.ask(command)
        if "Communications timeout" in reply or (confirmation and not reply):
            raise NoAnswerError(
                f"the Cyton on {self._session.port} has stopped answering. {NO_BOARD_ADVICE}"
            )
        if "Failure" in reply or reply.count(confirmation) < times:
            raise DeviceError(
                f"the Cyton did not confirm the command {command!r}, and answered {reply[:120]!r}. "
                "Switch it off and on, and check that its firmware is version 3."
            )
        return reply

    def _apply_settings(self) -> None:
        applied, wanted = self._applied, (self._gain, self._selection)
        if applied == wanted:
            return
        self._applied = None  # unknown, if a command fails
        if applied is None or applied[0] != self._gain or self._selection == "normal":
            self._connect_inputs()
        if self._selection != "normal":
            self._ask(_INPUT_COMMANDS[self._selection], "Success")
        self._applied = wanted

    def _connect_inputs(self) -> None:
        if self._gain == _DEFAULT_GAIN:
            self._ask("d", "default")
            return
        # Besides the gain, these are the defaults: on, the normal input, in the bias, and on SRB2.
        code, channels = _GAINS.index(self._gain), _CHANNEL_CODES[: self.info.channels]
        commands = [f"x{channel}0{code}0110X" for channel in channels]
        for first in range(0, len(commands), _CHANNELS_PER_MESSAGE):
            message = commands[first : first + _CHANNELS_PER_MESSAGE]
            self._ask("".join(message), "Success", len(message))

    def _acquire(self, samples: int) -> tuple[Table, Integers]:
        """Return those of the next `samples` samples that arrive, and their positions."""
        self._apply_settings()
        try:
            table, positions = self._collect(self._start(), _SETTLING_SAMPLES + samples)
        finally:
            if self._type.is_cyton and self._session.reading:
                self._session.send("s")
        wanted = (positions >= _SETTLING_SAMPLES) & (positions < _SETTLING_SAMPLES + samples)
        totals = self._statistics
        totals.samples = totals.frames = totals.samples + samples
        totals.lost_samples = totals.lost_frames = totals.lost_samples + samples - int(wanted.sum())
        return table[wanted], positions[wanted] - _SETTLING_SAMPLES

    def _start(self) -> Table:
        """Discard what is older than the call, and return the first samples after it."""
        if not self._session.reading:
            self._session.start_reading()
            return self._receive()
        self._read()
        if not self._type.is_cyton:
            return self._receive()
        for _ in range(_RESTART_TRIES):
            self._session.send("b")
            seen = 0
            while seen < MODULUS:
                previous, table = self._last_counter, self._receive()
                row = self._counter.restart_row(table[:, 0].astype(np.int64), previous)
                if row is not None:
                    return table[row:]
                seen += len(table)
            self._stop_and_drain()  # the old stream ended just where its counter wraps
        raise LinkError(
            f"the Cyton on {self._session.port} does not restart its stream. Switch it off and "
            "on, and bring it closer to the dongle."
        )

    def _stop_and_drain(self) -> None:
        self._session.send("s")
        deadline_s = monotonic() + self._timeout_s
        while monotonic() < deadline_s:
            time.sleep(_QUIET_S)
            if not len(self._read()):
                return

    def _collect(self, first: Table, samples: int) -> tuple[Table, Integers]:
        """Receive until every position under `samples` is known to be received or lost."""
        tables, received = [first], len(first)
        due_s = monotonic() + samples / self.info.rate_hz
        deadline_s = due_s + 0.1 * samples / self.info.rate_hz + self._timeout_s
        while True:
            if received > samples or monotonic() > due_s:
                tables = [table := np.concatenate(tables)]
                counters = table[:, 0].astype(np.int64)
                if received >= MODULUS and not self._counter.increments(counters):
                    raise LinkError(
                        f"the packet counter from {self._session.port} does not increment, so "
                        "the samples cannot be timed. Check the board's name in the URL, and its "
                        "link."
                    )
                rows, positions = self._counter.locate(counters, table[:, 1])
                if positions.size and positions[-1] >= samples - 1:
                    return table[rows], positions
                if monotonic() > deadline_s:
                    raise LinkError(
                        f"the samples from {self._session.port} come too slowly for "
                        f"{self.info.rate_hz:g} Hz. Check the board's sample rate, and its link."
                    )
            tables.append(self._receive())
            received += len(tables[-1])

    def _receive(self) -> Table:
        """Wait for at least one sample."""
        deadline_s = monotonic() + self._timeout_s
        while monotonic() < deadline_s:
            time.sleep(_POLL_S)
            if len(table := self._read()) >= BUFFER_SAMPLES:
                raise RigError("BrainFlow's buffer overflowed; close other programs and try again")
            if len(table):
                return table
        raise NoAnswerError(
            f"no samples came from {self._session.port} for {self._timeout_s:g} s. Check the "
            "board's power and its link, and that no other program uses the port."
        )

    def _read(self) -> Table:
        if len(table := self._session.read()):
            self._last_counter = int(table[-1, 0])
        return table

    @property
    def _uv_per_count(self) -> float:
        return _FULL_SCALE_UV / _HIGHEST_COUNT / self._gain

    def _counts(self, microvolts: Table) -> NDArray[np.int32]:
        counts = np.rint(scaled := microvolts / self._uv_per_count)
        if not np.allclose(scaled, counts, rtol=0, atol=0.01):
            raise RigError(
                f"BrainFlow's scale is not that of a gain of {self._gain}, so the counts cannot be "
                "recovered. Install the version that was tested: pip install brainflow==5.24.0"
            )
        return counts.astype(np.int32)

    def _channels(self) -> tuple[Channel, ...]:
        if self._type.is_cyton:
            like = Channel("", "uV", self._uv_per_count, rails=(~_HIGHEST_COUNT, _HIGHEST_COUNT))
        else:
            limit_uv = self._limit_uv
            like = Channel("", "uV", rails=(-limit_uv, limit_uv) if limit_uv else None)
        daisy = self._type.packets == 2
        return tuple(
            replace(like, label=str(n), delay_s=_DAISY_LEAD_S if daisy and n <= 8 else 0.0)
            for n in range(1, self.info.channels + 1)
        )
