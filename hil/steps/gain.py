"""Gain, and the sample clock's error, from one sine."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from wbsn.hil.config.parsing import Positive
from wbsn.hil.dut import Mode
from wbsn.hil.instruments import Sine
from wbsn.hil.metrology import Estimate, Tone, clock_error_ppm
from wbsn.hil.metrology.filters import Sinc
from wbsn.hil.results.record import SOUND_CARD, Contribution, Measurement
from wbsn.hil.results.verdict import stands_out
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.steps.base import Earlier, Results, Seconds, SineStep
from wbsn.hil.steps.uncertainty import (
    bench_term,
    conditions_of,
    gain_of,
    tones_of,
)
from wbsn.hil.steps.wiring import miswired

_CUTOFF_SPREAD = 0.1  # of a cutoff frequency that no step has measured
_NEGLIGIBLE_PERCENT = 1e-3


class GainStep(SineStep):
    measures = ("gain", "gain_mean", "gain_spread", "gain_relative", "clock_error")

    frequency_hz: Positive = 40.0
    input_vpp: Positive = 0.002
    seconds: Seconds = 4.0

    def defaults_for(self, mode: Mode) -> dict[str, Any]:
        return {"frequency_hz": mode.tone_hz, "input_vpp": mode.level_vpp(0.25)}

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        rig.configure(self.band)
        rig.play(Sine(self.frequency_hz, self.input_vpp))
        yield rig.capture(self.seconds, measure_level=True)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        (capture,) = captures
        tones = tones_of(capture)
        gains = [self._gain(capture, label, tone, earlier) for label, tone in tones.items()]
        yield from gains
        left_out = miswired(earlier)
        alive = [g for g in gains if g.value and not g.bound and g.channel not in left_out]
        yield from _across_channels(capture, alive, len(gains))
        if capture.played.sound_card and alive:
            yield from _against_median(gains, alive)
        yield _clock_error(capture, list(tones.values()))

    def attribute(
        self, rows: Sequence[Measurement], evidence: Sequence[Capture]
    ) -> Sequence[Measurement]:
        """Leave undecided what a change of a sound card's volume would do to every channel."""

        def could_be_volume(row: Measurement) -> bool:
            stored = SOUND_CARD in row.flags and any(c.source == "calibration" for c in row.budget)
            return stored and row.verdict == "fail" and not stands_out(row, rows)

        reason = (
            "all channels are off alike, as they would be if the sound card's volume had changed. "
            "Run wbsn calibrate again; if nothing changes, suspect the board or the attenuator"
        )
        return [row.undecided(reason) if could_be_volume(row) else row for row in rows]

    def _gain(self, capture: Capture, label: str, tone: Tone, earlier: Earlier) -> Measurement:
        """Return the gain in the passband, corrected for the filters at each end of it."""
        mode, percents = capture.setup, {}
        gain = gain_of(tone, capture)
        for name, source, part, nominal_hz in (
            ("cutoff_low", "high-pass cutoff", mode.chain.low_part, mode.chain.low_hz),
            ("cutoff_high", "low-pass cutoff", mode.chain.high_part, mode.chain.high_hz),
        ):
            scale, spread = 1.0, _CUTOFF_SPREAD
            cutoff = earlier.find(name, label, band=self.band)
            if all(isinstance(each, Sinc) for each in part.filters):
                spread = 0.0  # a digital filter has no tolerance
            elif cutoff and cutoff.value and cutoff.uncertainty and 0 < nominal_hz < math.inf:
                scale, spread = cutoff.value / nominal_hz, cutoff.uncertainty / cutoff.value
            passed, nearby = np.abs(part.response(self.frequency_hz / scale / np.array([1, 1.001])))
            gain = gain.scaled(1 / passed)
            percents[source] = 100 * abs(nearby / passed - 1) / 0.001 * spread
        budget = capture.played.level_budget(gain.value) + [
            bench_term(source, gain.value * percent / 100)
            for source, percent in percents.items()
            if percent > _NEGLIGIBLE_PERCENT
        ]
        return Measurement.from_estimate("gain", label, gain, "V/V", conditions_of(capture), budget)


def _across_channels(capture: Capture, gains: list[Measurement], of: int) -> Results:
    """Yield the mean and the spread. All channels count, so there is no sampling error."""
    conditions, flags = conditions_of(capture), ("channels_left_out",) * (len(gains) < of)
    if not gains:
        yield Measurement.from_estimate(
            "gain_mean", None, Estimate.missing("no_tone"), "V/V", conditions
        )
        return
    values = np.array([gain.value for gain in gains], float)
    lines = np.array([gain.budget[0].uncertainty for gain in gains])
    mean, count = float(values.mean()), len(gains)
    shared: dict[str, float] = {}
    for line in (line for gain in gains for line in gain.budget if line.bench):
        shared[line.source] = shared.get(line.source, 0.0) + line.uncertainty / count
    budget: list[Contribution] = [bench_term(*each) for each in shared.items()]
    scatter = float(np.linalg.norm(lines)) / count
    yield Measurement.from_estimate(
        "gain_mean", None, Estimate(mean, scatter, flags=flags), "V/V", conditions, budget
    )
    if count > 1 and (deviation := float(values.std(ddof=1))):
        slopes = (values - mean) / ((count - 1) * deviation)
        spread = Estimate(deviation, float(np.linalg.norm(slopes * lines)), flags=flags)
        budget = [
            bench_term(source, error / math.sqrt(count - 1) * 100 / mean)
            for source, error in shared.items()
            if source.endswith("cutoff")
        ]
        yield Measurement.from_estimate(
            "gain_spread", None, spread.scaled(100 / mean), "%", conditions, budget
        )


def _against_median(gains: list[Measurement], alive: list[Measurement]) -> Results:
    """Yield how far each channel's gain is from the median, which needs no known level."""
    scale = 100 / float(np.median([gain.value or 0.0 for gain in alive]))
    for gain in gains:
        value = math.nan if gain.value is None else gain.value * scale - 100
        estimate = Estimate(value, gain.own_uncertainty * scale, gain.bound, gain.flags)
        budget = [
            bench_term(line.source, line.uncertainty * scale)
            for line in gain.budget
            if line.source.endswith("cutoff")
        ]
        yield Measurement.from_estimate(
            "gain_relative", gain.channel, estimate, "%", gain.conditions, budget
        )


def _clock_error(capture: Capture, tones: list[Tone]) -> Measurement:
    error = Estimate.missing("no_tone")
    if seen := next((t.frequency_hz for t in tones if t.frequency_hz.value > 0), None):
        shared = Estimate(seen.value, seen.uncertainty)  # without one channel's flags
        error = clock_error_ppm(shared, capture.played.frequencies_hz[0])
    budget = [bench_term("generator time base", capture.played.timebase_ppm)]
    return Measurement.from_estimate(
        "clock_error", None, error, "ppm", {"band": capture.setup.band}, budget
    )
