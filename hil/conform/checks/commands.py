"""Checks of a unit's startup state, and of how it parses, answers and refuses commands.

The startup checks run before any command has changed the unit's state.
"""

import time
import zlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

from wbsn._util.clock import monotonic
from wbsn.hil.conform.probes import Probe, SensorProbe, SyncProbe
from wbsn.hil.conform.raw_client import FLUSH_BYTES, Request, name_of
from wbsn.hil.conform.rules import (
    BOTH,
    SENSOR,
    SYNC,
    CheckList,
    NotCheckable,
    Violation,
    require,
    require_equal,
    require_fields,
)
from wbsn.protocol import (
    Band,
    Command,
    ConfigureSync,
    Frame,
    GetSettings,
    GetSyncSettings,
    Identify,
    Ping,
    Reason,
    Reboot,
    Refusal,
    Resend,
    Role,
    Start,
    StreamState,
    UnitKind,
    to_frame,
)
from wbsn.protocol.codes import (
    LAST_COMMAND_TYPE,
    MAX_COMMAND_PAYLOAD,
    MAX_SAMPLES_PER_FRAME,
    REVISION,
)
from wbsn.protocol.frames import CRC_SIZE, HEADER_SIZE, MAGIC, VERSION

startup_checks = CheckList()
_REPLY_S = 1.0


@startup_checks.of("defaults", SENSOR)
def defaults(unit: SensorProbe) -> None:
    unit.require_fresh()
    indices = dict.fromkeys(("first_index", "oldest_index", "sent_index", "end_index"), 0)
    require_fields(unit.status(), state=StreamState.IDLE, stream=0, **indices)
    settings = unit.ask(GetSettings())
    expected = dict.fromkeys(vars(settings), 0) | {"band": Band.EMG, "samples_per_frame": 32}
    require_fields(settings, **expected | {"token": settings.token})
    if unit.can(resend := Resend(0, 0, 1)):  # the only time that the unit is idle
        unit.client.require_refusal(resend, Reason.WRONG_STREAM, "resend-refusals")


@startup_checks.of("sync-defaults", SYNC)
def sync_defaults(unit: SyncProbe) -> None:
    unit.require_fresh()
    settings = unit.ask(GetSyncSettings())
    require_fields(settings, **vars(ConfigureSync(Role.RECEIVER, token=settings.token)))
    require_fields(unit.status(), running=False, pulses_sent=0)  # it may have received pulses


@startup_checks.of("identity", BOTH)
def identity(unit: Probe) -> None:
    hello = unit.hello
    again = unit.ask(Identify())
    require_fields(again, **vars(replace(hello, token=again.token)))
    require(hello.serial, "Hello.serial is empty")
    if hello.kind == UnitKind.SENSOR:
        for name in ("rate_hz", "adc_span_uv", "gain"):
            require(getattr(hello, name), f"Hello.{name} is 0")
        too_small = f"a ring of {hello.ring_samples} samples cannot hold the longest frame"
        require(hello.ring_samples >= MAX_SAMPLES_PER_FRAME, too_small)
        scan_ns = (hello.channels - 1) * hello.slot_ns
        too_slow = f"by Hello.slot_ns, the conversions take {scan_ns} ns, a sample period or more"
        require(scan_ns * hello.rate_hz < 10**9, too_slow)


@startup_checks.of("one-reply", BOTH)
def one_reply(unit: Probe) -> None:
    def in_time(request: Request) -> bool:
        start_s = monotonic()
        unit.client.exchange(request)
        return monotonic() - start_s <= _REPLY_S

    for command in unit.examples:  # three attempts, because the host may also be delayed
        prompt = any(in_time(command) for _ in range(3))
        require(prompt, f"three replies to {name_of(command)} each took over {_REPLY_S:g} s")
    for token in (0x00FF, 0x8000, 0xFFFF):
        unit.client.send((frame := unit.client.with_token(Ping(), token)).to_bytes())
        unit.client.reply_to(frame)


@startup_checks.of("frame-format", BOTH, "one-reply")
def frame_format(unit: Probe) -> None:
    """Exchange every command. The client checks the format of all frames throughout the run."""
    for command in unit.examples:
        unit.client.exchange(command)
        if isinstance(command, Start):
            unit.client.pause(0.05)  # so that some Data arrives before the Stop


