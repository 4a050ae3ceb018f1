"""Converts between the agent's clock, the run's time and the mission's. No I/O."""

import math

from protocol.messages.skips import Skips

BEFORE_START_S = -1.0


class RunClock:
    """`now` is always on the agent's clock, which links and timeouts follow. It never jumps; the other two do."""

    def __init__(self, time_scale: float | None) -> None:
        self.start_s: float | None = None
        self.skips = Skips()
        self.time_scale = time_scale or 1.0

    def run_s(self, now: float) -> float:
        return BEFORE_START_S if self.start_s is None else self.skips.run_s(now - self.start_s)

    def mission_s(self, now: float) -> float:
        return self.run_s(now) / self.time_scale

    def at_run(self, run_s: float) -> float:
        return math.inf if self.start_s is None else self.start_s + self.skips.bench_s(run_s)

    def at_mission(self, mission_s: float) -> float:
        return self.at_run(mission_s * self.time_scale)

    def skipped_s(self, now: float) -> float:
        return 0.0 if self.start_s is None else self.skips.skipped_s(now - self.start_s)
