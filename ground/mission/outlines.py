"""Collects the outlines that a file holds, checks them, and puts them in WGS 84 longitude and latitude.

Either winding, heights and longitudes past 180 are accepted. An edge that spans over 180 degrees of longitude is taken
across the antimeridian, with a notice. An outline that crosses itself, a hole outside its polygon, a ring round a pole,
and projected coordinates without a projection are refused. Latitude and longitude in the wrong order are noticed only
where the longitude is over 90 degrees.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray

from ground.mission.wording import tally
from protocol.base import limits
from protocol.base.errors import InputError

Vertices = NDArray[np.float64]


class Outlines:
    """A `place` says where in the file something is. A `crs` is a code or WKT, and None stands for WGS 84."""

    def __init__(self) -> None:
        self.skipped: Counter[str] = Counter()
        self.wrapped = False
        self._found: list[tuple[str, list[Vertices], str | None]] = []
        self._vertices = 0

    def __len__(self) -> int:
        return len(self._found)

    def add(self, place: str, rings: Sequence[Any], crs: str | None = None) -> None:
        """The outer ring and then the holes, each a list of x and y."""
        if not len(rings):
            raise InputError(f"{place}: a polygon needs an outer ring")
        self._vertices += sum(map(len, rings))
        if self._vertices > limits.MAX_AREA_VERTICES:
            raise too_many_vertices()
        self._found.append((place, [_closed(ring, f"{place}[{index}]") for index, ring in enumerate(rings)], crs))

    def add_shape(self, place: str, shape: Any, crs: str | None) -> None:
        """Any shapely geometry."""
        if shape is None or shape.is_empty:
            self.skipped["Feature"] += 1
        elif shape.geom_type == "Polygon":
            self.add(place, [shapely.get_coordinates(ring) for ring in shapely.get_rings(shape)], crs)
        elif shape.geom_type in ("MultiPolygon", "GeometryCollection"):
            for index, member in enumerate(shape.geoms):
                self.add_shape(f"{place}[{index}]", member, crs)
        else:
            self.skipped[shape.geom_type] += 1

    def polygons(self) -> Any:
        """An array of shapely polygons. One that crosses the antimeridian has longitudes that run on past 180."""
        if not self._found:
            only = f", only {tally(self.skipped)}" if self.skipped else ""
            raise InputError(f"no Polygon or MultiPolygon{only}")
        transformers = {name: _transformer(name) for name in {crs for _, _, crs in self._found}}
        return np.array([self._polygon(place, rings, transformers[crs]) for place, rings, crs in self._found])

    def _polygon(self, place: str, rings: list[Vertices], transformer: pyproj.Transformer | None) -> Any:
        if transformer:
            rings = [_converted(ring, transformer, f"{place}[{index}]") for index, ring in enumerate(rings)]
        shell, *holes = (self._unwrapped(ring, f"{place}[{index}]") for index, ring in enumerate(rings))
        for hole in holes:
            hole[:, 0] += 360 * round((shell[0, 0] - hole[0, 0]) / 360)
        polygon = shapely.Polygon(shell, holes)
        reason = shapely.is_valid_reason(polygon)
        # A ring that only touches itself is common in traced outlines, and leaves no doubt about what is inside.
        if reason.startswith(("Valid", "Ring Self-intersection", "Interior is disconnected")) and polygon.area > 0:
            return polygon
        if polygon.convex_hull.area == 0:
            raise InputError(f"{place}: the polygon encloses no area")
        cause, _, point = reason.rstrip("]").partition("[")
        raise InputError(
            f"{place}: {cause.lower()} near longitude and latitude {point.replace(' ', ', ')}; "
            "put the vertices in order round the outline, or repair it with a GIS"
        )

    def _unwrapped(self, ring: Vertices, place: str) -> Vertices:
        _check_degrees(ring, place)
        steps_deg = np.diff(ring[:, 0])
        turns = np.round(steps_deg / 360)
        if turns.any():
            if turns.sum() or (np.abs(steps_deg) == 360).sum() == 2 == len(ring) - 3:
                raise InputError(f"{place}: the ring goes round the Earth's axis; cut out the part that one pass scans")
            self.wrapped = True
            ring[1:, 0] -= 360 * np.cumsum(turns)
        return ring


def too_many_vertices() -> InputError:
    return InputError(f"more than the limit of {limits.MAX_AREA_VERTICES:,} vertices; simplify the outline")


def densified(polygons: Any, step: float) -> Any:
    """Adds vertices, so that an edge that is straight here keeps its course in another projection."""
    return shapely.segmentize(polygons, max(step, shapely.length(polygons).sum() / limits.MAX_AREA_VERTICES))


def _closed(points: Any, place: str) -> Vertices:
    ring = np.array(points, np.float64).reshape(-1, 2)
    if not (np.abs(ring) < 1e12).all():
        raise InputError(f"{place}: a position is not a pair of finite numbers")
    if len(ring) and (ring[0] != ring[-1]).any():
        ring = np.vstack([ring, ring[:1]])
    if len(ring) < 4:
        raise InputError(f"{place}: a ring needs at least three corners")
    return ring


def _check_degrees(ring: Vertices, place: str) -> None:
    outside = (np.abs(ring) > (360, 90)).any(axis=1)
    if not outside.any():
        return
    x, y = ring[outside.argmax()]
    if abs(x) <= 90 and abs(y) <= 360:
        cause = "the latitude is past a pole; put longitude first"
    else:
        cause = "they look projected, and the file names no projection; export it in WGS 84 (EPSG:4326)"
    raise InputError(f"{place}[{outside.argmax()}]: {x:.10g}, {y:.10g} are not longitude and latitude: {cause}")


def _transformer(name: str | None) -> pyproj.Transformer | None:
    if name is None:
        return None
    try:
        crs = pyproj.CRS(name)
        if crs.is_projected or crs.is_geographic:
            return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        pass
    raise InputError(f"crs: {name:.80} is not a known map projection; export the file in WGS 84 (EPSG:4326)")


def _converted(ring: Vertices, transformer: pyproj.Transformer, place: str) -> Vertices:
    crs = transformer.source_crs
    if crs is not None and crs.is_projected:
        if (np.abs(ring) <= (180, 90)).all():
            raise InputError(
                f"{place}: these look like degrees, but the file names {crs.name}; remove that if they are"
            )
        outline = shapely.linestrings(ring)
        # Edges of about 5 km bend by under a metre; the cap keeps the vertices in proportion to the file.
        ring = shapely.get_coordinates(shapely.segmentize(outline, max(5e3, outline.length / (8 * len(ring)))))
    degrees = np.column_stack(transformer.transform(ring[:, 0], ring[:, 1]))
    if not np.isfinite(degrees).all():
        raise InputError(f"{place}: a position lies outside the projection that the file names")
    return degrees
