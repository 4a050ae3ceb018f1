"""Chooses who runs the codec's loops over samples: the compiled kernel where there is one, and else numpy.

The kernel is written once, in clang's portable vectors; only four small functions in `vectors.h` name a processor.
Installing builds it for 64-bit Linux as `neon`, `sse2`, `avx2` and `avx512`, and a process loads the widest that its
processor runs. SMEC_CODEC_KERNEL names another build, or `numpy`. The kernel and numpy do not write the same bytes,
since sums of floats differ in their last bit, but each decodes the other's segments to within 1.
"""

from collections.abc import Sequence
from typing import Protocol

from protocol.codec import kernel
from protocol.codec.backend import Packed
from protocol.codec.compiled import Compiled
from protocol.codec.grouping import StoredPart
from protocol.codec.header import Array, SegmentHeader
from protocol.codec.reference import Reference


class Slabs(Protocol):
    """A segment's transform coefficients, which can be quantised and packed at any step."""

    colours: bytes  # The colour transform, as it is stored.
    sizes: Array  # For each slab, what `sizes.predict` gives.

    def pack(self, indices: Sequence[int], step: float, rounding_eighths: int) -> tuple[list[int], Packed]:
        """The number of groups in each class, and the streams, of some slabs at one step."""

    def estimate(self, step: float) -> float:
        """The `sizes.zstd_size` of the first slab's streams."""


class Engine(Protocol):
    """The loops over samples. Pixels must be contiguous, in native byte order, and as their header describes them."""

    def transform(self, pixels: Array, header: SegmentHeader, modelled: bool) -> Slabs:
        """Transforms the pixels. With `modelled`, it also predicts each slab's size at every step."""

    def decode(self, header: SegmentHeader, colours: bytes, owners: bytes, parts: Sequence[StoredPart]) -> Array:
        """The pixels of a lossy segment. `owners` gives, for each slab, the number of the part that holds it."""

    def residuals(self, pixels: Array, header: SegmentHeader, rows: range, axes: int) -> bytes | memoryview:
        """As `prediction.residuals`."""

    def residual_bits(self, pixels: Array, header: SegmentHeader, rows: range, choices: Sequence[int]) -> list[float]:
        """As `prediction.residual_bits`, for each choice of axes."""


current: Engine = Compiled(library) if (library := kernel.library()) else Reference()
