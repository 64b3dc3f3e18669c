"""Many sensor units on one listener. See docs/recording.md."""

from wbsn.host.driver.samples import Samples
from wbsn.host.network.items import (
    Began,
    Ended,
    Lost,
    Note,
    State,
    Tick,
    UnitStatus,
)
from wbsn.host.network.server import Network
from wbsn.host.network.subscription import Subscription

__all__ = [
    "Began",
    "Ended",
    "Lost",
    "Network",
    "Note",
    "Samples",
    "State",
    "Subscription",
    "Tick",
    "UnitStatus",
]
