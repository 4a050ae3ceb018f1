"""The run's sample crop, as pictures that a browser shows."""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image

from ground.station.verifier import Pixels
from hil.imagery import read_image
from hil.report.page import Pictures
from hil.results.run import Run
from protocol.base.errors import InputError
from protocol.codec import psnr_db

ERROR_GAIN = 4


class Crop(NamedTuple):
    arrived: Pictures
    beside_captured: Pictures


def crop_pictures(run: Run) -> Crop | None:
    """None if the run ended before that image had arrived, or while its files were being written."""
    paths = [path for name in ("decoded", "captured") for path in run.folder.glob(f"sample/frame*-{name}.*")]
    try:
        decoded, captured = (read_image(path)[0] for path in paths)
    except (InputError, ValueError):
        return None
    depth = run.plan.camera.bits_per_sample
    low, high = (0.0, 255.0) if depth == 8 else np.percentile(captured, [1, 99])
    gain = 255 / max(high - low, 1)
    quality_db = psnr_db(captured, decoded, depth)
    caption = f"A crop of {paths[0].name.partition('-')[0]}, round a strip with the plan's highest ratio. "
    if any(f"frame{row.frame:04d}_{row.image:03d}-" in paths[0].name for row in run.discarded):
        caption += "Rows that the screening step discarded are black."
    else:
        caption += "It arrived exact." if quality_db is None else f"Its PSNR is {quality_db:.1f} dB (measured)."
    if depth > 8 or captured.shape[2] not in (1, 3):
        caption += " For display only, it is reduced to 8 bits and to its first bands."
    images = {
        "Captured (synthetic)" if run.header.synthetic else "Captured": (captured - low) * gain,
        "Arrived": (decoded - low) * gain,
        f"Error, magnified {ERROR_GAIN} times; grey is none": 128
        + (decoded.astype(float) - captured) * gain * ERROR_GAIN,
    }
    files = {name: _png(pixels) for name, pixels in images.items()}
    return Crop(
        Pictures({"Arrived": files["Arrived"]}, "A crop, at the plan's highest ratio."), Pictures(files, caption)
    )


def _png(pixels: Pixels) -> bytes:
    shown = pixels[:, :, :3] if pixels.shape[2] >= 3 else pixels[:, :, 0]
    file = io.BytesIO()
    Image.fromarray(np.clip(shown, 0, 255).round().astype(np.uint8)).save(file, "PNG")
    return file.getvalue()
