"""What an earlier release stored still opens, whole. Never edit or remake the files here."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

import wbsn
from tests.stored.contents import READERS, contents
from wbsn import protocol
from wbsn.cext import Decoder
from wbsn.hil.reports import to_json

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/contents.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path):
    """A copy, since opening may migrate."""
    return shutil.copytree(request.param, tmp_path / "release")


def stored(path):
    return json.loads(path.read_bytes())


def assert_holds(now, then, where="top"):
    """A later version may know more keys, and nothing else may differ."""
    if isinstance(then, dict):
        for key, each in then.items():
            assert_holds(now[key], each, f"{where}.{key}")
    elif isinstance(then, list):
        for place, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{where}[{place}]")
    else:
        assert now == then, where


def test_the_releases_are_kept_and_the_latest_has_every_format():
    assert [each.name for each in RELEASES[:2]] == ["0.1.0", "0.2.0"]
    assert stored(RELEASES[-1] / "contents.json").keys() == READERS.keys()


def test_each_file_reads_as_it_did(release):
    for kind, then in stored(release / "contents.json").items():
        assert_holds(contents(release, kind), then, kind)


def test_a_recording_has_the_values_that_were_written(release):
    gapped = wbsn.read(release / "written.wbsn", stream="gapped")
    np.testing.assert_array_equal(gapped.microvolts()[:, 0], [-2500, *[np.nan] * 5, -875, 2500])


def test_a_run_opens_and_its_captures_give_its_values_again(release, cli):
    run = wbsn.load_run(release / "run")
    assert_holds(json.loads(to_json(run.record)), stored(release / "run/record.json"))
    figures = [each.model_dump(mode="json") for each in run.figures]
    assert_holds(figures, stored(release / "run/figures.json"))

    status, out, _ = cli("report", release / "run", "--recompute", "--json")
    assert status == 1
    measured = {row.name for row in run.record.measurements}  # a later version may measure more
    again = [row for row in json.loads(out)["measurements"] if row["name"] in measured]
    for now, then in zip(again, run.record.measurements, strict=True):
        assert (now["name"], now["channel"]) == (then.name, then.channel)
        assert now["value"] == pytest.approx(then.value, rel=1e-6, abs=then.uncertainty or 0)


def test_the_database_alone_gives_the_statistics(release, cli):
    (release / "none").mkdir()
    options = ["--db", f"sqlite:///{release}/index.sqlite", "--simulated", "--json"]
    summary = json.loads(cli("stats", release / "none", *options)[1])
    [noise] = [each for each in summary["measurements"] if each["name"] == "noise_rms"]
    rows = stored(release / "run/record.json")["measurements"]
    values = [row["value"] for row in rows if row["name"] == "noise_rms"]
    assert noise["distribution"]["mean"] == pytest.approx(np.mean(values))


def test_the_golden_vectors_mean_what_they_did(release):
    vectors = stored(release / "protocol-vectors.json")
    for vector in vectors["messages"]:
        wire = bytes.fromhex(vector["frame"])
        [frame] = protocol.Scanner().feed(wire)
        message = protocol.decode(frame.type, frame.payload)
        fields = {k: v.hex() if isinstance(v, bytes) else v for k, v in asdict(message).items()}
        assert type(message).__name__ == vector["name"]
        assert_holds(fields, vector["fields"])
        assert protocol.to_frame(message).payload.startswith(frame.payload)
        decoder = Decoder()
        assert len(decoder.feed(wire) + decoder.flush()) == 1
    now = stored(Path(__file__).parents[2] / "docs/protocol-vectors.json")
    for section in ("test_pattern", "impedance_dac", "pulse_intervals"):
        assert all(vector in now[section] for vector in vectors[section])
    for vector in vectors["streams"]:
        frames = protocol.Scanner().feed(bytes.fromhex(vector["bytes"]))
        assert [frame.to_bytes().hex() for frame in frames] == vector["frames"]
