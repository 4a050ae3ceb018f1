"""Reads a meter's log that is a table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from hil.metering.logs import channels, dialects
from hil.metering.logs.power import VOLTAGE, choose_power
from hil.metering.logs.source import LogSource, LogTiming, ReadingBatch
from hil.metering.logs.times import choose_times
from hil.tables.filters import RowTest
from hil.tables.parse_numbers import DecimalMark
from hil.tables.quantities import CURRENT, POWER, TIME
from hil.tables.reader import Table
from hil.tables.records import as_table
from hil.tables.stream import TableStream
from protocol.base.errors import InputError


@dataclass(frozen=True)
class TableOptions:
    """The user's options for a table. `columns` holds --time, --power, --current and --voltage."""

    columns: dict[str, str | None]
    where: Sequence[str]
    decimal: DecimalMark | None


def read_table_log(
    source: LogSource, texts: Iterator[bytes], choices: TableOptions, clock: LogTiming
) -> Iterator[ReadingBatch]:
    named = [*filter(None, choices.columns.values()), *dialects.SIGNATURES]
    texts, first_line = as_table(source.path, texts)
    stream = TableStream(source.path, texts, (TIME, POWER, CURRENT, VOLTAGE, *named), choices.decimal, first_line)
    head = stream.head
    head.notices = source.notices
    tests = [RowTest.parse(head, text) for text in choices.where]
    for test in tests:
        head.rows = [row for row, passed in zip(head.rows, test.passed(head), strict=True) if passed] or head.rows
    chosen = _with_known_columns(source, head, choices.columns)
    power = choose_power(source, head, chosen["power"], chosen["current"], chosen["voltage"])
    times = choose_times(source, stream, chosen["time"], clock)
    used = [column.index for column in (*times.columns, *power.columns)]
    labels = {n: channels.OneChannel(source, head.headings[n]) for n in channels.label_columns(head) if n not in used}
    is_first = True
    for block in stream.blocks([*used, *labels], times.columns[0].index if times.columns else None, tests):
        for index, channel in labels.items():
            channel.check(block.cells[index], partial(power.read, stream, block))
        chunk = ReadingBatch(block.lines, times.read(block), power.read(stream, block))
        if is_first and len(block.lines):
            channels.check_turns(source, head, chunk, [*used, *(test.column.index for test in tests)])
            is_first = False
        yield chunk
    times.finish()


def _with_known_columns(source: LogSource, head: Table, given: dict[str, str | None]) -> dict[str, str | None]:
    """Fills in the columns and units that the user left out, if the table is a known program's export."""
    known, source.means = dialects.known_columns(head.headings)
    chosen = dict(given)
    is_by_current = given["current"] or given["voltage"]
    for option, columns in known.items():
        units = dict(columns)
        if (name := given[option]) is None:
            if (option == "power" and is_by_current) or (option in ("current", "voltage") and given["power"]):
                continue
            if len(units) > 1:
                raise InputError(f"{head.path}: --{option} could be {', '.join(units)}; choose one with --{option}")
            name = next(iter(units))
        chosen[option] = f"{name}:{units[name]}" if units.get(name) else name
    return chosen
