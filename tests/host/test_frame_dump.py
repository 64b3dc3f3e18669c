import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wbsn.errors import InputError
from wbsn.host.frame_dump import FrameSplitter, describe_frames
from wbsn.host.wbsn_file import layout
from wbsn.protocol import (
    Capability,
    Data,
    End,
    Frame,
    Hello,
    Overrun,
    Ping,
    Reason,
    Refusal,
    Scanner,
    Started,
    UnitKind,
    encode,
)


def data(first_index, **options):
    return encode(Data.from_arrays(first_index, np.zeros((8, 2)), stream=1, **options))


@pytest.fixture
def dump(tmp_path):
    def lines(*parts):
        (tmp_path / "capture").write_bytes(b"".join(parts))
        return [" ".join(line.split()) for line in describe_frames(tmp_path / "capture")][1:]

    return lines


def test_a_uart_dump(dump):
    assert dump(b"boot\r\n", encode(Started(1, 16, token=7)), data(16), encode(End(1, 24))) == [
        r"0 6 DAMAGED (text 'boot\r\n'): 62 6f 6f 74 0d 0a",
        "6 19 Started token=7 stream=1 first_index=16",
        "25 53 Data first_index=16 count=8 channels=2 flags=0 stream=1",
        "78 17 End stream=1 end_index=24",
        "frames: 3; damaged bytes: 6",
    ]


@pytest.mark.parametrize(
    ("bad", "text"),
    [
        (data(0)[:-1] + b"?", "DAMAGED (wrong CRC): a5 5a 01 40"),
        (data(0)[:6] + b"??" + data(0)[8:], "DAMAGED (wrong header check)"),
        (Frame(2).to_bytes(version=2), "DAMAGED (another protocol version)"),
        (b"\x1b[2J\xff", "DAMAGED (no magic): 1b 5b"),
        (encode(Refusal(Ping.TYPE, Reason.BUSY, token=1)), "Refusal token=1 command=Ping"),
        (data(0)[:20], "DAMAGED (cut short)"),
        (Frame(0x7F, b"\x01\x02").to_bytes(), "unknown type 0x7f: 01 02"),
        (Frame(End.TYPE, b"\x01").to_bytes(), "malformed End: 01"),
    ],
)
def test_what_is_wrong_is_named_and_hides_no_frame(dump, bad, text):
    first, second, _ = dump(bad, encode(Ping(token=3)))
    assert first.startswith(f"0 {len(bad)} {text}")
    assert second == f"{len(bad)} 14 Ping token=3"


def test_jumps_are_noted_but_not_the_wrap_a_resend_or_an_overrun(dump):
    unbroken = [data(2**32 - 8), data(0), data(0, resent=True), encode(Overrun(1, 0, 8, 100))]
    lines = dump(*unbroken, data(108), data(132), data(132))
    assert [line.partition("<- ")[2] for line in lines[:-1]] == [
        *[""] * 5,
        "16 samples missing",
        "8 samples back",
    ]


def test_a_units_text_cannot_reach_the_terminal(dump):
    hello = Hello(UnitKind.SYNC, 0, "\x1b[2J", "1\n2", 5, Capability.PULSE_TIMES)
    assert "kind=SYNC revision=0 serial='?[2J' firmware='1?2'" in dump(encode(hello))[0]


def test_hex_text_gets_a_hint(dump):
    assert "binary" in dump(data(0).hex(" ").encode())[-1]
    assert dump() == ["frames: 0; damaged bytes: 0"]


frames = st.builds(Frame, st.integers(0, 255), st.binary(max_size=9)).map(Frame.to_bytes)
cut = st.builds(lambda frame, at: frame[:at], frames, st.integers(0, 20))
flipped = st.builds(
    lambda f, at: f[:at] + bytes([f[at] ^ 1]) + f[at + 1 :], frames, st.integers(0, 11)
)


@settings(max_examples=100)
@given(st.lists(frames | cut | flipped | st.binary(max_size=5), max_size=8), st.integers(1, 40))
def test_it_finds_the_scanners_frames_and_places_every_byte(parts, step):
    stream, splitter = b"".join(parts), FrameSplitter()
    pieces = [p for at in range(0, len(stream), step) for p in splitter.feed(stream[at:][:step])]
    pieces += splitter.flush()
    assert b"".join(piece.data for piece in pieces) == stream
    assert all(stream[p.offset : p.offset + p.size] == p.data for p in pieces)
    scanner = Scanner()
    assert [p.frame for p in pieces if p.frame] == scanner.feed(stream) + scanner.flush()
    assert all(p.frame.to_bytes() == p.data for p in pieces if p.frame)


def test_a_wbsn_file_and_its_damage(dump):
    note = layout.pack_chunk(layout.EVENTS, 0, b'["\x1b"]')
    samples = layout.pack_chunk(layout.SAMPLES, 1, bytes(8), position=64, rows=2)
    damaged = samples[:-1] + b"?"
    assert dump(layout.PREAMBLE, note, b"junk", samples, damaged, samples[:-3]) == [
        '12 41 EVNT stream=0 ["?"]',
        "53 4 DAMAGED (no chunk header): 6a 75 6e 6b",
        "57 44 SMPL stream=1 position=64 rows=2",
        "101 44 DAMAGED (wrong CRC): SMPL stream=1 position=64 rows=2",
        "145 41 DAMAGED (cut short): SMPL stream=1 position=64 rows=2",
        "chunks: 2; damaged bytes: 89",
    ]


@pytest.mark.parametrize("start", [b"", layout.PREAMBLE], ids=["dump", "wbsn"])
def test_memory_is_flat(tmp_path, start):
    chunk = layout.pack_chunk(layout.SAMPLES, 0, bytes(10_000_000))
    (tmp_path / "large").write_bytes(start + bytes(10_000_000) + chunk + data(0))
    tracemalloc.start()
    try:
        lines = list(describe_frames(tmp_path / "large"))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert lines[-1].startswith("chunks: 1;" if start else "frames: 1;")
    assert peak < 1_000_000


def test_what_cannot_be_read(tmp_path, dump):
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(InputError, match="cannot read"):
            list(describe_frames(path))
    with pytest.raises(InputError, match="later format version"):
        dump(layout.MAGIC + b"\x09\0\0\0")
