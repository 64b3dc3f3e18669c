import struct
import sys
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wbsn.cext import Block, Decoder, available_kernels
from wbsn.errors import DeviceError, InputError
from wbsn.protocol import Counters, Data, Frame, Scanner, decode, encode, to_frame
from wbsn.protocol.frames import MAGIC, MAX_PAYLOAD

every_kernel = pytest.mark.parametrize("kernels", available_kernels())


def counts(samples, channels=32, seed=0):
    return np.random.default_rng(seed).integers(-32768, 32768, (samples, channels), np.int16)


def data_frame(first_index, samples=32, channels=32, **options):
    return encode(Data.from_arrays(first_index, counts(samples, channels, first_index), **options))


def header(length, version=1):
    prefix = struct.pack("<2sBBH", MAGIC, version, Data.TYPE, length)
    return prefix + struct.pack("<H", zlib.crc32(prefix) & 0xFFFF)


@st.composite
def data_run(draw):
    """A few DATA frames that may or may not continue each other."""
    index = draw(st.sampled_from([0, 1000, 2**32 - 40]))
    channels = draw(st.sampled_from([1, 3, 32]))
    rarely = st.sampled_from([0, 0, 0, 1])
    stream = b""
    for count in draw(st.lists(st.integers(1, 64), min_size=1, max_size=3)):
        block = counts(count, channels, seed=index)
        message = Data.from_arrays(index, block, block[:, 0] > 0, stream=draw(rarely))
        message = replace(message, flags=draw(st.sampled_from([0, 0, 0, 1, 0xFE])))
        stream += Frame(
            Data.TYPE, to_frame(message).payload + draw(st.binary(max_size=3))
        ).to_bytes()
        index = (index + count + draw(rarely)) % 2**32
    return stream


@st.composite
def doubtful_data(draw):
    """A DATA frame with a good CRC, whose length is near what its fields call for."""
    count, channels = draw(st.sampled_from([0, 1, 8, 9, 64, 65])), draw(st.integers(0, 2))
    length = 8 + 2 * count * channels + (count + 7) // 8 + draw(st.integers(-1, 1))
    payload = struct.pack("<IBBBB", 5, count, channels, 0, 0) + bytes(range(256)) * 2
    return Frame(Data.TYPE, payload[:length]).to_bytes()


@st.composite
def damaged(draw, source):
    piece = bytearray(draw(source))
    at = draw(st.integers(0, 12) | st.integers(0, 5000)) % len(piece)
    flipped = bytes([piece[at] ^ 1 << draw(st.integers(0, 7))])
    piece[at : draw(st.sampled_from([at, at + 1, None]))] = draw(st.sampled_from([b"", flipped]))
    return bytes(piece)


any_frame = st.builds(Frame, st.integers(0, 255), st.binary(max_size=40)).map(Frame.to_bytes)
nested = any_frame.map(lambda inner: Frame(0x7F, inner).to_bytes())
intact = data_run() | any_frame | nested | doubtful_data()
false_start = st.builds(header, st.sampled_from([0, 30, 4352, 4353]), st.sampled_from([1, 1, 2]))
noise = st.binary(max_size=20) | st.sampled_from([MAGIC, MAGIC[:1], MAGIC * 5])
streams = st.lists(intact | damaged(intact) | false_start | noise, max_size=10).map(b"".join)


def rows(first_index, samples, digital, stream, resent):
    return [
        ((first_index + k) % 2**32, row, bool(level), stream, resent)
        for k, (row, level) in enumerate(zip(samples.tolist(), digital, strict=True))
    ]


def flatten(items):
    """Sample by sample, since where a block ends depends on the chunking."""
    return [x for item in items for x in (rows(*item[:5]) if isinstance(item, Block) else [item])]


