"""Suggests an option that cuts a plan's latency, since the least energy often has queues that save next to nothing."""

from contextlib import suppress

from ground.mission import lay_out
from ground.planning.assemble import blank_plan
from ground.planning.latency_search import rounded_up
from ground.planning.paper.planner import PaperPlanner
from ground.planning.problem import Problem
from ground.planning.replanning import plan_again
from ground.planning.strategies import OPTIMAL
from ground.prediction.timing import rough_latency_s
from ground.scenario import Scenario
from protocol.base.errors import InfeasibleError
from protocol.plan import Plan

CHEAP = 0.01  # Of the energy.
MOST = 0.49  # What may be left of the latency, which rounding up must not take past a half.
MOST_HALVINGS = 6
MOST_FRAMES = 5_000  # A longer task is not searched for a bound, since that would take minutes.


def hint(scenario: Scenario, plan: Plan) -> str | None:
    """For an optimal plan, an option that removes most of its latency for under 1 % more energy."""
    if plan.strategy != OPTIMAL.name or plan.max_latency_s or not plan.images:
        return None
    worst_s, ceiling_j = rough_latency_s(plan) / (plan.time_scale or 1.0), (1 + CHEAP) * plan.energy_j.total
    problem = Problem.of(scenario, lay_out(scenario))
    planner = PaperPlanner(blank_plan(scenario, problem, OPTIMAL.name, plan.per_frame, ()), problem, OPTIMAL)

    def worded(option: str, other: Plan, latency_s: float) -> str:
        extra = max(other.energy_j.total / plan.energy_j.total - 1, 0.0)
        return (
            f"the worst latency is {worst_s:.3g} s; {option} cuts it to {latency_s:.3g} s "
            f"for {100 * extra:.2f} % more energy"
        )

    if not plan.per_frame and (plan.is_calibrated or planner.least_frame_by_frame_j() < ceiling_j):
        with suppress(InfeasibleError):
            other = plan_again(plan, OPTIMAL.name, per_frame=True)
            if other.energy_j.total < ceiling_j and (latency_s := rough_latency_s(other)) <= MOST * worst_s:
                return worded("--per-frame", other, latency_s)
    text, bound_s = None, worst_s
    for _ in range(0 if plan.is_calibrated or len(plan.frames) > MOST_FRAMES else MOST_HALVINGS):
        bound_s = float(f"{rounded_up(MOST * bound_s):g}")
        if (bounded := planner.search.cheapest(bound_s, ceiling_j)) is None:
            break
        text = worded(f"--set task.max_latency_s={bound_s:g}", bounded, bound_s)
    return text
