"""Reads tables as people and instruments save them. What could mean two things is refused, with its line.

The text is UTF-8, UTF-16 or Windows-1252, and cells are parted by commas, semicolons, tabs, bars or spaces. The header
lies within the first 200 lines, and may follow a title, start with # or repeat. Without one, the columns are called 1,
2, 3. A unit comes from the heading (power_mw, Power (mW), Power [mW]), a row of units, or COLUMN:UNIT in an option; a
unit in the cell, or in a Unit column after it, outranks these.

- An empty cell, -, NA, n/a and null are missing values. Empty rows, comments, ruled lines, a footer under one, and a
  closing row such as Total are left out.
- Where the rest of the table does not decide a number such as 1,200, a point is a decimal point, and a comma is decimal
  between semicolons; other cases need --decimal.
- Decimal commas between commas, with no quotes, are read if only one way of pairing the cells fits every row. That
  needs --decimal unless a cell such as 05 proves it.
- A last line without a line end is dropped if it lacks cells, or has fewer decimals than every other row. If decimals
  vary, a cut number cannot be told from a short one: it is kept, with a notice if it looks short.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path

from hil.tables import parse_numbers
from hil.tables.cells import BLANKS, FAILURES, Row, is_summary, lines_named, listed
from hil.tables.layout import HEAD_LINES, TableLayout, find_layout
from hil.tables.parse_numbers import DecimalMark
from hil.tables.quantities import Quantity, key, unit_key
from protocol.base.errors import InputError
from protocol.base.textfile import read_text

FOOTER_LINES = 50
_ROWS_THAT_SHOW_A_FORMAT = 4
_ROWS_THAT_SHOW_A_UNIT = 50


@dataclass(frozen=True)
class Column:
    """A chosen column. `scale` turns its numbers into SI, and is None if it needs a unit that nobody gave.

    A cell may name its own unit, which outranks the column's. `units` holds the scale of each, by its key.
    """

    index: int
    heading: str
    scale: float | None = 1.0
    units: Mapping[str, float] = field(default_factory=dict, compare=False)

    def scale_of(self, unit: str) -> float | None:
        return self.units.get(unit_key(unit)) if unit else self.scale


@dataclass
class Table:
    """A table in memory. `notices` says what was left out or assumed, and grows as columns are read."""

    layout: TableLayout
    rows: list[Row]
    ends_in_mid_line: bool
    decimal: DecimalMark | None
    notices: list[str]
    _all_rows: list[Row] | None = None

    @property
    def path(self) -> Path:
        return self.layout.path

    @property
    def headings(self) -> tuple[str, ...]:
        return self.layout.headings

    def keeping(self, rows: list[Row]) -> "Table":
        """The table with these rows only. The others still show what its decimal mark is."""
        cut = self.ends_in_mid_line and rows[-1] is self.rows[-1]
        return replace(self, rows=rows, ends_in_mid_line=cut, _all_rows=self._all_rows or self.rows)

    def error(self, row: Row, column: Column, cause: str) -> InputError:
        value = row.cells[column.index][:40]
        return InputError(f"{self.path}: line {row.line}, column {column.heading}: {value!r} {cause}")

    def named(self, name: str) -> Column | None:
        """The column with this heading, or None. Case, spaces and punctuation count only to tell two headings apart."""
        matches = [index for index, heading in enumerate(self.headings) if key(heading) == key(name)]
        if len(matches) > 1:
            matches = [index for index in matches if self.headings[index] == name] or matches
        if len(matches) > 1:
            raise InputError(f"{self.path}: {len(matches)} columns are called {name}; rename all but one")
        return Column(matches[0], self.headings[matches[0]]) if matches else None

    def column(self, name: str) -> Column:
        if column := self.named(name):
            return column
        raise self.absent(name)

    def absent(self, name: str, advice: str = "") -> InputError:
        if not self.layout.names:
            first = listed(self.rows[0].cells) if self.rows else "nothing"
            return InputError(
                f"{self.path}: no header row, so no column {name}; add one, or name the columns by their numbers from "
                f"1 to {len(self.headings)}, as in --power 2:mW. The first row holds {first}"
            )
        nearest = get_close_matches(name, self.headings, n=1)
        hint = f" (the nearest is {nearest[0]})" if nearest else ""
        return InputError(f"{self.path}: no column {name}{hint}; it has {listed(self.headings)}{advice}")

    def candidates(self, quantity: Quantity) -> list[str]:
        """The headings with the quantity's name; else with its unit; else those over cells with its unit."""
        return (
            [heading for heading in self.headings if quantity.is_named(heading)]
            or [heading for heading in self.headings if quantity.unit_of(heading)]
            or [heading for index, heading in enumerate(self.headings) if self._has_units(index, quantity)]
        )

    def holds(self, quantity: Quantity) -> bool:
        return bool(self.candidates(quantity))

    def find(self, quantity: Quantity, choice: str | None, option: str) -> Column | None:
        """The column that the user chose, as NAME or NAME:UNIT; else the only one with the quantity's name or unit."""
        if choice is None:
            headings = self.candidates(quantity)
            if not headings:
                return None
            if len(set(headings)) > 1:
                raise InputError(f"{self.path}: {option} could be {listed(headings)}; choose one with {option}")
            choice = headings[0]
            if not quantity.is_named(choice):
                self.notices.append(f"{self.path}: taking column {choice} for {option}")
        name, unit = choice, None
        if ":" in choice and not self.named(choice):
            name, _, unit = choice.rpartition(":")
            if (unit := quantity.unit_of(unit)) is None:
                raise InputError(f"{option} {choice}: its units are {', '.join(quantity.units) or 'none'}")
        column = self.column(name)
        unit = unit or quantity.unit_of(column.heading)
        if not quantity.units:
            return column
        units = {key(name): scale for name, scale in quantity.units.items()}
        return replace(column, scale=quantity.units.get(unit or ""), units=units)

    def unit_column(self, index: int) -> int | None:
        """The column that holds this column's units, if any. Meters that change their range write one next to it."""
        following = self.headings[index + 1 : index + 2]
        return index + 1 if following and key(following[0]) in ("unit", "units", "unit_of_measurement") else None

    def cells(self, index: int) -> list[str]:
        if (beside := self.unit_column(index)) is None:
            return [row.cells[index] for row in self.rows]
        pairs = ((row.cells[index], row.cells[beside]) for row in self.rows)
        return [f"{cell} {unit}".strip() if parse_numbers.is_number(cell) else cell for cell, unit in pairs]

    def _has_units(self, index: int, quantity: Quantity) -> bool:
        cells = replace(self, rows=self.rows[:_ROWS_THAT_SHOW_A_UNIT]).cells(index)
        units = [unit for _, unit in map(parse_numbers.split_unit, cells) if unit]
        return bool(units) and all(map(quantity.unit_of, units))

    def require(self, quantity: Quantity, choice: str | None, option: str) -> Column:
        """As `find`, but the column and its unit must be there."""
        column, unit = self.find(quantity, choice, option), next(iter(quantity.units), "")
        if column is None:
            raise self.absent(key(f"{quantity.names[0]} {unit}"), f"; name the column with {option}")
        if column.scale is None and not self._has_units(column.index, quantity):
            raise InputError(
                f"{self.path}: column {column.heading} has no unit; give it, as in {option} '{column.heading}:{unit}'"
            )
        return column

    def numbers(self, column: Column, *, failures: bool = False) -> list[float | None]:
        """A column's numbers, in SI. An empty cell is None; with `failures`, so are NaN and words for errors."""
        cells = self.cells(column.index)
        if self.ends_in_mid_line and column.index == len(self.headings) - 1 and self.last_is_cut(cells):
            cells[-1] = ""
        mark = self.decimal_mark(column)
        return [self.number(row, column, cell, mark, failures) for row, cell in zip(self.rows, cells, strict=True)]

    def number(self, row: Row, column: Column, cell: str, mark: DecimalMark, failures: bool) -> float | None:
        if cell.casefold() in BLANKS or (failures and (key(cell) in FAILURES or cell.startswith("#"))):
            return None
        digits, unit = parse_numbers.split_unit(cell)
        value, scale = parse_numbers.parse(digits, mark), column.scale_of(unit)
        if not math.isfinite(value) or (unit and not column.units):
            other_mark = not unit and math.isfinite(parse_numbers.parse(digits, "," if mark == "." else "."))
            cause = f"does not go with the decimal mark {mark!r}" if other_mark else "is not a finite number"
            raise self.error(row, column, cause)
        if scale is None:
            raise self.error(row, column, "is not a finite number in a unit of this column" if unit else "has no unit")
        return value * scale

    def last_is_cut(self, cells: list[str]) -> bool:
        """Whether the last of these cells, which has no line end after it, is surely cut short."""
        *others, last = cells
        others = [cell for cell in others if cell]
        if not last or len(others) < _ROWS_THAT_SHOW_A_FORMAT:
            return False
        place = f"{self.path}: line {self.rows[-1].line}"
        lacks_unit = not parse_numbers.split_unit(last)[1] and all(parse_numbers.split_unit(cell)[1] for cell in others)
        decimals = {parse_numbers.decimals(cell) for cell in others}
        if lacks_unit or (len(decimals) == 1 and parse_numbers.decimals(last) < min(decimals)):
            self.notices.append(f"{place} is cut short at {last!r}, and is left out")
            return True
        if len(last) < min(map(len, others[-_ROWS_THAT_SHOW_A_FORMAT:])):
            self.notices.append(f"{place} has no line end; check that {last!r} is not cut short")
        return False

    @cached_property
    def _marks(self) -> tuple[set[DecimalMark], set[DecimalMark]]:
        return parse_numbers.marks(cell for row in self._all_rows or self.rows for cell in row.cells)

    def decimal_mark(self, column: Column) -> DecimalMark:
        """A column's decimal mark. Where 1,200 or 1.200 leaves doubt, the other rows decide, then the other columns."""
        if self.decimal or (self.layout.has_bare_commas and any("," in cell for cell in self.cells(column.index))):
            return self.decimal or ","
        certain, doubtful = parse_numbers.marks(row.cells[column.index] for row in self.rows)
        if certain or not doubtful:
            return "," if certain == {","} else "."
        certain, doubtful_anywhere = self._marks
        if doubtful == {"."} and "," not in certain and ("." in certain or "," not in doubtful_anywhere):
            return "."
        if certain == {","} or (self.layout.delimiter == ";" and not certain and doubtful_anywhere == {","}):
            return ","
        if certain == {"."} and self.layout.delimiter != ";":
            return "."
        row = next(row for row in self.rows if parse_numbers.marks([row.cells[column.index]])[1])
        raise self.error(row, column, "may have a decimal mark or a thousands mark; give --decimal . or --decimal ,")


