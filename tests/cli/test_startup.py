"""`wbsn measure` loads only what it needs. tests/bench/startup.py shows the time saved."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

from wbsn.hil.metrology.samples import fast_fft_length

PROGRAM = """
import sys
from wbsn.cli import main
try:
    main(sys.argv[1:])
finally:
    print(*sys.modules)
    import numpy
    print(numpy.random.default_rng(1).integers(9), numpy.testing.assert_equal(1, 1))
"""
SLOW = "scipy.fft scipy.linalg scipy.signal scipy.stats numpy.f2py.f2py2e construct jinja2"


@pytest.mark.parametrize("kind", ["tone", "noise"])
def test_measuring_a_table_leaves_the_slow_modules_unloaded_but_usable(kind, tmp_path):
    values = 1000 * np.sin(0.12 * np.arange(2048)) + np.random.default_rng(1).normal(size=2048)
    np.savetxt(tmp_path / "a.csv", values, header="A (uV)", comments="")
    command = sys.executable, "-c", PROGRAM, "measure", kind, tmp_path / "a.csv", "--rate", "2048"
    done = subprocess.run(command, capture_output=True, check=True)
    *_, modules, later = done.stdout.decode(errors="replace").splitlines()
    assert "scipy.special" in modules.split()
    assert set(modules.split()) & set(SLOW.split()) == set()
    assert later == f"{np.random.default_rng(1).integers(9)} None"


@given(st.integers(1, 10**9) | st.integers(1, 300))
def test_the_fast_length_of_an_fft_is_scipys(least):
    assert fast_fft_length(least) == fft.next_fast_len(least, real=True)
