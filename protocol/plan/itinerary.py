"""The way of a share to the ground, in a mission of hours. Times are the mission's seconds, at any time scale."""

from pydantic import Field

from protocol.base import limits
from protocol.base.record import Record

MOST_LEGS = 16  # An itinerary travels with every chunk.


class Leg(Record):
    """Wait in storage until `depart_s`, then travel to `satellite`: towards higher indices if `forwards`."""

    depart_s: float
    satellite: int = Field(ge=0, lt=limits.MAX_SATELLITES)
    forwards: bool


class Itinerary(Record):
    """Raw bits follow `scatter` from the source to their worker, which compresses them from `compress_s` on.

    The result follows `gather`, and then waits until `down_s`, which lies in a downlink of that satellite.
    Bits that go down uncompressed have only `gather` and `down_s`.
    """

    scatter: tuple[Leg, ...] = Field(default=(), max_length=MOST_LEGS)
    compress_s: float | None = None
    gather: tuple[Leg, ...] = Field(default=(), max_length=MOST_LEGS)
    down_s: float
