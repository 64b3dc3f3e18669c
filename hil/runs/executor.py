"""The step executor, which `wbsn run` and the pytest plugin share."""

import contextlib
from collections.abc import Callable, Iterable, Sequence

from wbsn.errors import DeviceError, DeviceResetError, InputError, RigError
from wbsn.hil.instruments.interfaces import Unsupported
from wbsn.hil.plans import format_exception
from wbsn.hil.rig import Rig
from wbsn.hil.rig.captures import Capture
from wbsn.hil.rig.self_check import rig_fault
from wbsn.hil.runs.collector import ResultCollector
from wbsn.hil.steps import Step

_STEADY = 0.05  # of a rail's voltage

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

        A step whose result is in doubt is repeated once, with longer settling.
        Only a failure of the rig is raised, since no later step could be trusted.
        """
        rig, results = self._rig, self._results
        captures: list[Capture] = []
        try:
            captures.extend(step.acquire(rig))
            first, second = results.attempt(label, step, captures), None
            if first.needs_repeat(results.failed_channels()) and not results.has_shared_fault():
                with rig.settling_longer():
                    repeat = _marked(step.acquire_again(rig), "repeat")
                captures += repeat
                second = results.attempt(label, step, repeat)
            result = results.combine(step, first, second)
            evidence = _marked(step.gather_evidence(rig, result.rows), "evidence")
        except Exception as error:
            if isinstance(error, RigError) and not isinstance(error, Unsupported):
                raise
            self._record_failure(label, step, error, started=bool(captures))
            self._advance_clock()
            return error
        seconds = self._advance_clock()
        if self._save:
            self._save(len(results.steps) + 1, label, step, captures + evidence)
        results.keep(label, step, result, evidence, seconds)
        return None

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

    def _advance_clock(self) -> float:
        before_s, self._last_s = self._last_s, self._rig.clock_s()
        if self._last_s < before_s:
            self._last_s = before_s
            raise explain_restart(self._rig)
        return round(self._last_s - before_s, 6)

    def _record_failure(self, label: str, step: Step, error: Exception, started: bool) -> None:
        if isinstance(error, DeviceError):
            self._results.add_device_failure(label, error)
        ours = isinstance(error, Unsupported | DeviceError | InputError)
        # Half a step may have seen a fault, so it cannot be skipped as optional.
        skipped = isinstance(error, Unsupported) and not started
        reason = str(error) if ours else format_exception(error)
        self._results.add_unfinished(label, step, "skipped" if skipped else "error", reason)


def explain_restart(rig: Rig) -> DeviceResetError | RigError:
    """Return the error for a unit that restarted: its own, unless its supply is not steady."""
    entry, supply = rig.bench.supply, rig.resources.supply
    for rail in entry.rails if entry and supply else ():
        assert supply
        if abs((volts := supply.volts(rail.channel).value) / rail.volts - 1) > _STEADY:
            return RigError(
                f"the unit restarted, and channel {rail.channel} of the supply gives {volts:.2f} V "
                f"for {rail.volts:g} V. Check the supply and its current limit."
            )
    return DeviceResetError(
        "the unit restarted during the test with its supply steady: suspect its watchdog, "
        "its regulator or its battery contacts"
    )


def _marked(captures: Iterable[Capture], purpose: str) -> list[Capture]:
    return [capture.model_copy(update={"purpose": purpose}) for capture in captures]
