"""The plan: who compresses how much of each frame, at what ratio and clock. SI units throughout."""

import math
from typing import Any, Literal

from pydantic import Field, SerializerFunctionWrapHandler, field_serializer, field_validator, model_validator

from protocol.base import limits
from protocol.base.plugins import Kind
from protocol.base.record import CodecName, PluginName, Record
from protocol.codec.names import plugins_of
from protocol.plan.itinerary import Itinerary
from protocol.plan.resources import Battery, Thermal
from protocol.plan.structure import structural_faults
from protocol.plan.timeline import Environment, Task, Timeline
from protocol.plan.topology import Topology

PLAN_VERSION = 2
LONG_TASK_FRAMES = 1_000  # A longer task stores the shares of like frames once.


class Camera(Record):
    width_px: int = Field(ge=1, le=limits.MAX_IMAGE_SIDE_PX)
    height_px: int = Field(ge=1, le=limits.MAX_IMAGE_SIDE_PX)
    bands: int = Field(ge=1, le=limits.MAX_BANDS)
    bits_per_sample: int = Field(ge=8, le=16)

    @model_validator(mode="after")
    def _within_limit(self) -> "Camera":
        if self.width_px * self.height_px * self.bands > limits.MAX_IMAGE_SAMPLES:
            raise ValueError(f"an image may hold at most {limits.MAX_IMAGE_SAMPLES} samples")
        return self

    @property
    def row_bits(self) -> int:
        return self.width_px * self.bands * self.bits_per_sample

    @property
    def image_bits(self) -> int:
        """The raw size of one image, which is the paper's D_img."""
        return self.row_bits * self.height_px

    @property
    def dtype(self) -> str:
        """The numpy type that holds a sample, in the byte order of the wire."""
        return "u1" if self.bits_per_sample == 8 else "<u2"


class Satellite(Record):
    cores: int = Field(ge=1, le=limits.MAX_CORES)
    max_frequency_hz: float = Field(gt=0)
    core_power_w: float = Field(ge=0)
    energy_budget_j: float | None = Field(default=None, ge=0)  # For all that it compresses and transmits.
    relay_only: bool = False
    min_frequency_hz: float = Field(default=0.0, ge=0)  # The lowest clock that a share may be given.
    pinned_frequency_hz: float | None = Field(default=None, gt=0)  # The only one.
    idle_w: float = Field(default=0.0, ge=0)  # Of one board. The paper's models have none.
    battery: Battery | None = None
    thermal: Thermal | None = None
    storage_bits: float | None = Field(default=None, ge=0)


class CostModel(Record):
    """The paper's C(rho, eps), which a plan's `cycles` came from, and the highest ratio that was allowed.

    Models that were fitted to one board count `boards` of them in a satellite, which then works so many times faster.
    A screening step costs `screening_cycles_per_bit` for every bit, and leaves the fraction `kept` to be compressed.
    """

    shape: Literal["exponential", "constant"]
    epsilon: float = Field(gt=0)
    max_ratio: float = Field(ge=1, le=limits.MAX_RATIO)
    boards: float = Field(default=1.0, gt=0)
    is_ratio_pinned: bool = False  # At `max_ratio`.
    kept: float = Field(default=1.0, gt=0, le=1)
    screening_cycles_per_bit: float = Field(default=0.0, ge=0)


class Link(Record):
    """Joins satellite i to i + 1, with the full rate in each direction. A rate of 0 is a link that is down."""

    rate_bps: float = Field(ge=0)
    delay_s: float = Field(ge=0)
    energy_j_per_bit: float = Field(ge=0)


class Share(Record):
    """One satellite's share of a frame at one operating point. `bits` are raw; `cycles` is the predicted work."""

    satellite: int = Field(ge=0)
    bits: float = Field(gt=0)
    ratio: float = Field(ge=1, le=limits.MAX_RATIO)
    frequency_hz: float = Field(gt=0)
    cycles: float = Field(ge=0)
    effort: int | None = None
    itinerary: Itinerary | None = None


class DirectShare(Record):
    """Bits of a frame that go down uncompressed by one way, in a mission of hours."""

    bits: float = Field(gt=0)
    itinerary: Itinerary


Segment = Share  # Its released name.


class Frame(Record):
    """One slot: its images, the downlink during that slot, and how the images are shared out.

    In a mission of hours a frame belongs to a `task`, and is captured at the mission's second `capture_s`. Each share
    then has its own way down, `direct` parts `direct_bits` by way, and the downlink here is that of the last bit.
    """

    width: int = Field(ge=0, le=limits.MAX_FRAME_WIDTH)
    destination: int = Field(ge=0)
    downlink_bps: float = Field(gt=0)
    downlink_delay_s: float = Field(ge=0)
    downlink_j_per_bit: float = Field(ge=0)
    direct_bits: float = Field(ge=0)
    segments: tuple[Share, ...]
    task: int = Field(default=0, ge=0)
    capture_s: float | None = Field(default=None, ge=0)
    direct: tuple[DirectShare, ...] = ()


