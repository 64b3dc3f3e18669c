"""The implementation of the pytest plugin's fixtures."""

import io
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator, MutableSequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pytest
from rich.console import Console

from wbsn.errors import DeviceResetError, InputError, RigError, WbsnError
from wbsn.hil.config.bench import Bench
from wbsn.hil.config.parsing import expected, validated
from wbsn.hil.conform import Conformance, conform
from wbsn.hil.conform.report import print_conformance
from wbsn.hil.dut import Profile
from wbsn.hil.dut.device import profile_of
from wbsn.hil.plans import load_criteria, step_named, suit_step
from wbsn.hil.reports import formatting
from wbsn.hil.results.limits import Criteria
from wbsn.hil.results.record import Measurement, Record, UnitIdentity
from wbsn.hil.rig import Rig, open_rig
from wbsn.hil.rig.log import BenchLog
from wbsn.hil.rig.resets import attributing_resets, find_reset
from wbsn.hil.runs.collector import ResultCollector
from wbsn.hil.runs.executor import StepExecutor
from wbsn.hil.steps import Step

_FAILURES_SHOWN = 8


@contextmanager
def ending_pytest() -> Iterator[None]:
    """End pytest on a bad option or a broken rig, which must not look like failing firmware."""
    try:
        yield
    except DeviceResetError:  # The next test opens the bench again.
        raise
    except WbsnError as error:
        pytest.exit(f"wbsn: {error}", error.exit_status)


class BenchSession:
    """The bench for as long as pytest runs. It is opened when a test first needs it."""

    def __init__(
        self, bench: Bench, firmware: Path | None, note: Callable[[str, str], None]
    ) -> None:
        self.simulated = bench.simulated
        self._bench, self._unflashed, self._note = bench, firmware, note
        self._rig: Rig | None = None
        self._held, self._identified = ExitStack(), False
        self._log = BenchLog()

    def rig(self) -> Rig:
        if self._rig is None:
            with ending_pytest():
                opened = open_rig(self._bench, firmware=self._unflashed, log=self._log)
                self._rig, self._unflashed = self._held.enter_context(opened), None
            self._identify(self._rig.resources.units, self._rig.resources.simulated)
        return self._rig

    def idle(self) -> None:
        if self._rig:
            with attributing_resets(self._rig):
                self._rig.idle()

    def require_no_reset(self, error: BaseException | None) -> None:
        """Fail the test if a unit has reset. `error` is what the test raised, if anything."""
        __tracebackhide__ = True
        found: WbsnError | None = error if isinstance(error, DeviceResetError) else None
        if found is None and self._rig:
            found = find_reset(self._rig, error)
        if isinstance(found, DeviceResetError):
            raise pytest.fail.Exception(f"{found}{_where(error)}", pytrace=False) from None
        if found:
            raise found

    def unread_log(self) -> str:
        return "\n".join(self._log.take_unread())

    def close(self) -> None:
        self._rig = None
        self._held.close()

    def conform(self, *, rules: Collection[str] = ()) -> Conformance:
        __tracebackhide__ = True
        if self._unflashed:
            self.rig()
        self.close()  # The conformance test opens the units' links itself.
        report = conform(self._bench, rules=rules)
        self._identify(report.units, report.simulated)
        if report.verdict == "error":
            raise RigError(report.error)
        if report.failures:
            text = io.StringIO()
            print_conformance(report, Console(file=text, width=100, color_system=None))
            pytest.fail(text.getvalue(), pytrace=False)
        return report

    def _identify(self, units: Collection[UnitIdentity], simulated: bool) -> None:
        self.simulated |= simulated
        if units and not self._identified:
            self._identified = True
            for name, value in _identities(units, self.simulated):
                self._note(name, value)


def _where(error: BaseException | None) -> str:
    """Return a line that says where in the user's own code an error arose, or nothing."""
    frames = traceback.extract_tb(error.__traceback__) if error else []
    own = [frame for frame in frames if frame.name.startswith("test")]
    return "".join(f"\nIt was detected at {f.filename}:{f.lineno}: {f.line}" for f in own[:1])


