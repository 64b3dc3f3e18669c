"""The true values of a simulated board and its bench. The rig never reads them; tests do."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wbsn.hil.sim.bench_effects import BenchEffects, draw_bench_effects
from wbsn.hil.sim.faults import Faults
from wbsn.hil.sim.frontend.noise_and_distortion import Nonlinearity
from wbsn.hil.sim.frontend.registers import CHANNELS, NOMINAL_GAIN, NOMINAL_RATE_HZ, VOLTS_PER_COUNT
from wbsn.hil.sim.rng import Floats, draw_spread, random_stream
from wbsn.protocol.rhd2132 import CHIP_ID

# The nominal values, which the bench file states.
ATTENUATOR_RATIO = 1000.0
RATIO_UNCERTAINTY_PERCENT = 0.1  # expanded, k = 2
ATTENUATOR_OHMS = 10_000.0
COMMON_RATIO = 20.0
LINE_OHMS = 1000.0
SERIES_OHMS = 10e6
SERIES_PF = 1.0  # across each series resistor
STRAY_PF = 4.0
BATTERY_MAH = 360.0  # three hours
RAILS = {"tx": (1, 5.0, 0.1), "rx1": (2, 3.3, 0.1), "unit": (3, 3.7, 0.5)}  # channel, V, limit A
SYNC_UNITS = ("tx", "rx1", "rx2", "rx3")  # in the order of the scope's probes

CRYSTAL_PPM = 50.0
_BAND_HZ = {"eeg": (0.094529, 499.94), "emg": (9.924, 499.94)}  # as the registers select them
_EMG_FROM_HZ = 1.0  # a high-pass above this counts as the EMG band
_THD_PEAK_V = 4e-3  # THD is stated at 8 mVpp
_GAIN_PEAK_V = 1e-3  # gain is stated at 2 mVpp
_HALF_RISE = 2.1351  # a third-order Butterworth's step response is 1/2 at this multiple of 1 / ω
_HARMONICS = 6  # the highest that THD counts


@dataclass(frozen=True, eq=False)
class RadioTruth:
    """The radio's true values. An array holds one value for each receiver."""

    latency_us: Floats  # the mean
    own_jitter_us: Floats
    miss_percent: Floats
    shared_jitter_us: float = 1.5  # the transmitter's, which moves all receivers together

    @property
    def jitter_us(self) -> Floats:
        return np.hypot(self.own_jitter_us, self.shared_jitter_us)


@dataclass(frozen=True, eq=False)
class FrontEndTruth:
    """The true values that every simulated amplifier and its fixture have, with faults applied.

    An array holds one value for each channel, with channel 1 at index 0.
    """

    gain: Floats  # V/V in the pass band
    noise_uv: Floats  # RMS at the nominal scale
    offset_uv: Floats
    thd_percent: Floats  # in the pass band
    second_harmonic: Floats  # its amplitude as a signed fraction of the THD; the rest is the third
    cmrr_db: Floats
    common_sign: Floats  # the polarity of the common-mode leakage
    crosstalk_db: Floats  # between a channel and the next in either direction, so one value fewer
    capacitance_pf: Floats
    clock_error_ppm: float
    attenuator_ratio: float
    stuck_relays: frozenset[int]  # welded shut, counted from 0
    bench: BenchEffects
    faults: Faults

    @property
    def channels(self) -> int:
        return len(self.gain)

    @cached_property
    def polarity(self) -> Floats:
        """1 for each channel, or -1 if it is inverted."""
        inverted = list(self.faults.by_index("invert"))
        return np.where(np.isin(np.arange(self.channels), inverted), -1.0, 1.0)

    @cached_property
    def clip_uv(self) -> Floats:
        """The level at which a fault clips each channel, or infinity."""
        return with_faults(np.full(self.channels, np.inf), self.faults, "clip") * 1e3

    @cached_property
    def late_samples(self) -> Floats:
        return with_faults(np.zeros(self.channels), self.faults, "late")

    @cached_property
    def neighbour_leakage_db(self) -> Floats:
        """The leakage into each channel, as rows from the previous and from the next channel."""
        padded = np.pad(self.crosstalk_db, 1, constant_values=-np.inf)
        rows = np.stack([padded[:-1], padded[1:]])
        for index, leak_db in self.faults.by_index("leak").items():
            rows[np.isfinite(rows[:, index]), index] = leak_db
        return rows

    # The fixture has one relay for each input, followed by these.
    @property
    def common_relay(self) -> int:
        return self.channels

    @property
    def series_relay(self) -> int:
        return self.channels + 1


