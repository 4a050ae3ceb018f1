"""The lapped transform: a block DCT behind a filter across block edges, done by matrix products.

The filter is that of Tran, Liang and Tu, "Lapped transform via time-domain pre- and post-filtering" (2003).
A segment is worked on in slabs of whole block rows, which bounds memory and keeps the work in cache. A slab's
coefficients are shaped (horizontal frequency, vertical frequency, planes, blocks). The blocks go row by row, and
blocks of zeros make up a whole number of runs.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from protocol.codec.colour import cosine_matrix
from protocol.codec.header import Array, SegmentHeader

BLOCK_WIDTH = 8
TALLEST_BLOCK = 12
RUN_BLOCKS = 4  # So many levels, a byte each, are moved as one integer.
_SLAB_SAMPLES = 320_000
_FUSED_BANDS = 4  # Up to here one product for colours and edges is faster than two.
_EDGE_GAIN = 1.2  # 1 is orthogonal; more gives smoother synthesis functions.
_MIRROR_SIGNS = np.resize(np.array([1, -1], np.float32), (BLOCK_WIDTH, 1))


class Grid(NamedTuple):
    """How a segment is cut into blocks. It follows from the shape alone."""

    block_height: int
    block_rows: int
    block_columns: int
    planes: int
    slab_count: int

    @classmethod
    @lru_cache(maxsize=256)
    def of(cls, header: SegmentHeader) -> "Grid":
        rows = header.rows
        # Padding is coded like any other row, so a thin strip takes the height that needs least of it.
        heights = (rows,) if rows <= TALLEST_BLOCK else (8,) if rows > 128 else (8, 10, 6, 12, 9, 7, 11)
        height = min(heights, key=lambda height: -rows % height + height % 2 * rows / 32)
        whole = cls(height, -(-rows // height), -(-header.columns // BLOCK_WIDTH), header.bands, 1)
        slab_count = -(-whole.coefficients(whole.block_rows) // _SLAB_SAMPLES)
        return whole._replace(slab_count=min(slab_count, whole.block_rows))

    def slabs(self) -> list[range]:
        count = self.slab_count
        return [range(self.block_rows * slab // count, self.block_rows * (slab + 1) // count) for slab in range(count)]

    def slab_shape(self, block_rows: int) -> tuple[int, ...]:
        runs = -(-block_rows * self.block_columns // RUN_BLOCKS)
        return BLOCK_WIDTH, self.block_height, self.planes, runs * RUN_BLOCKS

    def coefficients(self, block_rows: int) -> int:
        return math.prod(self.slab_shape(block_rows))

    def by_rows(self, blocks: Array, block_rows: int) -> Array:
        """A view in which the last axis, of a slab's blocks, is split into rows and columns."""
        return blocks[..., : block_rows * self.block_columns].reshape(*blocks.shape[:-1], block_rows, -1)


class Bases(NamedTuple):
    """A row for each frequency. The functions reach size // 2 into each neighbouring block."""

    analysis: Array
    synthesis: Array
    edge: Array  # The analysis in two stages: this filter across each edge between blocks,
    block: Array  # then this DCT.
    inverse_edge: Array  # The synthesis likewise.
    inverse_block: Array


def _edge_filter(half: int) -> Array:
    if not half:
        return np.eye(0)
    same, flip, index = np.eye(half), np.eye(half)[::-1], np.arange(half) + 0.5
    dct4 = np.cos(np.pi / half * np.outer(index, index)) * np.sqrt(2 / half)
    gains = np.diag([_EDGE_GAIN] + [1.0] * (half - 1))
    butterfly = np.block([[same, flip], [flip, -same]])
    middle = np.eye(2 * half)
    middle[half:, half:] = flip @ cosine_matrix(half).T @ gains @ dct4 @ flip
    edge: Array = butterfly @ middle @ butterfly / 2
    return edge


@cache
def bases(size: int) -> Bases:
    half = size // 2

    def lapped(edge: Array) -> Array:
        window = np.eye(size + 2 * half)
        window[: 2 * half, : 2 * half] = window[size:, size:] = edge
        functions: Array = cosine_matrix(size) @ window[half : half + size]
        return functions

    edge = _edge_filter(half)
    synthesis = lapped(np.linalg.inv(edge).T)
    # With synthesis functions of unit length, one step gives every frequency the same error in the pixels.
    lengths = np.linalg.norm(synthesis, axis=1, keepdims=True)
    matrices = lapped(edge) * lengths, synthesis / lengths, edge, cosine_matrix(size) * lengths
    inverses = np.linalg.inv(edge), cosine_matrix(size) / lengths
    return Bases(*(matrix.astype(np.float32) for matrix in (*matrices, *inverses)))


@cache
def _gain(size: int) -> float:
    return float(np.abs(bases(size).analysis).sum(axis=1).max())


def largest_coefficient(header: SegmentHeader, grid: Grid) -> float:
    """A bound on any coefficient. Pixels are never negative, so it also bounds the difference of two blocks."""
    return header.peak * math.sqrt(header.bands) * _gain(grid.block_height) * _gain(BLOCK_WIDTH)


@lru_cache(maxsize=64)
def _mirrored(start: int, stop: int, size: int, padded_size: int) -> Array:
    """Indices that mirror the image up to whole blocks, and those blocks beyond their own ends."""
    index = np.arange(start, stop)
    for length in padded_size, size:
        index %= 2 * length
        index = np.minimum(index, 2 * length - 1 - index)
    return index


