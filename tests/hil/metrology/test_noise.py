import numpy as np
import pytest
from scipy import signal

from wbsn.errors import InputError
from wbsn.hil.metrology import Estimate, measure_noise, noise_spectrum, pool, pool_noise

RATE = 2048


def test_rms_is_the_standard_deviation_of_what_arrived(rng):
    samples = rng.normal(-259_000, 2, (4096, 2))
    samples[100:400, 1] = np.nan
    whole, broken = measure_noise(samples, RATE)
    assert [whole.rms.value, broken.rms.value] == pytest.approx(np.nanstd(samples, axis=0, ddof=1))
    assert whole.peak_to_peak.value == pytest.approx(np.ptp(samples[:, 0]))
    assert (whole.rms.flags, broken.rms.flags) == ((), ("gaps",))


def test_narrow_noise_is_less_certain_than_white(rng):
    white = rng.normal(size=8192)
    narrow = signal.sosfilt(signal.butter(4, 20, fs=RATE, output="sos"), white)
    wide, slow = (each.rms for each in measure_noise(np.column_stack([white, narrow]), RATE))
    assert slow.uncertainty / slow.value > 5 * wide.uncertainty / wide.value


@pytest.mark.parametrize("mains_hz", [50.2, 59.9])
def test_hum_is_included_measured_and_flagged(sines, mains_hz):
    (found,) = measure_noise(sines((mains_hz, 3 * 2**0.5), seconds=3.5), RATE)
    assert (found.rms.value, found.hum_rms) == pytest.approx((13**0.5, 3), abs=0.08)
    assert found.rms.flags == ("mains",)


def test_drift_and_tail_are_taken_off_on_request(rng):
    times_s = np.arange(7168) / RATE
    samples = rng.normal(0, 2, len(times_s)) + 900 * np.exp(-times_s / 1.6) + 5 * times_s
    assert measure_noise(samples, RATE)[0].rms.value > 100
    assert measure_noise(samples, RATE, drift=True, tail_s=1.6)[0].rms.covers(2)


def test_a_band_shuts_out_drift_across_a_gap(rng):
    samples = rng.normal(0, 2, 8192) + np.linspace(0, 500, 8192)
    samples[6000:6100] = np.nan
    (found,) = measure_noise(samples, RATE, band_hz=(10, 266))
    assert found.rms.value == pytest.approx(1, abs=0.05)
    assert 6 < found.peak_to_peak.value < 9


def test_trouble_is_flagged(rng):
    samples = rng.normal(0, 2, (4096, 4))
    samples[:, 0], samples[:, 1] = 7.3, np.nan
    samples[:, 2] = np.clip(samples[:, 2], -3, 3)
    samples[:500, 3] *= 3
    found = [each.rms for each in measure_noise(samples, RATE)]
    for rms, flag in zip(found, ("flat", "too_few", "clipped", "unsteady"), strict=True):
        assert flag in rms.flags
    assert np.isnan(found[0].value)


def test_a_band_that_the_record_lacks_is_refused(rng):
    with pytest.raises(InputError, match="too short for the band"):
        measure_noise(rng.normal(size=100), RATE, band_hz=(2000, 3000))


def test_the_spectrum_is_scipys(rng):
    samples = rng.normal(size=(5000, 2))
    hz, power = signal.welch(samples, RATE, nperseg=512, axis=0)
    found = noise_spectrum(samples, RATE, 4)
    assert found.frequencies_hz == pytest.approx(hz[1:-1])
    assert found.densities[1:] ** 2 == pytest.approx(power[2:-1])


def test_density_survives_gaps_in_every_segment(rng):
    samples = rng.normal(0, 2, (20_480, 2))
    samples[np.arange(20_480) % 500 < 50] = np.nan
    samples[:, 1] = np.nan
    seen, unseen = noise_spectrum(samples, RATE).density(10, 1000)
    assert seen.value == pytest.approx(2 / 32, rel=0.02)
    assert np.isnan(unseen.value)


def test_pooled_parts_give_the_whole_records_noise(rng):
    samples = rng.normal(0, 2, 9000) + np.linspace(0, 20, 9000)
    pooled = pool_noise([measure_noise(part, RATE)[0] for part in np.split(samples, 3)])
    assert pooled.rms.value == pytest.approx(samples.std(), rel=1e-3)
    assert pooled.peak_to_peak.value == pytest.approx(np.ptp(samples))


def test_pooling_flags_disagreement_and_keeps_bounds():
    assert pool([Estimate(10, 0.2), Estimate(10.1, 0.2)], 1e-3).flags == ()
    apart = pool([Estimate(10, 0.02), Estimate(11, 0.02), Estimate(10, 0.02)], 1e-3)
    assert apart.flags == ("unsteady",)
    assert apart.uncertainty > 0.5
    mixed = pool([Estimate(1, bound="upper"), Estimate(2, 0.5)])
    assert (mixed.value, mixed.bound) == (2.5, "upper")
