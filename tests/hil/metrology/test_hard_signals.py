"""Signals that mislead a plain fit, and a quick part of tests/sweeps/hard_signals.py."""

import numpy as np
import pytest
from scipy import signal

from tests.sweeps import hard_signals
from wbsn.hil.metrology import fit_tone, measure_noise

RATE = 2048
TIMES_S = np.arange(4096) / RATE
ANGLES = 2 * np.pi * TIMES_S


@pytest.mark.slow
@pytest.mark.parametrize("name", hard_signals.HARD)
def test_the_interval_holds_the_truth_or_the_value_is_flagged(name):
    for covered, _, either in hard_signals.percentages(hard_signals.HARD[name], 30).values():
        assert either >= 80
        assert covered >= 50  # a flag must not stand in for the value


@pytest.mark.parametrize("name", hard_signals.CLEAN)
def test_clean_signals_are_not_flagged(name):
    for _, flagged, _ in hard_signals.percentages(hard_signals.CLEAN[name], 30).values():
        assert flagged == 0


@pytest.mark.parametrize("lost", [[], np.r_[800:1100], np.r_[:100, 102, 700:710, 2497]])
@pytest.mark.parametrize(
    ("band_hz", "outside"),
    [
        ((1, 40), lambda t: 100 * np.sin(2 * np.pi * 41 * t + 1)),
        ((1, 40), lambda t: 300 * np.sin(2 * np.pi * 0.3 * t + 1)),
        ((1, 40), lambda t: 2000 * np.exp(-2 * t) + 5000 * t),
        ((0, 40), lambda t: 120 * np.sin(2 * np.pi * 50.03 * t + 1)),
        ((70, 125), lambda t: 120 * np.sin(2 * np.pi * 59.9 * t + 1)),
    ],
)
def test_a_band_rejects_what_is_outside_it(rng, band_hz, outside, lost):
    noise = rng.normal(0, 0.3, 2500)
    noise[lost] = np.nan
    both = np.column_stack([noise, noise + outside(np.arange(2500) / 250)])
    alone, disturbed = measure_noise(both, 250, band_hz=band_hz)
    assert disturbed.rms.value == pytest.approx(alone.rms.value, rel=0.03)
    assert disturbed.peak_to_peak.value == pytest.approx(alone.peak_to_peak.value, rel=0.2)


@pytest.mark.parametrize("hz", [1.5, 10, 39])
def test_a_band_keeps_a_line_inside_it_beside_a_stronger_one_outside(rng, hz):
    angles = 2 * np.pi * np.arange(2500) / 250
    samples = 10 * np.sin(hz * angles + 1) + 100 * np.sin(50 * angles) + rng.normal(0, 0.3, 2500)
    (found,) = measure_noise(samples, 250, band_hz=(1, 40))
    assert found.rms.value == pytest.approx(10 / 2**0.5, rel=0.02)


def test_a_line_on_the_edge_of_the_band_is_rejected_or_flagged(rng):
    angles = 2 * np.pi * 50.03 * np.arange(2500)[:, None] / 250 + np.arange(12) / 4
    samples = 12 * np.sin(angles) + rng.normal(0, 0.3, angles.shape)
    for found in measure_noise(samples, 250, band_hz=(1, 50)):
        assert "band_edge" in found.rms.flags or found.rms.value == pytest.approx(0.188, rel=0.1)


@pytest.mark.parametrize("hz", [1.2, 5.25, 40.3])
@pytest.mark.parametrize(
    ("shape", "flag", "amplitude_pp"),
    [
        (lambda x: signal.square(x + 1, 0.03), "square", 2),
        (lambda x: signal.sawtooth(x, 0.5), "not_sine", 16 / np.pi**2),
        (lambda x: 0.3 * np.sin(x) + np.sin(2 * x), "not_sine", 0.6),
        (lambda x: np.maximum(np.sin(x), 0), "not_sine", 1),
    ],
)
def test_any_wave_gives_its_fundamental_and_its_shape(rng, hz, shape, flag, amplitude_pp):
    (tone,) = fit_tone(1000 * shape(hz * ANGLES) + rng.normal(0, 2, 4096), RATE)
    assert tone.frequency_hz.value == pytest.approx(hz, rel=1e-3)
    assert tone.amplitude_pp.value == pytest.approx(1000 * amplitude_pp, rel=2e-3)
    assert tone.flags == (flag,)


@pytest.mark.parametrize(("hz", "hum_uv"), [(100, 300), (10, 500), (40, 900)])
def test_hum_is_neither_a_fundamental_nor_a_shape(sines, hz, hum_uv):
    (tone,) = fit_tone(sines((hz, 1000), (50, hum_uv), seconds=2), RATE)
    assert (tone.frequency_hz.value, tone.flags) == (pytest.approx(hz, abs=1e-3), ())


def test_each_channel_has_its_own_shape(rng):
    sine = 1000 * np.sin(40 * ANGLES)[:, None] + rng.normal(0, 2, (4096, 4))
    sine[:, 1] = np.clip(sine[:, 1], -750, 750)
    sine[:, 2] = np.clip(sine[:, 2], -50, 50)
    sine[:, 3] += 1000 * (signal.square(40 * ANGLES) - np.sin(40 * ANGLES))
    tones = fit_tone(sine, RATE, 40)
    expected = [(), ("clipped",), ("clipped", "square", "heavily_clipped"), ("square",)]
    assert [tone.flags for tone in tones] == expected
    sizes = [tone.amplitude_pp.value for tone in tones]
    assert sizes == pytest.approx([2000, 2000, 100, 2000], rel=3e-3)


@pytest.mark.parametrize("offset", [0, 5000])
@pytest.mark.parametrize("fill", ["zeros", "held"])
def test_a_dropout_in_a_tone_is_left_out_and_is_not_clipping(sines, fill, offset):
    samples = sines((40, 1000), seconds=2) + offset
    samples[1000:1400] = samples[999] if fill == "held" else 0
    (tone,) = fit_tone(samples, RATE)
    assert tone.flags == ("held",)
    assert tone.amplitude_pp.value == pytest.approx(2000, abs=0.5)
    assert tone.noise_rms.value == pytest.approx(2, abs=0.1)


def test_a_stretch_on_a_rail_is_clipping_and_not_a_dropout(rng):
    samples = rng.normal(0, 2, (4096, 2))
    samples[1000:1400, 0], samples[:, 1] = 6380, np.maximum(samples[:, 1] + 300 * np.sin(ANGLES), 0)
    for found in measure_noise(samples, RATE):
        assert {"clipped", "held"}.intersection(found.rms.flags) == {"clipped"}
