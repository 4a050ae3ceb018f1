"""The codec's loops over samples, through the compiled kernel. Every call releases the GIL.

C trusts the sizes of the arrays that it is given, so each is made or checked here, from the layout that goes with it.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from ctypes import c_char_p, c_double, c_float, c_int64, c_void_p
from functools import cache, lru_cache
from typing import Any

import numpy as np

from protocol.codec import colour, contexts, sizes, transform
from protocol.codec.backend import OWN_BLOCK_BYTES, SHORTEST_BLOCK_BYTES, Packed, cut_short, overlong
from protocol.codec.grouping import GROUP_LEVELS, StoredPart, miscounted
from protocol.codec.header import Array, Method, SegmentHeader
from protocol.codec.transform import BLOCK_WIDTH, Grid

_MOST_CELLS, _MOST_CLASSES = 24, 16
_BASIS_SHAPE = transform.TALLEST_BLOCK // 2 + transform.TALLEST_BLOCK, 8
_WIDEST_LANES, _ALIGNMENT = 16, 64
_MOST_BYTES_A_LEVEL = 7  # Its field, that field's excess, and five bytes if it is large.
_FAILURES: dict[int, Callable[[], Exception]] = {
    1: MemoryError,
    2: cut_short,
    3: overlong,
    4: miscounted,
    5: colour.no_direction,
}


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Layout(ctypes.Structure):
    """A segment's shape and coding tables. Like `_Packed` and `KernelPart`, it mirrors a structure in the C code."""

    _fields_ = (
        *_fields(c_int64, "rows columns bands sample_bytes bits height block_rows block_columns slabs line"),
        *_fields(
            c_int64, "cells stored_cells sample_stride classes zero_bits shift own_block_bytes shortest_block_bytes"
        ),
        ("widths", c_int64 * _MOST_CLASSES),
        *_fields(c_int64 * _MOST_CELLS, "above left"),
        *_fields(c_int64 * (4 * _MOST_CELLS), "members places"),
        *_fields(c_float * math.prod(_BASIS_SHAPE), "analysis_across analysis_down synthesis_across synthesis_down"),
        ("costs", c_float * (2 * sizes.BINS)),
        ("block_costs", c_float * len(sizes.BLOCK_COSTS)),
        ("doubt", c_float),
    )


class _Packed(ctypes.Structure):
    _fields_ = (
        ("bytes", c_void_p),
        ("streams", c_int64),
        ("ends", c_int64 * (_MOST_CLASSES + 9)),
        ("counts", c_int64 * _MOST_CLASSES),
    )


class KernelPart(ctypes.Structure):
    _fields_ = (("streams", c_char_p), ("size", c_int64), ("step", c_double), ("counts", c_int64 * _MOST_CLASSES))


_LAYOUT, _PACKED = ctypes.POINTER(Layout), ctypes.POINTER(_Packed)
_ARGUMENTS = {
    "fit_colours": (_LAYOUT, c_void_p, c_void_p),
    "colour_matrix": (_LAYOUT, c_void_p, c_void_p),
    "forward": (_LAYOUT, c_void_p, c_void_p, c_void_p, c_void_p),
    "pack_part": (_LAYOUT, c_void_p, c_void_p, c_int64, c_double, c_int64, _PACKED),
    "release": (_PACKED,),
    "decode": (_LAYOUT, c_void_p, c_int64, c_void_p, c_void_p, c_void_p),
    "estimate": (_LAYOUT, c_void_p, c_double, ctypes.POINTER(c_double)),
    "residuals": (_LAYOUT, c_void_p, c_int64, c_int64, c_int64, c_void_p),
    "residual_bits": (_LAYOUT, c_void_p, c_int64, c_int64, c_void_p),
}


