"""Images without pixels. Stand-ins say where they came from, so the ground can still tell a wrong strip."""

import hashlib
from typing import Any

from ground.station.verifier import Inspection
from protocol.messages.payload import Payload, StandIn
from protocol.messages.reassembly import ReceivedStrip
from protocol.plan import Camera, Plan
from protocol.plan.tiles import TileStore, row_bytes

DISTINCT_TILES = 997


class SimulatedTiles(TileStore):
    """Every simulated satellite holds every tile already, so nothing is staged."""

    digests = tuple(hashlib.sha256(b"%d" % n).hexdigest() for n in range(DISTINCT_TILES))

    def __init__(self, camera: Camera) -> None:
        self._size = row_bytes(camera) * camera.height_px

    def size(self, digest: str) -> int:
        return self._size

    def free_bytes(self) -> int:
        return 0

    def read(self, digest: str, offset: int, size: int) -> Any:
        return StandIn((digest,), offset, size)


def compressed(raw: StandIn, size: int, psnr_db: float | None) -> StandIn:
    return StandIn((raw.identity, size, psnr_db), 0, size)


def inspect(plan: Plan, captured: Payload, received: ReceivedStrip) -> Inspection:
    data = received.data
    psnr_db = None if received.transfer.stage == "direct" else data.content[-1]
    expected = captured if received.transfer.stage == "direct" else compressed(captured, len(data), psnr_db)
    return (
        Inspection(psnr_db=psnr_db) if data == expected else Inspection(error="it is not the strip that was captured")
    )
