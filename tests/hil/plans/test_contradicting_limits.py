"""Limits that no value could meet are the user's mistake, and never fail a board."""

import pytest

from tests.benches import NOISE, toml, write_plan
from wbsn.hil.dut import Profile
from wbsn.hil.results.limits import Limit, judge
from wbsn.hil.results.record import Measurement, Record

LOW, HIGH = {"name": "noise_rms", "low": 4}, {"name": "noise_rms", "high": 3}


@pytest.mark.parametrize(
    ("in_profile", "in_plan"),
    [([], [LOW, HIGH]), ([], [HIGH, LOW]), ([HIGH], [LOW]), ([LOW, HIGH], [])],
)
def test_they_are_refused_before_the_run(cli, tmp_path, in_profile, in_plan):
    profile, figures = tmp_path / "profile.toml", Profile.default().text
    figures = figures[: figures.index("[[limits]]")]
    profile.write_text(f"limits = {toml(in_profile)}\n{figures}", "utf-8")
    plan = write_plan(tmp_path, NOISE, limits=in_plan)
    status, _, error = cli("run", plan, "--sim", "--profile", profile, "--out", tmp_path / "runs")
    assert status == 2 and "no noise_rms could pass" in error
    assert "low = 4" in " ".join(error.split()) and "high = 3" in " ".join(error.split())
    assert not list(tmp_path.glob("runs/*"))


@pytest.mark.parametrize("value", [2, 3.5, 5])
def test_if_they_meet_only_on_a_measurement_there_is_no_verdict(value):
    row = Measurement(name="noise_rms", channel="1", value=value, unit="uV", uncertainty=0.01)
    judged = judge(row, [Limit(**LOW), Limit(**HIGH)])
    assert judged.verdict == "skipped" and "contradict" in judged.reason
    assert Record(measurements=(judged,)).concluded().verdict == "error"
