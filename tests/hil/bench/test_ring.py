import numpy as np
import pytest

from hil.bench.ring import Ring
from protocol.base.errors import SmecError
from protocol.plan.tiles import TileStore


def test_images_that_would_fill_the_disk_are_refused_before_any_is_stored(tmp_path):
    ring = Ring(None, [], {}, TileStore(tmp_path))
    with pytest.raises(SmecError, match=r"the 1,000,000,000 images take 1e\+06 GB, and .* is free"):
        ring.keep(np.broadcast_to(np.uint8(1), (10**9, 1000, 1000, 1)))
    assert not list(tmp_path.iterdir())
