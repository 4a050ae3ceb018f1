"""Sets the planner its problem, from a mission's layout and a cost model."""

from collections.abc import Sequence

from ground.costs.embedded_profile import attach
from ground.costs.measured import MeasuredCosts
from ground.costs.profile import Profile
from ground.mission import LongMission
from ground.planning.assemble import ALL_KEPT, ring_plan
from ground.planning.hours.problem import Lot, MissionProblem
from ground.planning.hours.workers import MeasuredWorker, PaperWorker, Worker
from ground.planning.measured import choices
from ground.planning.problem import cost_model_of, links_of, satellites_of
from ground.planning.strategies import Strategy
from ground.scenario import Scenario
from protocol.base import plugins
from protocol.base.errors import InputError
from protocol.base.limits import MAX_FRAMES
from protocol.plan import Frame, Plan
from protocol.plan.timeline import Environment, Task


def problem_of(
    mission: LongMission, strategy: Strategy, profile: Profile | None, boards: float = 1.0
) -> MissionProblem:
    """The whole mission as a problem. `boards` is how many of a profile's boards each satellite has."""
    scenario, ring = mission.scenario, _ring(mission, strategy)
    if profile:
        ring = _with_profile(ring, profile, boards)
    elif ring.screening and scenario.screening.expected_kept is None:
        ring = ring.model_copy(update={"notices": (*ring.notices, ALL_KEPT)})
    lots = [
        Lot(frame.task, ring.source_of(index), ring.capture_s(index), frame.width * ring.camera.image_bits)
        for index, frame in enumerate(ring.frames)
    ]
    power = scenario.power
    return MissionProblem(
        ring=ring,
        environment=mission.environment,
        workers=workers_of(ring, scenario),
        strategy=strategy,
        lots=lots,
        due_s=due_s_of(mission.tasks, mission.environment),
        aim=power.aim if power else "energy",
        keeps_floor=power is None or power.keep_floor,
    )


def due_s_of(tasks: Sequence[Task], environment: Environment) -> list[float]:
    return [task.start_s + task.deadline_s if task.deadline_s else environment.end_s for task in tasks]


def workers_of(ring: Plan, scenario: Scenario, ratio: float | None = None, is_best_case: bool = False) -> list[Worker]:
    """Each satellite's computer. A `ratio` is the only one allowed. `is_best_case` is for a lower bound."""
    if ring.cost:
        return [PaperWorker(satellite, ring.cost, ratio) for satellite in ring.satellites]
    costs, workers = MeasuredCosts(ring), list[Worker]()
    for n, cpu in enumerate(costs.cpus):
        points, clocks_hz = choices.offered(cpu, scenario)
        points = [point for point in points if ratio in (None, point.ratio or 1.0)]
        strip_bits = None if is_best_case else _strip_bits(ring, cpu.satellite.cores)
        workers.append(MeasuredWorker(costs, n, ring.boards or 1.0, points, clocks_hz, strip_bits))
    return workers


def _strip_bits(ring: Plan, cores: int) -> float:
    """A guess: a share of half a frame is cut once for each core, and at each image."""
    return ring.camera.image_bits / (1 + 2 * cores * len(ring.frames) / ring.images)


def _ring(mission: LongMission, strategy: Strategy) -> Plan:
    """The plan before any decision: its frames have no shares yet, and a placeholder for their downlink."""
    scenario, contacts = mission.scenario, mission.environment.contacts
    captures = sorted(
        (task.start_s + slot * mission.slot_s, index, width)
        for index, (task, widths) in enumerate(zip(mission.tasks, mission.widths, strict=True))
        for slot, width in enumerate(widths)
        if width
    )
    if not captures:
        raise InputError("the mission captures no image, so there is nothing to plan")
    if len(captures) > MAX_FRAMES:
        raise InputError(f"the tasks have {len(captures)} frames with images, and the limit is {MAX_FRAMES}")
    slowest_bps = min((contact.rate_bps for contact in contacts), default=1.0)
    frames = tuple(
        Frame(
            width=width,
            destination=0,
            downlink_bps=slowest_bps,
            downlink_delay_s=0.0,
            downlink_j_per_bit=0.0,
            direct_bits=width * scenario.camera.image.image_bits,
            segments=(),
        )
        for _, _, width in captures
    )
    satellites = satellites_of(scenario, mission.satellites)
    links = links_of(scenario, mission.isl_delay_s, mission.satellites)
    source = mission.tasks[0].source
    ring = ring_plan(
        scenario, strategy.name, mission.slot_s, source, satellites, links, cost_model_of(scenario), frames
    )
    timed = (f.model_copy(update={"task": n, "capture_s": s}) for f, (s, n, _) in zip(frames, captures, strict=True))
    return ring.model_copy(
        update={
            "frames": tuple(timed),
            "tasks": mission.tasks,
            "notices": mission.notices,
            "plugins": plugins.digests(ring.onboard_plugins),
            "scenario": scenario.model_dump(mode="json", exclude_none=True),
        }
    )


def _with_profile(ring: Plan, profile: Profile, boards: float) -> Plan:
    """A board idles at its top clock, as one that only relays does."""
    fitted = tuple(choices.fitted(satellite, profile.board_for(n)) for n, satellite in enumerate(ring.satellites))
    ring = attach(ring.model_copy(update={"cost": None, "satellites": fitted, "boards": float(boards)}), profile)
    costs = MeasuredCosts(ring)
    idle = (s.model_copy(update={"idle_w": costs.idle_w(n, s.max_frequency_hz) or 0.0}) for n, s in enumerate(fitted))
    return ring.model_copy(update={"satellites": tuple(idle)})
