"""The pages on driving, recording, aligning and exporting."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

from wbsn import Recording, read, read_all
from wbsn.hil.sim import SimulatedNetwork
from wbsn.host import export
from wbsn.host.network import Network
from wbsn.host.recorder import Recorder
from wbsn.host.recording import Channel, Gap, Kind

from .. import lsl_sandbox
from ..host.mock_units import MockSensor, MockSync
from .pages import ROOT

ADDRESS = "tcp://127.0.0.1:5000"
posix = pytest.mark.skipif(os.name != "posix", reason="needs ptys and signals")


def unit(name, rises_s=(), start_s=0.0, gaps=()):
    """Twenty seconds of a 10 Hz sine and of sync pulses, from `start_s` of true time on."""
    times_s = start_s + np.arange(20 * 2048) / 2048
    counts = np.column_stack([1000 * np.sin(20 * np.pi * times_s), line(rises_s, times_s)])
    channels = Channel("Cz", "uV", 0.25), Channel("sync", kind=Kind.DIGITAL)
    return Recording(name, channels, counts.astype(np.int16), 2048.0, gaps)


def line(rises_s, times_s):
    return np.searchsorted(rises_s, times_s) > np.searchsorted(np.add(rises_s, 0.1), times_s)


@posix
def test_driver(page, free_port):
    url = f"tcp://127.0.0.1:{free_port()}"
    page.swap = {f'"{ADDRESS}"': f'"{url}", timeout_s=120', ADDRESS: f"{url} --speed 20"}
    with page.running("wbsn sim"):
        page.python("unit.capture")
        assert page.names["microvolts"].shape == (4096, 32)
        assert page.python("unit.stream").startswith("0 ")
    with MockSync() as mock:
        page.swap = {"serial:///dev/ttyUSB1?baud=115200": mock.url, "time.sleep": "wait"}
        rises_s = []
        page.python("SyncUnit", wait=lambda seconds: rises_s.extend(mock.wait(seconds)))
    assert page.names["times_s"].tolist() == rises_s != []


@posix
def test_recording(page, free_port):
    url = f"tcp://127.0.0.1:{free_port()}"
    page.swap = {ADDRESS: url, "--seconds 60": "--seconds 0.25", "seconds=5": "seconds=0.25"}
    with page.running("wbsn sim"):
        assert "4608 samples, 0 lost" in page.run("wbsn record")
    assert "9 streams, SIMULATED" in page.run("wbsn info")
    Path("visit.wbsn").unlink()
    with SimulatedNetwork(url, 2):
        assert "SIM-02 0 (" in page.python("Network")
    assert [stream.received_samples for stream in read_all("visit.wbsn")] == [512, 512]


def test_alignment(page):
    rises_s = np.cumsum(np.random.default_rng(0).uniform(0.875, 1.125, 22))
    export.write("session.wbsn", [unit("A", rises_s), unit("B", rises_s, start_s=0.3)])
    export.write("eeg.wbsn", unit("A", rises_s))
    times_s = 1.5 + np.arange(18_000) / 1000
    table = np.column_stack([700 + times_s, 5 * line(rises_s, times_s)])
    np.savetxt("force.csv", table, "%.3f", ",", header="Fz,TTL", comments="")

    assert "session.wbsn:A is the reference" in page.run("session.wbsn")
    assert read("merged.edf").labels == ["Cz", "sync", "B:Cz", "B:sync"]
    assert "force.csv" in page.run("force.csv")
    page.python("merge")
    np.testing.assert_allclose(page.names["on_eeg_clock_s"], [1.5, 14], atol=1e-3)
    assert page.names["both"].values(["force.csv:Fz"])[10 * 2048] == pytest.approx(710, abs=0.01)


def test_export(page):
    eeg = unit("EEG01", gaps=(Gap(100, 32, "link"),))
    export.write("visit.wbsn", [eeg, unit("EMG02")])
    page.run("wbsn export")
    assert json.loads(Path("visit-EEG01.edf.json").read_text())["gaps"][0]["length"] == 32
    page.python("to_mne")
    np.testing.assert_allclose(page.names["raw"].get_data("Cz").T * 1e6, eeg.microvolts())
    page.python("np.load")
    np.testing.assert_array_equal(page.names["values"], eeg.values(eeg.labels))


def test_lsl(page):
    tests = "tests/host/lsl/test_lsl.py"  # which take them from this page, inside the sandbox
    page.elsewhere("wbsn record", tests, 'page.run("wbsn record")')
    page.elsewhere("LslSource", tests, 'page.python("LslSource")')
    lsl_sandbox.skip_if_impossible()
    page.swap = {"tests/": f"{ROOT}/tests/", "bash": "printenv LSLAPICFG"}
    assert page.run("lsl_sandbox.py").startswith("/proc/")


@posix
def test_wbsn_format(page):
    with Network() as network, MockSensor(network.url) as mock, Recorder(network, "visit.wbsn"):
        mock.free_running = True
        network.wait_for_units(1, 30)
        network.start(seconds=2)
        assert network.wait(30)
    page.python("read_arrivals")
    assert page.names["arrivals"]["position"].max() == 4096
    np.testing.assert_array_equal(read("copy.wbsn").microvolts()[:2048], page.names["first_second"])
