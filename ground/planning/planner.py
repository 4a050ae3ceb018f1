"""From a scenario to a checked plan, by the paper's models or by a measured profile."""

import math
import time
from dataclasses import replace

from ground.costs.profile import Profile
from ground.mission import CoverageGapError, Mission, lay_out, lay_out_first_slot
from ground.planning.assemble import ALL_KEPT, blank_plan
from ground.planning.pipeline import Planner, planned
from ground.planning.problem import Problem
from ground.planning.strategies import OPTIMAL, STRATEGIES, Strategy, StrategyFunction, strategy_for
from ground.scenario import Scenario
from protocol.base import plugins
from protocol.base.errors import InfeasibleError, InputError
from protocol.base.limits import MAX_FRAME_WIDTH
from protocol.plan import Plan


def make_plan(
    scenario: Scenario,
    strategy: str | StrategyFunction = "optimal",
    per_frame: bool = False,
    *,
    max_iterations: int | None = None,
    mission: Mission | None = None,
    profile: Profile | None = None,
) -> Plan:
    """A plan in the mission's own time that has passed the checker, or an InfeasibleError that says what binds.

    `max_iterations` limits the rounds of `bcd`. `mission` replaces the scenario's own task and geometry, and
    `profile` the paper's cost models.
    """
    chosen = strategy_for(strategy)
    if max_iterations is not None and (chosen.descent is None or max_iterations < 1):
        raise InputError("an iteration limit is for the bcd strategy or bcd-printed, and is at least 1")
    scenario.compression.check_installed()
    mission = mission or _slot_by_slot(scenario, chosen, per_frame)
    if mission is None:
        from ground.planning.hours.planner import plan_mission

        return plan_mission(scenario, chosen, profile)
    # cvxpy takes a second to load.
    from ground.planning.given import GivenPlanner, shares_of
    from ground.planning.measured.boards import plan_with_boards
    from ground.planning.paper.planner import PaperPlanner

    started_s = time.perf_counter()
    problem = Problem.of(scenario, mission)
    blank = blank_plan(scenario, problem, chosen.name, per_frame, mission.notices)
    digests = plugins.digests(blank.onboard_plugins)
    if chosen.function and (digest := plugins.digest(chosen.function)):
        digests[chosen.name] = digest
    blank = blank.model_copy(update={"plugins": digests, "tasks": mission.tasks})
    if profile:
        return plan_with_boards(scenario, profile, blank, problem, chosen, started_s)
    if blank.screening and scenario.screening.expected_kept is None:
        blank = blank.model_copy(update={"notices": (*blank.notices, ALL_KEPT)})
    planner: Planner = PaperPlanner(blank, problem, OPTIMAL if chosen.function else chosen, max_iterations)
    if chosen.function:
        planner = GivenPlanner(planner, chosen, shares_of(chosen, problem))
    return planned(planner, scenario.task.max_latency_s, started_s)


def _slot_by_slot(scenario: Scenario, strategy: Strategy, per_frame: bool) -> Mission | None:
    """None for a mission of hours, which a single task becomes where it meets a gap in coverage."""
    unsupported = {
        "planning frame by frame": per_frame,
        f"the strategy {strategy.name}": strategy.descent or strategy.function,
        "task.max_latency_s": scenario.task.max_latency_s,
    }
    obstacle = next((name for name, is_asked in unsupported.items() if is_asked), None)
    if scenario.spans_orbits and obstacle:
        known = ", ".join(name for name, other in STRATEGIES.items() if not other.descent)
        raise InputError(
            f"{obstacle} is for a single task with a station always in view; a mission of hours is planned as a "
            f"whole, by one of {known}"
        )
    try:
        return None if scenario.spans_orbits else lay_out(scenario)
    except CoverageGapError as gap:
        if obstacle:
            raise CoverageGapError(f"{gap}. Without {obstacle}, the images could wait for a contact") from gap
        return None


def capacity(scenario: Scenario) -> dict[str, int]:
    """The widest frame that each strategy can plan as a task of its own, in the scenario's first slot."""
    from ground.planning.paper.infeasibility import reach

    first = lay_out_first_slot(scenario)
    # A frame of about the answer's size keeps the program well scaled.
    guess = min(math.ceil(5 * first.downlink_bps[0] * first.slot_s / scenario.camera.image.image_bits), MAX_FRAME_WIDTH)
    problem = Problem.of(scenario, replace(first, widths=(guess,)))

    def can_plan(strategy: Strategy, width: int) -> bool:
        try:
            make_plan(scenario, strategy.name, mission=replace(first, widths=(width,)))
        except InfeasibleError:
            return False
        return True

    def widest(strategy: Strategy) -> int:
        high = min(math.floor(reach(problem, strategy).carried * guess + 1e-6), MAX_FRAME_WIDTH)
        if high == 0 or can_plan(strategy, high):
            return high
        low = 0  # Only a latency bound leads here.
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if can_plan(strategy, middle) else (low, middle)
        return low

    return {name: widest(strategy) for name, strategy in reversed(STRATEGIES.items()) if not strategy.descent}
