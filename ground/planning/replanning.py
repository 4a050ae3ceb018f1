"""Plans a finished plan's task again: what is left of it after a fault, or all of it under another strategy."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ground.costs.embedded_profile import profile_of
from ground.mission import Mission
from ground.planning import make_plan
from ground.planning.strategies import OPTIMAL, STRATEGIES
from ground.scenario import scenario_from_dict, with_values
from protocol.base.errors import InfeasibleError, InputError
from protocol.base.limits import MAX_FRAMES
from protocol.plan import Frame, Plan
from protocol.plan.orders import Orders, Situation

CLOSE_ENOUGH = 0.07  # Of the least overtime.
OVERTIME = (0, 0.25, 1, 3)  # Empty frames to add, for each one that is left, until the survivors can manage.


def plan_again(
    plan: Plan,
    strategy: str,
    per_frame: bool = False,
    changes: Mapping[str, object] | None = None,
    frames: Sequence[Frame] | None = None,
) -> Plan:
    """A new plan for this plan's task, cost model and boards, in the mission's own time and from the plan alone.

    `changes` are dotted keys of the scenario, and `frames` replace the plan's.
    """
    if strategy not in STRATEGIES:  # The name may come from a file, and must not load code.
        raise InputError(f"a finished plan can be planned again only by a built-in strategy, not by {strategy!r}")
    if plan.timeline:
        return _mission_again(plan, strategy, per_frame, changes or {})
    scale, frames = plan.time_scale or 1.0, frames or plan.frames
    scenario = with_values(scenario_from_dict(plan.scenario, Path()), {"cpu.boards": plan.boards, **(changes or {})})
    mission = Mission(
        slot_s=plan.slot_s / scale,
        satellites=len(plan.satellites),
        widths=tuple(frame.width for frame in frames),
        destinations=tuple(frame.destination for frame in frames),
        downlink_bps=tuple(frame.downlink_bps * scale for frame in frames),
        downlink_delay_s=tuple(frame.downlink_delay_s / scale for frame in frames),
        isl_delay_s=tuple(link.delay_s / scale for link in plan.links),
        notices=(),
    )
    profile = profile_of(plan) if plan.is_calibrated else None
    return make_plan(scenario, strategy, per_frame, mission=mission, profile=profile)


def _mission_again(plan: Plan, strategy: str, per_frame: bool, changes: Mapping[str, object]) -> Plan:
    """Plans a mission of hours again. With real orbits, the file of elements must still be there.

    A refusal has no advice, which would take many plans to find.
    """
    from ground.planning.hours.planner import plan_mission

    if per_frame or STRATEGIES[strategy].descent:
        raise InputError("a mission of hours is planned as a whole, and not frame by frame or by a descent")
    scenario = with_values(scenario_from_dict(plan.scenario, Path()), {"cpu.boards": plan.boards, **changes})
    profile = profile_of(plan) if plan.is_calibrated else None
    return plan_mission(scenario, STRATEGIES[strategy], profile, explains=False)


def plan_with_overtime(plan: Plan, strategy: str) -> Plan:
    """For a strategy that may not keep up: the task gets the fewest empty frames after it that let it finish."""
    empty = plan.frames[-1].model_copy(update={"width": 0})

    def within(slots: int) -> Plan | None:
        frames = (*plan.frames, *[empty] * (slots - len(plan.frames)))
        try:
            return plan_again(plan, strategy, False, {"task.max_latency_s": None}, frames)
        except InfeasibleError:
            if slots >= MAX_FRAMES:
                raise
            return None

    too_few, slots = len(plan.frames) - 1, len(plan.frames)
    while (found := within(slots)) is None:
        too_few, slots = slots, min(2 * slots, MAX_FRAMES)
    while slots - too_few > max(CLOSE_ENOUGH * slots, 1):
        middle = (too_few + slots) // 2
        if quicker := within(middle):
            found, slots = quicker, middle
        else:
            too_few = middle
    return found


def replan(plan: Plan, first_frame: int, down_links: frozenset[int]) -> Plan | None:
    """A plan that begins at `first_frame`. A dead satellite is one whose two links are down.

    It keeps the latency bound if the survivors can, and otherwise has none. Where the rest cannot be done in the slots
    that are left, it takes longer. None where there is nothing to choose, or nothing to choose from: the survivors
    then share the work by their clocks.
    """
    frames, strategy = plan.frames[first_frame:], STRATEGIES.get(plan.strategy)
    topology = plan.topology.without_links(down_links)
    is_split = any(topology.route(plan.source, n) is None for n in {f.destination for f in frames})
    is_timed_by_a_host = plan.is_calibrated and plan.host_core_is_top_clock
    if strategy is None or strategy.workers != "all" or not plan.scenario or is_split or is_timed_by_a_host:
        return None
    name, left = (OPTIMAL if strategy.descent else strategy).name, sum(frame.width for frame in frames) / plan.images
    changes: dict[str, object] = {"link.{}-{}.down".format(*topology.links[n]): True for n in down_links}
    for n, satellite in enumerate(plan.satellites):
        if satellite.energy_budget_j is not None:
            changes[f"satellite.{n}.energy_budget_j"] = satellite.energy_budget_j * left
    empty = frames[-1].model_copy(update={"width": 0})
    for overtime in OVERTIME:
        slots = (*frames, *[empty] * min(round(overtime * (len(frames) + 4)), MAX_FRAMES - len(frames)))
        per_frame = plan.per_frame and not overtime
        try:
            rest = plan_again(plan, name, per_frame, changes | {"task.max_latency_s": None}, slots)
        except InfeasibleError:
            continue
        with suppress(InfeasibleError):
            return plan_again(plan, name, per_frame, changes, slots) if plan.max_latency_s else rest
        return rest
    return None


def replan_mission(plan: Plan, situation: Situation) -> Orders | None:
    """New ways for the strips of a mission of hours. None without a scenario, or with no time or strip left."""
    from ground.planning.hours.rest import orders_for

    if not (plan.timeline and plan.environment and plan.scenario):
        return None
    return orders_for(plan.stretched(1.0), plan.timeline, plan.environment, situation)
