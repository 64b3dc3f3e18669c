"""Estimates, converter bits and impedances."""

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from wbsn.errors import InputError
from wbsn.hil import metrology

_CELLS = st.sampled_from([0.0, 1.0, -1.0, 1e9, 1e-9, np.nan, np.inf]) | st.floats(-10, 10)
_RUNS = [1, 4, 3, 2, 3, 1, 2, 2, 1, 1, 1, 1, 1, 1]  # 24 samples, on which the fit is singular


@settings(max_examples=25)
@example([(0.0, 56), (1.0, 7), (0.0, 1), (1.0, 1), (0.0, 2), (1.0, 1)])
@example([(0.0, 10), (1.0, 28), (0.0, 40), (1.0, 40), (-1e-308, 40), (0.0, 40), (1.0, 40)])
@example([(0.0, 15), (2e-131, 1)])
@example(list(zip([1e9, 1, 1e9, 1, 1e9, -8, 1, 1e9, -8, 1, -8, 1, -8, 1e9], _RUNS, strict=True)))
@given(st.lists(st.tuples(_CELLS, st.integers(1, 40)), min_size=16, max_size=40))
def test_any_samples_give_a_result_or_a_named_error(runs):
    samples = np.repeat(*map(list, zip(*runs, strict=True)))
    found = [metrology.measure_noise(samples, 256)[0].rms]
    found += metrology.noise_spectrum(samples, 256).density(1, 128)
    found += [metrology.fit_tone(samples, 256, hz)[0].thd_percent for hz in (None, 40)]
    found += metrology.trigger_offset(samples, np.arange(len(samples)) % 30 > 15, 256)
    try:
        found.append(metrology.fit_two_tones(samples, 256, (47, 69))[0].imd3_db)
    except InputError as error:
        assert "other tones" in str(error)
    assert all(np.isfinite(each.value) or each.flags for each in found)
