"""Finding out whether a unit's reset explains an error, and making the bench usable again."""

import contextlib
from collections.abc import Iterator

from wbsn.errors import (
    DeviceError,
    DeviceResetError,
    InputError,
    LinkError,
    RigError,
    WbsnError,
)
from wbsn.hil.instruments.interfaces import Unsupported
from wbsn.hil.rig.rig import Rig
from wbsn.host.driver.log import Reset
from wbsn.host.driver.session import RestartError
from wbsn.protocol import ResetReason

_STEADY = 0.05  # of a rail's voltage
_SUSPECTS = {
    **dict.fromkeys(
        (ResetReason.WATCHDOG, ResetReason.FAULT, ResetReason.SOFTWARE), "its firmware"
    ),
    **dict.fromkeys(
        (ResetReason.POWER_ON, ResetReason.BROWNOUT), "its regulator or its battery contacts"
    ),
    ResetReason.PIN: "its reset line, or a debug probe",
}


@contextlib.contextmanager
def attributing_resets(rig: Rig) -> Iterator[None]:
    """Replace an error that a unit's reset explains with the error from `find_reset`."""
    try:
        yield
    except (Unsupported, InputError, DeviceResetError):
        raise
    except WbsnError as error:
        if found := find_reset(rig, error):
            raise found from None
        raise


def find_reset(rig: Rig, error: BaseException | None = None) -> DeviceResetError | RigError | None:
    """Return the error for a unit that has reset or hung, or None. `error` is what was noticed.

    It is the unit's own failure, unless the unit is part of the rig or the supply is not steady.
    A unit that is back is connected again, and the bench is left idle.
    """
    resources = rig.resources
    if error is not None and error is resources.examined_error:  # A search can cost a timeout.
        return None
    found = _find_reset(rig, error)
    resources.examined_error = found or error
    return found


def explain_failed_start(rig: Rig) -> DeviceResetError | RigError:
    assert rig.bench.unit
    rig.resources.unit_has_reset = True
    event = f"the unit did not start within {rig.bench.unit.timeout_s:g} s of a power cycle"
    return _restart_error(rig, event, "its start-up code or its power-on reset")


def _find_reset(rig: Rig, error: BaseException | None) -> DeviceResetError | RigError | None:
    resources, cause = rig.resources, error.__cause__ if error else None
    if isinstance(error, DeviceError) and isinstance(cause, RestartError):  # while it was opened
        return explain_restart(rig, cause.reset)
    resets = {
        role: reset for role, unit in resources.drivers.items() if (reset := unit.detect_reset())
    }
    lost = isinstance(error, LinkError) or isinstance(cause, LinkError)
    dut = resources.dut
    if lost and dut and not dut.sensor_unit and dut.has_restarted():
        resets["unit"] = Reset(dut.identity.serial)
    if not resets:
        return _find_hang(rig) if lost else None
    resources.unit_has_reset |= "unit" in resets
    _make_idle(rig)
    own = ("unit", *(role for role, entry in rig.bench.sync.items() if entry.status != "rig"))
    for role, reset in resets.items():
        if role not in own:  # Whatever restarted it may have restarted the others too.
            return RigError(f"{role} is part of the rig, and {reset}. Check its power.")
    return explain_restart(rig, next(iter(resets.values())))


def explain_restart(rig: Rig, reset: Reset) -> DeviceResetError | RigError:
    suspect = _SUSPECTS.get(reset.reason, "its watchdog, its regulator or its battery contacts")
    return _restart_error(
        rig, f"unit {reset.serial} restarted during the test ({reset.cause})", suspect
    )


def _find_hang(rig: Rig) -> DeviceResetError | RigError | None:
    """Return the error for a silent sensor unit, if the link is shown not to be the cause."""
    unit = rig.resources.drivers.get("unit")
    if unit is None:
        return None
    with contextlib.suppress(LinkError):
        unit.ping()
        return None
    silent, boot_id = f"unit {unit.hello.serial} stopped answering", unit.hello.boot_id
    if rig.bench.unit and rig.bench.unit.reset:
        rig.resources.reset_unit()
        with contextlib.suppress(WbsnError):
            unit.reconnect()
    if unit.hello.boot_id != boot_id:
        rig.resources.unit_has_reset = True
        _make_idle(rig)
        return _restart_error(
            rig, f"{silent} until the bench's reset command was run", "its firmware"
        )
    if rig.resources.unit_has_reset:
        return _restart_error(rig, f"{silent} after it had restarted", "the cause of that restart")
    return None


def _make_idle(rig: Rig) -> None:
    with contextlib.suppress(WbsnError):  # The next use of the bench reports it.
        rig.idle()


def _restart_error(rig: Rig, event: str, suspect: str) -> DeviceResetError | RigError:
    entry, supply = rig.bench.supply, rig.resources.supply
    if not (entry and supply):
        return DeviceResetError(f"{event}: suspect {suspect}")
    for rail in entry.rails:
        if abs((volts := supply.volts(rail.channel).value) / rail.volts - 1) > _STEADY:
            return RigError(
                f"{event}, and channel {rail.channel} of the supply gives {volts:.2f} V "
                f"instead of {rail.volts:g} V. Check the supply and its current limit."
            )
    return DeviceResetError(f"{event}, with its supply steady: suspect {suspect}")
