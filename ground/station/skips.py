"""Maps the bench's seconds onto the run's, in a run whose quiet hours are skipped. No I/O."""

from bisect import bisect_right
from collections.abc import Iterable

from ground.station.journal import Skipped


class Skips:
    """Both times count from the start. The run's time is the mission's times the time scale."""

    def __init__(self, skips: Iterable[Skipped] = ()) -> None:
        self._times_s: list[float] = []
        self._totals_s = [0.0]
        for skip in skips:
            self.add(skip)

    def __len__(self) -> int:
        return len(self._times_s)

    def add(self, skip: Skipped) -> None:
        """In the order of their times."""
        self._times_s.append(skip.time_s)
        self._totals_s.append(self._totals_s[-1] + skip.by_s)

    @property
    def total_s(self) -> float:
        return self._totals_s[-1]

    def run_s(self, bench_s: float) -> float:
        return bench_s + self._totals_s[bisect_right(self._times_s, bench_s)]

    def bench_s(self, run_s: float) -> float:
        """A time that was skipped over is that of its skip."""
        begun = bisect_right(range(len(self)), run_s, key=lambda n: self._times_s[n] + self._totals_s[n])
        return max(run_s - self._totals_s[begun], self._times_s[begun - 1]) if begun else run_s
