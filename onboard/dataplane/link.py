"""The sending end of one emulated link: rate, delay, loss, retransmission and back-pressure. No I/O.

The sender shapes the link, which needs no root.
"""

import math
import random
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from protocol.messages.control import LinkStatus
from protocol.messages.payload import Payload, checksum
from protocol.messages.traffic import TO_GROUND, TO_SATELLITE, Ack, Chunk, Poll, StripTransfer
from protocol.plan import Link

LINK_TIMEOUT_S = 2.0
HEARTBEAT_S = 0.5
TAIL_POLL_S = 0.05  # How soon silence after a chunk is questioned.
LATE_S = 0.5  # In a mission, a wake-up that is later than this is an outage, and its time is not made up.
WINDOW_BYTES = 8 * 2**20  # Unacknowledged bytes in a lane, beyond those that fill the propagation delay.


@dataclass(slots=True)
class Packet:
    """A chunk in a queue. The source's stay on disk, as `read`, until the moment that they are sent."""

    transfer: StripTransfer
    offset: int
    size: int
    bits: float
    ready_s: float
    ideal_s: float
    payload: Payload = None
    crc: int = 0
    read: Callable[[], Payload] | None = None
    sent_before: bool = False

    @property
    def lane(self) -> int:
        return TO_SATELLITE if self.transfer.stage == "scatter" else TO_GROUND

    @property
    def memory_bytes(self) -> int:
        return 0 if self.read else self.size


