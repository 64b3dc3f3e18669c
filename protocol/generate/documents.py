"""Generates the protocol's reference documents.

These are the tables in docs/protocol.md, and the test vectors in docs/protocol-vectors.json, which
pair bytes with their meaning for testing an implementation in any language.
"""

import inspect
import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from enum import IntFlag
from typing import Any

from wbsn import protocol as p
from wbsn.errors import InputError
from wbsn.protocol import codes, frames, rhd2132
from wbsn.protocol.codes import ENUMERATIONS
from wbsn.protocol.fields import FieldLayout, layout_of, wire_type_of

_LAST_INDEX = p.INDEX_MODULUS - 1
_PULSE_TRAIN = {"period_us": 2_000_000, "variation_us": 250_000, "seed": 1}

_SYNC_FIELDS = (p.Role.TRANSMITTER, p.SyncMode.AUTOMATIC, 2_000_000, 100_000, 120, 250_000, 1)
_RUNNING = p.StreamState.RUNNING
_BLOCK = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_RATE_HZ = 2048
_BITS_PER_SERIAL_BYTE = 10
_UNITS_BY_HIGH_NIBBLE = ("both", "sensor", "sync")  # Command types are allotted in blocks of 16.


def pattern_data(first_index: int, count: int, channels: int, stream: int) -> p.Data:
    counts = p.pattern_counts(first_index, count, channels)
    return p.Data.from_arrays(
        first_index, counts, p.pattern_levels(first_index, count), stream=stream
    )


def examples() -> list[p.Message]:
    """Return one of each message, with distinct values in neighbouring fields."""
    sensor = (1, 32, 2048, 2_450_000, 192, 13_951, 8192)
    return [
        p.Identify(token=0x0101),
        p.Ping(token=0x0102),
        p.GetStatus(token=0x0103),
        p.GetSettings(token=0x0104),
        p.Configure(p.Band.EEG, 12, 32, True, token=0x0105),
        p.Start(2048, True, 0xFFFFFF00, token=0x0106),
        p.Stop(token=0x0107),
        p.Resend(3, 70_000, 96, token=0x0108),
        p.ReadRegister(63, token=0x0109),
        p.WriteRegister(4, 0x9C, token=0x010A),
        p.FastSettle(True, token=0x010B),
        p.ImpedanceTest(True, 6, p.Capacitor.PF_10, 256, token=0x010C),
        p.ConfigureSync(*_SYNC_FIELDS, token=0x010D),
        p.GetSyncSettings(token=0x010E),
        p.GetSyncStatus(token=0x010F),
        p.GetPulseTimes(118, token=0x0110),
        pattern_data(_LAST_INDEX - 3, 9, 2, stream=3),
        p.End(3, 72_048),
        p.Overrun(3, p.DataFlag.RESENT, 70_000, 17),
        p.Refusal(p.Start.TYPE, p.Reason.BUSY, token=0x0106),
        p.Hello(p.UnitKind.SENSOR, 0, "SU-0042", "1.4.0", 0xB007C0DE, p.Capability(30), *sensor),
        p.Pong(5_000_000_000, 0xB007C0DE, 71_040, _RUNNING, 3, 71_040, token=0x0102),
        p.Status(3712, -61, _RUNNING, 3, 60_000, 62_848, 71_008, 71_040, 96, 17, 2, token=0x0103),
        p.Settings(p.Band.EEG, 12, 32, True, False, True, 6, p.Capacitor.PF_10, 256, token=0x010C),
        p.Started(3, 0xFFFFFF00, token=0x0106),
        p.Resending(70_000, 96, 62_848, 71_008, token=0x0108),
        p.Register(63, 1, token=0x0109),
        p.SyncSettings(*_SYNC_FIELDS, token=0x010D),
        p.SyncStatus(p.Role.TRANSMITTER, p.SyncMode.AUTOMATIC, True, 119, 0, 2, token=0x010F),
        p.PulseTimes(118, 120, (4_998_100_000, 5_000_000_000), token=0x0110),
        p.GetDiagnostics(token=0x0111),
        p.SetLogging(True, token=0x0112),
        p.Reboot(0xB007C0DE, token=0x0113),
        p.Log(41, 5_000_000_000, p.LogLevel.WARNING, 16, "scan took 9 µs!".encode()),
        p.Diagnostics(p.ResetReason.WATCHDOG, 0x0800_1A2C, 3, 70_001, token=0x0111),
        p.Logging(True, token=0x0112),
        p.Rebooting(token=0x0113),
    ]


