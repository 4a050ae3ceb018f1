"""Each meter's account of a run. Satellites on one host share its meter, which is counted once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from hil.metering.baseline import Span
from hil.metering.energy import Account, account
from hil.results.log import RunLog
from protocol.base.formats import Format
from protocol.base.record import Record
from protocol.messages.hardware import MeterInfo, Reading

METERS = "meters"
SETTLING_INTERVALS, SETTLING_S = 2, 0.25  # For the meter to forget the work, and the agents to finish reporting it.


class ExternalMeter(Record):
    """A log from a meter outside the board, with times from the start of the run. It outranks the board's own."""

    format: Literal["smec-meter"] = "smec-meter"
    version: Literal[1] = 1
    satellite: int
    meter: MeterInfo
    offset_s: float
    readings: tuple[Reading, ...]


METER_FORMAT = Format("meter", ExternalMeter, "smec import-meter")


@dataclass(frozen=True)
class Metered:
    satellites: tuple[int, ...]
    meter: MeterInfo
    readings: Sequence[Reading]
    account: Account


def read_external(folder: Path) -> list[ExternalMeter]:
    paths = sorted((folder / METERS).glob("satellite-*.json"))
    return [METER_FORMAT.read(path) for path in paths]


def hosts(log: RunLog) -> list[tuple[int, ...]]:
    by_host: defaultdict[str, list[int]] = defaultdict(list)
    for satellite, boarded in sorted(log.boards.items()):
        by_host[boarded.description.board.host_id].append(satellite)
    return [tuple(satellites) for satellites in by_host.values()]


def metered_hosts(log: RunLog, external: Sequence[ExternalMeter]) -> list[Metered]:
    """The window runs from the first capture to the last arrival. The last frame's part of it is the longest.

    It is in the bench's seconds, so the hours that a mission skipped are not in it.
    """
    end_s, idle = log.bench_end_s, (log.started.idle_from_s, 0.0) if log.started else None
    captures_s = (log.skips.bench_s(log.plan.capture_s(frame)) for frame in range(len(log.frames)))
    boundaries = [*(min(time_s, end_s) for time_s in captures_s), end_s]
    metered = []
    for satellites in hosts(log):
        sources: list[tuple[MeterInfo, Sequence[Reading]]] = [
            (item.meter, item.readings) for item in external if item.satellite in satellites
        ] or [(meter, log.readings[n]) for n in satellites if (meter := log.boards[n].description.board.meter)]
        if sources:
            meter, readings = max(sources, key=lambda source: sum(r.power_w is not None for r in source[1]))
            energy = account(readings, meter, idle, boundaries, idle_after(log, meter, readings))
            metered.append(Metered(satellites, meter, readings, energy))
    return metered


def idle_after(log: RunLog, meter: MeterInfo, readings: Sequence[Reading]) -> Span | None:
    """Once the meter has settled, for no longer than the ring idled before the run. Under half of that is no use."""
    times_s = np.unique([reading.time_s for reading in readings if reading.power_w is not None])
    if log.started is None or log.ended is None or len(times_s) < 2:
        return None
    idle_s, interval_s = -log.started.idle_from_s, max(meter.interval_s, float(np.median(np.diff(times_s))))
    quiet_s = max([log.bench_end_s, *(job.finished_s for _, job in log.bench_compressions)])
    start_s = quiet_s + SETTLING_INTERVALS * interval_s + SETTLING_S
    end_s = min(quiet_s + idle_s, float(times_s[-1]))
    return (start_s, end_s) if end_s - start_s >= idle_s / 2 > 0 else None
