"""Measures the host's speed around a job, so that paced and virtual cores can be corrected for its drift.

A shared machine's speed wanders by a third within seconds, and a core that has slept takes about a fifth longer over
its next strip. So in a run with a profile, a paced job's cycles are scaled to what they would have been at the
calibration's mean reading, by a factor of at most 2 either way, and are labelled `estimated`. The correction comes from
a fixed job, the *yardstick*, and not from the prediction, which can therefore still be wrong. CPU times are not scaled.
Runs without a profile are not corrected, nor are those from a profile of release 0.1.0, whose yardstick was another.

The yardstick is the codec itself, at a fixed step, since no other work feels a neighbour's use of the core and of the
caches in the same way. It has to resemble a strip: a picture that fits the core's own cache, or that the processor has
just seen, slows down by some per cent more than a strip does when the host is busy. A run keeps its host busier than a
calibration, so that would bias every prediction.
"""

import itertools
import threading
import time
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np

from protocol import codec
from protocol.codec.header import Array

T = TypeVar("T")

FARTHEST = 4.0
STEP = 8.0
WARMING_ROWS, WARMING_RATIO = 128, 16.0
SHIFTS = 8  # A block's side. A picture that is shifted by less has other coefficients.
ROUGH_PASSES = 5
LONG_JOB_S = 0.05


class Yardstick(NamedTuple):
    """`standard_s` is what it takes on the standard host, whose speed the virtual boards are scaled from."""

    rows: int
    columns: int
    standard_s: float


LIKE_A_STRIP = Yardstick(270, 960, 0.00096)
LIGHT = Yardstick(64, 512, 0.00015)


class _ThreadEncoder(threading.local):
    def __init__(self) -> None:
        self.encoder = codec.Encoder("zstd", None, 8)


_this_thread = _ThreadEncoder()
_passes = itertools.count()


@cache
def _terrain(rows: int, columns: int) -> Array:
    wandering = np.random.default_rng(0).integers(-6, 7, (rows, columns, 3)).cumsum(axis=1)
    terrain: Array = np.clip(128 + wandering, 0, 255).astype(np.uint8)
    return terrain


def _unseen_picture() -> Array:
    rows, columns, _ = LIKE_A_STRIP
    top, left = divmod(next(_passes) % SHIFTS**2, SHIFTS)
    return np.array(_terrain(rows + SHIFTS, columns + SHIFTS)[top : top + rows, left : left + columns])


def slowness(yardstick: Yardstick) -> float:
    """The CPU time that the yardstick takes now, over its standard time."""
    picture = _unseen_picture() if yardstick is LIKE_A_STRIP else _terrain(yardstick.rows, yardstick.columns)
    started_s = time.thread_time()
    _this_thread.encoder.encode_at_step(picture, STEP)
    return (time.thread_time() - started_s) / yardstick.standard_s


def reader_for(image_bits: int) -> Callable[[Callable[[], T]], tuple[T, float]]:
    """Strips of an image that is smaller than the large picture are not like it, and would be swamped by its cost."""
    rows, columns, _ = LIKE_A_STRIP
    return with_host_speed if image_bits >= rows * columns * 3 * 8 else with_rough_host_speed


def with_host_speed(job: Callable[[], T]) -> tuple[T, float]:
    """The job's result, and the host's speed during the job as a multiple of the standard host's.

    It costs about as much as three strips of a megabyte: an untimed pass to warm the core, and a reading on each side.
    """
    codec.encode(_unseen_picture()[:WARMING_ROWS], WARMING_RATIO)
    before = slowness(LIKE_A_STRIP)
    result = job()
    return result, _speed((before + slowness(LIKE_A_STRIP)) / 2)


def with_rough_host_speed(job: Callable[[], T]) -> tuple[T, float]:
    """As `with_host_speed`, in a third of the time: for small images, and for virtual cores, which have none to spare.

    The quickest of five light passes counts, since after a sleep the second still takes a third longer than the fifth.
    Only a long job is followed by a second reading.
    """
    found, started_s = _settled(), time.thread_time()
    result = job()
    if time.thread_time() - started_s > LONG_JOB_S:
        found = (found + _settled()) / 2
    return result, _speed(found)


def _settled() -> float:
    return min(slowness(LIGHT) for _ in range(ROUGH_PASSES))


def _speed(found: float) -> float:
    return min(max(1 / found, 1 / FARTHEST), FARTHEST) if found else 1.0  # Some clocks tick too rarely.
