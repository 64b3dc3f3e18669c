"""Host driver, firmware companion and test rig for a wireless 32-channel EEG/EMG sensor unit."""

from typing import TYPE_CHECKING

from wbsn._util.lazy import lazy_names
from wbsn.errors import DeviceError, InputError, LinkError, RigError, WbsnError

if TYPE_CHECKING:
    from wbsn.hil.config.bench import Bench
    from wbsn.hil.plans import Plan
    from wbsn.hil.results.record import Measurement, Record
    from wbsn.hil.runs import Run, load_run, run_plan
    from wbsn.host.driver.sensor import SensorUnit
    from wbsn.host.driver.sync import SyncUnit
    from wbsn.host.formats import read, read_all
    from wbsn.host.recording import Channel, Event, Gap, Kind, Recording

__all__ = [
    "Bench",
    "Channel",
    "DeviceError",
    "Event",
    "Gap",
    "InputError",
    "Kind",
    "LinkError",
    "Measurement",
    "Plan",
    "Record",
    "Recording",
    "RigError",
    "Run",
    "SensorUnit",
    "SyncUnit",
    "WbsnError",
    "load_run",
    "read",
    "read_all",
    "run_plan",
]

_HOMES = {
    "hil.config.bench": "Bench",
    "hil.plans": "Plan",
    "hil.results.record": "Measurement Record",
    "hil.runs": "Run load_run run_plan",
    "host.formats": "read read_all",
    "host.recording": "Channel Event Gap Kind Recording",
    "host.driver.sensor": "SensorUnit",
    "host.driver.sync": "SyncUnit",
}

if not TYPE_CHECKING:
    __getattr__ = lazy_names(__name__, _HOMES)


def __dir__() -> list[str]:
    return list(__all__)
