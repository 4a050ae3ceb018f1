"""What the ground reaches the world through. `REAL` is a bench's; a simulation makes its own."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from ground.station.addresses import look_up
from ground.station.verifier import Inspect, decode_and_score
from protocol.base.priority import yield_to_links
from protocol.transport.keys import KeyPair
from protocol.transport.ports import Clock, SystemClock, Transport
from protocol.transport.zeromq import SocketTransport

T = TypeVar("T")


@dataclass(frozen=True)
class GroundPorts:
    """The executors take slow work off the station's loop: verifying strips, planning again, and looking up names."""

    clock: Clock
    open_transport: Callable[[KeyPair], Transport]
    open_verifying: Callable[[], Executor]
    planning: Executor
    inspect: Inspect
    resolving: Executor
    resolve: Callable[[str], str]


class StartedBy(Executor):
    """Hands each job to `start`, which decides where and when it is done. Nothing waits for the jobs."""

    def __init__(self, start: Callable[[Callable[[], None]], object]) -> None:
        self._start = start

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future: Future[T] = Future()

        def work() -> None:
            try:
                future.set_result(fn(*args, **kwargs))
            except Exception as error:
                future.set_exception(error)

        self._start(work)
        return future


def _on_its_own_thread(work: Callable[[], None]) -> None:
    """Runs the job on a daemon thread, so that a slow one never holds up the end of a run."""
    threading.Thread(target=work, daemon=True).start()


REAL = GroundPorts(
    clock=SystemClock(),
    open_transport=SocketTransport,
    open_verifying=lambda: ThreadPoolExecutor(min(os.cpu_count() or 1, 4), initializer=yield_to_links),
    planning=StartedBy(_on_its_own_thread),
    inspect=decode_and_score,
    resolving=StartedBy(_on_its_own_thread),
    resolve=look_up,
)
