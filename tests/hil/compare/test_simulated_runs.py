"""A few real runs. tests/bench/compare_alarms.py counts a hundred pairs."""

import json

import pytest

pytestmark = pytest.mark.slow


def test_a_repeat_raises_no_alarm_and_15_percent_more_noise_does(cli, tmp_path):
    def run(seed, *more):
        out = tmp_path / str(seed)
        arguments = ["--sim", "--unit-seed", 3, "--seed", seed, "--out", out, "--json", *more]
        status, text, _ = cli("run", "production", *arguments)
        assert status == 0
        return next(out.iterdir()), json.loads(text)["measurements"]

    def moved(old, new):
        status, text, _ = cli("compare", old, new, "--json")
        changes = json.loads(text)["measurements"]
        assert sum(each["outcome"] == "same" for each in changes) > 300
        return status, [each for each in changes if each["outcome"] not in ("same", "unknown")]

    first, rows = run(1)
    assert moved(first, run(2)[0]) == (0, [])
    in_eeg_band = (row for row in rows if row["conditions"].get("band") == "eeg")
    (noise,) = (row for row in in_eeg_band if (row["name"], row["channel"]) == ("noise_rms", "7"))
    status, changes = moved(first, run(3, "--fault", f"noise:7={1.15 * noise['value']}")[0])
    assert status == 1
    assert {(each["channel"], each["outcome"]) for each in changes} == {("7", "worse")}
    assert "noise_rms" in [each["name"] for each in changes]
