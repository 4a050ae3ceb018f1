"""Finds the ways through a mission that would lower a program's objective, at the prices of its last solution.

Each is a shortest path through the epochs: forwards for raw data, from where it is captured, and backwards for
compressed data, from the ground. A cell joins the two, at its cheapest ratio and clock. All costs are for one bit.
"""

import numpy as np

from ground.costs.paper import Array
from ground.planning.hours.limits import Limit
from ground.planning.hours.program import SPENT, CompressMove, DownMove, FlowNode, FlowProgram, TravelMove, WaitMove

CLOCK_STEP = 4  # A cell's next clock is at most so many times below its lowest yet, where time has no price.
FEWEST_NEW_CELLS = 24


class FlowPrices:
    """What waiting, work, travel and sending down cost at the dual prices of a program's last solution.

    Each array is by epoch and satellite. `legs` has a last axis for the satellite at which a leg ends.
    """

    def __init__(self, program: FlowProgram, joule_cost: float, haste_cost: float) -> None:
        self.program, self.haste_cost = program, haste_cost
        workers = program.problem.workers
        stores = {limit: store.prices() for limit, store in program.stores.items()}
        nothing = np.zeros(program.cpu_s.shape)
        self.waiting = stores.get(Limit.STORAGE, nothing)
        self._joule = sum((stores.get(limit, nothing) for limit in SPENT), nothing) + joule_cost
        cpu_joule, second = self._joule + stores.get(Limit.HEAT, nothing), program.cpu_time.prices() / program.cpu_s
        self._relay = cpu_joule * [w.relay_j_per_bit for w in workers] + second * [w.relay_s_per_bit for w in workers]
        self.clock_hz, self.work = nothing.copy(), nothing.copy()
        for n, worker in enumerate(workers):
            hz = self.clock_hz[:, n] = worker.cheapest_clock_hz(cpu_joule[:, n], second[:, n])
            self.work[:, n] = cpu_joule[:, n] * worker.j_per_work(hz) + second[:, n] / worker.work_per_s(hz)
        self.legs, self.forwards = self._legs()
        openings = program.epochs.openings
        table = [(o.epoch, o.contact.satellite, o.contact.station, o.interval) for o in openings]
        epochs, satellites, stations, intervals = np.array(table, np.intp).reshape(-1, 4).T
        terms = [(o.contact.rate_bps * (o.end_s - o.start_s), o.contact.energy_j_per_bit, o.start_s) for o in openings]
        capacity_bits, j_per_bit, self.opens_s = np.array(terms).reshape(-1, 3).T
        time = program.station_time.prices()[intervals, stations] + program.antenna_time.prices()[intervals, satellites]
        self.cells = (epochs, satellites)
        self.openings = time / capacity_bits + j_per_bit * self._joule[self.cells] + self._relay[self.cells]

    def _legs(self) -> tuple[Array, np.ndarray]:
        program = self.program
        epochs, count = self._joule.shape
        ways, starts = np.full((2, epochs, count, count), np.inf), np.arange(count)
        link_time = program.link_time.prices() / program.epochs.lengths_s[:, None, None]
        for way, step in enumerate((-1, 1)):
            rate_bps = program.hop_bps[way]
            hop = program.hop_j_per_bit[way] * self._joule + self._relay + np.roll(self._relay, -step, axis=1)
            hop = np.where(rate_bps > 0, hop + link_time[:, way] / np.where(rate_bps > 0, rate_bps, 1.0), np.inf)
            so_far = np.zeros((epochs, count))
            for hops in range(count - 1):
                so_far += hop[:, (starts + step * hops) % count]
                ways[way][:, starts, (starts + step * (hops + 1)) % count] = so_far
        return ways.min(axis=0), ways[1] <= ways[0]


