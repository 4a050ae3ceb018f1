"""The conic program under limits on backlog. Theorem 1 no longer holds, so each group has a clock of its own.

There are at most about 48 groups, of like frames that are close in time.
"""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np

from ground.costs import paper
from ground.costs.paper import Array
from ground.planning import solver
from ground.planning.blocks import queues
from ground.planning.blocks.limits import budgets_are_kept
from ground.planning.blocks.network import Mask, Network
from ground.planning.paper import convex
from ground.planning.paper.convex import Shares
from ground.planning.paper.cpu_model import Cpus
from ground.planning.problem import Allocation, Problem
from ground.planning.strategies import OPTIMAL, Strategy
from protocol.plan.segmentation import MIN_SPLIT_ROWS

MARGIN = 2e-5  # Thousands of cones solve less exactly than a few, so the limits are drawn in by this much.
TOLERANCE = 1e-6
DUST = 1e-6
SMALL_CELLS = 200
NEAREST_WORKERS = 7
DETOUR_PART = 0.25
ENOUGH = 1.25  # The near workers are enough if they alone do the task for this multiple of its least energy.


class Bounded:
    """Plans one problem for one allowance after another."""

    def __init__(self, problem: Problem, strategy: Strategy, unbounded: Allocation) -> None:
        self._problem, self._strategy, self._unit_j = problem, strategy, unbounded.energy_j
        self._groups = queues.groups_in_time(problem)
        network = convex.network_for(problem, strategy, self._groups)
        chosen = _candidates(network, unbounded)
        self._workers, self._detour_s = network.workers[chosen], network.detour_s().min(axis=0)[chosen].round(6)
        *nearer, farthest = np.unique(self._detour_s).tolist()
        self._needed_detour_s = next(filter(self._is_enough, nearer), farthest)
        self._programs: dict[int, _BoundedProgram] = {}

    def cheapest(self, allowance: float) -> Allocation | None:
        """A worker whose detour would take much of the allowance is left out, unless the task needs it."""
        longest_s = max(self._needed_detour_s, DETOUR_PART * allowance * self._problem.slot_s)
        workers = self._workers[self._detour_s <= longest_s].tolist()
        if len(workers) not in self._programs:
            network = Network(self._problem, self._groups, workers)
            self._programs[len(workers)] = _BoundedProgram(network, self._strategy, self._unit_j)
        return self._programs[len(workers)].cheapest(allowance)

    def _is_enough(self, detour_s: float) -> bool:
        network = Network(self._problem, self._problem.classes(), self._workers[self._detour_s <= detour_s].tolist())
        found = convex.cheapest(network)
        return found is not None and (found.lower_bound_j or 0) <= ENOUGH * self._unit_j


def _candidates(network: Network, unbounded: Allocation) -> Mask:
    """A large program keeps the workers that the task uses, those that its widest frame would use, and the nearest."""
    problem = network.problem
    if math.prod(network.shape) <= SMALL_CELLS or len(network.workers) <= NEAREST_WORKERS:
        return np.ones(len(network.workers), bool)
    widest = convex.cheapest(convex.network_for(problem.piece([int(problem.widths.argmax())]), OPTIMAL))
    chosen: Mask = np.isin(network.workers, list(unbounded.workers))
    chosen[np.argsort(network.scatter.sum(axis=0), kind="stable")[: NEAREST_WORKERS * (1 if widest else 3)]] = True
    return chosen | np.isin(network.workers, list(widest.workers)) if widest else chosen


class _BoundedProgram:
    """A cell with work `load` that is busy for `busy` runs at load / busy, and costs full_j load^3 / busy^2.

    It is compiled once, and solved for each allowance.
    """

    def __init__(self, network: Network, strategy: Strategy, unit_j: float) -> None:
        self._cpus, self._shares = cpus, shares = Cpus(network), Shares(network, usable=1 - MARGIN)
        # Compiling takes longer with each parameter, and most cells share their detour with many others.
        detours_s, self._firsts, of_cell = np.unique(network.detour_s(), return_index=True, return_inverse=True)
        self._allowance, self._room = cp.Parameter(), cp.Parameter(len(detours_s))
        weights = network.bits[:, None] / network.bits.sum()
        scale = np.cbrt(unit_j / np.maximum(cpus.full_j, unit_j))
        # Each is scaled as if the whole task were like this group, which keeps it near 1.
        load, busy, cube = (cp.Variable(network.shape) for _ in range(3))
        self._time = cp.multiply(weights, busy)
        processing_j = cp.multiply(cpus.full_j * scale**3, weights[:, 0] @ cube)
        room = shares.table(self._room[of_cell.ravel()])
        limits = [
            *shares.constraints,
            *convex.rules_for(shares, strategy),
            load >= cp.multiply(cpus.load_per_cycle / weights / scale, shares.table(shares.cycles)),
            cp.multiply(scale[None], load) <= busy * (1 - MARGIN),
            weights[:, 0] @ busy <= 1,
            *convex.energy_follows_the_clock(cube, busy, load, (cpus.lowest_speed / scale)[None]),
            *queues.backlog_limits(network, shares.flows, self._time, self._allowance, room),
        ]
        if len(network.budgeted):
            limits += budgets_are_kept(network, shares.flows, cpus.is_budgeted @ processing_j, unit_j, 1 - 50 * MARGIN)
        self._energy_j = network.energy_j(*shares.flows)[0] + cp.sum(processing_j)
        self._program = cp.Problem(cp.Minimize(self._energy_j / unit_j), limits)

    def cheapest(self, allowance: float) -> Allocation | None:
        """Its `energy_j` is the program's, which leaves out the haste of thin shares."""
        cpus, network = self._cpus, self._cpus.network
        self._allowance.value, self._room.value = allowance, queues.room_to_work(network, allowance).flat[self._firsts]
        if not solver.solve_somehow(self._program, TOLERANCE):
            return None
        parts, ratios, direct = self._shares.solution(DUST)
        loads = parts * paper.cycles_per_bit(ratios, network.problem.cost) * cpus.load_per_cycle
        speeds = np.clip(loads / np.maximum(self._time.value, 1e-300), 1e-300, 1)
        speeds *= np.maximum((loads / speeds).sum(axis=0), 1)  # Takes up the solver's rounding.
        allocation = cpus.allocation(parts, ratios, direct, speeds * _haste(cpus, parts))
        return replace(allocation, energy_j=float(self._energy_j.value))


def _haste(cpus: Cpus, shares: Array) -> Array:
    """A share too thin to give each core a strip needs a faster clock, to finish when the program has it finish."""
    network, camera = cpus.network, cpus.network.problem.camera
    frames = np.bincount(network.groups[network.groups >= 0])
    rows = np.maximum(shares * (network.bits / frames)[:, None] / camera.row_bits, 1e-9)
    strip_rows = np.clip(rows, 1, min(MIN_SPLIT_ROWS, camera.height_px))
    haste: Array = np.maximum(queues.usable_cores(network) * strip_rows / rows, 1)
    return haste
