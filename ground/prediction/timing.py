"""Predicts when each strip passes each stage: the latency model's queues, with the cost model's times and sizes.

With a profile, a board's cores slow down as more are busy. Strip times are drawn from a fixed seed, up to nine times
over.
"""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from ground.costs import Costs, costs_of
from ground.costs.screening import NOTICE_BITS, is_expected_kept
from ground.prediction.flight import PredictedFlight
from ground.prediction.latency import Queues, StripWork
from protocol.plan import Plan, Share
from protocol.plan.segmentation import Strip, chunk_bytes

ROUGH_TRAINS = 1_000
MOST_DRAWS = 9
DRAWN_IMAGES = 4_000  # A larger task gets fewer draws, to keep the prediction quick.
SLOWER = 0.1  # From a profile, a latency bound has to hold with compression slower by this, and by its spread.
MARGIN = 0.05  # And with this much to spare.

Jitter = Callable[[float], float]  # From the relative spread of a strip's time to the factor on it.


class Stages(NamedTuple):
    """Means over the strips that one satellite compresses."""

    scatter_s: float
    queue_s: float
    compress_s: float
    gather_s: float


class Timing(NamedTuple):
    """In the plan's seconds. `latency_s` is None for an empty frame, and `end_s` is the last arrival."""

    latency_s: list[float | None]
    stages: dict[int, Stages]
    end_s: float


def predict_timing(plan: Plan) -> Timing:
    """A frame waits for its slowest strip, so a profile's times are drawn with their spread, and results averaged."""
    costs, chance = costs_of(plan), random.Random(0)
    if plan.timeline:
        return _of_mission(plan, PredictedFlight(plan, plan.timeline, costs))

    def jitter(spread: float) -> float:
        variance = math.log1p(spread**2)
        return chance.lognormvariate(-variance / 2, math.sqrt(variance)) if spread else 1.0

    shares = (share for frame in plan.frames for share in frame.segments)
    varies = plan.profile is not None and any(costs.compress(share, share.bits).spread for share in shares)
    draws = min(max(DRAWN_IMAGES // max(plan.images, 1), 1), MOST_DRAWS) if varies else 1
    return _mean(plan, [_queues(plan, costs, jitter) for _ in range(draws)])


def worst_latency_s(plan: Plan, enough_s: float = math.inf) -> float:
    """The least bound that the plan can promise. Once a frame is later than `enough_s`, that frame's latency."""
    costs = costs_of(plan)
    if not plan.profile:
        return _queues(plan, costs, lambda _: 1.0).worst_s(enough_s)
    cautious_s = (1 + MARGIN) * _queues(plan, costs, _slower).worst_s(enough_s)
    return cautious_s if cautious_s > enough_s else max([cautious_s, *filter(None, predict_timing(plan).latency_s)])


def rough_latency_s(plan: Plan) -> float:
    """Near to `worst_latency_s`, and several times quicker, since chunks move in longer trains."""
    if not plan.profile:
        return _queues(plan, costs_of(plan), lambda _: 1.0, ROUGH_TRAINS).worst_s(math.inf)
    return (1 + MARGIN) * _queues(plan, costs_of(plan), _slower, ROUGH_TRAINS).worst_s(math.inf)


def _slower(spread: float) -> float:
    return 1 + SLOWER + spread


def _queues(plan: Plan, costs: Costs, jitter: Jitter, trains: int = 0) -> Queues:
    def compression(strip: Strip, share: Share, busy_cores: int) -> StripWork:
        is_kept = is_expected_kept(strip.id, costs.kept)
        cost = costs.compress(share, strip.rows * plan.camera.row_bits, busy_cores, is_kept=is_kept)
        output_bits = cost.output_bits if is_kept else NOTICE_BITS
        return StripWork(cost.busy_s * costs.hold_factor * jitter(cost.spread), output_bits)

    return Queues(_with_relay_delays(plan, costs), compression, trains)


def _of_mission(plan: Plan, flight: PredictedFlight) -> Timing:
    """Takes each strip's mean time and draws none, since a mission's latency is mostly its wait for a contact."""
    scale = plan.time_scale or 1.0
    return Timing(
        latency_s=[
            arrived_s * scale - plan.capture_s(k) if plan.frames[k].width else None
            for k, arrived_s in enumerate(flight.arrived_s)
        ],
        stages=_mean_stages(plan, [flight], scale),
        end_s=max(flight.arrived_s) * scale,
    )


def _mean(plan: Plan, draws: list[Queues]) -> Timing:
    latency_s = _typical([draw.run() for draw in draws])
    return Timing(
        latency_s=latency_s,
        stages=_mean_stages(plan, draws),
        end_s=max((k * plan.slot_s + seconds for k, seconds in enumerate(latency_s) if seconds), default=0.0),
    )


def _mean_stages(plan: Plan, draws: Sequence[Queues | PredictedFlight], scale: float = 1.0) -> dict[int, Stages]:
    """`scale` is the plan's seconds for one of the draws'."""
    totals_s: defaultdict[int, list[float]] = defaultdict(lambda: [0.0] * len(Stages._fields))
    counts: Counter[int] = Counter()
    for draw in draws:
        for strip, queued_s, started_s, finished_s in draw.stays:
            if strip.share:
                counts[strip.share.satellite] += 1
                edges_s = (
                    plan.capture_s(strip.frame) / scale,
                    queued_s,
                    started_s,
                    finished_s,
                    draw.delivered_s[strip.id],
                )
                for stage, (start_s, end_s) in enumerate(pairwise(edges_s)):
                    totals_s[strip.share.satellite][stage] += (end_s - start_s) * scale
    return {n: Stages(*(seconds / counts[n] for seconds in spans)) for n, spans in totals_s.items()}


def _typical(draws: list[list[float | None]]) -> list[float | None]:
    """The frame that is slowest on average gets the mean of each draw's worst latency, and so on down.

    Each frame's own mean would understate a run's worst frame, which is whichever was unlucky.
    """
    by_frame = enumerate(zip(*draws, strict=True))
    means_s = {frame: fmean(values) for frame, values in by_frame if None not in values}
    by_rank = zip(*(sorted(draw[frame] or 0.0 for frame in means_s) for draw in draws), strict=True)
    typical_s = dict(zip(sorted(means_s, key=means_s.__getitem__), map(fmean, by_rank), strict=True))
    return [typical_s.get(frame) for frame in range(len(draws[0]))]


def _with_relay_delays(plan: Plan, costs: Costs) -> Plan:
    """The boards at both ends of a link take time to handle a chunk."""
    bits = 8 * chunk_bytes(plan, to_ground=True)
    handling_s = [bits * costs.relay_s_per_bit(n, True) * costs.hold_factor for n in range(len(plan.satellites))]
    links = tuple(
        link.model_copy(update={"delay_s": link.delay_s + handling_s[a] + handling_s[b]})
        for link, (a, b) in zip(plan.links, plan.topology.links, strict=True)
    )
    return plan.model_copy(update={"links": links})