def read_table(path: Path, expected: Sequence[Quantity | str], decimal: DecimalMark | None = None) -> Table:
    """The whole table, in memory. `expected` columns show which line is the header."""
    lines = read_text(path).replace("\ufeff", "").split("\n")
    layout = find_layout(path, lines[:HEAD_LINES], expected, decimal)
    body = list(layout.split(lines[layout.body_line - 1 :], layout.body_line))
    table = Table(layout, [], layout.is_unfinished(lines[-1]), decimal, [])
    last = body[-1] if body else None
    body = without_footer(table, body)
    short = []
    for row in body:
        if layout.repeats_header(row) or layout.is_decoration(row):
            continue
        if layout.is_short(row):
            if row is body[-1] and is_cut_short(table, row, table.ends_in_mid_line and row is last):
                continue
            short.append(row.line)
        table.rows.append(layout.fitted(row))
    tell_of_short_rows(table, short)
    if not table.rows:
        raise InputError(f"{path}: no rows below the header on line {layout.body_line - 1}")
    table.ends_in_mid_line &= last is not None and table.rows[-1].line == last.line
    return table


def without_footer(table: Table, body: list[Row]) -> list[Row]:
    """Leaves out the closing rows that sum up the others, or that lie under a ruled line and are unlike the data."""
    layout, ruled = table.layout, len(body)
    below: set[tuple[str, ...]] = set()
    for index in range(len(body) - 1, max(len(body) - FOOTER_LINES, 0), -1):
        row, above = body[index], body[index - 1]
        if not layout.is_rule(row):
            below |= set() if is_summary(row) or layout.is_decoration(row) else {_kinds(row)}
        elif not layout.is_rule(above) and _kinds(above) not in below and "number" in _kinds(above):
            ruled = index
    if footer := [row.line for row in body[ruled:] if not layout.is_decoration(row)]:
        table.notices.append(f"{table.path}: left out the footer on {lines_named(footer)}")
    body = body[:ruled]
    while body and is_summary(body[-1], body):
        table.notices.append(f"{table.path}: line {body.pop().line} is a summary of the other rows, and is left out")
    return body


def _kinds(row: Row) -> tuple[str, ...]:
    def kind(cell: str) -> str:
        digits, unit = parse_numbers.split_unit(cell)
        if key(cell) in FAILURES or parse_numbers.is_number(digits):
            return "number" if len(unit) <= 3 else "text"
        return "stamp" if cell[0].isdigit() and ":" in cell else "text"

    return tuple(map(kind, row.cells))


def is_cut_short(table: Table, last: Row, is_unfinished: bool) -> bool:
    """Whether a last row that lacks cells was cut short. If so, a notice says that it is left out."""
    if is_cut := is_unfinished or not any(last.cells[1:]):
        table.notices.append(f"{table.path}: line {last.line} is cut short, and is left out")
    return is_cut


def tell_of_short_rows(table: Table, lines: Sequence[int]) -> None:
    if lines:
        table.notices.append(
            f"{table.path}: fewer cells than the header on {lines_named(lines)}; the last count as empty"
        )
