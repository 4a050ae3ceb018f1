"""The linear program over those ways through a mission that have been found worth having.

A *node* is one task's data, raw or compressed, on one satellite in one epoch. A column moves data on from a node: it
waits for the next epoch, takes a leg round the ring, is compressed at one ratio, or goes down. Other columns supply a
*cell*, which is one satellite in one epoch, with work at one clock.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ground.costs.paper import Array
from ground.planning.blocks.store import StoreBlock
from ground.planning.hours.epochs import SHORTEST_EPOCH_S, Epochs
from ground.planning.hours.limits import Limit, laws
from ground.planning.hours.problem import Guards, MissionProblem
from ground.planning.linear import LinearProgram, Rows

UNITS_A_TASK = 1e3  # The program counts bits in this part of a mean task, and costs in this part of the least cost of
UNITS_A_COST = 10.0  # so many bits. That keeps its numbers well above the solver's tolerances.
HASTE = 3e-5  # Of the least cost of a bit: what it is worth to compress it, or send it down, a whole task earlier.
ENERGY_BESIDE_DISCHARGE = 1e-3  # What a joule counts where the aim is the least discharge.
SHORTFALL_COST = 100.0  # Of the dearest way down.
LEAST_CPU_PART = 0.2  # With less, a cell would spend its time on the fixed costs of thin strips.
SPENT = (Limit.BATTERY, Limit.DISCHARGE, Limit.BUDGET)  # Every joule counts against these.


class FlowNode(NamedTuple):
    task: int
    is_compressed: bool
    epoch: int
    satellite: int


@dataclass(frozen=True, slots=True)
class WaitMove:
    pass


@dataclass(frozen=True, slots=True)
class TravelMove:
    satellite: int
    forwards: bool


@dataclass(frozen=True, slots=True)
class CompressMove:
    ratio: float


@dataclass(frozen=True, slots=True)
class DownMove:
    opening: int


Move = WaitMove | TravelMove | CompressMove | DownMove


def _cpu_seconds(problem: MissionProblem, epochs: Epochs, guards: Guards) -> tuple[Array, np.ndarray]:
    """The time that each cell has, and whether it may compress at all."""
    starts_s, ends_s = np.array(epochs.edges_s[:-1]) + SHORTEST_EPOCH_S, np.array(epochs.edges_s[1:])
    parts = np.ones((len(starts_s), len(problem.workers)))
    for (satellite, from_s, to_s), part in guards.cpu_parts.items():
        parts[(starts_s < to_s) & (ends_s > from_s + SHORTEST_EPOCH_S), satellite] *= part
    may_work = parts >= LEAST_CPU_PART
    for satellite, until_s in problem.halted_until_s.items():
        may_work[starts_s < until_s, satellite] = False
    return np.where(may_work, parts, 1.0) * guards.cpu_part * epochs.lengths_s[:, None], may_work


class FlowProgram:
    """The program so far. `supplies` has the bits that appear at each node. `moves` and `clocks` have the columns.

    `joule_cost` is what a joule adds to the objective. Where `only_delivers`, it counts only the bits left undelivered.
    """

    def __init__(
        self, problem: MissionProblem, epochs: Epochs, guards: Guards, is_relaxed: bool, only_delivers: bool = False
    ) -> None:
        self.problem, self.epochs, self.linear = problem, epochs, LinearProgram()
        self.guards, self.is_relaxed = guards, is_relaxed
        self.supplies: defaultdict[FlowNode, float] = defaultdict(float)
        for lot in problem.lots:
            self.supplies[FlowNode(lot.task, lot.is_compressed, epochs.at(lot.ready_s), lot.satellite)] += lot.bits
        self.unit_bits = sum(self.supplies.values()) / len(problem.tasks) / UNITS_A_TASK
        self.unit_work = [self.unit_bits * (float(w.work_per_bit(w.top_ratio)) or 1.0) for w in problem.workers]
        least_j, most_j = self._j_per_bit_range()
        unit_j = least_j * self.unit_bits
        self.joule_cost = 0.0 if only_delivers else UNITS_A_COST / unit_j
        self.haste_cost = HASTE * least_j * self.joule_cost
        self.shortfall_cost = SHORTFALL_COST * most_j * self.joule_cost or 1 / self.unit_bits

        count, shape = len(problem.workers), (len(epochs.lengths_s), len(problem.workers))
        self.hop_bps, self.hop_j_per_bit = np.zeros((2, count)), np.zeros((2, count))  # By forwards, and by sender.
        for hop in problem.ring.open_topology.hops:
            link, way = problem.ring.links[hop.link], int(hop.receiver == (hop.sender + 1) % count)
            self.hop_bps[way, hop.sender], self.hop_j_per_bit[way, hop.sender] = link.rate_bps, link.energy_j_per_bit
        intervals = max((opening.interval for opening in epochs.openings), default=0) + 1
        self.link_time = Rows(self.linear, (shape[0], 2, count), 1.0)
        self.cpu_time = Rows(self.linear, shape, 1.0)
        self.cpu_s, self.may_work = _cpu_seconds(problem, epochs, guards)
        self.work = Rows(self.linear, shape, 0.0)
        self.station_time = Rows(self.linear, (intervals, len(problem.environment.stations)), 1.0)
        self.antenna_time = Rows(self.linear, (intervals, count), 1.0)
        self.stores: dict[Limit, StoreBlock] = {}
        for limit, law in laws(problem, epochs, guards, is_relaxed).items():
            if limit is Limit.DISCHARGE and only_delivers:
                continue
            cost = self.joule_cost / ENERGY_BESIDE_DISCHARGE if limit is Limit.DISCHARGE else 0.0
            unit = self.unit_bits if limit is Limit.STORAGE else unit_j
            self.stores[limit] = StoreBlock(self.linear, replace(law, cost=cost), unit)

        self.nodes: dict[FlowNode, int] = {}
        self.moves: dict[tuple[FlowNode, Move], int] = {}
        self.clocks: defaultdict[tuple[int, int], dict[float, int]] = defaultdict(dict)
        self.tried = {task: np.zeros(shape, bool) for task in problem.tasks}  # The cells in which it may be compressed.
        self.shortfalls = {
            node: self.linear.column(self.shortfall_cost * self.unit_bits, [(self._row(node), 1.0)])
            for node in self.supplies
        }

    def add(self, node: FlowNode, move: Move) -> None:
        if (node, move) in self.moves:
            return
        if isinstance(move, CompressMove):
            self.tried[node.task][node.epoch, node.satellite] = True
        cost, entries = self._terms(node, move)
        entries = [(self._row(node), 1.0), *entries]
        if after := self.after(node, move):
            entries.append((self._row(after), -self.shrinkage(node, move)))
        self.moves[node, move] = self.linear.column(cost, entries)

    def add_clock(self, epoch: int, satellite: int, frequency_hz: float) -> None:
        if frequency_hz in self.clocks[epoch, satellite]:
            return
        worker, work = self.problem.workers[satellite], self.unit_work[satellite]
        joules, seconds = work * worker.j_per_work(frequency_hz), work / worker.work_per_s(frequency_hz)
        entries = [(self.work.at(epoch, satellite), -1.0), *self._computing(epoch, satellite, joules, seconds)]
        self.clocks[epoch, satellite][frequency_hz] = self.linear.column(joules * self.joule_cost, entries)

    def after(self, node: FlowNode, move: Move) -> FlowNode | None:
        if isinstance(move, WaitMove):
            return node._replace(epoch=node.epoch + 1)
        if isinstance(move, TravelMove):
            return node._replace(satellite=move.satellite)
        return node._replace(is_compressed=True) if isinstance(move, CompressMove) else None

    def shrinkage(self, node: FlowNode, move: Move) -> float:
        worker = self.problem.workers[node.satellite]
        return float(worker.output_per_bit(move.ratio)) if isinstance(move, CompressMove) else 1.0

    def lateness(self, task: int, time_s: float) -> float:
        """From 0 where a task starts to 1 where it is due."""
        start_s = self.problem.ready_s[task]
        return (time_s - start_s) / max(self.problem.due_s[task] - start_s, 1e-9)

    def _row(self, node: FlowNode) -> int:
        if node not in self.nodes:
            supply = self.supplies.get(node, 0.0) / self.unit_bits
            self.nodes[node] = self.linear.row(supply, supply)
        return self.nodes[node]

    def _terms(self, node: FlowNode, move: Move) -> tuple[float, list[tuple[int, float]]]:
        """The cost of a unit of bits that make this move, and what they use. `pricing` must agree."""
        (task, _, epoch, satellite), bits = node, self.unit_bits
        if isinstance(move, WaitMove):
            return 0.0, list(self._using((Limit.STORAGE,), epoch, satellite, bits))
        haste, lateness = self.haste_cost * bits, self.lateness(task, self.epochs.edges_s[epoch])
        if isinstance(move, CompressMove):
            work = bits * self.problem.workers[satellite].work_per_bit(move.ratio) / self.unit_work[satellite]
            return haste * (1 + lateness), [(self.work.at(epoch, satellite), work)]
        entries: list[tuple[int, float]] = []
        if isinstance(move, DownMove):
            contact, _, interval, start_s, end_s = self.epochs.openings[move.opening]
            part = bits / contact.rate_bps / (end_s - start_s)
            entries += [(self.station_time.at(interval, contact.station), part)]
            entries += [(self.antenna_time.at(interval, satellite), part)]
            joules = self._transmit(entries, epoch, bits * contact.energy_j_per_bit, satellite)
            return joules * self.joule_cost + haste * self.lateness(task, start_s), entries
        joules, way = 0.0, int(move.forwards)
        while (sender := satellite) != move.satellite:
            satellite = (sender + (1 if move.forwards else -1)) % len(self.problem.workers)
            part = bits / self.hop_bps.item(way, sender) / self.epochs.lengths_s.item(epoch)
            entries.append((self.link_time.at(epoch, way, sender), part))
            joules += self._transmit(entries, epoch, bits * self.hop_j_per_bit.item(way, sender), sender, satellite)
        # Data stays where it is for as long as it can, and so is stored in few places.
        return joules * self.joule_cost + haste * (2 - lateness) / 10, entries

    def _transmit(self, entries: list[tuple[int, float]], epoch: int, joules: float, *ends: int) -> float:
        """The first of the `ends` sends, and each one's computer handles the traffic. Returns all their joules."""
        entries += self._using(SPENT, epoch, ends[0], joules)
        for end in ends:
            if (worker := self.problem.workers[end]).relay_s_per_bit:
                relay_j = self.unit_bits * worker.relay_j_per_bit
                entries += self._computing(epoch, end, relay_j, self.unit_bits * worker.relay_s_per_bit)
                joules += relay_j
        return joules

    def _computing(self, epoch: int, satellite: int, joules: float, seconds: float) -> Iterator[tuple[int, float]]:
        yield self.cpu_time.at(epoch, satellite), seconds / self.cpu_s.item(epoch, satellite)
        yield from self._using((*SPENT, Limit.HEAT), epoch, satellite, joules)

    def _using(self, limits: tuple[Limit, ...], epoch: int, satellite: int, use: float) -> Iterator[tuple[int, float]]:
        for limit in limits:
            if store := self.stores.get(limit):
                yield from store.entries(epoch, satellite, use)

    def _j_per_bit_range(self) -> tuple[float, float]:
        """About the least and the most that a raw bit can take."""
        problem = self.problem
        down_j = [opening.contact.energy_j_per_bit for opening in self.epochs.openings] or [1e-9]
        able = [worker for worker in problem.workers if worker.is_able and problem.strategy.workers != "none"]
        output = min([1.0, *(float(worker.output_per_bit(worker.top_ratio)) for worker in able)])
        work_j = max((w.work_per_bit(w.top_ratio) * w.j_per_work(w.top_hz) for w in able), default=0.0)
        most_j = max(down_j) + sum(link.energy_j_per_bit for link in problem.ring.links)
        most_j += min(work_j, 1e3 * most_j) if math.isfinite(work_j) else 0.0
        if problem.aim == "discharge":
            return max(min(down_j) * output, 1e-4 * most_j), most_j / ENERGY_BESIDE_DISCHARGE / 10
        return max(min(down_j) * output, 1e-5 * most_j), most_j
