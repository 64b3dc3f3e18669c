"""Proving the bench's paths before a run, so that its faults are never blamed on a board."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from wbsn.errors import RigError
from wbsn.hil import metrology
from wbsn.hil.instruments import Routing, Sine, Unsupported
from wbsn.hil.instruments.interfaces import ALL_INPUTS
from wbsn.hil.metrology import Estimate
from wbsn.hil.results.diagnosis import channels_text
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.impedance_test import drive_input, impedance_of, is_open
from wbsn.hil.rig.resources import CheckResult
from wbsn.hil.rig.rig import Rig
from wbsn.hil.rig.stimulus import ALL_DRIVEN, ON_REFERENCE, wrong_level

# Harmless at twice the level, between the mains' harmonics, and fast for the meter.
PROBE = Sine(230.0, 0.001)
SILENT = 0.1  # of the stimulus

_SECONDS = 0.06
_SLOW_PROBE_HZ, _SLOW_SECONDS = 23.0, 0.5  # for a stream, whose band may end anywhere
_PLAUSIBLE = 0.2  # how far from the stimulus a board's own gain can put the unit's reading
_TELLING = 0.07  # and how far it must be for the chip's test current to tell whose fault that is


def check_paths(rig: Rig, *, thorough: bool = False) -> None:
    """Add a finding for each path that the bench has, and the parts that opened can show."""
    parts = rig.parts
    broken = {finding.part for finding in parts.findings if finding.error}
    source_works = parts.generator is not None and not broken & {"fixture", "meter"}
    if source_works and parts.meter:
        source_works = _check(rig, "level", _level_at_meter)
    if source_works and parts.subject and _check(rig, "inputs", _level_at_inputs) and thorough:
        _check(rig, "common", prove_common)
        _check(rig, "series", _prove_series)
    if source_works:
        with parts.noting("generator"):
            rig.source.off()
    _check(rig, "probes", _probes)


def rig_fault(rig: Rig) -> str | None:
    """Before a board is failed: what is wrong with the bench now, if anything is."""
    known = len(rig.parts.findings)
    if rig.parts.fixture is None or _switches_itself(rig):  # an operator is not asked twice
        check_paths(rig, thorough=True)
    wrong = (each for each in rig.parts.findings[known:] if isinstance(each.error, RigError))
    return next((f"{each.part}: {each.text}" for each in wrong), None)


def probe(rig: Rig, input_vpp: float) -> tuple[Sine, float]:
    """A sine that the unit will pass, and for how long to look at it."""
    if rig.bench.unit and rig.bench.unit.is_lsl:
        return Sine(_SLOW_PROBE_HZ, input_vpp), _SLOW_SECONDS
    return Sine(PROBE.frequency_hz, input_vpp), _SECONDS


def relative_amplitudes(capture: Capture, expected_vpp: float | None = None) -> list[Estimate]:
    """How much of the sine that was played each channel shows."""
    setup, frequency_hz = capture.setup, capture.played.frequencies_hz[0]
    lines = metrology.fit_lines(
        capture.microvolts, setup.rate_hz, [frequency_hz], rails=capture.rails_uv
    )
    passed = abs(metrology.front_end_response(frequency_hz, setup.low_hz, setup.high_hz))
    expected_uv = (expected_vpp or capture.played.vpp) * 1e6 * float(passed)
    return [amplitude.scaled(1 / expected_uv) for amplitude in lines.amplitudes_pp[0]]


def prove_common(rig: Rig) -> str:
    """With its relay open, a board would seem to reject common mode perfectly."""
    capture = _probe_capture(rig, Routing(driven=ALL_INPUTS, common=True), 0.005)
    assert rig.bench.attenuator and rig.bench.attenuator.common_ratio
    difference = abs(1 - rig.bench.attenuator.common_ratio / rig.bench.attenuator.ratio)
    share = _median(relative_amplitudes(capture, 0.005 * difference))
    if share < 0.5:
        _require_working_dut(rig)
        raise RigError(
            f"only {share:.0%} of the common-mode signal reaches the reference. "
            "Check the common relay and the attenuator's tap."
        )
    return "the tap reaches the reference"


def _prove_series(rig: Rig) -> str:
    levels = []
    for routing in (Routing(driven=ALL_INPUTS, series=True), ALL_DRIVEN):
        rig.play(Sine(410.0, 0.004), routing)
        levels.append(_median(relative_amplitudes(rig.capture(0.1))))
    if levels[0] > 0.998 * levels[1]:
        _require_working_dut(rig)
        raise RigError("switching the series resistors changes nothing. Check the series relay.")
    return "the resistors switch in"


def _require_working_dut(rig: Rig) -> None:
    if not abs(_median(relative_amplitudes(_probe_capture(rig, ALL_DRIVEN))) - 1) < _PLAUSIBLE:
        raise Unsupported("the unit does not show the stimulus, so it cannot prove this path")


def _probe_capture(rig: Rig, routing: Routing, input_vpp: float | None = None) -> Capture:
    sine, seconds = probe(rig, input_vpp or rig.source.nearest_vpp(PROBE.vpp))
    rig.play(sine, routing)
    return rig.capture(seconds)


def _check(rig: Rig, path: str, check: Callable[[Rig], str]) -> bool:
    with rig.parts.noting(path):
        with suppress(Unsupported):
            rig.parts.findings.append(CheckResult(path, check(rig)))
        return True
    return False


def _probes(rig: Rig) -> str:
    rig.sync.check_probes()
    return f"{', '.join(rig.sync.probes)} are on the scope"


def _level_at_meter(rig: Rig) -> str:
    sine = Sine(PROBE.frequency_hz, rig.source.nearest_vpp(PROBE.vpp))
    rig.source.play(sine, ON_REFERENCE if _switches_itself(rig) else ALL_DRIVEN)
    rig.source.start_measuring()
    factor = rig.source.finish_measuring().factor
    return f"the meter finds the generator {100 * (factor - 1):+.2f} % off"


def _level_at_inputs(rig: Rig) -> str:
    if _switches_itself(rig):
        undriven = relative_amplitudes(_probe_capture(rig, ON_REFERENCE))
        if stuck := [n for n, s in enumerate(undriven, 1) if not s.bound and s.value > SILENT]:
            raise RigError(
                f"the signal reaches {_named(stuck)} with every relay open: "
                "a relay of the fixture is stuck shut. Replace it."
            )
    driven = relative_amplitudes(_probe_capture(rig, ALL_DRIVEN))
    typical = _median(driven)
    if abs(typical - 1) > _TELLING:
        _blame_for_all(rig, driven, typical)
    elif rig.parts.fixture:
        silent = [n for n, share in enumerate(driven, 1) if share.value < SILENT]
        if stuck := [n for n in silent if _reaches_fixture(rig, n) is not False]:
            raise RigError(
                f"no signal reaches {_named(stuck)}, and nothing shows the board to be the cause: "
                "a relay or plug of the fixture is stuck open. Check it."
            )
    return f"the unit sees {typical:.0%} of the stimulus"


def _blame_for_all(rig: Rig, driven: list[Estimate], typical: float) -> None:
    """Raise, unless the board's own test current shows that the board is what is off."""
    number = 1 + int(np.nanargmin([abs(share.value - typical) for share in driven]))
    # Open inputs on a silent unit mean that it is not plugged in.
    sound = _reaches_fixture(rig, number, typical, if_open=typical < SILENT)
    if sound is False or (sound is None and abs(typical - 1) < _PLAUSIBLE):
        return
    if rig.parts.meter:
        raise RigError(
            f"the generator is right, but the unit sees {typical:.0%} of it. Check the "
            "attenuator, its ratio in the bench file, and the cable to the unit."
        )
    raise RigError(wrong_level(typical, "the unit sees"))


