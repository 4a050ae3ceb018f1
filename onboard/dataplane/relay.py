"""One satellite's links and the queues between them: takes chunks in, passes them on, and acknowledges. No I/O."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

from onboard.dataplane.link import WINDOW_BYTES, EmulatedLink, Packet
from onboard.dataplane.router import Router
from onboard.dataplane.run_clock import RunClock
from onboard.dataplane.schedule import LinkSchedule
from protocol.messages.control import Conditions
from protocol.messages.payload import Payload, checksum
from protocol.messages.traffic import GROUND, Ack, Chunk, Poll, StripTransfer, Traffic
from protocol.plan import Link, Plan
from protocol.plan.tiles import row_bytes

INTO_SLOT_S = 1e-6  # A margin at the start of a slot, so that rounding cannot leave the clock in the one before.


class Outgoing(NamedTuple):
    peer: int
    message: Traffic
    payload: Payload = None


class Steering(Protocol):
    def next_hop(self, packet: Packet, now: float) -> int | None:
        """A peer, this satellite itself, or None for a packet to be dropped."""

    def keep(self, packet: Packet, now: float) -> bool:
        """Takes a packet whose next hop is this satellite, unless there is no room for it yet."""


@dataclass
class Inbox:
    """Packets that wait for room further on. Their bytes are reported back, which holds the sender up."""

    lanes: tuple[deque[Packet], deque[Packet]] = field(default_factory=lambda: (deque(), deque()))
    waiting_bytes: list[int] = field(default_factory=lambda: [0, 0])
    to_acknowledge: list[int] = field(default_factory=list)
    last_told: tuple[int, int, int] | None = None

    def add(self, packet: Packet) -> None:
        self.lanes[packet.lane].append(packet)
        self.waiting_bytes[packet.lane] += packet.memory_bytes


class Relay:
    def __init__(
        self, run: str, index: int, plan: Plan, conditions: Conditions, clock: RunClock, steering: Steering
    ) -> None:
        self._run, self._index, self._plan, self._conditions = run, index, plan, conditions
        self._clock, self._steering = clock, steering
        self._schedules: dict[int, LinkSchedule] = {}
        self.links = {
            hop.receiver: self._link(hop.receiver, hop.link, partial(lambda fixed, _: fixed, plan.links[hop.link]))
            for hop in plan.topology.hops_from(index)
            if plan.links[hop.link].rate_bps
        }
        self._inboxes = {peer: Inbox() for peer in self.links}
        self.own = Inbox()  # What was made here, or has to go another way.
        self._all_inboxes = (*self._inboxes.items(), (None, self.own))
        self.router = Router(plan, index, lambda peer: peer in self.links and self.links[peer].up)
        self.dropped = 0
        self._again_s = math.inf

    def add_downlink(self, channel_at: Callable[[float], Link]) -> EmulatedLink:
        self.links[GROUND] = self._link(GROUND, None, channel_at)
        return self.links[GROUND]

    def _link(self, peer: int, link: int | None, channel_at: Callable[[float], Link]) -> EmulatedLink:
        if changes := [change for change in self._conditions.changes if change.link == link]:
            self._schedules[peer] = LinkSchedule(changes)
            channel_at = partial(self._changed_at, self._schedules[peer], channel_at)
        window_bytes = min(WINDOW_BYTES, self._conditions.queue_bytes)
        seed = hash((self._conditions.seed, self._index, peer))
        return EmulatedLink(self._run, channel_at, self._conditions.loss, seed, window_bytes)

    def _changed_at(self, schedule: LinkSchedule, planned_at: Callable[[float], Link], now: float) -> Link:
        return schedule.channel(planned_at(now), self._clock.run_s(now) + INTO_SLOT_S)

    def bits(self, transfer: StripTransfer, size: int) -> float:
        """What a link is charged: raw samples count at their true depth, however they are stored."""
        camera = self._plan.camera
        return size * 8 if transfer.stage == "gather" else size * camera.row_bits / row_bytes(camera)

    def receive(self, peer: int, message: Traffic, payload: Payload, now: float) -> None:
        """A chunk that is damaged, or comes before the start, is not acknowledged, and so is sent again."""
        if message.run != self._run or peer not in self.links:
            return
        if isinstance(message, Ack):
            self.links[peer].acknowledge(message, now)
            if peer != GROUND:
                self.router.learn(peer, message.reach)
        elif peer != GROUND and isinstance(message, Poll):
            self._inboxes[peer].to_acknowledge.append(message.sequence)
        elif peer != GROUND and isinstance(message, Chunk) and self._clock.start_s is not None:
            if payload is None or checksum(payload) != message.crc:
                return
            transfer, size = message.transfer, len(payload)
            ideal_s = message.ideal_s + self._clock.start_s
            packet = Packet(
                transfer, message.offset, size, self.bits(transfer, size), now, ideal_s, payload, message.crc
            )
            self._inboxes[peer].to_acknowledge.append(message.sequence)
            self._inboxes[peer].add(packet)

    def advance(self, now: float, ways_changed: bool = False) -> list[Outgoing]:
        """Does all that is due, and returns what to send."""
        if self.router.update() or ways_changed:
            self._reroute(now)
        for peer, inbox in self._all_inboxes:
            if inbox.lanes[0] or inbox.lanes[1]:
                self._pass_on(peer, inbox, now)
        for peer, schedule in self._schedules.items():
            self.links[peer].loss = schedule.loss(self._conditions.loss, self._clock.run_s(now))
        outgoing = [Outgoing(peer, *sent) for peer, link in self.links.items() for sent in link.advance(now)]
        self._again_s = math.inf
        if self.router.update():  # A link has just timed out.
            self._reroute(now)
            self._again_s = now
        for peer, inbox in self._inboxes.items():
            news = (inbox.waiting_bytes[0], inbox.waiting_bytes[1], self.router.reach_beyond[peer])
            if inbox.to_acknowledge or (inbox.last_told and news != inbox.last_told):
                ack = Ack(run=self._run, sequences=tuple(inbox.to_acknowledge), waiting=news[:2], reach=news[2])
                outgoing.append(Outgoing(peer, ack))
                inbox.to_acknowledge, inbox.last_told = [], news
        if self._conditions.cuts:
            return [item for item in outgoing if not self._is_cut(item.peer, self._clock.run_s(now))]
        return outgoing

    @property
    def wake_s(self) -> float:
        return min([self._again_s, *(link.wake_s for link in self.links.values())])

    @property
    def has_room_for_results(self) -> bool:
        return sum(self.own.waiting_bytes) < self._conditions.queue_bytes / 2

    def packets(self) -> Iterator[Packet]:
        for _, inbox in self._all_inboxes:
            yield from inbox.lanes[0]
            yield from inbox.lanes[1]
        for link in self.links.values():
            yield from link.packets()

    def _reroute(self, now: float) -> None:
        """After a cut, a repair, a handover or new orders, takes back each queued packet that now goes another way."""
        for peer, link in self.links.items():
            for packet in link.take_back():
                if self._steering.next_hop(packet, now) == peer:
                    link.offer(packet)
                else:
                    packet.ready_s = packet.ideal_s = now
                    self.own.add(packet)

    def _pass_on(self, came_from: int | None, inbox: Inbox, now: float) -> None:
        for lane, packets in enumerate(inbox.lanes):
            while packets and self._place(packets[0], came_from, now):
                inbox.waiting_bytes[lane] -= packets.popleft().memory_bytes

    def _place(self, packet: Packet, came_from: int | None, now: float) -> bool:
        """Moves a packet into its next queue, unless that is full."""
        hop, limit = self._steering.next_hop(packet, now), self._conditions.queue_bytes
        if hop is None:
            self.dropped += 1  # The ground sees the count, and has the source send the strip again.
        elif hop == self._index:
            return self._steering.keep(packet, now)
        else:
            # Traffic that joins a direction may fill only half of a queue. So the queues round the ring are
            # never all full at once, and what is already travelling can always move (bubble flow control).
            joins = hop != GROUND and came_from in (None, hop)
            if packet.memory_bytes and self.links[hop].queued_bytes[packet.lane] >= (limit / 2 if joins else limit):
                return False
            self.links[hop].offer(packet)
        return True

    def _is_cut(self, peer: int, time_s: float) -> bool:
        link = None if peer == GROUND else self._plan.topology.link_between(self._index, peer)
        return any(
            cut.link == link and cut.from_s <= time_s and (cut.until_s is None or time_s < cut.until_s)
            for cut in self._conditions.cuts
        )
