"""A quick, seeded part of tests/bench/accuracy.py. Few trials need wider limits."""

import numpy as np
import pytest

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "trials"),
    [
        ("40 Hz", 60),
        ("0.1 Hz, 2.3 cycles", 12),
        ("1 Hz, 4.5 cycles, drift", 30),
        ("40 Hz, hum", 30),
        ("40 Hz, 2 % lost", 30),
        ("300 Hz, aliases", 30),
    ],
)
def test_tone_errors_are_near_the_cramer_rao_bound(accuracy, name, trials):
    errors = accuracy.tone_errors(accuracy.RECORDS[name], trials)
    assert np.sqrt(np.mean(errors**2, axis=0)).max() < 1 + 3 / np.sqrt(2 * trials)
    assert np.abs(errors.mean(axis=0)).max() < 3.5 / np.sqrt(trials)


def test_the_clipped_record_is_flagged_and_keeps_its_amplitude(accuracy, rng):
    tone = accuracy.CLIPPED.fit(accuracy.CLIPPED.make(rng, accuracy.white)[0])
    assert "clipped" in tone.thd_percent.flags
    assert tone.amplitude_pp.value == pytest.approx(14000, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "trials"),
    [
        ("tone, 40 Hz, coloured", 80),
        ("noise, coloured", 80),
        ("noise, hum and a gap", 50),
        ("noise, 1000 samples", 100),
        ("lines, 0.1 s", 80),
        ("two tones", 40),
        ("multisine, EEG", 40),
        ("sweep", 100),
        ("pulses, 200", 200),
        ("pulses, 10", 200),
        ("clocks and link", 200),
        ("impedance", 400),
    ],
)
def test_uncertainties_are_as_large_as_the_errors(accuracy, name, trials):
    rng, scores = np.random.default_rng(5), {}
    for _ in range(trials):
        for quantity, estimate, truth in accuracy.TRIALS[name](rng):
            scores.setdefault(quantity, []).append(
                2 * (estimate.value - truth) / estimate.uncertainty
            )
    for quantity, each in scores.items():
        assert 0.6 < np.sqrt(np.mean(np.square(each))) < 1 + 3 / np.sqrt(2 * trials), quantity


@pytest.mark.parametrize("name", ["tone, near the floor", "trigger"])
def test_bounds_cover_the_truth(accuracy, name):
    assert min(accuracy.coverage(accuracy.TRIALS[name], 60).values()) >= 90
