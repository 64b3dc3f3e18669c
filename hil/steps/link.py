"""What the link loses, and how late it delivers."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Annotated

import numpy as np
from pydantic import Field

from wbsn.hil import metrology
from wbsn.hil.metrology import Estimate
from wbsn.hil.results.record import Figure, Measurement, Series
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.steps.base import Earlier, Results, Seconds, Step
from wbsn.protocol import index_distance

_LONGEST_CAPTURE_S = 30.0
_PING_EVERY_S = 0.05
_PLOTTED = 2000


class LossStep(Step):
    """Counts the first transmissions of every capture so far, and takes more if they are few."""

    measures = ("frames_lost", "data_loss")

    frames: Annotated[int, Field(ge=1)] = 500  # at least

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        rate_hz, tally = rig.unit.hello.rate_hz, rig.subject.tally
        while (lacking := self.frames - tally.frames) > 0:
            rig.capture(min(lacking * rig.samples_per_frame / rate_hz, _LONGEST_CAPTURE_S))
        yield Capture(notes=asdict(tally))

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        lost, sent = captures[0].notes["lost_frames"], captures[0].notes["frames"]
        yield Measurement.from_estimate(
            "frames_lost", None, Estimate(lost, 0.0), "count", {}, own="count"
        )
        loss = Measurement.from_estimate(
            "data_loss", None, metrology.loss_percent(lost, sent), "%", {}, own="counting"
        )
        yield loss.model_copy(update={"reason": f"{lost} of {sent} frames were lost"})


class StreamLatencyStep(Step):
    """From when a sample is taken to when the host has it. Runs in real time."""

    measures = ("stream_latency",)

    seconds: Seconds = 3.0

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        unit, blocks, pings = rig.unit, [], []
        rig.configure(rig.front_end.band)
        with unit.stream() as stream:
            due_s = 0.0
            for block in stream:
                first = block.position
                blocks.append((first, block.count, block.arrival_s))
                if time.monotonic() >= due_s:
                    pong = unit.ping()
                    taken = index_distance(stream.first_index, pong.counter) - 1
                    pings.append((pong.sent_s, taken / unit.hello.rate_hz, pong.received_s))
                    due_s = pong.received_s + _PING_EVERY_S
                if first >= self.seconds * unit.hello.rate_hz:
                    break
        notes = {"blocks": blocks, "pings": pings, "samples_per_frame": rig.samples_per_frame}
        yield Capture(front_end=rig.front_end, notes=notes)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        notes, rate_hz = captures[0].notes, captures[0].setup.rate_hz
        firsts, counts, arrivals_s = zip(*notes["blocks"], strict=True)
        indices = np.concatenate([np.arange(n) + at for at, n in zip(firsts, counts, strict=True)])
        latency = metrology.stream_latency(
            indices / rate_hz,
            np.repeat(arrivals_s, counts),
            notes["pings"],
            resolution_s=1 / rate_hz,
        )
        conditions = {"samples_per_frame": notes["samples_per_frame"], "real_time": True}
        for statistic, estimate in (
            ("median", latency.median_s),
            ("p99", latency.p99_s),
            ("max", latency.max_s),
        ):
            named, own = {"statistic": statistic, **conditions}, "round trip of the pings"
            yield Measurement.from_estimate(
                "stream_latency", None, estimate.scaled(1e3), "ms", named, own=own
            )
        shown_ms = latency.latencies_s[:: len(indices) // _PLOTTED | 1] * 1e3
        yield Figure(
            title="Latency of the samples",
            kind="histogram",
            x_label="latency (ms)",
            y_label="samples",
            series=[Series(label="sample to host", x=shown_ms.round(3).tolist())],
            measurement="stream_latency",
        )
