"""The cheapest flows over given epochs, by column generation, with a bound that no such flows go under."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

from ground.planning.hours.alone import tasks_alone
from ground.planning.hours.epochs import SHORTEST_EPOCH_S, Epochs
from ground.planning.hours.pricing import FlowPrices, Paths
from ground.planning.hours.problem import Guards, MissionProblem
from ground.planning.hours.program import (
    ENERGY_BESIDE_DISCHARGE,
    CompressMove,
    DownMove,
    FlowNode,
    FlowProgram,
    Move,
    TravelMove,
    WaitMove,
)

GAP = 1e-4  # Of the objective.
MOST_ROUNDS = 300
DUST = 1e-6  # Of the program's unit of bits.


@dataclass(frozen=True, eq=False)
class Flows:
    """A solved `program`. If its tasks turned out not to compete, `parts` has the flows of each task on its own."""

    program: FlowProgram
    parts: tuple["Flows", ...] = ()

    @cached_property
    def bits(self) -> dict[tuple[FlowNode, Move], float]:
        """The bits that make each move, counted before any compression in that move."""
        values, unit = self.program.linear.values.tolist(), self.program.unit_bits
        return {key: values[column] * unit for key, column in self.program.moves.items() if values[column] > DUST}

    @cached_property
    def moves(self) -> dict[int, list[tuple[FlowNode, Move]]]:
        """The moves that carry bits, by task."""
        found: defaultdict[int, list[tuple[FlowNode, Move]]] = defaultdict(list)
        for node, move in self.bits:
            found[node.task].append((node, move))
        return found

    @cached_property
    def work(self) -> dict[tuple[int, int], dict[float, float]]:
        """The work that is done at each clock, by epoch and satellite."""
        values, units = self.program.linear.values.tolist(), self.program.unit_work
        return {
            cell: {hz: values[column] * units[cell[1]] for hz, column in clocks.items() if values[column] > 0}
            for cell, clocks in self.program.clocks.items()
        }

    @cached_property
    def undelivered_bits(self) -> dict[int, float]:
        """The bits that do not reach the ground, for each task that has any."""
        found: defaultdict[int, float] = defaultdict(float)
        for node, column in self.program.shortfalls.items():
            if (units := self.program.linear.values.item(column)) > 10 * DUST:
                found[node.task] += units * self.program.unit_bits
        return dict(found)

    def least_energy_j(self) -> float:
        """A lower bound on the energy of any flows over these epochs. The problem's aim must be energy."""
        if self.parts:
            return sum(part.least_energy_j() for part in self.parts)
        return self._least_cost(self.program.joule_cost) / self.program.joule_cost

    def least_discharge_j(self) -> float:
        """A lower bound on the discharge that flows add to satellites at rest. The problem's aim must be discharge."""
        if self.parts:
            return sum(part.least_discharge_j() for part in self.parts)
        return self._least_cost(0.0) / self.program.joule_cost * ENERGY_BESIDE_DISCHARGE

    def _least_cost(self, joule_cost: float) -> float:
        """A lower bound on the objective, without its small preference for early work.

        This is the Lagrangian dual, which is a bound at any prices, even if column generation stopped early.
        """
        prices = FlowPrices(self.program, joule_cost, haste_cost=0.0)
        saving = sum(Paths(prices, task).saving for task in self.program.problem.tasks)
        return max(self.program.linear.objective - saving, 0.0)


def cheapest(
    problem: MissionProblem,
    epochs: Epochs,
    guards: Guards,
    is_relaxed: bool,
    gap: float = GAP,
    like: Flows | None = None,
) -> Flows:
    """The flows of least cost. Bits stay undelivered only if they have no way down, or only an absurdly dear one.

    The search starts from the moves of `like`, which are earlier flows that may have other epochs.
    """
    program = FlowProgram(problem, epochs, guards, is_relaxed)
    parts = [cheapest(*alone, guards, is_relaxed, gap, like) for alone in tasks_alone(problem, epochs)]
    for start in parts or ([like] if like else []):
        _seed(program, start)
    if parts:
        _solve_within_limits(program)
        apart_j = sum(part.program.linear.objective / part.program.joule_cost for part in parts)
        together = Flows(program, tuple(parts))
        is_as_cheap = program.linear.objective / program.joule_cost <= apart_j * (1 + gap)
        if is_as_cheap and set(together.undelivered_bits) <= {task for part in parts for task in part.undelivered_bits}:
            return together
    return _solved(program, gap)


def fullest(
    problem: MissionProblem, epochs: Epochs, guards: Guards, is_relaxed: bool, needs_prices: bool = True
) -> Flows:
    """The flows that deliver the most bits, at any cost. Their prices show what keeps the rest from the ground.

    Without `needs_prices` it is enough to prove that some bits fall short. If a task falls short even alone, these
    are that task's flows.
    """
    program = FlowProgram(problem, epochs, guards, is_relaxed, only_delivers=True)
    for alone in tasks_alone(problem, epochs):
        if (part := fullest(*alone, guards, is_relaxed, needs_prices)).undelivered_bits:
            return part
        _seed(program, part)
    return _solved(program, 1e-2 if needs_prices else 0.9)


def _seed(program: FlowProgram, like: Flows) -> None:
    epochs, old_edges_s = program.epochs, like.program.epochs.edges_s
    for old, move in (key for task in epochs.ends for key in like.moves[task]):
        end = epochs.ends[old.task]
        first = epochs.at(old_edges_s[old.epoch] + SHORTEST_EPOCH_S / 2)
        last = min(epochs.at(old_edges_s[old.epoch + 1] - SHORTEST_EPOCH_S / 2), end - 1)
        after = like.program.after(old, move)
        for epoch in range(first, last + 1):
            node, cell = old._replace(epoch=epoch), (epoch, old.satellite)
            if isinstance(move, DownMove):
                for index in epochs.openings_of[cell]:
                    program.add(node, DownMove(index))
            elif isinstance(move, CompressMove) and program.may_work[cell]:
                program.add(node, move)
                for frequency_hz in like.work[old.epoch, old.satellite]:
                    program.add_clock(*cell, frequency_hz)
            elif isinstance(move, TravelMove) or (isinstance(move, WaitMove) and epoch + 1 < end):
                program.add(node, move)
            for waiting in (old, after or old) if epoch < last else ():
                program.add(waiting._replace(epoch=epoch), WaitMove())
    busy = {node.satellite for task in epochs.ends for node, _ in like.moves[task]}
    for limit, store in like.program.stores.items():
        for satellite in sorted(store.enforced):
            if satellite in busy:
                program.stores[limit].enforce(satellite)


def _solve_within_limits(program: FlowProgram) -> None:
    program.linear.solve()
    while sum(store.enforce_broken() for store in program.stores.values()):
        program.linear.solve()


def _solved(program: FlowProgram, gap: float) -> Flows:
    linear, bits = program.linear, sum(program.supplies.values())
    for rounds_left in reversed(range(MOST_ROUNDS)):
        _solve_within_limits(program)
        prices = FlowPrices(program, program.joule_cost, program.haste_cost)
        paths = [Paths(prices, task) for task in program.problem.tasks]
        saving, enough = sum(each.saving for each in paths), max(gap * linear.objective, DUST)
        if saving <= enough or linear.objective <= DUST or not rounds_left:
            break
        columns = len(linear.costs)
        for each in paths:
            each.add_columns(enough / bits / 2)
        if len(linear.costs) == columns:
            break
    return Flows(program)
