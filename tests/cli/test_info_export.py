import json

import numpy as np
import pytest

from wbsn.host import wbsn_file
from wbsn.host.formats import read
from wbsn.host.frame_dump import describe_frames
from wbsn.host.recording import Channel, Gap, Recording


@pytest.fixture
def network(tmp_path):
    channels = (Channel("\x1b[2J[bold]", "uV", 0.195), Channel("2", "uV", 0.195))
    counts, gaps = np.arange(200, dtype=np.int16).reshape(100, 2), (Gap(10, 28, "dropout"),)
    streams = [
        Recording(n, channels, counts, 2048.0, gaps, details={"simulated": True}) for n in "AB"
    ]
    wbsn_file.write(tmp_path / "a.wbsn", streams)
    return tmp_path / "a.wbsn"


def test_info_as_json(cli, network):
    status, out, _ = cli("info", network, "--json")
    described = json.loads(out)
    assert (status, described["format"], described["simulated"]) == (0, "wbsn", True)
    keys = ("name", "channels", "rate_hz", "samples", "lost_samples")
    assert [described["streams"][1][key] for key in keys] == [
        "B",
        ["\x1b[2J[bold]", "2"],
        2048,
        100,
        28,
    ]


def test_info_shows_loss_and_keeps_text_as_text(cli, network):
    out = cli("info", network)[1]
    assert "28 (21.9 %) in 1 gap: 28 dropout" in out
    assert "SIMULATED" in out
    assert "\\x1b[2J[bold]" in out


def test_info_is_brief_about_a_healthy_unit(cli, tmp_path):
    channels = tuple(Channel(str(n + 1), "uV") for n in range(32))
    details = {"dropouts": 0, "reboots": 1, "ticks": [[5, 48901, 0.01, 0.02]], "band": "eeg"}
    details |= {"measured_rate_hz": 2048.10432, "measured_rate_bound_hz": 0.03012}
    recording = Recording("A", channels, np.zeros((4, 32), np.int16), 2048.0, details=details)
    wbsn_file.write(tmp_path / "a.wbsn", [recording])
    assert cli("info", tmp_path / "a.wbsn")[1].splitlines()[1:] == [
        "  rate      2048 Hz; by the host's clock 2048.104 ± 0.030 Hz",
        "  samples   4 over 0.00195312 s, from 0 s",
        "  lost      0",
        "  32 in uV  1 to 32",
        "  reboots   1",
        "  band      eeg",
    ]
    assert repr(recording) == "<Recording 'A': 32 channels, 4 samples at 2048 Hz, 0 lost>"


def test_info_shows_what_one_channel_lost(cli, tmp_path):
    (tmp_path / "a.csv").write_text("t (ms),a,b\n0,1.5,2\n1,,3\n2,2.5,4\n")
    assert "in single channels: 1 of a" in cli("info", tmp_path / "a.csv")[1]


def test_info_says_that_a_recording_was_cut_short(cli, network):
    network.write_bytes(network.read_bytes()[:-60])
    assert "note: the file is truncated" in cli("info", network)[1]


def test_info_describes_every_public_file(cli, public_data):
    paths = [*public_data.glob("recordings/*"), *public_data.glob("scopes/*_*")]
    # These are a list of electrodes, a capture of Intan's TCP port, and a damaged file.
    paths = [path for path in paths if path.suffix not in (".locs", ".raw", ".edf")]
    assert len(paths) >= 15
    for path in paths:
        status, out, _ = cli("info", path)
        assert (status, "samples" in out) == (0, True), path


def test_frames(cli, tmp_path):
    (tmp_path / "raw").write_bytes(b"not a frame" * 9)
    status, out, _ = cli("info", tmp_path / "raw", "--frames")
    assert (status, out.splitlines()) == (0, list(describe_frames(tmp_path / "raw")))
    assert out


def test_export_all_streams_or_one(cli, network, tmp_path):
    status, out, _ = cli("export", network, tmp_path / "x.BDF")
    assert (status, "x-A.BDF" in out, "x-B.BDF" in out) == (0, True, True)
    out = cli("export", network, tmp_path / "x.npz", "--stream", "B", "--json")[1]
    assert json.loads(out)["files"] == [str(tmp_path / "x.npz")]
    assert read(tmp_path / "x.npz").name == "B"


def test_export_keeps_the_main_stream_under_the_name_given(cli, public_data, tmp_path):
    assert (
        cli("export", public_data / "recordings/example_intan_file.rhd", tmp_path / "x.edf")[0] == 0
    )
    assert read(tmp_path / "x.edf").labels == ["A-000", "A-001"]
    assert read(tmp_path / "x-supply.edf").rate_hz == 156.25


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["x.mat"], "extensions .edf"),
        (["nowhere/x.edf"], "folder that exists"),
        (["x.edf", "--stream", "C"], "no stream 'C'"),
        (["a.wbsn"], "is an input file"),
    ],
)
def test_export_refusals(cli, network, tmp_path, arguments, cause):
    status, out, error = cli("export", network, tmp_path / arguments[0], *arguments[1:])
    assert (status, out, cause in error) == (2, "", True)
    assert list(tmp_path.iterdir()) == [network]
