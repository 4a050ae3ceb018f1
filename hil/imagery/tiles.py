"""Cuts scenes into the images that the camera captures.

Tiles are whole and go row by row, so what is left at the right and bottom edges is not used. A scene that is smaller
than the camera is extended by reflection. If it has too few bands they repeat, with a warning, since that flatters
compression. A tile that is over half empty is left out, unless nothing else is given. Plain black beyond a swath's edge
counts as empty too.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from hil.imagery.products import Delivery, Forms, SceneFiles, search
from hil.imagery.raster import Pixels, Planes
from hil.imagery.scaling import Scaling
from hil.imagery.scene import Scene, as_pixels, empty_shares, open_scene
from hil.imagery.synthetic import synthetic_scene
from hil.output.format_numbers import counted
from protocol.base.errors import InputError
from protocol.base.notices import Notice, info, warning
from protocol.base.record import Record
from protocol.plan import Camera

SYNTHETIC_TILES = 8
WINDOW_BYTES = 2**26
EMPTY_RUN_SAMPLES = 2**29  # A scene that has given tiles is left after so much emptiness, as a vast mosaic may have.
_MOSTLY = 0.5
# So many scenes are checked though their tiles are not needed, so that a small run warns of what a large one will skip.
_SPARE_SCENES = 32
_LISTED = 5


@dataclass(frozen=True)
class Source:
    """A scene that gives tiles, and what was found while it was checked."""

    files: SceneFiles
    paths: tuple[Path, ...]
    scaling: Scaling
    bits: int
    tiles: tuple[int, ...]  # Their places among the scene's, row by row.
    notices: tuple[Notice, ...]
    shape: tuple[int, int]


class TileOrigin(Record):
    """Where in which scene a tile was cut. `scene` is the name of its first file."""

    scene: str
    scene_rows: int
    scene_columns: int
    top: int
    left: int


@dataclass(frozen=True)
class Tiles:
    """Camera-sized images, read as they are asked for. It can be iterated more than once."""

    camera: Camera
    count: int
    notices: tuple[Notice, ...] = ()
    _sources: tuple[Source, ...] = ()
    _path: Path | None = None

    @property
    def synthetic(self) -> bool:
        return not self._sources

    @property
    def files(self) -> tuple[Path, ...]:
        """The files that the tiles come from, in order."""
        return tuple(path for source in self._sources for path in source.paths)

    @property
    def origins(self) -> tuple[TileOrigin, ...]:
        """One for each tile. Synthetic ones have none."""
        height, width, origins = self.camera.height_px, self.camera.width_px, []
        for source in self._sources:
            name, (rows, columns) = source.paths[0].name, source.shape
            for row, column in (divmod(tile, max(columns // width, 1)) for tile in source.tiles):
                top, left = row * height, column * width
                origins.append(TileOrigin(scene=name, scene_rows=rows, scene_columns=columns, top=top, left=left))
        return tuple(origins)

    @property
    def description(self) -> str:
        tiles = counted(self.count, "tile")
        if self.synthetic:
            return f"{tiles} of synthetic terrain"
        first, *others = self.files
        return f"{tiles} from {len(self.files)} files in {self._path}" if others else f"{tiles} from {first}"

    def for_each_image(self, digests: Sequence[str]) -> Sequence[str]:
        """From these tiles' digests, the list that a plan's images take in a cycle."""
        return digests

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Pixels]:
        camera = self.camera
        if self.synthetic:
            for seed in range(self.count):
                yield synthetic_scene(camera.height_px, camera.width_px, camera.bands, camera.bits_per_sample, seed)
        for source in self._sources:
            with open_scene(source.files, camera.bands) as scene:
                for _, planes in islice(_cut(scene, camera, set(source.tiles)), len(source.tiles)):
                    yield _fill_camera(as_pixels(source.scaling.apply(planes)[0], camera.bits_per_sample), camera)


def open_tiles(path: Path | None, camera: Camera, wanted: int) -> Tiles:
    """At most `wanted` tiles, and at least one, from a file, a folder or an archive; else of synthetic terrain.

    Every tile is read once here, so a damaged file is found, and the notices are complete, before a run starts.
    """
    wanted = max(wanted, 1)
    if path is None:
        return Tiles(camera, min(wanted, SYNTHETIC_TILES))
    delivery = search(path)
    sources, skipped = _take_scenes(delivery.scenes(camera.bands), camera, wanted, doubtful=False)
    if not sources and not any(isinstance(error, TooDeepError) for _, error in skipped):
        # A mask or a nearly empty scene is flown, with a warning, only if it is all that was given.
        last_resort = [forms for forms, error in skipped if isinstance(error, _DoubtfulError)]
        if not delivery.images and not delivery.errors:
            last_resort, delivery.auxiliary = [(SceneFiles.single(file),) for file in delivery.auxiliary], []
        sources, again = _take_scenes(iter(last_resort), camera, wanted, doubtful=True)
        skipped = [item for item in skipped if item[0] not in last_resort] + again
    errors = [*delivery.errors, *(error for _, error in skipped)]
    if not sources:
        raise _nothing_left(path, delivery, errors)
    notices = [
        *delivery.notices(),
        *(info("scene-skipped", reason=str(error)) for error in errors),
        *chain.from_iterable(source.notices for source in sources),
        *shallow(sources, camera),
    ]
    return Tiles(camera, sum(len(source.tiles) for source in sources), abridged(notices), tuple(sources), path)


class TooDeepError(InputError):
    """The one reason to skip a scene that a scenario key removes."""

    def __init__(self, scene: Scene, camera: Camera) -> None:
        super().__init__(
            f"{scene.name}: its {scene.bits}-bit values are deeper than the camera's {camera.bits_per_sample} bits; "
            f"set camera.bits_per_sample = {scene.bits} to use it"
        )
        self.bits = scene.bits


class _DoubtfulError(InputError):
    """The scene can be read, but would flatter any result."""


def _take_scenes(
    scenes: Iterator[Forms], camera: Camera, wanted: int, doubtful: bool
) -> tuple[list[Source], list[tuple[Forms, InputError]]]:
    sources, skipped, spare = [], [], 0
    for forms in scenes:
        errors: list[InputError] = []
        for files in forms:
            try:
                source = _take(files, camera, wanted, doubtful, errors)
            except InputError as error:
                errors.append(error)
                continue
            if source:
                sources.append(source)
                wanted -= len(source.tiles)
            break
        else:
            skipped.append((forms, errors[0]))
        spare += wanted == 0
        if spare > _SPARE_SCENES:
            break
    return sources, skipped


def _take(files: SceneFiles, camera: Camera, wanted: int, doubtful: bool, earlier: list[InputError]) -> Source | None:
    """The scene's first tiles. If none is wanted, only its corner is checked."""
    with open_scene(files, camera.bands) as scene:
        corner = Window(0, 0, min(scene.columns, 1024), min(scene.rows, 1024))
        scene.survey(None if wanted else [scene.read(corner)])
        if wanted and scene.looks_like_a_mask and not doubtful:
            raise _DoubtfulError(f"{scene.name}: it has so few distinct values that it looks like a mask")
        if scene.bits > camera.bits_per_sample:
            raise TooDeepError(scene, camera)
        if not wanted:
            return None
        tiles, shares, flat, dropped = [], [], 0, 0
        for index, planes in _cut(scene, camera):
            marked, black = empty_shares(planes)
            if marked < 1 if doubtful else marked + black <= _MOSTLY:
                samples = scene.scaled(planes).data
                tiles.append(index)
                shares.append(marked + black)
                flat += samples[0].size > 1 and bool((samples == samples[:, :1, :1]).all())
            else:
                dropped += 1
            if len(tiles) == wanted or (tiles and (index - tiles[-1]) * planes.size > EMPTY_RUN_SAMPLES):
                break
        if not tiles:
            error = InputError if doubtful else _DoubtfulError
            raise error(f"{scene.name}: every tile is mostly transparent, black or marked as nodata")
        if scene.bits > camera.bits_per_sample:
            raise TooDeepError(scene, camera)
        notices = [info("other-form-used", scene=scene.name, reason=str(error)) for error in earlier]
        notices += [*scene.notices(), *_changes(scene, camera, dropped, float(np.mean(shares)), flat)]
        return Source(
            files, scene.paths, scene.scaling, scene.bits, tuple(tiles), tuple(notices), (scene.rows, scene.columns)
        )


