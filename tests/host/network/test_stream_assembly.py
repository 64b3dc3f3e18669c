"""The network's bookkeeping, with no socket."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wbsn.cext.decoder import Block
from wbsn.host.driver.samples import Cause
from wbsn.host.network import Began, Ended, Lost, Note, Samples, Subscription, Tick
from wbsn.host.network.events import span_of
from wbsn.host.network.stream import ClockMonitor, StreamAssembler, UnitCounters
from wbsn.host.recording import Channel, Gap
from wbsn.protocol import Started

spans = st.tuples(st.integers(-20, 220), st.integers(1, 40))
steps = st.lists(st.tuples(st.sampled_from(["data", "data", "give up"]), spans), max_size=30)


def began(first_index=0, position=0):
    return Began("A", "A", (Channel("1", "uV", 0.2),), 2048.0, first_index, 0.0, None, {}, position)


def samples(position, count):
    return Samples("A", position, np.zeros((count, 32), np.int16), np.zeros(count, bool), 0.0, 0.2)


def play(first_index, steps):
    items = []
    assembler = StreamAssembler(
        began(first_index), Started(1, first_index), 200, UnitCounters(), items.append
    )
    for action, (start, count) in steps:
        values = np.arange(start, start + count, dtype=np.int16)[:, None]
        if action == "data":
            block = Block((first_index + start) % 2**32, values, values[:, 0] % 2 == 1, 1, False, 1)
            assembler.add_block(block, 0.0, Cause.LINK)
        else:
            assembler.give_up(start, start + count)
    assembler.end(200, Cause.DROPOUT)
    return items


@given(st.sampled_from([0, 5, 2**31 - 100, 2**32 - 100]), steps)
def test_each_position_is_published_once_and_in_its_place(first_index, steps):
    items = play(first_index, steps)
    told = np.zeros(200, int)
    for item in items:
        if isinstance(item, Samples | Lost):
            start, length = span_of(item)
            assert 0 <= start < start + length <= 200
            told[start : start + length] += 1
        if isinstance(item, Samples):
            assert item.counts[:, 0].tolist() == list(range(start, start + length))
    assert (told == 1).all()


@given(st.lists(spans, max_size=30))
def test_whatever_arrives_in_any_order_is_kept(spans):
    items = play(2**32 - 100, [("data", span) for span in spans])
    kept = {int(n) for item in items if isinstance(item, Samples) for n in item.counts[:, 0]}
    assert kept == {
        n for start, count in spans for n in range(start, start + count) if 0 <= n < 200
    }


@given(steps, st.integers(1, 6000), st.integers(1, 9))
def test_an_ordered_subscriber_gets_an_unbroken_run_however_slow(steps, backlog_bytes, every):
    subscription, got = Subscription(backlog_bytes, ordered=True, samples=True), []
    for n, item in enumerate(play(0, steps)):
        subscription.put([item])
        got += subscription.take(0) if n % every == 0 else []
    subscription.close()
    got += subscription
    position = 0
    for start, length in (span_of(item) for item in got if isinstance(item, Samples | Lost)):
        assert start == position
        position += length
    assert (position, type(got[-1])) == (200, Ended)


def test_a_subscriber_that_never_reads_holds_little():
    subscription = Subscription(10_000, ordered=False, samples=True)
    subscription.put([began()])
    for n in range(10_000):
        subscription.put([samples(32 * n, 32), Note("A", n, "x")])
    items = subscription.take(0)
    kept = sum(len(item.counts) for item in items if isinstance(item, Samples))
    assert [i.gap for i in items if isinstance(i, Lost)] == [
        Gap(kept, 320_000 - kept, "host overflow")
    ]
    assert subscription.overflow_samples == 320_000 - kept
    assert len(items) < 2200


def test_a_late_subscriber_gets_nothing_from_before_it_came():
    subscription = Subscription(1 << 20, ordered=True, samples=True)
    subscription.put([began(position=64), samples(0, 32), samples(64, 32)])
    assert [item.position for item in subscription.take(0)] == [64, 64]


def test_the_measured_rate_holds_the_true_one_within_its_bound():
    rng, rate_hz = np.random.default_rng(1), 2048 * (1 + 12e-6)
    watch = ClockMonitor(2048, 0.0)
    assert watch.measured_rate()["measured_rate_hz"] is None
    for at_s in np.arange(0, 3600, 2.0):
        there, back = rng.exponential(0.005, 2)
        watch.add(Tick("A", int(at_s * rate_hz), int(at_s * 1e6), at_s - there, at_s + back))
    found = watch.measured_rate()
    assert abs(found["measured_rate_hz"] - rate_hz) <= found["measured_rate_bound_hz"] < 2048 * 2e-6


@pytest.mark.parametrize(("samples", "slip"), [(4096, 0), (4130, 0), (3840, -256), (69632, 65536)])
def test_the_counter_is_checked_against_the_clock(samples, slip):
    watch = ClockMonitor(2048, 0.0)
    watch.add(Tick("A", 0, 0, 0.0, 0.0))
    assert watch.slip(Tick("A", samples, 2_000_000, 2.0, 2.0)) == slip
