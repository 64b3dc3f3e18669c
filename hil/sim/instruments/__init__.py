"""Simulated instruments. Each parses its own command set, and is wired to `Terminals`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wbsn.errors import InputError
from wbsn.hil.sim.instruments import generators, scopes
from wbsn.hil.sim.instruments import relays as boards
from wbsn.hil.sim.instruments.generator_base import OutputStage
from wbsn.hil.sim.instruments.meter_and_supply import Simulated34461a, SimulatedDp832
from wbsn.hil.sim.instruments.scopes import SimulatedDs1000z
from wbsn.hil.sim.signals import Endpoint, Terminals

_GENERATORS = {
    "33500b": (
        "Agilent Technologies,33522B,SIMULATED,3.05-1.19-2.00-52-00",
        generators.KEYSIGHT_33500B,
    ),
    "33600a": (
        "Keysight Technologies,33612A,SIMULATED,A.02.02-3.15-03-64-02",
        generators.KEYSIGHT_33600A,
    ),
    "dg1000z": ("Rigol Technologies,DG1062Z,SIMULATED,03.01.12  ", generators.DG1000Z),
    "sdg": ("Siglent Technologies,SDG1032X,SIMULATED,1.01.01.33R1B5", generators.SDG1000X),
}
GENERATORS = tuple(_GENERATORS)
_INFINIIVISIONS = {
    "msox3000": scopes.MSOX3000,
    "msox2000": scopes.MSOX2000,
    "msox2000-segmented": replace(scopes.MSOX2000, segments=250, memory_points=1_000_000),
}
SCOPES = (*_INFINIIVISIONS, "ds1000z")


def generator(
    model: str,
    terminals: Terminals,
    rng: np.random.Generator,
    *,
    stuck_off: bool = False,
    doubled: bool = False,
    third_percent: float | None = None,
) -> Endpoint:
    """Return a generator. `stuck_off` gives no output, and `doubled` twice the voltage.

    `third_percent` sets a sine's third harmonic. No fault shows in the settings that are read back.
    """
    model = checked_choice(model, GENERATORS, "generator")
    identity, specs = _GENERATORS[model]
    output_stage = OutputStage(
        specs, terminals, rng, stuck_off=stuck_off, doubled=doubled, third_percent=third_percent
    )
    if model == "sdg":
        return generators.SimulatedSdg(identity, output_stage)
    if model == "dg1000z":
        return generators.SimulatedDg1000z(identity, output_stage).scpi
    return generators.SimulatedTrueform(identity, specs, output_stage).scpi


def scope(
    model: str,
    terminals: Terminals,
    rng: np.random.Generator,
    *,
    wavegen: bool = False,
    stuck_off: bool = False,
    doubled: bool = False,
    third_percent: float | None = None,
    segments: int | None = None,
    memory_points: int | None = None,
) -> Endpoint:
    """Return a scope. With `wavegen` it is also the generator, with a generator's faults.

    `segments` and `memory_points` stand for an InfiniiVision's licences.
    """
    model = checked_choice(
        model, tuple(_INFINIIVISIONS) if wavegen else SCOPES, "scope" + " with a WaveGen" * wavegen
    )
    if model == "ds1000z":
        return SimulatedDs1000z(terminals, rng).scpi
    fitted = _INFINIIVISIONS[model]
    fitted = replace(
        fitted,
        segments=fitted.segments if segments is None else segments,
        memory_points=memory_points or fitted.memory_points,
    )
    scpi = scopes.SimulatedInfiniiVision(fitted, terminals, rng).scpi
    if wavegen:
        specs = generators.WAVEGEN
        output_stage = OutputStage(
            specs, terminals, rng, stuck_off=stuck_off, doubled=doubled, third_percent=third_percent
        )
        generators.SimulatedWaveGen(scpi, output_stage, arbs=fitted.arbs)
    return scpi


def meter(terminals: Terminals, rng: np.random.Generator, *, rail: int | None = None) -> Endpoint:
    """Return a meter across the attenuator's input, or in series with supply channel `rail`."""
    return Simulated34461a(terminals, rng, rail).scpi


def supply(terminals: Terminals, rng: np.random.Generator) -> Endpoint:
    """Return a supply whose outputs read as off. A rail changes only once a client switches it."""
    return SimulatedDp832(terminals, rng).scpi


def relay_board(
    kind: str,
    terminals: Terminals,
    *,
    first_relay: int,
    relays: int,
    is_lost: Callable[[], bool] = lambda: False,
) -> Endpoint:
    """Return a relay board whose relays are the fixture's from `first_relay` on.

    `is_lost` is asked once for each command that would move a relay.
    """
    kind = checked_choice(kind, ("numato", "lcus"), "relay board")
    return (boards.SimulatedNumato if kind == "numato" else boards.SimulatedLcus)(
        terminals, first_relay, relays, is_lost
    )


def checked_choice(name: str, known: tuple[str, ...], what: str) -> str:
    """Return the name in lower case, or raise InputError unless it is one of those known."""
    if name.lower() not in known:
        raise InputError(f"{name!r} is not a simulated {what}; choose from {', '.join(known)}")
    return name.lower()
