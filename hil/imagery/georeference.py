"""Where a raster's pixels lie on the Earth."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from numpy.typing import NDArray
from rasterio.windows import Window

from hil.imagery.listing import ListedFile
from protocol.base.textfile import read_text
from protocol.base.xmlfile import parse_xml

Floats = NDArray[np.float64]

_NODE_STEP_PX = 32


@dataclass(frozen=True)
class Georeference:
    """A grid in a projection. Points are shaped (point, 2); a pixel's column and row count from the top left corner."""

    wkt: str
    transform: Any  # An Affine, from a column and a row to the projection's x and y.
    rows: int
    columns: int

    def pixels(self, degrees: Floats) -> Floats:
        """The columns and rows of longitudes and latitudes. They are not finite where the projection does not reach."""
        transformer, is_in_degrees = _from_degrees(self.wkt)
        points = np.column_stack(transformer.transform(*degrees.T))
        steps, corner = self._matrix
        with np.errstate(invalid="ignore"):
            if is_in_degrees:  # A raster may run past the antimeridian.
                middle, _ = steps @ (self.columns / 2, self.rows / 2) + corner
                points[:, 0] = (points[:, 0] - middle + 180) % 360 - 180 + middle
            return np.asarray((points - corner) @ np.linalg.inv(steps).T)

    def degrees(self, pixels: Floats) -> Floats:
        steps, corner = self._matrix
        x, y = (pixels @ steps.T + corner).T
        return np.column_stack(_from_degrees(self.wkt)[0].transform(x, y, direction="INVERSE"))

    @property
    def _matrix(self) -> tuple[Floats, Floats]:
        """How x and y change with a column and with a row, and their values at the top left corner."""
        rows = np.reshape(self.transform[:6], (2, 3))
        return rows[:, :2], rows[:, 2]


@lru_cache(maxsize=16)
def _from_degrees(wkt: str) -> tuple[pyproj.Transformer, bool]:
    crs = pyproj.CRS.from_wkt(wkt)
    is_in_degrees = crs.is_geographic and crs.axis_info[0].unit_name.lower().startswith("degree")
    return pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True), is_in_degrees


def georeference_of(file: ListedFile, dataset: Any) -> Georeference | None:
    """From a projection and a transform inside the file. Control points and world files are not read."""
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        return None
    try:
        wkt = _wkt_of_vrt(file) if file.driver == "VRT" else dataset.crs and dataset.crs.to_wkt()
        if not wkt:
            return None
        _from_degrees(wkt)
    except pyproj.exceptions.ProjError:  # Such as a local grid, or one of another planet.
        return None
    return Georeference(wkt, dataset.transform, dataset.height, dataset.width)


def _wkt_of_vrt(file: ListedFile) -> str:
    """GDAL is not shown a VRT's projection, which could be a network address."""
    text = (parse_xml(read_text(file.path)).findtext("SRS") or "").strip()
    return pyproj.CRS.from_user_input(text).to_wkt() if re.match(r"(?i)EPSG:\d+$|\w+\s*\[", text) else ""


def at_each_pixel(mapping: Callable[[Floats], Floats], window: Window) -> tuple[Floats, Floats]:
    """The two results of a smooth mapping of points, at the centre of each pixel, row by row.

    Projections are slow, so the mapping is exact only every 32 pixels, and linear in between.
    """
    (lefts, by_column), (tops, by_row) = _nodes(window.col_off, window.width), _nodes(window.row_off, window.height)
    exact = mapping(np.stack(np.meshgrid(lefts, tops), axis=-1).reshape(-1, 2)).reshape(len(tops), len(lefts), 2)
    with np.errstate(invalid="ignore"):
        first, second = ((by_row @ exact[..., axis] @ by_column.T).ravel() for axis in (0, 1))
    return first, second


def _nodes(start: int, count: int) -> tuple[Floats, Floats]:
    """Their places along one side, and the weight of each for each pixel."""
    nodes = np.linspace(start, start + count, count // _NODE_STEP_PX + 2)
    distances = np.abs(start + 0.5 + np.arange(count)[:, None] - nodes) / (nodes[1] - nodes[0])
    return nodes, np.maximum(1 - distances, 0)