class Paths:
    """One task's cheapest ways. Arrays are by epoch, counted from the task's first, and by satellite."""

    def __init__(self, prices: FlowPrices, task: int) -> None:
        program = self._program = prices.program
        self._prices, self._task = prices, task
        supplies = [node for node in program.supplies if node.task == task]
        self._first = first = min(node.epoch for node in supplies)
        span = slice(first, max(program.epochs.ends[task], first))
        self._supplies = [node for node in supplies if node.epoch < span.stop]
        self._lateness = np.array([program.lateness(task, time_s) for time_s in program.epochs.edges_s[span]])
        count = len(program.problem.workers)
        legs = prices.legs[span] + (prices.haste_cost * (2 - self._lateness) / 10)[:, None, None]
        legs[:, np.arange(count), np.arange(count)] = 0.0
        self._down, self._opening = self._ways_down(span)
        self._onward = self._backwards(legs, prices.waiting[span])
        self._so_far = self._forwards(legs, prices.waiting[span])
        self._ratios, self._by_cell = self._compressing(prices.work[span])
        self._direct = self._so_far + (np.inf if program.problem.strategy.compresses_all else self._down)
        self._traced: set[FlowNode] = set()

    @property
    def saving(self) -> float:
        """What the task would save if all its bits took the best way, and no price changed."""
        raw = min(self._by_cell.min(initial=0.0), self._direct.min(initial=0.0))
        gains = (min(self._of_compressed(node), 0.0) if node.is_compressed else raw for node in self._supplies)
        return -float(np.dot(list(gains), [self._program.supplies[node] for node in self._supplies]))

    def add_columns(self, least_gain: float) -> None:
        """Adds to the program the moves of each way that saves more than `least_gain` for each bit.

        Cells in use come first. Until their prices have settled every other cell looks cheap, and few really are.
        """
        program, first = self._program, self._first
        is_known = program.tried[self._task][first : first + len(self._by_cell)].copy()
        is_known[:, list({node.satellite for node in self._supplies})] = True
        known_gain = -self._by_cell[is_known].min(initial=0.0)
        others = np.where(is_known, 0.0, self._by_cell)
        most = max(FEWEST_NEW_CELLS, int(is_known.sum()) // 2)
        is_new = np.zeros(others.shape, bool)
        is_new.flat[np.argsort(others, axis=None, kind="stable")[:most]] = True
        is_new &= others < -2 * known_gain
        for epoch, satellite in np.argwhere((is_known | is_new) & (self._by_cell < -least_gain)).tolist():
            self._add_cell(FlowNode(self._task, False, first + epoch, satellite))
        best = self._direct.min(initial=0.0)
        if best < -least_gain and best <= self._by_cell.min() / 2:
            for index in np.argsort(self._direct, axis=None, kind="stable")[:FEWEST_NEW_CELLS].tolist():
                epoch, satellite = divmod(index, self._direct.shape[1])
                if self._direct[epoch, satellite] <= best / 2:
                    self._add_way_to(node := FlowNode(self._task, False, first + epoch, satellite))
                    program.add(node, DownMove(self._opening.item(epoch, satellite)))
        for node in self._supplies:
            if node.is_compressed and self._of_compressed(node) < -least_gain:
                self._add_way_from(node)

    def _worth(self, supply: FlowNode) -> float:
        """What a bit that appears there costs in the present solution."""
        return self._program.linear.duals.item(self._program.nodes[supply]) / self._program.unit_bits

    def _of_compressed(self, supply: FlowNode) -> float:
        return self._onward.item(supply.epoch - self._first, supply.satellite) - self._worth(supply)

    def _ways_down(self, span: slice) -> tuple[Array, np.ndarray]:
        prices, shape = self._prices, self._prices.work[span].shape
        epochs, satellites = prices.cells
        start_s = self._program.problem.ready_s[self._task]
        lateness = (prices.opens_s - start_s) * self._program.lateness(self._task, start_s + 1)
        costs = prices.openings + prices.haste_cost * lateness
        inside = np.flatnonzero((epochs >= span.start) & (epochs < span.stop))
        inside = inside[np.argsort(costs[inside], kind="stable")]
        cells, cheapest = np.unique((epochs[inside] - span.start) * shape[1] + satellites[inside], return_index=True)
        down, opening = np.full(shape, np.inf), np.full(shape, -1)
        down.flat[cells], opening.flat[cells] = costs[inside[cheapest]], inside[cheapest]
        return down, opening

    def _backwards(self, legs: Array, waiting: Array) -> Array:
        """The least cost from each node of compressed data to the ground."""
        onward, staying = np.empty(waiting.shape), np.empty(waiting.shape)
        later = np.full(waiting.shape[1], np.inf)
        for epoch in reversed(range(len(waiting))):
            staying[epoch] = here = np.minimum(self._down[epoch], waiting[epoch] + later)
            onward[epoch] = later = (legs[epoch] + here).min(axis=1)
        self._next = _staying_if_equal((legs + staying[:, None, :]).argmin(axis=2), staying <= onward)
        self._goes_down = self._down <= staying
        return onward

    def _forwards(self, legs: Array, waiting: Array) -> Array:
        """The least cost from a capture to each node of raw data, less what that capture's bits cost now."""
        captured = np.full(waiting.shape, np.inf)
        for node in self._supplies:
            if not node.is_compressed:
                captured[node.epoch - self._first, node.satellite] = -self._worth(node)
        so_far, there = np.empty(waiting.shape), np.empty(waiting.shape)
        earlier = np.full(waiting.shape[1], np.inf)
        for epoch in range(len(waiting)):
            there[epoch] = here = np.minimum(captured[epoch], earlier)
            so_far[epoch] = (legs[epoch] + here[:, None]).min(axis=0)
            earlier = so_far[epoch] + waiting[epoch]
        self._last = _staying_if_equal((legs + there[:, :, None]).argmin(axis=1), there <= so_far)
        self._is_captured = captured <= there
        return so_far

    def _compressing(self, work_price: Array) -> tuple[Array, Array]:
        problem = self._program.problem
        may_work = self._program.may_work[self._first : self._first + len(work_price)]
        ratios, costs = np.ones(work_price.shape), np.full(work_price.shape, np.inf)
        for n, worker in enumerate(problem.workers):
            if problem.may_compress(self._task, n):
                at = np.isfinite(self._onward[:, n]) & may_work[:, n]
                work, output = work_price[at, n], self._onward[at, n]
                ratio = ratios[at, n] = worker.cheapest_ratio(work, np.maximum(output, 0.0))
                costs[at, n] = work * worker.work_per_bit(ratio) + output * worker.output_per_bit(ratio)
        return ratios, self._so_far + costs + (self._prices.haste_cost * (1 + self._lateness))[:, None]

    def _add_cell(self, node: FlowNode) -> None:
        program, (_, _, epoch, satellite) = self._program, node
        worker, clocks = program.problem.workers[satellite], program.clocks[epoch, satellite]
        program.add(node, CompressMove(self._ratios.item(epoch - self._first, satellite)))
        program.add_clock(epoch, satellite, worker.top_hz)
        slowest_hz = min(clocks) / CLOCK_STEP if worker.is_continuous else 0.0
        program.add_clock(epoch, satellite, max(self._prices.clock_hz.item(epoch, satellite), slowest_hz))
        self._add_way_to(node)
        self._add_way_from(node._replace(is_compressed=True))

    def _add_way_to(self, node: FlowNode) -> None:
        task, _, epoch, satellite = node
        while (node := FlowNode(task, False, epoch, satellite)) not in self._traced:
            self._traced.add(node)
            if (sender := self._last.item(epoch - self._first, satellite)) != satellite:
                leg = TravelMove(satellite, self._prices.forwards.item(epoch, sender, satellite))
                self._program.add(FlowNode(task, False, epoch, sender), leg)
            if self._is_captured[epoch - self._first, sender]:
                return
            epoch, satellite = epoch - 1, sender
            self._program.add(FlowNode(task, False, epoch, satellite), WaitMove())

    def _add_way_from(self, node: FlowNode) -> None:
        task, _, epoch, satellite = node
        while (node := FlowNode(task, True, epoch, satellite)) not in self._traced:
            self._traced.add(node)
            if (receiver := self._next.item(epoch - self._first, satellite)) != satellite:
                self._program.add(node, TravelMove(receiver, self._prices.forwards.item(epoch, satellite, receiver)))
                node = FlowNode(task, True, epoch, receiver)
            if self._goes_down[epoch - self._first, receiver]:
                self._program.add(node, DownMove(self._opening.item(epoch - self._first, receiver)))
                return
            self._program.add(node, WaitMove())
            epoch, satellite = epoch + 1, receiver


def _staying_if_equal(others: np.ndarray, is_no_dearer: np.ndarray) -> np.ndarray:
    return np.where(is_no_dearer, np.arange(others.shape[1]), others)
