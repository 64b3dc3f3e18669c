"""Frames and messages, against bytes worked out without construct."""

import binascii
import struct
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wbsn import protocol as p
from wbsn.errors import DeviceError, InputError
from wbsn.protocol.frames import MAX_FRAME, MAX_PAYLOAD
from wbsn.protocol.generate.documents import examples

FRAMES = st.builds(p.Frame, st.integers(0, 255), st.binary(max_size=40))
each_message = pytest.mark.parametrize("message", examples(), ids=lambda m: type(m).__name__)


def header(kind, length, version=1):
    prefix = b"\xa5\x5a" + struct.pack("<BBH", version, kind, length)
    return prefix + struct.pack("<H", binascii.crc32(prefix) & 0xFFFF)


@given(FRAMES)
def test_a_frame_is_laid_out_as_documented(frame):
    body = header(frame.type, len(frame.payload)) + frame.payload
    assert frame.to_bytes() == body + struct.pack("<I", binascii.crc32(body))


def test_overhead_is_at_most_3_percent_at_32_samples_a_frame():
    frame = p.encode(p.Data.from_arrays(0, np.zeros((32, 32))))
    assert len(frame) / (32 * 32 * 2) <= 1.03


def test_there_is_an_example_of_every_message():
    assert sorted(message.TYPE for message in examples()) == sorted(p.MESSAGES)


@each_message
def test_a_message_survives_the_wire_and_trailing_fields(message):
    [frame] = p.Scanner().feed(p.encode(message))
    assert p.decode(frame.type, frame.payload) == message
    assert p.decode(frame.type, frame.payload + b"\xffnew") == message


@each_message
def test_a_short_payload_is_the_devices_fault(message):
    with pytest.raises(DeviceError, match=type(message).__name__):
        p.decode(message.TYPE, p.to_frame(message).payload[:-1])


def test_unknown_types_and_values_pass():
    assert p.decode(0x7F, b"anything") is None
    assert p.decode(p.Refusal.TYPE, b"\1\0\x13\x63").reason.name == "UNKNOWN_99"


@given(st.sampled_from(sorted(p.MESSAGES)), st.binary(max_size=90))
def test_any_payload_gives_its_message_or_a_device_error(kind, payload):
    try:
        assert isinstance(p.decode(kind, payload), p.MESSAGES[kind])
    except DeviceError as error:
        assert "malformed" in str(error)


def test_a_devices_text_is_made_printable():
    payload = b"\0\0\1\0" + b"a\x1b[2J\xff\0hidden".ljust(16, b"\0") + bytes(50)
    assert p.decode(p.Hello.TYPE, payload).serial == "a?[2J?"


HELLO = next(message for message in examples() if isinstance(message, p.Hello))


@pytest.mark.parametrize(
    "message",
    [
        p.Start(-1),
        p.Start(2**32),
        p.Start(1.5),
        p.Ping(token=2**16),
        replace(HELLO, serial="x" * 17),
        replace(HELLO, serial="µ"),
        p.Data.from_arrays(0, np.zeros((65, 1))),
        p.Data.from_arrays(0, np.zeros((64, 64))),
    ],
    ids=lambda m: type(m).__name__,
)
def test_a_value_that_does_not_fit_is_refused(message):
    with pytest.raises(InputError):
        p.encode(message)


@given(st.lists(FRAMES, max_size=6), st.integers(1, 60))
def test_chunking_does_not_matter(frames, chunk):
    data, scanner = b"".join(frame.to_bytes() for frame in frames), p.Scanner()
    found = [f for at in range(0, len(data), chunk) for f in scanner.feed(data[at : at + chunk])]
    assert found == frames
    assert scanner.counters == p.Counters(frames=len(frames))


def test_any_flipped_bit_or_lost_byte_costs_one_frame_only():
    frame, after = p.encode(p.Start(2048, token=1)), p.Frame(2, b"\7\0")
    for at in range(len(frame)):
        for middle in (b"", *(bytes([frame[at] ^ 1 << bit]) for bit in range(8))):
            damaged = frame[:at] + middle + frame[at + 1 :]
            scanner = p.Scanner()
            assert scanner.feed(damaged + after.to_bytes()) == [after]
            assert scanner.counters.skipped_bytes == len(damaged)


@pytest.mark.parametrize(
    ("cause", "data"),
    [
        ("bad_header", b"\xa5\x5a" + bytes(6)),
        ("bad_version", header(1, 0, version=2)),
        ("bad_length", header(1, MAX_PAYLOAD + 1)),
        ("bad_crc", header(1, 0) + bytes(4)),
    ],
)
def test_damage_is_counted_by_cause(cause, data):
    scanner = p.Scanner()
    assert scanner.feed(data) == []
    assert scanner.counters == p.Counters(skipped_bytes=len(data), **{cause: 1})


def test_a_frame_behind_an_unfinished_one_is_found_at_the_end():
    scanner, frame = p.Scanner(), p.Frame(2, b"\7\0")
    assert scanner.feed(header(0x40, MAX_PAYLOAD) + frame.to_bytes()) == []
    assert 0 < scanner.pending_bytes < MAX_FRAME
    assert scanner.flush() == [frame]


@given(st.integers(0, 2**32 - 1), st.integers(-(2**31), 2**31 - 1))
def test_distances_cross_the_wrap(start, distance):
    assert p.index_distance(start, (start + distance) % 2**32) == distance
