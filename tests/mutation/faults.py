"""Faults that the proxy injects, composed of an effect, its channels, its timing and its band.

    Fault(Clip(3500), [7])                              channel 7 always clips at ±3.5 mV
    Fault(Zero(), [7], Every(1, length_s=0.02))         it drops out for 20 ms each second
    Fault(Noise(20), band="emg")                        all channels are noisy in one band

Channels count from 1. Every effect is a pure function of the unit's samples and their indices.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal, special

from wbsn.hil.sim.rng import IndexedDraws
from wbsn.protocol import Hello, Register, Status

CHANNELS = 32
ALL = tuple(range(1, CHANNELS + 1))
DIGITAL = (CHANNELS + 1,)  # the digital input is the column after the analog ones
WHOLE_SAMPLE = ALL + DIGITAL

_CHIP_ID_REGISTER = 63
_SINC_HALF_WIDTH = 16
_NOISE_TAPS = 129


@dataclass(frozen=True)
class StreamInfo:
    """What a fault may know about a stream. Row 0 is the first sample that the host gets."""

    first_index: int
    streamed_before: int  # the samples in all earlier streams
    rate_hz: float
    uv_per_count: float


# Timings. `age` gives each row's samples since its event began, and is negative between events.
# `events` counts the events that have begun after row 0, up to and including each row.


@dataclass(frozen=True)
class Always:
    def age(self, stream, rows):
        return np.maximum(rows, 0)

    def events(self, stream, rows):
        raise ValueError("a repeat or a skip needs a timing of Every or Once")


@dataclass(frozen=True)
class Every:
    """Periodic events, locked to the sample counter. Each lasts at least one sample."""

    period_s: float
    length_s: float = 0.0
    phase_s: float = 0.0

    def age(self, stream, rows):
        age = self._cycles(stream, rows)[1].astype(int)
        return np.where(age < max(round(self.length_s * stream.rate_hz), 1), age, -1)

    def events(self, stream, rows):
        cycles = self._cycles(stream, np.maximum(rows, 0))[0]
        return (cycles - self._cycles(stream, 0)[0]).astype(int)

    def _cycles(self, stream, rows):
        since = stream.first_index + rows - round(self.phase_s * stream.rate_hz)
        return np.divmod(since, self.period_s * stream.rate_hz)


@dataclass(frozen=True)
class Once:
    """One event, after `at_s` of streamed signal, so that it cannot fall between two captures.

    It lasts at least one sample. It ends with its capture, unless its length is infinite.
    """

    at_s: float
    length_s: float = 0.0

    def age(self, stream, rows):
        start = self._row(stream)
        if math.isinf(self.length_s):
            return rows - start
        length = max(round(self.length_s * stream.rate_hz), 1)
        return np.where((start >= 0) & (rows - start < length), rows - start, -1)

    def events(self, stream, rows):
        start = self._row(stream)
        return ((start > 0) & (rows >= start)).astype(int)

    def _row(self, stream):
        return round(self.at_s * stream.rate_hz) - stream.streamed_before


# Effects.


class Effect:
    """A change to samples. `changed` returns new values for the fault's columns, in counts."""

    reads_other_rows = False

    def margins(self, fault, stream, length):
        """Return how many samples it needs before and after a capture of this length."""
        return 0, 0

    def apply(self, fault, stream, read, rows):
        """Return all columns at these consecutive rows. `read` gives them without this fault."""
        values = read(rows)
        active = fault.when.age(stream, rows) >= 0
        if active.any():
            changed = self.changed(fault, stream, rows, values)
            values[:, fault.columns] = np.where(active[:, None], changed, values[:, fault.columns])
        return values


def _uniform(fault, purpose, indices):
    """Return a draw from 0 to 1 for each sample index and each of the fault's channels."""
    keys = (indices[:, None] % 2**32) * 64 + np.array(fault.columns)
    return IndexedDraws(fault.seed, "mutation", purpose)[keys]


