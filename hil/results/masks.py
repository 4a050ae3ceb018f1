"""Lays reference cloud masks over the strips of a finished run.

A mask has its scene's size. A strip should be dropped if at least half of it is cloud. The run folder keeps each
strip's cover, so later reports keep the score.
"""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hil.imagery.files import read_mask
from hil.imagery.tiles import TileOrigin
from hil.results.folder import CLOUD_COVER
from hil.results.run import Run
from hil.results.screening import CloudCover
from protocol.base.errors import InputError
from protocol.base.textfile import write_text
from protocol.plan import Camera
from protocol.plan.segmentation import first_images

SUFFIX = "_mask"
IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".jp2")
# A mask of 0 and one of these needs no --cloud-value. Any other value is a class, which may well mean clear sky.
PLAIN_CLOUD_VALUES = (1, 255, 65535)


def find_masks(masks: Path, scenes: Sequence[str]) -> dict[str, Path]:
    """`NAME_mask.png` belongs to the scene `NAME`, or `NAME_ANYTHING`. One file also belongs to the only scene."""
    if not masks.exists():
        raise InputError(f"--masks {masks}: no such file or folder")
    if masks.is_file() and len(set(scenes)) == 1:
        return {scenes[0]: masks}
    files = sorted(masks.iterdir()) if masks.is_dir() else [masks]
    named = {
        file.stem.lower().removesuffix(SUFFIX): file
        for file in files
        if file.stem.lower().endswith(SUFFIX) and file.suffix.lower() in IMAGE_SUFFIXES
    }
    found = {}
    for scene in dict.fromkeys(scenes):
        if names := [name for name in named if f"{Path(scene).stem.lower()}_".startswith(f"{name}_")]:
            found[scene] = named[max(names, key=len)]
    if not found:
        raise InputError(
            f"--masks {masks}: no mask belongs to a scene of the run; name one {Path(scenes[0]).stem}_mask.png"
        )
    return found


def lay_masks(run: Run, masks: Path, cloud_values: Sequence[int] = ()) -> list[str]:
    """Stores each strip's cloud cover in the run's folder. Returns the scenes that have no mask."""
    origins, camera = run.header.tile_origins, run.plan.camera
    if run.plan.screening is None:
        raise InputError(f"--masks: the run in {run.folder} has no screening step to score")
    if not origins:
        raise InputError(
            f"--masks: the run in {run.folder} was simulated or synthetic, or saw its scenes under an area; "
            "fly it with --images and task.frame_widths"
        )
    files = find_masks(masks, [origin.scene for origin in origins])

    @lru_cache(maxsize=1)
    def clouds(file: Path) -> NDArray[np.bool_]:
        return _clouds(file, cloud_values)

    by_row = [
        _cover_by_row(clouds(files[origin.scene]), files[origin.scene], origin, camera)
        if origin.scene in files
        else None
        for origin in origins
    ]
    firsts, cover = first_images(run.plan), []
    for strip in (strip for frame in run.log.frames for strip in frame):
        rows = by_row[(firsts[strip.frame] + strip.image) % len(by_row)]
        cover.append(None if rows is None else float(rows[strip.first_row : strip.first_row + strip.rows].mean()))
    write_text(run.folder / CLOUD_COVER, CloudCover(masks=str(masks.absolute()), strips=tuple(cover)).model_dump_json())
    return sorted({origin.scene for origin in origins} - files.keys())


def _clouds(file: Path, cloud_values: Sequence[int]) -> NDArray[np.bool_]:
    classes = read_mask(file)
    if cloud_values:
        return np.isin(classes, cloud_values)
    values = np.unique(classes).tolist()
    if not any(set(values) <= {0, cloud} for cloud in PLAIN_CLOUD_VALUES):
        listed = ", ".join(map(str, values[:12]))
        raise InputError(f"{file}: it holds the values {listed}; say which mean cloud, with --cloud-value N")
    is_cloud: NDArray[np.bool_] = classes != 0
    return is_cloud


def _cover_by_row(clouds: NDArray[np.bool_], file: Path, origin: TileOrigin, camera: Camera) -> NDArray[np.float64]:
    """The mask is cut, and a small one reflected, as its scene was."""
    if clouds.shape != (origin.scene_rows, origin.scene_columns):
        raise InputError(
            f"{file}: it has {clouds.shape[1]} x {clouds.shape[0]} pixels, and {origin.scene} has "
            f"{origin.scene_columns} x {origin.scene_rows}"
        )
    tile = clouds[origin.top : origin.top + camera.height_px, origin.left : origin.left + camera.width_px]
    padding = (0, camera.height_px - tile.shape[0]), (0, camera.width_px - tile.shape[1])
    cover: NDArray[np.float64] = np.pad(tile, padding, "symmetric").mean(axis=1)
    return cover
