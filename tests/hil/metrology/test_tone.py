import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wbsn.errors import InputError
from wbsn.hil.metrology import fit_lines, fit_tone, fit_two_tones

RATE = 2048


@settings(max_examples=40)
@given(st.floats(2.2, 1010), st.floats(-6, 9), st.booleans())
def test_any_tone_is_found_in_any_unit(frequency_hz, decades, told):
    peak, angles = 10**decades, 2 * np.pi * frequency_hz * np.arange(2047) / RATE
    samples = peak * (np.cos(angles + 1) + 3 + np.random.default_rng(0).normal(0, 1e-3, 2047))
    (tone,) = fit_tone(samples, RATE, frequency_hz * 1.005 if told else None)
    assert tone.frequency_hz.value == pytest.approx(frequency_hz, abs=1e-3)
    assert tone.amplitude_pp.value == pytest.approx(2 * peak, rel=1e-3)
    assert tone.phase_rad.value == pytest.approx(1, abs=5e-3)
    assert not {"unsteady", "clipped", "no_tone"} & set(tone.flags)


@pytest.mark.parametrize("frequency_hz", [40, None])
def test_bad_channels_affect_no_other(sines, rng, frequency_hz):
    samples = sines((40.01, 1000), (120.03, 3), channels=9)
    (alone,) = fit_tone(samples[:, 0], RATE, 40)
    samples[:, 4], samples[:, 5] = 0, np.nan
    samples[:, 6] = rng.normal(0, 3000, RATE)
    samples[:, 7:8] = sines((40.7, 5000))
    samples[:, 8] = np.clip(samples[:, 8], -800, 800)
    tones = fit_tone(samples, RATE, frequency_hz)
    assert tones[0].flags == ()
    assert tones[0].amplitude_pp.value == pytest.approx(alone.amplitude_pp.value, abs=0.01)
    assert tones[0].frequency_hz.value == pytest.approx(40.01, abs=1e-4)
    assert all(
        "no_tone" in tones[k].flags and np.isnan(tones[k].thd_percent.value) for k in (4, 5, 6)
    )
    assert {"unsteady", "no_tone"} & set(tones[7].flags)
    assert "clipped" in tones[8].flags


def test_no_tone_gives_a_bound_that_holds(sines):
    (tone,) = fit_tone(sines((40, 0.1)), RATE, 40)
    assert tone.amplitude_pp.bound == "upper"
    assert 0.2 < tone.amplitude_pp.value < 1


@pytest.mark.parametrize("colour", [0, 1, 2])
def test_noise_and_wander_are_no_tone(rng, colour):
    spectrum = np.fft.rfft(rng.normal(size=(4 * RATE, 32)), axis=0)
    spectrum /= np.arange(1, len(spectrum) + 1)[:, None] ** (colour / 2)
    tones = fit_tone(np.fft.irfft(spectrum, axis=0)[:RATE], RATE)
    assert all("no_tone" in tone.flags for tone in tones)


def test_one_driven_channel_beats_hum_on_the_others(sines):
    samples = sines((50, 30), channels=8)
    samples[:, 2:3] += sines((33, 500))
    assert fit_tone(samples, RATE)[2].frequency_hz.value == pytest.approx(33, abs=1e-3)


def test_hum_is_not_taken_for_a_weaker_tone_beside_it(sines):
    (tone,) = fit_tone(sines((49, 10), (50, 100), seconds=2), RATE, 49)
    assert tone.amplitude_pp.value == pytest.approx(20, abs=0.3)


@pytest.mark.parametrize("cycles", [0.6, 1.05, 1.3, 1.7])
def test_a_tone_of_few_cycles_is_right_or_absent(sines, cycles):
    (tone,) = fit_tone(sines((cycles, 1000), (3 * cycles, 10)), RATE)
    if cycles < 1:
        assert "no_tone" in tone.flags
    else:
        assert tone.thd_percent.value == pytest.approx(1, abs=0.1)


def test_a_tone_is_found_around_a_long_gap(sines):
    samples = sines((40.3, 1000), seconds=2)
    samples[500:3500] = np.nan
    assert fit_tone(samples, RATE)[0].frequency_hz.value == pytest.approx(40.3, abs=1e-4)


def test_thd_under_the_floor_is_a_bound(sines):
    (tone,) = fit_tone(sines((40, 1000)), RATE, 40)
    assert tone.thd_percent.bound == "upper"
    assert tone.thd_percent.value < 0.04


@pytest.mark.parametrize(
    ("frequency_hz", "flag"),
    [
        (10, "on_mains"),
        (25, "on_mains"),
        (256, "on_nyquist"),
        (409.6, "collision"),
        (300, "aliased"),
    ],
)
def test_awkward_harmonics_are_flagged_and_counted_once(sines, frequency_hz, flag):
    (tone,) = fit_tone(sines((frequency_hz, 1000), (2 * frequency_hz, 10)), RATE, frequency_hz)
    assert flag in tone.thd_percent.flags
    assert tone.thd_percent.value == pytest.approx(1, abs=0.03)


def test_a_harmonic_of_the_hum_is_suspected_only_where_there_is_hum(sines):
    samples = np.hstack([sines((40, 1000)), sines((40, 1000), (60, 20))])
    quiet, humming = fit_tone(samples, RATE, 40)
    assert ("on_mains" in quiet.thd_percent.flags, "on_mains" in humming.thd_percent.flags) == (
        0,
        1,
    )


def test_a_tone_above_nyquist_is_measured_at_its_alias(sines):
    (tone,) = fit_tone(sines((1500.8, 100)), RATE, 1500)
    assert tone.frequency_hz.value == pytest.approx(1500.8, abs=0.01)
    assert tone.flags == ("aliased",)


