import json
import struct
import tracemalloc
import zlib
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wbsn.errors import InputError
from wbsn.host.recording import Channel, Event, Gap, Kind, Recording
from wbsn.host.wbsn_file import layout, read_all, read_arrivals, reader, write, writer

CHANNELS = (
    Channel("1", "uV", 2.45e6 / 192 / 65536, rails=(-32768, 32767), delay_s=1 / 65536),
    Channel("sync", kind=Kind.DIGITAL),
)


def ramp(start, stop):
    """Each row's values encode its position."""
    return (np.arange(start, stop)[:, None] * [1, -1]).astype(np.int16)


EMPTY = Recording("unit", CHANNELS, ramp(0, 0), 2048.0)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "some.wbsn"


def log_of(*spans):
    chunks = [writer.samples_chunk(0, start, ramp(start, stop)) for start, stop in spans]
    return layout.PREAMBLE + writer.stream_chunks(0, EMPTY) + b"".join(chunks)


def positions_in(recording):
    """The positions that hold a sample, after checking that each holds its own."""
    values = replace(recording, channels=(Channel("a"), Channel("b"))).values()
    present = np.flatnonzero(~np.isnan(values[:, 0]))
    np.testing.assert_array_equal(values[present], ramp(0, len(values))[present])
    return set(present.tolist())


@st.composite
def recordings(draw):
    runs = draw(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 9), st.text(max_size=3))))
    gaps, at = [], 0
    for present, lost, cause in runs:
        gaps.append(Gap(at + present, lost, cause))
        at += present + lost
    rows = sum(run[0] for run in runs) + draw(st.integers(0, 30))
    dtype = np.dtype(draw(st.sampled_from(["<i2", ">i2", "u1", "<i4", "<i8", "<f4", ">f8", "?"])))
    labels = draw(st.lists(st.text(max_size=5), max_size=3))
    numbers = st.floats(-1e9, 1e9)
    timed = not gaps and draw(st.booleans())
    return Recording(
        name=draw(st.text(max_size=8)),
        channels=tuple(Channel(label, "uV", draw(numbers), draw(numbers)) for label in labels),
        counts=np.random.default_rng(rows).uniform(0, 200, (rows, len(labels))).astype(dtype),
        rate_hz=None if timed else draw(st.floats(1e-3, 1e9)),
        gaps=tuple(gaps),
        events=tuple(draw(st.lists(st.builds(Event, numbers, st.text(), numbers), max_size=3))),
        start_s=draw(numbers),
        row_times_s=np.arange(rows) ** 1.5 if timed else None,
        started_at=draw(st.none() | st.datetimes(timezones=st.sampled_from([None, UTC]))),
        details=draw(st.dictionaries(st.text(max_size=4), numbers | st.text(), max_size=3)),
    )


@settings(max_examples=60)
@given(st.lists(recordings(), max_size=3))
def test_any_recording_comes_back_as_it_was(path, originals):
    write(path, originals, overwrite=True)
    for original, copy in zip(originals, read_all(path), strict=True):
        for name in vars(original).keys() - {"counts", "row_times_s"}:
            assert getattr(copy, name) == getattr(original, name), name
        assert copy.counts[:].dtype.name == original.counts.dtype.name
        np.testing.assert_array_equal(copy.counts[:], original.counts)
        np.testing.assert_array_equal(copy.times_s(), original.times_s())


SPANS = st.lists(st.tuples(st.integers(0, 200), st.integers(0, 40)), max_size=10).map(
    lambda pairs: [(start, start + rows) for start, rows in pairs]
)


@given(SPANS, st.slices(200))
def test_chunks_in_any_order_and_overlap_give_each_sample_once(path, spans, rows):
    path.write_bytes(log_of(*spans))
    (recording,) = read_all(path)
    assert positions_in(recording) == {n for span in spans for n in range(*span)}
    np.testing.assert_array_equal(recording.counts[rows], recording.counts[:][rows])


def test_a_file_cut_at_any_byte_keeps_every_whole_chunk(path):
    spans = [(0, 5), (5, 9), (20, 22)]
    data = log_of(*spans)
    for size in range(len(log_of()), len(data) + 1):
        path.write_bytes(data[:size])
        (recording,) = read_all(path)
        whole = [span for n, span in enumerate(spans) if len(log_of(*spans[: n + 1])) <= size]
        assert positions_in(recording) == {n for span in whole for n in range(*span)}
        assert recording.details == {"file_cut_short": True}


def test_one_damaged_byte_anywhere_costs_one_chunk_at_most(path):
    data = log_of((0, 4), (4, 8), (8, 12)) + writer.end_chunk()
    for at in range(len(layout.PREAMBLE), len(data), 3):
        path.write_bytes(data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :])
        (recording,) = read_all(path)
        assert len(positions_in(recording)) >= 8
        assert recording.details["file_damaged_bytes"] > 0


@given(st.integers(0, 1500), st.integers(0, 300), st.binary(max_size=60))
def test_any_splice_gives_right_samples_or_a_clear_error(path, at, removed, inserted):
    data = log_of(*[(n, n + 10) for n in range(0, 100, 10)])
    path.write_bytes(data[:at] + inserted + data[at + removed :])
    try:
        found = read_all(path)
    except InputError:
        assert at < len(layout.PREAMBLE)
    else:
        assert all(positions_in(recording) <= set(range(100)) for recording in found)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=6,
)


