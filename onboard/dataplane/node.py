"""One satellite's data plane, between its relay, its camera and its workers. No I/O: time comes in as an argument.

`TaskNode` flies a task of seconds, and `MissionNode` a mission of hours. They differ in when and where strips go.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from onboard.dataplane.capture import Capture
from onboard.dataplane.link import Packet
from onboard.dataplane.relay import Outgoing, Relay
from onboard.dataplane.run_clock import RunClock
from protocol.base.errors import InputError
from protocol.messages.control import Activity, Assign, Audit, AuditReply, JobDone, Load, Start
from protocol.messages.hardware import Reading
from protocol.messages.payload import Payload, checksum, piece
from protocol.messages.traffic import StripTransfer
from protocol.plan.segmentation import Job, Strip
from protocol.plan.tiles import row_bytes

ReadStrip = Callable[[Strip, int, int], Payload]  # (strip, offset, size) -> those bytes of its pixels


class QueuedStrip(NamedTuple):
    """A whole raw strip, waiting for a worker. `busy_cores` is given where the executor cannot count them itself."""

    strip: int
    attempt: int
    job: Job
    read: Callable[[], Payload]
    memory_bytes: int
    arrived_s: float
    ideal_s: float
    busy_cores: int | None = None


class Node(ABC):
    """`chunk_bytes` are the sizes for scatter and for the ground. Jobs that have ended wait in `ended` to be logged."""

    def __init__(
        self, run: str, load: Load, read_strip: ReadStrip, capture: Capture, chunk_bytes: tuple[int, int]
    ) -> None:
        self.index, self.plan, self.conditions = load.satellite, load.plan, load.conditions
        self.clock = RunClock(load.plan.time_scale)
        self.relay = Relay(run, self.index, self.plan, self.conditions, self.clock, self)
        self.links, self.receive = self.relay.links, self.relay.receive
        self.ended: list[JobDone] = []
        self._read_strip, self._capture, self._chunk_bytes = read_strip, capture, chunk_bytes

    def start(self, order: Start, now: float) -> None:
        self.clock.start_s = order.start_s
        if order.skip:
            self.clock.skips.add(order.skip)
        for link in self.links.values():
            link.start_s = order.start_s
        self._capture.pass_over(order.first_frame, frozenset(order.omitted_frames))

    @abstractmethod
    def next_hop(self, packet: Packet, now: float) -> int | None: ...

    @abstractmethod
    def keep(self, packet: Packet, now: float) -> bool: ...

    @abstractmethod
    def assign(self, order: Assign, now: float) -> None: ...

    @abstractmethod
    def confirm(self, strips: Iterable[int]) -> None: ...

    @abstractmethod
    def take_tasks(self, now: float) -> Iterator[QueuedStrip]:
        """Strips for the workers, while there is room for what they will make."""

    @abstractmethod
    def finish(self, done: JobDone, data: Payload, now: float) -> None:
        """Takes a worker's result."""

    @abstractmethod
    def sense(self, readings: Iterable[Reading], now: float) -> None: ...

    @abstractmethod
    def advance(self, now: float) -> list[Outgoing]:
        """Does all that is due, and returns what to send."""

    @property
    @abstractmethod
    def wake_s(self) -> float:
        """When `advance` next has something to do, if nothing arrives first."""

    @abstractmethod
    def audit(self, order: Audit) -> AuditReply:
        """Lists the strips that will move on from here by themselves, or on new orders."""

    @abstractmethod
    def activity(self, now: float) -> Activity: ...

    def _check_satellite(self, satellite: int) -> None:
        if satellite >= len(self.plan.satellites):
            raise InputError(f"the ring has no satellite {satellite}")

    def _raw_transfer(self, strip: Strip, attempt: int, job: Job | None) -> StripTransfer:
        size = strip.rows * row_bytes(self.plan.camera)
        return StripTransfer(strip=strip.id, attempt=attempt, stage="scatter" if job else "direct", size=size, job=job)

    def _raw_packets(self, strip: Strip, transfer: StripTransfer, ready_s: float) -> Iterator[Packet]:
        for packet in self._packets(transfer, ready_s, ready_s):
            packet.read = partial(self._read_strip, strip, packet.offset, packet.size)
            yield packet

    def _result_packets(self, raw: StripTransfer, done: JobDone, data: Payload, ideal_s: float) -> Iterator[Packet]:
        changes = {"stage": "gather", "size": len(data), "discarded": done.discarded, "legs_begun": 0}
        for packet in self._packets(raw.model_copy(update=changes), done.finished_s, ideal_s):
            packet.payload = piece(data, packet.offset, packet.size)
            packet.crc = checksum(packet.payload)
            yield packet

    def _packets(self, transfer: StripTransfer, ready_s: float, ideal_s: float) -> Iterator[Packet]:
        scatter_bytes, ground_bytes = self._chunk_bytes
        step = scatter_bytes if transfer.stage == "scatter" else ground_bytes
        for offset in range(0, transfer.size, step):
            size = min(step, transfer.size - offset)
            yield Packet(transfer, offset, size, self.relay.bits(transfer, size), ready_s, ideal_s)
