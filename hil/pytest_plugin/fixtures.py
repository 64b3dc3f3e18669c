"""What the pytest plugin's fixtures do."""

import io
from collections.abc import Callable, Collection, Iterable, Iterator, MutableSequence, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pytest
from rich.console import Console

from wbsn.errors import InputError, RigError, WbsnError
from wbsn.hil.config.bench import Bench
from wbsn.hil.config.parsing import expected, validated
from wbsn.hil.conform import Conformance, conform
from wbsn.hil.conform.report import print_conformance
from wbsn.hil.instruments import Unsupported
from wbsn.hil.plans import load_limits, step_named
from wbsn.hil.reports import formatting
from wbsn.hil.results.limits import Limit
from wbsn.hil.results.record import Measurement, Record, UnitIdentity
from wbsn.hil.rig import Rig, open_rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.self_check import rig_fault
from wbsn.hil.runs.collector import ResultCollector
from wbsn.hil.steps import Step

_FAILURES_SHOWN = 8


@contextmanager
def ending_pytest() -> Iterator[None]:
    """A bad option or a broken rig must not look like failing firmware."""
    try:
        yield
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
        self._held, self._introduced = ExitStack(), False

    def rig(self) -> Rig:
        if self._rig is None:
            with ending_pytest():
                opened = open_rig(self._bench, firmware=self._unflashed)
                self._rig, self._unflashed = self._held.enter_context(opened), None
            self._introduce(self._rig.parts.units, self._rig.parts.simulated)
        return self._rig

    def close(self) -> None:
        self._rig = None
        self._held.close()

    def conform(self, *, rules: Collection[str] = ()) -> Conformance:
        __tracebackhide__ = True
        if self._unflashed:
            self.rig()
        self.close()  # the checks speak raw frames, on links of their own
        report = conform(self._bench, rules=rules)
        self._introduce(report.units, report.simulated)
        if report.verdict == "error":
            raise RigError(report.error)
        if report.failures:
            text = io.StringIO()
            print_conformance(report, Console(file=text, width=100, color_system=None))
            pytest.fail(text.getvalue(), pytrace=False)
        return report

    def _introduce(self, units: Collection[UnitIdentity], simulated: bool) -> None:
        self.simulated |= simulated
        if units and not self._introduced:
            self._introduced = True
            for name, value in _identities(units, self.simulated):
                self._note(name, value)


class StepRunner:
    """The steps of one test. A later one can use what an earlier one measured."""

    def __init__(
        self, rig: Rig, limits: Sequence[Limit], properties: MutableSequence[tuple[str, object]]
    ) -> None:
        self._rig, self._properties = rig, properties
        self._ledger = ResultCollector(limits)

    def __call__(
        self, step: str | Step, *, check: bool = True, **settings: Any
    ) -> list[Measurement]:
        """The step's measurements. With `check=False`, the caller judges them."""
        __tracebackhide__ = True
        label = step if isinstance(step, str) else type(step).__name__
        try:
            step = _with_settings(step, settings, f"wbsn_step({label!r})")
        except InputError as error:  # shown at the test's own line, without wbsn's frames
            raise InputError(str(error)) from None
        first = len(self._ledger.measurements)
        self._ledger.analyse(label, step, self._acquire(label, step), None)
        if reason := self._ledger.steps[-1].reason:
            raise RigError(f"{label} could not be analysed: {reason}")
        if check and self._ledger.failed_since(first) and (fault := rig_fault(self._rig)):
            raise RigError(fault)
        own = ResultCollector((), self._ledger.steps[-1:], self._ledger.measurements[first:])
        record = own.conclude(Record(units=tuple(self._rig.parts.units)))
        self._properties.extend(map(_property, record.measurements))
        if check:
            _require_pass(label, record)
        return list(record.measurements)

    def _acquire(self, label: str, step: Step) -> list[Capture]:
        __tracebackhide__ = True
        captures: list[Capture] = []
        try:
            captures.extend(step.acquire(self._rig))
        except Unsupported as error:
            if captures:
                raise
            pytest.skip(f"{label}: {error}")
        return captures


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


def limits_of(plan: str) -> Sequence[Limit]:
    with ending_pytest():
        return load_limits(plan, _measured_by(Step))[0]


def _measured_by(kind: type[Any]) -> set[str]:
    """With the steps that the tests define, which are imported by now."""
    return set(kind.measures).union(*map(_measured_by, kind.__subclasses__()))


def lacking_parts(bench: Bench, needed: Iterable[str]) -> list[str]:
    present = {
        "unit": bench.unit,
        "protocol": bench.unit and not bench.unit.is_lsl,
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
