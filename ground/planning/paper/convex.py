"""The paper's problem as one conic program, with a ratio for each satellite.

With one ratio for each frame the paper's problem is not convex. It becomes convex if each satellite has its own ratio,
and the bits z = x / rho that it sends stand in place of rho:

1. By Theorem 1, a satellite with L cycles of work runs at f = L / (K T N_CPU). Its energy nu L f^2 is then cubic in L.
   With a lowest clock, it is the greater of that cubic and a line.
2. Its work is x exp(eps x / z) - x exp(eps). The first term is the perspective of u exp(eps u), so it is jointly convex
   in x and z. As cones: w z >= x^2, and x exp(eps w / x) <= t.
3. Link loads and link energy are linear in x and z, and the ratio's limits are z <= x <= rho_max z.

Any plan with one ratio for each frame is a point of this problem, so the optimum also bounds the paper's from below.
Two reductions lose nothing. Frames with the same destination and downlink rate share their unknowns, because averaging
their shares never adds work. A link is left out if its neighbour is no faster and must carry at least as much.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from ground.costs import paper
from ground.costs.paper import Array
from ground.planning import solver
from ground.planning.blocks import limits
from ground.planning.blocks.network import Network
from ground.planning.paper import lower_bound
from ground.planning.paper.cpu_model import DUST, MAX_EXCESS, Cpus, without_dust
from ground.planning.problem import GAP, Allocation, Indices, Problem
from ground.planning.strategies import OPTIMAL, Strategy


class Shares:
    """The unknowns and the link limits that every program has. `cycles` is each cell's work for a bit of its group.

    `ratio` fixes one ratio, and may be a parameter. `carried` is the fraction of the task that has to go through,
    and `usable` the fraction of each link.
    """

    def __init__(
        self, network: Network, ratio: "float | RatioParameter | None" = None, carried: Any = 1.0, usable: float = 1.0
    ) -> None:
        self.network, problem = network, network.problem
        groups, workers = network.shape
        self.raw, self.direct = cp.Variable(groups * workers, nonneg=True), cp.Variable(groups, nonneg=True)
        self.constraints: list[cp.Constraint] = []
        if ratio is None and problem.has_one_ratio:
            ratio = problem.top_ratio
        self._ratio = ratio
        if isinstance(ratio, RatioParameter):
            self.packed, self.cycles = ratio.inverse * self.raw, ratio.cycles_per_bit * self.raw
        elif ratio is not None:
            self.packed, self.cycles = self.raw / ratio, paper.cycles_per_bit(ratio, problem.cost) * self.raw
        else:
            self._free_ratios(problem)
        self.flows = (self.raw, self.packed, self.direct)
        self.within_rates = limits.links_carry_their_traffic(network, self.flows, usable)
        self.constraints += [limits.every_bit_has_a_way(network, self.flows, carried), self.within_rates]

    def _free_ratios(self, problem: Problem) -> None:
        """With x in and z out, the work is exp(eps) (x exp(eps (w - x) / x) - x), where w z >= x^2."""
        raw, epsilon = self.raw, problem.cost.epsilon
        # Scaled by a typical ratio, so that both sides of each cone are of one size.
        typical = min(max(problem.needed_ratio, 0.5 / epsilon, 1.0), problem.top_ratio)
        small, large, work = (cp.Variable(raw.size) for _ in range(3))
        self.packed, self.cycles = small / typical, problem.cost.kept * math.exp(epsilon) * work
        if problem.cost.screening_cycles_per_bit:
            self.cycles += problem.cost.screening_cycles_per_bit * raw
        self.constraints += [
            cp.SOC(large + small, cp.vstack([2 * raw, large - small]), axis=0),
            cp.ExpCone(epsilon * (typical * large - raw), raw, raw + work),
            self.packed <= raw,
            raw <= problem.top_ratio * self.packed,
        ]

    def table(self, cells: Any) -> Any:
        return cp.reshape(cells, self.network.shape, order="C")

    def solution(self, dust: float = DUST) -> tuple[Array, Array, Array]:
        """Shares, ratios and direct shares."""
        shape, top_ratio = self.network.shape, self.network.problem.top_ratio
        raw = self.raw.value.reshape(shape)
        if self._ratio is None:
            ratios = np.clip(raw / np.maximum(self.packed.value.reshape(shape), 1e-300), 1, top_ratio)
        else:
            ratios = np.full(shape, self._ratio.value if isinstance(self._ratio, RatioParameter) else self._ratio)
        shares, direct = without_dust(raw, self.direct.value, dust)
        return shares, ratios, direct


class RatioParameter:
    """A ratio that can change without the program being compiled again."""

    def __init__(self, problem: Problem) -> None:
        self._cost, self.value = problem.cost, 1.0
        self.inverse, self.cycles_per_bit = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)

    def set(self, ratio: float) -> None:
        self.value, self.inverse.value = ratio, 1 / ratio
        self.cycles_per_bit.value = paper.cycles_per_bit(ratio, self._cost)


class Program:
    """Adds the CPUs at Theorem 1's clocks, and the budgets. Energy is counted in units of `unit_j`."""

    def __init__(self, shares: Shares, unit_j: float) -> None:
        network = shares.network
        self.shares, self.cpus, self.unit_j = shares, Cpus(network), unit_j
        cpus = self.cpus
        # The load at which a CPU costs one unit, so that each cubic term is near 1 too.
        self._scale = np.cbrt(unit_j / np.maximum(cpus.full_j, unit_j))
        load, cube = cp.Variable(len(cpus.full_j), nonneg=True), cp.Variable(len(cpus.full_j))
        needed = cp.sum(cp.multiply(cpus.load_per_cycle / self._scale, shares.table(shares.cycles)), axis=0)
        self._does_its_work = needed <= load
        self.limits = [*shares.constraints, self._does_its_work, cp.multiply(self._scale, load) <= 1]
        self._cubic = energy_follows_the_clock(cube, np.ones(load.size), load, cpus.lowest_speed / self._scale)
        processing_j = cp.multiply(cpus.full_j * self._scale**3, cube)
        self.energy = (network.energy_j(*shares.flows)[0] + cp.sum(processing_j)) / unit_j
        self._budgets = limits.budgets_are_kept(
            network, shares.flows, cpus.is_budgeted @ processing_j if len(network.budgeted) else 0, unit_j
        )
        if self._budgets:
            self.limits += [*self._budgets, *self._cubic]

    def least_energy(self, rules: Sequence[cp.Constraint] = ()) -> cp.Problem:
        return cp.Problem(cp.Minimize(self.energy), [*self.limits, *([] if self._budgets else self._cubic), *rules])

    def prices(self) -> lower_bound.Prices:
        budgets = self._budgets[0].dual_value if self._budgets else np.zeros(0)
        return lower_bound.Prices(
            links_j=np.maximum(self.shares.within_rates.dual_value, 0) * self.unit_j,
            loads_j=np.maximum(self._does_its_work.dual_value, 0) * self.unit_j / self._scale,
            budgets=np.maximum(budgets, 0) * self.unit_j / limits.budget_units_j(self.shares.network, self.unit_j),
        )


