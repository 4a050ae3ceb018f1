"""Plans by a profile's measured costs, for a given number of boards in each satellite.

A plan may use 95 % of each CPU when its strips are one standard deviation slower than measured, and 95 % of an energy
budget. It may use all of both if the profile has no spread, fixed cost or cost of relaying. A latency bound is kept
with 5 % to spare when every strip is 10 % and one standard deviation slower than measured. In a large ring, the 24
satellites nearest to the source are the candidates.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ground.checking.checker import problems
from ground.costs.measured import MeasuredCosts
from ground.planning.assemble import filled
from ground.planning.blocks.network import Network
from ground.planning.latency_search import Candidate, rounded_up
from ground.planning.measured import choices, program
from ground.planning.measured.unknowns import LpInputs, WorkerChoices
from ground.planning.pipeline import Planner
from ground.planning.problem import Allocation, Problem
from ground.planning.strategies import STRATEGIES, Strategy
from ground.scenario import Scenario
from protocol.base.errors import InfeasibleError
from protocol.plan import Plan

USABLE = (0.95, 0.8, 0.6)  # The program guesses how many strips there are. If it guessed too few, it plans for less.
EXACT = 1 - 1e-6  # All but the solver's tolerance.
MOST_WORKERS = 24  # Of a larger ring, only those nearest to the source may compress, which keeps planning quick.


class MeasuredPlanner(Planner):
    """`blank` carries the profile and the boards. Its satellites are fitted to those; `problem`'s are as asked."""

    steps_a_rung = 6

    def __init__(self, blank: Plan, problem: Problem, strategy: Strategy, scenario: Scenario) -> None:
        super().__init__(blank, replace(problem, satellites=blank.satellites), strategy)
        self._scenario, self._asked, self._costs = scenario, problem.satellites, MeasuredCosts(blank)
        # Like frames share their unknowns. A width matters by itself only to a frame that is planned alone.
        sizes = problem.widths if blank.per_frame else np.log2(np.maximum(problem.widths, 1)).astype(int)
        self._groups = problem.classes(sizes.tolist())
        self._choices: dict[int, WorkerChoices] = {}
        self._is_connected, self._is_narrowed = True, False
        if problem.bits:
            offered = {n: choices.offered(self._costs.cpus[n], scenario) for n in strategy.allowed_workers(problem)}
            able = Network(self.problem, problem.classes(), [n for n, each in offered.items() if all(each)])
            nearest = able.workers[np.argsort(able.scatter.sum(axis=0), kind="stable")].tolist()
            self._choices = {n: offered[n] for n in sorted(nearest[:MOST_WORKERS])}
            self._is_connected, self._is_narrowed = able.is_connected, len(nearest) > MOST_WORKERS
        self._programs = list(self._inputs()) if self._is_connected and self._choices else []

    def _inputs(self) -> Iterator[LpInputs]:
        """One program, or for a strategy with one ratio a program for each ratio."""
        variants = [self._choices]
        if self.strategy.one_ratio:
            ratios = sorted({point.ratio or 1.0 for each in self._choices.values() for point in each.points})
            variants = [
                {n: each._replace(points=[p for p in each.points if p.ratio == r]) for n, each in self._choices.items()}
                for r in ratios
            ]
        for variant in variants:
            able = {n: each for n, each in variant.items() if each.points}
            network, boards = Network(self.problem, self._groups, able), self.blank.boards or 1.0
            rules = (self.blank.per_frame, self.strategy.compresses_all)
            yield LpInputs(self._costs, network, list(able.values()), boards, *rules)

    def least_boards(self) -> float:
        """The boards, as a fraction, with which the work just fits. It is 0 if no number of boards would do."""
        found = (program.least_boards(inputs) for inputs in self._programs)
        return min((boards for boards in found if boards is not None), default=0.0)

    def _cheapest(self) -> Plan:
        if plan := self._solve(None):
            return plan
        under = "" if self.strategy.is_optimal else f" under {self.strategy.name}"
        how = " frame by frame" if self.blank.per_frame else ""
        raise InfeasibleError(f"no feasible plan from this profile{under}{how}: {self._obstacle()}")

    @property
    def plans_for_a_bound(self) -> bool:
        return bool(self._programs)

    def within(self, allowance: float) -> Candidate | None:
        plan = self._solve(allowance)
        return Candidate(plan, plan.energy_j.total) if plan else None

    def rivals(self, best_j: float) -> Iterator[Planner]:
        """Only where the search found nothing, since each of these takes as long again."""
        if self.strategy.is_optimal and best_j == math.inf:
            asked = replace(self.problem, satellites=self._asked)
            for strategy in STRATEGIES.values():
                if strategy.workers != "all":
                    yield MeasuredPlanner(self.blank, asked, strategy, self._scenario)

    def _solve(self, allowance: float | None) -> Plan | None:
        if not self._programs:
            plan = self._all_direct()
            refused = self.strategy.compresses_all and plan.images
            return None if refused or any(problems(plan)) else plan
        for usable in self._usable():
            found = [program.cheapest(replace(inputs, usable=usable), allowance) for inputs in self._programs]
            if not any(found):
                break
            plan = filled(self.blank, min(filter(None, found), key=lambda allocation: allocation.energy_j))
            if not any(problems(plan)):
                return plan
        return None

    def _usable(self) -> tuple[float, ...]:
        """Headroom is for what is guessed or varies. Work that is exactly proportional to its bits needs none."""
        points = [point for each in self._choices.values() for point in each.points]
        is_exact = not any(point.fixed_s or point.spread for point in points)
        return (EXACT, *USABLE) if is_exact and not any(cpu.board.relay for cpu in self._costs.cpus) else USABLE

    def lower_bound_j(self) -> float | None:
        is_whole = self._programs and self.strategy.is_optimal and not self._is_narrowed
        return program.lower_bound_j(self._programs[0]) if is_whole else None

    def notices(self, plan: Plan, is_bounded: bool) -> Iterator[str]:
        cpus = self._costs.cpus
        for n in self._choices:
            yield from choices.notices(cpus[n], self._asked[n], self._scenario)
        if self._is_narrowed:
            yield f"only the {MOST_WORKERS} satellites nearest to the source were considered for compression"
        yield from choices.quality_notices(cpus, plan, self._scenario)

    def _all_direct(self) -> Plan:
        return filled(self.blank, Allocation(np.minimum(self._groups, 0), [[]], [1.0]))

    def _obstacle(self) -> str:
        problem, boards = self.problem, self.blank.boards or 1.0
        if not self._is_connected:
            return "with those links down, the source has no route to the destination"
        if needed := self.least_boards():
            return (
                f"with cpu.boards = {boards:g} the satellites cannot keep up; they need about "
                f"{rounded_up(max(needed, boards)):g}. Without cpu.boards, the fewest that can are chosen"
            )
        needed = problem.bits / problem.downlink_bits
        if self.blank.per_frame:
            needed = float((problem.widths / problem.downlink_bps).max()) * problem.camera.image_bits / problem.slot_s
        usable = [point for each in self._choices.values() for point in each.points]
        needed *= problem.cost.kept if usable else 1.0
        if needed > (best := max([1.0, *(point.achieved_ratio for point in usable)])):
            floor_db = self._scenario.task.min_psnr_db
            limit = (
                "that is measured and allowed" if floor_db is None else f"that keeps task.min_psnr_db = {floor_db:g}"
            )
            reason = f"the highest {limit} is {best:.3g}" if usable else "no satellite may compress"
            return f"the downlink needs a ratio of {needed:.3g}, and {reason}"
        if not self._programs:
            return "the source may not compress" if self.strategy.compresses_all else next(problems(self._all_direct()))
        if any(satellite.energy_budget_j is not None for satellite in problem.satellites):
            return "the links cannot carry the task within the satellites' energy budgets"
        return "the links cannot carry the task"
