"""Keeps number crunching from making the emulated links late on a busy host."""

import atexit
import contextlib
import gc
import os
import sys
import threading

NICENESS = 5  # Much more, and any other program on the machine would starve the workers.
GIL_SWITCH_S = 0.0005  # How long a worker may keep the thread that moves traffic waiting.
YOUNG_OBJECTS = 20_000  # New objects between two garbage collections. Python's default is 700.


def yield_to_links() -> None:
    """Lowers the calling thread's priority. Only Linux has priorities for single threads."""
    if sys.platform == "linux":
        thread = threading.get_native_id()
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, thread) + NICENESS)


def use_one_math_thread() -> None:
    """Keeps numpy from starting threads, whose CPU time no worker would count. Call it before importing numpy."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[name] = "1"


def collect_garbage_seldom() -> None:
    """Speeds up a program's start, much of which the collector spends on newly imported libraries. Call it first."""
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # Skips the last collection: the system frees the memory anyway.