def test_a_tone_on_nyquist_has_no_amplitude(sines):
    (tone,) = fit_tone(sines((1024, 100)), RATE, 1024)
    assert np.isnan(tone.amplitude_pp.value)
    assert "on_nyquist" in tone.flags


@pytest.mark.parametrize("fault", ["step", "ramp", "late", "splice", "chirp"])
def test_an_unsteady_tone_is_flagged(rng, fault):
    along = np.arange(2 * RATE) / RATE / 2
    size = {"step": 1 + 0.02 * (along > 0.6), "ramp": 1 + 0.02 * along, "late": along > 0.2}
    phase = {"splice": 0.12 * (along > 0.5), "chirp": 0.3 * along**2}
    clean = 1000 * size.get(fault, 1) * np.cos(2 * np.pi * 80 * along + phase.get(fault, 0))
    assert "unsteady" in fit_tone(clean + rng.normal(0, 2, len(clean)), RATE, 40)[0].flags


def test_a_settling_tail_is_fitted_away(sines):
    samples = sines((5, 1000), (15, 3), seconds=2)[:, 0] + 4000 * np.exp(
        -np.arange(4096) / RATE / 0.4
    )
    (plain,), (fitted,) = fit_tone(samples, RATE, 5), fit_tone(samples, RATE, 5, tail_s=0.4)
    assert fitted.thd_percent.value == pytest.approx(0.3, abs=0.015)
    assert fitted.noise_rms.value == pytest.approx(2, abs=0.1)
    assert plain.amplitude_pp.uncertainty > 50 * fitted.amplitude_pp.uncertainty


def test_conversion_delays_are_taken_off_the_phase():
    delays_s = np.arange(32) * 15.26e-6
    samples = np.cos(2 * np.pi * 500 * (np.arange(RATE)[:, None] / RATE + delays_s) + 0.7)
    phases = [tone.phase_rad.value for tone in fit_tone(samples, RATE, 500, delays_s=delays_s)]
    assert phases == pytest.approx([0.7] * 32, abs=1e-6)
    phasors = fit_lines(samples, RATE, [500], delays_s=delays_s).phasors[0]
    assert phasors == pytest.approx([phasors[0]] * 32, abs=1e-6)


@pytest.mark.parametrize("frequency_hz", [0.7, 40, 64, 256, 341.3333333])
def test_a_quantised_sine_with_no_noise_is_not_called_clipped(sines, frequency_hz):
    samples = sines((frequency_hz, 300), seconds=4, noise=0).round()
    assert "clipped" not in fit_tone(samples, RATE, frequency_hz)[0].flags


def test_a_tone_that_only_touches_a_declared_rail_is_clipped(sines):
    samples = sines((40, 1000))
    assert "clipped" in fit_tone(samples, RATE, rails=(-2000, samples.max()))[0].flags


def test_the_samples_are_left_as_they_were(sines):
    samples = np.asfortranarray(sines((40, 1000), channels=2))
    samples[5] = np.inf
    before = samples.copy()
    assert fit_tone(samples, RATE)[0].flags == ("gaps",)
    assert np.array_equal(samples, before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: fit_tone(x[:5], RATE), "too few"),
        (lambda x: fit_tone(x, 0), "sample rate"),
        (lambda x: fit_tone(x, RATE, np.nan), "frequency"),
        (lambda x: fit_tone(x, RATE, 0.1), "at least 10 s"),
        (lambda x: fit_tone(x, RATE, rails=[1, 2, 3]), "rails"),
        (lambda x: fit_tone(x[None], RATE), "samples by channels"),
        (lambda x: fit_lines(x, RATE, [40, 40.1]), "cannot be told"),
        (lambda x: fit_lines(x, RATE, []), "at least one"),
        (lambda x: fit_two_tones(x, RATE, (40, 40)), "differ"),
        (lambda x: fit_two_tones(x, RATE, (40, 40.5)), "at least 2 s"),
        (lambda x: fit_two_tones(x, RATE, (40, 80)), "other tones"),
    ],
)
def test_bad_arguments_are_named(sines, call, message):
    with pytest.raises(InputError, match=message):
        call(sines((40, 1000)))


def test_lines_follow_a_clock_that_is_bins_off(sines):
    found = fit_lines(sines((400.22, 900), (200.11, 1), seconds=20), RATE, [200, 300, 400])
    weak, absent, strong = (line[0] for line in found.amplitudes_pp)
    assert (weak.value, strong.value) == pytest.approx((2, 1800), abs=0.1)
    assert absent.over(strong).decibels().bound == "upper"
    assert found.frequencies_hz[2] == pytest.approx(400.22, abs=1e-4)


def test_intermodulation_under_the_floor_is_a_bound(sines):
    (found,) = fit_two_tones(sines((39, 2000), (41, 2000), seconds=30), RATE, (41, 39))
    assert found.imd3_db.bound == "upper"
    assert -106 < found.imd3_db.value < -94


def test_two_tones_are_found_and_one_is_not_two(sines):
    samples = sines((39.3, 2000), (41.4, 2000), (37.2, 2), (43.5, 2), seconds=4)
    assert fit_two_tones(samples, RATE)[0].imd3_db.value == pytest.approx(-60, abs=0.4)
    for tones_hz in (None, (39, 41)):
        (found,) = fit_two_tones(sines((39, 2000), (78, 9), seconds=4), RATE, tones_hz)
        assert "no_tone" in found.imd3_db.flags
