"""The filter that shapes the noise."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from wbsn.hil.sim.frontend.noise_and_distortion import SosFilter


@given(st.lists(st.integers(0, 200), max_size=5))
def test_the_sos_filter_equals_scipy_s_in_any_chunks(cuts):
    sos = np.vstack(
        [signal.butter(1, 1e-4, "high", output="sos"), signal.butter(3, 0.4, output="sos")]
    )
    inputs = np.random.default_rng(0).normal(size=(200, 3))
    sos_filter = SosFilter([tuple(np.delete(row, 3)) for row in sos], 3)
    outputs = np.concatenate([sos_filter(part) for part in np.split(inputs, sorted(cuts))])
    np.testing.assert_allclose(outputs, signal.sosfilt(sos, inputs, axis=0), atol=1e-11)
