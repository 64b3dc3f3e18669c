"""Harmonic and intermodulation distortion."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import Annotated, Any

from pydantic import Field

from wbsn.hil import metrology
from wbsn.hil.config.parsing import Positive
from wbsn.hil.dut import Mode
from wbsn.hil.instruments import Sine, TwoTone, Unsupported
from wbsn.hil.metrology import Estimate, Tone
from wbsn.hil.results.figures import harmonics_figure
from wbsn.hil.results.record import Figure, Measurement
from wbsn.hil.results.verdict import Consequence, flagged, stands_out
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.impedance_test import distortion_of_test_current, drive_at_two_levels
from wbsn.hil.steps.base import Earlier, ModeStep, Results, Seconds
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
# Harmonics of 10 and 20 Hz would lie on the mains, and count its hum as distortion.
_ACROSS_BAND_HZ = (0.1, 1.0, 10.4, 20.7, 40.0, 80.0, 100.0)


class DistortionStep(ModeStep):
    measures = ("thd", "sinad", "snr")

    frequencies_hz: Several = (40.0,)
    across_band: bool = False  # true: by default, frequencies from one end of the band up
    levels: Several = (0.25, 0.5, 1.0)  # as shares of the largest that suits the device
    inputs_vpp: Several = (0.002, 0.004, 0.008)
    seconds: Seconds = 2.0  # or three cycles, if that is longer
    sinad_hz: Positive = 40.0  # the one frequency at which SINAD and SNR are given too

    def defaults_for(self, mode: Mode) -> dict[str, Any]:
        lowest_hz, highest_hz = 0.99 * mode.low_hz, 0.201 * mode.high_hz  # five harmonics pass
        inside = {hz for hz in _ACROSS_BAND_HZ if lowest_hz <= hz <= highest_hz}
        # The mode's own tone keeps its harmonics off the mains, which its round neighbour does not.
        inside = {hz for hz in inside if not math.isclose(hz, mode.tone_hz, rel_tol=0.15)}
        return {
            "frequencies_hz": sorted({mode.tone_hz, *(inside if self.across_band else ())}),
            "inputs_vpp": [mode.level_vpp(share) for share in self.levels],
            "sinad_hz": mode.tone_hz,
        }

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

    def gather_evidence(self, rig: Rig, rows: Sequence[Measurement]) -> Iterator[Capture]:
        """Drive the worst of the channels that fail alike with the chip's own test current."""
        shared = [row for row in _shared_failures(rows) if row.name == "thd"]
        if worst := max(shared, key=lambda row: row.value or 0, default=None):
            labels = list(dict.fromkeys(row.channel for row in rows if row.name == "thd"))
            with suppress(Unsupported):
                yield from drive_at_two_levels(rig, labels.index(worst.channel) + 1)

    def attribute(
        self, rows: Sequence[Measurement], evidence: Sequence[Capture]
    ) -> Sequence[Measurement]:
        shared = _shared_failures(rows)
        proven, advice = False, "the generator could cause what all channels show"
        if evidence and (thd := [row for row in shared if row.name == "thd"]):
            worst = max(thd, key=lambda row: row.value or 0)
            own, level_vpp = distortion_of_test_current(*evidence)
            # Distortion grows with the level or with its square, so this is the least it can be.
            ratio = float(worst.conditions["input_vpp"]) / level_vpp
            proven = own.towards(-1) * min(ratio, ratio**2) > (worst.high or 0) and own.is_value
            advice = "all channels show it, but the chip's own test current does not confirm it"
        reason = f"{advice}. Check the generator's distortion and noise with a known good board"
        return [
            row.undecided(reason) if row in shared and not (proven and row.name == "thd") else row
            for row in rows
        ]


def _shared_failures(rows: Sequence[Measurement]) -> list[Measurement]:
    """Return the failures of channels that are like their peers, which points at the stimulus."""
    failed = (row for row in rows if row.verdict == "fail" and row.value is not None)
    return [r for r in failed if not flagged(r, Consequence.FAIL) and not stands_out(r, rows)]


class ImdStep(ModeStep):
    measures = ("imd3",)

    tones_hz: tuple[Positive, Positive] = (39.0, 41.0)
    input_vpp: Positive = 0.008  # of both together
    seconds: Seconds = 10.0

    def defaults_for(self, mode: Mode) -> dict[str, Any]:
        apart_hz = min(1.0, mode.tone_hz / 10)
        tones_hz = mode.tone_hz - apart_hz, mode.tone_hz + apart_hz
        return {"tones_hz": tones_hz, "input_vpp": mode.level_vpp()}

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        rig.configure(self.band)
        rig.play(TwoTone(self.tones_hz, self.input_vpp))
        yield rig.capture(self.seconds)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        (capture,) = captures
        found = metrology.fit_two_tones(
            capture.clean_uv, capture.setup.rate_hz, self.tones_hz, **fit_options(capture)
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
    """Return the generator's THD after the high-pass, which favours the harmonics."""
    played = capture.played
    return played.thd_percent / float(
        abs(capture.setup.chain.low_part.response(played.frequencies_hz[0]))
    )


def _sinad_shift_db(tone: Tone, floor_percent: float) -> float:
    """Return how far SINAD could move if the generator's harmonics were removed."""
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
    played = capture.played
    stimulus = f"{played.frequencies_hz[0]:g} Hz at {played.asked_vpp * 1e3:g} mVpp"
    return harmonics_figure(f"Harmonics of {stimulus}, {capture.setup.name.upper()}", tones)
