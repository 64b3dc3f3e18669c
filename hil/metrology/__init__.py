"""Signal analysis that turns arrays into estimates with uncertainties. It does no I/O.

Sample arrays are samples by channels, and NaN marks a lost sample.
"""

from typing import TYPE_CHECKING

from wbsn._util.lazy import lazy_names

if TYPE_CHECKING:
    from wbsn.hil.metrology.bits import Bits, find_stuck_bits
    from wbsn.hil.metrology.cutoffs import Corners, corners_from_multisine, corners_from_sweep
    from wbsn.hil.metrology.digital import find_missing_codes as find_missing_codes
    from wbsn.hil.metrology.estimate import Estimate
    from wbsn.hil.metrology.estimate import pool as pool
    from wbsn.hil.metrology.filters import front_end_response
    from wbsn.hil.metrology.impedance import (
        ElectrodeImpedance,
        InputImpedance,
        electrode_impedance,
        input_impedance,
        staircase_response,
    )
    from wbsn.hil.metrology.link import Latency, loss_percent, stream_latency
    from wbsn.hil.metrology.multisine import Multisine, design_multisine
    from wbsn.hil.metrology.multitone import Intermodulation, Lines, fit_lines, fit_two_tones
    from wbsn.hil.metrology.noise import Noise, Spectrum, measure_noise, noise_spectrum
    from wbsn.hil.metrology.noise import pool_noise as pool_noise
    from wbsn.hil.metrology.timing import (
        Pulses,
        PulseTiming,
        Receiver,
        allan_deviation,
        clock_error_from_times_ppm,
        clock_error_ppm,
        measure_pulses,
        period_allan_deviation,
        trigger_offset,
    )
    from wbsn.hil.metrology.tone import Tone, fit_tone


__all__ = [
    "Bits",
    "Corners",
    "ElectrodeImpedance",
    "Estimate",
    "InputImpedance",
    "Intermodulation",
    "Latency",
    "Lines",
    "Multisine",
    "Noise",
    "PulseTiming",
    "Pulses",
    "Receiver",
    "Spectrum",
    "Tone",
    "allan_deviation",
    "clock_error_from_times_ppm",
    "clock_error_ppm",
    "corners_from_multisine",
    "corners_from_sweep",
    "design_multisine",
    "electrode_impedance",
    "find_stuck_bits",
    "fit_lines",
    "fit_tone",
    "fit_two_tones",
    "front_end_response",
    "input_impedance",
    "loss_percent",
    "measure_noise",
    "measure_pulses",
    "noise_spectrum",
    "period_allan_deviation",
    "staircase_response",
    "stream_latency",
    "trigger_offset",
]

_HOMES = {
    "bits": "Bits find_stuck_bits",
    "cutoffs": "Corners corners_from_multisine corners_from_sweep",
    "digital": "find_missing_codes",
    "estimate": "Estimate pool",
    "filters": "front_end_response",
    "impedance": (
        "ElectrodeImpedance InputImpedance electrode_impedance input_impedance staircase_response"
    ),
    "link": "Latency loss_percent stream_latency",
    "multisine": "Multisine design_multisine",
    "multitone": "Intermodulation Lines fit_lines fit_two_tones",
    "noise": "Noise Spectrum measure_noise noise_spectrum pool_noise",
    "timing": (
        "Pulses PulseTiming Receiver allan_deviation clock_error_from_times_ppm"
        " clock_error_ppm measure_pulses period_allan_deviation trigger_offset"
    ),
    "tone": "Tone fit_tone",
}

if not TYPE_CHECKING:
    __getattr__ = lazy_names(__name__, _HOMES)
