"""`wbsn measure --profile`, on recordings that real BioSemi amplifiers made."""

import numpy as np
import pytest

from tests.benches import failures, rows
from tests.made_captures import MadeBoard
from wbsn import InputError, load_run
from wbsn.hil import measure
from wbsn.host.recording import Channel, Recording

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
        ({"channels": 32}, '--channels "Fp1:Cz"'),
        ({"channels": 64}, "set channels = 40"),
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


def cyton_recording(hz=0.0, peak_uv=0.0, noise_uv=0.14):
    wave = peak_uv * np.sin(2 * np.pi * hz * np.arange(2500) / 250)
    values = wave[:, None] + np.random.default_rng(1).normal(0, noise_uv, (2500, 8))
    return Recording("r", tuple(Channel(str(n), "uV") for n in range(1, 9)), values, 250)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequency_hz": 10, "input_vpp": 0.002}, "there is one at 11 Hz"),
        ({"input_vpp": 2}, "exceeds the profile's range of 0.375 V"),
    ],
)
def test_a_wrong_option_does_not_fail_a_healthy_amplifier(options, message):
    with pytest.raises(InputError, match=message):
        measure.tone(cyton_recording(11, 1000), profile="ads1299", **options)


@pytest.mark.parametrize("hum_uv", [0, 30])
def test_an_amplifier_that_shows_no_tone_still_fails(hum_uv):
    made = cyton_recording(50, hum_uv)
    assert measure.tone(made, profile="ads1299", frequency_hz=11, input_vpp=0.002).verdict == "fail"


@pytest.mark.parametrize(
    ("noise_uv", "advice"),
    [(0.14, []), (0.23, ["a longer recording"]), (0.3, []), (20, ["for shorted inputs"])],
)
def test_a_verdict_that_the_recording_may_have_caused_has_advice(noise_uv, advice):
    text = " ".join(measure.noise(cyton_recording(noise_uv=noise_uv), profile="ads1299").warnings)
    assert [each for each in ("a longer recording", "for shorted inputs") if each in text] == advice


def test_a_report_names_the_file_and_not_its_stream(cli, public_data, tmp_path):
    path = public_data / "recordings" / "example_intan_file.rhd"
    assert cli("measure", "noise", path, "--out", tmp_path)[0] == 0
    (folder,) = tmp_path.iterdir()
    assert load_run(folder).record.source == path.name and folder.name.endswith(path.stem)
