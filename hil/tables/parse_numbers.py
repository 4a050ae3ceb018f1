"""Numbers as they are written in tables, with either decimal mark and with or without thousands marks."""

import math
import re
from collections.abc import Iterable
from typing import Literal

from protocol.base.errors import InputError

DecimalMark = Literal[".", ","]

_MARKS: tuple[DecimalMark, ...] = (".", ",")
_SPACERS = " '\u00a0\u202f\u2009\u2019"
_GROUPING = {".": "," + _SPACERS, ",": "." + _SPACERS}
_PATTERNS = {
    mark: re.compile(
        rf"[-+\u2212]?((\d+|[1-9]\d{{0,2}}([{grouping}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?", re.ASCII
    )
    for mark, grouping in _GROUPING.items()
}
_TO_PLAIN = {mark: str.maketrans(f"{mark}\u2212", ".-", grouping) for mark, grouping in _GROUPING.items()}
_WITH_UNIT = re.compile(r"(.*[\d.,])\s*([^\W\d_]{1,12})")


def parse(text: str, mark: DecimalMark) -> float:
    """The number, or NaN if the text is not one with this decimal mark."""
    return float(text.translate(_TO_PLAIN[mark])) if _PATTERNS[mark].fullmatch(text) else math.nan


def parse_option(text: str) -> float:
    """A number on the command line, where a comma is a decimal mark."""
    return parse(text, "," if "," in text else ".")


def chosen_mark(option: str | None) -> DecimalMark | None:
    """The value of --decimal."""
    if option is None:
        return None
    for mark in _MARKS:
        if mark == option:
            return mark
    raise InputError(f"--decimal {option}: the decimal mark is . or ,")


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def split_unit(text: str) -> tuple[str, str]:
    """Splits 3.00 W into 3.00 and W. Anything but a number with a unit is returned whole, with no unit."""
    match = _WITH_UNIT.fullmatch(text) if len(text) < 100 else None
    return (match[1], match[2]) if match and is_number(match[1]) else (text, "")


def decimals(text: str) -> int:
    """How many digits follow the last mark."""
    match = re.search(r"[.,](\d*)$", text)
    return len(match[1]) if match else 0


def marks(texts: Iterable[str]) -> tuple[set[DecimalMark], set[DecimalMark]]:
    """The decimal marks that some number must have, and the marks that may as well be grouping thousands."""
    certain: set[DecimalMark] = set()
    doubtful: set[DecimalMark] = set()
    for text, _ in map(split_unit, texts):
        if written := [mark for mark in _MARKS if mark in text]:
            readable = [mark for mark in _MARKS if _PATTERNS[mark].fullmatch(text)]
            if len(readable) == 1:
                certain.update(readable)
            elif readable:
                doubtful.update(written)
    return certain, doubtful
