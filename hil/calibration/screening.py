"""Calibrates a screening step: the fraction of the task's images that it keeps, and its cost on each board.

The fraction is found on the ground, from up to 500 of the task's images, in strips as tall as a run's. Compression is
still calibrated on all strips, the discarded ones too.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import cycle
from typing import NamedTuple

from ground.costs.profile import BoardProfile
from ground.costs.screening import ScreeningCost
from ground.station.staging import stage
from ground.station.verifier import Pixels
from hil.bench.ring import Ring
from hil.calibration.tables import at_speed
from hil.calibration.targets import Target
from hil.calibration.trials import Session, run_lanes
from onboard.compute.screening import keeps
from protocol.base import plugins
from protocol.messages.trials import Cost, Cutout
from protocol.plan import Camera

MOST_IMAGES = 500
TIMED_STRIPS = 24


class Kept(NamedTuple):
    fraction: float
    strips: int


def kept_of(step: str, images: Iterable[Pixels], strip_rows: Sequence[int]) -> Kept:
    """The fraction of the images' rows that the step keeps. It is the same on every board, so none is asked."""
    verdicts, limit_s = [], plugins.time_limit_s(plugins.find("screening", step))
    for image, rows in zip(images, cycle(strip_rows), strict=False):
        parts = max(round(len(image) / rows), 1)
        for part in range(parts):
            strip = image[len(image) * part // parts : len(image) * (part + 1) // parts]
            verdicts.append((len(strip), plugins.call(step, partial(keeps, step, strip), limit_s)))
    return Kept(sum(rows for rows, is_kept in verdicts if is_kept) / sum(rows for rows, _ in verdicts), len(verdicts))


def time_step(ring: Ring, target: Target, step: str, tiles: Sequence[str]) -> Sequence[Cost]:
    """What the step costs for each of some strips, on one core of the target at its top clock."""
    uplink, agent, request = ring.uplink, target.agents[0], target.request
    places = zip(range(TIMED_STRIPS), cycle(range(len(tiles))), cycle(request.strip_rows), strict=False)
    strips = tuple(
        Cutout(tile=tile, first_row=(request.camera.height_px - rows) * number // TIMED_STRIPS, rows=rows)
        for number, tile, rows in places
    )
    stage(uplink, agent, ring.store, tiles)
    session, costs = Session(uplink, agent, ring.descriptions[agent].board, request, tiles), list[Cost]()
    run_lanes(uplink, {agent: session}, [session.screen(step, strips, costs.extend)])
    return costs


def with_screening(board: BoardProfile, camera: Camera, step: str, kept: Kept, costs: Sequence[Cost]) -> BoardProfile:
    steady = [at_speed(cost, board.host_speed) for cost in costs]
    bits = sum(cost.rows for cost in steady) * camera.row_bits
    is_counted = all(cost.cycles is not None for cost in steady)
    measured = ScreeningCost(
        step=step,
        digest=plugins.digest_of("screening", step),
        kept=kept.fraction,
        strips=kept.strips,
        seconds_per_bit=max(sum(cost.busy_s for cost in steady), 1e-9) / bits,
        cycles_per_bit=sum(cost.cycles or 0.0 for cost in steady) / bits if is_counted else None,
    )
    return board.model_copy(update={"screening": measured})