def _mix_and_filter(lines: Array, colours: Array) -> Array:
    """The colour transform, and the filter across each vertical edge. Ordered by place in the edge, then plane."""
    edge, bands = bases(BLOCK_WIDTH).edge, len(colours)
    if bands > _FUSED_BANDS:
        filtered: Array = edge @ (colours @ lines.reshape(-1, bands).T).reshape(-1, BLOCK_WIDTH).T
    else:
        both = (edge[:, None, :, None] * colours[:, None]).reshape(BLOCK_WIDTH * bands, -1)
        filtered = both @ lines.reshape(-1, len(both)).T
    return filtered


def forward(pixels: Array, grid: Grid, colours: Array) -> Iterator[Array]:
    rows, columns, planes = pixels.shape
    height, reach, margin = grid.block_height, grid.block_height // 2, BLOCK_WIDTH // 2
    width = (grid.block_columns + 1) * BLOCK_WIDTH
    down, across = bases(height).analysis, bases(BLOCK_WIDTH).block
    row_index = _mirrored(-reach, grid.block_rows * height + reach, rows, grid.block_rows * height)
    column_index = _mirrored(-margin, width - margin, columns, width - BLOCK_WIDTH)
    # One allocation is far cheaper in page faults than one for each slab.
    spans = grid.slabs()
    store = np.empty(sum(grid.coefficients(len(span)) for span in spans), np.float32)
    for span in spans:
        wanted = row_index[span.start * height : span.stop * height + 2 * reach]
        source = pixels[wanted[0] : wanted[-1] + 1] if wanted[-1] - wanted[0] == len(wanted) - 1 else pixels[wanted]
        padded = np.empty((len(source), width, planes), np.float32)
        padded[:, margin : margin + columns] = source
        padded[:, :margin] = source.take(column_index[:margin], axis=1)
        padded[:, margin + columns :] = source.take(column_index[margin + columns :], axis=1)
        row, size = padded.strides[0], padded.itemsize
        shape = len(span), height + 2 * reach, width * planes
        windows = np.ndarray(shape, np.float32, padded, strides=(height * row, row, size))
        filtered = _mix_and_filter(down @ windows, colours)
        edges = filtered.reshape(BLOCK_WIDTH, planes, len(span), height, -1).transpose(0, 3, 1, 2, 4)
        count = grid.coefficients(len(span))
        spare = padded.reshape(-1)[:count] if padded.size >= count else np.empty(count, np.float32)
        blocks = spare.reshape(grid.slab_shape(len(span)))
        blocks[..., len(span) * grid.block_columns :] = 0
        real = grid.by_rows(blocks, len(span))
        real[:margin], real[margin:] = edges[margin:, ..., :-1], edges[:margin, ..., 1:]
        slab, store = store[:count], store[count:]
        np.matmul(across, blocks.reshape(BLOCK_WIDTH, -1), out=slab.reshape(BLOCK_WIDTH, -1))
        yield slab.reshape(blocks.shape)


def _synthesise_across(slab: Array) -> Array:
    """The inverse transform along rows. Shaped (block rows, vertical frequency, planes x padded columns)."""
    _, height, planes, block_rows, block_columns = slab.shape
    pairs = np.empty((2, BLOCK_WIDTH, block_rows, height, planes, block_columns + 1), np.float32)
    pairs[0, ..., :-1] = pairs[1, ..., 1:] = slab.transpose(0, 3, 1, 2, 4)
    pairs = pairs.reshape(2, BLOCK_WIDTH, -1, block_columns + 1)
    # The block beyond an edge is the mirror image of the last one, which negates its odd frequencies.
    pairs[0, ..., -1], pairs[1, ..., 0] = pairs[1, ..., -1] * _MIRROR_SIGNS, pairs[0, ..., 0] * _MIRROR_SIGNS
    halves = bases(BLOCK_WIDTH).synthesis.reshape(BLOCK_WIDTH, 2, -1).transpose(1, 0, 2).reshape(2 * BLOCK_WIDTH, -1)
    lines: Array = pairs.reshape(2 * BLOCK_WIDTH, -1).T @ halves
    return lines.reshape(block_rows, height, -1)


def _synthesise_down(slabs: Iterable[Array], grid: Grid) -> Iterator[Array]:
    """Finished rows, in order. The last rows of a slab wait for what the next one adds to them."""
    height, reach = grid.block_height, grid.block_height // 2
    functions = bases(height).synthesis.T
    waiting = None
    for slab, span in zip(slabs, grid.slabs(), strict=True):
        spread = functions @ _synthesise_across(grid.by_rows(slab, len(span)))
        spread[1:, : 2 * reach] += spread[:-1, height:]
        if waiting is None:
            spread[0, reach : 2 * reach] += spread[0, :reach][::-1]
        else:
            spread[0, : 2 * reach] += waiting
        yield spread[:, :height].reshape(-1, spread.shape[2])[reach if waiting is None else 0 :]
        waiting = spread[-1, height:]
    if waiting is not None and reach:
        yield waiting[:reach] + waiting[reach:][::-1]


def inverse(slabs: Iterable[Array], header: SegmentHeader, colours: Array) -> Array:
    pixels = np.empty(header.shape, f"u{header.sample_bytes}")
    done, margin = 0, BLOCK_WIDTH // 2
    for lines in _synthesise_down(slabs, Grid.of(header)):
        planes = lines.reshape(len(lines), header.bands, lines.shape[1] // header.bands)[: header.rows - done]
        values = planes[:, :, margin : margin + header.columns].transpose(0, 2, 1) @ colours
        pixels[done : done + len(values)] = np.rint(values, out=values).clip(0, header.peak, out=values)
        done += len(values)
    return pixels
