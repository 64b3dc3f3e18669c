import json
from dataclasses import replace

import edfio
import numpy as np
import pyedflib
import pytest

from wbsn.host import formats, wbsn_file


def wave(times_s):
    return 1000 * np.sin(2 * np.pi * 5 * times_s)


def results(cli, *arguments):
    status, out, error = cli("align", *arguments, "--json")
    assert (status, error) == (0, "")
    record = json.loads(out, parse_constant=pytest.fail)
    return {(row["channel"], row["name"]): row for row in record["measurements"]}


@pytest.fixture(scope="module")
def sent_s(train):
    return train(np.random.default_rng(2), 40, 0.4, 0.1)


@pytest.fixture(autouse=True)
def files(device, sent_s, tmp_path, monkeypatch):
    """A unit, a bare CSV that began 1.5 s after it, and an EDF of two rates 0.7 s before it."""
    monkeypatch.chdir(tmp_path)
    wbsn_file.write("unit.wbsn", [device(-1, 18).recording(sent_s, wave, lost=[(9000, 500)])])
    camera = device(0.5, 15, 300, 500)
    np.savetxt("camera.csv", 3.3 * camera.line(sent_s), "%g", header="ttl", comments="")
    fast, slow = device(-1.7, 19, -200, 1000), device(-1.7, 19, -200, 100)
    scale = {"physical_dimension": "uV", "physical_range": (-3276.8, 3276.7)}
    signals = [
        edfio.EdfSignal(wave(slow.sample_times_s), 100, label="force", **scale),
        edfio.EdfSignal(fast.line(sent_s) * 1e3, 1000, label="AUX", **scale),
    ]
    edfio.Edf(signals).write("plate.edf")


ALL = ("unit.wbsn", "camera.csv", "plate.edf", "--sync", "aux", "--rate", "camera.csv=500")


def test_offset_and_drift_of_each_other_file(cli):
    rows = results(cli, *ALL)
    for name, offset_s, drift_ppm in [("camera.csv", 1.5, -300), ("plate.edf", -0.7, 200)]:
        offset, drift = rows[name, "time_offset"], rows[name, "clock_drift"]
        assert (offset["unit"], drift["unit"]) == ("s", "ppm")
        assert abs(offset["value"] - offset_s) < 1.5 * offset["uncertainty"] < 1e-3
        assert abs(drift["value"] - drift_ppm) < 1.5 * drift["uncertainty"] < 100


def test_the_merged_file_as_another_reader_sees_it(cli):
    status, out, _ = cli("align", *ALL, "--out", "merged.bdf")
    assert status == 0
    assert "wrote merged.bdf" in out
    with pyedflib.EdfReader("merged.bdf") as file:
        labels = file.getSignalLabels()
        own, force = (file.readSignal(labels.index(each)) for each in ("1", "plate:force"))
        assert "no samples from unit: dropout" in file.readAnnotations()[2]
    assert np.abs(own[:9000] * 5 - force[:9000]).max() < 15
    lost = np.isnan(formats.read("merged.bdf").values(["1"])[:, 0])
    assert np.flatnonzero(lost).tolist() == list(range(9000, 9500))


def test_the_units_of_one_file_with_the_pulse_times_that_it_holds(cli, device, sent_s):
    details = {"sync_pulse_times_s": (sent_s + 77).tolist(), "simulated": True}
    units = [device(-1, 18, 10, name="A"), device(-1.25, 18, -10, name="B")]
    wbsn_file.write("net.wbsn", [unit.recording(sent_s, details=details) for unit in units])
    rows = results(cli, "net.wbsn", "--out", "one.wbsn")
    assert rows["net.wbsn:B", "time_offset"]["value"] == pytest.approx(-0.25, abs=1e-4)
    assert rows["net.wbsn:B", "alignment_error"]["flags"] == ["pulse_times"]
    assert formats.read("one.wbsn").labels == ["1", "sync", "B:1", "B:sync"]
    assert ("net.wbsn:A", "time_offset") in results(cli, "net.wbsn", "--stream=B", "--stream=A")
    assert "SIMULATED" in cli("align", "net.wbsn")[1]


def test_the_seconds_before_a_reboot_do_not_hold_up_the_rest(cli, device, sent_s):
    units = [device(-1, 1.5, name="A"), device(-1, 18, name="B"), device(2, 15, name="A.2")]
    wbsn_file.write("net.wbsn", [unit.recording(sent_s) for unit in units])
    status, out, _ = cli("align", "net.wbsn", "--json")
    record = json.loads(out)
    assert (status, record["source"]) == (0, "net.wbsn:B")
    assert record["measurements"][0]["value"] == pytest.approx(3, abs=1e-3)
    assert [text.partition(": ")[0] for text in record["warnings"]] == ["net.wbsn:A was left out"]
    assert cli("align", "net.wbsn", "camera.csv", "--rate", 400)[0] == 2


def test_periodic_pulses_need_a_rough_offset_unless_one_host_recorded_both(cli, device):
    units = [device(0.3, 15, name="A"), device(3.5, 15, name="B")]
    streams = [unit.recording(np.arange(20.0)) for unit in units]
    for stream in streams:
        wbsn_file.write(f"{stream.name}.wbsn", [stream])
    status, _, error = cli("align", "A.wbsn", "B.wbsn")
    assert (status, "ambiguous" in error) == (2, True)
    offset = results(cli, "A.wbsn", "B.wbsn", "--near", "3")["B.wbsn", "time_offset"]
    assert offset["value"] == pytest.approx(3.2, abs=offset["uncertainty"])
    starts = [{"host_start_s": 50.0}, {"host_start_s": 53.23}]
    wbsn_file.write(
        "net.wbsn", [replace(s, details=d) for s, d in zip(streams, starts, strict=True)]
    )
    assert results(cli, "net.wbsn")["net.wbsn:B", "time_offset"]["value"] == offset["value"]


def test_pulse_times_from_a_text_file(cli, sent_s, tmp_path):
    text = "time (s)\r\n" + "".join(f"{time_s:.6f}\r\n" for time_s in sent_s)
    (tmp_path / "times.csv").write_bytes(text.encode("utf-16"))
    rows = results(cli, *ALL, "--pulse-times", "times.csv")
    assert rows["plate.edf", "alignment_error"]["flags"] == ["pulse_times"]
    (tmp_path / "times.csv").write_text("0,5\n1,7\n")
    assert "times.csv, line 1" in cli("align", *ALL, "--pulse-times", "times.csv")[2]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("unit.wbsn", "name a second file to align with it"),
        ("unit.wbsn camera.csv", "--rate"),
        ("unit.wbsn camera.csv --rate 400", "do not match"),
        ("unit.wbsn camera.csv --rate nosuch.csv=500", "FILE=NUMBER"),
        ("unit.wbsn camera.csv --rate 500 --near nan", "--near takes a number"),
        ("unit.wbsn plate.edf --sync ttl", "no file has a channel or events 'ttl'"),
        ("unit.wbsn plate.edf --stream x", "no file has a stream"),
        ("unit.wbsn plate.edf --sync aux --out unit.wbsn --overwrite", "is an input file"),
        ("unit.wbsn plate.edf --sync aux --out camera.csv", "exists"),
    ],
)
def test_bad_input_names_its_cause(cli, arguments, cause):
    status, out, error = cli("align", *arguments.split())
    assert (status, out) == (2, "")
    assert cause in error
