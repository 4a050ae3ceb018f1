"""What a plan expects of each satellite and link, by its cost model. All of it is modelled."""

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from ground.costs import JobCost, costs_of
from ground.costs.model import strips_by_satellite
from ground.prediction.itineraries import Timetable, passages
from ground.prediction.timing import Timing, predict_timing
from protocol.messages.traffic import GROUND
from protocol.plan import Energy, Frame, Plan
from protocol.plan.segmentation import cut
from protocol.plan.topology import Route

BOARDS_TOLERANCE = 0.02  # Of a board. Interpolating between measured ratios can overstate a load by this much.


@dataclass
class LinkLoad:
    scatter_bits: float = 0.0
    gather_bits: float = 0.0
    scatter_j: float = 0.0
    gather_j: float = 0.0

    def add(self, bits: float, j_per_bit: float, is_compressed: bool) -> None:
        if is_compressed:
            self.gather_bits += bits
            self.gather_j += bits * j_per_bit
        else:
            self.scatter_bits += bits
            self.scatter_j += bits * j_per_bit


@dataclass
class SatelliteWork:
    """`busy_s` and `relay_s` are one board's core seconds. `processing_j` is above idle, and includes relaying."""

    bits: float = 0.0
    output_bits: float = 0.0
    cycles: float = 0.0
    busy_s: float = 0.0
    relay_s: float = 0.0
    processing_j: float = 0.0


def predict(plan: Plan) -> "Prediction":
    """By the plan's profile if it has one, and otherwise by the paper's models. Times are in the plan's seconds."""
    return Prediction(plan)


