"""The bench's self-check, which keeps its own faults from being blamed on a board."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from wbsn.errors import RigError
from wbsn.hil.dut import DeviceCapability
from wbsn.hil.instruments import Routing, Sine, Unsupported
from wbsn.hil.instruments.interfaces import ALL_INPUTS
from wbsn.hil.metrology import Estimate
from wbsn.hil.results.record import channel_list_text
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.fixture_check import check_ground, check_pickup, require_unclipped
from wbsn.hil.rig.impedance_test import drive_input, impedance_of, is_open
from wbsn.hil.rig.level import SignalPathError, volume_changed, wrong_level
from wbsn.hil.rig.probes import probe, relative_amplitudes
from wbsn.hil.rig.resources import CheckResult
from wbsn.hil.rig.rig import Rig
from wbsn.hil.rig.stimulus import ALL_DRIVEN, ON_REFERENCE
from wbsn.hil.rig.waveform_check import KINDS, check_waveform

SILENT = 0.1  # of the stimulus

# Harmless at twice the level, between the harmonics of the mains, and quick for a meter to read.
_METER_PROBE = Sine(230.0, 0.001)
_SERIES_DROP = 0.002  # at 410 Hz, across 10 MΩ into 2.5 pF, which is less than any input has
_PLAUSIBLE = 0.2  # how far from the stimulus a board's own gain can put the unit's reading
_WIDEST_STEP = 0.15  # of the range; 100 samples of a sine leave gaps under a third of this
_FEWEST_LEVELS = 64
_MOST_ON_RAIL = 0.05  # of the samples
_ATTRIBUTABLE = 0.07  # the smallest level error that the test current can trace to the bench


def check_paths(rig: Rig, *, thorough: bool = False) -> None:
    """Add a check result for each signal path that the opened parts can test.

    A thorough check tests the kinds of waveform that were played, or all kinds if none was.
    """
    kinds = [kind for kind in KINDS if kind in rig.played_kinds or not rig.played_kinds]
    resources = rig.resources
    broken = {result.part for result in resources.check_results if result.error}
    source_works = resources.generator is not None and not broken & {"fixture", "meter"}
    if source_works and resources.meter:
        source_works = _check(rig, "level", _level_at_meter)
    if source_works and resources.dut and _check(rig, "inputs", _level_at_inputs) and thorough:
        _check(rig, "pickup", check_pickup)
        if _check(rig, "common", prove_common):
            _check(rig, "ground", check_ground)
        for kind in kinds:
            _check(rig, KINDS[kind], partial(check_waveform, kind=kind))
        _check(rig, "series", _check_series)
    if source_works:
        with resources.collect_errors("generator"):
            rig.stimulus.off()
    _check(rig, "probes", _probes)


def check_briefly(rig: Rig) -> None:
    """Check a bench that was checked recently: one short tone must reach every input.

    Anything unusual leads to the whole check, which finds the cause.
    """
    resources, fine = rig.resources, not rig.stimulus.needs_level
    if fine and resources.generator and resources.dut:
        with suppress(Unsupported):
            shares = relative_amplitudes(_probe_capture(rig, ALL_DRIVEN))
            error = rig.stimulus.level.unexplained(_median(shares), rig.mode.probe_hz)
            fine = error < _ATTRIBUTABLE and all(each.value > SILENT for each in shares)
    # The probes on new sync units are checked by the step that measures them.
    rig.sync.probes_checked = fine and rig.bench.owns_sync_units
    if not fine:
        rig.forget_settings()
        check_paths(rig)


def rig_fault(rig: Rig) -> str | None:
    """Check the bench again before a board is failed, and return its first fault or None."""
    known = len(rig.resources.check_results)
    if rig.resources.fixture is None or _has_relays(rig):  # an operator is not asked twice
        check_paths(rig, thorough=True)
    wrong = (
        each for each in rig.resources.check_results[known:] if isinstance(each.error, RigError)
    )
    return next((f"{each.part}: {each.text}" for each in wrong), None)


def prove_common(rig: Rig) -> str:
    """Check the common relay. If it stayed open, a board's CMRR would look perfect."""
    input_vpp = rig.mode.level_vpp(5 / 8)
    capture = _probe_capture(rig, Routing(driven=ALL_INPUTS, common=True), input_vpp)
    assert rig.bench.attenuator and rig.bench.attenuator.common_ratio
    difference = abs(1 - rig.bench.attenuator.common_ratio / rig.bench.attenuator.ratio)
    share = _median(relative_amplitudes(capture, input_vpp * difference))
    if share < 0.5:
        _require_working_dut(rig)
        raise SignalPathError(
            f"only {share:.0%} of the common-mode signal reaches the reference. "
            "Check the common relay and the attenuator's tap."
        )
    return "the tap reaches the reference"


