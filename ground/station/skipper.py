"""Decides when the run's time may jump over a quiet part of a mission. No I/O.

A ring is quiet when no link or core is at work. A result that is only being held does not count as work. Each agent
says when it next has something to do, and the run jumps to just before the earliest of those times. Agents answer at
different moments, and one may have handed a strip to another that had already answered. So after any sign of work,
every agent must answer once more.

A skip is a running total that every ping repeats. An agent that misses it is late by one ping, and one that was frozen
or dead catches up when it answers again. No further skip is ordered until every flying agent has made the last.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence

from protocol.messages.control import Status
from protocol.messages.skips import Skip, Skips

LEAD_S = 0.05  # Between the order and the jump.
LANDING_S = 0.15  # Between the jump and the next thing to do, so that no clock's error puts that before the jump.
SHORTEST_S = 0.3
FRESH_S = 1.5  # An older status may be the last word of an agent that has died.
NOTICE_S = 5.0  # For timeouts to find what a fault has broken.


class Skipper:
    """`now` is in bench seconds, and other times are the run's.

    No skip passes over one of `stops_s` or `strikes_s`. After one of `strikes_s` the ring has time to notice a fault.
    """

    def __init__(self, stops_s: Iterable[float] = (), strikes_s: Iterable[float] = ()) -> None:
        self.skips = Skips()
        self.wants_statuses = False
        self._strikes_s = sorted(strikes_s)
        self._stops_s = sorted({*stops_s, *self._strikes_s})
        self._worked_s = -math.inf
        self._asked_s: dict[int, float] = {}

    @property
    def skipped_s(self) -> float:
        """With the skip that is ordered and not yet made."""
        return self.skips.latest.skipped_s if self.skips.latest else 0.0

    def hear(self, satellite: int, asked_s: float, has_worked: bool, now: float) -> None:
        """Notes a satellite's status, which answers the ping that was sent at `asked_s`."""
        self._asked_s[satellite] = asked_s
        if has_worked:
            self._worked_s = now

    def is_near_a_strike(self, now: float, ahead_s: float = 0.0) -> bool:
        run_s = now + self.skipped_s
        return _first_from(self._strikes_s, run_s - NOTICE_S) <= run_s + ahead_s

    def next_stop_s(self, now: float) -> float:
        return _first_from(self._stops_s, now + self.skipped_s)

    def consider(self, flying: dict[int, Status], next_s: float, now: float, calm_s: float = 0.0) -> None:
        """Adds a skip towards `next_s`, or sets `wants_statuses` if only newer ones are lacking. The ring is quiet."""
        by_s = min(next_s, self.next_stop_s(now)) - (now + self.skipped_s) - LEAD_S - LANDING_S
        if not SHORTEST_S + calm_s <= by_s < math.inf or self.is_near_a_strike(now):
            return
        since_s = max(self._worked_s, now - FRESH_S - calm_s)
        if all(
            self._asked_s.get(n, -math.inf) >= since_s and status.activity.skipped_s == self.skipped_s
            for n, status in flying.items()
        ):
            self.skips.add(Skip(at_s=now + LEAD_S, skipped_s=self.skipped_s + by_s))
            self._worked_s = now + LEAD_S
        self.wants_statuses = True


def _first_from(times_s: Sequence[float], time_s: float) -> float:
    position = bisect_left(times_s, time_s)
    return times_s[position] if position < len(times_s) else math.inf
