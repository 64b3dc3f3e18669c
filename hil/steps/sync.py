"""The sync units' pulses, as the scope sees them."""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, model_validator

from wbsn.hil import metrology
from wbsn.hil.config.bench import TRANSMITTER
from wbsn.hil.config.parsing import Positive
from wbsn.hil.instruments import Sweeps
from wbsn.hil.metrology import Estimate, Receiver
from wbsn.hil.results.record import Figure, Measurement, Series
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.level import LIMIT_TO_EXPANDED
from wbsn.hil.rig.sync import PulseTrain
from wbsn.hil.steps.base import Earlier, NotNeeded, Results, Step
from wbsn.hil.steps.uncertainty import bench_term

_US = 1e6


class _SweepNotes(BaseModel):
    rises_s: dict[str, list[float | None]]  # by role, from each sweep's trigger
    triggers_s: list[float] | None  # None unless the sweeps share one time base
    interval_s: float
    timebase_ppm: float
    skew_us: float
    unprobed: list[str]


class SyncStep(Step):
    measures = (
        "sync_latency",
        "sync_latency_max",
        "sync_jitter",
        "sync_skew",
        "sync_missed",
        "sync_allan",
    )

    pulses: Annotated[int, Field(ge=3, le=100_000)] = 200
    period_s: Positive = 0.005
    window_s: Positive = 0.00095  # a later pulse counts as missed
    interval_s: Positive = 0.5e-6
    allan: bool = False
    meanwhile: bool = False  # pulse and watch from the plan's start, during the other steps

    @model_validator(mode="after")
    def _window_fits(self) -> Self:
        if self.window_s > 0.8 * self.period_s:
            raise ValueError("window_s must be under 0.8 of period_s")
        return self

    @property
    def _train(self) -> PulseTrain:
        width_s = min(self.period_s / 5, 0.1)
        return PulseTrain(self.pulses, self.period_s, width_s, self.window_s, self.interval_s)

    def begin(self, rig: Rig) -> None:
        if self.meanwhile:
            rig.sync.watch(self._train)
            rig.schedule(repr(self), lambda: self._sweeps(rig), self.pulses * self.period_s)

    def _sweeps(self, rig: Rig) -> Sweeps:
        sweeps, _ = rig.sync.collect(self._train)
        silent = np.isnan(rig.sync.rises_s(sweeps)[-3:]).all(axis=0).any()
        if silent or not rig.sync.probes_checked:
            rig.sync.check_probes()  # a probe that fell off is not the receiver's fault
        return sweeps

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        if rig.bench.scope is None and rig.bench.owns_sync_units:
            rig.sync.silence()
            raise NotNeeded("the sync units belong to the rig, so no scope has to measure them")
        sweeps = rig.result_of(repr(self), lambda: self._sweeps(rig))
        rises_s = dict(zip(rig.sync.probes, rig.sync.rises_s(sweeps).T, strict=True))
        rig.sync.silence()
        assert rig.bench.scope
        triggers_s = sweeps.trigger_times_s
        notes = _SweepNotes(
            rises_s={role: _listed(times_s) for role, times_s in rises_s.items()},
            triggers_s=None if triggers_s is None else triggers_s.tolist(),
            interval_s=sweeps.interval_s,
            timebase_ppm=sweeps.timebase_ppm,
            skew_us=rig.bench.scope.skew_us,
            unprobed=[role for role in rig.sync.receivers if role not in rises_s],
        )
        yield Capture().noted(notes)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        notes = captures[0].read_notes(_SweepNotes)
        own_s = {role: np.array(times_s, float) for role, times_s in notes.rises_s.items()}
        # Each sweep has its own zero; any spacing wider than a sweep keeps them apart.
        sent_s = np.arange(len(own_s[TRANSMITTER])) * self.period_s
        edges_s = {role: sent_s + times_s for role, times_s in own_s.items()}
        pulses = metrology.measure_pulses(
            edges_s.pop(TRANSMITTER),
            edges_s,
            resolution_s=notes.interval_s,
            window_s=self.window_s,
        )
        for role, receiver in pulses.receivers.items():
            yield from self._receiver(role, receiver, notes)
        for role in notes.unprobed:
            unseen = Measurement(name="sync_latency_max", channel=role, value=None, unit="us")
            yield unseen.skipped("no scope probe is connected to it")
        if len(pulses.receivers) > 1:
            budget = [bench_term("scope channel skew", notes.skew_us * LIMIT_TO_EXPANDED)]
            widest = pulses.skew_s.scaled(_US)
            skew = Measurement.from_estimate(
                "sync_skew", pulses.outlier, widest, "us", {}, budget, own="scope time step"
            )
            yield skew if skew.value is not None else skew.skipped("no two receivers answered")
        if self.allan:
            yield from self._allan(own_s, notes.triggers_s, notes.interval_s)
        yield _histogram(pulses.receivers)

    def _receiver(self, role: str, receiver: Receiver, notes: _SweepNotes) -> Results:
        ppm, skew_us, step_us = notes.timebase_ppm, notes.skew_us, notes.interval_s * _US
        conditions = {"pulses": self.pulses}
        for name, estimate in (
            ("sync_latency", receiver.latency_s.scaled(_US)),
            ("sync_latency_max", receiver.latency_max_s.scaled(_US)),
            ("sync_jitter", receiver.jitter_s.scaled(_US)),
        ):
            budget = [bench_term("scope time base", estimate.value * ppm / 1e6 * LIMIT_TO_EXPANDED)]
            if name != "sync_jitter":
                budget.append(bench_term("scope channel skew", skew_us * LIMIT_TO_EXPANDED))
            if name == "sync_latency":
                # A record is thinned from its trigger on, so the transmitter's edge is rounded
                # alike in every sweep, and the mean keeps that.
                budget.append(bench_term("scope time step", step_us / 2 * LIMIT_TO_EXPANDED))
            yield Measurement.from_estimate(
                name, role, estimate, "us", conditions, budget, own="scatter of the pulses"
            )
        yield Measurement.from_estimate(
            "sync_missed", role, Estimate(receiver.missed, 0.0), "count", conditions, own="count"
        )

    def _allan(
        self, own_s: dict[str, NDArray[np.float64]], triggers_s: list[float] | None, step_s: float
    ) -> Results:
        if triggers_s is None:
            none = Measurement(name="sync_allan", value=None, unit="ppm")
            yield none.skipped("this scope's sweeps share no time base")
            return
        factors = [2**n for n in range(max(self.pulses.bit_length() - 3, 1))]
        for role in (role for role in own_s if role != TRANSMITTER):
            deviations = metrology.period_allan_deviation(triggers_s + own_s[role], factors)
            for factor, deviation in zip(factors, deviations, strict=True):
                conditions = {"tau_s": round(factor * self.period_s, 9)}
                # Each edge is timed to the scope's step, and a second difference holds three.
                floor = step_s / 2 / conditions["tau_s"]
                share = math.hypot(deviation.value, floor) - deviation.value
                budget = [bench_term("scope time step", share * 1e6)]
                yield Measurement.from_estimate(
                    "sync_allan", role, deviation.scaled(1e6), "ppm", conditions, budget
                )


def _listed(times_s: NDArray[np.float64]) -> list[float | None]:
    return [time_s if math.isfinite(time_s) else None for time_s in times_s.tolist()]


def _histogram(receivers: dict[str, Receiver]) -> Figure:
    seen_s = {
        role: each.latencies_s[np.isfinite(each.latencies_s)] for role, each in receivers.items()
    }
    return Figure(
        title="Latency of each pulse",
        kind="histogram",
        x_label="latency (µs)",
        y_label="pulses",
        series=[Series(label=role, x=(s * _US).tolist()) for role, s in seen_s.items() if s.size],
        measurement="sync_latency",
    )
