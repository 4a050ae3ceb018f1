"""Opens files with GDAL in such a way that none can make it reach for the network.

Formats that can name further datasets are therefore not read: WMS descriptions, warped VRTs, PCIDSK, ER Mapper, PDS,
ISIS and Zarr. Nor are HDF4, ECW and MrSID, which rasterio's GDAL lacks. A VRT may only place, stack or scale local
files.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from hil.imagery.listing import FORMATS, HEADER_SUFFIXES, ListedFile, folder_entries, local_file
from protocol.base.errors import InputError
from protocol.base.textfile import read_text
from protocol.base.xmlfile import parse_xml

_GDAL_OPTIONS = {
    "GDAL_CACHEMAX": 128 * 2**20,  # The default is 5 % of the machine's memory.
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",  # GDAL would open the files beside a scene with any driver.
    "GDAL_PAM_ENABLED": False,
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": False,  # It would leave an index beside a .tar.gz.
    # Without these two, the rest of a file that was cut short is filled in without an error.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,
    # A second line of defence: no remote file has this name, and curl refuses this proxy before it connects.
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_HTTP_PROXY": "no-network://",
    "GDAL_HTTPS_PROXY": "no-network://",
}
_VRT_DEPTH = 3
# What gdalbuildvrt and gdal_translate write. Warping, pixel functions and the like can name datasets in other ways.
_VRT_KEPT = re.compile(
    r"VRTDataset|VRTRasterBand|MaskBand|GeoTransform|Description|ColorInterp|ColorTable|Entry|NoDataValue|"
    r"(Simple|Complex|Averaged)Source|Source(Filename|Band|Properties)|(Src|Dst)Rect|NODATA|UseMaskBand|"
    r"Scale(Offset|Ratio)|Exponent|(Src|Dst)(Min|Max)|LUT|ColorTableComponent"
)
_VRT_DROPPED = re.compile(
    r"SRS|GCPList|Metadata|Histograms|Overview|OverviewList|OpenOptions|UnitType|Offset|Scale|CategoryNames|"
    r"HideNoDataValue|GDALRasterAttributeTable"
)


@contextmanager
def gdal(**options: object) -> Iterator[None]:
    with rasterio.Env(**_GDAL_OPTIONS | options), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        yield


@contextmanager
def reading(file: ListedFile) -> Iterator[None]:
    """Every call into GDAL about this file goes inside."""
    try:
        with gdal():
            yield
    except (RasterioError, UnicodeError) as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise InputError(f"{file.path}: damaged or cut short ({str(cause).strip()})") from error


def open_dataset(file: ListedFile) -> Any:
    """A rasterio dataset. Never ask it for overviews, which a file may name freely."""
    if file.driver is None:
        raise not_an_image(file)
    if file.is_archived and file.driver in ("VRT", "netCDF", *HEADER_SUFFIXES):
        raise InputError(f"{file.path}: the {file.driver} format is not read inside an archive; unpack it")
    with reading(file):
        if file.driver == "VRT":
            return DatasetReader(_local_vrt(file.path, _VRT_DEPTH), driver=["VRT"])
        if file.driver == "netCDF":
            return _open_netcdf(file)
        if file.driver in HEADER_SUFFIXES:
            return _open_with_header(file, HEADER_SUFFIXES[file.driver])
        return DatasetReader(file.address, driver=[file.driver])


def not_an_image(file: ListedFile) -> InputError:
    return InputError(f"{file.path}: not {FORMATS}; if it is an image, convert it, as with gdal_translate IN OUT.tif")


def _open_with_header(file: ListedFile, header_suffix: str) -> Any:
    """GDAL must look beside this file for its header, so it is shown a folder that holds the two and nothing else."""
    beside = {entry.name.lower(): entry for entry in folder_entries(file.path.parent)}
    names = [f"{name}{header_suffix}".lower() for name in (file.path.name, file.path.stem)]
    with TemporaryDirectory() as folder, gdal(GDAL_DISABLE_READDIR_ON_OPEN=False):
        data, header = Path(folder, f"scene{file.path.suffix.lower()}"), Path(folder, f"scene{header_suffix}")
        data.symlink_to(file.address)
        header.symlink_to(beside.get(names[0], beside.get(names[1], file.path)).absolute())
        drivers = ["ENVI", "EHdr"] if file.driver == "ENVI" else [file.driver]  # Both call their header .hdr.
        return DatasetReader(str(header if file.driver == "RRASTER" else data), driver=drivers)


def _open_netcdf(file: ListedFile) -> Any:
    address = f'NETCDF:"{file.address}"' + (f":{file.variable}" if file.variable else "")
    dataset = DatasetReader(address, driver=["netCDF"])
    if not dataset.transform.is_identity or "NC_GLOBAL#GDAL" in dataset.tags():
        return dataset
    dataset.close()
    with gdal(GDAL_NETCDF_BOTTOMUP=False):  # Without coordinates GDAL would turn the rows upside down.
        return DatasetReader(address, driver=["netCDF"])


def _local_vrt(path: Path, depth: int) -> str:
    """The VRT again, with each source bound to a local file and to the driver that its content shows."""
    text = read_text(path)
    try:
        root = parse_xml(text)
        for element in root.iter():
            element[:] = [child for child in element if not _VRT_DROPPED.fullmatch(child.tag)]
            kinds = [value for key, value in element.attrib.items() if key.lower() == "subclass"]
            if not _VRT_KEPT.fullmatch(element.tag) or set(kinds) - {"VRTSourcedRasterBand"}:
                raise InputError(
                    f"only a VRT that places and stacks local files is read, and this one has "
                    f"{[*kinds, element.tag][0]}; if you trust it, convert it, as with gdal_translate IN OUT.tif"
                )
            # GDAL takes an attribute in place of a child element of the same name.
            element.attrib = {key: value for key, value in element.attrib.items() if _is_vrt_attribute(key)}
        for source in root.iter("SourceFilename"):
            name = (source.text or "").strip()
            source.text = _local_source(path.parent / name, name, depth)
            source.attrib, source[:] = {"relativeToVRT": "0"}, []
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return ElementTree.tostring(root, "unicode")


def _is_vrt_attribute(name: str) -> bool:
    return bool(re.fullmatch(r"(?i)(raster|block)[XY]Size|dataType|band|[xy](Off|Size)|resampling|c[1-4]", name))


def _local_source(path: Path, name: str, depth: int) -> str:
    if name.startswith("/vsi") or "://" in name or "?" in str(path.absolute()):
        raise InputError(f"its source {name[:200]} is not a plain local file, and no network address is opened")
    file = local_file(path)
    if file.driver == "VRT" and depth > 1:
        return _local_vrt(path, depth - 1)
    if file.driver in (None, "VRT", "netCDF", *HEADER_SUFFIXES):
        raise InputError(f"its source {path} is not read through a VRT; convert it, as with gdal_translate IN OUT.tif")
    return f"vrt://{file.address}?if={file.driver}&oo=OVERVIEW_LEVEL=NONE"
