"""Estimates, converter bits and impedances."""

import numpy as np
import pytest
from scipy import stats

from wbsn.hil.metrology import Estimate
from wbsn.hil.metrology.estimate import coverage_factor


def test_the_coverage_factor_is_students():
    dof = np.array([1, 2, 3.5, 10, 50, 1e4])
    assert coverage_factor(dof) == pytest.approx(stats.t.ppf(stats.norm.cdf(2), dof), rel=1e-4)


def test_bounds_carry_through_ratios():
    value, most = Estimate(100, 10), Estimate(9, bound="upper")
    assert (most.over(value).value, most.over(value).bound) == (0.1, "upper")
    assert (value.over(most).decibels().value, value.over(most).bound) == (20, "lower")
    assert np.isnan(most.over(most).value)
    assert (Estimate(1, 9).decibels().value, Estimate(1, 9).decibels().bound) == (20, "upper")
