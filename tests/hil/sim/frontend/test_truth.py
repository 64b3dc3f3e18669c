"""The drawn values of the sensor unit."""

import numpy as np
import pytest
from scipy import stats

from wbsn.hil.sim.faults import Faults
from wbsn.hil.sim.frontend.truth import draw_truth


def test_healthy_boards_have_the_published_spreads_and_ought_to_pass():
    boards = [draw_truth(seed, Faults()) for seed in range(200)]
    for name, mean, sd in [("gain", 192, 1), ("noise_uv", 2, 0.2), ("cmrr_db", 82, 1.5)]:
        values = np.concatenate([getattr(board, name) for board in boards])
        assert stats.kstest((values - mean) / sd, stats.truncnorm(-3, 3).cdf).pvalue > 0.001
        assert np.abs(values - mean).max() <= 3 * sd
    for board in boards:
        assert abs(board.gain.mean() - 192) < 1
        assert board.thd_percent.max() < 0.36
        assert board.crosstalk_db.max() < -60
        assert abs(board.clock_error_ppm) <= 50
        assert board.cutoff_low_hz("eeg") == pytest.approx(0.1, rel=0.3)
        assert board.cutoff_low_hz("emg") == pytest.approx(10, rel=0.1)
        assert board.cutoff_high_hz("emg") == pytest.approx(500, rel=0.1)
        assert np.ptp(board.radio.latency_us) + 6 * board.radio.own_jitter_us.max() <= 4


def test_a_fault_leaves_the_rest_of_the_board_alone():
    healthy, faulty = (draw_truth(5, Faults(specs)) for specs in ([], ["gain:7=185"]))
    assert np.flatnonzero(healthy.gain != faulty.gain).tolist() == [6]
    assert np.array_equal(healthy.noise_uv, faulty.noise_uv)


def test_ordinary_boards_have_whole_spreads_and_a_shared_gain_error():
    boards = [draw_truth(seed, Faults(), ordinary=True) for seed in range(300)]
    deviations = (np.concatenate([board.noise_uv for board in boards]) - 2) / 0.2
    assert stats.kstest(deviations, stats.norm.cdf).pvalue > 0.001
    assert np.mean(np.abs(deviations) > 3) == pytest.approx(0.0027, rel=0.5)
    means = [board.gain.mean() for board in boards]
    assert np.std(means) == pytest.approx(np.hypot(192 * 0.0015, 32**-0.5), rel=0.12)
    assert draw_truth(0, Faults(["gain:7=185"]), ordinary=True).gain[6] == 185