def _unquantized(fault, stream, rows, values):
    """Spread each count over its width, or a changed gain would also leave codes missing."""
    return values[:, fault.columns] + _uniform(fault, "dither", stream.first_index + rows) - 0.5


@dataclass(frozen=True)
class Noise(Effect):
    """Adds Gaussian noise, independent between channels, and white unless it has a passband."""

    rms_uv: float
    passband_hz: tuple[float, float] | None = None

    def changed(self, fault, stream, rows, values):
        taps = np.ones(1)
        if self.passband_hz:
            taps = signal.firwin(_NOISE_TAPS, self.passband_hz, pass_zero=False, fs=stream.rate_hz)
        indices = stream.first_index + np.arange(rows[0] - len(taps) + 1, rows[-1] + 1)
        white = special.ndtri(_uniform(fault, "noise", indices).clip(1e-16))
        noise = signal.fftconvolve(white, taps[:, None] / np.linalg.norm(taps), "valid", axes=0)
        return values[:, fault.columns] + noise * self.rms_uv / stream.uv_per_count


@dataclass(frozen=True)
class Line(Effect):
    """Adds a sine, with the same phase on all its channels."""

    peak_uv: float
    frequency_hz: float

    def changed(self, fault, stream, rows, values):
        sine = np.sin(2 * np.pi * self.frequency_hz / stream.rate_hz * (stream.first_index + rows))
        return values[:, fault.columns] + sine[:, None] * self.peak_uv / stream.uv_per_count


@dataclass(frozen=True)
class Offset(Effect):
    uv: float

    def changed(self, fault, stream, rows, values):
        return values[:, fault.columns] + self.uv / stream.uv_per_count


@dataclass(frozen=True)
class Scale(Effect):
    factor: float

    def changed(self, fault, stream, rows, values):
        return _unquantized(fault, stream, rows, values) * self.factor


@dataclass(frozen=True)
class Invert(Effect):
    """Changes the sign of an analog channel, or the level of the digital input."""

    def changed(self, fault, stream, rows, values):
        return np.isin(fault.channels, DIGITAL) - values[:, fault.columns]


@dataclass(frozen=True)
class Zero(Effect):
    def changed(self, fault, stream, rows, values):
        return 0


@dataclass(frozen=True)
class Clip(Effect):
    """Limits the signal to ±`level_uv`, with a flat top or along a hyperbolic tangent."""

    level_uv: float
    soft: bool = False

    def changed(self, fault, stream, rows, values):
        level = self.level_uv / stream.uv_per_count
        if self.soft:
            return level * np.tanh(_unquantized(fault, stream, rows, values) / level)
        return values[:, fault.columns].clip(-level, level)


@dataclass(frozen=True)
class Requantize(Effect):
    """Rounds to multiples of `step` counts."""

    step: int

    def changed(self, fault, stream, rows, values):
        return np.rint(values[:, fault.columns] / self.step) * self.step


@dataclass(frozen=True)
class StuckBit(Effect):
    """Fixes one bit of the two's complement code. Bit 0 of the digital input is its level."""

    bit: int
    level: int = 0

    def changed(self, fault, stream, rows, values):
        words, mask = to_counts(values[:, fault.columns]).view(np.uint16), np.uint16(1 << self.bit)
        return (words | mask if self.level else words & ~mask).view(np.int16)


@dataclass(frozen=True)
class Mix(Effect):
    """Adds some of the channel `distance` away, or at an edge of the one on the other side."""

    db: float
    distance: int = 1

    def changed(self, fault, stream, rows, values):
        leaked = 10 ** (self.db / 20) * values[:, self.sources(fault.columns)]
        return values[:, fault.columns] + leaked

    def sources(self, columns):
        """Return the column that leaks into each of these."""
        sources = np.array(columns) + self.distance
        return np.where((sources >= 0) & (sources < CHANNELS), sources, sources - 2 * self.distance)


