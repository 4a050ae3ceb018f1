"""How fast the host is at this moment, so that virtual and paced cores need not follow its drift."""

import time

import numpy as np

PRODUCTS = 6
STANDARD_S = 0.0004  # What they take on the standard host, which is about a core of a shared AMD EPYC.
FARTHEST = 4.0

_SQUARE = np.full((24, 24), 0.5, np.float32)
_ROWS = np.full((24, 2000), 0.5, np.float32)


def host_speed() -> float:
    """Over the standard host's. It times matrix products like those that are half of the codec's work."""
    result = _SQUARE @ _ROWS  # Untimed, to fill the cache.
    started_s = time.thread_time()
    for _ in range(PRODUCTS):
        np.matmul(_SQUARE, _ROWS, out=result)
    taken_s = time.thread_time() - started_s
    return min(max(STANDARD_S / taken_s, 1 / FARTHEST), FARTHEST) if taken_s else 1.0  # Some clocks tick too rarely.
