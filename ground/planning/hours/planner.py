"""From a scenario that spans orbits to a checked plan."""

import time

from ground.costs.profile import Profile
from ground.mission import lay_out_hours
from ground.planning.hours.method import relaxed_flows
from ground.planning.hours.problem import Guards
from ground.planning.hours.rehearsal import Flyable, flyable
from ground.planning.hours.setting import problem_of
from ground.planning.strategies import Strategy
from ground.scenario import Scenario
from protocol.base.errors import InfeasibleError
from protocol.plan import Plan


def plan_mission(scenario: Scenario, strategy: Strategy, profile: Profile | None) -> Plan:
    mission = lay_out_hours(scenario)
    started_s = time.perf_counter()
    problem = problem_of(mission, strategy, profile)
    relaxed = relaxed_flows(problem, Guards())
    found = flyable(problem, relaxed)
    if not isinstance(found, Flyable):
        raise InfeasibleError("the mission cannot be flown")
    bound_j = relaxed.least_cost_j() if problem.aim == "energy" and not profile else None
    return found.plan.model_copy(update={"lower_bound_j": bound_j, "solve_s": time.perf_counter() - started_s})
