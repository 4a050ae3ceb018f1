"""Deals the lots out to the routes, and gives each piece its clock and its times.

Flows are steady through an epoch. Pieces that make the same moves in an epoch therefore start one after another, at
the pace that takes the whole epoch, so that stores and power follow the flows.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter

from ground.planning.hours.epochs import Epochs
from ground.planning.hours.problem import MissionProblem
from ground.planning.hours.program import CompressMove, DownMove, FlowNode, TravelMove
from ground.planning.hours.routes import Route, RouteStep
from protocol.plan.itinerary import Itinerary, Leg
from protocol.plan.segmentation import MIN_SPLIT_ROWS, Job

SLIVER = 1e-7  # Of a lot.
PIECES_A_STORE = 32
SPILL_SLOTS = 2  # A cell's last strips may end so long after its epoch.


@dataclass(slots=True)
class Piece:
    """Bits of the lot with index `lot` that take one route. `phases` says how far through each epoch they start."""

    lot: int
    bits: float
    steps: tuple[RouteStep, ...]
    strip_bits: list[float] = field(default_factory=list)
    phases: dict[int, float] = field(default_factory=dict)
    frequency_hz: float | None = None

    @property
    def compression(self) -> tuple[RouteStep, float] | None:
        """The step in which the piece is compressed, and its ratio. None if the piece goes down raw."""
        return next(((step, step.move.ratio) for step in self.steps if isinstance(step.move, CompressMove)), None)

    def job(self, problem: MissionProblem) -> Job | None:
        if (found := self.compression) is None:
            return None
        step, ratio = found
        frequency_hz = self.frequency_hz or step.frequency_hz or problem.workers[step.satellite].top_hz
        return Job(satellite=step.satellite, ratio=ratio, frequency_hz=frequency_hz)


def dealt(
    problem: MissionProblem,
    epochs: Epochs,
    routes: Iterable[Route],
    keeps_whole: bool = False,
    piece_bits: float = math.inf,
) -> list[Piece]:
    """Parts the lots among the routes, in order. With `keeps_whole` a lot is one piece, or none if it has no route.

    Each way on which data leaves while it is being captured takes its part of every lot. Within such a way, and among
    the routes that wait, lots go in turn, so that few are parted.
    """
    ways: defaultdict[FlowNode, defaultdict[Hashable, list[Route]]] = defaultdict(lambda: defaultdict(list))
    for route in sorted(routes, key=lambda route: [step.epoch for step in route.steps]):
        ways[route.supply][tuple(step for step in route.steps if step.epoch == route.supply.epoch)].append(route)
    lots: defaultdict[FlowNode, list[tuple[int, float]]] = defaultdict(list)
    for index, lot in enumerate(problem.lots):
        lots[FlowNode(lot.task, lot.is_compressed, epochs.at(lot.ready_s), lot.satellite)].append((index, lot.bits))
    pieces: list[Piece] = []
    for supply, by_way in ways.items():
        bits = [sum(route.bits for route in way) for way in by_way.values()]
        parts = [each / sum(bits) for each in bits]
        if keeps_whole:
            given = _whole(lots[supply], parts, sum(bits))
        else:
            given = [[(index, part * size) for index, size in lots[supply]] for part in parts]
        for way, own in zip(by_way.values(), given, strict=True):
            pieces += _in_turn(own, way, keeps_whole)
    if not keeps_whole:
        pieces = [part for piece in pieces for part in _small_enough(problem, piece, piece_bits)]
    return sorted(pieces, key=attrgetter("lot"))


def _small_enough(problem: MissionProblem, piece: Piece, piece_bits: float) -> list[Piece]:
    """A piece moves at one moment, so it must be small beside the stores that it passes through."""
    ring = problem.ring
    rooms = [bits for step in piece.steps if (bits := ring.satellites[step.satellite].storage_bits) is not None]
    most_bits = max(
        min(min(rooms, default=math.inf) / PIECES_A_STORE, piece_bits), MIN_SPLIT_ROWS * ring.camera.row_bits
    )
    count = max(math.ceil(piece.bits / most_bits), 1)
    return [Piece(piece.lot, piece.bits / count, piece.steps) for _ in range(count)]


def _whole(
    lots: Sequence[tuple[int, float]], parts: Sequence[float], routed_bits: float
) -> list[list[tuple[int, float]]]:
    """Gives whole lots to ways, in proportion to `parts`. Lots beyond the first `routed_bits` are left out."""
    given: list[list[tuple[int, float]]] = [[] for _ in parts]
    owed = [0.0] * len(parts)
    for index, bits in lots:
        if (routed_bits := routed_bits - bits) < -bits / 2:
            break
        owed = [before + part * bits for before, part in zip(owed, parts, strict=True)]
        given[way := owed.index(max(owed))].append((index, bits))
        owed[way] -= bits
    return given


def _in_turn(lots: Sequence[tuple[int, float]], routes: Sequence[Route], keeps_whole: bool) -> Iterator[Piece]:
    """Fills the routes with the lots, one after another. Room for only a sliver of a lot passes to the next route."""
    sliver = 0.5 if keeps_whole else SLIVER
    scale = sum(bits for _, bits in lots) / sum(route.bits for route in routes)
    at, room = 0, routes[0].bits * scale
    for index, bits in lots:
        left = bits
        while left:
            while room < sliver * bits and at + 1 < len(routes):
                at += 1
                room += routes[at].bits * scale
            taken = left if keeps_whole or at + 1 == len(routes) or left - room < sliver * bits else room
            yield Piece(index, taken, routes[at].steps)
            left, room = left - taken, room - taken


def pace(problem: MissionProblem, epochs: Epochs, pieces: Sequence[Piece]) -> None:
    """Fills in the phases and the clocks, from the strips of each piece."""
    streams: defaultdict[tuple[RouteStep, ...], list[Piece]] = defaultdict(list)
    cells: defaultdict[tuple[int, int], list[tuple[Piece, RouteStep, float]]] = defaultdict(list)
    for piece in pieces:
        for _, steps in groupby(piece.steps, attrgetter("epoch")):
            streams[tuple(steps)].append(piece)
        if found := piece.compression:
            cells[found[0].epoch, found[0].satellite].append((piece, *found))
    for moves, stream in streams.items():
        sizes = [piece.bits * _size_before(problem, piece, moves[0]) for piece in stream]
        before, total = 0.0, sum(sizes)
        for piece, size in zip(stream, sizes, strict=True):
            piece.phases[moves[0].epoch] = before / total
            before += size
    for (epoch, satellite), jobs in cells.items():
        _pace_cell(problem, epoch, epochs.lengths_s.item(epoch), satellite, jobs)


def _size_before(problem: MissionProblem, piece: Piece, step: RouteStep) -> float:
    found = piece.compression
    is_compressed = found and found[0].epoch < step.epoch
    return float(problem.workers[found[0].satellite].output_per_bit(found[1])) if found and is_compressed else 1.0


def _pace_cell(
    problem: MissionProblem, epoch: int, length_s: float, satellite: int, jobs: list[tuple[Piece, RouteStep, float]]
) -> None:
    """Each piece starts when a core comes free. A clock that is free to choose lets the last strip end in time."""
    worker, cores = problem.workers[satellite], problem.ring.satellites[satellite].cores
    jobs.sort(key=lambda job: job[0].phases[epoch])
    free_s, starts_s, flowing_s = [0.0] * cores, [], 0.0  # All at the top clock, where the flows fix none.
    for piece, step, ratio in jobs:
        s_per_bit = float(worker.work_per_bit(ratio) / worker.work_per_s(step.frequency_hz or worker.top_hz))
        starts_s.append(free_s[0])
        flowing_s += piece.bits * s_per_bit
        for bits in piece.strip_bits:
            heapq.heapreplace(free_s, free_s[0] + bits * s_per_bit * cores)
    busy_s = max(free_s)
    speed = max(flowing_s / length_s, busy_s / (length_s + SPILL_SLOTS * problem.ring.slot_s))
    for (piece, step, _), start_s in zip(jobs, starts_s, strict=True):
        piece.frequency_hz = step.frequency_hz or min(max(speed * worker.top_hz, worker.lowest_hz), worker.top_hz)
        if busy_s:
            piece.phases[epoch] = min(start_s / busy_s, 1 - SLIVER)


def itinerary_of(problem: MissionProblem, epochs: Epochs, piece: Piece) -> Itinerary:
    """Whatever a piece does in the epoch of its capture it starts at once, since the camera sets that pace.

    Other times are rounded down to whole slots, so that a store has made room by the time that a frame arrives.
    """
    time_s = problem.lots[piece.lot].ready_s
    first, slot_s = epochs.at(time_s), problem.ring.slot_s
    scatter: list[Leg] = []
    legs: list[Leg] = []
    compress_s = None
    for epoch, _, move, _ in piece.steps:
        start_s, end_s = epochs.edges_s[epoch : epoch + 2]
        if isinstance(move, DownMove):
            start_s, end_s = epochs.openings[move.opening][-2:]
        slots = math.floor(piece.phases[epoch] * (end_s - start_s) / slot_s) if epoch > first else 0
        time_s = max(time_s, start_s + slots * slot_s)
        if isinstance(move, TravelMove):
            legs.append(Leg(depart_s=time_s, satellite=move.satellite, forwards=move.forwards))
        elif isinstance(move, CompressMove):
            scatter, legs, compress_s = legs, [], time_s
    return Itinerary(scatter=tuple(scatter), compress_s=compress_s, gather=tuple(legs), down_s=time_s)
