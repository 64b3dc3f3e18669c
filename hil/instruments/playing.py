"""What all generators share: which waveforms a model can play, and the safe order of setting."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from wbsn.errors import InputError
from wbsn.hil.instruments.driver import ScpiDriver
from wbsn.hil.instruments.interfaces import (
    Arbitrary,
    Generator,
    Pulses,
    Sine,
    TwoTone,
    Unsupported,
    Waveform,
)

_TWO_TONE_POINTS = 16384
_MIN_POINTS_A_CYCLE = 32
_MIN_WIDTH_S = 2e-8


@dataclass(frozen=True, eq=False)
class Setup:
    """A waveform in a front panel's terms. Voltages are into a high impedance."""

    shape: Literal["sine", "pulse", "arb"]
    frequency_hz: float
    vpp: float
    offset_v: float = 0.0
    width_s: float = 0.0
    second_hz: float | None = None  # of a sine of the same size, added to the first
    points: NDArray[np.float64] | None = None  # reaching both -1 and 1

    @property
    def rate_hz(self) -> float:
        return self.frequency_hz * len(self.codes(1))

    def codes(self, full_scale: float) -> NDArray[np.float64]:
        return np.zeros(0) if self.points is None else self.points * full_scale


class ScpiGenerator(ScpiDriver, Generator):
    """Plays on the first output, and switches that on only after the settings have read back."""

    frequencies_hz = (1e-6, 20e6)
    arb_points: tuple[int, int] | None = None  # the fewest and the most
    adds_tones = False

    def check(self, waveform: Waveform) -> None:
        self._setup(waveform)

    def play(self, waveform: Waveform) -> None:
        setup = self._setup(waveform)
        self.off()
        self._program(setup)
        self._read_back(setup)
        self.session.confirm("output", "on", "on" if self._switch(True) else "off")

    def off(self) -> None:
        self.session.confirm("output", "off", "on" if self._switch(False) else "off")

    def make_safe(self) -> None:
        self.off()

    @abstractmethod
    def _switch(self, on: bool) -> bool:
        """Switch the output, and read back whether it is on."""

    @abstractmethod
    def _program(self, setup: Setup) -> None: ...

    @abstractmethod
    def _read_back(self, setup: Setup) -> None: ...

    def _confirm_levels(self, setup: Setup, vpp: float, offset_v: float) -> None:
        """Generators keep four digits of a voltage."""
        self.session.confirm("amplitude in Vpp", setup.vpp, vpp, 6e-4 * setup.vpp)
        self.session.confirm("offset in V", setup.offset_v, offset_v, 1e-3 * max(setup.vpp, 1))

    def _confirm_timing(self, what: str, wanted: float, found: float) -> None:
        self.session.confirm(what, wanted, found, 1e-5 * wanted)

    def _setup(self, waveform: Waveform) -> Setup:
        _require_sense(waveform)
        setup = self._translated(waveform)
        self._require("level", "Vpp", waveform.vpp, self.spec.min_vpp, self.spec.max_vpp)
        self._require("level", "Vpp", setup.vpp, self.spec.min_vpp, self.spec.max_vpp)
        for frequency_hz in filter(None, (setup.frequency_hz, setup.second_hz)):
            self._require("frequency", "Hz", frequency_hz, *self.frequencies_hz)
        if setup.shape == "pulse":
            self._require("top of a pulse", "V", setup.vpp, 0, self._peak_v)
            self._require("width", "s", setup.width_s, _MIN_WIDTH_S, 0.999 / setup.frequency_hz)
        return setup

    @property
    def _peak_v(self) -> float:
        return self.spec.max_vpp / 2

    def _translated(self, waveform: Waveform) -> Setup:
        vpp = waveform.vpp
        if isinstance(waveform, Sine):
            return Setup("sine", waveform.frequency_hz, vpp)
        if isinstance(waveform, Pulses):
            return Setup("pulse", 1 / waveform.period_s, vpp, vpp / 2, waveform.width_s)
        if isinstance(waveform, Arbitrary):
            return self._arb(waveform)
        first_hz, second_hz = waveform.frequencies_hz
        if self.adds_tones:
            return replace(self._translated(Sine(first_hz, vpp / 2)), second_hz=second_hz)
        return self._arb(self._as_arb(waveform))

    def _arb(self, waveform: Arbitrary) -> Setup:
        """Stretched to full scale, where it is moot whether Vpp means the data's or the DAC's."""
        shape = np.asarray(waveform.shape, np.float64)
        self._require("length", "points", len(shape), *self._arb_limits("an arbitrary waveform"))
        middle, half = float(shape.max() + shape.min()) / 2, float(np.ptp(shape)) / 2
        points = np.clip((shape - middle) / half, -1, 1)
        vpp, offset_v = waveform.vpp * half, round(waveform.vpp * middle / 2, 6)
        return Setup("arb", 1 / waveform.period_s, vpp, offset_v, points=points)

    def _as_arb(self, tones: TwoTone) -> Arbitrary:
        count = min(self._arb_limits("two tones at once")[1], _TWO_TONE_POINTS)
        low_hz, high_hz = sorted(tones.frequencies_hz)
        ratio = Fraction(low_hz / high_hz).limit_denominator(count // _MIN_POINTS_A_CYCLE)
        if not math.isclose(ratio, low_hz / high_hz):
            raise Unsupported(
                f"the {self.session.model} plays two tones as one arbitrary waveform, and "
                f"{low_hz:g} and {high_hz:g} Hz share no period short enough. Use rounder ones."
            )
        phases = 2 * np.pi * np.arange(count) / count
        shape = (np.sin(ratio.numerator * phases) + np.sin(ratio.denominator * phases)) / 2
        return Arbitrary(shape, ratio.denominator / high_hz, tones.vpp)

    def _arb_limits(self, purpose: str) -> tuple[int, int]:
        if self.arb_points is None:
            raise Unsupported(
                f"the {self.session.model} has no arbitrary waveform memory, so it cannot play "
                f"{purpose}. This needs a generator that has."
            )
        return self.arb_points

    def _require(self, what: str, unit: str, value: float, low: float, high: float) -> None:
        if not low * (1 - 1e-9) <= value <= high * (1 + 1e-9):
            cure = "another attenuator or generator" if unit == "Vpp" else "another generator"
            raise Unsupported(
                f"the {self.session.model} cannot play a {what} of {value:g} {unit}: "
                f"its range is {low:g} to {high:g} {unit}. This needs {cure}."
            )


def _require_sense(waveform: Waveform) -> None:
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
