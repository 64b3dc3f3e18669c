"""`wbsn measure` on files that other people recorded."""

import json
from dataclasses import replace

import numpy as np
import pytest

from wbsn.hil import measure as measure_file
from wbsn.hil import metrology
from wbsn.host import formats
from wbsn.host.edges import channel_edges

SCOPE_FILES = [
    "keysight_mso7034a_square_2ch.bin",
    "keysight_mso7034a_square_2ch.csv",
    "rigol_ds1054z_4ch.csv",
    "saleae2_iso_time_3ch.csv",
    "sigrok_dcf77_20s.csv",
    "sigrok_dcf77_20s.sr",
    "sigrok_jtag_7ch.vcd",
    "tek_mdo4104c_i2c_2ch.csv",
]


@pytest.fixture
def recordings(public_data):
    return public_data / "recordings"


def test_biosemi_tone(measure, recordings):
    found = measure("tone", recordings / "Newtest17-256.bdf")
    assert found.channels == [f"A{n}" for n in range(1, 17)]
    for channel, size, thd in [("A1", 152.24, 2.92), ("A2", 94.11, 2.89), ("A16", 93.54, 2.80)]:
        assert found.value("frequency", channel) == pytest.approx(2.6380, abs=5e-5)
        assert found.value("amplitude_pp", channel) == pytest.approx(size, abs=0.005)
        assert found.value("thd", channel) == pytest.approx(thd, abs=0.005)


def test_biosemi_status(measure, recordings):
    found = measure("edges", recordings / "Newtest17-256.bdf", "--channels", "status")
    assert found.value("rising_edges", "Status") + found.value("falling_edges", "Status") == 80
    assert found.value("first_rising", "Status") == 414 / 256
    edges = channel_edges(formats.read(recordings / "Newtest17-256.bdf"), "Status")
    assert np.sort([*edges.rising_s, *edges.falling_s])[:3] * 256 == pytest.approx([212, 414, 586])


def test_biosemi_noise(measure, recordings):
    found = measure("noise", recordings / "MK2_speedmode4_CMS_not_in_range_battery_charged.bdf")
    values = [found.value("noise_rms", channel) for channel in ("Fp1", "AF3", "F7", "F3")]
    assert values == pytest.approx([0.795, 0.838, 0.709, 0.767], abs=5e-4)
    assert "Status" not in found.channels


def test_trigger_codes(measure, recordings):
    path = recordings / "test_bdf_stim_channel.bdf"
    found, recording = measure("edges", path), formats.read(path)
    assert (found.value("rising_edges", "Status"), found.value("first_rising", "Status")) == (
        9,
        0.484,
    )
    rises = (channel_edges(recording, "Status").rising_s * 500).round().astype(int)
    assert rises.tolist() == [242, 310, 952, 1606, 2249, 2900, 3537, 4162, 4790]
    assert recording.values(["Status"])[rises, 0].tolist() == [4, 2, *[1] * 7]


def test_five_signals_at_five_rates(measure, recordings):
    found = measure("tone", recordings / "test_generator.bdf")
    assert found.value("frequency", "sine 5Hz") == pytest.approx(5)
    assert found.value("amplitude_pp", "sine 5Hz") == pytest.approx(2000, abs=0.01)
    assert found.value("frequency", "square 13Hz") == pytest.approx(13, abs=1e-3)
    assert found.row("thd", "pink noise")["flags"] == ["no_tone"]


def test_intan_noise(measure, recordings):
    found = measure("noise", recordings / "example_intan_file.rhd")
    values = [found.value("noise_rms", channel) for channel in found.channels[:2]]
    assert values == pytest.approx([16.454, 2.537], abs=1e-3)


def test_lsl_recording(measure, recordings):
    found = measure("noise", recordings / "lsl_latency_short_test.xdf", "--unit", "uV")
    assert found.record["signal_seconds"] == pytest.approx(3104 / 1024.143, abs=2e-3)
    assert len(found.channels) > 60


def test_openbci_hum_and_alpha(measure, recordings):
    path = recordings / "OpenBCI_GUI-v6-blinks-jawClench-alpha.txt"
    found = measure("tone", path, "--channels", "EXG Channel 6")
    assert found.value("frequency", "EXG Channel 6") == pytest.approx(60, abs=0.1)
    spectrum = metrology.noise_spectrum(formats.read(path).microvolts(["EXG Channel 6"]), 250, 0.5)
    alpha = (spectrum.frequencies_hz >= 8) & (spectrum.frequencies_hz <= 30)
    assert spectrum.frequencies_hz[alpha][spectrum.densities[alpha, 0].argmax()] == 11.5


@pytest.mark.parametrize("name", SCOPE_FILES)
def test_scope_edges(measure, public_data, name):
    listed = json.loads((public_data / "scopes/expected.json").read_text())
    assert sorted(each["file"] for each in listed) == SCOPE_FILES
    (expected,) = (each["channels"] for each in listed if each["file"] == name)
    found = measure("edges", public_data / "scopes" / name)
    assert sorted(found.channels) == sorted(expected)
    for channel, each in expected.items():
        values = [
            found.value(x, channel) for x in ("rising_edges", "falling_edges", "first_rising")
        ]
        first_s = each["first_rising_s"] and pytest.approx(each["first_rising_s"], rel=1e-7)
        assert values == [each["rising"], each["falling"], first_s], channel


def test_two_probes_on_one_square_wave(measure, public_data):
    found = measure(
        "sync", public_data / "scopes/keysight_mso7034a_square_2ch.csv", "--reference", "1"
    )
    assert abs(found.value("sync_latency", "2")) < 0.1
    assert found.value("sync_missed", "2") == 0


def test_real_amplifier_noise_has_no_anomaly_until_a_burst_is_added(recordings):
    real = formats.read(recordings / "MK2_speedmode4_CMS_not_in_range_battery_charged.bdf")
    assert measure_file.noise(real).warnings == tuple(real.details["notes"])

    counts, (column,) = np.array(real.counts[:]), real.columns(["F7"])
    burst_uv = 10 * np.sin(2 * np.pi * 200 * np.arange(30) / real.rate_hz)  # 20 µVpp for 15 ms
    counts[3000:3030, column] += np.rint(burst_uv / real.channels[column].scale).astype(
        counts.dtype
    )
    (warning,) = set(measure_file.noise(replace(real, counts=counts)).warnings) - {
        *real.details["notes"]
    }
    assert warning.startswith("channel F7 shows a burst") and "at 1.46" in warning


def test_only_the_amplifiers_blemish_in_the_real_tone_recording_is_reported(recordings):
    """A1's first sample is 9 µV off, and A8's noise doubles at one phase of the tone."""
    (warning,) = measure_file.tone(formats.read(recordings / "Newtest17-256.bdf")).warnings
    assert warning.startswith("channel A8 shows an error") and "signal's level" in warning