class Energy(Record):
    """Modelled joules by phase. As in the paper, scatter includes all the way down of uncompressed bits."""

    total: float
    scatter: float
    processing: float
    gather: float


def from_version_1(document: dict[str, Any]) -> dict[str, Any]:
    """Version 1 left compression at full speed at every time scale S, so a plan from a profile was for S boards."""
    if document.get("profile") is None:
        return document
    boards = (document.get("time_scale") or 1.0) if document.get("cost") is None else None
    return document | {"boards": boards, "host_core_is_top_clock": True}


class Plan(Record):
    """All that a ring needs to run a task, and the scenario that it was made for.

    `time_scale` (S) is how many of the plan's seconds make one second of the mission; None is the mission's own time.
    `boards` (M) is how many of the bench's boards one satellite's computer is worth; None is not yet known. The
    paper's models ignore it.

    `profile` is the part of a profile that predicts the plan. A plan that was made from it has no `cost`.
    With `host_core_is_top_clock`, that profile's paced boards are timed by the host's CPU seconds, as if a host core
    ran at the satellite's top clock, and not by their cycles.

    A mission of hours has `tasks`, an `environment` and a `timeline`. Its `frames` are only those that hold images, in
    the order of their capture, and its `source` is the first task's.
    """

    format: Literal["smec-plan"] = "smec-plan"
    version: Literal[2] = 2
    strategy: str
    per_frame: bool = False
    slot_s: float = Field(gt=0)
    time_scale: float | None = Field(default=None, gt=0)
    boards: float | None = Field(default=None, gt=0)
    source: int = Field(ge=0)
    camera: Camera
    codec: CodecName
    effort: int | None = None
    screening: PluginName | None = None  # The step that each worker runs on a strip before it compresses it.
    cost: CostModel | None = None
    satellites: tuple[Satellite, ...] = Field(min_length=1, max_length=limits.MAX_SATELLITES)
    links: tuple[Link, ...]
    frames: tuple[Frame, ...] = Field(min_length=1, max_length=limits.MAX_FRAMES)
    energy_j: Energy
    lower_bound_j: float | None = None
    solve_s: float = Field(default=0.0, ge=0)
    max_latency_s: float | None = Field(default=None, gt=0)
    notices: tuple[str, ...] = ()
    scenario: dict[str, Any] = Field(default_factory=dict)
    profile: dict[str, Any] | None = None
    host_core_is_top_clock: bool = False
    plugins: dict[str, str] = Field(default_factory=dict)  # The SHA-256 of each one's file, by its name.
    tasks: tuple[Task, ...] = ()
    environment: Environment | None = None
    timeline: Timeline | None = None

    @model_validator(mode="before")
    @classmethod
    def _upgraded(cls, data: Any) -> Any:
        """For programs that build or validate a plan of version 1 themselves."""
        return from_version_1(data) | {"version": 2} if isinstance(data, dict) and data.get("version") == 1 else data

    @field_serializer("frames", mode="wrap")
    def _with_like_shares_once(self, frames: tuple[Frame, ...], as_usual: SerializerFunctionWrapHandler) -> Any:
        """In a long task, `segments` may be the index of an earlier frame that has the same ones."""
        if len(frames) <= LONG_TASK_FRAMES:
            return as_usual(frames)
        firsts: dict[tuple[Share, ...], int] = {}
        return [
            vars(frame) | {"segments": first}
            if (first := firsts.setdefault(frame.segments, index)) < index
            else frame.model_dump()
            for index, frame in enumerate(frames)
        ]

    @field_validator("frames", mode="before")
    @classmethod
    def _with_every_frames_shares(cls, frames: Any) -> Any:
        if not isinstance(frames, list | tuple):
            return frames
        whole, shares = list(frames), 0
        for index, frame in enumerate(frames):
            if isinstance(frame, dict) and type(earlier := frame.get("segments")) is int:
                if not 0 <= earlier < index:
                    raise ValueError(f"frame {index} takes its segments from frame {earlier}, which is not before it")
                whole[earlier] = Frame.model_validate(whole[earlier])
                whole[index] = frame | {"segments": whole[earlier].segments}
                if (shares := shares + len(whole[earlier].segments)) > limits.MAX_PLAN_SHARES:
                    raise ValueError(f"a plan may hold at most {limits.MAX_PLAN_SHARES} shares of frames")
        return whole

    @model_validator(mode="after")
    def _can_be_flown(self) -> "Plan":
        count = len(self.satellites)
        if len(self.links) != len(self.topology.links):
            raise ValueError(f"a ring of {count} has {len(self.topology.links)} links, not {len(self.links)}")
        if self.source >= count:
            raise ValueError(f"source {self.source} is not in a ring of {count}")
        if self.cost and not self.screening and (self.cost.kept < 1 or self.cost.screening_cycles_per_bit):
            raise ValueError("the cost model counts on a screening step, and the plan names none")
        if self.images > limits.MAX_TASK_IMAGES:
            raise ValueError(f"a task may hold at most {limits.MAX_TASK_IMAGES} images")
        for index, frame in enumerate(self.frames):
            if any(n >= count for n in (frame.destination, *(s.satellite for s in frame.segments))):
                raise ValueError(f"frame {index} names a satellite outside a ring of {count}")
            shared = frame.direct_bits + sum(segment.bits for segment in frame.segments)
            captured = frame.width * self.camera.image_bits
            if not math.isclose(shared, captured, rel_tol=1e-6):
                raise ValueError(f"frame {index} shares out {shared:.0f} bits of {captured}")
            for segment in frame.segments:
                if segment.frequency_hz > self.satellites[segment.satellite].max_frequency_hz * (1 + 1e-6):
                    raise ValueError(f"frame {index} runs satellite {segment.satellite} above its top clock")
        if fault := next(structural_faults(self), None):
            raise ValueError(fault)
        return self

    @property
    def images(self) -> int:
        return sum(frame.width for frame in self.frames)

    @property
    def onboard_plugins(self) -> dict[Kind, str]:
        """The names of the plug-ins that the plan's workers run."""
        named = plugins_of(self.codec)
        return named | {"screening": self.screening} if self.screening else named

    @property
    def is_calibrated(self) -> bool:
        """Whether the plan was made from its profile, which otherwise only predicts it."""
        return self.profile is not None and self.cost is None

    @property
    def modelled_boards(self) -> float:
        """How many boards the paper's models count in a satellite: one, unless they were fitted to a profile."""
        return self.cost.boards if self.cost else 1.0

    @property
    def planned_boards(self) -> float:
        """M as the planner counted it: how many boards share a satellite's work and heat, and draw its idle power."""
        return (self.boards or 1.0) if self.is_calibrated else self.modelled_boards

    @property
    def hold_factor(self) -> float:
        """S / M: the plan's seconds for one second of one board's work."""
        return (self.time_scale or 1.0) / (self.boards or 1.0)

    @property
    def down_links(self) -> frozenset[int]:
        return frozenset(index for index, link in enumerate(self.links) if link.rate_bps == 0)

    @property
    def topology(self) -> Topology:
        """The whole ring, with its links in the order of `links`."""
        return Topology.ring(len(self.satellites))

    @property
    def open_topology(self) -> Topology:
        """The ring without the links that the plan knows to be down."""
        return self.topology.without_links(self.down_links)

    @property
    def sources(self) -> tuple[int, ...]:
        return tuple(sorted({task.source for task in self.tasks})) or (self.source,)

    def source_of(self, frame: int) -> int:
        return self.tasks[self.frames[frame].task].source if self.tasks else self.source

    def capture_s(self, frame: int) -> float:
        """When a frame is captured, in the plan's own seconds."""
        mission_s = self.frames[frame].capture_s
        return frame * self.slot_s if mission_s is None else mission_s * (self.time_scale or 1.0)

    def frame_at(self, time_s: float) -> Frame:
        """The slot whose downlink is in force. The last one holds until the backlog has drained."""
        return self.frames[min(max(int(time_s / self.slot_s), 0), len(self.frames) - 1)]

    def stretched(self, time_scale: float) -> "Plan":
        """The same mission at another time scale: longer slots and delays, lower rates, the same joules."""
        factor = time_scale / (self.time_scale or 1.0)
        links = tuple(
            link.model_copy(update={"rate_bps": link.rate_bps / factor, "delay_s": link.delay_s * factor})
            for link in self.links
        )
        frames = tuple(
            frame.model_copy(
                update={
                    "downlink_bps": frame.downlink_bps / factor,
                    "downlink_delay_s": frame.downlink_delay_s * factor,
                }
            )
            for frame in self.frames
        )
        return self.model_copy(
            update={
                "time_scale": time_scale,
                "slot_s": self.slot_s * factor,
                "max_latency_s": self.max_latency_s and self.max_latency_s * factor,
                "links": links,
                "frames": frames,
            }
        )
