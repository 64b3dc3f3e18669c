"""The pages of someone who has another amplifier, or its files."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from edfio import Bdf, BdfSignal

from tests.benches import rows
from tests.cyton import short_silence
from wbsn import read
from wbsn.hil.dut.profile import Profile, ProfileFile
from wbsn.hil.sim import SimulatedBench

from .pages import quoted

pytestmark = pytest.mark.slow


def test_measure(page, request):
    microvolts = 1000 * np.sin(2 * np.pi * 40 * np.arange(2048) / 2048)
    signal = BdfSignal(microvolts, 2048, label="A1", physical_dimension="uV")
    Bdf([signal]).write("board.bdf")
    page.python("measure.tone")
    assert rows(page.names["record"], "gain")[0].value == pytest.approx(1, abs=1e-4)
    shutil.copy(next(request.getfixturevalue("public_data").rglob("Newtest17-256.bdf")), ".")
    page.run("wbsn measure tone")
    Path("activetwo.toml").write_text(page.take("ActiveTwo"))
    page.run("--profile", status=1)


def test_devices(page, demo_driver):
    page.python("run_plan")


def test_start_amplifier(page):
    page.run("pip install")
    page.run("--sim", status=1)
    with short_silence(), SimulatedBench(device="cyton") as simulated:
        page.swap = {"brainflow://cyton?port=COM3": simulated.addresses["unit"]}
        assert page.run("brainflow://").startswith("PASS")
    with SimulatedBench(device="rhx") as simulated:
        page.swap = {"rhx://127.0.0.1:5000": simulated.addresses["unit"]}
        assert re.match(r"PASS.*\nnoise_rms[^\n]*pass", page.run("rhx://"), re.DOTALL)
    page.run("wbsn example")
    page.elsewhere("lsl://", "tests/hil/dut/test_lsl_driver.py", "run selftest --unit lsl://")
    noise_uv = np.random.default_rng(0).normal(0, 0.14, (8, 2500))
    signals = [
        BdfSignal(row, 250, label=str(n), physical_dimension="uV")
        for n, row in enumerate(noise_uv, 1)
    ]
    Bdf(signals).write("shorted.bdf")
    assert "250 Hz" in page.run("wbsn info")
    assert re.fullmatch(r"PASS.*report\.html\n", page.run("wbsn measure"), re.DOTALL)


def test_selftest(page):
    with short_silence():
        page.run("--device cyton", status=1)


def test_profiles(page):
    page.run("wbsn example")
    assert Profile.load("amplifier.toml").modes == Profile.load("ads1299").modes
    Path("amplifier.toml").write_text(page.take("acme-emg"))
    assert Profile.load("amplifier.toml").first_mode.passed(450) == pytest.approx(0.7071, abs=1e-4)
    schema = ProfileFile.model_json_schema()
    tables = [schema, *(each for name, each in schema["$defs"].items() if name != "Limit")]
    assert {key for table in tables for key in table["properties"]} <= quoted("profiles")


def test_files(page, public_data):
    shutil.copy(public_data / "scopes/keysight_mso7034a_square_2ch.csv", "scope.csv")
    shutil.copy(public_data / "recordings/Newtest17-256.bdf", "board7.bdf")
    shutil.copy(public_data / "recordings/lsl_latency_short_test.xdf", "session.xdf")
    page.run("wbsn info")
    page.python("read_all")
    assert (page.names["samples"].shape[1], len(page.names["streams"]) > 1) == (16, True)
    Path("table.csv").write_text(page.take("Fp1"), "utf-8")
    table = read("table.csv")
    assert (table.rate_hz, [event.text for event in table.events]) == (250, ["eyes closed"])
    np.testing.assert_allclose(table.microvolts(), [[12.5, 11], [-3.25, 9]])
