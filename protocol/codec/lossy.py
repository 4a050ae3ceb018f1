"""The lossy format: turns coefficients into a segment's bytes, and back.

The shape alone fixes the grid (`transform.Grid`): blocks 8 px wide, mirrored at the edges, and *slabs* of whole block
rows. A slab's blocks go row by row in *runs* of four, the last filled up with blocks of zeros. A *cell* is 2 x 2
frequencies, or 1 x 4 if the block's height is odd. A *quad* is the levels of one frequency in a run, and a *group* is
the four quads of a cell. A *part* is a set of slabs with one step, and a zstd frame or LZMA2 stream of its own.

After the header, a segment holds its colours, owners and lengths, and then for each part its step, counts and streams
(means, then levels):

- Colours, in the fine method only: Householder normals as int8, for each set of up to 8 bands, which is 5 bytes for
  three bands. The coarse method uses a DCT across the bands.
- Owners: a byte for each slab, which names its part, 0 to 2. They are absent if there is one slab.
- Lengths: a varint for each part but the last, which counts its bytes.
- Step: a uint16 c. The step is 2^(c / 2048 - 3).
- Counts: a varint for each class but the first, which counts its groups. Coarse has 5 classes and fine 11.
- Means: a byte for each slab, cell and plane, which is the mean of a group's summed magnitudes in quarter octaves.
  Coarse has them for the first cell only.
- Levels: folded, and at most 127 in magnitude. In order: over all sparse classes, a bit for each quad that is not zero;
  those quads at 2 bits a level; each other class at 2, 4 or 8 bits a level; a byte of excess for each 2-bit, then each
  4-bit, field that is all ones; the excess of each level of 127, as a byte up to 255; the remainders of those of 255,
  in four byte planes.

Within a class, groups go by slab, cell (one diagonal after another), plane and run. Every machine finds the same
levels. The inverse transform is in floating point, so a decoded sample may differ by 1 between machines and kernels.
"""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.codec import colour, contexts, engine
from protocol.codec.backend import Backend, Streams
from protocol.codec.grouping import GROUP_LEVELS, StoredPart
from protocol.codec.header import Array, Fields, Method, SegmentHeader, damaged, seal, varints
from protocol.codec.quantiser import ROUNDING_EIGHTHS, step_of
from protocol.codec.transform import Grid

_MOST_PARTS = 3
_FIELD_BYTES = 28  # About what the header, the step, the counts and the checksum take.


class CodedPart(NamedTuple):
    """Some slabs, coded together at one step."""

    slabs: Sequence[int]
    code: int
    data: bytes


class Written(NamedTuple):
    data: bytes
    step: float  # The geometric mean over the slabs.


class Draft:
    """A segment's coefficients, whose slabs can be coded again and again, in parts that each have a step."""

    def __init__(self, pixels: Array, header: SegmentHeader, backend: Backend, *, modelled: bool = True) -> None:
        self.header, self.grid, self._backend = header, Grid.of(header), backend
        self._slabs = engine.current.transform(pixels, header, modelled)
        self.sizes = self._slabs.sizes

    def part(self, indices: Sequence[int], code: int, rounding_eighths: int = ROUNDING_EIGHTHS) -> CodedPart:
        """Codes the slabs at `indices`, which must rise, at the step that `code` stands for."""
        counts, streams = self._slabs.pack(indices, step_of(code), rounding_eighths)
        return CodedPart(
            indices, code, code.to_bytes(2, "little") + varints(counts[1:]) + self._backend.compress(streams)
        )

    def estimate(self, code: int) -> float:
        """About the bytes that `write` would give with zstd, in half the time. There must be only one slab."""
        return self._slabs.estimate(step_of(code)) + _FIELD_BYTES + len(self._slabs.colours)

    def join(self, parts: Sequence[CodedPart]) -> Written:
        """Makes a segment of parts, which together must hold each slab once."""
        if self.grid.slab_count == 1:
            return Written(seal(self.header, self._slabs.colours + parts[0].data), step_of(parts[0].code))
        owners = {index: number for number, part in enumerate(parts) for index in part.slabs}
        table = bytes(owners[index] for index in range(len(owners)))
        lengths = varints(len(part.data) for part in parts[:-1])
        data = seal(self.header, b"".join([self._slabs.colours, table, lengths, *(part.data for part in parts)]))
        return Written(data, step_of(round(sum(part.code * len(part.slabs) for part in parts) / len(owners))))

    def write(self, code: int, rounding_eighths: int = ROUNDING_EIGHTHS) -> Written:
        """The whole segment at one step."""
        return self.join([self.part(range(self.grid.slab_count), code, rounding_eighths)])


def _read_part(fields: Fields, header: SegmentHeader, levels: int) -> StoredPart:
    step = step_of(int.from_bytes(fields.take(2), "little"))
    counts = [fields.varint() for _ in contexts.CLASSES[header.method].widths[1:]]
    if (first := levels // GROUP_LEVELS - sum(counts)) < 0:
        raise damaged("it counts more levels than its shape holds")
    return StoredPart(step, [first, *counts], Streams(header.codec, fields.rest))


def decode(header: SegmentHeader, fields: Fields) -> Array:
    stored = fields.take(colour.stored_bytes(header.bands)) if header.method is Method.FINE else b""
    grid = Grid.of(header)
    spans = grid.slabs()
    owners = fields.take(len(spans)) if len(spans) > 1 else b"\0"
    if max(owners) >= min(len(set(owners)), _MOST_PARTS):
        raise damaged("its parts are misnumbered")
    lengths = [fields.varint() for _ in range(max(owners))]
    bodies = [*(Fields(memoryview(fields.take(length))) for length in lengths), fields]
    levels = [0] * len(bodies)
    for span, owner in zip(spans, owners, strict=True):
        levels[owner] += grid.coefficients(len(span))
    parts = [_read_part(body, header, count) for body, count in zip(bodies, levels, strict=True)]
    return engine.current.decode(header, stored, owners, parts)
