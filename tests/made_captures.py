"""Captures made from noise and sines alone, for testing the signal monitor without a simulator."""

from dataclasses import dataclass, field

import numpy as np

from wbsn.hil.dut import Mode
from wbsn.hil.rig.captures import Capture, Stimulus
from wbsn.host.recording import Channel, Gap, Recording

MULTISINE_HZ = (3.0, 7.0, 12.0, 25.0, 52.0, 105.0, 212.0, 309.0, 408.0, 504.0, 605.0, 697.0)
_HUM_HARMONICS = {1: 1.0, 2: 0.03, 3: 0.25, 5: 0.12, 7: 0.06}


@dataclass
class MadeBoard:
    """A healthy amplifier with coloured and 1/f noise, on a bench with drifting, uneven hum."""

    seed: int = 0
    channels: int = 32
    rate_hz: float = 2048.0
    noise_uv: float = 2.0
    step_uv: float = 0.195
    bits: int = 16
    low_hz: float = 0.1
    hum_uv: float = 0.0
    mains_hz: float = 50.03
    offset_uv: float = 100.0
    drift_uv_s: float = 0.0
    index: int = field(default=0, init=False)

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        count = self.channels
        self.levels = self.noise_uv * rng.lognormal(0, 0.1, count)
        self.corners_hz = 5 * rng.lognormal(0, 0.5, count)
        self.gains = rng.normal(1, 0.005, count)
        self.offsets = rng.normal(0, self.offset_uv, count)
        self.drifts = rng.normal(0, self.drift_uv_s, count)
        self.pickup = rng.lognormal(0, 0.3, count) * np.exp(1j * rng.normal(0, 0.4, count))
        self.clock = 1 + rng.normal(0, 30e-6)
        self.mode = Mode(
            band="eeg",
            rate_hz=self.rate_hz,
            gain=1,
            range_vpp=self.step_uv * 2**self.bits * 1e-6,
            low_hz=self.low_hz,
            high_hz=self.rate_hz / 4,
            channels=count,
            bits=self.bits,
            filters=None if self.low_hz else (),
        )

    def noise(self, count):
        hz = np.fft.rfftfreq(2 * count, 1 / self.rate_hz)[:, None]
        power = (1 + self.corners_hz / np.maximum(hz, 0.1)) / (1 + (4 * hz / self.rate_hz) ** 6)
        white = self.rng.standard_normal((len(hz), 2 * self.channels)).view(complex)
        shaped = np.fft.irfft(white * np.sqrt((1.6 * power + 0.15) * count), axis=0)
        return shaped[:count] * self.levels

    def hum(self, times_s):
        turns = self.mains_hz * times_s + 0.1 * np.sin(times_s / 6)  # it wanders by ±0.017 Hz
        level = self.hum_uv * 2**0.5 * (1 + 0.05 * np.sin(times_s / 2))
        return sum(
            share
            * np.real(
                np.outer(
                    level * np.exp(2j * np.pi * n * turns),
                    self.pickup ** (n == 1) * abs(self.pickup) ** (n > 1),
                )
            )
            for n, share in _HUM_HARMONICS.items()
        )

    def capture(self, seconds, lines_hz=(), peak_uv=0.0, change=None, lost=None, **stimulus):
        """Return a capture. `change` edits its samples in µV, in place, before they are rounded."""
        count = round(seconds * self.rate_hz)
        times_s = (self.index + np.arange(count)) / self.rate_hz
        self.own_noise = self.noise(count)
        values = self.own_noise + self.offsets + np.outer(times_s, self.drifts)
        if self.hum_uv:
            values += self.hum(times_s)
        played = None
        if lines_hz:
            driven = np.isin(1 + np.arange(self.channels), stimulus.get("driven") or range(999))
            skew = np.exp(
                2j
                * np.pi
                * np.outer(lines_hz, np.arange(self.channels))
                / self.channels
                / self.rate_hz
            )
            phases = np.outer(times_s * self.clock, lines_hz) + self.rng.random(len(lines_hz))
            wave = np.real(np.exp(2j * np.pi * phases) @ skew) / len(lines_hz) ** 0.7
            values += (
                peak_uv * (wave - 0.003 * wave**3 * (peak_uv / 4000) ** 2) * self.gains * driven
            )
            many = len(lines_hz) > 2
            known = {"kind": "arbitrary", "lines_hz": lines_hz} if many else {"kind": "sine"}
            played = Stimulus(
                frequencies_hz=(1 / seconds,) if many else lines_hz,
                asked_vpp=2e-6 * peak_uv,
                vpp=2e-6 * peak_uv,
                level_percent={},
                flatness_percent=0,
                thd_percent=0.04,
                timebase_ppm=0,
                **known | stimulus,
            )
        if change:
            change(values)
        rails = -(2 ** (self.bits - 1)), 2 ** (self.bits - 1) - 1
        counts, gaps = np.rint(values / self.step_uv).clip(*rails).astype(np.int32), ()
        if lost:
            counts, gaps = np.delete(counts, lost, axis=0), (Gap(lost.start, len(lost), "lost"),)
        channels = tuple(
            Channel(str(n + 1), "uV", self.step_uv, rails=rails) for n in range(self.channels)
        )
        details = {"first_index": self.index, "samples_per_frame": 8}
        self.index += count + 40
        recording = Recording("made", channels, counts, self.rate_hz, gaps, details=details)
        return Capture(recording=recording, front_end=self.mode, stimulus=played)

    def production(self):
        """Yield captures like those of the production plan, slowed down at a low sample rate."""
        scale = min(self.rate_hz / 2048, 1)
        for _ in range(7):
            driven = tuple((1 + np.flatnonzero(self.rng.random(self.channels) < 0.45)).tolist())
            yield self.capture(0.06 / scale, (230 * scale,), 2000, driven=driven or (1,))
        yield self.capture(4 / scale)
        for seconds, hz, peak_uv in ((1, 40, 1000), (0.5, 40, 4000), (0.15, 37, 4000)):
            yield self.capture(seconds / scale, (hz * scale,), peak_uv)
        for seconds, step in ((1, 1), (0.5, 2)):
            lines_hz = tuple(round(hz / step + 0.1) * step * scale for hz in MULTISINE_HZ)
            yield self.capture(seconds / scale, lines_hz, 3000)
        yield self.capture(0.4 / scale, (55 * scale,), 4, common=True)
