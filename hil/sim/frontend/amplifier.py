"""A simulated amplifier of any make, described by the figures of its data sheet.

The signal passes the fixture's resistance against the input capacitance, the input selector, the
analog filters, the sinc filter, the nonlinearity and the converter, in that order. All channels
convert at the same instant. The model knows no protocol.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum
from numbers import Integral, Real

import numpy as np
from numpy.typing import NDArray

from wbsn.errors import InputError
from wbsn.hil.sim.bench_effects import draw_bench_effects
from wbsn.hil.sim.clock import Crystal
from wbsn.hil.sim.faults import CYTON_FAULTS, Fault, Faults, amplifier_faults
from wbsn.hil.sim.frontend.linear_response import Drive, ExponentialSum, Sampler
from wbsn.hil.sim.frontend.noise_and_distortion import FOUR_KT, DelayLine, FirNoise, Nonlinearity
from wbsn.hil.sim.frontend.truth import (
    ATTENUATOR_RATIO,
    FrontEndTruth,
    draw_attenuator_ratio,
    with_faults,
)
from wbsn.hil.sim.frontend.wiring import pin_sources
from wbsn.hil.sim.rng import TRUNCATION_SD, Floats, draw_spread, random_stream
from wbsn.hil.sim.signals import Complexes, PulseTrain, Signal, Tones, turns

_THD_LEVEL = 10 ** (-0.5 / 20)  # a model's THD is stated at -0.5 dBFS
_FAULT_THD_VPP = 8e-3  # a distortion fault's is stated at this level, as for the sensor unit
_MIN_STEPPED_PERIOD_S = 0.999e-3  # faster pulse trains are replaced by their Fourier series
_PULSE_HARMONICS = 512
_NOISE_BINS = 513  # from 0 to Nyquist
_ONE_VOLT = Tones(np.zeros(0), np.zeros(0, complex), 1.0)


def _check_range(owner: object, name: str, low: float, high: float, *, whole: bool = False) -> None:
    value = getattr(owner, name)
    if not (isinstance(value, Integral if whole else Real) and low <= float(value) <= high):
        raise InputError(
            f"{type(owner).__name__}.{name} is {value!r}; give a {'whole ' * whole}number "
            f"from {low:g} to {high:g}"
        )


@dataclass(frozen=True)
class Butterworth:
    """An analog Butterworth filter, 3 dB down at `cutoff_hz`."""

    order: int
    cutoff_hz: float

    def __post_init__(self) -> None:
        _check_range(self, "order", 1, 8, whole=True)
        _check_range(self, "cutoff_hz", 1e-3, 1e5)


@dataclass(frozen=True, kw_only=True)
class AmplifierModel:
    """The data sheet of an amplifier. Voltages are referred to the input.

    A board is drawn around these figures. A `perfect` board has no offset and no error of gain,
    cutoff or clock, and has exactly the stated noise, distortion, CMRR and crosstalk.
    """

    channels: int
    bits: int
    rate_hz: float
    gain: float  # V/V
    range_vpp: float  # the input span, centred on 0
    high_pass: Butterworth | None = None
    low_pass: Butterworth | None = None
    sinc_order: int = 0  # 0 is no sinc filter
    noise_uv: float = 1.0  # RMS from 0 to Nyquist, before rounding to counts
    offset_uv: float = 0.0  # the standard deviation over channels
    gain_error_percent: float = 0.0  # the standard deviation over boards
    gain_match_percent: float = 0.0  # the largest difference between a board's channels
    thd_percent: float = 0.0  # at -0.5 dBFS
    cmrr_db: float = 100.0
    crosstalk_db: float = -100.0  # between neighbours
    clock_ppm: float = 0.0  # the largest error
    input_pf: float = 10.0
    test_vpp: float = 3.75e-3  # the internal square wave, centred on 0
    test_hz: float = 2.048e6 / 2**21  # by the amplifier's own clock
    perfect: bool = False
    attenuator_ratio: float = ATTENUATOR_RATIO  # of the bench that it is put on

    def __post_init__(self) -> None:
        for name, low, high in (("channels", 1, 256), ("bits", 2, 32), ("sinc_order", 0, 5)):
            _check_range(self, name, low, high, whole=True)
        limits = {
            "rate_hz": (1, 1e5),
            "gain": (1e-3, 1e6),
            "range_vpp": (1e-6, 100),
            "noise_uv": (0, 1e4),
            "offset_uv": (0, 1e6),
            "gain_error_percent": (0, 10),
            "gain_match_percent": (0, 20),
            "thd_percent": (0, 8),
            "cmrr_db": (0, 200),
            "crosstalk_db": (-200, -20),
            "clock_ppm": (0, 1e5),
            "input_pf": (0.1, 1e5),
            "test_vpp": (0, 100),
            "test_hz": (0.01, 1e3),
            "attenuator_ratio": (1, 1e6),
        }
        for name, limit in limits.items():
            _check_range(self, name, *limit)
        for name in ("high_pass", "low_pass"):
            if not isinstance(getattr(self, name), Butterworth | None):
                raise InputError(
                    f"AmplifierModel.{name} takes Butterworth(order, cutoff_hz) or None"
                )

    @property
    def uv_per_count(self) -> float:
        return self.range_vpp * 1e6 / (1 << self.bits)


# Typical figures from TI's data sheet, at gain 24 with the 4.5 V reference and the internal clock.
ADS1299 = AmplifierModel(
    channels=8,
    bits=24,
    rate_hz=250.0,
    gain=24.0,
    range_vpp=0.375,
    sinc_order=3,
    noise_uv=0.14,
    offset_uv=60.0,
    gain_error_percent=0.1,
    gain_match_percent=0.2,
    thd_percent=100 * 10 ** (-99 / 20),
    cmrr_db=120.0,
    crosstalk_db=-110.0,
    clock_ppm=5000.0,
    input_pf=20.0,
)


@dataclass(frozen=True, eq=False)
class AmplifierTruth(FrontEndTruth):
    """The true values of one board of an `AmplifierModel`. The gain is for small signals."""

    model: AmplifierModel
    thd_vpp: Floats  # the level at which each channel has its `thd_percent`
    high_pass_hz: Floats  # 0 on a DC-coupled channel
    low_pass_hz: Floats  # infinite on a channel with no analog low-pass


def draw_amplifier_truth(
    model: AmplifierModel,
    unit_seed: int,
    specs: Iterable[str | Fault] = (),
    ordinary: bool = False,
    *,
    on_cyton: bool = False,
) -> AmplifierTruth:
    """Draw one board and apply the faults. Raise InputError for a fault that does not apply."""
    channels, varies = model.channels, not model.perfect
    faults = Faults(specs, amplifier_faults(channels) | (CYTON_FAULTS if on_cyton else {}))

    def draw(name: str, mean: float, sd: float, count: int = channels) -> Floats:
        rng = random_stream(unit_seed, "amplifier", name)
        values = draw_spread(rng, mean, sd * varies, count, truncated=not ordinary)
        return with_faults(values, faults, name)

    rng = random_stream(unit_seed, "amplifier")
    clock_ppm = rng.uniform(-model.clock_ppm, model.clock_ppm) if varies else 0.0
    signs = rng.choice([-1.0, 1.0], (2, channels))
    any_input = int(rng.integers(channels)) + 1
    gain = float(draw("board gain", model.gain, model.gain * model.gain_error_percent / 100, 1)[0])
    thd_vpp = np.full(channels, model.range_vpp * _THD_LEVEL)
    thd_vpp[list(faults.by_index("distortion"))] = min(_FAULT_THD_VPP, thd_vpp[0])
    high_pass_hz = (model.high_pass.cutoff_hz if model.high_pass else 0.0) * draw("low", 1, 0.01)
    low_pass_hz = (model.low_pass.cutoff_hz if model.low_pass else np.inf) * draw("high", 1, 0.01)
    return AmplifierTruth(
        model=model,
        gain=draw("gain", gain, gain * model.gain_match_percent / 100 / (2 * TRUNCATION_SD)),
        noise_uv=draw("noise", model.noise_uv, 0.03 * model.noise_uv),
        offset_uv=draw("offset", 0.0, model.offset_uv),
        thd_percent=draw("distortion", model.thd_percent, 0.1 * model.thd_percent),
        thd_vpp=thd_vpp,
        second_harmonic=signs[0] * draw("second harmonic", 0.4, 0.05),
        cmrr_db=draw("cmrr", model.cmrr_db, 1.5),
        common_sign=signs[1],
        crosstalk_db=draw("crosstalk", model.crosstalk_db, 1.0, channels - 1),
        capacitance_pf=draw("capacitance", model.input_pf, 0.025 * model.input_pf),
        high_pass_hz=with_faults(high_pass_hz, faults, "low-corner"),
        low_pass_hz=with_faults(low_pass_hz, faults, "high-corner"),
        clock_error_ppm=faults.value("clock", clock_ppm),
        attenuator_ratio=draw_attenuator_ratio(unit_seed, model.attenuator_ratio),
        stuck_relays=frozenset((f.channel or any_input) - 1 for f in faults.of("relay-stuck")),
        bench=draw_bench_effects(unit_seed, faults, channels, ordinary),
        faults=faults,
    )


class InputSelection(StrEnum):
    """What the input selector connects to every channel."""

    NORMAL = "normal"
    SHORT = "short"
    TEST = "test"


@dataclass(frozen=True)
class _Inputs:
    selection: InputSelection = InputSelection.NORMAL
    signal: Signal | None = None  # at the attenuator's input
    contacts: frozenset[int] = frozenset()


class _AnalogChain:
    """Every channel's input RC and Butterworth filters, solved exactly between changes.

    The filters are held as partial fractions, H(s) = feedthrough + Σ residue / (s - pole). The
    state is the pin's voltage and one complex value for each pole.
    """

    def __init__(self, truth: AmplifierTruth) -> None:
        high_order, low_order = (
            each.order if each else 1 for each in (truth.model.high_pass, truth.model.low_pass)
        )
        # A filter that a channel lacks leaves its poles unused, with a residue of 0. They are
        # off both axes, so that they cannot coincide with the pin's pole or with a tone.
        self._poles = np.full((truth.channels, high_order + low_order), -1 + 1j)
        self._residues = np.zeros_like(self._poles)
        self._feedthrough = np.isinf(truth.low_pass_hz).astype(float)
        for channel in range(truth.channels):
            high_hz, low_hz = truth.high_pass_hz[channel], truth.low_pass_hz[channel]
            if math.isclose(high_hz, low_hz, rel_tol=1e-6):
                high_hz = low_hz * (1 - 1e-6)  # equal poles have no partial fractions
            high = _butterworth_poles(high_order, high_hz)
            low = _butterworth_poles(low_order, low_hz)
            poles = np.concatenate([high, low])
            distances = np.prod(poles[:, None] - poles + np.eye(len(poles)), axis=1)
            self._poles[channel, : len(poles)] = poles
            self._residues[channel, : len(poles)] = poles ** len(high) * np.prod(-low) / distances
        # The state is kept as a column for the pin, followed by one for each pole.
        self._start_s = 0.0
        self._pin_pole = np.full(truth.channels, -1.0)
        self._forced: list[tuple[Tones, Drive]] = []
        self._connected = True
        self._free = np.zeros((truth.channels, 1 + self._poles.shape[1]), complex)

    def response(self, hz: Floats) -> Complexes:
        """Return the filters' complex gain, as frequencies by channels."""
        gain = np.tile(self._feedthrough.astype(complex), (len(hz), 1))
        for pole, residue in zip(self._poles.T, self._residues.T, strict=True):
            gain += residue / (2j * np.pi * hz[:, None] - pole)
        return gain

    def change(
        self, time_s: float, source_s: Floats, drives: list[tuple[Tones, Drive]], connected: bool
    ) -> ExponentialSum:
        """Apply new drives from `time_s` on, and return the output until the next change.

        `source_s` is the time constant at each pin. The pins reach the filters if `connected`.
        """
        state = self._forced_state(time_s) + self._free_state(time_s - self._start_s)
        self._start_s, self._pin_pole = time_s, -1 / source_s
        self._forced, self._connected = drives, connected
        self._free = state - self._forced_state(time_s)
        pin, modes = self._free[:, 0], self._pin_modes()
        self._free[:, 1:] -= modes * pin[:, None]

        tones, constant = [], np.zeros(len(pin), complex)
        for signal, drive in drives:
            hz, _, filter_input = self._phasors(signal, drive, time_s)
            phasors = filter_input * self.response(hz)
            constant += phasors[0]
            if len(hz) > 1:
                tones.append((hz[1:], phasors[1:]))
        from_pin = pin * (self._feedthrough * connected + modes.sum(axis=1))
        poles = np.column_stack([0 * constant, self._pin_pole, self._poles])
        sizes = np.column_stack([constant, from_pin, self._free[:, 1:]])
        return ExponentialSum(time_s, tones, poles, sizes)

    def _pin_modes(self) -> Complexes:
        """Return the filter state that accompanies each volt of the pin's own decay."""
        return np.asarray(
            self._connected * self._residues / (self._pin_pole[:, None] - self._poles)
        )

    def _free_state(self, age_s: float) -> Complexes:
        state = self._free * np.exp(np.column_stack([self._pin_pole, self._poles]) * age_s)
        state[:, 1:] += self._pin_modes() * state[:, :1]
        return np.asarray(state)

    def _forced_state(self, time_s: float) -> Complexes:
        state = np.zeros_like(self._free)
        for signal, drive in self._forced:
            hz, pin, filter_input = self._phasors(signal, drive, time_s)
            state[:, 0] += pin.real.sum(axis=0)
            jw = 2j * np.pi * hz[:, None]
            for mode, (pole, residue) in enumerate(
                zip(self._poles.T, self._residues.T, strict=True)
            ):
                # A real sine is two counter-rotating phasors, each with its own response.
                both = filter_input / (jw - pole) + filter_input.conj() / (-jw - pole)
                state[:, 1 + mode] += residue * both.sum(axis=0) / 2
        return state

    def _phasors(
        self, signal: Tones, drive: Drive, time_s: float
    ) -> tuple[Floats, Complexes, Complexes]:
        """Return frequencies, starting with 0 Hz, and the phasors at the pins and the filters."""
        hz = np.append(0.0, signal.frequencies_hz)
        volts = np.append(signal.offset_v, signal.phasors_v) * turns(
            hz * (time_s - signal.origin_s)
        )
        pin = np.outer(volts, drive.behind_source) / (1 - 2j * np.pi * hz[:, None] / self._pin_pole)
        return hz, pin, pin * self._connected + np.outer(volts, drive.direct)


