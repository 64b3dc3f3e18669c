import itertools

import numpy as np
import pytest
from scipy.stats import f_oneway

from wbsn.hil.stats import gauge

from ..store.made_runs import row, write_run

# The worked example of AIAG's Measurement Systems Analysis manual, fourth edition, in hundredths:
# [appraiser, trial, part]. The results expected below are Minitab's for it, with a tolerance of 8.
AIAG = """
    29  -56 134  47  -80   2 59 -31 226 -136
    41  -68 117  50  -92 -11 75 -20 199 -125
    64  -58 127  64  -84 -21 66 -17 201 -131
     8  -47 119   1  -56 -20 47 -63 180 -168
    25 -122  94 103 -120  22 55   8 212 -162
     7  -68 134  20 -128   6 83 -34 219 -150
     4 -138  88  14 -146 -29  2 -46 177 -149
   -11 -113 109  20 -107 -67  1 -56 145 -177
   -15  -96  67  11 -145 -49 21 -49 187 -216
"""
READINGS = np.array(AIAG.split(), float).reshape(3, 3, 10) / 100


def test_the_published_example_through_the_whole_command(tmp_path, stats, cli):
    minutes = itertools.count()
    for (who, _, part), value in np.ndenumerate(READINGS):
        rows = [row(value, low=-4, high=4)]
        write_run(tmp_path, f"P{part}", next(minutes), rows, operator="ABC"[who])
    # None of these belongs to the study.
    write_run(tmp_path, "P0", next(minutes), [row(9.0, low=-4, high=4)], operator="A")
    write_run(tmp_path, "P1", -1, [row(9.0, low=-4, high=4)], operator="A", error="no scope")
    for serial in ("X", "X", "Y", "Y"):
        write_run(tmp_path, serial, next(minutes), operator="D")

    study = stats("--gauge", "operator")["gauge"]
    assert (study["appraisers"], study["boards"], study["trials"]) == (["A", "B", "C"], 10, 3)
    assert study["runs_unused"] == 5
    [found] = study["measurements"]
    assert [each["df"] for each in found["anova"]] == [9, 2, 18, 60]
    squares = [each["sum_of_squares"] for each in found["anova"]]
    assert squares == pytest.approx([88.3619, 3.1673, 0.3590, 2.7589], abs=5e-5)
    assert found["anova"][2]["p"] == pytest.approx(0.974, abs=5e-4)
    assert found["variances"] == pytest.approx(
        {"repeatability": 0.03997, "appraiser": 0.05146, "interaction": None, "part": 1.08645},
        abs=5e-6,
    )
    assert found["percent_of_variation"] == pytest.approx(27.86, abs=0.005)
    assert found["percent_of_tolerance"] == pytest.approx(600 * 0.09143**0.5 / 8, abs=0.005)
    assert found["distinct_categories"] == 4
    assert (
        "27.9 %" in cli("stats", tmp_path, "--gauge", "operator", "--html", tmp_path / "a.html")[1]
    )
    assert "27.9 %" in (tmp_path / "a.html").read_text("utf-8")


def test_known_variances_are_recovered_with_an_interaction():
    rng, channels = np.random.default_rng(0), 4000
    shapes = {2.0: (5, 1, 1), 0.7: (1, 3, 1), 0.5: (5, 3, 1), 0.3: (5, 3, 2)}
    values = sum(rng.normal(0, sd, (*shape, channels)) for sd, shape in shapes.items())
    found = gauge.analyse_variance(values + rng.normal(0, 50, channels))
    assert dict(found.variances) == pytest.approx(
        {"part": 4, "appraiser": 0.49, "interaction": 0.25, "repeatability": 0.09}, rel=0.05
    )
    assert found.gauge_sd == pytest.approx((0.49 + 0.25 + 0.09) ** 0.5, rel=0.03)


