"""The readings of one live meter, which its thread puts in and the bench takes out."""

import time
from collections import deque
from typing import NamedTuple

MOST_WAITING = 100_000
FINEST_STEP_S = 0.01  # Quicker readings are averaged, since each one that is kept goes into the run's journal.
LARGEST_W = 1e6


class LiveReading(NamedTuple):
    """One reading, on the ground's monotonic clock. `time_s` is the meter's stamp if it gave one, else the arrival."""

    time_s: float
    power_w: float | None
    arrived_s: float


class Feed:
    """A queue of readings. `complaint` is the last thing that went wrong. Once `has_ended`, no more will come."""

    def __init__(self, scale: float) -> None:
        self.complaint: str | None = None
        self.has_ended = False
        self.heard_s = time.monotonic()
        self._scale = scale
        self._waiting: deque[LiveReading] = deque(maxlen=MOST_WAITING)
        self._batch: list[tuple[float, float]] = []
        self._kept_s = -FINEST_STEP_S

    def put(self, time_s: float, value: float | None) -> None:
        """Adds a reading. Zero counts as a failure, like NaN and SCPI's 9.9E37, since a running board draws power."""
        now_s, power_w = time.monotonic(), None if value is None else value * self._scale
        if power_w is not None and 0 < power_w < LARGEST_W:
            self.heard_s = now_s
            self._batch.append((time_s, power_w))
        elif power_w is not None:
            self.complaint = f"it reads {power_w:g} W"
        if abs(time_s - self._kept_s) < FINEST_STEP_S:
            return
        self._kept_s, batch, self._batch = time_s, self._batch, []
        if batch:
            mean_s, mean_w = (sum(values) / len(batch) for values in zip(*batch, strict=True))
            self._waiting.append(LiveReading(mean_s, mean_w, now_s))
        else:
            self._waiting.append(LiveReading(time_s, None, now_s))

    def end(self, cause: str) -> None:
        self.complaint, self.has_ended = cause, True

    def take(self) -> list[LiveReading]:
        return [self._waiting.popleft() for _ in range(len(self._waiting))]
