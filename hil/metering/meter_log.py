"""Reads the log of a meter that ran beside the bench: a table, named values, or the output of tegrastats.

A log needs a time, and either power or current and voltage; a column of energy alone is not read. It may be compressed
with gzip, xz or bzip2. Binary recordings, such as .jls, .ppk2 and .dlog, must be exported as CSV first.

- An empty cell, NaN, words such as ERR and unavailable, SCPI's 9.9E37 and exactly 0 W are failed readings. They are
  missing, and never zero.
- Noise below zero is kept, down to 0.05 W or 5 % of the peak. Lower readings are missing, and a mostly negative log is
  refused.
- Each value holds until the next row if the time column is last_changed or last_updated, or if no value is repeated and
  the steps vary threefold. The last value holds for as long as the longest step.
- Only the run, its idle time and 30 s on each side are kept. More than 40,000 readings there are reduced to means over
  1 ms, 2 ms, 4 ms or more. A log that runs newest first is held in memory, at 24 bytes a row.

These exports are tested, with made-up values under the headings that their programs show. Otii (wall clock), FNIRSI
logger, jtop, nvidia-smi, powerstat, Grafana, Tasmota, Shelly and an INA219 sketch need no option. Joulescope, Otii
(elapsed), Monsoon and Keysight logs need --start, and Nordic's Power Profiler Kit II also --voltage. Home Assistant's
history needs --power state:W, and a supply with several outputs --where.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from hil.metering.baseline import Span
from hil.metering.logs import series
from hil.metering.logs.source import LogSource, LogTiming, is_date, parse_start
from hil.metering.logs.table_log import TableOptions, read_table_log
from hil.metering.logs.tegrastats import is_tegrastats, read_tegrastats
from hil.tables.parse_numbers import DecimalMark
from hil.tables.text_blocks import text_blocks
from hil.tables.timestamps import DateOrder, parse_zone
from protocol.base.errors import InputError

_BOARD_W = (0.05, 500.0)
_COARSEST_S = 60


@dataclass(frozen=True)
class MeterLog:
    """A log's readings. `times_s` rise strictly, in Unix seconds on the logger's clock. A failed reading is None.

    `source` says which columns or rails gave the power. A time may be off by up to `time_resolution_s`. With `means`,
    a reading is the mean since the one before. `span` is of the whole recording, and `resolution_w` is the smallest
    step between two of its first values.
    """

    times_s: tuple[float, ...]
    powers_w: tuple[float | None, ...]
    source: str
    time_resolution_s: float
    notices: tuple[str, ...]
    means: bool
    span: Span
    resolution_w: float

    @property
    def interval_s(self) -> float:
        read_s = [time_s for time_s, power_w in zip(self.times_s, self.powers_w, strict=True) if power_w is not None]
        return float(np.median(np.diff(read_s))) if len(read_s) > 1 else self.time_resolution_s


def read_meter_log(
    path: Path,
    *,
    time: str | None = None,
    power: str | None = None,
    current: str | None = None,
    voltage: str | None = None,
    where: Sequence[str] = (),
    start: str | None = None,
    interval_s: float | None = None,
    timezone: str | None = None,
    date_order: DateOrder | None = None,
    decimal: DecimalMark | None = None,
    recording: str | None = None,
    means: bool = False,
    hold: bool | None = None,
    negate: bool = False,
    window: Span | None = None,
) -> MeterLog:
    """Reads a log. Each keyword but `window` is the option of that name in `smec import-meter`; most logs need none.

    Columns are NAME or NAME:UNIT. `voltage` may be a number of volts. For tegrastats, `power` is rails joined by +.
    `start` is the wall-clock time of elapsed time 0, or with `interval_s` of the first reading of a log without times.
    `window` is the span of interest, on the logger's clock; few readings outside it are kept.
    """
    if interval_s is not None and not 1e-6 <= interval_s < math.inf:
        raise InputError(f"--interval {interval_s}: give the seconds between readings, above zero")
    if means and hold:
        raise InputError("give --means or --hold, but not both")
    zone = parse_zone(timezone) if timezone else None
    start_s = None if start is None else parse_start(start, zone, date_order, window)
    clock = LogTiming(zone, date_order, start_s, interval_s, window, _recording_number(recording))
    source, texts = LogSource(path), text_blocks(path)
    opening = next(texts, b"")
    if is_tegrastats(opening):
        chunks = read_tegrastats(source, chain([opening], texts), power, clock)
    else:
        choices = TableOptions({"time": time, "power": power, "current": current, "voltage": voltage}, where, decimal)
        chunks = read_table_log(source, chain([opening], texts), choices, clock)
    if negate:
        chunks = (replace(chunk, powers_w=-chunk.powers_w) for chunk in chunks)
    first, chunks = series.oldest_first(series.checked(source, chunks))
    if start and is_date(start) and source.counts_from_start:
        raise InputError(f"--start {start}: this log counts from its start, so give the time of day too")
    meaning = series.meaning_of(source, first, means, hold)
    chosen = series.chosen(source, series.recordings(source, chunks, meaning, window), clock)
    times_s, powers_w, are_means = chosen.readings(source.resolution_s)
    if (np.diff(times_s) <= 0).any() or (source.resolution_s > _COARSEST_S and (np.diff(first.times_s) == 0).any()):
        raise InputError(f"{path}: many readings share one time; write the times with more digits, or give --interval")
    good_w = powers_w[~np.isnan(powers_w)]
    if len(good_w) and not _BOARD_W[0] < (usual_w := np.median(good_w)) < _BOARD_W[1]:
        source.tell(f"{source.name} gives about {usual_w:.3g} W, which is unlike a board; check the unit")
    if chosen.is_reduced:
        source.tell(f"its readings are reduced to {len(times_s):,} means, which keep their energy")
    steps_w = np.diff(np.unique(first.powers_w[~np.isnan(first.powers_w)]))
    return MeterLog(
        times_s=tuple(times_s.tolist()),
        powers_w=tuple(None if math.isnan(power_w) else power_w for power_w in powers_w.tolist()),
        source=source.name,
        time_resolution_s=source.resolution_s,
        notices=tuple(source.notices),
        means=are_means,
        span=chosen.span,
        resolution_w=float(steps_w.min()) if len(steps_w) > 1 else 0.0,
    )


def _recording_number(option: str | None) -> int | None:
    """The number in --recording, or zero for `all`, which reads every recording as one."""
    if option is None or option == "all":
        return None if option is None else 0
    if not (option.isascii() and option.isdigit() and 0 < len(option.lstrip("0")) < 9):
        raise InputError(f"--recording {option}: give its number, from 1, or all")
    return int(option)
