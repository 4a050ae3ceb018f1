"""The images that a camera takes of georeferenced scenes: the pixels under its footprints.

Each pixel takes the nearest one of the first scene that has data there, since interpolating would smooth the noise and
flatter a codec. Black would flatter it too. So an image that reaches past its scene is filled by reflection, and an
image with no scene under it repeats one that has. A mosaic shows neither.
"""

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from rasterio.windows import Window, subdivide

from hil.imagery.coverage import Image, SceneCoverage, Underlay, find_coverage, is_inside, pick, reflected
from hil.imagery.georeference import Floats, at_each_pixel
from hil.imagery.placement import PlacedTask, placed_tasks
from hil.imagery.products import search
from hil.imagery.raster import Pixels
from hil.imagery.scene import Scene, as_pixels, open_scene
from hil.imagery.tiles import Tiles, abridged, open_tiles, shallow
from protocol.base.notices import Notice, info, warning
from protocol.plan import Camera, Plan

_BLOCK_PX = 512
_MOST_OPEN_SCENES = 16

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class FootprintTiles(Tiles):
    """One tile for each image with a scene under it. `plan_images` counts those without too."""

    tasks: Sequence[PlacedTask] = ()
    plan_images: int = 0
    _underlays: dict[Image, list[Underlay]] = field(default_factory=dict)
    _masks: dict[Image, bytes] = field(default_factory=dict)  # Compressed, and kept as each tile is made.

    @property
    def description(self) -> str:
        return f"{super().description}, as they lie under the camera"

    @property
    def images(self) -> Iterator[Image]:
        """The images that have a scene under them, and so a tile of their own."""
        return iter(self._underlays)

    def pixel_corner(self, task: int) -> Floats:
        """The place of a corner of a scene's pixel under a task; or the task's centre, if no scene lies under it."""
        for (owner, image), underlays in self._underlays.items():
            if owner == task:
                where = underlays[0].georeference
                return where.degrees(where.pixels(self.tasks[task].degrees(image, np.zeros((1, 2)))).round())
        return np.array([self.tasks[task].footprints.scan.centre])

    def for_each_image(self, digests: Sequence[str]) -> Sequence[str]:
        numbers = (int(self.tasks[task].numbers[image]) for task, image in self._underlays)
        own = dict(zip(numbers, digests, strict=True))
        return [own.get(number) or digests[number % len(digests)] for number in range(self.plan_images)]

    def shown(self, image: Image) -> Mask:
        """Which pixels of an image truly show its footprint, shaped (rows, columns)."""
        shape = (self.camera.height_px, self.camera.width_px)
        if image not in self._underlays:
            return np.zeros(shape, bool)
        if image not in self._masks:
            with closing(_OpenScenes(self.camera.bands)) as scenes:
                self._take(image, scenes.of)
        bits = np.unpackbits(np.frombuffer(zlib.decompress(self._masks[image]), np.uint8), count=shape[0] * shape[1])
        return bits.view(bool).reshape(shape)

    def __iter__(self) -> Iterator[Pixels]:
        with closing(_OpenScenes(self.camera.bands)) as scenes:
            for image in self._underlays:
                yield self._take(image, scenes.of)

    def _take(self, image: Image, scene_of: Callable[[Underlay], Scene]) -> Pixels:
        camera = self.camera
        tile = np.empty((camera.height_px, camera.width_px, camera.bands), camera.dtype)
        shown = np.zeros(tile.shape[:2], bool)
        for block in subdivide(Window(0, 0, camera.width_px, camera.height_px), _BLOCK_PX, _BLOCK_PX):
            pixels, is_shown = tile[block.toslices()], shown[block.toslices()]
            for n, underlay in enumerate(self._underlays[image]):
                samples, has_data = self._block(image, block, underlay, scene_of(underlay))
                np.copyto(pixels, samples, where=True if n == 0 else (has_data & ~is_shown)[..., None])
                is_shown |= has_data
                if is_shown.all():
                    break
        self._masks[image] = zlib.compress(np.packbits(shown).tobytes(), 1)
        return tile

    def _block(self, image: Image, block: Window, underlay: Underlay, scene: Scene) -> tuple[Pixels, Mask]:
        task, shape = self.tasks[image[0]], (block.height, block.width)
        columns, rows = at_each_pixel(
            lambda pixels: underlay.georeference.pixels(task.degrees(image[1], pixels)), block
        )
        planes = pick(scene, *reflected(scene, columns, rows))
        has_data = is_inside(scene, columns, rows)
        if np.ma.is_masked(planes):
            has_data &= ~planes.mask.all(axis=0)
        samples = as_pixels(planes, self.camera.bits_per_sample).reshape(*shape, -1)
        if scene.bands < self.camera.bands:
            samples = samples[..., np.arange(self.camera.bands) % scene.bands]
        return samples, has_data.reshape(shape)


