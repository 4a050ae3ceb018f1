"""Says whether the paper's model describes the data: whether it predicts them, and whether they have its shape.

The law *holds* if its held-out error is at most 10 % on average and 25 % at worst, and its shape is confirmed. It may
hold over a part of the range that has at least 4 and at least half of the points, and spans a factor of 1.5. It *does
not hold* if its shape is rejected, or if it misses those limits and scatter does not explain that. Otherwise it is *not
assessed*, for one of these reasons:

- The data are modelled, and a model cannot confirm a model.
- The verdict above idle has no measured idle power. A fitted static term never stands in for it.
- There are fewer than 4 distinct clocks or ratios.
- The highest is under 1.25 times the lowest. Such a series can refute the law, but never confirm it.
- The law is within limits, but another shape would fit too.
- Scatter: the law misses by under 30 %, and no other model's error is a third smaller.
"""

from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from hil.fitting import phrases
from hil.fitting.models import Floats, Model, models_for
from hil.fitting.regression import Misses, held_out, solve
from hil.fitting.results import Obstacle, Outcome, Quantity, Shape, Verdict
from hil.fitting.shape import COST_LIMITS, EXPONENT_LIMITS, judge_shape
from protocol.base.record import Label

MEAN_ERROR_PCT = 10.0
WORST_ERROR_PCT = 25.0
FEWEST_LEVELS = 4
# Over a short enough range any smooth curve passes for any other. Both are the highest x over the lowest.
NARROWEST_RANGE = 1.25
NARROWEST_PART = 1.5
# A miss counts against the model, not the scatter, if a rival has at most this share of its error, or if it is gross.
RIVAL_SHARE = 2 / 3
GROSS_ERROR_PCT = 30.0
_PART_ENDS = 16

THRESHOLDS = {
    "mean_error_pct": MEAN_ERROR_PCT,
    "worst_error_pct": WORST_ERROR_PCT,
    "fewest_levels": FEWEST_LEVELS,
    "narrowest_range": NARROWEST_RANGE,
    "narrowest_part": NARROWEST_PART,
    "rival_share": RIVAL_SHARE,
    "gross_error_pct": GROSS_ERROR_PCT,
    "exponent_tolerance": EXPONENT_LIMITS[0],
    "exponent_margin": EXPONENT_LIMITS[1],
    "cost_tolerance": COST_LIMITS[0],
    "cost_margin": COST_LIMITS[1],
}
_SHAPE_FINDINGS = {"confirmed": "confirm", "rejected": "reject", "undecided": "neither confirm nor reject"}


def not_assessed(obstacle: Obstacle, reason: str, label: Label) -> Verdict:
    return _state("not assessed", reason, label, obstacle=obstacle)


