"""The orders in force in a mission of hours, and which of them each satellite has still to hear. No I/O."""

import math
from collections.abc import Collection, Iterator, Mapping

from ground.station.ledger import DeliveryLedger
from protocol.messages.control import Assign, Assignment, Status
from protocol.plan.orders import Way
from protocol.plan.timeline import Downlink

REPEAT_S = 3.0


class OrderBook:
    """The plan is revision 0. A satellite is sent the revisions one at a time and in order, so that it skips none.

    One that restarts reports revision 0, and so is sent again whatever still holds of them all.
    """

    def __init__(self, ledger: DeliveryLedger, downlinks: tuple[Downlink, ...]) -> None:
        self.revision, self.downlinks = 0, downlinks
        self._ledger = ledger
        self._latest: dict[int, tuple[int, Assignment]] = {}
        self._sent: dict[int, tuple[tuple[str, int], float]] = {}

    def way(self, strip: int) -> Way:
        itinerary = self._latest[strip][1].itinerary if strip in self._latest else self._ledger.strips[strip].itinerary
        if itinerary is None:
            raise ValueError(f"strip {strip} has no itinerary")
        return Way(self._ledger.job(strip), itinerary)

    def revise(self, ways: Mapping[int, Way], downlinks: tuple[Downlink, ...]) -> None:
        """Makes a new revision. Its source sends a strip again if that strip's attempt has gone up in the ledger."""
        self.revision, self.downlinks = self.revision + 1, downlinks
        for strip, (job, itinerary) in ways.items():
            self._ledger.jobs[strip] = job
            assignment = Assignment(strip=strip, attempt=self._ledger.attempts[strip], job=job, itinerary=itinerary)
            self._latest[strip] = (self.revision, assignment)

    def behind(self, flying: Mapping[int, Status]) -> Collection[int]:
        return [n for n, status in flying.items() if status.activity.revision < self.revision]

    def due(self, flying: Mapping[int, Status], now: float) -> Iterator[tuple[int, Assign]]:
        orders: dict[int, Assign] = {}
        for satellite in self.behind(flying):
            heard = flying[satellite].activity.revision
            state = (flying[satellite].incarnation, heard)
            sent_for, sent_s = self._sent.get(satellite, (None, -math.inf))
            if sent_for != state or now >= sent_s + REPEAT_S:
                self._sent[satellite] = (state, now)
                if heard not in orders:
                    orders[heard] = self._after(heard)
                yield satellite, orders[heard]

    def _after(self, heard: int) -> Assign:
        holding = [entry for strip, entry in self._latest.items() if entry[0] > heard and strip in self._ledger.open]
        revision = min((number for number, _ in holding), default=self.revision)
        assignments = tuple(assignment for number, assignment in holding if number == revision)
        return Assign(assignments=assignments, revision=revision, downlinks=self.downlinks)
