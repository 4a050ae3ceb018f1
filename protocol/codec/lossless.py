"""The exact front end: differences between neighbouring bands, columns and rows, modulo the bit depth."""

import numpy as np

from protocol.codec.backend import Backend, Streams
from protocol.codec.header import Array, Fields, Header, damaged

_BANDS, _ROWS, _COLUMNS = range(3)  # Axes of the planes, and bits of the byte that says which are differenced.
_SAMPLE_EVERY_ROWS = 64
_MOST_RUNS = 12


def _difference(planes: Array, axis: int) -> Array:
    result = np.empty(planes.shape, planes.dtype)
    source, target = planes.swapaxes(0, axis), result.swapaxes(0, axis)
    target[0] = source[0]
    np.subtract(source[1:], source[:-1], out=target[1:])
    return result


def _fold(residuals: Array, bits: int) -> Array:
    """0, -1, 1, -2 ... become 0, 1, 2, 3 ..., within `bits` bits."""
    spare = 8 * residuals.itemsize - bits
    signed = residuals.view(f"i{residuals.itemsize}")
    if spare:
        signed = signed << spare >> spare
    folded: Array = ((signed + signed) ^ -(signed < 0).view(np.int8)).view(residuals.dtype)
    return folded


def _streams(folded: Array, bits: int) -> list[Array]:
    planes = folded.reshape(len(folded), -1)
    return [*planes.astype(np.uint8, copy=False), *((planes >> 8).astype(np.uint8) if bits > 8 else ())]


def _best_axes(planes: Array, bits: int) -> list[int]:
    """Each difference removes what neighbours share but doubles the noise, so a sample of row pairs decides."""
    rows = planes.shape[_ROWS]
    lower = np.arange(min(rows // 2, _SAMPLE_EVERY_ROWS // 2), rows, _SAMPLE_EVERY_ROWS)
    across = _difference(planes[:, lower], _COLUMNS)
    options = {(_COLUMNS,): across}
    if rows > 1:
        down = planes[:, lower] - planes[:, lower - 1]
        options |= {(_ROWS,): down, (_ROWS, _COLUMNS): _difference(down, _COLUMNS)}  # type: ignore[dict-item]
    costs = {}
    for axes, residuals in options.items():
        for choice, trial in (axes, residuals), ((_BANDS, *axes), _difference(residuals, _BANDS)):
            costs[choice] = float(np.log2(_fold(trial, bits) + np.float32(1)).sum())
    return list(min(costs, key=costs.__getitem__))


def encode(pixels: Array, bits: int, backend: Backend) -> bytes:
    planes = np.ascontiguousarray(pixels.transpose(2, 0, 1))
    axes = _best_axes(planes, bits)
    for axis in axes:
        planes = _difference(planes, axis)
    return bytes([sum(1 << axis for axis in axes)]) + backend.compress(_streams(_fold(planes, bits), bits))


def may_fit(pixels: Array, bits: int, backend: Backend, size_bytes: float) -> bool:
    """Closer than `rough_bytes`: it codes runs of four rows, an eighth of all at most. Few need a wider margin."""
    rows = len(pixels)
    every = max(rows // _MOST_RUNS, 32)
    sample = pixels[(np.arange(rows) - min(rows, every) // 2 + 2) % every < 4]
    return len(encode(sample, bits, backend)) * rows / len(sample) < (1.35 if rows < 100 else 1.15) * size_bytes


def rough_bytes(pixels: Array, bits: int, backend: Backend) -> float:
    """The size, from a few rows and one predictor: cheap enough for every segment."""
    sample = pixels[min(len(pixels), _SAMPLE_EVERY_ROWS) // 2 :: _SAMPLE_EVERY_ROWS]
    residuals = _difference(_difference(np.ascontiguousarray(sample.transpose(2, 0, 1)), _COLUMNS), _BANDS)
    return len(backend.compress(_streams(_fold(residuals, bits), bits))) * len(pixels) / len(sample)


def decode(header: Header, fields: Fields) -> Array:
    axes = fields.take(1)[0]
    if axes > 7:
        raise damaged(f"{axes} names no predictor")
    streams = Streams(header.codec, fields.rest)
    folded = streams.take(header.samples).astype(f"u{header.sample_bytes}", copy=False)
    if header.bits_per_sample > 8:
        folded |= streams.take(header.samples).astype(np.uint16) << 8
    streams.finish()
    planes = ((folded >> 1) ^ -(folded & 1)).reshape(header.bands, header.rows, header.columns)
    for axis in _BANDS, _ROWS, _COLUMNS:
        if axes >> axis & 1:
            np.cumsum(planes, axis, planes.dtype, out=planes)
    planes &= header.peak
    return np.stack(list(planes), axis=-1)