@dataclass(frozen=True)
class Delay(Effect):
    """Makes channels late, or early if negative.

    A fraction of a sample is interpolated, which is accurate up to a third of the sample rate.
    """

    samples: float
    reads_other_rows = True

    def margins(self, fault, stream, length):
        lags = self._filter()[0]
        return max(int(lags[-1]), 0), max(-int(lags[0]), 0)

    def apply(self, fault, stream, read, rows):
        lags, taps = self._filter()
        first = rows[0] - max(lags[-1], 0)
        around = read(np.arange(first, rows[-1] + 1 - min(lags[0], 0)))
        values, source = around[rows - first], around[:, fault.columns]
        late = sum(tap * source[rows - first - lag] for lag, tap in zip(lags, taps, strict=True))
        active = fault.when.age(stream, rows)[:, None] >= 0
        values[:, fault.columns] = np.where(active, late, values[:, fault.columns])
        return values

    def _filter(self):
        whole = math.floor(self.samples)
        if whole == self.samples:
            return np.array([whole]), np.ones(1)
        lags = whole + np.arange(1 - _SINC_HALF_WIDTH, _SINC_HALF_WIDTH + 1)
        offsets = lags - self.samples
        taps = np.sinc(offsets) * np.i0(10 * np.sqrt(1 - (offsets / _SINC_HALF_WIDTH) ** 2))
        return lags, taps / taps.sum()


class _Reordering(Effect):
    """An effect that sends the samples of other rows, which `sources` chooses."""

    reads_other_rows = True

    def apply(self, fault, stream, read, rows):
        sources = self.sources(fault.when, stream, rows)
        first = min(sources.min(), rows[0])
        around = read(np.arange(first, max(sources.max(), rows[-1]) + 1))
        values = around[rows - first]
        values[:, fault.columns] = around[:, fault.columns][sources - first]
        return values


@dataclass(frozen=True)
class Hold(_Reordering):
    """Keeps the last value from before each event, and then resumes on time."""

    def sources(self, when, stream, rows):
        age = when.age(stream, rows)
        return np.where(age >= 0, np.maximum(rows - age - 1, 0), rows)


@dataclass(frozen=True)
class Repeat(_Reordering):
    """Sends a sample twice at each event, so the rest is late until `Start` clears the buffer."""

    def sources(self, when, stream, rows):
        return rows - when.events(stream, rows)


@dataclass(frozen=True)
class Skip(_Reordering):
    """Leaves a sample out at each event, so the rest is early until `Start` clears the buffer."""

    def margins(self, fault, stream, length):
        # The request is made before the first index is known, so allow for the worst phase.
        period_s = getattr(fault.when, "period_s", math.inf)
        return 0, int(length / stream.rate_hz / period_s) + 1

    def sources(self, when, stream, rows):
        return rows + when.events(stream, rows)


def to_counts(values):
    """Round to counts, and saturate as the converter does."""
    return np.rint(values).clip(-32768, 32767).astype(np.int16)


# Faults.


@dataclass(frozen=True)
class Fault:
    """An effect on the samples. With a `band`, it acts only while the unit is set to that band."""

    effect: Effect
    channels: tuple[int, ...] = ALL
    when: Always | Every | Once = Always()
    band: str | None = None
    seed: int = 0

    def __post_init__(self):
        object.__setattr__(self, "channels", tuple(map(int, self.channels)))
        if not self.channels or not set(self.channels) <= set(WHOLE_SAMPLE):
            raise ValueError(f"give channels from 1 to {CHANNELS} or DIGITAL, not {self.channels}")
        if self.band not in (None, "eeg", "emg"):
            raise ValueError(f"the band is {self.band!r}; give 'eeg', 'emg' or None")

    @property
    def columns(self):
        return [channel - 1 for channel in self.channels]


