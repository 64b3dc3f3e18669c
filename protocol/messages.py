"""Every message of the protocol. Channels count from 0 on the wire.

The class docstrings and field descriptions are copied into docs/protocol.md by `python -m
wbsn.protocol.generate`.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from construct import (
    Bytes,
    Flag,
    Int8sl,
    Int8ul,
    Int16ul,
    Int32ul,
    Int64ul,
    OneOf,
    PrefixedArray,
    this,
)
from numpy.typing import ArrayLike, NDArray

from wbsn.protocol.codes import (
    MAX_SAMPLES_PER_FRAME,
    Band,
    Capability,
    Capacitor,
    DataFlag,
    LogLevel,
    Reason,
    ResetReason,
    Role,
    StreamState,
    SyncMode,
    UnitKind,
)
from wbsn.protocol.fields import Command, Message, Reply, text

# Messages that sensor units and sync units share.


@dataclass(frozen=True)
class Refusal(Reply):
    """The reply to a command that was not executed."""

    TYPE = 0x80
    command: Annotated[int, Int8ul, "The refused frame's type"]
    reason: Annotated[Reason, Int8ul, "Why it was refused"]


@dataclass(frozen=True)
class Hello(Reply):
    """The unit's identity. With token 0 it is unsolicited. A sync unit's last 7 fields are 0."""

    TYPE = 0x81
    kind: Annotated[UnitKind, Int8ul, "Sensor unit or sync unit"]
    revision: Annotated[int, Int8ul, "Protocol revision: 2 for this page, and 0 for revision 1"]
    serial: Annotated[str, text(16), "Unique to the unit, never empty"]
    firmware: Annotated[str, text(24), "The firmware's version"]
    boot_id: Annotated[int, Int32ul, "Differs after each reset"]
    capabilities: Annotated[Capability, Int16ul, "The optional features that the unit supports"]
    chip_id: Annotated[int, Int8ul, "The front end's register 63: 1 for an RHD2132"] = 0
    channels: Annotated[int, Int8ul, "Analog channels, 1 to 32"] = 0
    rate_hz: Annotated[int, Int32ul, "Nominal sample rate"] = 0
    adc_span_uv: Annotated[int, Int32ul, "The ADC's full span: 2450000 for an RHD2132"] = 0
    gain: Annotated[int, Int16ul, "Nominal gain before the ADC: 192 for an RHD2132"] = 0
    slot_ns: Annotated[int, Int32ul, "Channel k is converted k × `slot_ns` after channel 0"] = 0
    ring_samples: Annotated[int, Int32ul, "Size of the ring in samples: 64 or more"] = 0

    @property
    def uv_per_count(self) -> float:
        """The microvolts at a sensor unit's input per ADC count, at the nominal gain."""
        return self.adc_span_uv / 65536 / self.gain

    @property
    def simulated(self) -> bool:
        return Capability.SIMULATED in self.capabilities


@dataclass(frozen=True)
class Pong(Reply):
    """The unit's clock and counter, read together. A sync unit's last four fields are 0."""

    TYPE = 0x82
    clock_us: Annotated[int, Int64ul, "Microseconds since reset"]
    boot_id: Annotated[int, Int32ul, "As in `Hello`"]
    counter: Annotated[int, Int32ul, "Index of the next sample to be taken"] = 0
    state: Annotated[StreamState, Int8ul, "State of the latest stream"] = StreamState.IDLE
    stream: Annotated[int, Int8ul, "Number of that stream"] = 0
    end_index: Annotated[int, Int32ul, "Index after the stream's latest sample"] = 0


@dataclass(frozen=True)
class Identify(Command[Hello]):
    """Ask for the unit's identity."""

    TYPE = 0x01


@dataclass(frozen=True)
class Ping(Command[Pong]):
    """Ask for the unit's clock and sample counter."""

    TYPE = 0x02


@dataclass(frozen=True)
class Diagnostics(Reply):
    """The reason for the latest reset, and the fault counts since then. An unused counter is 0."""

    TYPE = 0x83
    reset_reason: Annotated[ResetReason, Int8ul, "The cause of the latest reset"]
    reset_detail: Annotated[
        int, Int32ul, "A firmware-defined detail, such as a faulting address; 0 for none"
    ] = 0
    missed_scans: Annotated[
        int, Int32ul, "Sample periods in which no scan was made; requires `MISSED_SCANS`"
    ] = 0
    chip_faults: Annotated[
        int, Int32ul, "Scans in which the chip gave a wrong id; requires `CHIP_FAULTS`"
    ] = 0


@dataclass(frozen=True)
class Logging(Reply):
    """Reports whether logging is on."""

    TYPE = 0x84
    on: Annotated[bool, Flag, "As in `SetLogging`"]


@dataclass(frozen=True)
class Rebooting(Reply):
    """The unit is about to reset."""

    TYPE = 0x85


