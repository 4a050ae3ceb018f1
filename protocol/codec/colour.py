"""An orthogonal transform across bands, fitted to the segment and stored as Householder reflections."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from protocol.codec.header import Array, CodecError, damaged

_GROUP_BANDS = 8  # Bands mix only within a group, so that the stored size grows linearly with their number.
_SAMPLE_PIXELS = 4096


def _reflections(bands: int) -> Iterator[slice]:
    for first in range(0, bands, _GROUP_BANDS):
        end = min(first + _GROUP_BANDS, bands)
        yield from (slice(band, end) for band in range(first, end - 1))


@cache
def stored_bytes(bands: int) -> int:
    return sum(span.stop - span.start for span in _reflections(bands))


def no_direction() -> CodecError:
    return damaged("its colour transform has no direction")


def _reflect(matrix: Array, normal: Array) -> None:
    matrix -= normal[:, None] * (normal @ matrix * (2 / (normal @ normal)))


def fit(pixels: Array) -> bytes:
    """The principal axes of the differences between neighbours, since detail, not brightness, takes the bits."""
    bands = pixels.shape[2]
    flat = pixels.reshape(-1, bands)
    stride = max(len(flat) // _SAMPLE_PIXELS, 23) | 1
    detail = np.subtract(flat[1::stride], flat[:-1:stride], dtype=np.float64)
    # Without this a few sharp edges, as of cloud or nodata, would decide the axes for everything else.
    detail /= np.sqrt(np.abs(detail) @ np.ones(bands) + 1)[:, None]
    covariance = detail.T @ detail
    stored = []
    for span in _reflections(bands):
        if span.start % _GROUP_BANDS == 0:
            axes = np.linalg.eigh(covariance[span, span])[1][:, ::-1]
        normal = axes[:, 0].copy()
        normal[0] += 1 if normal[0] >= 0 else -1
        normal = np.rint(normal * (127 / np.abs(normal).max()))
        _reflect(axes, normal)
        axes = axes[1:, 1:]
        stored.append(normal.astype(np.int8).tobytes())
    return b"".join(stored)


def fitted_matrix(stored: bytes, bands: int) -> Array:
    """The colour matrix that `fit` stored. Each row gives one plane as a mix of the bands."""
    matrix = np.eye(bands)
    numbers = np.frombuffer(stored, np.int8).astype(np.float64)
    for span in _reflections(bands):
        normal, numbers = numbers[: span.stop - span.start], numbers[span.stop - span.start :]
        if not normal.any():
            raise no_direction()
        _reflect(matrix[span], normal)
    return matrix.astype(np.float32)


@cache
def cosine_matrix(size: int) -> Array:
    """The orthonormal DCT-II. Across bands it is brightness and colour differences, and needs no storing."""
    index = np.arange(size)
    matrix: Array = np.cos(np.pi / size * np.outer(index, index + 0.5)) * np.sqrt(np.where(index, 2, 1) / size)[:, None]
    return matrix
