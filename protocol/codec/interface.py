"""What every codec offers, built in or not, and the one way to open a codec by its name."""

from typing import Protocol

import numpy as np

from protocol.base import plugins
from protocol.base.plugins import PluginError
from protocol.codec import names
from protocol.codec.bare import Bare
from protocol.codec.header import Array, CodecError
from protocol.codec.segment import Encoded, Encoder, meets, raw_bytes


class Codec(Protocol):
    """What a codec must offer. Each core, and the ground, makes its own with no arguments and reuses it."""

    def encode(self, pixels: Array, ratio: float) -> bytes | Encoded:
        """`pixels` is read-only, uint8 or uint16, and shaped (rows, columns, bands). The ratio may be missed."""

    def decode(self, data: bytes) -> Array:
        """Pixels of the shape and type that were coded."""


class NamedCodec:
    """Opens a codec by name, and checks its results. A plug-in that raises, hangs or returns nonsense is an error."""

    def __init__(self, name: str, effort: int | None, bits_per_sample: int) -> None:
        if problem := names.effort_problem(name, effort):
            raise CodecError(problem)
        self.name, self._bits, self._is_plugin = name, bits_per_sample, names.is_plugin(name)
        self.codec = _open(name, effort, bits_per_sample)
        self._limit_s = plugins.time_limit_s(self.codec)

    def encode(self, pixels: Array, ratio: float) -> Encoded:
        if self._is_plugin:
            pixels = pixels.view()
            pixels.flags.writeable = False
            made = plugins.call_here(self.name, lambda: self.codec.encode(pixels, ratio), self._limit_s)
        else:
            made = self.codec.encode(pixels, ratio)
        data = made.data if isinstance(made, Encoded) else made
        if not isinstance(data, bytes | bytearray | memoryview) or not (data := bytes(data)):
            raise PluginError(f"the plug-in {self.name} must encode to some bytes, and returned {data!r:.80}")
        if isinstance(made, Encoded) and not self._is_plugin:
            return made
        size = raw_bytes(pixels, self._bits)
        note = None if meets(size / ratio, data) else f"{self.name} gave a ratio of {size / len(data):.4g}"
        return Encoded(data, "plug-in", note)

    def decode(self, data: bytes, like: Array) -> Array:
        """Decodes a strip, and checks that it has the shape and type of `like`."""
        if self._is_plugin:
            pixels = plugins.call(self.name, lambda: self.codec.decode(data), self._limit_s)
        elif isinstance(self.codec, Encoder | Bare):
            pixels = self.codec.decode(data, max_samples=like.size)
        else:
            pixels = self.codec.decode(data)
        if isinstance(pixels, np.ndarray) and like.shape[2] == 1 and pixels.shape == like.shape[:2]:
            pixels = pixels[..., None]  # Image libraries drop the axis of a single band.
        if isinstance(pixels, np.ndarray) and (pixels.shape, pixels.dtype) == (like.shape, like.dtype):
            return pixels
        found = f"{pixels.dtype} {pixels.shape}" if isinstance(pixels, np.ndarray) else f"a {type(pixels).__name__}"
        problem = f"decodes to {found}, not {like.dtype} {like.shape}"
        raise PluginError(f"the plug-in {self.name} {problem}") if self._is_plugin else CodecError(f"it {problem}")


def _open(name: str, effort: int | None, bits_per_sample: int) -> Codec:
    if name in names.EFFORTS:
        return Encoder(name, effort, bits_per_sample)
    if name in names.BARE:
        return Bare(names.BARE[name], bits_per_sample)
    if name in names.STANDARD:
        from protocol.codec.standard import StandardCodec

        return StandardCodec(name, bits_per_sample)
    kind = plugins.find("codec", name)
    codec: Codec = plugins.call(name, kind, plugins.LOAD_LIMIT_S)
    if missing := [verb for verb in ("encode", "decode") if not callable(getattr(codec, verb, None))]:
        raise PluginError(f"the plug-in {name} is no codec: it has no method {missing[0]}")
    return codec
