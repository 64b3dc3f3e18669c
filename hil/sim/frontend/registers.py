"""Decoding of the RHD2132's registers (Intan RHD2000 series data sheet, pages 19-33)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

CHANNELS = 32
NOMINAL_GAIN = 192.0
NOMINAL_RATE_HZ = 2048.0
VOLTS_PER_COUNT = 2.45 / 65536 / NOMINAL_GAIN  # at the input
DAC_VOLTS_PER_STEP = 1.225 / 256

# The scale code 0b10 is not defined; here it connects no capacitor.
_TEST_FARADS = (0.1e-12, 1e-12, 0.0, 10e-12)


@dataclass(frozen=True)
class RegisterSettings:
    """The settings that the registers select."""

    low_hz: float
    high_hz: float
    fast_settle: bool = False
    dsp_shift: int | None = None  # the DSP high-pass's N, or None when it is off
    twos_complement: bool = False
    absolute: bool = False
    powered: int = 2**CHANNELS - 1  # a bit for each amplifier
    test_input: int | None = None  # where the impedance test's capacitor is connected, from 0
    test_farads: float = 0.0


def read_settings(registers: Sequence[int]) -> RegisterSettings:
    testing = registers[5] & 0x41 == 0x41
    return RegisterSettings(
        low_hz=_low_cutoff_hz(registers),
        high_hz=_high_cutoff_hz(registers),
        fast_settle=bool(registers[0] & 0x20),
        dsp_shift=registers[4] & 0x0F if registers[4] & 0x10 else None,
        twos_complement=bool(registers[4] & 0x40),
        absolute=bool(registers[4] & 0x20),
        powered=int.from_bytes(bytes(registers[14:18]), "little"),
        test_input=registers[7] & 0x1F if testing else None,
        test_farads=_TEST_FARADS[registers[5] >> 3 & 3] if testing else 0.0,
    )


def _high_cutoff_hz(registers: Sequence[int]) -> float:
    first_ohms = 2200 + 600 * (registers[8] & 0x3F) + 29400 * (registers[9] & 0x1F)
    second_ohms = 8700 + 763 * (registers[10] & 0x3F) + 38400 * (registers[11] & 0x1F)
    first_hz = _fitted_hz(first_ohms / 0.9730, 8.0968, -1.1892, 0.04767)
    second_hz = _fitted_hz(second_ohms / 1.0191, 8.1009, -1.0821, 0.03383)
    return math.sqrt(first_hz * second_hz)


def _low_cutoff_hz(registers: Sequence[int]) -> float:
    ohms = 3500 + 175 * (registers[12] & 0x7F) + 12700 * (registers[13] & 0x3F)
    ohms += 3_000_000 * (registers[13] >> 6 & 1)
    if ohms < 30_000:
        return _fitted_hz(max(ohms, 5100) / 1.0061, 4.7351, -0.5916, 0.08482)  # the fit's limit
    return _fitted_hz(ohms / 1.0061, 4.9873, -1.2100, 0.3303)


def _fitted_hz(ohms: float, c0: float, c1: float, c2: float) -> float:
    """Invert Intan's fit, log R = c0 + c1 log f + c2 log² f."""
    discriminant = c1 * c1 - 4 * c2 * (c0 - math.log10(ohms))
    return math.pow(10, (-c1 - math.sqrt(max(discriminant, 0.0))) / (2 * c2))
