"""A dead-zone quantiser. It turns a slab's coefficients into folded levels (0, -1, 1 ... as 0, 1, 2 ...), and back."""

import math
from typing import NamedTuple

import numpy as np

from protocol.codec.header import Array
from protocol.codec.transform import Grid

ROUNDING_EIGHTHS = 3  # Added to a magnitude before it is rounded down. Less than a half widens the zero bin.
STEP_CODES = range(2**16)
CODES_PER_OCTAVE = 2048
LARGE = 127  # A level's magnitude stops here, and the rest goes to a stream of its own.
_SMALLEST_STEP_LOG2 = -3
_CENTROID = 0.03  # Where in its bin, beyond the level itself, the mean coefficient lies.


def step_of(code: int) -> float:
    return float(2 ** (code / CODES_PER_OCTAVE + _SMALLEST_STEP_LOG2))


def code_of(step: float) -> int:
    return min(max(round((math.log2(step) - _SMALLEST_STEP_LOG2) * CODES_PER_OCTAVE), 0), STEP_CODES[-1])


class Levels(NamedTuple):
    folded: Array
    magnitudes: Array
    beyond: Array  # What the large levels hold beyond `LARGE`.


def quantise(slab: Array, grid: Grid, block_rows: int, step: float, largest: float, rounding_eighths: int) -> Levels:
    """Quantises a slab. `largest` must bound every coefficient, and every difference between two block means."""
    # Fixed point halves the bytes that each pass moves. The cast rounds towards zero, so the levels are still exact.
    integer = np.int16 if largest / step < 2**12 - 2 else np.int32
    eighths = np.empty(slab.shape, integer)
    np.multiply(slab, np.float32(8 / step), out=eighths, casting="unsafe")
    # Block means need no dead zone. They move with the rounding only so that another one gives another size.
    scaled = grid.by_rows(slab[0, 0], block_rows) * np.float32(1 / step)
    means = np.rint(scaled + np.float32((rounding_eighths - ROUNDING_EIGHTHS) / 8)).astype(integer) * integer(8)
    differences = grid.by_rows(eighths[0, 0], block_rows)
    differences[:, 0, 0] = means[:, 0, 0]
    np.subtract(means[:, 1:, 0], means[:, :-1, 0], out=differences[:, 1:, 0])
    np.subtract(means[:, :, 1:], means[:, :, :-1], out=differences[:, :, 1:])
    negative = eighths <= integer(rounding_eighths - 8)
    magnitudes = np.abs(eighths, out=eighths)
    magnitudes += integer(rounding_eighths)
    magnitudes >>= integer(3)
    places = (magnitudes >= LARGE).reshape(-1).nonzero()[0]
    beyond = magnitudes.take(places) - integer(LARGE)
    magnitudes.put(places, LARGE)
    magnitudes = magnitudes.astype(np.int16, copy=False)
    folded = magnitudes.astype(np.uint8)
    folded += folded
    folded -= negative.view(np.uint8)
    return Levels(folded, magnitudes, beyond)


def is_large(folded: Array) -> Array:
    return folded >= 2 * LARGE - 1


def dequantise(folded: Array, beyond: Array, grid: Grid, block_rows: int, step: float) -> tuple[Array, Array]:
    """The coefficients, and what is left of `beyond`."""
    flat = ((folded >> 1) ^ -(folded & 1)).view(np.int8).reshape(-1).astype(np.float32)
    places = is_large(folded).reshape(-1).nonzero()[0]
    flat[places] += np.copysign(beyond[: len(places)], flat[places])
    levels = flat.reshape(folded.shape)
    means = grid.by_rows(levels[0, 0], block_rows).copy()
    np.cumsum(means[:, :, 0], axis=1, out=means[:, :, 0])
    levels += levels.clip(np.float32(-_CENTROID), np.float32(_CENTROID))
    means.cumsum(axis=2, out=grid.by_rows(levels[0, 0], block_rows))
    levels *= np.float32(step)
    return levels, beyond[len(places) :]
