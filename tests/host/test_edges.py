import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wbsn.host import edges
from wbsn.host.edges import Threshold, channel_edges
from wbsn.host.recording import Channel, Kind, Recording


def edges_of(values, threshold=None):
    return channel_edges(Recording("r", (Channel("a"),), values[:, None], 1.0), "a", threshold)


def one_by_one(values, threshold):
    """The definition, sample by sample."""
    found, high, crossing_s, last = {True: [], False: []}, None, None, None
    for n, value in enumerate(values - threshold.level):
        if np.isnan(value):
            continue
        if last is None:
            high = value > 0
        elif (value > 0) != (last[1] > 0):
            crossing_s = last[0] + last[1] / (last[1] - value) if n == last[0] + 1 else None
        if abs(value) > threshold.hysteresis and (value > 0) != high:
            high = not high
            found[high] += [] if crossing_s is None else [crossing_s]
        last = n, value
    return found[True], found[False]


@given(st.lists(st.sampled_from([0, 0.4, 0.5, 0.6, 1, np.nan]), max_size=40), st.integers(1, 9))
def test_blocks_of_any_size_follow_the_definition(cells, block):
    values, threshold = np.array(cells, float), Threshold(0.5, 0.2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(edges, "_BLOCK_CELLS", block)
        found = edges_of(values, threshold)
    rising, falling = one_by_one(values, threshold)
    assert (found.rising_s, found.falling_s) == (pytest.approx(rising), pytest.approx(falling))
    whole = edges_of(values, threshold)
    assert (found.untimed, found.gaps_s.tolist()) == (whole.untimed, whole.gaps_s.tolist())


def test_a_digital_edge_in_a_gap_has_no_time():
    values = np.array([1, 0, 0, 1, np.nan, np.nan, 0, 1])[:, None]
    recording = Recording("r", (Channel("d", kind=Kind.DIGITAL),), values, 2.0, start_s=10)
    found = channel_edges(recording, "d")
    assert (found.rising_s.tolist(), found.falling_s.tolist()) == ([11.5, 13.5], [10.5])
    assert (found.untimed, found.gaps_s.tolist()) == (1, [[11.5, 13]])


def test_rare_pulses_are_found_above_the_noise():
    values = np.random.default_rng(0).normal(0, 0.02, 100_000)
    values[np.arange(100_000) % 10_000 // 20 == 100] += 3.3
    found = edges_of(values)
    assert found.rising_s == pytest.approx(np.arange(10) * 10_000 + 1999.5, abs=0.1)
    assert found.threshold.two_levels


def test_noise_has_no_two_levels_and_a_flat_line_no_edges():
    assert not edges_of(np.random.default_rng(0).normal(size=5000)).threshold.two_levels
    assert edges_of(np.ones(5000)).rising_s.size == 0
