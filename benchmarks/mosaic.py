"""The time and memory of cutting images from under their footprints, and of a mosaic: `python -m benchmarks.mosaic`.

The camera is the paper's, on an oblique heading. Times are CPU seconds. The peer is one warp of the whole scene by
GDAL, which also takes the nearest pixel. Each size runs in a process of its own, so that its peak memory is its own.
"""

import multiprocessing
import resource
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pyproj
import rasterio
from rasterio.transform import Affine
from rasterio.vrt import WarpedVRT

from ground.planning import make_plan
from ground.scenario import scenario_from_dict
from hil.imagery import synthetic_scene
from hil.imagery.datasets import gdal
from hil.imagery.footprint_tiles import tiles_for
from hil.imagery.mosaic import open_mosaic
from protocol.plan.segmentation import Strip

CORNER_M = (216_000, 3_180_000)  # La Palma, in UTM zone 28.
GSD_M = 0.5


def write_scene(path: Path, side_px: int) -> list[float]:
    """Returns an area well inside it."""
    block = np.moveaxis(synthetic_scene(512, 512, 3, 8, 0), -1, 0)
    place = {"crs": "EPSG:32628", "transform": Affine(GSD_M, 0, CORNER_M[0], 0, -GSD_M, CORNER_M[1])}
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512}
    with gdal(), rasterio.open(path, "w", "GTiff", side_px, side_px, 3, dtype="uint8", **place, **layout) as scene:
        for _, window in scene.block_windows():
            scene.write(block[:, : window.height, : window.width], window=window)
        west, south, east, north = scene.bounds
    to_degrees = pyproj.Transformer.from_crs(32628, 4326, always_xy=True).transform
    return [*to_degrees(west + 600, south + 600), *to_degrees(east - 600, north - 600)]


def measure(side_px: int) -> str:
    with tempfile.TemporaryDirectory() as name:
        scene = Path(name, "scene.tif")
        tables = {"task": {"area": write_scene(scene, side_px), "heading_deg": 37}, "downlink": {"rate_gbps": 100}}
        plan = make_plan(scenario_from_dict(tables, Path()), "direct")
        places = [(frame, image) for frame, each in enumerate(plan.frames) for image in range(each.width)]
        started_s = time.process_time()
        tiles = tiles_for(plan, scene)
        with closing(open_mosaic(Path(name, "mosaic.tif"), plan, scene, tiles)) as mosaic:
            for (frame, image), tile in zip(places, tiles, strict=True):
                mosaic.keep(Strip(0, frame, image, 0, len(tile), None), tile)
            cut_s = time.process_time() - started_s
            mosaic.write()
        mosaic_s = time.process_time() - started_s - cut_s
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        with gdal(), rasterio.open(scene) as source, WarpedVRT(source, crs="EPSG:32627") as warped:
            started_s = time.process_time()
            for _, window in warped.block_windows():
                warped.read(window=window)
            peer_s = (time.process_time() - started_s) / (warped.width * warped.height) * 1920 * 1080
    return (
        f"{plan.images} images: {cut_s / plan.images:.3f} s each to cut and {mosaic_s / plan.images:.3f} s for the "
        f"mosaic, in {peak_mb:.0f} MB; GDAL warps as many pixels in {peer_s:.3f} s"
    )


def main() -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for line in pool.imap(measure, (7_000, 19_000)):
            print(line)


if __name__ == "__main__":
    main()