def _check_series(rig: Rig) -> str:
    mode, levels = rig.mode, []
    sine, least_s = Sine(mode.top_hz, mode.level_vpp(0.5)), probe(mode, 0)[1]
    for routing in (Routing(driven=ALL_INPUTS, series=True), ALL_DRIVEN):
        rig.play(sine, routing)
        amplitudes = relative_amplitudes(require_unclipped(rig.capture(max(0.1, least_s))))
        levels.append(_median(amplitudes))
    least_drop = _SERIES_DROP * (sine.frequency_hz / 410) ** 2
    if np.median([each.uncertainty for each in amplitudes]) > 4 * least_drop:
        raise Unsupported("the series resistors' effect is too small to measure on this device")
    if levels[0] > (1 - least_drop) * levels[1]:
        _require_working_dut(rig)
        raise SignalPathError(
            "switching the series resistors changes nothing. Check the series relay."
        )
    return "the resistors switch in"


def _require_working_dut(rig: Rig) -> None:
    if not abs(_median(relative_amplitudes(_probe_capture(rig, ALL_DRIVEN))) - 1) < _PLAUSIBLE:
        raise Unsupported("the unit does not show the stimulus, so this path cannot be checked")


def _probe_capture(rig: Rig, routing: Routing, input_vpp: float | None = None) -> Capture:
    sine, seconds = probe(
        rig.mode, input_vpp or rig.stimulus.nearest_vpp(rig.mode.level_vpp(1 / 8))
    )
    rig.play(sine, routing)
    return rig.capture(seconds)


def checked_twice(rig: Rig, check: Callable[[Rig], str]) -> str:
    """Run a check, and again with longer settling if it finds a fault, which may be a transient."""
    try:
        return check(rig)
    except SignalPathError:
        with rig.settling_longer():
            return check(rig)


def _check(rig: Rig, path: str, check: Callable[[Rig], str]) -> bool:
    with rig.resources.collect_errors(path):
        with suppress(Unsupported):
            rig.resources.check_results.append(CheckResult(path, checked_twice(rig, check)))
        return True
    return False


def _probes(rig: Rig) -> str:
    rig.sync.check_probes()
    return f"{', '.join(rig.sync.probes)} are on the scope"


def _level_at_meter(rig: Rig) -> str:
    sine = Sine(_METER_PROBE.frequency_hz, rig.stimulus.nearest_vpp(_METER_PROBE.vpp))
    rig.stimulus.play(sine, ON_REFERENCE if _has_relays(rig) else ALL_DRIVEN)
    rig.stimulus.start_measuring()
    factor = rig.stimulus.finish_measuring().factor
    if rig.stimulus.sound_card:
        return f"the sound card's full scale is {factor * rig.stimulus.spec.max_vpp:.3f} Vpp"
    return f"the generator's level is off by {100 * (factor - 1):+.2f} %"


def _level_at_inputs(rig: Rig) -> str:
    if rig.stimulus.needs_level:
        _take_level_from_unit(rig)
    if _has_relays(rig):
        undriven = relative_amplitudes(_probe_capture(rig, ON_REFERENCE))
        if stuck := [n for n, s in enumerate(undriven, 1) if not s.bound and s.value > SILENT]:
            raise SignalPathError(
                f"the signal reaches {_inputs_text(stuck)} with every relay open: "
                "a relay of the fixture is stuck shut. Replace it."
            )
    driven = relative_amplitudes(capture := _probe_capture(rig, ALL_DRIVEN))
    typical = _median(driven)
    if rig.stimulus.level.unexplained(typical, rig.mode.probe_hz) > _ATTRIBUTABLE:
        if typical > SILENT and _has_code_gaps(capture):
            return "the level was not checked, because the unit's samples are not a sine"
        _attribute_wrong_level(rig, driven, typical)
    elif rig.resources.fixture:
        silent = [n for n, share in enumerate(driven, 1) if share.value < SILENT]
        reached = {n: _reaches_fixture(rig, n) for n in silent}
        if silent and set(reached.values()) == {None}:
            raise SignalPathError(
                f"no signal reaches {_inputs_text(silent)}, and the bench cannot tell why: "
                "the board's input is open, or a relay or plug of the fixture is stuck open. "
                "Try a good board."
            )
        if stuck := [n for n in silent if reached[n] is not False]:
            raise SignalPathError(
                f"no signal reaches {_inputs_text(stuck)}, and the board does not seem to be "
                "the cause. Check whether a relay or plug of the fixture is stuck open."
            )
    if not rig.stimulus.level_known:
        return "the unit sees the stimulus, whose level is unknown"
    return f"the unit sees {typical:.0%} of the stimulus"


