"""The cores of a virtual board. A job runs on the host, and then takes as long as the board's real clock demands.

The board's physics run in another process. In VIRTUAL_FOLDER it publishes each policy's real clock, and is told when
each core was busy.

A job costs its CPU time, scaled to a standard host, x an assumed number of cycles a second. Its core is busy for those
cycles however late the host runs it, so an overloaded host lengthens a run but adds no busy time. Only compression
draws power above idle.
"""

import os
import struct
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TypeVar

from onboard.drivers.boards.board import VIRTUAL_FOLDER
from onboard.drivers.system import sysfs
from protocol.base.errors import HardwareError
from protocol.plan.levels import takes_turns

T = TypeVar("T")

SPEED_FILE = "cycles_per_host_second"
WORK_FILE = "work"
WORK_RECORD = struct.Struct("=Idd")  # A CPU, its clock in hertz, and the seconds that it was busy.
STEP_S = 0.01


def clock_file(policy: str) -> str:
    return f"{policy}_real_khz"


class _Job:
    """One job's progress on a simulated core, which never runs ahead of the host or faster than its own clock."""

    def __init__(self, folder: Path, cpu: int, policy: str, speed: float) -> None:
        """`speed` is the cycles in a second of the host's CPU time, as far as it is known before the job."""
        self._work, self._clock, self._cpu, self._speed = folder / WORK_FILE, folder / clock_file(policy), cpu, speed
        self._lock = threading.Lock()
        has_clock = hasattr(time, "pthread_getcpuclockid")
        self._thread_clock = time.pthread_getcpuclockid(threading.get_ident()) if has_clock else None
        self._started_s, self._cpu_before_s = time.monotonic(), 0.0
        self._is_computed = False
        self.cpu_s = self.busy_s = self.cycles = 0.0

    def begin_computing(self) -> None:
        self._cpu_before_s = time.thread_time()

    def finish_computing(self) -> None:
        with self._lock:
            self.cpu_s, self._is_computed = time.thread_time() - self._cpu_before_s, True

    def revalue(self, speed: float) -> None:
        with self._lock:
            self._speed = speed

    def advance(self, at_once: bool = False) -> float:
        """Moves the core on to the present. Returns the seconds that it still needs for the work computed so far."""
        with self._lock:
            if not self._is_computed and self._thread_clock is not None:
                self.cpu_s = time.clock_gettime(self._thread_clock) - self._cpu_before_s
            if not (khz := sysfs.read_int(self._clock)):
                raise HardwareError(f"the virtual board has gone: cannot read {self._clock}")
            needed_s = (self.cpu_s * self._speed - self.cycles) / (khz * 1e3)
            spent_s = needed_s if at_once else min(needed_s, time.monotonic() - self._started_s - self.busy_s)
            if spent_s > 0:
                self.cycles += spent_s * khz * 1e3
                self.busy_s += spent_s
                if not at_once:
                    self._report(khz * 1e3, spent_s)
            return needed_s - spent_s

    def _report(self, clock_hz: float, busy_s: float) -> None:
        descriptor = os.open(self._work, os.O_WRONLY | os.O_APPEND)
        try:
            os.write(descriptor, WORK_RECORD.pack(self._cpu, clock_hz, busy_s))
        finally:
            os.close(descriptor)


class SimulatedCores:
    """Runs jobs on a virtual board's cores. A background thread reports the progress of those still computing."""

    def __init__(self, root: Path, speed: int, cores: int) -> None:
        self._folder, self._speed, self._cores = root / VIRTUAL_FOLDER, speed, cores
        self._turn = threading.RLock()
        self._host_speed = 1.0
        self._computing: set[_Job] = set()
        self._changed = threading.Condition()
        self._released = threading.Event()
        threading.Thread(target=self._follow, daemon=True).start()

    def run(self, job: Callable[[], T], cpu: int, policy: str, clock_hz: float) -> tuple[T, float, float, float]:
        """The job's result, its CPU seconds on the host, the core's busy seconds, and its cycles."""
        from onboard.drivers.timing import host_speed  # It needs numpy, which a board that only relays does without.

        progress = _Job(self._folder, cpu, policy, self._speed * self._host_speed)
        with self._turn if takes_turns(self._speed / clock_hz, self._cores) else nullcontext():
            result, speed = host_speed.with_rough_host_speed(lambda: self._compute(job, progress))
            self._host_speed = speed
        progress.revalue(self._speed * speed)
        while (left_s := progress.advance(at_once=self._released.is_set())) > 0:
            self._released.wait(min(left_s, STEP_S))
        return result, progress.cpu_s, progress.busy_s, progress.cycles

    def _compute(self, job: Callable[[], T], progress: _Job) -> T:
        progress.begin_computing()
        with self._changed:
            self._computing.add(progress)
            self._changed.notify()
        try:
            return job()
        finally:
            progress.finish_computing()
            with self._changed:
                self._computing.remove(progress)

    def _follow(self) -> None:
        while not self._released.wait(STEP_S):
            with self._changed:
                self._changed.wait_for(lambda: self._computing or self._released.is_set())
                jobs = list(self._computing)
            try:
                for job in jobs:
                    job.advance()
            except (HardwareError, OSError):
                return  # The job's own thread meets the same error, and reports it.

    def release(self) -> None:
        self._released.set()
        with self._changed:
            self._changed.notify()
