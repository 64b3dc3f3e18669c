"""The simulator's parts that have no port."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from wbsn.errors import InputError
from wbsn.hil.sim.clock import Crystal
from wbsn.hil.sim.faults import BENCH_FAULTS, NETWORK_FAULTS, Fault, Faults, parse_fault
from wbsn.hil.sim.frontend.noise_and_distortion import SosFilter
from wbsn.hil.sim.frontend.truth import draw_truth
from wbsn.hil.sim.rng import IndexedDraws, truncated_normal
from wbsn.hil.sim.signals import ToneGrid


@given(st.lists(st.integers(0, 200), max_size=5))
def test_the_recursion_equals_scipy_s_in_any_chunks(cuts):
    sos = np.vstack(
        [signal.butter(1, 1e-4, "high", output="sos"), signal.butter(3, 0.4, output="sos")]
    )
    inputs = np.random.default_rng(0).normal(size=(200, 3))
    recursion = SosFilter([tuple(np.delete(row, 3)) for row in sos], 3)
    outputs = np.concatenate([recursion(part) for part in np.split(inputs, sorted(cuts))])
    np.testing.assert_allclose(outputs, signal.sosfilt(sos, inputs, axis=0), atol=1e-11)


@pytest.mark.parametrize("tones", [0, 3, 600])
@pytest.mark.parametrize("harmonic", [False, True])
def test_every_way_of_summing_tones_gives_the_sum(tones, harmonic):
    rng = np.random.default_rng(0)
    hz = 0.37 * (np.arange(1, tones + 1) if harmonic else 1000 * rng.random(tones))
    phasors = rng.normal(size=(tones, 2)) + 1j * rng.normal(size=(tones, 2))
    wanted = np.exp(2j * np.pi * np.outer(7.3 + np.arange(300) / 2048, hz)) @ phasors
    np.testing.assert_allclose(ToneGrid(hz)(phasors, 7.3, 1 / 2048, 300), wanted.real, atol=1e-7)


@given(st.floats(0, 1e5), st.floats(-1e5, 1e5), st.integers(0, 2**31))
def test_a_sample_s_instant_has_just_the_samples_before_it(boot_s, error_ppm, number):
    crystal = Crystal(boot_s, error_ppm)
    assert crystal.samples_before(crystal.sample_s(number)) == number


def test_keyed_draws_are_a_normal_cut_at_three_sd():
    draws = truncated_normal(IndexedDraws(0, "test")[np.arange(50_000)])
    assert stats.kstest(draws, stats.truncnorm(-3, 3).cdf).pvalue > 0.01
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 0.015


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


@pytest.mark.parametrize("forms", [BENCH_FAULTS, NETWORK_FAULTS])
def test_every_example_of_a_fault_is_read(forms):
    assert [parse_fault(form.example, forms).kind for form in forms.values()] == [*forms]
    assert parse_fault(" Noise:7=4.5") == Fault("noise", 7, 4.5)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ("nosie:7=4.5", "did you mean noise:7=4.5"),
        ("noise=4.5", "an input from 1 to 32"),
        ("noise:33=4.5", "an input from 1 to 32"),
        ("noise:7", "RMS noise"),
        ("noise:7=nan", "RMS noise"),
        ("noise:7=4,5", "as in noise:7=4.5"),
        ("swap:7=7", "two different inputs"),
        ("generator-off=1", "expected no '='"),
        ("sync-delay:4=20", "a receiver from 1 to 3"),
        ("dropout=1", "--connect"),
        ("", "KIND"),
    ],
)
def test_a_bad_fault_is_explained(spec, words):
    with pytest.raises(InputError, match=words):
        parse_fault(spec)


def test_the_simulator_loads_nothing_heavy_and_none_of_what_it_checks():
    code = (
        "import sys, wbsn.hil.sim; assert 'numpy' not in sys.modules;"
        "import wbsn.hil.sim.serve; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy.signal", "wbsn.hil.metrology", "wbsn.hil.instruments"} & set(loaded)
