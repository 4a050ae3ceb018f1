"""Finds a table's header and delimiter from its first lines, and splits its lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hil.tables import joins, parse_numbers
from hil.tables.cells import Row, trimmed
from hil.tables.joins import Joins
from hil.tables.parse_numbers import DecimalMark
from hil.tables.quantities import Quantity, key, unit_key
from protocol.base.errors import InputError

TITLE_LINES = 200
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|NAME\?|[A-Z]+!)")  # A row that starts with one is no comment.
HEAD_LINES = TITLE_LINES + 200

_DELIMITERS = ("\t", ";", ",", "|", " ")
_RULE = re.compile(r"[-=_*~+|:\u2500-\u257f]*([-=_*~\u2500-\u257f])\1\1[-=_*~+|:\u2500-\u257f]*")
_NUMERAL = re.compile(r"[-+\u2212\[]?[.,]?\d")
_LONG_NUMERAL = re.compile(r"\d[\d.:TZ+/ -]{4,}")
_BRACKETED = re.compile(r"\(.*\)|\[.*\]")

Expected = Sequence[Quantity | str]


@dataclass(frozen=True)
class TableLayout:
    """How a table is written. `names` are the header's cells; without a header the `headings` are 1, 2, 3 and so on.

    `headings` include the `units` from a row of their own. `title` is what stands above the header. `first_is_numeric`
    tells whether the rows of data begin with a number or a time.
    """

    path: Path
    expected: Expected
    delimiter: str
    names: tuple[str, ...]
    headings: tuple[str, ...]
    body_line: int
    title: tuple[str, ...]
    units: tuple[str, ...] = ()
    joins: Joins = ()
    first_is_numeric: bool = False

    @property
    def has_bare_commas(self) -> bool:
        return self.delimiter == "," and bool(self.joins)

    def split(self, lines: Iterable[str], first_line: int) -> Iterator[Row]:
        """Splits lines into rows of cells, and skips empty lines."""
        width = len(self.headings)
        for row in _split(self.path, lines, self.delimiter, first_line):
            cells, inside = row.cells, self.joins
            if self.delimiter == "\t" and len(cells) < width == len(" ".join(cells).split()):
                cells = tuple(" ".join(cells).split())
            elif self.delimiter == " " and len(cells) > width:
                cells = _with_units_attached(cells)
                cells = joins.joined(cells, joins.at_spaces(cells, width, _units(self.expected)), " ")
            elif inside and len(trimmed(cells)) == width + len(inside):
                cells = joins.joined(cells, inside, ",")
            elif inside and width < len(trimmed(cells)) < width + len(inside):
                found = joins.at_decimal_commas([trimmed(cells)], width, joins.columns_of(inside))
                cells = joins.joined(cells, found or (), ",")
            yield Row(row.line, cells)

    def is_unfinished(self, last_line: str) -> bool:
        return bool(last_line.strip(f" \t{self.delimiter}"))

    def repeats_header(self, row: Row) -> bool:
        return trimmed(row.cells) in (self.names, self.headings)

    def is_rule(self, row: Row) -> bool:
        return all(_RULE.fullmatch(word) for cell in row.cells for word in cell.split())

    def is_decoration(self, row: Row) -> bool:
        """Whether a row is a ruled line, a comment, or the row of units again."""
        is_marked = row.cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(row.cells[0])
        is_comment = is_marked and (self.first_is_numeric or len(row.cells) != len(self.headings))
        return is_comment or self.is_rule(row) or trimmed(row.cells) == self.units

    def is_another_header(self, row: Row) -> bool:
        cells = [cell for cell in row.cells if cell]
        if len(cells) < min(2, len(self.headings)) or any(map(_NUMERAL.match, cells)):
            return False
        is_as_wide = len(trimmed(row.cells)) == len(self.headings)
        if self.delimiter == " " and not is_as_wide:
            return False
        return _named(self.expected, cells) >= min(3, 2 * len(cells)) or (
            is_as_wide and _holds_units(row, self.expected)
        )

    def is_short(self, row: Row) -> bool:
        return len(row.cells) < len(self.headings)

    def fitted(self, row: Row) -> Row:
        """The row, padded to one cell for each heading. Raises InputError if it has too many."""
        cells, width = trimmed(row.cells), len(self.headings)
        if len(cells) > width:
            advice = ""
            if self.delimiter == ",":
                advice = (
                    "; with decimal commas give --decimal , or, if it stays unclear which commas those are, quote the "
                    "numbers or use semicolons"
                )
            other = "header" if self.names else "first row"
            raise InputError(f"{self.path}: line {row.line} has {len(cells)} cells, and the {other} {width}{advice}")
        return Row(row.line, cells + ("",) * (width - len(cells)))


def find_layout(path: Path, lines: Sequence[str], expected: Expected, decimal: DecimalMark | None) -> TableLayout:
    """Finds the header and the delimiter. The header is the line near the top that names most `expected` columns."""
    rows = {
        delimiter: [
            row
            for number, line in enumerate(lines[:TITLE_LINES], 1)
            for row in _split(path, [line], delimiter, number)
            if not all(_RULE.fullmatch(cell) for cell in row.cells if cell)
        ]
        for delimiter in _DELIMITERS
    }
    layout = _with_header(path, lines, rows, expected) or _without_header(path, lines, rows, expected, decimal)
    body = list(_split(path, lines[layout.body_line - 1 :], layout.delimiter, layout.body_line, strict=False))
    data = [row.cells for row in body if _is_data(row.cells, ())]
    numeric = sum(bool(_NUMERAL.match(next(filter(None, cells)))) for cells in data)
    layout = replace(layout, first_is_numeric=bool(data) and 2 * numeric >= len(data))
    width = len(layout.headings)
    if layout.delimiter == " " and data:
        return replace(layout, joins=joins.at_spaces(data[0], width, _units(expected)))
    if layout.delimiter == "," and decimal != "." and data:
        # The lines as written, since a comma with a space after it is no decimal comma.
        written = [lines[row.line - 1].rstrip(", ").split(",") for row in body if _is_data(row.cells, ())]
        widest = [cells for cells in written if len(cells) == max(map(len, written))]
        found = joins.at_decimal_commas(widest, width) if max(map(len, map(trimmed, data))) > width else None
        if found and (decimal == "," or joins.prove_decimals(widest, found)):
            return replace(layout, joins=found)
    return layout


def _with_header(
    path: Path, lines: Sequence[str], rows: dict[str, list[Row]], expected: Expected
) -> TableLayout | None:
    candidates = [
        (rank, delimiter, index)
        for delimiter in _DELIMITERS
        for index, row in enumerate(rows[delimiter])
        if (rank := _rank(row, rows[delimiter][index + 1 : index + 4], delimiter, expected))
    ]
    if not candidates:
        return None
    _, delimiter, index = max(candidates, key=lambda candidate: candidate[0])
    line = rows[delimiter][index].line
    header, *below = _split(path, lines[line - 1 : line + 4], delimiter, line, strict=False)
    names = trimmed(_with_units_attached(header.cells) if delimiter == " " else header.cells)
    headings = (
        names[1:] if delimiter == " " and names[0] == "#" and below and len(below[0].cells) < len(names) else names
    )
    headings = (headings[0].lstrip("# "), *headings[1:])
    body_line = line + 1 + sum(cell.count("\n") for cell in header.cells)
    layout = TableLayout(path, expected, delimiter, names, headings, body_line, tuple(lines[: line - 1]))
    if below and _holds_units(below[0], expected):
        units = (*below[0].cells, *[""] * len(headings))
        headings = tuple(f"{h} ({u.strip('()[]')})" if u else h for h, u in zip(headings, units, strict=False))
        return replace(layout, headings=headings, units=trimmed(below[0].cells), body_line=below[0].line + 1)
    return layout


def _rank(row: Row, below: Sequence[Row], delimiter: str, expected: Expected) -> tuple[int, ...] | None:
    """How much a row is like a header, or None if it is none."""
    cells = [cell for cell in (_with_units_attached(row.cells) if delimiter == " " else row.cells) if cell]
    if _is_data(cells, expected):
        return None
    named = _named(expected, cells)
    if len(cells) == 1:
        is_column = below and all(map(_NUMERAL.match, below[0].cells)) and not any(below[0].cells[1:])
        is_one_cell = not re.search(r"[;,|]", cells[0]) and delimiter == "\t"
        return (True, False, named - 1, True, True) if named and is_column and is_one_cell else None
    data = [other.cells for other in below if any(map(_NUMERAL.match, other.cells))]
    heads_data = any(len(other) >= len(cells) for other in data)
    if delimiter == " ":
        # Any title splits at spaces, and may well use the columns' words.
        first, width = data[0] if data else (), len(cells)
        widths = (width, width - 1) if cells[0] == "#" else (width,)
        if not data or not any(len(first) == w or joins.at_spaces(first, w, _units(expected)) for w in widths):
            return None
    elif not named and (not heads_data or all(len(trimmed(other)) > len(row.cells) for other in data)) and data:
        return None
    all_words = not any(map(parse_numbers.is_number, cells))
    return named > 0, delimiter != " ", named, all_words, heads_data


def _without_header(
    path: Path, lines: Sequence[str], rows: dict[str, list[Row]], expected: Expected, decimal: DecimalMark | None
) -> TableLayout:
    found = []
    for delimiter in _DELIMITERS:
        data = [row for row in rows[delimiter] if _is_data(row.cells, ())]
        widths = Counter(len(trimmed(row.cells)) for row in data)
        for width, count in widths.most_common(1):
            first = next(
                row for row in data if len(trimmed(row.cells)) == width or _LONG_NUMERAL.fullmatch(row.cells[0])
            )
            if delimiter == " ":  # A date and its time, or a number and its unit, are one column.
                fewer = (w for w in range(1, width) if joins.at_spaces(first.cells, w, _units(expected)))
                width = next(fewer, width)
            splits = width > 1 and 2 * count >= len(data) and not (delimiter == "," == decimal)
            headings = tuple(str(number + 1) for number in range(width))
            found.append(
                (
                    splits,
                    TableLayout(path, expected, delimiter, (), headings, first.line, tuple(lines[: first.line - 1])),
                )
            )
    if not found:
        raise InputError(f"{path}: no header that names its columns, and no row of numbers, in {TITLE_LINES} lines")
    return max(found, key=lambda each: each[0])[1]


def _is_data(cells: Sequence[str], expected: Expected) -> bool:
    cells = [cell for cell in cells if cell]
    words = [cell for cell in cells if not _NUMERAL.match(cell)]
    if any(isinstance(wanted, Quantity) and any(map(wanted.is_named, words)) for wanted in expected):
        return False
    return 2 * len(words) <= len(cells) or bool(_LONG_NUMERAL.fullmatch(cells[0]))


def _named(expected: Expected, cells: Sequence[str]) -> int:
    def score(wanted: Quantity | str) -> int:
        if isinstance(wanted, str):
            return 2 * any(key(cell) in (key(wanted), key(wanted.rpartition(":")[0] or wanted)) for cell in words)
        return 2 if any(map(wanted.is_named, words)) else any(map(wanted.unit_of, words))

    words = [cell for cell in cells if not parse_numbers.is_number(parse_numbers.split_unit(cell)[0])]
    return sum(map(score, expected))


def _units(expected: Expected) -> set[str]:
    return {key(unit) for wanted in expected if isinstance(wanted, Quantity) for unit in wanted.units}


def _holds_units(row: Row, expected: Expected) -> bool:
    return not _units(expected).isdisjoint(map(unit_key, row.cells)) and not any(map(_NUMERAL.match, row.cells))


def _with_units_attached(cells: tuple[str, ...]) -> tuple[str, ...]:
    """Rejoins a heading such as Power (W), which spaces have split from its unit."""
    if _BRACKETED.fullmatch(cells[0]):
        return cells
    return joins.joined(cells, [index for index, cell in enumerate(cells[1:]) if _BRACKETED.fullmatch(cell)], " ")


def _split(path: Path, lines: Iterable[str], delimiter: str, first_line: int, strict: bool = True) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if strict and any(cell.count("\n") > 1 and delimiter in cell.partition("\n")[2] for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            if any(stripped := tuple(cell.strip() for cell in cells)):
                yield Row(line, stripped)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}: line {line}: {error}") from error
