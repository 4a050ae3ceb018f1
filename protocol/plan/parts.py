"""What each agent is sent of a plan.

In a task of seconds every satellite follows the downlink from frame to frame, and so gets them all. In a mission of
hours a strip carries its own itinerary, so only its source needs the frame.
"""

from typing import NamedTuple

from pydantic import Field

from protocol.base import limits
from protocol.base.record import Record
from protocol.plan import Frame, Plan, Share
from protocol.plan.segmentation import chunk_bytes, cut, first_images
from protocol.plan.timeline import Downlink

_NO_FRAME = Frame(
    width=0, destination=0, downlink_bps=1, downlink_delay_s=0, downlink_j_per_bit=0, direct_bits=0, segments=()
)


class OwnFrame(Record):
    """A frame that this satellite captures. The numbers count the frames, strips and images of the whole plan."""

    index: int = Field(ge=0)
    first_strip: int = Field(ge=0)
    first_image: int = Field(ge=0)
    frame: Frame


class MissionPart(Record):
    """One satellite's part of a mission of hours. Times and rates are the mission's.

    `shares` are a few that stand for all of its work, to prepare the workers with. `frame_count` is the whole plan's.
    `boards` is the M that shares the heat and draws the idle power. Any plan with a profile counts the bench's boards,
    even one that the paper's models made, since its jobs are then costed as the profile's boards do them.
    """

    frames: tuple[OwnFrame, ...]
    frame_count: int = Field(ge=0)
    shares: tuple[Share, ...]
    downlinks: tuple[Downlink, ...]
    eclipses: tuple[tuple[float, float], ...]
    boards: float = Field(gt=0)
    scatter_chunk_bytes: int = Field(ge=1, le=limits.MAX_CHUNK_BYTES)
    gather_chunk_bytes: int = Field(ge=1, le=limits.MAX_CHUNK_BYTES)


class AgentPart(NamedTuple):
    """With a `mission`, `plan` gives only the ring, the camera, the codec and the scales: its one frame is empty."""

    plan: Plan
    mission: MissionPart | None


def parts_of(plan: Plan) -> list[AgentPart]:
    """What to send to each satellite, in their order."""
    everyone = range(len(plan.satellites))
    flown = plan.model_copy(update={"scenario": {}, "notices": (), "profile": None})
    if plan.timeline is None or plan.environment is None:
        return [AgentPart(flown, None) for _ in everyone]
    bare = flown.model_copy(update={"frames": (_NO_FRAME,), "tasks": (), "environment": None, "timeline": None})
    frames: list[list[OwnFrame]] = [[] for _ in everyone]
    shares: list[list[Share]] = [[] for _ in everyone]
    first_strip, images = 0, first_images(plan)
    for index, (frame, strips) in enumerate(zip(plan.frames, cut(plan), strict=True)):
        own = OwnFrame(index=index, first_strip=first_strip, first_image=images[index], frame=frame)
        frames[plan.source_of(index)].append(own)
        first_strip += len(strips)
        for share in frame.segments:
            shares[share.satellite].append(share)
    scatter_bytes, gather_bytes = chunk_bytes(plan, to_ground=False), chunk_bytes(plan, to_ground=True)
    missions = (
        MissionPart(
            frames=tuple(frames[n]),
            frame_count=len(plan.frames),
            shares=_typical(shares[n]),
            downlinks=tuple(downlink for downlink in plan.timeline.downlinks if downlink.satellite == n),
            eclipses=plan.environment.eclipses[n],
            boards=(plan.boards or 1.0) if plan.profile else plan.modelled_boards,
            scatter_chunk_bytes=scatter_bytes,
            gather_chunk_bytes=gather_bytes,
        )
        for n in everyone
    )
    return [AgentPart(bare, mission) for mission in missions]


def _typical(shares: list[Share]) -> tuple[Share, ...]:
    """The first, the largest, and one for each effort."""
    if not shares:
        return ()
    efforts = {share.effort: share for share in shares}
    return tuple(dict.fromkeys([shares[0], max(shares, key=lambda share: share.bits), *efforts.values()]))
