"""Follows every share of a mission of hours along its itinerary, and adds up what it asks of each epoch.

A step is a capture, a leg, a compression or a transmission to the ground. Its bits, time and joules all fall in the
epoch in which it starts. Times are the mission's seconds.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Literal, NamedTuple

from ground.checking.common import compressing, link_index
from ground.checking.profile_rules import Charge, Rules
from protocol.base.errors import InputError
from protocol.plan import Plan
from protocol.plan.itinerary import Itinerary, Leg
from protocol.plan.timeline import Timeline

TIME_TOLERANCE_S = 1e-6


class Server(NamedTuple):
    """A satellite's CPU, its link to the neighbour `target`, or the downlink whose index is `target`."""

    kind: Literal["cpu", "link", "downlink"]
    satellite: int
    target: int = 0


@dataclass(slots=True)
class Service:
    """One step's use of a server. `done_s` allows for the steps that started there earlier, and for nothing else."""

    start_s: float
    duration_s: float
    delay_s: float
    done_s: float = math.inf


@dataclass(slots=True)
class Journey:
    """One share on its way: where it is, since when, and how large it is now."""

    frame: int
    satellite: int
    time_s: float
    epoch: int
    bits: float
    steps: list[Service] = field(default_factory=list)
    downlink: int = 0

    def arrival_s(self) -> float:
        """When the share's last bit is on the ground. Steps may overlap, but none ends before the one that feeds it."""
        end_s = -math.inf
        for step in self.steps:
            end_s = max(end_s, step.done_s) + step.delay_s
        return end_s


