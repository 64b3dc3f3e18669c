"""The device under test: the interface that a driver implements, and the profile that describes it.

See docs/devices.md.
"""

from wbsn.hil.config.bench import UnitEntry
from wbsn.hil.dut.driver import (
    DeviceCapability,
    DeviceDriver,
    DeviceInfo,
    DeviceStatus,
    ImpedanceReadings,
    LinkStatistics,
    StreamTiming,
)
from wbsn.hil.dut.profile import Mode, Profile

__all__ = [
    "DeviceCapability",
    "DeviceDriver",
    "DeviceInfo",
    "DeviceStatus",
    "ImpedanceReadings",
    "LinkStatistics",
    "Mode",
    "Profile",
    "StreamTiming",
    "UnitEntry",
]
