"""One raster file, read a window at a time so that its size does not matter.

Of a TIFF with several pages, the first is used. Of NetCDF and HDF5, the largest cube is used, and its shortest
dimension is taken for the bands unless the first one's name shows otherwise; without a cube, the two-dimensional
variables are the bands. Palette, CMYK and YCbCr become RGB, without a colour profile.

A band that is marked as alpha is a mask if most of what it shows is opaque, and always in PNG and WebP. Otherwise it is
data, since near infrared is often marked so.
"""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import MaskFlags
from rasterio.windows import Window

from hil.imagery.datasets import open_dataset, reading
from hil.imagery.georeference import Georeference, georeference_of
from hil.imagery.listing import ListedFile
from protocol.base.errors import InputError
from protocol.base.limits import MAX_BANDS, MAX_IMAGE_SAMPLES
from protocol.base.notices import Notice, info

Pixels = NDArray[Any]
Planes = np.ma.MaskedArray[Any, Any]  # Shaped (bands, rows, columns). Samples that hold no data are masked.

_SURVEY_SAMPLES = 2**25
_SURVEY_SIDE_PX = 1024
_FILL_VALUES = (-9999, -28672, -32767, -32768)  # What providers write for nodata, often without saying so.
_HUGE = 1e30  # Likewise, the ends of a float's range.
_JP2_COLOUR_SPACES = {12: "CMYK", 18: "YCbCr"}
_RGB = {1: "red", 2: "green", 3: "blue"}


