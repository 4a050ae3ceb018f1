"""The paper's own setting: zstd or xz alone on raw pixels, with the effort level as the only way to a ratio."""

from protocol.base import limits
from protocol.codec import rate
from protocol.codec.header import Array
from protocol.codec.segment import Encoded, Encoder, decode, meets, raw_bytes

# The levels between these mostly repeat a neighbour's ratio, and xz's above 6 differ only in a window that is not used.
LADDERS = {"zstd": (1, 3, 6, 9, 13, 16, 19), "xz": (0, 1, 3, 4, 6)}


class Bare:
    """Meets a ratio by raising the effort, from the level that last served it, until no level is left.

    After a strip with room to spare, the next starts one level lower. Every attempt is part of the strip's cost.
    """

    def __init__(self, codec: str, bits_per_sample: int) -> None:
        self._codec, self._bits = codec, bits_per_sample
        self._ladder = [Encoder(codec, effort, bits_per_sample) for effort in LADDERS[codec]]
        self._rungs: dict[float, int] = {}

    def encode(self, pixels: Array, ratio: float) -> Encoded:
        size, key = raw_bytes(pixels, self._bits), round(ratio, 1)
        target, attempts = size / ratio, []
        for rung in range(self._rungs.get(key, 0), len(self._ladder)):
            attempts.append(self._ladder[rung].encode_raw(pixels).data)
            if reached := target / len(attempts[-1]) >= 1 - rate.TOLERANCE:
                break
        data = min(attempts, key=len)
        self._rungs[key] = max(rung - 1, 0) if reached and not meets(target, data) else rung
        if meets(target, data):
            return Encoded(data, "lossless")
        limit = "already gives" if reached else "reaches no more than"
        return Encoded(data, "lossless", f"{self._codec} alone {limit} a ratio of {size / len(data):.4g}")

    def decode(self, data: bytes, *, max_samples: int = limits.MAX_IMAGE_SAMPLES) -> Array:
        return decode(data, max_samples=max_samples)