@dataclass(frozen=True, eq=False)
class Truth(FrontEndTruth):
    """The true values of the sensor unit and its bench.

    `gain` is that at 2 mVpp, `thd_percent` that at 8 mVpp and `noise_uv` that of the EEG band.
    They leave out clipping and the filters; the methods include them. A band is "eeg" or "emg".
    """

    cutoff_errors: Floats  # rows for the low and high cutoff, as factors on the registers' values
    sync_clock_ppm: dict[str, float]
    radio: RadioTruth
    supply_amps: dict[str, float]
    unplugged_probes: frozenset[int]
    battery_v: float  # as the unit reports it on the nominal rail, which it follows in proportion
    rssi_dbm: int
    chip_id: int
    firmware: str
    sync_input: str  # "healthy", "dead" or "inverted"

    @property
    def sync_relay(self) -> int:
        return self.channels + 2

    def cutoffs_hz(self, low_hz: float, high_hz: float) -> tuple[Floats, Floats]:
        """Return every channel's low and high cutoff when the registers select these."""
        low, high = self.cutoff_errors * [[low_hz], [high_hz]]
        return with_faults(low, self.faults, "low-corner"), with_faults(
            high, self.faults, "high-corner"
        )

    def cutoff_low_hz(self, band: str) -> Floats:
        """Return the high-pass cutoff of every channel in the band "eeg" or "emg"."""
        return self.cutoffs_hz(*_BAND_HZ[band.lower()])[0]

    def cutoff_high_hz(self, band: str) -> Floats:
        """Return the low-pass cutoff of every channel in the band "eeg" or "emg"."""
        return self.cutoffs_hz(*_BAND_HZ[band.lower()])[1]

    def noise_above_uv(self, low_hz: float) -> Floats:
        """Return every channel's own RMS noise when the registers select this high-pass."""
        if low_hz < _EMG_FROM_HZ:
            return self.noise_uv
        return with_faults(self.noise_uv.copy(), self.faults, "emg-noise")

    def band_noise_uv(self, band: str) -> Floats:
        """Return every channel's RMS noise in a band, with the ADC's rounding and without hum."""
        own_uv = self.noise_above_uv(_BAND_HZ[band.lower()][0])
        return np.asarray(np.hypot(own_uv, VOLTS_PER_COUNT * 1e6 / np.sqrt(12)))

    def amplify(self, volts: Floats, noise_v: Floats | float = 0.0) -> Floats:
        """Return what the ADC sees of the filters' output, as input-referred volts by channel."""
        curve, gain = self._transfer
        volts = curve.apply(volts, gain)
        volts += noise_v + self.offset_uv * 1e-6
        if self.faults.of("clip"):
            np.clip(volts, -self.clip_uv * 1e-6, self.clip_uv * 1e-6, out=volts)
        return volts

    @cached_property
    def _transfer(self) -> tuple[Nonlinearity, Floats]:
        curve = Nonlinearity(self.thd_percent, self.second_harmonic, _THD_PEAK_V)
        return curve, self.gain / NOMINAL_GAIN / curve.compression(_GAIN_PEAK_V) * self.polarity

    def harmonics_uv(self, input_vpp: float, hz: float, band: str) -> Floats:
        """Return the recorded peaks of a pure sine's harmonics 1 to 6, as rows by channels."""
        low_hz, high_hz = self.cutoffs_hz(*_BAND_HZ[band.lower()])
        passed = ((1 + (low_hz / hz) ** 2) * (1 + (hz / high_hz) ** 6)) ** -0.5
        sine = np.sin(2 * np.pi * np.arange(1024) / 1024)
        volts = self.amplify(np.outer(sine, passed * input_vpp / 2))
        volts = np.clip(volts, -32768 * VOLTS_PER_COUNT, 32767 * VOLTS_PER_COUNT)
        return np.asarray(np.abs(np.fft.rfft(volts, axis=0)[1 : _HARMONICS + 1]) * 2e6 / len(sine))

    def thd_percent_at(self, input_vpp: float, hz: float, band: str) -> Floats:
        """Return every channel's THD for a pure sine, with its offset, clipping and the rails."""
        peaks_uv = self.harmonics_uv(input_vpp, hz, band)
        return np.asarray(100 * np.linalg.norm(peaks_uv[1:], axis=0) / peaks_uv[0])

    def snr_db(self, input_vpp: float, hz: float, band: str) -> Floats:
        """Return every channel's ratio of a sine's fundamental to its noise, without hum."""
        rms_uv = self.harmonics_uv(input_vpp, hz, band)[0] / np.sqrt(2)
        return np.asarray(20 * np.log10(rms_uv / self.band_noise_uv(band)))

    def group_delay_us(self, hz: float, band: str) -> Floats:
        """Return every channel's group delay, counted to the time of its own conversion."""
        low_hz, high_hz = self.cutoffs_hz(*_BAND_HZ[band.lower()])
        x = hz / high_hz
        cycles_s = low_hz / (low_hz**2 + hz**2) + (2 + x**2 + 2 * x**4) / (1 + x**6) / high_hz
        return np.asarray(cycles_s / (2 * np.pi) * 1e6 + self._late_us)

    @property
    def trigger_offset_us(self) -> Floats:
        """The time from the half-way point of each channel's step to the digital input's rise.

        It holds for the EEG band, and is NaN if the digital input is dead or inverted.
        """
        if self.sync_input != "healthy":
            return np.full(self.channels, np.nan)
        rise_us = self.radio.latency_us[0] + self.faults.value("trigger-delay", 0) * 1e3
        half_way_us = _HALF_RISE / (2 * np.pi * self.cutoff_high_hz("eeg")) * 1e6
        return np.asarray(rise_us - half_way_us - self._late_us)

    @property
    def _late_us(self) -> Floats:
        return self.late_samples * 1e6 / NOMINAL_RATE_HZ