def energy_follows_the_clock(cube: Any, time: Any, load: Any, lowest_speed: Array) -> list[cp.Constraint]:
    """cube >= load x speed^2 for each element, where the speed is load / time but no less than the lowest."""
    parts = [cp.vec(part, order="C") for part in (cube, time, load)]
    # The cvxpy of Python 3.10 takes a single cone only as scalars.
    cones = cp.PowCone3D(*(part[0] if part.size == 1 else part for part in parts), 1 / 3)
    return [cones, cube >= cp.multiply(lowest_speed**2, load)] if lowest_speed.any() else [cones]


def typical_energy_j(network: Network) -> float:
    """Within a small factor of the optimum in most tasks, which is all that scaling needs."""
    problem = network.problem
    ratio = min(max(problem.needed_ratio, 5.0), problem.top_ratio)
    return float(network.energy_j.direct.sum()) * problem.cost.kept / ratio


def network_for(problem: Problem, strategy: Strategy, groups: Indices | None = None) -> Network:
    return Network(problem, problem.classes() if groups is None else groups, strategy.allowed_workers(problem))


def is_convex(strategy: Strategy) -> bool:
    """One ratio is a linear rule only where a single satellite compresses every bit."""
    return not strategy.descent and (
        not strategy.one_ratio or (strategy.compresses_all and strategy.workers == "source")
    )


def rules_for(shares: Shares, strategy: Strategy) -> list[cp.Constraint]:
    nothing_raw = [shares.direct == 0] if strategy.compresses_all else []
    return [*nothing_raw, shares.packed == cp.Variable()] if strategy.one_ratio and is_convex(strategy) else nothing_raw


def cheapest(network: Network, strategy: Strategy = OPTIMAL) -> Allocation | None:
    """The global optimum, which for `optimal` carries the lower bound that proves it. None if no plan was found."""
    cpus, unit_j = Cpus(network), typical_energy_j(network)
    best, best_j, bound_j = None, math.inf, 0.0
    for attempt in (0, *range(len(solver.ATTEMPTS))):
        program = Program(Shares(network), unit_j)
        found = solver.solve(program.least_energy(rules_for(program.shares, strategy)), 1e-10, attempt)
        if found is False:
            break
        if found is None:
            unit_j = unit_j if best else unit_j * 30  # Most often the task is near its limit, where energy soars.
            continue
        bound_j = max(bound_j, lower_bound.lower_bound_j(cpus, program.prices()))
        for dust in (DUST, DUST / 1000):
            solution = program.shares.solution(dust)
            energy_j = cpus.energy_j(*solution)
            if cpus.excess(*solution) <= MAX_EXCESS and energy_j < best_j * (1 - GAP / 10):
                best, best_j = solution, energy_j
        if best and not strategy.is_optimal:
            return cpus.allocation(*best)
        if best and best_j - bound_j <= GAP / 2 * best_j:
            break
        unit_j = energy_j or unit_j
    return replace(cpus.allocation(*best), lower_bound_j=bound_j) if best else None
