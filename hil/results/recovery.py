"""What faults cost a run, in time and in energy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from ground.prediction.itineraries import Timetable, stages
from ground.station.health import SILENT_AFTER_S
from ground.station.journal import Event
from hil.faults import Fault
from hil.results.log import RunLog
from hil.results.usage import job_energy_j
from protocol.plan import Plan, Share
from protocol.plan.itinerary import Itinerary
from protocol.plan.topology import Route

ALARMS = ("dead", "safe", "rejoined", "link-down")


@dataclass(frozen=True)
class Incident:
    """An injected fault, or a failure that nobody injected. Its delays count from `time_s`.

    It is made good when every strip captured before it was noticed has arrived; None if some never did. In a
    mission of hours that includes the wait for a station, which those strips would have had without the fault.
    """

    what: str
    time_s: float
    noticed_after_s: float | None
    made_good_after_s: float | None
    injected: bool


@dataclass(frozen=True)
class Recovery:
    """Both energies are modelled.

    `extra_link_j` is all link energy, less what the delivered strips would have taken on the plan's own routes. A new
    plan can make it negative, and an incomplete run or a window has none.
    `wasted_processing_j` is work whose result never counted, as far as it was reported.
    """

    incidents: tuple[Incident, ...]
    segments_redone: int
    chunks_resent: int
    duplicates_dropped: int
    extra_link_j: float | None
    wasted_processing_j: float


def recovery(log: RunLog, faults: Sequence[Fault]) -> Recovery | None:
    """None for a run in which nothing went wrong."""
    links = [link for _, link in log.link_counters()]
    incidents, resent = _incidents(log, faults), sum(link.resent_chunks for link in links)
    redone = sum(entry.attempt > 0 for entry in log.delivered.values())
    if not (incidents or resent or redone):
        return None
    counted = {(entry.strip, entry.attempt) for entry in log.delivered.values()}
    lost = {strip.id for strip in log.lost}  # What is still on its way when a window ends is not wasted.
    duplicates = sum(entry.activity.duplicates for entries in log.counters.values() for entry in entries.values())
    link_j = sum(link.scatter_j + link.gather_j for link in links)
    return Recovery(
        incidents=incidents,
        segments_redone=redone,
        chunks_resent=resent,
        duplicates_dropped=duplicates + (log.ended.duplicates if log.ended else 0),
        extra_link_j=link_j - _undisturbed_link_j(log) if log.is_complete and not log.window else None,
        wasted_processing_j=sum(
            job_energy_j(log.plan, satellite, job.work)
            for satellite, job in log.compressions
            if job.work
            and (job.strip, job.attempt) not in counted
            and (job.strip in log.delivered or job.strip in lost)
        ),
    )


def _undisturbed_link_j(log: RunLog) -> float:
    costs, joules = _WayCosts(log.plan), 0.0
    for strip in (strip for frame in log.frames for strip in frame):
        if delivered := log.delivered.get(strip.id):
            raw_bits = output_bits = float(strip.rows * log.plan.camera.row_bits)
            if share := strip.share:
                as_planned = delivered.job is not None and delivered.job.ratio == share.ratio
                output_bits = 8 * delivered.size if as_planned else raw_bits / share.ratio
            to_worker, to_ground = costs.j_per_bit(strip.frame, share)
            joules += raw_bits * to_worker + output_bits * to_ground
    return joules


class _WayCosts:
    """The joules for a bit on a share's planned way: to its worker, and from there to the ground."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._route = plan, cache(plan.open_topology.route)
        self._timetable = Timetable(plan.timeline.downlinks if plan.timeline else ())

    def j_per_bit(self, index: int, share: Share | None) -> tuple[float, float]:
        frame, source = self._plan.frames[index], self._plan.source_of(index)
        if share and share.itinerary:
            return self._following(source, share.itinerary)
        if frame.direct and not share:
            joules = sum(part.bits * sum(self._following(source, part.itinerary)) for part in frame.direct)
            return 0.0, joules / frame.direct_bits
        worker = share.satellite if share else source
        onwards = self._over(self._route(worker, frame.destination)) + frame.downlink_j_per_bit
        return self._over(self._route(source, worker)), onwards

    def _over(self, hops: Route | None) -> float:
        return sum(self._plan.links[hop.link].energy_j_per_bit for hop in hops or ())

    def _following(self, source: int, itinerary: Itinerary) -> tuple[float, float]:
        *steps, down = stages(len(self._plan.satellites), source, itinerary)
        scatter, gather = (sum(self._over(s.hops) for s in steps if s.kind == kind) for kind in ("scatter", "gather"))
        return scatter, gather + self._timetable.downlinks[self._timetable.index(down)].energy_j_per_bit


