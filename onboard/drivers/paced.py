"""A host whose clocks are left alone: work is done at full speed, then waited out. It has no meter."""

import platform
import threading
import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from onboard.drivers import host
from onboard.drivers.cycles import COUNTER_METHOD, counter_problem
from onboard.drivers.stopwatch import Stopwatch
from protocol.errors import HardwareError
from protocol.hardware import BoardInfo, Reading, Work
from protocol.levels import paced_frequency_hz

T = TypeVar("T")


class PacedCore:
    def __init__(self, top_hz: float, stopwatch: Stopwatch, host_hz: float | None, released: threading.Event) -> None:
        self._top_hz, self._stopwatch, self._host_hz, self._released = top_hz, stopwatch, host_hz, released

    def run(self, job: Callable[[], T], frequency_hz: float) -> tuple[T, Work]:
        started_s = time.monotonic()
        result, cpu_s, cycles = self._stopwatch.time(job, self._host_hz)
        applied_hz = paced_frequency_hz(frequency_hz, self._top_hz)
        busy_s = cpu_s * self._top_hz / applied_hz
        self._released.wait(started_s + busy_s - time.monotonic())
        return result, Work(requested_hz=frequency_hz, applied_hz=applied_hz, cpu_s=cpu_s, busy_s=busy_s, cycles=cycles)

    def close(self) -> None:
        self._stopwatch.close()


class PacedBoard:
    """One host core at full speed stands for one satellite core at its top clock."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._top_hz: float | None = None
        self._released = threading.Event()

    @cached_property
    def _counter_problem(self) -> str | None:
        return counter_problem()

    @cached_property
    def _host_hz(self) -> float | None:
        return host.reported_clock_hz()

    def describe(self) -> BoardInfo:
        if self._counter_problem is None:
            method = COUNTER_METHOD
        elif self._host_hz:
            method = f"CPU time x the {self._host_hz / 1e9:.3f} GHz that the host reports ({self._counter_problem})"
        else:
            method = f"none: the host reports no clock ({self._counter_problem})"
        return BoardInfo(
            host_id=host.host_id(self._root),
            model=host.model(self._root),
            machine=platform.machine(),
            cores=len(host.usable_cpus()),
            frequency_control="emulated",
            cycles_method=method,
            cycles_label="measured",
        )

    def acquire(self, cores: int, top_hz: float) -> None:
        self.release()
        self._top_hz, self._released = top_hz, threading.Event()

    def _top(self) -> float:
        if self._top_hz is None:
            raise HardwareError("the board has not been acquired")
        return self._top_hz

    def set_frequency(self, frequency_hz: float) -> float:
        return paced_frequency_hz(frequency_hz, self._top())

    def core(self, index: int) -> PacedCore:
        return PacedCore(self._top(), Stopwatch(self._counter_problem is None), self._host_hz, self._released)

    def readings(self) -> list[Reading]:
        return []

    def release(self) -> None:
        self._released.set()
