import json
import math

import numpy as np
import pyproj
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from ground.mission import areas
from ground.mission.wording import word
from hil.studies.paper.la_palma import FRAME_WIDTHS
from protocol.base import limits
from protocol.base.errors import InputError
from tests.ground.mission.scans import frame_widths

LENGTH_M, WIDTH_M = 540, 960


def box(west_km, south_km, east_km, north_km, centre=(10, 0)):
    """A ring whose corners lie this far east and north of a centre."""
    local = pyproj.Proj(proj="aeqd", lon_0=centre[0], lat_0=centre[1], ellps="WGS84")
    corners = [(west_km, south_km), (east_km, south_km), (east_km, north_km), (west_km, north_km)]
    return [list(local(x * 1e3, y * 1e3, inverse=True)) for x, y in [*corners, corners[0]]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


def parts(*rings):
    return {"type": "MultiPolygon", "coordinates": [[ring] for ring in rings]}


def feature(geometry):
    return {"type": "Feature", "properties": {"name": "Cañada"}, "geometry": geometry}


def collection(*geometries):
    return {"type": "FeatureCollection", "features": list(map(feature, geometries))}


def named(crs, geometry):
    return collection(geometry) | {"crs": {"type": "name", "properties": {"name": crs}}}


@pytest.fixture
def scan(tmp_path):
    def run(document, heading_deg=180, notices=None, encoding="utf-8", gsd_m=0.5):
        path = tmp_path / "mi área.geojson"
        text = document if isinstance(document, str) else json.dumps(document, indent=1, ensure_ascii=False)
        path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
        return frame_widths(path, heading_deg, notices, gsd_m)

    return run


RECTANGLE = box(-5, -2.5, 5, 2.5)
RECTANGLE_WIDTHS = (11,) * 10  # 10 km over 960 m, by 5 km over 540 m.
TRIANGLE = [*RECTANGLE[:2], box(-5, -2.5, 5, 2.49)[2], RECTANGLE[0]]


def test_la_palma_gives_the_widths_that_the_paper_figures_use(reference):
    assert frame_widths(reference("areas/la_palma.geojson"), 180) == FRAME_WIDTHS


def test_an_archipelago_has_empty_frames_between_its_islands_and_skips_the_sea(reference):
    path = reference("areas/canary_islands.geojson")
    eastwards = frame_widths(path, 90)
    southwards = frame_widths(path, 180)
    assert eastwards.count(0) > 100
    assert eastwards[0] > 0 < eastwards[-1]
    for widths in (eastwards, southwards):
        assert 7446 < sum(widths) * LENGTH_M * WIDTH_M / 1e6 < 7446 * 1.1


@pytest.mark.parametrize(("heading_deg", "expected"), [(0, RECTANGLE_WIDTHS), (90, (6,) * 19), (-90, (6,) * 19)])
def test_the_heading_turns_the_frames(scan, heading_deg, expected):
    assert scan(polygon(RECTANGLE), heading_deg) == expected


def test_the_scan_starts_on_the_side_that_the_satellite_comes_from(scan):
    southwards = scan(polygon(TRIANGLE), 180)
    eastwards = scan(polygon(TRIANGLE), 90)
    assert (southwards[0], southwards[-1], eastwards[0], eastwards[-1]) == (2, 11, 1, 6)
    along_the_long_side = scan(polygon(TRIANGLE), math.degrees(math.atan2(10, 5)))
    assert (len(along_the_long_side), max(along_the_long_side)) == (21, 5)


@pytest.mark.parametrize("step", [1, -1])
def test_a_hole_is_not_imaged_whichever_way_it_is_wound(scan, step):
    assert scan(polygon(RECTANGLE, box(-4, -1.5, 4, 1.5)[::step])) == (11, 11, 4, 4, 4, 4, 4, 11, 11, 11)


def test_overlapping_parts_count_once(scan):
    assert scan(collection(polygon(box(-5, -2.5, 2, 2.5)), polygon(box(-2, -2.5, 5, 2.5)[::-1]))) == RECTANGLE_WIDTHS


def test_a_bay_is_imaged_and_the_sea_between_islands_is_not(scan):
    west, east, bay = box(-5, -2.5, -4, 2.5), box(4, -2.5, 5, 2.5), box(-4, -1.5, 4, 2.5)
    assert scan(parts(west, east)) == (4,) * 10
    assert scan(polygon([*RECTANGLE[:3], bay[2], bay[1], bay[0], bay[3], RECTANGLE[3]])) == RECTANGLE_WIDTHS


def test_one_image_covers_two_islets(scan):
    assert scan(parts(box(0, 0, 0.1, 0.1), box(0.5, 0, 0.6, 0.1))) == (1,)


def test_an_area_across_the_antimeridian_is_the_same_in_each_spelling(scan):
    def ring(west, east):
        return [[west, -17], [east, -17], [east, -16.9], [west, -16.9], [west, -17]]

    elsewhere, notices = scan(polygon(ring(9.9, 10.2))), []
    assert scan(parts(ring(179.9, 180), ring(-180, -179.8))) == elsewhere
    assert scan(polygon(ring(179.9, 180.2))) == elsewhere
    assert scan(polygon(ring(179.9, -179.8)), notices=notices) == elsewhere
    assert "antimeridian" in word(notices[0])


def test_a_hole_beyond_the_antimeridian_stays_in_its_polygon(scan):
    def holed(centre):
        return polygon(box(-5, -2.5, 5, 2.5, centre), box(1, -1.5, 4, 1.5, centre))

    assert scan(holed((180, 60))) == scan(holed((0, 60))) != RECTANGLE_WIDTHS


def test_a_long_strip_has_its_length_on_the_ellipsoid(scan):
    length_m = pyproj.Geod(ellps="WGS84").inv(5, 10, 5, 60)[2]
    widths = scan(polygon([[5, 10], [5.01, 10], [5.01, 60], [5, 60]]))
    assert len(widths) == math.ceil(length_m / LENGTH_M)
    assert (widths[0], widths[-1]) == (1, 2)


@given(st.integers(0, 2**32))
def test_slicing_agrees_with_clipping_each_frame(seed):
    random = np.random.default_rng(seed)
    discs = shapely.buffer(shapely.points(random.uniform(0, 20, (7, 2))), random.uniform(0.2, 6, 7), quad_segs=2)
    shape = shapely.union_all(discs[:5]).difference(shapely.union_all(discs[5:]))
    shape = shapely.transform(shape, lambda points: points - points.min(axis=0))
    expected = []
    for frame in range(math.ceil(shape.bounds[2])):
        strip, spans = shapely.box(frame, -1, frame + 1, 99), []
        for part in shapely.get_parts(shape):
            spans += clipped(part, strip)
            reach = math.inf
            for left, right in clipped(shapely.Polygon(part.exterior), strip):
                spans += [(reach, left)] if reach < left else []  # A bay.
                reach = right if reach == math.inf else max(reach, right)
        images, covered_to = 0, -math.inf
        for left, right in sorted(spans):
            while covered_to < right:
                images, covered_to = images + 1, max(covered_to, left) + 1
        expected.append(images)
    assert tuple(map(len, areas.slice_polygons(shapely.get_parts(shape)))) == tuple(expected)


def clipped(shape, strip):
    return sorted(piece.bounds[1::2] for piece in shapely.get_parts(shape.intersection(strip)) if piece.area)


def in_utm(ring):
    return [list(pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(*point)) for point in ring]


@pytest.mark.parametrize(
    "document",
    [
        feature(polygon(TRIANGLE)),
        collection(None, {"type": "Point", "coordinates": [0, 0]}, polygon(TRIANGLE)),
        {"type": "GeometryCollection", "geometries": [parts(TRIANGLE), polygon()]},
        polygon(TRIANGLE[::-1]),
        polygon(TRIANGLE[:-1]),
        polygon([TRIANGLE[0], *TRIANGLE]),
        polygon([[*point, 120.5] for point in TRIANGLE[:2]] + TRIANGLE[2:]),
        named("urn:ogc:def:crs:OGC:1.3:CRS84", polygon(TRIANGLE)),
        named("urn:ogc:def:crs:EPSG::4326", polygon(TRIANGLE)),
        named("EPSG:4258", polygon(TRIANGLE)),
        named("urn:ogc:def:crs:EPSG::32632", polygon(in_utm(TRIANGLE))),
    ],
)
def test_an_everyday_file_gives_what_a_clean_one_does(scan, document):
    assert scan(document) == scan(polygon(TRIANGLE))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_encodings_are_read(scan, encoding):
    assert scan(feature(polygon(RECTANGLE)), encoding=encoding) == RECTANGLE_WIDTHS


def test_what_has_no_area_is_skipped_with_a_notice(scan):
    notices = []
    scan(collection(polygon(TRIANGLE), {"type": "LineString", "coordinates": TRIANGLE}), notices=notices)
    assert word(notices[0]).endswith("skipped what has no area: 1 LineString")


def nested(depth):
    return {"type": "GeometryCollection", "geometries": [nested(depth - 1)]} if depth else polygon(TRIANGLE)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ('{"type": "Polygon",\n "coordinates": [[[1, 2]', "line 2, column"),
        ("<?xml version='1.0'?><kml>", "not valid XML"),
        ([1, 2], "top level: not a GeoJSON object"),
        ({"type": "Topology"}, "'Topology' is not a GeoJSON type"),
        ({"type": "FeatureCollection"}, "features: expected a list"),
        ({"type": "Point", "coordinates": [0, 0]}, "no Polygon or MultiPolygon, only 1 Point"),
        (feature(polygon([[0, 0], [1, math.nan], [1, 1]])), r"geometry.coordinates\[0\]\[1\]: expected"),
        (polygon([[0, 0], [1, "0"], [1, 1]]), "finite numbers"),
        (polygon([[0, 0], [1, 10**400], [1, 1]]), "finite numbers"),
        (polygon(*TRIANGLE), r"coordinates\[0\]\[0\]: expected"),
        (polygon([[0, 0], [1, 1]]), "three corners"),
        (polygon([[0, 0], [1, 1], [2, 2]]), "encloses no area"),
        (polygon([[0, 0], [1, 1], [1, 0], [0, 1]]), "self-intersection near longitude and latitude 0.5, 0.5"),
        (polygon(RECTANGLE, box(20, 20, 21, 21)), "hole lies outside shell"),
        (polygon(in_utm(TRIANGLE)), "look projected"),
        (polygon([[35, 139], [36, 139], [36, 140]]), "longitude first"),
        (named("EPSG:32632", polygon(TRIANGLE)), "look like degrees"),
        (named("EPSG:999999", polygon(TRIANGLE)), "not a known map projection"),
        (named("my grid", polygon(TRIANGLE)), "no EPSG code"),
        (polygon([[0, 85], [120, 85], [-120, 85]]), "goes round the Earth's axis"),
        (polygon([[-180, -90], [180, -90], [180, 90], [-180, 90]]), "goes round the Earth's axis"),
        (parts(box(0, 0, 9, 9), box(0, 0, 1, 1, (150, 0))), "limit is 8,000 km"),
        (nested(40), "nested deeper"),
    ],
)
def test_a_bad_file_is_refused_with_the_place_and_the_cause(scan, document, message):
    with pytest.raises(InputError, match=f"mi área.geojson: .*{message}"):
        scan(document)


@pytest.mark.parametrize(
    ("ring", "gsd_m", "message"),
    [
        (RECTANGLE, 1e-9, "frames, and the limit is 100,000"),
        (box(0, 0, 100, 0.01), 0.001, "images in one frame, and the limit is 10,000"),
        (box(0, 0, 10, 10), 0.001, "images, and the limit is 1,000,000"),
        ([[0, -1], *([x / 100, x % 2] for x in range(99)), [0.98, -1]], 0.005, "crossings"),
    ],
)
def test_a_task_past_a_limit_is_refused(scan, ring, gsd_m, message):
    with pytest.raises(InputError, match=message):
        scan(polygon(ring), gsd_m=gsd_m)


@pytest.mark.parametrize("text", [json.dumps(polygon(RECTANGLE)), "[" * 9, "{" + "," * 40])
def test_too_many_vertices_are_refused_and_far_too_many_before_parsing(scan, monkeypatch, text):
    monkeypatch.setattr(limits, "MAX_AREA_VERTICES", 4)
    with pytest.raises(InputError, match="limit of 4 vertices"):
        scan(text)
