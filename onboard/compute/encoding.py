"""The jobs that workers hand to their cores. They pickle, for a core may do them in a process of its own."""

import threading
from functools import cache

import numpy as np

from protocol import codec
from protocol.base.errors import InputError
from protocol.codec import names
from protocol.codec.header import Array
from protocol.codec.interface import NamedCodec
from protocol.codec.transform import BLOCK_WIDTH, TALLEST_BLOCK

WARM_UP_SAMPLES = 8_000_000
THIN_ROWS = 24
WIDE_COLUMNS = 4096  # One row of these is coded by the method for large segments, which has tables of its own.


class _Kept(threading.local):
    """Each core keeps its own encoders, whose last segment gives the first guess for the next."""

    def __init__(self) -> None:
        self.encoders: dict[tuple[str, int, int], NamedCodec] = {}


_kept = _Kept()


def opened(name: str, effort: int | None, bits_per_sample: int) -> NamedCodec:
    key = name, names.effort_or_default(name, effort), bits_per_sample
    if key not in _kept.encoders:
        _kept.encoders[key] = NamedCodec(*key)
        if isinstance(_kept.encoders[key].codec, codec.Encoder):
            _make_tables()
    return _kept.encoders[key]


@cache
def _make_tables() -> None:
    """A process makes the tables for each height of block once. The thin strip that came first would pay for them."""
    encoder = codec.Encoder()
    for rows in range(1, TALLEST_BLOCK + 1):
        for columns in (BLOCK_WIDTH, WIDE_COLUMNS):
            encoder.encode_at_step(np.zeros((rows, columns, 1), np.uint8), 1.0)


def encode(
    pixels: Array,
    name: str,
    effort: int | None,
    bits_per_sample: int,
    ratio: float | None = None,
    *,
    step: float | None = None,
    raw: bool = False,
    afresh: bool = False,
) -> codec.Encoded:
    """Lossless without a `ratio` or a `step`. `afresh` forgets the core's earlier segments."""
    if afresh:
        _kept.encoders.clear()
    named = opened(name, effort, bits_per_sample)
    if ratio is not None:
        return named.encode(pixels, ratio)
    if not isinstance(named.codec, codec.Encoder):
        raise InputError(f"{name} can only be given a ratio")
    if step is not None:
        return named.codec.encode_at_step(pixels, step)
    return named.codec.encode_raw(pixels) if raw else named.codec.encode(pixels, None)


def warm_up(
    name: str, effort: int | None, ratio: float, rows: int, columns: int, bands: int, bits_per_sample: int, dtype: str
) -> None:
    """Opens the codec, and touches the memory that a strip of this size needs and the code for a thin one.

    A core's first strip of either kind would else cost up to twice as much. Where that is quick, the core's own encoder
    does this work, so that its first strip may miss its size by as much as one in a calibration. It keeps no guess from
    these made-up pixels, which code a fifth smaller than its model says, unlike any real scene.
    """
    named = opened(name, effort, bits_per_sample)
    is_quick = name == "zstd" and effort in (None, codec.DEFAULT_EFFORT["zstd"])
    shape = min(rows, WARM_UP_SAMPLES // (columns * bands) + 1), columns, 1
    chance, depth = np.random.default_rng(0), 2 ** (bits_per_sample - 8)
    slopes = chance.integers(-6, 7, shape, np.int16).cumsum(axis=1, dtype=np.int16)
    terrain = np.clip(128 + slopes + chance.integers(-3, 4, (*shape[:2], bands), np.int16), 0, 255)
    pixels = terrain.astype(dtype) * np.array(depth, dtype)
    for strip in (pixels[:THIN_ROWS], pixels[: len(pixels) // 2 + 1], pixels):
        if is_quick:
            named.encode(strip, ratio)
        else:
            codec.encode(strip, ratio, bits_per_sample=bits_per_sample)
    if isinstance(named.codec, codec.Encoder):
        named.codec.forget_scene()