@dataclass(frozen=True)
class GetDiagnostics(Command[Diagnostics]):
    """Ask for the reset reason and the fault counters."""

    TYPE = 0x03
    NEEDS = Capability.DIAGNOSTICS


@dataclass(frozen=True)
class SetLogging(Command[Logging]):
    """Turn logging on or off. While it is off, the unit buffers its log messages."""

    TYPE = 0x04
    ACTS = True
    NEEDS = Capability.LOG
    on: Annotated[bool, Flag, "Whether to send log messages"]


@dataclass(frozen=True)
class Reboot(Command[Rebooting]):
    """Reset the unit. A retry that arrives after the reset is refused, as `boot_id` has changed."""

    TYPE = 0x05
    ACTS = True
    NEEDS = Capability.REBOOT
    boot_id: Annotated[int, Int32ul, "As in `Hello`; any other value is out of range"]


@dataclass(frozen=True)
class Log(Message):
    """One message of the firmware's log, sent unsolicited while logging is on."""

    TYPE = 0x43
    number: Annotated[int, Int32ul, "Count of earlier messages since reset, sent or not"]
    clock_us: Annotated[int, Int64ul, "When it was logged, on the clock of `Pong`"]
    level: Annotated[LogLevel, Int8ul, "The message's severity"]
    length: Annotated[int, Int8ul, "Bytes of text, 0 to 120"]
    text: Annotated[
        bytes, Bytes(this.length), "`length` bytes of UTF-8, with no line ending or final NUL"
    ]


# A sensor unit's commands and replies.


@dataclass(frozen=True)
class Status(Reply):
    """The unit's health and the progress of its latest stream."""

    TYPE = 0x90
    battery_mv: Annotated[int, Int16ul, "Battery voltage; 0 if unknown"]
    rssi_dbm: Annotated[int, Int8sl, "Signal strength; 0 if unknown"]
    state: Annotated[StreamState, Int8ul, "State of the latest stream"]
    stream: Annotated[int, Int8ul, "Number of that stream"]
    first_index: Annotated[int, Int32ul, "Index of the stream's first sample"]
    oldest_index: Annotated[int, Int32ul, "Index of the oldest sample in the ring"]
    sent_index: Annotated[int, Int32ul, "Index of the next sample to be sent for the first time"]
    end_index: Annotated[int, Int32ul, "Index after the stream's latest sample"]
    resend_pending: Annotated[int, Int32ul, "Samples waiting to be resent"]
    overruns: Annotated[int, Int32ul, "Samples overwritten before they were sent, since reset"]
    bad_frames: Annotated[int, Int32ul, "Damaged frames received since reset"]


@dataclass(frozen=True)
class Settings(Reply):
    """The current settings."""

    TYPE = 0x91
    band: Annotated[Band, Int8ul, "As in `Configure`"]
    dsp_cutoff: Annotated[int, Int8ul, "As in `Configure`"]
    samples_per_frame: Annotated[int, Int8ul, "As in `Configure`"]
    test_pattern: Annotated[bool, Flag, "As in `Configure`"]
    fast_settle: Annotated[bool, Flag, "As in `FastSettle`"]
    impedance_on: Annotated[bool, Flag, "As in `ImpedanceTest`"]
    impedance_channel: Annotated[int, Int8ul, "0 while the test is off"]
    impedance_capacitor: Annotated[Capacitor, Int8ul, "0 while the test is off"]
    impedance_period: Annotated[int, Int16ul, "0 while the test is off"]


@dataclass(frozen=True)
class Started(Reply):
    """A stream has begun."""

    TYPE = 0x92
    stream: Annotated[int, Int8ul, "The previous stream's number plus 1, modulo 256"]
    first_index: Annotated[int, Int32ul, "Index of the stream's first sample"]


@dataclass(frozen=True)
class Resending(Reply):
    """The requested samples that will be resent, and the range that the unit still holds."""

    TYPE = 0x93
    first_index: Annotated[int, Int32ul, "The first sample that will be resent"]
    count: Annotated[int, Int32ul, "Number of samples that will be resent; may be 0"]
    oldest_index: Annotated[int, Int32ul, "As in `Status`"]
    sent_index: Annotated[int, Int32ul, "As in `Status`"]


@dataclass(frozen=True)
class Register(Reply):
    """A register of the front end, as just read from the chip."""

    TYPE = 0x94
    address: Annotated[int, Int8ul, "As in the command"]
    value: Annotated[int, Int8ul, "The register's value"]


@dataclass(frozen=True)
class GetStatus(Command[Status]):
    """Ask for the status."""

    TYPE = 0x10


@dataclass(frozen=True)
class GetSettings(Command[Settings]):
    """Ask for the settings."""

    TYPE = 0x11


