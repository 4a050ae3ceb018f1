"""Reads many cells at once.

A cell's shape is its text with every digit made a zero. A column of a million cells has few shapes, so one cell of
each goes through the careful parser, which shows where the digits are in all the others.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

Cells = NDArray[np.bytes_]  # UTF-8, as in the file, with any quotes and padding.
Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

_TO_SHAPE = bytes.maketrans(b"123456789", b"000000000")
_EXPONENT = re.compile(rb"(?<=[\d.,])[eE]([-+]?)(\d+)")


def text_of(cell: bytes) -> str:
    text = cell.decode("utf-8", "replace").strip()
    return text[1:].replace('"', "").strip() if text.startswith('"') else text


def as_cells(texts: Sequence[str]) -> Cells:
    return np.array([text.encode() for text in texts], dtype=np.bytes_)


def as_matrix(cells: Cells) -> NDArray[np.uint8]:
    """A row of bytes for each cell."""
    return np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), cells.itemsize)


def shapes(cells: Cells) -> Iterator[tuple[Indices | slice, int]]:
    """The rows of each shape, and the first of them, in the order in which the shapes first appear."""
    shaped = np.frombuffer(cells.tobytes().translate(_TO_SHAPE), cells.dtype)
    if not len(cells):
        return
    if shaped[1:].tobytes() == shaped[:-1].tobytes():
        yield slice(None), 0
        return
    left = np.arange(len(cells))
    while len(left):
        same = shaped == shaped[0]
        yield left[same], int(left[0])
        left, shaped = left[~same], shaped[~same]


def digits_value(matrix: NDArray[np.uint8], places: Sequence[int]) -> Floats:
    """The whole number that each row spells at these places. It is exact up to 15 digits."""
    value = np.zeros(len(matrix))
    for place in places:
        value *= 10
        value += matrix[:, place] - ord("0")
    return value


def numbers_like(example: bytes, matrix: NDArray[np.uint8], mark: str) -> tuple[Floats, float]:
    """Parses rows that have the shape of the number `example`. Also returns the value of one in their last digit."""
    exponent = _EXPONENT.search(example)
    mantissa = example[: exponent.start()] if exponent else example
    places = [digit.start() for digit in re.finditer(rb"\d", mantissa)]
    point = mantissa.find(mark.encode())
    decimals = sum(place > point for place in places) if point >= 0 else 0
    values = digits_value(matrix, places)
    if re.match(b"[^0-9]*(-|\xe2\x88\x92)", mantissa):
        values = -values
    if exponent is None:
        return values / 10.0**decimals, 10.0**-decimals
    powers = digits_value(matrix, range(*exponent.span(2))) * (-1 if exponent[1] == b"-" else 1) - decimals
    with np.errstate(over="ignore", invalid="ignore"):
        scales = 10.0 ** np.abs(powers)
        return np.where(powers < 0, values / scales, values * scales), float(10.0 ** powers.max())
