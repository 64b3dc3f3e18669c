"""The seeded random draws."""

import numpy as np
from scipy import stats

from wbsn.hil.sim.rng import IndexedDraws, truncated_normal


def test_indexed_draws_are_a_normal_cut_at_three_sd():
    draws = truncated_normal(IndexedDraws(0, "test")[np.arange(50_000)])
    assert stats.kstest(draws, stats.truncnorm(-3, 3).cdf).pvalue > 0.01
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 0.015
