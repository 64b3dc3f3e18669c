"""Monitors long live streams from a sensor unit for faults.

No retransmission is requested, so that no fault is hidden.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from wbsn.cext.decoder import Block
from wbsn.errors import DeviceError, RigError, WbsnError
from wbsn.hil.dut.device import DeviceUnderTest
from wbsn.hil.dut.pattern_check import PatternChecker, SampleFault
from wbsn.hil.instruments.interfaces import Unsupported
from wbsn.host.driver.health import DeadChipDetector, StrayByteCounter, damaged_frames
from wbsn.host.driver.streaming import FrameQueue, QueuedFrame, frame_queue_of
from wbsn.protocol import Capability, End, Overrun, Reason, index_distance
from wbsn.protocol.client import RefusedError


class DeadChipError(DeviceError):
    """The unit says that its front end does not take its settings."""


@dataclass(frozen=True, slots=True)
class Arrival:
    """A block of consecutive samples, and what was wrong with it or before it."""

    position: int  # from the stream's start
    counts: NDArray[np.int16]
    arrival_s: float
    host_stalled_s: float  # in all, from the start of the watch to this arrival
    missing: int = 0  # samples just before it
    overwritten: int = 0  # those of them that the unit reported as overrun
    faults: list[SampleFault] = field(default_factory=list)
    flat_samples: int = 0  # if they are enough to call the chip dead
    flat_text: str = ""


@dataclass(frozen=True)
class UnitReadings:
    """The unit's counter and clock, read between two host times, and new counts of faults."""

    sent_s: float
    received_s: float
    clock_s: float
    position: int
    missed_scans: int = 0
    chip_faults: int = 0


@dataclass(frozen=True)
class LinkDamage:
    """Counts of everything but good frames on the link, since the previous reading."""

    stray_bytes: int
    damaged_frames: int
    malformed_frames: int  # whose CRC is right, so the unit made them so


