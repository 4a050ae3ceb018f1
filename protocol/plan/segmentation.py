"""Cuts a plan's shares into strips of whole pixel rows, and strips into chunks.

The source, the station and the latency model all call this, so they agree on every strip without exchanging any.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from pydantic import Field

from protocol.base.limits import MAX_CHUNK_BYTES, MAX_RATIO
from protocol.base.record import Record
from protocol.plan import Frame, Plan, Share
from protocol.plan.itinerary import Itinerary

MIN_SPLIT_ROWS = 32  # Thinner strips compress badly, so a share is not split further just to fill cores.
CHUNKS_PER_SLOT = 32
LONGEST_CHUNK_S = 0.25  # Even a very slow link must be seen to make progress.
MIN_CHUNK_BYTES = 512

_Slot = tuple[int | None, int]  # A satellite, or None for the direct bits, and which of its shares in a frame.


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
    itinerary: Itinerary | None = None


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
    """How long a chunk may take on a link. It grows with the slot, so a larger time scale also eases the host."""
    return min(slot_s / CHUNKS_PER_SLOT, LONGEST_CHUNK_S)


def chunk_bytes(plan: Plan, to_ground: bool) -> int:
    """What the slowest link that such traffic can meet carries in a chunk's time.

    No frame of a mission of hours has to leave within its slot, so there a chunk may take a quarter of a second, both
    on the bench and in the mission. The cost of flying a long downlink then follows its length, not the slot's.
    """
    rates_bps = [link.rate_bps for link in plan.links if link.rate_bps]
    if plan.timeline:
        scale = plan.time_scale or 1.0
        downlinks_bps = [downlink.rate_bps / scale for downlink in plan.timeline.downlinks]
        time_s = LONGEST_CHUNK_S * min(scale, 1.0)
    else:
        downlinks_bps, time_s = [frame.downlink_bps for frame in plan.frames], chunk_time_s(plan.slot_s)
    size = min(rates_bps + downlinks_bps if to_ground else rates_bps, default=math.inf) * time_s / 8
    return round(min(max(size, MIN_CHUNK_BYTES), MAX_CHUNK_BYTES))


def cut(plan: Plan) -> Iterator[list[Strip]]:
    """Each frame's strips, in the order that its source sends them. Ids count up through the plan."""
    cutters = {source: FrameCutter(plan) for source in plan.sources}
    next_id = 0
    for index, frame in enumerate(plan.frames):
        strips = cutters[plan.source_of(index)].cut(frame, index, next_id)
        next_id += len(strips)
        yield strips


class FrameCutter:
    """Cuts one source's frames, in their order. Rounding error carries to that source's next frame."""

    def __init__(self, plan: Plan) -> None:
        self._camera, self._satellites = plan.camera, plan.satellites
        self._owed: defaultdict[_Slot, float] = defaultdict(float)

    def cut(self, frame: Frame, index: int, first_id: int) -> list[Strip]:
        """Shares take turns, so that every satellite starts early."""
        height, owed = self._camera.height_px, self._owed
        ways: dict[_Slot, tuple[Share | None, Itinerary | None]] = {}
        seen: defaultdict[int | None, int] = defaultdict(int)
        for bits, share, itinerary in _ways(frame):
            worker = share.satellite if share else None
            ways[worker, seen[worker]] = share, itinerary
            owed[worker, seen[worker]] += bits / self._camera.row_bits
            seen[worker] += 1
        pieces: list[tuple[float, int, int, _Slot]] = []
        start = 0
        for slot, rows in _apportion({slot: owed[slot] for slot in ways}, frame.width * height).items():
            owed[slot] -= rows
            cores = 1 if slot[0] is None else self._satellites[slot[0]].cores
            pieces += [
                ((first - start) / rows, first, count, slot) for first, count in _split(start, rows, height, cores)
            ]
            start += rows
        pieces.sort(key=lambda piece: piece[:2])
        return [
            Strip(first_id + n, index, first // height, first % height, count, *ways[slot])
            for n, (_, first, count, slot) in enumerate(pieces)
        ]


def _ways(frame: Frame) -> Iterator[tuple[float, Share | None, Itinerary | None]]:
    if frame.direct_bits and not frame.direct:
        yield frame.direct_bits, None, None
    yield from ((direct.bits, None, direct.itinerary) for direct in frame.direct)
    yield from ((share.bits, share, share.itinerary) for share in frame.segments)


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
