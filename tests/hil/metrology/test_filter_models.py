"""Cutoff fits with a declared filter chain. The devices' responses all come from scipy.signal."""

import itertools
import math

import numpy as np
import pytest
from scipy import optimize, signal

from wbsn.errors import InputError
from wbsn.hil.metrology import (
    Estimate,
    corners_from_multisine,
    corners_from_sweep,
    design_multisine,
)
from wbsn.hil.metrology.filters import Butterworth, FilterChain, MeasuredResponse, Sinc

pytestmark = pytest.mark.slow

RATE = 2000
PEAK = 2000


def chain(low=None, high=None):
    """Return a Butterworth chain from (order, cutoff) pairs."""
    parts = [Butterworth(*low, highpass=True)] if low else []
    return FilterChain((*parts, *([Butterworth(*high)] if high else [])))


def butter(low=None, high=None):
    """Return scipy's response for the same pairs, as a function of frequency."""
    parts = [
        signal.butter(each[0], 2 * np.pi * each[1], kind, analog=True, output="zpk")
        for each, kind in ((low, "highpass"), (high, "lowpass"))
        if each
    ]
    return lambda hz: math.prod(
        (signal.freqs_zpk(*part, 2 * np.pi * hz)[1] for part in parts), start=np.ones(len(hz))
    )


def fir(taps, rate_hz):
    return lambda hz: signal.freqz(taps, worN=np.atleast_1d(hz), fs=rate_hz)[1]


def sinc3(null_hz):
    average = np.ones(1024) / 1024
    return fir(signal.convolve(signal.convolve(average, average), average), 1024 * null_hz)


def half_power_hz(device, low_hz, high_hz):
    return optimize.brentq(lambda hz: abs(device(np.array([hz]))[0]) ** 2 - 0.5, low_hz, high_hz)


def tones_for(filters, rate_hz, period_s):
    top_hz = min(1.4 * filters.high_hz, 0.45 * rate_hz)
    return design_multisine(period_s, max(filters.low_hz / 2, 0.1), top_hz, rate_hz)


def by_multisine(device, filters, rng, count=40, rate_hz=RATE, period_s=1.0):
    tones = tones_for(filters, rate_hz, period_s)
    hz, times_s = tones.frequencies_hz, np.arange(round(period_s * rate_hz)) / rate_hz
    phasors = PEAK * tones.amplitude * np.exp(1j * np.array(tones.phases_rad)) * device(hz)
    starts = np.exp(2j * np.pi * np.outer(hz, rng.uniform(0, period_s, count)))
    clean = (np.exp(2j * np.pi * np.outer(times_s, hz)) @ (phasors[:, None] * starts)).real
    samples = clean + rng.normal(0, 2, clean.shape)
    return corners_from_multisine(
        samples, rate_hz, tones, filters.low_hz, filters.high_hz, filters=filters
    )


def by_sweep(device, filters, rng, count=40, rate_hz=RATE, period_s=1.0):
    hz = np.geomspace(max(filters.low_hz / 2, 3), min(1.4 * filters.high_hz, 0.45 * rate_hz), 14)
    sweeps = PEAK * np.abs(device(hz)) + rng.normal(0, 0.5, (count, len(hz)))
    return [
        corners_from_sweep(hz, [Estimate(gain, 1.0) for gain in gains], filters=filters)
        for gains in sweeps
    ]


@pytest.fixture(params=[by_multisine, by_sweep])
def measure(request, rng):
    return lambda device, filters, **options: request.param(device, filters, rng, **options)


def assert_measured(found, name, truth, within=0.01):
    """The intervals must be narrow and cover the truth, but not be far wider than the scatter."""
    estimates = [getattr(each, name) for each in found]
    assert all(each.is_value and "misfit" not in each.flags for each in estimates)
    assert np.mean([each.covers(truth) for each in estimates]) >= 0.85
    typical = np.median([each.uncertainty for each in estimates])
    assert typical < within * truth
    assert typical < 4 * math.sqrt(np.mean([(each.value - truth) ** 2 for each in estimates]))


