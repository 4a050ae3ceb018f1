"""Whether the parts of a mission of hours fit each other, so that no reader of a plan meets a missing one."""

from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING

from protocol.plan.itinerary import Itinerary
from protocol.plan.timeline import Contact, Environment, Timeline

if TYPE_CHECKING:
    from protocol.plan.plan import Frame, Plan


def structural_faults(plan: "Plan") -> Iterator[str]:
    """The first is the one to report: the search for later ones may rely on it."""
    if plan.tasks:
        yield from _task_faults(plan)
    if plan.timeline and plan.environment and plan.tasks:
        yield from _environment_faults(plan.environment, len(plan.satellites))
        yield from _timeline_faults(plan, plan.timeline, plan.environment)
        for index, frame in enumerate(plan.frames):
            yield from (f"frame {index} {text}" for text in _frame_faults(plan, frame))
        for index, (earlier, later) in enumerate(pairwise(plan.frames), start=1):
            if (later.capture_s or 0.0) < (earlier.capture_s or 0.0):
                yield f"frame {index} is captured before frame {index - 1}"
    elif plan.timeline or plan.environment:
        missing = [name for name in ("tasks", "environment", "timeline") if not getattr(plan, name)]
        yield f"a mission of hours needs tasks, an environment and a timeline, and this one has no {missing[0]}"
    else:
        for index, frame in enumerate(plan.frames):
            if frame.task or frame.capture_s is not None or frame.direct or any(s.itinerary for s in frame.segments):
                yield f"frame {index} has a task, a capture time or an itinerary, and the plan has no timeline"


def _task_faults(plan: "Plan") -> Iterator[str]:
    for task in plan.tasks:
        if task.source >= len(plan.satellites):
            yield f"task {task.name} has source {task.source}, which is not in a ring of {len(plan.satellites)}"
    if plan.source != plan.tasks[0].source:
        yield f"the source is {plan.source}, and that of the first task is {plan.tasks[0].source}"
    for index, satellite in enumerate(plan.satellites):
        if (battery := satellite.battery) and max(battery.initial_wh, battery.floor_wh) > battery.capacity_wh:
            yield f"the battery of satellite {index} starts, or has its floor, above its capacity"


def _environment_faults(environment: Environment, satellites: int) -> Iterator[str]:
    if len(environment.eclipses) != satellites:
        yield f"environment.eclipses has {len(environment.eclipses)} entries for a ring of {satellites}"
    if len(environment.tracks) not in (0, satellites):
        yield f"environment.tracks has {len(environment.tracks)} entries for a ring of {satellites}"
    for index, eclipses in enumerate(environment.eclipses):
        if any(later < earlier for earlier, later in pairwise(time_s for both in eclipses for time_s in both)):
            yield f"the eclipses of satellite {index} overlap or are out of order"
    yield from _contact_faults("contact", environment.contacts, environment, satellites)


def _contact_faults(
    word: str, contacts: tuple[Contact, ...], environment: Environment, satellites: int
) -> Iterator[str]:
    for index, contact in enumerate(contacts):
        if contact.satellite >= satellites:
            yield f"{word} {index} names a satellite outside a ring of {satellites}"
        if contact.station >= len(environment.stations):
            yield f"{word} {index} names station {contact.station}, and there are {len(environment.stations)}"
        if contact.end_s < contact.start_s:
            yield f"{word} {index} ends before it starts"


def _timeline_faults(plan: "Plan", timeline: Timeline, environment: Environment) -> Iterator[str]:
    edges = len(timeline.edges_s)
    if any(later <= earlier for earlier, later in pairwise(timeline.edges_s)):
        yield "each of timeline.edges_s must be later than the one before"
    if len(timeline.satellites) != len(plan.satellites):
        yield f"timeline.satellites has {len(timeline.satellites)} entries for a ring of {len(plan.satellites)}"
    lengths = dict.fromkeys(("sunlit", "load_w", "heat_w"), edges - 1)
    lengths |= dict.fromkeys(("charge_wh", "temperature_c", "stored_bits"), edges)
    for index, (satellite, states) in enumerate(zip(plan.satellites, timeline.satellites, strict=False)):
        for name, length in lengths.items():
            if (values := getattr(states, name)) is not None and len(values) != length:
                yield f"timeline.satellites.{index}.{name} has {len(values)} values, and {edges} edges need {length}"
        if (satellite.battery is None) != (states.charge_wh is None):
            yield f"satellite {index} needs both a battery and a charge_wh in the timeline, or neither"
        if (satellite.thermal is None) != (states.temperature_c is None):
            yield f"satellite {index} needs both a thermal model and a temperature_c in the timeline, or neither"
        if satellite.storage_bits is not None and states.stored_bits is None:
            yield f"satellite {index} has a bounded store, and no stored_bits in the timeline"
    yield from _contact_faults("downlink", timeline.downlinks, environment, len(plan.satellites))
    if any(later.start_s < earlier.start_s for earlier, later in pairwise(timeline.downlinks)):
        yield "timeline.downlinks must be in the order of their starts"


def _frame_faults(plan: "Plan", frame: "Frame") -> Iterator[str]:
    if frame.task >= len(plan.tasks):
        yield f"belongs to task {frame.task}, and there are {len(plan.tasks)}"
    if frame.capture_s is None:
        yield "has no capture_s"
    for share in frame.segments:
        if share.itinerary is None or share.itinerary.compress_s is None:
            yield "has a share with no itinerary, or with no compress_s in it"
        else:
            yield from _leg_faults(share.itinerary, len(plan.satellites))
    for direct in frame.direct:
        if direct.itinerary.scatter or direct.itinerary.compress_s is not None:
            yield "has uncompressed bits with a scatter or a compress_s"
        yield from _leg_faults(direct.itinerary, len(plan.satellites))


def _leg_faults(itinerary: Itinerary, satellites: int) -> Iterator[str]:
    if any(leg.satellite >= satellites for leg in (*itinerary.scatter, *itinerary.gather)):
        yield f"has a leg to a satellite outside a ring of {satellites}"
