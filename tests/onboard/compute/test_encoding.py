import subprocess
import sys

import pytest

from hil.imagery import open_tiles
from onboard.compute import encoding
from protocol.codec import rate
from protocol.plan import Camera

FIRST_STRIPS = """
import numpy as np
from onboard.compute import encoding
from protocol.codec import compiled, contexts, transform

def tables():
    return [made.cache_info().misses for made in (compiled._tables, contexts.scan, transform.bases)]

encoding.opened("zstd", None, 8)
before, pixels = tables(), np.random.default_rng(0).integers(0, 256, (130, 480, 3), np.uint8)
for rows in range(1, len(pixels)):
    for ratio in (1, 4, 20):
        encoding.encode(pixels[:rows], "zstd", None, 8, ratio)
assert tables() == before, (before, tables())
"""


def test_no_strip_pays_for_the_tables_of_its_height():
    done = subprocess.run([sys.executable, "-c", FIRST_STRIPS], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def warmed(monkeypatch):
    monkeypatch.setattr(encoding._kept, "encoders", {})

    def warm():
        encoding._kept.encoders.clear()
        encoding.warm_up("zstd", None, 20, 540, 960, 3, 8, "uint8")
        return encoding.opened("zstd", None, 8)

    return warm


def test_the_made_up_pixels_of_a_warm_up_leave_no_guess(warmed):
    assert warmed().codec._rate._size_over_model == 1


def test_a_cores_first_strip_of_a_real_scene_is_not_coded_twice(warmed, reference, monkeypatch):
    camera, searches, search = (
        Camera(width_px=960, height_px=540, bands=3, bits_per_sample=8),
        [],
        rate.RateControl._search,
    )
    monkeypatch.setattr(rate.RateControl, "_search", lambda *given: searches.append(given) or search(*given))
    for tile in open_tiles(reference("imagery") / "urban_palm_springs_naip_patchwork.png", camera, 4):
        for strip in (tile[:270], tile[270:]):
            encoder = warmed()
            searches.clear()
            encoder.encode(strip, 20)
            assert not searches
