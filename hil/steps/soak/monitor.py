"""Judges what arrives during a soak test, and tells the unit's faults from the host's stalls."""

import math

from wbsn.hil.dut.stream_watch import Arrival, LinkDamage, UnitReadings
from wbsn.hil.metrology.long_run import (
    ClockComparison,
    CounterComparison,
    LatencyTracker,
    RepeatFinder,
)
from wbsn.hil.steps.soak.findings import HOST_STALL, EventLog

_CATCH_UP_RATE = 0.1  # seconds a second, on a link with little to spare
_CAUGHT_UP_S = 0.02
_OVERFLOWS_S = 0.1  # a stall of the host must be this long to overflow a serial port's buffer
_BLOCKS_TCP_S = 1.0  # and this long to fill a socket's, after which TCP may wait before it retries


class SoakMonitor:
    """Turns arrivals and readings into events and statistics. Its times are the host's."""

    def __init__(self, rate_hz: float, stall_s: float, window_s: float, began_s: float) -> None:
        self._rate_hz, self._stall_s, self._began_s = rate_hz, stall_s, began_s
        self.log = EventLog()
        self.clock, self.counter = ClockComparison(), CounterComparison(rate_hz)
        self.latency = LatencyTracker(window_s)
        self.pattern_samples = self.live_samples = self.frames = self.lost_frames = 0
        self.longest_silence_s = 0.0
        self._backlog_s = 0.0  # what stalls of the host may still add to the latency
        self._usual_latency_s = 0.0
        self._last_s, self._host_stalled_s = began_s, 0.0
        self._lost_lately = False
        self._flat: tuple[float, float, str] | None = None  # start, end and what is seen
        self._wrong_id: tuple[float, float, int] | None = None  # start, end and number of scans
        self._repeats = RepeatFinder()
        self._readings: UnitReadings | None = None  # the latest of this stream

    def note(self, kind: str, end_s: float, text: str, amount: float = 1, for_s: float = 0) -> None:
        time_s = end_s - self._began_s
        self.log.add(kind, time_s - for_s, time_s, amount, text)

    def begin_stream(
        self, test_pattern: bool, samples_per_frame: int, now_s: float, host_stalled_s: float
    ) -> None:
        self._test_pattern, self._frame = test_pattern, samples_per_frame
        self._last_s, self._host_stalled_s = now_s, host_stalled_s
        self._repeats, self._readings = RepeatFinder(), None
        self.counter.begin_line()
        self.clock.begin_interval()

    def end_stream(self) -> None:
        self._end_wrong_id()
        self._end_flat()

    def silence_s(self, now_s: float, host_stalled_s: float) -> float:
        """Return how long the host has listened since the last samples arrived."""
        return now_s - self._last_s - (host_stalled_s - self._host_stalled_s)

    def host_explains_outage(self, now_s: float, host_stalled_s: float) -> bool:
        """Return whether the host was stalled for so long that the link may have given up."""
        silence_s = self._advance(now_s, host_stalled_s)
        return self._backlog_s >= max(_BLOCKS_TCP_S, silence_s)

    def take_recent_loss(self) -> bool:
        """Return whether bytes may have been lost since the last call."""
        lost, self._lost_lately = self._lost_lately, False
        return lost or self._backlog_s >= _OVERFLOWS_S

    def add_readings(self, readings: UnitReadings) -> None:
        self._readings, now_s = readings, readings.received_s
        self.clock.add(readings.sent_s, readings.clock_s, now_s)
        if slip := self.counter.add(readings.clock_s, readings.position):
            text = (
                f"the counter {'gained' if slip > 0 else 'lost'} {abs(slip)} samples "
                "against the unit's clock"
            )
            self.note("counter_slips", now_s, text)
        if missed := readings.missed_scans:
            text = f"the unit's count of missed scans rose by {missed}"
            self.note("skipped_samples", now_s, text, missed)
        if faults := readings.chip_faults:
            start_s, _, scans = self._wrong_id or (now_s - faults / self._rate_hz, 0, 0)
            self._wrong_id = start_s, now_s, scans + faults
        else:
            self._end_wrong_id()

    def add_damage(self, damage: LinkDamage, now_s: float) -> None:
        if count := damage.stray_bytes:
            self.note("stray_bytes", now_s, f"{count} bytes came between the frames", count)
        if count := damage.malformed_frames:
            self.note("bit_errors", now_s, "a frame with a good CRC has the wrong length", count)
        if (count := damage.damaged_frames) and self._backlog_s < _OVERFLOWS_S:
            self.note("damaged_frames", now_s, "a frame failed its checks", count)

    def add_arrival(self, arrival: Arrival) -> None:
        now_s, count = arrival.arrival_s, len(arrival.counts)
        silence_s = self._advance(now_s, arrival.host_stalled_s) - self._frame / self._rate_hz
        if self._backlog_s < max(_BLOCKS_TCP_S, silence_s):
            self.longest_silence_s = max(self.longest_silence_s, silence_s)
            if silence_s >= self._stall_s:
                text = f"no samples came for {silence_s * 1e3:.0f} ms"
                self.note("stalls", now_s, text, for_s=silence_s)
        if arrival.missing:
            self._add_gap(arrival)
        for fault in arrival.faults:
            self.note(fault.kind, now_s, fault.text, fault.amount)
        self.frames += math.ceil(count / self._frame)
        if self._test_pattern:
            self.pattern_samples += count
        else:
            self.live_samples += count
            self._check_live(arrival)
        if self._readings:
            self._add_latencies(arrival, self._readings)

    def _advance(self, now_s: float, host_stalled_s: float) -> float:
        """Account for the host's stalls up to now, and return the silence apart from them."""
        silence_s = self.silence_s(now_s, host_stalled_s)
        stall_s = max(host_stalled_s - self._host_stalled_s, 0.0)
        self._backlog_s = max(self._backlog_s - _CATCH_UP_RATE * silence_s, 0.0) + stall_s
        self._last_s, self._host_stalled_s = now_s, host_stalled_s
        if stall_s >= _OVERFLOWS_S:
            text = f"this computer did not read the link for {stall_s * 1e3:.0f} ms"
            self.note(HOST_STALL, now_s, text, stall_s, stall_s)
        return silence_s

    def _add_gap(self, arrival: Arrival) -> None:
        now_s, missing = arrival.arrival_s, arrival.missing
        self._repeats, self._lost_lately = RepeatFinder(), True
        whole_frames = missing % self._frame == 0
        if not (arrival.overwritten or whole_frames):  # A link loses only whole frames.
            self.note("skipped_samples", now_s, f"the index skips {missing} samples", missing)
        elif self._backlog_s >= max(_OVERFLOWS_S, missing / self._rate_hz - _OVERFLOWS_S):
            self.note(
                "host_loss", now_s, f"{missing} samples were lost to a stall of this computer"
            )
        else:
            frames = math.ceil(missing / self._frame)
            self.frames, self.lost_frames = self.frames + frames, self.lost_frames + frames
            if overwritten := arrival.overwritten:
                text = f"the unit overwrote {overwritten} samples before it could send them"
                self.note("overruns", now_s, text, overwritten)
            if lost := missing - overwritten:
                self.note("data_loss", now_s, f"{lost} samples never arrived", lost)

    def _check_live(self, arrival: Arrival) -> None:
        now_s = arrival.arrival_s
        runs = list(self._repeats.add(arrival.counts))
        if arrival.flat_samples:
            start_s = self._flat[0] if self._flat else now_s - arrival.flat_samples / self._rate_hz
            self._flat = start_s, now_s, arrival.flat_text
        elif self._flat:
            self._end_flat()
        else:
            for run in runs:
                text = f"a live sample came {run + 1} times, the same on every channel"
                self.note("repeated_samples", now_s, text, run)

    def _end_flat(self) -> None:
        if self._flat:
            (start_s, end_s, text), self._flat = self._flat, None
            for_s = end_s - start_s
            self.note("dead_chip", end_s, f"{text} for {for_s:.1f} s", for_s=for_s)

    def _end_wrong_id(self) -> None:
        if self._wrong_id:
            (start_s, end_s, scans), self._wrong_id = self._wrong_id, None
            text = f"the chip gave a wrong id in {scans} scans"
            self.note("dead_chip", end_s, text, for_s=end_s - start_s)

    def _add_latencies(self, arrival: Arrival, readings: UnitReadings) -> None:
        """Add the latency of each frame's last sample, less what the host may have caused."""
        count = len(arrival.counts)
        first_s = readings.clock_s + (arrival.position - readings.position) / self._rate_hz
        latencies_s = [
            arrival.arrival_s - self.clock.host_time_s(first_s + end / self._rate_hz)
            for end in range(count, 0, -self._frame)
        ]
        if backlog_s := self._backlog_s:
            caught_up_s = self._usual_latency_s + _CAUGHT_UP_S
            if latencies_s[0] < caught_up_s:
                self._backlog_s = 0.0
            latencies_s = [s - backlog_s for s in latencies_s if s - backlog_s > caught_up_s]
        else:
            self._usual_latency_s = latencies_s[0]
        time_s, frame_s = arrival.arrival_s - self._began_s, self._frame / self._rate_hz
        error_s = self.clock.offset_error_s + 1 / self._rate_hz
        for latency_s in latencies_s:
            self.latency.add(time_s, latency_s, error_s, frame_s)
