"""The RHD2132's signal chain, which follows its registers and the fixture's signals.

The linear part (source RC, high-pass and Butterworth low-pass) is solved exactly. Its state is five
voltages for each channel: at the pin, across the high-pass capacitor, and the low-pass output with
its two scaled derivatives. They carry over when the circuit changes.
"""

import copy
from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.sim.frontend.linear_response import Drive, FreeResponse, Response, forced_response
from wbsn.hil.sim.frontend.noise_and_distortion import (
    DelayLine,
    FrontEndNoise,
    SosFilter,
    thermal_volts,
)
from wbsn.hil.sim.frontend.registers import (
    CHANNELS,
    DAC_VOLTS_PER_STEP,
    NOMINAL_RATE_HZ,
    VOLTS_PER_COUNT,
    RegisterSettings,
)
from wbsn.hil.sim.frontend.truth import Truth
from wbsn.hil.sim.frontend.wiring import PinSources, pin_sources
from wbsn.hil.sim.rng import Floats
from wbsn.hil.sim.signals import Complexes, Signal, Tones, turns

_RAILS = (-32768, 32767)
_SETTLE_HZ = 5000.0  # the high-pass cutoff while the fast-settle switch is closed
_DAC_SMOOTHING_HZ = 10_000.0  # two poles
_ROUNDING = 1e-4  # of a sample, so that a change at a sample's time takes effect before it
_ROWS = 512  # samples converted at once, so that the arrays stay in the cache
_DAC_IMAGES = 8  # multiples of the sample rate; the low-pass leaves 1e-5 of the next

_PIN, _BLOCKED, _OUT, _SLOPE, _CURVATURE = range(5)


class Rhd2132Circuit:
    """Every channel's filters, split into modes whose sum is the output."""

    def __init__(self, source_s: Floats, low_hz: Floats, high_hz: Floats) -> None:
        # Equal poles have no separate modes, so the high-pass is moved by 1 ppm.
        low, high = 2 * np.pi * low_hz * (1 - 1e-6), 2 * np.pi * high_hz
        matrix = np.zeros((len(low), 5, 5))
        matrix[:, _PIN, _PIN] = -1 / source_s
        matrix[:, _BLOCKED, _PIN], matrix[:, _BLOCKED, _BLOCKED] = low, -low
        matrix[:, _OUT, _SLOPE] = matrix[:, _SLOPE, _CURVATURE] = high
        matrix[:, _CURVATURE] = high[:, None] * [1, -1, -1, -2, -2]
        self._behind_source = np.zeros((len(low), 5))
        self._behind_source[:, _PIN] = 1 / source_s
        self._direct = matrix[:, :, _PIN].copy()
        self._direct[:, _PIN] = 0

        rotation = np.exp(2j * np.pi / 3)
        self.poles = np.stack(
            [-1 / source_s, -low, -high, high * rotation, high / rotation], axis=1
        )
        self._shapes = self._mode_shapes(low, high)
        self._inverse = np.linalg.inv(self._shapes[:, 1:, 1:])

    def _mode_shapes(self, low: Floats, high: Floats) -> Complexes:
        """Return the state vector of each mode, scaled to an output of 1 V."""
        ratio = self.poles / high[:, None]
        shapes = np.zeros((len(low), 5, 5), complex)
        shapes[:, _OUT], shapes[:, _SLOPE], shapes[:, _CURVATURE] = 1, ratio, ratio**2
        passed = (ratio + 1) * (ratio**2 + ratio + 1)  # the low-pass input: pin - blocked
        shapes[:, _BLOCKED, 1] = -passed[:, 1]
        shapes[:, _BLOCKED, 0] = passed[:, 0] * low / self.poles[:, 0]
        shapes[:, _PIN, 0] = passed[:, 0] + shapes[:, _BLOCKED, 0]
        return shapes

    def to_modes(self, state: Floats) -> Complexes:
        # The pin's mode is solved separately, because it can be 1e5 times faster than the rest.
        pin = state[:, _PIN] / self._shapes[:, _PIN, 0]
        skip = state[:, 1:] - pin[:, None] * self._shapes[:, 1:, 0]
        return np.concatenate([pin[:, None], np.einsum("cms,cs->cm", self._inverse, skip)], axis=1)

    def from_modes(self, modes: Complexes) -> Floats:
        return np.asarray(np.einsum("csm,cm->cs", self._shapes, modes).real)

    def response(self, hz: Floats) -> Complexes:
        """Return the gain from behind the source's resistance, as frequencies by channels."""
        s, (source, low, high) = 2j * np.pi * hz[:, None], -self.poles.T[:3]
        x = s / high
        return np.asarray(s / (s + low) / ((1 + s / source) * (1 + x) * (1 + x + x**2)))

    def respond(self, drive: Drive) -> Response:
        feeds = self._behind_source * drive.behind_source[:, None]
        feeds += self._direct * drive.direct[:, None]
        return forced_response(drive.signal, self.poles, self.to_modes(feeds))


