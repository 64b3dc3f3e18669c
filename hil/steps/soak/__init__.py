"""The soak test, which streams for minutes or hours to find rare faults. See docs/soak.md."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Annotated

from pydantic import Field

from wbsn._util.clock import monotonic
from wbsn._util.durations import duration_text
from wbsn.errors import DeviceError, RigError
from wbsn.hil.results.record import Condition, Figure, Measurement, Series
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.steps.base import Earlier, Results, Step
from wbsn.hil.steps.link import loss_rows
from wbsn.hil.steps.selftest import HOST_CLOCK_PERCENT, REAL_TIME_PERCENT
from wbsn.hil.steps.soak.findings import HOST_STALL, Reading, SoakEvent, SoakFindings
from wbsn.hil.steps.soak.session import SoakSession

SHORTEST_S, LONGEST_S = 2.0, 30 * 86400.0
_SAVE_EVERY_S = 30.0
_NOTABLE_GROWTH_S = 0.05
_OVERLOAD = 4.0  # processes for each core, beyond which an emulator stalls by itself
_STARVED = ". This simulated unit may also be short of processor time"

# The measurements that count events, and what to suspect when there are any.
_SUSPECTS = {
    "reset": "suspect a crash, the watchdog or the supply",
    "dead_chip": "check the chip's supply and its SPI lines, and that the inputs are not saturated",
    "bit_errors": "data changes before its CRC is computed; check the buffers and the RAM",
    "repeated_samples": "suspect a race between the sampling and the ring, or a reused DMA buffer",
    "skipped_samples": "suspect masked interrupts, or a race between the sampling and the ring",
    "counter_slips": "suspect masked interrupts, or a timer that overflows",
    "stalls": "suspect a blocking call in the firmware, or the radio link",
    "overruns": "the firmware or the link is too slow, so the ring buffer overflows",
    "dropouts": "suspect a hang in the firmware, the radio link or the battery",
    "stray_bytes": "send debug text as log messages, or to another port",
    "damaged_frames": "check the cable, and for debug text written during a frame",
}


class SoakStep(Step):
    """Alternates the test pattern and live samples, and notes each fault with its time."""

    measures = (
        *_SUSPECTS,
        *("frames_lost", "data_loss", "data_loss_proven", "latency", "latency_growth"),
        *("counter_error", "counter_error_proven"),
        *("rate_error", "longest_silence", HOST_STALL, "host_load"),
    )

    continuous = True

    seconds: Annotated[float, Field(ge=SHORTEST_S, le=LONGEST_S)] = 120.0
    stall_s: Annotated[float, Field(ge=0.1, le=60)] = 0.2  # a shorter silence is only latency

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        session, mode = SoakSession(rig, self.seconds, self.stall_s), rig.mode
        save_s = monotonic() + _SAVE_EVERY_S
        try:
            with contextlib.closing(session.run()) as steps:
                for _ in steps:
                    done = f"{duration_text(session.watched_s)} of {duration_text(self.seconds)}"
                    rig.show_progress(f"{done}, {session.summary()}")
                    if monotonic() >= save_s:
                        save_s = monotonic() + _SAVE_EVERY_S
                        yield Capture().noted(session.findings())
        except (Exception, KeyboardInterrupt) as error:
            session.unfinished = str(error) or "it was interrupted"
            yield Capture().noted(session.findings())
            raise
        yield Capture().noted(session.findings())
        if not session.unfinished:
            with contextlib.suppress(DeviceError):  # A dead chip refuses, and has failed already.
                rig.configure(mode.name)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        found = captures[-1].read_notes(SoakFindings)
        yield from _event_rows(found)
        yield from loss_rows(found.lost_frames, found.frames)
        yield from _timing_rows(found)
        yield _time_line(found)
        if found.latency_curve:
            yield _latency_figure(found)
        if found.unfinished:
            done = f"{duration_text(found.watched_s)} of {duration_text(self.seconds)}"
            raise RigError(f"after {done}, {found.unfinished}")

    def attribute(
        self, rows: Sequence[Measurement], evidence: Sequence[Capture]
    ) -> Sequence[Measurement]:
        """Leave the timing of a simulated unit undecided if this computer may have starved it."""
        values = {row.name: row.value or 0 for row in rows}
        if (load := values.get("host_load", 0)) <= _OVERLOAD:
            return rows
        doubted = {"stalls", "overruns", "latency", "latency_growth"}
        doubted |= {"data_loss", "data_loss_proven"} if values["overruns"] else set()
        reason = (
            f"this computer had {load:g} processes running for each core, which can starve a "
            "simulated unit; repeat the test when it is less busy"
        )
        return [
            row.undecided(reason) if row.verdict == "fail" and row.name in doubted else row
            for row in rows
        ]

    def not_tested(self, earlier: Earlier) -> Iterator[str]:
        yield "Gain, noise and the rest of the analog path, and faults of single channels."
        yield "A wrong bit in a live sample, which only the test pattern can show."
        if not earlier.find("rate_error"):
            yield "The sample rate against this computer's clock."
        if not earlier.find("dead_chip", chip_id_checked=True):
            yield "A chip that fails for under 0.5 s, since the unit does not count chip faults."
        if not earlier.find("skipped_samples", missed_scans_counted=True):
            yield "A missed scan now and then, since the unit does not count them."


def _event_rows(found: SoakFindings) -> Iterator[Measurement]:
    by_unit: dict[str, dict[str, Condition]] = {
        "dead_chip": {"chip_id_checked": True} if found.counts_chip_faults else {},
        "skipped_samples": {"missed_scans_counted": True} if found.counts_missed_scans else {},
    }
    for name, suspect in _SUSPECTS.items():
        events, conditions = found.events.get(name, []), by_unit.get(name, {})
        total = sum(event.amount for event in events)
        row = Measurement(
            name=name, value=total, unit="count", uncertainty=0, conditions=conditions
        )
        if events:
            times = sum(event.times for event in events)
            first = f"{events[0].text} (at {duration_text(events[0].start_s)}"
            more = f", the first of {times})" if times > 1 else ")"
            starved = _STARVED * (found.simulated and name in ("stalls", "overruns"))
            yield row.model_copy(update={"reason": f"{first}{more}: {suspect}{starved}"})
        elif name == "bit_errors" and not found.pattern_samples:
            yield row.skipped("no sample of the test pattern arrived")
        elif name == "dead_chip" and not found.live_samples:
            yield row.skipped("no live sample arrived")
        else:
            yield row


def _timing_rows(found: SoakFindings) -> Iterator[Measurement]:
    for statistic, reading in found.latency_s.items():
        yield _row("latency", reading, 1e3, "ms", statistic=statistic)
    growth = _growth_event(found)
    error_s = (found.latency_s["median"] or (0, 0))[1]
    row = _row("latency_growth", (growth.amount, error_s) if growth else None, 1e3, "ms")
    if growth and growth.amount >= _NOTABLE_GROWTH_S:
        reason = f"{growth.text}: a queue fills faster than the firmware or the link empties it"
        reason += _STARVED * found.simulated
        row = row.model_copy(update={"reason": reason})
    yield row
    yield _row("counter_error", found.counter_error, 1e6, "ppm")
    proven = None
    if found.counter_error:
        value, error = found.counter_error
        proven = value - min(max(value, -error), error), 0
    yield _row("counter_error_proven", proven, 1e6, "ppm")
    rate = None
    if found.clock_error and found.counter_error:
        value, error = map(sum, zip(found.clock_error, found.counter_error, strict=True))
        rate = value, error + HOST_CLOCK_PERCENT / 100
    # The speed of a simulator or an emulator is no fault of the firmware.
    if not (found.simulated and rate and 100 * abs(rate[0]) > REAL_TIME_PERCENT):
        yield _row("rate_error", rate, 100, "%")
    stalled_s = sum(event.amount for event in found.events.get(HOST_STALL, []))
    yield _row("longest_silence", (round(found.longest_silence_s, 3), 0), 1e3, "ms")
    yield _row(HOST_STALL, (round(stalled_s, 2), 0), 1, "s")
    if found.simulated and found.host_load and not found.unfinished:  # No load explains a hang.
        yield _row("host_load", (round(found.host_load, 1), 0), 1, "per core")


def _row(name: str, reading: Reading, scale: float, unit: str, **given: Condition) -> Measurement:
    value, uncertainty = (each * scale for each in reading) if reading else (None, None)
    conditions = given | {"real_time": True}
    row = Measurement(
        name=name, value=value, unit=unit, uncertainty=uncertainty, conditions=conditions
    )
    return row if reading else row.skipped("too little of the stream arrived without a disturbance")


def _growth_event(found: SoakFindings) -> SoakEvent | None:
    if found.latency_growth is None:
        return None
    start_s, end_s, from_s, to_s = found.latency_growth
    text = (
        f"the latency grew from {from_s * 1e3:.0f} to {to_s * 1e3:.0f} ms "
        f"in {duration_text(end_s - start_s)}"
    )
    return SoakEvent(start_s=start_s, end_s=end_s, amount=to_s - from_s, text=text)


def _time_line(found: SoakFindings) -> Figure:
    series = [
        Series(
            label=label,
            x=[phase.start_s for phase in found.phases if phase.test_pattern == test_pattern],
            y=[phase.end_s for phase in found.phases if phase.test_pattern == test_pattern],
        )
        for label, test_pattern in (("test pattern", True), ("live samples", False))
    ]
    events = dict(found.events)
    if (growth := _growth_event(found)) and growth.amount >= _NOTABLE_GROWTH_S:
        events["latency_growth"] = [growth]
    series += [
        Series(
            label=kind,
            x=[event.start_s for event in of_kind],
            y=[event.end_s for event in of_kind],
            notes=[e.text + f", and {e.times - 1} more like it" * (e.times > 1) for e in of_kind],
        )
        for kind, of_kind in events.items()
    ]
    return Figure(title="Time line", kind="timeline", x_label="time", y_label="", series=series)


def _latency_figure(found: SoakFindings) -> Figure:
    times_s, least_s, most_s = zip(*found.latency_curve, strict=True)
    per_s, unit = (1 / 3600, "h") if times_s[-1] > 7200 else (1, "s")
    x = [round(time_s * per_s, 4) for time_s in times_s]
    return Figure(
        title="Latency during the test",
        kind="lines",
        x_label=f"time ({unit})",
        y_label="latency (ms)",
        series=[
            Series(label=label, x=x, y=[round(value_s * 1e3, 3) for value_s in values_s])
            for label, values_s in (("minimum per window", least_s), ("maximum", most_s))
        ],
        measurement="latency_growth",
    )
