"""`grouping.sort_slab` through the compiled kernel, with the same result."""

import ctypes
from functools import cache
from typing import Any

import numpy as np

from protocol.codec import contexts
from protocol.codec.grouping import Sorted
from protocol.codec.header import Array, Method
from protocol.codec.packing import QUAD
from protocol.codec.transform import BLOCK_WIDTH, RUN_BLOCKS, Grid

_TYPES: dict[str, Any] = {"a": ctypes.c_void_p, "i": ctypes.c_int64, "f": ctypes.c_float}  # "a" is an array.
_ARGUMENTS = {"quantise": "aiiiiifiaa", "gather": "aaiiaa", "classify": "aaaaiiifiiia", "sort": "aaiiaa"}


@cache
def _member_frequencies(block_height: int) -> Array:
    """For each cell in coding order, the places of its four frequencies in a block."""
    places = np.arange(BLOCK_WIDTH * block_height, dtype=np.int64).reshape(BLOCK_WIDTH, -1)
    members: Array = np.stack(contexts.members(places), axis=-1).reshape(-1, 4)
    return members.take(contexts.scan(block_height).order, axis=0)


class Kernel:
    """C checks no bounds, so every array is made here, in the size that the grid gives."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._functions = {name: library[name] for name in _ARGUMENTS}
        for name, function in self._functions.items():
            function.argtypes, function.restype = [_TYPES[kind] for kind in _ARGUMENTS[name]], ctypes.c_int64

    def _call(self, name: str, *values: Array | float) -> int:
        return int(self._functions[name](*(it.ctypes.data if isinstance(it, np.ndarray) else it for it in values)))

    def sort_slab(
        self, slab: Array, grid: Grid, block_rows: int, method: Method, step: float, _: float, rounding_eighths: int
    ) -> Sorted:
        shape = grid.slab_shape(block_rows)
        slab = np.ascontiguousarray(slab, np.float32).reshape(shape)
        scan, classes = contexts.scan(grid.block_height), contexts.CLASSES[method]
        cells, planes, runs, count = len(scan.order), grid.planes, shape[3] // RUN_BLOCKS, len(classes.widths)
        folded, beyond = np.empty(slab.size, np.uint8), np.empty(slab.size, np.int32)
        layout = slab.size, planes, shape[3], block_rows, grid.block_columns
        large = self._call("quantise", slab, *layout, 1 / step, rounding_eighths, folded, beyond)

        groups, sums = np.empty((slab.size // 16, 4), QUAD), np.empty((cells, planes, runs), np.uint16)
        members = _member_frequencies(grid.block_height) * (planes * runs)
        self._call("gather", folded, members, cells, planes * runs, groups, sums)

        means = contexts.measure_means(sums[: contexts.stored_cells(method, scan)])
        scale, labels = contexts.scales(means, method, scan), np.empty(sums.size, np.uint8)
        rule = classes.doubt, classes.zero_bits, classes.shift, count
        self._call("classify", sums, scale, scan.above, scan.left, cells, planes, runs, *rule, labels)

        ordered, starts = folded.view(QUAD).reshape(groups.shape), np.empty(count + 1, np.int64)
        self._call("sort", groups, labels, len(groups), count, ordered, starts)
        return Sorted(means, ordered, starts.tolist(), beyond[:large].copy())
