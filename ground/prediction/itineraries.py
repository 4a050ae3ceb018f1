"""Follows the itineraries of a mission of hours. Times are the mission's seconds."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Literal, NamedTuple

from ground.costs import JobCost
from protocol.plan import Plan
from protocol.plan.itinerary import Itinerary, Leg
from protocol.plan.timeline import Downlink
from protocol.plan.topology import Hop, Route, Topology


class ItineraryStage(NamedTuple):
    """What happens from `time_s` on to data that is on `satellite`. Only a leg has `hops`."""

    kind: Literal["scatter", "compress", "gather", "down"]
    time_s: float
    satellite: int
    hops: Route = ()


class Passage(NamedTuple):
    """A stage of one share, with the bits that it then has. `job` is the cost of its compression, once that begins."""

    stage: ItineraryStage
    bits: float
    job: JobCost | None


def stages(satellites: int, source: int, itinerary: Itinerary) -> list[ItineraryStage]:
    found, at = [], source

    def travel(kind: Literal["scatter", "gather"], legs: Sequence[Leg]) -> None:
        nonlocal at
        for leg in legs:
            found.append(ItineraryStage(kind, leg.depart_s, at, _hops(satellites, at, leg.satellite, leg.forwards)))
            at = leg.satellite

    travel("scatter", itinerary.scatter)
    if itinerary.compress_s is not None:
        found.append(ItineraryStage("compress", itinerary.compress_s, at))
    travel("gather", itinerary.gather)
    return [*found, ItineraryStage("down", itinerary.down_s, at)]


@cache
def _hops(satellites: int, start: int, end: int, forwards: bool) -> Route:
    ring, step, hops = Topology.ring(satellites), 1 if forwards else -1, []
    while (sender := start) != end:
        start = (sender + step) % satellites
        hops.append(Hop(sender, start, ring.link_between(sender, start)))
    return tuple(hops)


def passages(plan: Plan, jobs: Sequence[Sequence[JobCost]]) -> Iterator[Passage]:
    """Every stage of every share of the plan. `jobs` has a cost for each share of each frame."""
    for index, (frame, costs) in enumerate(zip(plan.frames, jobs, strict=True)):
        ways: list[tuple[float, Itinerary | None, JobCost | None]] = [(d.bits, d.itinerary, None) for d in frame.direct]
        ways += [(share.bits, share.itinerary, cost) for share, cost in zip(frame.segments, costs, strict=True)]
        for bits, itinerary, cost in ways:
            job = None
            for stage in stages(len(plan.satellites), plan.source_of(index), itinerary) if itinerary else ():
                if stage.kind == "compress" and (job := cost):
                    yield Passage(stage, bits, job)
                    bits = job.output_bits
                else:
                    yield Passage(stage, bits, job)


class Timetable:
    """Looks up a satellite's downlinks. `own` has their indices, in order."""

    def __init__(self, downlinks: Sequence[Downlink]) -> None:
        self.downlinks = downlinks
        self.own: defaultdict[int, list[int]] = defaultdict(list)
        self._starts_s: defaultdict[int, list[float]] = defaultdict(list)
        for index, downlink in enumerate(downlinks):
            self.own[downlink.satellite].append(index)
            self._starts_s[downlink.satellite].append(downlink.start_s)

    def position(self, satellite: int, time_s: float) -> int:
        """The place in `own[satellite]` of the last downlink to have started by then."""
        return max(bisect_right(self._starts_s[satellite], time_s) - 1, 0)

    def index(self, stage: ItineraryStage) -> int:
        return self.own[stage.satellite][self.position(stage.satellite, stage.time_s)]
