"""Says which plans a mission's lower bound holds for.

The bound holds for every plan that keeps the same limits and deadlines, whatever its epochs. A task with no deadline
counts as due at the mission's end. With a profile, the bound is for the plan's number of boards, and for the ratios and
clocks that the scenario allows. The planner may have chosen that end and those boards itself, and a later end or more
boards can cost much less. Like the plan's energy, the bound leaves out what the satellites draw at rest.
"""

from protocol.plan import Plan


def bound_scope(plan: Plan) -> str:
    """A phrase such as "plan with the same limits and cpu.boards = 2"."""
    scope = "plan with the same limits"
    if plan.is_calibrated:
        scope += f" and cpu.boards = {plan.boards:g}"
    if plan.environment and not all(task.deadline_s for task in plan.tasks):
        scope += f" that ends by {plan.environment.end_s:,.0f} s"
    return scope