class EmulatedLink:
    """Serves packets first in, first out, on a virtual timeline: a late wake-up costs no link time.

    A packet is handed over for sending when its last bit would have reached the far end. `channel_at` gives
    the rate, delay and energy at a time, so they can change in mid-run. A link that is not always there has `admits`,
    which is asked with each packet's start and duration and the time now. After a no, the link `is_refused` until its
    queue is taken back.
    """

    def __init__(
        self,
        run: str,
        channel_at: Callable[[float], Link],
        loss: float = 0.0,
        seed: int = 0,
        window_bytes: int = WINDOW_BYTES,
    ) -> None:
        self.up = True
        self.answered = False
        self.start_s = 0.0
        self.idle_poll_s = HEARTBEAT_S
        self.admits: Callable[[float, float, float], bool] | None = None
        self.is_refused = False
        self.queued_bytes = [0, 0]
        self._run = run
        self._channel_at = channel_at
        self.loss = loss
        self._random = random.Random(seed)
        self._window_bytes = window_bytes
        self._lanes: tuple[deque[Packet], deque[Packet]] = (deque(), deque())
        self._flight: deque[tuple[float, Packet]] = deque()
        self._unacknowledged: dict[int, Packet] = {}
        self._outstanding_bytes = [0, 0]
        self._peer_waiting_bytes = (0, 0)
        self._blocked = [False, False]
        self._opened_s = [-math.inf, -math.inf]
        self._free_s = self._ideal_free_s = self._sent_s = self._next_start_s = -math.inf
        self._unanswered_since_s: float | None = None
        self._sequence = 0
        self._acknowledged_bytes = self._resent_chunks = 0
        self._bits = {"scatter": 0.0, "direct": 0.0, "gather": 0.0}
        self._joules = dict(self._bits)
        self._resent_j = 0.0

    def offer(self, packet: Packet) -> None:
        self._lanes[packet.lane].append(packet)
        self.queued_bytes[packet.lane] += packet.memory_bytes

    def acknowledge(self, ack: Ack, now: float) -> None:
        self.up = self.answered = True
        self._unanswered_since_s = None
        self._peer_waiting_bytes = ack.waiting
        for sequence in ack.sequences:
            if packet := self._unacknowledged.pop(sequence, None):
                self._outstanding_bytes[packet.lane] -= packet.size
                self._acknowledged_bytes += packet.size
        # A link keeps order, so whatever was sent before an acknowledged message and is still open is lost.
        newest = max(ack.sequences, default=-1)
        lost = []
        while self._unacknowledged and (oldest := next(iter(self._unacknowledged))) < newest:
            lost.append(self._unacknowledged.pop(oldest))
        self._queue_again(lost, now)

    def advance(self, now: float) -> list[tuple[Chunk | Poll, Payload]]:
        """What to put on the wire now."""
        if self.up and self._unanswered_since_s is not None and now >= self._unanswered_since_s + LINK_TIMEOUT_S:
            self.up = False
            self._queue_again([*self._unacknowledged.values(), *(packet for _, packet in self._flight)], now)
            self._unacknowledged.clear()
            self._flight.clear()
        self._transmit(now)
        messages: list[tuple[Chunk | Poll, Payload]] = []
        while self._flight and self._flight[0][0] <= now:
            packet = self._flight.popleft()[1]
            sequence = self._next_sequence(now)
            self._unacknowledged[sequence] = packet
            if not self.loss or self._random.random() >= self.loss:
                messages.append(self._as_message(packet, sequence))
        if now >= self._poll_due_s:
            messages.append((Poll(run=self._run, sequence=self._next_sequence(now)), None))
        return messages

    @property
    def wake_s(self) -> float:
        """When `advance` next has something to do, if nothing arrives first."""
        return min(self._flight[0][0] if self._flight else self._next_start_s, self._poll_due_s)

    @property
    def is_busy(self) -> bool:
        """Whether traffic is moving. Packets that the far end has no room for do not count."""
        can_send = any(lane and not blocked for lane, blocked in zip(self._lanes, self._blocked, strict=True))
        return self.up and bool(can_send or self._flight or self._unacknowledged)

    @property
    def joules(self) -> float:
        return sum(self._joules.values())

    def take_back(self) -> list[Packet]:
        """Empties the queue, so that its packets can go another way."""
        packets = [*self._lanes[0], *self._lanes[1]]
        for lane in self._lanes:
            lane.clear()
        self.queued_bytes, self.is_refused = [0, 0], False
        return packets

    def packets(self) -> Iterator[Packet]:
        """Every packet that is queued, in flight or not yet acknowledged."""
        yield from self._lanes[0]
        yield from self._lanes[1]
        yield from (packet for _, packet in self._flight)
        yield from self._unacknowledged.values()

    def status(self, peer: int) -> LinkStatus:
        return LinkStatus(
            peer=peer,
            up=self.up,
            answered=self.answered,
            queued_bytes=sum(self.queued_bytes),
            acknowledged_bytes=self._acknowledged_bytes,
            scatter_bits=self._bits["scatter"] + self._bits["direct"],
            gather_bits=self._bits["gather"],
            scatter_j=self._joules["scatter"] + self._joules["direct"],
            gather_j=self._joules["gather"],
            resent_chunks=self._resent_chunks,
            resent_j=self._resent_j,
        )

    @property
    def _poll_due_s(self) -> float:
        if self._unacknowledged:
            return self._sent_s + TAIL_POLL_S
        return self._sent_s + (self.idle_poll_s if self._unanswered_since_s is None or not self.up else HEARTBEAT_S)

    def _next_sequence(self, now: float) -> int:
        self._sent_s = now
        if self._unanswered_since_s is None:
            self._unanswered_since_s = now
        self._sequence += 1
        return self._sequence

    def _transmit(self, now: float) -> None:
        """Moves into flight each packet whose turn has come by now."""
        self._next_start_s, lanes = math.inf, self._lanes
        while (lanes[0] or lanes[1]) and (heads := [lanes[n][0] for n in (0, 1) if lanes[n] and self._is_open(n, now)]):
            packet = heads[0] if heads[0].ready_s <= heads[-1].ready_s else heads[-1]
            lane = packet.lane
            start_s = max(self._free_s, packet.ready_s, self._opened_s[lane])
            if start_s > now:
                self._next_start_s = start_s
                return
            channel = self._channel_at(start_s)
            duration_s = packet.bits / channel.rate_bps
            if self.admits and not self.admits(start_s, duration_s, now):
                self.is_refused = True
                return
            self._lanes[lane].popleft()
            self.queued_bytes[lane] -= packet.memory_bytes
            self._outstanding_bytes[lane] += packet.size
            self._free_s = start_s + duration_s
            self._ideal_free_s = max(self._ideal_free_s, packet.ideal_s) + duration_s
            packet.ideal_s = self._ideal_free_s + channel.delay_s
            self._flight.append((self._free_s + channel.delay_s, packet))
            self._charge(packet, channel)

    def _is_open(self, lane: int, now: float) -> bool:
        """Whether a lane may send. Time spent held back by the far end is not made up afterwards."""
        channel = self._channel_at(now)
        window = self._window_bytes + channel.rate_bps * channel.delay_s / 8
        is_open = self.up and self._outstanding_bytes[lane] + self._peer_waiting_bytes[lane] < window
        if is_open and self._blocked[lane]:
            self._opened_s[lane] = now
        self._blocked[lane] = not is_open
        return is_open

    def _charge(self, packet: Packet, channel: Link) -> None:
        joules = packet.bits * channel.energy_j_per_bit
        self._bits[packet.transfer.stage] += packet.bits
        self._joules[packet.transfer.stage] += joules
        if packet.sent_before:
            self._resent_chunks += 1
            self._resent_j += joules
        packet.sent_before = True

    def _queue_again(self, packets: list[Packet], now: float) -> None:
        for packet in reversed(packets):
            self._outstanding_bytes[packet.lane] -= packet.size
            self.queued_bytes[packet.lane] += packet.memory_bytes
            self._opened_s[packet.lane] = packet.ideal_s = now
            self._lanes[packet.lane].appendleft(packet)

    def _as_message(self, packet: Packet, sequence: int) -> tuple[Chunk, Payload]:
        payload = packet.read() if packet.read else packet.payload
        chunk = Chunk(
            run=self._run,
            sequence=sequence,
            transfer=packet.transfer,
            offset=packet.offset,
            crc=checksum(payload) if packet.read else packet.crc,
            ideal_s=packet.ideal_s - self.start_s,
        )
        return chunk, payload
