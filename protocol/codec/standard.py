"""Codecs that satellites fly, through the optional imagecodecs. None takes a size, so a search meets the ratio.

A strip starts from the setting of the strip before it, and is coded again, up to six times, until it is within 2 % of
its ratio. Every pass counts in the strip's cost. JPEG's and JPEG-LS's settings are whole numbers, so they often miss. A
planned ratio of 1 is lossless in all but JPEG.

- jpeg2000: OpenJPEG with the 9/7 wavelet, which transforms the colours of three-band images. Its setting is the PSNR at
  which it cuts.
- htj2k: OpenJPH with the 9/7 wavelet, which transforms the first three bands. Its setting is its step. OpenJPEG decodes
  it.
- jpeg-ls: CharLS with no colour transform. Its setting is the largest error of a sample.
- ccsds121: libaec, band by band, predicting from the sample before. It is lossless.
- jpeg: libjpeg-turbo in YCbCr 4:4:4 with the standard tables. Its setting is the quality, 1 to 100.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from protocol.codec.header import Array, CodecError, Fields, check_shape, varints
from protocol.codec.segment import Encoded, meets, raw_bytes

try:
    import imagecodecs
except ImportError as error:
    raise CodecError("this codec needs imagecodecs: pip install 'smec-testbed[codecs]'") from error

MOST_PASSES = 6
HAS_HTJ2K = tuple(map(int, imagecodecs.__version__.split(".")[:3])) >= (2026, 1, 14)
_RICE: dict[str, Any] = {"flags": imagecodecs.AEC.FLAG.DATA_PREPROCESS, "blocksize": 16, "rsi": 128}


class StandardFormat(NamedTuple):
    """One standard codec. `code` takes pixels and a fineness, from 0 for the smallest size to 1 for the largest.

    `lossless` is for a ratio of 1. `slope` is about how much the size's logarithm grows over the whole range.
    """

    code: Callable[[Array, float], bytes] | None
    lossless: Callable[[Array], bytes] | None
    read: Callable[[bytes], Array]
    slope: float = 8.0


def _jpeg2000(pixels: Array, fineness: float | None = None) -> bytes:
    """OpenJPEG cuts its layers at a PSNR. It transforms the colours of three bands, and of no other number."""
    options: dict[str, Any] = {"codecformat": "j2k", "mct": True, "planar": False, "numthreads": 1}
    if fineness is None:
        return bytes(imagecodecs.jpeg2k_encode(pixels, reversible=True, **options))
    options["level"] = 10 + fineness * (6 * 8 * pixels.itemsize + 8)  # In dB.
    return bytes(imagecodecs.jpeg2k_encode(pixels, reversible=False, **options))


def _htj2k(pixels: Array, fineness: float | None = None) -> bytes:
    """OpenJPH takes a step, as a share of the type's range. It transforms the colours of the first three bands."""
    step = None if fineness is None else 0.99 * 2 ** (-fineness * (8 * pixels.itemsize + 1))
    colours = pixels.shape[2] >= 3
    return bytes(imagecodecs.htj2k_encode(pixels, step, rgb=colours, planar=False, reversible=step is None))


def _read_jpeg2000(data: bytes) -> Array:
    """Decodes HTJ2K too, since imagecodecs' own HTJ2K decoder wraps overshoots round and turns white cloud black."""
    return imagecodecs.jpeg2k_decode(data, planar=False, numthreads=1)


def _largest_error(pixels: Array, fineness: float) -> int:
    return round(math.pow(128 * pixels.itemsize, 1 - fineness)) - 1


def _jpeg_ls(pixels: Array, fineness: float = 1) -> bytes:
    """CharLS takes the largest error of a sample. It transforms no colours."""
    return bytes(imagecodecs.jpegls_encode(pixels, _largest_error(pixels, fineness)))


def _jpeg(pixels: Array, fineness: float) -> bytes:
    """libjpeg-turbo, in YCbCr with full chroma and the standard tables."""
    percent = 5000 ** (1 - fineness)  # Of the tables' steps, which libjpeg derives from a quality like this.
    quality = round(5000 / percent if percent > 100 else 100 - percent / 2)
    return bytes(imagecodecs.jpeg8_encode(pixels, quality, subsampling="444", optimize=False))


