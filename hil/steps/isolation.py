"""Rejection of common mode, and crosstalk between channels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wbsn.hil.config.parsing import Positive
from wbsn.hil.dut import Mode
from wbsn.hil.instruments import Routing, Sine, Unsupported
from wbsn.hil.metrology import Estimate
from wbsn.hil.results.record import Measurement
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.fixture_check import (
    COMMON_VPP,
    CONNECT_GROUND,
    CommonModeNotes,
    Leakage,
    require_grounded,
)
from wbsn.hil.rig.level import SignalPathError
from wbsn.hil.rig.probes import CMRR_HZ, cmrr_hz, relative_amplitudes
from wbsn.hil.rig.self_check import prove_common
from wbsn.hil.steps.base import Earlier, Results, Seconds, SineStep
from wbsn.hil.steps.uncertainty import (
    bench_term,
    conditions_of,
    decibels_over_floor,
    in_decibels,
)
from wbsn.hil.steps.wiring import FixtureNotes, miswired

_GAIN_SPREAD_PERCENT = 2.0  # where no step has measured the channel's gain


class CmrrStep(SineStep):
    measures = ("cmrr",)

    frequency_hz: Positive = CMRR_HZ
    input_vpp: Positive = COMMON_VPP
    seconds: Seconds = 4.0

    def defaults_for(self, mode: Mode) -> dict[str, Any]:
        return {"frequency_hz": cmrr_hz(mode)}

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        sine, routing = Sine(self.frequency_hz, self.input_vpp), Routing(common=True)
        rig.stimulus.check(sine, routing)
        rig.configure(self.band)

        def capture_common_mode() -> Capture:
            prove_common(rig)
            rig.play(sine, routing)
            notes = CommonModeNotes.of(rig)
            capture = rig.capture(self.seconds).noted(notes)
            notes.ground_proven = require_grounded(rig, Leakage.of(capture))
            return capture.noted(notes)

        try:
            capture = capture_common_mode()
        except SignalPathError:  # a relay may have been slow, or have missed its command
            with rig.settling_longer():
                capture = capture_common_mode()
        yield capture

    def not_tested(self, earlier: Earlier) -> Iterator[str]:
        if earlier.flagged("cmrr", "ground_unproven"):
            yield (
                "The unit's ground, without which any CMRR looks good: this bench cannot show that "
                f"it is connected. {CONNECT_GROUND}."
            )

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        (capture,) = captures
        labels, floating = capture.labels, earlier.flagged("wiring", "open")
        leaks = relative_amplitudes(capture)
        usual = Leakage.of(capture, leaks)
        flags = ["implausible"] * usual.is_implausible
        flags += ["ground_unproven"] * (not capture.read_notes(CommonModeNotes).ground_proven)
        for index, leak in enumerate(leaks):
            percents, relative_gain = dict(capture.played.level_percent), 1.0
            if (gain := earlier.find("gain", labels[index], band=self.band)) and gain.value:
                relative_gain = gain.value / capture.setup.gain
            else:
                percents["channel gain"] = _GAIN_SPREAD_PERCENT
            level, shift_db = decibels_over_floor(leak.scaled(1 / relative_gain), usual.floor)
            rejection = _negated(level).flagged(*flags)
            budget = [*in_decibels(percents), bench_term("line imbalance", shift_db)]
            found = Measurement.from_estimate(
                "cmrr", labels[index], rejection, "dB", conditions_of(capture), budget
            )
            # An open input does not follow the reference, so its neighbours pick the signal up.
            beside = floating & set(labels[max(index - 1, 0) : index + 2])
            if beside:
                found = found.skipped(f"channel {min(beside)} is open")
            elif labels[index] in earlier.flagged("wiring", "dead"):
                found = found.skipped("the channel is dead")
            yield found


class CrosstalkStep(SineStep):
    """Each input is driven in turn. A channel's figure is that of its worst aggressor."""

    measures = ("crosstalk",)

    frequency_hz: Positive = 230.0
    input_vpp: Positive = 0.008
    seconds: Seconds = 1.0  # for each input

    def defaults_for(self, mode: Mode) -> dict[str, Any]:
        return {"frequency_hz": mode.probe_hz, "input_vpp": mode.level_vpp()}

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        if rig.resources.fixture and rig.resources.fixture.by_hand:
            raise Unsupported("driving each input in turn needs relays, and the fixture is manual")
        for number in range(1, rig.configure(self.band).channels + 1):
            rig.play(Sine(self.frequency_hz, self.input_vpp), Routing(driven=frozenset({number})))
            yield rig.capture(self.seconds).noted(FixtureNotes.of(rig))

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        labels, faulty = captures[0].labels, miswired(earlier)
        table = [relative_amplitudes(capture) for capture in captures]
        tone = float(np.nanmedian([table[index][index].value for index in range(len(labels))]))
        conditions = conditions_of(captures[0])
        floor = captures[0].read_notes(FixtureNotes).floor
        for victim, label in enumerate(labels):
            heard = [
                table[aggressor][victim]
                for aggressor, other in enumerate(labels)
                if other != label and other not in faulty
            ]
            worst = max(heard, key=_size, default=Estimate.missing("too_few"))
            level, shift_db = decibels_over_floor(worst.scaled(1 / tone), floor)
            budget = [bench_term("fixture crosstalk", shift_db)]
            found = Measurement.from_estimate("crosstalk", label, level, "dB", conditions, budget)
            yield found.skipped("the channel is miswired") if label in faulty else found


def _size(estimate: Estimate) -> float:
    return math.inf if math.isnan(estimate.value) else estimate.value


def _negated(decibels: Estimate) -> Estimate:
    return replace(decibels, value=-decibels.value, bound="lower" if decibels.bound else None)
