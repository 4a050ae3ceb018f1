"""Parts flows into routes: so many bits that all make the same moves in the same epochs."""

from collections import defaultdict, deque
from collections.abc import Iterator
from graphlib import TopologicalSorter
from itertools import groupby
from typing import NamedTuple

from ground.planning.hours.flows import DUST, Flows
from ground.planning.hours.program import CompressMove, DownMove, FlowNode, Move, TravelMove, WaitMove


class RouteStep(NamedTuple):
    """`frequency_hz` is the clock of a compression, where the flows fix it."""

    epoch: int
    satellite: int
    move: Move
    frequency_hz: float | None = None


class Route(NamedTuple):
    """`bits` are as they appear at `supply`. They are `size` times as many after the `steps`."""

    supply: FlowNode
    bits: float
    size: float = 1.0
    steps: tuple[RouteStep, ...] = ()


def routes_of(flows: Flows) -> Iterator[Route]:
    """Follows the bits through the flows, with each store first in, first out. Gives about one route for each move."""
    program = flows.program
    steps: defaultdict[FlowNode, list[tuple[RouteStep, float]]] = defaultdict(list)
    for node, step, bits in _steps(flows):
        steps[node].append((step, bits))
    stores: defaultdict[tuple[int, bool, int], deque[Route]] = defaultdict(deque)
    for _, alike in groupby(sorted({*steps, *program.supplies}, key=_stage), _stage):
        # A satellite passes data on only after what reaches it in the same epoch.
        order: TopologicalSorter[FlowNode] = TopologicalSorter()
        for node in alike:
            order.add(node)
            for step, _ in steps[node]:
                if isinstance(step.move, TravelMove):
                    order.add(node._replace(satellite=step.move.satellite), node)
        for node in order.static_order():
            store = stores[node.task, node.is_compressed, node.satellite]
            if node in program.supplies:
                store.append(Route(node, program.supplies[node]))
            for step, bits in steps[node]:
                after, shrinkage = program.after(node, step.move), program.shrinkage(node, step.move)
                for route in _taken(store, bits, DUST * program.unit_bits):
                    moved = Route(route.supply, route.bits, route.size * shrinkage, (*route.steps, step))
                    if after:
                        stores[after.task, after.is_compressed, after.satellite].append(moved)
                    else:
                        yield moved


def _stage(node: FlowNode) -> tuple[int, int, bool]:
    return node.task, node.epoch, node.is_compressed


def _taken(store: deque[Route], bits: float, dust_bits: float) -> Iterator[Route]:
    while store and bits > dust_bits:
        route = store.popleft()
        if (left := route.bits * route.size - bits) > dust_bits:
            store.appendleft(route._replace(bits=left / route.size))
            route = route._replace(bits=bits / route.size)
        bits -= route.bits * route.size
        yield route


def _steps(flows: Flows) -> Iterator[tuple[FlowNode, RouteStep, float]]:
    """By the paper's models a mixture of ratios becomes the one that leaves as many bits, which takes less work."""
    mixtures: defaultdict[FlowNode, dict[float, float]] = defaultdict(dict)
    for (node, move), bits in sorted(flows.bits.items(), key=lambda item: not isinstance(item[0][1], DownMove)):
        if isinstance(move, CompressMove):
            mixtures[node][move.ratio] = bits
        elif not isinstance(move, WaitMove):
            yield node, RouteStep(node.epoch, node.satellite, move), bits
    for node, mixture in mixtures.items():
        worker, (_, _, epoch, satellite) = flows.program.problem.workers[node.satellite], node
        if worker.is_continuous:
            bits = sum(mixture.values())
            mean = bits / sum(part / ratio for ratio, part in mixture.items())
            yield node, RouteStep(epoch, satellite, CompressMove(min(max(mean, min(mixture)), max(mixture)))), bits
            continue
        work = flows.work[epoch, satellite] or {worker.top_hz: 1.0}
        for ratio, bits in mixture.items():
            for hz, part in work.items():
                yield node, RouteStep(epoch, satellite, CompressMove(ratio), hz), bits * part / sum(work.values())
