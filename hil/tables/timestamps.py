"""Dates and times as loggers and spreadsheets spell them, turned into seconds since 1970 UTC."""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from hil.tables.shapes import Cells, Floats, as_matrix, digits_value, shapes, text_of
from protocol.base.errors import InputError

DateOrder = Literal["dmy", "mdy", "ymd"]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_OFFSET = r"z|utc|gmt|(?:utc|gmt)?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?"
_CLOCK = re.compile(
    r"(?<![\d:])t?(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?)?"
    rf"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>{_OFFSET})?(?!\w)"
)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)[t_ -](\d\d):?(\d\d):?(\d\d)")
_SECONDS = re.compile(
    rb"(?:(?<![\d:])\d\d?:\d\d:|\d{8}[Tt_ -]\d\d:?\d\d:?)(?P<second>\d\d)(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?"
)
_STEP_BACK_S = 120  # In the hour that comes twice, a stamp further back than this is in its second turn.
_NEAR_S = 86_400
_NOT_A_STAMP = "is not a date with a time of day, such as 2025-03-31 14:05:09"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")


class StampError(InputError):
    """The stamp at `index` cannot be read. The text gives the cause, and the caller adds the file and line."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


@dataclass(frozen=True)
class _Parts:
    dates: dict[DateOrder, tuple[int, int, int]] | None  # Year, month and day, under each order that gives a real date.
    clock: timedelta
    zone: tzinfo | None
    resolution_s: float


def parse_zone(name: str) -> tzinfo:
    """An offset such as +01:00, UTC, or a name such as Europe/Madrid."""
    try:
        return _offset(match) if (match := re.fullmatch(_OFFSET, name.lower())) else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise InputError(f"--timezone {name}: not a zone; write UTC, +01:00 or Europe/Madrid") from error


def is_stamp(text: str) -> bool:
    """Whether the text is a time of day, with or without a date."""
    return _spelt(text) is not None


def time_of_day_s(text: str) -> float | None:
    """Seconds since midnight, or None unless the text is a time of day without a date."""
    parts = _spelt(text)
    return parts.clock.total_seconds() if parts and parts.dates is None else None


def _spelt(text: str) -> "_Parts | None":
    try:
        return _parts(text, None) if len(text) < 100 else None
    except ValueError:
        return None


class StampReader:
    """Reads a log's stamps, block after block. One order of day and month must fit them all.

    Without `zone`, stamps that state none are in this host's. `near_s` is a moment close to the first stamp: it gives
    the date to times of day, and tells the day from the month. `resolution_s` is the last digit written so far.
    """

    def __init__(self, zone: tzinfo | None, order: DateOrder | None, near_s: float | None = None) -> None:
        self._zone, self._order, self._near_s = zone, order, near_s
        self._orders: list[DateOrder] = ["dmy", "mdy"] if order is None else [order]
        self._last_s: float | None = None
        self.resolution_s = 60.0
        self.zoneless = self.dateless = False
        self.guessed_order: DateOrder | None = None

    def read(self, cells: Cells) -> Floats:
        """Each cell's Unix time. Only each new minute is parsed as text; the seconds are read all at once."""
        matrix, seconds = as_matrix(cells).copy(), np.zeros(len(cells))
        for rows, example in shapes(cells):
            if found := _SECONDS.search(cells[example]):
                places = [*range(*found.span("second")), *range(*found.span("fraction"))]
                seconds[rows] = digits_value(matrix[rows], places) / 10.0 ** (len(places) - 2)
                matrix[rows, found.start("second") : found.end("second")] = ord("0")
                matrix[rows, found.start("fraction") : found.end("fraction")] = ord("0")
        if len(late := np.flatnonzero(seconds >= 61)):
            raise StampError(int(late[0]), _NOT_A_STAMP)
        minutes = matrix.view(cells.dtype).ravel()
        is_new = np.concatenate(([True], minutes[1:] != minutes[:-1]))[: len(cells)]
        stamps = {index: self._parse(index, text_of(minutes[index])) for index in np.flatnonzero(is_new).tolist()}
        times_s = np.array([self._moment_s(index, stamp) for index, stamp in stamps.items()])
        return np.asarray(times_s[np.cumsum(is_new) - 1] + seconds)

    def _parse(self, index: int, text: str) -> _Parts:
        try:
            stamp = _parts(text, self._order)
        except ValueError as error:
            raise StampError(index, _NOT_A_STAMP) from error
        if stamp.dates is not None:
            self._orders = [order for order in self._orders if order in stamp.dates]
            if not self._orders:
                raise StampError(index, "is not a real date in the same order of day and month as the others")
        self.resolution_s = min(self.resolution_s, stamp.resolution_s)
        self.zoneless |= stamp.zone is None
        return stamp

    def _moment_s(self, index: int, stamp: _Parts) -> float:
        zone = stamp.zone or self._zone
        day = self._nearest_day(index, stamp, zone) if stamp.dates is None else self._day(index, stamp.dates, zone)
        moment = datetime.combine(day, time(), zone) + stamp.clock
        early_s, late_s = moment.timestamp(), moment.replace(fold=1).timestamp()
        if early_s > late_s or (early_s < late_s and self._last_s is None):
            raise StampError(index, "falls in a change of summer time; give --timezone as an offset, such as +01:00")
        # When summer time ends an hour comes twice, and only the stamp before tells which this is.
        self._last_s = late_s if self._last_s is not None and early_s < self._last_s - _STEP_BACK_S else early_s
        return self._last_s

    def _day(self, index: int, dates: dict[DateOrder, tuple[int, int, int]], zone: tzinfo | None) -> date:
        if len({dates[order] for order in self._orders}) > 1:
            noons_s = {order: datetime(*dates[order], 12, tzinfo=zone).timestamp() for order in self._orders}
            self._orders = [o for o in self._orders if self._near_s and abs(noons_s[o] - self._near_s) < 3 * _NEAR_S]
            if len(self._orders) != 1:
                raise StampError(index, "may have the day or the month first; give --date-order dmy or mdy")
            self.guessed_order = self._orders[0]
        return date(*dates[self._orders[0]])

    def _nearest_day(self, index: int, stamp: _Parts, zone: tzinfo | None) -> date:
        """The day that puts a time of day nearest to the stamp before, so that a log runs on past midnight."""
        if (near_s := self._last_s or self._near_s) is None:
            raise StampError(index, f"{_NOT_A_STAMP}; give the date with --start")
        self.dateless = True
        return (datetime.fromtimestamp(near_s, zone) - stamp.clock + timedelta(hours=12)).date()


