"""The steps that make a plan under any cost model: share out the work, keep the latency bound, explain, check."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NoReturn

from ground.checking.checker import check
from ground.planning.latency_search import Candidate, Search, rounded_up
from ground.planning.problem import GAP, Problem
from ground.planning.strategies import Strategy
from ground.prediction.timing import worst_latency_s
from protocol.base.errors import InfeasibleError, SmecError
from protocol.plan import Plan


class Planner(ABC):
    """What a cost model brings to those steps. `blank` is the ring and its task, with everything sent down raw."""

    steps_a_rung = 1  # How finely the search for a latency bound can afford to look.

    def __init__(self, blank: Plan, problem: Problem, strategy: Strategy) -> None:
        self.blank, self.problem, self.strategy = blank, problem, strategy

    @abstractmethod
    def _cheapest(self) -> Plan:
        """Raises InfeasibleError, which says what binds."""

    @property
    def plans_for_a_bound(self) -> bool:
        """Whether `within` can find anything."""
        return False

    def within(self, allowance: float) -> Candidate | None:
        """The cheapest plan in which no frame queues for more than so many slots."""
        return None

    def rivals(self, best_j: float) -> Iterator["Planner"]:
        """Planners whose plans keep this one's rules too, and under a latency bound might take less than `best_j`."""
        yield from ()

    @abstractmethod
    def lower_bound_j(self) -> float | None:
        """A lower bound on the energy of any plan of this kind, where one is known."""

    @abstractmethod
    def notices(self, plan: Plan, is_bounded: bool) -> Iterator[str]:
        """What a user should know of the finished plan. `is_bounded` if the latency bound changed it."""

    @cached_property
    def unbounded(self) -> Plan:
        """The cheapest plan, whatever its latency."""
        return self._cheapest()

    @cached_property
    def search(self) -> Search:
        return Search(self.unbounded, self.within, self.steps_a_rung)

    def keeping(self, bound_s: float, ceiling_j: float = math.inf) -> Plan | None:
        """The cheapest plan found that keeps the bound, if it takes less than `ceiling_j`.

        The search sees queues only roughly, so a rival's plan can be the better one.
        """
        if self.unbounded.energy_j.total >= ceiling_j * (1 - GAP):
            return None
        if worst_latency_s(self.unbounded, bound_s) <= bound_s:
            return self.unbounded
        best = self.search.cheapest(bound_s, ceiling_j) if self.plans_for_a_bound else None
        for rival in self.rivals(best.energy_j.total if best else ceiling_j):
            with suppress(SmecError):
                if found := rival.keeping(bound_s, best.energy_j.total if best else ceiling_j):
                    best = self.blank.model_copy(update={"frames": found.frames, "energy_j": found.energy_j})
        return best


def planned(planner: Planner, bound_s: float | None, started_s: float) -> Plan:
    """A plan that has passed the checker. `started_s` is when solving began, by `time.perf_counter`."""
    plan = unbounded = planner.unbounded
    if bound_s is not None:
        plan = planner.keeping(bound_s) or _refuse(planner, bound_s)
    energy_j, notices, is_bounded = plan.energy_j.total, [*plan.notices], plan is not unbounded
    if is_bounded and energy_j > (free_j := unbounded.energy_j.total):
        extra = 100 * (energy_j / free_j - 1)
        notices.append(f"the latency bound costs {extra:.2f} % more than the {free_j:.6g} J without it")
    bound_j = planner.lower_bound_j()
    # Rounding can leave a plan a hair outside a limit, and so a hair under the bound. More is for the checker to catch.
    if bound_j is not None and energy_j < bound_j < energy_j * (1 + 1e-4):
        bound_j = energy_j
    plan = plan.model_copy(update={"lower_bound_j": bound_j, "solve_s": time.perf_counter() - started_s})
    check(plan)  # Before it states its latency bound, for which the checker would only repeat the same prediction.
    notices += planner.notices(plan, is_bounded)
    return plan.model_copy(update={"max_latency_s": bound_s, "notices": tuple(dict.fromkeys(notices))})


def _refuse(planner: Planner, bound_s: float) -> NoReturn:
    least_s, strategy = rounded_up(planner.search.least_s()), planner.strategy
    if planner.plans_for_a_bound:
        raise InfeasibleError(
            f"no plan was found that keeps task.max_latency_s = {bound_s:g}; "
            f"the tightest bound that the planner can keep is {least_s:g} s"
        )
    advice = "" if strategy.is_optimal else "; only optimal and local plan for a bound"
    raise InfeasibleError(
        f"the {strategy.name} plan misses task.max_latency_s = {bound_s:g}; "
        f"the tightest bound that it meets is {least_s:g} s{advice}"
    )
