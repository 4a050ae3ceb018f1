"""The linear program over measured operating points and clocks, one function a constraint.

Each cell mixes operating points, and its work is spread over the worker's levels. A board has one clock, so the
levels that the linear program uses are then made exclusive, in a small integer program.

The result is therefore near the optimum, but not proven to be it. The program minimises link energy plus the boards'
whole energy up to the last arrival, which it estimates from each link's and CPU's load. A satellite that only relays
stays at its top clock, so a plan may give it a few rows to let it idle at a lower one. Relaying takes a real board's
cores and energy; on a paced or virtual board it is the host's work, and is left out.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ground.costs.paper import Array
from ground.planning.blocks import limits, queues
from ground.planning.measured.unknowns import LpInputs, Unknowns, sums
from ground.planning.problem import Allocation, Part

DUST = 1e-7
LINK_MARGIN = 3e-7  # The solver's own tolerance.
MOST_RELAYING = 0.5  # Of the time of an agent's one relaying thread. Beyond it the links run late.
INTEGER_GAP = 5e-3
MAX_NODES = 20
TAIL_STARTS = 12

Constraints = list[cp.Constraint]


def cheapest(inputs: LpInputs, allowance: float | None = None) -> Allocation | None:
    """The least energy of the links and the whole boards, from the first capture to the last arrival."""

    def least_j(x: Unknowns) -> float | None:
        idle_j, overtime = _idle_j(x)
        in_time = [] if allowance is None else frames_leave_in_time(x, allowance)
        return _minimise(x, _above_idle_j(x) + idle_j, _unit_j(x), [*overtime, *in_time])

    if least_j(mixed := Unknowns(inputs)) is None:
        return None
    used, fastest = _clocks_used(mixed), [choices.clocks_hz[-1:] for choices in inputs.choices]
    # A mixture can also relay at a clock at which it does no work, so the levels that it used may not be enough.
    for clocks in (used, [sorted({*a, *b}) for a, b in zip(used, fastest, strict=True)], fastest):
        narrowed = [choices._replace(clocks_hz=hz) for choices, hz in zip(inputs.choices, clocks, strict=True)]
        if (energy_j := least_j(single := Unknowns(replace(inputs, choices=narrowed), one_clock=True))) is not None:
            return _allocation(single, energy_j)
    return None


def least_boards(inputs: LpInputs) -> float | None:
    """The boards, as a fraction, with which the work just fits. None if links or budgets allow no plan."""
    x = Unknowns(inputs, boards=cp.Variable(nonneg=True))
    multiple = _minimise(x, x.boards, 1.0)
    return None if multiple is None else multiple * inputs.boards


def lower_bound_j(inputs: LpInputs) -> float | None:
    """A lower bound on the energy above idle, with clocks mixed freely."""
    x = Unknowns(replace(inputs, usable=1.0, optimistic=True))
    return _minimise(x, _above_idle_j(x), _unit_j(x))


def every_bit_has_a_way(x: Unknowns) -> Constraints:
    nothing_raw = [x.flows[2] == 0] if x.inputs.compresses_all else []
    return [limits.every_bit_has_a_way(x.network, x.flows), *nothing_raw]


def flows_follow_the_points(x: Unknowns) -> Constraints:
    """A cell takes in what it compresses at all its points, and sends on that over each one's achieved ratio."""
    raw, packed, _ = x.flows
    packing = np.tile([1 / point.achieved_ratio for _, point in x.points], x.network.shape[0])
    return [
        raw == sums(x.point_cell, raw.size) @ x.at_point,
        packed == sums(x.point_cell, raw.size, packing) @ x.at_point,
    ]


def all_work_is_done_at_some_clock(x: Unknowns) -> Constraints:
    cells = len(x.most_work_s)
    needed = sums(x.point_cell, cells, x.point_work_s / x.most_work_s[x.point_cell]) @ x.at_point
    return [sums(x.level_cell, cells) @ x.at_level == needed]


def a_board_has_one_clock_at_a_time(x: Unknowns) -> Constraints:
    constraints = [sums(x.level_worker, len(x.cpus)) @ x.time_at_level <= x.boards]
    if isinstance(x.boards, float):  # Or a light load would need only a sliver of time, which passes for none.
        groups = x.network.shape[0]
        work = cp.reshape(x.at_level, (groups, len(x.levels)), order="C")
        constraints.append(np.full(groups, 1 / groups) @ work <= x.time_at_level)
    return constraints


def links_carry_their_traffic(x: Unknowns) -> Constraints:
    usable = 1.0 if x.inputs.optimistic else 1 - LINK_MARGIN
    if x.inputs.per_frame:
        return [x.in_each_period(x.link_loads()) <= usable]
    return [limits.links_carry_their_traffic(x.network, x.flows, usable)]


