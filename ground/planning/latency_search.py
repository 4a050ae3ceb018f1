"""Finds the cheapest plan that keeps a latency bound.

A planner's program limits each frame's time in its queues to an *allowance* (see `blocks.queues`). That is not the
bound itself, because the agents move whole strips and light takes time. So allowances are tried until the prediction,
which does model the agents, keeps the bound.

Allowances lie on a ladder that does not depend on the bound. The search goes down it, from a step that is never lower
for a looser bound, until no lower step can be cheaper. So a looser bound never costs more.

The rungs are 35 % apart, and between two rungs the steps are 1.3 %. A plan from a profile is searched in coarser steps
and has no such guarantee, since its integer program is solved only to 0.5 %. The result is optimal for its allowance,
but is not proven optimal for the bound, because whole strips and light's time on a detour are not convex. For the same
reason a refusal names the tightest bound that the planner can keep, which need not be the tightest possible.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from ground.planning.problem import GAP
from ground.prediction.timing import rough_latency_s, worst_latency_s
from protocol.plan import Plan

STRIDE = 1.35  # Between two rungs of the ladder. Each has finer steps up to the next.
MOST_CLIMBED = 6
WORTH_A_CLOSER_LOOK = 1e-4  # Of the energy, between two rungs.
STEPS_NEAR_THE_LIMIT = 6  # To a rung, where the one below has no plan.


class Candidate(NamedTuple):
    """`floor_j` is the program's own least energy, which no plan for a smaller allowance goes under."""

    plan: Plan
    floor_j: float


class Search:
    """`within` plans for an allowance in slots. A rung has so many `steps`."""

    def __init__(self, unbounded: Plan, within: Callable[[float], Candidate | None], steps: int) -> None:
        self._unbounded, self._within, self._steps = unbounded, within, steps
        self._tried: dict[int, Candidate | None] = {}
        self._rough_s = cache(lambda step: rough_latency_s(found.plan) if (found := self._at(step)) else math.inf)

    def cheapest(self, bound_s: float, ceiling_j: float = math.inf) -> Plan | None:
        """The cheapest plan found that keeps the bound, if it takes less than `ceiling_j`."""
        best, step = None, self._start(bound_s, ceiling_j)
        while self._floor_j(step) < ceiling_j * (1 - GAP):
            step -= step % self._stride(step)
            if (found := self._at(step)) is None:
                break
            if found.plan.energy_j.total < ceiling_j and worst_latency_s(found.plan, bound_s) <= bound_s:
                best, ceiling_j = found.plan, found.plan.energy_j.total
            step -= 1
        return best

    def least_s(self) -> float:
        """The tightest bound that one of the plans tried so far would keep."""
        plans = [self._unbounded, *(found.plan for found in self._tried.values() if found)]
        return worst_latency_s(min(plans, key=rough_latency_s))

    def _at(self, step: int) -> Candidate | None:
        if step not in self._tried:
            self._tried[step] = self._within(self._allowance(step))
        return self._tried[step]

    def _allowance(self, step: int) -> float:
        return float(STRIDE ** (step / self._steps))

    def _start(self, bound_s: float, ceiling_j: float) -> int:
        """The step at which the latency should just keep the bound."""
        steps, slot_s = self._steps, self._unbounded.slot_s
        high = steps * math.ceil(math.log(bound_s / slot_s, STRIDE))
        # A bound far too tight for any plan climbs to where there are some, so that its refusal can name one.
        highest = high + MOST_CLIMBED * steps
        if not self._at(high):
            highest = max(highest, steps * math.ceil(math.log(rough_latency_s(self._unbounded) / slot_s, STRIDE) + 2))
        while high < highest and (not self._at(high) or self._rough_s(high) <= bound_s) and not self._is_free(high):
            high += steps
        if self._rough_s(high) <= bound_s:
            return high
        while self._floor_j(high) < ceiling_j and self._at(high - steps) and self._rough_s(high - steps) > bound_s:
            high -= steps
        low = high - steps
        if self._floor_j(high) >= ceiling_j or not self._at(low):
            return high
        if self._stride(low + 1) == steps:
            return low
        low_s, high_s = self._rough_s(low), self._rough_s(high)
        allowance = 1 + (STRIDE - 1) * (bound_s - low_s) / (high_s - low_s)
        step = low + round(steps * math.log(allowance, STRIDE))
        while step < high and self._rough_s(step) * STRIDE ** (1 / steps) <= bound_s:
            step += 1
        return step

    def _stride(self, step: int) -> int:
        """How far apart the steps that are worth a solve lie, between the two rungs around this one."""
        if not step % self._steps:
            return 1
        low, high = (self._at(step - step % self._steps + rise) for rise in (0, self._steps))
        if not low or not high:
            return max(self._steps // STEPS_NEAR_THE_LIMIT, 1)
        # A plan costs a little more than its floor, by chance, and a smaller gain than that would be lost in it.
        noise_j = max(high.plan.energy_j.total - high.floor_j, WORTH_A_CLOSER_LOOK * high.floor_j)
        return self._steps if low.floor_j - high.floor_j <= noise_j else 1

    def _is_free(self, step: int) -> bool:
        found = self._at(step)
        return found is not None and found.floor_j <= self._unbounded.energy_j.total * (1 + GAP)

    def _floor_j(self, step: int) -> float:
        """From the steps tried at or above this one. Energy is convex in the allowance, so two of them give a slope."""
        above = [
            (self._allowance(at), found.floor_j) for at, found in sorted(self._tried.items()) if found and at >= step
        ]
        if len(above) < 2:
            return above[0][1] if above else 0.0
        (near, near_j), (far, far_j) = above[:2]
        return near_j + max(near_j - far_j, 0.0) * (near - self._allowance(step)) / (far - near)


def rounded_up(value: float) -> float:
    """To three figures, so that a suggested limit does work."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return (math.floor(value / step) + 1) * step