def judge(quantity: Quantity, label: Label, x: Floats, y: Floats, misses: dict[str, Misses]) -> Verdict:
    """`x` and `y` are the levels, and `misses` has every model's held-out predictions of them."""
    if label == "modelled":
        return not_assessed("modelled data", "the data are modelled, and a model cannot confirm a model", label)
    if len(x) < FEWEST_LEVELS:
        return not_assessed("too few points", f"too few points ({len(x)} distinct; {FEWEST_LEVELS} are needed)", label)
    wide, shape = bool(x[-1] / x[0] >= NARROWEST_RANGE), judge_shape(quantity, x, y)
    if not wide and shape.outcome == "confirmed":
        shape = shape.model_copy(update={"outcome": "undecided"})
    state = partial(_state, label=label, shape=shape, could_hold=wide)
    errors, whole = misses["paper"], (float(x[0]), float(x[-1]))
    summary = f"from {phrases.level(quantity, x[0])} to {phrases.level(quantity, x[-1])} {_summary(errors)}"
    if _within_limits(errors):
        state = partial(state, prediction="within limits", predicts_between=whole)
        if not wide and shape.outcome != "rejected":
            reason = f"{summary}, but so narrow a range cannot tell models apart"
            return state("not assessed", reason, obstacle="narrow range")
        if shape.outcome == "confirmed":
            return state("holds", f"{summary}. {_finding(shape)}", between=whole)
        reason = f"it predicts within the limits, since {summary}. {_finding(shape, 'But the')}"
        if shape.outcome == "rejected":
            return state("does not hold", reason)
        return state("not assessed", reason, obstacle="shape undecided")
    rival_pct = min(other.mean_pct for name, other in misses.items() if name != "paper")
    if rival_pct > RIVAL_SHARE * errors.mean_pct and errors.mean_pct < GROSS_ERROR_PCT:
        reason = f"{summary}, but the data scatter so that no model does clearly better"
        if shape.outcome == "rejected":
            return state("does not hold", f"{reason}. {_finding(shape, 'Even so, the')}")
        return state("not assessed", reason, obstacle="scatter")
    if not (found := _predicted_part(models_for(quantity, x)["paper"], x, y)):
        return state("does not hold", f"{summary}. {_finding(shape)}", prediction="outside limits")
    part, part_errors = found
    ends = float(x[part][0]), float(x[part][-1])
    there = f"between {phrases.level(quantity, ends[0])} and {phrases.level(quantity, ends[1])}"
    if (part_shape := judge_shape(quantity, x[part], y[part])).outcome == "confirmed":
        shape = part_shape
    state = partial(state, prediction="within limits in part", predicts_between=ends, shape=shape)
    if shape.outcome != "confirmed":
        return state("does not hold", f"{summary}. It is within them {there}. {_finding(shape, 'But the')}")
    overall = phrases.error(errors.mean_pct, errors.mean_factor)
    reason = f"fitted there alone, {_summary(part_errors)}; over all the data it is {overall} on average"
    return state("holds between", f"{reason}. {_finding(shape)}", headline=f"holds {there}", between=ends)


def _state(outcome: Outcome, reason: str, label: Label, headline: str = "", **findings: Any) -> Verdict:
    headline = headline or outcome
    verdict = Verdict(outcome=outcome, headline=headline, text=f"{headline}: {reason}.", **findings)
    sentences = [verdict.text]
    if verdict.could_only_fail:
        sentences.append("So narrow a range can refute the law, but could not have confirmed it.")
    if label == "simulated":
        sentences.append("This is about a simulation, not a real board.")
    return verdict.model_copy(update={"text": " ".join(sentences)})


def _within_limits(errors: Misses) -> bool:
    return errors.mean_pct <= MEAN_ERROR_PCT and errors.worst_pct <= WORST_ERROR_PCT


def _summary(errors: Misses) -> str:
    return (
        f"the held-out error is {phrases.error(errors.mean_pct, errors.mean_factor)} on average and "
        f"{phrases.error(errors.worst_pct, errors.worst_factor)} at worst "
        f"(limits {MEAN_ERROR_PCT:g} % and {WORST_ERROR_PCT:g} %)"
    )


def _finding(shape: Shape, opening: str = "The") -> str:
    return f"{opening} data {_SHAPE_FINDINGS[shape.outcome]} its shape: {phrases.shape_evidence(shape)}"


def _predicted_part(paper: Model, x: Floats, y: Floats) -> tuple[slice, Misses] | None:
    """The longest run of levels on which the model, fitted there alone, is within the limits."""
    for part in _parts(x):
        if _within_limits(Misses(solve(paper, x[part], y[part])(x[part]) / y[part])):
            errors = held_out(partial(solve, paper), x[part], y[part])
            if _within_limits(errors):
                return part, errors
    return None


def _parts(x: Floats) -> list[slice]:
    """Runs of at least half the levels that are wide enough to mean something, longest first."""
    ends = np.unique(np.linspace(0, len(x) - 1, _PART_ENDS).round().astype(int))
    fewest = max(FEWEST_LEVELS, len(x) / 2)
    parts = [
        slice(first, last + 1)
        for first, last in combinations(ends, 2)
        if fewest <= last + 1 - first < len(x) and x[last] / x[first] >= NARROWEST_PART
    ]
    return sorted(parts, key=lambda part: part.start - part.stop)