class Raster:
    """`roles` lists the bands that hold data, from 1, with what each shows. Palettes, CMYK and YCbCr become RGB."""

    def __init__(self, file: ListedFile) -> None:
        self.file = file
        self.notices: list[Notice] = []
        with ExitStack() as stack:
            self._dataset = stack.enter_context(closing(open_dataset(file)))
            self._mask = None
            if file.mask:
                mask_file = replace(file, address=file.mask, driver="GTiff")
                self._mask = stack.enter_context(closing(open_dataset(mask_file)))
            with reading(file):
                self._describe(self._dataset)
                self._check_limits(self._dataset)
            self._find_transparency()
            self.close = stack.pop_all().close

    def _describe(self, dataset: Any) -> None:
        file = self.file
        if not dataset.count:
            raise InputError(f"{file.path}: it holds no image, or several; export one, as with gdal_translate")
        self._band_axis = _band_axis(dataset) if file.driver == "netCDF" else 0
        shape = [dataset.count, dataset.height, dataset.width]
        count, (self.rows, self.columns) = shape.pop(self._band_axis), shape
        if file.driver == "netCDF" and count > 1 and dataset.transform.is_identity:
            self.notices.append(info("cube-axes", scene=file.path, bands=count, rows=self.rows, columns=self.columns))
        if file.driver == "GTiff" and len(dataset.subdatasets) > 1:
            self.notices.append(info("first-page", scene=file.path, pages=len(dataset.subdatasets)))
        self.dtype = np.result_type(*{name.replace("complex_int16", "complex64") for name in dataset.dtypes})
        self.roles = dict(enumerate([""] * count if self._band_axis else _roles(dataset), 1))
        self._nodata = [dataset.nodata] * count if self._band_axis else dataset.nodatavals
        stated_bits = dataset.tags(1, "IMAGE_STRUCTURE").get("NBITS")
        self._top = 2 ** int(stated_bits or 8 * self.dtype.itemsize) - 1
        self._alpha: int | None = None
        self._has_mask = dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]
        self._palette = _palette(dataset.colormap(1), self.dtype) if self.roles[1] == "palette" else None
        self._colour_space = _colour_space(file, dataset, list(self.roles.values()))
        if self._palette is not None:
            grey = (self._palette[:, :3] == self._palette[:, :1]).all()
            self._alpha = next((band for band, role in self.roles.items() if role == "alpha"), None)
            self.roles, self.dtype, stated_bits = {1: "gray"} if grey else dict(_RGB), np.dtype("u1"), None
        elif self._colour_space:
            self._alpha = count if count > (4 if self._colour_space == "CMYK" else 3) else None
            self.roles = dict(_RGB)
            self.notices.append(info("colours-converted", scene=file.path, space=self._colour_space))
        # None where the type does not bound the samples to 0..65535.
        self.stated_bits: int | None = None
        if self.dtype.kind == "u" and self.dtype.itemsize <= 2:
            self.stated_bits = int(stated_bits or 8 * self.dtype.itemsize)

    def _check_limits(self, dataset: Any) -> None:
        path = self.file.path
        if self.dtype.kind == "c":
            raise InputError(f"{path}: its samples are complex numbers, not a camera's")
        rows, columns = dataset.block_shapes[0]
        if rows * columns * min(dataset.count, MAX_BANDS) > MAX_IMAGE_SAMPLES:
            raise InputError(
                f"{path}: stored in blocks of {columns} x {rows} pixels, which is past the limit of "
                f"{MAX_IMAGE_SAMPLES} samples; tile it, as with gdal_translate -co TILED=YES"
            )
        if self._mask is not None and self._mask.shape != dataset.shape:
            raise InputError(f"{path}: the .msk file beside it has another size; remove it if it is an old one")
        # GDAL and libnetcdf read zeros past the end of these files, where other formats raise an error.
        header = dataset.tags(ns="ENVI")
        is_bare = dataset.driver == "ENVI" and header.get("file_compression", "0") == "0"
        if is_bare or self.file.head.startswith(b"CDF"):
            offset = header.get("header_offset", "")
            needed = math.prod((*dataset.shape, dataset.count, self.dtype.itemsize))
            needed += int(offset) if offset.isdecimal() else 0
            if self.file.size < needed:
                raise InputError(
                    f"{path}: damaged or cut short (its samples take {needed:,} bytes of {self.file.size:,})"
                )

    def _find_transparency(self) -> None:
        """Most writers mark a fourth band as alpha unless told otherwise, though it is often near infrared."""
        for band in [band for band, role in self.roles.items() if role == "alpha" and band > 1]:
            opaque = shown = 0
            for window in self.survey(1):
                with reading(self.file):
                    values = self._dataset.read(band, window=window)
                shown += np.count_nonzero(values)
                opaque += np.count_nonzero(values == max(values.max(), 1))
            is_picture = opaque < shown / 2
            if is_picture and self.file.driver not in ("PNG", "WEBP"):  # In these, alpha is never a mere default.
                self.roles[band] = "nir"
                self.notices.append(info("alpha-is-data", scene=self.file.path, band=band))
                continue
            if is_picture:
                self.notices.append(info("alpha-dropped", scene=self.file.path, band=band))
            self._alpha = band
            del self.roles[band]

    def georeference(self) -> Georeference | None:
        with reading(self.file):
            return None if self._band_axis else georeference_of(self.file, self._dataset)

    def survey(self, bands: int) -> Iterator[Any]:
        """Windows that cover a small raster whole, and are spread evenly over a large one."""
        side = min(_SURVEY_SIDE_PX, math.isqrt(_SURVEY_SAMPLES // (8 * bands)))
        tops, lefts = range(0, self.rows, side), range(0, self.columns, side)
        is_small = self.rows * self.columns * bands <= _SURVEY_SAMPLES
        for top in tops if is_small else _spread(tops, 4):
            for left in lefts if is_small else _spread(lefts, 4):
                yield Window(left, top, min(side, self.columns - left), min(side, self.rows - top))

    def read(self, bands: list[int], window: Any) -> Planes:
        with reading(self.file):
            planes, missing = self._colours(bands, window)
            for shown in self._masks(window):
                missing = missing | (shown == 0)
        return np.ma.MaskedArray(planes, np.broadcast_to(missing, planes.shape) if np.any(missing) else np.ma.nomask)

    def _colours(self, bands: list[int], window: Any) -> tuple[Pixels, Any]:
        if self._palette is not None:
            colours = np.moveaxis(self._palette[self._dataset.read(1, window=window)], -1, 0)
            return colours[[band - 1 for band in bands]], colours[3] == 0
        stored = bands if not self._colour_space else [1, 2, 3, 4] if self._colour_space == "CMYK" else [1, 2, 3]
        planes = self._stored(stored, window)
        missing = self._missing(planes, stored)
        if self._colour_space:
            rgb = _as_rgb(planes, self._colour_space, self._top)
            return rgb[[band - 1 for band in bands]], np.all(missing, axis=0) if np.ndim(missing) else False
        return planes, missing

    def _stored(self, bands: list[int], window: Any) -> Pixels:
        dataset = self._dataset
        if self._band_axis:  # Then GDAL's bands are the image's rows.
            rows = list(range(window.row_off + 1, window.row_off + window.height + 1))
            spans = (0, max(bands)), (window.col_off, window.col_off + window.width)
            cube = dataset.read(rows, window=spans if self._band_axis == 1 else spans[::-1])
            return np.moveaxis(cube, self._band_axis, 0)[[band - 1 for band in bands]]  # type: ignore[no-any-return]
        if len(set(dataset.dtypes)) > 1:
            return np.array([dataset.read(band, window=window) for band in bands], self.dtype)
        return dataset.read(bands, window=window)  # type: ignore[no-any-return]

    def _missing(self, planes: Pixels, bands: list[int]) -> Any:
        markers = [self._nodata[band - 1] for band in bands]
        if self.dtype.kind == "u" and set(markers) == {None}:
            return False
        missing = ~(np.abs(planes) < _HUGE) if self.dtype.kind == "f" else np.zeros(planes.shape, bool)
        for plane, plane_missing, marker in zip(planes, missing, markers, strict=True):
            for value in [marker] if marker is not None else _FILL_VALUES if self.dtype.kind != "u" else []:
                plane_missing |= plane == value
        return missing

    def _masks(self, window: Any) -> Iterator[Pixels]:
        """Each is 0 where a pixel holds no data."""
        if self._alpha:
            yield self._dataset.read(self._alpha, window=window)
        if self._has_mask:
            yield self._dataset.read_masks(1, window=window)
        if self._mask is not None:
            yield self._mask.read(1, window=window)


def _spread(starts: range, count: int) -> list[int]:
    return sorted({starts[(2 * index + 1) * len(starts) // (2 * count)] for index in range(count)})


def _band_axis(dataset: Any) -> int:
    """GDAL takes the first of a cube's three dimensions for its bands, but providers put them anywhere."""
    first = dataset.tags().get("NETCDF_DIM_EXTRA", "").lower()
    if dataset.count == 1 or re.search(r"band|wave|wl|channel|spectr|time", first):
        return 0
    if re.search(r"^\{(y|lat.*|.*(row|line|track).*)\}$", first):
        return 2
    return int(np.argmin([dataset.count, dataset.height, dataset.width])) if dataset.transform.is_identity else 0


def _roles(dataset: Any) -> list[str]:
    """The bands' own names are trusted over their colour tags, which are often a writer's default."""
    names = [
        re.sub(r"[^a-z]", "", (name or "").lower()).replace("nearinfrared", "nir") for name in dataset.descriptions
    ]
    tags = [tag.name for tag in dataset.colorinterp]
    if set(_RGB.values()) <= set(names):
        return [name or ("alpha" if tag == "alpha" else "") for name, tag in zip(names, tags, strict=True)]
    return tags


def _colour_space(file: ListedFile, dataset: Any, roles: list[str]) -> str | None:
    """CMYK or YCbCr, where GDAL hands such samples over as they are. It converts JPEG and 8-bit TIFF itself."""
    if roles[:4] == ["cyan", "magenta", "yellow", "black"]:
        return "CMYK"
    if roles[:3] == ["Y", "Cb", "Cr"]:
        return "YCbCr"
    box = re.search(rb"colr\x01..\x00\x00\x00(.)", file.head, re.DOTALL) if file.driver == "JP2OpenJPEG" else None
    space = _JP2_COLOUR_SPACES.get(box[1][0]) if box else None
    # GDAL converts a JPEG 2000 file's YCbCr only where the colour is at half the resolution.
    size = re.search(rb"\xff\x4f\xff\x51.{42}(..)", file.head, re.DOTALL)
    if space == "YCbCr" and size and size[1] != b"\x01\x01":
        return None
    return space if space and dataset.count >= (4 if space == "CMYK" else 3) else None


def _as_rgb(planes: Pixels, space: str, top: int) -> Pixels:
    values = planes.astype(np.float32)
    if space == "CMYK":
        rgb = (top - values[:3]) * (1 - values[3] / top)
    else:  # ITU-R BT.601 over the full range, as JPEG and sYCC use it.
        luma, blue, red = values[0], values[1] - (top + 1) / 2, values[2] - (top + 1) / 2
        rgb = np.array([luma + 1.402 * red, luma - 0.344136 * blue - 0.714136 * red, luma + 1.772 * blue])
    converted: Pixels = np.rint(rgb).clip(0, top).astype(planes.dtype)
    return converted


def _palette(colours: dict[int, tuple[int, ...]], index_type: np.dtype[Any]) -> Pixels:
    table = np.zeros((2 ** (8 * min(index_type.itemsize, 2)), 4), np.uint8)
    table[list(colours)] = list(colours.values())
    return table
