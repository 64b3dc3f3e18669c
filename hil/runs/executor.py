"""The step executor, which `wbsn run` and the pytest plugin share."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from wbsn._util.clock import monotonic
from wbsn.errors import DeviceError, DeviceResetError, InputError, LinkError, RigError
from wbsn.hil.instruments.interfaces import Unsupported
from wbsn.hil.plans import format_exception
from wbsn.hil.results.verdict import is_suspect
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.resets import attributing_resets, explain_restart, find_reset
from wbsn.hil.rig.self_check import rig_fault
from wbsn.hil.runs.attempts import Attempt
from wbsn.hil.runs.collector import ResultCollector
from wbsn.hil.steps import Step
from wbsn.hil.steps.base import NotNeeded
from wbsn.host.driver.log import Reset

CaptureSink = Callable[[int, str, Step, Sequence[Capture]], None]  # the step's number comes first


@dataclass
class AcquiredStep:
    """A step that has operated the bench, and whose results are yet to be kept."""

    label: str
    step: Step
    captures: list[Capture] = field(default_factory=list)
    error: Exception | None = None  # what kept it from finishing
    first: Attempt | None = None
    signal_s: float = 0.0
    wall_s: float = 0.0


class StepExecutor:
    """Runs steps on a rig, and gives their results to a collector."""

    def __init__(self, rig: Rig, results: ResultCollector, save: CaptureSink | None = None) -> None:
        self._rig, self._results, self._save = rig, results, save
        self._began_s = self._last_s = rig.clock_s()
        self._known_restarts = self._restarts()

    @property
    def signal_seconds(self) -> float:
        """The device's own time from the start to the end of the latest step."""
        return round(self._last_s - self._began_s, 6)

    def begin(self, steps: Iterable[Step]) -> None:
        for step in steps:
            with contextlib.suppress(Unsupported):  # the step gives the reason when it runs
                step.begin(self._rig)

    def execute(self, label: str, step: Step) -> Exception | None:
        """Run one step, and return the exception that kept it from finishing, if any.

        A unit that resets fails the step, and is connected again for the next. Only a failure of
        the rig, or a reset that the unit does not recover from, is raised.
        """
        if step.continuous:
            return self._execute_continuous(AcquiredStep(label, step))
        acquired = self.acquire(label, step)
        self.complete(acquired)
        return acquired.error

    def acquire(self, label: str, step: Step) -> AcquiredStep:
        acquired = AcquiredStep(label, step)
        with self._on_bench(acquired):
            acquired.captures.extend(step.acquire(self._rig))
        return acquired

    def complete(self, acquired: AcquiredStep) -> None:
        """Keep a step's results. One that is in doubt is repeated once, with longer settling."""
        rig, results, step = self._rig, self._results, acquired.step
        began_s = monotonic()
        kept = self.keep_if_conclusive(acquired, began_s)
        if kept or (first := acquired.first) is None:
            return
        acquired.wall_s += monotonic() - began_s
        with self._on_bench(acquired):
            second = None
            if first.needs_repeat(results.failed_channels()) and not results.has_shared_fault():
                with rig.settling_longer():
                    repeat = _marked(step.acquire_again(rig), "repeat")
                acquired.captures += repeat
                second = results.attempt(acquired.label, step, repeat)
            result = results.combine(step, first, second)
            evidence = _marked(step.gather_evidence(rig, result.rows), "evidence")
        if acquired.error:
            self._record_failure(acquired, acquired.error)
        else:
            self._keep(acquired, result, evidence)

    def keep_if_conclusive(self, acquired: AcquiredStep, began_s: float | None = None) -> bool:
        """Analyse a step, and keep it unless something is in doubt. This never uses the bench.

        With `began_s`, the run has been waiting since then, which counts as the step's wall time.
        """
        if acquired.error:
            self._record_failure(acquired, acquired.error)
            return True
        if acquired.first is None:
            acquired.first = self._results.attempt(acquired.label, acquired.step, acquired.captures)
        if acquired.first.anomalies or any(map(is_suspect, acquired.first.rows)):
            return False
        acquired.wall_s += 0.0 if began_s is None else monotonic() - began_s
        self._keep(acquired, self._results.combine(acquired.step, acquired.first, None), [])
        return True

    def keep_unconfirmed(self, acquired: AcquiredStep) -> None:
        """Keep a step's first attempt, in a run that has ended before it could be repeated."""
        if not self.keep_if_conclusive(acquired) and acquired.first:
            self._keep(acquired, self._results.combine(acquired.step, acquired.first, None), [])

    def confirm_failures(self, first: int = 0) -> None:
        """Check the bench again if a measurement from `first` on failed, and raise its fault.

        A board whose failure no bench could cause fails whatever the check finds.
        """
        results = self._results
        if results.has_shared_fault() or not results.failed_since(first):
            return
        if fault := rig_fault(self._rig):
            if not results.withdraw_failures():
                raise RigError(fault)
            results.warnings.append(f"the bench failed its check after the run: {fault}")

    def require_no_reset(self) -> None:
        """Raise the error for a reset that no step noticed, as of a unit that none used again."""
        if found := find_reset(self._rig):
            raise found

    def _restarts(self) -> int:
        return sum(unit.restarts for unit in self._rig.resources.drivers.values())

    def _advance_clock(self) -> float:
        before_s, self._last_s = self._last_s, self._rig.clock_s()
        earlier, self._known_restarts = self._known_restarts, self._restarts()
        if self._last_s >= before_s:
            return round(self._last_s - before_s, 6)
        self._began_s -= before_s  # The clock began again at 0.
        if self._known_restarts == earlier:
            raise explain_restart(self._rig, Reset(self._rig.resources.units[0].serial))
        return self._last_s

    @contextlib.contextmanager
    def _on_bench(self, acquired: AcquiredStep) -> Iterator[None]:
        """Add the block's time to the step, and note an exception that is not the rig's failure."""
        began_s = monotonic()
        with self._noting_error(acquired):
            yield
        with self._noting_error(acquired):
            acquired.signal_s += self._advance_clock()
        acquired.wall_s += monotonic() - began_s

    @contextlib.contextmanager
    def _noting_error(self, acquired: AcquiredStep) -> Iterator[None]:
        try:
            with attributing_resets(self._rig):
                yield
        except Exception as error:
            if isinstance(error, RigError) and not isinstance(error, Unsupported):
                raise
            if isinstance(acquired.error, DeviceResetError):  # The unit has not recovered from it.
                raise acquired.error from None
            acquired.error = error

    def _execute_continuous(self, acquired: AcquiredStep) -> Exception | None:
        """Run a step that deals with resets itself, and keep what it found however it ends."""
        results, label, step = self._results, acquired.label, acquired.step
        began_s, error = monotonic(), None
        try:
            with attributing_resets(self._rig):  # for one just before or after its streams
                for capture in step.acquire(self._rig):
                    acquired.captures = [capture]
                    if self._save:
                        self._save(len(results.steps) + 1, label, step, acquired.captures)
        except Exception as raised:
            if isinstance(raised, RigError) and not isinstance(raised, Unsupported):
                raise
            error = raised
        finally:
            acquired.signal_s = acquired.wall_s = monotonic() - began_s
            if acquired.captures:
                self.keep_unconfirmed(acquired)
        if error and not acquired.captures:
            self._record_failure(acquired, error)
        elif isinstance(error, DeviceError):
            results.add_device_failure(label, error)
        total_s = self.signal_seconds + acquired.signal_s
        with contextlib.suppress(LinkError):  # The step has failed a unit that is gone.
            self._last_s = self._rig.clock_s()
        self._began_s, self._known_restarts = self._last_s - total_s, self._restarts()
        return error

    def _keep(self, acquired: AcquiredStep, result: Attempt, evidence: list[Capture]) -> None:
        results, label, step = self._results, acquired.label, acquired.step
        if self._save:
            self._save(len(results.steps) + 1, label, step, acquired.captures + evidence)
        times_s = round(acquired.signal_s, 6), round(acquired.wall_s, 3)
        results.keep(label, step, result, evidence, *times_s)

    def _record_failure(self, acquired: AcquiredStep, error: Exception) -> None:
        label, step = acquired.label, acquired.step
        if isinstance(error, NotNeeded):
            step = step.model_copy(update={"required": False})
        if isinstance(error, DeviceError):
            self._results.add_device_failure(label, error)
        ours = isinstance(error, Unsupported | DeviceError | InputError)
        # Half a step may have seen a fault, so it cannot be skipped as optional.
        skipped = isinstance(error, Unsupported) and not acquired.captures
        reason = str(error) if ours else format_exception(error)
        self._results.add_unfinished(label, step, "skipped" if skipped else "error", reason)


def _marked(captures: Iterable[Capture], purpose: str) -> list[Capture]:
    return [capture.model_copy(update={"purpose": purpose}) for capture in captures]
