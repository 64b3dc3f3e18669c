"""The interface of each instrument role, and the values that pass through it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from wbsn.errors import RigError
from wbsn.hil.config.bench import MAX_CHANNELS

ALL_INPUTS = frozenset(range(1, MAX_CHANNELS + 1))  # in a routing: as many as the device has


class Unsupported(RigError):
    """The bench cannot do what a step needs. The message says what is missing."""


@dataclass(frozen=True)
class Sine:
    """A sine wave, centred on 0 V."""

    frequency_hz: float
    vpp: float


@dataclass(frozen=True)
class TwoTone:
    """Two equal tones whose envelope spans `vpp`."""

    frequencies_hz: tuple[float, float]
    vpp: float


@dataclass(frozen=True, eq=False)
class Arbitrary:
    """One period of a repeating waveform. `shape` lies in -1..1, which spans `vpp`."""

    shape: NDArray[np.float64]
    period_s: float
    vpp: float


@dataclass(frozen=True)
class Pulses:
    """Pulses from 0 V up to `vpp`."""

    period_s: float
    width_s: float
    vpp: float


Waveform = Sine | TwoTone | Arbitrary | Pulses


@dataclass(frozen=True)
class GeneratorSpec:
    """Data-sheet limits, into a high impedance. A bench file can override them."""

    min_vpp: float
    max_vpp: float
    level_percent: float
    level_floor_vpp: float
    thd_percent: float
    timebase_ppm: float
    output_ohms: float = 50.0
    coupling_hz: float = 0.0  # an upper limit on the cutoff frequency of its AC coupling
    has_volume_control: bool = False  # if so, its volts are nominal until something measures them


@dataclass(frozen=True)
class Reading:
    """A value from a meter or a supply."""

    value: float
    tolerance: float  # the data sheet's limit of error, in the value's unit


@dataclass(frozen=True)
class SweepRequest:
    """A request for `count` windows around the rising edges of `trigger_channel`.

    The edges come every `period_s`.
    """

    channels: tuple[int, ...]
    trigger_channel: int
    high_v: float  # the logic level, which sets the range and the trigger level
    before_s: float
    after_s: float
    interval_s: float  # the longest acceptable sample interval
    count: int
    period_s: float


@dataclass(frozen=True, eq=False)
class Sweeps:
    """The windows that a scope captured for a `SweepRequest`."""

    volts: NDArray[np.float32]  # sweep by point by channel, in the request's channel order
    start_s: float  # of the first point, from its trigger, to within one interval
    interval_s: float
    trigger_times_s: NDArray[np.float64] | None  # None unless the sweeps share one time base
    timebase_ppm: float


@dataclass(frozen=True)
class Routing:
    """A state of the fixture. The default, all relays open, puts every input on the reference."""

    driven: frozenset[int] = frozenset()  # inputs, from 1, that carry the signal
    common: bool = False  # the reference, and every input on it, carries the attenuator's tap
    series: bool = False  # the known impedance is in series with every input
    sync: bool = False  # the generator also feeds the sync transmitter's input


class Instrument(ABC):
    """The base of all roles. Every call has a deadline, and raises RigError on a failure."""

    identity: str

    @abstractmethod
    def close(self) -> None:
        """Turn the outputs off if the instrument still answers, and disconnect. Never raises."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Generator(Instrument):
    """A signal generator."""

    spec: GeneratorSpec

    @abstractmethod
    def check(self, waveform: Waveform) -> None:
        """Raise Unsupported if this model cannot play the waveform. Sends nothing."""

    @abstractmethod
    def play(self, waveform: Waveform) -> None:
        """Play the waveform, and return once the settings are verified. Levels are into high-Z."""

    @abstractmethod
    def off(self) -> None: ...

    def prepare(self, waveform: Waveform) -> None:
        """Turn the output off. A driver may also load the waveform, to make `play` quicker."""
        self.off()

    def begin_off(self) -> None:
        """Like `off`, but a driver need not wait for the instrument's confirmation."""
        self.off()

    def require_unbroken(self) -> None:
        """Raise RigError if the waveform has had a gap since `play` returned."""


class Meter(Instrument):
    """A multimeter."""

    @abstractmethod
    def start_ac_volts(self, expected_vrms: float, frequency_hz: float) -> None:
        """Start a reading and return at once, so that a capture can run at the same time."""

    @abstractmethod
    def fetch_ac_volts(self) -> Reading:
        """Return the RMS voltage of the started reading, which is infinite on overload."""

    @abstractmethod
    def dc_amps(self, max_a: float) -> Reading: ...


class Scope(Instrument):
    """An oscilloscope."""

    @abstractmethod
    def arm(self, request: SweepRequest) -> None:
        """Set the scope up, and return once it is waiting for a trigger."""

    @abstractmethod
    def collect(self) -> Sweeps:
        """Return the requested sweeps. Pulses must continue, since the scope may be re-armed."""


class Supply(Instrument):
    """A power supply with numbered channels."""

    @abstractmethod
    def power(self, channel: int, volts: float, limit_a: float) -> None: ...

    @abstractmethod
    def off(self, channel: int) -> None: ...

    @abstractmethod
    def volts(self, channel: int) -> Reading: ...

    @abstractmethod
    def amps(self, channel: int) -> Reading: ...


class Fixture(Instrument):
    """The switching between the stimulus and the inputs of the device under test."""

    by_hand = False  # whether an operator has to make each routing
    inputs = 32  # how many are in use, counted from the first

    def use_inputs(self, count: int) -> None:
        """Serve a device with `count` channels, or raise InputError if there are too many."""
        self.inputs = count

    def forget_state(self) -> None:
        """Make the next routing command every relay, in case a command was lost."""

    @abstractmethod
    def check(self, routing: Routing) -> None:
        """Raise Unsupported if this fixture cannot make the routing. Sends nothing."""

    @abstractmethod
    def route(self, routing: Routing) -> None:
        """Make the routing, and return once the contacts have settled."""
