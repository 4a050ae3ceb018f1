"""Turns flows into a plan whose energy and timeline are exactly what its shares imply."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter

from ground.costs import paper
from ground.planning.assemble import with_cycles
from ground.planning.hours.flows import Flows
from ground.planning.hours.pieces import Piece, dealt, itinerary_of, pace
from ground.planning.hours.problem import MissionProblem
from ground.planning.hours.program import DownMove
from ground.planning.hours.routes import routes_of
from ground.planning.hours.schedule import Window
from ground.prediction import predict
from ground.prediction.states import restated
from protocol.base.errors import InputError
from protocol.base.limits import MAX_DISTINCT_SHARES
from protocol.plan import Frame, Plan, Share
from protocol.plan.itinerary import Itinerary
from protocol.plan.plan import DirectShare
from protocol.plan.segmentation import cut
from protocol.plan.timeline import Downlink, Timeline

_UNTIMED = Itinerary(down_s=0.0)


def plan_of(flows: Flows, windows: Sequence[Window]) -> Plan:
    """The plan that follows these flows. Their problem must have one lot for each frame of its ring."""
    problem, epochs = flows.program.problem, flows.program.epochs
    pieces = dealt(problem, epochs, routes_of(flows), piece_bits=flows.program.guards.piece_bits)
    if len(pieces) > MAX_DISTINCT_SHARES:
        raise InputError(
            f"the plan would hold {len(pieces)} shares of frames, and the limit is {MAX_DISTINCT_SHARES}; "
            "shorten the tasks, or make distant satellites relay_only"
        )
    by_frame = [list(own) for _, own in groupby(pieces, attrgetter("lot"))]
    _find_strips(problem, by_frame)
    pace(problem, epochs, pieces)
    frames = []
    for frame, own in zip(problem.ring.frames, by_frame, strict=True):
        ways = [itinerary_of(problem, epochs, piece) for piece in own]
        last = max(zip(own, ways, strict=True), key=lambda both: both[1].down_s)[0].steps[-1].move
        assert isinstance(last, DownMove)
        contact = epochs.openings[last.opening].contact
        downlink = {
            "destination": contact.satellite,
            "downlink_bps": contact.rate_bps,
            "downlink_delay_s": contact.delay_s,
            "downlink_j_per_bit": contact.energy_j_per_bit,
        }
        frames.append(_shared_out(problem, frame, own, ways).model_copy(update=downlink))
    return stated(problem, tuple(frames), epochs.edges_s, downlinks_of(flows, windows))


def downlinks_of(flows: Flows, windows: Sequence[Window]) -> tuple[Downlink, ...]:
    """Every window that the flows use, whole. What is left of it is room for strips that come late."""
    used: defaultdict[int, list[tuple[float, float]]] = defaultdict(list)
    for (node, move), bits in flows.bits.items():
        if isinstance(move, DownMove):
            used[node.satellite].append((flows.program.epochs.openings[move.opening].start_s, bits))
    found = []
    for window in windows:
        own = used[window[0].satellite]
        bits_of = [sum(bits for time_s, bits in own if c.start_s <= time_s < c.end_s) for c in window]
        if any(bits_of):
            found += [Downlink(**vars(contact), bits=bits) for contact, bits in zip(window, bits_of, strict=True)]
    return tuple(sorted(found, key=attrgetter("start_s")))


def stated(
    problem: MissionProblem, frames: tuple[Frame, ...], edges_s: Sequence[float], downlinks: tuple[Downlink, ...]
) -> Plan:
    timeline = Timeline(edges_s=tuple(edges_s), satellites=(), downlinks=downlinks, keeps_floor=problem.keeps_floor)
    plan = problem.ring.model_copy(update={"frames": frames, "environment": problem.environment, "timeline": timeline})
    prediction = predict(plan)
    return plan.model_copy(
        update={
            "frames": frames if plan.cost else with_cycles(frames, prediction),
            "timeline": restated(plan, timeline, problem.environment, prediction.jobs),
            "energy_j": prediction.energy_j,
        }
    )


def _find_strips(problem: MissionProblem, by_frame: Sequence[Sequence[Piece]]) -> None:
    """Fills in each piece's `strip_bits`, which depend on its size and satellite but not on its clock or times."""
    ring = problem.ring
    pairs = zip(ring.frames, by_frame, strict=True)
    frames = tuple(_shared_out(problem, frame, own, [_UNTIMED] * len(own)) for frame, own in pairs)
    for frame, own, strips in zip(frames, by_frame, cut(ring.model_copy(update={"frames": frames})), strict=True):
        pieces = dict(zip(map(id, frame.segments), (piece for piece in own if piece.compression), strict=True))
        for strip in strips:
            if strip.share:
                pieces[id(strip.share)].strip_bits.append(strip.rows * ring.camera.row_bits)


def _shared_out(problem: MissionProblem, frame: Frame, pieces: Sequence[Piece], ways: Sequence[Itinerary]) -> Frame:
    cost, segments, direct = problem.ring.cost, [], []
    for piece, itinerary in zip(pieces, ways, strict=True):
        if job := piece.job(problem):
            cycles = piece.bits * paper.cycles_per_bit(job.ratio, cost) if cost else 0.0
            segments.append(Share(**vars(job), bits=piece.bits, cycles=cycles, itinerary=itinerary))
        else:
            direct.append(DirectShare(bits=piece.bits, itinerary=itinerary))
    direct_bits = float(sum(share.bits for share in direct))
    return frame.model_copy(update={"segments": tuple(segments), "direct": tuple(direct), "direct_bits": direct_bits})
