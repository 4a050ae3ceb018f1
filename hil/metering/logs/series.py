"""Turns a log's rows, of whatever kind, into one recording whose times rise.

Readings that share a stamp are spread evenly through its last digit. A log may run newest first. A stamp may lie up to
1 s before the one above it, as when packets are stamped on arrival; an elapsed time, up to 0.25 s.

A longer step back begins another recording. So does a row count that falls back and, in tegrastats output without
stamps, a restart of the running averages. If the recordings count from zero the last is read, and otherwise the only
one that reaches the run.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from hil.metering.baseline import Span
from hil.metering.logs.recording import Meaning, Recording
from hil.metering.logs.source import LogSource, LogTiming, ReadingBatch
from hil.tables.shapes import Floats
from hil.tables.stream import LineTally
from protocol.base.errors import InputError

# Stamps given as packets arrive, or by a clock that is being set, may step back. A longer step is a new recording.
ELAPSED_JITTER_S, WALL_CLOCK_JITTER_S = 0.25, 1.001
NOISE_W, NOISE_SHARE = 0.05, 0.05  # A reading may be below zero by the larger of these, the share being of the peak.
MOST_RECORDINGS = 100
_FIRST_ROWS = 1_000


def checked(source: LogSource, chunks: Iterable[ReadingBatch]) -> Iterator[ReadingBatch]:
    """Drops the rows that have no time, and turns each failed reading into NaN."""
    untimed, failed, negative = LineTally(), LineTally(), LineTally()
    count = positive = 0
    peak_w = 0.0
    for chunk in chunks:
        if (is_untimed := np.isnan(chunk.times_s)).any():
            untimed.add(chunk.lines[is_untimed])
            chunk = _part(chunk, ~is_untimed)
        powers_w = chunk.powers_w
        peak_w = max(peak_w, float(np.fmax.reduce(powers_w, initial=0)))
        noise_w = max(NOISE_W, NOISE_SHARE * peak_w)
        # A running board never draws nothing: loggers write 0 when a reading fails.
        is_failed, is_negative = np.isnan(powers_w) | (powers_w == 0), powers_w < -noise_w
        failed.add(chunk.lines[is_failed])
        negative.add(chunk.lines[is_negative])
        count, positive = count + len(powers_w), positive + int((powers_w > noise_w).sum())
        if len(powers_w):
            yield ReadingBatch(chunk.lines, chunk.times_s, np.where(is_failed | is_negative, np.nan, powers_w))
    if negative.count > positive:
        raise InputError(
            f"{source.path}: {negative}: {source.name} is negative; if the meter is wired the other way round, or "
            "counts what is drawn as below zero, give --negate"
        )
    if failed.count + negative.count == count:
        raise InputError(f"{source.path}: no good reading in {source.name}")
    if untimed.count:
        source.tell(f"left out {untimed}, which had no time")
    if failed.count:
        source.tell(f"no reading, or exactly zero, on {failed}; counted as missing")
    if negative.count:
        source.tell(f"power is negative, by more than noise, on {negative}; counted as missing")


def oldest_first(chunks: Iterator[ReadingBatch]) -> tuple[ReadingBatch, Iterator[ReadingBatch]]:
    """The first rows, to judge the log by, and then all of them. A log that runs newest first is held in memory."""
    opening: list[ReadingBatch] = []
    while sum(len(chunk.lines) for chunk in opening) < _FIRST_ROWS and (chunk := next(chunks, None)):
        opening.append(chunk)
    first = _joined(opening)
    steps_s = np.diff(first.times_s)
    if (steps_s < 0).sum() <= 2 * (steps_s > 0).sum():
        return first, chain([first], chunks)
    turned = [_part(chunk, slice(None, None, -1)) for chunk in reversed([first, *chunks])]
    return _part(first, slice(None, None, -1)), iter(turned)


def meaning_of(source: LogSource, first: ReadingBatch, means: bool, hold: bool | None) -> Meaning:
    """Decides whether a row is a sample, a mean since the row before, or a value held until the next row.

    A logger that writes only on change keeps no pace, and never repeats a value except as a sign of life.
    """
    if hold or means or source.means:
        return "held" if hold else "means"
    steps_s, repeats = np.diff(first.times_s), np.diff(first.powers_w) == 0
    if hold is False or (not source.holds and (len(steps_s) < 3 or np.median(steps_s) < 0.2 or steps_s.min() < 0)):
        return "samples"
    if not source.holds:
        short_s, usual_s, long_s = np.quantile(steps_s, [0.1, 0.5, 0.9])
        if (steps_s[repeats] < 0.9 * steps_s.max()).any():
            return "samples"
        if long_s < 3 * short_s or short_s <= 0:
            if steps_s.max() > 2.5 * usual_s and 2 * len(np.unique(first.powers_w)) <= len(steps_s):
                source.tell("no value is repeated across its pauses; if it writes only on change, give --hold")
            return "samples"
    source.tell("it has a row only when the value changes, so each value holds until the next row; see --no-hold")
    return "held"


def recordings(
    source: LogSource, chunks: Iterable[ReadingBatch], meaning: Meaning, window: Span | None
) -> list[Recording]:
    """Splits the rows into recordings, wherever time steps back by more than jitter."""
    found: list[Recording] = []
    jitter, latest_s = LineTally(), np.inf
    most_s = ELAPSED_JITTER_S if source.counts_from_start else WALL_CLOCK_JITTER_S
    for chunk in chunks:
        while len(chunk.lines):
            if chunk.times_s[0] < latest_s - most_s:
                found.append(Recording(int(chunk.lines[0]), latest_s - chunk.times_s[0], meaning, window))
                latest_s = -np.inf
            if len(found) > MOST_RECORDINGS:
                raise _goes_back(source, found, "sort the rows")
            rising_s: Floats = np.maximum(np.maximum.accumulate(chunk.times_s), latest_s)
            back_s = rising_s - chunk.times_s
            end = int(next(iter(np.flatnonzero(back_s > most_s)), len(back_s)))
            jitter.add(chunk.lines[:end][back_s[:end] > 0])
            found[-1].add(rising_s[:end], chunk.powers_w[:end], source.resolution_s)
            latest_s, chunk = rising_s[end - 1], _part(chunk, slice(end, None))
    if jitter.count:
        source.tell(f"time steps back by up to {most_s:.2g} s on {jitter}; the rows are kept in their order")
    return found


def chosen(source: LogSource, found: list[Recording], clock: LogTiming) -> Recording:
    """The recording to read: the user's choice, the last if all count from zero, or the only one that meets the run."""
    if clock.recording and clock.recording > len(found):
        raise InputError(f"--recording {clock.recording}: {source.path} holds {len(found)} in all")
    if clock.recording or len(found) == 1:
        return found[(clock.recording or 1) - 1]
    window = clock.window or (-np.inf, np.inf)
    fitting = [each for each in found if each.span[0] <= window[1] and window[0] <= each.span[1]]
    if clock.recording == 0 or (not source.counts_from_start and len(fitting) != 1):
        advice = f"sort the rows or, if another recording begins there, choose one with --recording 1 to {len(found)}"
        raise _goes_back(source, found, advice)
    recording = found[-1] if source.counts_from_start else fitting[0]
    starts = ", ".join(f"line {each.first_line}" for each in found[:10])
    source.tell(
        f"it holds {len(found)} recordings, which begin on {starts}; only number {found.index(recording) + 1} is "
        "read, and --recording chooses another"
    )
    return recording


def _goes_back(source: LogSource, found: list[Recording], advice: str) -> InputError:
    return InputError(f"{source.path}: line {found[1].first_line}: time goes back by {found[1].back_s:.3g} s; {advice}")


def _part(chunk: ReadingBatch, rows: slice | NDArray[np.bool_]) -> ReadingBatch:
    return ReadingBatch(chunk.lines[rows], chunk.times_s[rows], chunk.powers_w[rows])


def _joined(chunks: list[ReadingBatch]) -> ReadingBatch:
    return ReadingBatch(
        *(np.concatenate(parts) for parts in zip(*(vars(chunk).values() for chunk in chunks), strict=True))
    )
