"""The true values of a simulated board and its bench. The rig never reads them; tests do."""

from dataclasses import dataclass

import numpy as np

from wbsn.hil.sim.faults import Faults
from wbsn.hil.sim.frontend.registers import CHANNELS, NOMINAL_GAIN
from wbsn.hil.sim.rng import Floats, draw_spread, random_stream

# The nominal values, which the bench file states.
ATTENUATOR_RATIO = 1000.0
RATIO_UNCERTAINTY_PERCENT = 0.1  # expanded, k = 2
ATTENUATOR_OHMS = 10_000.0
COMMON_RATIO = 20.0
LINE_OHMS = 1000.0
SERIES_OHMS = 10e6
STRAY_PF = 1.0
BATTERY_MAH = 360.0  # three hours
RAILS = {"tx": (1, 5.0, 0.1), "rx1": (2, 3.3, 0.1), "unit": (3, 3.7, 0.5)}  # channel, V, limit A
SYNC_UNITS = ("tx", "rx1", "rx2", "rx3")  # in the order of the scope's probes

CRYSTAL_PPM = 50.0
_BAND_HZ = {"eeg": (0.094529, 499.94), "emg": (9.924, 499.94)}  # as the registers select them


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
    faults: Faults

    @property
    def channels(self) -> int:
        return len(self.gain)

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

    The gain is that at 2 mVpp and the THD that at 8 mVpp. The noise is the same in every band.
    """

    cutoff_errors: Floats  # rows for the low and high cutoff, as factors on the registers' values
    sync_clock_ppm: dict[str, float]
    radio: RadioTruth
    supply_amps: dict[str, float]
    unplugged_probes: frozenset[int]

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


def draw_truth(unit_seed: int, faults: Faults) -> Truth:
    """Draw a sensor unit and its bench, and apply the faults."""

    def each(name: str, mean: float, sd: float, count: int = CHANNELS) -> Floats:
        return with_faults(
            draw_spread(random_stream(unit_seed, name), mean, sd, count), faults, name
        )

    rng = random_stream(unit_seed, "board")
    crystals_ppm = rng.uniform(-CRYSTAL_PPM, CRYSTAL_PPM, 1 + len(SYNC_UNITS)).tolist()
    signs = rng.choice([-1.0, 1.0], (2, CHANNELS))
    any_input = int(rng.integers(CHANNELS)) + 1
    amps = np.array([6.5e-3, 6.5e-3, 0.12]) * each("current", 1, 0.03, len(RAILS))
    return Truth(
        gain=each("gain", NOMINAL_GAIN, 1.0),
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
        radio=draw_radio(unit_seed, faults, receivers=len(SYNC_UNITS) - 1),
        attenuator_ratio=draw_attenuator_ratio(unit_seed, ATTENUATOR_RATIO),
        supply_amps=dict(zip(RAILS, amps.tolist(), strict=True)),
        stuck_relays=frozenset((f.channel or any_input) - 1 for f in faults.of("relay-stuck")),
        unplugged_probes=frozenset(f.channel for f in faults.of("scope-unplugged") if f.channel),
        faults=faults,
    )


def draw_attenuator_ratio(unit_seed: int, nominal: float) -> float:
    """Draw the true ratio. It lies within the uncertainty that the bench file states."""
    sd = RATIO_UNCERTAINTY_PERCENT / 100 / 3
    return nominal * (1 + float(draw_spread(random_stream(unit_seed, "attenuator"), 0, sd, 1)[0]))


def draw_radio(unit_seed: int, faults: Faults, receivers: int) -> RadioTruth:
    """Draw the radio's latencies, and apply the faults."""
    # ±0.9 µs fixed and ±3 × 0.35 µs on each pulse keep any two receivers within 4 µs.
    latency_us = draw_spread(random_stream(unit_seed, "latency"), 400.0, 0.3, receivers)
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
