"""A host whose clocks are left alone: a job runs at full speed, and its cycles say how long the planned clock takes.

The top clock is the scenario's `max_frequency_ghz`. The lowest is a sixteenth of it, and a planned clock under that
runs at the lowest. Workers that compute at once disturb each other, so they take turns wherever results are held long
enough for that.
"""

import platform
import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from onboard.drivers.boards.board import DEFAULT_PACING, Pacing
from onboard.drivers.system import host
from onboard.drivers.timing.cycles import COUNTER_METHOD, counter_problem
from onboard.drivers.timing.stopwatch import Stopwatch
from protocol.base.errors import HardwareError
from protocol.messages.hardware import BoardInfo, Reading, Work
from protocol.plan.levels import paced_frequency_hz, takes_turns

T = TypeVar("T")

ASSUMED_HZ = 2.5e9  # For a host that neither counts cycles nor reports a clock.
MOST_CORRECTION = 2.0  # A host that is further than this from its calibrated speed has not merely drifted.


class _CoreSettings(NamedTuple):
    """What the cores of an acquired board have in common."""

    cores: int
    top_hz: float
    pacing: Pacing
    turn: threading.Lock


class PacedCore:
    def __init__(self, shared: _CoreSettings, has_counter: bool, host_hz: float) -> None:
        self._cores, self._top_hz, self._pacing, self._turn = shared
        self._stopwatch, self._has_counter, self._host_hz = Stopwatch(has_counter), has_counter, host_hz
        self._with_host_speed(lambda: None)  # The first reading takes long, and would make the first job late.

    def rehearse(self, job: Callable[[], object]) -> None:
        job()

    def run(self, job: Callable[[], T], frequency_hz: float) -> tuple[T, Work]:
        applied_hz = paced_frequency_hz(frequency_hz, self._top_hz)
        stretch = self._pacing.hold_factor * (self._top_hz if self._pacing.core_is_top_clock else self._host_hz)
        with self._turn if takes_turns(stretch / applied_hz, self._cores) else nullcontext():
            (result, cpu_s, counted), speed = self._with_host_speed(partial(self._stopwatch.time, job))
        correction = self._correction(speed)
        cycles = correction * (cpu_s * self._host_hz if counted is None else counted)
        busy_s = (correction * cpu_s * self._top_hz if self._pacing.core_is_top_clock else cycles) / applied_hz
        # With a counter the cycles are labelled measured, so an estimate must not stand in for a count that failed.
        reported = None if self._has_counter and counted is None else cycles
        return result, Work(
            requested_hz=frequency_hz,
            applied_hz=applied_hz,
            cpu_s=cpu_s,
            busy_s=busy_s,
            cycles=reported,
            host_speed=speed,
        )

    def _with_host_speed(self, timed: Callable[[], T]) -> tuple[T, float | None]:
        """A calibration and the runs from its profile must go the same way here, or their jobs meet other caches."""
        from onboard.drivers.timing import host_speed  # It needs numpy, which a mere relay does without.

        if self._pacing.host_speed or (self._pacing.is_calibrating and not self._has_counter):
            return host_speed.reader_for(self._pacing.image_bits)(timed)
        host_speed.slowness(host_speed.LIGHT)  # Warms the core, or a longer hold would make the next job dearer.
        return timed(), None

    def _correction(self, speed: float | None) -> float:
        """The factor that converts a job's cost to its cost at the host's calibrated speed."""
        if not (speed and self._pacing.host_speed):
            return 1.0
        return min(max(speed / self._pacing.host_speed, 1 / MOST_CORRECTION), MOST_CORRECTION)

    def close(self) -> None:
        self._stopwatch.close()


class PacedBoard:
    """Emulates a board's clock on any host. One cycle of the host counts as one of the board. It has no meter."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._acquired: _CoreSettings | None = None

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
            method = f"CPU time x an assumed {ASSUMED_HZ / 1e9:g} GHz: no clock is reported ({self._counter_problem})"
        return BoardInfo(
            host_id=host.host_id(self._root),
            model=host.model(self._root),
            machine=platform.machine(),
            cores=len(host.usable_cpus()),
            frequency_control="emulated",
            cycles_method=method,
            cycles_label="measured" if self._counter_problem is None else "estimated",
        )

    def recover(self) -> None:
        pass

    def acquire(self, cores: int, top_hz: float, pacing: Pacing = DEFAULT_PACING) -> None:
        self._acquired = _CoreSettings(cores, top_hz, pacing, threading.Lock())

    def _settings(self) -> _CoreSettings:
        if self._acquired is None:
            raise HardwareError("the board has not been acquired")
        return self._acquired

    def set_frequency(self, frequency_hz: float) -> float:
        return paced_frequency_hz(frequency_hz, self._settings().top_hz)

    def core(self, index: int) -> PacedCore:
        return PacedCore(self._settings(), self._counter_problem is None, self._host_hz or ASSUMED_HZ)

    def usage(self) -> tuple[float, int]:
        return 0.0, 0

    def readings(self) -> list[Reading]:
        return []

    def release(self) -> None:
        pass
