"""Captures with the chip's own test current, the one stimulus that bypasses the bench."""

import math
from collections.abc import Iterator

import numpy as np
from pydantic import BaseModel

from wbsn.hil.dut import DeviceCapability
from wbsn.hil.dut.impedance import best_capacitor, electrode_impedance
from wbsn.hil.instruments import Routing, Unsupported
from wbsn.hil.metrology import ElectrodeImpedance, Estimate, fit_lines
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.rig import Rig
from wbsn.protocol import Capacitor, rhd2132

PERIOD = 8  # 256 Hz, the highest that the band allows
OPEN_OHMS = 2e6

_RANGING_S = 0.03
_DAC_VPP = 255 * rhd2132.DAC_STEP_V
_WEAK_S = 10.0  # long, since the series resistor's noise is large beside a weak current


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


def drive_at_two_levels(rig: Rig, number: int) -> Iterator[Capture]:
    """Capture the test current across the series resistor, near full range and at a tenth of it."""
    source, fixture = rig.dut.require(DeviceCapability.IMPEDANCE_SOURCE), rig.bench.fixture
    if fixture is None or fixture.series_ohms is None or fixture.kind == "manual":
        raise Unsupported("the bench cannot switch series resistors in")
    mode, volts_per_hz = rig.mode, 2 * math.pi * 1e-12 * _DAC_VPP * fixture.series_ohms
    periods = [
        n for n in (16, 32, 64, 128, 256) if volts_per_hz * mode.rate_hz / n < mode.full_range_vpp
    ]
    if not periods:
        raise Unsupported("the test current would clip across the series resistors")
    try:
        for capacitor, seconds in ((Capacitor.PF_0_1, _WEAK_S), (Capacitor.PF_1, 1.0)):
            rig.rest_on(Routing(series=True))
            source.impedance_test(number, capacitor, periods[0])
            notes = ImpedanceNotes(input=number, capacitor=capacitor, period=periods[0])
            yield rig.capture(seconds).noted(notes)
    finally:
        source.impedance_test(None, Capacitor.PF_1, periods[0])
    rig.quiet()


def distortion_of_test_current(weak: Capture, strong: Capture) -> tuple[Estimate, float]:
    """Return the THD in % that the channel adds to the stronger current, and that one's volts pp.

    The test sine has harmonics of its own. They are the same share of it at both levels.
    """
    shares, variances, orders = [], [], np.arange(1, 6)
    for capture in (weak, strong):
        tone_hz = capture.setup.rate_hz / capture.read_notes(ImpedanceNotes).period
        samples = capture.microvolts[:, driven_column(capture)]
        lines = fit_lines(samples, capture.setup.rate_hz, tone_hz * orders, clock_tolerance=1e-9)
        phasors = lines.phasors[:, 0]
        if not (peak_uv := float(abs(phasors[0]))) > 0:
            return Estimate.missing("no_tone"), math.nan
        shares.append((phasors * (peak_uv / phasors[0]) ** orders)[1:] / peak_uv)
        variances.append((lines.uncertainties[1:, 0] / 2 / peak_uv) ** 2)
    variance = variances[0] + variances[1]
    power = float(np.sum(np.abs(shares[1] - shares[0]) ** 2 - 2 * variance))
    return Estimate(100 * math.sqrt(max(power, 0)), 200 * math.sqrt(variance.max())), 2e-6 * peak_uv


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
