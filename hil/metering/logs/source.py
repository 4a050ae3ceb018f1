"""What the reader of each kind of log is given, and what it hands on."""

import math
import re
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from pathlib import Path

from hil.metering.baseline import Span
from hil.tables import parse_numbers
from hil.tables.shapes import Floats, Indices, as_cells
from hil.tables.timestamps import DateOrder, StampError, StampReader
from protocol.base.errors import InputError

UNIX_S = (1e9, 4e9)  # 2001 to 2096. In a finer unit these do not overlap, so the size shows the unit.


@dataclass(frozen=True)
class ReadingBatch:
    """Readings in the file's order. NaN is a missing time or power. A new recording shows as time going back."""

    lines: Indices
    times_s: Floats
    powers_w: Floats


@dataclass(frozen=True)
class LogTiming:
    """The user's options about time. `window` is the part of the log that is wanted, on the logger's clock."""

    zone: tzinfo | None
    order: DateOrder | None
    start_s: float | None
    interval_s: float | None
    window: Span | None
    recording: int | None

    @property
    def near_s(self) -> float | None:
        """A time near the log's first stamp. It is set early, since a log usually begins before its run."""
        return self.start_s or (self.window and self.window[0] - 6 * 3600)


@dataclass
class LogSource:
    """What is known of a log, which grows as it is read. `name` says which columns or rails give the power.

    With `counts_from_start`, every recording in the file begins at `--start`, so their times cannot tell them apart.
    """

    path: Path
    notices: list[str] = field(default_factory=list)
    name: str = ""
    resolution_s: float = math.inf
    counts_from_start: bool = False
    means: bool = False
    holds: bool = False

    def tell(self, text: str) -> None:
        self.notices.append(f"{self.path}: {text}")

    def tell_of_stamps(self, stamps: StampReader, clock: LogTiming, first_s: float) -> None:
        first = datetime.fromtimestamp(first_s, clock.zone).astimezone(clock.zone)
        if stamps.zoneless and clock.zone is None:
            self.tell(f"its times state no zone, so they are read as this host's ({first.tzname()}); see --timezone")
        if stamps.guessed_order:
            self.tell(f"its dates are read as {stamps.guessed_order}, to begin on {first:%Y-%m-%d}; see --date-order")
        elif stamps.dateless and clock.start_s is None:
            self.tell(f"its times have no date, so they are taken to begin on {first:%Y-%m-%d}; see --start")
        elif not stamps.dateless and clock.start_s is not None:
            self.tell("--start is not used, as the log has wall-clock times")


def parse_start(start: str, zone: tzinfo | None, order: DateOrder | None, window: Span | None) -> float:
    """Reads --start as Unix seconds. A date alone stands for its noon, which is nearest to every time of that day."""
    if UNIX_S[0] < (unix_s := parse_numbers.parse(start, ".")) < UNIX_S[1]:
        return unix_s
    try:
        stamp = f"{start} 12:00" if is_date(start) else start
        return float(StampReader(zone, order, window and window[0]).read(as_cells([stamp]))[0])
    except StampError as error:
        raise InputError(f"--start {start!r} {error}") from error


def is_date(text: str) -> bool:
    return bool(re.fullmatch(r"\d+[-/.]\w+[-/.]\d+", text))
