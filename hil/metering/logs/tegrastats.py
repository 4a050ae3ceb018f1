"""Reads the output of a Jetson's tegrastats.

The present values of a module's rails are added so that none counts twice. Except on an AGX Thor, the sum leaves out
the carrier board. --power VDD_CPU_CV+VDD_GPU_SOC picks other rails, unless one of them feeds another.
"""

import re
from collections.abc import Collection, Iterator

import numpy as np

from hil.metering.logs.source import LogSource, LogTiming, ReadingBatch
from hil.tables.shapes import Floats, as_cells
from hil.tables.stream import LineTally
from hil.tables.timestamps import StampError, StampReader
from onboard.drivers.meters.ina3221 import TOTALS
from protocol.base.errors import InputError

Rails = dict[str, tuple[int, int]]  # The present power and the running average, in mW.

_SAMPLE = re.compile(r"RAM \d+/\d+MB")
# A rail's present value is followed by its average, so one that matches was not cut short.
_RAIL = re.compile(r" (\w+) (\d{1,9})(?:mW)?/(\d{1,9})(?:mW)?(?:/\d+mW)?(?!\S)")
_STAMP = re.compile(r"\d\d-\d\d-\d{4} \d\d:\d\d:\d\d$")
_THOR = (("VIN",), ("VDD_GPU", "VDD_CPU_SOC_MSS", "VIN_SYS_5V0"))  # The board's input, or else the module's rails.
_TOTALS = (_THOR[0], *TOTALS, _THOR[1])
_NESTED = {"VIN_SYS_5V0", "VDDQ_VDD2_1V8AO"}
_ROUNDING_MW = 2


def is_tegrastats(text: bytes) -> bool:
    return bool(_SAMPLE.search(text[:20_000].decode("utf-8", "ignore")))


def read_tegrastats(
    source: LogSource, texts: Iterator[bytes], power: str | None, clock: LogTiming
) -> Iterator[ReadingBatch]:
    # tegrastats puts the month first, whatever the locale.
    stamps, others, counter = StampReader(clock.zone, clock.order or "mdy", clock.near_s), LineTally(), _Counter(clock)
    rails: tuple[str, ...] = ()
    first_s, first_line = None, 1
    for text in texts:
        lines, prefixes, samples = _samples(text.decode().split("\n"), first_line, others)
        first_line += text.count(b"\n")
        if not lines:
            continue
        if not rails:
            rails = _rails(source, samples, power)
            source.name, source.counts_from_start = f"tegrastats {' + '.join(rails)}", not any(prefixes)
        if source.counts_from_start:
            times_s, source.resolution_s = counter.times_s(source, samples), clock.interval_s or 0.0
        else:
            try:
                times_s, source.resolution_s = stamps.read(as_cells(prefixes)), stamps.resolution_s
            except StampError as error:
                place = f"{source.path}: line {lines[error.index]}"
                raise InputError(f"{place}: {prefixes[error.index][:40]!r} {error}") from error
            first_s = first_s or times_s[0]
        powers_mw = [sum(mw[rail][0] for rail in rails) if mw.keys() >= set(rails) else np.nan for mw in samples]
        yield ReadingBatch(np.array(lines), times_s, np.array(powers_mw) / 1e3)
    if others.count:
        source.tell(f"left out {others}, which tegrastats did not write whole")
    if first_s is None:
        source.tell("times are counted from --start, so any drift from --interval adds up")
    else:
        source.tell_of_stamps(stamps, clock, first_s)


def _samples(texts: list[str], first_line: int, others: LineTally) -> tuple[list[int], list[str], list[Rails]]:
    lines, prefixes, samples = [], [], []
    for line, text in enumerate(texts, first_line):
        if found := list(_SAMPLE.finditer(text)):
            prefix = text[: found[-1].start()].strip()
            if len(found) > 1:  # A logger that was killed left half a line, and the next one wrote on.
                prefix = "".join(_STAMP.findall(prefix))
            rails = _RAIL.findall(text.replace("\t", " "), found[-1].start())
            lines.append(line)
            prefixes.append(prefix)
            samples.append({name: (int(now), int(mean)) for name, now, mean in rails})
        elif text.strip():
            others.add([line])
    return lines, prefixes, samples


class _Counter:
    """Times for lines without stamps. The count begins again where the running averages do."""

    def __init__(self, clock: LogTiming) -> None:
        self._clock, self._count, self._has_averaged = clock, 0, False
        self._last: Rails = {}

    def times_s(self, source: LogSource, samples: list[Rails]) -> Floats:
        start_s, interval_s = self._clock.start_s, self._clock.interval_s
        if start_s is None or interval_s is None:
            raise InputError(f"{source.path}: without timestamps, both --start and --interval are needed")
        counts = []
        for rails in samples:
            if self._restarts(rails) and self._clock.recording != 0:
                self._count = 0
            counts.append(self._count)
            self._count += 1
        return np.asarray(start_s + np.array(counts) * interval_s)

    def _restarts(self, rails: Rails) -> bool:
        """Whether tegrastats was restarted here: its running averages jump, and equal the present values."""
        is_first = all(now == mean for now, mean in rails.values())
        jumps = any(abs(rails[name][1] - self._last[name][1]) > _ROUNDING_MW for name in rails.keys() & self._last)
        restarts = is_first and jumps and self._has_averaged
        self._has_averaged = (self._has_averaged and not restarts) or not is_first
        self._last = rails or self._last
        return restarts


def _rails(source: LogSource, samples: list[Rails], choice: str | None) -> tuple[str, ...]:
    path, found = source.path, list(dict.fromkeys(name for sample in samples for name in sample))
    if not found:
        raise InputError(
            f"{path}: this tegrastats log has no power rails; run tegrastats with sudo, on a module with a sensor"
        )
    total = next((total for total in _TOTALS if set(total) <= set(found)), None)
    if choice is None:
        if total is None:
            raise InputError(
                f"{path}: no known total among {', '.join(found)}; name rails that do not overlap, as in --power A+B"
            )
        return total
    rails = tuple(dict.fromkeys(name.strip().upper() for name in choice.split("+")))
    if unknown := [rail for rail in rails if rail not in found]:
        raise InputError(f"{path}: no rail {unknown[0]}; it has {', '.join(found)}")
    if any(set(whole) < set(rails) for whole in _TOTALS) or set(rails) >= _NESTED:
        raise InputError(f"--power {choice}: one of these rails is fed from another, so it would count twice")
    if total is None and len(rails) > 1 and (feeder := _feeder(rails, found, samples)):
        raise InputError(f"--power {choice}: {feeder} looks like the input of the others, so they would count twice")
    return rails


def _feeder(rails: Collection[str], found: Collection[str], samples: list[Rails]) -> str | None:
    """On an unknown module, a rail that seems to feed the others: named as an input, and never below their sum."""
    whole = [sample for sample in samples if len(sample) == len(found)]
    for rail in rails:
        covers = all(2 * sample[rail][0] >= sum(now for now, _ in sample.values()) for sample in whole)
        if covers and {"IN", "VIN", "TOT", "TOTAL"} & set(rail.split("_")):
            return rail
    return None