@dataclass(frozen=True)
class Configure(Command[Settings]):
    """Configure the front end, and turn fast settle and the impedance test off."""

    TYPE = 0x12
    ACTS = True
    band: Annotated[Band, Int8ul, "0.1-500 Hz or 10-500 Hz"] = Band.EMG
    dsp_cutoff: Annotated[int, Int8ul, "The chip's DSP high-pass code, 1 to 15; 0 for off"] = 0
    samples_per_frame: Annotated[int, Int8ul, "1 to 64"] = 32
    test_pattern: Annotated[bool, Flag, "Send the test pattern in place of the inputs"] = False


@dataclass(frozen=True)
class Start(Command[Started]):
    """Begin a stream with the next sample."""

    TYPE = 0x13
    ACTS = True
    samples: Annotated[int, Int32ul, "Length of the stream; 0 to run until `Stop`"] = 0
    set_index: Annotated[bool, Flag, "Set the sample counter to `first_index`"] = False
    first_index: Annotated[int, Int32ul, "Ignored unless `set_index` is true"] = 0


@dataclass(frozen=True)
class Stop(Command[Status]):
    """End the stream, if one is running. Samples already taken are still sent."""

    TYPE = 0x14
    ACTS = True


@dataclass(frozen=True)
class Resend(Command[Resending]):
    """Request retransmission of samples of the latest stream."""

    TYPE = 0x15
    ACTS = True
    NEEDS = Capability.RESEND
    stream: Annotated[int, Int8ul, "As in `Started`"]
    first_index: Annotated[int, Int32ul, "The first sample wanted"]
    count: Annotated[int, Int32ul, "Number of samples"]


@dataclass(frozen=True)
class ReadRegister(Command[Register]):
    """Read a register of the front end."""

    TYPE = 0x16
    NEEDS = Capability.REGISTERS
    address: Annotated[int, Int8ul, "0 to 63"]


@dataclass(frozen=True)
class WriteRegister(Command[Register]):
    """Write a register of the front end, and read it back. `Settings` is not updated."""

    TYPE = 0x17
    ACTS = True
    NEEDS = Capability.REGISTERS
    address: Annotated[int, Int8ul, "0 to 17"]
    value: Annotated[int, Int8ul, "The value to write"]


@dataclass(frozen=True)
class FastSettle(Command[Settings]):
    """Hold the amplifiers at their baseline, or release them. They need 5 ms to settle."""

    TYPE = 0x18
    ACTS = True
    NEEDS = Capability.FAST_SETTLE
    on: Annotated[bool, Flag, "Whether to hold them"]


@dataclass(frozen=True)
class ImpedanceTest(Command[Settings]):
    """Drive a sine current into one input, or stop doing so."""

    TYPE = 0x19
    ACTS = True
    NEEDS = Capability.IMPEDANCE
    on: Annotated[bool, Flag, "If false, the other fields are ignored"]
    channel: Annotated[int, Int8ul, "Channel number, from 0"] = 0
    capacitor: Annotated[Capacitor, Int8ul, "Between the DAC and the input"] = Capacitor.PF_1
    period: Annotated[int, Int16ul, "Period of the sine in samples: a power of two, 4 to 256"] = 8


# Messages that a sensor unit sends unsolicited during a stream.

_COUNT = OneOf(Int8ul, range(1, MAX_SAMPLES_PER_FRAME + 1))


