import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wbsn.host.lsl.publisher import TimestampGenerator
from wbsn.host.lsl.source import find_gaps


def spans(found):
    return [(gap.start, gap.length) for gap in found.gaps]


@given(st.sets(st.integers(1, 98)), st.sampled_from([250.0, 2048.0]), st.floats(-200, 200))
def test_clean_stamps_give_exact_gaps(missing, rate_hz, ppm):
    kept = np.array([n for n in range(100) if n not in missing])
    found = find_gaps(1e5 + kept / rate_hz * (1 + ppm / 1e6), rate_hz)
    assert {n for start, length in spans(found) for n in range(start, start + length)} == missing
    assert found.resolution == 1


@pytest.mark.parametrize("seed", range(20))
def test_chunks_stamped_on_arrival_show_a_long_gap_and_no_false_one(seed):
    delays_s = np.repeat(np.random.default_rng(seed).exponential(0.002, 320), 32)
    stamps_s = np.arange(10240) / 2048 + delays_s
    assert find_gaps(stamps_s, 2048).gaps == []
    found = find_gaps(np.delete(stamps_s, np.s_[4096:4608]), 2048)
    assert spans(found) == [(4096, pytest.approx(512, abs=2))]
    assert 1 < found.resolution < 512


def test_a_pause_that_is_made_up_for_is_no_gap():
    stamps_s = np.arange(5000) / 1000
    stamps_s[2000:2100] = 2.1
    assert find_gaps(stamps_s, 1000).gaps == []


def test_one_sample_has_no_gaps():
    assert find_gaps(np.array([5.0]), 100).gaps == []


@pytest.mark.parametrize("ppm", [-100, 12, 100])
def test_stamps_follow_a_crystal_for_hours_and_never_step(ppm):
    rng, true_hz = np.random.default_rng(2), 2048 * (1 + ppm / 1e6)
    stamper, last_s, worst_s = TimestampGenerator(2048, 0.02), 0.02 - 1 / 2048, 0.0
    for position in range(0, 3 * 3600 * 2048, 4096):
        true_s, (there_s, back_s) = position / true_hz, rng.exponential(0.002, 2)
        stamper.steer(position, true_s - there_s, true_s + back_s + (position % 7 == 0))
        stamps_s = stamper.stamps_s(position, 4096)
        assert abs((stamps_s[0] - last_s) * 2048 - 1) < 1e-3
        last_s, worst_s = stamps_s[-1], max(worst_s, abs(stamps_s[0] - true_s) * (true_s > 300))
    assert worst_s < 0.01  # unsteered, 100 ppm would be over a second
