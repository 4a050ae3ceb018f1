"""A table of the times at which links change, read as the faults that make those changes."""

import re
from collections import defaultdict
from itertools import zip_longest
from pathlib import Path

from hil.faults import LINK_SETTINGS, parse_fault
from hil.tables.reader import read_table
from protocol.base.errors import InputError
from protocol.plan import Plan

COLUMNS = ("time_s", "link", *LINK_SETTINGS)
_REMARKS = re.compile(r"(?i)(remark|note|comment)s?")  # Any other column may be a misspelt setting.


def read_link_table(path: Path, plan: Plan) -> list[str]:
    """A row holds until the next one for its link. An empty cell, or a column that is left out, is the plan's value."""
    table = read_table(path, COLUMNS)
    time, link = table.column("time_s"), table.column("link")
    columns = {name: column for name in LINK_SETTINGS if (column := table.named(name))}
    known = {time.index, link.index, *(column.index for column in columns.values())}
    unread = (heading for index, heading in enumerate(table.headings) if index not in known)
    if others := [heading for heading in unread if not _REMARKS.fullmatch(heading)]:
        raise InputError(f"{path}: unknown column {others[0]}; the columns are {', '.join(COLUMNS)}")
    values = {name: table.numbers(column) for name, column in columns.items()}
    times_s = table.numbers(time)
    if table.notices:  # A row that was left out would be a change that never happens.
        raise InputError(table.notices[0])
    changes: defaultdict[str, dict[float, int]] = defaultdict(dict)
    for index, (row, time_s) in enumerate(zip(table.rows, times_s, strict=True)):
        name = "-".join(sorted(row.cells[link.index].lower().replace(" ", "").split("-")))
        if not re.fullmatch(r"[0-9]+-[0-9]+|down", name):
            raise table.error(row, link, "is not a link; write two neighbours, as in 2-3, or down for the downlink")
        if time_s is None or time_s < 0:
            raise table.error(row, time, "is not a time from the start of the task")
        if changes[name].setdefault(time_s, index) != index:
            raise table.error(row, time, f"is given twice for the link {name}")
    specs = []
    for name, rows in changes.items():
        for from_s, until_s in zip_longest(sorted(rows), sorted(rows)[1:]):
            given = {key: column[rows[from_s]] for key, column in values.items()}
            if settings := ",".join(f"{key}={value!r}" for key, value in given.items() if value is not None):
                specs.append(f"link:{name}@{from_s!r}s{'' if until_s is None else f'-{until_s!r}s'}:{settings}")
                try:
                    parse_fault(specs[-1], plan)
                except InputError as error:
                    raise InputError(f"{path}: line {table.rows[rows[from_s]].line}: {error}") from error
    return specs