@dataclass(frozen=True)
class Data(Message):
    """Consecutive samples of every channel and of the digital input."""

    TYPE = 0x40
    first_index: Annotated[int, Int32ul, "Index of the first sample"]
    count: Annotated[int, _COUNT, "Samples in this frame, 1 to 64"]
    channels: Annotated[int, Int8ul, "As in `Hello`"]
    flags: Annotated[DataFlag, Int8ul, "Other bits are sent as 0 and ignored"]
    stream: Annotated[int, Int8ul, "As in `Started`"]
    samples: Annotated[
        bytes,
        Bytes(this.count * this.channels * 2),
        "count × channels × i16: all channels of the first sample, then of the second, and so on",
    ]
    digital: Annotated[
        bytes,
        Bytes((this.count + 7) // 8),
        "ceil(count / 8) bytes: sample k is bit k mod 8 of byte k div 8; spare bits are 0",
    ]

    @classmethod
    def from_arrays(
        cls,
        first_index: int,
        counts: ArrayLike,
        levels: ArrayLike | None = None,
        *,
        stream: int = 0,
        resent: bool = False,
    ) -> Self:
        block = np.asarray(counts, "<i2")
        count, channels = block.shape
        bits = np.zeros(count, bool) if levels is None else np.asarray(levels, bool)
        digital = np.packbits(bits, bitorder="little").tobytes()
        return cls(first_index, count, channels, DataFlag(resent), stream, block.tobytes(), digital)

    @property
    def counts(self) -> NDArray[np.int16]:
        """The ADC counts, as samples × channels."""
        return np.frombuffer(self.samples, "<i2").reshape(self.count, self.channels)

    @property
    def levels(self) -> NDArray[np.uint8]:
        """The digital input at each sample, 0 or 1."""
        packed = np.frombuffer(self.digital, np.uint8)
        return np.unpackbits(packed, count=self.count, bitorder="little")

    @property
    def resent(self) -> bool:
        return DataFlag.RESENT in self.flags


@dataclass(frozen=True)
class End(Message):
    """Marks the end of a stream. It follows the first transmission of the last sample."""

    TYPE = 0x41
    stream: Annotated[int, Int8ul, "The stream that ended"]
    end_index: Annotated[int, Int32ul, "Index after the stream's last sample"]


@dataclass(frozen=True)
class Overrun(Message):
    """Reports samples that were overwritten in the ring before they could be sent."""

    TYPE = 0x42
    stream: Annotated[int, Int8ul, "The stream that lost the samples"]
    flags: Annotated[DataFlag, Int8ul, "`RESENT` if they were waiting to be resent"]
    first_index: Annotated[int, Int32ul, "Index of the first sample"]
    count: Annotated[int, Int32ul, "Number of samples"]


# A sync unit's commands and replies.


@dataclass(frozen=True)
class SyncSettings(Reply):
    """The current settings, which are the fields of the last `ConfigureSync`."""

    TYPE = 0xA0
    role: Annotated[Role, Int8ul, "As in `ConfigureSync`"]
    mode: Annotated[SyncMode, Int8ul, "As in `ConfigureSync`"]
    period_us: Annotated[int, Int32ul, "As in `ConfigureSync`"]
    width_us: Annotated[int, Int32ul, "As in `ConfigureSync`"]
    pulses: Annotated[int, Int32ul, "As in `ConfigureSync`"]
    variation_us: Annotated[int, Int32ul, "As in `ConfigureSync`"]
    seed: Annotated[int, Int32ul, "As in `ConfigureSync`"]


@dataclass(frozen=True)
class SyncStatus(Reply):
    """The pulse counts since the last `ConfigureSync`."""

    TYPE = 0xA1
    role: Annotated[Role, Int8ul, "As in `ConfigureSync`"]
    mode: Annotated[SyncMode, Int8ul, "As in `ConfigureSync`"]
    running: Annotated[bool, Flag, "An automatic train has pulses left"]
    pulses_sent: Annotated[int, Int32ul, "Counted by a transmitter"]
    pulses_received: Annotated[int, Int32ul, "Counted by a receiver"]
    bad_frames: Annotated[int, Int32ul, "Damaged frames received since reset"]


@dataclass(frozen=True)
class PulseTimes(Reply):
    """One page of the times of a transmitter's rising edges."""

    TYPE = 0xA2
    first: Annotated[
        int, Int32ul, "Number of the first pulse here; later than requested if overwritten"
    ]
    pulses_sent: Annotated[int, Int32ul, "As in `SyncStatus`"]
    times_us: Annotated[
        tuple[int, ...],
        PrefixedArray(Int8ul, Int64ul),
        "A u8 count of at most 64, then that many u64 times on the clock of `Pong`",
    ]


@dataclass(frozen=True)
class ConfigureSync(Command[SyncSettings]):
    """Set the role and mode, clear the pulse counts and times, and start an automatic train."""

    TYPE = 0x20
    ACTS = True
    role: Annotated[Role, Int8ul, "Transmitter or receiver"]
    mode: Annotated[SyncMode, Int8ul, "`OFF` for a receiver"] = SyncMode.OFF
    period_us: Annotated[int, Int32ul, "`AUTOMATIC`: mean time between rising edges"] = 0
    width_us: Annotated[int, Int32ul, "`AUTOMATIC`: pulse width"] = 0
    pulses: Annotated[int, Int32ul, "`AUTOMATIC`: number of pulses; 0 for no limit"] = 0
    variation_us: Annotated[int, Int32ul, "`AUTOMATIC`: largest deviation from `period_us`"] = 0
    seed: Annotated[int, Int32ul, "`AUTOMATIC`: seed of the pseudo-random variation"] = 0


@dataclass(frozen=True)
class GetSyncSettings(Command[SyncSettings]):
    """Ask for the settings."""

    TYPE = 0x21


@dataclass(frozen=True)
class GetSyncStatus(Command[SyncStatus]):
    """Ask for the pulse counts."""

    TYPE = 0x22


@dataclass(frozen=True)
class GetPulseTimes(Command[PulseTimes]):
    """Ask for a page of pulse times. Pulses are numbered from 0."""

    TYPE = 0x23
    NEEDS = Capability.PULSE_TIMES
    first: Annotated[int, Int32ul, "Number of the first pulse wanted"] = 0