class FilterBank:
    """The filters' state over time. Changes and readings must come in order of time."""

    def __init__(self, circuit: Rhd2132Circuit, start_s: float) -> None:
        self._circuit, self._since_s = circuit, start_s
        self._parts: list[Response] = [FreeResponse(circuit.poles, 0 * circuit.poles, start_s)]

    def change(
        self, time_s: float, circuit: Rhd2132Circuit, drives: Sequence[Drive], jump_v: Floats
    ) -> None:
        """Apply a new circuit and drives from `time_s` on, and add `jump_v` to the state."""
        time_s = self._since_s = max(time_s, self._since_s)
        modes = sum((part.state(time_s) for part in self._parts[1:]), self._parts[0].state(time_s))
        if circuit is not self._circuit or jump_v.any():
            modes = circuit.to_modes(self._circuit.from_modes(modes) + jump_v)
        self._circuit, self._parts = circuit, [circuit.respond(drive) for drive in drives]
        for part in self._parts:
            modes -= part.state(time_s)
        self._parts.append(FreeResponse(circuit.poles, modes, time_s))

    def __deepcopy__(self, _: object) -> "FilterBank":
        return copy.copy(self)  # a change replaces the circuit and the parts, and never alters them

    def read(self, first_s: float, step_s: float, count: int, skew_s: Floats) -> Floats:
        """Return input-referred volts, as samples by channels."""
        volts = np.zeros((count, len(skew_s)))
        for part in self._parts:
            volts += part.output(first_s, step_s, count, skew_s)
        return volts


class Converter:
    """Turns the filters' output into codes: nonlinearity, gain, offset, ADC and DSP high-pass."""

    def __init__(self, truth: Truth) -> None:
        self._truth = truth
        self._offset_v = truth.offset_uv * 1e-6
        self._stuck = sum({1 << int(bit) for bit in truth.faults.values("stuck-bit")})
        self._dsp: dict[int, SosFilter] = {}
        self._dsp_mean: Floats | None = None

    def convert(
        self, volts: Floats, noise_v: Floats, settings: RegisterSettings
    ) -> NDArray[np.uint16]:
        """Return the words that the chip would send."""
        volts = self._truth.amplify(volts, noise_v)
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

    def skip(self, samples: float, shift: int | None) -> None:
        """Advance the DSP filter over conversions that were not read, assuming a quiet input."""
        if self._dsp_mean is not None and shift is not None:
            quiet = self._offset_v / VOLTS_PER_COUNT
            self._dsp_mean = quiet + (self._dsp_mean - quiet) * (1 - 2.0**-shift) ** samples

    def _high_pass(self, counts: Floats, shift: int | None) -> Floats:
        """Subtract a running mean that moves by 1 / 2^shift of the difference on each sample."""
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


@dataclass(frozen=True)
class OperatingConditions:
    """The registers and signals that determine the chip's output."""

    settings: RegisterSettings
    signal: Signal | None = None  # at the attenuator's input
    contacts: frozenset[int] = frozenset()
    dac_slope: Tones | None = None  # of the impedance test's DAC, in V/s