def cpus_finish_their_work(x: Unknowns) -> Constraints:
    """With room for strips that are one standard deviation slower.

    A fuller queue turns a small error in their time into a large one in latency.
    """
    spreads = np.array([np.median([point.spread for point in choices.points]) for choices in x.inputs.choices])
    filled = x.inputs.usable / (1 if x.inputs.optimistic else 1 + spreads[x.level_worker])
    loads = cp.reshape(cp.multiply(x.level_load, x.at_level), (x.network.shape[0], len(x.levels)), order="C").T
    return [_at_most(x.in_each_period(loads), cp.multiply(filled, x.time_at_level))]


def relaying_fits_beside_the_work(x: Unknowns) -> Constraints:
    """A real board relays on one thread, on the cores that also compress, and at the clock that it holds."""
    cpus, network = x.inputs.costs.cpus, x.network
    is_real = np.array([cpu.is_real for cpu in cpus], float)
    if x.inputs.optimistic or not is_real.any():
        return []
    work = x.in_each_period(sums(network.workers, len(cpus)) @ x.by_cell(x.level_work_s / x.board_s).T)
    relay = x.in_each_period(x.by_group(x.relay_load))
    top_speeds = np.array([x.speed(cpu, cpu.top_hz) if cpu.is_real else 1 for cpu in cpus])
    owners = network.workers[x.level_worker]
    slowing = sums(owners, len(cpus), is_real[owners] * (top_speeds[owners] - x.speeds))
    speed = x.boards * top_speeds - slowing @ x.time_at_level
    per_core = sparse.diags_array(is_real / [cpu.satellite.cores for cpu in cpus])
    return [_at_most(relay, MOST_RELAYING * speed), _at_most(per_core @ (work + relay), x.inputs.usable * speed)]


def budgets_are_kept(x: Unknowns) -> Constraints:
    if not len(x.network.budgeted):
        return []
    processing_j = _processing_j(x)[x.network.budgeted]
    return limits.budgets_are_kept(x.network, x.flows, processing_j, _unit_j(x), x.inputs.usable)


def frames_leave_in_time(x: Unknowns, allowance: float) -> Constraints:
    """Only under a latency bound. `allowance` is in slots."""
    network, problem = x.network, x.network.problem
    filled, levels = network.groups >= 0, len(x.levels)
    widest = np.zeros(network.shape[0])
    np.maximum.at(widest, network.groups[filled], problem.widths[filled])
    slots = np.repeat(widest * problem.camera.image_bits / network.bits * len(problem.widths), levels)
    # Implied when a worker has one clock. It keeps the mixed program near to that.
    alone = cp.multiply(slots * x.level_load / allowance, x.at_level)
    in_time = alone <= x.time_at_level[np.arange(x.at_level.size) % levels]
    room = queues.room_to_work(network, allowance)
    return [in_time, *queues.backlog_limits(network, x.flows, x.by_cell(x.level_load), allowance, room)]


def overtime_covers_the_last_arrival(x: Unknowns, overtime: cp.Variable) -> Constraints:
    """From the last capture on. No link or CPU is done before it has served all that is captured from any one frame on.

    The downlink waits for that frame's first strips, and sends the last ones after the CPUs.
    """
    network, widths = x.network, x.network.problem.widths
    filled, groups = np.flatnonzero(network.groups >= 0), network.shape[0]
    starts = filled[-np.unique(np.geomspace(1, len(filled), TAIL_STARTS).round().astype(int))]
    of_group = widths * float(network.problem.camera.image_bits) / network.bits[network.groups]
    later = [filled[filled >= start] for start in starts]
    left = np.array([np.bincount(network.groups[k], of_group[k], groups) for k in later]).T
    # What one turn of a worker's cores takes of each of those frames, were it given the whole frame.
    turn = np.eye(groups)[:, network.groups[starts]] * of_group[starts] * np.minimum(x.cores.max() / widths[starts], 1)
    links, busy = x.link_loads(), x.by_cell(x.level_load).T
    downlink = links[[-1] * len(x.cpus)]
    ends = cp.vstack([links @ left, downlink @ left + busy @ turn, busy @ left + downlink @ turn[:, [0] * len(starts)]])
    return [ends + np.tile((starts - filled[-1]) / len(widths), (ends.shape[0], 1)) <= overtime]


ALWAYS = (
    every_bit_has_a_way,
    flows_follow_the_points,
    all_work_is_done_at_some_clock,
    a_board_has_one_clock_at_a_time,
    links_carry_their_traffic,
    cpus_finish_their_work,
    relaying_fits_beside_the_work,
    budgets_are_kept,
)


