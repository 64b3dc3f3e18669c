import pytest
from scipy.stats import binomtest

from wbsn.hil.stats import tables, yields

from ..store.made_runs import rename_schema_key, row, write_disposition, write_run

GOOD, NOISY = [row(2.0, channel=7)], [row(4.0, channel=7)]
DAY = 24 * 60


def counts(summary):
    return [summary["yield"][key] for key in ("boards", "passed_first", "passed_finally")]


@pytest.fixture
def line(tmp_path):
    write_run(tmp_path, "good", 0, GOOD, station="a")
    write_run(tmp_path, "marginal", 1, [row(2.99, channel=7, uncertainty=0.1)], station="a")
    write_run(tmp_path, "reworked", 2, NOISY, station="a")
    write_run(tmp_path, "reworked", 3 * DAY, GOOD, station="b")
    write_run(tmp_path, "broke", 3, GOOD, station="a")
    write_run(tmp_path, "broke", 4, NOISY, station="a")
    write_run(tmp_path, "unlucky", 5, [row(99.0, channel=7)], station="b", error="no generator")
    write_run(tmp_path, "unlucky", 3 * DAY, GOOD, station="b")
    write_run(tmp_path, "good", 6, NOISY, station="a", simulated=True)
    write_run(tmp_path, "good", 7, NOISY, station="a", plan="characterize")


def test_first_pass_and_final_yield_are_apart(line, stats):
    summary = stats()
    assert counts(summary) == [5, 4, 4]
    assert (summary["yield"]["marginal"], summary["yield"]["retested"]) == (1, 2)
    assert (summary["runs"], summary["simulated"]) == (7, False)
    assert summary["left_out"] == {"rig_errors": 1, "simulated": 1, "other_plans": 1}
    by_station = summary["yield_by"]["station"]
    assert [(g["label"], g["first_pass_percent"]) for g in by_station] == [("a", 75), ("b", 100)]
    [noise] = summary["measurements"]
    assert noise["distribution"]["mean"] == pytest.approx((2 + 2.99 + 4 + 2 + 2) / 5)


def test_rig_errors_simulations_and_other_plans_count_when_asked_for(line, stats):
    assert counts(stats("--errors")) == [5, 3, 4]
    failures = stats("--errors")["pareto"]
    assert [(f["name"], f["boards"]) for f in failures] == [("noise_rms", 1), ("rig error", 1)]
    assert counts(stats("--simulated")) == [6, 4, 4]  # it is no retest of the real board
    assert stats("--simulated")["simulated"] is True
    assert counts(stats("--plan", "characterize")) == [1, 0, 0]


@pytest.mark.parametrize("option", [("--station", "b"), ("--since", "2026-01-07")])
def test_no_filter_turns_a_retest_into_a_first_pass(line, stats, option):
    summary = stats(*option)
    assert counts(summary) == [1, 1, 1]
    assert summary["left_out"]["retests_of_other_boards"] == 1


def test_until_shows_the_line_as_it_stood_and_includes_its_day(line, stats):
    assert counts(stats("--until", "2026-01-06")) == [4, 3, 2]
    day = stats()["yield_by"]["hour"][0]["label"][:10]
    assert counts(stats("--since", day, "--until", day)) == [4, 3, 2]


def test_runs_without_a_serial_are_not_one_board(tmp_path, stats):
    write_run(tmp_path, None, 0, NOISY)
    write_run(tmp_path, None, 1, GOOD)
    assert counts(stats()) == [2, 1, 1]


def test_the_pareto_counts_boards_and_not_channels_or_retests(tmp_path, stats):
    for minute in range(5):
        write_run(tmp_path, "A", minute, [row(None, "gain", channel) for channel in range(1, 33)])
    for serial, channel in zip("BCD", (9, 7, 7), strict=True):
        write_run(tmp_path, serial, 0, [row(4.0, channel=channel), row(2.0, "gain", 1)])
    noise, gain = stats()["pareto"]
    assert list(noise.values()) == ["noise_rms", 3, 75, 75, {"7": 2, "9": 1}]
    assert (gain["boards"], gain["cumulative_percent"]) == (1, 100)


@pytest.mark.parametrize(("passed", "count"), [(0, 1), (81, 263), (20, 20), (9999, 10_000)])
def test_the_interval_is_wilsons(passed, count):
    theirs = binomtest(passed, count).proportion_ci(method="wilson")
    ours = yields.wilson_percent(passed, count)
    assert ours == pytest.approx([100 * end for end in theirs], abs=1e-4)


def test_rounding_hides_no_failure():
    assert [tables.percent(each) for each in (99.99, 100, 0.01)] == ["99.9 %", "100.0 %", "0.1 %"]


def test_boards_that_never_got_a_verdict_are_not_passed_over_in_silence(line, tmp_path, stats, cli):
    assert stats()["boards_without_verdict"] == 0  # the unlucky one was tested again
    for minute in range(3):
        write_run(tmp_path, "dead", minute, [], station="a", error="the unit does not answer")
    assert (counts(stats()), stats()["boards_without_verdict"]) == ([5, 4, 4], 1)
    assert "leaves out 1 board with" in " ".join(cli("stats", tmp_path)[1].split())
    for option in (["--errors"], ["--station", "b"]):
        assert stats(*option)["boards_without_verdict"] == 0


def test_undecided_and_dead_boards_lower_the_yield_until_an_engineer_accepts(tmp_path, stats):
    write_run(tmp_path, "good", 0, GOOD)
    write_run(tmp_path, "dead", 1, [], error="silent", cause="no_answer")
    write_run(tmp_path, "close", 2, [row(3.01, channel=7, uncertainty=0.1)])
    write_run(tmp_path, "close", 3, GOOD)  # a luckier retest
    summary = stats()
    assert (counts(summary), summary["left_out"]) == ([3, 1, 1], {})
    assert [each["name"] for each in summary["pareto"]] == ["no answer", "undecided"]
    write_disposition(tmp_path, "close", 2 * DAY, "accept")
    assert (counts(stats()), stats()["runs"]) == ([3, 1, 2], 4)
    assert (summary["yield"]["accepted"], stats()["yield"]["accepted"]) == (0, 1)
    assert "1 accepted by an engineer" in tables.final_yield_text(yields.Yield(**stats()["yield"]))
    assert counts(stats("--until", "2026-01-06")) == [3, 1, 1]
    write_disposition(tmp_path, "good", 2 * DAY, "reject")
    assert counts(stats()) == [3, 1, 1]


def test_an_index_of_only_some_of_the_values_says_so(tmp_path, cli):
    for board in range(10):
        cmrr = row(90 + board, "cmrr", low=75, high=None, bound="lower" if board > 2 else None)
        write_run(tmp_path, f"P{board}", board, [cmrr, row(2 + board / 99)])
    words = " ".join(cli("stats", tmp_path)[1].split())
    assert "figures of cmrr describe only 3 of its 10 values" in words
    assert "figures of noise_rms" not in words


def test_a_record_with_the_key_schema_version_counts(tmp_path, stats):
    write_run(tmp_path, "A")
    rename_schema_key(write_run(tmp_path, "B", 1, [row(4.0)]))
    summary = stats()
    assert (summary["yield"]["first_pass_percent"], summary["warnings"]) == (50, [])
    assert summary["measurements"][0]["distribution"]["mean"] == 3.0
