"""Taking a plan's steps on a bench."""

import contextlib
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

from wbsn._util.atomic import write_text
from wbsn._util.paths import new_folder, require_writable
from wbsn.errors import DeviceError, InputError, RigError
from wbsn.hil.config.bench import Bench
from wbsn.hil.instruments.fixtures import Prompt
from wbsn.hil.instruments.interfaces import Unsupported
from wbsn.hil.instruments.trace import Trace
from wbsn.hil.plans import Plan, format_exception
from wbsn.hil.results.record import Measurement, Record, StepOutcome
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.resources import BenchResources, lock_bench
from wbsn.hil.rig.self_check import check_paths, rig_fault
from wbsn.hil.rig.setup import assemble
from wbsn.hil.runs import directory
from wbsn.hil.runs.collector import ResultCollector
from wbsn.hil.runs.directory import Run
from wbsn.hil.steps import Step


@dataclass(frozen=True)
class Progress:
    """Where a run stands. It holds no verdict: that comes only with the saved record."""

    current: str  # the step that begins, or "bench check" or "saving"
    steps: Sequence[str]
    outcomes: Sequence[StepOutcome]
    measurements: Sequence[Measurement]


def run_plan(
    plan: Plan | str | Path,
    bench: Bench | str | Path,
    *,
    out: str | Path | None = None,
    serial: str | None = None,
    operator: str | None = None,
    station: str | None = None,
    lot: str | None = None,
    firmware: str | Path | None = None,
    trace: Trace | None = None,
    prompt: Prompt | None = None,
    observer: Callable[[Progress], None] | None = None,
) -> Run:
    """Run a plan, and keep it in a new folder under `out`, if that is given.

    A failed rig or a KeyboardInterrupt gives a record whose verdict is "error", with whatever
    was measured. A wrong serial or file raises InputError, and leaves no record.
    """
    plan = plan if isinstance(plan, Plan) else Plan.load(plan)
    bench = bench if isinstance(bench, Bench) else Bench.load(bench)
    if out is not None:
        require_writable(Path(out))
    heading = Record(
        serial=serial,
        lot=lot,
        station=station or socket.gethostname(),
        operator=operator,
        started_at=datetime.now(UTC),
        software=f"wbsn {metadata.version('wbsn')}",
        plan=plan.identity,
        bench=bench.name,
        simulated=bench.simulated,
    )
    runner = _Runner(plan, bench, heading, None if out is None else Path(out), observer)
    try:
        with lock_bench(bench, trace) as parts:
            runner.take_all(parts, None if firmware is None else Path(firmware), prompt)
    except DeviceError as error:
        runner.ledger.blame_unit(None, error)
    except RigError as error:
        runner.note(error=str(error))
    except KeyboardInterrupt:
        if not runner.heading.units:
            raise
        runner.note(error="the run was interrupted, so there is no verdict")
    return runner.finish()