def _basis(edge: Array, block: Array) -> Array:
    """An edge filter and a DCT, laid out as the kernel's `Basis` structure."""
    reach, size = len(edge) // 2, len(block)
    basis = np.zeros(_BASIS_SHAPE, np.float32)
    basis[:reach, :reach] = edge[:reach, :reach] - np.eye(reach)
    basis[transform.TALLEST_BLOCK // 2 :][:size, : size - reach] = block[:, : size - reach]
    return basis


@cache
def _tables(height: int, method: Method) -> Layout:
    """The part of a layout that is slow to make, and is shared by many shapes."""
    scan, classes = contexts.scan(height), contexts.CLASSES[method]
    frequencies = np.arange(BLOCK_WIDTH * height).reshape(BLOCK_WIDTH, height)
    members = np.stack(contexts.members(frequencies), axis=-1).reshape(-1, 4)[scan.order].ravel()
    across, down = transform.bases(BLOCK_WIDTH), transform.bases(height)
    layout = Layout(
        height=height,
        cells=len(scan.order),
        stored_cells=contexts.stored_cells(method, scan),
        classes=len(classes.widths),
        zero_bits=classes.zero_bits,
        shift=classes.shift,
        doubt=classes.doubt,
        own_block_bytes=OWN_BLOCK_BYTES,
        shortest_block_bytes=SHORTEST_BLOCK_BYTES,
    )
    tables: dict[str, Any] = {
        "widths": classes.widths,
        "above": scan.above,
        "left": scan.left,
        "members": members,
        "places": members.argsort(),
        "analysis_across": _basis(across.edge, across.block),
        "analysis_down": _basis(down.edge, down.block),
        "synthesis_across": _basis(across.inverse_edge, across.inverse_block),
        "synthesis_down": _basis(down.inverse_edge, down.inverse_block),
        "costs": sizes.COSTS,
        "block_costs": sizes.BLOCK_COSTS,
    }
    for name, values in tables.items():
        getattr(layout, name)[: np.size(values)] = np.ravel(values).tolist()
    return layout


@lru_cache(maxsize=256)
def layout_of(header: SegmentHeader) -> Layout:
    grid = Grid.of(header)
    layout = Layout.from_buffer_copy(_tables(grid.block_height, header.method if header.lossy else Method.COARSE))
    layout.rows, layout.columns, layout.bands = header.shape
    layout.sample_bytes, layout.bits = header.sample_bytes, header.bits_per_sample
    layout.block_rows, layout.block_columns, layout.slabs = grid.block_rows, grid.block_columns, grid.slab_count
    blocks = -(-grid.block_rows // grid.slab_count) * grid.block_columns
    # A vector's room is left behind each line. An odd number of vectors keeps the lines in different cache sets.
    layout.line = (-(-blocks // _WIDEST_LANES) + 1 | 1) * _WIDEST_LANES
    layout.sample_stride = sizes.sample_stride(grid)
    return layout


@lru_cache(maxsize=8)
def _cosine_colours(bands: int) -> bytes:
    return colour.cosine_matrix(bands).astype(np.float32).tobytes()


def _address(pixels: Array, header: SegmentHeader) -> int:
    if (pixels.shape, pixels.itemsize) != (header.shape, header.sample_bytes) or not pixels.flags.c_contiguous:
        raise ValueError(f"the kernel needs contiguous pixels as in {header}")
    return pixels.ctypes.data


def _check(status: int) -> None:
    if status:
        raise _FAILURES[status]()


def _colour_matrix(library: ctypes.CDLL, layout: Layout, header: SegmentHeader, stored: bytes) -> Any:
    if header.method is not Method.FINE:
        return _cosine_colours(header.bands)
    matrix = (c_float * header.bands**2)()
    _check(library.colour_matrix(layout, stored, matrix))
    return matrix


class CompiledSlabs:
    """`engine.Slabs`, with the coefficients in the kernel's own layout."""

    def __init__(self, library: ctypes.CDLL, pixels: Array, header: SegmentHeader, modelled: bool) -> None:
        self._library, self._layout = library, layout_of(header)
        layout, source = self._layout, _address(pixels, header)
        self.colours = b""
        if header.method is Method.FINE:
            stored = (ctypes.c_int8 * colour.stored_bytes(header.bands))()
            library.fit_colours(layout, source, stored)
            self.colours = bytes(stored)
        matrix = _colour_matrix(library, layout, header, self.colours)
        floats = layout.slabs * BLOCK_WIDTH * layout.height * header.bands * layout.line
        self._memory = np.empty(4 * floats + _ALIGNMENT, np.uint8)
        self._store = -(-self._memory.ctypes.data // _ALIGNMENT) * _ALIGNMENT
        predicted = (c_float * (layout.slabs * sizes.BINS))()
        _check(library.forward(layout, source, matrix, self._store, predicted if modelled else None))
        self.sizes: Array = np.ndarray((layout.slabs, sizes.BINS), np.float32, predicted)

    def pack(self, indices: Sequence[int], step: float, rounding_eighths: int) -> tuple[list[int], Packed]:
        layout, packed = self._layout, _Packed()
        if not 0 <= min(indices) <= max(indices) < layout.slabs:
            raise IndexError(f"there are {layout.slabs} slabs, and not {indices}")
        chosen = (c_int64 * len(indices))(*indices)
        try:
            _check(self._library.pack_part(layout, self._store, chosen, len(chosen), step, rounding_eighths, packed))
            ends = packed.ends[: packed.streams]
            return packed.counts[: layout.classes], Packed(ctypes.string_at(packed.bytes, ends[-1]), ends)
        finally:
            self._library.release(packed)

    def estimate(self, step: float) -> float:
        size = c_double()
        _check(self._library.estimate(self._layout, self._store, step, size))
        return size.value


class Compiled:
    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library
        for name, arguments in _ARGUMENTS.items():
            function = getattr(library, name)
            function.argtypes, function.restype = arguments, c_int64

    def transform(self, pixels: Array, header: SegmentHeader, modelled: bool) -> CompiledSlabs:
        return CompiledSlabs(self._library, pixels, header, modelled)

    def decode(self, header: SegmentHeader, colours: bytes, owners: bytes, parts: Sequence[StoredPart]) -> Array:
        layout = layout_of(header)
        matrix, stored = _colour_matrix(self._library, layout, header, colours), (KernelPart * len(parts))()
        for part, copy in zip(parts, stored, strict=True):
            groups = sum(part.counts)
            streams = part.streams.take_rest(groups * GROUP_LEVELS * _MOST_BYTES_A_LEVEL)
            if len(streams) < groups // 2:  # Half a byte a group at least, so a false shape costs no memory.
                raise cut_short()
            copy.streams, copy.size, copy.step = streams, len(streams), part.step
            copy.counts[: len(part.counts)] = part.counts
        pixels = np.empty(header.shape, f"u{header.sample_bytes}")
        _check(self._library.decode(layout, stored, len(parts), owners, matrix, pixels.ctypes.data))
        return pixels

    def residuals(self, pixels: Array, header: SegmentHeader, rows: range, axes: int) -> memoryview:
        """The kernel ignores `rows.stop`, so `rows` must run to the end of the image."""
        count = len(range(rows.start, header.rows, rows.step)) * header.columns * header.bands
        out = bytearray(count * (2 if header.bits_per_sample > 8 else 1))
        source, target = _address(pixels, header), ctypes.byref(ctypes.c_char.from_buffer(out))
        _check(self._library.residuals(layout_of(header), source, rows.start, rows.step, axes, target))
        return memoryview(out)

    def residual_bits(self, pixels: Array, header: SegmentHeader, rows: range, choices: Sequence[int]) -> list[float]:
        bits = (c_double * 8)()
        _check(self._library.residual_bits(layout_of(header), _address(pixels, header), rows.start, rows.step, bits))
        return [bits[axes] for axes in choices]
