"""An electrode's impedance, from the test current of an RHD2000 chip."""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from wbsn.hil import metrology
from wbsn.hil.dut.profile import Mode
from wbsn.hil.metrology import ElectrodeImpedance, Estimate
from wbsn.protocol import CAPACITOR_PF, Capacitor, impedance_dac_codes, rhd2132

_LARGEST_PEAK_UV = 2500.0  # half the linear range


def best_capacitor(peak_uv: float) -> Capacitor:
    """Return the largest capacitor that stays linear, given the peak that the smallest made."""
    for capacitor in (Capacitor.PF_10, Capacitor.PF_1):
        if peak_uv * CAPACITOR_PF[capacitor] / CAPACITOR_PF[Capacitor.PF_0_1] < _LARGEST_PEAK_UV:
            return capacitor
    return Capacitor.PF_0_1


def electrode_impedance(
    microvolts: NDArray[np.float64],
    first_index: int,
    delay_s: float,
    mode: Mode,
    capacitor: Capacitor,
    period: int,
    rails_uv: tuple[float, float] | None = None,
) -> ElectrodeImpedance:
    """Return the impedance from one channel's samples of a test sine of `period` samples."""
    frequency_hz = mode.rate_hz / period
    lines = metrology.fit_lines(
        microvolts,
        mode.rate_hz,
        [frequency_hz],
        rails=rails_uv,
        clock_tolerance=1e-9,  # the sine is made on the sample clock
    )
    phasor, amplitude = complex(lines.phasors[0, 0]), lines.amplitudes_pp[0][0]
    dac = complex(np.fft.fft(impedance_dac_codes(0, period, period))[1]) * 2 / period
    middle = first_index % period + (len(microvolts) - 1) / 2
    phase = None
    if amplitude.bound is None and amplitude.value > 0:
        lead = cmath.phase(phasor / dac * cmath.exp(-2j * math.pi * middle / period))
        phase = Estimate(lead, float(lines.uncertainties[0, 0]) / abs(phasor))
    return metrology.electrode_impedance(
        amplitude.scaled(0.5e-6),
        phase,
        frequency_hz,
        CAPACITOR_PF[capacitor] * 1e-12,
        abs(dac) * rhd2132.DAC_STEP_V,
        response=metrology.staircase_response(
            frequency_hz, mode.rate_hz, mode.low_hz, mode.high_hz, delay_s
        ),
    )


def images_percent(mode: Mode, period: int) -> float:
    """Return the share of the DAC's steps whose images pass the low-pass and alias on to the sine.

    They are allowed for as if the electrode were a resistor, so the whole share is uncertain.
    """
    frequency_hz = mode.rate_hz / period
    images_hz = np.add.outer(mode.rate_hz * np.arange(1, 5), [-frequency_hz, frequency_hz])
    images = np.abs(mode.chain.response(images_hz)).sum()
    return float(100 * images / mode.passed(frequency_hz))