class _Injection(NamedTuple):
    fault: Fault
    began_s: float
    ended_s: float


def _injections(log: RunLog, faults: Sequence[Fault]) -> list[_Injection]:
    """In the order that they began. One that never ended has an infinite end."""
    times_s = {(event.fault, event.ending): event.time_s for event in log.events if event.what == "injected"}
    begun = [fault for fault in faults if (fault.spec, False) in times_s]
    injections = [_Injection(f, times_s[f.spec, False], times_s.get((f.spec, True), math.inf)) for f in begun]
    return sorted(injections, key=lambda injection: injection.began_s)


def _cause(log: RunLog, alarm: Event, injections: Sequence[_Injection]) -> _Injection | None:
    """The oldest fault that concerns the alarm and was still in force, or else the one that had only just ended."""
    topology = log.plan.topology
    ends = (alarm.satellite,) if alarm.link is None else topology.links[alarm.link]

    def concerns(fault: Fault) -> bool:
        if len(fault.satellites) == 2:
            return alarm.link == topology.link_between(*fault.satellites)
        return any(satellite in ends for satellite in fault.satellites)

    def felt_until_s(injection: _Injection) -> float:
        """A killed agent stays away after its fault has ended, for as long as it takes to start again."""
        fault, back_s = injection.fault, injection.ended_s
        if fault.kind == "kill":
            returns = (e for e in log.events if e.what == "rejoined" and e.satellite in fault.satellites)
            back_s = next((event.time_s for event in returns if event.time_s >= back_s), math.inf)
        return log.skips.run_s(log.skips.bench_s(back_s) + SILENT_AFTER_S)

    suspects = [i for i in injections if concerns(i.fault) and i.began_s <= alarm.time_s <= felt_until_s(i)]
    in_force = [injection for injection in suspects if alarm.time_s <= injection.ended_s]
    return in_force[0] if in_force else max(suspects, key=lambda injection: injection.ended_s, default=None)


def _incidents(log: RunLog, faults: Sequence[Fault]) -> tuple[Incident, ...]:
    injections, incidents = _injections(log, faults), []
    noticed_s: dict[_Injection, float] = {}
    for alarm in log.events:
        if alarm.what in ALARMS:
            if cause := _cause(log, alarm, injections):
                noticed_s.setdefault(cause, alarm.time_s)
            else:
                made_good_s = _made_good_after_s(log, alarm.time_s, alarm.time_s)
                incidents.append(Incident(alarm.text, alarm.time_s, None, made_good_s, injected=False))
    for injection in injections:
        fault, time_s, alarm_s = injection.fault, injection.began_s, noticed_s.get(injection)
        made_good_s = _made_good_after_s(log, time_s, alarm_s or time_s) if fault.satellites else None
        noticed_after_s = None if alarm_s is None else alarm_s - time_s
        incidents.append(Incident(fault.spec, time_s, noticed_after_s, made_good_s, injected=True))
    return tuple(sorted(incidents, key=lambda incident: incident.time_s))


def _made_good_after_s(log: RunLog, began_s: float, noticed_s: float) -> float | None:
    frames = (frame for frame in log.flown_frames - log.skipped_frames if log.plan.capture_s(frame) <= noticed_s)
    strips = [strip for frame in frames for strip in log.frames[frame]]
    if any(strip.id not in log.delivered for strip in strips):
        return None
    return max([0.0, *(log.delivered[strip.id].arrived_s - began_s for strip in strips)])
