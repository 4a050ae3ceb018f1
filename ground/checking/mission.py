"""Holds a mission of hours to its contacts, rates and deadlines, by a replay of its shares."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

from ground.checking.common import differ, energy_faults, exceeds
from ground.checking.profile_rules import TOLERANCE, Rules
from ground.checking.replay import TIME_TOLERANCE_S, Replay
from ground.checking.states import state_problems
from protocol.plan import Plan
from protocol.plan.timeline import Contact, Downlink, Environment, Timeline


def mission_problems(plan: Plan, timeline: Timeline, environment: Environment, rules: Rules | None) -> Iterator[str]:
    """For a plan with no structural fault. Raises InputError for an itinerary that cannot be followed."""
    yield from _capture_faults(plan)
    yield from _schedule_faults(timeline, environment)
    replay = Replay(plan, timeline, rules)
    yield from _overloads(plan, timeline, replay)
    yield from _late_arrivals(plan, timeline, replay)
    yield from state_problems(plan, timeline, environment, replay)
    yield from energy_faults(plan, replay.phase_j)


def _capture_faults(plan: Plan) -> Iterator[str]:
    slot_s = plan.slot_s / (plan.time_scale or 1.0)
    images = [0] * len(plan.tasks)
    camera_free_s: dict[int, float] = {}
    for index, frame in enumerate(plan.frames):
        task, capture_s = plan.tasks[frame.task], frame.capture_s or 0.0
        images[frame.task] += frame.width
        routed_bits = sum(direct.bits for direct in frame.direct)
        if not abs(routed_bits - frame.direct_bits) <= TOLERANCE * frame.width * plan.camera.image_bits:
            yield f"frame {index} has itineraries for {routed_bits:.0f} of {frame.direct_bits:.0f} uncompressed bits"
        if capture_s < task.start_s - TIME_TOLERANCE_S:
            yield f"frame {index} is captured at {capture_s:.9g} s, before task {task.name} starts"
        elif capture_s < camera_free_s.get(frame.task, -math.inf) - TIME_TOLERANCE_S:
            yield f"frame {index} is captured less than a slot after the one before it in task {task.name}"
        camera_free_s[frame.task] = capture_s + slot_s
    for task, found in zip(plan.tasks, images, strict=True):
        if task.images != found:
            yield f"task {task.name} has {task.images} images, and its frames hold {found}"


def _schedule_faults(timeline: Timeline, environment: Environment) -> Iterator[str]:
    contacts: defaultdict[tuple[int, int], list[Contact]] = defaultdict(list)
    for contact in environment.contacts:
        contacts[contact.station, contact.satellite].append(contact)
    by_end: defaultdict[tuple[str, int], list[Downlink]] = defaultdict(list)
    for downlink in timeline.downlinks:
        by_end["station", downlink.station].append(downlink)
        by_end["satellite", downlink.satellite].append(downlink)
        around = [
            contact
            for contact in contacts[downlink.station, downlink.satellite]
            if contact.start_s - TIME_TOLERANCE_S <= downlink.start_s
            and downlink.end_s <= contact.end_s + TIME_TOLERANCE_S
        ]
        if not around:
            yield f"{_named(downlink)} lies outside its contacts with {environment.stations[downlink.station].name}"
        elif not any(_has_terms_of(downlink, contact) for contact in around):
            yield f"{_named(downlink)} does not have the rate, delay and energy of its contact"
    for (end, index), downlinks in by_end.items():
        for earlier, later in pairwise(downlinks):
            if later.start_s < earlier.end_s - TIME_TOLERANCE_S:
                yield f"{end} {index} has two downlinks at once at {later.start_s:.9g} s"


def _has_terms_of(downlink: Downlink, contact: Contact) -> bool:
    terms = ("rate_bps", "delay_s", "energy_j_per_bit")
    return not any(differ(getattr(downlink, term), getattr(contact, term)) for term in terms)


def _overloads(plan: Plan, timeline: Timeline, replay: Replay) -> Iterator[str]:
    for (server, epoch), busy_s in replay.busy_s.items():
        start_s, end_s = timeline.edges_s[epoch : epoch + 2]
        if exceeds(busy_s - TIME_TOLERANCE_S, end_s - start_s):
            who = {
                "cpu": f"satellite {server.satellite} compresses",
                "link": f"the link from {server.satellite} to {server.target} is busy",
                "downlink": f"satellite {server.satellite} sends down",
            }[server.kind]
            yield f"{who} for {busy_s:.7g} s of the {end_s - start_s:.7g} s from {start_s:.9g} s"
    for downlink, bits in zip(timeline.downlinks, replay.downlink_bits, strict=True):
        if exceeds(bits / downlink.rate_bps - TIME_TOLERANCE_S, length_s := downlink.end_s - downlink.start_s):
            yield f"{_named(downlink)} gets {bits:.7g} bits, and can carry {downlink.rate_bps * length_s:.7g}"
        if not math.isclose(bits, downlink.bits, rel_tol=TOLERANCE, abs_tol=TOLERANCE * plan.camera.image_bits):
            yield f"{_named(downlink)} is given {downlink.bits:.7g} bits, and its shares add up to {bits:.7g}"


def _late_arrivals(plan: Plan, timeline: Timeline, replay: Replay) -> Iterator[str]:
    arrivals_s: dict[int, float] = {}
    closes_s = _closing_times_s(timeline)
    for journey in replay.journeys:
        downlink, arrival_s = timeline.downlinks[journey.downlink], journey.arrival_s()
        arrivals_s[journey.frame] = max(arrival_s, arrivals_s.get(journey.frame, arrival_s))
        if _is_after(sent_s := arrival_s - downlink.delay_s, closes_s[journey.downlink]):
            yield f"frame {journey.frame}: a share cannot be sent before {sent_s:.9g} s, after {_named(downlink)}"
    delivered_s: dict[int, float] = {}
    bound_s = plan.max_latency_s / (plan.time_scale or 1.0) if plan.max_latency_s else math.inf
    for index, arrival_s in arrivals_s.items():
        frame = plan.frames[index]
        delivered_s[frame.task] = max(arrival_s, delivered_s.get(frame.task, arrival_s))
        if _is_after(latency_s := arrival_s - (frame.capture_s or 0.0), bound_s):
            yield f"frame {index} takes {latency_s:.7g} s to arrive; the bound is {bound_s:g} s"
    for index, arrival_s in delivered_s.items():
        task = plan.tasks[index]
        if task.delivered_s is None or _is_after(arrival_s, task.delivered_s):
            yield f"task {task.name} is down at {arrival_s:.9g} s at the earliest, which its delivered_s does not allow"
        if task.deadline_s is not None:
            done_s, due_s = max(arrival_s, task.delivered_s or 0.0), task.start_s + task.deadline_s
            if _is_after(done_s, due_s):
                yield f"task {task.name} is down at {done_s:.9g} s, and its deadline is at {due_s:.9g} s"


def _closing_times_s(timeline: Timeline) -> list[float]:
    """When sending must stop, for each downlink. It may run on into one that the satellite has straight after."""
    closes_s, following = [], dict[int, tuple[float, float]]()
    for downlink in reversed(timeline.downlinks):
        next_start_s, next_close_s = following.get(downlink.satellite, (math.inf, math.inf))
        closes_s.append(downlink.end_s if _is_after(next_start_s, downlink.end_s) else next_close_s)
        following[downlink.satellite] = downlink.start_s, closes_s[-1]
    return closes_s[::-1]


def _is_after(time_s: float, limit_s: float) -> bool:
    return not time_s <= limit_s + TIME_TOLERANCE_S


def _named(downlink: Downlink) -> str:
    return f"the downlink of satellite {downlink.satellite} from {downlink.start_s:.9g} to {downlink.end_s:.9g} s"
