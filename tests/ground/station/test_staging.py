import pytest

from ground.station.staging import own_tiles
from protocol.plan.segmentation import first_images
from tests.missions import small_mission


@pytest.mark.parametrize("count", [1, 3, 1000])
def test_a_source_holds_the_tile_of_each_image_that_it_captures_and_no_other(count):
    plan, tiles = small_mission(), [str(n) for n in range(count)]
    firsts = first_images(plan)
    for source in plan.sources:
        frames = [frame for frame in range(len(plan.frames)) if plan.source_of(frame) == source]
        places = [number % count for frame in frames for number in range(firsts[frame], firsts[frame + 1])]
        own = own_tiles(plan, source, tiles)
        assert [own[place] for place in places] == [tiles[place] for place in places]
        assert (len(own), set(own)) == (count, {tiles[place] for place in places})
