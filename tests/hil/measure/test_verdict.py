"""`wbsn measure --profile`, on recordings that real BioSemi amplifiers made."""

import numpy as np
import pytest

from tests.benches import failures, rows
from tests.made_captures import MadeBoard
from wbsn import load_run
from wbsn.hil import measure

TONE = "Newtest17-256.bdf"
NOISE = "MK2_speedmode4_CMS_not_in_range_battery_charged.bdf"
PROFILE = """\
name = "ActiveTwo"
channels = {channels}
rate_hz = {rate_hz}
range_vpp = 0.524
bits = 24

[modes.eeg]
filters = [{{ kind = "sinc", order = 5 }}]

[[limits]]
name = "{name}"
high = {high}
"""
OF_TONE = {"channels": 16, "rate_hz": 256, "name": "thd"}
OF_NOISE = {"channels": 40, "rate_hz": 2048, "name": "noise_rms"}


@pytest.fixture
def judge(cli, public_data, tmp_path):
    """Return the exit status, the run if one was saved, and the error output."""

    def run(kind, file, **figures):
        profile, out = tmp_path / "activetwo.toml", tmp_path / "runs"
        profile.write_text(PROFILE.format(**figures), "utf-8")
        path = public_data / "recordings" / file
        status, _, error = cli("measure", kind, path, "--profile", profile, "--out", out)
        saved = next(map(load_run, out.glob("*")), None)
        if saved:
            assert (saved.folder / "profile.toml").read_bytes() == profile.read_bytes()
            assert saved.record.verdict.upper() in (saved.folder / "report.html").read_text("utf-8")
        return status, saved and saved.record, " ".join(error.split())

    return run


def values(record, name, *channels):
    by_channel = {row.channel: row.value for row in rows(record, name)}
    return [by_channel[channel] for channel in channels]


@pytest.mark.parametrize(("high", "status", "failed"), [(3.5, 0, 0), (1, 1, 16)])
def test_a_tone_is_judged_by_the_profile(judge, high, status, failed):
    ended, record, _ = judge("tone", TONE, high=high, **OF_TONE)
    assert not record.anomalies and any("channel A8" in each for each in record.warnings)
    assert sum(row.verdict == "fail" for row in rows(record, "thd")) == failed
    assert (ended, len(failures(record))) == (status, failed)
    assert record.profile.name == "ActiveTwo" and not record.simulated
    channels = "A1", "A2", "A16"
    assert values(record, "frequency", *channels) == pytest.approx([2.6380] * 3, abs=5e-5)
    amplitudes = values(record, "amplitude_pp", *channels)
    assert amplitudes == pytest.approx([152.24, 94.11, 93.54], abs=0.005)
    assert values(record, "thd", *channels) == pytest.approx([2.92, 2.89, 2.80], abs=0.005)


@pytest.mark.parametrize(("high", "status", "failed"), [(1.5, 0, []), (1.2, 1, ["T7"])])
def test_noise_is_judged_by_the_profile(judge, high, status, failed):
    ended, record, _ = judge("noise", NOISE, high=high, **OF_NOISE)
    assert (ended, failures(record)) == (status, {("noise_rms", each) for each in failed})
    measured = values(record, "noise_rms", "Fp1", "AF3", "F7", "F3")
    assert measured == pytest.approx([0.795, 0.838, 0.709, 0.767], abs=5e-4)
    assert any("CMS electrode out of range" in each for each in record.warnings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"channels": 32}, "channels = 40, not 32"),
        ({"rate_hz": 256}, "rate_hz is 2048, not 256"),
        ({"name": "thd"}, "no limit of the profile ActiveTwo applies"),
    ],
)
def test_a_profile_that_does_not_suit_the_file_is_refused(judge, change, message):
    status, record, error = judge("noise", NOISE, high=1, **OF_NOISE | change)
    assert (status, record) == (2, None) and message in error


def test_a_file_is_judged_without_its_hum_and_fails_for_a_burst(tmp_path):
    def judged(change):
        recording = MadeBoard(hum_uv=6).capture(4, change=change).recording
        return measure.noise(recording, profile="rhd2132", mode="eeg")

    def burst(values):
        values[3000:3030, 6] += 15 * np.sin(np.arange(30))

    healthy, faulty = judged(None), judged(burst)
    (hum,) = (row for row in healthy.measurements if row.name == "hum_rms")
    assert (healthy.verdict, healthy.anomalies) == ("pass", ()) and hum.value > 6
    failed = [(row.name, row.channel) for row in faulty.measurements if row.verdict == "fail"]
    assert failed == [("anomalies", "7")] and faulty.diagnosis == (faulty.anomalies[0].text,)