@pytest.mark.parametrize("orders", [(1, 1), (2, 2), (4, 4), (1, 8), (8, 2), (3, 5)])
def test_butterworth_filters_of_any_order(measure, orders):
    low, high = orders
    found = measure(butter((low, 22), (high, 410)), chain((low, 20), (high, 450)))
    assert_measured(found, "low_hz", 22)
    assert_measured(found, "high_hz", 410)
    assert_measured(found, "gain", PEAK)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_phase_gives_a_cutoff_below_the_tones(rng, order):
    found = by_multisine(butter((order, 0.6), (2, 262)), chain((order, 0.5), (2, 250)), rng)
    assert_measured(found, "low_hz", 0.6, within=0.03)


@pytest.mark.parametrize(("order", "low_hz"), [(2, 20), (4, 20), (4, 5), (2, 0.5), (3, 1)])
def test_a_high_pass_that_is_still_ringing(rng, order, low_hz):
    filters, fine = chain((order, low_hz), (4, 450)), 64
    tones = tones_for(filters, RATE, 1.0)
    sections = np.vstack(
        [
            signal.butter(order, 1.1 * low_hz, "highpass", fs=fine * RATE, output="sos"),
            signal.butter(4, 430, fs=fine * RATE, output="sos"),
        ]
    )
    passed = signal.sosfilt(sections, np.tile(PEAK * tones.waveform(fine * RATE), 2) + 3000)
    samples = passed[::fine][40 : 40 + RATE, None] + rng.normal(0, 2, (RATE, 40))
    found = corners_from_multisine(samples, RATE, tones, low_hz, 450, filters=filters)
    assert_measured(found, "low_hz", 1.1 * low_hz, within=0.03)
    assert_measured(found, "high_hz", 430)


def test_a_dc_coupled_device_gets_an_upper_bound(measure):
    found = measure(butter(None, (1, 262)), chain(None, (1, 250)))
    assert_measured(found, "high_hz", 262)
    assert np.mean([each.low_hz.bound == "upper" for each in found]) > 0.9
    assert max(each.low_hz.value for each in found) < 0.2


@pytest.mark.parametrize("low_hz", [1.5, 10])
def test_a_high_pass_in_a_device_that_should_be_dc_coupled(measure, low_hz):
    found = measure(butter((1, low_hz), (2, 450)), chain(None, (2, 450)))
    assert_measured(found, "low_hz", low_hz, within=0.02)


@pytest.mark.parametrize("null_hz", [250, 200])
def test_a_sinc_filter(measure, null_hz):
    device = sinc3(null_hz)
    found = measure(device, FilterChain((Sinc(3, 250),)), rate_hz=250, period_s=4.0)
    assert_measured(found, "high_hz", half_power_hz(device, 10, 100))
    assert np.mean([each.low_hz.bound == "upper" for each in found]) > 0.9


def test_no_low_pass_gives_a_lower_bound(measure):
    found = measure(butter((2, 21)), chain((2, 20)))
    assert_measured(found, "low_hz", 21)
    assert all(each.high_hz.bound == "lower" and each.high_hz.value > 5000 for each in found)


def test_a_low_pass_in_a_device_that_should_be_flat(measure):
    assert_measured(measure(butter(None, (1, 262)), chain()), "high_hz", 262)


def test_measured_points(measure):
    hz = np.geomspace(1, 2000, 2000)  # dense, so that interpolation errors are below the noise
    filters = FilterChain(
        (MeasuredResponse(tuple(hz), tuple(np.abs(butter((2, 20), (4, 450))(hz)))),)
    )
    device = butter((2, 22), (4, 410))
    found = measure(device, filters)
    # Points divide at their peak, so the low cutoff is 3 dB below the peak, not the asymptote.
    peak = np.abs(device(hz)).max()
    assert_measured(found, "low_hz", half_power_hz(lambda hz: device(hz) / peak, 10, 100))
    assert_measured(found, "high_hz", 410)


