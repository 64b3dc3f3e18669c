"""Detection of stuck ADC bits."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wbsn.errors import InputError
from wbsn.hil.metrology.samples import by_channel

_MIN_CODES = 32
_MIN_INDEPENDENT_CODES = 24  # a good bit is constant over this many codes once in 8 million


@dataclass(frozen=True)
class Bits:
    """The stuck and the untested bits of one channel. Bit 0 is the least significant."""

    stuck: dict[int, int]  # each stuck bit, and the level that it has in the counts given
    untested: tuple[int, ...]  # bits that never changed, because the signal did not exercise them


def find_stuck_bits(counts: ArrayLike, width: int = 16, span_counts: float = 0.0) -> list[Bits]:
    """Find each channel's stuck bits in raw counts.

    The signal must pass through every level of its range, as a sine does. A stuck top bit shrinks
    the range that is seen, so it is found only when `span_counts` gives the peak-to-peak value that
    the stimulus should have produced.
    """
    results = []
    for row in by_channel(counts):
        codes = np.unique(row[np.isfinite(row)])
        if (codes != codes.round()).any() or (codes.size and np.ptp(codes) >= 2**width):
            raise InputError(f"stuck bits need the converter's own {width}-bit counts")
        results.append(_classify_bits(codes.astype(np.int64), width, span_counts))
    return results


def _classify_bits(codes: NDArray[np.int64], width: int, span_counts: float) -> Bits:
    if len(codes) < _MIN_CODES:
        return Bits({}, tuple(bit for bit in range(width) if not _changes(codes, bit)))
    constant = [bit for bit in range(width) if not _changes(codes, bit)]
    stuck = [bit for bit in constant if _had_to_change(codes, bit, span_counts)]
    levels = {bit: int(codes[0] >> bit) & 1 for bit in stuck}
    return Bits(levels, tuple(bit for bit in constant if bit not in stuck))


def _changes(codes: NDArray[np.int64], bit: int) -> bool:
    return len(np.unique((codes >> bit) & 1)) > 1


def _had_to_change(codes: NDArray[np.int64], bit: int, span_counts: float) -> bool:
    """Return whether the signal must have toggled this bit, as a carry into the next bit does."""
    above = np.unique(codes >> (bit + 1))
    if len(above) >= _MIN_INDEPENDENT_CODES:
        return True
    if not _fills_bits_below(codes, bit):
        return False
    if len(above) > 1:
        return bool((np.diff(above) == 1).all())
    # With a top bit stuck the lower bits still wrap through their whole range, which a weak
    # signal does not cause. A larger span would have changed a higher bit.
    return 1.1 < span_counts / 2**bit <= 2 and bool(np.ptp(codes) > 0.9 * 2**bit)


def _fills_bits_below(codes: NDArray[np.int64], bit: int) -> bool:
    """Return whether the lower bits cover their range without large holes.

    A tone that is locked to the sample clock visits only a few levels, and can jump over a bit.
    """
    below = np.unique(codes % 2**bit)
    return bool(np.diff(below, append=below[0] + 2**bit).max() <= max(2**bit // 8, 1))
