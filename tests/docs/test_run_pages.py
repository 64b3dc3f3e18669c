"""The pages on plans, their measurements and their results."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from tests.benches import GAIN, NOISE, rows, simulate, write_plan
from wbsn.hil.plans import Plan
from wbsn.hil.results.limits import Limit, judge
from wbsn.hil.results.record import Measurement
from wbsn.hil.steps import STEPS

from .pages import PAGES, ROOT, quoted


@pytest.mark.slow
def test_plans(page):
    page.run("short:7=8", status=1)
    page.swap = {"runs/FOLDER": next(Path("runs").iterdir())}
    page.run("wbsn report", status=1)
    page.run("wbsn example")
    Path("mine.toml").write_text(Path("mine.toml").read_text() + "\n" + page.take("high = 2.5"))
    noise = Measurement(name="noise_rms", value=2, unit="uV", conditions={"band": "eeg"})
    judged = judge(noise, Plan.load("mine.toml").limits)
    assert (judged.low, judged.high) == (1, 2.5)
    Path("mine.toml").write_text(page.take('name = "incoming"'))
    assert page.run("wbsn run mine.toml").startswith("PASS  SIMULATED  incoming")
    printed = page.python("run_plan")
    assert f"# {printed}" in page.text


def test_a_step_of_ones_own_has_what_the_page_promises(tmp_path):
    source = (ROOT / "examples" / "offset_step.py").read_text("utf-8")
    (tmp_path / "own.py").write_text(
        source + "\n"
        "from wbsn.hil.instruments import Routing, Sine\n"
        "class Level(Offset):\n"
        "    def acquire(self, rig):\n"
        "        rig.play(Sine(40, 0.002), Routing(driven=frozenset({7})))\n"
        "        yield rig.capture(0.5, measure_level=True, input=7)\n"
        "    def analyse(self, captures, earlier):\n"
        "        (c,) = captures\n"
        "        value = np.ptp(c.microvolts[:, c.notes['input'] - 1]) / c.stimulus.vpp / 1e6\n"
        "        known = {'rate_hz': c.recording.rate_hz, 'hz': c.stimulus.frequencies_hz[0]}\n"
        "        yield Measurement(name='level', value=value, unit='V/V', conditions=known,\n"
        "                          budget=c.stimulus.level_budget(value))\n"
    )
    record = simulate(write_plan(tmp_path, {"step": "own.py:Level"})).record
    (row,) = rows(record, "level", rate_hz=2048, hz=40)
    assert row.value == pytest.approx(1, abs=0.03)
    assert [line.source for line in row.budget] == ["meter", "attenuator"]


def test_results(page):
    plan = write_plan(Path(), NOISE | {"seconds": 4}, GAIN)
    run = simulate(plan, faults=["noise:7=4.5"], out="runs")
    page.swap = {"runs/FOLDER": run.folder}
    assert f"# {page.python('load_run')}" in page.text

    def keys(value):
        if isinstance(value, list):
            return set().union(*map(keys, value))
        if isinstance(value, dict):
            return set(value).union(
                *(keys(v) for k, v in value.items() if k not in ("conditions", "limit_sources"))
            )
        return set()

    assert keys(json.loads((run.folder / "record.json").read_text())) <= quoted("results")


def test_every_key_of_a_limit_is_described():
    assert set(Limit.model_fields) - quoted("plans") == set()


@pytest.mark.parametrize("name", [name for name in STEPS if not name.startswith("phantom")])
def test_each_step_is_described_with_its_own_defaults(name):
    text, step = PAGES["measurements"].read_text("utf-8"), STEPS[name]()
    (section,) = re.findall(rf"^### `{name}`\n(.+?)(?=^#|\Z)", text, re.MULTILINE | re.DOTALL)
    defaults = re.findall(r"`(\w+) = ([^`]+)`", section.partition("Defaults:")[2].split("\n\n")[0])
    defaults += re.findall(
        r"^\| `(\w+)` \| (true|false|[\d.e-]+|\[.+?\]) \|", section, re.MULTILINE
    )
    shown = {key: json.loads(value) for key, value in defaults}
    for key, default in step.model_dump(mode="json", exclude={"required"}).items():
        if key == "band":
            assert shown.pop(key, "eeg") == default
        elif default is None:
            assert f"`{key}`" in section
        else:
            assert shown.pop(key) == default, key
    assert not shown
    assert set(step.measures) <= quoted("soak" if name == "soak" else "measurements")


def test_metrology(page):
    angles = 2 * np.pi * 40 * np.arange(4096)[:, None] / 2048
    noise = np.random.default_rng(1).normal(0, 2, (4096, 8))
    printed = page.python(
        "fit_tone", microvolts=1000 * np.sin(angles) + 3 * np.sin(3 * angles) + noise
    )
    value, uncertainty = map(float, printed.split()[:2])
    assert abs(value - 0.3) < 2 * uncertainty < 0.03
