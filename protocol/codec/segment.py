"""Encodes and decodes whole segments.

When an `Encoder` misses a planned size, the next segments make up the difference. It codes a segment again rather than
let the sum of its misses pass 0.4 % of the plan, or 40 bytes where segments are large enough for zstd to jitter by that
much. So a repeated run has the same sizes and quality, but not the same pixels.

Given a ratio, the encoder tries lossless coding only if a sample of rows suggests that it may fit, so it can miss
repeats between distant rows.
"""

import math
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from protocol.base import limits
from protocol.codec import lossless, lossy, quantiser, rate
from protocol.codec.backend import Backend, Streams
from protocol.codec.header import Array, CodecError, Method, SegmentHeader, check_shape, damaged, seal, unseal
from protocol.codec.transform import BLOCK_WIDTH

_FINE_BYTES_PER_BAND = 300  # From this size up, side information saves more than it costs.
_FINE_SAMPLES_PER_BAND = 3_000  # The same where no size is planned.
_LOSSLESS_CLOSE = 1.35  # A rough lossless size within this factor of the plan is checked before any lossy work.
_LOSSLESS_STEP = 5  # On real tiles that lossless coding could fit, the lossy step was below this.
# Steps of a block's mean, as shares of the peak.
_SLIVER_MEAN_STEP = 1 / 10  # The coarsest for a segment that misses its ratio anyway.
_DOUBTFUL_MEAN_STEP = 1 / 4  # Beyond this even the means may be lost, and then the ratio gives way.
_USABLE_DB = 15
_PSNR_SAMPLES = 2**16

# glibc hands freed memory back to the kernel, to be faulted in again for the next segment, until it has once seen a
# block this large freed. The time for a segment would otherwise depend on what the process happened to do before.
np.empty(30 * 2**20, np.uint8)


@dataclass(frozen=True)
class Encoded:
    """A coded segment. `note` says why its ratio was missed, and `step` is the quantiser's if it is lossy.

    `mode` is "lossy", "lossless", "sliver" (lossy, but off its ratio), or "plug-in" where only decoding can tell.
    """

    data: bytes
    mode: str
    note: str | None = None
    step: float | None = None


class Encoder:
    """Codes one segment after another, on one thread.

    It remembers how far the last size was from its model's, which gives the next first guess at any ratio, and the
    bytes by which it has missed so far, which the next segments make up.
    """

    def __init__(self, codec: str = "zstd", effort: int | None = None, bits_per_sample: int | None = None) -> None:
        if bits_per_sample is not None and bits_per_sample not in range(1, 17):
            raise CodecError(f"bits_per_sample must be a whole number from 1 to 16, not {bits_per_sample}")
        self._backend = Backend(codec, effort)
        self._quick_backend = Backend("zstd", 1) if (codec, self._backend.effort) != ("zstd", 1) else self._backend
        self.codec, self.effort, self.bits_per_sample = codec, self._backend.effort, bits_per_sample
        self._rate = rate.RateControl()

    def encode(self, pixels: Array, ratio: float | None) -> Encoded:
        """Codes the pixels at `ratio`, or losslessly if `ratio` is None or lossless coding already reaches it."""
        pixels, header = self._describe(pixels)
        if ratio is None:
            return Encoded(self._exact(pixels, header), "lossless")
        if not 1 <= ratio < math.inf:
            raise CodecError(f"the ratio must be a finite number of at least 1, not {ratio}")
        raw_size = raw_bytes(pixels, header.bits_per_sample)
        target = raw_size / ratio
        sample = pixels, header, self._quick_backend
        rough_bytes = lossless.rough_bytes(*sample)
        close = rough_bytes < _LOSSLESS_CLOSE * target
        likely = rough_bytes < target or (close and lossless.may_fit(*sample, target))
        exact = self._exact(pixels, header) if likely else None
        if exact is None or len(exact) > target:
            data, step = self._fit(pixels, header, target)
            met = meets(target, data)
            if exact is None and (
                not met or (step < _LOSSLESS_STEP and not close and lossless.may_fit(*sample, target))
            ):
                exact = self._exact(pixels, header)
            if met and (exact is None or len(exact) > target):
                self._rate.record(len(data), target)
                return Encoded(data, "lossy", None, step)
            if exact is None or len(exact) > max(target, len(data)):
                return Encoded(data, "sliver", _missed(target, len(data)), step)
        if len(exact) > target:
            return Encoded(exact, "lossless", _missed(target, len(exact)))
        return Encoded(exact, "lossless", f"lossless already gives a ratio of {raw_size / len(exact):.4g}")

    def forget_scene(self) -> None:
        """Makes the next first guess that of a usual scene. One from unlike pixels can double a segment's coding."""
        self._rate.forget_scene()

    def encode_at_step(self, pixels: Array, step: float) -> Encoded:
        """Codes at a fixed quality, in one pass. `step` is the quantiser's, in units of the samples."""
        pixels, header = self._describe(pixels)
        finest, coarsest = (quantiser.step_of(quantiser.STEP_CODES[end]) for end in (0, -1))
        if not finest <= step <= coarsest:
            raise CodecError(f"the step must be from {finest:g} to {coarsest:.3g}, not {step}")
        method = Method.FINE if header.samples >= _FINE_SAMPLES_PER_BAND * header.bands else Method.COARSE
        draft = lossy.Draft(pixels, header._replace(method=method), self._backend, modelled=False)
        data, step = draft.write(quantiser.code_of(step))
        return Encoded(data, "lossy", None, step)

    def encode_raw(self, pixels: Array) -> Encoded:
        """Codes with zstd or xz alone, with no front end."""
        pixels, header = self._describe(pixels)
        samples = pixels.astype(f"<u{header.sample_bytes}", copy=False).tobytes()
        return Encoded(seal(header, self._backend.compress_pixels(samples)), "lossless")

    def decode(self, data: bytes, *, max_samples: int = limits.MAX_IMAGE_SAMPLES) -> Array:
        """Decodes any segment. With this method an Encoder has the same interface as a plug-in codec."""
        return decode(data, max_samples=max_samples)

    def _describe(self, pixels: Array) -> tuple[Array, SegmentHeader]:
        if not isinstance(pixels, np.ndarray) or pixels.dtype.kind != "u" or pixels.itemsize > 2:
            raise CodecError(f"pixels must be a uint8 or uint16 array, not {getattr(pixels, 'dtype', type(pixels))}")
        if pixels.ndim != 3:
            raise CodecError(f"pixels must be shaped (rows, columns, bands), not {pixels.shape}")
        check_shape(*pixels.shape)
        held = 8 * pixels.itemsize
        bits = int(self.bits_per_sample or held)
        if bits > held:
            raise CodecError(f"uint{held} pixels cannot have {bits} bits a sample")
        if bits < held and (largest := int(pixels.max())) >> bits:
            raise CodecError(f"a sample of {largest} does not fit in {bits} bits; it needs {largest.bit_length()}")
        header = SegmentHeader(Method.RAW, self.codec, pixels.itemsize, bits, *pixels.shape)
        return np.ascontiguousarray(pixels, f"u{pixels.itemsize}"), header

    def _exact(self, pixels: Array, header: SegmentHeader) -> bytes:
        body = lossless.encode(pixels, header, self._backend)
        return seal(header._replace(method=Method.PREDICTED), body)

    def _fit(self, pixels: Array, header: SegmentHeader, target: float) -> lossy.Written:
        method = Method.FINE if target >= _FINE_BYTES_PER_BAND * header.bands else Method.COARSE
        draft = lossy.Draft(pixels, header._replace(method=method), self._backend)
        written = self._rate.meet(draft, target)
        # A block's mean is its first coefficient over the root of its samples.
        full_scale = header.peak * math.sqrt(BLOCK_WIDTH * draft.grid.block_height * header.bands)
        if meets(target, written.data):
            usable = written.step <= _DOUBTFUL_MEAN_STEP * full_scale or _is_picture(pixels, written.data, header)
        else:
            usable = written.step <= _SLIVER_MEAN_STEP * full_scale
        return written if usable else draft.write(quantiser.code_of(_SLIVER_MEAN_STEP * full_scale))


