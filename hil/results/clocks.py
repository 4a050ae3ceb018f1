"""Finds clocks that were not the ones that were set."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ground.station.journal import ClockDomain, Compressed, JobWork
from hil.results.log import RunLog
from protocol.messages.hardware import Policy
from protocol.plan.levels import level_for

TOLERANCE = 0.05
READING_LAG_S = 1.5  # A reading may describe a moment this much before or after its stamp.


class WrongClock(NamedTuple):
    satellite: int
    set_hz: float
    found_hz: float


def wrong_clocks(log: RunLog) -> list[WrongClock]:
    """The worst case on each satellite that has one, from its jobs and from its readings."""
    jobs: defaultdict[int, list[Compressed]] = defaultdict(list)
    for satellite, job in sorted(log.bench_compressions, key=lambda item: item.job.started_s):
        jobs[satellite].append(job)
    worst = []
    for n in sorted(jobs.keys() & log.boards.keys()):
        tables = [levels for domain in log.boards[n].description.board.policies if (levels := _levels_hz(domain))]
        works = [job.work for job in jobs[n] if job.work]
        cases = [*_of_jobs(works, tables), *_of_readings(log, n, jobs[n], tables)]
        if cases:
            worst.append(WrongClock(n, *max(cases, key=lambda case: abs(math.log(case[1] / case[0])))))
    return worst


def _levels_hz(domain: ClockDomain) -> tuple[float, ...]:
    return Policy.model_validate(domain, from_attributes=True).levels_hz


def _is_near(a_hz: float, b_hz: float) -> bool:
    return math.isclose(a_hz, b_hz, rel_tol=TOLERANCE)


def _of_jobs(works: Sequence[JobWork], tables: Sequence[Sequence[float]]) -> Iterator[tuple[float, float]]:
    """Jobs that ran slower than was asked, or on a cluster that lacks the level which the rest of the board has.

    A clock between two levels is rounded up by design, and a job may share a higher clock with another.
    """
    for asked_hz, applied_hz in {(work.requested_hz, work.applied_hz) for work in works if work.applied_hz > 0}:
        levels_hz = [level_for(asked_hz, table) for table in tables]
        best_hz = min(levels_hz, key=lambda hz: abs(hz - asked_hz), default=asked_hz)
        is_other_level = applied_hz in levels_hz and not _is_near(applied_hz, best_hz)
        if is_other_level or (applied_hz < asked_hz and not _is_near(applied_hz, asked_hz)):
            yield asked_hz, applied_hz


def _of_readings(
    log: RunLog, satellite: int, jobs: Sequence[Compressed], tables: Sequence[Sequence[float]]
) -> Iterator[tuple[float, float]]:
    """A board stays at a job's clock until the next job. Before the first, it may also be at its top clock."""
    timed = [(job.started_s, job.work.applied_hz) for job in jobs if job.work and job.work.applied_hz > 0]
    starts_s = [start_s for start_s, _ in timed]
    longest_s = max(job.finished_s - job.started_s for job in jobs)
    for reading in log.readings[satellite] if timed else ():
        found_hz = reading.measured_hz or reading.reported_hz
        if not found_hz or found_hz < 0 or reading.time_s > log.bench_end_s:
            continue
        first = bisect_left(starts_s, reading.time_s - READING_LAG_S - longest_s)
        last = bisect_right(starts_s, reading.time_s + READING_LAG_S)
        possible_hz = [hz for _, hz in timed[max(first - 1, 0) : max(last, 1)]]
        if reading.time_s < starts_s[0] + READING_LAG_S:
            possible_hz += map(max, tables)
        nearest_hz = min(max(found_hz, min(possible_hz)), max(possible_hz))
        if not _is_near(found_hz, nearest_hz):
            yield nearest_hz, found_hz