def _at_most(by_period: Any, limit: Any) -> Any:
    return by_period <= cp.reshape(limit, (limit.size, 1), order="C") @ np.ones((1, by_period.shape[1]))


def _level_j(x: Unknowns) -> Array:
    """The joules above idle of each entry of `at_level`."""
    per_s = [min(x.cpus[w].work_j_per_s(hz, count) for count in x.core_counts(x.cpus[w])) for w, hz in x.levels]
    joules: Array = x.level_work_s * np.tile(per_s, x.network.shape[0])
    return joules


def _processing_j(x: Unknowns) -> Any:
    """For each satellite, above idle."""
    network, costs = x.network, x.inputs.costs
    relay_j = np.array([costs.relay_j_per_s(n, cpu.top_hz) for n, cpu in enumerate(costs.cpus)]) * x.board_s
    compressing = sums(network.workers[x.level_cell % network.shape[1]], len(costs.cpus), _level_j(x))
    return compressing @ x.at_level + cp.multiply(relay_j, x.relay_load(*x.flows))


def _above_idle_j(x: Unknowns) -> Any:
    return x.network.energy_j(*x.flows)[0] + cp.sum(_processing_j(x))


def _idle_j(x: Unknowns) -> tuple[Any, Constraints]:
    """Idle power, for as long as the last frame keeps all boards on, and at the clocks that they hold.

    Only the rise above a worker's lowest idle power counts, or a token of work would pay for lowering a clock.
    """
    ring_w = sum(cpu.idle_w(cpu.top_hz) for cpu in x.inputs.costs.cpus)
    if not ring_w:
        return 0.0, []
    least_w = [min(map(cpu.idle_w, cpu.clocks_hz)) for cpu in x.cpus]
    rise_w = np.array([x.cpus[w].idle_w(hz) - least_w[w] for w, hz in x.levels])
    overtime = cp.Variable()
    return x.board_s * (ring_w * overtime + rise_w @ x.time_at_level), overtime_covers_the_last_arrival(x, overtime)


def _unit_j(x: Unknowns) -> float:
    """About the task's energy, which keeps the objective near 1."""
    return float(x.network.energy_j.direct.sum() / 10 + np.median(_level_j(x)) * x.network.shape[0]) or 1.0


def _minimise(x: Unknowns, objective: Any, unit: float, more: Sequence[cp.Constraint] = ()) -> float | None:
    program = cp.Problem(cp.Minimize(objective / unit), [*(each for block in ALWAYS for each in block(x)), *more])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            program.solve(solver=cp.HIGHS, mip_rel_gap=INTEGER_GAP, mip_max_nodes=MAX_NODES)
        except cp.SolverError:
            return None
    found = x.at_point.value is not None and program.status in cp.settings.SOLUTION_PRESENT
    return float(program.value) * unit if found else None


def _clocks_used(x: Unknowns) -> list[list[float]]:
    """For each worker, its levels from the slowest that was used to the fastest, or else the thriftiest one."""
    used = x.at_level.value.reshape(-1, len(x.levels)).max(axis=0) > DUST
    chosen = []
    for worker, (cpu, choices) in enumerate(zip(x.cpus, x.inputs.choices, strict=True)):
        clocks_hz = np.array(choices.clocks_hz)[used[x.level_worker == worker]]
        if len(clocks_hz):
            chosen.append([hz for hz in choices.clocks_hz if clocks_hz.min() <= hz <= clocks_hz.max()])
        else:
            chosen.append([min((cpu.work_j_per_s(hz, cpu.satellite.cores), hz) for hz in choices.clocks_hz)[1]])
    return chosen


def _allocation(x: Unknowns, energy_j: float) -> Allocation:
    groups, workers = x.network.shape[0], x.network.workers.tolist()
    use = x.at_level.value.reshape(groups, -1).sum(axis=0)
    clock_hz = {w: hz for _, (w, hz) in sorted(zip(use.tolist(), x.levels, strict=True))}
    shares = np.column_stack([x.at_point.value.reshape(groups, -1), x.flows[2].value])
    shares = np.where(shares > DUST, shares, 0.0)
    shares /= shares.sum(axis=1, keepdims=True)
    parts = [
        [
            Part(workers[w], fraction, point.ratio or 1.0, clock_hz[w])
            for (w, point), fraction in zip(x.points, row, strict=False)
            if fraction
        ]
        for row in shares.tolist()
    ]
    return Allocation(x.network.groups, parts, shares[:, -1].tolist(), energy_j)
