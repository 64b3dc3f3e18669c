"""The Intan RHD2132's registers, according to the RHD2000 data sheet of 8 December 2023.

Resistor ladders set the cutoff frequencies. The fits between ohms and hertz are Intan's, from its
RHX software, and they reproduce the data sheet's tables.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from wbsn.errors import InputError
from wbsn.protocol.codes import BAND_HZ, MAX_DSP_CUTOFF, Band

CHIP_ID = 1
CHANNELS = 32
GAIN = 192
ADC_SPAN_UV = 2_450_000
DAC_STEP_V = 1.225 / 256
RAM_REGISTERS = 18
REGISTERS = 64
# The die revision, register 60, varies.
ROM = {**dict(enumerate(b"INTAN", 40)), 61: 1, 62: CHANNELS, 63: CHIP_ID}

REG_ADC, FAST_SETTLE = 0, 0x20
REG_ADC_BIAS, REG_MUX_BIAS = 1, 2  # these depend on how fast a port clocks its conversions
REG_FORMAT, TWOS_COMPLEMENT, DSP_ENABLE = 4, 0x40, 0x10
REG_ZCHECK, ZCHECK_POWER, ZCHECK_ENABLE, ZCHECK_SCALE_SHIFT = 5, 0x40, 0x01, 3
REG_ZCHECK_DAC = 6
REG_ZCHECK_CHANNEL = 7
REG_BAND = 8  # the first of six
REG_CHIP_ID = 63

# Registers 0-7: biases for up to 120 kS/s, offset binary; DSP, sensors and impedance test off.
_GENERAL = bytes([0xDE, 0x20, 0x28, 0x00, 0x80, 0x00, 0x80, 0x00])
_ALL_AMPLIFIERS_ON = b"\xff" * 4
_RL_DAC3_OHMS = 3e6


class _ResistorLadder(NamedTuple):
    """An on-chip resistor that is set in coarse and fine steps."""

    base_ohms: float
    fine_ohms: float
    coarse_ohms: float
    max_fine: int = 63
    max_coarse: int = 31

    def steps(self, ohms: float) -> tuple[int, int]:
        """Return (fine, coarse): as many coarse steps as fit, then the nearest fine step."""
        rest = max(ohms - self.base_ohms + self.fine_ohms / 2, 0)
        coarse = min(int(rest // self.coarse_ohms), self.max_coarse)
        fine = int((rest - coarse * self.coarse_ohms) // self.fine_ohms)
        return min(fine, self.max_fine), coarse

    def ohms(self, fine: int, coarse: int) -> float:
        return self.base_ohms + fine * self.fine_ohms + coarse * self.coarse_ohms


class _ResistanceFit(NamedTuple):
    """A fit of log10(ohms / scale) as a polynomial in log10(hertz)."""

    scale: float
    terms: tuple[float, ...]

    def ohms(self, hz: float) -> float:
        x = math.log10(hz)
        return self.scale * math.pow(10, sum(c * x**n for n, c in enumerate(self.terms)))

    def hz(self, ohms: float) -> float:
        c, b, a = self.terms
        # Below the parabola's lowest resistance the nearest answer is its vertex.
        discriminant = max(b * b - 4 * a * (c - math.log10(ohms / self.scale)), 0)
        return math.pow(10, (-b - math.sqrt(discriminant)) / (2 * a))


_RH1, _RH1_FIT = (
    _ResistorLadder(2200, 600, 29400),
    _ResistanceFit(0.9730, (8.0968, -1.1892, 0.04767)),
)
_RH2, _RH2_FIT = (
    _ResistorLadder(8700, 763, 38400),
    _ResistanceFit(1.0191, (8.1009, -1.0821, 0.03383)),
)
_RL = _ResistorLadder(3500, 175, 12700, max_fine=127, max_coarse=63)
_RL_FIT = _ResistanceFit(1.0061, (4.7351, -0.5916, 0.08482))
_RL_FIT_UNDER_4_HZ = _ResistanceFit(1.0061, (4.9391, -1.2088, 0.5698, 0.1442))
_RL_FIT_OVER_30_KOHM = _ResistanceFit(1.0061, (4.9873, -1.2100, 0.3303))


def band_registers(low_hz: float, high_hz: float) -> bytes:
    """Return registers 8 to 13 for these cutoff frequencies.

    The ladder cannot produce a low cutoff between 0.11 and 0.23 Hz.
    """
    if not (0.1 <= low_hz <= 500 and 100 <= high_hz <= 20_000):
        raise InputError(
            f"the chip has no band {low_hz}-{high_hz} Hz; "
            "its cutoff frequencies lie in 0.1-500 Hz and 100-20000 Hz"
        )
    dac3 = low_hz < 0.15
    low_ohms = (_RL_FIT_UNDER_4_HZ if low_hz < 4 else _RL_FIT).ohms(low_hz)
    fine, coarse = _RL.steps(low_ohms - dac3 * _RL_DAC3_OHMS)
    high = (*_RH1.steps(_RH1_FIT.ohms(high_hz)), *_RH2.steps(_RH2_FIT.ohms(high_hz)))
    return bytes([*high, fine, dac3 << 6 | coarse])


def startup_registers(band: Band, dsp_cutoff: int = 0) -> bytes:
    """Return registers 0 to 17 as `Configure` sets them."""
    registers = bytearray(_GENERAL + band_registers(*BAND_HZ[band]) + _ALL_AMPLIFIERS_ON)
    if dsp_cutoff:
        _require_dsp_code(dsp_cutoff)
        registers[REG_FORMAT] |= DSP_ENABLE | dsp_cutoff
    return bytes(registers)


def cutoffs_hz(registers: Sequence[int]) -> tuple[float, float]:
    """Return the (low, high) cutoff frequencies that a chip's registers select.

    `registers` starts at register 0.
    """
    rh1_fine, rh1_coarse, rh2_fine, rh2_coarse, fine, coarse = registers[REG_BAND : REG_BAND + 6]
    first_hz = _RH1_FIT.hz(_RH1.ohms(rh1_fine & 0x3F, rh1_coarse & 0x1F))
    second_hz = _RH2_FIT.hz(_RH2.ohms(rh2_fine & 0x3F, rh2_coarse & 0x1F))
    low_ohms = _RL.ohms(fine & 0x7F, coarse & 0x3F) + (coarse >> 6 & 1) * _RL_DAC3_OHMS
    low_fit = _RL_FIT if low_ohms < 30_000 else _RL_FIT_OVER_30_KOHM
    return low_fit.hz(low_ohms), math.sqrt(first_hz * second_hz)


def dsp_cutoff_hz(code: int, rate_hz: float) -> float:
    """Return the cutoff frequency of the chip's first-order DSP high-pass filter."""
    _require_dsp_code(code)
    return -rate_hz * math.log1p(-(2.0**-code)) / (2 * math.pi)


def _require_dsp_code(code: int) -> None:
    if not 1 <= code <= MAX_DSP_CUTOFF:
        raise InputError(f"the DSP cutoff code is 1 to {MAX_DSP_CUTOFF}, not {code}")
