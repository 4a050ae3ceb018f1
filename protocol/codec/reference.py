"""The codec's loops over samples, in numpy: the reference for the compiled kernel, and its stand-in."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from protocol.codec import colour, contexts, grouping, packing, prediction, sizes, transform
from protocol.codec.backend import Packed
from protocol.codec.grouping import PartReader, StoredPart
from protocol.codec.header import Array, Method, SegmentHeader
from protocol.codec.quantiser import ROUNDING_EIGHTHS
from protocol.codec.transform import Grid


def _colour_matrix(header: SegmentHeader, stored: bytes) -> Array:
    if header.method is Method.FINE:
        return colour.fitted_matrix(stored, header.bands)
    return colour.cosine_matrix(header.bands).astype(np.float32)


class ReferenceSlabs:
    def __init__(self, pixels: Array, header: SegmentHeader, modelled: bool) -> None:
        self._header, self._grid = header, Grid.of(header)
        self.colours = colour.fit(pixels) if header.method is Method.FINE else b""
        self.coefficients: list[Array] = []
        self.sizes: Array = np.zeros((self._grid.slab_count, sizes.BINS), np.float32)
        for index, slab in enumerate(transform.forward(pixels, self._grid, _colour_matrix(header, self.colours))):
            self.coefficients.append(slab)
            if modelled:  # Now, while the slab is in cache.
                self.sizes[index] = sizes.predict(slab, self._grid)

    def pack(self, indices: Sequence[int], step: float, rounding_eighths: int) -> tuple[list[int], Packed]:
        grid, method = self._grid, self._header.method
        spans, largest = grid.slabs(), transform.largest_coefficient(self._header, grid)
        slabs = [
            grouping.sort_slab(
                self.coefficients[index], grid, len(spans[index]), method, step, largest, rounding_eighths
            )
            for index in indices
        ]
        groups, starts = grouping.merge(slabs)
        streams = [
            np.concatenate([slab.means for slab in slabs], axis=None),
            *packing.pack(groups.reshape(-1), [4 * start for start in starts], contexts.CLASSES[method].widths),
        ]
        if (beyond := np.concatenate([slab.beyond for slab in slabs])).size:
            streams += packing.pack_large(beyond)
        return [end - start for start, end in pairwise(starts)], Packed.of(streams)

    def estimate(self, step: float) -> float:
        return sizes.zstd_size(self.pack([0], step, ROUNDING_EIGHTHS)[1])


class Reference:
    def transform(self, pixels: Array, header: SegmentHeader, modelled: bool) -> ReferenceSlabs:
        return ReferenceSlabs(pixels, header, modelled)

    def decode(self, header: SegmentHeader, colours: bytes, owners: bytes, parts: Sequence[StoredPart]) -> Array:
        matrix, spans = _colour_matrix(header, colours), Grid.of(header).slabs()
        readers = [
            PartReader(part, header, [span for span, owner in zip(spans, owners, strict=True) if owner == number])
            for number, part in enumerate(parts)
        ]
        slabs = (readers[owner].slab(len(span)) for span, owner in zip(spans, owners, strict=True))
        return transform.inverse(slabs, header, matrix)

    def residuals(self, pixels: Array, header: SegmentHeader, rows: range, axes: int) -> bytes:
        return prediction.residuals(pixels, header.bits_per_sample, rows, axes).tobytes()

    def residual_bits(self, pixels: Array, header: SegmentHeader, rows: range, choices: Sequence[int]) -> list[float]:
        return [prediction.residual_bits(pixels, header.bits_per_sample, rows, axes) for axes in choices]
