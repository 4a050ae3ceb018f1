"""Reads a trace of power and temperature from a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timezone
from itertools import pairwise
from pathlib import Path

from hil.fitting.series import Selection, label_of
from hil.fitting.thermal import Trace
from hil.tables.filters import filtered
from hil.tables.quantities import CURRENT, POWER, TIME, Quantity
from hil.tables.reader import Column, Table, read_table
from hil.tables.shapes import as_cells
from hil.tables.timestamps import StampError, StampReader, is_stamp
from protocol.base.errors import InputError
from protocol.base.record import Label

TEMPERATURE = Quantity(("temperature", "temp", "soc_temp", "cpu_temp"), {"C": 1.0, "mC": 1e-3})
TEMPERATURES_C = (-150.0, 200.0)  # Beyond these, a column is in kelvin or in thousandths of a degree.
POWERS_W = (0.0, 1e6)
TIMES_S = (-1e11, 1e11)
_BOARD_COLUMNS = ("board", "device", "host", "satellite", "rail")
_ANY_DAY_S = 1e9  # Only differences count, so times of day need no date.


@dataclass(frozen=True)
class TraceColumns:
    """Each is a heading, or HEADING:UNIT. With `volts`, the power is that times the column `current`."""

    time: str | None = None
    power: str | None = None
    temperature: str | None = None
    current: str | None = None
    volts: float | None = None


def read_trace(path: Path, columns: TraceColumns, selection: Selection) -> tuple[Trace, Label, list[str]]:
    """Also returns the label of its readings, and notices about the table."""
    chosen = filter(None, (columns.time, columns.power, columns.temperature, columns.current))
    table = read_table(path, [TIME, POWER, CURRENT, TEMPERATURE, *chosen], selection.decimal)
    for test in selection.where:
        table = filtered(table, test)
    for column in filter(None, map(table.named, _BOARD_COLUMNS)):
        if len({cell.casefold() for cell in table.cells(column.index)}) > 1:
            raise InputError(
                f"{path}: its rows differ in {column.heading}, so it is not one trace; pick one with --where"
            )
    temperature = table.require(TEMPERATURE, columns.temperature, "--temperature")
    trace = Trace.of(
        _times_s(table, columns.time), _powers_w(table, columns), _within(table, temperature, TEMPERATURES_C, "°C")
    )
    return trace, label_of(table, selection.label), table.notices


def _times_s(table: Table, choice: str | None) -> Sequence[float]:
    column = table.find(TIME, choice, "--time")
    if column and is_stamp(table.rows[0].cells[column.index]):
        try:
            times_s = StampReader(timezone.utc, None, _ANY_DAY_S).read(as_cells(table.cells(column.index))).tolist()
        except StampError as error:
            cause = "cannot be read as a time; write it as 2026-03-17 10:00:00, or in seconds"
            raise table.error(table.rows[error.index], column, cause) from error
    else:
        column = column if column and column.scale else table.require(TIME, choice, "--time")
        times_s = _within(table, column, TIMES_S, "s")
    for row, time_s in zip(table.rows, times_s, strict=True):
        if time_s is None:
            raise table.error(row, column, "is no time, and every row needs one")
    for row, (earlier_s, later_s) in zip(table.rows[1:], pairwise(times_s), strict=True):
        if later_s < earlier_s:
            raise table.error(row, column, "is before the time in the row above; a table must hold one trace")
    return [round(time_s - times_s[0], 9) for time_s in times_s]


def _powers_w(table: Table, columns: TraceColumns) -> list[float | None]:
    if columns.volts is None:
        if columns.current or (table.holds(CURRENT) and not (columns.power or table.holds(POWER))):
            raise InputError(f"{table.path}: power from a current needs the supply's voltage, as in --volts 5.1")
        return _within(table, table.require(POWER, columns.power, "--power"), POWERS_W, "W")
    if columns.power:
        raise InputError("give --power, or else --current and --volts")
    if not 0 < columns.volts <= 1e3:
        raise InputError(f"--volts {columns.volts:g}: it must be above 0 and at most 1000")
    amperes = _within(table, table.require(CURRENT, columns.current, "--current"), POWERS_W, "A")
    return [None if value is None else value * columns.volts for value in amperes]


def _within(table: Table, column: Column, bounds: tuple[float, float], unit: str) -> list[float | None]:
    values = table.numbers(column, failures=True)
    for row, value in zip(table.rows, values, strict=True):
        if value is not None and not bounds[0] <= value <= bounds[1]:
            raise table.error(row, column, f"is outside {bounds[0]:g} to {bounds[1]:g} {unit}; check its unit")
    return values
