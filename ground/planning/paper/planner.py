"""Plans by the paper's cost models, for a whole task or frame by frame.

Under a latency bound, the plans of the other strategies and the plan made frame by frame are candidates too. So
`optimal` is not refused, or dearer, where one of them keeps the bound. The exception is a task with over 16 kinds of
frame, for which `bcd` and `bcd-printed` are slow, and are tried only if nothing else keeps the bound.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ground.checking.checker import problems
from ground.planning.assemble import NO_QUALITY, filled
from ground.planning.latency_search import Candidate, rounded_up
from ground.planning.paper import common_ratio, convex, infeasibility
from ground.planning.paper.bounded import Bounded
from ground.planning.paper.cpu_model import MAX_EXCESS, Cpus
from ground.planning.pipeline import Planner
from ground.planning.problem import GAP, Allocation, Problem
from ground.planning.strategies import STRATEGIES, Strategy
from protocol.base.errors import InfeasibleError
from protocol.plan import Plan

POOLS = 3
MOST_KINDS_FOR_A_DESCENT = 16  # Of frame. With more, a descent takes longer than the whole search that it rivals.


class PaperPlanner(Planner):
    """The *pieces* of a task are planned apart: all of it, or each frame that differs from the others."""

    steps_a_rung = 24

    def __init__(self, blank: Plan, problem: Problem, strategy: Strategy, max_iterations: int | None = None) -> None:
        super().__init__(blank, problem, strategy)
        self._max_iterations, self._explains = max_iterations, True
        self._kinds = problem.classes(problem.widths.tolist() if blank.per_frame else None)
        self._pieces: dict[int | None, Problem] = {None: problem} if problem.bits else {}
        if blank.per_frame:
            kinds, firsts = np.unique(self._kinds, return_index=True)
            self._pieces = {index: problem.piece([index]) for index in firsts[kinds >= 0].tolist()}
        self._unbounded: list[Allocation] = []

    def _cheapest(self) -> Plan:
        for frame, piece in self._pieces.items():
            if (allocation := allocate(piece, self.strategy, self._max_iterations)) is None:
                raise infeasibility.explain(piece, self.strategy, frame) if self._explains else InfeasibleError()
            self._unbounded.append(allocation)
        return filled(self.blank, self._joined(self._unbounded))

    @cached_property
    def _bounded(self) -> list[Bounded]:
        pairs = zip(self._pieces.values(), self._unbounded, strict=True)
        return [Bounded(piece, self.strategy, allocation) for piece, allocation in pairs]

    @property
    def plans_for_a_bound(self) -> bool:
        return convex.is_convex(self.strategy) and convex.network_for(self.problem, self.strategy).workers.size > 0

    def within(self, allowance: float) -> Candidate | None:
        found = []
        for program in self._bounded:
            if (allocation := program.cheapest(allowance)) is None:
                return None
            found.append(allocation)
        plan = filled(self.blank, joined := self._joined(found))
        return None if any(problems(plan)) else Candidate(plan, joined.energy_j)

    def rivals(self, best_j: float) -> Iterator[Planner]:
        if not self.strategy.is_optimal:
            return
        kinds = [(self.blank, strategy) for strategy in STRATEGIES.values() if not strategy.is_optimal]
        if best_j < math.inf and self.problem.classes(self.problem.widths.tolist()).max() >= MOST_KINDS_FOR_A_DESCENT:
            kinds = [(blank, strategy) for blank, strategy in kinds if not strategy.descent]
        if not self.blank.per_frame and self.least_frame_by_frame_j() < best_j:
            kinds.append((self.blank.model_copy(update={"per_frame": True}), self.strategy))
        for blank, strategy in kinds:
            rival = PaperPlanner(blank, self.problem, strategy)
            rival._explains = False  # Nobody reads why a rival has no plan, and finding out takes time.
            yield rival

    def least_frame_by_frame_j(self) -> float:
        """A lower bound that takes a few solves: frames of like width cost less when they are planned together."""
        widths = self.problem.widths
        by_width = np.argsort(widths, kind="stable")[np.count_nonzero(widths == 0) :]
        pools = [
            allocate(self.problem.piece(frames), self.strategy)
            for frames in np.array_split(by_width, POOLS)
            if len(frames)
        ]
        return sum((pool.lower_bound_j or 0.0) if pool else math.inf for pool in pools)

    def lower_bound_j(self) -> float | None:
        if not self.strategy.is_optimal:
            return None
        counts = np.bincount(self._kinds[self._kinds >= 0]) if self.blank.per_frame else np.ones(len(self._pieces))
        return float(counts @ [allocation.lower_bound_j or 0.0 for allocation in self._unbounded])

    def notices(self, plan: Plan, is_bounded: bool) -> Iterator[str]:
        gap = 1 - plan.lower_bound_j / plan.energy_j.total if plan.lower_bound_j is not None and plan.images else 0.0
        if gap > GAP:
            why = "its lower bound ignores latency" if is_bounded else "the solver was inaccurate"
            rival = "plan made frame by frame" if plan.per_frame else "plan"
            most_pct = rounded_up(100 * gap)
            yield f"this plan is not proven optimal, because {why}; no {rival} is over {most_pct:.3g} % cheaper"
        if "min_psnr_db" in plan.scenario["task"]:
            yield NO_QUALITY

    def _joined(self, pieces: list[Allocation]) -> Allocation:
        if None in self._pieces:
            return pieces[0]
        return Allocation(
            groups=self._kinds,
            parts=[piece.parts[0] for piece in pieces],
            direct=[piece.direct[0] for piece in pieces],
            energy_j=float(np.bincount(self._kinds[self._kinds >= 0]) @ [piece.energy_j for piece in pieces]),
            notices=tuple(dict.fromkeys(text for piece in pieces for text in piece.notices)),
        )


def allocate(problem: Problem, strategy: Strategy, max_iterations: int | None = None) -> Allocation | None:
    network = convex.network_for(problem, strategy)
    if not network.is_connected or problem.needed_ratio > problem.cost.max_ratio * (1 + MAX_EXCESS):
        return None
    if not network.workers.size:
        cpus = Cpus(network)
        point = cpus.all_direct()
        if strategy.compresses_all or cpus.excess(*point) > MAX_EXCESS:
            return None
        return replace(cpus.allocation(*point), lower_bound_j=cpus.energy_j(*point))
    if strategy.descent:
        # A descent takes long to give up on a task that has no plan at all.
        return strategy.descent(problem, max_iterations) if convex.cheapest(network) else None
    return (
        convex.cheapest(network, strategy) if convex.is_convex(strategy) else common_ratio.cheapest(network, strategy)
    )