def by_the_spec(frames, scale):
    """What the construct spec makes of these frames, and how many were malformed."""
    found, malformed = [], 0
    for frame in frames:
        if frame.type != Data.TYPE:
            found.append(Frame(frame.type, frame.payload))
            continue
        try:
            data = decode(frame.type, frame.payload)
        except DeviceError:
            data = None
        if data is None or data.channels == 0:
            malformed += 1
            continue
        samples = data.counts * np.float32(scale) if scale else data.counts
        found += rows(data.first_index, samples, data.levels, data.stream, data.resent)
    return found, malformed


@every_kernel
@settings(max_examples=100)
@given(streams, st.data(), st.sampled_from([None, 0.19471]))
def test_it_equals_the_construct_spec(kernels, stream, data, scale):
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)), max_size=8)))
    decoder, scanner = Decoder(uv_per_count=scale, kernels=kernels), Scanner()
    malformed = 0
    for start, end in zip([0, *cuts], [*cuts, len(stream)], strict=True):
        items, frames = decoder.feed(stream[start:end]), scanner.feed(stream[start:end])
        if end == len(stream) or data.draw(st.sampled_from([False, False, False, True])):
            items, frames = items + decoder.flush(), frames + scanner.flush()
        expected, bad = by_the_spec(frames, scale)
        malformed += bad
        assert flatten(items) == expected
        assert decoder.pending_bytes == scanner.pending_bytes
        assert replace(scanner.counters, bad_data=malformed) == decoder.counters


@settings(max_examples=30)
@given(streams)
def test_byte_by_byte_equals_all_at_once(stream):
    whole, split = Decoder(), Decoder()
    items = [item for byte in stream for item in split.feed(bytes([byte]))] + split.flush()
    assert flatten(items) == flatten(whole.feed(stream) + whole.flush())
    assert split.counters == whole.counters


@every_kernel
def test_the_crc_is_zlibs_at_every_length_and_alignment(kernels):
    source = np.random.default_rng(1).bytes(MAX_PAYLOAD)
    lengths = [*range(400), *range(MAX_PAYLOAD - 130, MAX_PAYLOAD + 1)]
    sent = [Frame(0x7F, source[:length]) for length in lengths]
    stream = b"".join(Frame(*control).to_bytes() for control in sent)
    assert Decoder(kernels=kernels).feed(stream) == sent


