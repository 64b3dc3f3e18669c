import math

import numpy as np
import pytest

from wbsn.hil.validation import agreement

# Peak flow in 17 people on two meters: Bland and Altman, The Lancet 327:307-310, 1986.
WRIGHT = [494, 395, 516, 434, 476, 557, 413, 442, 650, 433, 417, 656, 267, 478, 178, 423, 427]
MINI = [512, 430, 520, 428, 500, 600, 364, 380, 658, 445, 432, 626, 260, 477, 259, 350, 451]


def test_bland_and_altmans_own_example():
    found = agreement(WRIGHT, MINI)
    assert (round(found.bias, 1), round(found.deviation, 1)) == (-2.1, 38.8)
    interval = found.bias - found.half_interval, found.bias + found.half_interval
    assert interval == pytest.approx((-22.0, 17.8), abs=0.06)


def test_no_significant_difference_is_not_equivalence():
    found = agreement(WRIGHT, MINI)
    assert found.wilcoxon_p > 0.5
    assert [found.finding(margin) for margin in (10, 25)] == ["inconclusive", "equivalent"]


def test_a_significant_difference_can_be_equivalent():
    reference = np.arange(6.0)
    found = agreement(reference + np.linspace(1, 1.1, 6), reference)
    assert found.wilcoxon_p == pytest.approx(2 / 2**6)
    assert found.spearman == pytest.approx((1, 2 / math.factorial(6)))
    assert [found.finding(margin) for margin in (0.5, 2)] == ["different", "equivalent"]


@pytest.mark.parametrize("device", [[1.0, math.nan], [math.nan, math.nan]])
def test_too_few_pairs_decide_nothing(device):
    found = agreement(device, [1.0, 2.0])
    assert found.finding(1e9) == "inconclusive"
    assert math.isnan(found.spearman[0])