def _offset(match: re.Match[str]) -> tzinfo:
    size = timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
    return timezone(-size if match["sign"] == "-" else size)


def _parts(text: str, order: DateOrder | None) -> _Parts:
    text = _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", re.sub(r"(?<=\d)[t_](?=\d\d?:)", " ", text.strip("[] ").lower()))
    clock = _CLOCK.search(text)
    if clock is None:
        raise ValueError(text)
    hour, minute, second = int(clock["hour"]), int(clock["minute"]), int(clock["second"] or 0)
    if hour > (12 if clock["half"] else 23) or minute > 59 or second > 60:
        raise ValueError(text)
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    fraction = clock["fraction"] or ""
    rest = f"{text[: clock.start()]} {text[clock.end() :]}"
    return _Parts(
        dates=_dates(_WEEKDAY.sub("", rest), order) if rest.strip() else None,
        clock=timedelta(hours=hour, minutes=minute, seconds=second + float(f"0.{fraction}")),
        zone=_offset(clock) if clock["zone"] else None,
        resolution_s=10.0 ** -len(fraction) if clock["second"] else 60.0,
    )


def _dates(text: str, chosen: DateOrder | None) -> dict[DateOrder, tuple[int, int, int]]:
    fields = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(fields) != 3:
        raise ValueError(text)
    # A leading four-digit year or a month's name settles the order, whatever the other stamps or the user say.
    settled: DateOrder | None = None
    if fields[0].isalpha():
        settled = "mdy"
    elif len(fields[0]) == 4:
        settled = "ymd"
    elif fields[1].isalpha() or ("." in text and chosen is None):
        settled = "dmy"
    numbers = [_MONTHS.index(field[:3]) + 1 if field.isalpha() else int(field[:5]) for field in fields]
    dates: dict[DateOrder, tuple[int, int, int]] = {}
    for order in (chosen,) if chosen else ("dmy", "mdy"):
        year, month, day = (numbers[(settled or order).index(letter)] for letter in "ymd")
        if year < 100:
            year += 2000
        try:
            if 1971 <= datetime(year, month, day).year < 2200:
                dates[order] = (year, month, day)
        except ValueError:
            continue
    return dates
