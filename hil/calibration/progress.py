"""How long a calibration has left."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from statistics import fmean

Work = tuple[Hashable, Hashable]  # A lane, whose tasks are done one after another, and a kind of task.


class Forecast:
    """Each task left is expected to take as long as those of its kind did. Lanes run side by side. No I/O."""

    def __init__(self, tasks: Iterable[Work]) -> None:
        self.left = Counter(tasks)
        self._taken_s: defaultdict[Work, list[float]] = defaultdict(list)

    def done(self, task: Work, seconds: float) -> None:
        self.left[task] -= 1
        self._taken_s[task].append(seconds)

    @property
    def left_s(self) -> float | None:
        """The lane None waits for all the others."""
        means_s = {task: fmean(seconds) for task, seconds in self._taken_s.items()}
        if not means_s:
            return None
        usual_s = fmean(means_s.values())
        lanes_s: defaultdict[Hashable, float] = defaultdict(float)
        for task, count in self.left.items():
            lanes_s[task[0]] += count * means_s.get(task, usual_s)
        return lanes_s.pop(None, 0.0) + max(lanes_s.values(), default=0.0)
