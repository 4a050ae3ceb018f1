"""What a strip is to do next, by its itinerary and the ground's later orders. No I/O. Times are the mission's."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from protocol.messages.control import Assignment
from protocol.messages.traffic import StripTransfer
from protocol.plan.itinerary import Itinerary


class Wait(NamedTuple):
    until_s: float


class Travel(NamedTuple):
    """Go to `satellite`. `forwards` is None where the itinerary does not say."""

    satellite: int
    forwards: bool | None


class Compress(NamedTuple):
    from_s: float


class GoDown(NamedTuple):
    from_s: float


Step = Wait | Travel | Compress | GoDown


def next_step(transfer: StripTransfer, itinerary: Itinerary, here: int, time_s: float) -> tuple[Step, int]:
    """What a strip does next, and how many legs it has then begun. Raw bits reach their worker from anywhere."""
    worker = transfer.job.satellite if transfer.stage == "scatter" and transfer.job else None
    legs = itinerary.gather if worker is None else itinerary.scatter
    begun = min(transfer.legs_begun, len(legs))
    while True:
        is_last = begun == len(legs)
        leg = legs[begun - 1] if begun else None
        target = worker if is_last and worker is not None else leg.satellite if leg else here
        if target != here:
            return Travel(target, leg.forwards if leg else None), begun
        if is_last:
            return GoDown(itinerary.down_s) if worker is None else Compress(itinerary.compress_s or 0.0), begun
        if legs[begun].depart_s > time_s:
            return Wait(legs[begun].depart_s), begun
        begun += 1


class LatestOrders:
    """The newest assignment of each strip. Every satellite has them, since a strip may be anywhere when they come."""

    def __init__(self) -> None:
        self.revision = 0
        self._newest: dict[int, tuple[int, Assignment]] = {}
        self._attempts: dict[int, float] = {}

    def add(self, revision: int, assignments: Iterable[Assignment]) -> list[Assignment]:
        """Notes the assignments, and returns those that ask the source to send a strip again."""
        self.revision, fresh = max(self.revision, revision), []
        for assignment in assignments:
            strip = assignment.strip
            if strip not in self._newest or revision >= self._newest[strip][0]:
                self._newest[strip] = revision, assignment
            if assignment.attempt > self._attempts.get(strip, 0):
                self._attempts[strip] = assignment.attempt
                fresh.append(assignment)
        return fresh

    def confirm(self, strip: int) -> None:
        self._attempts[strip] = math.inf
        self._newest.pop(strip, None)

    def is_stale(self, transfer: StripTransfer) -> bool:
        """The strip is on the ground already, or has been sent again since."""
        return transfer.attempt < self._attempts.get(transfer.strip, 0)

    def applied(self, transfer: StripTransfer, is_leaving_source: bool = False) -> StripTransfer:
        """The transfer with its strip's newest job and itinerary, if it does not have them yet."""
        if (newest := self._newest.get(transfer.strip)) is None:
            return transfer
        revision, assignment = newest
        if revision <= transfer.revision and not is_leaving_source:
            return transfer
        changes = {"itinerary": assignment.itinerary, "revision": revision, "legs_begun": 0}
        if transfer.stage == "gather":
            return transfer.model_copy(update=changes)
        stage = "scatter" if assignment.job else "direct"
        return transfer.model_copy(update=changes | {"job": assignment.job, "stage": stage})
