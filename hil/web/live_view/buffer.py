"""Ring buffers with the newest samples of each unit, for any number of readers."""

import threading
import time
from collections import deque

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.metrology.estimate import Floats
from wbsn.host.network import Began, Lost, Note, Samples, Subscription
from wbsn.host.network.events import Item

BUFFER_SAMPLES = 1 << 16  # 32 s
MARKER_PREFIX = "marker"  # begins the text of each event that is added from the page
_NOTES_KEPT = 3


class SampleBuffer:
    """A ring buffer for one stream, indexed by the network's sample positions."""

    def __init__(self, began: Began) -> None:
        self.began, self.end = began, began.position
        self.analog = began.channels[:-1]
        self.pulses = 0  # rising edges of the digital input
        self._level = True  # A stream that begins high has no rising edge at its start.
        self._counts = np.zeros((BUFFER_SAMPLES, len(began.channels)), np.int16)
        self._present = np.zeros(BUFFER_SAMPLES, bool)
        self._scales = np.array([channel.scale for channel in began.channels])
        self._lock = threading.Lock()

    @property
    def start(self) -> int:
        return max(self.began.position, self.end - BUFFER_SAMPLES)

    def add(self, block: Samples) -> None:
        rows = np.arange(block.position, block.position + len(block.counts)) % BUFFER_SAMPLES
        levels = np.append(self._level, block.digital)
        self.pulses += int(np.count_nonzero(levels[1:] > levels[:-1]))
        self._level = bool(levels[-1])
        with self._lock:
            self._counts[rows, :-1], self._counts[rows, -1] = block.counts, block.digital
            self._present[rows], self.end = True, block.position + len(rows)

    def skip(self, start: int, length: int) -> None:
        with self._lock:
            self.end = start + length
            self._present[np.arange(max(start, self.start), self.end) % BUFFER_SAMPLES] = False

    def read(self, start: int, stop: int) -> Floats:
        """Return microvolts, with the digital input in the last column.

        Samples that were lost, or that the buffer does not hold, are NaN.
        """
        counts, present = self._rows(start, stop)
        values: Floats = counts * self._scales
        values[~present] = np.nan
        return values

    def clipped(self, samples: int) -> list[int]:
        """Return the channels, counted from 1, that clipped in the newest samples.

        After filtering, such a channel would look quiet.
        """
        counts, present = self._rows(self.end - samples, self.end)
        seen, limits = counts[present, :-1], np.iinfo(np.int16)
        railed = (seen.min(0, initial=0) == limits.min) | (seen.max(0, initial=0) == limits.max)
        return [int(column) + 1 for column in np.flatnonzero(railed)]

    def _rows(self, start: int, stop: int) -> tuple[NDArray[np.int16], NDArray[np.bool_]]:
        positions = np.arange(start, stop)
        with self._lock:
            held = (positions >= self.start) & (positions < self.end)
            rows = positions % BUFFER_SAMPLES
            return self._counts[rows], self._present[rows] & held


class UnitBuffers:
    """Fills a buffer for each unit from an ordered subscription, until that is closed."""

    def __init__(self, subscription: Subscription) -> None:
        self.by_serial: dict[str, SampleBuffer] = {}
        self.notes: deque[str] = deque(maxlen=_NOTES_KEPT)
        self._by_stream: dict[str, SampleBuffer] = {}
        self._subscription = subscription
        self._thread = threading.Thread(target=self._run, name="wbsn-view", daemon=True)
        self._thread.start()

    @property
    def alive(self) -> bool:
        return self._thread.is_alive()

    def _run(self) -> None:
        with self._subscription:
            for item in self._subscription:
                self._handle(item)

    def _handle(self, item: Item) -> None:
        if isinstance(item, Began):
            self.by_serial = {**self.by_serial, item.serial: SampleBuffer(item)}
            self._by_stream = {buffer.began.stream: buffer for buffer in self.by_serial.values()}
        elif isinstance(item, Samples) and item.stream in self._by_stream:
            self._by_stream[item.stream].add(item)
        elif isinstance(item, Lost) and item.stream in self._by_stream:
            self._by_stream[item.stream].skip(item.gap.start, item.gap.length)
        elif isinstance(item, Note) and not item.text.startswith(("impedance test", MARKER_PREFIX)):
            text = f"{item.stream}: {item.text}" if item.stream else item.text
            self.notes.append(f"{time.strftime('%H:%M:%S')} {text}")
