"""Runs the streams of a soak test, and goes on after a reset or a lost link."""

import contextlib
import math
import os
import sys
from collections.abc import Generator, Iterator

from wbsn._util.clock import monotonic
from wbsn.errors import LinkError, NoAnswerError, RigError
from wbsn.hil.dut.stream_watch import DeadChipError, StreamWatch
from wbsn.hil.metrology import Estimate
from wbsn.hil.rig import Rig
from wbsn.hil.steps.soak.findings import Reading, SoakFindings, SoakPhase
from wbsn.hil.steps.soak.monitor import SoakMonitor

_FIRST_PHASE_S, _LONGEST_PHASE_S = 30.0, 4 * 3600.0
_SMALL_FRAME = 8
_PING_S = 0.1
_WINDOWS, _SHORTEST_WINDOW_S, _LONGEST_WINDOW_S = 48, 0.25, 5.0
_LONGEST_HOST_STALL_S = 60.0  # or the test's duration, if that is longer


def phase_lengths_s(duration_s: float) -> Iterator[float]:
    """Yield the length of each pair of streams, one of the test pattern and one of live samples.

    They start short, so that both are seen early, and double, since some faults need a long stream.
    """
    left_s, length_s = duration_s / 2, _FIRST_PHASE_S
    while left_s >= 2 * length_s:
        yield length_s
        left_s -= length_s
        length_s = min(2 * length_s, _LONGEST_PHASE_S)
    yield left_s