def _ccsds121(pixels: Array) -> bytes:
    """libaec, one band after another, each sample predicted by the one before. The standard has no header."""
    samples = np.ascontiguousarray(pixels.transpose(2, 0, 1)).ravel()
    body = imagecodecs.aec_encode(samples, bitspersample=8 * pixels.itemsize, **_RICE)
    return varints((*pixels.shape, pixels.itemsize)) + bytes(body)


def _read_ccsds121(data: bytes) -> Array:
    fields = Fields(memoryview(data))
    rows, columns, bands, itemsize = (fields.varint() for _ in range(4))
    check_shape(rows, columns, bands)
    count, interval = rows * columns * bands, _RICE["blocksize"] * _RICE["rsi"]
    room = np.empty(-(-count // interval) * interval, "u1" if itemsize == 1 else "u2")  # It fills up the last blocks.
    samples = imagecodecs.aec_decode(bytes(fields.rest), bitspersample=8 * room.itemsize, out=room, **_RICE)
    return np.ascontiguousarray(samples[:count].reshape(bands, rows, columns).transpose(1, 2, 0))


FORMATS = {
    "jpeg2000": StandardFormat(_jpeg2000, _jpeg2000, _read_jpeg2000),
    "htj2k": StandardFormat(_htj2k, _htj2k, _read_jpeg2000, slope=6.0),
    "jpeg-ls": StandardFormat(_jpeg_ls, _jpeg_ls, imagecodecs.jpegls_decode, slope=3.5),
    "ccsds121": StandardFormat(None, _ccsds121, _read_ccsds121),
    "jpeg": StandardFormat(_jpeg, None, imagecodecs.jpeg8_decode, slope=3.5),
}


class _Attempt(NamedTuple):
    fineness: float
    data: bytes


class StandardCodec:
    """Starts from the setting of the last strip, and codes again until the ratio is met or no setting is nearer.

    Every pass is part of the strip's cost. `fineness` is the setting that was last chosen.
    """

    def __init__(self, name: str, bits_per_sample: int) -> None:
        if name == "htj2k" and not HAS_HTJ2K:
            raise CodecError(f"htj2k needs imagecodecs 2026.1.14 or later, not {imagecodecs.__version__}")
        self._name, self._format, self._bits = name, FORMATS[name], bits_per_sample
        self.fineness, self._ratio = 0.5, 10.0

    def encode(self, pixels: Array, ratio: float) -> Encoded:
        size, (code, lossless, *_) = raw_bytes(pixels, self._bits), self._format
        if lossless and (ratio == 1 or not code):
            data, exact = lossless(pixels), True
        elif code:
            self.fineness, data = self._search(partial(code, pixels), size / ratio, ratio)
            self._ratio = size / len(data)
            exact = code is _jpeg_ls and _largest_error(pixels, self.fineness) == 0
        if meets(size / ratio, data):
            return Encoded(data, "lossless" if exact else "lossy")
        note = f"the nearest that {self._name} comes is a ratio of {size / len(data):.4g}"
        return Encoded(data, "lossless" if exact else "sliver", note)

    def _search(self, code: Callable[[float], bytes], target: float, ratio: float) -> _Attempt:
        slope, tried = self._format.slope, list[_Attempt]()
        fineness = self.fineness + math.log(self._ratio / ratio) / slope
        while len(tried) < MOST_PASSES:
            fineness = min(max(fineness, 0), 1)
            last = _Attempt(fineness, code(fineness))
            repeated = any(len(last.data) == len(earlier.data) for earlier in tried)
            tried.append(last)
            under = max((it for it in tried if len(it.data) <= target), default=None)
            over = min((it for it in tried if len(it.data) > target), default=None)
            if meets(target, last.data) or (repeated and under and over):
                break
            if under and over:
                share = math.log(target / len(under.data)) / math.log(len(over.data) / len(under.data))
                fineness = under.fineness + share * (over.fineness - under.fineness)
            elif fineness == (1 if under else 0):
                break
            else:  # Still on one side: the size is flatter here than was thought, so stride further each time.
                fineness += math.log(target / len(last.data)) / slope * 2 ** (len(tried) - 1)
        return min(tried, key=lambda it: abs(math.log(len(it.data) / target)))

    def decode(self, data: bytes) -> Array:
        try:
            pixels = self._format.read(data)
        except (RuntimeError, ValueError) as error:
            raise CodecError(f"{self._name} cannot decode it: {error}") from error
        return np.atleast_3d(pixels).clip(0, 2**self._bits - 1)
