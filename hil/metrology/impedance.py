"""The amplifier's input impedance and the impedance of an electrode."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from wbsn.hil.metrology.estimate import Estimate
from wbsn.hil.metrology.filters import front_end_response
from wbsn.hil.metrology.samples import positive


@dataclass(frozen=True)
class InputImpedance:
    """An input's capacitance, and the impedance that it presents."""

    capacitance_f: Estimate
    ohms: Estimate  # at the test's frequency


@dataclass(frozen=True)
class ElectrodeImpedance:
    """An electrode's impedance, as magnitude and phase."""

    ohms: Estimate
    phase_rad: Estimate


def input_impedance(
    direct: Estimate, through: Estimate, frequency_hz: float, series_ohms: float, stray_f: float = 0
) -> InputImpedance:
    """Compute the input impedance from a tone's amplitude without and with a series resistor.

    The input is modelled as a capacitor. `stray_f` is the fixture's own capacitance behind the
    resistor. If the drop across the resistor is too small to measure, the impedance is a lower
    bound.
    """
    omega = 2 * math.pi * positive("the frequency", frequency_hz)
    per_farad = omega * positive("the series resistance", series_ohms)
    ratio = direct.over(through)
    if ratio.bound or math.isnan(ratio.value):
        none = Estimate.missing(*ratio.flags, "no_tone")
        return InputImpedance(none, none)
    least, value, most = (
        math.sqrt(max(max(ratio.value + side * ratio.uncertainty, 0) ** 2 - 1, 0)) / per_farad
        - stray_f
        for side in (-1, 0, 1)
    )
    if least > 0:
        farads = Estimate(value, value - least, flags=ratio.flags)
    elif most > 0:
        farads = Estimate(most, bound="upper", flags=ratio.flags)
    else:  # the resistor dropped less than the stray alone explains
        farads = Estimate.missing(*ratio.flags, "no_drop")
    return InputImpedance(farads, Estimate(1 / omega, 0.0).over(farads))


def electrode_impedance(
    amplitude_v: Estimate,
    phase_rad: Estimate | None,
    frequency_hz: float,
    capacitor_f: float,
    dac_amplitude_v: float,
    *,
    response: complex = 1,
    parasitic_f: float = 12e-12,
) -> ElectrodeImpedance:
    """Compute an electrode's impedance from the voltage that the chip's test current produces.

    The current is a DAC's sine through a capacitor. Both amplitudes must be peak, or both
    peak-to-peak. `phase_rad` is the voltage's lead over the DAC's sine, and `response` is the
    complex gain of the filters and of the DAC's steps. Without a phase, the input's `parasitic_f`
    cannot be removed, and is added to the uncertainty.
    """
    omega = 2 * math.pi * positive("the frequency", frequency_hz)
    current = 1j * omega * positive("the capacitor", capacitor_f) * response
    current *= positive("the DAC's amplitude", dac_amplitude_v)
    seen, no_phase = amplitude_v.scaled(1 / abs(current)), Estimate.missing(*amplitude_v.flags)
    if seen.bound or not seen.value > 0:
        return ElectrodeImpedance(seen, no_phase)
    shunted = omega * parasitic_f * seen.value  # the share of the current that the input takes
    if phase_rad is None or math.isnan(phase_rad.value):
        if shunted >= 0.5:
            least = (seen.value - seen.uncertainty) / (1 + shunted)
            return ElectrodeImpedance(Estimate(least, bound="lower", flags=seen.flags), no_phase)
        spread = math.hypot(seen.uncertainty, seen.value * shunted / (1 - shunted))
        return ElectrodeImpedance(Estimate(seen.value, spread, flags=seen.flags), no_phase)
    total = cmath.rect(1 / seen.value, cmath.phase(current) - phase_rad.value)
    return _without_shunt(total, omega * parasitic_f, seen, phase_rad)


def _without_shunt(
    total: complex, shunt: float, seen: Estimate, phase_rad: Estimate
) -> ElectrodeImpedance:
    """Return the impedance that remains when the input's susceptance is taken from `total`."""
    own, flags = total - 1j * shunt, seen.flags
    by_size, by_phase = seen.uncertainty / seen.value, phase_rad.uncertainty
    if abs(own) <= 2 * (error := abs(total) * math.hypot(by_size, by_phase)):
        least = Estimate(1 / (abs(own) + error), bound="lower", flags=flags)
        return ElectrodeImpedance(least, Estimate.missing(*flags))
    lever = total / own
    size = math.hypot(lever.real * by_size, lever.imag * by_phase) / abs(own)
    angle = math.hypot(lever.imag * by_size, lever.real * by_phase)
    return ElectrodeImpedance(
        Estimate(1 / abs(own), size, flags=flags), Estimate(-cmath.phase(own), angle, flags=flags)
    )


def staircase_response(
    frequency_hz: float, rate_hz: float, low_hz: float, high_hz: float, lag_s: float
) -> complex:
    """Return the gain for the impedance test's current, whose DAC steps once per sample.

    The images of the steps alias back on to the tone, so the result depends on `lag_s`, the time
    from a DAC step to the conversion with the same sample number. The DAC has two poles at 10 kHz.
    """
    images_hz = frequency_hz + rate_hz * np.arange(-16, 17)
    passed = front_end_response(images_hz, low_hz, high_hz) / (1 + 1j * images_hz / 1e4) ** 2
    share = frequency_hz / rate_hz
    held = np.sinc(share) * np.exp(-1j * np.pi * share)
    return complex(held * np.sum(passed * np.exp(2j * np.pi * images_hz * lag_s)))