def vectors_json() -> str:
    sections = {
        "messages": [_message_vector(message) for message in examples()],
        "streams": [_stream_vector(name, data) for name, data in _damaged_streams().items()],
        "test_pattern": [_pattern_vector(index) for index in (0, 1, 2, 65_536, _LAST_INDEX)],
        "impedance_dac": [
            {"period": period, "codes": p.impedance_dac_codes(0, period, period).tolist()}
            for period in (codes.MIN_IMPEDANCE_PERIOD, 32)
        ],
        "pulse_intervals": [
            {
                **_PULSE_TRAIN,
                "intervals_us": p.pulse_intervals_us(**_PULSE_TRAIN, count=16).tolist(),
            }
        ],
    }
    # Each vector has its own line, so that a change to the protocol makes a small diff.
    lists = (
        f'"{name}": [\n' + ",\n".join(f" {json.dumps(row)}" for row in rows) + "\n]"
        for name, rows in sections.items()
    )
    return "{\n" + ",\n".join(lists) + "\n}\n"


def _message_vector(message: p.Message) -> dict[str, Any]:
    fields = {k: v.hex() if isinstance(v, bytes) else v for k, v in asdict(message).items()}
    return {"name": type(message).__name__, "fields": fields, "frame": p.encode(message).hex()}


def _damaged_streams() -> dict[str, bytes]:
    start, ping = p.encode(p.Start(2048, token=1)), p.encode(p.Ping(token=2))
    too_long = start[:4] + (frames.MAX_PAYLOAD + 1).to_bytes(2, "little")
    too_long += frames.header_check(too_long).to_bytes(2, "little")
    damage = {
        "noise and half a magic": b"\x00\xff\xa5",
        "wrong header check": start[:4] + b"\x0c" + start[5:],
        "wrong version": p.to_frame(p.Stop(token=1)).to_bytes(version=frames.VERSION + 1),
        "length over the cap": too_long,
        "wrong CRC": start[:-1] + bytes([start[-1] ^ 1]),
        "a byte lost": start[:10] + start[11:],
    }
    return {name: data + ping for name, data in damage.items()}


def _stream_vector(name: str, data: bytes) -> dict[str, Any]:
    found = [frame.to_bytes().hex() for frame in p.Scanner().feed(data)]
    return {"name": name, "bytes": data.hex(), "frames": found}


def _pattern_vector(index: int) -> dict[str, Any]:
    counts, level = p.pattern_counts(index, 1)[0], p.pattern_levels(index, 1)[0]
    return {"index": index, "counts": counts.tolist(), "digital": int(level)}


def with_tables(page: str) -> str:
    """Return the page with each marked block regenerated."""
    marked = sorted(match[2] for match in _BLOCK.finditer(page))
    if marked != sorted(_BLOCKS):
        raise InputError(f"the page must mark each of these blocks once: {', '.join(_BLOCKS)}")
    return _BLOCK.sub(lambda match: f"{match[1]}{_BLOCKS[match[2]]()}\n{match[3]}", page)


def _table(heading: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (heading, *rows)]
    return "\n".join([lines[0], "|---" * len(heading) + "|", *lines[1:]])


def _overhead_table() -> str:
    def row(count: int) -> tuple[object, ...]:
        data = pattern_data(0, count, codes.MAX_CHANNELS, stream=1)
        size = len(p.encode(data))
        per_second = size * _RATE_HZ // count
        overhead = f"{100 * (size / len(data.samples) - 1):.2f} %"
        return count, size, overhead, per_second, per_second * _BITS_PER_SERIAL_BYTE

    heading = (
        "Samples per frame",
        "Frame size (bytes)",
        "Overhead",
        "Bytes per second",
        "Minimum baud rate",
    )
    return _table(heading, map(row, (1, 8, 32, codes.MAX_SAMPLES_PER_FRAME)))


def _frame_table() -> str:
    rows: list[tuple[object, ...]] = []
    at = 0
    for part in frames.PREFIX.subcons:
        kind = "2 bytes" if part.name == "magic" else wire_type_of(part)
        rows.append((at, kind, f"`{part.name}`", part.docs))
        at += part.sizeof()
    rows += [
        (at, "u16", "`check`", f"The low 16 bits of the CRC-32 of the {at} bytes before it"),
        (frames.HEADER_SIZE, "`length` bytes", "`payload`", "The message's fields"),
        (f"{frames.HEADER_SIZE} + `length`", "u32", "`crc`", "The CRC-32 of all bytes before it"),
    ]
    return _table(("Offset", "Type", "Field", "Meaning"), rows)


