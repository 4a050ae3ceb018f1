"""One scene: the chosen bands of its files, as the whole numbers that a camera gives.

A scene's depth is the number of bits that its highest value needs, from 8, whatever type the file stores. Each bit too
many would add 6 dB to the PSNR, and raise the ratio. In a scene of over 33 million samples, the depth and the scaling
come from 16 windows spread over it.

A pixel is empty if a nodata value, a mask band, a .msk file or transparency says so, or if it holds NaN or a usual fill
value such as -9999.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import astuple
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from hil.imagery.georeference import Georeference
from hil.imagery.names import COLOUR_ORDER, is_auxiliary
from hil.imagery.products import SceneFiles
from hil.imagery.raster import Pixels, Planes, Raster
from hil.imagery.scaling import Scaling, choose_scaling
from protocol.base.notices import Notice, info, warning

_KEPT_VALUES = 2**16  # Of each window that is surveyed.
_MASK_VALUES = 8  # A band with no more distinct values than this holds classes or flags.
_MASK_PIXELS = 1024
_NOTABLE_BLACK = 0.005  # A few black pixels at an image's edge are scenery.
_OUTLIER_BITS = 3


class _Band(NamedTuple):
    raster: Raster
    number: int
    label: str
    role: str


class Scene:
    """Reading it also tallies what was seen, so `bits` and `notices` hold for all that has been read so far."""

    def __init__(self, files: SceneFiles, rasters: list[Raster], wanted_bands: int | None) -> None:
        self.name, self._files = files.name, files
        self._all = [
            _Band(
                raster, index, part.label if len(rasters) > 1 else str(index), part.role if len(rasters) > 1 else role
            )
            for part, raster in zip(files.parts, rasters, strict=True)
            for index, role in raster.roles.items()
        ]
        self._bands = _chosen(self._all, wanted_bands, reorder=len(rasters) > 1)
        self._rasters = list(dict.fromkeys(band.raster for band in self._bands))
        self.rows, self.columns, self.bands = rasters[0].rows, rasters[0].columns, len(self._bands)
        self.paths = tuple(dict.fromkeys(raster.file.path for raster in self._rasters))
        self.sample_bytes = max(raster.dtype.itemsize for raster in self._rasters)
        self.stated_bits = max(raster.stated_bits or 16 for raster in self._rasters)
        self.scaling = Scaling()
        self._values: Pixels = np.zeros(0, np.uint8)
        self._highest = self._clipped = self._samples = 0

    def read(self, window: Any) -> Planes:
        """The values as they are stored."""
        parts = [
            raster.read([band.number for band in bands], window)
            for raster, bands in groupby(self._bands, lambda band: band.raster)
        ]
        planes: Planes = parts[0] if len(parts) == 1 else np.ma.concatenate(parts)  # type: ignore[no-untyped-call]
        return planes

    def georeference(self) -> Georeference | None:
        return self._rasters[0].georeference()

    def survey(self, windows: Iterable[Planes] | None = None) -> None:
        """Sets the scaling and the depth from all over the scene, so that a dark corner does not pass for the whole."""
        if windows is None:
            if self.sample_bytes == 1 and self.stated_bits <= 8 and self.bands > 1:
                return
            windows = map(self.read, self._rasters[0].survey(self.bands))
        kept = []
        for planes in windows:
            values = planes.compressed()
            if step := values.size // _KEPT_VALUES:
                values = np.append(values[:: step | 1], [values.min(), values.max()])
            kept.append(values)
        values = np.concatenate(kept)
        self.scaling = choose_scaling(values)
        self._values = self.scaling.apply(np.ma.MaskedArray(values[None]))[0].data[0]
        self._highest = int(self._values.max(initial=0))

    def scaled(self, planes: Planes) -> Planes:
        samples, clipped = self.scaling.apply(planes)
        self._highest = max(self._highest, int(samples.filled(0).max()))
        self._clipped += clipped
        self._samples += planes.size
        return samples

    @property
    def bits(self) -> int:
        """The least depth that holds the values. A dark scene counts as 8 bits unless its file states fewer."""
        return max(min(8, self.stated_bits), self._highest.bit_length())

    @property
    def looks_like_a_mask(self) -> bool:
        if len(self._files.parts) == 1 and is_auxiliary(self.name.stem):
            return True
        if self.bands > 1 or self._values.size < _MASK_PIXELS or not self._values.any():
            return False
        return len(np.unique(self._values)) <= _MASK_VALUES

    def notices(self) -> Iterator[Notice]:
        """What was chosen and changed on the way from the files."""
        scene, files, labels = self.name, self._files, [band.label for band in self._bands]
        if len(files.parts) > 1:
            unused = [*(band.label for band in self._all if band not in self._bands), *files.unused]
            yield info("bands-stacked", scene=scene, bands=labels, unused=unused)
        else:
            if files.parts[0].label:
                yield info("variable-chosen", scene=scene, variable=files.parts[0].label, unused=files.unused)
            if self.bands < len(self._all):
                yield info("bands-chosen", scene=scene, count=len(self._all), bands=labels)
        for raster in self._rasters:
            used = {band.number for band in self._bands if band.raster is raster}
            yield from (n for n in raster.notices if n.code != "alpha-is-data" or n.fields["band"] in used)
        if self.scaling != Scaling():
            factor, offset, rounds = astuple(self.scaling)
            yield info("samples-scaled", scene=scene, factor=factor, offset=offset, rounds=rounds)
        if self._clipped:
            yield info("samples-clipped", scene=scene, count=self._clipped, share=self._clipped / self._samples)
        if self.looks_like_a_mask:
            yield warning("mask-used", scene=scene)
        elif self._values.any():
            usual_bits = max(8, int(np.quantile(self._values[self._values > 0], 0.99)).bit_length())
            if usual_bits <= self.bits - _OUTLIER_BITS:
                yield warning("depth-from-outliers", scene=scene, bits=self.bits, usual_bits=usual_bits)


@contextmanager
def open_scene(files: SceneFiles, wanted_bands: int | None = None) -> Iterator[Scene]:
    with ExitStack() as stack:
        yield Scene(files, [stack.enter_context(closing(Raster(part.file))) for part in files.parts], wanted_bands)


def _chosen(bands: list[_Band], wanted: int | None, reorder: bool) -> list[_Band]:
    """Red, green, blue and near infrared come first in a stack, and in a file with bands to spare that marks them."""
    by_role = {band.role: band for band in reversed(bands)}
    colours = [by_role[role] for role in COLOUR_ORDER if role in by_role]
    has_colours = set(COLOUR_ORDER[:3]) <= by_role.keys()
    if has_colours and (reorder or (wanted is not None and 3 <= wanted <= len(colours) and wanted < len(bands))):
        bands = [*colours, *(band for band in bands if band not in colours)]
    return bands[:wanted]


def as_pixels(samples: Planes, bits: int) -> Pixels:
    """Shaped (rows, columns, bands). A nodata marker that the depth cannot hold becomes 0."""
    values = samples.data
    if np.ma.is_masked(samples) and bits < 8 * values.itemsize:
        values = np.where(samples.mask & (values >= 2**bits), 0, values)
    return np.moveaxis(values, 0, -1)


def empty_shares(planes: Planes) -> tuple[float, float]:
    """The shares of the pixels that are marked as holding no data, and that are unmarked but lie beyond a swath.

    The latter are black in every band, and joined to an edge by a straight run of such pixels.
    """
    marked = np.asarray(np.ma.getmaskarray(planes).all(axis=0))
    blank = np.asarray(~planes.data.any(axis=0) | marked)
    if not blank.any() or blank.all():
        return float(marked.mean()), float(blank.mean() - marked.mean())
    outside = np.zeros_like(blank)
    for axis in (0, 1):
        outside |= np.logical_and.accumulate(blank, axis)
        outside |= np.flip(np.logical_and.accumulate(np.flip(blank, axis), axis), axis)
    black = float((outside & ~marked).mean())
    return float(marked.mean()), black if black >= _NOTABLE_BLACK else 0.0
