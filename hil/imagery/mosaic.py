"""Writes what arrived on the ground as a GeoTIFF.

During the flight, decoded strips only go to a scratch file, which costs the station little. The mosaic is made from it
afterwards, a block at a time, so memory does not grow with the area. It is north up, at the camera's resolution, in the
UTM zone of the area's centre. Each pixel takes the nearest one of the latest task that delivered any there.

Nodata is 0. It marks what did not arrive, what was discarded on board, and what no scene covered; a sample that arrived
as 0 is written as 1, as gdalwarp does. Tasks too far apart for one grid get a file each, named after the first task.
"""

import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyproj
import rasterio
from rasterio.errors import RasterioError
from rasterio.transform import Affine
from rasterio.windows import Window

from hil.imagery.coverage import Image
from hil.imagery.datasets import gdal
from hil.imagery.footprint_tiles import FootprintTiles, Mask
from hil.imagery.georeference import Floats, Georeference, at_each_pixel
from hil.imagery.placement import PlacedTask, placed_tasks
from hil.imagery.raster import Pixels
from hil.imagery.tiles import Tiles
from hil.output.wording import word
from protocol.base.errors import InputError, SmecError
from protocol.plan import Plan
from protocol.plan.segmentation import Strip, first_images
from protocol.plan.tiles import row_bytes

_BLOCK_PX = 512
_MOST_BLOCKS = 2**22  # The file lists every block, the empty ones too.
_UTM_REACH_M = 1_000e3  # Further from its centre, an area gets an equidistant projection of its own.
_UTM_LATITUDES_DEG = (-80, 84)
_MASK_BYTES = 2**26


@dataclass(frozen=True)
class _Sheet:
    """One file, and the placed tasks that it shows."""

    path: Path
    grid: Georeference
    tasks: list[int]


def open_mosaic(path: Path, plan: Plan, images: Path | None, tiles: Tiles) -> "Mosaic":
    """Refuses `tiles` that were not taken under the plan's footprints, since they would land in the wrong place."""
    if isinstance(tiles, FootprintTiles):
        return Mosaic(path, plan, tiles)
    if not placed_tasks(plan):
        raise InputError("--mosaic: no task has an area, so the images have no place; give task.area, not frame_widths")
    if images is None:
        raise InputError("--mosaic: synthetic terrain has no place; give --images a georeferenced scene of the area")
    raise InputError(f"--mosaic: {word(tiles.notices[0])}")


