"""Finds the scenes in what a provider delivers: a file, a folder, or an archive, with a file for each band or not.

- Masks, previews, and maps of angles or temperature are left out. They are known by the providers' names, or by being
  one band of at most eight distinct values. If nothing else is given they are used, with a warning.
- Files whose names differ only in a band, and that share a grid, are stacked into one scene. Red, green, blue and near
  infrared come first for Landsat 4 to 9, Sentinel-2 and 3, HLS and MODIS. Other bands follow by number.
- No band is resampled, since that would flatter a codec. Of several resolutions, the finest that has enough bands for
  the camera is used, so a one-band camera gets Landsat's panchromatic band.
- If Sentinel-2's bands are too deep for the camera, its 8-bit true-colour image is used.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from hil.imagery import names
from hil.imagery.datasets import not_an_image, open_dataset, reading
from hil.imagery.listing import (
    HEADER_SUFFIXES,
    MAX_FILES,
    ListedFile,
    archive_members,
    folder_entries,
    local_file,
)
from protocol.base.errors import InputError
from protocol.base.limits import MAX_NESTING
from protocol.base.notices import Notice, info


class BandFile(NamedTuple):
    file: ListedFile
    label: str = ""
    role: str = ""


@dataclass(frozen=True)
class SceneFiles:
    """One file, or several on one grid that each hold one band. `unused` names the product's other bands."""

    name: Path
    parts: tuple[BandFile, ...]
    unused: tuple[str, ...] = ()

    @classmethod
    def single(cls, file: ListedFile) -> "SceneFiles":
        return cls(file.path, (BandFile(file),))


Forms = tuple[SceneFiles, ...]  # One scene, in the forms that the product has it in, the best first.


@dataclass
class Delivery:
    """What lies under a path, sorted by kind. `errors` grows as `scenes` opens the files."""

    images: list[ListedFile] = field(default_factory=list)
    auxiliary: list[ListedFile] = field(default_factory=list)
    others: list[ListedFile] = field(default_factory=list)
    unsearched: list[Path] = field(default_factory=list)
    errors: list[InputError] = field(default_factory=list)

    def scenes(self, bands: int | None) -> Iterator[Forms]:
        """In name order. `bands` is how many are wanted, which decides between a product's resolutions."""
        products: dict[Path, list[ListedFile]] = defaultdict(list)
        for file in self.images:
            name = names.band_name(file.path)
            products[name.product if name else file.path].append(file)
        # A picture that is named as the bands beside it begin is their preview.
        stacks = [str(product) for product, files in products.items() if len(files) > 1]
        previews = {stack[: found.start()] for stack in stacks for found in re.finditer(r"[-_.]", stack)}
        for product, files in products.items():
            if len(files) > 1:
                yield from self._stacks(product, files, bands)
            elif files[0].driver in ("JPEG", "PNG") and str(files[0].path.with_suffix("")) in previews:
                self.auxiliary.append(files[0])
            elif files[0].driver != "netCDF":
                yield (SceneFiles.single(files[0]),)
            elif forms := self._variables(files[0], bands):
                yield forms

    def notices(self) -> Iterator[Notice]:
        """What was left out unopened."""
        if self.auxiliary:
            yield info("masks-left-out", files=[file.path.name for file in self.auxiliary])
        if others := [
            file.path.name for file in self.others if file.path.suffix.lower() not in HEADER_SUFFIXES.values()
        ]:
            yield info("not-images", files=others)
        if self.unsearched:
            yield info("not-searched", paths=list(map(str, self.unsearched)))

    def add(self, file: ListedFile, folders: tuple[str, ...] = ()) -> None:
        if file.driver is None:
            self.others.append(file)
        elif names.is_auxiliary(file.path.stem) or any(map(names.is_auxiliary_folder, folders)):
            self.auxiliary.append(file)
        else:
            self.images.append(file)
        if len(self.images) + len(self.auxiliary) + len(self.others) > MAX_FILES:
            raise _TooManyFilesError(f"{file.path.parent}: more than the limit of {MAX_FILES:,} files to search")

    def _stacks(self, product: Path, files: list[ListedFile], bands: int | None) -> Iterator[Forms]:
        found: list[tuple[_Grid, names.BandName, ListedFile]] = []
        renderings: list[tuple[_Grid, ListedFile]] = []
        for file in files:
            name, grid = names.band_name(file.path), self._grid(file)
            if name is None or grid is None:
                continue
            if name.role == "true colour":
                renderings.append((grid, file))
            elif grid.bands == 1:
                found.append((grid, name, file))
            else:
                yield (SceneFiles.single(file),)
        finest = [SceneFiles.single(max(renderings, key=lambda item: item[0].pixels)[1])] if renderings else []
        found.sort(key=lambda item: (item[1].number, item[1].label))
        parts = [(grid, BandFile(file, name.label, name.role)) for grid, name, file in found]
        if len({grid for grid, _ in parts}) < len(parts) or (parts and finest):
            yield (_stack(product, parts, bands), *finest)
        else:  # No two share a grid, so only their names were alike.
            yield from ((scene,) for scene in [*(SceneFiles.single(part.file) for _, part in parts), *finest])

    def _variables(self, file: ListedFile, bands: int | None) -> Forms:
        """A NetCDF file's largest cube, or else its two-dimensional variables as bands."""
        try:
            with closing(open_dataset(file)) as dataset, reading(file):
                listed = dataset.tags(ns="SUBDATASETS")
        except InputError as error:
            self.errors.append(error)
            return ()
        variables = [value.rpartition('":')[2] for key, value in listed.items() if key.endswith("_NAME")]
        variables.sort(key=lambda name: [int(p) if p.isdecimal() else p for p in re.split(r"(\d+)", name)])
        parts = []
        for variable in variables:
            band = replace(file, variable=variable)
            if not names.is_auxiliary_variable(variable) and (grid := self._grid(band)):
                name = names.band_name(file.path / variable.rpartition("/")[2])
                parts.append((grid, BandFile(band, variable, name.role if name else "")))
        if not parts:
            return (SceneFiles.single(file),)
        grid, largest = max(parts, key=lambda item: item[0].pixels * item[0].bands)
        if grid.bands > 1:
            return (SceneFiles(file.path, (largest,), tuple(name for name in variables if name != largest.label)),)
        stack = _stack(file.path, [item for item in parts if item[0].bands == 1], bands)
        used = {part.label for part in stack.parts}
        return (replace(stack, unused=tuple(name for name in variables if name not in used)),)

    def _grid(self, file: ListedFile) -> "_Grid | None":
        try:
            with closing(open_dataset(file)) as dataset, reading(file):
                return _Grid(dataset.height, dataset.width, dataset.count, _place(dataset.transform))
        except InputError as error:
            self.errors.append(error)
            return None


