"""The tests of `--where`, which choose a table's rows."""

import math
import operator
import re
from dataclasses import dataclass

from hil.tables import parse_numbers
from hil.tables.reader import Column, Table
from protocol.base.errors import InputError

_COMPARISONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}


@dataclass(frozen=True)
class RowTest:
    text: str
    column: Column
    sign: str
    wanted: str

    @classmethod
    def parse(cls, table: Table, text: str) -> "RowTest":
        match = re.fullmatch(r"(.+?)(<=|>=|!=|==?|<|>)(.*)", text)
        if match is None:
            raise InputError(f"--where {text}: write COLUMN=VALUE, or use !=, <, <=, > or >=")
        return cls(text, table.column(match[1].strip()), match[2], match[3].strip())

    def passed(self, table: Table) -> list[bool]:
        """Whether each row of the table passes."""
        cells, negated = table.cells(self.column.index), self.sign == "!="
        number = parse_numbers.parse(self.wanted, ".")
        if self.sign in _COMPARISONS:
            if math.isnan(number):
                raise InputError(f"--where {self.text}: {self.wanted!r} is not a number")
            compare = _COMPARISONS[self.sign]
            return [value is not None and compare(value, number) for value in table.numbers(self.column)]
        if not math.isnan(number) and all(parse_numbers.is_number(cell) for cell in cells if cell):
            return [(value == number) != negated for value in table.numbers(self.column)]
        return [(cell.casefold() == self.wanted.casefold()) != negated for cell in cells]

    def none_passes(self, table: Table) -> InputError:
        seen = ", ".join(list(dict.fromkeys(table.cells(self.column.index)))[:12])
        return InputError(f"{table.path}: no row passes --where {self.text}; {self.column.heading} holds {seen}")


def filtered(table: Table, text: str) -> Table:
    test = RowTest.parse(table, text)
    if not any(passed := test.passed(table)):
        raise test.none_passes(table)
    return table.keeping([row for row, kept in zip(table.rows, passed, strict=True) if kept])
