"""The signals at each amplifier input, from the fixture, wiring faults and motion artifacts."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from wbsn.hil.sim.frontend.linear_response import Drive
from wbsn.hil.sim.frontend.registers import CHANNELS
from wbsn.hil.sim.frontend.truth import (
    ATTENUATOR_OHMS,
    COMMON_RATIO,
    LINE_OHMS,
    SERIES_OHMS,
    SERIES_PF,
    STRAY_PF,
    FrontEndTruth,
)
from wbsn.hil.sim.rng import Floats
from wbsn.hil.sim.signals import Complexes, Signal, Tones

_OPEN_OHMS = 1e11  # the leakage of a pin that is connected to nothing
_OPEN_ORDERS, _OPEN_PICKUP_V = np.array([1.0, 3.0]), np.array([60e-6, 9e-6j])  # of the mains
_SHARED_REFERENCE_PF = 325.0  # of an RHD2132's reference input
_LINE_PF = 2.0  # from a line to ground, between its two resistors
_FLOATING_PF = 5.0  # from a battery-powered unit to the bench around it

STEP_HZ = 2.0
_TIMES_S = np.arange(512) / 512 / STEP_HZ
_STEP_PHASE = 2 * np.pi * STEP_HZ * _TIMES_S

# The body's coupling to the mains, as in the published example.
_MAINS_HZ, _MAINS_VRMS, _COUPLING_F, _INPUT_OHMS = 50.0, 110.0, 10e-12, 80e6


@dataclass(frozen=True, eq=False)
class PinSources:
    """The source resistance, capacitance and signals at each amplifier's pin."""

    ohms: Floats
    farads: Floats
    drives: list[Drive]
    thermal_emf_v: Floats  # this and the hum are behind the source's resistance
    hum_v: Complexes | None  # harmonics by pins


def pin_sources(
    truth: FrontEndTruth,
    signal: Signal | None,
    contacts: frozenset[int],
    *,
    differential: bool = False,
) -> PinSources:
    """Return what each pin sees, given the attenuator's input and the closed relay `contacts`.

    A `differential` amplifier has a reference input for each channel, and all are joined.
    """
    series = truth.series_relay in contacts
    joined, wired, passive = _passive_sources(truth, series)
    drives = list(motion_drives(truth))
    driven = np.zeros(truth.channels, bool)
    driven[[relay for relay in contacts if relay < len(driven)]] = True
    if signal is not None:
        reference = (truth.common_relay in contacts) / COMMON_RATIO
        shared_return = truth.faults.value("shared-return", 0) * 1e-3 / ATTENUATOR_OHMS
        pins = joined @ np.where(driven, 1 / truth.attenuator_ratio + shared_return, reference)
        if reference or pins.any():
            # The capacitance across a series resistor passes its share of the signal at once.
            bypass = series * SERIES_PF * 1e-12 * np.count_nonzero(joined, axis=1) / passive.farads
            lagging = (pins - reference * wired) * (1 - bypass)
            direct = _crosstalk(truth, pins)
            if reference:
                seen, lag_s = _common_mode(truth, series, differential)
                lagging += reference * wired * lag_s / (passive.ohms * passive.farads)
                # The amplifier's common mode is the reference, so an input's gain stays as stated.
                direct += reference * seen * truth.common_sign * 10 ** (-truth.cmrr_db / 20)
            drives.append(Drive(signal, lagging, direct + pins - reference - lagging))
    if not wired.all():
        floating = (~wired).astype(float)
        mains = Tones(truth.bench.mains_hz * _OPEN_ORDERS, _OPEN_PICKUP_V)
        drives.append(
            Drive(mains, np.zeros(truth.channels), floating + _crosstalk(truth, floating))
        )
    open_uv, closed_uv = truth.bench.thermal_emf_uv
    emf_v = joined @ np.where(driven, closed_uv, open_uv) * 1e-6
    return PinSources(passive.ohms, passive.farads, drives, emf_v, passive.hum_v)


@lru_cache(maxsize=4)  # these are needed again at every bounce of a relay
def _passive_sources(
    truth: FrontEndTruth, series: bool
) -> tuple[Floats, NDArray[np.bool_], PinSources]:
    """Return the board's wiring, which pins are connected, and their sources with no signal."""
    joined = _board_wiring(truth)
    lines = np.count_nonzero(joined, axis=1)  # how many of the fixture's lines reach each pin
    line_ohms = LINE_OHMS + series * SERIES_OHMS
    ohms = np.where(lines, line_ohms / np.maximum(lines, 1), _OPEN_OHMS)
    fixture_pf = _stray_pf(truth) + series * SERIES_PF
    farads = (_pin_pf(truth, joined) + lines * fixture_pf) * 1e-12
    hum_v = truth.bench.hum.phasors_v @ joined.T if truth.bench.hum else None
    if hum_v is not None and truth.faults.of("unshielded"):
        # The pickup is a current, which flows through both resistors.
        hum_v *= line_ohms / LINE_OHMS
    return joined, lines > 0, PinSources(ohms, farads, [], np.zeros(truth.channels), hum_v)


