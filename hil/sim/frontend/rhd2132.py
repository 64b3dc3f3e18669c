"""The RHD2132 on the bench: it follows its registers and whatever the fixture presents."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.sim.frontend.linear_response import Drive, FilterBank, Rhd2132Circuit
from wbsn.hil.sim.frontend.noise import FrontEndNoise, SosFilter, thermal_volts
from wbsn.hil.sim.frontend.registers import (
    CHANNELS,
    DAC_VOLTS_PER_STEP,
    NOMINAL_GAIN,
    VOLTS_PER_COUNT,
    RegisterSettings,
)
from wbsn.hil.sim.frontend.truth import SERIES_RELAY, Truth
from wbsn.hil.sim.frontend.wiring import pin_sources
from wbsn.hil.sim.rng import Floats
from wbsn.hil.sim.signals import Signal, Tones

_THD_PEAK_V = 4e-3  # THD is stated at 8 mVpp
_GAIN_PEAK_V = 1e-3  # and gain at 2 mVpp
_RAILS = (-32768, 32767)


class Converter:
    def __init__(self, truth: Truth) -> None:
        # Of v + square v² - cube v³, a sine of peak A keeps A - 3 cube A³ / 4, and gains
        # harmonics of square A² / 2 and cube A³ / 4.
        second = truth.thd_percent / 100 * truth.second_harmonic
        third = truth.thd_percent / 100 * np.sqrt(1 - truth.second_harmonic**2)
        kept = 1 / (1 + 3 * third)
        self._square = 2 * second * kept / _THD_PEAK_V
        self._cube = np.maximum(4 * third * kept / _THD_PEAK_V**2, 1e-9)
        # Past its turning points the polynomial would fold back; an amplifier stays saturated.
        reach = np.sqrt(self._square**2 + 3 * self._cube)
        self._limits_v = [(self._square + side * reach) / (3 * self._cube) for side in (-1, 1)]
        self._gain = truth.gain / NOMINAL_GAIN / (1 - 0.75 * self._cube * _GAIN_PEAK_V**2)
        self._offset_v = truth.offset_uv * 1e-6
        self._stuck = sum({1 << int(bit) for bit in truth.faults.values("stuck-bit")})
        self._dsp: dict[int, SosFilter] = {}
        self._dsp_mean: Floats | None = None

    def convert(
        self, volts: Floats, noise_v: Floats, settings: RegisterSettings
    ) -> NDArray[np.uint16]:
        """The words that the chip would send."""
        volts = np.clip(volts, *self._limits_v)
        volts *= self._gain * (1 + volts * (self._square - self._cube * volts))
        volts += noise_v + self._offset_v
        volts *= settings.powered >> np.arange(CHANNELS) & 1
        counts = np.clip(np.rint(volts / VOLTS_PER_COUNT), *_RAILS)
        counts = self._high_pass(counts, settings.dsp_shift)
        if settings.absolute:
            counts = np.minimum(np.abs(counts), _RAILS[1])
        words = counts.astype(np.int16).view(np.uint16)
        if not settings.twos_complement:
            words ^= np.uint16(0x8000)
        words &= np.uint16(0xFFFF ^ self._stuck)
        return np.asarray(words)

    def rest(self, samples: float, shift: int | None) -> None:
        """Let the DSP filter run over conversions that nobody read, taking the input as quiet."""
        if self._dsp_mean is not None and shift is not None:
            quiet = self._offset_v / VOLTS_PER_COUNT
            self._dsp_mean = quiet + (self._dsp_mean - quiet) * (1 - 2.0**-shift) ** samples

    def _high_pass(self, counts: Floats, shift: int | None) -> Floats:
        """Take off a running mean that moves by 1 / 2^shift of the difference each sample."""
        if shift is None:
            self._dsp_mean = None
            return counts
        if self._dsp_mean is None:
            self._dsp_mean = self._offset_v / VOLTS_PER_COUNT
        if shift not in self._dsp:
            self._dsp[shift] = SosFilter([(1, -1, 0, 2.0**-shift - 1, 0)], CHANNELS)
        dsp = self._dsp[shift]
        dsp.state[0] = -self._dsp_mean
        passed = dsp(counts)
        self._dsp_mean = -dsp.state[0]
        return np.asarray(np.clip(np.rint(passed), *_RAILS))


_SETTLE_HZ = 5000.0  # the high-pass's corner while the fast-settle switch is closed
_DAC_SMOOTHING_HZ = 10_000.0  # two poles
_ROUNDING = 1e-4  # of a sample: a change made at a sample's instant comes before it
_ROWS = 512  # at once, so that the arrays stay in the cache
_DAC_IMAGES = 8  # multiples of the sample rate; the low-pass leaves 1e-5 of the next


@dataclass(frozen=True)
class OperatingConditions:
    settings: RegisterSettings
    signal: Signal | None = None  # at the attenuator's input
    contacts: frozenset[int] = frozenset()
    dac_slope: Tones | None = None  # of the impedance test's DAC, in V/s


class Rhd2132:
    """Changes wait in order of time until a conversion needs them."""

    def __init__(self, truth: Truth, conditions: OperatingConditions, start_s: float) -> None:
        self._truth = truth
        self._converter = Converter(truth)
        self._pending: deque[tuple[float, dict[str, object]]] = deque()
        self._band_hz = (0.0, 0.0)
        self._converted_s = start_s
        circuit, drives = self._prepare(conditions)
        self._amplifiers = FilterBank(circuit, start_s)
        self._amplifiers.change(start_s, circuit, drives)

    def connect(self, time_s: float, signal: Signal | None, contacts: frozenset[int]) -> None:
        self._schedule(time_s, {"signal": signal, "contacts": contacts})

    def program(
        self, time_s: float, settings: RegisterSettings, dac_slope: Tones | None = None
    ) -> None:
        self._schedule(time_s, {"settings": settings, "dac_slope": dac_slope})

    def convert(
        self, first_s: float, step_s: float, count: int, slot_s: float, rng: np.random.Generator
    ) -> NDArray[np.uint16]:
        """Samples by channels. Channel k is converted k slots after each sample's instant."""
        blocks, skew_s = [], np.arange(CHANNELS, dtype=np.float64) * slot_s
        while count:
            self._catch_up(first_s + step_s * _ROUNDING)
            rows = min(count, self._rows)
            if self._pending:
                until = (self._pending[0][0] - first_s) / step_s - _ROUNDING
                rows = int(np.clip(np.ceil(until), 1, rows))
            settings = self._conditions.settings
            self._converter.rest(round((first_s - self._converted_s) / step_s), settings.dsp_shift)
            volts = self._amplifiers.read(first_s, step_s, rows, skew_s)
            noise_v = self._noise.draw(rng, rows, self._truth.noise_uv * 1e-6, self._thermal_v)
            blocks.append(self._converter.convert(volts, noise_v, settings))
            first_s = self._converted_s = first_s + rows * step_s
            count -= rows
        return np.concatenate(blocks)

    def _catch_up(self, time_s: float) -> None:
        while self._pending and self._pending[0][0] <= time_s:
            when_s, changes = self._pending.popleft()
            conditions = replace(self._conditions, **changes)  # type: ignore[arg-type]
            if conditions != self._conditions:
                self._amplifiers.change(when_s, *self._prepare(conditions))

    def _schedule(self, time_s: float, changes: dict[str, object]) -> None:
        if self._pending and self._pending[-1][0] == time_s:
            self._pending[-1][1].update(changes)  # of one instant, only the outcome matters
        else:
            self._pending.append((time_s, changes))

    def _prepare(self, conditions: OperatingConditions) -> tuple[Rhd2132Circuit, list[Drive]]:
        self._conditions, settings = conditions, conditions.settings
        sources = pin_sources(self._truth, conditions.signal, conditions.contacts)
        low_hz, high_hz = self._truth.corners_hz(settings.low_hz, settings.high_hz)
        if settings.fast_settle:
            low_hz = np.full(CHANNELS, _SETTLE_HZ)
        # The DAC drives its capacitor, which is thereby one more load on the pin.
        test_farads = settings.test_farads * (np.arange(CHANNELS) == settings.test_input)
        source_s = sources.ohms * (sources.farads + test_farads)
        drives = sources.drives
        if conditions.dac_slope is not None and test_farads.any():
            drives.append(Drive(conditions.dac_slope, sources.ohms * test_farads, 0 * test_farads))

        tones = [len(d.signal.frequencies_hz) for d in drives if isinstance(d.signal, Tones)]
        self._rows = max([_ROWS, *tones])  # a transform over many tones should serve as many rows

        if self._band_hz != (settings.low_hz, settings.high_hz):
            self._band_hz = (settings.low_hz, settings.high_hz)
            self._noise = FrontEndNoise(*self._band_hz)
        self._thermal_v: Floats | None = None
        if SERIES_RELAY in conditions.contacts:  # 1 kΩ alone adds 0.1 % to the stated noise
            self._thermal_v = thermal_volts(sources.ohms, source_s, low_hz, high_hz)
        return Rhd2132Circuit(source_s, low_hz, high_hz), drives


def staircase_slope(codes: NDArray[np.uint8], step_s: float, origin_s: float) -> Tones:
    """The slope of a DAC that steps through these codes for ever, from `origin_s`."""
    steps_v = np.diff(codes.astype(float), prepend=float(codes[-1])) * DAC_VOLTS_PER_STEP
    period_s = len(codes) * step_s
    harmonics = np.arange(1, _DAC_IMAGES * len(codes))
    hz = harmonics / period_s
    phasors = 2 * np.fft.fft(steps_v)[harmonics % len(codes)] / period_s
    phasors /= (1 + 1j * hz / _DAC_SMOOTHING_HZ) ** 2
    present = np.abs(phasors) > 1e-9 * np.abs(phasors).max()
    return Tones(hz[present], phasors[present], origin_s=origin_s)