def _has_code_gaps(capture: Capture) -> bool:
    """Return whether most channels skip a wide range of codes, as they do with a stuck high bit.

    A sine of any level passes through its whole range unless it clips, so a wrong attenuator cannot
    cause such a gap. Distortion in general would be no such proof, since a generator can distort.
    """
    levels = np.sort(capture.microvolts[np.isfinite(capture.microvolts).all(axis=1)], axis=0)
    if len(levels) < _FEWEST_LEVELS:
        return False
    on_rail = np.isclose(levels[..., None], capture.rails_uv or ()).any(axis=-1).mean(axis=0)
    skips = np.diff(levels, axis=0).max(axis=0) > _WIDEST_STEP * np.ptp(levels, axis=0)
    return bool(np.mean(skips & (on_rail < _MOST_ON_RAIL)) > 0.5)


def _take_level_from_unit(rig: Rig) -> None:
    """Scale a sound card's level so that the median channel shows what is asked for."""
    share = _median(relative_amplitudes(_probe_capture(rig, ALL_DRIVEN)))
    rig.stimulus.adopt_level(share, "the unit sees")


def _attribute_wrong_level(rig: Rig, driven: list[Estimate], typical: float) -> None:
    """Raise RigError if all channels are off, unless the test current shows a board fault."""
    number = 1 + int(np.nanargmin([abs(share.value - typical) for share in driven]))
    # Open inputs on a silent unit mean that it is not plugged in.
    input_works = _reaches_fixture(rig, number, typical, if_open=typical < SILENT)
    if input_works is not False and rig.stimulus.sound_card and not rig.resources.meter:
        raise SignalPathError(volume_changed(typical, "the unit sees"))
    if input_works is False or (input_works is None and abs(typical - 1) < _PLAUSIBLE):
        return
    if _has_relays(rig):  # channels that leak into each other are right when driven alone
        alone = relative_amplitudes(_probe_capture(rig, Routing(driven=frozenset({number}))))
        if (
            rig.stimulus.level.unexplained(alone[number - 1].value, rig.mode.probe_hz)
            < _ATTRIBUTABLE
        ):
            return
    if rig.resources.meter:
        raise SignalPathError(
            f"the generator's level is correct, but the unit sees {typical:.0%} of it. Check the "
            "attenuator, its ratio in the bench file, and the cable to the unit."
        )
    raise SignalPathError(wrong_level(typical, "the unit sees"))


def _reaches_fixture(
    rig: Rig, number: int, share: float = 0.0, *, if_open: bool = False
) -> bool | None:
    """Return whether an input that shows `share` of the stimulus works and is on its line.

    A wrong gain would scale the line's measured resistance by the same share. The result is None
    if the bench cannot tell.
    """
    if rig.bench.fixture is None:
        return None
    try:
        impedance = impedance_of(drive_input(rig, number, 0.5))
    except Unsupported:
        return False if share < SILENT and _is_dead_inside(rig, number) else None
    if is_open(impedance):
        return if_open
    if (line_ohms := rig.bench.fixture.line_ohms) < 200:  # too little to see
        return None
    seen = impedance.ohms.value / line_ohms
    return impedance.ohms.is_value and abs(seen - 1) < min(_PLAUSIBLE, abs(seen - share))


def _is_dead_inside(rig: Rig, number: int) -> bool:
    """Return whether a channel does not even show its chip's own test signal."""
    signal = rig.dut.profile.test_signal
    if signal is None or not rig.dut.has(DeviceCapability.INTERNAL_INPUTS):
        return False
    driver = rig.dut.require(DeviceCapability.INTERNAL_INPUTS)
    driver.select_input("test")
    try:
        microvolts = rig.capture(1 / signal.frequency_hz).microvolts[:, number - 1]
    finally:
        driver.select_input("normal")
    return bool(np.nanstd(microvolts) < SILENT * signal.vpp / 2 * 1e6)


def _has_relays(rig: Rig) -> bool:
    return rig.resources.fixture is not None and not rig.resources.fixture.by_hand


def _median(estimates: list[Estimate]) -> float:
    """Return the median, or NaN if no channel gave a value. The steps judge that case."""
    values = [each.value for each in estimates if math.isfinite(each.value)]
    return float(np.median(values)) if values else math.nan


def _inputs_text(numbers: list[int]) -> str:
    return (
        channel_list_text([str(n) for n in numbers])
        if len(numbers) < 9
        else f"{len(numbers)} inputs"
    )
