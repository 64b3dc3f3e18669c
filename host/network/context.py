"""What all units of a network have in common."""

import itertools
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from wbsn.host.network.events import Item, Note
from wbsn.protocol import Band

_MAX_NOTICES = 256


@dataclass
class NetworkContext:
    band: Band | None  # None leaves each unit in the band that it joined with
    bands: Mapping[str, Band]
    labels: Mapping[str, Sequence[str]]
    dsp_cutoff: int
    timeout_s: float
    stall_s: float
    running: bool = False
    stopping: bool = False
    closed_to_newcomers: bool = False
    seconds: float | None = None
    outbox: list[Item] = field(default_factory=list)
    notices: dict[str, None] = field(default_factory=dict)
    _names: set[str] = field(default_factory=set)
    _anchor: tuple[float, datetime] = field(
        default_factory=lambda: (time.monotonic(), datetime.now(UTC))
    )

    def publish(self, item: Item) -> None:
        self.outbox.append(item)

    def notice(self, text: str) -> None:
        """Said once, since whoever was turned away dials again at once."""
        if text not in self.notices and len(self.notices) < _MAX_NOTICES:
            self.notices[text] = None
            self.publish(Note(None, 0, text))

    def name_stream(self, serial: str) -> str:
        """The serial, then "SERIAL.2" and so on. Never twice the same, whatever the serials are."""
        names = (f"{serial}.{n}" if n > 1 else serial for n in itertools.count(1))
        name = next(name for name in names if name not in self._names)
        self._names.add(name)
        return name

    def utc(self, monotonic_s: float) -> datetime:
        """The wall clock is read only once, so a step in it cannot reorder anything."""
        return self._anchor[1] + timedelta(seconds=monotonic_s - self._anchor[0])
