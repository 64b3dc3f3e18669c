"""The quick part of tests/sweeps/significance.py, and the surrogate test against closed forms."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from tests.sweeps import significance as sweep
from wbsn.hil import validation
from wbsn.hil.validation.significance import SurrogateTest, sign_flip_test

pytestmark = pytest.mark.slow

TRIALS = 30
CASES = ["evoked", "ckc", "cmc", "induced_beta", "erd", "motion"]
# A true rate of 5 % exceeds this once in 300 tries. The formulas that were wrong gave 25 to 37 %.
LIMIT_PERCENT = 100 * stats.binom.isf(0.005, TRIALS, 0.05) / TRIALS


@pytest.fixture(scope="module")
def eeglab(public_data):
    return sweep.eeglab(public_data)


@pytest.mark.parametrize("case", [*CASES, "spectra"])
def test_noise_seldom_shows_an_effect(case):
    assert (
        max(sweep.rates(partial(sweep.CASES[case], sweep.noise), TRIALS).values()) <= LIMIT_PERCENT
    )


@pytest.mark.parametrize("case", CASES)
def test_real_eeg_with_random_triggers_seldom_shows_an_effect(eeglab, case):
    assert max(sweep.rates(partial(sweep.CASES[case], eeglab), TRIALS).values()) <= LIMIT_PERCENT


def test_devices_that_record_only_noise_are_equivalent_in_nothing():
    assert sweep.equivalent_on_noise(0, pairs=4) == set()


@pytest.mark.parametrize("count", [2, 5, 40])
def test_one_value_gets_the_p_of_students_test(rng, count):
    values = rng.normal(1 / np.sqrt(count), 1, count)
    found = sign_flip_test(values, lambda sums: sums, alpha=0.001)
    expected = stats.ttest_1samp(values, 0, alternative="greater").pvalue
    assert found.p_value == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize(("value", "significant"), [(95.5, True), (95.0, False), (np.nan, False)])
def test_the_threshold_and_the_p_value_agree(value, significant):
    test = SurrogateTest(np.r_[value, 1:100])
    assert test.significant == (value > test.threshold) == significant


def test_the_published_rule_flags_a_response_that_fails_the_surrogate_test(one):
    rows = [
        one(sweep.beta(sweep.noise, np.random.default_rng(seed), rule="3sd"), "beta_rebound")
        for seed in range(12)
    ]
    assert {row.flags for row in rows if row.value is not None} >= {("within_chance",)}


def test_the_floor_of_the_step_artifact_is_what_no_steps_give(one):
    runs = [list(sweep.steps(sweep.noise, np.random.default_rng(seed))) for seed in range(5)]
    found, floor = (
        np.mean([one(each, name).value for each in runs])
        for name in ("heel_strike_pp", "heel_strike_floor")
    )
    assert floor == pytest.approx(found, rel=0.1)


def test_a_mu_rhythm_that_changes_more_stays_out_of_the_beta_band(rng, signals, one):
    times_s, at_s = np.arange(128 * 200) / 128, np.arange(2, 195, 5.0) + rng.random(39)
    dip = sum(np.exp(-(((times_s - each - 0.4) / 0.3) ** 2)) for each in at_s)
    rhythms = 30 * np.sin(2 * np.pi * 11.5 * times_s) + 2 * np.sin(2 * np.pi * 24 * times_s)
    eeg = signals((1 - 0.5 * dip) * rhythms + rng.normal(size=len(dip)), 128.0)
    results = list(validation.induced_beta(eeg, at_s))
    assert [one(results, "beta_band", edge=each).value for each in ("low", "high")] == [20, 28]
