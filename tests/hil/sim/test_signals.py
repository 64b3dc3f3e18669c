"""The evaluation of sums of tones."""

import numpy as np
import pytest

from wbsn.hil.sim.signals import ToneGrid


@pytest.mark.parametrize("tones", [0, 3, 600])
@pytest.mark.parametrize("harmonic", [False, True])
def test_every_way_of_summing_tones_gives_the_sum(tones, harmonic):
    rng = np.random.default_rng(0)
    hz = 0.37 * (np.arange(1, tones + 1) if harmonic else 1000 * rng.random(tones))
    phasors = rng.normal(size=(tones, 2)) + 1j * rng.normal(size=(tones, 2))
    wanted = np.exp(2j * np.pi * np.outer(7.3 + np.arange(300) / 2048, hz)) @ phasors
    np.testing.assert_allclose(ToneGrid(hz)(phasors, 7.3, 1 / 2048, 300), wanted.real, atol=1e-7)
