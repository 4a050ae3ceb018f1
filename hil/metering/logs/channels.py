"""Refuses logs that mix several outputs or sensors on separate rows, since their mean is no board's power.

Channels are found by a heading such as channel, port or entity_id, by any column whose labels take turns at different
powers, or by rows that come in rounds.
"""

import re
import shlex
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil.metering.logs.source import LogSource, ReadingBatch
from hil.tables import parse_numbers
from hil.tables.quantities import key
from hil.tables.reader import Table
from hil.tables.shapes import Cells, Floats, text_of
from protocol.base.errors import InputError

_NAME = re.compile(
    r"(channel|chan|ch|entity|rail|port|device|sensor|meter|outlet|socket|plug|board|host|node|topic|field|serial|src)"
    r"(_?(id|name|no|nr|num|number|index))?|uuid|address|addr"
)
# What one board is doing, which may well change often and move its power.
_STATE = re.compile(r"(.+_)?(state|status|phase|mode|busy|load|cores|gpi|gpio|range|freq|mhz|cpu|d0_d7|d\d)\d*(_.+)?")
_MOST_CHANNELS = 16
_FEWEST_ROUNDS = 3
_LEAST_SWITCHING = 0.2  # Of the rows.


def label_columns(head: Table) -> list[int]:
    """The columns whose heading suggests a channel, such as port, and whose cells are labels and not measurements."""
    return [
        index
        for index, heading in enumerate(head.headings)
        if _NAME.fullmatch(key(heading)) and _are_labels(head.cells(index))
    ]


def _are_labels(cells: Sequence[str]) -> bool:
    numbers = [cell for cell in set(cells) if parse_numbers.is_number(parse_numbers.split_unit(cell)[0])]
    return len(numbers) <= _MOST_CHANNELS and all(re.fullmatch(r"\d+([.,]0+)?", cell) for cell in numbers)


class OneChannel:
    """Refuses a second value in a column of labels, wherever in the log it comes."""

    def __init__(self, source: LogSource, heading: str) -> None:
        self._source, self._heading = source, heading
        self._labels: set[str] = set()

    def check(self, cells: Cells, read_powers: Callable[[], Floats]) -> None:
        kinds = cells[:1] if (cells == cells[:1]).all() else np.unique(cells)
        self._labels |= {text_of(cell) for cell in kinds} - {""}
        if len({label.casefold() for label in self._labels}) > 1:
            try:
                powers_w = read_powers()
            except InputError:  # The other channel may hold anything.
                powers_w = np.full(len(cells), np.nan)
            levels = {text_of(cell): powers_w[cells == cell] for cell in kinds[:_MOST_CHANNELS]}
            raise _several(self._source, self._heading, {k: levels.get(k, powers_w[:0]) for k in sorted(self._labels)})


def check_turns(source: LogSource, head: Table, chunk: ReadingBatch, settled: Sequence[int]) -> None:
    """Refuses a log in which any other column's labels alternate and go with different powers.

    `chunk` must begin with the rows of `head`. Columns in `settled` are not checked.
    """
    good = np.flatnonzero(~np.isnan(chunk.powers_w[: len(head.rows)]))
    known = dict(zip(chunk.lines[good].tolist(), chunk.powers_w[good].tolist(), strict=True))
    rows = [row for row in head.rows if row.line in known]
    powers_w = np.array([known[row.line] for row in rows])
    for index, heading in enumerate(head.headings):
        cells = np.array([row.cells[index] for row in rows])
        levels = {str(label): powers_w[cells == label] for label in dict.fromkeys(cells)}
        if index in settled or _STATE.fullmatch(key(heading)) or "" in levels:
            continue
        if 1 < len(levels) <= _MOST_CHANNELS and _are_labels(list(levels)) and _differ(cells, powers_w, 0.01):
            raise _several(source, heading, levels)
    _check_unlabelled(source, chunk.times_s[good], chunk.powers_w[good])


def _check_unlabelled(source: LogSource, times_s: Floats, powers_w: Floats) -> None:
    for count in range(2, min(4, len(powers_w) // (2 * _FEWEST_ROUNDS)) + 1):
        if not _differ(np.arange(len(powers_w)) % count, powers_w, 0.2):
            continue
        steps_s = [np.median(np.abs(np.diff(times_s))[first::count]) for first in range(count)]
        pattern = f"its rows come in rounds of {count}, with another level of power on each, as from {count} outputs"
        if sum(step_s > max(steps_s) / 5 for step_s in steps_s) <= 1:
            raise InputError(f"{source.path}: {pattern} read together; keep one output's rows, with --where if you can")
        source.tell(f"{pattern}; if that is so, keep one output's rows")
        return


def _differ(labels: NDArray[Any], powers_w: Floats, share: float) -> bool:
    """Whether the labels change often, and power then jumps by `share` and by far more than under one label."""
    switches = labels[1:] != labels[:-1]
    jumps_w = {label: np.diff(powers_w)[switches & (labels[1:] == label)] for label in np.unique(labels)}
    rounds = min(map(len, jumps_w.values()))
    if rounds < _FEWEST_ROUNDS - 1 or switches.mean() < _LEAST_SWITCHING:
        return False
    jump_w = np.ptp([np.median(each) for each in jumps_w.values()]) / 2
    change_w = max(np.median(np.abs(np.diff(powers_w[labels == label]))) for label in jumps_w)
    return bool(jump_w > max(share * np.abs(powers_w).mean(), 10 * change_w / rounds**0.5))


def _several(source: LogSource, heading: str, levels: dict[str, Floats]) -> InputError:
    good = {label: powers_w[~np.isnan(powers_w)] for label, powers_w in list(levels.items())[:_MOST_CHANNELS]}
    seen = ", ".join(f"{label} (about {w.mean():.3g} W)" if len(w) else label for label, w in good.items())
    return InputError(
        f"{source.path}: column {heading} shows that the rows are of several channels: {seen}; "
        f"keep the board's, as in --where {shlex.quote(f'{heading}={next(iter(levels))}')}"
    )