def _is_picture(pixels: Array, data: bytes, header: SegmentHeader) -> bool:
    quality_db = psnr_db(pixels, decode(data), header.bits_per_sample)
    return quality_db is None or quality_db >= _USABLE_DB


def raw_bytes(pixels: Array, bits_per_sample: int) -> float:
    return pixels.size * bits_per_sample / 8


def meets(target: float, data: bytes) -> bool:
    return abs(target / len(data) - 1) <= rate.TOLERANCE


def _missed(target: float, size: int) -> str:
    return f"these pixels cannot meet the ratio: it allows {target:.1f} bytes, and the nearest usable size is {size}"


class _LastEncoder(threading.local):
    """Setting zstd up takes a fifth of a strip's time, so each thread keeps the encoder of its last `encode`."""

    def __init__(self) -> None:
        self._kept: tuple[object, Encoder] | None = None

    def encoder(self, *settings: Any) -> Encoder:
        if self._kept is None or self._kept[0] != settings:
            self._kept = settings, Encoder(*settings)
        self._kept[1]._rate = rate.RateControl()  # The same pixels must always give the same bytes.
        return self._kept[1]


_last = _LastEncoder()


def encode(
    pixels: Array,
    ratio: float | None,
    codec: str = "zstd",
    bits_per_sample: int | None = None,
    *,
    effort: int | None = None,
) -> bytes:
    """Compresses uint8 or uint16 pixels, shaped (rows, columns, bands), by `ratio`; None is lossless."""
    return _last.encoder(codec, effort, bits_per_sample).encode(pixels, ratio).data


def decode(data: bytes, *, max_samples: int = limits.MAX_IMAGE_SAMPLES) -> Array:
    """The pixels of a segment. Memory is in proportion to its samples, and more than `max_samples` are refused."""
    header, fields = unseal(data, max_samples)
    if header.method is Method.PREDICTED:
        return lossless.decode(header, fields)
    if header.lossy:
        return lossy.decode(header, fields)
    streams = Streams(header.codec, fields.rest)
    samples = streams.take(header.samples * header.sample_bytes).view(f"<u{header.sample_bytes}")
    streams.finish()
    if samples.max() > header.peak:
        raise damaged(f"a sample does not fit in {header.bits_per_sample} bits")
    return samples.astype(f"u{header.sample_bytes}", copy=False).reshape(header.shape)


def psnr_db(original: Array, decoded: Array, bits_per_sample: int) -> float | None:
    """The PSNR over all samples, against the peak of the bit depth. None if the two images are identical."""
    if original.shape != decoded.shape:
        raise CodecError(f"images shaped {original.shape} and {decoded.shape} cannot be compared")
    first, second, total = original.reshape(-1), decoded.reshape(-1), 0.0
    for start in range(0, first.size, _PSNR_SAMPLES):
        part = slice(start, start + _PSNR_SAMPLES)
        error = np.subtract(first[part], second[part], dtype=np.float64)
        total += float(error @ error)
    return 10 * math.log10((2**bits_per_sample - 1) ** 2 * first.size / total) if total else None