@startup_checks.of("message-format", BOTH, "one-reply")
def message_format(unit: Probe) -> str | None:
    frame_format(unit)
    if (revision := unit.hello.revision) <= REVISION:
        return None
    return (
        f"not checked: that values are listed ones, since the unit has revision {revision} "
        f"and wbsn knows only revision {REVISION}"
    )


@startup_checks.of("hello-first", BOTH, "one-reply")
def hello_first(unit: Probe) -> None:
    if not (unit.client.unit_connects or unit.sent_hello_first):
        raise NotCheckable(
            "on a serial link, this can be checked only if the unit starts while the port is open"
        )
    unit.client.reconnect()
    require(unit.sent_hello_first, "the first connection did not begin with Hello, token 0")


@startup_checks.of("boot-id", BOTH, "one-reply")
def boot_id(unit: Probe) -> str | None:
    require_fields(unit.ask(Ping()), boot_id=unit.ask(Identify()).boot_id)
    require(unit.hello.boot_id != unit.earlier_boot_id, "boot_id did not change on a reset")
    if unit.earlier_boot_id is not None or unit.can(Reboot(0)):  # The rule `reboot` checks it.
        return None
    return "not checked: that boot_id changes on a reset, since the test cannot reset this unit"


command_checks = CheckList()
BURST_BYTES = 256
_TOKEN = bytes(2)
_GAP_S, _LONG_GAP_S = 0.002, 0.1


def _require_no_reply(unit: Probe, data: bytes) -> None:
    """Send `data` and a Ping. Replies come in order, so a Pong proves that `data` got no reply."""
    ping = unit.client.with_token(Ping())
    unit.client.clear_log()
    unit.client.send(data + ping.to_bytes() + FLUSH_BYTES)
    unit.client.reply_to(ping)


