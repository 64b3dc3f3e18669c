"""Captures with the chip's own test current, the one stimulus that bypasses the bench."""

import numpy as np
from pydantic import BaseModel

from wbsn.hil.dut import DeviceCapability
from wbsn.hil.dut.impedance import best_capacitor, electrode_impedance
from wbsn.hil.metrology import ElectrodeImpedance
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.rig import Rig
from wbsn.protocol import Capacitor

PERIOD = 8  # 256 Hz, the highest that the band allows
OPEN_OHMS = 2e6

_RANGING_S = 0.03


class ImpedanceNotes(BaseModel):
    input: int  # counted from 1
    capacitor: int
    period: int


def drive_input(rig: Rig, number: int, seconds: float, period: int = PERIOD) -> Capture:
    """Capture with the strongest usable test current in one input, counted from 1."""
    source = rig.dut.require(DeviceCapability.IMPEDANCE_SOURCE)
    rig.quiet()
    source.impedance_test(number, Capacitor.PF_0_1, period)
    weakest = rig.capture(max(_RANGING_S, period / rig.mode.rate_hz)).microvolts[:, number - 1]
    seen = weakest[np.isfinite(weakest)]
    capacitor = best_capacitor(float(seen.std()) * 2**0.5 if seen.size else np.inf)
    source.impedance_test(number, capacitor, period)
    rig.quiet()
    capture = rig.capture(seconds)
    source.impedance_test(None, capacitor, period)
    return capture.noted(ImpedanceNotes(input=number, capacitor=capacitor, period=period))


def driven_column(capture: Capture) -> int:
    return capture.read_notes(ImpedanceNotes).input - 1


def impedance_of(capture: Capture) -> ElectrodeImpedance:
    notes, column = capture.read_notes(ImpedanceNotes), driven_column(capture)
    return electrode_impedance(
        capture.microvolts[:, column],
        capture.samples.details["first_index"],
        float(capture.delays_s[column]),
        capture.setup,
        Capacitor(notes.capacitor),
        notes.period,
        capture.rails_uv,
    )


def is_open(impedance: ElectrodeImpedance) -> bool:
    ohms = impedance.ohms
    return "clipped" in ohms.flags or (ohms.bound != "upper" and ohms.value > OPEN_OHMS)