def _butterworth_poles(order: int, cutoff_hz: float) -> Complexes:
    """Return the poles in rad/s. A cutoff of 0 or infinity means that there is no filter."""
    if not 0 < cutoff_hz < math.inf:
        return np.zeros(0, complex)
    angles = np.pi * (0.5 + (np.arange(order) + 0.5) / order)
    return np.asarray(2 * np.pi * cutoff_hz * np.exp(1j * angles))


def _until_next_edge(signal: Signal, time_s: float) -> tuple[Tones, float]:
    """Return the signal as tones, and the time up to which they describe it."""
    if isinstance(signal, Tones):
        return signal, math.inf
    period_s, width_s, origin_s = signal.period_s, signal.width_s, signal.origin_s
    if signal.count is None and period_s < _MIN_STEPPED_PERIOD_S:
        area_v = (signal.high_v - signal.low_v) * width_s / period_s
        hz = np.arange(1, _PULSE_HARMONICS + 1) / period_s
        phasors = 2 * area_v * np.sinc(hz * width_s) * turns(-hz * width_s / 2)
        return Tones(hz, phasors, signal.low_v + area_v, origin_s), math.inf
    first = max(math.floor((time_s - origin_s) / period_s) - 1, 0)
    edges = (
        (level_v, origin_s + pulse * period_s + delay_s)
        for pulse in range(first, first + 4 if signal.count is None else signal.count)
        for level_v, delay_s in ((signal.low_v, 0.0), (signal.high_v, width_s))
    )
    level_v, edge_s = next((edge for edge in edges if edge[1] > time_s), (signal.low_v, math.inf))
    return Tones(np.zeros(0), np.zeros(0, complex), level_v), edge_s


