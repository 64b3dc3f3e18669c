"""Opening the parts that a bench file names, and releasing them on every exit path."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol, TypeVar, cast

from wbsn._util.commands import run_command
from wbsn._util.threads import call_together
from wbsn.errors import DeviceError, InputError, RigError, WbsnError
from wbsn.hil import instruments
from wbsn.hil.config.bench import Bench, InstrumentEntry, UnitEntry
from wbsn.hil.dut.device import DeviceUnderTest
from wbsn.hil.instruments.fixtures import Prompt
from wbsn.hil.instruments.interfaces import Fixture, Generator, Instrument, Meter, Scope, Supply
from wbsn.hil.instruments.session import ScpiDriver
from wbsn.hil.instruments.trace import Trace
from wbsn.hil.results.record import CalibrationIdentity, InstrumentIdentity, UnitIdentity
from wbsn.hil.rig.lock import canonical_name, locked
from wbsn.hil.rig.log import BenchLog, Console
from wbsn.hil.rig.sync import attribute_errors
from wbsn.host.driver.session import RestartError, UnitDriver
from wbsn.host.driver.sync import SyncUnit

_BY_STATUS = {kind.exit_status: kind for kind in (DeviceError, InputError, RigError)}


class _Closable(Protocol):
    def close(self) -> None: ...


_Part = TypeVar("_Part", bound=_Closable)


@dataclass(frozen=True)
class _Opener:
    kind: str  # the bench file's table
    address: str
    open: Callable[[], Instrument]
    rail: str = ""  # the unit whose current it reads, for a meter in a rail


@dataclass(frozen=True)
class CheckResult:
    """The identity of one part of the bench, or what is wrong with it."""

    part: str
    text: str
    error: WbsnError | None = None


@dataclass
class BenchResources:
    """The opened parts. A part that fails to open stays None, and its error is collected."""

    bench: Bench
    held: ExitStack
    trace: Trace | None = None
    check_results: list[CheckResult] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    calibration: CalibrationIdentity | None = None
    instruments: list[InstrumentIdentity] = field(default_factory=list)
    units: list[UnitIdentity] = field(default_factory=list)
    generator: Generator | None = None
    meter: Meter | None = None
    scope: Scope | None = None
    fixture: Fixture | None = None
    supply: Supply | None = None
    rail_meters: dict[str, Meter] = field(default_factory=dict)
    live_rails: set[str] = field(default_factory=set)  # by the unit that each powers
    dut: DeviceUnderTest | None = None
    partner: DeviceUnderTest | None = None
    sync: dict[str, SyncUnit] = field(default_factory=dict)
    log: BenchLog = field(default_factory=BenchLog)
    console: Console | None = None
    examined_error: BaseException | None = None  # the last error that `find_reset` examined
    unit_has_reset: bool = False  # by its own fault, since the bench was opened

    @property
    def drivers(self) -> dict[str, UnitDriver]:
        """The driver of each opened unit that speaks the protocol, by its part of the bench."""
        devices = {"unit": self.dut, "partner": self.partner}
        sensors = {part: d.sensor_unit for part, d in devices.items() if d and d.sensor_unit}
        return {**sensors, **self.sync}

    @property
    def simulated(self) -> bool:
        return (
            self.bench.simulated
            or bool(self.dut and self.dut.simulated)
            or any(unit.hello.simulated for unit in self.sync.values())
            or any(",SIMULATED," in each.identity for each in self.instruments)
        )

    @property
    def scpi_drivers(self) -> list[ScpiDriver]:
        parts: list[object] = [self.generator, self.meter, self.scope, self.supply]
        parts += self.rail_meters.values()
        return [each for each in parts if isinstance(each, ScpiDriver)]

    def raise_first_error(self) -> None:
        for result in self.check_results:
            if result.error:
                kind = _BY_STATUS[result.error.exit_status]
                raise kind(f"{result.part}: {result.text}") from result.error

    @contextmanager
    def collect_errors(self, part: str) -> Iterator[None]:
        try:
            yield
        except WbsnError as error:
            self.check_results.append(CheckResult(part, str(error), error))
            if isinstance(error, RestartError):
                error.log.follow(self.log.add)

    def open_instruments(self, prompt: Prompt | None, only: Collection[str] | None = None) -> None:
        """Open the instruments that the bench has, or those of these kinds, all at once."""
        openers = [each for each in self._openers(prompt) if only is None or each.kind in only]
        # Two roles at one address share a connection, so the second waits for the first.
        firsts = list({each.address: each for each in reversed(openers)}.values())
        opening = dict(zip(firsts, call_together(each.open for each in firsts), strict=True))
        for each in openers:
            role = f"{each.rail} meter" if each.rail else each.kind
            with self.collect_errors(role):
                instrument = self._hold(opening[each].result() if each in opening else each.open())
                self.instruments.append(InstrumentIdentity(role=role, identity=instrument.identity))
                self.check_results.append(CheckResult(role, instrument.identity))
                if each.rail:
                    self.rail_meters[each.rail] = cast(Meter, instrument)
                else:
                    setattr(self, each.kind, instrument)

    def _openers(self, prompt: Prompt | None) -> Iterator[_Opener]:
        """Yield each instrument. They are closed in reverse: the generator before the relays."""

        def scpi(
            kind: str, open_role: Callable[..., Instrument], entry: InstrumentEntry, rail: str = ""
        ) -> _Opener:
            options = {"timeout_s": entry.timeout_s, "delay_s": entry.delay_s, "trace": self.trace}
            address = canonical_name(entry.address)
            return _Opener(kind, address, partial(open_role, entry.address, **options), rail)

        bench = self.bench
        if supply := bench.supply:
            for rail in (each for each in supply.rails if each.meter):
                wired = supply.model_copy(update={"address": rail.meter})
                yield scpi("supply", instruments.open_meter, wired, rail.powers)
            yield scpi("supply", instruments.open_supply, supply)
        if bench.scope:
            yield scpi("scope", instruments.open_scope, bench.scope)
        if bench.fixture:
            open_fixture = partial(instruments.open_fixture, prompt=prompt, trace=self.trace)
            yield _Opener("fixture", "", partial(open_fixture, bench.fixture))
        if bench.generator:
            yield scpi("generator", instruments.open_generator, bench.generator)
        if bench.meter:
            yield scpi("meter", instruments.open_meter, bench.meter)

    def for_another_board(self, held: ExitStack) -> "BenchResources":
        """Return a copy that shares the opened instruments, and has no unit yet."""
        return replace(
            self,
            held=held,
            check_results=list(self.check_results),
            warnings=[],
            units=[],
            sync={},
            log=BenchLog(),
        )

    def power_up(self) -> bool:
        """Turn on the rails that are not on yet, and return whether the units now have power."""
        if self.bench.unit and self.bench.unit.console:  # first, for the text from start-up
            self.console = self._hold(Console(self.bench.unit.console, self.log))
        if (entry := self.bench.supply) is None:
            return True
        if self.supply:
            with self.collect_errors("supply"):
                for rail in (each for each in entry.rails if each.powers not in self.live_rails):
                    self.supply.power(rail.channel, rail.volts, rail.limit_a)
                    self.live_rails.add(rail.powers)
                return True
        return False

    def check_console(self) -> None:
        if self.console and self.bench.unit:
            with self.collect_errors("console"):
                self.console.require_open(self.bench.unit.timeout_s)
                self.check_results.append(CheckResult("console", self.bench.unit.console or ""))

    def run_on_unit(self, command: Sequence[str], values: Mapping[str, str]) -> None:
        """Run the bench file's flash or reset command."""
        assert self.bench.unit
        with self.console.closed_during(command) if self.console else nullcontext():
            run_command(command, values, self.bench.folder, self.bench.unit.flash_timeout_s)

    def reset_unit(self) -> None:
        assert self.bench.unit and self.bench.unit.reset
        try:
            self.run_on_unit(self.bench.unit.reset, {})
        except RigError as error:
            raise RigError(f"the reset command failed: {error}") from error

    def open_units(self, image_sha256: str | None = None) -> None:
        self.check_console()
        if entry := self.bench.unit:
            with self.collect_errors("unit"):
                dut = self._hold(DeviceUnderTest(entry, self.bench.folder))
                if self.fixture:
                    self.fixture.use_inputs(dut.profile.channels)
                self.dut = dut
                self.warnings += dut.warnings
                self._found("unit", dut.identity.model_copy(update={"image_sha256": image_sha256}))
        for role, sync in self.bench.sync_units.items():
            with self.collect_errors(role), attribute_errors(self.bench, role):
                unit = self._hold(SyncUnit.open(sync.link, timeout_s=sync.timeout_s))
                self.sync[role] = unit
                identity = UnitIdentity(
                    role=role,
                    serial=unit.hello.serial,
                    firmware=unit.hello.firmware,
                    under_test=sync.status == "under-test",
                )
                self._found(role, identity)

    def open_partner(self) -> DeviceUnderTest:
        """Open the second unit. Only a step does this, so other plans run with it switched off."""
        if (entry := self.bench.partner) is None:
            raise instruments.Unsupported("the bench has no second sensor unit ([partner])")
        if self.partner is None:
            try:
                self.partner = self._hold(DeviceUnderTest(UnitEntry(**dict(entry))))
            except RestartError as error:  # which must not fail the unit under test
                raise RigError(f"the partner is part of the rig, and {error}") from error
            self._found("partner", self.partner.identity.model_copy(update={"role": "partner"}))
        return self.partner

    def _found(self, part: str, identity: UnitIdentity) -> None:
        self.units.append(identity)
        if driver := self.drivers.get(part):
            driver.log.follow(self.log.add)
        self.check_results.append(
            CheckResult(part, f"{identity.serial}, firmware {identity.firmware}")
        )

    def _hold(self, part: _Part) -> _Part:
        self.held.callback(part.close)
        return part


@contextmanager
def lock_bench(bench: Bench, trace: Trace | None = None) -> Iterator[BenchResources]:
    """Lock the bench, with nothing opened yet."""
    with locked(bench.resources), ExitStack() as held:
        yield BenchResources(bench, held, trace)


@contextmanager
def powered(bench: Bench) -> Iterator[BenchResources]:
    """Lock the bench and keep its rails on, for work that needs no other instrument."""
    with lock_bench(bench) as resources:
        resources.open_instruments(None, only={"supply"})
        resources.power_up()
        resources.check_console()
        resources.raise_first_error()
        yield resources
