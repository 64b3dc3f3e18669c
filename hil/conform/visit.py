"""One unit from connecting to leaving."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from wbsn.errors import InputError, LinkError, WbsnError
from wbsn.hil.conform.examination import Examination, failure
from wbsn.hil.conform.probes import POLL_S, Probe, SensorProbe, SyncProbe
from wbsn.hil.conform.report import RuleResult
from wbsn.hil.conform.rules import Violation, require
from wbsn.hil.conform.wire import Wire
from wbsn.hil.results.record import UnitIdentity
from wbsn.host.links import make_link
from wbsn.host.links.uart import require_baud
from wbsn.protocol import Data, Identify, UnitKind, encode

SENSOR_ROLE = "sensor"
_PARTING_S = 2.0


@dataclass
class Visit:
    role: str | None  # None if the unit is to say what it is
    url: str
    timeout_s: float
    under_test: bool = True
    identity: UnitIdentity | None = None
    simulated: bool = False
    results: list[RuleResult] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    meanwhile: Callable[[], None] = lambda: None  # called while the unit streams with no link
    _unit: Probe | None = None

    @contextmanager
    def made(
        self, only: Collection[str], fresh: bool, progress: Callable[[str], None]
    ) -> Iterator[None]:
        """Checks the unit, and keeps its link for as long as the block lasts."""
        wire = None
        try:
            try:
                wire = Wire(make_link(self.url), self.timeout_s)
                wire.meanwhile = self.meanwhile
                progress(f"waiting for the unit on {wire.link.url}")
                wire.link.connect(self.timeout_s)
                self._examine(wire, only, fresh, progress)
            except LinkError as error:
                self.errors.append(str(error))
            yield
        finally:
            self._leave()
            if wire:
                wire.link.close()

    def start_time(self) -> None:
        """On a simulated bench, the sync units' clocks run only while the sensor unit streams."""
        if isinstance(self._unit, SensorProbe):
            with suppress(WbsnError):
                self._unit.rest()
                self._unit.let_time_pass()

    def discard_input(self, done: Callable[[], bool]) -> None:
        with suppress(LinkError):
            while self._unit and not done():
                self._unit.wire.link.read(POLL_S)

    def _examine(
        self, wire: Wire, only: Collection[str], fresh: bool, progress: Callable[[str], None]
    ) -> None:
        try:
            self._unit = self._meet(wire, fresh)
        except Violation as violation:
            rule = violation.rule or "identity"
            self.results.append(failure(self.role or "unit", rule, violation, wire.recent))
            return
        examination = Examination(self.role or "unit", self._unit, only)
        examination.run(progress)
        self.results += examination.results.values()
        self.errors += examination.errors

    def _meet(self, wire: Wire, fresh: bool) -> Probe:
        opening = wire.greet()
        hello = wire.ask(Identify())
        require(hello.kind in tuple(UnitKind), f"Hello.kind is {hello.kind:d}", "message-format")
        kind = hello.kind.name.lower()
        if self.role and (self.role == SENSOR_ROLE) != (hello.kind == UnitKind.SENSOR):
            raise InputError(f"the bench file's {self.role} is a {kind} unit; check its link")
        self.role, self.simulated = self.role or kind, hello.simulated
        self.identity = UnitIdentity(
            role=self.role, serial=hello.serial, firmware=hello.firmware, under_test=self.under_test
        )
        if hello.kind == UnitKind.SYNC:
            return SyncProbe(wire, opening, fresh)
        require(hello.channels and hello.rate_hz, "Hello gives no channels or no rate")
        frame_bytes = len(encode(Data.from_arrays(0, [[0] * min(hello.channels, 32)] * 32)))
        require_baud(wire.link, frame_bytes * hello.rate_hz / 32)
        return SensorProbe(wire, opening, fresh)

    def _leave(self) -> None:
        """Stop the stream, the test current and the pulses, even after Ctrl-C in mid-command."""
        if self._unit is None:
            return
        wire = self._unit.wire
        wire.stream, wire.timeout_s = None, min(wire.timeout_s, _PARTING_S)
        with suppress(WbsnError):
            try:
                wire.greet()
            except LinkError:  # a check may have had the link down
                wire.reconnect()
        with suppress(WbsnError):
            self._unit.rest()