class _OpenScenes:
    """Keeps scenes open from one image to the next, but not so many that the process runs out of files."""

    def __init__(self, bands: int) -> None:
        self._bands, self._stack = bands, ExitStack()
        self._scenes: dict[Path, Scene] = {}

    def of(self, underlay: Underlay) -> Scene:
        files = underlay.source.files
        if files.name not in self._scenes:
            if len(self._scenes) == _MOST_OPEN_SCENES:
                self.close()
            self._scenes[files.name] = self._stack.enter_context(open_scene(files, self._bands))
            self._scenes[files.name].scaling = underlay.source.scaling
        return self._scenes[files.name]

    def close(self) -> None:
        self._scenes.clear()
        self._stack.close()


def tiles_for(plan: Plan, path: Path | None) -> Tiles:
    """The images that a run of this plan captures, from the scenes at `path`."""
    return tiles_under(placed_tasks(plan), plan.camera, plan.images, path)


def tiles_under(
    tasks: Sequence[PlacedTask], camera: Camera, images: int, path: Path | None, most: int | None = None
) -> Tiles:
    """The pixels under the tasks' footprints. `images` also counts those of tasks without an area.

    If no scene lies under any footprint, the scenes are cut as by `open_tiles`, and the first notice says why.
    With `most`, at most that many images are taken, spread evenly over the areas.
    """
    if path is None or not tasks:
        return open_tiles(path, camera, most or images)
    delivery = search(path)
    coverage = find_coverage(delivery, tasks, camera)
    if not coverage.underlays:
        tiles = open_tiles(path, camera, most or images)
        why = _why_none(path, coverage, tasks[0])
        return replace(tiles, notices=(why, info("tiles-instead", path=path), *tiles.notices))
    sources, underlays = [underlay.source for underlay in coverage.underlays], coverage.by_image()
    notices = [
        *_gaps(path, tasks, underlays),
        *delivery.notices(),
        *(info("scene-skipped", reason=str(error)) for error in (*delivery.errors, *coverage.errors)),
        *(notice for source in sources for notice in source.notices),
        *shallow(sources, camera),
    ]
    if unplaced := images - sum(len(task.numbers) for task in tasks):
        notices.append(info("images-unplaced", count=unplaced))
    if most and most < len(underlays):
        covered = list(underlays.items())
        underlays = dict(covered[(2 * n + 1) * len(covered) // (2 * most)] for n in range(most))
    return FootprintTiles(camera, len(underlays), abridged(notices), tuple(sources), path, tasks, images, underlays)


def _why_none(path: Path, coverage: SceneCoverage, task: PlacedTask) -> Notice:
    if coverage.errors:
        return warning("area-unread", reason=str(coverage.errors[0]))
    if not coverage.elsewhere:
        return info("not-georeferenced", path=path)
    files, centre = coverage.elsewhere[0]
    scene, area_centre = files.name.name, task.footprints.scan.centre
    return warning("area-missed", path=path, scene=scene, scene_centre=centre.tolist(), area_centre=area_centre)


def _gaps(path: Path, tasks: Sequence[PlacedTask], underlays: dict[Image, list[Underlay]]) -> Iterator[Notice]:
    covered = [0.0] * len(tasks)
    for image, under in underlays.items():
        covered[image[0]] += float(np.any([underlay.probes[image] for underlay in under], axis=0).mean())
    for task, images in zip(tasks, covered, strict=True):
        if images < len(task.numbers):
            name = task.name if len(tasks) > 1 else None
            yield warning("area-partly-covered", path=path, task=name, share=images / len(task.numbers))
