"""Finds which georeferenced scenes lie under which of a plan's images."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from rasterio.windows import Window

from hil.imagery.georeference import Floats, Georeference
from hil.imagery.placement import PlacedTask
from hil.imagery.products import Delivery, SceneFiles
from hil.imagery.raster import Planes
from hil.imagery.scene import Scene, empty_shares, open_scene
from hil.imagery.tiles import WINDOW_BYTES, Source, TooDeepError
from protocol.base.errors import InputError
from protocol.base.notices import Notice, warning
from protocol.plan import Camera

_PROBES = 16  # Along each side of an image.
_COARSER = 1.2  # A scene whose pixels are this much larger than the camera's has them repeated noticeably.

Image = tuple[int, int]  # A placed task, and one of its images.


@dataclass(frozen=True)
class Underlay:
    """A scene that shows some of an area. `probes` says, for each image that it reaches, where it has data."""

    source: Source
    georeference: Georeference
    probes: dict[Image, NDArray[np.bool_]]
    looks_like_a_mask: bool


@dataclass
class SceneCoverage:
    """The scenes that lie under the areas. `elsewhere` has each other georeferenced scene, with its centre."""

    underlays: list[Underlay] = field(default_factory=list)
    elsewhere: list[tuple[SceneFiles, Floats]] = field(default_factory=list)
    errors: list[InputError] = field(default_factory=list)

    def by_image(self) -> dict[Image, list[Underlay]]:
        found = defaultdict(list)
        for underlay in self.underlays:
            for image in underlay.probes:
                found[image].append(underlay)
        return dict(sorted(found.items()))


def find_coverage(delivery: Delivery, tasks: Sequence[PlacedTask], camera: Camera) -> SceneCoverage:
    """Which scenes lie under which images. Those pixels are all read, so a damaged file is found before a run."""
    coverage, corners = SceneCoverage(), [task.corners() for task in tasks]
    for forms in delivery.scenes(camera.bands):
        errors = []
        for files in forms:
            try:
                with open_scene(files, camera.bands) as scene:
                    if (where := scene.georeference()) is None:
                        break
                    if underlay := _underlay(scene, files, where, tasks, corners, camera):
                        coverage.underlays.append(underlay)
                    else:
                        middle = np.array([[where.columns / 2, where.rows / 2]])
                        coverage.elsewhere.append((files, where.degrees(middle)[0]))
                    break
            except InputError as error:
                errors.append(error)
        else:
            coverage.errors.append(errors[0])
    coverage.underlays = [each for each in coverage.underlays if not each.looks_like_a_mask] or coverage.underlays
    return coverage


def _underlay(
    scene: Scene,
    files: SceneFiles,
    where: Georeference,
    tasks: Sequence[PlacedTask],
    corners: Sequence[Floats],
    camera: Camera,
) -> Underlay | None:
    reached = [(n, image) for n, degrees in enumerate(corners) for image in _images_near(where, degrees)]
    if not reached:
        return None
    scene.survey()
    sides = (np.linspace(0.5, side_px - 0.5, _PROBES) for side_px in (camera.width_px, camera.height_px))
    grid = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
    probes, empty = {}, []
    for n, image in reached:
        columns, rows = where.pixels(tasks[n].degrees(image, grid)).T
        if not (has_data := is_inside(scene, columns, rows)).any():
            continue
        samples = pick(scene, *reflected(scene, columns, rows), tally=True)
        has_data &= ~np.ma.getmaskarray(samples).all(axis=0)
        if has_data.any():
            probes[n, image] = has_data
            empty.append(sum(empty_shares(samples.reshape(-1, _PROBES, _PROBES))))
    if not probes:
        return None
    if scene.bits > camera.bits_per_sample:
        raise TooDeepError(scene, camera)
    n, image = next(iter(probes))
    notices = (*scene.notices(), *_changes(scene, where, tasks[n], image, float(np.mean(empty))))
    source = Source(files, scene.paths, scene.scaling, scene.bits, (), notices, (scene.rows, scene.columns))
    return Underlay(source, where, probes, scene.looks_like_a_mask)


def _images_near(where: Georeference, corners: Floats) -> list[int]:
    """The images whose bounding boxes meet the scene's. `corners` has four places for each image."""
    pixels = where.pixels(corners).reshape(-1, 4, 2)
    meets = (pixels.max(axis=1) > 0) & (pixels.min(axis=1) < (where.columns, where.rows))
    return list(map(int, np.flatnonzero(meets.all(axis=1) & np.isfinite(pixels).all(axis=(1, 2)))))


def _changes(scene: Scene, where: Georeference, task: PlacedTask, image: int, empty_share: float) -> Iterator[Notice]:
    """How the images differ from what this camera would have seen, where that bears on a result."""
    camera, gsd_m = task.footprints.camera, task.footprints.scan.gsd_m
    origin, right, down = where.pixels(task.degrees(image, np.array([[0.0, 0], [1, 0], [0, 1]])))
    scene_gsd_m = gsd_m / math.sqrt(abs(np.linalg.det([right - origin, down - origin])))
    if scene_gsd_m > _COARSER * gsd_m:
        yield warning("scene-coarser", scene=scene.name, scene_gsd_m=scene_gsd_m, gsd_m=gsd_m)
    if scene.bands < camera.bands:
        yield warning("bands-repeat", scene=scene.name, bands=scene.bands, camera_bands=camera.bands)
    if empty_share:
        yield warning("empty-pixels", scene=scene.name, share=empty_share)


def is_inside(scene: Scene, columns: Floats, rows: Floats) -> NDArray[np.bool_]:
    return np.asarray((columns >= 0) & (columns < scene.columns) & (rows >= 0) & (rows < scene.rows))


def reflected(scene: Scene, columns: Floats, rows: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The pixels that hold these points, if the scene is extended by reflection."""

    def along(places: Floats, count: int) -> NDArray[np.intp]:
        if places.min() >= 0 and places.max() < count:
            return places.astype(np.intp)
        folded = (np.nan_to_num(places, posinf=0, neginf=0) % (2 * count)).astype(np.intp)
        return np.where(folded < count, folded, np.maximum(2 * count - 1 - folded, 0))

    return along(columns, scene.columns), along(rows, scene.rows)


def pick(scene: Scene, columns: NDArray[np.intp], rows: NDArray[np.intp], tally: bool = False) -> Planes:
    """Scaled samples, shaped (band, point), read through windows of a bounded size.

    With `tally`, the scene's depth and notices take account of all that the windows hold.
    """
    left, top = int(columns.min()), int(rows.min())
    width, height = int(columns.max()) + 1 - left, int(rows.max()) + 1 - top
    if width * height * scene.bands * scene.sample_bytes > WINDOW_BYTES:
        is_first = columns < left + width // 2 if width > height else rows < top + height // 2
        halves = [pick(scene, columns[half], rows[half], tally) for half in (is_first, ~is_first)]
        order = np.argsort(np.argsort(~is_first, kind="stable"))
        picked: Planes = np.ma.concatenate(halves, axis=1)[:, order]  # type: ignore[no-untyped-call]
        return picked
    planes = scene.read(Window(left, top, width, height))
    planes = scene.scaled(planes) if tally else scene.scaling.apply(planes)[0]
    picked = planes.reshape(scene.bands, -1).take((rows - top) * width + (columns - left), axis=1)
    return picked
