"""The step executor, which `wbsn run` and the pytest plugin share."""

import contextlib
from collections.abc import Callable, Iterable, Sequence

from wbsn.errors import DeviceError, InputError, RigError
from wbsn.hil.instruments.interfaces import Unsupported
from wbsn.hil.plans import format_exception
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.self_check import rig_fault
from wbsn.hil.runs.collector import ResultCollector
from wbsn.hil.steps import Step

CaptureSink = Callable[[int, str, Step, Sequence[Capture]], None]  # the step's number comes first


class StepExecutor:
    """Runs steps on a rig, and gives their results to a collector."""

    def __init__(self, rig: Rig, results: ResultCollector, save: CaptureSink | None = None) -> None:
        self._rig, self._results, self._save = rig, results, save
        self._began_s = self._last_s = rig.clock_s()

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

        Only a failure of the rig is raised, since no later step could be trusted.
        """
        captures: list[Capture] = []
        failure = None
        try:
            captures.extend(step.acquire(self._rig))
        except Exception as error:
            if isinstance(error, RigError) and not isinstance(error, Unsupported):
                raise
            failure = error
            self._record_failure(label, step, error, started=bool(captures))
        before_s, self._last_s = self._last_s, self._read_clock_s(label)
        if failure is None:
            if self._save:
                self._save(len(self._results.steps) + 1, label, step, captures)
            self._results.analyse(label, step, captures, round(self._last_s - before_s, 6))
        return failure

    def confirm_failures(self, first: int = 0) -> None:
        """Check the bench again if a measurement from `first` on failed, and raise its fault."""
        if self._results.failed_since(first) and (fault := rig_fault(self._rig)):
            self._results.withdraw_failures()
            raise RigError(fault)

    def _read_clock_s(self, label: str) -> float:
        if (now_s := self._rig.clock_s()) < self._last_s:
            raise RigError(f"the unit restarted during the step {label}; check its supply")
        return now_s

    def _record_failure(self, label: str, step: Step, error: Exception, started: bool) -> None:
        if isinstance(error, DeviceError):
            self._results.add_protocol_failure(label, error)
        ours = isinstance(error, Unsupported | DeviceError | InputError)
        # Half a step may have seen a fault, so it cannot be skipped as optional.
        skipped = isinstance(error, Unsupported) and not started
        reason = str(error) if ours else format_exception(error)
        self._results.add_unfinished(label, step, "skipped" if skipped else "error", reason)
