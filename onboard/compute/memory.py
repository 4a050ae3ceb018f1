"""Keeps a worker's memory at hand. A page that the kernel has to supply in mid-job is charged to that job."""

import ctypes
import gc
from functools import cache

import numpy as np

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
MAPPED_BYTES = 32 * 2**20  # The highest threshold for mapping that glibc takes.
KEPT_BYTES = 64 * 2**20  # One of its heaps for a thread.
STRIPS_AT_HAND = 12  # The codec needs five at once, and the gaps that its buffers leave take as much again.
PIECE_BYTES = 2**20


@cache
def _settle() -> None:
    """Stops giving memory back, which only glibc can be told, and spares jobs a collection of all that is imported."""
    gc.freeze()
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(M_MMAP_THRESHOLD, MAPPED_BYTES)
        mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)


def touch_memory(strip_bytes: int) -> None:
    """Touches the pages that this thread's jobs will use.

    In a virtual machine, the first strip could otherwise cost five times as much.
    """
    _settle()
    size = min(STRIPS_AT_HAND * strip_bytes, KEPT_BYTES * 3 // 4)
    pieces = [np.ones(PIECE_BYTES, np.uint8) for _ in range(size // PIECE_BYTES + 1)]
    pieces.clear()
