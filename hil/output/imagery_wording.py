"""The sentences for the notices about imagery. `hil.output.wording` includes them."""

from collections.abc import Callable, Sequence
from pathlib import Path

from hil.output.format_numbers import counted


def _some(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _without(unused: Sequence[str]) -> str:
    return f"; not used: {_some(unused, 12)}" if unused else ""


def _scaled(scene: Path, factor: float, offset: int, rounds: bool) -> str:
    steps = [f"multiplied by {factor:g}"] if factor != 1 else []
    steps += ["rounded"] if rounds else []
    steps += [f"raised by {offset}"] if offset else []
    return f"{scene}: a camera gives whole numbers from 0, so its values are {' and '.join(steps)}"


def _place(degrees: Sequence[float]) -> str:
    longitude, latitude = degrees
    return f"{abs(latitude):.3f} {'N' if latitude >= 0 else 'S'}, {abs(longitude):.3f} {'E' if longitude >= 0 else 'W'}"


def _partly_covered(path: Path, task: str | None, share: float) -> str:
    area = f"the area of {task}" if task else "the area"
    return (
        f"{path} does not cover all of {area}: it has data for {min(share, 0.999):.1%} of the ground under the images. "
        "For the rest the camera sees reflected or repeated pixels, which a mosaic shows as nodata"
    )


def _shallow(scene: Path, bits: int, camera_bits: int, enough_bits: int | None) -> str:
    advice = f"; camera.bits_per_sample = {enough_bits} is enough" if enough_bits else ""
    return (
        f"{scene}: its {bits}-bit samples are used unscaled in a {camera_bits}-bit camera, "
        f"which flatters ratios and PSNR{advice}"
    )


IMAGERY_WORDS: dict[str, Callable[..., str]] = {
    # Which files and bands are used.
    "scene-skipped": lambda reason: f"skipped {reason}",
    "masks-left-out": lambda files: f"left out as masks, previews or other auxiliary layers: {_some(files)}",
    "not-images": lambda files: f"skipped, as they are not images: {_some(files)}",
    "not-searched": lambda paths: f"not searched, since there are images beside them: {_some(paths)}",
    "other-form-used": lambda scene, reason: f"{scene} is used in place of {reason}",
    "bands-stacked": lambda scene, bands, unused: (
        f"{scene}: the bands of one scene; using {', '.join(bands)}{_without(unused)}"
    ),
    "bands-chosen": lambda scene, count, bands: f"{scene}: of its {count} bands, using {', '.join(bands)}",
    "variable-chosen": lambda scene, variable, unused: f"{scene}: using the variable {variable}{_without(unused)}",
    "cube-axes": lambda scene, bands, rows, columns: (
        f"{scene}: its cube is read as {bands} bands of {columns} x {rows} pixels"
    ),
    "first-page": lambda scene, pages: (
        f"{scene}: only the first of its {pages} pages is used; if they are bands, save them as the bands of one page"
    ),
    "alpha-is-data": lambda scene, band: (
        f"{scene}: band {band} is marked as alpha, but holds a picture, such as near infrared, and is used as data"
    ),
    "alpha-dropped": lambda scene, band: (
        f"{scene}: band {band} is alpha, and is dropped; if it is near infrared, save the image as TIFF"
    ),
    "more-scenes": lambda count: f"and likewise for {count} more",
    # What is changed.
    "colours-converted": lambda scene, space: f"{scene}: converted from {space} to RGB",
    "samples-scaled": _scaled,
    "samples-clipped": lambda scene, count, share: (
        f"{scene}: clipped {counted(count, 'sample')} ({share:.2%}) that fell below 0 or above 65535"
    ),
    "scene-reflected": lambda scene, columns, rows: (
        f"{scene}: {columns} x {rows} is smaller than the camera, so it is extended by reflection"
    ),
    "empty-tiles": lambda scene, count: f"{scene}: left out {counted(count, 'tile')} of mostly nodata or black",
    "depth-from-values": lambda scene, bits: (
        f"{scene}: its values need {bits} bits, so the ratio and PSNR are those of {bits}-bit samples; "
        "--bits sets another depth"
    ),
    # What flatters a result.
    "shallow-samples": _shallow,
    "depth-overstated": lambda scene, bits, asked_bits: (
        f"{scene}: its {bits}-bit values count as {asked_bits} bits, which flatters the ratio and PSNR"
    ),
    "depth-from-outliers": lambda scene, bits, usual_bits: (
        f"{scene}: 99 % of its samples fit in {usual_bits} bits and the rest need {bits}, which flatters ratios and "
        "PSNR; if the rest are fill, mark them as nodata"
    ),
    "bands-repeat": lambda scene, bands, camera_bands: (
        f"{scene}: has {bands} of the camera's {camera_bands} bands, so bands repeat, which flatters compression; "
        f"camera.bands = {bands} avoids that"
    ),
    "empty-pixels": lambda scene, share: (
        f"{scene}: {share:.1%} of the pixels used are nodata, transparent or a black border, which flatters compression"
    ),
    "scene-coarser": lambda scene, scene_gsd_m, gsd_m: (
        f"{scene}: its pixels of {scene_gsd_m:.3g} m are repeated to fill the camera's of {gsd_m:g} m, which flatters "
        f"compression; camera.gsd_m = {scene_gsd_m:.3g} avoids that"
    ),
    "area-partly-covered": _partly_covered,
    "area-missed": lambda path, scene, scene_centre, area_centre: (
        f"{path} does not cover the area, so the camera cannot see the pixels under its footprints: the area lies "
        f"around {_place(area_centre)}, and the data of {scene} around {_place(scene_centre)}"
    ),
    "not-georeferenced": lambda path: (
        f"{path} is not georeferenced, so the camera cannot see the pixels under its footprints; for that, give a file "
        "that holds its own projection, such as a GeoTIFF"
    ),
    "area-unread": lambda reason: f"the camera cannot see the pixels under its footprints: {reason}",
    "tiles-instead": lambda path: f"the images are cut from {path} instead, as tiles from the top left corner",
    "images-unplaced": lambda count: (
        f"tasks without an area have {counted(count, 'image')}, for which the camera repeats the images of an area"
    ),
    "writing-mosaic": lambda: "Writing the mosaic.",
    "mosaic": lambda paths: f"Mosaic: {', '.join(map(str, paths))}",
    "flat-tiles": lambda scene, count: f"{scene}: {counted(count, 'tile')} of one value, which flatters compression",
    "mask-used": lambda scene: (
        f"{scene}: it looks like a mask or a preview and not a scene, which flatters compression"
    ),
}
