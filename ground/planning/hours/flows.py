"""The cheapest flows over given epochs, by column generation, with a bound that no such flows go under."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ground.planning.hours.epochs import Epochs
from ground.planning.hours.pricing import Paths, Prices
from ground.planning.hours.problem import Guards, MissionProblem
from ground.planning.hours.program import ENERGY_BESIDE_DISCHARGE, Move, Node, Program

GAP = 1e-4  # Of the objective.
MOST_ROUNDS = 300
DUST = 1e-6  # Of the program's unit of bits.


@dataclass(frozen=True, eq=False)
class Flows:
    """The solved `program`. `saving` is the most that any column which it lacks could take off its objective."""

    program: Program
    saving: float

    @cached_property
    def bits(self) -> dict[tuple[Node, Move], float]:
        """That make each move, as they are before it."""
        values, unit = self.program.linear.values.tolist(), self.program.unit_bits
        return {key: values[column] * unit for key, column in self.program.moves.items() if values[column] > DUST}

    @cached_property
    def work(self) -> dict[tuple[int, int], dict[float, float]]:
        """That each cell does at each clock."""
        values, units = self.program.linear.values.tolist(), self.program.unit_work
        return {
            cell: {hz: values[column] * units[cell[1]] for hz, column in clocks.items() if values[column] > 0}
            for cell, clocks in self.program.clocks.items()
        }

    @cached_property
    def undelivered_bits(self) -> dict[int, float]:
        """Of each task that falls short."""
        found: defaultdict[int, float] = defaultdict(float)
        for node, column in self.program.shortfalls.items():
            if (units := self.program.linear.values.item(column)) > 10 * DUST:
                found[node.task] += units * self.program.unit_bits
        return dict(found)

    def least_energy_j(self) -> float:
        """Where that is the aim."""
        return self._least_cost(self.program.joule_cost) / self.program.joule_cost

    def least_discharge_j(self) -> float:
        """Beyond that of satellites at rest, where that is the aim."""
        return self._least_cost(0.0) / self.program.joule_cost * ENERGY_BESIDE_DISCHARGE

    def _least_cost(self, joule_cost: float) -> float:
        """By Lagrangian duality, which holds at any prices of the limits, and without the preference for haste."""
        prices = Prices(self.program, joule_cost, haste_cost=0.0)
        saving = sum(Paths(prices, task).saving for task in self.program.problem.tasks)
        return max(self.program.linear.objective - saving, 0.0)


def cheapest(problem: MissionProblem, epochs: Epochs, guards: Guards, is_relaxed: bool, gap: float = GAP) -> Flows:
    """They leave bits undelivered only if those have no way down, or would cost far more than any single way."""
    return _solved(Program(problem, epochs, guards, is_relaxed), gap)


def fullest(
    problem: MissionProblem, epochs: Epochs, guards: Guards, is_relaxed: bool, needs_prices: bool = True
) -> Flows:
    """Those that deliver the most, at any cost. Their prices show what keeps the rest from the ground.

    Without `needs_prices` it is enough to prove that some bits fall short.
    """
    return _solved(Program(problem, epochs, guards, is_relaxed, only_delivers=True), 1e-2 if needs_prices else 0.9)


def _solved(program: Program, gap: float) -> Flows:
    linear, bits = program.linear, sum(program.supplies.values())
    saving = np.inf
    for rounds_left in reversed(range(MOST_ROUNDS)):
        linear.solve()
        while any([store.enforce_broken() for store in program.stores.values()]):  # noqa: C419 (all must be asked)
            linear.solve()
        prices = Prices(program, program.joule_cost, program.haste_cost)
        paths = [Paths(prices, task) for task in program.problem.tasks]
        saving, enough = sum(each.saving for each in paths), max(gap * linear.objective, DUST)
        if saving <= enough or linear.objective <= DUST or not rounds_left:
            break
        columns = len(linear.costs)
        for each in paths:
            each.add_columns(enough / bits / 2)
        if len(linear.costs) == columns:
            break
    return Flows(program, saving)