def draw_truth(unit_seed: int, faults: Faults, ordinary: bool = False) -> Truth:
    """Draw a sensor unit and its bench, and apply the faults."""

    def each(name: str, mean: float, sd: float, count: int = CHANNELS) -> Floats:
        rng = random_stream(unit_seed, name)
        return with_faults(draw_spread(rng, mean, sd, count, truncated=not ordinary), faults, name)

    def whole_board(name: str, mean: float, sd: float) -> float:
        return faults.value(name, float(each(name, mean, sd * ordinary, 1)[0]))

    rng = random_stream(unit_seed, "board")
    crystals_ppm = rng.uniform(-CRYSTAL_PPM, CRYSTAL_PPM, 1 + len(SYNC_UNITS)).tolist()
    signs = rng.choice([-1.0, 1.0], (2, CHANNELS))
    any_input = int(rng.integers(CHANNELS)) + 1
    amps = np.array([6.5e-3, 6.5e-3, 0.12]) * each("current", 1, 0.03, len(RAILS))
    amps[list(RAILS).index("unit")] *= faults.value("current", 1.0)
    return Truth(
        gain=each("gain", NOMINAL_GAIN * whole_board("shared gain", 1.0, 0.0015), 1.0),
        noise_uv=each("noise", 2.0, 0.2),
        offset_uv=each("offset", 0.0, 30.0),
        thd_percent=each("distortion", 0.2, 0.025),
        second_harmonic=signs[0] * each("second harmonic", 0.4, 0.05),
        cmrr_db=each("cmrr", 82.0, 1.5),
        common_sign=signs[1],
        crosstalk_db=each("crosstalk", -68.0, 1.0, CHANNELS - 1),
        capacitance_pf=each("capacitance", 12.0, 0.3),
        cutoff_errors=np.stack([each("low", 1.0, 0.015), each("high", 1.0, 0.01)]),
        clock_error_ppm=faults.value("clock", crystals_ppm[0]),
        sync_clock_ppm=dict(zip(SYNC_UNITS, crystals_ppm[1:], strict=True)),
        radio=draw_radio(unit_seed, faults, len(SYNC_UNITS) - 1, ordinary),
        attenuator_ratio=draw_attenuator_ratio(unit_seed, ATTENUATOR_RATIO),
        supply_amps=dict(zip(RAILS, amps.tolist(), strict=True)),
        stuck_relays=frozenset((f.channel or any_input) - 1 for f in faults.of("relay-stuck")),
        unplugged_probes=frozenset(f.channel for f in faults.of("scope-unplugged") if f.channel),
        battery_v=whole_board("battery", RAILS["unit"][1], 0.03),
        rssi_dbm=round(whole_board("rssi", -50.0, 5.0)),
        chip_id=int(faults.value("chip-id", CHIP_ID)),
        firmware=faults.text("firmware", "simulator"),
        sync_input=faults.text("sync-input", "healthy"),
        bench=draw_bench_effects(unit_seed, faults, CHANNELS, ordinary),
        faults=faults,
    )


def draw_attenuator_ratio(unit_seed: int, nominal: float) -> float:
    """Draw the true ratio. It lies within the uncertainty that the bench file states."""
    sd = RATIO_UNCERTAINTY_PERCENT / 100 / 3
    return nominal * (1 + float(draw_spread(random_stream(unit_seed, "attenuator"), 0, sd, 1)[0]))


def draw_radio(
    unit_seed: int, faults: Faults, receivers: int, ordinary: bool = False
) -> RadioTruth:
    """Draw the radio's latencies, and apply the faults."""
    # If truncated, ±0.9 µs fixed and ±3 × 0.35 µs on each pulse keep two receivers within 4 µs.
    rng = random_stream(unit_seed, "latency")
    latency_us = draw_spread(rng, 400.0, 0.3, receivers, truncated=not ordinary)
    own_jitter_us = np.full(receivers, 0.35)
    for index, more_us in faults.by_index("sync-delay").items():
        latency_us[index] += more_us
    for index, total_us in faults.by_index("sync-jitter").items():
        own_jitter_us[index] = max(total_us**2 - RadioTruth.shared_jitter_us**2, 0.0) ** 0.5
    misses = [faults.value("sync-miss", 0.0, index + 1) for index in range(receivers)]
    return RadioTruth(latency_us, own_jitter_us, np.array(misses))


def with_faults(values: Floats, faults: Faults, kind: str) -> Floats:
    """Overwrite the values of the channels that have a fault of this kind, and return the array."""
    for index, value in faults.by_index(kind).items():
        values[index] = value
    return values
