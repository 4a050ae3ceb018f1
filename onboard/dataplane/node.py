"""One satellite's data plane: capture, relay, the work queue and gather. No I/O: time comes in as an argument.

Traffic for a satellite and traffic for the ground queue apart, and traffic that joins the ring may fill only half a
queue. Bounded queues then cannot deadlock round the ring. A full queue holds its sender back.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

from onboard.dataplane.capture import Capture, Release
from onboard.dataplane.link import WINDOW_BYTES, EmulatedLink, Packet
from onboard.dataplane.router import Router
from onboard.dataplane.schedule import LinkSchedule
from protocol.messages.control import Activity, Assignment, AuditReply, Conditions, JobDone
from protocol.messages.payload import Payload, checksum, piece
from protocol.messages.reassembly import Reassembly
from protocol.messages.traffic import GROUND, Ack, Chunk, Poll, StripTransfer, Traffic
from protocol.plan import Link, Plan
from protocol.plan.segmentation import Job, Strip, chunk_bytes
from protocol.plan.tiles import row_bytes

INTO_SLOT_S = 1e-6  # A margin at the start of a slot, so that rounding cannot leave the clock in the one before.

ReadStrip = Callable[[Strip, int, int], Payload]  # (strip, offset, size) -> those bytes of its pixels


class QueuedStrip(NamedTuple):
    """A whole raw strip, waiting for a worker."""

    strip: int
    attempt: int
    job: Job
    read: Callable[[], Payload]
    memory_bytes: int
    arrived_s: float
    ideal_s: float


class Outgoing(NamedTuple):
    peer: int
    message: Traffic
    payload: Payload = None


@dataclass
class _Inbox:
    """Packets that wait for room further on. Their bytes are reported back, which holds the sender up."""

    lanes: tuple[deque[Packet], deque[Packet]] = field(default_factory=lambda: (deque(), deque()))
    waiting_bytes: list[int] = field(default_factory=lambda: [0, 0])
    to_acknowledge: list[int] = field(default_factory=list)
    last_told: tuple[int, int, int] | None = None

    def add(self, packet: Packet) -> None:
        self.lanes[packet.lane].append(packet)
        self.waiting_bytes[packet.lane] += packet.memory_bytes


@lru_cache(maxsize=2)  # Asked for with every chunk, and changes only with the slot.
def _channel(rate_bps: float, delay_s: float, energy_j_per_bit: float) -> Link:
    return Link(rate_bps=rate_bps, delay_s=delay_s, energy_j_per_bit=energy_j_per_bit)


class Node:
    def __init__(
        self, run: str, index: int, plan: Plan, conditions: Conditions, read_strip: ReadStrip | None = None
    ) -> None:
        self.run, self.index, self.plan = run, index, plan
        self.start_s: float | None = None
        self.capture = Capture(plan, conditions.storage_bytes) if read_strip else None
        self._conditions = conditions
        self._read_strip = read_strip
        self._schedules: dict[int, LinkSchedule] = {}
        self.links = {
            hop.receiver: self._link(hop.receiver, hop.link, partial(lambda fixed, _: fixed, plan.links[hop.link]))
            for hop in plan.topology.hops_from(index)
            if plan.links[hop.link].rate_bps
        }
        self._inboxes = {peer: _Inbox() for peer in self.links}
        if any(frame.destination == index for frame in plan.frames):
            self.links[GROUND] = self._link(GROUND, None, self._downlink_at)
        self._own = _Inbox()  # What was made here, or has to go another way.
        self._all_inboxes = (*self._inboxes.items(), (None, self._own))
        self._router = Router(plan, index, lambda peer: peer in self.links and self.links[peer].up)
        self._destination = plan.frames[0].destination
        self._again_s = math.inf
        changes = enumerate(pairwise(frame.destination for frame in plan.frames), 1)
        # When the downlink moves, which is just before that slot's capture, and to which satellite.
        self._handovers = deque((k * plan.slot_s - INTO_SLOT_S, new) for k, (old, new) in changes if old != new)
        self._assembly = Reassembly(conditions.queue_bytes)
        self._tasks: deque[QueuedStrip] = deque()
        self._task_bytes = 0
        self._running: dict[tuple[int, int], QueuedStrip] = {}
        self._ideal_free_s = [-math.inf] * plan.satellites[index].cores
        self._finished = self._dropped = 0
        self._chunk_bytes = (chunk_bytes(plan, to_ground=False), chunk_bytes(plan, to_ground=True))

    def _link(self, peer: int, link: int | None, channel_at: Callable[[float], Link]) -> EmulatedLink:
        if changes := [change for change in self._conditions.changes if change.link == link]:
            self._schedules[peer] = LinkSchedule(changes)
            channel_at = partial(self._changed_at, self._schedules[peer], channel_at)
        window_bytes = min(WINDOW_BYTES, self._conditions.queue_bytes)
        seed = hash((self._conditions.seed, self.index, peer))
        return EmulatedLink(self.run, channel_at, self._conditions.loss, seed, window_bytes)

    def _changed_at(self, schedule: LinkSchedule, planned_at: Callable[[float], Link], now: float) -> Link:
        return schedule.channel(planned_at(now), self._run_time(now) + INTO_SLOT_S)

    def _downlink_at(self, now: float) -> Link:
        frame = self.plan.frame_at(self._run_time(now) + INTO_SLOT_S)
        return _channel(frame.downlink_bps, frame.downlink_delay_s, frame.downlink_j_per_bit)

    def _run_time(self, now: float) -> float:
        return -1.0 if self.start_s is None else now - self.start_s

    def start(self, start_s: float, first_frame: int = 0) -> None:
        self.start_s = start_s
        for link in self.links.values():
            link.start_s = start_s
        if self.capture:
            self.capture.next_frame = min(first_frame, len(self.plan.frames))

    def receive(self, peer: int, message: Traffic, payload: Payload, now: float) -> None:
        """A chunk that is damaged, or comes before the start, is not acknowledged, and so is sent again."""
        if message.run != self.run or peer not in self.links:
            return
        if isinstance(message, Ack):
            self.links[peer].acknowledge(message, now)
            if peer != GROUND:
                self._router.learn(peer, message.reach)
        elif peer != GROUND and isinstance(message, Poll):
            self._inboxes[peer].to_acknowledge.append(message.sequence)
        elif peer != GROUND and isinstance(message, Chunk) and self.start_s is not None:
            if payload is None or checksum(payload) != message.crc:
                return
            transfer, size = message.transfer, len(payload)
            ideal_s = message.ideal_s + self.start_s
            packet = Packet(
                transfer, message.offset, size, self._bits(transfer, size), now, ideal_s, payload, message.crc
            )
            self._inboxes[peer].to_acknowledge.append(message.sequence)
            self._inboxes[peer].add(packet)

    def assign(self, assignments: tuple[Assignment, ...], now: float) -> None:
        if self.capture:
            self._release(self.capture.assign(assignments, self._run_time(now)))

    def take_tasks(self) -> Iterator[QueuedStrip]:
        """Tasks for the workers: one each and one in hand, while there is room for what they will make."""
        room = sum(self._own.waiting_bytes) < self._conditions.queue_bytes / 2
        while room and self._tasks and len(self._running) < 2 * len(self._ideal_free_s):
            task = self._tasks.popleft()
            self._task_bytes -= task.memory_bytes
            self._running[task.strip, task.attempt] = task
            yield task

    def finish(self, done: JobDone, data: Payload) -> None:
        task = self._running.pop((done.strip, done.attempt))
        if done.work is None:
            self._dropped += 1
            return
        self._finished += 1
        held_s = done.work.busy_s * self.plan.hold_factor
        ideal_s = self._ideal_free_s[done.core] = max(self._ideal_free_s[done.core], task.ideal_s) + held_s
        transfer = StripTransfer(
            strip=task.strip,
            attempt=task.attempt,
            stage="gather",
            size=len(data),
            job=task.job,
            discarded=done.discarded,
        )
        for packet in self._packets(transfer, done.finished_s, ideal_s):
            packet.payload = piece(data, packet.offset, packet.size)
            packet.crc = checksum(packet.payload)
            self._own.add(packet)

    def advance(self, now: float) -> list[Outgoing]:
        """Does all that is due, and returns what to send."""
        if self.capture and self.start_s is not None:
            self._release(self.capture.due(now - self.start_s))
        destination = self._destination
        while self._handovers and self._handovers[0][0] <= self._run_time(now):
            self._destination = self._handovers.popleft()[1]
        if self._router.update() or self._destination != destination:
            self._reroute(now)
        for peer, inbox in self._all_inboxes:
            if inbox.lanes[0] or inbox.lanes[1]:
                self._pass_on(peer, inbox, now)
        for peer, schedule in self._schedules.items():
            self.links[peer].loss = schedule.loss(self._conditions.loss, self._run_time(now))
        outgoing = [Outgoing(peer, *sent) for peer, link in self.links.items() for sent in link.advance(now)]
        self._again_s = math.inf
        if self._router.update():  # A link has just timed out.
            self._reroute(now)
            self._again_s = now
        for peer, inbox in self._inboxes.items():
            news = (inbox.waiting_bytes[0], inbox.waiting_bytes[1], self._router.reach_beyond[peer])
            if inbox.to_acknowledge or (inbox.last_told and news != inbox.last_told):
                ack = Ack(run=self.run, sequences=tuple(inbox.to_acknowledge), waiting=news[:2], reach=news[2])
                outgoing.append(Outgoing(peer, ack))
                inbox.to_acknowledge, inbox.last_told = [], news
        if self._conditions.cuts:
            return [item for item in outgoing if not self._is_cut(item.peer, self._run_time(now))]
        return outgoing

    @property
    def wake_s(self) -> float:
        """When `advance` next has something to do, if nothing arrives first."""
        wake_s = min([self._again_s, *(link.wake_s for link in self.links.values())])
        if self.start_s is None:
            return wake_s
        handover_s = self._handovers[0][0] if self._handovers else math.inf
        return min(wake_s, self.start_s + min(handover_s, self.capture.next_s if self.capture else math.inf))

    def audit(self, number: int) -> AuditReply:
        """Lists the strips that will move on from here by themselves."""
        queues = [lane for _, inbox in self._all_inboxes for lane in inbox.lanes]
        held = {packet.transfer.strip for lane in queues for packet in lane}
        held.update(packet.transfer.strip for link in self.links.values() for packet in link.packets())
        held.update(task.strip for task in (*self._tasks, *self._running.values()))
        return AuditReply(
            number=number,
            strips=tuple(held),
            next_frame=self.capture.next_frame if self.capture else 0,
            unstored=tuple(self.capture.unstored) if self.capture else (),
        )

    def activity(self) -> Activity:
        running = min(len(self._running), len(self._ideal_free_s))
        return Activity(
            links=tuple(link.status(peer) for peer, link in self.links.items()),
            reach=self._router.reach,
            next_frame=self.capture.next_frame if self.capture else 0,
            queued_jobs=len(self._tasks) + len(self._running) - running,
            running_jobs=running,
            finished_jobs=self._finished,
            dropped=self._dropped + self._assembly.discarded + (len(self.capture.unstored) if self.capture else 0),
            duplicates=self._assembly.duplicates,
        )

    def _bits(self, transfer: StripTransfer, size: int) -> float:
        """What a link is charged: raw samples count at their true depth, however they are stored."""
        camera = self.plan.camera
        return size * 8 if transfer.stage == "gather" else size * camera.row_bits / row_bytes(camera)

    def _packets(self, transfer: StripTransfer, ready_s: float, ideal_s: float) -> Iterator[Packet]:
        step = self._chunk_bytes[transfer.stage != "scatter"]
        for offset in range(0, transfer.size, step):
            size = min(step, transfer.size - offset)
            yield Packet(transfer, offset, size, self._bits(transfer, size), ready_s, ideal_s)

    def _release(self, releases: list[Release]) -> None:
        if self._read_strip is None or self.start_s is None:
            return
        for strip, attempt, job, time_s in releases:
            size, ready_s = strip.rows * row_bytes(self.plan.camera), self.start_s + time_s
            if job and job.satellite == self.index:
                read = partial(self._read_strip, strip, 0, size)
                self._tasks.append(QueuedStrip(strip.id, attempt, job, read, 0, ready_s, ready_s))
                continue
            transfer = StripTransfer(
                strip=strip.id, attempt=attempt, stage="scatter" if job else "direct", size=size, job=job
            )
            for packet in self._packets(transfer, ready_s, ready_s):
                packet.read = partial(self._read_strip, strip, packet.offset, packet.size)
                self._own.add(packet)

    def _next_hop(self, transfer: StripTransfer) -> int | None:
        """A peer, this satellite itself, or None where there is no way."""
        if transfer.stage != "scatter":
            target = self._destination
            return GROUND if target == self.index else self._router.next_hop(target)
        if transfer.job is None or transfer.job.satellite >= len(self.plan.satellites):
            return None
        return self.index if transfer.job.satellite == self.index else self._router.next_hop(transfer.job.satellite)

    def _reroute(self, now: float) -> None:
        """After a cut, a repair or a handover, takes back each queued packet that now goes another way."""
        for peer, link in self.links.items():
            for packet in link.take_back():
                if self._next_hop(packet.transfer) == peer:
                    link.offer(packet)
                else:
                    packet.ready_s = packet.ideal_s = now
                    self._own.add(packet)

    def _pass_on(self, came_from: int | None, inbox: _Inbox, now: float) -> None:
        for lane, packets in enumerate(inbox.lanes):
            while packets and self._place(packets[0], came_from, now):
                inbox.waiting_bytes[lane] -= packets.popleft().memory_bytes

    def _place(self, packet: Packet, came_from: int | None, now: float) -> bool:
        """Moves a packet into its next queue, unless that is full."""
        hop, limit = self._next_hop(packet.transfer), self._conditions.queue_bytes
        if hop is None:
            self._dropped += 1  # The ground sees the count, and has the source send the strip again.
        elif hop == self.index:
            if self._task_bytes >= limit:
                return False
            self._collect(packet, now)
        else:
            # Traffic that joins a direction may fill only half of a queue. So the queues round the ring are
            # never all full at once, and what is already travelling can always move (bubble flow control).
            joins = hop != GROUND and came_from in (None, hop)
            if packet.memory_bytes and self.links[hop].queued_bytes[packet.lane] >= (limit / 2 if joins else limit):
                return False
            self.links[hop].offer(packet)
        return True

    def _collect(self, packet: Packet, now: float) -> None:
        received = self._assembly.add(packet.transfer, packet.offset, packet.payload, packet.ideal_s)
        if received and (job := received.transfer.job):
            data = received.data
            task = QueuedStrip(
                received.transfer.strip, received.transfer.attempt, job, lambda: data, len(data), now, received.ideal_s
            )
            self._tasks.append(task)
            self._task_bytes += len(data)

    def _is_cut(self, peer: int, time_s: float) -> bool:
        link = None if peer == GROUND else self.plan.topology.link_between(self.index, peer)
        return any(
            cut.link == link and cut.from_s <= time_s and (cut.until_s is None or time_s < cut.until_s)
            for cut in self._conditions.cuts
        )