@every_kernel
def test_no_flipped_bit_gets_through(kernels):
    frame, decoder = data_frame(0, samples=8), Decoder(kernels=kernels)
    for bit in range(8 * len(frame)):
        damaged = bytearray(frame)
        damaged[bit // 8] ^= 1 << bit % 8
        assert decoder.feed(damaged) + decoder.flush() == []
    assert (decoder.counters.bad_header, decoder.counters.bad_crc) == (48, 8 * (len(frame) - 8))


@every_kernel
def test_every_code_converts_to_microvolts(kernels):
    codes = np.arange(-32768, 32768).reshape(-1, 32, 32)
    stream = b"".join(encode(Data.from_arrays(32 * n, block)) for n, block in enumerate(codes))
    [block] = Decoder(uv_per_count=2.45e6 / 65536 / 192, kernels=kernels).feed(stream)
    assert block.samples.dtype == np.float32
    np.testing.assert_allclose(block.samples.ravel(), codes.ravel() * 0.194708506, rtol=2e-7)


def test_contiguous_frames_merge_and_anything_else_ends_the_block():
    stream = [
        data_frame(2**32 - 32),
        data_frame(0),
        data_frame(33),
        Frame(0x82, b"pong").to_bytes(),
        data_frame(65),
        data_frame(97, resent=True),
        data_frame(129, resent=True, stream=1),
        data_frame(161, resent=True, stream=1, channels=4),
    ]
    first, second, control, *rest = Decoder().feed(b"".join(stream))
    assert (first.first_index, first.samples.shape, first.frames) == (2**32 - 32, (64, 32), 2)
    assert control == Frame(0x82, b"pong")
    assert [block.first_index for block in (second, *rest)] == [33, 65, 97, 129, 161]


def test_more_items_than_one_call_to_c_can_hold():
    pairs = [
        data_frame(n, 3, levels=[n % 2, 1, 0]) + Frame(1, bytes([n])).to_bytes() for n in range(200)
    ]
    stream = b"".join(pairs)
    expected, _ = by_the_spec(Scanner().feed(stream), None)
    assert flatten(Decoder().feed(stream)) == expected
    # The same when they come out of the bytes held behind a false start.
    decoder, empty = Decoder(), Frame(1).to_bytes()
    assert decoder.feed(header(4352) + empty * 300) == []
    assert decoder.flush() == [Frame(1, b"")] * 300


def test_a_dropped_byte_costs_one_frame():
    frames = [data_frame(32 * n) for n in range(3)]
    decoder = Decoder()
    blocks = decoder.feed(frames[0] + frames[1][:99] + frames[1][100:] + frames[2])
    assert [block.first_index for block in blocks] == [0, 64]
    assert decoder.counters == Counters(frames=2, bad_crc=1, skipped_bytes=len(frames[1]) - 1)


def test_flush_frees_the_reply_behind_half_a_frame():
    decoder = Decoder()
    assert decoder.feed(data_frame(0)[:500] + Frame(0x82, b"pong").to_bytes()) == []
    assert decoder.pending_bytes == 516
    assert decoder.flush() == [Frame(0x82, b"pong")]
    assert decoder.counters == Counters(frames=1, truncated=1, skipped_bytes=500)
    assert decoder.feed(data_frame(32))[0].first_index == 32


def test_blocks_outlive_the_next_call_and_the_input():
    decoder, chunk = Decoder(), bytearray(data_frame(0, levels=[1] * 32))
    [block] = decoder.feed(memoryview(chunk))
    chunk[:] = data_frame(32)
    decoder.feed(chunk)
    np.testing.assert_array_equal(block.samples, counts(32))
    assert block.digital.all()


def test_samples_go_into_the_callers_buffer():
    decoder, stream = Decoder(), data_frame(0, 64) + data_frame(99, 1)
    out = decoder.make_buffer(200)
    decoder.feed(stream[:-200], out=out)
    blocks = decoder.feed(stream[-200:], out=out)
    assert [np.shares_memory(block.samples, out) for block in blocks] == [True, True]
    np.testing.assert_array_equal(
        out[: 65 * 32].reshape(65, 32), [*counts(64), *counts(1, seed=99)]
    )


@pytest.mark.parametrize(
    "out",
    [
        np.empty(1000, np.int16),
        np.empty(9000, np.float32),
        np.empty(9000, ">i2"),
        np.empty(9000, np.int16)[::2],
        np.empty((300, 32), np.int16),
        np.frombuffer(bytes(9000), np.int16),
    ],
)
def test_an_unfit_buffer_is_refused_before_anything_is_consumed(out):
    decoder = Decoder()
    with pytest.raises(InputError, match="make_buffer"):
        decoder.feed(data_frame(0), out=out)
    assert (decoder.counters, decoder.pending_bytes) == (Counters(), 0)


@pytest.mark.parametrize(
    "options", [{"kernels": "z80"}, {"uv_per_count": 0}, {"uv_per_count": float("nan")}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        Decoder(**options)


def test_the_gil_is_released():
    decoder, slow = Decoder(), header(4352) * 5000
    out, main_ran, calls = decoder.make_buffer(len(slow)), threading.Event(), []

    def work():
        while not main_ran.is_set() and len(calls) < 5000:
            calls.append(decoder.feed(slow, out=out))

    worker, interval = threading.Thread(target=work), sys.getswitchinterval()
    # With no forced switches, start() returns only once the worker lets go of the GIL.
    sys.setswitchinterval(1000)
    try:
        worker.start()
        main_ran.set()
    finally:
        sys.setswitchinterval(interval)
    worker.join()
    assert len(calls) < 5000


def test_threads_that_share_a_decoder_take_turns():
    decoder, stream = Decoder(), b"".join(data_frame(32 * n) for n in range(50))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(decoder.feed, [stream] * 200))
    expected = np.concatenate([counts(32, seed=32 * n) for n in range(50)])
    assert all(np.array_equal(block.samples, expected) for [block] in results)
