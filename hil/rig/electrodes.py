"""An electrode's impedance, from the current that the chip can drive into its input."""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from wbsn.hil import metrology
from wbsn.hil.metrology import ElectrodeImpedance, Estimate, front_end_response
from wbsn.hil.rig.captures import FrontEnd
from wbsn.protocol import CAPACITOR_PF, Capacitor, impedance_dac_codes, rhd2132

_LARGEST_PEAK_UV = 2500.0  # half the linear range


def best_capacitor(peak_uv: float) -> Capacitor:
    """The largest that keeps the voltage linear, given the peak that the smallest made."""
    for capacitor in (Capacitor.PF_10, Capacitor.PF_1):
        if peak_uv * CAPACITOR_PF[capacitor] / CAPACITOR_PF[Capacitor.PF_0_1] < _LARGEST_PEAK_UV:
            return capacitor
    return Capacitor.PF_0_1


def electrode_impedance(
    microvolts: NDArray[np.float64],
    first_index: int,
    delay_s: float,
    front_end: FrontEnd,
    capacitor: Capacitor,
    period: int,
    rails_uv: tuple[float, float] | None = None,
) -> ElectrodeImpedance:
    """From one channel's samples while its test ran with a sine of `period` samples."""
    frequency_hz = front_end.rate_hz / period
    lines = metrology.fit_lines(
        microvolts,
        front_end.rate_hz,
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
            frequency_hz, front_end.rate_hz, front_end.low_hz, front_end.high_hz, delay_s
        ),
    )


def images_percent(front_end: FrontEnd, period: int) -> float:
    """The share of the DAC's steps, whose images pass the low-pass and alias on to the sine.

    They are allowed for as if the electrode were a resistor, so all of it is in doubt.
    """
    frequency_hz = front_end.rate_hz / period
    images_hz = np.add.outer(front_end.rate_hz * np.arange(1, 5), [-frequency_hz, frequency_hz])
    images = np.abs(_filters(front_end, images_hz)).sum()
    return float(100 * images / abs(_filters(front_end, frequency_hz)))


def _filters(
    front_end: FrontEnd, frequency_hz: float | NDArray[np.float64]
) -> NDArray[np.complex128]:
    return front_end_response(frequency_hz, front_end.low_hz, front_end.high_hz)
