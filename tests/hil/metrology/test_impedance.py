"""Estimates, converter bits and impedances."""

import numpy as np
import pytest
from scipy import signal

from wbsn.hil import metrology
from wbsn.hil.metrology import Estimate


def test_input_impedance_has_the_data_sheets_value_and_a_bound_where_nothing_drops():
    def measured(hz):
        through = abs(1 / (1 + 2j * np.pi * hz * 10e6 * 13e-12))
        return metrology.input_impedance(
            Estimate(1, 1e-4), Estimate(through, 1e-4), hz, 10e6, 1e-12
        )

    assert measured(1000).ohms.value == pytest.approx(13.26e6, rel=1e-3)
    assert measured(10).ohms.bound == "lower"
    assert measured(10).ohms.covers(1.326e9)


@pytest.mark.parametrize("ohms", [1e4, 3e5 - 4e5j, -2e7j, 1e12])
def test_electrode_impedance_with_and_without_phase(ohms):
    omega = 2 * np.pi * 256
    volts = 0.9j * omega * 1e-12 * 0.6 / (1 / ohms + 1j * omega * 12e-12)
    size = Estimate(abs(volts), 1e-3 * abs(volts))
    for phase in (Estimate(np.angle(volts), 1e-3), None):
        found = metrology.electrode_impedance(size, phase, 256, 1e-12, 0.6, response=0.9)
        assert found.ohms.covers(abs(ohms))
        assert (found.ohms.bound == "lower") == (ohms == 1e12)
        if phase and ohms != 1e12:
            assert found.phase_rad.value == pytest.approx(np.angle(ohms), abs=1e-9)


@pytest.mark.parametrize("lag_s", [0, 200e-6])
def test_the_staircase_response_is_a_sum_of_impulse_responses(accuracy, lag_s):
    zeros, poles, gain = accuracy.front_end(10, 500)
    pole = 2 * np.pi * 1e4
    residues, poles, _ = signal.residue(
        gain * pole**2 * np.poly(zeros), np.poly([*poles, -pole, -1.001 * pole])
    )
    turn = np.exp(-2j * np.pi * 256 / 2048)
    sampled = np.sum(residues * np.exp(poles * lag_s) / (1 - np.exp(poles / 2048) * turn))
    expected = sampled * (1 - turn) / (2j * np.pi * 256)
    assert metrology.staircase_response(256, 2048, 10, 500, lag_s) == pytest.approx(
        expected, rel=2e-3
    )
