"""Carries a sweep out: plans every point, runs those that have a plan if asked to, and writes the table."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from hil.bench.runner import Options
from hil.output.observer import SILENT, Observer
from hil.output.outfolder import claim_folder
from hil.studies import batch
from hil.studies.metrics import Finished
from hil.studies.series import Design, RunSeries, check_folder
from hil.studies.sweep import rows as tables
from hil.studies.sweep.grid import Point
from hil.studies.sweep.rows import Row
from hil.tables.writer import write_csv
from protocol.base.errors import InputError
from protocol.base.notices import info, warning

TABLE = "sweep.csv"
OUR_NAMES = (TABLE, "sweep.png", "sweep.pdf")


class Swept(NamedTuple):
    """`points` has a row for each point as it was planned, and `rows` is the table."""

    points: list[Row]
    rows: list[Row]
    runs: Sequence[Finished] = ()
    runs_wanted: int = 0

    def label(self, column: str) -> str | None:
        """Where the runs' figures in that column came from."""
        metric = tables.COLUMNS[column].metric
        labels = {run.observations[metric].label for run in self.runs if metric in run.observations}
        return " or ".join(sorted(labels)) or None


def plan_sweep(
    points: Sequence[Point],
    out: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    observer: Observer = SILENT,
) -> Swept:
    claim_folder(out, OUR_NAMES)
    rows: list[Row] = []
    try:
        for row, _ in batch.in_parallel(tables.planned_row, points, workers, scheduler, observer):
            rows.append(row)
    finally:
        if 0 < len(rows) < len(points):
            write_csv(out / TABLE, rows)
            observer.notice(warning("sweep-stopped", table=out / TABLE, done=len(rows), total=len(points)))
    _check_some_are_valid(rows)
    write_csv(out / TABLE, rows)
    return Swept(rows, rows)


def run_sweep(
    points: Sequence[Point],
    out: Path,
    options: Options,
    repeats: int,
    workers: int | None = None,
    scheduler: str | None = None,
    observer: Observer = SILENT,
) -> Swept:
    """Plans and runs every point. An interrupted sweep returns the runs that it has, and the same call resumes it."""
    check_folder(out, OUR_NAMES)
    planned = list(batch.in_parallel(tables.plan_point, points, workers, scheduler, observer))
    named = {f"point{number}": pair for number, pair in enumerate(planned, 1)}
    rows = {name: row for name, (row, _) in named.items()}
    _check_some_are_valid(list(rows.values()))
    plans = {name: plan for name, (_, plan) in named.items() if plan}
    runs, wanted = list[Finished](), 0
    if plans:
        design = Design(plans, repeats, options, points[0].profile, workers=workers, scheduler=scheduler)
        series = RunSeries(design, out, OUR_NAMES, observer)
        runs, wanted = series.runs, series.total
        try:
            with closing(series.run()) as finished:
                for _ in finished:
                    if not options.simulate:  # Those may be very many, and are soon done again.
                        write_csv(out / TABLE, tables.run_rows(rows, runs))
        except KeyboardInterrupt:
            if not runs:
                raise
            observer.notice(info("study-interrupted"))
    else:
        claim_folder(out, OUR_NAMES)
    table = tables.run_rows(rows, runs)
    write_csv(out / TABLE, table)
    return Swept(list(rows.values()), table, runs, wanted)


def _check_some_are_valid(rows: Sequence[Row]) -> None:
    if all(row["status"] == tables.INVALID for row in rows):
        raise InputError(rows[0]["notes"])
