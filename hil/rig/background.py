"""Work with an instrument that is done while the device under test is capturing."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

T = TypeVar("T")


class BackgroundTask(Generic[T]):
    """A task that runs during the next capture that is long enough. A step reads its result."""

    def __init__(self, task: Callable[[], T], least_s: float) -> None:
        self._task, self._least_s = task, least_s
        self.outcome: Future[T] = Future()

    def fits(self, seconds: float) -> bool:
        return not self.outcome.done() and seconds >= self._least_s

    def run(self) -> None:
        """Run the task. Any error is stored, and is raised in the step that scheduled it."""
        try:
            self.outcome.set_result(self._task())
        except Exception as error:
            self.outcome.set_exception(error)
