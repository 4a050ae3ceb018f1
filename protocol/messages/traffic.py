"""The data plane's messages. Chunks and polls go down a link; acknowledgements come back up it."""

from typing import Annotated, Literal

from pydantic import Field

from protocol.base import limits
from protocol.base.record import Record
from protocol.messages.wire import Reader
from protocol.plan.itinerary import Itinerary
from protocol.plan.segmentation import Job

GROUND = -1  # The peer at the far end of a downlink.
MAX_DATA_MESSAGE_BYTES = limits.MAX_CHUNK_BYTES + 4096

Count = Annotated[int, Field(ge=0, lt=2**62)]
Stage = Literal["scatter", "gather", "direct"]

# Traffic for a satellite and traffic for the ground queue apart. Otherwise raw strips that wait for a full
# worker queue could block the very output that would empty it.
TO_SATELLITE, TO_GROUND = 0, 1


class StripTransfer(Record):
    """One attempt at one strip, on one leg of its way. For a strip that was `discarded`, one byte says so.

    In a mission of hours it has an `itinerary`, from the orders of that `revision`, and has set out on `legs_begun` of
    this stage's legs.
    """

    strip: Count
    attempt: Count
    stage: Stage
    size: int = Field(gt=0, le=4 * limits.MAX_IMAGE_SAMPLES)
    job: Job | None
    discarded: bool = False
    itinerary: Itinerary | None = None
    revision: Count = 0
    legs_begun: Count = 0


class Chunk(Record):
    """Heads a piece of a transfer.

    `ideal_s` is when this chunk would have arrived, counted from the start of the run, on a host that is never
    late. It steers nothing. The bench compares it with the real arrival to see whether the host keeps up.
    """

    kind: Literal["chunk"] = "chunk"
    run: str = Field(max_length=64)
    sequence: Count
    transfer: StripTransfer
    offset: Count
    crc: Count
    ideal_s: float


class Poll(Record):
    """The heartbeat. Its acknowledgement also shows that any chunk before it is not merely late."""

    kind: Literal["poll"] = "poll"
    run: str = Field(max_length=64)
    sequence: Count


class Ack(Record):
    """`waiting` is the bytes in each lane that arrived but could not be passed on: the back-pressure.

    `reach` is how many more hops traffic can go in the same direction, which is all that routing needs.
    """

    kind: Literal["ack"] = "ack"
    run: str = Field(max_length=64)
    sequences: tuple[Count, ...] = ()
    waiting: tuple[Count, Count] = (0, 0)
    reach: Count = 0


Traffic = Chunk | Poll | Ack
TRAFFIC: Reader[Traffic] = Reader(Annotated[Traffic, Field(discriminator="kind")], MAX_DATA_MESSAGE_BYTES)
