"""Receives one stream from one sensor unit, either live or as a complete capture."""

import collections
import contextlib
import math
import threading
import time
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from wbsn._util.clock import monotonic, utc_now
from wbsn.cext.decoder import Block
from wbsn.errors import DeviceError, NoAnswerError, RigError, WbsnError
from wbsn.host.driver.samples import (
    Cause,
    Samples,
    StreamFrame,
    channels_of,
    details_of,
    require_channel_count,
)
from wbsn.host.driver.sequence import SequenceTracker
from wbsn.host.driver.session import CLEANUP_TIMEOUT_S, BlockingSession
from wbsn.host.recording import Gap, Recording, joined_gaps
from wbsn.protocol import (
    End,
    GetStatus,
    Hello,
    Message,
    Overrun,
    Settings,
    Start,
    Stop,
    StreamState,
)
from wbsn.protocol.client import RETRY_S
from wbsn.protocol.retransmission import CAPTURE_POLICY, RetransmissionPlanner

BACKLOG_BYTES = 1 << 26  # 8 minutes of one unit


class QueuedFrame(NamedTuple):
    frame: StreamFrame
    arrival_s: float
    host_stalled_s: float  # the reading thread's total stall time when the frame arrived


class FrameQueue:
    """Starts a stream, and buffers its frames between the reading thread and the caller."""

    def __init__(self, session: BlockingSession, hello: Hello, start: Start) -> None:
        self._session, self._hello = session, hello
        self._frames_waiting: collections.deque[QueuedFrame] = collections.deque()
        self._arrived = threading.Condition()
        self._bytes = 0
        self.overflow_samples = 0
        self.timeout_s = session.timeout_s
        # Listen first, because samples arrive before the reply if `Start` has to be retried.
        session.listener = self._put
        try:
            self.started = session.request(start)
        except BaseException:
            self.close()
            raise

    @property
    def connected(self) -> bool:
        return self._session.healthy

    def host_stalled_s(self) -> float:
        return self._session.stalls.stalled_s(monotonic())

    def get(self, timeout_s: float) -> QueuedFrame | None:
        """Return this stream's next frame and its arrival time, or None after the timeout.

        Frames left over from an earlier stream are dropped.
        """
        deadline = monotonic() + timeout_s
        with self._arrived:
            while self._arrived.wait_for(lambda: self._frames_waiting, deadline - monotonic()):
                item, *_ = queued = self._frames_waiting.popleft()
                self._bytes -= _memory_bytes(item)
                if item.stream == self.started.stream:
                    if isinstance(item, Block):
                        require_channel_count(self._hello, item.samples)
                    return queued
        self._session.check()
        return None

    def require_progress(self, since_s: float) -> None:
        """Raise LinkError if the session's timeout has passed since `since_s`."""
        if monotonic() - since_s >= self._session.timeout_s:
            raise NoAnswerError(
                f"{self._session.name} stalled: no samples for {self._session.timeout_s:.3g} s; "
                "check its battery and range"
            )

    def close(self, *, stop: bool = True) -> None:
        self._session.listener = None
        if stop:
            with contextlib.suppress(WbsnError):
                self._session.request(Stop(), CLEANUP_TIMEOUT_S)

    def _put(self, item: Block | Message, arrival_s: float) -> None:
        if not isinstance(item, StreamFrame):
            return
        with self._arrived:
            if self._bytes < BACKLOG_BYTES:
                stalled_s = self._session.stalls.stalled_s(arrival_s)
                self._frames_waiting.append(QueuedFrame(item, arrival_s, stalled_s))
                self._bytes += _memory_bytes(item)
                self._arrived.notify()
            elif isinstance(item, Block):
                self.overflow_samples += len(item.samples)


def _memory_bytes(item: StreamFrame) -> int:
    return 256 + (item.samples.nbytes if isinstance(item, Block) else 0)


class Stream:
    """An iterator of live sample blocks. Nothing is resent, so positions jump at a loss."""

    def __init__(self, session: BlockingSession, hello: Hello, start: Start) -> None:
        self._queue, self._hello = FrameQueue(session, hello, start), hello
        self.first_index = self._queue.started.first_index
        self._tracker = SequenceTracker(self.first_index)
        self.lost_samples = 0  # includes overrun and overflow samples
        self.overrun_samples = 0
        self._open = True

    @property
    def overflow_samples(self) -> int:
        """The number of samples lost because the caller did not read them in time."""
        return self._queue.overflow_samples

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Samples:
        since_s = monotonic()
        while self._open:
            item, arrival_s, _ = self._queue.get(0.05) or (None, 0.0, 0.0)
            if isinstance(item, Block) and (block := self._to_samples(item, arrival_s)):
                return block
            if isinstance(item, End) and self._open:
                raise DeviceError(
                    f"unit {self._hello.serial} ended its stream without a Stop command"
                )
            if isinstance(item, Overrun):
                self.overrun_samples += item.count
            self._queue.require_progress(since_s)
        raise StopIteration

    def close(self) -> None:
        if self._open:
            self._open = False
            self._queue.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _to_samples(self, item: Block, arrival_s: float) -> Samples | None:
        tracker = self._tracker
        start = tracker.position(item.first_index)
        ranges = tracker.receive(start, start + len(item.samples), Cause.LINK.value)
        self.lost_samples += sum(gap.length for gap in tracker.resolve(0, tracker.next_position))
        if not ranges:
            return None
        [(first, _)], hello = ranges, self._hello
        counts, digital = item.samples[first - start :], item.digital[first - start :]
        return Samples(hello.serial, first, counts, digital, arrival_s, hello.uv_per_count)


