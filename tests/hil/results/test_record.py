import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from wbsn.hil.results.limits import Limit, judge
from wbsn.hil.results.record import Contribution, Measurement, Record, StepOutcome


def measured(value, *, bench=0.0, **fields):
    budget = (Contribution(source="meter", uncertainty=bench, bench=True),)
    return Measurement(name="x", value=value, unit="V", budget=budget, **fields)


@pytest.mark.parametrize(
    ("row", "verdict"),
    [
        (measured(5, uncertainty=1), "pass"),
        (measured(9.5, uncertainty=1), "marginal"),
        (measured(10.5, uncertainty=1), "skipped"),
        (measured(11.5, uncertainty=1), "fail"),
        (measured(10.5, uncertainty=1, bench=1), "skipped"),
        (measured(11.5, uncertainty=1, bench=1), "fail"),
        (measured(9, bound="upper"), "pass"),
        (measured(11, bound="upper"), "skipped"),
        (measured(9, bound="lower"), "skipped"),
        (measured(11, bound="lower"), "fail"),
    ],
)
def test_the_verdict_under_an_upper_limit_of_ten(row, verdict):
    assert row.judged(None, 10).verdict == verdict


@given(st.sampled_from([math.nan, math.inf, -math.inf]), st.sampled_from([(0, None), (None, 0)]))
def test_what_is_not_finite_never_passes(value, limits):
    row = measured(value).judged(*limits)
    assert (row.value, row.verdict) == (None, "fail")


@given(st.lists(st.sampled_from([5, 9.5, 10.5, 12]), min_size=1), st.booleans())
def test_a_run_passes_only_if_all_that_it_owes_passed(values, step_skipped):
    rows = [measured(value, uncertainty=1, bench=1).judged(None, 10) for value in values]
    steps = [StepOutcome(name="s", status="skipped" if step_skipped else "done")]
    status = Record(measurements=rows, steps=steps).concluded().exit_status
    assert status == (1 if 12 in values else 3 if step_skipped or 10.5 in values else 0)


def test_the_last_limit_that_applies_holds():
    limits = [Limit(name="x", high=8), Limit(name="x", frequency_hz=[20, 80], high=3)]
    highs = [
        judge(measured(1, conditions={"frequency_hz": f}), limits).high for f in (10, 20, 80, 81)
    ]
    assert highs == [8, 3, 3, 8]


def test_adding_a_floor_keeps_the_ceiling():
    row = judge(measured(9), [Limit(name="x", high=3), Limit(name="x", low=0.5)])
    assert (row.low, row.high, row.verdict) == (0.5, 3, "fail")
