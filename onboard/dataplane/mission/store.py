"""A satellite's bounded storage: the strips that wait on it, and in the room to spare, a source's copies. No I/O.

A strip waits for a time in its itinerary, for a downlink, for a way to open, or for its worker to resume. One whose
time has come, and that only queues for a link or a core, has left the store, as in a plan. Times are the mission's.
"""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from onboard.dataplane.link import Packet
from protocol.messages.traffic import StripTransfer

ROUNDING_BITS = 1e-3

Key = tuple[int, int, bool]  # A strip, an attempt, and whether it is compressed.
Setback = Literal["missed-downlink", "cut-off"]  # Why a strip waits longer than its itinerary says.


def key_of(transfer: StripTransfer) -> Key:
    return transfer.strip, transfer.attempt, transfer.stage == "gather"


@dataclass
class Bundle:
    """The chunks of one transfer that are here, by their offsets."""

    transfer: StripTransfer
    packets: dict[int, Packet] = field(default_factory=dict)
    size: int = 0
    bits: float = 0.0
    due_s: float = math.inf
    setback: Setback | None = None

    def add(self, packet: Packet) -> None:
        self.packets[packet.offset] = packet
        self.size += packet.size
        self.bits += packet.bits

    @property
    def is_whole(self) -> bool:
        return self.size >= self.transfer.size


class Store:
    """A strip that does not fit, even with every copy given up, is dropped whole and listed in `overflowed`."""

    def __init__(self, limit_bits: float | None) -> None:
        self.bits = self.most_bits = self.copy_bits = 0.0
        self.duplicates = 0
        self.setbacks: Counter[Setback] = Counter()  # How many of the stored strips have each.
        self.bundles: dict[Key, Bundle] = {}
        self.overflowed: set[Key] = set()
        self.uncopied: set[int] = set()
        self._limit_bits = math.inf if limit_bits is None else limit_bits + ROUNDING_BITS
        self._copies: dict[int, float] = {}
        self._queue: list[tuple[float, Key]] = []  # A heap. Entries that no longer hold are passed over.

    def hold(self, packet: Packet, due_s: float, setback: Setback | None = None) -> None:
        key = key_of(packet.transfer)
        if key in self.overflowed:
            return
        bundle = self.bundles.get(key)
        if bundle and packet.offset in bundle.packets:
            self.duplicates += 1
            return
        if self.bits + packet.bits > self._limit_bits:
            self.overflowed.add(key)
            if bundle:
                self._remove(key)
            return
        if bundle is None:
            bundle = self.bundles[key] = Bundle(packet.transfer)
        bundle.add(packet)
        self.bits += packet.bits
        self.most_bits = max(self.most_bits, self.bits)
        if setback and not bundle.setback:
            bundle.setback = setback
            self.setbacks[setback] += 1
        if due_s < bundle.due_s:
            bundle.due_s = due_s
            heapq.heappush(self._queue, (due_s, key))
        self._make_room()

    @property
    def next_s(self) -> float:
        queue = self._queue
        while queue and ((bundle := self.bundles.get(queue[0][1])) is None or bundle.due_s != queue[0][0]):
            heapq.heappop(queue)
        return queue[0][0] if queue else math.inf

    def take_due(self, time_s: float) -> Iterator[Bundle]:
        while self.next_s <= time_s:
            yield self._remove(self._queue[0][1])

    def take(self, is_wanted: Callable[[Bundle], bool]) -> list[Bundle]:
        return [self._remove(key) for key, bundle in list(self.bundles.items()) if is_wanted(bundle)]

    def keep_copy(self, strip: int, bits: float) -> None:
        """Counts the source's copy of a strip that has left it raw or gone to a worker, if there is room to spare."""
        if strip not in self._copies:
            self.uncopied.discard(strip)
            self._copies[strip] = bits
            self.copy_bits += bits
            self._make_room()

    def forget_copy(self, strip: int) -> None:
        self.uncopied.discard(strip)
        self.copy_bits -= self._copies.pop(strip, 0.0)

    def _make_room(self) -> None:
        """The oldest copies go first: their strips are the likeliest to be down already."""
        while self._copies and self.bits + self.copy_bits > self._limit_bits:
            strip = next(iter(self._copies))
            self.forget_copy(strip)
            self.uncopied.add(strip)

    def _remove(self, key: Key) -> Bundle:
        bundle = self.bundles.pop(key)
        self.bits = self.bits - bundle.bits if self.bundles else 0.0
        if bundle.setback:
            self.setbacks[bundle.setback] -= 1
        return bundle
