"""Capability and drift."""

import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats as scipy_stats

from wbsn.hil.stats.columns import ValueTable
from wbsn.hil.stats.process_control import DriftAnalysis, distribution, normal_deviate
from wbsn.hil.stats.selection import Grouping

from ..store.made_runs import row, write_run


def table(numbers):
    numbers = np.array(numbers, float).reshape(len(numbers), -1)
    channels = [str(number + 1) for number in range(numbers.shape[1])]
    return ValueTable(np.arange(len(numbers)), channels, numbers, numbers.size)


def shifts(numbers, codes, factor="station"):
    grouping = Grouping(factor, [str(code) for code in range(max(codes) + 1)], np.array(codes))
    return DriftAnalysis(table(numbers)).shifts(grouping, comparisons=1)


def test_the_indices_follow_their_definitions():
    values = [10.0, 12.0, 11.0, 13.0, 12.0]
    found = distribution(table(values), 4, 12.5)
    assert found.ppk == pytest.approx((12.5 - 11.6) / 3 / statistics.stdev(values))
    assert found.cpk == pytest.approx((12.5 - 11.6) / 3 / (1.5 / 1.128), rel=1e-3)
    assert (found.median, found.outside) == (12, 1)
    assert distribution(table(values), 20, None).ppk < 0
    assert distribution(table(values), None, None).ppk is None


def test_drift_lowers_ppk_and_not_cpk_and_a_bad_channel_is_named():
    values = np.random.default_rng(0).normal(192, 1, (2000, 32))
    steady = distribution(table(values), 186, 196)
    assert (steady.cpk, steady.ppk) == pytest.approx((4 / 3, 4 / 3), rel=0.02)
    drifting = distribution(table(values + np.linspace(-3, 3, 2000)[:, None]), 186, 196)
    assert (drifting.cpk, drifting.ppk) == pytest.approx((4 / 3, 2 / 3), rel=0.02)
    values[:, 6] += 2
    found = distribution(table(values), 186, 196)
    assert (found.worst_channel, found.worst_channel_ppk) == ("7", pytest.approx(2 / 3, rel=0.05))


def test_channels_that_always_differ_do_not_flatter_cpk():
    rng = np.random.default_rng(0)
    values = rng.normal(192, 1, 32) + rng.normal(0, 0.1, (200, 32))
    found = distribution(table(values), 188, 196)
    assert found.cpk == pytest.approx(found.ppk, rel=0.01)


def test_values_that_never_vary_and_counts_that_must_be_zero_have_no_index():
    for values, high in (([0.1] * 7, 1), ([0, 0, 3, 0], 0), ([1.0], 2)):
        found = distribution(table(values), None, high)
        assert (found.cpk, found.ppk) == (None, None)


@given(st.lists(st.floats(-1e100, 1e100) | st.just(float("nan")), min_size=1, max_size=40))
def test_the_histogram_accounts_for_every_value(values):
    found = distribution(table(values), -1, 1)
    drawn = found.histogram
    held = sum(drawn.counts) + drawn.below + drawn.above if drawn else 0
    assert held == found.count == len(values) - found.unusable
    assert not drawn or min(drawn.counts) >= 0


def test_bands_and_limits_are_never_pooled_but_layouts_are(tmp_path, stats):
    def rows(value, high, receiver):
        return [
            row(value, "cutoff", 1, high=high, conditions={"band": "eeg"}),
            row(100 * value, "cutoff", 1, high=None, conditions={"band": "emg"}),
            row(value, "skew", receiver),
        ]

    write_run(tmp_path, "A", 0, rows(1.0, 3, "rx1"))
    write_run(tmp_path, "B", 1, rows(2.0, 3, "rx2")[::-1])
    write_run(tmp_path, "C", 2, rows(1.0, 2, "rx1"))
    found = {each["label"]: each["distribution"] for each in stats()["measurements"]}
    assert {label: each["mean"] for label, each in found.items()} == pytest.approx(
        {"cutoff EEG (≤ 3 µV)": 1.5, "cutoff EEG (≤ 2 µV)": 1, "cutoff EMG": 400 / 3, "skew": 4 / 3}
    )
    assert found["skew"]["sd_within"] == pytest.approx(1 / 1.128, rel=1e-3)


def test_channels_are_matched_by_name(tmp_path, stats):
    write_run(tmp_path, "A", 0, [row(1.0, channel=1), row(2.0, channel=2), row(9.0, channel=3)])
    write_run(tmp_path, "B", 1, [row(2.0, channel=2), row(1.0, channel=1)])
    # Neither channel moves, so all that is left is their lasting difference.
    found = stats()["measurements"][0]["distribution"]
    assert (found["count"], found["unusable"], found["sd_within"]) == (5, 0, 0.5)


def test_the_odd_station_is_named_and_not_the_others():
    codes = np.arange(400) % 4
    values = np.random.default_rng(0).normal(192, 1, (400, 32)) + 2.0 * (codes == 2)[:, None]
    [found] = shifts(values, codes)
    assert (found.group, found.boards) == ("2", 100)
    assert found.difference == pytest.approx(2, abs=0.1)


def test_a_step_in_time_is_dated():
    days = np.arange(600) // 20
    [found] = shifts(np.random.default_rng(0).normal(0, 1, 600) - 1.5 * (days >= 22), days, "day")
    assert (found.group, found.difference) == ("22", pytest.approx(-1.5, abs=0.25))


def test_a_shift_is_found_in_values_without_scatter_and_none_in_equal_values():
    codes = [0] * 9 + [1] * 6
    assert [each.group for each in shifts([0.1] * 9 + [0.3] * 6, codes)] == ["1"]
    assert shifts([0.1] * 15, codes) == []


@pytest.mark.parametrize("factor", ["lot", "day"])
def test_a_steady_line_seldom_alarms_though_a_boards_channels_move_together(factor):
    rng, codes = np.random.default_rng(1), np.arange(60) // 10
    lines = (rng.normal(size=(60, 1)) + rng.normal(0, 0.1, (60, 8)) for _ in range(1000))
    alarms = sum(bool(shifts(values, codes, factor)) for values in lines)
    assert alarms <= scipy_stats.binom.ppf(0.99, 1000, 0.01)


def test_the_t_test_agrees_with_scipy():
    z, df = np.meshgrid([2.6, 3.5, 4.5], [4.0, 10, 100, 10_000])
    t = scipy_stats.t.isf(scipy_stats.norm.sf(z), df)
    assert normal_deviate(t, df) == pytest.approx(z, rel=0.03)