def frame_queue_of(stream: Stream) -> FrameQueue:
    """Return a stream's raw frames, for a step that must see those that are out of sequence."""
    return stream._queue


class PendingCapture:
    """A running capture of a fixed length.

    Retransmission begins only after the stream has ended, so that it can neither hide nor cause a
    loss in the first transmission.
    """

    def __init__(
        self, session: BlockingSession, hello: Hello, settings: Settings, start: Start
    ) -> None:
        self._session, self._hello, self._settings = session, hello, settings
        self._counts = np.empty((start.samples, hello.channels + 1), np.int16)
        self._length = self._remaining_samples = start.samples
        self._frames, self._ended = 0, False
        self._started_at = utc_now()
        self._queue = FrameQueue(session, hello, start)
        self._tracker = SequenceTracker(self._queue.started.first_index, self._length)

    def run(self) -> Recording:
        """Wait for all samples, request the missing ones again, and return the recording."""
        try:
            self._receive_first_transmission()
            if self._queue.overflow_samples:  # The host's own loss must not count against the unit.
                raise RigError("a capture overflowed this computer's buffer; collect it sooner")
            first_losses = self._first_transmission_losses()
            self._retransmit()
        except BaseException:
            self._queue.close()
            raise
        self._queue.close(stop=False)
        return self._recording(first_losses)

    def _receive_first_transmission(self) -> None:
        since_s = monotonic()
        while self._remaining_samples and not self._ended:
            remaining = self._remaining_samples
            if found := self._queue.get(RETRY_S):
                self._handle(found.frame)
            elif (status := self._session.request(GetStatus())).state == StreamState.ENDED:
                self._handle_queued()
                self._handle(End(status.stream, status.end_index))  # The end marker was lost.
            if self._remaining_samples < remaining:
                since_s = monotonic()
            elif not self._ended:
                self._queue.require_progress(since_s)

    def _handle_queued(self) -> None:
        while found := self._queue.get(0):
            self._handle(found.frame)

    def _handle(self, frame: StreamFrame) -> None:
        tracker = self._tracker
        if isinstance(frame, End):
            if (length := tracker.position(frame.end_index)) != self._length:
                raise self._protocol_error(f"ended after {length}")
            tracker.advance_to(length, Cause.LINK.value)
            self._ended = True
        elif isinstance(frame, Overrun):
            if not frame.flags:
                start, stop = self._checked_range(frame.first_index, frame.count)
                tracker.advance_to(start, Cause.LINK.value)
                tracker.advance_to(stop, Cause.OVERRUN.value)
        else:
            start, stop = self._checked_range(frame.first_index, len(frame.samples))
            rows = self._counts[start:stop]
            rows[:, :-1], rows[:, -1] = frame.samples, frame.digital
            new = tracker.receive(start, stop, Cause.LINK.value)
            self._remaining_samples -= sum(end - first for first, end in new)
            self._frames += 0 if frame.resent else frame.frames

    def _checked_range(self, first_index: int, count: int) -> tuple[int, int]:
        start = self._tracker.position(first_index)
        if start < 0 or start + count > self._length:
            raise self._protocol_error(f"sent samples {start} to {start + count - 1}")
        return start, start + count

    def _protocol_error(self, what: str) -> DeviceError:
        return DeviceError(
            f"{self._session.name} was asked for {self._length} samples and {what}; "
            "check the firmware with `wbsn conform`"
        )

    def _gaps(self) -> list[Gap]:
        return joined_gaps(self._tracker.missing)

    def _first_transmission_losses(self) -> dict[str, int]:
        gaps, per_frame = self._gaps(), self._settings.samples_per_frame or 1
        lost_frames = sum(math.ceil(gap.length / per_frame) for gap in gaps)
        return {
            "lost_first_samples": self._remaining_samples,
            "lost_first_frames": lost_frames,
            "frames": self._frames + lost_frames,
            "overrun_samples": sum(gap.length for gap in gaps if gap.cause == Cause.OVERRUN),
        }

    def _retransmit(self) -> None:
        planner = RetransmissionPlanner(CAPTURE_POLICY, self._hello, self._queue.started)
        while True:
            missing = (range(gap.start, gap.stop) for gap in self._gaps())
            if not (requests := planner.next_round(missing, self._length).requests):
                return
            for request in requests:
                self._session.request(request)
                self._wait_for_resent()

    def _wait_for_resent(self) -> None:
        """Wait for a status with nothing pending, which follows the last resent frame."""
        fewest_pending, since_s = math.inf, 0.0
        while pending := self._session.request(GetStatus()).resend_pending:
            if pending < fewest_pending:
                fewest_pending, since_s = pending, monotonic()
            self._queue.require_progress(since_s)
            time.sleep(0.005)
        self._handle_queued()

    def _received(self, gaps: list[Gap]) -> NDArray[np.int16]:
        present = np.ones(self._length, bool)
        for gap in gaps:
            present[gap.start : gap.stop] = False
        return self._counts[present]

    def _recording(self, first_losses: dict[str, int]) -> Recording:
        gaps = self._gaps()
        details = details_of(self._hello, self._settings) | first_losses
        return Recording(
            name=self._hello.serial,
            channels=channels_of(self._hello),
            counts=self._received(gaps) if gaps else self._counts,
            rate_hz=float(self._hello.rate_hz),
            gaps=tuple(gaps),
            started_at=self._started_at,
            details=details | {"first_index": self._queue.started.first_index},
        )
