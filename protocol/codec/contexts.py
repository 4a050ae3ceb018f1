"""Sorts groups of levels into classes by the magnitude that their lower frequencies predict.

zstd and xz have no context model, so this stands in for one: each class becomes a stream of uniform statistics.
A cell is four neighbouring frequencies. A group is one cell in a run of four blocks; its 16 levels share a class,
since the work of sorting goes by the number of groups.

The decoder must find the very same classes on any machine. So this module uses only integers and single IEEE 754
additions, products and quotients, never a matrix product, a logarithm or a sum of floats.
"""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from protocol.codec.header import Array, Method
from protocol.codec.transform import BLOCK_WIDTH, RUN_BLOCKS

SPARSE = 0  # In place of a width: a bit for each quad, then the quads that are not zero at 2 bits a level.


class Classes(NamedTuple):
    """Classes are equal steps in the bits of a float32, which is to say nearly equal steps in its logarithm."""

    top_of_first: float  # The expected sum of a group's magnitudes at which the second class starts.
    shift: int  # 23 makes a class an octave wide.
    widths: tuple[int, ...]  # The bits in which each class packs a level.
    doubt: float  # Added to the lower cells' sum, since zeros there do not promise a zero.

    @property
    def zero_bits(self) -> int:
        """The bits of the float32 at which the first class would start, if it were as wide as the others."""
        return int(np.float32(self.top_of_first).view(np.int32)) - (1 << self.shift)


CLASSES = {
    Method.COARSE: Classes(2, 24, (SPARSE, SPARSE, 2, 4, 8), 0.5),
    Method.FINE: Classes(0.35, 23, (SPARSE,) * 4 + (2, 2, 4, 4, 4, 8, 8), 0.5),
}
_COARSE_DECAY = 0.5  # What a cell holds, relative to its lower neighbours, where that is not stored.
_MEAN_SHIFT, _MEAN_OFFSET = 21, 4 * (127 - 10)  # A mean is stored as the top bits of its float32, from 2**-10 up.


def members(slab: Array) -> list[Array]:
    """A view for each member of a cell, shaped (cells across, cells down, planes, blocks)."""
    across, down = (4, 1) if slab.shape[1] % 2 else (2, 2)
    return [slab[column::across, row::down] for row in range(down) for column in range(across)]


class CellOrder(NamedTuple):
    """A block's cells in coding order, one diagonal after another. Each depends only on the diagonal before."""

    order: Array
    above: Array
    left: Array
    diagonals: list[slice]


@cache
def scan(block_height: int) -> CellOrder:
    across, down = members(np.empty((BLOCK_WIDTH, block_height)))[0].shape
    cells = sorted(np.ndindex(across, down), key=sum)
    place = {cell: index for index, cell in enumerate(cells)}
    above = [place.get((column, row - 1), place.get((column - 1, row), 0)) for column, row in cells]
    left = [place.get((column - 1, row), place.get((column, row - 1), 0)) for column, row in cells]
    starts = np.searchsorted([sum(cell) for cell in cells], np.arange(down + across)).tolist()
    order = [column * down + row for column, row in cells]
    return CellOrder(np.array(order), np.array(above), np.array(left), [slice(*ends) for ends in pairwise(starts)])


def stored_cells(method: Method, order: CellOrder) -> int:
    """How many of a block's cells, counted in coding order, have their mean magnitude stored in the segment."""
    return len(order.order) if method is Method.FINE else 1


def _run_sums(sums: Array) -> Array:
    """The sum of each run of four 16-bit numbers. One multiplication adds all four into the top 16 bits."""
    runs: Array = sums.view(np.uint64) * np.uint64(0x0001000100010001)
    runs >>= np.uint64(48)
    return runs.astype(np.uint16)


def group_sums(magnitudes: Array) -> Array:
    """Each group's sum of magnitudes, from a slab's int16 magnitudes. Shaped (cells, planes, runs)."""
    a, b, c, d = members(magnitudes)
    sums = a + b
    sums += c
    sums += d
    return _run_sums(sums.reshape(-1, *magnitudes.shape[2:]))


def folded_sums(groups: Array) -> Array:
    """As `group_sums`, from the groups of folded levels that a decoder has."""
    each = (groups.view(np.uint8) + np.uint8(1) >> np.uint8(1)).view(np.uint64)
    halves = (each[..., 0] + each[..., 1]).view(np.uint8).reshape(*groups.shape[:-1], 2, RUN_BLOCKS).astype(np.uint16)
    sums = _run_sums(halves)
    total: Array = sums[..., 0, 0] + sums[..., 1, 0]
    return total


def measure_means(magnitudes: Array) -> Array:
    """The mean magnitude of each cell and plane, as the byte that the segment stores."""
    means = magnitudes.sum(axis=2, dtype=np.uint32).astype(np.float32) * np.float32(1.09 / magnitudes.shape[2])
    codes: Array = np.maximum((means.view(np.int32) >> _MEAN_SHIFT) - _MEAN_OFFSET, 0).astype(np.uint8)
    return codes


def scales(codes: Array, method: Method, order: CellOrder) -> Array:
    """What turns the sum of the two lower cells into an expected magnitude, for each cell and plane."""
    means = ((codes.astype(np.int32) + _MEAN_OFFSET) << _MEAN_SHIFT).view(np.float32)
    doubt = np.float32(CLASSES[method].doubt)
    if method is Method.FINE:
        result = means / (means.take(order.above, axis=0) + means.take(order.left, axis=0) + doubt)
    else:
        result = np.full((len(order.order), means.shape[1]), _COARSE_DECAY / 2, np.float32)
    result[0] = means[0] / doubt
    return result[:, :, None]  # type: ignore[no-any-return]


def classify(magnitudes: Array, scale: Array, method: Method, order: CellOrder, cells: slice) -> Array:
    """The class of each group of `cells`, flat. `magnitudes` is shaped (cells, planes, runs)."""
    classes = CLASSES[method]
    lower = magnitudes.take(order.above[cells], axis=0) + magnitudes.take(order.left[cells], axis=0)
    if cells.start == 0:
        lower[0] = 0
    expected = lower.astype(np.float32)
    expected += np.float32(classes.doubt)
    expected *= scale[cells]
    bits = expected.reshape(-1).view(np.int32)
    bits -= np.int32(classes.zero_bits)
    bits >>= classes.shift
    labels: Array = bits.clip(np.int32(0), np.int32(len(classes.widths) - 1), out=bits).astype(np.uint8)
    return labels
