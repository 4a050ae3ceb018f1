"""A source's camera: gives each frame's strips when its time comes. No I/O."""

import math
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from protocol.plan.segmentation import Strip


class PlannedFrame(NamedTuple):
    number: int
    time_s: float
    strips: list[Strip]


class Capture:
    """`frames` are this source's, of a plan that has `frame_count`. A satellite with none has nothing to capture."""

    def __init__(self, frames: Iterable[PlannedFrame], frame_count: int) -> None:
        self._to_come, self._frame_count = deque(frames), frame_count
        self.strips = {strip.id: strip for frame in self._to_come for strip in frame.strips}

    @property
    def next_frame(self) -> int:
        return self._to_come[0].number if self._to_come else self._frame_count

    @property
    def next_s(self) -> float:
        return self._to_come[0].time_s if self._to_come else math.inf

    def pass_over(self, first_frame: int, omitted: Collection[int]) -> None:
        """The strips of frames before the first can still be sent again; those of omitted frames cannot."""
        self._to_come = deque(
            each for each in self._to_come if each.number >= first_frame and each.number not in omitted
        )
        self.strips = {number: strip for number, strip in self.strips.items() if strip.frame not in omitted}

    def due(self, time_s: float) -> Iterator[PlannedFrame]:
        while self.next_s <= time_s:
            yield self._to_come.popleft()
