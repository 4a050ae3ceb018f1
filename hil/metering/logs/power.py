"""Chooses the columns of a table that give power, and reads them."""

import math
from dataclasses import dataclass

import numpy as np

from hil.metering.logs.source import LogSource
from hil.tables import parse_numbers
from hil.tables.quantities import CURRENT, POWER, Quantity, key
from hil.tables.reader import Column, Table
from hil.tables.shapes import Floats
from hil.tables.stream import RowBlock, TableStream
from protocol.base.errors import InputError

VOLTAGE = Quantity(("voltage", "bus_voltage", "vbus", "u"), {"V": 1.0, "mV": 1e-3, "uV": 1e-6})

_LARGEST = 1e9
_SCPI_INVALID = 9.8e37  # Instruments write 9.9E37 for an overload, and 9.91E37 for no reading.
_NOT_THE_SUPPLY = {"shunt", "set", "setpoint", "limit", "min", "max", "dp", "dn", "dm"}


@dataclass(frozen=True)
class PowerColumns:
    """Power is the product of `columns` and `factor`."""

    columns: tuple[Column, ...]
    factor: float = 1.0

    def read(self, stream: TableStream, block: RowBlock) -> Floats:
        powers_w = np.full(len(block.lines), self.factor)
        for column in self.columns:
            values, _ = stream.numbers(block, column, failures=True)
            sizes = np.abs(values) / (column.scale or 1.0)
            is_invalid = (sizes > _SCPI_INVALID) & (sizes < 1.1 * _SCPI_INVALID)
            if len(large := np.flatnonzero((np.abs(values) >= _LARGEST) & ~is_invalid)):
                raise stream.error(block, large[0], column, "is out of range; empty the cell if the reading failed")
            powers_w *= np.where(is_invalid, np.nan, values)
        return powers_w


def choose_power(
    source: LogSource, table: Table, power: str | None, current: str | None, voltage: str | None
) -> PowerColumns:
    if power and (current or voltage):
        raise InputError("give --power, or --current and --voltage, but not both")
    if not (current or voltage) and (power or _states_power(table) or not table.holds(CURRENT)):
        if not (power or table.holds(POWER)):
            raise table.absent("power_w", "; name one with its unit, as in --power NAME:mW or --current NAME:mA")
        column = table.require(POWER, power, "--power")
        source.name = f"column {column.heading}"
        return PowerColumns((column,))
    amperes = table.require(CURRENT, current or _only_supply(table, CURRENT), "--current")
    if voltage and _is_volts(table, voltage):
        supply_v = parse_numbers.parse_option(voltage.rstrip("Vv "))
        if not 0 < supply_v < math.inf:
            raise InputError(f"--voltage {voltage}: a supply voltage is above zero")
        source.name = f"column {amperes.heading} times an assumed {supply_v:g} V"
        return PowerColumns((amperes,), supply_v)
    volts = table.require(VOLTAGE, voltage or _only_supply(table, VOLTAGE), "--voltage")
    source.name = f"column {amperes.heading} times column {volts.heading}"
    return PowerColumns((amperes, volts))


def _states_power(table: Table) -> bool:
    """Whether the table has a column of power readings, and not only of settings such as a limit."""
    return table.holds(POWER) and not all(map(_is_setting, table.candidates(POWER)))


def _is_setting(heading: str) -> bool:
    return not _NOT_THE_SUPPLY.isdisjoint(key(heading).split("_"))


def _only_supply(table: Table, quantity: Quantity) -> str | None:
    """The supply's column, if only one is left after dropping settings, a shunt's voltage and USB data lines."""
    headings = table.candidates(quantity)
    left = [heading for heading in headings if not _is_setting(heading)]
    if headings and not left:
        option = f"--{quantity.names[0]}"
        raise InputError(
            f"{table.path}: {headings[0]} does not look like the supply's {quantity.names[0]}; give {option}"
        )
    return left[0] if len(left) == 1 < len(headings) else None


def _is_volts(table: Table, voltage: str) -> bool:
    """Whether --voltage is a number of volts. Without a header, 5 is five volts and 5:V is the fifth column."""
    return parse_numbers.is_number(voltage.rstrip("Vv ")) and not (table.layout.names and table.named(voltage))
