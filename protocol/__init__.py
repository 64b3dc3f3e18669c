"""The wire format and the host's protocol logic, with no I/O. docs/protocol.md has the rules.

>>> [frame] = Scanner().feed(encode(Start(samples=2048, token=7)))
>>> decode(frame.type, frame.payload)
Start(token=7, samples=2048, set_index=False, first_index=0)
"""

from typing import TYPE_CHECKING

from wbsn._util.lazy import lazy_names
from wbsn.protocol.codes import CAPACITOR_PF as CAPACITOR_PF
from wbsn.protocol.codes import INDEX_MODULUS as INDEX_MODULUS
from wbsn.protocol.codes import (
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
from wbsn.protocol.codes import index_distance as index_distance
from wbsn.protocol.fields import Command, Message, Reply
from wbsn.protocol.frames import Counters, Frame, Scanner
from wbsn.protocol.sequences import impedance_dac_codes as impedance_dac_codes
from wbsn.protocol.sequences import (
    pattern_counts,
    pattern_levels,
    pulse_intervals_us,
)

if TYPE_CHECKING:
    from wbsn.protocol.codec import MESSAGES as MESSAGES
    from wbsn.protocol.codec import decode, encode
    from wbsn.protocol.codec import to_frame as to_frame
    from wbsn.protocol.messages import (
        Configure,
        ConfigureSync,
        Data,
        Diagnostics,
        End,
        FastSettle,
        GetDiagnostics,
        GetPulseTimes,
        GetSettings,
        GetStatus,
        GetSyncSettings,
        GetSyncStatus,
        Hello,
        Identify,
        ImpedanceTest,
        Log,
        Logging,
        Overrun,
        Ping,
        Pong,
        PulseTimes,
        ReadRegister,
        Reboot,
        Rebooting,
        Refusal,
        Register,
        Resend,
        Resending,
        SetLogging,
        Settings,
        Start,
        Started,
        Status,
        Stop,
        SyncSettings,
        SyncStatus,
        WriteRegister,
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
    "Diagnostics",
    "End",
    "FastSettle",
    "Frame",
    "GetDiagnostics",
    "GetPulseTimes",
    "GetSettings",
    "GetStatus",
    "GetSyncSettings",
    "GetSyncStatus",
    "Hello",
    "Identify",
    "ImpedanceTest",
    "Log",
    "LogLevel",
    "Logging",
    "Message",
    "Overrun",
    "Ping",
    "Pong",
    "PulseTimes",
    "ReadRegister",
    "Reason",
    "Reboot",
    "Rebooting",
    "Refusal",
    "Register",
    "Reply",
    "Resend",
    "Resending",
    "ResetReason",
    "Role",
    "Scanner",
    "SetLogging",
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

# Declaring the messages is slow, and the file readers need only the codes.
if not TYPE_CHECKING:
    _HOMES = {"messages": " ".join(__all__), "codec": "MESSAGES decode encode to_frame"}
    __getattr__ = lazy_names(__name__, _HOMES)
