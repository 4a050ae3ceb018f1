"""What a plan is called for a reader. Files and flags keep the strategy's name.

The strategy "optimal" finds the cheapest plan by the costs that it is given. On real boards that plan may lose, so a
reader is told whose plan it is instead.
"""

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from protocol.plan import Plan

OPTIMAL = "optimal"
CHEAPEST_BY = {"paper": "the paper's plan", "fitted": "the fitted plan", "profile": "the profile's plan"}
MISSION_BY = {"paper": "the plan by the paper's models"}  # The paper itself plans no mission of hours.
BASELINES = {"direct": "direct download", "local": "compress at the source"}


def plan_name(plan: "Plan") -> str:
    """The name to show for this plan, beginning in lower case."""
    source = "a profile" if plan.is_calibrated else "the paper's models"
    if plan.strategy != OPTIMAL:
        name = f"the {plan.strategy} strategy's plan, from {source}"
    elif plan.timeline:
        name = f"the mission plan, from {source}"
    else:
        name = CHEAPEST_BY["profile" if plan.is_calibrated else "paper"]
    return f"{name}, made frame by frame" if plan.per_frame else name


def capitalised(text: str) -> str:
    """Unlike str.capitalize, it leaves the rest as it is. A key or a file's name at the start keeps its spelling."""
    is_name = re.match(r"\S*\w[._/]\w", text)
    return text if is_name else text[:1].upper() + text[1:]
