"""The pages on the simulator, the phantom and validation studies."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

import wbsn
from tests.benches import rows
from tests.cyton import short_silence
from tests.host.mock_units import until
from wbsn.hil.sim import SimulatedBench
from wbsn.hil.validation.synthetic import make_recording
from wbsn.host import export

from .pages import PATIENCE_S

pytestmark = pytest.mark.slow


def test_simulator(page, free_port):
    page.swap = {":5000": f":{free_port()}"}
    assert "channel 7 has too much noise" in page.run("--fault noise", status=1)
    with page.running("--bench-out"):
        until(Path("sim.toml").exists, PATIENCE_S)
        assert page.run("--bench sim.toml").startswith("PASS")
    with page.running("--connect"):
        page.run("wbsn record")
    assert len(wbsn.read_all("trial.wbsn")) == 9
    with short_silence():
        page.run("--device cyton")
    assert page.python("AmplifierModel").count("demo://127.0.0.1:") == 2
    page.python("SimulatedBench")
    assert page.names["recording"].microvolts()[:, 6].std() == pytest.approx(4.5, rel=0.1)


def test_phantom(page):
    page.run("pip install")
    page.elsewhere(
        "phantom --sim", "tests/hil/steps/test_phantom.py", "test_the_shipped_plan_passes"
    )
    page.run("trigger-delay", status=1)
    [saved] = Path("runs").glob("*/record.json")
    found = json.loads(saved.read_bytes())["measurements"]
    failed = {row["name"] for row in found if row.get("verdict") == "fail"}
    assert failed == {"evoked_latency_error", "coupling_lag"}
    with SimulatedBench() as simulated:
        alone = simulated.bench_toml.partition("[partner]")[0]
    assert wbsn.Bench.parse(alone + page.take("[partner]")).partner.timeout_s == 15


def test_validation(page, cli):
    page.run("pip install")
    page.run("--example")
    assert page.run("study.toml").startswith("EQUIVALENT")
    [folder] = Path("runs").iterdir()
    record = wbsn.Record.model_validate_json((folder / "record.json").read_bytes())
    margins = tomllib.loads(page.take("[margins]"))["margins"]
    assert margins.keys() <= {row.name for row in record.measurements}
    [shown] = tomllib.loads(page.take("[[comparisons]]"))["comparisons"]
    assert rows(record, "friedman_p", of=shown["measurements"][0], tasks=", ".join(shown["tasks"]))
    _returns_what_was_put_in(record)
    assert "Corticomuscular coherence with muscle:12" in (folder / "study.html").read_text("utf-8")
    page.python("evoked_response")
    assert "evoked_latency" in [getattr(each, "name", None) for each in page.names["results"]]
    page.python(">>>")

    hum = np.sqrt(2) * 5 * np.sin(2 * np.pi * 60 * np.arange(256 * 40) / 256)
    values = hum + np.random.default_rng(1).normal(size=(2, len(hum)))
    export.write("rest.bdf", make_recording("eeg", values, 0 * hum, 256.0))
    Path("rest.toml").write_text(page.take("rest.bdf"), "utf-8")
    found = json.loads(cli("validate", "rest.toml", "--json")[1])["measurements"]
    assert [row["value"] for row in found if row["name"] == "mains_rms"] == [pytest.approx(5, 0.02)]


def _returns_what_was_put_in(record):
    def one(name, **conditions):
        [found] = rows(record, name, **conditions)
        return found

    assert (record.verdict, record.simulated) == ("pass", True)
    assert one("mains_rms_difference").value == pytest.approx(-0.21, abs=0.08)
    assert one("evoked_correlation", participant="P3").value > 0.9
    own = {"participant": "P1", "role": "device"}
    assert one("evoked_latency", peak="N1", **own).value == pytest.approx(88, abs=4)
    assert one("epochs_dropped", of="evoked", cause="gap", **own).value == 1
    for found in (one("ckc", frequency_hz=3), one("cmc")):
        assert (found.channel, found.flags) == ("C3", ())
    assert one("cmc_frequency").value == pytest.approx(23, abs=2.5)
    assert one("beta_suppression_latency").value == pytest.approx(300, abs=80)
    assert one("beta_rebound_latency").value == pytest.approx(1000, abs=150)
    assert -50 < one("erd", band="mu").value < -25
    assert one("heel_strike_pp", task="walking", **own).value > 10
    assert one("motion_rms_change", tasks="jogging - rest").value > 1
    assert one("grand_average_latency", peak="N1", role="device").value == pytest.approx(86, abs=7)
