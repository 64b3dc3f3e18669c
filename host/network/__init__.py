"""Streams from many sensor units at once. See docs/recording.md."""

from wbsn.host.driver.samples import Samples
from wbsn.host.network.events import (
    Began,
    Ended,
    Lost,
    Note,
    State,
    Subscription,
    Tick,
    UnitStatus,
)
from wbsn.host.network.server import Network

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