class _TooManyFilesError(InputError):
    """Ends the whole search, where other errors skip one entry."""


class _Grid(NamedTuple):
    rows: int
    columns: int
    bands: int
    place: tuple[str, ...]

    @property
    def pixels(self) -> int:
        return self.rows * self.columns


def _place(transform: Any) -> tuple[str, ...]:
    return tuple(f"{term:.7g}" for term in transform[:6])


def _stack(product: Path, parts: list[tuple[_Grid, BandFile]], bands: int | None) -> SceneFiles:
    """The finest grid with enough bands, else the one with most. None is resampled, which would flatter a codec."""
    grids: dict[_Grid, list[BandFile]] = defaultdict(list)
    for grid, part in parts:
        grids[grid].append(part)
    best = max(grids, key=lambda grid: (min(len(grids[grid]), bands or 3), grid.pixels))
    used = {part.label for part in grids[best]}
    unused = dict.fromkeys(part.label for _, part in parts if part.label not in used)
    return SceneFiles(product, tuple(grids[best]), tuple(unused))


def search(path: Path) -> Delivery:
    """A file that is named outright is taken for an image, whatever it is called."""
    delivery = Delivery()
    if path.is_dir():
        _search_folder(delivery, path, (), set())
        return delivery
    file = local_file(path)
    if file.driver is None and file.is_archive:
        _search_archive(delivery, file)
        return delivery
    if file.driver is None and (path.name.startswith("MTD_MSI") or path.name == "manifest.safe"):
        return search(path.parent)  # What other programs open a Sentinel-2 product by.
    if file.driver is None and path.suffix.lower() in HEADER_SUFFIXES.values():
        beside = [entry for entry in folder_entries(path.parent) if path.stem in (entry.stem, entry.name)]
        data = (local_file(entry) for entry in beside if entry.is_file())
        file = next((found for found in data if found.driver in HEADER_SUFFIXES), file)
    if file.driver is None:
        raise not_an_image(file)
    delivery.images.append(file)
    return delivery


def _search_folder(delivery: Delivery, folder: Path, above: tuple[str, ...], seen: set[Path]) -> None:
    """Subfolders and archives are searched only if the folder has no image of its own."""
    if folder.resolve() in seen or len(above) > MAX_NESTING:
        return
    seen.add(folder.resolve())
    entries = [entry for entry in folder_entries(folder) if not names.is_sidecar(entry)]
    neighbours = {entry.name.lower() for entry in entries}
    folders = {entry for entry in entries if entry.is_dir()}
    inner: list[Path | ListedFile] = []
    before = len(delivery.images)
    for entry in entries:
        try:
            file = None if entry in folders else local_file(entry, neighbours)
        except InputError as error:
            delivery.errors.append(error)
            continue
        if file is None:
            inner.append(entry)
        elif file.driver is not None or not file.is_archive:
            delivery.add(file, above)
        elif not {_unpacked(entry), _unpacked(entry, ".SAFE")} & folders:
            inner.append(file)
    # A GeoPackage beside the products is most often the area that they were ordered for.
    if any(file.driver != "GPKG" for file in delivery.images[before:]):
        delivery.unsearched += [entry.path if isinstance(entry, ListedFile) else entry for entry in inner]
        return
    for nested in inner:
        try:
            if isinstance(nested, ListedFile):
                _search_archive(delivery, nested)
            else:
                _search_folder(delivery, nested, (*above, nested.name), seen)
        except _TooManyFilesError:
            raise
        except InputError as error:
            delivery.errors.append(error)


def _unpacked(archive: Path, suffix: str = "") -> Path:
    return archive.parent / (archive.stem.removesuffix(".tar") + suffix)


def _search_archive(delivery: Delivery, archive: ListedFile) -> None:
    for member in archive_members(archive):
        if not names.is_sidecar(member.path):
            delivery.add(member, member.path.relative_to(archive.path).parts[:-1])
