"""The paper's Algorithm 1: block coordinate descent over the allocation, each frame's ratio and the clocks.

It comes in two forms: as printed, and repaired so that it settles where the energy is least.

- The printed form prices one more cycle at nu f^2, and the repaired form at 3 nu f^2 (see `Form`). The multiplier
  lambda could add the rest, but the clocks are updated before it, so it stays 0 below the top clock.
- The printed form returns the last feasible point, and the repaired form the cheapest that it visited.
- Both end when a round moves the point by under delta. The repaired form also ends when a round saves under 1e-6 of the
  energy.

Neither can run without filling these gaps in the paper:

- The penalty alpha has no starting value. Here it starts at the cubic's curvature, and doubles when the residual fails
  to fall.
- The first ratios, D_k / (T R_k), must be feasible. Where they are not, the lowest feasible common ratio on a grid is
  used.
- The link terms of the augmented Lagrangian lack the "- 1" of their limit, and the slack of rho_max changes sign in its
  update. Here each term is load / limit - 1, and the ratios are projected on to their range.
- The tolerance delta has no value. Here it is 1e-3; from 1e-4 to 1e-2, the printed form's energies for La Palma move by
  under 0.3 %.
- The ratios and the clocks are updated in turn until they settle. Here the ratio step goes straight to the point at
  which they would.

Frames that are alike share their unknowns, which changes no step. Both forms are local methods: where a link binds they
can stall well above the optimum, or find no plan.
"""

import math
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from ground.costs import paper
from ground.costs.paper import Array
from ground.planning import solver
from ground.planning.blocks.limits import budgets_are_kept, every_bit_has_a_way, links_carry_their_traffic
from ground.planning.blocks.network import Network
from ground.planning.paper.convex import typical_energy_j
from ground.planning.paper.cpu_model import MAX_EXCESS, Cpus, without_dust
from ground.planning.problem import Allocation, Problem

DELTA = 1e-3  # The paper's delta, on changes in shares of a frame and in ratios.
BETA = 0.5  # A penalty that has not halved its residual is divided by this.
MAX_ROUNDS = 200
MAX_INNER_STEPS = 30
MAX_GRADIENT_STEPS = 200
OVERLOAD_PRICE = 1e4  # In typical task energies. The first ratios may leave no allocation within the limits.


@dataclass(frozen=True)
class Form:
    """With `fixed_clocks`, a step prices a cycle at its energy at the last clocks, nu f^2, as the paper prints it.

    That leaves out that more work needs a faster clock, and so is a third of the cycle's marginal energy.
    With `keeps_cheapest`, the result is the cheapest feasible point that the descent visits, and not the last.
    """

    name: str
    fixed_clocks: bool
    keeps_cheapest: bool

    def price_j(self, cpus: Cpus, loads: Array) -> Array:
        """What a step takes a unit of load to cost."""
        if self.fixed_clocks:
            return np.asarray(cpus.full_j * np.maximum(loads, cpus.lowest_speed) ** 2)
        return cpus.marginal_j(loads)

    def priced_j(self, cpus: Cpus, loads: Array) -> Array:
        """The integral of `price_j`. Steps that alternate with Theorem 1 end where this, plus the links, is least."""
        if self.fixed_clocks:
            slow = np.minimum(loads, cpus.lowest_speed)
            return np.asarray(cpus.full_j * (slow * cpus.lowest_speed**2 + (loads**3 - slow**3) / 3))
        return cpus.processing_j(loads)


REPAIRED = Form("bcd", fixed_clocks=False, keeps_cheapest=True)
PRINTED = Form("bcd-printed", fixed_clocks=True, keeps_cheapest=False)


def descend(problem: Problem, max_iterations: int | None = None, form: Form = REPAIRED) -> Allocation | None:
    """None if the descent visits no feasible point."""
    # Frames that are alike start alike and stay alike, so they share their unknowns.
    network = Network(problem, problem.classes(problem.widths.tolist()))
    cpus = Cpus(network)
    allocate, tune = _AllocationStep(cpus, form), _RatioStep(cpus, form)
    ratios, clocks = _first_ratios(network, allocate), np.ones(network.shape[1])
    shares, direct = np.zeros(network.shape), np.zeros(network.shape[0])
    best, best_j, rounds = None, math.inf, max_iterations or MAX_ROUNDS
    notices: tuple[str, ...] = ()

    def remember() -> None:
        nonlocal best, best_j
        point = (shares, np.broadcast_to(ratios[:, None], network.shape), direct)
        energy_j = cpus.energy_j(*point)
        if cpus.excess(*point) <= MAX_EXCESS and (energy_j < best_j or not form.keeps_cheapest):
            best, best_j = point, energy_j

    for _ in range(rounds):
        old_shares, old_ratios, old_j = shares, ratios, best_j
        if (allocated := allocate(ratios, clocks)) is None:
            notices = (f"{form.name} stopped before it had settled, because the solver failed on one of its steps",)
            break
        shares, direct = allocated
        remember()
        if not problem.has_one_ratio:
            ratios = tune(shares, direct, ratios)
            remember()
        clocks = np.minimum(cpus.loads(shares, ratios[:, None]), 1)  # Theorem 1.
        moved = np.linalg.norm(shares - old_shares) + np.linalg.norm(ratios - old_ratios)
        saves_nothing = form.keeps_cheapest and best is not None and best_j > old_j * (1 - 1e-6)
        if moved <= DELTA or saves_nothing:
            break
    else:
        notices = (f"{form.name} stopped before it had settled, with a limit of {rounds} on its rounds",)
    return replace(cpus.allocation(*best), notices=notices) if best else None


