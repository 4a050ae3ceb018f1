"""What a job costs the thread that runs it."""

import contextlib
import time
from collections.abc import Callable
from typing import TypeVar

from onboard.drivers.timing.cycles import Counter, events_between

T = TypeVar("T")


class Stopwatch:
    """Times jobs in the one thread that makes, uses and closes it. With `counted`, it also counts their cycles."""

    def __init__(self, counted: bool) -> None:
        self._counter: Counter | None = None
        if counted:
            with contextlib.suppress(OSError):
                self._counter = Counter()

    def time(self, job: Callable[[], T]) -> tuple[T, float, float | None]:
        """The job's result, its CPU seconds, and its cycles or None if they were not counted."""
        count = self._counter.read() if self._counter else None
        started_s = time.thread_time()
        result = job()
        cpu_s = time.thread_time() - started_s
        if self._counter and count:
            return result, cpu_s, events_between(count, self._counter.read())
        return result, cpu_s, None

    def close(self) -> None:
        if self._counter:
            self._counter.close()
            self._counter = None
