"""`wbsn measure` on files whose signals mislead a plain fit."""

from dataclasses import replace

import edfio
import numpy as np
import pytest
from scipy import signal

from tests.made_captures import MadeBoard
from wbsn.hil import measure as api
from wbsn.hil.steps import Earlier, NoiseStep

SLOW_S, FAST_S = np.arange(2500) / 250, np.arange(4096) / 2048


def noise(size, count):
    return np.random.default_rng(3).normal(0, size, count)


@pytest.fixture
def saved(tmp_path):
    def write(microvolts, rate_hz):
        path = tmp_path / "signal.csv"
        header = f"# Sample rate: {rate_hz} Hz\nCH1 (uV)"
        np.savetxt(path, microvolts, "%.2f", header=header, comments="")
        return path

    return write


def warnings(found):
    return " ".join(found.record["warnings"])


def test_hum_outside_the_band_is_not_noise(measure, saved):
    samples = noise(0.3, 2500) + 12 * np.cos(2 * np.pi * 50.03 * SLOW_S)
    found = measure("noise", saved(samples, 250), "--band", 1, 40)
    assert found.value("noise_rms", "CH1") == pytest.approx(0.167, abs=0.015)
    assert found.value("noise_pp", "CH1") == pytest.approx(1.1, abs=0.25)
    assert found.row("noise_pp", "CH1")["flags"] == []


def test_the_rigs_peak_to_peak_noise_rejects_a_line_outside_its_band():
    def peak_to_peak(line_uv):
        def change(values):
            values += line_uv * np.sin(2 * np.pi * 57.3 * np.arange(len(values)) / 2048)[:, None]

        capture = MadeBoard(channels=2).capture(8, change=change)
        rows = NoiseStep(seconds=8).analyse([capture], Earlier())
        return [row.value for row in rows if getattr(row, "name", "") == "noise_pp"]

    quiet = peak_to_peak(0)
    assert len(quiet) == 2
    assert peak_to_peak(200) == pytest.approx(quiet, rel=0.05)


@pytest.mark.parametrize("options", [[], ["--frequency", 40]])
def test_a_clipped_sine_gives_its_frequency_and_the_files_thd(measure, saved, options):
    samples = np.clip(4000 * np.sin(2 * np.pi * 40 * FAST_S) + noise(2, 4096), -3000, 3000)
    found = measure("tone", saved(samples, 2048), *options)
    assert found.value("frequency", "CH1") == pytest.approx(40, abs=1e-3)
    assert found.value("thd", "CH1") == pytest.approx(11.2, abs=0.1)
    assert found.value("amplitude_pp", "CH1") == pytest.approx(8000, abs=10)
    assert "is a clipped sine; amplitude_pp refers to the sine" in warnings(found)


def test_an_overdriven_input_is_heavily_clipped(measure, saved):
    samples = np.clip(65_000 * np.sin(2 * np.pi * 40 * FAST_S) + noise(2, 4096), -5000, 5000)
    found = measure("tone", saved(samples, 2048))
    assert found.value("frequency", "CH1") == pytest.approx(40, abs=1e-3)
    assert {"clipped", "heavily_clipped"} <= set(found.row("frequency", "CH1")["flags"])
    assert "is heavily clipped" in warnings(found)


@pytest.mark.parametrize("count", [2500, 800, 520])
def test_the_ads1299s_test_signal_has_a_gain_of_one(measure, saved, count):
    square = 1875 * signal.square(2 * np.pi * 250 / 256 * SLOW_S[:count] + 0.5)
    found = measure("tone", saved(square - 400 + noise(0.5, count), 250), "--input-vpp", "3.75mV")
    assert found.row("gain", "CH1")["flags"] == ["square"]
    assert found.value("gain", "CH1") == pytest.approx(1, abs=1e-3)
    assert found.value("frequency", "CH1") == pytest.approx(250 / 256, abs=2e-3)
    assert "a square wave; amplitude_pp and gain refer to the distance" in warnings(found)
    assert "suspect" not in warnings(found)


@pytest.mark.parametrize(("rising", "name"), [(0.5, "triangle"), (1, "sawtooth")])
def test_other_waves_are_named(measure, saved, rising, name):
    samples = 1000 * signal.sawtooth(2 * np.pi * 7.3 * FAST_S, rising) + noise(2, 4096)
    found = measure("tone", saved(samples, 2048))
    assert f"a {name} wave; amplitude_pp refers to its fundamental" in warnings(found)


@pytest.mark.parametrize("fill", ["zeros", "held"])
def test_dropouts_are_left_out_of_the_noise(measure, saved, fill):
    samples = noise(2, 4096)
    intact = np.arange(4096) % 400 < 360
    samples = np.where(intact, samples, 0 if fill == "zeros" else samples[359])
    row = measure("noise", saved(samples, 2048)).row("noise_rms", "CH1")
    assert row["value"] == pytest.approx(samples[intact].std(), rel=2e-3)
    assert row["flags"] == ["held"]


def test_dropouts_are_left_out_before_the_hum_is_removed():
    recording = MadeBoard(hum_uv=6).capture(4).recording
    counts = np.array(recording.counts[:])
    counts[3000:3050] = counts[2999]
    record = api.noise(replace(recording, counts=counts), profile="rhd2132", mode="eeg")
    assert all("gaps" in row.flags for row in record.measurements if row.name == "noise_rms")
    assert record.verdict == "fail"


@pytest.mark.parametrize(
    ("command", "samples", "clipped"),
    [
        ("noise", noise(2, 4096), False),
        ("tone", 100 * np.sin(2 * np.pi * 10 * FAST_S) + noise(2, 4096), False),
        ("tone", 100 * np.sin(2 * np.pi * 2 * FAST_S), False),
        ("tone", 100 * signal.square(2 * np.pi * 10 * FAST_S), False),
        ("noise", np.minimum(noise(2, 4096), np.sort(noise(2, 4096))[-4]), True),
    ],
)
def test_an_edf_with_a_fitted_range_is_clipped_only_if_it_sat_on_a_rail(
    measure, tmp_path, command, samples, clipped
):
    path = tmp_path / "fitted.edf"
    edfio.Edf([edfio.EdfSignal(samples, 2048, label="C3", physical_dimension="uV")]).write(path)
    found = measure(command, path)
    assert {"clipped" in row["flags"] for row in found.record["measurements"]} == {clipped}
    assert clipped or "limit" not in warnings(found)
