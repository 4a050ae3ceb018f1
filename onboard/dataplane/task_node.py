"""The data plane of a task of seconds: nothing waits, and results go to the satellite with the downlink. No I/O."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from itertools import pairwise

from onboard.dataplane.capture import Capture, PlannedFrame
from onboard.dataplane.link import Packet
from onboard.dataplane.node import Node, QueuedStrip, ReadStrip
from onboard.dataplane.relay import INTO_SLOT_S, Outgoing
from protocol.base.errors import InputError
from protocol.messages.control import Activity, Assign, Audit, AuditReply, JobDone, Load
from protocol.messages.hardware import Reading
from protocol.messages.payload import Payload
from protocol.messages.reassembly import Reassembly
from protocol.messages.traffic import GROUND, StripTransfer
from protocol.plan import Link
from protocol.plan.segmentation import Job, Strip, chunk_bytes, cut, job_for


@lru_cache(maxsize=2)  # Asked for with every chunk, and changes only with the slot.
def _channel(rate_bps: float, delay_s: float, energy_j_per_bit: float) -> Link:
    return Link(rate_bps=rate_bps, delay_s=delay_s, energy_j_per_bit=energy_j_per_bit)


class TaskNode(Node):
    """The source keeps each strip until the ground confirms it. One that it has no room for is lost, and listed."""

    def __init__(self, run: str, load: Load, read_strip: ReadStrip) -> None:
        plan = load.plan
        self._is_source = load.satellite == plan.source
        frames = [PlannedFrame(k, k * plan.slot_s, each) for k, each in enumerate(cut(plan) if self._is_source else ())]
        sizes = chunk_bytes(plan, to_ground=False), chunk_bytes(plan, to_ground=True)
        super().__init__(run, load, read_strip, Capture(frames, len(frames)), sizes)
        if any(frame.destination == self.index for frame in plan.frames):
            self.relay.add_downlink(self._downlink_at)
        self._destination = plan.frames[0].destination
        changes = enumerate(pairwise(frame.destination for frame in plan.frames), 1)
        # When the downlink moves, which is just before that slot's capture, and to which satellite.
        self._handovers = deque((k * plan.slot_s - INTO_SLOT_S, new) for k, (old, new) in changes if old != new)
        self._free_bits = self.conditions.storage_bytes * 8
        self._stored: dict[int, int] = {}
        self._unstored: set[int] = set()
        self._jobs: dict[int, Job | None] = {}
        self._attempts: dict[int, int] = {}
        self._assembly = Reassembly(self.conditions.queue_bytes)
        self._tasks: deque[QueuedStrip] = deque()
        self._task_bytes = 0
        self._running: dict[tuple[int, int], QueuedStrip] = {}
        self._ideal_free_s = [-math.inf] * plan.satellites[self.index].cores
        self._finished = self._failed = 0

    def _downlink_at(self, now: float) -> Link:
        frame = self.plan.frame_at(self.clock.run_s(now) + INTO_SLOT_S)
        return _channel(frame.downlink_bps, frame.downlink_delay_s, frame.downlink_j_per_bit)

    def next_hop(self, packet: Packet, now: float) -> int | None:
        job, router = packet.transfer.job, self.relay.router
        if packet.transfer.stage != "scatter":
            return GROUND if self._destination == self.index else router.next_hop(self._destination)
        if job is None or job.satellite >= len(self.plan.satellites):
            return None
        return self.index if job.satellite == self.index else router.next_hop(job.satellite)

    def keep(self, packet: Packet, now: float) -> bool:
        if self._task_bytes >= self.conditions.queue_bytes:
            return False
        received = self._assembly.add(packet.transfer, packet.offset, packet.payload, packet.ideal_s)
        if received and (job := received.transfer.job):
            transfer, data, ideal_s = received
            self._tasks.append(
                QueuedStrip(transfer.strip, transfer.attempt, job, lambda: data, len(data), now, ideal_s)
            )
            self._task_bytes += len(data)
        return True

    def assign(self, order: Assign, now: float) -> None:
        """Notes the new jobs of strips still to come, and sends the captured ones again."""
        if not self._is_source:
            raise InputError("only the source can assign")
        for assignment in order.assignments:
            if assignment.strip not in self._capture.strips:
                raise InputError(f"the plan has no strip {assignment.strip}")
            if assignment.job:
                self._check_satellite(assignment.job.satellite)
        for assignment in order.assignments:
            strip = self._capture.strips[assignment.strip]
            if strip.frame >= self._capture.next_frame:
                self._jobs[strip.id] = assignment.job
            elif assignment.attempt > self._attempts.get(strip.id, 0) and strip.id not in self._unstored:
                self._attempts[strip.id] = assignment.attempt
                self._release(strip, assignment.attempt, assignment.job, now)

    def confirm(self, strips: Iterable[int]) -> None:
        if not self._is_source:
            raise InputError("only the source can confirm")
        self._free_bits += sum(self._stored.pop(strip, 0) for strip in strips)

    def take_tasks(self, now: float) -> Iterator[QueuedStrip]:
        """Gives out at most two strips for each worker: one to compress, and one to begin straight after it."""
        room = self.relay.has_room_for_results
        while room and self._tasks and len(self._running) < 2 * len(self._ideal_free_s):
            task = self._tasks.popleft()
            self._task_bytes -= task.memory_bytes
            self._running[task.strip, task.attempt] = task
            yield task

    def finish(self, done: JobDone, data: Payload, now: float) -> None:
        self.ended.append(done)
        task = self._running.pop((done.strip, done.attempt))
        if done.work is None:
            self._failed += 1
            return
        self._finished += 1
        held_s = done.work.busy_s * self.plan.hold_factor
        ideal_s = self._ideal_free_s[done.core] = max(self._ideal_free_s[done.core], task.ideal_s) + held_s
        transfer = StripTransfer(strip=task.strip, attempt=task.attempt, stage="gather", size=len(data), job=task.job)
        for packet in self._result_packets(transfer, done, data, ideal_s):
            self.relay.own.add(packet)

    def sense(self, readings: Iterable[Reading], now: float) -> None:
        """A task of seconds has no battery to drain."""

    def advance(self, now: float) -> list[Outgoing]:
        run_s, destination = self.clock.run_s(now), self._destination
        for frame in self._capture.due(run_s):
            for strip in frame.strips:
                self._take(strip, self.clock.at_run(frame.time_s))
        while self._handovers and self._handovers[0][0] <= run_s:
            self._destination = self._handovers.popleft()[1]
        return self.relay.advance(now, ways_changed=self._destination != destination)

    @property
    def wake_s(self) -> float:
        handover_s = self._handovers[0][0] if self._handovers else math.inf
        return min(self.relay.wake_s, self.clock.at_run(min(handover_s, self._capture.next_s)))

    def audit(self, order: Audit) -> AuditReply:
        held = {packet.transfer.strip for packet in self.relay.packets()}
        held.update(task.strip for task in (*self._tasks, *self._running.values()))
        return AuditReply(
            number=order.number, strips=tuple(held), next_frame=self._capture.next_frame, unstored=tuple(self._unstored)
        )

    def activity(self, now: float) -> Activity:
        running = min(len(self._running), len(self._ideal_free_s))
        return Activity(
            links=tuple(link.status(peer) for peer, link in self.links.items()),
            reach=self.relay.router.reach,
            next_frame=self._capture.next_frame,
            queued_jobs=len(self._tasks) + len(self._running) - running,
            running_jobs=running,
            finished_jobs=self._finished,
            dropped=self.relay.dropped + self._failed + self._assembly.discarded + len(self._unstored),
            duplicates=self._assembly.duplicates,
        )

    def _take(self, strip: Strip, ready_s: float) -> None:
        bits = strip.rows * self.plan.camera.row_bits
        if bits > self._free_bits:
            self._unstored.add(strip.id)
            return
        self._free_bits -= bits
        self._stored[strip.id] = bits
        self._release(strip, 0, self._jobs.pop(strip.id, job_for(strip.share)), ready_s)

    def _release(self, strip: Strip, attempt: int, job: Job | None, ready_s: float) -> None:
        transfer = self._raw_transfer(strip, attempt, job)
        if job and job.satellite == self.index:
            read = partial(self._read_strip, strip, 0, transfer.size)
            self._tasks.append(QueuedStrip(strip.id, attempt, job, read, 0, ready_s, ready_s))
        else:
            for packet in self._raw_packets(strip, transfer, ready_s):
                self.relay.own.add(packet)