class StepRunner:
    """Runs the steps of one test. A later step can use an earlier step's measurements."""

    def __init__(
        self, rig: Rig, criteria: Criteria, properties: MutableSequence[tuple[str, object]]
    ) -> None:
        self._rig, self._properties = rig, properties
        self._results = ResultCollector(criteria)

    def __call__(
        self, step: str | Step, *, check: bool = True, **settings: Any
    ) -> list[Measurement]:
        """Run a step and return its measurements. With `check=False`, the caller judges them."""
        __tracebackhide__ = True
        label = step if isinstance(step, str) else type(step).__name__
        try:
            step = _with_settings(step, settings, f"wbsn_step({label!r})")
            if self._rig.resources.dut:
                step = _suited(step, self._rig.dut.profile, f"wbsn_step({label!r})")
        except InputError as error:  # shown at the test's own line, without wbsn's frames
            raise InputError(str(error)) from None
        results, first = self._results, len(self._results.measurements)
        anomalies = len(results.anomalies)
        executor = StepExecutor(self._rig, results)
        executor.begin([step])
        failure, outcome = executor.execute(label, step), results.steps[-1]
        if outcome.status == "skipped":
            pytest.skip(f"{label}: {failure}")
        if failure:
            raise failure
        if outcome.reason:
            raise RigError(f"{label} could not be analysed: {outcome.reason}")
        if check:
            executor.confirm_failures(first)
        own = ResultCollector(
            Criteria(results.criteria.limits, (), results.criteria.hints), [outcome]
        )
        own.measurements += results.measurements[first:]
        own.anomalies += results.anomalies[anomalies:]
        # Without an anomaly, leave out the `anomalies` rows and return only the step's own.
        own.monitored = results.monitored if own.anomalies else {}
        record = own.conclude(Record(units=tuple(self._rig.resources.units)))
        self._properties.extend(map(_property, record.measurements))
        if check:
            _require_pass(label, record)
        return list(record.measurements)


def _suited(step: Step, profile: Profile, where: str) -> Step:
    suited = suit_step(step, profile, where)
    if len(suited) != 1:
        raise InputError(f"{where}: band must name one of the modes {', '.join(profile.modes)}")
    return suited[0]


def _with_settings(step: str | Step, settings: dict[str, Any], where: str) -> Step:
    if isinstance(step, str):
        return validated(step_named(step, "wbsn_step"), settings, where)
    return validated(type(step), dict(step) | settings, where) if settings else step


def _require_pass(label: str, record: Record) -> None:
    __tracebackhide__ = True
    if record.error:
        raise RigError(record.error)
    if record.verdict is None:
        raise InputError(
            f"no limit applies to {label} with these settings, so it could not fail; "
            "give --wbsn-limits a plan that has one, or check=False to judge it yourself"
        )
    if failed := [row for row in record.measurements if row.verdict == "fail"]:
        lines = [": ".join(_property(row)) for row in failed[:_FAILURES_SHOWN]]
        if more := len(failed) - len(lines):
            lines.append(f"and {more} more")
        pytest.fail("\n".join([*record.diagnosis, *lines]), pytrace=False)


def criteria_of(plan: str, bench: Bench) -> Criteria:
    with ending_pytest():
        return load_criteria(plan, profile_of(bench), _measured_by(Step))[0]


def _measured_by(kind: type[Any]) -> set[str]:
    """Return the names that any step measures, including steps that the tests define."""
    return set(kind.measures).union(*map(_measured_by, kind.__subclasses__()))


def lacking_parts(bench: Bench, needed: Iterable[str]) -> list[str]:
    present = {
        "unit": bench.unit,
        "protocol": bench.unit and bench.unit.speaks_protocol,
        "generator": bench.generator,
        "meter": bench.meter,
        "scope": bench.scope,
        "fixture": bench.fixture,
        "supply": bench.supply,
        **{role: role in bench.sync_units for role in ("tx", "rx1", "rx2", "rx3")},
    }
    for part in needed:
        if part not in present:
            pytest.fail(f"wbsn_needs({part!r}): {expected(str(part), present)}", pytrace=False)
    return [part for part in needed if not present[part]]


def _identities(units: Iterable[UnitIdentity], simulated: bool) -> Iterator[tuple[str, str]]:
    yield "simulated", str(simulated).lower()
    for unit in units:
        yield f"{unit.role}.serial", unit.serial
        yield f"{unit.role}.firmware", unit.firmware
        if unit.image_sha256:
            yield f"{unit.role}.image_sha256", unit.image_sha256


def _property(row: Measurement) -> tuple[str, str]:
    fields = ("value", "unit", "uncertainty", "bound", "low", "high", "verdict")
    values = {field: getattr(row, field) for field in fields}
    text = " ".join(f"{key}={value}" for key, value in values.items() if value is not None)
    about = [f"channel={row.channel}"] * (row.channel is not None)
    about += [f"{key}={value}" for key, value in row.conditions.items()]
    return formatting.printable(f"{row.name}[{', '.join(about)}]"), text
