"""The wire format and the host's protocol logic, with no I/O. docs/protocol.md has the rules.

>>> [frame] = Scanner().feed(encode(Start(samples=2048, token=7)))
>>> decode(frame.type, frame.payload)
Start(token=7, samples=2048, set_index=False, first_index=0)
"""

from wbsn.protocol.codec import MESSAGES as MESSAGES
from wbsn.protocol.codec import decode, encode
from wbsn.protocol.codec import to_frame as to_frame
from wbsn.protocol.codes import CAPACITOR_PF as CAPACITOR_PF
from wbsn.protocol.codes import INDEX_MODULUS as INDEX_MODULUS
from wbsn.protocol.codes import (
    Band,
    Capability,
    Capacitor,
    DataFlag,
    Reason,
    Role,
    StreamState,
    SyncMode,
    UnitKind,
)
from wbsn.protocol.codes import index_distance as index_distance
from wbsn.protocol.fields import Command, Message, Reply
from wbsn.protocol.frames import Counters, Frame, Scanner
from wbsn.protocol.messages import (
    Configure,
    ConfigureSync,
    Data,
    End,
    FastSettle,
    GetPulseTimes,
    GetSettings,
    GetStatus,
    GetSyncSettings,
    GetSyncStatus,
    Hello,
    Identify,
    ImpedanceTest,
    Overrun,
    Ping,
    Pong,
    PulseTimes,
    ReadRegister,
    Refusal,
    Register,
    Resend,
    Resending,
    Settings,
    Start,
    Started,
    Status,
    Stop,
    SyncSettings,
    SyncStatus,
    WriteRegister,
)
from wbsn.protocol.sequences import impedance_dac_codes as impedance_dac_codes
from wbsn.protocol.sequences import (
    pattern_counts,
    pattern_levels,
    pulse_intervals_us,
)

__all__ = [
    "Band",
    "Capability",
    "Capacitor",
    "Command",
    "Configure",
    "ConfigureSync",
    "Counters",
    "Data",
    "DataFlag",
    "End",
    "FastSettle",
    "Frame",
    "GetPulseTimes",
    "GetSettings",
    "GetStatus",
    "GetSyncSettings",
    "GetSyncStatus",
    "Hello",
    "Identify",
    "ImpedanceTest",
    "Message",
    "Overrun",
    "Ping",
    "Pong",
    "PulseTimes",
    "ReadRegister",
    "Reason",
    "Refusal",
    "Register",
    "Reply",
    "Resend",
    "Resending",
    "Role",
    "Scanner",
    "Settings",
    "Start",
    "Started",
    "Status",
    "Stop",
    "StreamState",
    "SyncMode",
    "SyncSettings",
    "SyncStatus",
    "UnitKind",
    "WriteRegister",
    "decode",
    "encode",
    "pattern_counts",
    "pattern_levels",
    "pulse_intervals_us",
]
