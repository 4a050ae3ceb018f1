"""Cuts a plan's shares into strips of whole pixel rows, and strips into chunks.

The source, the station and the latency model all call this, so they agree on every strip without exchanging any.

A chunk is 1/32 of a slot of the slowest link, from 512 B to 256 KiB and at most 0.25 s. The mission's latency is then
the same at any time scale, and a larger scale relieves the host.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from pydantic import Field

from protocol.base.limits import MAX_CHUNK_BYTES, MAX_RATIO
from protocol.base.record import Record
from protocol.plan import Plan, Share

MIN_SPLIT_ROWS = 32  # Thinner strips compress badly, so a share is not split further just to fill cores.
CHUNKS_PER_SLOT = 32
LONGEST_CHUNK_S = 0.25  # Even a very slow link must be seen to make progress.
MIN_CHUNK_BYTES = 512

_Slot = tuple[int, int] | None  # A satellite and which of its segments in a frame; None is the direct share.


class Job(Record):
    """Who compresses a strip, and how."""

    satellite: int = Field(ge=0, lt=2**62)
    ratio: float = Field(ge=1, le=MAX_RATIO)
    frequency_hz: float = Field(gt=0)
    effort: int | None = Field(default=None, ge=-1000, le=1000)


class Strip(NamedTuple):
    """Rows of one image. `share` is the part of the frame that they belong to; None goes down uncompressed."""

    id: int
    frame: int
    image: int
    first_row: int
    rows: int
    share: Share | None


def job_for(share: Share | None) -> Job | None:
    if share is None:
        return None
    return Job(satellite=share.satellite, ratio=share.ratio, frequency_hz=share.frequency_hz, effort=share.effort)


def shares_of(plan: Plan, satellite: int) -> list[Share]:
    return [share for frame in plan.frames for share in frame.segments if share.satellite == satellite]


def first_images(plan: Plan) -> list[int]:
    """How many images come before each frame. Image n of the task shows tile n, counted round the tiles."""
    return list(accumulate((frame.width for frame in plan.frames), initial=0))


def chunk_time_s(slot_s: float) -> float:
    """A part of a slot, so that a larger time scale leaves the host fewer chunks a second, and the plan the same."""
    return min(slot_s / CHUNKS_PER_SLOT, LONGEST_CHUNK_S)


def chunk_bytes(plan: Plan, to_ground: bool) -> int:
    """What the slowest link that such traffic can meet carries in a chunk's time."""
    rates_bps = [link.rate_bps for link in plan.links if link.rate_bps]
    rates_bps += [frame.downlink_bps for frame in plan.frames] if to_ground else []
    size = min(rates_bps, default=math.inf) * chunk_time_s(plan.slot_s) / 8
    return round(min(max(size, MIN_CHUNK_BYTES), MAX_CHUNK_BYTES))


def cut(plan: Plan) -> Iterator[list[Strip]]:
    """Each frame's strips, in the order that the source sends them. Ids count up through the task.

    Rounding error carries to the next frame. Shares take turns, so that every satellite starts early.
    """
    height, row_bits = plan.camera.height_px, plan.camera.row_bits
    owed: defaultdict[_Slot, float] = defaultdict(float)
    next_id = 0
    for index, frame in enumerate(plan.frames):
        shares: dict[_Slot, Share | None] = {None: None} if frame.direct_bits else {}
        seen: defaultdict[int, int] = defaultdict(int)
        for each in frame.segments:
            shares[each.satellite, seen[each.satellite]] = each
            seen[each.satellite] += 1
        for slot, share in shares.items():
            owed[slot] += (share.bits if share else frame.direct_bits) / row_bits
        pieces: list[tuple[float, int, int, Share | None]] = []
        start = 0
        for slot, rows in _apportion({slot: owed[slot] for slot in shares}, frame.width * height).items():
            owed[slot] -= rows
            share = shares[slot]
            cores = plan.satellites[share.satellite].cores if share else 1
            pieces += [
                ((first - start) / rows, first, count, share) for first, count in _split(start, rows, height, cores)
            ]
            start += rows
        pieces.sort(key=lambda piece: piece[:2])
        yield [
            Strip(next_id + n, index, first // height, first % height, count, share)
            for n, (_, first, count, share) in enumerate(pieces)
        ]
        next_id += len(pieces)


def _apportion(wanted: dict[_Slot, float], total: int) -> dict[_Slot, int]:
    """Whole numbers that sum to `total`, each as near as it can be to what is wanted."""
    rows = {slot: max(round(amount), 0) for slot, amount in wanted.items()}
    while (excess := sum(rows.values()) - total) != 0:
        if excess > 0:
            rows[max((s for s in rows if rows[s]), key=lambda s: rows[s] - wanted[s])] -= 1
        else:
            rows[max(rows, key=lambda s: wanted[s] - rows[s])] += 1
    return rows


def _split(start: int, rows: int, height: int, cores: int) -> Iterator[tuple[int, int]]:
    """(first row in the frame, row count) of strips that stay inside one image and give each core a part."""
    longest = max(math.ceil(rows / cores), MIN_SPLIT_ROWS)
    end = start + rows
    while start < end:
        run = min(end, (start // height + 1) * height) - start
        parts = math.ceil(run / longest)
        for part in range(parts):
            first, last = run * part // parts, run * (part + 1) // parts
            yield start + first, last - first
        start += run
