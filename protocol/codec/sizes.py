"""Predicts the coded size at every step from one histogram of the coefficients, without coding them."""

import math
from bisect import bisect_left
from itertools import pairwise

import numpy as np

from protocol.codec.backend import Packed
from protocol.codec.contexts import members
from protocol.codec.header import Array
from protocol.codec.quantiser import code_of, step_of
from protocol.codec.transform import Grid

_BINS_PER_OCTAVE, _BIN_SHIFT = 8, 20  # The top bits of a float32 are its logarithm.
_LOWEST_LOG2, BINS = -6, 34 * _BINS_PER_OCTAVE
_FIRST_BIN = (127 + _LOWEST_LOG2) * _BINS_PER_OCTAVE
_SAMPLE_CELLS = 60_000
_ONE_SLAB_SAMPLE_CELLS = 8_000  # It is coded whole to calibrate the model, so only the model's slope matters.
_WIDEST_STRIDE = 17

# What a block's cell costs in bytes, by log2 of the sum of its magnitudes in steps. Fitted to the tuning scenes.
_KNOTS = {-7: 0.0, -1: 0.008, -0.25: 0.093, 0.5: 0.492, 2: 1.377, 34: 18.132}
COSTS = np.interp(np.arange(1 - BINS, BINS) / _BINS_PER_OCTAVE, list(_KNOTS), list(_KNOTS.values()))

# What a zstd block costs in bytes, fitted to strips of the scenes. In order: for a bit of entropy; for a bit by which a
# Huffman code, which spends at least one on a byte, exceeds it; for each different byte; for eight zeros that follow
# eight zeros; for a byte; and for the block.
BLOCK_COSTS = 0.981 / 8, 1.26 / 8, 0.1, -1.85, 0.021, 72


def sample_stride(grid: Grid) -> int:
    """The histogram counts one block in this many."""
    wanted = _ONE_SLAB_SAMPLE_CELLS if grid.slab_count == 1 else _SAMPLE_CELLS
    stride = min(grid.coefficients(grid.block_rows) // 4 // wanted + 1, _WIDEST_STRIDE)
    while math.gcd(stride, grid.block_columns) > 1:  # Or the same few columns would stand for the whole.
        stride += 1
    return stride


def predict(slab: Array, grid: Grid) -> Array:
    """A slab's bytes at each of `BINS` falling steps, from its cells counted by the sum of their magnitudes."""
    stride = sample_stride(grid)
    flat = slab.reshape(*slab.shape[:2], -1)
    magnitudes = np.abs(np.ascontiguousarray(flat[..., ::stride]))
    # Block means are coded as differences, and the last of a row has no block after it.
    means, places = flat[0, 0], np.arange(0, flat.shape[2], stride)
    blocks = places % slab.shape[3]
    last = ((blocks + 1) % grid.block_columns == 0) | (blocks + 1 == slab.shape[3])
    magnitudes[0, 0] = np.abs(means[places] - means[np.where(last, places - (blocks > 0), places + 1)])
    a, b, c, d = members(magnitudes)
    bins = (a + b + c + d).view(np.int32).reshape(-1) >> _BIN_SHIFT
    counts = np.bincount(bins, minlength=_FIRST_BIN + BINS)[_FIRST_BIN : _FIRST_BIN + BINS]
    # The last term keeps the logarithm finite and rising for a blank image.
    sizes: Array = np.correlate(COSTS, counts * (slab.size / magnitudes.size)) + 1e-6 * np.arange(1, BINS + 1)
    return sizes


def zstd_size(streams: Packed) -> float:
    """About what zstd makes of some streams: on strips of 60 x 480 px, within 1 % nineteen times in twenty."""
    total = 0.0
    for start, end in pairwise([0, *streams.block_ends()]):
        block = np.frombuffer(streams.data[start:end], np.uint8)
        counts = np.bincount(block)
        counts = counts[counts > 0]
        bits, zeros = np.log2(len(block) / counts), block[: len(block) // 8 * 8].view(np.uint64) == 0
        repeats = np.count_nonzero(zeros[1:] & zeros[:-1])
        measures = counts @ bits, counts @ np.maximum(1 - bits, 0), len(counts), repeats, len(block), 1
        total += min(max(float(np.array(measures) @ BLOCK_COSTS), 10), len(block) + 5)
    return total


def _place(code: int) -> float:
    """Where a step lies among the predicted ones."""
    return min(max(BINS - 0.5 - (math.log2(step_of(code)) - _LOWEST_LOG2) * _BINS_PER_OCTAVE, 0), BINS - 1)


def slab_sizes(sizes: Array, code: int) -> list[float]:
    """Roughly the bytes that each slab takes at one step."""
    return list(sizes[:, math.ceil(_place(code))].tolist())


class SizeModel:
    """Converts between step code and predicted bytes. It errs by a factor near 1, which coding a sample reveals."""

    def __init__(self, sizes: Array) -> None:
        """`sizes` has a row for each slab."""
        self._sizes = (sizes[0] if len(sizes) == 1 else sizes.sum(axis=0)).data

    def size(self, code: int) -> float:
        place = _place(code)
        below = min(int(place), BINS - 2)
        low, high = self._sizes[below : below + 2]
        return float(low * (high / low) ** (place - below))

    def code(self, size: float) -> int:
        above = bisect_left(self._sizes, size, 1, BINS - 1)
        low, high = self._sizes[above - 1 : above + 1]
        share = 0 if size <= low else 1 if size >= high else math.log(size / low) / math.log(high / low)
        return code_of(2 ** (_LOWEST_LOG2 + (BINS + 0.5 - above - share) / _BINS_PER_OCTAVE))
