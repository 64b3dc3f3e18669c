"""Estimates, converter bits and impedances."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from wbsn.errors import InputError
from wbsn.hil.metrology import find_stuck_bits


def codes(sines):
    return sines((40.1, 20_500), seconds=0.5, noise=10)[:, 0].round().astype(np.int16)


@pytest.mark.parametrize("level", [0, 1])
def test_every_stuck_bit_is_named(sines, level):
    for bit in range(16):
        words = codes(sines).view(np.uint16) & ~np.uint16(1 << bit) | level << bit
        (found,) = find_stuck_bits(words.view(np.int16), span_counts=41_000)
        assert (found.stuck, found.untested) == ({bit: level}, ()), bit


@settings(max_examples=60)
@example(3.5, -231, 256)
@example(3.594, 3970, 40)
@given(st.floats(0, 4.2), st.integers(-9000, 9000), st.sampled_from([40, 40.1, 64, 256, 512]))
def test_sound_bits_are_never_called_stuck(decades, offset, frequency_hz):
    clean = 10**decades * np.sin(2 * np.pi * frequency_hz * np.arange(1024) / 2048 + 0.4) + offset
    counts = (clean + np.random.default_rng(0).normal(0, 10, 1024)).round()
    assert find_stuck_bits(counts, span_counts=41_000)[0].stuck == {}


def test_scaled_samples_are_no_counts(sines):
    with pytest.raises(InputError, match="own 16-bit counts"):
        find_stuck_bits(sines((40, 1000)))