@pytest.mark.parametrize(
    ("low", "high"), [((4, 20), (4, 450)), ((1, 20), (1, 450)), ((1, 1.5), (3, 450))]
)
def test_a_zero_phase_device_is_measured_by_its_magnitudes(rng, low, high):
    found = by_multisine(lambda hz: np.abs(butter(low, high)(hz)), chain(low, high), rng)
    assert_measured(found, "low_hz", low[1], within=0.02)
    assert_measured(found, "high_hz", high[1])
    assert all("phase_ignored" in each.low_hz.flags for each in found)


def test_a_linear_phase_fir_filter(rng):
    hz = np.linspace(0, 4000, 513)
    device = fir(signal.firwin2(401, hz, np.abs(butter(None, (4, 430))(hz)), fs=8000), 8000)
    found = by_multisine(device, chain(None, (4, 450)), rng)
    assert [each.high_hz.value for each in found] == pytest.approx([430] * 40, rel=2e-3)
    assert all(each.low_hz.bound == "upper" for each in found)


def is_wrong(estimate, truth):
    return not (math.isnan(estimate.value) or estimate.covers(truth))


@pytest.mark.parametrize(("declared", "real"), list(itertools.permutations([1, 2, 4], 2)))
@pytest.mark.parametrize(("low_hz", "high_hz"), [(20, 450), (26, 262)])
def test_another_order_is_a_misfit_whose_interval_holds(measure, declared, real, low_hz, high_hz):
    device = butter((real, low_hz), (real, high_hz))
    for found in measure(device, chain((declared, 20), (declared, 450)), count=2):
        assert "misfit" in found.low_hz.flags
        assert "misfit" in found.high_hz.flags
        assert not is_wrong(found.low_hz, low_hz)
        assert not is_wrong(found.high_hz, high_hz)


@pytest.mark.parametrize(
    ("low", "high", "filters"),
    [
        ((1, 0.1), (1, 262), chain((1, 0.1), (3, 500))),
        ((2, 0.5), (3, 500), chain((1, 0.5), (3, 500))),
        ((1, 0.5), (3, 500), chain((4, 0.5), (3, 500))),
        ((1, 10), (2, 1500), chain((1, 10), (3, 1500))),
        ((4, 20), (4, 300), chain()),
        ((1, 0.1), (3, 500), chain((4, 20), (4, 450))),
    ],
)
def test_another_shape_gets_no_wrong_cutoff(rng, low, high, filters):
    for found in by_multisine(butter(low, high), filters, rng, count=5):
        assert not is_wrong(found.low_hz, low[1])
        assert not is_wrong(found.high_hz, high[1])


def test_declaring_the_default_chain_changes_nothing(rng):
    tones, filters = design_multisine(1.0, 3, 700, RATE), chain((1, 0.1), (3, 500))
    spectrum = np.fft.rfft(PEAK * tones.waveform(RATE))
    clean = np.fft.irfft(spectrum * butter((1, 0.1), (3, 480))(np.arange(len(spectrum))))
    samples = clean + rng.normal(0, 2, RATE)
    (default,) = corners_from_multisine(samples, RATE, tones, 0.1, 500)
    (declared,) = corners_from_multisine(samples, RATE, tones, 0.1, 500, filters=filters)
    for name in ("low_hz", "high_hz", "gain"):
        a, b = getattr(default, name), getattr(declared, name)
        assert (a.value, a.uncertainty) == pytest.approx((b.value, b.uncertainty), rel=1e-9)
    with pytest.raises(InputError, match="the low cutoff must be a positive number"):
        corners_from_multisine(samples, RATE, tones, 0, 500)


def test_cutoff_sensitivities():
    assert chain((1, 0.1), (3, 500)).cutoff_sensitivities() == pytest.approx((2, 2 / 3))
    assert chain().cutoff_sensitivities() == (2, 2)
    device = sinc3(250)
    moved = half_power_hz(lambda hz: 1.001 * device(hz), 10, 100) / half_power_hz(device, 10, 100)
    _, high = FilterChain((Sinc(3, 250),)).cutoff_sensitivities()
    assert high == pytest.approx((moved - 1) / 0.001, rel=0.01)
