"""When one satellite may send to the ground, and at what rate. No I/O. Times are the mission's."""

import math
from bisect import bisect_right
from collections.abc import Iterable

from protocol.plan import Link
from protocol.plan.timeline import Downlink

SEAM_S = 1e-6  # Downlinks that are closer than this follow each other without a break.
_NO_CHANNEL = Link(rate_bps=1.0, delay_s=0.0, energy_j_per_bit=0.0)


class Downlinks:
    """A window is a run of downlinks without a break. A chunk goes down only if it also ends inside its window.

    A chunk keeps the rate at which it began, as it does from slot to slot in a task of seconds.
    """

    def __init__(self, downlinks: Iterable[Downlink], time_scale: float) -> None:
        ordered = sorted((each for each in downlinks if each.end_s > each.start_s), key=lambda each: each.start_s)
        self._starts_s = [each.start_s for each in ordered]
        self._channels = [
            Link(
                rate_bps=each.rate_bps / time_scale,
                delay_s=each.delay_s * time_scale,
                energy_j_per_bit=each.energy_j_per_bit,
            )
            for each in ordered
        ]
        self._opens_s: list[float] = []
        self._closes_s: list[float] = []
        for each in ordered:
            if self._closes_s and each.start_s <= self._closes_s[-1] + SEAM_S:
                self._closes_s[-1] = max(self._closes_s[-1], each.end_s)
            else:
                self._opens_s.append(each.start_s)
                self._closes_s.append(each.end_s)
        self._spent_s = -math.inf

    def channel(self, time_s: float) -> Link:
        """The rate, delay and energy of the last downlink to have begun, in bench seconds."""
        return self._channels[max(bisect_right(self._starts_s, time_s) - 1, 0)] if self._channels else _NO_CHANNEL

    def next_open_s(self, time_s: float) -> float:
        """The first time, from this one on, at which something may be sent."""
        window = bisect_right(self._closes_s, max(time_s, self._spent_s))
        return max(self._opens_s[window], time_s) if window < len(self._opens_s) else math.inf

    def admit(self, start_s: float, end_s: float) -> bool:
        """Whether a chunk may go down over that time. One that is too long for the rest of a window ends the window."""
        window = bisect_right(self._opens_s, start_s + SEAM_S) - 1
        if window < 0:
            return False
        if end_s > self._closes_s[window] + SEAM_S:
            self._spent_s = max(self._spent_s, self._closes_s[window])
            return False
        return True
