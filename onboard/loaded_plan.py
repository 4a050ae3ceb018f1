"""One loaded plan on board: checks it, and joins the data plane to the executor and the staged images."""

from onboard.dataplane.mission.mission_node import MissionNode
from onboard.dataplane.node import Node
from onboard.dataplane.spool import Spool
from onboard.dataplane.task_node import TaskNode
from onboard.ports import AgentPorts
from protocol.base.errors import InputError
from protocol.messages.control import Load
from protocol.messages.payload import Payload
from protocol.plan.segmentation import Strip, first_images
from protocol.plan.tiles import TileStore, row_bytes

MEMORY_SHARE = 1 / 8  # No queue may take more than this fraction of the board's memory.


class LoadedPlan:
    def __init__(self, run: str, load: Load, ports: AgentPorts) -> None:
        _check(load, ports.tiles)
        self._load, self._tiles = load, ports.tiles
        own = load.mission.frames if load.mission else None
        self._first_images = first_images(load.plan) if own is None else {each.index: each.first_image for each in own}
        queue_bytes = min(load.conditions.queue_bytes, int(ports.memory_bytes * MEMORY_SHARE))
        conditions = load.conditions.model_copy(update={"queue_bytes": queue_bytes})
        self.node = self._node(run, load.model_copy(update={"conditions": conditions}), ports)
        self.executor = ports.open_executor(load)
        self.is_connected = False

    def _node(self, run: str, load: Load, ports: AgentPorts) -> Node:
        if load.mission is None:
            return TaskNode(run, load, self._read)
        satellite = load.plan.satellites[load.satellite]
        board = ports.board.describe() if satellite.battery or satellite.thermal else None
        return MissionNode(run, load, self._read, board, Spool(ports.tiles))

    def _read(self, strip: Strip, offset: int, size: int) -> Payload:
        tile = self._load.tiles[(self._first_images[strip.frame] + strip.image) % len(self._load.tiles)]
        return self._tiles.read(tile, strip.first_row * row_bytes(self._load.plan.camera) + offset, size)


def _check(load: Load, tiles: TileStore) -> None:
    """The plan's own type has checked its shares and clocks; this checks that it fits this satellite."""
    plan, count = load.plan, len(load.plan.satellites)
    if load.satellite >= count:
        raise InputError(f"a ring of {count} has no satellite {load.satellite}")
    named, expected = (
        sorted(peer.satellite for peer in load.neighbours),
        sorted(plan.topology.neighbours(load.satellite)),
    )
    if named != expected:
        raise InputError(f"satellite {load.satellite} has the neighbours {expected}, not {named}")
    if len({peer.key for peer in load.neighbours}) != len(named):
        raise InputError("both neighbours have the same key, so they could not be told apart")
    if plan.timeline:
        raise InputError("an agent takes only its own part of a mission of hours, not the whole plan")
    if load.mission.frames if load.mission else load.satellite == plan.source and plan.images:
        size = row_bytes(plan.camera) * plan.camera.height_px
        if not load.tiles or any(tiles.size(digest) != size for digest in set(load.tiles)):
            raise InputError("the source does not hold the task's images; stage them first")
