"""Packs quads into bytes, several small levels to a byte, so that Huffman codes waste little.

A quad is a little-endian uint32 of four folded levels (0, -1, 1, -2 ... as 0, 1, 2, 3 ...), a byte each. A level too
large for its field fills it with ones, and the excess goes to a stream of its own.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from protocol.codec.backend import Streams
from protocol.codec.contexts import SPARSE
from protocol.codec.header import Array

QUAD = np.dtype("<u4")
_HALF = np.dtype("<u2")
_UNPACKED: dict[int, Array] = {
    2: (np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3).astype(np.uint8).view(QUAD).ravel(),
    4: (np.arange(256)[:, None] >> np.arange(0, 8, 4) & 15).astype(np.uint8).view(_HALF).ravel(),
}


def _pack(quads: Array, width: int) -> tuple[Array, Array]:
    """Packs levels at `width` bits each. Returns the bytes, and the excess of large levels. Overwrites `quads`."""
    levels, full = quads.view(np.uint8), np.uint8((1 << width) - 1)
    # `nonzero` is slow where hits are few and scattered, so it looks at whole quads first.
    some = quads.take(((levels >= full).view(QUAD) != 0).nonzero()[0]).view(np.uint8)
    excess = some.compress(some >= full) - full
    levels.clip(np.uint8(0), full, out=levels)
    # One product moves every field to the top byte; the other partial products fall below it or overflow.
    words, factor = (quads, 0x01041040) if width == 2 else (quads.view(_HALF), 0x0110)
    words *= words.dtype.type(factor)
    words >>= words.dtype.type(8 * words.itemsize - 8)
    return words.astype(np.uint8), excess


def _bounds(starts: Sequence[int], widths: Sequence[int]) -> list[Sequence[int]]:
    """For the sparse classes, then those of 2, 4 and 8 bits: where each starts, and where the last ends."""
    return [starts[widths.index(width) :][: widths.count(width) + 1] for width in (SPARSE, 2, 4, 8)]


def _split(data: Array, bounds: Sequence[int], bits_per_quad: int) -> list[Array]:
    cuts = [-(-(bound - bounds[0]) * bits_per_quad // 8) for bound in bounds]
    return [data[start:end] for start, end in pairwise(cuts) if end > start]


def pack(quads: Array, starts: Sequence[int], widths: Sequence[int]) -> list[Array]:
    """A stream for each class. `quads` is sorted by class, and is overwritten; `starts` includes its end."""
    sparse, twos, fours, eights = _bounds(starts, widths)
    mask = quads[: sparse[-1]] != 0
    occupied = quads.take(mask.nonzero()[0])
    first = twos[0] - len(occupied)  # They go just before the other quads of 2 bits, to be packed with them.
    quads[first : twos[0]] = occupied
    two_bits, two_excess = _pack(quads[first : twos[-1]], 2)
    four_bits, four_excess = _pack(quads[fours[0] : fours[-1]], 4)
    return [
        *_split(np.packbits(mask), sparse, 1),
        *_split(two_bits, [first, *twos], 8),
        *_split(four_bits, fours, 16),
        *_split(quads[eights[0] :].view(np.uint8), eights, 32),
        two_excess,
        four_excess,
    ]


def unpack(streams: Streams, starts: Sequence[int], widths: Sequence[int]) -> Array:
    """The quads, sorted by class."""
    sparse, twos, fours, eights = (bounds[-1] - bounds[0] for bounds in _bounds(starts, widths))
    places = np.unpackbits(streams.take(-(-sparse // 8)), count=sparse).view(bool).nonzero()[0]
    two_bits = _UNPACKED[2].take(streams.take(len(places) + twos)).view(np.uint8)
    four_bits = _UNPACKED[4].take(streams.take(2 * fours)).view(np.uint8)
    eight_bits = streams.take(4 * eights)
    for levels, full in (two_bits, 3), (four_bits, 15):
        escaped = (levels == full).nonzero()[0]
        levels[escaped] += streams.take(len(escaped))
    quads = np.zeros(starts[-1], QUAD)
    quads[places] = two_bits.view(QUAD)[: len(places)]
    np.concatenate([two_bits[4 * len(places) :], four_bits, eight_bits], out=quads[sparse:].view(np.uint8))
    return quads


def pack_large(numbers: Array) -> list[Array]:
    """Non-negative numbers below 2**32, mostly small: a byte each, and for those of 255 and more, the rest by bytes."""
    rest = (numbers[numbers >= 255] - 255).astype(QUAD).view(np.uint8).reshape(-1, 4)
    return [np.minimum(numbers, 255).astype(np.uint8), *np.ascontiguousarray(rest.T)]


def unpack_large(streams: Streams, count: int) -> Array:
    numbers = streams.take(count).astype(np.float32)
    places = (numbers == 255).nonzero()[0]
    numbers[places] += np.ascontiguousarray(streams.take(4 * len(places)).reshape(4, -1).T).view(QUAD).ravel()
    return numbers
