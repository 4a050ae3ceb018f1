"""Picks the series to fit out of a table, and keeps different boards and workloads apart."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from hil.fitting.judge import LARGEST, SMALLEST, fit_compression, fit_power
from hil.fitting.results import Fit
from hil.tables import parse_numbers
from hil.tables.cells import lines_named
from hil.tables.filters import filtered
from hil.tables.parse_numbers import DecimalMark
from hil.tables.quantities import FREQUENCY, POWER, Quantity
from hil.tables.reader import Column, Table, read_table
from protocol.base.errors import InputError
from protocol.base.record import Label

_RATIO = Quantity(("ratio", "compression_ratio"))
_CYCLES = Quantity(("cycles_per_bit", "cycles_bit"))
_IDLE = Quantity(("idle", "idle_power"), POWER.units)
_LABELS: tuple[Label, ...] = get_args(Label)
# Rows that differ in one of these columns do not lie on one curve.
_SERIES_COLUMNS = (
    *("board", "device", "host", "satellite", "site", "meter", "rail", "core", "cores", "busy_cores"),
    *("workload", "dataset", "scene", "codec", "sweep"),
)


@dataclass(frozen=True)
class Selection:
    where: Sequence[str] = ()
    group_by: Sequence[str] = ()
    pool: bool = False
    label: Label | None = None
    decimal: DecimalMark | None = None


@dataclass(frozen=True)
class Series:
    group: dict[str, str]
    fit: Fit

    @property
    def title(self) -> str:
        return ", ".join(f"{name} = {value}" for name, value in self.group.items())


def power_series(
    path: Path, selection: Selection, frequency: str | None = None, power: str | None = None, idle: str | None = None
) -> tuple[list[Series], list[str]]:
    """A fit for each group, and notices about the table. `idle` is watts or a column."""
    table = read_table(path, [FREQUENCY, POWER, *filter(None, (frequency, power))], selection.decimal)
    columns = [table.require(FREQUENCY, frequency, "--frequency"), table.require(POWER, power, "--power")]
    idle_w = None
    if idle is not None and parse_numbers.is_number(idle):
        idle_w = parse_numbers.parse_option(idle)
        if not 0 <= idle_w < LARGEST:
            raise InputError(f"--idle {idle}: idle power is zero or more watts")
    elif idle is not None or any(map(_IDLE.is_named, table.headings)):
        columns.append(table.require(_IDLE, idle, "--idle"))
    found = []
    for group, label, (x, y, *idle_column) in _groups(table, selection, columns):
        if any(None in values for values in idle_column):
            table.notices.append(f"{path}: {columns[2].heading} has empty cells, so power above idle is not assessed")
            idle_column = []
        idle_values = _floats(idle_column[0]) if idle_column else idle_w
        found.append(Series(group, fit_power(_floats(x), _floats(y), label, idle_values)))
    if idle_w is not None and len(found) > 1:
        table.notices.append(f"--idle {idle} is taken for all {len(found)} groups; for different boards, use a column")
    return found, table.notices


def compression_series(
    path: Path, selection: Selection, ratio: str | None = None, cycles: str | None = None
) -> tuple[list[Series], list[str]]:
    table = read_table(path, [_RATIO, _CYCLES, *filter(None, (ratio, cycles))], selection.decimal)
    columns = [table.require(_RATIO, ratio, "--ratio"), table.require(_CYCLES, cycles, "--cycles")]
    groups = _groups(table, selection, columns, free_up_to_x=1.0)
    found = [Series(group, fit_compression(_floats(x), _floats(y), label)) for group, label, (x, y) in groups]
    return found, table.notices


def _floats(values: Sequence[float | None]) -> list[float]:
    return [math.nan if value is None else value for value in values]


def _groups(
    table: Table, selection: Selection, columns: list[Column], free_up_to_x: float = 0.0
) -> Iterator[tuple[dict[str, str], Label, list[list[float | None]]]]:
    """Each group with its label and its values in `columns`, of which the first two are x and y."""
    if columns[0].index == columns[1].index:
        raise InputError(f"{table.path}: column {columns[0].heading} cannot be fitted against itself")
    for test in selection.where:
        table = filtered(table, test)
    names = [name for option in selection.group_by for name in ([option] if table.named(option) else option.split(","))]
    keys = [table.column(name) for name in names]
    members: dict[tuple[str, ...], list[int]] = {}
    values = [table.numbers(column) for column in columns]
    empty = []
    for index, row in enumerate(table.rows):
        x, y = values[0][index], values[1][index]
        if x is None or y is None:
            empty.append(row.line)
            continue
        for place, column in enumerate(columns):
            value, zero_is_fine = values[place][index], place > 1 or (place == 1 and x <= free_up_to_x)
            if value is not None and not (SMALLEST <= value <= LARGEST or (value == 0 and zero_is_fine)):
                cause = "is out of range" if value > 0 else "must be above zero; leave a failed reading empty"
                raise table.error(row, column, cause)
        members.setdefault(tuple(row.cells[key.index].casefold() for key in keys), []).append(index)
    both = f"both {columns[0].heading} and {columns[1].heading}"
    if not members:
        raise InputError(f"{table.path}: no row has {both}")
    if empty:
        table.notices.append(f"{table.path}: left out {lines_named(empty)}, for want of {both}")
    parts = [(indices, table.keeping([table.rows[index] for index in indices])) for indices in members.values()]
    _check_pooling(table, [part for _, part in parts], selection)
    for indices, part in parts:
        group = {key.heading: part.rows[0].cells[key.index] for key in keys}
        yield group, label_of(part, selection.label), [[column[index] for index in indices] for column in values]


def _distinct(table: Table, column: Column) -> set[str]:
    return {row.cells[column.index].casefold() for row in table.rows}


def _check_pooling(table: Table, parts: list[Table], selection: Selection) -> None:
    columns = filter(None, map(table.named, _SERIES_COLUMNS))
    mixed = [column.heading for column in columns if any(len(_distinct(part, column)) > 1 for part in parts)]
    if mixed and selection.pool:
        table.notices.append(f"{table.path}: pooling rows that differ in {', '.join(mixed)}")
    elif mixed:
        raise InputError(
            f"{table.path}: its rows differ in {', '.join(mixed)}, so they are not one series; "
            f"add --group-by {','.join(mixed)}, pick one with --where, or insist with --pool"
        )


def label_of(table: Table, chosen: Label | None) -> Label:
    """The weakest of the user's and the rows' labels: an option cannot turn modelled rows into measured ones."""
    stated: set[str] = {chosen or "measured"}
    for column in filter(None, map(table.named, ("label", "source", "energy_source"))):
        stated |= {"modelled" if word in ("modeled", "mixed") else word for word in _distinct(table, column)}
    return next(label for label in reversed(_LABELS) if label in stated)
