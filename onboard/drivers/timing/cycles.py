"""Counts one thread's cycles with perf_event_open(2)."""

import ctypes
import errno
import os
import platform
import struct
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from protocol.messages.hardware import CounterState

HARDWARE, SOFTWARE = 0, 1
CPU_CYCLES, TASK_CLOCK = 0, 1
TIMES_ENABLED_AND_RUNNING = 3
USER_SPACE_ONLY = 1 << 5 | 1 << 6  # Leaves out the kernel and the hypervisor, as perf_event_paranoid 2 demands.
CLOSE_ON_EXEC = 8
COUNTER_METHOD = "hardware counter (perf_event_open), user space only"
LEAST_COUNTED_SHARE = 0.5
COUNTER_PROBLEMS = {
    "forbidden": "no permission for the cycle counter; set cycle_counter = true for this board, and run `smec deploy`",
    "stuck": "the cycle counter does not count",
    "absent": "no cycle counter",
}

CounterReading = tuple[int, int, int]  # Events, nanoseconds enabled, nanoseconds running.


def syscall_number(machine: str, pointer_bytes: int) -> int | None:
    """The number of perf_event_open. It depends on the pointer size, since 32-bit Pi OS boots a 64-bit kernel."""
    if machine.startswith(("aarch64", "arm")):
        return 241 if pointer_bytes == 8 else 364
    if machine in ("x86_64", "i386", "i686"):
        return 298 if pointer_bytes == 8 else 336
    return None


def events_between(before: CounterReading, after: CounterReading) -> float | None:
    """The events between two readings, scaled up if the counter was shared. None if it ran under half the time."""
    events, enabled_ns, running_ns = (late - early for early, late in zip(before, after, strict=True))
    if events <= 0 or running_ns <= 0 or running_ns < LEAST_COUNTED_SHARE * enabled_ns:
        return None
    return events * enabled_ns / running_ns


class Counter:
    """Counts the thread that made it. Raises OSError where there is no counter, or no permission."""

    def __init__(self, kind: int = HARDWARE, event: int = CPU_CYCLES) -> None:
        number = syscall_number(platform.machine(), struct.calcsize("P")) if sys.platform == "linux" else None
        if number is None:
            raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
        attributes = struct.pack("=IIQQQQQ16x", kind, 64, event, 0, 0, TIMES_ENABLED_AND_RUNNING, USER_SPACE_ONLY)
        this_thread, any_cpu, no_group = 0, -1, -1
        self._descriptor: int = ctypes.CDLL(None, use_errno=True).syscall(
            ctypes.c_long(number),
            ctypes.create_string_buffer(attributes),
            *map(ctypes.c_long, (this_thread, any_cpu, no_group, CLOSE_ON_EXEC)),
        )
        if self._descriptor < 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def read(self) -> CounterReading:
        events, enabled_ns, running_ns = struct.unpack("=QQQ", os.read(self._descriptor, 24))
        return events, enabled_ns, running_ns

    def close(self) -> None:
        os.close(self._descriptor)


def counter_state() -> "CounterState":
    try:
        counter = Counter()
    except PermissionError:
        return "forbidden"
    except OSError:
        return "absent"
    try:
        before = counter.read()
        sum(range(10_000))
        return "counting" if events_between(before, counter.read()) else "stuck"
    finally:
        counter.close()


def counter_problem() -> str | None:
    """Why cycles cannot be counted here, or None if they can."""
    return COUNTER_PROBLEMS.get(counter_state())
