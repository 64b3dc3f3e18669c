"""The rig's instruments: an interface for each role, and drivers that are chosen by *IDN?."""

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
from wbsn.hil.instruments.registry import open_generator, open_meter, open_scope, open_supply
from wbsn.hil.instruments.relay_boards import RelayBoard
from wbsn.hil.instruments.session import ScpiDriver, Session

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
