"""Simple orders for the rest of a mission of hours, where there is no new plan, or it leaves strips out. No I/O.

A strip whose way is still open keeps it. Any other is compressed at once, by its own worker or else by a survivor, and
then waits on the satellite with the first downlink that has room for it. Contacts that the plan left unused are added
as downlinks. Batteries, heat and stores are not considered: the satellites guard those themselves.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

from ground.station.replanner import Survivors
from protocol.plan import Plan
from protocol.plan.itinerary import Itinerary, Leg
from protocol.plan.orders import Orders, PendingStrip, Situation, Way
from protocol.plan.segmentation import Strip, job_for
from protocol.plan.timeline import Contact, Downlink

FILL = 0.9  # Of a downlink's capacity.
SPARE_S = 1.0  # For a strip to cross the ring.


def fallback_orders(
    plan: Plan,
    situation: Situation,
    strips: Sequence[Strip],
    way_of: Callable[[int], Way],
    downlinks: Iterable[Downlink],
    stray: Collection[int] = (),
) -> Orders:
    """New ways for the strips whose way is closed, and for the `stray` ones, which were lost and start again."""
    now_s, topology = situation.now_s, plan.topology.without_links(situation.down_links)
    halted = situation.halted
    alive = [n for n in range(len(plan.satellites)) if n not in situation.lost]
    reach = {n: frozenset(m for m in alive if topology.route(n, m) is not None) for n in alive}
    kept = [each for each in downlinks if each.end_s > now_s and each.satellite in reach]
    contacts = [each for each in (plan.environment.contacts if plan.environment else ()) if each.satellite in reach]
    slots = _with_free_contacts(kept, contacts, now_s)
    jobs = [job_for(share) for frame in plan.frames for share in frame.segments]
    survivors = {part: Survivors(plan, jobs, part.difference(halted)) for part in set(reach.values())}
    # Where the new bits begin in each downlink, which is behind those that were planned for it.
    filled_s = [each.start_s + each.bits / each.rate_bps for each in slots]
    free_s: defaultdict[int, float] = defaultdict(float)
    ways = {}
    for pending in situation.strips:
        strip, way, part = strips[pending.id], way_of(pending.id), reach[pending.satellite]
        if pending.id not in stray and _is_open(pending, way, part, halted, slots, now_s):
            continue
        job = None if pending.is_compressed else survivors[part].take_over(strip, way.job)
        place, bits, begin_s = pending.satellite, pending.bits, max(pending.ready_s, now_s)
        ready_s = begin_s
        if job:
            cycles = bits * strip.share.cycles / strip.share.bits if strip.share else 0.0
            core_hz = job.frequency_hz * (plan.boards or plan.modelled_boards)
            start_s = max(free_s[job.satellite], begin_s)
            free_s[job.satellite] = start_s + cycles / core_hz / plan.satellites[job.satellite].cores
            place, bits, ready_s = job.satellite, bits / job.ratio, start_s + cycles / core_hz
        for number, slot in enumerate(slots):
            down_s = max(filled_s[number], ready_s + SPARE_S)
            if slot.satellite in part and down_s + bits / slot.rate_bps / FILL < slot.end_s:
                filled_s[number] += bits / slot.rate_bps / FILL
                itinerary = Itinerary(
                    scatter=(leg_between(plan, pending.satellite, place, begin_s),) if job else (),
                    compress_s=begin_s if job else None,
                    gather=(leg_between(plan, place, slot.satellite, begin_s),),
                    down_s=max(slot.start_s, ready_s),
                )
                ways[pending.id] = Way(job, itinerary)
                break
    return Orders(ways, tuple(slots))


def leg_between(plan: Plan, start: int, end: int, depart_s: float) -> Leg:
    """The shorter way round. Where that is cut, the satellites find the other."""
    count = len(plan.satellites)
    return Leg(depart_s=depart_s, satellite=end, forwards=(end - start) % count <= count / 2)


def _is_open(
    pending: PendingStrip,
    way: Way,
    reach: Collection[int],
    halted: Collection[int],
    downlinks: Sequence[Downlink],
    now_s: float,
) -> bool:
    job, route = None if pending.is_compressed else way.job, way.itinerary
    stops = [*(leg.satellite for leg in route.scatter), job.satellite] if job else []
    stops += [leg.satellite for leg in route.gather]
    last = stops[-1] if stops else pending.satellite
    return (
        all(stop in reach for stop in stops)
        and not (job and job.satellite in halted)
        and any(each.satellite == last and each.start_s <= route.down_s < each.end_s > now_s for each in downlinks)
    )


def _with_free_contacts(downlinks: Sequence[Downlink], contacts: Iterable[Contact], now_s: float) -> list[Downlink]:
    """Adds the parts of the contacts in which neither their station nor their satellite has a downlink."""
    taken = list(downlinks)
    for contact in contacts:
        rivals = [each for each in taken if each.station == contact.station or each.satellite == contact.satellite]
        for start_s, end_s in _gaps(max(contact.start_s, now_s), contact.end_s, rivals):
            taken.append(Downlink(**vars(contact) | {"start_s": start_s, "end_s": end_s, "bits": 0.0}))
    return sorted(taken, key=lambda each: each.start_s)


def _gaps(start_s: float, end_s: float, others: Iterable[Contact]) -> Iterator[tuple[float, float]]:
    for from_s, until_s in sorted((o.start_s, o.end_s) for o in others if o.start_s < end_s and o.end_s > start_s):
        if from_s > start_s:
            yield start_s, from_s
        start_s = max(start_s, until_s)
    if start_s < end_s:
        yield start_s, end_s
