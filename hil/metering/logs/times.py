"""Chooses how a table's rows get their times: from stamps, from numbers, or by counting.

Times are Unix time in s, ms, us or ns, ISO 8601, or dates such as 14.03.2025, 3/14/25 and 14 Mar 2025 with a 24-hour or
AM/PM time, in one column or in two. The year is last unless it has four digits. A time of day alone takes its date from
--start, or else from the run, and may pass midnight. Times that begin at 0:00:00 count from --start.
"""

import re
from dataclasses import replace
from datetime import datetime, timezone
from typing import Protocol

import numpy as np

from hil.metering.logs.source import UNIX_S, LogSource, LogTiming
from hil.tables import parse_numbers
from hil.tables.cells import BLANKS
from hil.tables.quantities import TIME, key
from hil.tables.reader import Column, Table
from hil.tables.shapes import Floats, Indices, as_cells, shapes, text_of
from hil.tables.stream import RowBlock, TableStream
from hil.tables.timestamps import StampError, StampReader, is_stamp, time_of_day_s
from protocol.base.errors import InputError

_SPREADSHEET_DAYS = (36_500, 73_000)
_CHANGE_TIMES = ("last_changed", "last_updated")
_COUNTERS = ("sample", "samples", "index", "no", "n", "count", "reading", "seq", "sample_no", "sample_number")
_STATED_INTERVAL = re.compile(r"sampl\w* (?:interval|period)\W*?(\d[\d.]*(?:e-?\d+)?) ?(\w*)", re.I)
_WRAP = 2**32  # Of a microcontroller's count of milliseconds or microseconds.


class Times(Protocol):
    @property
    def columns(self) -> tuple[Column, ...]:
        """The columns that the times are read from."""

    def read(self, block: RowBlock) -> Floats:
        """Seconds since 1970 for each row, or NaN."""

    def finish(self) -> None:
        """Adds notices of what was assumed about the times."""


def choose_times(source: LogSource, stream: TableStream, choice: str | None, clock: LogTiming) -> Times:
    table = stream.head
    if clock.interval_s is not None and choice is None:
        return _Counted(source, stream, clock)
    date, column = table.named("date"), _time_column(table, choice)
    if column is None and (interval_s := _stated_interval_s(table)):
        source.tell(f"its title puts {interval_s:g} s between rows")
        return _Counted(source, stream, replace(clock, interval_s=interval_s))
    if (column := column or date) is None:
        raise table.absent("time", "; name the column with --time, or give --start and --interval")
    first = next((cell for cell in table.cells(column.index) if cell.casefold() not in BLANKS), None)
    if first is None:
        raise InputError(f"{table.path}: column {column.heading} is empty")
    source.holds = key(column.heading) in _CHANGE_TIMES
    if parse_numbers.is_number(parse_numbers.split_unit(first)[0]):
        return _Numeric(source, stream, column, first, clock)
    if {"utc", "gmt"} & set(key(column.heading).split("_")):
        clock = replace(clock, zone=timezone.utc)
    if date and date.index != column.index and time_of_day_s(first) is not None:
        return _Stamped(source, stream, (column, date), clock, False)
    return _Stamped(source, stream, (column,), clock, _is_duration(column, first, clock))


def _time_column(table: Table, choice: str | None) -> Column | None:
    if choice is None and not any(map(TIME.is_named, table.headings)):
        stamped = [h for h, cell in zip(table.headings, table.rows[0].cells, strict=True) if is_stamp(cell)]
        named = [h for h in table.headings if key(h.rpartition(".")[2]) in (*_CHANGE_TIMES[:1], "ts", "unixtime")]
        unix = [
            heading
            for heading, cell in zip(table.headings, table.rows[0].cells, strict=True)
            if not table.layout.names and _unix_scale(parse_numbers.parse_option(cell), None)
        ]
        choice = next((found[0] for found in (named, stamped, unix) if len(found) == 1), None)
    return table.find(TIME, choice, "--time")


