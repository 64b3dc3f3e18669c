import itertools

import numpy as np
import pytest
from scipy import signal

from wbsn.errors import InputError
from wbsn.hil import metrology
from wbsn.hil.metrology import Estimate, corners_from_multisine, corners_from_sweep

RATE = 2048


@pytest.fixture(scope="module")
def multisine():
    return metrology.design_multisine(1.0, 3, 800, RATE)


def test_the_response_is_scipys(accuracy):
    hz = np.geomspace(0.01, 3000, 30)
    assert metrology.front_end_response(hz, 0.1, 500) == pytest.approx(
        accuracy.passed(hz, 0.1, 500)
    )


@pytest.mark.parametrize(("period_s", "low_hz"), [(1.0, 3), (0.5, 6)])
def test_distortion_and_mains_miss_the_tones(period_s, low_hz):
    design = metrology.design_multisine(period_s, low_hz, 800, RATE)
    wave = design.waveform(round(period_s * RATE))
    spectrum = np.fft.rfft(wave)[list(design.cycles)]
    assert np.abs(np.fft.rfft(wave**2)[list(design.cycles)]).max() < 1e-9
    compression = np.fft.rfft(wave**3)[list(design.cycles)] / spectrum
    assert compression == pytest.approx([compression[0].real] * len(spectrum))
    assert all(abs(a - b) >= 2 for a, b in itertools.product(design.frequencies_hz, (50, 60, 150)))
    assert 0.999 < np.abs(design.waveform(1 << 16)).max() < 1
    assert design.crest_factor < 3  # against 4.9 with equal phases


def test_each_channels_corners_in_a_simulated_time_domain(accuracy, multisine, rng):
    """The filters start from rest, as after fast settle, and channels are converted in turn.

    With almost no noise, so that a bias shows. test_accuracy.py has the scatter.
    """
    truths = [(0.1, 500), (0.13, 450), (1.0, 500), (0.1, 400), (10, 500)]
    fine = np.roll(2000 * multisine.waveform(8 * RATE), 5000)
    fine = np.concatenate([fine, fine[:200]])
    columns = []
    for k, corners in enumerate(truths):
        system = signal.cont2discrete(
            signal.zpk2ss(*accuracy.front_end(*corners)), 1 / 8 / RATE, "foh"
        )
        passed = signal.lfilter(*map(np.ravel, signal.ss2tf(*system[:4])), fine)
        columns.append(passed[160 + k :: 8][:RATE] + accuracy.coloured(rng, RATE) / 100)
    samples = np.column_stack([*columns, accuracy.coloured(rng, RATE)])
    joined = multisine.held(8 * RATE) ** 2  # straight lines between the points
    *found, dead = corners_from_multisine(samples, RATE, multisine, 0.1, 500, path_response=joined)
    for each, (low_hz, high_hz) in zip(found, truths, strict=True):
        assert each.low_hz.value == pytest.approx(low_hz, rel=2e-3)
        assert each.high_hz.value == pytest.approx(high_hz, rel=2e-3)
        assert each.gain.value == pytest.approx(2000, rel=1e-3)
    assert "no_tone" in dead.low_hz.flags


def test_one_second_tells_a_tenth_of_a_hertz_to_a_few_percent(accuracy, multisine, rng):
    records = [accuracy.multisine_record(multisine, 0.1, 500, rng) for _ in range(8)]
    for samples in records:
        (found,) = corners_from_multisine(samples, RATE, multisine, 0.1, 500)
        assert max(abs(found.low_hz.value - 0.1), found.low_hz.uncertainty) < 0.006


def test_another_kind_of_filter_is_a_misfit(multisine, sines):
    hz = multisine.frequencies_hz
    phasors = 200 * np.exp(1j * np.array(multisine.phases_rad)) / (1 + 1j * hz / 300)
    samples = (np.exp(2j * np.pi * np.outer(np.arange(RATE) / RATE, hz)) @ phasors).real
    (found,) = corners_from_multisine(samples + sines()[:, 0], RATE, multisine, 0.1, 500)
    assert "misfit" in found.high_hz.flags


def test_an_impossible_multisine_is_refused():
    with pytest.raises(InputError, match="half the sample rate"):
        metrology.design_multisine(1.0, 3, 1500, RATE)
    with pytest.raises(InputError, match="lengthen the period"):
        metrology.design_multisine(0.05, 60, 900, RATE, tones=20)


def gains(values):
    return [Estimate(value, 1e-4 * value) for value in np.abs(values)]


def test_a_sweep_finds_the_real_corner_of_a_filter_that_is_not_the_model():
    hz = np.array([3, 7, 10, 14, 40, 100, 300, 400, 450, 500, 550, 600])
    found = corners_from_sweep(hz, gains(1 / np.hypot(1, 9 / hz) / np.hypot(1, (hz / 470) ** 2)))
    assert found.high_hz.value == pytest.approx(470, rel=0.02)
    assert found.high_hz.covers(470)
    assert "misfit" in found.high_hz.flags


def test_a_sweep_that_stops_short_says_so(accuracy):
    hz = np.array([20, 40, 80, 200, 400, 600])
    found = corners_from_sweep(hz, gains(accuracy.passed(hz, 10, 500)))
    assert (found.low_hz.flags, found.high_hz.flags) == (("extrapolated",), ())
    assert found.low_hz.covers(10)
    assert corners_from_sweep(hz, gains(accuracy.passed(hz, 0.1, 500))).low_hz.covers(0.1)
    assert "no_tone" in corners_from_sweep(hz, [Estimate(1, bound="upper")] * 6).low_hz.flags