def _link(message: type[p.Message]) -> str:
    return f"[`{message.__name__}`](#{message.__name__.lower()})"


def _commands_table() -> str:
    rows = (
        (
            f"0x{number:02X}",
            _link(kind),
            _link(kind.reply_type()),
            _UNITS_BY_HIGH_NIBBLE[number >> 4],
            f"`{p.Capability(kind.NEEDS).name}`" if kind.NEEDS else "",
            "yes" if kind.ACTS else "",
        )
        for number, kind in sorted(p.MESSAGES.items())
        if issubclass(kind, p.Command)
    )
    return _table(("Type", "Command", "Reply", "Unit", "Capability", "Changes state"), rows)


def _registers_table() -> str:
    rows = (
        (f"`{band.name}`", *(f"{value:02X}" for value in rhd2132.startup_registers(band)))
        for band in p.Band
    )
    return _table(("Register (values in hex)", *range(rhd2132.RAM_REGISTERS)), rows)


def _pattern_table() -> str:
    channels = (0, 1, codes.MAX_CHANNELS - 1)
    rows = (
        (index, *p.pattern_counts(index, 1)[0, channels], *p.pattern_levels(index, 1))
        for index in (0, 1, 2, _LAST_INDEX)
    )
    return _table(("Index", *(f"Channel {k}" for k in channels), "Digital"), rows)


def _intervals_text() -> str:
    given = ", ".join(f"`{name}` {value}" for name, value in _PULSE_TRAIN.items())
    first = ", ".join(map(str, p.pulse_intervals_us(**_PULSE_TRAIN, count=4)))
    return f"With {given}, the first intervals are {first} µs."


def _field_row(layout: FieldLayout) -> tuple[object, ...]:
    field, kind = layout.field, layout.kind or "varies"
    if field.python_type in ENUMERATIONS:
        kind += f" [`{field.python_type.__name__}`](#values)"
    if kind == "text":
        kind += f", {layout.size} bytes"
    return (
        "next" if layout.offset is None else layout.offset,
        kind,
        f"`{field.name}`",
        field.meaning,
    )


def _message_sections() -> str:
    return "\n\n".join(
        f"### {kind.__name__}\n\nType 0x{number:02X}. {inspect.getdoc(kind)}\n\n"
        + _table(("Offset", "Type", "Field", "Meaning"), map(_field_row, layout_of(kind)))
        for number, kind in sorted(p.MESSAGES.items())
    )


def _values_table() -> str:
    rows = (
        (
            f"`{kind.__name__}`" + " (flags, added together)" * issubclass(kind, IntFlag),
            ", ".join(f"`{name}` {int(value)}" for name, value in kind.__members__.items()),
        )
        for kind in ENUMERATIONS
    )
    return _table(("Type", "Values"), rows)


def _example_table() -> str:
    exchange = [
        p.Start(2, True, _LAST_INDEX, token=7),
        p.Started(1, _LAST_INDEX, token=7),
        pattern_data(_LAST_INDEX, 2, 2, stream=1),
        p.End(1, 1),
        p.GetSyncStatus(token=8),
        p.Refusal(p.GetSyncStatus.TYPE, p.Reason.UNSUPPORTED, token=8),
    ]

    def row(message: p.Message) -> tuple[str, ...]:
        frame = p.encode(message)
        head, tail = frames.HEADER_SIZE, len(frame) - frames.CRC_SIZE
        parts = (f"`{part.hex(' ')}`" for part in (frame[:head], frame[head:tail], frame[tail:]))
        sender = "host" if isinstance(message, p.Command) else "unit"
        return sender, f"`{type(message).__name__}`", *parts

    return _table(("From", "Message", "Header", "Payload", "CRC"), map(row, exchange))


_BLOCKS: dict[str, Callable[[], str]] = {
    "overhead": _overhead_table,
    "frame": _frame_table,
    "commands": _commands_table,
    "registers": _registers_table,
    "pattern": _pattern_table,
    "intervals": _intervals_text,
    "messages": _message_sections,
    "values": _values_table,
    "example": _example_table,
}
