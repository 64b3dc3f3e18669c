"""Polarity and timing of the channels and of the sync input, from trains of pulses."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field

from wbsn.errors import RigError
from wbsn.hil import metrology
from wbsn.hil.config.parsing import NonNegative, Positive
from wbsn.hil.dut import DeviceCapability, Mode
from wbsn.hil.instruments import Pulses, Routing, Unsupported
from wbsn.hil.instruments.interfaces import ALL_INPUTS
from wbsn.hil.metrology import Estimate
from wbsn.hil.results.record import Measurement
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.steps.base import Earlier, ModeStep, Results, SineStep
from wbsn.hil.steps.uncertainty import bench_term

_DUTY = 0.3  # well off one half, so that the second harmonic shows which way up the pulses are
# A golden fraction of a sample visits all phases of the clock evenly, whatever the crystal's error.
_PERIOD_SAMPLES = 48.381966
_WIDTH_SAMPLES = 20
# A delay of a whole period would not show, so the sync input is timed with two.
_PERIODS_SAMPLES = (19.381966, 26.618034)
_LONGEST_DELAY_PERIODS = 8
_CUTOFF_SPREAD = 0.1  # of a high cutoff that no step has measured
_WHOLE_WITHIN = 0.15  # of a sample, for the cutoffs' spread and for a pin's place in the scan
TRIGGERING = Routing(driven=ALL_INPUTS, sync=True)


@dataclass(frozen=True)
class _PulseFit:
    """Each channel's view of a train. A channel that shows none has NaN."""

    period_s: float
    signs: NDArray[np.float64]  # -1 where it is inverted
    centres_s: NDArray[np.float64]  # of a pulse at the inputs, from the capture's first sample
    errors_s: NDArray[np.float64]

    @classmethod
    def of(cls, capture: Capture) -> "_PulseFit":
        mode, pulses_hz = capture.setup, capture.played.frequencies_hz[0]
        orders = np.arange(1, max(min(int(mode.rate_hz / 2 / pulses_hz), 8), 2) + 1)
        lines = metrology.fit_lines(
            capture.clean_uv,
            mode.rate_hz,
            pulses_hz * orders,
            delays_s=capture.delays_s,
            mains_hz=(),
            clock_tolerance=0.01,
        )
        first, second = lines.phasors[:2] / mode.chain.response(pulses_hz * orders[:2])[:, None]
        seen = np.abs(lines.phasors[:2]) > 3 * lines.uncertainties[:2]
        # A delay turns the second harmonic twice as far as the first, so this does not change.
        signs = np.where(seen.all(axis=0), np.sign((second * first.conj() ** 2).real), np.nan)
        turn = 2 * np.pi * float(lines.frequencies_hz[0])
        middle_s = (capture.samples.length - 1) / 2 / mode.rate_hz
        with np.errstate(divide="ignore", invalid="ignore"):
            errors_s = lines.uncertainties[0] / np.abs(lines.phasors[0]) / turn
        return cls(2 * np.pi / turn, signs, middle_s - np.angle(first * signs) / turn, errors_s)

    def wrapped(self, times_s: Any) -> Any:
        return (times_s + self.period_s / 2) % self.period_s - self.period_s / 2

    @property
    def usual_centre_s(self) -> float:
        """The median over the channels."""
        seen = self.centres_s[np.isfinite(self.centres_s)]
        if not seen.size:
            return math.nan
        rough_s = np.angle(np.exp(2j * np.pi * seen / self.period_s).sum()) / 2 / np.pi
        offsets_s = np.sort(self.wrapped(seen - rough_s * self.period_s))
        return float(rough_s * self.period_s + offsets_s[(len(offsets_s) - 1) // 2])


def _in_whole_samples(row: Measurement, rate_hz: float) -> Measurement:
    """Say so if a delay in µs is one or two samples, which suggests firmware and not a part."""
    samples = (row.value or 0.0) * 1e-6 * rate_hz
    whole = {1: "one sample", 2: "two samples"}.get(abs(round(samples)))
    error = max(abs(samples - round(samples)), (row.uncertainty or 0.0) * 1e-6 * rate_hz)
    if not whole or error > _WHOLE_WITHIN:
        return row
    return row.model_copy(update={"reason": f"{whole} {'late' if samples > 0 else 'early'}"})


class PolarityStep(SineStep):
    """Checks that each channel is the right way up, and in time with the others."""

    measures = ("inverted", "channel_skew")

    frequency_hz: Positive = 40.0
    input_vpp: Positive = 0.002
    seconds: Annotated[float, Field(ge=0.05, le=60)] = 0.1

    def defaults_for(self, mode: Mode) -> dict[str, Any]:
        return {
            "frequency_hz": mode.tone_hz,
            "input_vpp": mode.level_vpp(0.25),
            "seconds": max(4 / mode.tone_hz, 100 / mode.rate_hz, 0.05),
        }

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        rig.configure(self.band)
        rig.play(Pulses(1 / self.frequency_hz, _DUTY / self.frequency_hz, self.input_vpp))
        yield rig.capture(self.seconds)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        (capture,) = captures
        fit, conditions = _PulseFit.of(capture), {"band": self.band}
        skews_us = 1e6 * fit.wrapped(fit.centres_s - fit.usual_centre_s)
        faulty = earlier.flagged("wiring", "open", "dead")
        for index, label in enumerate(capture.labels):
            inverted = skew = Estimate.missing("no_tone")
            if math.isfinite(fit.signs[index]):
                inverted = Estimate(float(fit.signs[index] < 0), 0.0)
                skew = Estimate(float(skews_us[index]), 1.5e6 * float(fit.errors_s[index]))
            delay = Measurement.from_estimate("channel_skew", label, skew, "us", conditions)
            for row in (
                Measurement.from_estimate(
                    "inverted", label, inverted, "count", conditions, own=None
                ),
                _in_whole_samples(delay, capture.setup.rate_hz),
            ):
                yield row.skipped("the channel has no signal") if label in faulty else row


class _RelayNotes(BaseModel):
    receiver: str  # the one that feeds the device
    sent: int
    heard: int
    stray: int = 0  # pulses on the input while the receivers were off


def feeding_receiver(rig: Rig) -> str:
    """Return the role of the receiver on the device's trigger input, or raise Unsupported."""
    rig.dut.require(DeviceCapability.TRIGGER_INPUT)
    for role, entry in rig.bench.sync_units.items():
        if entry.feeds_unit:
            return role
    raise Unsupported("no sync receiver feeds the unit (feeds_unit = true)")


class SyncInputStep(ModeStep):
    """Checks that the sync input follows its receiver, the right way up and on time."""

    measures = ("sync_input", "sync_input_delay")

    pulses: Annotated[int, Field(ge=8, le=10_000)] = 13  # at each of two periods
    logic_v: Positive = 3.3  # at the generator
    radio_us: NonNegative = 400.0  # the receiver's latency, unless a step has measured it

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        receiver, mode = feeding_receiver(rig), rig.configure(self.band)
        input_vpp, captures = rig.stimulus.input_vpp(self.logic_v, TRIGGERING), []
        rig.stimulus.check(Pulses(0.01, 0.003, input_vpp), TRIGGERING)
        rig.sync.relay()
        for samples in _PERIODS_SAMPLES:
            period_s = samples / mode.rate_hz
            rig.play(Pulses(period_s, _DUTY * period_s, input_vpp), TRIGGERING)
            captures.append(rig.capture(self.pulses * period_s))
        rig.stimulus.off()
        sent, heard = rig.sync.pulse_counts(receiver)
        rig.sync.stop()
        if not sent:
            raise RigError(
                "the generator's pulses do not reach the sync transmitter. "
                "Check the sync relay and the cable to its input."
            )
        notes = _RelayNotes(receiver=receiver, sent=sent, heard=heard, stray=rig.stray_edges)
        yield from (capture.noted(notes) for capture in captures)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        notes = captures[0].read_notes(_RelayNotes)
        state = Measurement(name="sync_input", value=0, unit="count", uncertainty=0)
        timing = Measurement(name="sync_input_delay", value=None, unit="us")
        missed = max(notes.sent - notes.heard, 0)
        if not notes.heard:
            yield from (
                row.skipped(f"{notes.receiver} received no pulses") for row in (state, timing)
            )
            return
        faults = [self._fault(each, missed) for each in captures]
        if notes.stray:
            faults.append(
                f"showed {notes.stray} false pulses while its receiver was off: look for a "
                "floating pin, or pickup on its lead"
            )
        if fault := next(filter(None, faults), None):
            yield state.model_copy(update={"value": 1, "reason": f"the sync input {fault}"})
            yield timing.skipped("the sync input does not follow the pulses")
            return
        yield state
        delay_s = _common_delay([_edge_delay(capture) for capture in captures], captures[0].setup)
        if not delay_s.is_value:
            yield timing.skipped("no channel shows the pulses")
            return
        radio = earlier.find("sync_latency", notes.receiver)
        radio_us = radio.value if radio and radio.value else self.radio_us
        shift_us, filter_us = self._low_pass_shift_us(captures[0], earlier)
        delay_us = Estimate(1e6 * delay_s.value - radio_us + shift_us, 1e6 * delay_s.uncertainty)
        budget = [
            bench_term("radio latency", (radio.uncertainty or 0) if radio else 0.1 * radio_us),
            bench_term("low-pass cutoff", filter_us),
        ]
        own = "phases of the sample clock"
        timing = Measurement.from_estimate(timing.name, None, delay_us, "us", {}, budget, own)
        yield _in_whole_samples(timing, captures[0].setup.rate_hz)

    def _fault(self, capture: Capture, missed: int) -> str | None:
        levels = capture.trigger
        rises, high = int((np.diff(levels) > 0).sum()), float(np.nanmean(levels))
        unseen = missed + len(capture.samples.gaps) + int(np.isnan(levels).sum()) // 19
        if high in (0, 1):
            return (
                f"is dead, and stays {'high' if high else 'low'} while its receiver pulses: "
                "check the lead from the receiver, and the input's pin"
            )
        if high > 0.5:
            return "is inverted: check its buffer, and the pin's setting in the firmware"
        if not self.pulses - 1 - unseen <= rises <= self.pulses + 1:
            return (
                f"shows {rises} pulses for {self.pulses}: look for a loose lead or a floating pin"
            )
        return None

    def _low_pass_shift_us(self, capture: Capture, earlier: Earlier) -> tuple[float, float]:
        """Return how much later the channels are than their nominal low-pass makes them."""
        mode, pulses_hz = capture.setup, capture.played.frequencies_hz[0]
        phase = float(np.angle(mode.chain.high_part.response(pulses_hz)))
        nominal_us = -1e6 * phase / (2 * math.pi * pulses_hz)
        rows = (earlier.find("cutoff_high", label, band=self.band) for label in capture.labels)
        if not (cutoffs_hz := [row.value for row in rows if row and row.value]):
            return 0.0, _CUTOFF_SPREAD * nominal_us
        return nominal_us * (mode.high_hz / float(np.median(cutoffs_hz)) - 1), 0.01 * nominal_us


def _edge_delay(capture: Capture) -> tuple[Estimate, float]:
    """Return the time from the pulses' rises to the sync input's, and the period it repeats in."""
    fit, rate_hz = _PulseFit.of(capture), capture.setup.rate_hz
    # Each rise came within the sample before its first high one.
    rises_s = (np.flatnonzero(np.diff(capture.trigger) > 0) + 0.5) / rate_hz
    lags_s = rises_s - (fit.usual_centre_s - _DUTY * fit.period_s / 2)
    if not np.isfinite(lags_s).any():
        return Estimate.missing("no_tone"), fit.period_s
    lags_s = lags_s[0] + fit.wrapped(lags_s - lags_s[0])
    # The lags fill one sample. Less means phases that were not visited, and more means jitter.
    slack_s = abs(1 / rate_hz - np.ptp(lags_s)) / 2
    middle_s = (lags_s.max() + lags_s.min()) / 2
    return Estimate(float(fit.wrapped(middle_s)), float(slack_s + 0.01 / rate_hz)), fit.period_s


def _common_delay(found: Sequence[tuple[Estimate, float]], mode: Mode) -> Estimate:
    """Return the shortest delay that both trains show, or else the larger of their own."""
    (first, first_period_s), (second, second_period_s) = found
    if not (first.is_value and second.is_value):
        return Estimate.missing("no_tone")
    tolerance_s = first.uncertainty + second.uncertainty + 0.25 / mode.rate_hz
    for periods in sorted(range(-2, _LONGEST_DELAY_PERIODS + 1), key=abs):
        delay_s = first.value + periods * first_period_s
        miss_s = math.remainder(second.value - delay_s, second_period_s)
        if abs(miss_s) < tolerance_s:
            return Estimate(
                delay_s + miss_s / 2, math.hypot(first.uncertainty, second.uncertainty) / 2
            )
    return max(first, second, key=lambda each: abs(each.value))


class TriggerOffsetStep(ModeStep):
    """Times the recorded trigger against each channel's recorded step."""

    measures = ("trigger_offset",)

    pulses: Annotated[int, Field(ge=20, le=10_000)] = 200
    logic_v: Positive = 3.3  # at the generator

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        feeding_receiver(rig)
        rate_hz = rig.configure(self.band).rate_hz
        input_vpp = rig.stimulus.input_vpp(self.logic_v, TRIGGERING)
        pulses = Pulses(_PERIOD_SAMPLES / rate_hz, _WIDTH_SAMPLES / rate_hz, input_vpp)
        rig.play(pulses, TRIGGERING)
        rig.sync.relay()
        capture = rig.capture(self.pulses * pulses.period_s)
        rig.sync.stop()
        rig.quiet()
        yield capture

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        (capture,) = captures
        offsets = metrology.trigger_offset(
            capture.microvolts,
            capture.trigger,
            capture.setup.rate_hz,
            delays_s=capture.delays_s,
        )
        conditions = {"band": self.band}
        for label, offset in zip(capture.labels, offsets, strict=True):
            own = "phases of the sample clock"
            yield Measurement.from_estimate(
                "trigger_offset", label, offset.scaled(1e6), "us", conditions, own=own
            )
