"""The exact front end: chooses which neighbours predict a sample, and estimates whether that is small enough."""

import numpy as np

from protocol.codec import engine, prediction
from protocol.codec.backend import Backend, Packed, Streams
from protocol.codec.header import Array, Fields, SegmentHeader, damaged
from protocol.codec.prediction import BANDS, COLUMNS, ROWS

_PREDICTORS = tuple(axes | bands for axes in (COLUMNS, ROWS, ROWS | COLUMNS) for bands in (0, BANDS))
_SAMPLE_EVERY_ROWS = 64
_MOST_RUNS = 12


def _sample_rows(header: SegmentHeader) -> range:
    return range(min(header.rows, _SAMPLE_EVERY_ROWS) // 2, header.rows, _SAMPLE_EVERY_ROWS)


def _byte_planes(header: SegmentHeader) -> int:
    return header.bands * (2 if header.bits_per_sample > 8 else 1)


def _compress(pixels: Array, header: SegmentHeader, rows: range, axes: int, backend: Backend) -> bytes:
    data = engine.current.residuals(pixels, header, rows, axes)
    plane = len(rows) * header.columns
    return backend.compress(Packed(data, range(plane, len(data) + 1, plane)))


def encode(pixels: Array, header: SegmentHeader, backend: Backend) -> bytes:
    """Codes the pixels with the predictor that does best on a sample of rows.

    No predictor is always best: each difference removes what neighbours share, but doubles the noise.
    """
    choices = [axes for axes in _PREDICTORS if header.rows > 1 or not axes & ROWS]
    costs = engine.current.residual_bits(pixels, header, _sample_rows(header), choices)
    axes = choices[costs.index(min(costs))]
    return bytes([axes]) + _compress(pixels, header, range(header.rows), axes, backend)


def may_fit(pixels: Array, header: SegmentHeader, backend: Backend, size_bytes: float) -> bool:
    """Whether lossless coding may fit in `size_bytes`. It is slower and more exact than `rough_bytes`.

    It codes runs of four rows, at most an eighth of all rows. A segment of few rows gets a wider margin.
    """
    rows = header.rows
    every = max(rows // _MOST_RUNS, 32)
    sample = pixels[(np.arange(rows) - min(rows, every) // 2 + 2) % every < 4]
    size = len(encode(sample, header._replace(rows=len(sample)), backend))
    return size * rows / len(sample) < (1.35 if rows < 100 else 1.15) * size_bytes


def rough_bytes(pixels: Array, header: SegmentHeader, backend: Backend) -> float:
    """Estimates the lossless size from a few rows and one predictor, cheaply enough to do for every segment."""
    rows = _sample_rows(header)
    return len(_compress(pixels, header, rows, BANDS | COLUMNS, backend)) * header.rows / len(rows)


def decode(header: SegmentHeader, fields: Fields) -> Array:
    axes = fields.take(1)[0]
    if axes > BANDS | ROWS | COLUMNS:
        raise damaged(f"{axes} names no predictor")
    streams = Streams(header.codec, fields.rest)
    data = streams.take(_byte_planes(header) * header.rows * header.columns)
    streams.finish()
    return prediction.restore(data, header, axes)
