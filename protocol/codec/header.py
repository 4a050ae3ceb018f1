"""The bytes round a segment's body: version, shape and checksum.

This is version 1 of the format. Integers are little-endian. A varint has seven bits in each byte, lowest first, and its
top bit says that more follow. To *fold* is to map 0, -1, 1, -2 ... to 0, 1, 2, 3 ...

    1 byte      0xA0 + version
    1 byte      Bits 7-6: method (0 raw, 1 predicted, 2 coarse, 3 fine). Bit 5: xz. Bit 4: uint16. Bits 3-0: depth - 1
    3 varints   Rows, columns, bands
                The method's fields
                The method's streams, end to end, as one zstd frame without its magic number or as raw LZMA2
    4 bytes     CRC-32 of all before

The window is at most 8 MiB, so xz 7 to 9 equal xz 6. The methods are:

- Raw. There are no fields, and the stream is the samples, by row, column and band.
- Predicted. One byte, whose bits 0, 1 and 2 say that bands, rows and columns were differenced. The streams are the
  folded differences modulo 2^depth, by band, row and column: low bytes, then high bytes if the depth is over 8.
- Coarse, for under 300 bytes a band, and fine. `lossy` gives their fields and streams.

A decoder checks the version, checksum and size before it decompresses anything. It decompresses only as far as the
shape calls for, and the body must end there. Its memory is in proportion to the shape, padded to whole blocks. The
checksum finds damage and not forgery; the sockets authenticate the sender.
"""

import zlib
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

from numpy.typing import NDArray

from protocol.base import limits
from protocol.base.errors import InputError

VERSION = 1
CHECKSUM_BYTES = 4
_VARINT_BYTES = 5
_SIGNATURE = 0xA0  # The first byte's high half; its low half is the version.

Array = NDArray[Any]


class CodecError(InputError):
    """Pixels or settings that cannot be coded, or data that is not a whole segment."""


def damaged(cause: str) -> CodecError:
    return CodecError(f"the segment is damaged: {cause}")


class Method(IntEnum):
    RAW = 0
    PREDICTED = 1
    COARSE = 2  # Lossy, with the little side information that a small segment can afford.
    FINE = 3


class SegmentHeader(NamedTuple):
    method: Method
    codec: str
    sample_bytes: int
    bits_per_sample: int
    rows: int
    columns: int
    bands: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.rows, self.columns, self.bands

    @property
    def samples(self) -> int:
        return self.rows * self.columns * self.bands

    @property
    def lossy(self) -> bool:
        return self.method >= Method.COARSE

    @property
    def peak(self) -> int:
        return (1 << self.bits_per_sample) - 1


def varints(numbers: Iterable[int]) -> bytes:
    """Seven bits a byte, lowest first; the top bit says that more follow."""
    data = bytearray()
    for number in numbers:
        while number > 127:
            data.append(number & 127 | 128)
            number >>= 7
        data.append(number)
    return bytes(data)


class Fields:
    """Reads a segment's uncompressed fields in order."""

    def __init__(self, data: memoryview) -> None:
        self.rest = data

    def take(self, count: int) -> bytes:
        if count > len(self.rest):
            raise damaged("its header is cut short")
        field, self.rest = self.rest[:count], self.rest[count:]
        return bytes(field)

    def varint(self) -> int:
        number = 0
        for place, byte in enumerate(self.rest[:_VARINT_BYTES]):
            number |= (byte & 127) << 7 * place
            if byte < 128:
                self.rest = self.rest[place + 1 :]
                return number
        self.take(_VARINT_BYTES)
        raise damaged("a number in its header has no end")


def check_shape(rows: int, columns: int, bands: int) -> None:
    sides_fit = min(rows, columns) >= 1 and max(rows, columns) <= limits.MAX_IMAGE_SIDE_PX
    if not sides_fit or not 1 <= bands <= limits.MAX_BANDS or rows * columns * bands > limits.MAX_IMAGE_SAMPLES:
        raise CodecError(
            f"{rows} rows, {columns} columns and {bands} bands are outside a segment's limits: "
            f"1 to {limits.MAX_IMAGE_SIDE_PX} px a side, 1 to {limits.MAX_BANDS} bands, "
            f"{limits.MAX_IMAGE_SAMPLES} samples"
        )


def seal(header: SegmentHeader, body: bytes) -> bytes:
    """A whole segment: the header, the body and the checksum."""
    flags = header.method << 6 | (header.codec == "xz") << 5 | (header.sample_bytes - 1) << 4
    data = bytes([_SIGNATURE | VERSION, flags | header.bits_per_sample - 1]) + varints(header.shape) + body
    return data + zlib.crc32(data).to_bytes(CHECKSUM_BYTES, "little")


def unseal(data: bytes, max_samples: int) -> tuple[SegmentHeader, Fields]:
    """Checks a segment's version, checksum and size before memory is spent on it. Returns its header and its body."""
    view = memoryview(data)
    if not view:
        raise CodecError("not a segment: it is empty")
    if view[0] & 0xF0 != _SIGNATURE or view[0] == _SIGNATURE:
        raise CodecError(f"not a segment: it starts with byte {view[0]:#04x}, not {_SIGNATURE | VERSION:#04x}")
    if (version := view[0] & 0x0F) > VERSION:
        raise CodecError(f"the segment has format version {version}, and this release reads {VERSION}; upgrade it")
    if zlib.crc32(view[:-CHECKSUM_BYTES]) != int.from_bytes(view[-CHECKSUM_BYTES:], "little"):
        raise CodecError("the segment is truncated or damaged: its checksum does not match")
    fields = Fields(view[1:-CHECKSUM_BYTES])
    flags = fields.take(1)[0]
    shape = fields.varint(), fields.varint(), fields.varint()
    header = SegmentHeader(
        Method(flags >> 6), "xz" if flags & 32 else "zstd", 2 if flags & 16 else 1, flags % 16 + 1, *shape
    )
    check_shape(*shape)
    if header.bits_per_sample > 8 * header.sample_bytes:
        raise damaged(f"{header.bits_per_sample} bits do not fit in a byte")
    if header.samples > max_samples:
        raise CodecError(f"the segment is too large: {header.samples} samples, where {max_samples} are allowed")
    return header, fields


def read_header(data: bytes) -> SegmentHeader:
    """A segment's header, after the checks that need no decoding."""
    return unseal(data, limits.MAX_IMAGE_SAMPLES)[0]
