"""The chip's own test current: the one stimulus that does not pass through the bench."""

import numpy as np

from wbsn.hil.instruments import Unsupported
from wbsn.hil.metrology import ElectrodeImpedance
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.electrodes import best_capacitor, electrode_impedance
from wbsn.hil.rig.rig import Rig
from wbsn.protocol import Capability, Capacitor

PERIOD = 8  # 256 Hz, the highest that the band allows
OPEN_OHMS = 2e6

_RANGING_S = 0.03


def drive_input(rig: Rig, number: int, seconds: float, period: int = PERIOD) -> Capture:
    """A capture with the test current in one input, counted from 1, at the best strength."""
    unit = rig.unit
    if Capability.IMPEDANCE not in unit.hello.capabilities:
        raise Unsupported("the unit's firmware has no impedance test")
    rig.quiet()
    unit.impedance_test(number, capacitor=Capacitor.PF_0_1, period_samples=period)
    weakest = rig.capture(max(_RANGING_S, period / unit.hello.rate_hz)).microvolts[:, number - 1]
    seen = weakest[np.isfinite(weakest)]
    capacitor = best_capacitor(float(seen.std()) * 2**0.5 if seen.size else np.inf)
    unit.impedance_test(number, capacitor=capacitor, period_samples=period)
    rig.quiet()
    capture = rig.capture(seconds, input=number, capacitor=int(capacitor), period=period)
    unit.impedance_test(None)
    return capture


def impedance_of(capture: Capture) -> ElectrodeImpedance:
    column = capture.notes["input"] - 1
    return electrode_impedance(
        capture.microvolts[:, column],
        capture.samples.details["first_index"],
        float(capture.delays_s[column]),
        capture.setup,
        Capacitor(capture.notes["capacitor"]),
        capture.notes["period"],
        capture.rails_uv,
    )


def is_open(impedance: ElectrodeImpedance) -> bool:
    ohms = impedance.ohms
    return "clipped" in ohms.flags or (ohms.bound != "upper" and ohms.value > OPEN_OHMS)
