"""One stream of one sensor unit: live, or captured whole."""

import collections
import contextlib
import math
import threading
import time
from datetime import UTC, datetime
from typing import Self

import numpy as np
from numpy.typing import NDArray

from wbsn.cext.decoder import Block
from wbsn.errors import DeviceError, LinkError, RigError, WbsnError
from wbsn.host.driver.samples import (
    Cause,
    Samples,
    StreamFrame,
    channels_of,
    details_of,
    require_width,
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


class FrameQueue:
    """Starts a stream, and holds what it brings until the caller comes for it."""

    def __init__(self, session: BlockingSession, hello: Hello, start: Start) -> None:
        self._session, self._hello = session, hello
        self._waiting: collections.deque[tuple[StreamFrame, float]] = collections.deque()
        self._arrived = threading.Condition()
        self._bytes = 0
        self.overflow_samples = 0
        session.listener = self._put  # samples can overtake a reply that had to be asked for twice
        try:
            self.started = session.request(start)
        except BaseException:
            self.close()
            raise

    def get(self, timeout_s: float) -> tuple[StreamFrame, float] | None:
        """The next item of this stream. What is left of an earlier one is dropped."""
        deadline = time.monotonic() + timeout_s
        with self._arrived:
            while self._arrived.wait_for(lambda: self._waiting, deadline - time.monotonic()):
                item, arrival_s = self._waiting.popleft()
                self._bytes -= _size(item)
                if item.stream == self.started.stream:
                    if isinstance(item, Block):
                        require_width(self._hello, item.samples)
                    return item, arrival_s
        self._session.check()
        return None

    def require_progress(self, since_s: float) -> None:
        if time.monotonic() - since_s >= self._session.timeout_s:
            raise LinkError(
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
                self._waiting.append((item, arrival_s))
                self._bytes += _size(item)
                self._arrived.notify()
            elif isinstance(item, Block):
                self.overflow_samples += len(item.samples)


def _size(item: StreamFrame) -> int:
    return 256 + (item.samples.nbytes if isinstance(item, Block) else 0)


class Stream:
    """Blocks as they arrive. Nothing is resent: a block's position shows what was lost."""

    def __init__(self, session: BlockingSession, hello: Hello, start: Start) -> None:
        self._inflow, self._hello = FrameQueue(session, hello, start), hello
        self.first_index = self._inflow.started.first_index
        self._timeline = SequenceTracker(self.first_index)
        self.lost_samples = 0  # for any cause, the next two included
        self.overrun_samples = 0
        self._open = True

    @property
    def overflow_samples(self) -> int:
        """Lost because the caller did not take them."""
        return self._inflow.overflow_samples

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Samples:
        since_s = time.monotonic()
        while self._open:
            item, arrival_s = self._inflow.get(0.05) or (None, 0.0)
            if isinstance(item, Block) and (block := self._place(item, arrival_s)):
                return block
            if isinstance(item, End) and self._open:
                raise DeviceError(f"unit {self._hello.serial} ended a stream that nobody stopped")
            if isinstance(item, Overrun):
                self.overrun_samples += item.count
            self._inflow.require_progress(since_s)
        raise StopIteration

    def close(self) -> None:
        if self._open:
            self._open = False
            self._inflow.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _place(self, item: Block, arrival_s: float) -> Samples | None:
        timeline = self._timeline
        start = timeline.position(item.first_index)
        ranges = timeline.receive(start, start + len(item.samples), Cause.LINK.value)
        self.lost_samples += sum(gap.length for gap in timeline.settle(0, timeline.high))
        if not ranges:
            return None
        [(first, _)], hello = ranges, self._hello
        counts, digital = item.samples[first - start :], item.digital[first - start :]
        return Samples(hello.serial, first, counts, digital, arrival_s, hello.uv_per_count)


class PendingCapture:
    """A stream of a set length. Resends wait for its end, so they cannot hide or cause a loss."""

    def __init__(
        self, session: BlockingSession, hello: Hello, settings: Settings, start: Start
    ) -> None:
        self._session, self._hello, self._settings = session, hello, settings
        self._counts = np.empty((start.samples, hello.channels + 1), np.int16)
        self._length = self._left = start.samples
        self._frames, self._ended = 0, False
        self._started_at = datetime.now(UTC)
        self._inflow = FrameQueue(session, hello, start)
        self._timeline = SequenceTracker(self._inflow.started.first_index, self._length)

    def run(self) -> Recording:
        try:
            self._first_pass()
            if self._inflow.overflow_samples:  # which must not count against the unit
                raise RigError("a capture overflowed this computer's buffer; collect it sooner")
            first_losses = self._losses()
            self._retransmit()
        except BaseException:
            self._inflow.close()
            raise
        self._inflow.close(stop=False)
        return self._recording(first_losses)

    def _first_pass(self) -> None:
        since_s = time.monotonic()
        while self._left and not self._ended:
            left = self._left
            if found := self._inflow.get(RETRY_S):
                self._take(found[0])
            elif (status := self._session.request(GetStatus())).state == StreamState.ENDED:
                self._take_waiting()
                self._take(End(status.stream, status.end_index))  # the marker itself was lost
            if self._left < left:
                since_s = time.monotonic()
            elif not self._ended:
                self._inflow.require_progress(since_s)

    def _take_waiting(self) -> None:
        while found := self._inflow.get(0):
            self._take(found[0])

    def _take(self, frame: StreamFrame) -> None:
        timeline = self._timeline
        if isinstance(frame, End):
            if (length := timeline.position(frame.end_index)) != self._length:
                raise self._broken(f"ended after {length}")
            timeline.reach(length, Cause.LINK.value)
            self._ended = True
        elif isinstance(frame, Overrun):
            if not frame.flags:
                start, stop = self._span(frame.first_index, frame.count)
                timeline.reach(start, Cause.LINK.value)
                timeline.reach(stop, Cause.OVERRUN.value)
        else:
            start, stop = self._span(frame.first_index, len(frame.samples))
            rows = self._counts[start:stop]
            rows[:, :-1], rows[:, -1] = frame.samples, frame.digital
            new = timeline.receive(start, stop, Cause.LINK.value)
            self._left -= sum(end - first for first, end in new)
            self._frames += 0 if frame.resent else frame.frames

    def _span(self, first_index: int, count: int) -> tuple[int, int]:
        start = self._timeline.position(first_index)
        if start < 0 or start + count > self._length:
            raise self._broken(f"sent numbers {start} to {start + count - 1}")
        return start, start + count

    def _broken(self, what: str) -> DeviceError:
        return DeviceError(
            f"{self._session.name} was asked for {self._length} samples and {what}; "
            "check the firmware with `wbsn conform`"
        )

    def _gaps(self) -> list[Gap]:
        return joined_gaps(self._timeline.holes)

    def _losses(self) -> dict[str, int]:
        gaps, per_frame = self._gaps(), self._settings.samples_per_frame or 1
        lost_frames = sum(math.ceil(gap.length / per_frame) for gap in gaps)
        return {
            "lost_first_samples": self._left,
            "lost_first_frames": lost_frames,
            "frames": self._frames + lost_frames,
            "overrun_samples": sum(gap.length for gap in gaps if gap.cause == Cause.OVERRUN),
        }

    def _retransmit(self) -> None:
        planner = RetransmissionPlanner(CAPTURE_POLICY, self._hello, self._inflow.started)
        while True:
            missing = (range(gap.start, gap.stop) for gap in self._gaps())
            if not (requests := planner.next_round(missing, self._length).requests):
                return
            for request in requests:
                self._session.request(request)
                self._await_resent()

    def _await_resent(self) -> None:
        """A status with nothing pending comes after the last resent frame."""
        least, since_s = math.inf, 0.0
        while pending := self._session.request(GetStatus()).resend_pending:
            if pending < least:
                least, since_s = pending, time.monotonic()
            self._inflow.require_progress(since_s)
            time.sleep(0.005)
        self._take_waiting()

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
            details=details | {"first_index": self._inflow.started.first_index},
        )
