"""The frequency response and its cutoffs, from a sweep or, more quickly, from a multisine."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field

from wbsn.errors import InputError
from wbsn.hil import metrology
from wbsn.hil.config.parsing import Positive
from wbsn.hil.dut import Mode
from wbsn.hil.instruments import Arbitrary, Sine
from wbsn.hil.metrology import Corners, Estimate, Multisine
from wbsn.hil.results.record import Measurement
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.stimulus import ALL_DRIVEN
from wbsn.hil.steps.base import Earlier, ModeStep, Results, Seconds
from wbsn.hil.steps.uncertainty import (
    bench_term,
    conditions_of,
    gain_of,
    tones_of,
)

# The sweep's frequencies around cutoffs of 0.1, 10 and 500 Hz. They are scaled to a mode's own.
_AROUND_HZ = {
    0.1: (0.05, 0.08, 0.12, 0.3, 1, 4, 14),
    10: (3, 5, 8, 12, 17, 25),
    500: (130, 230, 330, 410, 470, 530, 630, 830),
}
_DC_COUPLED_HZ = (0.05, 0.3, 1, 4)
_FEWEST_SAMPLES = 512  # in a multisine's period, for its tones to clear each other's products
_CYCLES = 2
ARBITRARY_POINTS = 8192  # which every generator with such a memory holds


class ResponseStep(ModeStep):
    measures = ("response", "cutoff_low", "cutoff_high")

    frequencies_hz: Annotated[tuple[Positive, ...], Field(min_length=3)] | None = None
    input_vpp: Positive = 0.002
    seconds: Seconds = 1.0  # or two cycles, if that is longer

    def defaults_for(self, mode: Mode) -> dict[str, Any]:
        return {"input_vpp": mode.level_vpp(0.25)}

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        mode = rig.configure(self.band)
        usual_hz = _upper_sweep_hz(mode) if rig.stimulus.sound_card else _sweep_hz(mode)
        yield from _sweep(rig, self.frequencies_hz or usual_hz, self.input_vpp, self.seconds)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        captures = sorted(captures, key=lambda capture: capture.played.frequencies_hz)
        curves: dict[str, list[Estimate]] = {}
        for capture in captures:
            for label, tone in tones_of(capture).items():
                gain = gain_of(tone, capture)
                curves.setdefault(label, []).append(gain)
                budget = capture.played.level_budget(gain.value)
                yield Measurement.from_estimate(
                    "response", label, gain, "V/V", conditions_of(capture), budget
                )
        swept_hz = [capture.played.frequencies_hz[0] for capture in captures]
        for label, gains in curves.items():
            found = metrology.corners_from_sweep(swept_hz, gains, filters=captures[0].setup.chain)
            yield from _rows(label, _within(found, swept_hz[0], swept_hz[-1]), captures[0])


class CornersStep(ModeStep):
    """Fits the filters to one period of a multisine. Its phase shows a cutoff under all tones.

    A sound card would shift those phases, so with one the step sweeps the high cutoff instead.
    """

    measures = ("cutoff_low", "cutoff_high", "gain_error")

    input_vpp: Positive = 0.006
    seconds: Annotated[float, Field(ge=0.25, le=16)] = 1.0

    def defaults_for(self, mode: Mode) -> dict[str, Any]:
        return {"input_vpp": mode.level_vpp(0.75)}

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        mode = rig.configure(self.band)
        if rig.stimulus.sound_card:
            yield from _sweep(rig, _upper_sweep_hz(mode), self.input_vpp, self.seconds / 4)
            return
        multisine = self._multisine(mode)
        rig.play(
            Arbitrary(multisine.waveform(ARBITRARY_POINTS), multisine.period_s, self.input_vpp)
        )
        yield rig.capture(multisine.period_s, fits_tail=True)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        if captures[0].played.sound_card:
            swept = ResponseStep(band=self.band).analyse(captures, earlier)
            yield from (r for r in swept if isinstance(r, Measurement) and r.name in self.measures)
            return
        (capture,) = captures
        setup, multisine = capture.setup, self._multisine(capture.setup)
        clock = earlier.find("clock_error")
        error_ppm = clock.value if clock and clock.value else 0.0
        found = metrology.corners_from_multisine(
            capture.clean_uv,
            setup.rate_hz * (1 + error_ppm / 1e6),
            multisine,
            setup.chain.low_hz,
            setup.chain.high_hz,
            filters=setup.chain,
            rails=capture.rails_uv,
            path_response=multisine.held(ARBITRARY_POINTS),
        )
        for label, corners in zip(capture.labels, found, strict=True):
            # An analog high-pass of any order shows in the phase, far under the lowest tone.
            by_phase = setup.chain.has_phase and "phase_ignored" not in corners.low_hz.flags
            lowest_hz, *_, highest_hz = multisine.frequencies_hz.tolist()
            yield from _rows(
                label, _within(corners, 0 if by_phase else lowest_hz, highest_hz), capture
            )
            yield _gain_error(label, corners.gain, capture)

    def _multisine(self, mode: Mode) -> Multisine:
        period_s = self.seconds
        if period_s * mode.rate_hz < _FEWEST_SAMPLES:
            period_s = math.ceil(2 * _FEWEST_SAMPLES / mode.rate_hz)
        top_hz = min(1.4 * mode.high_hz, 0.45 * mode.rate_hz)
        band = (mode.low_hz / 2 or 1 / period_s, top_hz, mode.rate_hz)
        for tones in (12, 10, 8):
            with suppress(InputError):  # a short period holds fewer tones clear of their products
                return metrology.design_multisine(period_s, *band, tones)
        return metrology.design_multisine(period_s, *band, 6)


def _sweep(
    rig: Rig, frequencies_hz: Sequence[float], input_vpp: float, seconds: float
) -> Iterator[Capture]:
    sines = [Sine(float(frequency_hz), input_vpp) for frequency_hz in frequencies_hz]
    for sine in sines:  # a step that stops halfway is an error, and cannot be skipped
        rig.stimulus.check(sine, ALL_DRIVEN)
    for sine in sines:
        rig.play(sine)
        yield rig.capture(max(seconds, _CYCLES / sine.frequency_hz), measure_level=True)


def _upper_sweep_hz(mode: Mode) -> list[float]:
    """Return the part of the sweep that lies around the high cutoff."""
    return sorted(each for each in _sweep_hz(mode) if each > 0.2 * mode.high_hz)


def _sweep_hz(mode: Mode) -> list[float]:
    """Return the frequencies of a sweep.

    The usual tone comes first, since its meter reading is reused for tones too low to read.
    """

    def around(cutoff_hz: float, usual_hz: float) -> list[float]:
        scale = cutoff_hz / usual_hz
        scale = 1 if abs(scale - 1) < 0.1 else scale
        return [_off_mains(float(f"{each * scale:.2g}")) for each in _AROUND_HZ[usual_hz]]

    lower = around(mode.low_hz, 0.1 if mode.low_hz < 1 else 10) if mode.low_hz else _DC_COUPLED_HZ
    swept = sorted({*lower, *around(mode.high_hz, 500)} - {mode.tone_hz})
    return [mode.tone_hz, *(each for each in swept if each < 0.475 * mode.rate_hz)]


def _off_mains(frequency_hz: float) -> float:
    near = any(abs(math.remainder(frequency_hz, mains_hz)) < 2 for mains_hz in (50, 60))
    return frequency_hz + 4 if near and frequency_hz > 40 else frequency_hz


def _gain_error(label: str, peak_uv: Estimate, capture: Capture) -> Measurement:
    """Return the gain against the nominal one. This covers a mode that no gain step does."""
    percent = peak_uv.scaled(100 / capture.played.peak_uv)
    budget = capture.played.level_budget(percent.value)
    error, conditions = replace(percent, value=percent.value - 100), {"band": capture.setup.band}
    return Measurement.from_estimate("gain_error", label, error, "%", conditions, budget)


def _within(corners: Corners, lowest_hz: float, highest_hz: float) -> Corners:
    """Keep a bound inside the tones, since a steeper filter could lie just beyond them."""
    low, high = corners.low_hz, corners.high_hz
    if low.bound == "upper":
        low = replace(low, value=max(low.value, lowest_hz))
    if high.bound == "lower":
        high = replace(high, value=min(high.value, highest_hz))
    return replace(corners, low_hz=low, high_hz=high)


def _rows(label: str, corners: Corners, capture: Capture) -> Results:
    low_sensitivity, high_sensitivity = capture.setup.chain.cutoff_sensitivities()
    for name, cutoff, sensitivity in (
        ("cutoff_low", corners.low_hz, low_sensitivity),
        ("cutoff_high", corners.high_hz, high_sensitivity),
    ):
        flatness = cutoff.value * sensitivity * capture.played.flatness_percent / 100
        budget = [
            bench_term("generator flatness", flatness),
            bench_term("generator time base", cutoff.value * capture.played.timebase_ppm / 1e6),
        ]
        yield Measurement.from_estimate(
            name, label, cutoff, "Hz", {"band": capture.setup.band}, budget
        )
