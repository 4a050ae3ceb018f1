"""Turns an area on the ground into frame widths.

The track is the geodesic through the area's centre on WGS 84. The area is cut across it into frames, starting where the
satellite first meets it. A frame's width is the fewest images that reach from shore to shore of each polygon, bays
included. Holes and the ground between polygons are skipped, and overlaps count once. Every image has the footprint that
it would have at nadir.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray

from ground.mission.area_files import box_polygons, read_polygons
from ground.mission.geometry import EARTH_RADIUS_M
from ground.mission.outlines import densified
from protocol.base import limits
from protocol.base.errors import InputError
from protocol.base.notices import Notice

MAX_REACH_M = 8_000e3
MAX_CROSSINGS = 2_000_000  # Of the outline with the borders between frames; they set the memory needed.
_SLACK = 1e-6  # Of a frame or an image, so that rounding error never costs a whole one.

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]


class _Spans(NamedTuple):
    """Stretches across the track. A row is one polygon in one frame: polygon x frames + frame."""

    row: Indices
    left: Floats
    right: Floats


def frame_widths(
    area: Path | tuple[float, float, float, float],
    heading_deg: float,
    frame_length_m: float,
    image_width_m: float,
    notices: list[Notice],
) -> tuple[int, ...]:
    """W_k, flying on a compass heading over the area's centre.

    A frame's images lie side by side from shore to shore of each polygon, bays included. Holes, and the ground
    between polygons, are skipped.
    """
    polygons = densified(read_polygons(area, notices) if isinstance(area, Path) else box_polygons(area), step=0.05)
    centre_deg = _centre_deg(polygons)

    def in_frames_and_images(degrees: Floats) -> Floats:
        points_m = _along_and_across_m(degrees, centre_deg, heading_deg)
        points: Floats = (points_m - points_m.min(axis=0)) / (frame_length_m, image_width_m)
        return points

    try:
        return slice_polygons(shapely.transform(polygons, in_frames_and_images))
    except InputError as error:
        raise InputError(f"{area if isinstance(area, Path) else 'task.area'}: {error}") from error


def _centre_deg(polygons: Any) -> Floats:
    """The parts' centroids averaged as vectors, which holds on both sides of the antimeridian."""
    longitude, latitude = np.radians(shapely.get_coordinates(shapely.centroid(polygons))).T
    vectors = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    x, y, z = np.array(vectors) @ (shapely.area(polygons) * np.cos(latitude))
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def _along_and_across_m(degrees: Floats, centre_deg: Floats, heading_deg: float) -> Floats:
    """Distances along the geodesic through the centre, and at right angles to it (an oblique Cassini projection)."""
    azimuth_deg, _, distance_m = pyproj.Geod(ellps="WGS84").inv(*np.tile(centre_deg, (len(degrees), 1)).T, *degrees.T)
    if distance_m.max() > MAX_REACH_M:
        raise InputError(
            f"the area reaches {distance_m.max() / 1e3:,.0f} km from its centre, and the limit is "
            f"{MAX_REACH_M / 1e3:,.0f} km; keep only what one pass scans"
        )
    bearing, arc = np.radians(azimuth_deg - heading_deg), distance_m / EARTH_RADIUS_M
    along = np.arctan2(np.sin(arc) * np.cos(bearing), np.cos(arc))
    across = np.arcsin(np.sin(arc) * np.sin(bearing))
    return np.column_stack([EARTH_RADIUS_M * along, EARTH_RADIUS_M * across])


def slice_polygons(polygons: Any) -> tuple[int, ...]:
    """Frame widths for polygons whose x is in frames along the track and y in images across it, both from 0."""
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
    widths = _cover(frames, _merged(swept._replace(row=swept.row % frames)))
    _within(max(widths), limits.MAX_FRAME_WIDTH, "images in one frame")
    _within(sum(widths), limits.MAX_TASK_IMAGES, "images")
    return tuple(widths) if any(widths) else (1,)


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


def _cover(frames: int, spans: _Spans) -> list[int]:
    """Starts each image at the leftmost ground that is still uncovered, which takes the fewest."""
    widths = [0] * frames
    covered_to = 0.0
    for index, start, stop in zip(spans.row.tolist(), spans.left.tolist(), spans.right.tolist(), strict=True):
        covered_to = max(covered_to, start) if widths[index] else start
        images = max(0, -int((covered_to + _SLACK - stop) // 1))
        widths[index] += images
        covered_to += images
    return widths
