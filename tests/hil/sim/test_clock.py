"""The units' timebase."""

from hypothesis import given
from hypothesis import strategies as st

from wbsn.hil.sim.clock import Crystal


@given(st.floats(0, 1e5), st.floats(-1e5, 1e5), st.integers(0, 2**31))
def test_a_sample_s_instant_has_just_the_samples_before_it(boot_s, error_ppm, number):
    crystal = Crystal(boot_s, error_ppm)
    assert crystal.samples_before(crystal.sample_s(number)) == number