def _unix_scale(value: float, scale: float | None) -> float | None:
    return next((s for s in ([scale] if scale else [1.0, 1e-3, 1e-6, 1e-9]) if UNIX_S[0] < value * s < UNIX_S[1]), None)


def _stated_interval_s(table: Table) -> float | None:
    found = _STATED_INTERVAL.search("\n".join(table.layout.title))
    unit = TIME.unit_of(found[2] or "s") if found else None
    interval_s = parse_numbers.parse(found[1], ".") * TIME.units[unit] if found and unit else 0.0
    return interval_s if interval_s >= 1e-6 else None


def _is_duration(column: Column, first: str, clock: LogTiming) -> bool:
    """Whether times such as 0:00:01 count from the log's start, and are not times of day just after midnight."""
    if (first_s := time_of_day_s(first)) is None or clock.start_s is None:
        return False
    start = datetime.fromtimestamp(clock.start_s, clock.zone)
    is_named = {"elapsed", "duration", "relative", "uptime", "runtime"} & set(key(column.heading).split("_"))
    return bool(is_named) or (first_s <= 60 < start.hour * 3600 + start.minute * 60 < 86_400 - 120)


class _Stamped:
    def __init__(
        self, source: LogSource, stream: TableStream, columns: tuple[Column, ...], clock: LogTiming, is_duration: bool
    ) -> None:
        self.columns, self._source, self._stream, self._clock = columns, source, stream, clock
        self._stamps, self._shift_s = StampReader(clock.zone, clock.order, clock.near_s), 0.0
        self._first_s: float | None = None
        if is_duration:
            self._stamps = StampReader(timezone.utc, None, 86_400 * 1.25)
            self._shift_s, source.counts_from_start = (clock.start_s or 0.0) - 86_400, True

    def read(self, block: RowBlock) -> Floats:
        cells = block.cells[self.columns[0].index]
        is_timed = np.ones(len(cells), dtype=bool)
        for rows, example in shapes(cells):
            is_timed[rows] = text_of(cells[example]).casefold() not in BLANKS
        for date in self.columns[1:]:
            cells = np.char.add(np.char.add(block.cells[date.index], as_cells([" "])), cells)
        times_s = np.full(len(cells), np.nan)
        try:
            times_s[is_timed] = self._stamps.read(cells[is_timed]) + self._shift_s
        except StampError as error:
            index = int(np.flatnonzero(is_timed)[error.index])
            place = f"{self._source.path}: line {block.lines[index]}, column {self.columns[0].heading}"
            raise InputError(f"{place}: {text_of(cells[index])[:40]!r} {error}") from error
        self._source.resolution_s = self._stamps.resolution_s
        self._first_s = self._first_s or next(iter(times_s[is_timed]), None)
        return times_s

    def finish(self) -> None:
        if self._source.counts_from_start:
            self._source.tell(f"column {self.columns[0].heading} is read as the time since --start")
        elif self._first_s:
            self._source.tell_of_stamps(self._stamps, self._clock, self._first_s)