def _first_ratios(network: Network, allocate: "_AllocationStep") -> Array:
    """The paper starts from what each frame needs in its own slot, and asks that the start be feasible.

    Where it is not, because a link binds or a frame is held at a limit, the nearest feasible common ratio stands in.
    """
    problem, groups = network.problem, network.shape[0]
    if problem.has_one_ratio:
        return np.full(groups, problem.top_ratio)
    frames = np.bincount(network.groups[network.groups >= 0])
    kept_bits = problem.cost.kept * network.bits
    own: Array = np.clip(kept_bits / (frames * problem.slot_s * network.downlink_bps), 1, problem.top_ratio)
    lowest = min(max(problem.needed_ratio, 1), problem.top_ratio)
    best, least = own, math.inf
    for ratios in (own, *(np.full(groups, ratio) for ratio in np.geomspace(lowest, problem.top_ratio, 24))):
        if (overload := allocate.overload(ratios)) < least:
            best, least = ratios, overload
        if overload <= MAX_EXCESS:
            break
    return best


class _AllocationStep:
    """Lines 5 to 9: the allocation at fixed ratios and clocks, with the processing constraint as a penalty."""

    def __init__(self, cpus: Cpus, form: Form) -> None:
        self._cpus, self._form, network = cpus, form, cpus.network
        groups, workers = network.shape
        self._unit_j = typical_energy_j(network)
        self._raw, self._direct = cp.Variable(network.shape, nonneg=True), cp.Variable(groups, nonneg=True)
        self._inverse, self._cycles = cp.Parameter((groups, 1)), cp.Parameter((groups, 1))
        self._slope, self._penalty = cp.Parameter(workers), cp.Parameter(workers, nonneg=True)
        load, over = cp.Variable(workers, nonneg=True), cp.Variable(nonneg=True)
        self._over = over
        packed = cp.multiply(self._inverse, self._raw)
        flows = (cp.vec(self._raw, order="C"), cp.vec(packed, order="C"), self._direct)
        limits = [
            every_bit_has_a_way(network, flows),
            load == cp.sum(cp.multiply(self._cycles, cp.multiply(cpus.load_per_cycle, self._raw)), axis=0),
            load <= 1 + over,
            links_carry_their_traffic(network, flows, 1 + over),
        ]
        if len(network.budgeted):
            cubes = cp.maximum(cp.power(load, 3), cp.multiply(cpus.lowest_speed**2, load))
            limits += budgets_are_kept(network, flows, (cpus.is_budgeted * cpus.full_j) @ cubes, self._unit_j, 1 + over)
        energy = network.energy_j(*flows)[0] / self._unit_j + self._slope @ load + self._penalty @ cp.square(load) / 2
        self._program = cp.Problem(cp.Minimize(energy + OVERLOAD_PRICE * over), limits)

    def overload(self, ratios: Array) -> float:
        """By what fraction the limits are exceeded at these ratios, at best."""
        self._set_ratios(ratios)
        self._slope.value = self._penalty.value = np.zeros(self._slope.shape)
        return float(self._over.value) if solver.solve_somehow(self._program) else math.inf

    def _set_ratios(self, ratios: Array) -> None:
        self._inverse.value = 1 / ratios[:, None]
        self._cycles.value = paper.cycles_per_bit(ratios, self._cpus.network.problem.cost)[:, None]

    def __call__(self, ratios: Array, clocks: Array) -> tuple[Array, Array] | None:
        cpus = self._cpus
        full = cpus.full_j / self._unit_j
        self._set_ratios(ratios)
        point, stiffness, last_residual = None, 1.0, math.inf
        for _ in range(MAX_INNER_STEPS):
            price = self._form.price_j(cpus, clocks) / self._unit_j
            penalty = stiffness * 6 * full * np.maximum(clocks, max(clocks.max() / 4, 1e-3))  # alpha.
            self._slope.value, self._penalty.value = price - penalty * clocks, penalty
            if not solver.solve_somehow(self._program):
                break
            last, point = point, without_dust(self._raw.value, self._direct.value)
            loads = np.minimum(cpus.loads(point[0], ratios[:, None]), 1)
            residual, clocks = float(np.abs(loads - clocks).max()), loads
            if residual <= DELTA * clocks.max() or (last and np.linalg.norm(point[0] - last[0]) <= DELTA):
                break
            stiffness, last_residual = stiffness / BETA if residual >= last_residual else stiffness, residual
        return point


