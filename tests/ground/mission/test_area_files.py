import json
import shutil
import zipfile

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely

from ground.mission import lay_out
from ground.mission.area_files import read_polygons
from ground.mission.wording import word
from ground.scenario import scenario_from_dict
from protocol.base.errors import InputError
from tests.ground.mission.element_files import CASES
from tests.ground.mission.scans import frame_widths
from tests.listener import listening

SHELL = [(12.4, 44.1), (12.4, 44.13), (12.43, 44.14), (12.45, 44.11)]
ISLAND = shapely.Polygon(SHELL, [[(12.41, 44.11), (12.43, 44.11), (12.42, 44.13)]])
ISLET = shapely.box(12.5, 44.1, 12.51, 44.11)
AREA = shapely.MultiPolygon([ISLAND, ISLET])
KML = (CASES / "survey.kml").read_text()


def is_area(path, expected=AREA, notices=None):
    found = shapely.union_all(read_polygons(path, [] if notices is None else notices))
    return found.symmetric_difference(expected).area < 1e-3 * expected.area


def written(path, driver, shapes=(ISLAND, ISLET), crs="EPSG:4326", **options):
    """By GDAL, as a GIS would."""
    move = pyproj.Transformer.from_crs(4326, crs or 4326, always_xy=True).transform
    moved = shapely.transform(np.array(shapes), lambda points: np.column_stack(move(*points.T)))
    kind = shapes[0].geom_type
    pyogrio.raw.write(str(path), shapely.to_wkb(moved), [], [], driver=driver, geometry_type=kind, crs=crs, **options)
    return path


def saved(folder, text, encoding="utf-8"):
    (folder / "area.txt").write_bytes(text.encode(encoding))
    return folder / "area.txt"


@pytest.mark.parametrize("name", ["plain.geojson", "script-output.geojson", "survey.kml", "survey.shp", "survey.dbf"])
def test_the_survey_takes_31_images_in_each_format(name):
    notices = []
    assert (sum(frame_widths(CASES / name, 180, notices)), notices) == (31, [])


@pytest.mark.parametrize(
    ("name", "driver", "crs"),
    [
        *(("a.shp", "ESRI Shapefile", f"EPSG:{code}") for code in (4326, 32633, 3857, 3035, 3004, 4230)),
        ("a.shp", "ESRI Shapefile", "+proj=tmerc +lon_0=12 +lat_0=44 +datum=WGS84 +units=us-ft"),
        ("a.gpkg", "GPKG", "EPSG:4326"),
        ("a.gpkg", "GPKG", "EPSG:3035"),
        ("a.fgb", "FlatGeobuf", "EPSG:32633"),
        ("a.kml", "KML", "EPSG:4326"),
        ("a.geojsons", "GeoJSONSeq", "EPSG:4326"),
        ("a.geojsonl", "GeoJSONSeq", "EPSG:4326"),
    ],
)
def test_what_a_gis_writes_is_read_in_any_projection(tmp_path, name, driver, crs):
    assert is_area(written(tmp_path / name, driver, crs=crs))


def test_a_kmz_gives_the_polygons_of_all_its_documents(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.kmz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(written(tmp_path / "a.kml", "KML", [ISLAND]), "doc.kml")
        archive.write(written(tmp_path / "b.kml", "KML", [ISLET]), "layers/islet.kml")
        archive.writestr("files/icon.png", b"\x89PNG")
    assert is_area(tmp_path / "a.kmz")


def test_a_shapefile_is_read_zipped_from_a_folder_in_capitals_and_without_its_index(tmp_path):
    folder = tmp_path / "order" / "Área 1"
    folder.mkdir(parents=True)
    written(folder / "a.shp", "ESRI Shapefile", crs="EPSG:32633")
    (folder / "._a.shp").write_bytes(b"\0\5\26\7")  # What macOS adds.
    assert is_area(tmp_path / shutil.make_archive(tmp_path / "a", "zip", tmp_path / "order"))
    assert is_area(folder)
    (folder / "a.shx").unlink()
    for path in folder.iterdir():
        path.rename(path.with_name(path.name.upper()))
    before = set(folder.iterdir())
    assert is_area(folder / "A.SHP")
    assert set(folder.iterdir()) == before


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize(("name", "driver"), [("a.shp", "ESRI Shapefile"), ("a.gpkg", "GPKG")])
def test_degrees_without_a_projection_get_a_notice(tmp_path, name, driver):
    notices = []
    assert is_area(written(tmp_path / name, driver, crs=None), notices=notices)
    assert [notice.code for notice in notices] == ["no-projection"]


def test_a_projected_shapefile_without_its_prj_or_cut_short_is_refused(tmp_path):
    path = written(tmp_path / "a.shp", "ESRI Shapefile", crs="EPSG:32633")
    (tmp_path / "a.prj").unlink()
    with pytest.raises(InputError, match="look projected"):
        read_polygons(path, [])
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="cut short"):
        read_polygons(path, [])


