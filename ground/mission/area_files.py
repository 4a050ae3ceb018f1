"""Reads the polygons of an area from any of its formats. The content shows which, whatever the file is called.

The formats are GeoJSON (a `crs` member may give an EPSG or ESRI code), KML and KMZ, Shapefile, GeoPackage, FlatGeobuf,
WKT (`SRID=32633;` gives a projection), a bounding box, and a .zip or a folder of such files. Several layers or files
are joined, with a notice. A Shapefile needs its .prj unless it is in degrees. KML goes through Python's XML parser,
because GDAL makes a vertex of a mistyped number without an error.
"""

import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

from ground.mission.area_text import WKT_START, Box, add_box, add_kml, add_wkt, find_box
from ground.mission.geojson import add_geojson
from ground.mission.gis_files import GIS_SUFFIXES, SHAPEFILE_PARTS, Layer, add_gis_file, gis_suffix
from ground.mission.outlines import Outlines
from protocol.base.errors import InputError
from protocol.base.limits import MAX_TEXT_FILE_BYTES
from protocol.base.notices import Notice, info
from protocol.base.textfile import read_text

_SUFFIXES = (".geojson", ".kml", ".wkt", *GIS_SUFFIXES)  # What is looked for in a folder or an archive.
_UNKNOWN = (
    "not GeoJSON, KML, KMZ, a Shapefile, a GeoPackage, FlatGeobuf, WKT or a bounding box; "
    "convert it, as with ogr2ogr area.geojson FILE"
)


def box_polygons(sides_deg: tuple[float, float, float, float]) -> Any:
    """As `read_polygons`, for the west, south, east and north that a scenario gives."""
    outlines = Outlines()
    add_box(outlines, Box(*sides_deg))
    return outlines.polygons()


def read_polygons(path: Path, notices: list[Notice]) -> Any:
    """An array of shapely polygons in WGS 84. One that crosses the antimeridian has longitudes that run past 180."""
    reader = _Reader(path, notices)
    try:
        reader.add(path)
        polygons = reader.outlines.polygons()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from error
    if len(reader.layers) > 1:
        notices.append(info("several-layers", path=path, layers=[layer.name for layer in reader.layers]))
    if not all(layer.has_projection for layer in reader.layers):
        notices.append(info("no-projection", path=path))
    if reader.outlines.skipped:
        notices.append(info("no-area", path=path, kinds=dict(reader.outlines.skipped)))
    if reader.outlines.wrapped:
        notices.append(info("antimeridian", path=path))
    return polygons


class _Reader:
    def __init__(self, path: Path, notices: list[Notice]) -> None:
        self._path, self._notices = path, notices
        self.outlines = Outlines()
        self.layers: list[Layer] = []

    def add(self, path: Path) -> None:
        if path.is_dir():
            self._add_all(sorted(entry for entry in path.iterdir() if entry.is_file()))
        elif _head(path).startswith(b"PK\x03\x04"):
            with TemporaryDirectory() as folder:
                self._add_all(_unpacked(path, Path(folder)))
        elif path.suffix.lower() in SHAPEFILE_PARTS[1:] and path.is_file():
            self._add_all(
                [entry for entry in path.parent.iterdir() if entry.name.lower() == f"{path.stem.lower()}.shp"]
            )
        else:
            self._add_file(path)

    def _add_all(self, paths: list[Path]) -> None:
        paths = [path for path in paths if path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")]
        if not paths:
            raise InputError(f"found no file that ends in {', '.join(_SUFFIXES)}")
        for path in paths:
            try:
                self._add_file(path)
            except InputError as error:
                raise InputError(f"{path.name}: {str(error).removeprefix(f'{path}: ')}") from error

    def _add_file(self, path: Path) -> None:
        head, before = _head(path), len(self.outlines)
        if gis_suffix(head):
            self.layers += add_gis_file(self.outlines, path, head)
            return
        if b"\0\0\0\0" in head:  # No text has this, even in UTF-32.
            raise InputError(_UNKNOWN)
        text = read_text(path)
        if box := find_box(text):
            add_box(self.outlines, box)
            self._notices.append(info("bounding-box", path=self._path, **box._asdict()))
        elif re.match(r"\s*[{\[]", text):
            add_geojson(self.outlines, text)
        elif re.match(r"\s*<", text):
            add_kml(self.outlines, text)
        elif WKT_START.search(text):
            add_wkt(self.outlines, text.replace("\xa0", " "))
        else:
            raise InputError(
                f"it starts with {text.strip()[:20]!r}, so it is {_UNKNOWN}" if text.strip() else "it is empty"
            )
        if len(self.outlines) > before:
            self.layers.append(Layer(path.name))


def _head(path: Path) -> bytes:
    """Empty for a pipe, which can be read only once."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(100)


def _unpacked(path: Path, folder: Path) -> list[Path]:
    """Each folder of the archive gets a number, so that no name in it can lead outside."""
    unpacked, folders = [], dict[PurePosixPath, Path]()
    try:
        with zipfile.ZipFile(path) as archive:
            members = [(PurePosixPath(member.filename.replace("\\", "/")), member) for member in archive.infolist()]
            members = [(name, member) for name, member in members if name.suffix.lower() in _SUFFIXES + SHAPEFILE_PARTS]
            if sum(member.file_size for _, member in members) > MAX_TEXT_FILE_BYTES:
                raise InputError(f"unpacked, it is larger than the limit of {MAX_TEXT_FILE_BYTES // 2**20} MiB")
            for name, member in members:
                target = folders.setdefault(name.parent, folder / str(len(folders))) / name.name
                target.parent.mkdir(exist_ok=True)
                target.write_bytes(archive.read(member))
                unpacked.append(target)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"the archive is damaged, cut short or locked ({error})") from error
    return unpacked