class SoakSession:
    """One soak test. The time for which the host is stalled is added to its end."""

    def __init__(self, rig: Rig, duration_s: float, stall_s: float) -> None:
        self._watch, self._simulated = StreamWatch(rig.dut), rig.dut.simulated
        self._mode, self._samples_per_frame = rig.mode, rig.samples_per_frame
        self._duration_s, self._began_s = duration_s, monotonic()
        window_s = min(max(duration_s / _WINDOWS, _SHORTEST_WINDOW_S), _LONGEST_WINDOW_S)
        self._monitor = SoakMonitor(self._mode.rate_hz, stall_s, window_s, self._began_s)
        self._phases: list[SoakPhase] = []
        self._host_load = self.watched_s = 0.0
        self.unfinished: str | None = "it was cut short"

    def run(self) -> Generator[None, None, None]:
        """Run the test, and yield about ten times a second."""
        end_s = 0.0
        try:
            for pair, length_s in enumerate(phase_lengths_s(self._duration_s)):
                # Small frames give a fault that strikes one frame in thousands more chances.
                small = min(_SMALL_FRAME, self._samples_per_frame)
                pattern_frame = small if pair % 2 else self._samples_per_frame
                for test_pattern, frame in (True, pattern_frame), (False, self._samples_per_frame):
                    end_s += length_s
                    yield from self._run_phase(test_pattern, frame, end_s)
            self._read_link(last=True)
            self.unfinished = None
        except DeadChipError as error:
            self._monitor.note("dead_chip", monotonic(), str(error))
            self.unfinished = str(error)
        except _UnitGoneError as error:
            self.unfinished = str(error)

    def summary(self) -> str:
        """Return the number of events of each kind, for the progress display."""
        events = self._monitor.log.events
        counts = (f"{kind} {sum(each.times for each in events[kind])}" for kind in events)
        return ", ".join(counts) or "no events"

    def findings(self) -> SoakFindings:
        monitor = self._monitor
        shares = {"median": 0.5, "p99": 0.99, "max": 1.0}
        return SoakFindings(
            watched_s=self.watched_s,
            unfinished=self.unfinished,
            phases=self._phases,
            events=monitor.log.events,
            pattern_samples=monitor.pattern_samples,
            live_samples=monitor.live_samples,
            frames=monitor.frames,
            lost_frames=monitor.lost_frames,
            longest_silence_s=monitor.longest_silence_s,
            latency_s={name: _reading(monitor.latency.quantile_s(q)) for name, q in shares.items()},
            latency_curve=monitor.latency.curve,
            latency_growth=monitor.latency.growth,
            counter_error=_reading(monitor.counter.rate_error),
            clock_error=_reading(monitor.clock.rate_error),
            simulated=self._simulated,
            host_load=self._host_load,
            counts_missed_scans=self._watch.counts_missed_scans,
            counts_chip_faults=self._watch.counts_chip_faults,
        )

    def _run_phase(self, test_pattern: bool, frame: int, end_s: float) -> Iterator[None]:
        start_s = monotonic() - self._began_s
        self._phases.append(SoakPhase(test_pattern=test_pattern, start_s=start_s, end_s=start_s))
        while self.watched_s < end_s:
            try:
                yield from self._run_stream(test_pattern, frame, end_s)
            except LinkError as error:
                self._recover(error)
            finally:
                self._monitor.end_stream()
                self._watch.stop()

    def _run_stream(self, test_pattern: bool, frame: int, end_s: float) -> Iterator[None]:
        watch, monitor = self._watch, self._monitor
        watch.start(self._mode.name, test_pattern=test_pattern, samples_per_frame=frame)
        monitor.begin_stream(test_pattern, frame, monotonic(), watch.host_stalled_s())
        ping_s = -math.inf
        # Only an arrival ends the stream, so that a stall at its end is seen whole.
        while self.watched_s < end_s:
            if monotonic() >= ping_s:
                self._read_unit()
                ping_s = monotonic() + _PING_S
                yield
            if not self._receive(_PING_S):
                silence_s = monitor.silence_s(monotonic(), watch.host_stalled_s())
                if silence_s > watch.timeout_s:
                    raise NoAnswerError("it answers commands, but sends no samples")
        self._read_unit()

    def _receive(self, timeout_s: float) -> bool:
        arrivals = self._watch.receive(timeout_s)
        for arrival in arrivals or ():
            self._monitor.add_arrival(arrival)
            self._count_time(arrival.arrival_s, arrival.host_stalled_s)
        return bool(arrivals)

    def _read_unit(self) -> None:
        self._monitor.add_readings(self._watch.read_unit())
        self._host_load = max(self._host_load, _load_per_core())
        self._read_link()
        for text in self._watch.read_warnings():
            self._monitor.note("firmware_log", monotonic(), text)

    def _read_link(self, last: bool = False) -> None:
        damage = self._watch.read_link(lost=self._monitor.take_recent_loss(), last=last)
        self._monitor.add_damage(damage, monotonic())

    def _count_time(self, now_s: float, host_stalled_s: float) -> None:
        self._phases[-1].end_s = now_s - self._began_s
        self.watched_s = now_s - self._began_s - host_stalled_s
        if host_stalled_s > max(self._duration_s, _LONGEST_HOST_STALL_S):
            raise RigError(
                f"this computer was stalled for {host_stalled_s:.0f} s of the test, so it cannot "
                "watch the unit; close other programs"
            )

    def _recover(self, error: LinkError) -> None:
        """Name the cause of an outage, and wait for the unit."""
        watch, monitor = self._watch, self._monitor
        with contextlib.suppress(LinkError):  # what arrived before it may hold the first symptom
            while self._receive(0):
                pass
        now_s, connected = monotonic(), watch.is_connected()
        silence_s = monitor.silence_s(now_s, watch.host_stalled_s())
        of_host = monitor.host_explains_outage(now_s, watch.host_stalled_s())
        back, reset = watch.recover()
        self._count_time(monotonic(), watch.host_stalled_s())
        monitor.clock.restart()
        away_s = monotonic() - now_s + silence_s
        if reset:
            monitor.note("reset", monotonic(), reset, for_s=away_s)
        elif not (back or isinstance(error, NoAnswerError)) or (of_host and not back):
            raise error  # The host's own port has gone, or its stall made the unit disconnect.
        elif not of_host:
            kind, what = (
                ("stalls", "no samples came") if connected else ("dropouts", "the link was down")
            )
            text = f"{what} for {away_s:.1f} s" + (
                "" if back else ", and the unit did not come back"
            )
            monitor.note(kind, monotonic(), text, for_s=away_s)
        if not back:
            raise _UnitGoneError("the unit stopped answering, and did not come back")


class _UnitGoneError(Exception):
    """The test cannot go on, for a reason that it has noted as the unit's fault."""


def _load_per_core() -> float:
    if sys.platform == "win32":  # It keeps no load average.
        return 0.0
    return os.getloadavg()[0] / (os.cpu_count() or 1)


def _reading(estimate: Estimate) -> Reading:
    return (estimate.value, estimate.uncertainty) if estimate.is_value else None