def test_a_geopackages_layers_are_joined_and_named(tmp_path):
    notices, path = [], tmp_path / "a.gpkg"
    written(path, "GPKG", [ISLAND], layer="island")
    written(path, "GPKG", [ISLET], "EPSG:32633", layer="islet")
    written(path, "GPKG", [shapely.Point(0, 0)], layer="harbour")
    assert is_area(path, notices=notices)
    assert [word(notice).split(": ")[-1] for notice in notices] == ["island, islet", "1 Point"]
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_polygons(path, [])


def in_utm(shape):
    move = pyproj.Transformer.from_crs(4326, 32633, always_xy=True).transform
    return shapely.transform(shape, lambda points: np.column_stack(move(*points.T)))


@pytest.mark.parametrize(
    "text",
    [
        AREA.wkt,
        shapely.force_3d(AREA, 12).wkt.lower().replace(", ", ",\n  "),
        f"{ISLAND.wkt}\nPOINT (0 0)\n{ISLET.wkt}\n",
        f'WKT,name\n"{ISLAND.wkt}",Isola\n"{ISLET.wkt}",Scoglio\n',
        f"SRID=32633;{in_utm(AREA).wkt}",
        shapely.GeometryCollection([AREA]).wkt,
        f"[{shapely.to_geojson(ISLAND)}, {shapely.to_geojson(ISLET)}]",
        json.dumps({"features": [{"geometry": AREA.__geo_interface__}]}),
    ],
    ids=lambda text: text[:20],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_wkt_and_loose_json_are_read(tmp_path, text, encoding):
    assert is_area(saved(tmp_path, text, encoding))


@pytest.mark.parametrize(
    "text",
    [
        "12.5,44.1,12.51,44.11",
        "12.5 44.1\n12.51 44.11\n",
        "12,5;44,1;12,51;44,11",
        "[12.5, 44.1, 12.51, 44.11]",
        '{"bbox": [12.5, 44.1, 12.51, 44.11]}',
        '{"north": 44.11, "south": 44.1, "east": 12.51, "west": 12.5}',
        "# 2026\nmin_lon,max_lon,min_lat,max_lat\n12.5,12.51,44.1,44.11\n",
        "Survey 2\n\nid;MINX;MINY;MAXX;MAXY;AREA\n7;12,5;44,1;12,51;44,11;0,1\n",
        "BOX(12.5 44.1,12.51 44.11)",
    ],
)
def test_a_bounding_box_is_read_and_its_reading_is_stated(tmp_path, text):
    notices = []
    assert is_area(saved(tmp_path, text), ISLET, notices)
    assert "from longitude 12.5 to 12.51 and from latitude 44.1 to 44.11" in word(notices[0])


def test_a_scenario_may_give_the_box_itself(tmp_path):
    def widths(area):
        return lay_out(scenario_from_dict({"task": {"area": area}}, tmp_path)).widths

    assert widths([12.4, 44.1, 12.45, 44.14]) == widths(saved(tmp_path, "12.4 44.1 12.45 44.14").name) == (5,) * 9
    with pytest.raises(InputError, match=r"task.area: must be a path in quotes, or \[west, south"):
        widths([12.4, 44.1, 12.45])
    with pytest.raises(InputError, match="is not a bounding box"):
        widths([12.4, 44.14, 12.45, 44.1])


def test_a_bounding_box_may_cross_the_antimeridian(tmp_path):
    assert is_area(saved(tmp_path, "179.9, -17, -179.8, -16.9"), shapely.box(179.9, -17, 180.2, -16.9))


@pytest.mark.parametrize(
    "text",
    [
        "\n\n" + KML.replace(",", ", "),
        KML.replace(",0 ", "\n\t").replace("opengis.net/kml/2.2", "earth.google.com/kml/2.1"),
        KML.replace("<Document>", '<Document xsi:schemaLocation="none"><gx:Tour/>'),
        KML.replace("<Polygon><outerBoundaryIs>", "").replace("</outerBoundaryIs></Polygon>", ""),
    ],
    ids=["spaces", "no heights", "undeclared prefixes", "a ring alone"],
)
def test_kml_is_read_as_google_earth_reads_it(tmp_path, text):
    assert is_area(saved(tmp_path, text), shapely.Polygon(SHELL))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (KML.replace("44.14", "44.l4"), "polygon 1: expected longitude,latitude .* '12.43,44.l4,0'"),
        (KML.replace("12.4,44.13,0", "12,4,44,13,0"), "polygon 1: expected"),
        (KML.replace("outerBoundaryIs", "innerBoundaryIs"), "one outerBoundaryIs"),
        ("<gpx/>", "<gpx> is not KML; convert"),
        ("POLYGON ((0 0, 1 0, 1 1", "line 1: a bracket is not closed"),
        ("\nPOLYGON ((0 0, 1 x, 1 1, 0 0))", "line 2: not valid WKT"),
        ("POLYGON ((0 0, 1 inf, 1 1, 0 0))", "finite numbers"),
        ("GEOMETRYCOLLECTION (" * 99, "nested deeper"),
        ("LINESTRING (0 0, 1 1)", "only 1 LineString"),
        ("12.51, 44.1, 12.5, 44.11", "is not a bounding box, which is west, south"),
        ("[[44.1, 12.5], [44.11, 12.51]]", "not a GeoJSON object"),
        ('{"rings": [], "spatialReference": {"wkid": 4326}}', "Esri's JSON"),
        ("\1\0\0\0\0\0\7", "not GeoJSON, KML, .* convert it"),
        ("", "it is empty"),
        ("west,south,east,north\n12.5,,12.51,44.11", "needs one number each"),
        ("west,south,east,north\n1,2,3,4\n5,6,7,8", "needs one number each"),
        (f"{ISLAND.wkt}\n{ISLET.wkt.replace('GON', 'GN')}", "line 2: these coordinates follow no type"),
    ],
    ids=lambda value: value[-20:].replace("\0", ""),
)
def test_a_bad_file_is_refused_with_the_place_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"area.txt: .*{message}"):
        read_polygons(saved(tmp_path, text), [])


