"""Skips over the quiet parts of a mission, and the conversion between bench time and run time. No I/O.

Bench time is the seconds that a clock has counted since the start of the run. Run time is bench time plus all that has
been skipped, so it is the mission's time multiplied by the time scale. Schedules are in run time, and timeouts in
bench time.
"""

from bisect import bisect_right
from collections.abc import Iterable

from pydantic import Field

from protocol.base.record import Record


class Skip(Record):
    """From the bench time `at_s` on, run time is `skipped_s` ahead. That is a total, so a lost skip does no harm."""

    at_s: float
    skipped_s: float = Field(ge=0)


class Skips:
    def __init__(self, skips: Iterable[Skip] = ()) -> None:
        self.latest: Skip | None = None
        self._at_s: list[float] = []
        self._landings_s: list[float] = []  # The run time at which each skip ends.
        self._totals_s = [0.0]
        for skip in skips:
            self.add(skip)

    def add(self, skip: Skip) -> None:
        """A skip that adds nothing to the total is an old one, and is ignored."""
        if skip.skipped_s > self._totals_s[-1]:
            at_s = max(skip.at_s, self._at_s[-1]) if self._at_s else skip.at_s
            self.latest = skip
            self._at_s.append(at_s)
            self._landings_s.append(at_s + skip.skipped_s)
            self._totals_s.append(skip.skipped_s)

    def skipped_s(self, bench_s: float) -> float:
        return self._totals_s[bisect_right(self._at_s, bench_s)]

    def run_s(self, bench_s: float) -> float:
        return bench_s + self.skipped_s(bench_s)

    def bench_s(self, run_s: float) -> float:
        """The first bench time at which the run has reached `run_s`, as far as the skips are known."""
        passed = bisect_right(self._landings_s, run_s)
        bench_s = run_s - self._totals_s[passed]
        return min(bench_s, self._at_s[passed]) if passed < len(self._at_s) else bench_s