def _common_mode(truth: FrontEndTruth, series: bool, differential: bool) -> tuple[float, Floats]:
    """Return the amplifier's share of the common mode, and each pin's delay behind the reference.

    An ungrounded unit follows the common mode, so that little of it is left across its inputs.
    """
    joined, _, passive = _passive_sources(truth, series)
    inputs_pf = float(truth.capacitance_pf.sum())
    reference_pf = inputs_pf if differential else _SHARED_REFERENCE_PF
    seen = 1.0
    if truth.faults.of("ungrounded"):
        seen = _FLOATING_PF / (_FLOATING_PF + inputs_pf + reference_pf)
    load_pf = seen * _pin_pf(truth, joined) + np.count_nonzero(joined, axis=1) * _stray_pf(truth)
    lag_ps = passive.ohms * load_pf + LINE_OHMS * _LINE_PF
    if not truth.faults.of("unbalanced"):
        # The reference's resistor gives it the time constant of an average line.
        line_pf = inputs_pf / truth.channels + STRAY_PF + _LINE_PF
        reference_ohms = LINE_OHMS * line_pf / (reference_pf + STRAY_PF)
        lag_ps -= reference_ohms * (seen * reference_pf + STRAY_PF)
    return seen, lag_ps * 1e-12


def _stray_pf(truth: FrontEndTruth) -> float:
    return STRAY_PF + truth.faults.value("unbalanced", 0)


def _pin_pf(truth: FrontEndTruth, joined: Floats) -> Floats:
    """Return the amplifier's capacitance at each pin, with that of the pins shorted to it."""
    shorted = (joined @ joined.T > 0) | np.eye(truth.channels, dtype=bool)
    return np.asarray(shorted @ truth.capacitance_pf)


def _board_wiring(truth: FrontEndTruth) -> Floats:
    """Return each fixture line's share in each pin's voltage, as pins by lines."""
    joined = np.eye(truth.channels)
    for fault in truth.faults.all:
        pair = [(fault.channel or 0) - 1, int(fault.value or 0) - 1]
        if fault.kind == "swap":
            joined[pair] = joined[pair[::-1]]
        elif fault.kind == "short":
            lines = joined[pair].any(axis=0)
            joined[joined[:, lines].any(axis=1)] = lines / lines.sum()
    joined[list(truth.faults.by_index("open"))] = 0
    return joined


def _crosstalk(truth: FrontEndTruth, pins: Floats) -> Floats:
    """Return the crosstalk into each channel, in proportion to its neighbours' differences."""
    from_previous, from_next = 10 ** (truth.neighbour_leakage_db / 20)
    differences = np.concatenate([[0.0], pins[1:] - pins[:-1], [0.0]])
    return np.asarray(from_next * differences[1:] - from_previous * differences[:-1])


def motion_drives(truth: FrontEndTruth) -> Iterator[Drive]:
    """Yield the motion artifacts at two steps a second, each computed from its circuit."""
    for fault in truth.faults.of("electrode-motion"):
        # With no input named, the reference electrode moves, and every channel subtracts it.
        sign = 1 if fault.channel else -1
        wave = _scaled_to_pp(np.sin(_STEP_PHASE) + 0.4 * np.sin(2 * _STEP_PHASE + 1), fault.value)
        yield _drive(wave, sign * _inputs(fault.channel))
    for fault in truth.faults.of("cable-motion"):
        # The wires separate briefly. Their charge is constant, so the voltage varies as 1 / C.
        capacitance = 1 - 0.5 * np.exp(-(((_TIMES_S - 0.25) / 0.012) ** 2))
        yield _drive(_scaled_to_pp(1 / capacitance, fault.value), _inputs(fault.channel))
    for fault in truth.faults.of("mains-motion"):
        mismatch_ohms = 1e3 * (fault.value or 0.0) * (1 - np.cos(_STEP_PHASE)) / 2
        common_v, inputs = _common_mode_v(), _inputs(fault.channel)
        yield _drive(common_v * mismatch_ohms / _INPUT_OHMS, inputs)
        yield _drive(common_v, inputs * 10 ** (-truth.cmrr_db / 20))


def _common_mode_v() -> Floats:
    """Return the mains voltage divided between the body's coupling and all inputs in parallel."""
    inputs, coupling = _INPUT_OHMS / CHANNELS, 1 / (2j * np.pi * _MAINS_HZ * _COUPLING_F)
    phasor = np.sqrt(2) * _MAINS_VRMS * inputs / (inputs + coupling)
    return np.asarray((phasor * np.exp(2j * np.pi * _MAINS_HZ * _TIMES_S)).real)


def _inputs(number: int | None) -> Floats:
    return np.ones(CHANNELS) if number is None else np.eye(CHANNELS)[number - 1]


def _scaled_to_pp(wave: Floats, microvolts_pp: float | None) -> Floats:
    return np.asarray(wave * (microvolts_pp or 0.0) * 1e-6 / np.ptp(wave))


def _drive(volts: Floats, shares: Floats) -> Drive:
    phasors = np.fft.rfft(volts)[1:-1] * 2 / len(volts)
    kept = np.flatnonzero(np.abs(phasors) >= 1e-5 * np.abs(phasors).max())
    return Drive(Tones(STEP_HZ * (kept + 1.0), phasors[kept]), np.zeros(CHANNELS), shares)
