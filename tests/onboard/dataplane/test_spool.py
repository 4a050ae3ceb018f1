import os

import psutil
import pytest

from onboard.dataplane.spool import Spool
from protocol.base.errors import HardwareError
from protocol.plan.tiles import TileStore


def test_spilled_chunks_read_back_and_their_files_go_with_them(tmp_path):
    process, chunks = psutil.Process(), [os.urandom(size) for size in (3000, 1000, 3000, 9000)]
    before, spool = process.num_fds(), Spool(TileStore(tmp_path), file_bytes=4096)
    spilled = [spool.spill(chunk) for chunk in chunks]
    assert spilled == chunks
    assert spool.spill(spilled[0]) is spilled[0]
    assert list(tmp_path.iterdir()) == []
    del spool, spilled
    assert process.num_fds() <= before


def test_a_disk_that_fails_is_named(tmp_path):
    spool = Spool(TileStore(tmp_path / "tiles"))
    (tmp_path / "tiles").rmdir()
    with pytest.raises(HardwareError, match=r"cannot store a strip in .*tiles: No such file"):
        spool.spill(b"data")
