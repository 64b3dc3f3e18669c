import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wbsn.hil.dut.pattern_check import PatternChecker
from wbsn.protocol import pattern_counts, pattern_levels

indices = st.one_of(st.integers(0, 2**32 - 1), st.integers(2**32 - 100, 2**32 - 1))


def faults(first, counts, levels, block=32):
    checker = PatternChecker()
    return [
        fault[:2]
        for at in range(0, len(counts), block)
        for fault in checker.check(first + at, counts[at : at + block], levels[at : at + block])
    ]


def sent(first, rows):
    """The pattern's samples at these distances from the first index."""
    rows = np.array(rows) + 9000
    return pattern_counts(first - 9000, 11000)[rows], pattern_levels(first - 9000, 11000)[rows] > 0


@pytest.mark.slow
@given(indices, st.integers(1, 90), st.integers(1, 1000), st.integers(1, 64))
def test_a_jump_in_the_pattern_counts_once_under_its_own_name(first, at, far, block):
    before, after = list(range(at)), list(range(at + 1, 100))
    for rows, expected in [
        ([*before, at, *after], []),
        ([*before, at - 1, *after], [("repeated_samples", 1)]),
        ([*before, at - 1, at, *after], [("repeated_samples", 1)]),
        ([*before, at - 8 * far, *after], [("repeated_samples", 1)]),
        ([*before, *range(at + far, at + far + 9)], [("skipped_samples", far)]),
    ]:
        assert faults(first, *sent(first, rows), block) == expected


@given(indices, st.sets(st.tuples(st.integers(0, 99), st.integers(0, 32), st.integers(0, 15))))
def test_every_flipped_bit_is_counted(first, flips):
    counts, levels = sent(first, range(100))
    flips = {(row, column, bit * (column < 32)) for row, column, bit in flips}
    for row, column, bit in flips:
        if column < 32:
            counts.view(np.uint16)[row, column] ^= 1 << bit
        else:
            levels[row] ^= True
    found = faults(first, counts, levels)
    assert {kind for kind, _ in found} <= {"bit_errors"}
    assert sum(bits for _, bits in found) == len(flips)