@dataclass(frozen=True)
class Misreport:
    """Replaces fields of the unit's `Status` and `Hello`. A chip id also shows in its register."""

    battery_mv: int | None = None
    rssi_dbm: int | None = None
    chip_id: int | None = None
    firmware: str | None = None

    def apply(self, message):
        fields = {}
        if isinstance(message, Status):
            fields = {"battery_mv": self.battery_mv, "rssi_dbm": self.rssi_dbm}
        elif isinstance(message, Hello):
            fields = {"chip_id": self.chip_id, "firmware": self.firmware}
        elif isinstance(message, Register) and message.address == _CHIP_ID_REGISTER:
            fields = {"value": self.chip_id}
        return replace(message, **{key: new for key, new in fields.items() if new is not None})


@dataclass(frozen=True)
class LoseFrame:
    """Loses the first transmission of one data frame, counted from 1 over the whole run."""

    number: int


def bursts(rms_uv, channels, when, **options):
    """Return a fault that adds noise in the amplifier's passband during each event."""
    return Fault(Noise(rms_uv, (20, 500)), channels, when, **options)


def spikes(peak_uv, channels, period_s, phase_s=0.0, **options):
    """Return a fault that adds to one sample in each period."""
    return Fault(Offset(peak_uv), channels, Every(period_s, 0, phase_s), **options)


def step(uv, channels, at_s, **options):
    """Return a fault that shifts the baseline once, for the rest of the run."""
    return Fault(Offset(uv), channels, Once(at_s, math.inf), **options)


DIGITAL_DEAD = Fault(Zero(), DIGITAL)
DIGITAL_STUCK_HIGH = Fault(StuckBit(0, 1), DIGITAL)
DIGITAL_INVERTED = Fault(Invert(), DIGITAL)


def digital_late(samples):
    return Fault(Delay(int(samples)), DIGITAL)


def random_fault(rng):
    """Return a list of one to three different effects on the same channels.

    Each alone would corrupt a recording: it adds at least five times the amplifier's 2 µV of noise,
    or changes a signal in the specified range by several percent. Only effects that show without a
    signal happen once, since the others might fall where there is nothing to change.
    """

    def between(low, high):
        return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")

    def every(length_s):
        period_s = between(0.1, 1)
        return Every(period_s, length_s, round(rng.uniform(0, period_s), 3))

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def recurring():
        return pick(Always(), every(between(0.02, 0.05)))

    def sometimes():
        return pick(recurring(), Once(round(rng.uniform(0.5, 7), 3), between(0.02, 0.2)))

    sign = pick(-1, 1)
    candidates = [
        (Noise(between(10, 100)), sometimes()),
        (Line(between(15, 150), between(5, 480)), sometimes()),
        (Offset(sign * between(40, 400)), pick(every(0), every(between(0.01, 0.05)))),
        (Offset(sign * between(500, 3000)), pick(Always(), sometimes())),
        (Scale(between(1.05, 1.5) ** sign), recurring()),
        (Invert(), recurring()),
        (Delay(pick(1, 2, 5)), recurring()),
        (Hold(), every(between(0.005, 0.05))),
        (Zero(), recurring()),
        (pick(Repeat(), Skip()), every(0)),
        (Clip(between(1000, 4000), pick(False, True)), Always()),
        (Requantize(pick(256, 512)), recurring()),
        (StuckBit(int(rng.integers(7, 14)), pick(0, 1)), recurring()),
        (Mix(-between(10, 30), sign), Always()),
    ]
    channels = sorted(rng.choice(ALL, pick(1, 1, int(rng.integers(2, 9)), CHANNELS), replace=False))
    band, seed = pick(None, None, None, None, "eeg", "emg"), int(rng.integers(2**31))
    chosen = rng.choice(len(candidates), pick(1, 1, 2, 3), replace=False)
    return [Fault(candidates[at][0], channels, candidates[at][1], band, seed) for at in chosen]
