"""Puts the task's images on the source before the clock starts."""

from collections.abc import Sequence

from ground.station.uplink import Uplink
from protocol.messages.control import MissingTiles, Offer, Stage
from protocol.plan import Plan
from protocol.plan.segmentation import first_images
from protocol.plan.tiles import TileStore

PIECE_BYTES = 2 * 2**20


def own_tiles(plan: Plan, source: int, tiles: Sequence[str]) -> Sequence[str]:
    """One source's list of tiles. Its own stand in for those that it never captures, so it is sent no others."""
    if len(plan.sources) == 1:
        return tiles
    firsts = first_images(plan)
    places = {
        number % len(tiles)
        for frame in range(len(plan.frames) if tiles else 0)
        if plan.source_of(frame) == source
        for number in range(firsts[frame], firsts[frame + 1])
    }
    own = [tiles[place] for place in sorted(places)] or tiles[:1]
    return [tile if place in places else own[place % len(own)] for place, tile in enumerate(tiles)]


def stage(uplink: Uplink, satellite: int, store: TileStore, tiles: Sequence[str]) -> int:
    """Sends the tiles that the agent does not have yet, and returns how many those were."""
    distinct = tuple(dict.fromkeys(tiles))
    if not distinct:
        return 0
    size = store.size(distinct[0]) or 0
    wanted = uplink.ask({satellite: Offer(tiles=distinct, tile_bytes=size)})[satellite]
    missing = set(wanted.tiles if isinstance(wanted, MissingTiles) else distinct).intersection(distinct)
    for digest in missing:
        for offset in range(0, size, PIECE_BYTES):
            last = digest if offset + PIECE_BYTES >= size else None
            uplink.ask({satellite: Stage(offset=offset, data=store.read(digest, offset, PIECE_BYTES), digest=last)})
    return len(missing)
