"""Rows, and the words that stand in a cell in place of a number."""

from collections.abc import Sequence
from dataclasses import dataclass

from hil.tables.quantities import key

BLANKS = {"", "-", "--", "---", "\u2013", "\u2014", "na", "n/a", "#n/a", "null", "none"}
FAILURES = {  # As keys, so that a cell of punctuation alone is one too.
    *("", "nan", "inf", "infinity", "n_a", "na", "null", "none", "nil", "undefined", "missing", "no_data", "invalid"),
    *("err", "error", "fail", "failed", "timeout", "timed_out", "ol", "o_l", "overload", "ovld", "ovf", "overflow"),
    *("over_range", "overrange", "unavailable", "unknown", "offline", "off", "disconnected", "not_supported"),
}
_SUMMARIES = {
    *("total", "totals", "grand_total", "sum", "summary", "count", "mean", "average", "avg", "geomean", "median"),
    *("min", "max", "minimum", "maximum", "std", "stdev", "stddev", "std_dev", "standard_deviation", "rms"),
}


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]


def is_word(cell: str) -> bool:
    """Whether a cell begins with a letter, and is not a word for a missing number."""
    return cell[:1].isalpha() and key(cell) not in FAILURES


def is_summary(row: Row, others: Sequence[Row] = ()) -> bool:
    """Whether a row begins with a word such as Total. A word that is on several rows, like a rail's name, is data."""
    index, word = next((index, key(cell)) for index, cell in enumerate(row.cells) if cell)
    return word in _SUMMARIES and sum(key("".join(other.cells[index : index + 1])) == word for other in others) <= 1


def trimmed(cells: tuple[str, ...]) -> tuple[str, ...]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def lines_named(lines: Sequence[int], count: int | None = None) -> str:
    """Words such as "lines 3, 7". If `lines` are only the first few, `count` is how many there are in all."""
    noun = "lines" if len(lines) > 1 else "line"
    return f"{noun} {listed([str(line) for line in lines[:5]], 5, count or len(lines))}"


def listed(names: Sequence[str], most: int = 30, count: int | None = None) -> str:
    shown, rest = ", ".join(name[:60] for name in names[:most]), (count or len(names)) - most
    return f"{shown} and {rest} more" if rest > 0 else shown
