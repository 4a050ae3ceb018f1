"""Finds cells that a delimiter has cut in two: at a decimal comma without quotes, or at a space inside a time."""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import combinations, islice, pairwise

from hil.tables.quantities import unit_key

Joins = tuple[int, ...]  # The delimiters of a line, counted from 0, that lie inside a cell.

_MOST_TRIED = 5_000
_WHOLE_PART = re.compile(r" *[-+]?(0|[1-9]\d*)")
_STAMP_AND_FRACTION = re.compile(r".*\d:\d\d:\d\d,\d{3,}(Z|[-+]\d\d:?\d\d)? *")
_FRACTION = re.compile(r"\d+([eE][-+]?\d+| ?[^\W\d]{1,7})? *")
_PADDED = re.compile(r"0\d+ *")
_DATE = re.compile(r"\[?\d+[-/.]\w+[-/.]\d+,?")
_CLOCK = re.compile(r"\d\d?:\d\d")


def joined(cells: Sequence[str], joins: Collection[int], delimiter: str) -> tuple[str, ...]:
    result = [cells[0]]
    for index, cell in enumerate(cells[1:]):
        if index in joins:
            result[-1] += delimiter + cell
        else:
            result.append(cell)
    return tuple(result)


def at_spaces(cells: Sequence[str], width: int, units: Collection[str]) -> Joins:
    """The spaces to rejoin, before a unit, AM or PM and after a date, so that the row has `width` cells."""
    pairs = list(enumerate(pairwise(cells)))
    suffixes = [
        index
        for index, (left, right) in pairs
        if left[-1:].isdigit() and (unit_key(right) in units or right.upper() in ("AM", "PM", "UTC", "V", "A", "C"))
    ]
    dates = [index for index, (left, right) in pairs if _DATE.fullmatch(left) and _CLOCK.match(right)]
    fitting = (joins for joins in (suffixes, dates, suffixes + dates) if len(cells) - len(joins) == width)
    return tuple(sorted(next(fitting, ())))


def at_decimal_commas(rows: Sequence[Sequence[str]], width: int, among: Joins | None = None) -> Joins | None:
    """The one way to join pairs of cells into numbers that gives all these equally long rows `width` cells."""
    ways = list(islice(_ways(rows, width, among), 2))
    return ways[0] if len(ways) == 1 else None


def _ways(rows: Sequence[Sequence[str]], width: int, columns: Joins | None) -> Iterator[Joins]:
    count = len(rows[0])
    possible = [
        index
        for index in range(count - 1)
        if all(_WHOLE_PART.fullmatch(row[index]) and _FRACTION.fullmatch(row[index + 1]) for row in rows)
        or _is_in_stamps(rows, index)
    ]
    # No number begins 05, so such a cell is the end of one.
    needed = {index for index in possible if any(_PADDED.fullmatch(row[index + 1]) for row in rows)}
    if 2 * width == count:
        tried: list[Joins] = [tuple(range(0, count, 2))]
    else:
        tried = list(islice(combinations(possible, count - width), _MOST_TRIED))
    for joins in tried if len(tried) < _MOST_TRIED else ():
        is_apart = all(later - earlier > 1 for earlier, later in pairwise(joins))
        if (
            is_apart
            and needed <= set(joins) <= set(possible)
            and set(columns_of(joins)) <= set(columns or range(width))
        ):
            yield joins


def _is_in_stamps(rows: Sequence[Sequence[str]], index: int) -> bool:
    return all(_STAMP_AND_FRACTION.fullmatch(",".join(row[index : index + 2])) for row in rows)


def columns_of(joins: Joins) -> Joins:
    return tuple(index - earlier for earlier, index in enumerate(joins))


def prove_decimals(rows: Sequence[Sequence[str]], joins: Joins) -> bool:
    """Whether the joined commas must be decimal marks.

    A cell such as 05 can be neither a column of its own nor a group of thousands, and nor can a stamp's milliseconds.
    """
    return all(_is_in_stamps(rows, index) for index in joins) or any(
        _PADDED.fullmatch(row[index + 1]) and len(row[index + 1].strip()) != 3 for row in rows for index in joins
    )
