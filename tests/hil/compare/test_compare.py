import json
import math

import numpy as np
import pytest

from wbsn.errors import InputError
from wbsn.hil import reports
from wbsn.hil.compare import compare
from wbsn.hil.compare.views import difference_text
from wbsn.hil.results.record import Contribution, InstrumentIdentity, Measurement, Record


def row(name, value, scatter=0.02, bench=0.0, low=None, high=None, **fields):
    budget = [
        Contribution(source="noise", uncertainty=scatter),
        Contribution(source="level", uncertainty=bench, bench=True),
    ]
    fields = {"unit": "x", "uncertainty": math.hypot(scatter, bench), "budget": budget} | fields
    return Measurement(name=name, value=value, **fields).judged(low, high)


def run(*rows, **fields):
    return Record(measurements=rows, **fields).concluded()


def outcome(old, new):
    steady = row("steady", 1.0)
    return compare(run(old, steady), run(new, steady)).measurements[0].outcome


@pytest.mark.parametrize(
    ("name", "limits", "old", "new", "expected"),
    [
        ("noise_rms", {"high": 3}, 2.0, 2.3, "worse"),
        ("noise_rms", {"high": 3}, 2.0, 2.03, "same"),
        ("noise_rms", {}, 2.3, 2.0, "better"),
        ("cmrr", {}, 82, 80, "worse"),
        ("crosstalk", {}, -68, -70, "better"),
        ("clock_error", {}, -10, -20, "worse"),
        ("gain", {"low": 188, "high": 196}, 192, 191, "worse"),
        ("gain", {"low": 188, "high": 196}, 194, 193, "better"),
        ("gain", {"low": 188, "high": 196}, 193, 191.02, "changed"),
        ("own", {"low": 0, "high": 10}, 1, 2, "worse"),
        ("own", {"low": 1}, 5, 6, "better"),
        ("own", {}, 1, 2, "changed"),
    ],
)
def test_which_way_is_worse(name, limits, old, new, expected):
    assert outcome(row(name, old, **limits), row(name, new, **limits)) == expected


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ((0.1, "upper"), (0.3, "upper"), "same"),
        ((0.1, "upper"), (0.05, None), "same"),
        ((0.1, "upper"), (0.11, None), "same"),
        ((0.1, "upper"), (0.2, None), "worse"),
        ((0.2, None), (0.1, "upper"), "better"),
        ((0.2, None), (0.9, "upper"), "same"),
    ],
)
def test_a_bound_moves_only_when_the_other_value_is_beyond_it(old, new, expected):
    assert outcome(*(row("thd", value, bound=bound) for value, bound in (old, new))) == expected


def test_the_errors_of_one_bench_cancel_and_those_of_two_do_not():
    old, new = (row("gain", value, 0.01, 0.5, 188, 196) for value in (192, 191.8))
    assert compare(run(old), run(new)).verdict == "fail"
    elsewhere = run(new, instruments=[InstrumentIdentity(role="meter", identity="another")])
    assert compare(run(old), elsewhere).verdict == "pass"
    assert compare(run(old), elsewhere, same_bench=True).verdict == "fail"


def test_counts_are_exact_and_values_without_repeatability_are_not_judged():
    assert outcome(*(row("sync_missed", n, 0, unit="count") for n in (0, 1))) == "worse"
    assert outcome(*(row("noise_pp", value, 0) for value in (10, 11))) == "unknown"
    latencies = (row("stream_latency", ms, conditions={"real_time": True}) for ms in (10, 30))
    assert outcome(*latencies) == "unknown"
    assert outcome(*(row("noise_pp", value, 0, high=12) for value in (10, 13))) == "worse"