class SimulatedAmplifier:
    """One board of an `AmplifierModel`, at rest until time 0, when it takes sample 0.

    Changes and conversions must each come in order of time, and a change cannot precede a sample
    that has already been converted. Changes are queued until a conversion needs them.
    """

    def __init__(self, truth: AmplifierTruth, seed: int) -> None:
        self.model = model = truth.model
        self.crystal = Crystal(0.0, truth.clock_error_ppm, model.rate_hz)
        self._truth = truth
        self._chain = _AnalogChain(truth)
        self._sampler = Sampler(self.crystal, model.sinc_order, model.channels)
        self._curve = Nonlinearity(truth.thd_percent, truth.second_harmonic, truth.thd_vpp / 2)
        rng = random_stream(seed, "amplifier noise")
        self._noise = FirNoise(self._noise_spectrum(), model.channels, rng)
        self._latest = _Inputs()
        self._pending = deque([(0.0, self._latest)])
        self._next_edge_s = math.inf
        self._delay_line = DelayLine(truth.late_samples)
        self._converted = 0

    def connect(self, time_s: float, signal: Signal | None, contacts: frozenset[int]) -> None:
        """Set the signal at the attenuator's input and the closed relays, from `time_s` on."""
        self._schedule(time_s, replace(self._latest, signal=signal, contacts=contacts))

    def select_input(self, time_s: float, selection: InputSelection) -> None:
        self._schedule(time_s, replace(self._latest, selection=selection))

    def convert(self, first: int, count: int) -> NDArray[np.int32]:
        """Return the counts of `count` samples from number `first` on, as samples by channels."""
        truth, model = self._truth, self.model
        earlier = min(self._delay_line.depth, first - self._converted)
        self._converted = first + count
        first, count = first - earlier, count + earlier
        noise_uv, hum_v = self._noise.draw(count), np.zeros((count, model.channels))

        def finish(start: int, stop: int) -> None:
            """Give these rows the noise level and the hum of the circuit that is now in effect."""
            noise_uv[start:stop] *= self._noise_rms_uv
            if truth.bench.hum and self._hum_v is not None:
                times_s = (
                    np.arange(first + start, first + stop, dtype=np.float64) * self.crystal.step_s
                )
                hum_v[start:stop] = truth.bench.hum.volts(times_s, self._hum_v)

        done = 0
        while (time_s := self._next_change_s) < math.inf and (
            row := self.crystal.samples_before(time_s) - first
        ) < count:
            if row > done:
                finish(done, row)
                done = row
            self._sampler.append(self._apply_change(time_s), first)
        finish(done, count)
        gain = truth.gain / model.gain * truth.polarity
        volts = self._curve.apply(self._sampler.read(first, count) + hum_v, gain)
        level_uv = np.clip(volts * 1e6 + truth.offset_uv + noise_uv, -truth.clip_uv, truth.clip_uv)
        limit = 1 << model.bits - 1
        counts = np.clip(np.rint(level_uv / model.uv_per_count), -limit, limit - 1)
        return self._delay_line(np.asarray(counts, np.int32))[earlier:]

    def _schedule(self, time_s: float, inputs: _Inputs) -> None:
        if inputs != self._latest:
            if self._pending and self._pending[-1][0] == time_s:
                self._pending.pop()  # only the last of simultaneous changes matters
            self._latest = inputs
            self._pending.append((time_s, inputs))

    @property
    def _next_change_s(self) -> float:
        return min(self._pending[0][0] if self._pending else math.inf, self._next_edge_s)

    def _apply_change(self, time_s: float) -> ExponentialSum:
        """Apply the change of inputs or the pulse edge that is due at `time_s`."""
        if self._pending and self._pending[0][0] == time_s:
            self._wire(self._pending.popleft()[1])
        spans = [_until_next_edge(drive.signal, time_s) for drive in self._drives]
        self._next_edge_s = min((edge_s for _, edge_s in spans), default=math.inf)
        drives = [(tones, drive) for (tones, _), drive in zip(spans, self._drives, strict=True)]
        return self._chain.change(time_s, self._source_s, drives, self._connected)

    def _wire(self, inputs: _Inputs) -> None:
        truth, model, zeros = self._truth, self.model, np.zeros(self.model.channels)
        sources = pin_sources(truth, inputs.signal, inputs.contacts, differential=True)
        self._source_s: Floats = sources.ohms * sources.farads
        self._connected: bool = inputs.selection is InputSelection.NORMAL
        self._drives: list[Drive] = [
            replace(drive, direct=drive.direct * self._connected) for drive in sources.drives
        ]
        if sources.thermal_emf_v.any():
            self._drives.append(Drive(_ONE_VOLT, sources.thermal_emf_v, zeros))
        self._hum_v: Complexes | None = None
        if truth.bench.hum and sources.hum_v is not None and self._connected:
            self._hum_v = sources.hum_v * self._input_gain(truth.bench.hum.frequencies_hz)
        if inputs.selection is InputSelection.TEST:
            period_s, peak_v = self.crystal.tick_s * 1e6 / model.test_hz, model.test_vpp / 2
            square = PulseTrain(period_s, period_s / 2, -peak_v, peak_v)
            self._drives.append(Drive(square, zeros, zeros + 1))
        self._noise_rms_uv: Floats = truth.noise_uv
        if self._connected and truth.series_relay in inputs.contacts:
            hz = np.geomspace(1e-4, 1e7, 2000)
            passed = self._power_gain(hz) / (1 + (2 * np.pi * np.outer(hz, self._source_s)) ** 2)
            thermal_v = np.sqrt(FOUR_KT * sources.ohms * np.trapezoid(passed, hz, axis=0))
            self._noise_rms_uv = np.hypot(truth.noise_uv, thermal_v * 1e6)

    def _input_gain(self, hz: Floats) -> Complexes:
        """Return the gain from behind the source's resistance, as frequencies by channels."""
        cycles = hz * self.crystal.step_s
        sinc = (np.sinc(cycles) * turns(-cycles / 2)) ** self.model.sinc_order
        source = 1 + 2j * np.pi * np.outer(hz, self._source_s)
        return np.asarray(self._chain.response(hz) * sinc[:, None] / source)

    def _power_gain(self, hz: Floats) -> Floats:
        """Return the power gain of the analog and sinc filters, as frequencies by channels."""
        sinc = np.sinc(hz / self.model.rate_hz) ** self.model.sinc_order
        return np.asarray(np.abs(self._chain.response(hz) * sinc[:, None]) ** 2)

    def _noise_spectrum(self) -> Floats:
        """Return the sampled spectrum of white noise that has passed the model's filters."""
        model = self.model
        hz = np.abs(np.linspace(0, 0.5, _NOISE_BINS)[:, None] + np.arange(-8, 9)) * model.rate_hz
        power = np.sinc(hz / model.rate_hz) ** (2 * model.sinc_order)
        if model.high_pass:
            power *= 1 - 1 / (1 + (hz / model.high_pass.cutoff_hz) ** (2 * model.high_pass.order))
        if model.low_pass:
            power /= 1 + (hz / model.low_pass.cutoff_hz) ** (2 * model.low_pass.order)
        return np.asarray(power.sum(axis=1) + np.finfo(float).tiny)
