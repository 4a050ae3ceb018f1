"""What every power meter offers."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from pathlib import Path

from onboard.drivers.system import permissions
from protocol.messages.hardware import MeterInfo

SHORTEST_INTERVAL_S = 0.02  # Sampling faster would itself show in a small board's power.
LONGEST_POLL_S = 0.1
WITHOUT_METER = 'or set meter = "none" to run without it'


class Meter(ABC):
    """A power meter. `problem` says why its readings would be missing or wrong, and how to fix that."""

    info: MeterInfo
    problem: str | None = None

    @property
    def poll_s(self) -> float:
        """The time between polls: half the meter's own interval, so that a late poll misses no update."""
        return min(max((self.info.refresh_s or self.info.interval_s) / 2, SHORTEST_INTERVAL_S), LONGEST_POLL_S)

    @abstractmethod
    def sample(self, now: Callable[[], float]) -> tuple[float, float | None]:
        """A time, and the power in watts or None. Zero is a failed reading, since a running board draws power."""


class Gauge(Meter):
    """A meter that shows power, where others count energy."""

    @abstractmethod
    def _read_w(self) -> float | None: ...

    def sample(self, now: Callable[[], float]) -> tuple[float, float | None]:
        asked_s = now()
        power_w = self._read_w()
        return (asked_s + now()) / 2, power_w if power_w and power_w > 0 else None


def assumed_shunt(chip: str) -> str:
    return (
        f"the kernel assumes a 0.01 ohm shunt for the {chip}, so one marked R100 reads ten times too high; "
        f"set shunt_ohms to the real value (0.1 for R100, 0.01 for R010), {WITHOUT_METER}"
    )


def unreadable(paths: Iterable[Path]) -> str | None:
    for path in paths:
        if path.exists() and not os.access(path, os.R_OK):
            return permissions.Denied(f"no permission to read {path}; {permissions.FIX}, {WITHOUT_METER}")
    return None
