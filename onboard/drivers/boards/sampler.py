"""Reads the meter and the CPU's health in the background."""

import logging
import random
import threading
import time
from collections import deque
from collections.abc import Callable

from onboard.drivers.clock.health import CpuHealth
from onboard.drivers.meters import Meter
from protocol.base.plugins import PluginError
from protocol.messages.hardware import Reading

log = logging.getLogger(__name__)

HEALTH_PERIOD_S = 1.0
MOST_READINGS = 30_000  # Ten minutes at the fastest rate. If nobody collects them, the oldest become a gap.
JOIN_TIMEOUT_S = 1.0
JITTER = 0.5  # Of the period, either way. At a fixed period that divides the slot, every frame is seen at one phase.


def next_due_s(due_s: float, now_s: float, period_s: float, jitter: float, rng: random.Random) -> float:
    """When to read next. Random steps add up, so the readings drift against the frames but keep their mean rate."""
    return max(due_s + period_s * (1 + rng.uniform(-jitter, jitter)), now_s + period_s / 4)


class Sampler:
    """Reads power and CPU health on separate threads, because asking the firmware for health is slow.

    Each health check is attached to the next power reading.
    """

    def __init__(self, meter: Meter | None, check: Callable[[], CpuHealth], now: Callable[[], float]) -> None:
        self._meter, self._check, self._now = meter, check, now
        self._readings: deque[Reading] = deque(maxlen=MOST_READINGS)
        self._health: deque[CpuHealth] = deque()
        self._failures: list[PluginError] = []
        self._stopping = threading.Event()
        tasks = [(self._read_health, HEALTH_PERIOD_S, 0.0)]
        if meter:
            tasks.append((lambda: self._read_power(meter), meter.poll_s, JITTER))
        self._threads = [threading.Thread(target=self._repeat, args=task, daemon=True) for task in tasks]
        for thread in self._threads:
            thread.start()

    def _repeat(self, task: Callable[[], None], period_s: float, jitter: float) -> None:
        due_s, has_failed, rng = time.monotonic(), False, random.Random()
        while not self._stopping.wait(due_s - time.monotonic()):
            try:
                task()
            except PluginError as error:
                self._failures.append(error)
                return
            except Exception:
                if not has_failed:
                    log.exception("a reading failed and is missing")
                has_failed = True
            due_s = next_due_s(due_s, time.monotonic(), period_s, jitter, rng)

    def _read_power(self, meter: Meter) -> None:
        time_s, power_w = meter.sample(self._now)
        health = self._health.popleft() if self._health else CpuHealth()
        self._readings.append(Reading(time_s=time_s, power_w=power_w, **health))

    def _read_health(self) -> None:
        health = self._check()
        if self._meter:
            self._health.append(health)
        else:
            self._readings.append(Reading(time_s=self._now(), **health))

    def take(self) -> list[Reading]:
        """The readings since the last call. If a plug-in meter has failed, it raises that error once."""
        if self._failures and not self._stopping.is_set():
            raise self._failures.pop()
        return [self._readings.popleft() for _ in range(len(self._readings))]

    def stop(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join(JOIN_TIMEOUT_S)