@given(st.sampled_from([b"STRM", b"SMPL", b"GAPS", b"EVNT", b"DETL", b"NEXT"]), JSON, st.data())
def test_a_well_framed_chunk_of_nonsense_costs_no_sample(path, kind, value, data):
    stream, rows = data.draw(st.integers(0, 1)), data.draw(st.sampled_from([0, 2**32 - 1]))
    nonsense = layout.pack_chunk(kind, stream, json.dumps(value).encode(), 10, rows)
    path.write_bytes(log_of((0, 5)) + nonsense + writer.samples_chunk(0, 5, ramp(5, 10)))
    np.testing.assert_array_equal(read_all(path)[0].counts[:], ramp(0, 10))


def test_a_resend_shortens_the_gap_that_was_noted(path):
    notes = writer.gaps_chunk(0, [Gap(4, 10, "dropout"), Gap(20, 3, "stall")])
    path.write_bytes(log_of((0, 4), (14, 18)) + notes + writer.samples_chunk(0, 9, ramp(9, 14)))
    assert read_all(path)[0].gaps == (
        Gap(4, 5, "dropout"),
        Gap(18, 2, "missing from file"),
        Gap(20, 3, "stall"),
    )


def test_damage_deep_in_a_large_file_is_an_error_with_a_remedy(cli, path, monkeypatch):
    monkeypatch.setattr(reader, "CHECKED_TAIL_BYTES", 20)
    data = bytearray(log_of((0, 10), (10, 20), (20, 30)))
    data[len(log_of((0, 10), (10, 20))) - 1] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match="--salvage"):
        read_all(path)[0].counts[:]
    assert read_all(path, verify=True)[0].gaps == (Gap(10, 10, "missing from file"),)
    copy = path.with_name("copy.wbsn")
    assert cli("export", path, copy)[0] == 2
    assert cli("export", path, copy, "--salvage")[0] == 0
    assert read_all(copy)[0].gaps == (Gap(10, 10, "missing from file"),)
    assert "note:" in cli("info", path, "--salvage")[1]
    assert "note:" not in cli("info", copy)[1]  # the copy is neither cut short nor damaged


def test_the_documented_layout_is_enough_to_read_a_file(path):
    write(path, [replace(EMPTY, counts=ramp(0, 7), gaps=(Gap(0, 3, "x"),))], overwrite=True)
    data, at, found = path.read_bytes(), 12, {}
    assert data[:12].hex() == "895742534e0d0a1a01000000"
    while at < len(data):
        marker, kind, _, position, rows, size, crc, check = struct.unpack_from(
            "<4s4sIQ4I", data, at
        )
        payload = data[at + 36 : at + 36 + size]
        assert (marker, crc, check) == (b"\xa7WBC", *map(zlib.crc32, (payload, data[at : at + 32])))
        found[kind], at = (position, rows, payload), at + 36 + size
    assert json.loads(found[b"STRM"][2])["count_type"] == "int16"
    assert json.loads(found[b"GAPS"][2]) == [[0, 3, "x"]]
    assert found[b"SMPL"] == (3, 7, ramp(0, 7).astype("<i2").tobytes())
    assert kind == b"DONE"


def test_arrival_times_are_kept_apart_from_the_samples(path):
    chunk = writer.samples_chunk(0, 0, ramp(0, 8), arrivals=[(4, 0.25), (8, 0.75)])
    path.write_bytes(log_of() + chunk)
    assert read_arrivals(path, "unit").tolist() == [(4, 0.25), (8, 0.75)]
    assert read_all(path)[0].times_s(7).tolist() == [7 / 2048]


def test_details_become_strict_json(path):
    details = {"a": np.float32(2), "b": [np.nan], "c": datetime(2020, 1, 2), "d": np.arange(2)}
    write(path, [replace(EMPTY, details=details)], overwrite=True)
    assert read_all(path)[0].details == {
        "a": 2,
        "b": [None],
        "c": "2020-01-02T00:00:00",
        "d": [0, 1],
    }


def test_writing_never_overwrites_unasked_nor_leaves_half_a_file(tmp_path):
    path = tmp_path / "a.wbsn"
    write(path, [replace(EMPTY, counts=ramp(0, 5))])
    with pytest.raises(InputError, match="exists"):
        write(path, [EMPTY])
    with pytest.raises(InputError, match="gaps"):
        write(path, [replace(EMPTY, gaps=(Gap(5, 1, ""),))], overwrite=True)
    write(path, read_all(path), overwrite=True)
    assert positions_in(read_all(path)[0]) == set(range(5))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"", "not a .wbsn"), (b"x" * 99, "not a .wbsn"), (layout.MAGIC + b"\2\0\0\0", "version 2")],
)
def test_other_files_are_refused(path, data, message):
    path.write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_all(path)


def test_reading_a_part_and_copying_take_little_memory(tmp_path):
    wide = tuple(Channel(str(n)) for n in range(32))
    counts = np.broadcast_to(np.arange(32, dtype=np.int16), (1 << 19, 32))  # 32 MB
    write(tmp_path / "a.wbsn", [Recording("a", wide, counts, 2048.0)])
    tracemalloc.start()
    try:
        (recording,) = read_all(tmp_path / "a.wbsn")
        assert recording.values(["7"], 300_000, 302_048).mean() == 7
        write(tmp_path / "b.wbsn", [recording])
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()
