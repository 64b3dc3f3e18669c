"""The sequences that a unit and a host must both compute, bit for bit."""

import numpy as np
from numpy.typing import NDArray

from wbsn.protocol.codes import INDEX_MODULUS, MAX_CHANNELS, MAX_IMPEDANCE_PERIOD

GOLDEN_RATIO = 0x9E3779B1
PATTERN_CHANNEL_STEP = 0x0805
MIX_FIRST = 0x85EBCA6B  # MurmurHash3's 32-bit finaliser
MIX_SECOND = 0xC2B2AE35
DAC_MIDDLE = 128
DAC_AMPLITUDE = 127


def _indices(first: int, count: int) -> NDArray[np.uint32]:
    return np.arange(count, dtype=np.uint32) + np.uint32(first % INDEX_MODULUS)


def pattern_counts(first_index: int, count: int, channels: int = MAX_CHANNELS) -> NDArray[np.int16]:
    """Return the test pattern, as samples × channels."""
    base = (_indices(first_index, count) * np.uint32(GOLDEN_RATIO)) >> 16
    steps = np.arange(channels, dtype=np.uint32) * PATTERN_CHANNEL_STEP
    return (base[:, None] + steps).astype(np.uint16).view(np.int16)


def pattern_levels(first_index: int, count: int) -> NDArray[np.uint8]:
    """Return the test pattern's digital input, as 0 or 1 for each sample."""
    return ((_indices(first_index, count) * np.uint32(GOLDEN_RATIO)) >> 31).astype(np.uint8)


def impedance_dac_codes(
    first_index: int, count: int, period: int = MAX_IMPEDANCE_PERIOD
) -> NDArray[np.uint8]:
    """Return the impedance DAC's codes. Each is written just before its sample and then held."""
    phase = 2 * np.pi * (_indices(first_index, count) % period) / period
    return np.asarray(DAC_MIDDLE + np.rint(DAC_AMPLITUDE * np.sin(phase)), np.uint8)


def pulse_intervals_us(
    period_us: int, variation_us: int, seed: int, count: int, first: int = 0
) -> NDArray[np.int64]:
    """Return the interval before each automatic pulse.

    It is measured from the previous rising edge or, for the first pulse, from the command.
    """
    x = _indices(first + 1, count) * np.uint32(GOLDEN_RATIO) + np.uint32(seed)
    x = (x ^ (x >> 16)) * np.uint32(MIX_FIRST)
    x = (x ^ (x >> 13)) * np.uint32(MIX_SECOND)
    x ^= x >> 16
    offsets_us = x.astype(np.int64) % (2 * variation_us + 1) - variation_us
    return np.asarray(period_us + offsets_us, np.int64)