class StreamWatch:
    """Runs streams one after another, and reports the faults of their samples and link."""

    def __init__(self, dut: DeviceUnderTest) -> None:
        if dut.sensor_unit is None:
            raise Unsupported("this needs the wbsn protocol, which the device does not speak")
        self._unit = dut.sensor_unit
        able = self._unit.hello.capabilities
        self.counts_missed_scans = Capability.MISSED_SCANS in able
        self.counts_chip_faults = Capability.CHIP_FAULTS in able
        self._queue: FrameQueue | None = None
        self._fault_counts: tuple[int, int] | None = None
        self._last_line = [None, *self._unit.log][-1]
        self._stalled_s = 0.0  # of the host, before the current stream
        self._seen = self._unit.counters
        self._stray_bytes = StrayByteCounter(self._seen)

    def start(self, mode: str, *, test_pattern: bool, samples_per_frame: int) -> None:
        try:
            self._unit.configure(
                mode, samples_per_frame=samples_per_frame, test_pattern=test_pattern
            )
        except RefusedError as error:
            if error.reason == Reason.HARDWARE:
                raise DeadChipError("the chip no longer takes its settings") from error
            raise
        self._queue = queue = frame_queue_of(self._unit.stream())
        self.timeout_s, self._stalled_at_start_s = queue.timeout_s, queue.host_stalled_s()
        self._first_index = queue.started.first_index
        self._pattern = PatternChecker() if test_pattern else None
        self._chip = DeadChipDetector(self._unit.hello.rate_hz)
        self._held: tuple[Block, QueuedFrame] | None = None
        self._next_position = self._overwritten = 0

    def stop(self) -> None:
        """End the stream, if there is one. This never raises."""
        self._stalled_s, queue, self._queue = self.host_stalled_s(), self._queue, None
        if queue is not None:
            queue.close()

    def host_stalled_s(self) -> float:
        """Return how long this computer has been kept from reading the streams, in all."""
        return self._stalled_s if self._queue is None else self._total(self._queue.host_stalled_s())

    def receive(self, timeout_s: float) -> list[Arrival] | None:
        """Return what the next frame completes, or None if none comes in time."""
        if self._queue is None or (queued := self._queue.get(timeout_s)) is None:
            return None
        if self._queue.overflow_samples:
            raise RigError("this computer cannot keep up with the stream; close other programs")
        if isinstance(frame := queued.frame, End):
            raise DeviceError(f"unit {self._unit.hello.serial} ended its stream without a Stop")
        if isinstance(frame, Overrun):
            self._overwritten += frame.count
            return []
        return list(self._in_sequence(frame, queued))

    def read_unit(self) -> UnitReadings:
        pong = self._unit.ping()
        new = [0, 0]
        if self.counts_missed_scans or self.counts_chip_faults:
            found = self._unit.diagnostics()
            counts = found.missed_scans, found.chip_faults
            new = [
                (a - b) % 2**32 for a, b in zip(counts, self._fault_counts or counts, strict=True)
            ]
            self._fault_counts = counts
        position = index_distance(self._first_index, pong.counter)
        return UnitReadings(pong.sent_s, pong.received_s, pong.clock_us / 1e6, position, *new)

    def read_link(self, *, lost: bool, last: bool = False) -> LinkDamage:
        """Return the new damage. With `lost`, skipped bytes may be the remains of lost frames."""
        before, self._seen = self._seen, self._unit.counters
        malformed = self._seen.bad_data - before.bad_data
        return LinkDamage(
            self._stray_bytes.update(self._seen, lost=lost, last=last),
            damaged_frames(self._seen) - damaged_frames(before) - malformed,
            malformed,
        )

    def read_warnings(self) -> list[str]:
        """Return the warnings and errors that the firmware has logged since the last call."""
        lines, last = list(self._unit.log), self._last_line
        new = list(itertools.takewhile(lambda line: line is not last, reversed(lines)))[::-1]
        self._last_line = new[-1] if new else last
        return [f"{line.level}: {line.text}" for line in new if line.level in ("error", "warning")]

    def is_connected(self) -> bool:
        """Return whether the connection is open, although the unit may be silent."""
        return self._queue is not None and self._queue.connected

    def recover(self) -> tuple[bool, str | None]:
        """Wait for a unit that was lost. Return whether it is back, and any reset in words."""
        self.stop()
        reset, back = self._unit.detect_reset(), False
        with contextlib.suppress(WbsnError):
            self._unit.ping()
            back = True
        if reset:
            self._fault_counts = None
        self._seen = self._unit.counters
        self._stray_bytes = StrayByteCounter(self._seen)
        return back, str(reset) if reset else None

    def _total(self, stalled_s: float) -> float:
        return self._stalled_s + max(stalled_s - self._stalled_at_start_s, 0.0)

    def _in_sequence(self, block: Block, queued: QueuedFrame) -> Iterator[Arrival]:
        """Hold back a block that is out of sequence, until the next shows if its index is wrong."""
        position = index_distance(self._first_index, block.first_index)
        if self._held:
            (held, when), self._held = self._held, None
            misnumbered = position == self._next_position + len(held.samples)
            yield self._arrival(held, when, misnumbered)
        if position == self._next_position:
            yield self._arrival(block, queued)
        else:
            self._held = block, queued

    def _arrival(self, block: Block, queued: QueuedFrame, misnumbered: bool = False) -> Arrival:
        index, faults = block.first_index, []
        if misnumbered:
            index = (self._first_index + self._next_position) % 2**32
            text = f"the frame at index {index} says that it is at {block.first_index}"
            faults.append(SampleFault("bit_errors", (index ^ block.first_index).bit_count(), text))
        position = index_distance(self._first_index, index)
        if (jump := position - self._next_position) < 0:
            text = f"at index {index}, the frames go back by {-jump} samples"
            faults.append(SampleFault("repeated_samples", min(-jump, len(block.samples)), text))
        self._next_position = position + len(block.samples)
        overwritten = min(self._overwritten, max(jump, 0))
        self._overwritten -= overwritten
        if self._pattern:
            faults += self._pattern.check(index, block.samples, block.digital)
        else:
            self._chip.add(block.samples)
        flat = (self._chip.flat_samples, self._chip.describe()) if self._chip.dead else (0, "")
        times_s = queued.arrival_s, self._total(queued.host_stalled_s)
        return Arrival(position, block.samples, *times_s, max(jump, 0), overwritten, faults, *flat)
