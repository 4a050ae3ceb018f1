"""Moves each strip of a mission along its itinerary, between the camera, the store, the cores and the links. No I/O.

Chunks are steered one by one, so a strip that need not wait is passed on before it is whole.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from onboard.dataplane.capture import Capture, PlannedFrame
from onboard.dataplane.link import LATE_S, Packet
from onboard.dataplane.mission.cores import Cores
from onboard.dataplane.mission.downlinks import SEAM_S, Downlinks
from onboard.dataplane.mission.holdings import holdings
from onboard.dataplane.mission.orders import Compress, GoDown, LatestOrders, Travel, next_step
from onboard.dataplane.mission.store import Bundle, Setback, Store, key_of
from onboard.dataplane.node import Node, QueuedStrip, ReadStrip
from onboard.dataplane.relay import Outgoing
from onboard.dataplane.spool import Spool
from onboard.power.supply import PowerSupply
from protocol.base.errors import InputError
from protocol.messages.control import Activity, Assign, Audit, AuditReply, Halt, JobDone, Load, Start
from protocol.messages.hardware import BoardInfo, Reading
from protocol.messages.payload import Payload
from protocol.messages.traffic import GROUND
from protocol.plan.segmentation import FrameCutter, Strip, job_for

ROUNDING_S = 1e-7  # Converting a time to the agent's clock and back must not leave it just short of being due.


class _Move(NamedTuple):
    """Where a chunk goes next. `hop` is a peer, this satellite, or None to drop the chunk.

    On this satellite the chunk waits in the store until `due_s`, or with no `due_s` goes to the cores.
    """

    hop: int | None
    due_s: float | None = None
    setback: Setback | None = None


class MissionNode(Node):
    def __init__(
        self, run: str, load: Load, read_strip: ReadStrip, board: BoardInfo | None = None, spool: Spool | None = None
    ) -> None:
        assert load.mission is not None
        part, cutter, satellite = load.mission, FrameCutter(load.plan), load.plan.satellites[load.satellite]
        frames = [
            PlannedFrame(own.index, own.frame.capture_s or 0.0, cutter.cut(own.frame, own.index, own.first_strip))
            for own in part.frames
        ]
        sizes = part.scatter_chunk_bytes, part.gather_chunk_bytes
        super().__init__(run, load, read_strip, Capture(frames, part.frame_count), sizes)
        self.store, self._spool = Store(satellite.storage_bits), spool
        self._cores = Cores(satellite.cores, self.plan.hold_factor, self.clock)
        self._power, self._orders = PowerSupply(load, board), LatestOrders()
        self._downlinks, self._downlinks_revision = Downlinks(part.downlinks, self.clock.time_scale), 0
        self._ground = self.relay.add_downlink(lambda now: self._downlinks.channel(self._time_s(now)))
        self._ground.admits = self._admits
        self._unstored: set[int] = set()
        self._halted: Halt | None = None
        self._reach = self.relay.router.reach
        self._has_new_orders = False
        self._again_s = math.inf
        self._finished = self._failed = 0

    def start(self, order: Start, now: float) -> None:
        super().start(order, now)
        self._power.start(order.state, now)

    def next_hop(self, packet: Packet, now: float) -> int | None:
        hop = self._steer(packet, now).hop
        return self.index if hop is None else hop  # A stale chunk ends here, and is no loss to report.

    def keep(self, packet: Packet, now: float) -> bool:
        move = self._steer(packet, now)
        if move.due_s is None and self._cores.queued_bytes >= self.conditions.queue_bytes:
            return False
        self._carry_out(move, packet)
        return True

    def assign(self, order: Assign, now: float) -> None:
        for assignment in order.assignments:
            if (itinerary := assignment.itinerary) is None:
                raise InputError(f"strip {assignment.strip} needs an itinerary, as every strip of a mission does")
            for leg in (*itinerary.scatter, *itinerary.gather):
                self._check_satellite(leg.satellite)
            if assignment.job:
                self._check_satellite(assignment.job.satellite)
        if order.downlinks is not None and order.revision >= self._downlinks_revision:
            own = (downlink for downlink in order.downlinks if downlink.satellite == self.index)
            self._downlinks, self._downlinks_revision = Downlinks(own, self.clock.time_scale), order.revision
        fresh = self._orders.add(order.revision, order.assignments)
        named = {assignment.strip for assignment in order.assignments}
        self._steer_again(lambda bundle: order.downlinks is not None or bundle.transfer.strip in named, now)
        self._has_new_orders = True
        for assignment in fresh:
            strip = self._capture.strips.get(assignment.strip)
            is_gone = assignment.strip in self._unstored or assignment.strip in self.store.uncopied
            if strip and strip.frame < self._capture.next_frame and not is_gone:
                self._send(strip, assignment.attempt, now, now)

    def confirm(self, strips: Iterable[int]) -> None:
        for strip in strips:
            self._orders.confirm(strip)
            self.store.forget_copy(strip)
        self.store.take(lambda bundle: self._orders.is_stale(bundle.transfer))
        self._cores.take_back(lambda bundle: self._orders.is_stale(bundle.transfer))

    def take_tasks(self, now: float) -> Iterator[QueuedStrip]:
        while self._cores.can_begin and self.relay.has_room_for_results:
            self._follow_power(now)
            if self._cores.queued_bytes >= self.conditions.queue_bytes:
                self._again_s = now  # To let in what the full queue has held back.
            if self._cores.can_begin:
                yield self._cores.begin(now)

    def finish(self, done: JobDone, data: Payload, now: float) -> None:
        self._follow_power(now)
        job = self._cores.hold(done, data)
        if done.work:
            self._power.work(done.work, job.finished_s / self.clock.time_scale)

    def sense(self, readings: Iterable[Reading], now: float) -> None:
        self._power.hear(readings, now)

    def advance(self, now: float) -> list[Outgoing]:
        if self.clock.start_s is None:
            return self.relay.advance(now)
        time_s, self._again_s = self._time_s(now), math.inf
        if self._power.is_due(time_s):
            self._follow_power(now)
        for bundle in self.store.take_due(time_s):
            self._release(bundle, max(self.clock.at_mission(bundle.due_s), now - LATE_S), now)
        for frame in self._capture.due(time_s):
            for strip in frame.strips:
                self._send(strip, 0, max(self.clock.at_mission(frame.time_s), now - LATE_S), now)
        if self._cores.running:
            self._end_jobs(time_s, now)
        outgoing = self.relay.advance(now, ways_changed=self._has_new_orders)
        self._has_new_orders = False
        if self._ground.is_refused:
            for packet in self._ground.take_back():
                packet.ready_s = packet.ideal_s = now
                self._place(packet, now)
            self._again_s = now
        if self._reach != self.relay.router.reach:
            self._reach = self.relay.router.reach
            self._steer_again(lambda bundle: bundle.setback is not None, now)
        return outgoing

    @property
    def wake_s(self) -> float:
        return min(self._again_s, self.relay.wake_s, self.clock.at_run(self._next_run_s))

    @property
    def _next_run_s(self) -> float:
        mission_s = min(self._capture.next_s, self.store.next_s, self._power.resumes_s)
        return min(mission_s * self.clock.time_scale, self._cores.next_s)

    def audit(self, order: Audit) -> AuditReply:
        held = holdings(self.store, self._cores, self.relay)
        return AuditReply(
            number=order.number,
            strips=tuple(held),
            next_frame=self._capture.next_frame,
            unstored=tuple(self._unstored),
            uncopied=tuple(self.store.uncopied),
            details=tuple(describe() for describe in held.values()) if order.detail else (),
        )

    def activity(self, now: float) -> Activity:
        store, cores, links = self.store, self._cores, self.links
        if is_started := self.clock.start_s is not None:
            self._follow_power(now)
        is_about_to_work = self._again_s <= now or self._has_new_orders
        return Activity(
            links=tuple(link.status(peer) for peer, link in links.items()),
            reach=self.relay.router.reach,
            next_frame=self._capture.next_frame,
            queued_jobs=len(cores.queued),
            running_jobs=len(cores.running),
            finished_jobs=self._finished,
            dropped=self.relay.dropped + self._failed + len(store.overflowed),
            duplicates=store.duplicates + cores.duplicates,
            mission_s=self.clock.mission_s(now) if is_started else None,
            skipped_s=self.clock.skipped_s(now),
            next_s=None if (next_s := self._next_run_s) == math.inf else next_s,
            is_busy=is_about_to_work or cores.is_computing or any(link.is_busy for link in links.values()),
            revision=self._orders.revision,
            overdue=store.setbacks["missed-downlink"],
            cut_off=store.setbacks["cut-off"],
            overflowed=len(store.overflowed),
            stored_bits=store.bits,
            most_stored_bits=store.most_bits,
            **self._power.report(),
        )

    def _time_s(self, now: float) -> float:
        return self.clock.mission_s(now) + ROUNDING_S

    def _admits(self, start_s: float, duration_s: float, now: float) -> bool:
        """Whether a chunk may go down. A late wake-up is made up for, but not long after the window has closed."""
        begins_s = self.clock.mission_s(start_s)
        ends_s = max(begins_s + duration_s / self.clock.time_scale, self.clock.mission_s(now - LATE_S))
        return self._downlinks.admit(begins_s, ends_s)

    def _steer(self, packet: Packet, now: float) -> _Move:
        """Decides where a chunk goes next, and writes the newest orders and the legs begun into its transfer."""
        transfer, here, time_s = self._orders.applied(packet.transfer), self.index, self._time_s(now)
        if transfer.itinerary is None or self._orders.is_stale(transfer):
            return _Move(None)
        step, begun = next_step(transfer, transfer.itinerary, here, time_s)
        packet.transfer = (
            transfer if begun == transfer.legs_begun else transfer.model_copy(update={"legs_begun": begun})
        )
        if isinstance(step, Travel):
            hop = self.relay.router.next_hop(step.satellite, step.forwards)
            return _Move(here, math.inf, "cut-off") if hop is None else _Move(hop)
        if isinstance(step, Compress):
            return _Move(here, step.from_s if step.from_s > time_s else math.inf if self._halted else None)
        if isinstance(step, GoDown):
            wanted_s = max(step.from_s, time_s)
            open_s = self._downlinks.next_open_s(wanted_s)
            if open_s <= time_s:
                return _Move(GROUND)
            return _Move(here, open_s, "missed-downlink" if open_s > wanted_s + SEAM_S else None)
        return _Move(here, step.until_s)

    def _place(self, packet: Packet, now: float) -> None:
        """Moves on a chunk that is on board already, and so cannot be refused for want of room."""
        self._carry_out(self._steer(packet, now), packet)

    def _carry_out(self, move: _Move, packet: Packet) -> None:
        """Puts a chunk into the store, the cores' queue or a link's queue.

        At its source a raw strip is one packet, and is cut into chunks only when it leaves by a link. While the strip
        itself is in the source's store, no copy of it is counted.
        """
        transfer = packet.transfer
        if move.due_s is not None:
            if packet.read and packet.offset == 0:
                self.store.forget_copy(transfer.strip)
            if self._spool and packet.memory_bytes and self.store.bits > 8 * self.conditions.queue_bytes:
                packet.payload = self._spool.spill(packet.payload)
            self.store.hold(packet, move.due_s, move.setback)
            if packet.read and key_of(transfer) in self.store.overflowed:
                self._unstored.add(transfer.strip)
        elif move.hop is not None:
            if packet.read and packet.offset == 0:
                self.store.keep_copy(transfer.strip, self.relay.bits(transfer, transfer.size))
            if move.hop == self.index:
                self._cores.add(packet)
            elif packet.read and packet.size == transfer.size:
                for chunk in self._raw_packets(self._capture.strips[transfer.strip], transfer, packet.ready_s):
                    self.relay.own.add(chunk)
            else:
                self.relay.own.add(packet)

    def _send(self, strip: Strip, attempt: int, ready_s: float, now: float) -> None:
        planned = self._raw_transfer(strip, attempt, job_for(strip.share))
        transfer = self._orders.applied(planned.model_copy(update={"itinerary": strip.itinerary}), True)
        size, read = transfer.size, partial(self._read_strip, strip, 0, transfer.size)
        self._place(Packet(transfer, 0, size, self.relay.bits(transfer, size), ready_s, ready_s, read=read), now)

    def _release(self, bundle: Bundle, ready_s: float, now: float) -> None:
        for packet in bundle.packets.values():
            packet.ready_s = packet.ideal_s = ready_s
            self._place(packet, now)

    def _steer_again(self, is_affected: Callable[[Bundle], bool], now: float) -> None:
        for bundle in self._cores.take_back(is_affected) + self.store.take(is_affected):
            self._release(bundle, now, now)
            self._again_s = now

    def _end_jobs(self, time_s: float, now: float) -> None:
        for job, done in self._cores.take_ended(time_s * self.clock.time_scale):
            self.ended.append(done)
            if done.work is None:
                self._failed += 1
                continue
            self._finished += 1
            for packet in self._result_packets(job.transfer, done, job.data, self.clock.at_run(job.ideal_s)):
                self._place(packet, now)

    def _follow_power(self, now: float) -> None:
        """At a halt, jobs that have begun run to their end, and the strips that queue for a core go into the store."""
        if not self._power.is_counting:  # A window reports its own extremes, not those of the time before it.
            self.store.most_bits = self.store.bits
        self._power.advance(self._time_s(now), sum(link.joules for link in self.links.values()))
        was_halted, self._halted = self._halted, self._power.vitals.halted
        if bool(was_halted) != bool(self._halted):
            self._steer_again(lambda bundle: bundle.due_s == math.inf, now)