class Replay:
    """Raises InputError for an itinerary that cannot be followed at all."""

    def __init__(self, plan: Plan, timeline: Timeline, rules: Rules | None) -> None:
        self._plan, self._rules, self._timeline = plan, rules, timeline
        self._time_scale = plan.time_scale or 1.0
        self._queues: defaultdict[Server, list[Service]] = defaultdict(list)
        self._downlinks_of: list[list[int]] = [[] for _ in plan.satellites]
        for index, downlink in enumerate(timeline.downlinks):
            if downlink.end_s > downlink.start_s:
                self._downlinks_of[downlink.satellite].append(index)
        epochs = len(timeline.edges_s) - 1
        self.journeys: list[Journey] = []
        self.busy_s: defaultdict[tuple[Server, int], float] = defaultdict(float)  # By server and epoch.
        self.downlink_bits = [0.0] * len(timeline.downlinks)
        self.phase_j = {"scatter": 0.0, "processing": 0.0, "gather": 0.0}
        # These three are by satellite, and then by epoch.
        self.spent_j = [[0.0] * epochs for _ in plan.satellites]
        self.processing_j = [[0.0] * epochs for _ in plan.satellites]
        self.gained_bits = [[0.0] * epochs for _ in plan.satellites]
        for index in range(len(plan.frames)):
            try:
                self._follow_frame(index)
            except InputError as error:
                raise InputError(f"frame {index}: {error}") from error
        for queue in self._queues.values():
            free_s = -math.inf
            for step in sorted(queue, key=attrgetter("start_s")):
                step.done_s = free_s = max(free_s, step.start_s) + step.duration_s

    def _follow_frame(self, index: int) -> None:
        frame = self._plan.frames[index]
        for direct in frame.direct:
            self._bring_down(self._capture(index, direct.bits), direct.itinerary, "scatter")
        for share, cost in zip(frame.segments, compressing(self._plan, self._rules, index), strict=True):
            assert share.itinerary  # The lack of either is a structural fault.
            assert share.itinerary.compress_s is not None
            journey = self._capture(index, share.bits)
            for leg in share.itinerary.scatter:
                self._travel(journey, leg, "scatter", to_ground=False)
            if journey.satellite != share.satellite:
                raise InputError(f"the share of satellite {share.satellite} gets no further than {journey.satellite}")
            self._wait(journey, share.itinerary.compress_s, "is compressed")
            self._serve(journey, Server("cpu", share.satellite), self._cpu_s(share.satellite, cost), 0.0)
            self._spend("processing", share.satellite, journey.epoch, cost.energy_j)
            self.gained_bits[share.satellite][journey.epoch] += cost.output_bits - journey.bits
            journey.bits = cost.output_bits
            self._bring_down(journey, share.itinerary, "gather")

    def _capture(self, frame: int, bits: float) -> Journey:
        journey = Journey(frame, self._plan.source_of(frame), -math.inf, 0, bits)
        self._wait(journey, self._plan.frames[frame].capture_s or 0.0, "is captured")
        self.gained_bits[journey.satellite][journey.epoch] += bits
        self.journeys.append(journey)
        return journey

    def _wait(self, journey: Journey, until_s: float, event: str) -> None:
        edges_s = self._timeline.edges_s
        if not edges_s[0] <= until_s < edges_s[-1]:
            raise InputError(
                f"a share {event} at {until_s:.9g} s, outside the timeline of {edges_s[0]:.9g} to {edges_s[-1]:.9g} s"
            )
        if until_s < journey.time_s - TIME_TOLERANCE_S:
            raise InputError(
                f"a share {event} at {until_s:.9g} s, and is not on satellite {journey.satellite}"
                f" before {journey.time_s:.9g} s"
            )
        journey.time_s = max(journey.time_s, until_s)
        journey.epoch = bisect_right(edges_s, journey.time_s) - 1

    def _travel(self, journey: Journey, leg: Leg, phase: str, to_ground: bool) -> None:
        self._wait(journey, leg.depart_s, "leaves")
        count = len(self._plan.satellites)
        self.gained_bits[journey.satellite][journey.epoch] -= journey.bits
        self.gained_bits[leg.satellite][journey.epoch] += journey.bits
        while (sender := journey.satellite) != leg.satellite:
            receiver = (sender + (1 if leg.forwards else -1)) % count
            link = self._plan.links[link_index(count, sender, receiver)]
            if not link.rate_bps:
                raise InputError(f"a share crosses the link from {sender} to {receiver}, which is down")
            duration_s = journey.bits / link.rate_bps / self._time_scale
            self._serve(journey, Server("link", sender, receiver), duration_s, link.delay_s / self._time_scale)
            self._spend(phase, sender, journey.epoch, journey.bits * link.energy_j_per_bit)
            self._relay(journey, to_ground)
            journey.satellite = receiver
            self._relay(journey, to_ground)

    def _bring_down(self, journey: Journey, itinerary: Itinerary, phase: str) -> None:
        for leg in itinerary.gather:
            self._travel(journey, leg, phase, to_ground=True)
        self._wait(journey, itinerary.down_s, "goes down")
        downlinks, own = self._timeline.downlinks, self._downlinks_of[journey.satellite]
        started = bisect_right(own, journey.time_s, key=lambda index: downlinks[index].start_s)
        if not started or journey.time_s >= downlinks[own[started - 1]].end_s:
            raise InputError(
                f"a share goes down at {itinerary.down_s:.9g} s, when satellite {journey.satellite} has no downlink"
            )
        journey.downlink = own[started - 1]
        downlink = downlinks[journey.downlink]
        server = Server("downlink", journey.satellite, journey.downlink)
        self._serve(journey, server, journey.bits / downlink.rate_bps, downlink.delay_s)
        self._spend(phase, journey.satellite, journey.epoch, journey.bits * downlink.energy_j_per_bit)
        self._relay(journey, to_ground=True)
        self.downlink_bits[journey.downlink] += journey.bits
        self.gained_bits[journey.satellite][journey.epoch] -= journey.bits

    def _serve(self, journey: Journey, server: Server, duration_s: float, delay_s: float) -> None:
        step = Service(journey.time_s, duration_s, delay_s)
        journey.steps.append(step)
        self._queues[server].append(step)
        self.busy_s[server, journey.epoch] += duration_s

    def _relay(self, journey: Journey, to_ground: bool) -> None:
        """What the CPU of a measured board spends at one end of a link."""
        if self._rules:
            cost = self._rules.relaying(journey.satellite, journey.bits, to_ground)
            self.busy_s[Server("cpu", journey.satellite), journey.epoch] += self._cpu_s(journey.satellite, cost)
            self._spend("processing", journey.satellite, journey.epoch, cost.energy_j)

    def _cpu_s(self, satellite: int, cost: Charge) -> float:
        return cost.core_s / self._plan.satellites[satellite].cores / self._time_scale

    def _spend(self, phase: str, satellite: int, epoch: int, joules: float) -> None:
        self.phase_j[phase] += joules
        self.spent_j[satellite][epoch] += joules
        if phase == "processing":
            self.processing_j[satellite][epoch] += joules
