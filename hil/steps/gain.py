"""Gain, and the sample clock's error, from one sine."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from wbsn.hil.config.bench import Band
from wbsn.hil.config.parsing import Positive
from wbsn.hil.instruments import Sine
from wbsn.hil.metrology import Estimate, Tone, clock_error_ppm
from wbsn.hil.results.record import Contribution, Measurement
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

_CORNER_SPREAD = 0.1  # of the high-pass's corner, where no step has measured it


class GainStep(SineStep):
    measures = ("gain", "gain_mean", "gain_spread", "clock_error")

    band: Band = "eeg"
    frequency_hz: Positive = 40.0
    input_vpp: Positive = 0.002
    seconds: Seconds = 4.0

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
        yield _clock_error(capture, list(tones.values()))

    def _gain(self, capture: Capture, label: str, tone: Tone, earlier: Earlier) -> Measurement:
        low_hz, spread_hz = capture.setup.low_hz, _CORNER_SPREAD * capture.setup.low_hz
        corner = earlier.find("cutoff_low", label, band=self.band)
        if corner and corner.value and corner.uncertainty:
            low_hz, spread_hz = corner.value, corner.uncertainty
        gain = gain_of(tone, capture).scaled(math.hypot(1, low_hz / self.frequency_hz))
        correction = gain.value * low_hz * spread_hz / (self.frequency_hz**2 + low_hz**2)
        budget = [
            *capture.played.level_budget(gain.value),
            bench_term("high-pass corner", correction),
        ]
        return Measurement.from_estimate("gain", label, gain, "V/V", conditions_of(capture), budget)


def _across_channels(capture: Capture, gains: list[Measurement], of: int) -> Results:
    """These are all the board's channels, not a sample, so their spread is no uncertainty."""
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
        corner = shared.get("high-pass corner", 0.0) / math.sqrt(count - 1)
        budget = [bench_term("high-pass corner", corner * 100 / mean)]
        yield Measurement.from_estimate(
            "gain_spread", None, spread.scaled(100 / mean), "%", conditions, budget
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
