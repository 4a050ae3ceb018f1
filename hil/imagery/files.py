"""Whole images, to and from files."""

from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
from rasterio.enums import ColorInterp
from rasterio.io import MemoryFile
from rasterio.windows import Window

from hil.imagery.datasets import gdal, open_dataset, reading
from hil.imagery.products import SceneFiles, search
from hil.imagery.raster import Pixels
from hil.imagery.scene import as_pixels, empty_shares, open_scene
from protocol.base.errors import InputError
from protocol.base.limits import MAX_IMAGE_SAMPLES
from protocol.base.notices import Notice, info, warning
from protocol.base.textfile import write_bytes
from protocol.plan import Camera

_PNG_BANDS = (1, 3)  # A second or a fourth band would be transparency.


def read_image(path: Path, bits: int | None = None, notices: list[Notice] | None = None) -> tuple[Pixels, int]:
    """The pixels of a file or a product, shaped (rows, columns, bands), and their depth.

    The depth is `bits`, or else the least that the values need, from 8. The type is uint8 if the file's is, else
    uint16. `notices` receives what was chosen and changed.
    """
    notices = [] if notices is None else notices
    with open_scene(_only_scene(path, notices)) as scene:
        if scene.rows * scene.columns * scene.bands > MAX_IMAGE_SAMPLES:
            raise InputError(
                f"{scene.name}: more than {MAX_IMAGE_SAMPLES} samples, the limit for an image read whole; "
                "cut a part out, as with gdal_translate -srcwin"
            )
        planes = scene.read(Window(0, 0, scene.columns, scene.rows))
        scene.survey([planes])
        samples = scene.scaled(planes)
        needed = max(8, scene.bits)
        notices += scene.notices()
        if bits is None and needed < scene.stated_bits:
            notices.append(info("depth-from-values", scene=scene.name, bits=needed))
        elif bits is not None and needed < bits:
            notices.append(warning("depth-overstated", scene=scene.name, bits=needed, asked_bits=bits))
        if share := sum(empty_shares(planes)):
            notices.append(warning("empty-pixels", scene=scene.name, share=share))
    pixels = as_pixels(samples, max(bits or 0, needed))
    return np.ascontiguousarray(pixels), bits or needed


def read_mask(path: Path) -> Pixels:
    """A mask's values, shaped (rows, columns). A palette of greys gives its greys, and any other its indices.

    Bands that differ are refused, since any of them could be the one that marks cloud.
    """
    delivery = search(path)
    for file in (*delivery.images, *delivery.auxiliary):
        with closing(open_dataset(file)) as dataset, reading(file):
            if dataset.height * dataset.width > MAX_IMAGE_SAMPLES:
                raise InputError(f"{path}: more than {MAX_IMAGE_SAMPLES} pixels, the limit for a mask")
            classes: Pixels = dataset.read(1)
            others = (band for band in dataset.indexes[1:] if dataset.colorinterp[band - 1] != ColorInterp.alpha)
            if any(not np.array_equal(dataset.read(band), classes) for band in others):
                raise InputError(
                    f"{path}: its bands differ, and a mask has one; keep the band that marks cloud, as with "
                    "gdal_translate -b N IN OUT.tif"
                )
            if dataset.colorinterp[0] == ColorInterp.palette:
                palette = np.array(list(dataset.colormap(1).values()), np.uint8)[:, :3]
                if (palette == palette[:, :1]).all():  # An editor may put white before black.
                    classes = palette[:, 0].take(classes, mode="clip")
            return classes
    raise delivery.errors[0] if delivery.errors else InputError(f"{path}: it holds no image")


def _only_scene(path: Path, notices: list[Notice]) -> SceneFiles:
    delivery = search(path)
    scenes = [forms[0] for forms in islice(delivery.scenes(None), 2)]
    if not scenes:
        raise delivery.errors[0] if delivery.errors else InputError(f"{path}: it holds no image")
    if len(scenes) > 1:
        raise InputError(f"{path}: it holds several scenes, such as {scenes[0].name} and {scenes[1].name}; name one")
    notices += [*delivery.notices(), *(info("scene-skipped", reason=str(error)) for error in delivery.errors)]
    return scenes[0]


def suffix_for(camera: Camera) -> str:
    return ".png" if camera.bands in _PNG_BANDS else ".tif"


def write_image(path: Path, pixels: Pixels) -> None:
    """Writes uint8 or uint16 pixels, shaped (rows, columns, bands), as the PNG or TIFF that the suffix names."""
    if pixels.ndim != 3 or pixels.dtype.kind != "u" or pixels.dtype.itemsize > 2:
        raise InputError(f"{path}: pixels must be uint8 or uint16, shaped (rows, columns, bands)")
    rows, columns, bands = pixels.shape
    suffix = path.suffix.lower()
    if suffix == ".png" and bands in _PNG_BANDS:
        options = {"driver": "PNG", "zlevel": 1}
    elif suffix in (".tif", ".tiff"):
        photometric = "RGB" if bands == 3 else "MINISBLACK"
        options = {"driver": "GTiff", "compress": "deflate", "zlevel": 1, "predictor": 2, "photometric": photometric}
    else:
        suffixes = ".png or .tif" if bands in _PNG_BANDS else ".tif"
        raise InputError(f"{path}: an image of {bands} bands is written as {suffixes}")
    # Encoded in memory, because GDAL can close a file on a full disk without raising.
    with gdal(), MemoryFile() as memory:
        with memory.open(width=columns, height=rows, count=bands, dtype=pixels.dtype.name, **options) as dataset:
            dataset.write(np.moveaxis(pixels, -1, 0).astype(pixels.dtype.name, copy=False))
        data = memory.read()
    write_bytes(path, data)