def test_one_appraiser_gives_repeatability_alone():
    found = gauge.analyse_variance(READINGS[0].T[:, None, :, None], high=5)
    assert found.anova[0].f == pytest.approx(f_oneway(*READINGS[0].T).statistic)
    assert found.gauge_sd**2 == pytest.approx(READINGS[0].var(axis=0, ddof=1).mean())
    assert found.reproducibility_sd is None
    assert found.percent_of_tolerance == pytest.approx(
        300 * found.gauge_sd / (5 - READINGS[0].mean())
    )


def test_equal_values_give_no_figures():
    found = gauge.analyse_variance(np.full((3, 3, 3, 1), 0.1))
    assert (found.gauge_sd, found.percent_of_variation, found.distinct_categories) == (
        0,
        None,
        None,
    )


def test_a_study_may_use_boards_that_were_tested_before(tmp_path, stats, cli):
    for board, trial in itertools.product(range(2), range(3)):
        lot = "study" if trial else "L1"
        write_run(tmp_path, f"P{board}", trial, [row(board + trial / 9)], lot=lot, simulated=True)
    options = "--gauge", "station", "--lot", "study", "--simulated"
    summary = stats(*options)
    assert (summary["gauge"]["trials"], summary["simulated_runs"]) == (2, 4)
    assert summary["left_out"] == {}
    assert ", 0 boards" not in cli("stats", tmp_path, *options)[1]
    assert "too few boards" in cli("stats", tmp_path, "--simulated")[1]


def test_a_missing_value_costs_its_channel_or_its_board(tmp_path, stats, cli):
    for board, trial in itertools.product(range(3), range(2)):
        first = None if (board, trial) == (0, 0) else board + trial / 10
        rows = [row(first, channel=1), *(row(1.0, channel=c) for c in range(2, 6))]
        write_run(tmp_path, f"P{board}", trial, [*rows, row(first, "clock")])
    noise, clock = stats("--gauge", "station")["gauge"]["measurements"]
    assert (noise["boards"], noise["channels"], clock["boards"]) == (3, 4, 2)
    assert clock["repeatability_sd"] == pytest.approx(0.1 / 2**0.5)
    assert "2 boards only" in " ".join(cli("stats", tmp_path, "--gauge", "station")[1].split())


def test_a_measurement_that_cannot_be_studied_is_named(tmp_path, stats, cli):
    for minute, (board, station, _) in enumerate(itertools.product(range(2), "ab", range(2))):
        rows = [row(minute / 9, high=3 if station == "a" else 4), row(minute / 9, "clock")]
        rows.append(row(0.2, "data_loss", high=None, bound="upper"))  # which nobody misses
        write_run(tmp_path, f"P{board}", minute, rows, station=station)
    study = stats("--gauge", "station")["gauge"]
    assert [(each["name"], each["high"]) for each in study["measurements"]] == [("clock", 3)]
    assert [label.split()[0] for label in study["incomplete"]] == ["noise_rms"] * 2
    out = cli("stats", tmp_path, "--gauge", "station", "--html", tmp_path / "a.html")[1]
    assert "no study of noise_rms" in out and "fewer than 10 boards" in out
    assert "no study of noise_rms" in (tmp_path / "a.html").read_text("utf-8")


def test_parts_and_appraisers_are_tested_against_the_interaction():
    """Worked out on paper: 20 ± 5 by part, ± 3 by appraiser, ± 2 by both and ± 1 by trial.

    Over eight values the sums of squares are 200, 72, 32 and 8, with 1, 1, 1 and 4 degrees of
    freedom. Against repeatability, the appraiser would have F = 36 and be significant.
    """
    values = np.array([[[31, 29], [21, 19]], [[17, 15], [15, 13]]], float)[..., None]
    part, appraiser, interaction, _ = rows = gauge.analyse_variance(values).anova
    assert [each.sum_of_squares for each in rows] == pytest.approx([200, 72, 32, 8])
    assert [part.f, appraiser.f, interaction.f] == pytest.approx([200 / 32, 72 / 32, 32 / 2])
    # F with (1, 1) degrees of freedom is the square of a Cauchy variable.
    tails = [1 - 2 / np.pi * np.arctan(root_f) for root_f in (2.5, 1.5)]
    assert [part.p, appraiser.p] == pytest.approx(tails)
