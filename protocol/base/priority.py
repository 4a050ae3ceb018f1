"""Keeps number crunching from making the emulated links late on a busy host."""

import atexit
import contextlib
import gc
import os
import sys
import threading

NICENESS = 5  # Much more, and any other program on the machine would starve the workers.
GIL_SWITCH_S = 0.0005  # How long a worker may keep the thread that moves traffic waiting.
YOUNG_OBJECTS = 20_000  # Python collects after 700.


def yield_to_links() -> None:
    """Lowers the calling thread's priority. Only Linux has priorities for single threads."""
    if sys.platform == "linux":
        thread = threading.get_native_id()
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, thread) + NICENESS)


def use_one_math_thread() -> None:
    """Call before numpy is imported. Its own threads would spend CPU time that no worker's clock counts."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[name] = "1"


def collect_garbage_seldom() -> None:
    """Call first in a program. The collector's passes over freshly imported libraries are much of a command's time."""
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # The system takes the memory back at once.
