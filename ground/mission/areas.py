"""Turns an area on the ground into the images of a scan.

The track is the geodesic through the area's centre on WGS 84. The area is cut across it into frames, starting where the
satellite first meets it. Overlapping polygons count once. Every image has the footprint that it would have at nadir.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from ground.mission.area_files import box_polygons, read_polygons
from ground.mission.footprints import Track
from ground.mission.geometry import EARTH_RADIUS_M, Floats, vertical
from ground.mission.outlines import densified
from ground.scenario.tables import CameraSettings
from protocol.base import limits
from protocol.base.errors import InputError
from protocol.base.notices import Notice
from protocol.plan.timeline import Place, Scan

MAX_REACH_M = 8_000e3
MAX_CROSSINGS = 2_000_000  # Of the outline with the borders between frames; they set the memory needed.
_SLACK = 1e-6  # Of a frame or an image, so that rounding error never costs a whole one.

Indices = NDArray[np.int64]


class _Spans(NamedTuple):
    """Stretches across the track. A row is one polygon in one frame: polygon x frames + frame."""

    row: Indices
    left: Floats
    right: Floats


@dataclass(frozen=True)
class Area:
    """`polygons` is an array of shapely's, in degrees. `name` begins an error's message."""

    polygons: Any
    centre: Place
    name: str

    def scan(self, heading_deg: float, camera: CameraSettings) -> Scan:
        """The images that cover it, flying on a compass heading over its centre. Their counts by slot are W_k.

        A frame's images lie side by side from shore to shore of each polygon, bays included. Holes, and the ground
        between polygons, are skipped.
        """
        points_m = Track(self.centre, heading_deg).metres(shapely.get_coordinates(self.polygons))
        along, across = points_m.T / EARTH_RADIUS_M
        reach_m = EARTH_RADIUS_M * np.arccos(np.cos(along) * np.cos(across)).max()
        if reach_m > MAX_REACH_M:
            raise InputError(
                f"{self.name}: the area reaches {reach_m / 1e3:,.0f} km from its centre, and the limit is "
                f"{MAX_REACH_M / 1e3:,.0f} km; keep only what one pass scans"
            )
        origin_m = points_m.min(axis=0)
        points = (points_m - origin_m) / (camera.height_px * camera.gsd_m, camera.width_px * camera.gsd_m)
        try:
            lefts = slice_polygons(shapely.set_coordinates(self.polygons.copy(), points))
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error
        return Scan(
            centre=self.centre, heading_deg=heading_deg, origin_m=tuple(origin_m), gsd_m=camera.gsd_m, lefts=lefts
        )


def read_area(area: Path | tuple[float, float, float, float], notices: list[Notice], key: str = "task.area") -> Area:
    """From a file, or from the west, south, east and north that the scenario gives at `key`."""
    polygons = densified(read_polygons(area, notices) if isinstance(area, Path) else box_polygons(area), step=0.05)
    return Area(polygons, _centre(polygons), str(area) if isinstance(area, Path) else key)


def _centre(polygons: Any) -> Place:
    """The parts' centroids averaged as vectors, which holds on both sides of the antimeridian."""
    centroids_deg = shapely.get_coordinates(shapely.centroid(polygons)).T
    x, y, z = (shapely.area(polygons) * np.cos(np.radians(centroids_deg[1]))) @ vertical(centroids_deg)
    return float(np.degrees(np.arctan2(y, x))), float(np.degrees(np.arctan2(z, np.hypot(x, y))))


def slice_polygons(polygons: Any) -> tuple[tuple[float, ...], ...]:
    """Each frame's images, by their left edges. x is in frames along the track and y in images across it, from 0."""
    rings, part = shapely.get_rings(polygons, return_index=True)
    is_outer = np.diff(part, prepend=-1) > 0
    points, ring = shapely.get_coordinates(rings, return_index=True)
    starts = np.flatnonzero(ring[:-1] == ring[1:])
    edges, ring = np.stack([points[starts], points[starts + 1]], axis=1), ring[starts]
    length = points[:, 0].max()
    _within(length, limits.MAX_FRAMES, "frames")
    _within(np.abs(edges[:, 1, 0] - edges[:, 0, 0]).sum(), MAX_CROSSINGS, "crossings of its outline and the frames")
    frames = max(1, int(np.ceil(length - _SLACK)))

    first_row = part[ring] * frames
    land = _land(edges, first_row)
    shores = land if is_outer.all() else _land(edges[is_outer[ring]], first_row[is_outer[ring]])
    bay = np.flatnonzero(shores.row[:-1] == shores.row[1:])
    swept = _joined(land, _Spans(shores.row[bay], shores.right[bay], shores.left[bay + 1]))
    runs = _cover(frames, _merged(swept._replace(row=swept.row % frames)))
    widths = [sum(images for _, images in frame) for frame in runs]
    _within(max(widths), limits.MAX_FRAME_WIDTH, "images in one frame")
    _within(sum(widths), limits.MAX_TASK_IMAGES, "images")
    lefts = tuple(tuple(left + n for left, images in frame for n in range(images)) for frame in runs)
    return lefts if any(widths) else ((0.0,),)


