"""A lower bound on any plan's energy, from the Lagrangian dual.

The solver only suggests the prices. The bound is worked out here, in closed form, and holds for any prices at all,
so an inaccurate solve can weaken it but cannot make it wrong.

If the bound is not within 1e-6 of the energy after six tries, the plan carries a notice that it is not proven.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import wrightomega

from ground.costs import paper
from ground.costs.paper import Array
from ground.planning.paper.cpu_model import Cpus
from ground.planning.problem import Problem


class Prices(NamedTuple):
    """Multipliers, none negative: joules for all of a link or a CPU, and joules for a joule of a budget."""

    links_j: Array
    loads_j: Array
    budgets: Array


def lower_bound_j(cpus: Cpus, prices: Prices) -> float:
    """At these prices each group takes its cheapest way to the ground, and each CPU picks its own load."""
    network, problem = cpus.network, cpus.network.problem
    cost = network.energy_j + network.utilisation.combined(prices.links_j) + network.spent_j.combined(prices.budgets)
    raw_j, packed_j = cost.raw.reshape(network.shape), cost.packed.reshape(network.shape)
    cycle_j = prices.loads_j * cpus.load_per_cycle
    ratios = cheapest_ratios(problem, packed_j, problem.cost.kept * cycle_j)
    by_worker_j = raw_j + packed_j / ratios + cycle_j * paper.cycles_per_bit(ratios, problem.cost)
    groups_j = np.minimum(by_worker_j.min(axis=1), cost.direct[0]).sum()

    cubic_j = cpus.full_j * (1 + prices.budgets @ cpus.is_budgeted)
    loads = np.sqrt(prices.loads_j / np.maximum(3 * cubic_j, prices.loads_j + 1e-300))
    loads = np.maximum(loads, cpus.lowest_speed)  # Below it the energy is linear, so the best load is that or none.
    cpus_j = np.minimum(cubic_j * loads**3 - prices.loads_j * loads, 0).sum()
    return float(groups_j + cpus_j - prices.links_j.sum() - prices.budgets @ network.budgets_j)


def cheapest_ratios(problem: Problem, packed_j: Array, cycle_j: Array) -> Array:
    """Minimises packed_j / rho + cycle_j C(rho), at rho^2 exp(eps rho) = packed_j / (eps cycle_j)."""
    if problem.has_one_ratio:
        return np.full(packed_j.shape, problem.top_ratio)
    epsilon = problem.cost.epsilon
    logarithm = (np.log(epsilon / 4 * packed_j + 1e-300) - np.log(cycle_j + 1e-300)) / 2
    ratios: Array = np.clip(2 / epsilon * wrightomega(logarithm), 1, problem.top_ratio)  # Lambert's W of exp(log).
    return ratios
