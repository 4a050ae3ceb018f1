"""Finds where every strip of a mission of hours is after a mishap, and gives the strips new ways. No I/O."""

from collections.abc import Collection, Iterator, Mapping

from ground.station.fallback import leg_between
from ground.station.health import Health
from ground.station.ledger import DeliveryLedger
from protocol.messages.control import AuditReply, HeldStrip
from protocol.plan import Plan
from protocol.plan.orders import PendingStrip, Situation, Way

STAGES = ("raw", "running", "compressed")


def situation_of(
    plan: Plan,
    ledger: DeliveryLedger,
    health: Health,
    replies: Mapping[int, AuditReply],
    lost: Collection[int],
    spent_j: Mapping[int, float],
    now_s: float,
) -> Situation:
    """The state to plan again from. `replies` answer a detailed audit. `lost` strips begin again at their sources."""
    activities = {n: health.statuses[n].activity for n in health.flying}
    present = {n: reply for n, reply in replies.items() if n in health.flying}
    return Situation(
        now_s=now_s,
        strips=list(_pending(plan, ledger, present, lost, now_s)),
        down_links=health.down_links,
        lost=frozenset(range(len(plan.satellites))) - health.flying,
        halted=frozenset(n for n, each in activities.items() if each.halted),
        charge_wh={n: each.charge_wh for n, each in activities.items() if each.charge_wh is not None},
        temperature_c={n: each.temperature_c for n, each in activities.items() if each.temperature_c is not None},
        spent_j={
            n: spent_j.get(n, 0.0) + sum(link.scatter_j + link.gather_j for link in each.links)
            for n, each in activities.items()
        },
    )


def _pending(
    plan: Plan, ledger: DeliveryLedger, replies: Mapping[int, AuditReply], lost: Collection[int], now_s: float
) -> Iterator[PendingStrip]:
    """A strip that was seen twice is where it had got furthest. One that the audit missed keeps its orders."""
    found: dict[int, tuple[int, HeldStrip]] = {}
    sightings = [(n, held) for n, reply in replies.items() for held in reply.details]
    for n, held in sorted(sightings, key=lambda item: (STAGES.index(item[1].state), not item[1].is_moving)):
        if held.attempt == ledger.attempts[held.strip]:
            found[held.strip] = (n, held)
    for number in sorted(ledger.open - ledger.being_checked.keys()):
        strip, source = ledger.strips[number], ledger.source_of(number)
        frame, raw_bits = plan.frames[strip.frame], strip.rows * plan.camera.row_bits
        if number in found:
            (place, held), job = found[number], ledger.job(number)
            bits = raw_bits / job.ratio if job and held.state == "running" else held.bits
            yield PendingStrip(number, frame.task, place, now_s, bits, held.state != "raw")
        elif source in replies and (number in lost or strip.frame >= replies[source].next_frame):
            yield PendingStrip(number, frame.task, source, max(frame.capture_s or 0.0, now_s), raw_bits)


def anchored(plan: Plan, pending: PendingStrip, way: Way, was: Way) -> Way:
    """A strip moves on while the ground plans, so its new way must name the satellite that sends it down.

    A compressed strip keeps the job that it had, in case it has to be made again.
    """
    job, route = way
    if not route.gather:
        last = job.satellite if job else pending.satellite
        leg = leg_between(plan, pending.satellite, last, route.compress_s or pending.ready_s)
        route = route.model_copy(update={"gather": (leg,)})
    return Way(was.job if pending.is_compressed else job, route)