class _Runner:
    def __init__(
        self,
        plan: Plan,
        bench: Bench,
        heading: Record,
        out: Path | None,
        observer: Callable[[Progress], None] | None,
    ) -> None:
        self._plan, self._bench, self._out, self._observer = plan, bench, out, observer
        self._folder: Path | None = None
        self._current: str | None = None
        self.heading = heading
        self.ledger = ResultCollector(plan.limits)

    def note(self, **fields: Any) -> None:
        self.heading = self.heading.model_copy(update=fields)

    def take_all(self, parts: BenchResources, firmware: Path | None, prompt: Prompt | None) -> None:
        self._announce("bench check")
        rig = assemble(parts, firmware, prompt)
        parts.held.callback(self._switch_off, rig)
        self._identify(parts)
        parts.raise_first_error()
        rig.samples_per_frame = self._plan.samples_per_frame
        check_paths(rig)
        parts.raise_first_error()
        began_s = last_s = rig.clock_s()
        for step in self._plan.steps.values():
            with contextlib.suppress(Unsupported):  # its own turn will say why
                step.begin(rig)
        self._identify(parts)  # a step may have opened a second unit
        for label, step in self._plan.steps.items():
            self._current = label
            self._announce(label)
            captures = self._acquire(rig, label, step)
            now_s = rig.clock_s()
            if now_s < last_s:
                raise RigError(f"the unit restarted during the step {label}; check its supply")
            self.note(signal_seconds=round(now_s - began_s, 6))
            if captures is not None:
                if folder := self._own_folder():
                    directory.save_step(folder, len(self.ledger.steps) + 1, label, step, captures)
                self.ledger.analyse(label, step, captures, round(now_s - last_s, 6))
            last_s = now_s
        if self.ledger.failed_since() and (fault := rig_fault(rig)):
            self.ledger.withdraw_failures()
            raise RigError(fault)

    def finish(self) -> Run:
        for label, step in list(self._plan.steps.items())[len(self.ledger.steps) :]:
            if label == self._current:
                self._not_done(label, step, "error", self.heading.error or "it was cut short")
            else:
                self._not_done(label, step, "skipped", "the run had ended")
        with contextlib.suppress(KeyboardInterrupt):
            self._announce("saving")
        folder = self._own_folder()
        self.note(finished_at=datetime.now(UTC), run_id=folder and folder.name)
        run = Run(self.ledger.conclude(self.heading), tuple(self.ledger.figures), folder)
        if folder:
            run.save()
        return run

    def _switch_off(self, rig: Rig) -> None:
        try:
            rig.source.off()
        except RigError:
            warning = "the generator does not answer, so its output may still be on: turn it off"
            self.note(warnings=(*self.heading.warnings, warning))

    def _identify(self, parts: BenchResources) -> None:
        # A sync unit's serial stands for the run only where there is no sensor unit to name.
        tested = [
            unit.serial
            for unit in parts.units
            if (unit.role == "sensor" if self._bench.unit else unit.under_test)
        ]
        asked = self.heading.serial
        whole = not any(finding.error for finding in parts.findings)
        if asked is not None and asked not in tested and whole:
            raise InputError(
                f"the serial {asked!r} is not that of the unit under test; the bench reports "
                f"{', '.join(map(repr, tested)) or 'no unit under test'}; check the label"
            )
        self.note(
            serial=asked or next(iter(tested), None),
            units=tuple(parts.units),
            instruments=tuple(parts.instruments),
            simulated=parts.simulated,
            warnings=tuple(parts.warnings),
        )

    def _acquire(self, rig: Rig, label: str, step: Step) -> list[Capture] | None:
        captures: list[Capture] = []
        try:
            captures.extend(step.acquire(rig))
            return captures
        except Unsupported as error:
            # Half a step may have seen a fault, so it cannot be waved through as optional.
            self._not_done(label, step, "error" if captures else "skipped", str(error))
        except DeviceError as error:
            self.ledger.blame_unit(label, error)
            self._not_done(label, step, "error", str(error))
        except RigError:
            raise
        except InputError as error:
            self._not_done(label, step, "error", str(error))
        except Exception as error:
            self._not_done(label, step, "error", format_exception(error))
        return None

    def _not_done(
        self, label: str, step: Step, status: Literal["skipped", "error"], reason: str
    ) -> None:
        outcome = StepOutcome(name=label, status=status, required=step.required, reason=reason)
        self.ledger.steps.append(outcome)

    def _announce(self, current: str) -> None:
        if self._observer:
            done = tuple(self.ledger.steps), tuple(self.ledger.measurements)
            self._observer(Progress(current, tuple(self._plan.steps), *done))

    def _own_folder(self) -> Path | None:
        if self._out is not None and self._folder is None:
            when = f"{self.heading.started_at:%Y%m%dT%H%M%SZ}"
            about = self._plan.identity.name, self.heading.serial or "unknown"
            self._folder = new_folder(self._out, when, *about)
            write_text(self._folder / directory.PLAN, self._plan.text)
            write_text(self._folder / directory.BENCH, self._bench.text)
        return self._folder
