"""Turns a board's meter readings into the joules above idle that drain its satellite's battery. No I/O.

Those joules carry over to the mission unchanged, at any time scale. Times are on the agent's clock.
"""

from collections import deque
from collections.abc import Iterable
from statistics import fmean

from protocol.messages.hardware import MeterInfo, Reading

SHORTEST_BASELINE_S = 0.25
BASELINE_READINGS = 1000
GAP_S, GAP_INTERVALS = 1.0, 3  # A reading speaks for the time since the last one, unless that is longer than this.


class MeteredPower:
    """Where readings fail or stop, the jobs' modelled joules stand in, and `has_gaps` says so."""

    def __init__(self, meter: MeterInfo) -> None:
        self.label = meter.label
        self.idle_w: float | None = None
        self.has_gaps = False
        self._longest_s = GAP_S + GAP_INTERVALS * meter.interval_s
        self._baseline: deque[tuple[float, float]] = deque(maxlen=BASELINE_READINGS)
        self._counted_s = self._modelled_j = 0.0

    def start(self, now: float, profiled_idle_w: float) -> bool:
        """Takes the idle power from the later half of the readings so far, since the first show the workers warming up.

        With too few it takes the profile's. Returns False if there is neither, and so no power above idle to be told.
        """
        later = list(self._baseline)[len(self._baseline) // 2 :]
        is_enough = bool(later) and later[-1][0] - later[0][0] >= SHORTEST_BASELINE_S
        self.idle_w = fmean(watts for _, watts in later) if is_enough else profiled_idle_w or None
        self._counted_s = now
        return self.idle_w is not None

    def expect(self, modelled_j: float) -> None:
        """Notes the modelled joules of a job just computed, in case the meter has missed it."""
        self._modelled_j += modelled_j

    def joules(self, readings: Iterable[Reading], now: float) -> float:
        """The joules above idle since the last call. Noise can make them negative, which is kept so that it cancels."""
        if self.idle_w is None:
            self._baseline.extend((each.time_s, each.power_w) for each in readings if each.power_w is not None)
            return 0.0
        from_s, missing_s, measured_j = self._counted_s, 0.0, 0.0
        for reading in readings:
            if (seconds := reading.time_s - self._counted_s) > 0:
                self._counted_s = reading.time_s
                if reading.power_w is None or seconds > self._longest_s:
                    missing_s += seconds
                else:
                    measured_j += (reading.power_w - self.idle_w) * seconds
        if now - self._counted_s > self._longest_s:
            missing_s, self._counted_s = missing_s + now - self._counted_s, now
        if self._counted_s == from_s:
            return 0.0
        self.has_gaps |= missing_s > 0
        modelled_j, self._modelled_j = self._modelled_j, 0.0
        return measured_j + modelled_j * missing_s / (self._counted_s - from_s)
