"""Values that other people published."""

import numpy as np
import pytest
from scipy.io import loadmat

from wbsn.hil import metrology
from wbsn.hil.metrology.least_squares import fit_model
from wbsn.hil.metrology.samples import prepare
from wbsn.hil.metrology.sine_model import build_model

NBS14 = [892, 809, 823, 798, 671, 644, 883, 903, 677]


def thd_db(tone):
    return tone.thd_percent.scaled(0.01).decibels().value


def test_matlab_thd_with_the_fifth_harmonic_on_nyquist():
    angles = 2 * np.pi * 100 * np.arange(1000) / 1000
    samples = 2 * np.cos(angles) + 0.01 * np.cos(2 * angles) + 0.005 * np.cos(3 * angles)
    (tone,) = metrology.fit_tone(samples, 1000)
    assert thd_db(tone) == pytest.approx(-45.0515, abs=5e-5)
    assert {"on_nyquist", "collision"} <= set(tone.thd_percent.flags)


def test_matlab_sinad():
    angles = np.pi / 4 * np.arange(160)
    (tone,) = metrology.fit_tone(np.cos(angles) + 0.025 * np.sin(2 * angles), 1)
    assert tone.sinad_db.value == pytest.approx(32.0412, abs=5e-5)


def test_nbs14_allan_deviation():
    one, two = metrology.allan_deviation(NBS14, [1, 2])
    assert (one.value, two.value) == pytest.approx((91.22945, 85.95287), abs=5e-6)


def test_nist_enso_regression_and_its_standard_deviations(public_data):
    lines = (public_data / "reference/ENSO.dat").read_text().splitlines()
    b, deviations = np.array([line.split()[-2:] for line in lines[40:49]], float).T
    data = prepare(np.loadtxt(lines[60:])[:, 0], None)
    model = build_model(np.eye(2), [168 / 44, 168 / 26], [168 / 12], np.ones((1, 168)))
    fit = fit_model(data, model, prior_bins=1e6, white=True)
    # The fit stops within a hundredth of a standard deviation.
    assert (np.abs(168 / fit.free - b[[3, 6]]) < 0.02 * deviations[[3, 6]]).all()
    spreads = 168 / fit.free**2 * np.sqrt(np.diag(fit.free_covariance))
    assert spreads == pytest.approx(deviations[[3, 6]], rel=5e-3)
    sizes = np.hypot(b[[4, 7, 1]], b[[5, 8, 2]])
    assert np.abs(fit.phasors()[0]) == pytest.approx(sizes, abs=2e-3)
    assert fit.coefficients[0, -1] + data.means[0] == pytest.approx(b[0], abs=1e-3)
    assert np.sqrt(fit.variances()[0, -1]) == pytest.approx(deviations[0], rel=1e-3)
    assert np.sqrt(fit.variance[0]) == pytest.approx(2.2269642403, rel=1e-5)


def test_pysnr_aliased_harmonics(public_data):
    data = loadmat(public_data / "reference/pysnr_alias_data.mat")
    (tone,) = metrology.fit_tone(np.ravel(data["x"]) + np.ravel(data["noise"]), 10_000)
    assert thd_db(tone) == pytest.approx(-22.54, abs=0.005)
    assert tone.sinad_db.value == pytest.approx(22.54, abs=0.005)
    assert "aliased" in tone.thd_percent.flags


def test_pysnr_third_order_intercept(public_data):
    data = loadmat(public_data / "reference/pysnr_toi_data.mat")
    clean, noise = np.ravel(data["x"]), np.ravel(data["noise"])
    exact, found = metrology.fit_two_tones(
        np.column_stack([clean, clean + noise]), data["Fs"].item()
    )
    # The published 1.3844 dB holds the noise of a Kaiser window. Without noise it is 1.3951 dB.
    assert exact.intercept_db == pytest.approx(1.3951, abs=1e-4)
    assert found.imd3_db.covers(exact.imd3_db.value)
    assert found.intercept_db == pytest.approx(1.3844, abs=0.02)


def test_adctoolbox_sine(public_data):
    samples = np.loadtxt(public_data / "reference/adctoolbox_sinewave_noise_200uV.csv")
    (tone,) = metrology.fit_tone(samples, 1)
    assert tone.amplitude_pp.value / 2 == pytest.approx(0.48999, abs=5e-6)
    assert 64.7 <= round(tone.sinad_db.value, 1) <= 64.8
