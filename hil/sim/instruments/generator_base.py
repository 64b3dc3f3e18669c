"""What all simulated generators share: a channel's settings and the voltage that they produce."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.sim.instruments.scpi import ScpiError
from wbsn.hil.sim.signals import PulseTrain, Signal, Terminals, Tones

SOURCE_OHMS = 50.0
SPURS = 32  # an arb keeps this many of its distortion products, and as many hold images


@dataclass(frozen=True)
class GeneratorSpecs:
    """The figures from a generator's data sheet. Voltages are open-circuit."""

    min_vpp: float
    max_vpp: float
    max_peak_v: float
    min_hz: float
    max_hz: float
    level_percent: float
    thd_percent: float
    timebase_ppm: float
    dac_bits: int
    arb_points: tuple[int, int]
    reports_clamping: bool = True


@dataclass(eq=False)
class Arb:
    """An arbitrary waveform."""

    points: NDArray[np.float64]  # in -1..1


@dataclass
class GeneratorSettings:
    """The settings that determine one channel's output."""

    function: str = "SIN"
    frequency_hz: float = 1000.0
    open_vpp: float = 0.2
    open_offset_v: float = 0.0
    width_s: float = 1e-4
    duty_percent: float = 50.0
    arb: Arb = field(default_factory=lambda: Arb(np.exp(-np.linspace(0, 5, 250))))
    arb_rate_hz: float | None = None  # None plays the whole arb at frequency_hz
    sum_on: bool = False
    sum_hz: float = 100.0
    sum_percent: float = 0.1
    gated: bool = False  # a burst that waits for its trigger
    on: bool = False


class GeneratorChannel:
    """One channel as the front panel shows it. The load setting only scales the shown voltages."""

    def __init__(self, specs: GeneratorSpecs, load_ohms: float) -> None:
        self.specs = specs
        self._default_load_ohms = load_ohms
        self.reset()

    def reset(self) -> None:
        self.settings = GeneratorSettings()
        self.load_ohms = self._default_load_ohms
        self.unit = "VPP"

    @property
    def _load_factor(self) -> float:
        return 1 / (1 + SOURCE_OHMS / self.load_ohms)

    @property
    def _unit_vpp(self) -> float:
        return math.sqrt(8) if self.unit == "VRMS" else 1.0

    @property
    def amplitude(self) -> float:
        return self.settings.open_vpp * self._load_factor / self._unit_vpp

    @amplitude.setter
    def amplitude(self, value: float) -> None:
        room_v = self.specs.max_peak_v - abs(self.settings.open_offset_v)
        most = min(self.specs.max_vpp, 2 * room_v)
        self._clamp(
            "open_vpp", value * self._unit_vpp / self._load_factor, self.specs.min_vpp, most
        )

    @property
    def offset_v(self) -> float:
        return self.settings.open_offset_v * self._load_factor

    @offset_v.setter
    def offset_v(self, value: float) -> None:
        room_v = self.specs.max_peak_v - self.settings.open_vpp / 2
        self._clamp("open_offset_v", value / self._load_factor, -room_v, room_v)

    @property
    def frequency_hz(self) -> float:
        return self.settings.frequency_hz

    @frequency_hz.setter
    def frequency_hz(self, value: float) -> None:
        self._clamp("frequency_hz", value, self.specs.min_hz, self.specs.max_hz)
        if self.settings.function == "PULS":
            self._clamp("width_s", self.width_s, 0, self._widest_s, code=-221)

    @property
    def _widest_s(self) -> float:
        return 0.999 / self.frequency_hz

    @property
    def width_s(self) -> float:
        return self.settings.width_s

    @width_s.setter
    def width_s(self, value: float) -> None:
        self._clamp("width_s", value, 2e-8, self._widest_s)

    def arb(self, points: NDArray[np.float64]) -> Arb:
        fewest, most = self.specs.arb_points
        if not fewest <= len(points) <= most or not np.all(np.abs(points) <= 1):
            raise ScpiError(-222)
        return Arb(points)

    def _clamp(self, name: str, value: float, low: float, high: float, code: int = -222) -> None:
        kept = min(max(value, low), high)
        setattr(self.settings, name, kept)
        if self.specs.reports_clamping and not math.isclose(kept, value):
            raise ScpiError(code)


