"""One worker thread a core, fed first in, first out. Its core decides where a job is computed."""

import queue
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Generic, TypeVar

from onboard.drivers.boards.board import BoardDriver, Core
from protocol.base import plugins
from protocol.base.errors import InputError
from protocol.base.priority import yield_to_links

T = TypeVar("T")

JOIN_TIMEOUT_S = 2.0
WARM_UP_TIMEOUT_S = 20.0


def check_plugins(named: Mapping[plugins.Kind, str], digests: Mapping[str, str]) -> None:
    """Refuses work unless this agent was started with the very code that the ground has."""
    try:
        plugins.check(named, digests, "its file differs from the ground's")
    except InputError as error:
        raise InputError(f"{error}. A board gets its plug-ins from smec deploy") from error


class Workers(Generic[T]):
    """`wake` is called, from a worker's thread, whenever there is a result to collect."""

    def __init__(self, board: BoardDriver, cores: int, wake: Callable[[], None]) -> None:
        self._board, self._cores, self._wake = board, cores, wake
        self._jobs: queue.SimpleQueue[Callable[[int, Core], T] | None] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[T | Exception] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self.stopping = threading.Event()

    def start(self, warm_up: Callable[[Core], object] = lambda _: None) -> None:
        """Most satellites only relay, so threads are made when first needed. Returns when each has warmed up."""
        indices, warm = range(len(self._threads), self._cores), threading.Semaphore(0)
        for index in indices:
            self._threads.append(threading.Thread(target=self._work, args=(index, warm_up, warm), daemon=True))
            self._threads[-1].start()
        deadline_s = time.monotonic() + WARM_UP_TIMEOUT_S
        for _ in indices:
            warm.acquire(timeout=max(deadline_s - time.monotonic(), 0))

    def submit(self, job: Callable[[int, Core], T]) -> None:
        """The job is called with the worker's number and its core."""
        self.start()
        self._jobs.put(job)

    def results(self) -> list[T]:
        """Raises whatever stopped a worker, or holds it up for good."""
        if error := plugins.hung_call():
            raise error
        results = []
        while not self._results.empty():
            result = self._results.get()
            if isinstance(result, Exception):
                raise result
            results.append(result)
        return results

    def stop(self) -> None:
        """Jobs that have not begun are dropped."""
        self.stopping.set()
        plugins.abandon_calls()
        for _ in self._threads:
            self._jobs.put(None)

    def join(self) -> None:
        deadline_s = time.monotonic() + JOIN_TIMEOUT_S
        for thread in self._threads:
            thread.join(max(deadline_s - time.monotonic(), 0))

    def _work(self, index: int, warm_up: Callable[[Core], object], warm: threading.Semaphore) -> None:
        yield_to_links()
        is_warm = False
        try:
            with closing(self._board.core(index)) as core:
                warm_up(core)
                is_warm = True
                warm.release()
                while (job := self._jobs.get()) and not self.stopping.is_set():
                    self._report(job(index, core))
        except Exception as error:
            self._report(error)
        finally:
            if not is_warm:  # Only now, so that `start` returns with the error there to be collected.
                warm.release()

    def _report(self, result: T | Exception) -> None:
        self._results.put(result)
        self._wake()