def _reaches_fixture(
    rig: Rig, number: int, share: float = 0.0, *, if_open: bool = False
) -> bool | None:
    """Whether an input that shows only `share` of the stimulus is sound and on the fixture's line.

    A wrong gain would scale the line's resistance by the same share. None if nothing can tell.
    """
    if rig.bench.fixture is None:
        return None
    try:
        impedance = impedance_of(drive_input(rig, number, 0.5))
    except Unsupported:
        return None
    if is_open(impedance):
        return if_open
    if (line_ohms := rig.bench.fixture.line_ohms) < 200:  # too little to see
        return None
    seen = impedance.ohms.value / line_ohms
    return impedance.ohms.is_value and abs(seen - 1) < min(_PLAUSIBLE, abs(seen - share))


def _switches_itself(rig: Rig) -> bool:
    return rig.parts.fixture is not None and not rig.parts.fixture.by_hand


def _median(estimates: list[Estimate]) -> float:
    """NaN if no channel gave a value, which is a matter for the steps to judge."""
    values = [each.value for each in estimates if math.isfinite(each.value)]
    return float(np.median(values)) if values else math.nan


def _named(numbers: list[int]) -> str:
    return (
        channels_text([str(n) for n in numbers]) if len(numbers) < 9 else f"{len(numbers)} inputs"
    )
