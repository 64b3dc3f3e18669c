"""Harmonic and intermodulation distortion."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Annotated

import numpy as np
from pydantic import Field

from wbsn.hil import metrology
from wbsn.hil.config.bench import Band
from wbsn.hil.config.parsing import Positive
from wbsn.hil.instruments import Sine, TwoTone
from wbsn.hil.metrology import Estimate, Tone
from wbsn.hil.results.record import Figure, Measurement, Series
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.steps.base import Earlier, Results, Seconds, Step
from wbsn.hil.steps.uncertainty import (
    bench_term,
    conditions_of,
    decibels_over_floor,
    fit_options,
    over_source,
    tones_of,
)

Several = Annotated[tuple[Positive, ...], Field(min_length=1)]

_SOURCE = "generator distortion"
_CYCLES = 3


class DistortionStep(Step):
    measures = ("thd", "sinad", "snr")

    band: Band = "eeg"
    frequencies_hz: Several = (40.0,)
    inputs_vpp: Several = (0.002, 0.004, 0.008)
    seconds: Seconds = 2.0  # or three cycles, if that is longer
    sinad_hz: Positive = 40.0  # the one frequency at which SINAD and SNR are given too

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        rig.configure(self.band)
        for frequency_hz, input_vpp in product(self.frequencies_hz, self.inputs_vpp):
            rig.play(Sine(frequency_hz, input_vpp))
            yield rig.capture(max(self.seconds, _CYCLES / frequency_hz))

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        silent = earlier.flagged("wiring", "open", "dead")
        for capture in captures:
            tones, conditions = tones_of(capture), conditions_of(capture)
            floor = _source_percent(capture)
            for label, tone in tones.items():
                thd, source = over_source(tone.thd_percent, floor)
                found = Measurement.from_estimate(
                    "thd", label, thd, "%", conditions, [bench_term(_SOURCE, source)]
                )
                yield found.skipped("the channel has no signal") if label in silent else found
            if capture.played.frequencies_hz != (self.sinad_hz,):
                continue
            for label, tone in tones.items():
                budget = [bench_term(_SOURCE, _sinad_shift_db(tone, floor))]
                yield Measurement.from_estimate(
                    "sinad", label, tone.sinad_db, "dB", conditions, budget
                )
                level = capture.played.level_budget(20 / math.log(10))
                yield Measurement.from_estimate("snr", label, tone.snr_db, "dB", conditions, level)
            if math.isclose(capture.played.asked_vpp, max(self.inputs_vpp)):
                yield _harmonics(capture, tones)


class ImdStep(Step):
    measures = ("imd3",)

    band: Band = "eeg"
    tones_hz: tuple[Positive, Positive] = (39.0, 41.0)
    input_vpp: Positive = 0.008  # of both together
    seconds: Seconds = 10.0

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        rig.configure(self.band)
        rig.play(TwoTone(self.tones_hz, self.input_vpp))
        yield rig.capture(self.seconds)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        (capture,) = captures
        found = metrology.fit_two_tones(
            capture.microvolts, capture.setup.rate_hz, self.tones_hz, **fit_options(capture)
        )
        low_hz, high_hz = sorted(self.tones_hz)
        conditions = conditions_of(capture, low_tone_hz=low_hz, high_tone_hz=high_hz)
        for label, each in zip(capture.labels, found, strict=True):
            floor = capture.played.thd_percent / 100
            level, shift_db = decibels_over_floor(_ratio(each.imd3_db), floor)
            yield Measurement.from_estimate(
                "imd3", label, level, "dB", conditions, [bench_term(_SOURCE, shift_db)]
            )


def _source_percent(capture: Capture) -> float:
    """The high-pass favours the generator's harmonics over its fundamental."""
    played = capture.played
    return played.thd_percent * math.hypot(1, capture.setup.low_hz / played.frequencies_hz[0])


def _sinad_shift_db(tone: Tone, floor_percent: float) -> float:
    """How far SINAD would move if the generator's harmonics were taken away, at the worst."""
    unwanted, thd = 10 ** (-tone.sinad_db.value / 10), tone.thd_percent.value / 100
    floor = floor_percent / 100
    noise = max(unwanted - thd**2, 10 ** (-tone.snr_db.value / 10))
    ends = [noise + max(thd - floor, 0) ** 2, noise + (thd + floor) ** 2]
    return max(abs(10 * math.log10(end / unwanted)) for end in ends)


def _ratio(decibels: Estimate) -> Estimate:
    value = 10 ** (decibels.value / 20)
    spread = value * (1 - 10 ** (-decibels.uncertainty / 20))
    return Estimate(value, spread, decibels.bound, decibels.flags)


def _harmonics(capture: Capture, tones: dict[str, Tone]) -> Figure:
    ratios = np.array(
        [[h.value / tone.amplitude_pp.value for h in tone.harmonics_pp] for tone in tones.values()]
    )
    percents = 100 * np.nan_to_num(ratios)
    worst = int(np.linalg.norm(percents, axis=1).argmax())
    orders = list(map(float, range(2, 2 + ratios.shape[1])))
    played = capture.played
    return Figure(
        title=f"Harmonics of {played.frequencies_hz[0]:g} Hz at {played.asked_vpp * 1e3:g} mVpp, "
        + capture.setup.band.upper(),
        kind="bars",
        x_label="harmonic",
        y_label="% of the fundamental",
        series=[
            Series(label="median channel", x=orders, y=np.median(percents, axis=0).tolist()),
            Series(
                label=f"channel {list(tones)[worst]}, the worst",
                x=orders,
                y=percents[worst].tolist(),
            ),
        ],
        measurement="thd",
    )
