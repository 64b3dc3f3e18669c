"""The rig's instruments: a small interface for each role, and drivers chosen by *IDN?."""

from wbsn.hil.instruments.boards import RelayBoard
from wbsn.hil.instruments.driver import ScpiDriver
from wbsn.hil.instruments.fixtures import open_fixture as open_fixture
from wbsn.hil.instruments.interfaces import (
    Arbitrary,
    Generator,
    GeneratorSpec,
    Instrument,
    Meter,
    Pulses,
    Reading,
    Routing,
    Scope,
    Sine,
    Supply,
    SweepRequest,
    Sweeps,
    TwoTone,
    Unsupported,
)
from wbsn.hil.instruments.opening import open_generator, open_meter, open_scope, open_supply
from wbsn.hil.instruments.session import Session

__all__ = [
    "Arbitrary",
    "Generator",
    "GeneratorSpec",
    "Instrument",
    "Meter",
    "Pulses",
    "Reading",
    "RelayBoard",
    "Routing",
    "Scope",
    "ScpiDriver",
    "Session",
    "Sine",
    "Supply",
    "SweepRequest",
    "Sweeps",
    "TwoTone",
    "Unsupported",
    "open_generator",
    "open_meter",
    "open_scope",
    "open_supply",
]
