"""The image codec: a front end, then zstd or xz. A *segment* is the bytes that one strip or image is coded into.

Each name is imported when it is first used, so that an agent that only relays never loads numpy.

zstd and xz alone cannot reach the ratios that plans ask for, so a front end prepares the pixels. It is lossless
(`lossless`), or it meets a given ratio in these steps:

1. An orthogonal colour transform, fitted to the differences between neighbouring pixels (`colour`).
2. An 8 x 8 DCT behind a filter across block edges, in float32 (`transform`). A thin strip takes a block height of 1 to
   12 that needs little padding.
3. A dead-zone quantiser (`quantiser`), at a step that `rate` finds. Block means are coded as differences.
4. The levels are sorted into classes (`contexts`), each of which is one stream. A stream of over 1,024 bytes starts a
   zstd block, and so gets a Huffman table of its own.
5. Small levels are packed several to a byte (`packing`), since a Huffman code spends at least a bit on each.

The front end leaves few repeats, so a higher effort buys little. Nodata is coded like any other value: the ratio holds,
but in a lossy segment nodata is not exact near its edge. `header` gives the format.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from protocol.codec.names import DEFAULT_EFFORT, EFFORTS

__all__ = [
    "DEFAULT_EFFORT",
    "EFFORTS",
    "CodecError",
    "Encoded",
    "Encoder",
    "decode",
    "encode",
    "psnr_db",
    "read_header",
]

if TYPE_CHECKING:
    from protocol.codec.header import CodecError, read_header
    from protocol.codec.segment import Encoded, Encoder, decode, encode, psnr_db
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = "header" if name in ("CodecError", "read_header") else "segment"
        globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
