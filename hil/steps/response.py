"""The frequency response and its corners: by a sweep, or quickly by a multisine."""

from collections.abc import Iterator, Sequence
from typing import Annotated

from pydantic import Field

from wbsn.hil import metrology
from wbsn.hil.config.bench import Band
from wbsn.hil.config.parsing import Positive
from wbsn.hil.instruments import Arbitrary, Sine
from wbsn.hil.metrology import Corners, Estimate, Multisine
from wbsn.hil.results.record import Measurement
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture, FrontEnd
from wbsn.hil.steps.base import Earlier, Results, Seconds, Step
from wbsn.hil.steps.uncertainty import (
    bench_term,
    conditions_of,
    gain_of,
    tones_of,
)

_UPPER_HZ = (130, 230, 330, 410, 470, 530, 630, 830)  # between the mains' harmonics
# 40 Hz is first: the meter's reading there stands for the frequencies that it cannot read.
_SWEEPS_HZ = {
    "eeg": (40, 0.05, 0.08, 0.12, 0.3, 1, 4, 14, *_UPPER_HZ),
    "emg": (40, 3, 5, 8, 12, 17, 25, *_UPPER_HZ),
}
_CYCLES = 2
_ARB_POINTS = 8192  # which every generator with such a memory holds


class ResponseStep(Step):
    measures = ("response", "cutoff_low", "cutoff_high")

    band: Band = "eeg"
    frequencies_hz: Annotated[tuple[Positive, ...], Field(min_length=3)] | None = None
    input_vpp: Positive = 0.002
    seconds: Seconds = 1.0  # or two cycles, if that is longer

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        nyquist_hz = rig.configure(self.band).rate_hz / 2
        default = [each for each in _SWEEPS_HZ[self.band] if each < 0.95 * nyquist_hz]
        for frequency_hz in self.frequencies_hz or default:
            rig.play(Sine(float(frequency_hz), self.input_vpp))
            yield rig.capture(max(self.seconds, _CYCLES / frequency_hz), measure_level=True)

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
            yield from _rows(label, metrology.corners_from_sweep(swept_hz, gains), captures[0])


class CornersStep(Step):
    """One period of twelve tones. The phase gives the low corner, far under the lowest tone."""

    measures = ("cutoff_low", "cutoff_high")

    band: Band = "eeg"
    input_vpp: Positive = 0.006
    seconds: Annotated[float, Field(ge=0.25, le=4)] = 1.0

    def acquire(self, rig: Rig) -> Iterator[Capture]:
        multisine = self._multisine(rig.configure(self.band))
        rig.play(Arbitrary(multisine.waveform(_ARB_POINTS), self.seconds, self.input_vpp))
        yield rig.capture(self.seconds, fits_tail=True)

    def analyse(self, captures: Sequence[Capture], earlier: Earlier) -> Results:
        (capture,) = captures
        setup, multisine = capture.setup, self._multisine(capture.setup)
        clock = earlier.find("clock_error")
        error_ppm = clock.value if clock and clock.value else 0.0
        found = metrology.corners_from_multisine(
            capture.microvolts,
            setup.rate_hz * (1 + error_ppm / 1e6),
            multisine,
            setup.low_hz,
            setup.high_hz,
            rails=capture.rails_uv,
            path_response=multisine.held(_ARB_POINTS),
        )
        for label, corners in zip(capture.labels, found, strict=True):
            yield from _rows(label, corners, capture)

    def _multisine(self, setup: FrontEnd) -> Multisine:
        top_hz = min(1.4 * setup.high_hz, 0.45 * setup.rate_hz)
        return metrology.design_multisine(self.seconds, setup.low_hz / 2, top_hz, setup.rate_hz)


def _rows(label: str, corners: Corners, capture: Capture) -> Results:
    """A level error at a corner moves a first-order corner twice as much, a third-order 2/3."""
    for name, corner, lever in (
        ("cutoff_low", corners.low_hz, 2),
        ("cutoff_high", corners.high_hz, 2 / 3),
    ):
        flatness = corner.value * lever * capture.played.flatness_percent / 100
        budget = [
            bench_term("generator flatness", flatness),
            bench_term("generator time base", corner.value * capture.played.timebase_ppm / 1e6),
        ]
        yield Measurement.from_estimate(
            name, label, corner, "Hz", {"band": capture.setup.band}, budget
        )
