"""Every known case gets its verdict, and so do a few faults that are composed at random."""

import numpy as np
import pytest

from tests.mutation.cases import CASES
from tests.mutation.faults import random_fault
from tests.mutation.further_cases import further_problems
from tests.mutation.outcome import Outcome
from tests.mutation.proxy import run_mutated

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", CASES)
def test_a_known_case(name):
    case = CASES[name]
    outcome = Outcome.of(case.run(seed=list(CASES).index(name) % 4))
    assert not case.problems(outcome), outcome


@pytest.mark.parametrize("seed", range(4))
def test_a_random_fault_fails_the_board_and_names_no_healthy_channel(seed):
    faults = random_fault(np.random.default_rng(seed))
    outcome = Outcome.of(run_mutated("production", faults, seed=seed))
    assert outcome.exit_status == 1, faults
    assert outcome.named <= {channel for fault in faults for channel in fault.channels}, outcome


@pytest.mark.parametrize(
    "name",
    [
        "emg-gain",
        "false-triggers",
        "sampling-jitter",
        "heater-cycles",
        "cable-knocked",
        "wifi-jammed-once",
    ],
)
def test_a_further_case(name):
    assert not further_problems(name)
