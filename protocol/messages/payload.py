"""The bytes that a chunk carries, or in a simulation a stand-in for them."""

import zlib
from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any

Payload = Any  # A `StandIn`, or anything with the buffer protocol and a length; relays pass ZeroMQ frames on uncopied.


class StandIn:
    """Stands for `size` bytes from `offset` of some `content`, which is a tuple of numbers that names it."""

    __slots__ = ("content", "offset", "size")

    def __init__(self, content: tuple[Hashable, ...], offset: int, size: int) -> None:
        self.content, self.offset, self.size = content, offset, size

    def __len__(self) -> int:
        return self.size

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StandIn) and self.identity == other.identity

    @property
    def identity(self) -> tuple[Hashable, ...]:
        return self.content, self.offset, self.size


def checksum(payload: Payload) -> int:
    return hash(payload.identity) & 0xFFFFFFFF if isinstance(payload, StandIn) else zlib.crc32(payload)


def piece(payload: Payload, offset: int, size: int) -> Payload:
    """`size` bytes from `offset`, without copying them."""
    if isinstance(payload, StandIn):
        return StandIn(payload.content, payload.offset + offset, size)
    return memoryview(payload)[offset : offset + size]


def join(pieces: Sequence[Payload]) -> Payload:
    """Stand-ins that do not follow each other in one content join to a new content, as real bytes would."""
    if not isinstance(first := pieces[0], StandIn):
        return b"".join(pieces)
    size = sum(map(len, pieces))
    if all(a.content == b.content and a.offset + a.size == b.offset for a, b in pairwise(pieces)):
        return StandIn(first.content, first.offset, size)
    return StandIn(tuple(each.identity for each in pieces), 0, size)