class _Numeric:
    def __init__(self, source: LogSource, stream: TableStream, column: Column, first: str, clock: LogTiming) -> None:
        digits, unit = parse_numbers.split_unit(first)
        value, scale = parse_numbers.parse(digits, stream.head.decimal_mark(column)), column.scale_of(unit)
        unix_scale = _unix_scale(value, scale)
        scale, zero_s = (unix_scale, 0.0) if unix_scale else (scale, clock.start_s)
        if scale is None or zero_s is None:
            needs = [f"its unit, as in --time '{column.heading}:s'"] if scale is None else []
            needs += ["the date and time at 0 with --start"] if zero_s is None else []
            advice = ", and ".join(needs)
            if scale is None and _SPREADSHEET_DAYS[0] < value < _SPREADSHEET_DAYS[1]:
                advice += "; or, if these are a spreadsheet's day numbers, save them as dates"
            raise InputError(f"{source.path}: column {column.heading} is not wall-clock time; give {advice}")
        if unix_scale and clock.start_s is not None:
            source.tell("--start is not used, as the log has wall-clock times")
        source.counts_from_start = not unix_scale
        self.columns = (replace(column, scale=scale),)
        self._source, self._stream, self._zero_s, self._wrap_s = source, stream, zero_s, _WRAP * scale
        self._last_s = np.nan

    def read(self, block: RowBlock) -> Floats:
        values_s, digit_s = self._stream.numbers(block, self.columns[0])
        self._source.resolution_s = max(min(self._source.resolution_s, digit_s), 1e-9)
        wraps = np.abs(np.diff(values_s, prepend=self._last_s) / self._wrap_s + 1) < 0.01
        times_s = self._zero_s + values_s + (np.cumsum(wraps) * self._wrap_s if wraps.any() else 0.0)
        self._zero_s += int(wraps.sum()) * self._wrap_s
        self._last_s = values_s[-1] if len(values_s) else self._last_s
        if len(odd := np.flatnonzero((times_s <= UNIX_S[0]) | (times_s >= UNIX_S[1]))):
            raise self._stream.error(block, odd[0], self.columns[0], "is not a time like the others")
        return times_s

    def finish(self) -> None:
        pass


class _Counted:
    """Gives each row a time by counting rows from --start, at --interval.

    A new recording begins where the file's own count of rows or time falls back, or else where the header recurs.
    """

    def __init__(self, source: LogSource, stream: TableStream, clock: LogTiming) -> None:
        if clock.start_s is None or clock.interval_s is None:
            raise InputError(f"{source.path}: without timestamps, both --start and --interval are needed")
        source.resolution_s, source.counts_from_start = clock.interval_s, True
        self._source, self._stream, self._recording = source, stream, clock.recording
        self._start_s, self._interval_s = clock.start_s, clock.interval_s
        self._count, self._last = 0, -np.inf
        self._headers: list[int] = []
        head = stream.head
        self.columns = tuple(
            Column(index, heading)
            for index, heading in enumerate(head.headings)
            if (TIME.is_named(heading) or key(heading) in _COUNTERS) and _rises(head.cells(index)[:5])
        )[:1]
        self._second = parse_numbers.parse_option(head.cells(self.columns[0].index)[1]) if self.columns else 0.0

    def read(self, block: RowBlock) -> Floats:
        rows = np.arange(len(block.lines))
        restarts = self._restarts(block) if self._recording != 0 else rows[:0]
        began = np.full(len(rows), -self._count)
        began[restarts] = restarts
        counts = rows - np.maximum.accumulate(began)
        self._count = int(counts[-1]) + 1 if len(counts) else self._count
        return np.asarray(self._start_s + counts * self._interval_s)

    def _restarts(self, block: RowBlock) -> Indices:
        self._headers += block.headers
        if not len(block.lines):
            return block.lines
        places = np.searchsorted(block.lines, self._headers)
        headers, self._headers = self._headers, [line for line in self._headers if line > block.lines[-1]]
        places = places[(places < len(block.lines)) & (places + self._count > 0)]
        if self.columns:
            values, _ = self._stream.numbers(block, self.columns[0])
            falls, self._last = np.flatnonzero(np.diff(values, prepend=self._last) < 0), values[-1]
            # A fall of the count settles it. Without one, a header that recurs only begins a new page.
            return falls[values[falls] <= self._second]
        if len(places) and self._recording is None:
            raise InputError(
                f"{self._source.path}: the header comes again on line {headers[0]}, and nothing shows whether a new "
                "recording begins there; choose one with --recording 1 or 2, or read them as one with --recording all"
            )
        return places

    def finish(self) -> None:
        pass


def _rises(cells: list[str]) -> bool:
    values = np.array([parse_numbers.parse_option(cell) for cell in cells])
    return len(values) > 1 and bool((np.diff(values) > 0).all())
