"""The ends of the converter's range, and its bits."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from wbsn.hil import metrology
from wbsn.hil.config.parsing import Positive
from wbsn.hil.dut import DeviceCapability, Mode
from wbsn.hil.instruments import Sine, Unsupported
from wbsn.hil.metrology import Estimate, Tone
from wbsn.hil.results.record import Condition, Measurement
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.steps.base import Earlier, ModeStep, Results, Seconds, SineStep
from wbsn.hil.steps.uncertainty import tones_of
from wbsn.host.recording import MICROVOLTS_PER_UNIT

_MOST_LEVELS = 200
_OVER_SPECIFIED = 1.02  # leaves room for the uncertainty of the level
_USUAL_RANGE_VPP = 0.01276  # the span that the default levels suit
_FEWEST_SAMPLES = 300  # to exercise every bit


class InputRangeStep(SineStep):
    """Finds the largest undistorted input, by raising the level until every channel clips."""

    measures = ("input_range",)

    frequency_hz: Positive = 40.0
    sweep: bool = True  # false: only prove the specified range, and sweep if that fails
    thd_percent: Positive = 1.0
    from_vpp: Positive = 0.009  # in steps from here; below, at a quarter, a half and three quarters
    to_vpp: Positive = 0.014
    step_vpp: Positive = 0.00025
    seconds: Seconds = 0.25

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if not 0 < (self.to_vpp - self.from_vpp) / self.step_vpp <= _MOST_LEVELS:
            raise ValueError(f"to_vpp must be above from_vpp, by at most {_MOST_LEVELS} steps")
        return self

    def defaults_for(self, mode: Mode) -> dict[str, Any]:
        scale = mode.range_vpp / _USUAL_RANGE_VPP
        levels = {"from_vpp": 0.009, "to_vpp": 0.014, "step_vpp": 0.00025}
        if {"from_vpp", "to_vpp", "step_vpp"} & self.model_fields_set:
            scale = 1.0  # a scaled end might not fit the one that the plan gives
        scaled = {key: float(f"{level * scale:.3g}") for key, level in levels.items()}
        return {"frequency_hz": mode.tone_hz, "seconds": max(0.25, 10 / mode.tone_hz), **scaled}

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        if self.sweep:
            yield from self.acquire_again(rig)
            return
        mode = self._prepare(rig)
        rig.play(Sine(self.frequency_hz, _OVER_SPECIFIED * mode.full_range_vpp))
        yield rig.capture(self.seconds)

    def _prepare(self, rig: Rig) -> Mode:
        if not rig.stimulus.level_known:
            raise Unsupported("the sound card's level is unknown; run wbsn calibrate")
        if (own := rig.stimulus.spec.thd_percent) > self.thd_percent / 2:
            raise Unsupported(
                f"the generator's own THD of {own:g} % is too high "
                f"to detect a THD of {self.thd_percent:g} %"
            )
        return rig.configure(self.band)

    def acquire_again(self, rig: Rig) -> Iterator[Capture]:
        mode = self._prepare(rig)
        coarse = self.from_vpp * np.arange(1, 4) / 4
        if mode.level_vpp() < coarse[0]:  # the bench may not reach a wide range at all
            coarse = np.insert(coarse, 0, mode.level_vpp())
        fine = np.arange(self.from_vpp, self.to_vpp + self.step_vpp / 2, self.step_vpp)
        for count, level in enumerate([*coarse, *fine]):
            try:
                rig.play(Sine(self.frequency_hz, float(level)), may_clip=True)
            except Unsupported:
                if count == 0:
                    raise
                return  # the bench goes no higher, so the range is a bound
            capture = rig.capture(self.seconds)
            yield capture
            if (rails := capture.rails_uv) and (capture.microvolts >= rails[1] - 1e-6).any(
                axis=0
            ).all():
                return

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        fits = [tones_of(capture) for capture in captures]
        levels_mv = [capture.played.vpp * 1e3 for capture in captures]
        conditions: dict[str, Condition] = {"band": self.band, "frequency_hz": self.frequency_hz}
        for label in captures[0].labels:
            good = [self._is_linear(fit[label]) for fit in fits]
            first_bad = good.index(False) if False in good else len(good)
            if "no_tone" in fits[0][label].flags:
                found = Estimate.missing("no_tone")
            elif first_bad == 0:
                found = Estimate(levels_mv[0], bound="upper")
            elif first_bad == len(good):
                found = Estimate(levels_mv[-1], bound="lower")
            else:
                below, above = levels_mv[first_bad - 1 : first_bad + 1]
                found = Estimate((below + above) / 2, (above - below) / 2)
            budget = captures[min(first_bad, len(good) - 1)].played.level_budget(found.value)
            yield Measurement.from_estimate(
                "input_range", label, found, "mVpp", conditions, budget, own="step in level"
            )

    def _is_linear(self, tone: Tone) -> bool:
        thd = tone.thd_percent
        return "clipped" not in tone.flags and (bool(thd.bound) or thd.value < self.thd_percent)


class StuckBitsStep(ModeStep):
    """Finds stuck bits. The channels share a converter or its data line, so most must agree."""

    measures = ("stuck_bits",)

    input_vpp: Positive = 0.008
    seconds: Seconds = 0.15

    def defaults_for(self, mode: Mode) -> dict[str, Any]:
        return {"input_vpp": mode.level_vpp(), "seconds": max(0.15, _FEWEST_SAMPLES / mode.rate_hz)}

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        rig.dut.require(DeviceCapability.RAW_COUNTS)
        mode = rig.configure(self.band)
        if mode.bits is None:
            raise Unsupported("the profile does not give the converter's bits")
        rig.play(Sine(0.925 * mode.tone_hz, self.input_vpp))  # avoids repeating the same codes
        yield rig.capture(self.seconds)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        (capture,) = captures
        columns = capture.samples.columns()
        first = capture.samples.channels[columns[0]]
        span_counts = capture.played.vpp * 1e6 / (first.scale * MICROVOLTS_PER_UNIT[first.unit])
        counts, bits = capture.samples.counts[:][:, columns], capture.setup.bits or 16
        channels = metrology.find_stuck_bits(counts, bits, span_counts)
        stuck = _in_most([list(each.stuck) for each in channels])
        found = Measurement(name="stuck_bits", value=len(stuck), unit="count", uncertainty=0)
        if stuck:
            named = f"bit {stuck[0]} is" if len(stuck) == 1 else f"bits {stuck} are"
            reason = f"the converter's {named} stuck: suspect the chip, or its data line"
            yield found.model_copy(update={"reason": reason})
        elif untested := _in_most([list(each.untested) for each in channels]):
            yield found.skipped(f"the signal did not exercise bits {untested}")
        else:
            yield found


def _in_most(bits: list[list[int]]) -> list[int]:
    votes = Counter(bit for channel in bits for bit in channel)
    return sorted(bit for bit, count in votes.items() if count > len(bits) / 2)