def _check_path(path: Path) -> None:
    """A mosaic may replace an older one, but no other file: a slip must not cost anyone their scene."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"--mosaic {path}: a mosaic is a GeoTIFF, so its name must end in .tif")
    if path.exists() and not _is_a_mosaic(path):
        raise InputError(f"--mosaic {path}: it exists and is not a mosaic of an earlier run; choose another name")


def _is_a_mosaic(path: Path) -> bool:
    try:
        with gdal(), rasterio.open(path.absolute(), driver="GTiff") as dataset:
            return bool(dataset.tags().get("TIFFTAG_SOFTWARE") == "smec run --mosaic")
    except RasterioError:
        return False


class Mosaic:
    """Collects a run's decoded strips, and then writes them as a map.

    The constructor checks that the files can be written. `keep` may be called from any thread.
    """

    def __init__(self, path: Path, plan: Plan, tiles: FootprintTiles) -> None:
        self._plan, self._tiles, self._first_images = plan, tiles, first_images(plan)
        self._sheets = _sheets(path, tiles)
        for sheet in self._sheets:
            _check_path(sheet.path)
        self._row_bytes = row_bytes(plan.camera)
        self._arrived: dict[int, list[tuple[int, int]]] = {}  # First rows and counts, by the image's number.
        self._error: OSError | None = None
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        needed = 2 * len(tiles) * plan.camera.height_px * self._row_bytes
        try:
            if (free := shutil.disk_usage(folder).free) < needed:
                raise InputError(
                    f"--mosaic {path}: making it may take {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB is free"
                )
            self._scratch = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"--mosaic {path}: nothing can be written in {folder}: {error.strerror}") from error
        self._placed = {int(tiles.tasks[task].numbers[image]) for task, image in tiles.images}
        camera_px = plan.camera.width_px * plan.camera.height_px
        self._valid = lru_cache(maxsize=max(_MASK_BYTES // camera_px, 1))(self._valid_pixels)

    def close(self) -> None:
        self._scratch.close()

    def keep(self, strip: Strip, pixels: Pixels) -> None:
        number = self._first_images[strip.frame] + strip.image
        if number not in self._placed:
            return
        data = np.ascontiguousarray(pixels, self._plan.camera.dtype).tobytes()
        try:
            if os.pwrite(self._scratch.fileno(), data, self._offset(number, strip.first_row)) < len(data):
                raise OSError(0, "the disk is full")
        except OSError as error:  # The flight goes on, and `write` reports it.
            self._error = error
        self._arrived.setdefault(number, []).append((strip.first_row, strip.rows))

    def write(self) -> list[Path]:
        """Returns the files. Each appears whole or not at all."""
        for sheet in self._sheets:
            try:
                if self._error:
                    raise self._error
                sheet.path.parent.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(dir=sheet.path.parent) as folder:
                    self._write(sheet, Path(folder, "mosaic.tif").absolute())
                    Path(folder, "mosaic.tif").replace(sheet.path)
            except (OSError, RasterioError) as error:
                cause = getattr(error, "strerror", None) or error
                raise SmecError(f"--mosaic {sheet.path}: it could not be written: {cause}") from error
        return [sheet.path for sheet in self._sheets]

    def _write(self, sheet: _Sheet, path: Path) -> None:
        camera, grid = self._plan.camera, sheet.grid
        options = {"width": grid.columns, "height": grid.rows, "count": camera.bands, "nodata": 0}
        layout = {"tiled": True, "blockxsize": _BLOCK_PX, "blockysize": _BLOCK_PX, "sparse_ok": True}
        coding = {"compress": "deflate", "zlevel": 1, "predictor": 2, "bigtiff": "IF_SAFER"}
        colours = {"photometric": "RGB" if camera.bands == 3 else "MINISBLACK", "dtype": np.dtype(camera.dtype).name}
        place = {"crs": grid.wkt, "transform": grid.transform}
        written = []
        with gdal(), rasterio.open(path, "w", "GTiff", **options, **layout, **coding, **colours, **place) as dataset:
            dataset.update_tags(TIFFTAG_SOFTWARE="smec run --mosaic")
            for block, tasks in self._blocks(sheet):
                pixels = np.zeros((block.height * block.width, camera.bands), camera.dtype)
                for task in tasks:
                    self._paint(pixels, task, grid, block)
                if pixels.any():
                    dataset.write(pixels.T.reshape(camera.bands, block.height, block.width), window=block)
                    written.append(block)
        with gdal(), rasterio.open(path, driver="GTiff") as dataset:  # GDAL can close a file on a full disk silently.
            if written and not dataset.read(window=written[-1]).any():
                raise OSError(0, "the disk is full")

    def _blocks(self, sheet: _Sheet) -> Iterator[tuple[Window, list[int]]]:
        """The blocks that a delivered image may reach, row by row. Each comes with its tasks, the earliest first."""
        grid, whole = sheet.grid, Window(0, 0, sheet.grid.columns, sheet.grid.rows)
        reached: dict[tuple[int, int], dict[int, None]] = {}
        for index in sorted(sheet.tasks, key=lambda index: self._tiles.tasks[index].numbers[0]):
            task = self._tiles.tasks[index]
            corners = grid.pixels(task.corners()).reshape(-1, 4, 2)[np.isin(task.numbers, list(self._arrived))]
            firsts = (corners.min(axis=1) - 1).clip(0) // _BLOCK_PX
            lasts = np.minimum(corners.max(axis=1) + 1, (grid.columns - 1, grid.rows - 1)) // _BLOCK_PX
            for left, top, right, bottom in np.hstack([firsts, lasts]).astype(int).tolist():
                for row in range(top, bottom + 1):
                    for column in range(left, right + 1):
                        reached.setdefault((row, column), {})[index] = None
        for (row, column), tasks in sorted(reached.items()):
            yield Window(column * _BLOCK_PX, row * _BLOCK_PX, _BLOCK_PX, _BLOCK_PX).intersection(whole), list(tasks)

    def _paint(self, pixels: Pixels, index: int, grid: Georeference, block: Window) -> None:
        task, camera = self._tiles.tasks[index], self._plan.camera
        images, rows, columns = task.find(*at_each_pixel(lambda at: task.footprints.images(grid.degrees(at)), block))
        order = np.argsort(images, kind="stable")
        for points in np.split(order, np.flatnonzero(np.diff(images[order])) + 1):
            image = int(images[points[0]])
            if image < 0 or (number := int(task.numbers[image])) not in self._arrived:
                continue
            points = points[self._valid((index, image))[rows[points], columns[points]]]
            if len(points):
                top, bottom = int(rows[points].min()), int(rows[points].max()) + 1
                data = os.pread(self._scratch.fileno(), (bottom - top) * self._row_bytes, self._offset(number, top))
                decoded = np.frombuffer(data, camera.dtype).reshape(-1, camera.bands)
                pixels[points] = np.maximum(
                    decoded.take((rows[points] - top) * camera.width_px + columns[points], 0), 1
                )

    def _valid_pixels(self, image: Image) -> Mask:
        has_arrived = np.zeros(self._plan.camera.height_px, bool)
        for first_row, rows in self._arrived[int(self._tiles.tasks[image[0]].numbers[image[1]])]:
            has_arrived[first_row : first_row + rows] = True
        return self._tiles.shown(image) & has_arrived[:, None]

    def _offset(self, number: int, row: int) -> int:
        return (number * self._plan.camera.height_px + row) * self._row_bytes


def _sheets(path: Path, tiles: FootprintTiles) -> list[_Sheet]:
    """Divides the tasks among files. Each task joins the first file whose grid can be stretched to hold it."""
    sheets: list[_Sheet] = []
    tasks, anchors = tiles.tasks, [tiles.pixel_corner(index) for index in range(len(tiles.tasks))]
    for index, task in enumerate(tasks):
        for n, sheet in enumerate(sheets):
            together = [tasks[member] for member in (*sheet.tasks, index)]
            if _reach_m(together) <= _UTM_REACH_M and (grid := _grid(together, anchors[sheet.tasks[0]])):
                sheets[n] = _Sheet(sheet.path, grid, [*sheet.tasks, index])
                break
        else:
            if (grid := _grid([task], anchors[index])) is None:
                raise InputError(f"--mosaic: the area of {task.name} is too wide for one GeoTIFF; raise camera.gsd_m")
            own = path.with_stem(f"{path.stem}-{len(sheets) + 1}-{re.sub(r'[^0-9A-Za-z_-]+', '_', task.name)}")
            sheets.append(_Sheet(own if sheets else path, grid, [index]))
    return sheets


def _corners(tasks: Sequence[PlacedTask]) -> Floats:
    return np.concatenate([task.corners() for task in tasks])


def _reach_m(tasks: Sequence[PlacedTask]) -> float:
    return float(np.hypot(*tasks[0].footprints.track.metres(_corners(tasks)).T).max())


def _grid(tasks: Sequence[PlacedTask], anchor: Floats) -> Georeference | None:
    """A north-up grid that holds these tasks, or None if it would be too large.

    One pixel has its corner at `anchor`, so that a scene of the same projection and resolution keeps its own grid.
    """
    scan = tasks[0].footprints.scan
    longitude, latitude = scan.centre
    if _UTM_LATITUDES_DEG[0] <= latitude <= _UTM_LATITUDES_DEG[1] and _reach_m(tasks) <= _UTM_REACH_M:
        crs = pyproj.CRS.from_epsg((32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60)
    else:
        crs = pyproj.CRS.from_dict({"proj": "aeqd", "lon_0": longitude, "lat_0": latitude, "datum": "WGS84"})
    gsd_m, flat = scan.gsd_m, Georeference(crs.to_wkt(), Affine.identity(), 0, 0)
    x, y = flat.pixels(anchor)[0].round(4).tolist()
    corners = (flat.pixels(_corners(tasks)) - (x, y)) / (gsd_m, -gsd_m)
    left, top = map(math.floor, corners.min(axis=0))
    columns, rows = map(math.ceil, corners.max(axis=0) - (left, top))
    if math.ceil(rows / _BLOCK_PX) * math.ceil(columns / _BLOCK_PX) > _MOST_BLOCKS:
        return None
    return Georeference(flat.wkt, Affine(gsd_m, 0, x + left * gsd_m, 0, -gsd_m, y - top * gsd_m), rows, columns)
