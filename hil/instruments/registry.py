"""Opens an instrument with the built-in or plug-in driver that matches its *IDN? reply.

A sound card and a logic analyser do not speak SCPI, so their addresses choose their drivers.
"""

import re
from functools import cache
from importlib.metadata import entry_points
from typing import Any, cast
from weakref import WeakValueDictionary

from wbsn._util.extras import load_plugin
from wbsn.errors import RigError
from wbsn.hil.instruments.generators import Dg1000z, Sdg, Trueform, WaveGen
from wbsn.hil.instruments.interfaces import Generator, Meter, Scope, Supply
from wbsn.hil.instruments.logic_analyser import LogicAnalyser
from wbsn.hil.instruments.meters import Truevolt
from wbsn.hil.instruments.scopes import Ds1000z, InfiniiVision
from wbsn.hil.instruments.session import ScpiDriver, Session
from wbsn.hil.instruments.sound_card import SoundCard
from wbsn.hil.instruments.supplies import Dp832
from wbsn.hil.instruments.trace import Trace
from wbsn.hil.instruments.visa import resource_name

GROUP = "wbsn.instruments"
_BUILT_IN = (Trueform, Dg1000z, Sdg, WaveGen, InfiniiVision, Ds1000z, Truevolt, Dp832)
_ROLES = (Generator, Scope, Meter, Supply)

# A scope accepts one client at a time, so its WaveGen has to share the session.
_sessions: WeakValueDictionary[str, Session] = WeakValueDictionary()


def open_generator(
    address: str, *, timeout_s: float = 5.0, delay_s: float = 0.0, trace: Trace | None = None
) -> Generator:
    """Connect to the signal generator at `address`, or to the sound card at audio://NAME."""
    if address.strip().lower().startswith("audio:"):
        return SoundCard(address, timeout_s, trace)
    return cast(Generator, _open(Generator, address, timeout_s, delay_s, trace))


def open_scope(
    address: str, *, timeout_s: float = 5.0, delay_s: float = 0.0, trace: Trace | None = None
) -> Scope:
    """Connect to the oscilloscope at `address`, or to the logic analyser at sigrok://DRIVER."""
    if address.strip().lower().startswith("sigrok:"):
        return LogicAnalyser(address, timeout_s, trace)
    return cast(Scope, _open(Scope, address, timeout_s, delay_s, trace))


def open_meter(
    address: str, *, timeout_s: float = 5.0, delay_s: float = 0.0, trace: Trace | None = None
) -> Meter:
    """Connect to the multimeter at `address`."""
    return cast(Meter, _open(Meter, address, timeout_s, delay_s, trace))


def open_supply(
    address: str, *, timeout_s: float = 5.0, delay_s: float = 0.0, trace: Trace | None = None
) -> Supply:
    """Connect to the power supply at `address`."""
    return cast(Supply, _open(Supply, address, timeout_s, delay_s, trace))


def _open(
    role: type, address: str, timeout_s: float, delay_s: float, trace: Trace | None
) -> ScpiDriver:
    name = resource_name(address)
    session = _sessions.get(name)
    if session is None or not session.users:
        session = _sessions[name] = Session(name, timeout_s=timeout_s, delay_s=delay_s, trace=trace)
    try:
        session.connect()
        driver = _driver_for(role, session)(session)
        driver.start()
        session.users += 1
        return driver
    finally:
        session.end()


def _driver_for(role: type, session: Session) -> type[ScpiDriver]:
    label = ",".join(field.strip() for field in session.identity.split(",")[:2])
    drivers: tuple[type[ScpiDriver], ...] = (*_plugin_drivers(), *_BUILT_IN)
    fitting = [driver for driver in drivers if re.fullmatch(driver.models, label, re.IGNORECASE)]
    for driver in fitting:
        if issubclass(driver, role):
            return driver
    wanted = role.__name__.lower()
    if others := [kind for kind in _ROLES if any(issubclass(d, kind) for d in fitting)]:
        raise RigError(
            f"{session.name} is a {others[-1].__name__.lower()}, not a {wanted}. "
            "Check the addresses in the bench file."
        )
    raise RigError(
        f"no {wanted} driver supports '{session.identity}' at {session.address}. "
        "Check the address; docs/instruments.md lists the models and says how to add one."
    )


@cache
def _plugin_drivers() -> tuple[type[ScpiDriver], ...]:
    """Return the drivers from other packages. They are tried first, so they can replace ours."""
    return tuple(load_plugin(point, _require_driver) for point in entry_points(group=GROUP))


def _require_driver(driver: Any) -> None:
    if not issubclass(driver, ScpiDriver) or not issubclass(driver, _ROLES):
        raise TypeError("it must subclass ScpiDriver and a role")
    re.compile(driver.models)