@command_checks.of("split-commands", BOTH, "one-reply")
def split_commands(unit: Probe) -> None:
    client, size = unit.client, len(to_frame(Ping()).to_bytes())
    halves = [([0, cut, size], _GAP_S) for cut in range(1, size)]
    for cuts, gap_s in [*halves, (list(range(size + 1)), _GAP_S), ([0, 9, size], _LONG_GAP_S)]:
        data = (ping := client.with_token(Ping())).to_bytes()
        for start, end in pairwise(cuts):
            time.sleep(gap_s if start else 0)
            client.send(data[start:end])
        client.reply_to(ping)
    pings = [client.with_token(Ping()) for _ in range(BURST_BYTES // size)]
    client.send(b"".join(ping.to_bytes() for ping in pings))
    for ping in pings:
        client.reply_to(ping)


def _damaged(unit: Probe, stride: int = 1) -> Iterator[bytes]:
    frame = unit.client.with_token(unit.change())
    data = frame.to_bytes()
    for at in range(0, len(data), stride):
        yield data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :]
    yield _with_wrong_check(data)
    yield frame.to_bytes(version=VERSION + 1)
    yield Frame(frame.type, frame.payload.ljust(MAX_COMMAND_PAYLOAD + 1, b"\0")).to_bytes()
    for size in (1, len(MAGIC), HEADER_SIZE - 1, HEADER_SIZE, len(data) - CRC_SIZE):
        yield data[:size]  # the next frame begins inside this one


@command_checks.of("damaged-commands", BOTH, "one-reply")
def damaged_commands(unit: Probe) -> None:
    before = unit.snapshot()
    for data in _damaged(unit):
        _require_no_reply(unit, data)
    unit.require_snapshot(before)


@command_checks.of("bad-frames", BOTH, "damaged-commands")
def bad_frames(unit: Probe) -> None:
    count = unit.status().bad_frames
    for data in (b"no magic", MAGIC * 3, *_damaged(unit, stride=5)):
        _require_no_reply(unit, data)
        count += data.count(MAGIC)
        require_equal("bad_frames", unit.status().bad_frames, count % 2**32)


@command_checks.of("not-a-command", BOTH, "one-reply")
def not_a_command(unit: Probe) -> None:
    for number in (LAST_COMMAND_TYPE + 1, 0x7F, 0x80, 0x80 | Ping.TYPE, 0xFF):
        _require_no_reply(unit, unit.client.with_token(Frame(number, bytes(8))).to_bytes())
    for payload in (b"", b"\x01"):
        _require_no_reply(unit, Frame(Ping.TYPE, payload).to_bytes())


def _unsupported(unit: Probe) -> list[Frame]:
    ours = (*unit.examples, *unit.wrong_reboots)
    own = {command.TYPE for command in unit.supported(*ours)}
    known = {each.TYPE: each for each in (*SensorProbe.EXAMPLES, *SyncProbe.EXAMPLES, *ours)}
    frames = [to_frame(command) for number, command in known.items() if number not in own]
    numbers = (0, LAST_COMMAND_TYPE, *(frame.type for frame in frames))
    return frames + [Frame(number, _TOKEN) for number in numbers]


def _too_short(unit: Probe) -> list[Frame]:
    frames = map(to_frame, (unit.change(), *unit.supported(*unit.examples, *unit.wrong_reboots)))
    return [
        Frame(frame.type, payload)
        for frame in frames
        if len(frame.payload) > len(_TOKEN)
        for payload in (frame.payload[:-1], _TOKEN)
    ]


@command_checks.of("unsupported", BOTH, "one-reply")
def unsupported(unit: Probe) -> None:
    for frame in _unsupported(unit):
        unit.client.require_refusal(frame, Reason.UNSUPPORTED)


@command_checks.of("too-short", BOTH, "one-reply")
def too_short(unit: Probe) -> None:
    for frame in _too_short(unit):
        unit.client.require_refusal(frame, Reason.TOO_SHORT)


@command_checks.of("out-of-range", BOTH, "one-reply")
def out_of_range(unit: Probe) -> None:
    for command in unit.invalid():
        unit.client.require_refusal(command, Reason.OUT_OF_RANGE)


@command_checks.of("refusal-changes-nothing", BOTH, "unsupported", "too-short", "out-of-range")
def refusal_changes_nothing(unit: Probe) -> None:
    requests: list[Request] = [*_unsupported(unit), *_too_short(unit), *unit.invalid()]
    for prepare in (Ping(), unit.change()):  # to detect both setting and clearing
        try:
            _refuse_all(unit, prepare, requests)
        except Violation:
            for request in requests:  # Repeat them one by one to find the cause.
                unit.reset_state()
                _refuse_all(unit, prepare, [request])
            raise


def _refuse_all(unit: Probe, prepare: Command[Any], requests: list[Request]) -> None:
    unit.ask(prepare)
    before = unit.snapshot()
    for request in requests:
        unit.client.clear_log()
        unit.client.exchange(request)
    unit.require_snapshot(before, unit.client.recent if len(requests) == 1 else ())


@command_checks.of("trailing-bytes", BOTH, "one-reply")
def trailing_bytes(unit: Probe) -> None:
    for command in unit.supported(*unit.examples):
        frame = to_frame(command)
        reply = unit.client.exchange(Frame(frame.type, _padded(frame.payload)))
        allowed = Reason.WRONG_STREAM if isinstance(command, Resend) else None
        refused = isinstance(reply, Refusal) and reply.reason != allowed
        require(not refused, f"{name_of(command)} was refused for its trailing bytes")
    unit.ask(unit.change())
    before, frame = unit.snapshot(), to_frame(unit.change())
    unit.reset_state()
    unit.client.exchange(Frame(frame.type, frame.payload + b"\xff"))
    unit.require_snapshot(before, unit.client.recent[-2:])


def _padded(payload: bytes) -> bytes:
    return payload.ljust(MAX_COMMAND_PAYLOAD, b"\xff")


def _with_wrong_check(data: bytes) -> bytes:
    """Corrupt the header check but keep the CRC valid, so that only the former detects it."""
    body = bytearray(data[:-CRC_SIZE])
    body[HEADER_SIZE - 1] ^= 0xFF
    return bytes(body) + zlib.crc32(body).to_bytes(CRC_SIZE, "little")