class _RatioStep:
    """Lines 10 to 14: projected gradient on the augmented Lagrangian, with the clocks following Theorem 1."""

    def __init__(self, cpus: Cpus, form: Form) -> None:
        self._cpus, self._form, network = cpus, form, cpus.network
        self._weights = network.bits / network.bits.sum()
        self._multipliers = np.zeros(len(network.watched) + 1 + network.shape[1] + len(network.budgeted))

    def __call__(self, shares: Array, direct: Array, ratios: Array) -> Array:
        cpus, network = self._cpus, self._cpus.network
        self._unit_j = cpus.energy_j(shares, ratios[:, None], direct)
        # With the allocation fixed, each linear quantity is a constant plus a weight for each frame's 1 / ratio.
        parts = (network.energy_j, network.utilisation, network.spent_j)
        self._fixed = [part(shares.ravel(), np.zeros(shares.size), direct) for part in parts]
        self._per_inverse = [(part.packed.reshape(-1, *network.shape) * shares).sum(axis=2) for part in parts]
        self._per_cycle = (shares * cpus.load_per_cycle).T
        penalty, last_excess = 10.0, math.inf
        for _ in range(MAX_INNER_STEPS):
            last, ratios = ratios, self._minimise(ratios, penalty)
            slack = self._lagrangian(ratios, penalty)[2]
            self._multipliers = np.maximum(self._multipliers + penalty * slack, 0)
            excess = float(slack.max())
            if excess <= MAX_EXCESS / 10 and np.linalg.norm(ratios - last) <= DELTA:
                break
            if excess > max(last_excess / 2, MAX_EXCESS / 10):
                penalty /= BETA
            last_excess = excess
        # Multipliers of limits that this allocation cannot meet have only run away.
        self._multipliers *= excess <= 1e-4
        return ratios

    def _minimise(self, ratios: Array, penalty: float) -> Array:
        """Barzilai-Borwein steps with backtracking, each frame's gradient scaled by its size."""
        top_ratio, step = self._cpus.network.problem.top_ratio, 1.0
        value, gradient, _ = self._lagrangian(ratios, penalty)
        for _ in range(MAX_GRADIENT_STEPS):
            move = np.clip(ratios - step * gradient / self._weights, 1, top_ratio) - ratios
            if np.abs(move).max() < 1e-8:
                break
            new_value, new_gradient, _ = self._lagrangian(ratios + move, penalty)
            if new_value > value + 1e-4 * gradient @ move:
                step /= 4
                continue
            curvature = move @ (new_gradient - gradient)
            step = float(move**2 @ self._weights / curvature) if curvature > 0 else step * 4
            ratios, value, gradient = np.clip(ratios + move, 1, top_ratio), new_value, new_gradient
        return ratios

    def _lagrangian(self, ratios: Array, penalty: float) -> tuple[float, Array, Array]:
        """Its value and gradient, and how far each limit is exceeded."""
        cpus, network = self._cpus, self._cpus.network
        cost = network.problem.cost
        loads = self._per_cycle @ paper.cycles_per_bit(ratios, cost)
        loads_slope = self._per_cycle * cost.kept * cost.epsilon * np.exp(cost.epsilon * ratios)
        cpu_j, cpu_slope = cpus.processing_j(loads), cpus.marginal_j(loads)[:, None] * loads_slope
        links_j, used, sent_j = (a + b @ (1 / ratios) for a, b in zip(self._fixed, self._per_inverse, strict=True))
        links_slope, used_slope, sent_slope = (-weights / ratios**2 for weights in self._per_inverse)
        budgets_j = np.maximum(network.budgets_j, 1e-6 * self._unit_j)
        slack = np.concatenate([used, loads, (sent_j + cpus.is_budgeted @ cpu_j) / budgets_j]) - 1
        slack_slope = np.vstack(
            [used_slope, loads_slope, (sent_slope + cpus.is_budgeted @ cpu_slope) / budgets_j[:, None]]
        )
        pull = np.maximum(self._multipliers + penalty * slack, 0)
        value = (links_j[0] + self._form.priced_j(cpus, loads).sum()) / self._unit_j + pull @ pull / (2 * penalty)
        slope = links_slope[0] + self._form.price_j(cpus, loads) @ loads_slope
        return float(value), slope / self._unit_j + pull @ slack_slope, slack