def test_no_file_makes_a_connection(tmp_path):
    """Every address is that of the test's own listener."""
    with listening() as (url, connections):
        link = f"<NetworkLink><Link><href>{url}/more.kml</href></Link></NetworkLink>"
        with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
            archive.writestr("../doc.kml", KML.replace("<Document>", f"<Document>{link}"))
        notices = []
        assert is_area(tmp_path / "a.kmz", shapely.Polygon(SHELL), notices)
        assert word(notices[0]).endswith("1 NetworkLink")
        source = f"<SrcDataSource>/vsicurl/{url}/a.shp</SrcDataSource>"
        linked_crs = {"crs": {"type": "link", "properties": {"href": url}}}
        for text in (
            json.dumps(ISLET.__geo_interface__ | linked_crs),
            KML.replace("<kml", f'<!DOCTYPE kml [<!ENTITY e SYSTEM "{url}/e">]><kml').replace("Survey", "&e;"),
            f"<OGRWFSDataSource><URL>{url}/wfs</URL></OGRWFSDataSource>",
            f'<OGRVRTDataSource><OGRVRTLayer name="a">{source}</OGRVRTLayer></OGRVRTDataSource>',
        ):
            for name in ("a.kml", "a.shp", "a.gpkg"):
                (tmp_path / name).write_text(text)
                with pytest.raises(InputError):
                    read_polygons(tmp_path / name, [])
        assert connections() == 0
        with pytest.raises(RuntimeError):
            pyogrio.raw.read(str(tmp_path / "a.kml"))
        assert connections() > 0  # So GDAL by itself would have connected.
