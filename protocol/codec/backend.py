"""zstd and xz, without their containers: the segment has a header and a checksum of its own."""

import lzma
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import zstandard

from protocol.codec.header import Array, CodecError, damaged
from protocol.codec.names import DEFAULT_EFFORT, EFFORTS, effort_problem

_WINDOW_BYTES = 8 * 2**20  # The widest that a decoder accepts: that of zstd 19 and xz 6.
_STREAM_WINDOW_LOG = 18  # A front end leaves no distant repeats, and the match finder's memory follows the window.
# A stream starts a block only if it and the block before are worth a Huffman table each. Up to this length zstd would
# reuse the table before it anyway, however badly that fits.
OWN_BLOCK_BYTES, SHORTEST_BLOCK_BYTES = 1024, 300
_XZ_WINDOWS_BYTES = [2**log for log in (18, 20, 21, 22, 22, 23, 23, 23, 23, 23)]  # The presets' own, up to the widest.
_XZ_SMALLEST_WINDOW_BYTES = 4096
_READ_BYTES = 2**22
# zstandard's reader is silent about a frame that is cut short or followed by junk. So a frame of one known byte is put
# behind it, which comes out alone only if all is well.
_END_BYTE = b"E"
_END_FRAME = b"\0\0\x09\0\0" + _END_BYTE


def cut_short() -> CodecError:
    return damaged("its body is shorter than its header says")


def overlong() -> CodecError:
    return damaged("its body does not end where its header says")


class Packed(NamedTuple):
    """Byte streams joined end to end, and the offset at which each ends. Bytes in one stream have like statistics."""

    data: bytes | memoryview
    ends: Sequence[int]

    @classmethod
    def of(cls, streams: Sequence[Array]) -> "Packed":
        return cls(b"".join(stream.data for stream in streams), [*accumulate(stream.size for stream in streams)])

    def block_ends(self) -> list[int]:
        """Where zstd's blocks end. Short streams join the block before them."""
        ends, done, start = [], 0, 0
        for end in self.ends:
            if end - start > OWN_BLOCK_BYTES and start - done > SHORTEST_BLOCK_BYTES:
                ends.append(done := start)
            start = end
        return [*ends, start]


class Backend:
    """One codec at one effort. It holds zstd contexts, so it belongs to one thread."""

    def __init__(self, codec: str, effort: int | None) -> None:
        if codec not in EFFORTS:
            raise CodecError(f"codec must be zstd or xz, not {codec!r}")
        if problem := effort_problem(codec, effort):
            raise CodecError(problem)
        self.codec = codec
        self.effort = DEFAULT_EFFORT[codec] if effort is None else int(effort)
        if codec == "zstd":
            # Short matches in noise-like symbols are chance, and cost more than the literals that they replace.
            self._tuned = self._zstd(
                min_match=7, hash_log=min(5 + self.effort, _STREAM_WINDOW_LOG), window_log=_STREAM_WINDOW_LOG
            )

    @cached_property
    def _stock(self) -> zstandard.ZstdCompressor:
        return self._zstd()

    def compress_pixels(self, data: bytes) -> bytes:
        """Compresses raw pixels with the stock settings of the codec's level."""
        if self.codec == "zstd":
            return self._stock.compress(data)
        return self._xz(data, dict_size=min(len(data), _XZ_WINDOWS_BYTES[self.effort]))

    def compress(self, streams: Packed) -> bytes:
        """Compresses a front end's streams. zstd gives each long one its own block, and so its own Huffman table."""
        data = memoryview(streams.data)
        if self.codec == "xz":
            return self._xz(data, dict_size=min(len(data), 2**_STREAM_WINDOW_LOG), lc=0, pb=0)
        frame = self._tuned.compressobj(len(data))
        parts: list[bytes] = []
        start = 0
        for end in streams.block_ends()[:-1]:
            parts += frame.compress(data[start:end]), frame.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)
            start = end
        return b"".join([*parts, frame.compress(data[start:]), frame.flush()])

    def _zstd(self, **tuning: int) -> zstandard.ZstdCompressor:
        parameters = zstandard.ZstdCompressionParameters(
            compression_level=self.effort, format=zstandard.FORMAT_ZSTD1_MAGICLESS, write_content_size=0, **tuning
        )
        return zstandard.ZstdCompressor(compression_params=parameters)

    def _xz(self, data: bytes | memoryview, dict_size: int, **tuning: int) -> bytes:
        window = max(dict_size, _XZ_SMALLEST_WINDOW_BYTES)
        options = {"id": lzma.FILTER_LZMA2, "preset": self.effort, "dict_size": window, **tuning}
        return lzma.compress(data, lzma.FORMAT_RAW, filters=[options])


class Streams:
    """Reads a compressed body, only as far as is asked, so a decompression bomb costs no more than its stated image."""

    def __init__(self, codec: str, data: memoryview) -> None:
        self._xz: lzma.LZMADecompressor | None = None
        self._unread: Any = data
        if codec == "xz":
            filters = [{"id": lzma.FILTER_LZMA2, "dict_size": _WINDOW_BYTES}]
            self._xz = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=filters)
        else:
            zstd = zstandard.ZstdDecompressor(max_window_size=_WINDOW_BYTES, format=zstandard.FORMAT_ZSTD1_MAGICLESS)
            self._zstd = zstd.stream_reader(bytes(data) + _END_FRAME, read_across_frames=True)

    def take(self, count: int) -> Array:
        data = bytearray()
        while len(data) < count:
            if not (piece := self._read(min(count - len(data), _READ_BYTES))):
                raise cut_short()
            data += piece
        return np.frombuffer(data, np.uint8)

    def finish(self) -> None:
        """Raises CodecError unless the body ends here."""
        self.take_rest(0)

    def take_rest(self, most: int) -> bytes:
        """All that is left, which must end within `most` bytes."""
        end = b"" if self._xz else _END_BYTE
        pieces, room = [], most + len(end) + 1
        while room and (piece := self._read(min(room, _READ_BYTES))):
            pieces.append(piece)
            room -= len(piece)
        data = b"".join(pieces)
        if not room or not data.endswith(end) or (self._xz and (not self._xz.eof or self._xz.unused_data)):
            raise overlong()
        return data[: len(data) - len(end)]

    def _read(self, count: int) -> bytes:
        try:
            if self._xz is None:
                return self._zstd.read(count)
            data, self._unread = self._unread, b""
            return b"" if self._xz.eof else self._xz.decompress(data, count)
        except (zstandard.ZstdError, lzma.LZMAError) as error:
            raise damaged(f"its body does not decompress ({error})") from None
