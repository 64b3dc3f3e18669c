"""Checks each frame of a stream as it arrives, whichever check is running."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.conform.rules import Violation, require, require_equal
from wbsn.protocol import (
    INDEX_MODULUS,
    Data,
    DataFlag,
    End,
    Hello,
    Message,
    Overrun,
    Settings,
    Started,
    index_distance,
    pattern_counts,
    pattern_levels,
)


class StreamMonitor:
    """The state of one stream. Positions count from its first sample, so they do not wrap."""

    def __init__(self, hello: Hello, settings: Settings, started: Started, length: int) -> None:
        self.number, self.first_index = started.stream, started.first_index
        self.position = 0  # of the next sample to come for the first time
        self.ended = False
        self.frames: list[Data] = []  # first transmissions
        self.overruns: list[range] = []
        self.missed: list[range] = []  # in flight when the link broke
        self.pending_resends: deque[range] = deque()  # announced by Resending
        self.link_broke = False
        self.length = length  # 0 while it is not known
        self._hello, self._settings = hello, settings
        self._short: dict[bool, int] = {}  # the last frame's count if it was short, by `resent`

    @property
    def counts(self) -> NDArray[np.int16]:
        return np.concatenate([frame.counts for frame in self.frames])

    def remaining(self) -> int:
        """Return how much of a bounded stream is still to come: its samples, plus 1 for End."""
        return self.length - self.position + (not self.ended)

    def index(self, position: int) -> int:
        return (self.first_index + position) % INDEX_MODULUS

    def position_of(self, index: int) -> int:
        return index_distance(self.first_index, index)

    def take(self, message: Message) -> None:
        """Check one message and record it. Raise Violation if it breaks a rule."""
        if not isinstance(message, Data | Overrun | End):
            return
        early = message.stream == (self.number + 1) % 256
        require(not early, "a frame of the next stream came before its Started", "start")
        require_equal("the frame's stream", message.stream, self.number, "continuity")
        if isinstance(message, End):
            self._take_end(message)
            return
        if isinstance(message, Data):
            require_equal("Data.channels", message.channels, self._hello.channels, "message-format")
        resent = DataFlag.RESENT in message.flags
        ends_range = (
            resent and bool(self.pending_resends) and message.count == len(self.pending_resends[0])
        )
        (self._take_resent if resent else self._take_first)(message)
        self._check_size(message, resent, ends_range)
        if isinstance(message, Data) and self._settings.test_pattern:
            _check_pattern(message)

    def check_overruns(self, end_index: int) -> None:
        """Check that no Overrun came too early. `end_index` is from after the last Overrun."""
        oldest = self.position_of(end_index) - self._hello.ring_samples
        early = any(lost.stop > oldest for lost in self.overruns)
        require(not early, "an Overrun dropped samples that the ring had room for", "overrun")

    def _take_first(self, message: Data | Overrun) -> None:
        require(not self.ended, "samples that are not flagged RESENT came after End", "continuity")
        at = self.position_of(message.first_index)
        if self.link_broke and at > self.position:
            self.missed.append(range(self.position, at))
            self._short.clear()
        elif jump := at - self.position:
            effect = f"a gap of {jump}" if jump > 0 else f"a step back by {-jump}"
            problem = f"a frame begins at {message.first_index}, not {self.index(self.position)}"
            raise Violation(f"{problem}: {effect}", "continuity")
        self.position, self.link_broke = at + message.count, False
        if isinstance(message, Data):
            self.frames.append(message)
        else:
            self.overruns.append(range(at, self.position))
        too_many = 0 < self.length < self.position
        require(
            not too_many, f"the stream continues past its {self.length} samples", "bounded-stream"
        )

    def _take_resent(self, message: Data | Overrun) -> None:
        require(self.pending_resends, "samples were resent without a Resending reply", "resend")
        pending = self.pending_resends.popleft()
        require_equal("the resent index", message.first_index, self.index(pending.start), "resend")
        require(message.count <= len(pending), "more was resent than Resending announced", "resend")
        if rest := pending[message.count :]:
            self.pending_resends.appendleft(rest)
        if isinstance(message, Overrun):
            require(not self.ended, "a resent range overran after the stream had ended", "resend")
        elif self.frames and not (self.overruns or self.missed):
            rows = slice(pending.start, pending.start + message.count)
            levels = np.concatenate([frame.levels for frame in self.frames])
            same = np.array_equal(message.counts, self.counts[rows])
            same &= np.array_equal(message.levels, levels[rows])
            require(same or rows.stop > self.position, "the resent samples differ", "resend")

    def _check_size(self, message: Data | Overrun, resent: bool, ends_range: bool) -> None:
        size, short = self._settings.samples_per_frame, self._short.pop(resent, 0)
        if isinstance(message, Overrun):
            return
        count = short or message.count
        fits = not short and count <= size
        require(fits, f"a frame has {count} samples, and samples_per_frame is {size}", "frame-size")
        if count < size and not ends_range:
            self._short[resent] = count

    def _take_end(self, end: End) -> None:
        require(not self.ended, "a second End came")
        if self.length:
            length = self.position_of(end.end_index)
            require_equal("the stream's length", length, self.length, "bounded-stream")
        last = self.index(self.position)
        require_equal("at End, the index after the last sample", last, end.end_index, "continuity")
        self.ended = True
        self.check_overruns(end.end_index)


def _check_pattern(data: Data) -> None:
    counts, expected = data.counts, pattern_counts(data.first_index, data.count, data.channels)
    if not np.array_equal(counts, expected):
        row, channel = np.argwhere(counts != expected)[0]
        found, wanted = (each[row, channel].astype("<i2").tobytes() for each in (counts, expected))
        rule, cause = _likely_cause(counts, expected)
        where = f"index {(data.first_index + int(row)) % INDEX_MODULUS}, channel {channel}"
        raise Violation(f"{where} has {found.hex(' ')}, expected {wanted.hex(' ')}: {cause}", rule)
    levels = pattern_levels(data.first_index, data.count)
    digital = np.packbits(levels, bitorder="little").tobytes().hex(" ")
    problem = f"the digital input is {data.digital.hex(' ')}, and the pattern's is {digital}"
    require(np.array_equal(data.levels, levels), problem, "test-pattern")


def _likely_cause(counts: NDArray[np.int16], expected: NDArray[np.int16]) -> tuple[str, str]:
    if np.array_equal(counts.byteswap(), expected):
        return "byte-order", "the bytes of each value are swapped"
    if np.array_equal(counts ^ np.int16(-0x8000), expected):
        return "byte-order", "the values are in offset binary"
    if np.array_equal(np.sort(counts, axis=None), np.sort(expected, axis=None)):
        return "channel-order", "the values are right, but in the wrong order"
    return "test-pattern", "this is not the test pattern"