def _nothing_left(path: Path, delivery: Delivery, errors: list[InputError]) -> InputError:
    if len(errors) == 1 and [file.path for file in delivery.images] == [path]:
        return errors[0]
    # The deepest comes first, since the depth that it names suits them all.
    listed = [str(error) for error in sorted(errors, key=lambda error: -getattr(error, "bits", 0))]
    listed += [f"{other}: not searched, since there are images beside it" for other in delivery.unsearched]
    listed += [f"{file.path}: not an image" for file in delivery.others if not errors]
    if len(listed) > _LISTED:
        listed[_LISTED:] = [f"and {len(listed) - _LISTED} more"]
    return InputError("\n  ".join([f"{path}: no usable image here; give --images a path that has one", *listed]))


def _cut(scene: Scene, camera: Camera, only: set[int] | None = None) -> Iterator[tuple[int, Planes]]:
    """Whole tiles row by row, each with its number."""
    rows, columns = min(camera.height_px, scene.rows), min(camera.width_px, scene.columns)
    across = scene.columns // columns
    # Several tiles a read, because PNG and JPEG can only be decoded from the top.
    span = max(1, WINDOW_BYTES // (rows * columns * scene.bands * scene.sample_bytes))
    for row in range(scene.rows // rows):
        for first in range(0, across, span):
            count = min(span, across - first)
            chosen = [step for step in range(count) if only is None or row * across + first + step in only]
            if chosen:
                planes = scene.read(Window(first * columns, row * rows, (chosen[-1] + 1) * columns, rows))
                for step in chosen:
                    yield row * across + first + step, planes[:, :, step * columns : (step + 1) * columns]


def _fill_camera(samples: Pixels, camera: Camera) -> Pixels:
    rows, columns, bands = samples.shape
    if (rows, columns) != (camera.height_px, camera.width_px):
        samples = np.pad(samples, ((0, camera.height_px - rows), (0, camera.width_px - columns), (0, 0)), "symmetric")
    if bands < camera.bands:
        samples = samples[..., np.arange(camera.bands) % bands]
    return np.array(samples, camera.dtype, order="C")


def _changes(scene: Scene, camera: Camera, dropped: int, empty_share: float, flat: int) -> Iterator[Notice]:
    """How the tiles differ from what this camera would have seen, where that bears on a result."""
    if scene.rows < camera.height_px or scene.columns < camera.width_px:
        yield info("scene-reflected", scene=scene.name, columns=scene.columns, rows=scene.rows)
    if scene.bands < camera.bands:
        yield warning("bands-repeat", scene=scene.name, bands=scene.bands, camera_bands=camera.bands)
    if dropped:
        yield info("empty-tiles", scene=scene.name, count=dropped)
    if empty_share:
        yield warning("empty-pixels", scene=scene.name, share=empty_share)
    if flat:
        yield warning("flat-tiles", scene=scene.name, count=flat)


def shallow(sources: list[Source], camera: Camera) -> Iterator[Notice]:
    """A warning for each scene with fewer bits in a sample than the camera has."""
    enough = max(8, *(source.bits for source in sources))
    for source in sources:
        if source.bits < camera.bits_per_sample:
            advice = enough if enough < camera.bits_per_sample else None
            name, camera_bits = source.files.name, camera.bits_per_sample
            yield warning("shallow-samples", scene=name, bits=source.bits, camera_bits=camera_bits, enough_bits=advice)


def abridged(notices: list[Notice]) -> tuple[Notice, ...]:
    """At most ten notices of each kind, since a folder may hold a thousand small scenes with the same flaw."""
    totals, seen = Counter(notice.code for notice in notices), Counter[str]()
    kept = []
    for notice in notices:
        seen[notice.code] += 1
        if seen[notice.code] <= 2 * _LISTED:
            kept.append(notice)
        if seen[notice.code] == 2 * _LISTED < totals[notice.code]:
            kept.append(Notice("more-scenes", notice.severity, {"count": totals[notice.code] - 2 * _LISTED}))
    return tuple(kept)