class OutputStage:
    """Turns settings into the signal at the terminals, with this generator's own errors."""

    def __init__(
        self,
        specs: GeneratorSpecs,
        terminals: Terminals,
        rng: np.random.Generator,
        *,
        stuck_off: bool,
        doubled: bool,
        third_percent: float | None = None,
    ) -> None:
        self._terminals = terminals
        self._stuck_off = stuck_off
        self._steps = 2 ** (specs.dac_bits - 1) - 0.5
        self._gain = (1 + rng.uniform(-0.8, 0.8) * specs.level_percent / 100) * (1 + doubled)
        self._offset_v = rng.uniform(-1e-3, 1e-3)
        self._clock = 1 + rng.uniform(-0.8, 0.8) * specs.timebase_ppm * 1e-6
        thd, mix = rng.uniform(0.2, 0.6) * specs.thd_percent / 100, rng.uniform(0, 2 * math.pi)
        self._second, self._third = thd * math.cos(mix), thd * math.sin(mix)
        if third_percent is not None:
            self._third = math.copysign(third_percent / 100, self._third)
        self._playing: GeneratorSettings | None = None

    def apply(self, settings: GeneratorSettings) -> None:
        playing = settings if settings.on and not self._stuck_off else None
        if playing != self._playing:
            self._playing = playing and replace(playing)
            self._terminals.set_generator(self._signal(playing) if playing else None)

    def _signal(self, settings: GeneratorSettings) -> Signal:
        peak_v = settings.open_vpp / 2 * self._gain
        offset_v = settings.open_offset_v * self._gain + self._offset_v
        now_s = self._terminals.now_s
        if settings.function in ("PULS", "SQU") and not settings.gated:
            period_s = 1 / settings.frequency_hz
            square_s = period_s * settings.duty_percent / 100
            width_s = min(settings.width_s if settings.function == "PULS" else square_s, period_s)
            low_v, high_v = offset_v - peak_v, offset_v + peak_v
            return PulseTrain(period_s / self._clock, width_s / self._clock, low_v, high_v, now_s)
        frequencies_hz, phasors = self._spectrum(settings)
        still = frequencies_hz == 0
        offset_v += peak_v * float(phasors[still].real.sum())
        return Tones(
            frequencies_hz[~still] * self._clock, phasors[~still] * peak_v, offset_v, now_s
        )

    def _spectrum(
        self, settings: GeneratorSettings
    ) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
        if settings.gated or settings.function == "DC":
            return np.zeros(0), np.zeros(0, complex)
        if settings.function == "ARB":
            count = len(settings.arb.points)
            rate_hz = settings.arb_rate_hz or settings.frequency_hz * count
            bins, phasors = self._staircase(settings.arb.points)
            return bins * (rate_hz / count), phasors
        if settings.sum_on:
            return self._summed(settings.frequency_hz, settings.sum_hz, settings.sum_percent / 100)
        harmonics = np.fft.rfft(self._distort(np.sin(np.arange(8) * np.pi / 4)))[1:4] / 4
        return settings.frequency_hz * np.arange(1.0, 4.0), harmonics

    def _distort(self, level: NDArray[np.float64]) -> NDArray[np.float64]:
        """Add distortion as Chebyshev terms, so a full-scale sine gains harmonics 2 and 3 only."""
        return level + self._second * 2 * level**2 + self._third * (4 * level**3 - 3 * level)

    def _summed(
        self, first_hz: float, second_hz: float, ratio: float
    ) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
        """Return two sines and their mixing products, from a transform over both phases."""
        sine = np.sin(np.arange(8) * np.pi / 4)
        both = (sine[:, None] + ratio * sine) / (1 + ratio)
        phasors = np.fft.fft2(self._distort(both)) * (1 + ratio) / 32
        orders = np.fft.fftfreq(8, 1 / 8)
        frequencies_hz = orders[:, None] * first_hz + orders * second_hz
        kept = (frequencies_hz > 0) & (np.abs(phasors) > 1e-12)
        return frequencies_hz[kept], phasors[kept]

    def _staircase(
        self, points: NDArray[np.float64]
    ) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
        """Return the significant Fourier components of a staircase of DAC codes."""
        count = len(points)
        codes = (np.round(points * self._steps - 0.5) + 0.5) / self._steps
        spectrum = np.fft.fft(self._distort(codes)) * 2 / count
        spectrum[0] /= 2
        dac_floor = 2 / (self._steps * math.sqrt(12 * count))
        wanted = np.abs(np.fft.rfft(points)) * 2 / count > 5 * dac_floor
        lines, rest = np.flatnonzero(wanted), np.flatnonzero(~wanted)

        def held(bins: NDArray[np.intp]) -> NDArray[np.complex128]:
            droop = np.sinc(bins / count) * np.exp(-1j * np.pi * bins / count)
            return np.asarray(spectrum[bins % count] * droop, np.complex128)

        def strongest(bins: NDArray[np.intp]) -> NDArray[np.intp]:
            sizes = np.abs(held(bins))
            order = np.argsort(-sizes)[:SPURS]
            return bins[order[sizes[order] > 1e-6]]

        images = np.concatenate([count - lines, count + lines])
        bins = np.unique(np.concatenate([lines, strongest(rest), strongest(images)]))
        return bins.astype(np.float64), held(bins)
