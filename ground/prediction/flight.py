"""Predicts when each strip of a mission of hours passes each stage. Times are the mission's seconds.

A strip starts a stage when its itinerary says so and all of it is there. Each directed link, each satellite's cores and
each satellite's downlink take strips in the order in which they become ready, and a relay passes on each chunk at once.
"""

import heapq
from collections import defaultdict
from itertools import accumulate
from typing import NamedTuple

from ground.costs import Costs
from ground.costs.model import strips_by_satellite
from ground.costs.screening import NOTICE_BITS, is_expected_kept
from ground.prediction.itineraries import ItineraryStage, Timetable, stages
from ground.prediction.latency import StripTiming
from protocol.plan import Plan
from protocol.plan.segmentation import Strip, chunk_bytes, cut
from protocol.plan.timeline import Timeline, follows_on


class _Traveller(NamedTuple):
    strip: Strip
    stages: list[ItineraryStage]
    compress_s: float
    compress_j: float
    output_bits: float


class Draw(NamedTuple):
    """Joules that a satellite spends evenly between two times."""

    start_s: float
    end_s: float
    joules: float
    is_processing: bool = False


class PredictedFlight:
    """`arrived_s` is by frame, and `delivered_s` by strip id. `sent_s` says, for each downlink's index, when the last
    strip that should start in it has left. `draws` is by satellite.

    What misses its downlink waits for that satellite's next one. With `runs_on`, or if there is none, the downlink
    runs on instead, which shows how much longer it would have to be.
    """

    def __init__(self, plan: Plan, timeline: Timeline, costs: Costs, runs_on: bool = False) -> None:
        self._plan, self._scale, self._runs_on = plan, plan.time_scale or 1.0, runs_on
        self._timetable = Timetable(timeline.downlinks)
        self._chunk_bits = {to_ground: 8 * chunk_bytes(plan, to_ground) for to_ground in (False, True)}
        self._core_free_s = [[0.0] * satellite.cores for satellite in plan.satellites]
        self._link_free_s: defaultdict[tuple[int, int], float] = defaultdict(float)
        self._antenna_free_s = [0.0] * len(plan.satellites)
        self._stored: list[list[tuple[float, float]]] = [[] for _ in plan.satellites]
        self.arrived_s = [0.0] * len(plan.frames)
        self.delivered_s: dict[int, float] = {}
        self.sent_s: defaultdict[int, float] = defaultdict(float)
        self.draws: list[list[Draw]] = [[] for _ in plan.satellites]
        self.stays: list[StripTiming] = []
        self._fly(self._travellers(costs))

    def most_stored_bits(self, satellite: int) -> float:
        """A strip counts while it may have to wait: from the time of one stage until that of the next."""
        return max(accumulate((bits for _, bits in sorted(self._stored[satellite])), initial=0.0))

    def _travellers(self, costs: Costs) -> list[_Traveller]:
        plan, found = self._plan, []
        for index, strips in enumerate(cut(plan)):
            source, counts = plan.source_of(index), strips_by_satellite(strips)
            ways = {id(strip.itinerary): strip.itinerary for strip in strips}
            known = {key: stages(len(plan.satellites), source, way) for key, way in ways.items() if way}
            for strip in strips:
                bits, seconds, joules = float(strip.rows * plan.camera.row_bits), 0.0, 0.0
                if share := strip.share:
                    is_kept = is_expected_kept(strip.id, costs.kept)
                    cores = min(counts[share.satellite], plan.satellites[share.satellite].cores)
                    cost = costs.compress(share, bits, cores, is_kept=is_kept)
                    bits = cost.output_bits if is_kept else NOTICE_BITS
                    seconds, joules = cost.busy_s * costs.hold_factor / self._scale, cost.energy_j
                found.append(_Traveller(strip, known[id(strip.itinerary)], seconds, joules, bits))
        return found

    def _fly(self, travellers: list[_Traveller]) -> None:
        events = []
        for index, (strip, own, *_, output_bits) in enumerate(travellers):
            bits = float(strip.rows * self._plan.camera.row_bits)
            capture_s = self._plan.frames[strip.frame].capture_s or 0.0
            self._store(own, capture_s, bits, output_bits)
            events.append((max(capture_s, own[0].time_s), index, 0, bits))
        heapq.heapify(events)
        while events:
            now_s, index, position, bits = heapq.heappop(events)
            traveller = travellers[index]
            stage = traveller.stages[position]
            if stage.kind == "down":
                self._send_down(traveller.strip, stage, now_s, bits)
                continue
            if stage.kind == "compress":
                done_s, bits = self._compress(traveller, stage.satellite, now_s), traveller.output_bits
            else:
                done_s = self._travel(stage, now_s, bits)
            heapq.heappush(events, (max(done_s, traveller.stages[position + 1].time_s), index, position + 1, bits))

    def _store(self, own: list[ItineraryStage], since_s: float, bits: float, output_bits: float) -> None:
        for stage in own:
            if stage.time_s > since_s:
                self._stored[stage.satellite] += [(since_s, bits), (stage.time_s, -bits)]
            since_s, bits = stage.time_s, output_bits if stage.kind == "compress" else bits

    def _compress(self, traveller: _Traveller, satellite: int, now_s: float) -> float:
        start_s = max(now_s, self._core_free_s[satellite][0])
        heapq.heapreplace(self._core_free_s[satellite], done_s := start_s + traveller.compress_s)
        self.stays.append(StripTiming(traveller.strip, now_s, start_s, done_s))
        self.draws[satellite].append(Draw(start_s, done_s, traveller.compress_j, is_processing=True))
        return done_s

    def _travel(self, stage: ItineraryStage, now_s: float, bits: float) -> float:
        first_s = last_s = now_s  # When the first and the last chunk are there.
        chunk_bits = min(bits, self._chunk_bits[stage.kind == "gather"])
        for sender, receiver, index in stage.hops:
            link = self._plan.links[index]
            rate_bps, delay_s = link.rate_bps * self._scale, link.delay_s / self._scale
            start_s = max(first_s, self._link_free_s[sender, receiver])
            self._link_free_s[sender, receiver] = start_s + bits / rate_bps
            end_s = max(start_s + bits / rate_bps, last_s + chunk_bits / rate_bps)
            self.draws[sender].append(Draw(start_s, end_s, bits * link.energy_j_per_bit))
            first_s, last_s = start_s + chunk_bits / rate_bps + delay_s, end_s + delay_s
        return last_s

    def _send_down(self, strip: Strip, stage: ItineraryStage, now_s: float, bits: float) -> None:
        timetable, satellite = self._timetable, stage.satellite
        own, position = timetable.own[satellite], timetable.position(satellite, stage.time_s)
        planned, now_s, left_bits = own[position], max(now_s, self._antenna_free_s[satellite]), bits
        while True:
            downlink = timetable.downlinks[own[position]]
            now_s = max(now_s, downlink.start_s)
            room_bits = max(downlink.end_s - now_s, 0.0) * downlink.rate_bps
            following = timetable.downlinks[own[position + 1]] if position + 1 < len(own) else None
            if room_bits >= left_bits or following is None or (self._runs_on and not follows_on(downlink, following)):
                break
            left_bits, position = left_bits - room_bits, position + 1
        self._antenna_free_s[satellite] = sent_s = now_s + left_bits / downlink.rate_bps
        self.draws[satellite].append(Draw(sent_s - bits / downlink.rate_bps, sent_s, bits * downlink.energy_j_per_bit))
        self.sent_s[planned] = max(self.sent_s[planned], sent_s)
        self.delivered_s[strip.id] = sent_s + downlink.delay_s
        self.arrived_s[strip.frame] = max(self.arrived_s[strip.frame], sent_s + downlink.delay_s)
