"""Opening what a bench file names, and letting go of all of it on every way out."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from wbsn.errors import DeviceError, InputError, RigError, WbsnError
from wbsn.hil import instruments
from wbsn.hil.config.bench import Bench, InstrumentEntry, UnitEntry
from wbsn.hil.instruments.fixtures import Prompt
from wbsn.hil.instruments.interfaces import Fixture, Generator, Instrument, Meter, Scope, Supply
from wbsn.hil.instruments.trace import Trace
from wbsn.hil.results.record import InstrumentIdentity, UnitIdentity
from wbsn.hil.rig.lock import locked
from wbsn.hil.rig.subject import StreamSubject, Subject, UnitSubject
from wbsn.hil.rig.sync import attribute_errors
from wbsn.host.driver.sync import SyncUnit

_BY_STATUS = {kind.exit_status: kind for kind in (DeviceError, InputError, RigError)}


class _Closable(Protocol):
    def close(self) -> None: ...


_Part = TypeVar("_Part", bound=_Closable)
_Instrument = TypeVar("_Instrument", bound=Instrument)


@dataclass(frozen=True)
class CheckResult:
    """One part of the bench: what it is, or what is wrong with it."""

    part: str
    text: str
    error: WbsnError | None = None


@dataclass
class BenchResources:
    """A part that fails to open stays None and leaves a finding, so that all are tried."""

    bench: Bench
    held: ExitStack
    trace: Trace | None = None
    findings: list[CheckResult] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    instruments: list[InstrumentIdentity] = field(default_factory=list)
    units: list[UnitIdentity] = field(default_factory=list)
    generator: Generator | None = None
    meter: Meter | None = None
    scope: Scope | None = None
    fixture: Fixture | None = None
    supply: Supply | None = None
    rail_meters: dict[str, Meter] = field(default_factory=dict)
    subject: Subject | None = None
    partner: UnitSubject | None = None
    sync: dict[str, SyncUnit] = field(default_factory=dict)

    @property
    def simulated(self) -> bool:
        return (
            self.bench.simulated
            or bool(self.subject and self.subject.simulated)
            or any(unit.hello.simulated for unit in self.sync.values())
            or any(",SIMULATED," in each.identity for each in self.instruments)
        )

    def raise_first_error(self) -> None:
        for finding in self.findings:
            if finding.error:
                kind = _BY_STATUS[finding.error.exit_status]
                raise kind(f"{finding.part}: {finding.text}") from finding.error

    @contextmanager
    def noting(self, part: str) -> Iterator[None]:
        try:
            yield
        except WbsnError as error:
            self.findings.append(CheckResult(part, str(error), error))

    def open_source(self, prompt: Prompt | None) -> None:
        if entry := self.bench.fixture:
            self.fixture = self._instrument(
                "fixture", lambda: instruments.open_fixture(entry, prompt=prompt, trace=self.trace)
            )
        # Opened after the fixture, so that it is off before the relays drop.
        self.generator = self._scpi("generator", instruments.open_generator, self.bench.generator)
        self.meter = self._scpi("meter", instruments.open_meter, self.bench.meter)

    def open_scope(self) -> None:
        self.scope = self._scpi("scope", instruments.open_scope, self.bench.scope)

    def power_up(self) -> bool:
        """Turn the rails on, and say whether the units now have power."""
        if (entry := self.bench.supply) is None:
            return True
        for rail in entry.rails:
            wired = entry.model_copy(update={"address": rail.meter}) if rail.meter else None
            if meter := self._scpi(f"{rail.powers} meter", instruments.open_meter, wired):
                self.rail_meters[rail.powers] = meter
        self.supply = self._scpi("supply", instruments.open_supply, entry)
        if self.supply:
            with self.noting("supply"):
                for rail in entry.rails:
                    self.supply.power(rail.channel, rail.volts, rail.limit_a)
                return True
        return False

    def open_units(self, image_sha256: str | None = None) -> None:
        if entry := self.bench.unit:
            with self.noting("unit"):
                self.subject = self._hold((StreamSubject if entry.is_lsl else UnitSubject)(entry))
                flashed = {"image_sha256": image_sha256}
                self._found("unit", self.subject.identity.model_copy(update=flashed))
        for role, sync in self.bench.sync_units.items():
            with self.noting(role), attribute_errors(self.bench, role):
                unit = self._hold(SyncUnit.open(sync.link, timeout_s=sync.timeout_s))
                self.sync[role] = unit
                identity = UnitIdentity(
                    role=role,
                    serial=unit.hello.serial,
                    firmware=unit.hello.firmware,
                    under_test=sync.status == "under-test",
                )
                self._found(role, identity)

    def open_partner(self) -> UnitSubject:
        """Only when a step asks, so that other plans run with it switched off."""
        if (entry := self.bench.partner) is None:
            raise instruments.Unsupported("the bench has no second sensor unit ([partner])")
        if self.partner is None:
            self.partner = self._hold(UnitSubject(UnitEntry(**dict(entry))))
            self._found("partner", self.partner.identity.model_copy(update={"role": "partner"}))
        return self.partner

    def _found(self, part: str, identity: UnitIdentity) -> None:
        self.units.append(identity)
        self.findings.append(CheckResult(part, f"{identity.serial}, firmware {identity.firmware}"))

    def _hold(self, part: _Part) -> _Part:
        self.held.callback(part.close)
        return part

    def _scpi(
        self, role: str, opener: Callable[..., _Instrument], entry: InstrumentEntry | None
    ) -> _Instrument | None:
        if entry is None:
            return None
        options = {"timeout_s": entry.timeout_s, "delay_s": entry.delay_s, "trace": self.trace}
        return self._instrument(role, lambda: opener(entry.address, **options))

    def _instrument(self, role: str, opener: Callable[[], _Instrument]) -> _Instrument | None:
        with self.noting(role):
            instrument = self._hold(opener())
            self.instruments.append(InstrumentIdentity(role=role, identity=instrument.identity))
            self.findings.append(CheckResult(role, instrument.identity))
            return instrument
        return None


@contextmanager
def lock_bench(bench: Bench, trace: Trace | None = None) -> Iterator[BenchResources]:
    """Lock the bench, with nothing opened yet."""
    with locked(bench.resources), ExitStack() as held:
        yield BenchResources(bench, held, trace)


@contextmanager
def powered(bench: Bench) -> Iterator[None]:
    """Lock the bench and keep its rails on, for work that needs no other instrument."""
    with lock_bench(bench) as parts:
        parts.power_up()
        parts.raise_first_error()
        yield
