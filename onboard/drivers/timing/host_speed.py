"""Measures the host's speed around a job, so that virtual and paced cores can be corrected for its drift.

The yardstick is the codec itself, on a small fixed picture: no other work feels a neighbour's use of the core and
of the caches in the same way. It is coded five times before the job, and the quickest counts. After a sleep or other
work, its second pass still takes a third longer than its fifth, so fewer would read a run's host as slower than a
calibration's. A long job is followed by a second reading, since the host drifts meanwhile.

A shared machine's speed wanders by a fifth within seconds, and a core that has slept takes about a fifth longer over
its next strip. So in a run with a profile, a job's cycles are scaled to what they would have been at the calibration's
mean reading, by a factor of at most 2 either way, and are labelled `estimated`. The correction comes from this fixed
job and not from the prediction, which can therefore still be wrong. CPU times are not scaled. Runs without a profile
are not corrected, nor are those from a profile of release 0.1.0, whose yardstick was another.
"""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from protocol import codec

T = TypeVar("T")

STANDARD_S = 0.00015  # What the yardstick takes on the standard host, whose speed the virtual boards are scaled from.
PASSES = 5
LONG_JOB_S = 0.05
FARTHEST = 4.0
STEP = 8.0

_WANDERING = np.random.default_rng(0).integers(-6, 7, (64, 512, 3)).cumsum(axis=1)
_PICTURE = np.clip(128 + _WANDERING, 0, 255).astype(np.uint8)


class _ThreadEncoder(threading.local):
    def __init__(self) -> None:
        self.encoder = codec.Encoder("zstd", None, 8)


_this_thread = _ThreadEncoder()


def yardstick_s() -> float:
    """The CPU time that coding the fixed picture takes now."""
    started_s = time.thread_time()
    _this_thread.encoder.encode_at_step(_PICTURE, STEP)
    return time.thread_time() - started_s


def _settled_s() -> float:
    return min(yardstick_s() for _ in range(PASSES))


def with_host_speed(job: Callable[[], T]) -> tuple[T, float]:
    """The job's result, and the host's speed during the job as a multiple of the standard host's."""
    taken_s, started_s = _settled_s(), time.thread_time()
    result = job()
    if time.thread_time() - started_s > LONG_JOB_S:
        taken_s = (taken_s + _settled_s()) / 2
    speed = STANDARD_S / taken_s if taken_s else 1.0  # Some clocks tick too rarely.
    return result, min(max(speed, 1 / FARTHEST), FARTHEST)
