import subprocess
import sys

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
