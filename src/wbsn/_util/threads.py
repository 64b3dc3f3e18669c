"""Running blocking calls in parallel."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


def call_together(calls: Iterable[Callable[[], T]]) -> list[Future[T]]:
    """Run each call in its own thread, and return the futures when all have finished."""
    waiting = list(calls)
    with ThreadPoolExecutor(max(len(waiting), 1)) as threads:
        return [threads.submit(call) for call in waiting]