class Prediction:
    """`links` is keyed by (sender, receiver), `shares` by satellite, and `jobs` follows the frames and their shares."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._topology, self._costs = plan, plan.open_topology, costs_of(plan)
        self.links: defaultdict[tuple[int, int], LinkLoad] = defaultdict(LinkLoad)
        self.shares = [SatelliteWork() for _ in plan.satellites]
        self.jobs = list(self._jobs())
        if plan.timeline:
            self._add_itineraries(Timetable(plan.timeline.downlinks))
        else:
            self._add_slots()
        for n, work in enumerate(self.shares):
            if work.relay_s:
                work.processing_j += work.relay_s * self._costs.relay_j_per_s(n, self._clocks(n)[0][1])

    def _add_itineraries(self, timetable: Timetable) -> None:
        for stage, bits, job in passages(self._plan, self.jobs):
            if stage.kind == "compress" and job:
                self._work(stage.satellite, bits, job, 1)
            elif stage.kind == "down":
                j_per_bit = timetable.downlinks[timetable.index(stage)].energy_j_per_bit
                self.links[stage.satellite, GROUND].add(bits, j_per_bit, job is not None)
                self._relay(stage.satellite, bits, to_ground=True)
            else:
                self._carry(stage.hops, bits, stage.kind == "gather", job is not None)

    def _add_slots(self) -> None:
        """Frames that share their jobs and their downlink are added up once."""
        plan = self._plan
        alike: defaultdict[tuple[int, int, float, float], list[int]] = defaultdict(list)
        for index, (frame, jobs) in enumerate(zip(plan.frames, self.jobs, strict=True)):
            alike[id(jobs), frame.destination, frame.downlink_j_per_bit, frame.direct_bits].append(index)
        self._streams: defaultdict[tuple[int, int, bool, bool], float] = defaultdict(float)
        for first, *others in alike.values():
            self._add(plan.frames[first], self.jobs[first], 1 + len(others))
        for (start, end, to_ground, is_compressed), bits in self._streams.items():
            self._carry(self._topology.route(start, end) or (), bits, to_ground, is_compressed)

    def _carry(self, hops: Route, bits: float, to_ground: bool, is_compressed: bool) -> None:
        for hop in hops:
            self.links[hop.sender, hop.receiver].add(bits, self._plan.links[hop.link].energy_j_per_bit, is_compressed)
            self._relay(hop.sender, bits, to_ground)
            self._relay(hop.receiver, bits, to_ground)

    @cached_property
    def timing(self) -> Timing:
        return predict_timing(self._plan)

    @property
    def energy_j(self) -> Energy:
        """The modelled joules above idle, by phase."""
        scatter_j = sum(load.scatter_j for load in self.links.values())
        gather_j = sum(load.gather_j for load in self.links.values())
        processing_j = sum(work.processing_j for work in self.shares)
        total_j = scatter_j + processing_j + gather_j
        return Energy(total=total_j, scatter=scatter_j, processing=processing_j, gather=gather_j)

    @property
    def idle_j(self) -> float | None:
        """The idle energy of all the mission's boards until the last arrival. Only a metered profile knows it."""
        known = [joules for n in range(len(self.shares)) if (joules := self._board_idle_j(n)) is not None]
        return sum(known) / self._plan.hold_factor if known else None

    @property
    def fewest_boards(self) -> int:
        return max(math.ceil(self.load - BOARDS_TOLERANCE), 1)

    @property
    def load(self) -> float:
        """How many boards the busiest satellite needs to keep up at its planned clocks.

        The work must fit into the task, into each slot of a plan made frame by frame, or into each epoch of a mission.
        """
        plan = self._plan
        if plan.timeline:
            return self._load_by_epoch(plan.timeline.edges_s)
        slot_s = plan.slot_s / (plan.time_scale or 1.0)
        pairs = zip(self.shares, plan.satellites, strict=True)
        load = (
            max((work.busy_s + work.relay_s) / satellite.cores for work, satellite in pairs) / len(plan.frames) / slot_s
        )
        for frame, jobs in zip(plan.frames, self.jobs, strict=True) if plan.per_frame else ():
            busy_s: defaultdict[int, float] = defaultdict(float)
            for share, job in zip(frame.segments, jobs, strict=True):
                busy_s[share.satellite] += job.busy_s / plan.satellites[share.satellite].cores
            load = max([load, *(seconds / slot_s for seconds in busy_s.values())])
        return load

    def _load_by_epoch(self, edges_s: Sequence[float]) -> float:
        loads: defaultdict[tuple[int, int], float] = defaultdict(float)
        for stage, _, job in passages(self._plan, self.jobs):
            if stage.kind == "compress" and job:
                epoch, cores = bisect_right(edges_s, stage.time_s) - 1, self._plan.satellites[stage.satellite].cores
                loads[stage.satellite, epoch] += job.busy_s / cores / (edges_s[epoch + 1] - edges_s[epoch])
        return max(loads.values(), default=0.0)

    def meter_total_j(self, satellites: Sequence[int]) -> float | None:
        """What the meter of one board on the bench reads until the last arrival, if a metered profile knows it."""
        idle_j = self._board_idle_j(satellites[0])
        return None if idle_j is None else idle_j + sum(self.shares[n].processing_j for n in satellites)

    def _jobs(self) -> Iterator[list[JobCost]]:
        plan, compress = self._plan, self._costs.compress
        if not plan.profile:  # The paper's costs do not depend on the strips.
            known: dict[tuple[int, ...], list[JobCost]] = {}
            for frame in plan.frames:
                if (key := tuple(map(id, frame.segments))) not in known:
                    known[key] = [compress(share, share.bits) for share in frame.segments]
                yield known[key]
            return
        for frame, strips in zip(plan.frames, cut(plan), strict=True):
            of_share, of_satellite = Counter(id(strip.share) for strip in strips), strips_by_satellite(strips)
            cores = {n: min(count, plan.satellites[n].cores) for n, count in of_satellite.items()}
            yield [compress(s, s.bits, cores.get(s.satellite, 1), of_share[id(s)]) for s in frame.segments]

    def _add(self, frame: Frame, jobs: Sequence[JobCost], times: int) -> None:
        self._send_down(frame, self._plan.source, times * frame.direct_bits, is_compressed=False)
        for share, job in zip(frame.segments, jobs, strict=True):
            self._streams[self._plan.source, share.satellite, False, False] += times * share.bits
            self._send_down(frame, share.satellite, times * job.output_bits, is_compressed=True)
            self._work(share.satellite, share.bits, job, times)

    def _work(self, satellite: int, bits: float, job: JobCost, times: int) -> None:
        work = self.shares[satellite]
        work.bits += times * bits
        work.output_bits += times * job.output_bits
        work.cycles += times * job.cycles
        work.busy_s += times * job.busy_s
        work.processing_j += times * job.energy_j

    def _send_down(self, frame: Frame, start: int, bits: float, is_compressed: bool) -> None:
        if bits:
            self._streams[start, frame.destination, True, is_compressed] += bits
            self.links[frame.destination, GROUND].add(bits, frame.downlink_j_per_bit, is_compressed)
            self._relay(frame.destination, bits, to_ground=True)

    def _relay(self, satellite: int, bits: float, to_ground: bool) -> None:
        self.shares[satellite].relay_s += bits * self._costs.relay_s_per_bit(satellite, to_ground)

    @cached_property
    def _clock_changes(self) -> dict[int, list[tuple[float, float]]]:
        changes: dict[int, list[tuple[float, float]]] = {}
        if self._plan.timeline:  # Its boards idle and relay at their top clocks.
            return changes
        for index, (frame, jobs) in enumerate(zip(self._plan.frames, self.jobs, strict=True)):
            for share, job in zip(frame.segments, jobs, strict=True):
                own = changes.setdefault(share.satellite, [(0.0, job.applied_hz)])
                if own[-1][1] != job.applied_hz:
                    own.append((index * self._plan.slot_s, job.applied_hz))
        return changes

    def _clocks(self, satellite: int) -> list[tuple[float, float]]:
        """When a board gets each clock. One that only relays is left at the highest that it has."""
        return self._clock_changes.get(satellite, [(0.0, math.inf)])

    def _board_idle_j(self, satellite: int) -> float | None:
        """What one board would draw, in the plan's seconds until the last arrival, if it did no work."""
        if self._costs.idle_w(satellite, math.inf) is None:
            return None
        changes, end_s = self._clocks(satellite), self.timing.end_s
        if self._plan.timeline:
            changes = [(0.0, self._plan.satellites[satellite].max_frequency_hz)]
        edges_s = [*(min(time_s, end_s) for time_s, _ in changes), end_s]
        spans = zip(changes, pairwise(edges_s), strict=True)
        return sum((self._costs.idle_w(satellite, hz) or 0.0) * (end - start) for (_, hz), (start, end) in spans)
