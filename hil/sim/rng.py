"""Seeded random numbers. Every stream has a name, so adding one does not change the others."""

import zlib

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, ndtri

from wbsn.errors import InputError

Floats = NDArray[np.float64]

TRUNCATION_SD = 3.0


def checked_seed(seed: int) -> int:
    """Return the seed, or raise InputError if it is negative."""
    if seed < 0:
        raise InputError(f"the seed is {seed}; give a whole number from 0 up")
    return seed


def random_stream(seed: int, *names: str | int) -> np.random.Generator:
    """Return the generator for a seed and a name. Renaming a stream changes every seeded run."""
    keys = [zlib.crc32(name.encode()) if isinstance(name, str) else name for name in names]
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=keys))


def truncated_normal(uniform: Floats) -> Floats:
    """Turn uniform draws into standard normal draws truncated at ±3."""
    tail = ndtr(-TRUNCATION_SD)
    return np.asarray(ndtri(tail + uniform * (1 - 2 * tail)), dtype=np.float64)


def draw_spread(
    rng: np.random.Generator, mean: float, sd: float, count: int, *, truncated: bool = True
) -> Floats:
    """Draw `count` values from a normal distribution, which may be truncated at ±3 SD."""
    uniform = rng.random(count)
    return mean + sd * (truncated_normal(uniform) if truncated else np.asarray(ndtri(uniform)))


class IndexedDraws:
    """Uniform draws that are looked up by index, so the order of the lookups does not matter."""

    def __init__(self, seed: int, *names: str | int) -> None:
        self._key = np.uint64(random_stream(seed, *names).integers(2**63))

    def __getitem__(self, numbers: ArrayLike) -> Floats:
        # SplitMix64, whose state after n steps can be computed directly.
        steps = np.atleast_1d(numbers).astype(np.uint64)
        bits = steps * np.uint64(0x9E3779B97F4A7C15) + self._key
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        return np.asarray((bits >> np.uint64(11)) / 2.0**53)
