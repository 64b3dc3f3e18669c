"""The base of generator drivers, which checks a waveform and applies it in a safe order."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from wbsn.errors import InputError
from wbsn.hil.instruments.interfaces import (
    Arbitrary,
    Generator,
    Pulses,
    Sine,
    TwoTone,
    Unsupported,
    Waveform,
)
from wbsn.hil.instruments.session import ScpiDriver

_TWO_TONE_POINTS = 16384
_MIN_POINTS_A_CYCLE = 32
_MIN_WIDTH_S = 2e-8
TIMING_TOLERANCE = 1e-5  # of a frequency or a width that is read back


@dataclass(frozen=True, eq=False)
class GeneratorSetup:
    """A waveform as the generator's own settings. Voltages are into a high impedance."""

    shape: Literal["sine", "pulse", "arb"]
    frequency_hz: float
    vpp: float
    offset_v: float = 0.0
    width_s: float = 0.0
    second_hz: float | None = None  # of a sine of the same size, added to the first
    points: NDArray[np.float64] | None = None  # reaching both -1 and 1

    @property
    def levels(self) -> list[tuple[str, float, float]]:
        """The amplitude and the offset, each with room for the four digits that generators keep."""
        return [
            ("amplitude in Vpp", self.vpp, 6e-4 * self.vpp),
            ("offset in V", self.offset_v, 1e-3 * max(self.vpp, 1)),
        ]

    @property
    def rate_hz(self) -> float:
        return self.frequency_hz * len(self.codes(1))

    def codes(self, full_scale: float) -> NDArray[np.float64]:
        return np.zeros(0) if self.points is None else self.points * full_scale


class ScpiGenerator(ScpiDriver, Generator):
    """The base of generator drivers. It enables the first output only after verifying settings."""

    frequencies_hz = (1e-6, 20e6)
    arb_points: tuple[int, int] | None = None  # the minimum and maximum length
    adds_tones = False
    _output: str  # the header that switches the first output
    _prepared: Waveform | None = None

    def check(self, waveform: Waveform) -> None:
        self._setup(waveform)

    def prepare(self, waveform: Waveform) -> None:
        setup = self._setup(waveform)
        self.begin_off()
        self._expect_output("off")
        self._program(setup)
        self._read_back(setup)
        self._batch.ask()
        self._prepared = waveform

    def play(self, waveform: Waveform) -> None:
        if waveform != self._prepared or not self.session.connected:
            self.prepare(waveform)
        self._prepared = None
        self.session.write(f"{self._output} ON")
        self._expect_output("on")
        self._batch.ask()

    def begin_off(self) -> None:
        self._prepared = None
        self.session.write(f"{self._output} OFF")

    def off(self) -> None:
        self.begin_off()
        self._expect_output("off")
        self._batch.ask()

    def make_safe(self) -> None:
        self.off()

    @abstractmethod
    def _expect_output(self, state: str) -> None: ...

    @abstractmethod
    def _program(self, setup: GeneratorSetup) -> None: ...

    @abstractmethod
    def _read_back(self, setup: GeneratorSetup) -> None: ...

    def _setup(self, waveform: Waveform) -> GeneratorSetup:
        validate_waveform(waveform)
        setup = self._to_setup(waveform)
        self._require_in_range("level", "Vpp", waveform.vpp, self.spec.min_vpp, self.spec.max_vpp)
        self._require_in_range("level", "Vpp", setup.vpp, self.spec.min_vpp, self.spec.max_vpp)
        for frequency_hz in filter(None, (setup.frequency_hz, setup.second_hz)):
            self._require_in_range("frequency", "Hz", frequency_hz, *self.frequencies_hz)
        if setup.shape == "pulse":
            self._require_in_range("top of a pulse", "V", setup.vpp, 0, self._peak_v)
            self._require_in_range(
                "width", "s", setup.width_s, _MIN_WIDTH_S, 0.999 / setup.frequency_hz
            )
        return setup

    @property
    def _peak_v(self) -> float:
        return self.spec.max_vpp / 2

    def _to_setup(self, waveform: Waveform) -> GeneratorSetup:
        vpp = waveform.vpp
        if isinstance(waveform, Sine):
            return GeneratorSetup("sine", waveform.frequency_hz, vpp)
        if isinstance(waveform, Pulses):
            return GeneratorSetup("pulse", 1 / waveform.period_s, vpp, vpp / 2, waveform.width_s)
        if isinstance(waveform, Arbitrary):
            return self._arb(waveform)
        first_hz, second_hz = waveform.frequencies_hz
        if self.adds_tones:
            return replace(self._to_setup(Sine(first_hz, vpp / 2)), second_hz=second_hz)
        return self._arb(self._as_arb(waveform))

    def _arb(self, waveform: Arbitrary) -> GeneratorSetup:
        """Scale the shape to full scale, so that Vpp is the same for the data and for the DAC."""
        shape = np.asarray(waveform.shape, np.float64)
        self._require_in_range(
            "length", "points", len(shape), *self._arb_limits("an arbitrary waveform")
        )
        middle, half = float(shape.max() + shape.min()) / 2, float(np.ptp(shape)) / 2
        points = np.clip((shape - middle) / half, -1, 1)
        vpp, offset_v = waveform.vpp * half, round(waveform.vpp * middle / 2, 6)
        return GeneratorSetup("arb", 1 / waveform.period_s, vpp, offset_v, points=points)

    def _as_arb(self, tones: TwoTone) -> Arbitrary:
        count = min(self._arb_limits("two tones at once")[1], _TWO_TONE_POINTS)
        low_hz, high_hz = sorted(tones.frequencies_hz)
        ratio = Fraction(low_hz / high_hz).limit_denominator(count // _MIN_POINTS_A_CYCLE)
        if not math.isclose(ratio, low_hz / high_hz):
            raise Unsupported(
                f"the {self.session.model} plays two tones as one arbitrary waveform, and "
                f"{low_hz:g} and {high_hz:g} Hz have no common period that is short enough. "
                "Use rounder frequencies."
            )
        phases = 2 * np.pi * np.arange(count) / count
        shape = (np.sin(ratio.numerator * phases) + np.sin(ratio.denominator * phases)) / 2
        return Arbitrary(shape, ratio.denominator / high_hz, tones.vpp)

    def _arb_limits(self, purpose: str) -> tuple[int, int]:
        if self.arb_points is None:
            raise Unsupported(
                f"the {self.session.model} has no arbitrary waveform memory, so it cannot play "
                f"{purpose}. Use a generator that has one."
            )
        return self.arb_points

    def _require_in_range(
        self, what: str, unit: str, value: float, low: float, high: float
    ) -> None:
        if not low * (1 - 1e-9) <= value <= high * (1 + 1e-9):
            remedy = "another attenuator or generator" if unit == "Vpp" else "another generator"
            raise Unsupported(
                f"the {self.session.model} cannot play a {what} of {value:g} {unit}: "
                f"its range is {low:g} to {high:g} {unit}. This needs {remedy}."
            )


def validate_waveform(waveform: Waveform) -> None:
    for name, value in vars(waveform).items():
        values = np.asarray(value, np.float64)
        if name != "shape" and not np.all(np.isfinite(values) & (values > 0)):
            raise InputError(f"a waveform's {name} must be above zero, not {value}")
        if name == "shape" and not (
            values.ndim == 1 and values.size and np.all(np.abs(values) <= 1 + 1e-9)
        ):
            raise InputError("a waveform's shape must be one row of numbers from -1 to 1")
        if name == "shape" and not np.ptp(values):
            raise InputError("a waveform's shape must not be flat")