def test_a_value_that_is_lost_is_a_regression_and_a_tighter_limit_is_not():
    assert outcome(row("gain", 192, low=188), row("gain", None, low=188)) == "worse"
    assert outcome(row("snr", 50), row("snr", None)) == "worse"
    assert outcome(row("gain", 180, low=188), row("gain", None, low=188)) == "worse"
    assert outcome(row("snr", None), row("snr", None)) == "unknown"
    assert outcome(row("thd", 0.3, high=0.8), row("thd", 0.3, high=0.2)) == "same"
    assert outcome(row("thd", 0.3), row("thd", 9).skipped("disturbed by channel 7")) == "missing"


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [(5.21, 2, "worse"), (5, 2, "worse"), (2, 6.5, "better"), (7, 6, "better"), (6, 7, "worse")],
)
def test_a_limit_on_the_ideals_side_counts_before_the_ideal(old, new, expected):
    currents = (row("supply_current", ma, low=5.2, high=7.8) for ma in (old, new))
    assert outcome(*currents) == expected


def test_rows_pair_by_channel_and_conditions_in_any_order():
    rows = [
        row("thd", channel * hz, channel=str(channel), conditions={"frequency_hz": hz})
        for channel in (1, 2)
        for hz in (10, 40)
    ]
    comparison = compare(run(*rows), run(*rows[:0:-1]))
    assert [each.outcome for each in comparison.measurements] == ["same"] * 3 + ["missing"]
    assert (
        outcome(row("sync_skew", 2, channel="rx1"), row("sync_skew", 4, channel="rx3")) == "worse"
    )


def test_a_failed_rig_gives_no_verdict_and_unrelated_runs_are_refused():
    broken = run(row("noise_rms", 9), error="the generator is off")
    assert compare(run(row("noise_rms", 2)), broken).exit_status == 3
    with pytest.raises(InputError, match="no measurement in common"):
        compare(run(row("noise_rms", 2)), run(row("gain", 192)))


@pytest.mark.parametrize("left", [[], [row("thd", 0.3).skipped("the bench has no generator")]])
def test_a_measurement_that_the_new_run_lacks_keeps_it_from_passing(left):
    old, new = run(row("noise_rms", 2), row("thd", 0.3)), run(row("noise_rms", 2), *left)
    assert compare(old, new).exit_status == 3
    assert compare(old, new, allow_missing=True).exit_status == 0
    assert compare(new, old).exit_status == 0
    assert compare(old, run(row("noise_rms", 3), *left)).exit_status == 1


def test_a_protocol_failure_that_is_gone_is_not_missing():
    broken = run(row("noise_rms", 2), row("protocol", 1, 0, high=0, unit="count"))
    comparison = compare(broken, run(row("noise_rms", 2)))
    assert (comparison.exit_status, len(comparison.having("better"))) == (0, 1)


def test_the_threshold_allows_for_how_many_values_are_compared():
    rng = np.random.default_rng(0)
    runs = [
        run(*(row("noise_rms", rng.normal(2, 0.01), channel=str(n)) for n in range(300)))
        for _ in range(21)
    ]
    comparisons = [compare(runs[0], each) for each in runs[1:]]
    assert not any(each.having("worse", "better") for each in comparisons)
    assert max(change.size for each in comparisons for change in each.measurements) > 0.7
    assert compare(run(row("a", 1)), run(row("a", 1))).sigmas == pytest.approx(3.09, abs=0.01)


@pytest.fixture
def folders(tmp_path):
    for name, value in (("old", 2.0), ("new", 2.3)):
        (tmp_path / name).mkdir()
        record = run(row("noise_rms", value, high=3, channel="7", unit="uV"), simulated=True)
        (tmp_path / name / "record.json").write_text(reports.to_json(record))
    return tmp_path / "old", tmp_path / "new"


