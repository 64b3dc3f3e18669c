"""Devices with known clocks, made here from first principles and not by the simulator."""

from dataclasses import dataclass

import numpy as np
import pytest

from wbsn.host.alignment.pulses import SyncPulses
from wbsn.host.recording import Channel, Gap, Kind, Recording


@dataclass
class Device:
    """Takes sample n at true time start_s + n / (rate_hz × (1 + ppm / 1e6))."""

    start_s: float
    seconds: float
    ppm: float = 0.0
    rate_hz: float = 2048.0
    name: str = "unit"

    def own_s(self, true_s):
        return (true_s - self.start_s) * (1 + self.ppm / 1e6)

    def true_s(self, own_s):
        return self.start_s + own_s / (1 + self.ppm / 1e6)

    @property
    def sample_times_s(self):
        return self.true_s(np.arange(int(self.seconds * self.rate_hz)) / self.rate_hz)

    def pulses(self, rises_s, blind_s=()):
        own_s = np.sort(self.own_s(np.asarray(rises_s)))
        own_s = own_s[(own_s > 0) & (own_s < self.seconds)]
        for start_s, stop_s in blind_s:
            own_s = own_s[(own_s < start_s) | (own_s > stop_s)]
        times_s = np.unique(np.ceil(own_s * self.rate_hz) - 0.5) / self.rate_hz
        blind_s = np.reshape(blind_s, (-1, 2))
        return SyncPulses(self.name, times_s, (0, self.seconds), 1 / self.rate_hz, blind_s=blind_s)

    def line(self, rises_s, width_s=0.1):
        times_s = self.sample_times_s
        high = np.searchsorted(rises_s, times_s) > np.searchsorted(rises_s + width_s, times_s)
        return high.astype(np.int16)

    def recording(self, rises_s, signal=lambda times_s: 0 * times_s, lost=(), **fields):
        counts = np.column_stack([np.rint(signal(self.sample_times_s)), self.line(rises_s)])
        for start, length in reversed(lost):
            counts = np.delete(counts, slice(start, start + length), axis=0)
        channels = (Channel("1", "uV", 0.2), Channel("sync", kind=Kind.DIGITAL))
        gaps = tuple(Gap(start, length, "dropout") for start, length in lost)
        return Recording(self.name, channels, counts.astype(np.int16), self.rate_hz, gaps, **fields)

    def worst_error_s(self, alignment, reference):
        ends_s = np.array([0, self.seconds])
        return np.abs(alignment.to_reference(ends_s) - reference.own_s(self.true_s(ends_s))).max()


@pytest.fixture(scope="session")
def device():
    return Device


@pytest.fixture(scope="session")
def train():
    def rises_s(rng, count=120, period_s=2.0, variation_s=0.25):
        return np.cumsum(period_s + rng.uniform(-variation_s, variation_s, count)) - period_s

    return rises_s