def _within(needed: float, limit: int, what: str) -> None:
    if not needed <= limit:
        raise InputError(
            f"the area needs {np.ceil(needed):,.0f} {what}, and the limit is {limit:,}; "
            "raise camera.gsd_m or take a smaller area"
        )


def _land(edges: Floats, first_row: Indices) -> _Spans:
    """Where each polygon has land in each frame. Edges are shaped (edge, its two ends, along and across).

    A line along the track meets land within a frame if it meets the outline there, or if its midpoint is inside.
    So the cost follows the outline's length, where clipping the polygon to each frame would cost vertices x frames.
    """
    first, last = edges[:, :, 0].min(axis=1), edges[:, :, 0].max(axis=1)
    edge, frame = _each_between(np.floor(first + _SLACK), np.ceil(last - _SLACK))
    is_level = (first == last)[edge]
    enters = np.where(is_level, edges[edge, 0, 1], _across_at(edges, edge, np.maximum(first[edge], frame)))
    leaves = np.where(is_level, edges[edge, 1, 1], _across_at(edges, edge, np.minimum(last[edge], frame + 1)))
    outline = _Spans(first_row[edge] + frame, np.minimum(enters, leaves), np.maximum(enters, leaves))

    edge, frame = _each_between(np.ceil(first - 0.5), np.ceil(last - 0.5))
    row, across = first_row[edge] + frame, _across_at(edges, edge, frame + 0.5)
    order = np.lexsort((across, row))
    going_in, coming_out = order[::2], order[1::2]
    return _merged(_joined(outline, _Spans(row[going_in], across[going_in], across[coming_out])))


def _each_between(starts: Floats, stops: Floats) -> tuple[Indices, Indices]:
    """Every pair (i, k) with starts[i] <= k < stops[i]."""
    counts = np.maximum(stops - starts, 0).astype(np.int64)
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (starts.astype(np.int64) - np.cumsum(counts) + counts)[owner]


def _across_at(edges: Floats, edge: Indices, along: NDArray[Any]) -> Floats:
    run, rise = (edges[:, 1] - edges[:, 0]).T
    slope = np.divide(rise, run, out=np.zeros_like(rise), where=run != 0)
    across: Floats = edges[edge, 0, 1] + slope[edge] * (along - edges[edge, 0, 0])
    return across


def _joined(some: _Spans, others: _Spans) -> _Spans:
    return _Spans._make(map(np.concatenate, zip(some, others, strict=True)))


def _merged(spans: _Spans) -> _Spans:
    """Unites the spans that overlap, and sorts them by row and from left to right."""
    if not len(spans.row):
        return spans
    order = np.lexsort((spans.left, spans.row))
    row, left, right = spans.row[order], spans.left[order], spans.right[order]
    # Lays the rows end to end, so that one running maximum serves them all.
    offset = np.cumsum(np.diff(row, prepend=row[0]) > 0) * (right.max() + 1)
    reach = np.maximum.accumulate(right + offset)
    starts = np.flatnonzero(np.append(True, (left + offset)[1:] > reach[:-1]))
    return _Spans(row[starts], left[starts], np.maximum.reduceat(right, starts))


def _cover(frames: int, spans: _Spans) -> list[list[tuple[float, int]]]:
    """Each frame's runs of images, as a left edge and a count.

    Each image starts at the leftmost ground that is still uncovered, which takes the fewest.
    """
    runs: list[list[tuple[float, int]]] = [[] for _ in range(frames)]
    covered_to = 0.0
    for index, start, stop in zip(spans.row.tolist(), spans.left.tolist(), spans.right.tolist(), strict=True):
        covered_to = max(covered_to, start) if runs[index] else start
        if (images := -int((covered_to + _SLACK - stop) // 1)) > 0:
            runs[index].append((covered_to, images))
            covered_to += images
    return runs