class Rhd2132:
    """The whole chip. Changes are queued in order of time until a conversion needs them."""

    def __init__(
        self,
        truth: Truth,
        conditions: OperatingConditions,
        start_s: float,
        rate_hz: float = NOMINAL_RATE_HZ,
    ) -> None:
        self._truth, self._rate_hz = truth, rate_hz
        self._converter = Converter(truth)
        self._pending: deque[tuple[float, dict[str, object]]] = deque()
        self._band_hz = (0.0, 0.0)
        self._converted_s = start_s
        self._delay_line = DelayLine(truth.late_samples)
        self._conditions = conditions
        self._circuit_key: tuple[object, ...] = ()
        self._emf_v = pin_sources(truth, None, conditions.contacts).thermal_emf_v
        circuit, drives, jump_v = self._prepare(conditions)
        self._filters = FilterBank(circuit, start_s)
        self._filters.change(start_s, circuit, drives, jump_v)
        # The response to single steps of the DAC is computed separately, and added.
        self._dac_steps: deque[tuple[float, float]] = deque()
        self._dac_filters: FilterBank | None = None

    def copy(self) -> "Rhd2132":
        """Return an independent chip that continues from this one's state."""
        queued = [value for _, changes in self._pending for value in changes.values()]
        constant = [self._truth, self._circuit, self._conditions, self._circuit_key, *queued]
        return copy.deepcopy(self, {id(each): each for each in constant})

    def connect(self, time_s: float, signal: Signal | None, contacts: frozenset[int]) -> None:
        self._schedule(time_s, {"signal": signal, "contacts": contacts})

    def program(
        self, time_s: float, settings: RegisterSettings, dac_slope: Tones | None = None
    ) -> None:
        self._schedule(time_s, {"settings": settings, "dac_slope": dac_slope})

    def step_dac(self, time_s: float, volts: float) -> None:
        """Move the impedance test's DAC, when its waveform is not known ahead as a `dac_slope`.

        Its smoothing is taken as a pure delay, which errs by 0.07 % at 256 Hz.
        """
        self._dac_steps.append((time_s + 1 / (np.pi * _DAC_SMOOTHING_HZ), volts))

    def convert(
        self, first_s: float, step_s: float, count: int, slot_s: float, rng: np.random.Generator
    ) -> NDArray[np.uint16]:
        """Return samples by channels. Channel k is converted k slots after the sample's time."""
        skew_s = np.arange(CHANNELS, dtype=np.float64) * slot_s
        return self.convert_skewed(first_s, step_s, count, skew_s, rng)

    def convert_skewed(
        self, first_s: float, step_s: float, count: int, skew_s: Floats, rng: np.random.Generator
    ) -> NDArray[np.uint16]:
        """Like `convert`, with each channel converted at its own time after the sample's."""
        blocks = []
        earlier = min(self._delay_line.depth, round((first_s - self._converted_s) / step_s))
        first_s, count = first_s - earlier * step_s, count + earlier
        while count:
            self._catch_up(first_s + step_s * _ROUNDING)
            rows = 1 if self._dac_steps else min(count, self._rows)
            if self._pending:
                until = (self._pending[0][0] - first_s) / step_s - _ROUNDING
                rows = int(np.clip(np.ceil(until), 1, rows))
            settings = self._conditions.settings
            self._converter.skip(round((first_s - self._converted_s) / step_s), settings.dsp_shift)
            volts = self._filters.read(first_s, step_s, rows, skew_s)
            tested_s = first_s + skew_s[settings.test_input or 0]
            self._apply_dac_steps(tested_s)
            if self._dac_filters:
                volts += self._dac_filters.read(tested_s, step_s, rows, np.zeros(CHANNELS))
            if (hum := self._truth.bench.hum) and self._hum_v is not None:
                skewed_v = self._hum_v * turns(np.outer(hum.frequencies_hz, skew_s))
                volts += hum.volts(first_s + step_s * np.arange(rows), skewed_v)
            noise_v = self._noise.draw(rng, rows, self._own_noise_v, self._thermal_v)
            blocks.append(self._converter.convert(volts, noise_v, settings))
            first_s = self._converted_s = first_s + rows * step_s
            count -= rows
        return self._delay_line(np.concatenate(blocks))[earlier:]

    def _catch_up(self, time_s: float) -> None:
        while self._pending and self._pending[0][0] <= time_s:
            when_s, changes = self._pending.popleft()
            conditions = replace(self._conditions, **changes)  # type: ignore[arg-type]
            if conditions != self._conditions:
                self._apply_dac_steps(when_s)
                self._filters.change(when_s, *self._prepare(conditions))
                if self._dac_filters:
                    self._dac_filters.change(when_s, self._circuit, [], np.zeros((CHANNELS, 5)))

    def _apply_dac_steps(self, until_s: float) -> None:
        """Let each step charge the pin, through the divider of the test capacitor and its own."""
        while self._dac_steps and self._dac_steps[0][0] <= until_s:
            when_s, volts = self._dac_steps.popleft()
            jump_v = np.zeros((CHANNELS, 5))
            jump_v[:, _PIN] = volts * self._dac_share
            self._dac_filters = self._dac_filters or FilterBank(self._circuit, when_s)
            self._dac_filters.change(when_s, self._circuit, [], jump_v)

    def _schedule(self, time_s: float, changes: dict[str, object]) -> None:
        at = bisect_right(self._pending, time_s, key=lambda each: each[0])
        if at and self._pending[at - 1][0] == time_s:
            self._pending[at - 1][1].update(changes)  # merge simultaneous changes
        else:
            self._pending.insert(at, (time_s, changes))

    def _prepare(
        self, conditions: OperatingConditions
    ) -> tuple[Rhd2132Circuit, list[Drive], Floats]:
        """Adopt new conditions, and return the circuit, its drives and the jump in its state."""
        released = self._conditions.settings.fast_settle and not conditions.settings.fast_settle
        self._conditions, settings = conditions, conditions.settings
        sources = pin_sources(self._truth, conditions.signal, conditions.contacts)
        # The high-pass blocks a constant EMF, so the state is counted from it and jumps with it.
        jump_v = np.zeros((CHANNELS, 5))
        jump_v[:, _PIN] = jump_v[:, _BLOCKED] = self._emf_v - sources.thermal_emf_v
        jump_v[:, _BLOCKED] -= released * self._truth.bench.settle_residue_uv * 1e-6
        self._emf_v = sources.thermal_emf_v
        # The DAC drives its capacitor, which also loads the pin.
        test_farads = settings.test_farads * (np.arange(CHANNELS) == settings.test_input)
        source_s = sources.ohms * (sources.farads + test_farads)
        self._dac_share: Floats = test_farads / (sources.farads + test_farads)
        drives = sources.drives
        if conditions.dac_slope is not None and test_farads.any():
            drives.append(Drive(conditions.dac_slope, sources.ohms * test_farads, 0 * test_farads))

        tones = [len(d.signal.frequencies_hz) for d in drives if isinstance(d.signal, Tones)]
        # A transform over many tones is efficient only in long blocks.
        self._rows = max([_ROWS, *tones])

        # Most changes are of an input's relay or the generator, and leave the circuit as it is.
        series = self._truth.series_relay in conditions.contacts
        if self._circuit_key != (settings, series):
            self._circuit_key = (settings, series)
            self._build_circuit(settings, sources, source_s, series)
        return self._circuit, drives, jump_v

    def _build_circuit(
        self, settings: RegisterSettings, sources: PinSources, source_s: Floats, series: bool
    ) -> None:
        """Set up the filters, and the noise and hum that pass through them."""
        low_hz, high_hz = self._truth.cutoffs_hz(settings.low_hz, settings.high_hz)
        if settings.fast_settle:
            low_hz = np.full(CHANNELS, _SETTLE_HZ)
        self._circuit: Rhd2132Circuit = Rhd2132Circuit(source_s, low_hz, high_hz)
        self._hum_v: Complexes | None = None
        if (hum := self._truth.bench.hum) and sources.hum_v is not None:
            self._hum_v = sources.hum_v * self._circuit.response(hum.frequencies_hz)
        if self._band_hz != (settings.low_hz, settings.high_hz):
            self._band_hz = (settings.low_hz, settings.high_hz)
            self._noise = FrontEndNoise(*self._band_hz, self._rate_hz)
        self._own_noise_v: Floats = self._truth.noise_above_uv(settings.low_hz) * 1e-6
        self._thermal_v: Floats | None = None
        if series:  # 1 kΩ alone adds 0.1 % to the stated noise
            self._thermal_v = thermal_volts(sources.ohms, source_s, low_hz, high_hz)


def staircase_slope(codes: NDArray[np.uint8], step_s: float, origin_s: float) -> Tones:
    """Return the slope of a DAC's output as it repeats these codes endlessly from `origin_s`."""
    steps_v = np.diff(codes.astype(float), prepend=float(codes[-1])) * DAC_VOLTS_PER_STEP
    period_s = len(codes) * step_s
    harmonics = np.arange(1, _DAC_IMAGES * len(codes))
    hz = harmonics / period_s
    phasors = 2 * np.fft.fft(steps_v)[harmonics % len(codes)] / period_s
    phasors /= (1 + 1j * hz / _DAC_SMOOTHING_HZ) ** 2
    present = np.abs(phasors) > 1e-9 * np.abs(phasors).max()
    return Tones(hz[present], phasors[present], origin_s=origin_s)
