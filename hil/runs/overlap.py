"""Analysing the steps of a run while the bench works on later ones."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from wbsn.errors import RigError
from wbsn.hil.runs.executor import AcquiredStep, StepExecutor
from wbsn.hil.steps import Step


class OverlappedSteps:
    """Acquires every step in turn, and analyses them in the same order on another thread.

    The analysis pauses at the first step that is in doubt, which is repeated after the last one.
    What the bench does therefore never depends on how fast the analysis is.
    """

    def __init__(self, executor: StepExecutor) -> None:
        self._executor = executor
        self._thread = ThreadPoolExecutor(1, "wbsn-analysis")
        self._analyses: list[Future[None]] = []
        self._waiting: deque[AcquiredStep] = deque()  # acquired and not yet kept
        self._paused = False

    def acquire(self, label: str, step: Step) -> None:
        self._waiting.append(self._executor.acquire(label, step))
        self._analyses.append(self._thread.submit(self._analyse_next))

    def next_in_doubt(self) -> str | None:
        """Wait for the analysis, and return the label of the first step that it did not keep."""
        while self._analyses:
            self._analyses.pop(0).result()
        return self._waiting[0].label if self._waiting else None

    def complete_next(self) -> None:
        self._executor.complete(self._waiting[0])
        self._waiting.popleft()

    def close(self) -> None:
        """Keep whatever was acquired, even if the run has ended early."""
        self._thread.shutdown()
        with suppress(RigError):  # the disk is full, and the record matters more than the captures
            while self._waiting:
                self._executor.keep_unconfirmed(self._waiting.popleft())

    def _analyse_next(self) -> None:
        if not self._paused:
            self._paused = True  # an exception leaves it paused too
            if self._executor.keep_if_conclusive(self._waiting[0]):
                self._waiting.popleft()
                self._paused = False