def test_the_command_exits_1_on_a_regression_inside_the_limits(cli, folders):
    old, new = folders
    status, out, _ = cli("compare", old, new / "record.json")
    assert status == 1
    assert out.split()[:2] == ["REGRESSION", "SIMULATED"]
    assert "noise_rms channel 7: 2.000 → 2.300" in out
    assert "REGRESSION" in (new / "compare.html").read_text(encoding="utf-8")
    status, out, _ = cli("compare", new, old, "--json")
    (change,) = json.loads(out, parse_constant=pytest.fail)["measurements"]
    assert (status, change["outcome"], change["difference"]) == (0, "better", pytest.approx(-0.3))


def test_the_command_names_what_is_missing(cli, folders):
    old, new = folders
    record = run(row("noise_rms", 2.3, high=3, channel="7", unit="uV"), row("thd", 0.3))
    (old / "record.json").write_text(reports.to_json(record))
    status, out, _ = cli("compare", old, new)
    assert status == 3 and "--allow-missing" in out
    for text in (out, (new / "compare.html").read_text(encoding="utf-8")):
        assert "not in the new run: thd (1)" in text
    assert cli("compare", old, new, "--allow-missing")[0] == 0


def test_the_command_refuses_bad_paths_and_spares_the_record(cli, folders):
    old, new = folders
    before = (old / "record.json").read_bytes()
    for arguments, cause in [
        ([old, new / "absent"], "cannot read"),
        ([old, new, "--out", old / "record.json"], ".html"),
        ([old, new, "--out", old / "absent" / "view.html"], "--out"),
    ]:
        status, out, error = cli("compare", *arguments)
        assert (status, out) == (2, "")
        assert cause in error
    assert (old / "record.json").read_bytes() == before


def test_rows_that_describe_the_bench_are_not_compared():
    old = run(row("gain", 192), row("hum_rms", 1.0), row("settling_tail", 2.0))
    found = compare(old, run(row("gain", 192), row("hum_rms", 9.0)))
    assert (found.verdict, [change.name for change in found.measurements]) == ("pass", ["gain"])


def test_rms_noise_is_paired_across_durations_and_peak_to_peak_noise_is_not():
    def noise(value, seconds):
        conditions = {"band": "eeg", "seconds": seconds}
        return run(*(row(name, value, conditions=conditions) for name in ("noise_rms", "noise_pp")))

    found = compare(noise(2.0, 4), noise(2.3, 2.3))
    assert [change.name for change in found.having("worse")] == ["noise_rms"]
    assert [change.name for change in found.having("missing")] == ["noise_pp"]


def test_a_crash_that_was_fixed_is_an_improvement():
    steady, reset = row("steady", 1.0), row("reset", 1, high=0)
    fixed = compare(run(steady, reset), run(steady))
    assert (fixed.verdict, [each.name for each in fixed.having("better")]) == ("pass", ["reset"])
    # The soak test reports a count of 0, so its absence means that the test was left out.
    assert compare(run(steady, row("reset", 0, high=0)), run(steady)).verdict == "error"


@pytest.mark.parametrize(
    ("old", "low", "percent"), [(2.0, 1, True), (2.0, -9, False), (0.01, None, False)]
)
def test_a_value_around_zero_gets_no_percentage(old, low, percent):
    runs = (run(row("own", value, low=low, high=9)) for value in (old, 3.0))
    assert ("%" in difference_text(compare(*runs).measurements[0])) == percent


def test_a_folder_of_runs_stands_for_its_latest_run(cli, tmp_path):
    for name, value in {"old/20260101": 2.0, "new/20260102": 2.0, "new/20260103": 2.5}.items():
        (tmp_path / name).mkdir(parents=True)
        record = reports.to_json(run(row("noise_rms", value, high=3)))
        (tmp_path / name / "record.json").write_text(record)
    status, out, _ = cli("compare", tmp_path / "old", tmp_path / "new", "--json")
    assert status == 1 and "2 runs; the latest is 20260103" in json.loads(out)["warnings"][0]
    assert (tmp_path / "new/20260103/compare.html").exists()
    status, _, error = cli("compare", tmp_path / "new", tmp_path / "new")
    assert status == 2 and "name two different runs" in error
