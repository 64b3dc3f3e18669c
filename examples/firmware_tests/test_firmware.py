"""Example tests for a firmware's repository.

pytest --wbsn-sim --wbsn-firmware-command build/firmware
pytest --wbsn-bench bench.toml --wbsn-firmware build/sensor.elf --junitxml results.xml
"""

import numpy as np
import pytest

from wbsn.protocol import pattern_counts


def test_it_follows_the_protocol(wbsn_conform):
    wbsn_conform()


def test_the_pattern_arrives_bit_for_bit_across_the_counters_wrap(wbsn_unit):
    wbsn_unit.configure(test_pattern=True)
    first = 2**32 - 100
    recording = wbsn_unit.capture(samples=200, first_index=first)
    np.testing.assert_array_equal(recording.counts[:, :32], pattern_counts(first, 200))


def test_noise_is_within_its_limit(wbsn_step):
    wbsn_step("noise", band="emg", seconds=4, spectra=False)


@pytest.mark.wbsn_needs("generator", "meter")
def test_no_channel_is_two_percent_from_the_mean_gain(wbsn_step):
    gains = [row.value for row in wbsn_step("gain", seconds=1) if row.name == "gain"]
    assert np.abs(gains / np.mean(gains) - 1).max() < 0.02


@pytest.mark.wbsn_needs("tx", "rx1", "scope")
def test_sync_pulses_are_on_time(wbsn_step):
    wbsn_step("sync", pulses=100)


@pytest.mark.wbsn_needs("tx")
def test_the_transmitter_keeps_its_settings(wbsn_sync):
    assert wbsn_sync["tx"].transmit(period_s=0.5, width_s=0.1).period_us == 500_000
