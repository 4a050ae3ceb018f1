"""`smec sweep`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil.output import console
from protocol.base.errors import InfeasibleError, InputError, SmecError

if TYPE_CHECKING:
    from hil.studies.sweep.runner import Swept

FLOWN_REPEATS = 3


def register(app: typer.Typer) -> None:
    app.command()(sweep)


def sweep(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario file (TOML).")],
    vary: Annotated[
        list[str],
        typer.Option(metavar="KEY=VALUES", help="A key and its values: A,B,C or FIRST:LAST:STEP. Repeat for a grid."),
    ],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="The folder to write.")] = Path("sweep"),
    strategy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="optimal (default), common-ratio, bcd, bcd-printed, local, direct or FILE.py:FUNCTION. Repeatable.",
        ),
    ] = None,
    per_frame: console.PerFrameOption = False,
    plot: Annotated[str, typer.Option(metavar="COLUMN", help="The column of sweep.csv to plot.")] = "energy_j",
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many processes to use. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Plan and simulate on this Dask cluster.")
    ] = None,
    profile: console.ProfileOption = None,
    fly: Annotated[bool, typer.Option("--fly", help="Run each point on a bench. The same command resumes.")] = False,
    simulate: console.SimulateOption = False,
    repeats: Annotated[
        int | None,
        typer.Option(
            min=1, max=1000, metavar="N", help="How often to run each point.", show_default="3, or 1 with --simulate"
        ),
    ] = None,
    seed: console.SeedOption = 0,
    testbed: console.TestbedOption = None,
    images: console.ImagesOption = None,
    board: console.BoardOption = None,
    time_scale: console.TimeScaleOption = None,
    idle: console.IdleOption = None,
    plugins: console.PluginOption = None,
    overrides: console.SetOption = None,
    as_json: console.JsonOption = False,
) -> None:
    """Vary a scenario's keys, and tabulate and plot the results.

    Each combination of values is planned, and with --simulate or --fly it is also run.

    Example: smec sweep scenario.toml --vary task.frame_widths=1:44 --vary isl.eta=0.1,1 --out widths
    """
    from ground.scenario import load_scenario
    from hil.bench.plugins import load_plugins
    from hil.bench.profiles import load_for_bench
    from hil.bench.runner import Options
    from hil.output.console.progress import ConsoleObserver
    from hil.studies.sweep import runner
    from hil.studies.sweep.grid import grid, parse_axes
    from hil.studies.sweep.rows import COLUMNS, LATER, PLANNED

    runs, observer = fly or simulate, ConsoleObserver()
    if plot not in (columns := COLUMNS if runs else PLANNED | LATER):
        raise InputError(f"--plot {plot}: choose from {', '.join(columns)}")
    for_runs: dict[str, object] = {"--repeats": repeats, "--seed": seed or None, "--images": images, "--idle": idle}
    for_runs |= {"--time-scale": time_scale}
    if not profile:  # With one, these say which board each satellite is.
        for_runs |= {"--testbed": testbed, "--board": board}
    if not runs and (flag := next((flag for flag, value in for_runs.items() if value is not None), None)):
        raise InputError(f"{flag} needs --fly or --simulate; without them a sweep only plans")
    load_plugins(plugins, testbed)
    axes = parse_axes(vary)
    strategies = [name.strip() for option in strategy or ["optimal"] for name in option.split(",")]
    measured = load_for_bench(profile, testbed, board, observer) if profile else None
    points = grid(load_scenario(scenario, overrides or ()), axes, strategies, per_frame, measured)
    if runs:
        options = Options(testbed, images, board, time_scale, idle_s=idle, simulate=simulate, seed=seed)
        repeats = repeats or (1 if simulate else FLOWN_REPEATS)
        swept = runner.run_sweep(points, out, options, repeats, jobs, scheduler, observer)
    else:
        swept = runner.plan_sweep(points, out, jobs, scheduler, observer)
    _present(swept, list(axes), plot, out, as_json)
    _finish(swept, out / runner.TABLE)


def _present(swept: "Swept", keys: list[str], result: str, out: Path, as_json: bool) -> None:
    from hil.output import plotting
    from hil.studies.sweep.plot import draw
    from hil.studies.sweep.runner import TABLE

    files = [out / TABLE, *plotting.save(draw(swept.rows, keys, result, swept.label(result)), out / "sweep")]
    counts, complete = Counter(row["status"] for row in swept.points), sum(run.complete for run in swept.runs)
    if as_json:
        found: dict[str, Any] = {"points": len(swept.points), "status": counts, "files": list(map(str, files))}
        runs = {"runs": swept.runs_wanted, "complete_runs": complete} if swept.runs_wanted else {}
        console.print_json(found | runs | {"rows": swept.rows})
        return
    print(f"Points    {', '.join(f'{count} {status}' for status, count in counts.items())}")
    if swept.runs_wanted:
        print(f"Runs      {complete} of {swept.runs_wanted} complete; times and energies are the mission's")
    print(f"Wrote     {', '.join(map(str, files))}")


def _finish(swept: "Swept", table: Path) -> None:
    """Infeasible points are a sweep's result. It fails if a point could not be judged or run, or none has a plan."""
    from hil.studies.sweep.rows import FAILED, FEASIBLE, INVALID

    rows = swept.points
    if noted := [row["notes"] for row in rows if row["status"] == FEASIBLE and row["notes"]]:
        console.notice(f"note: {len(noted)} of the plans have notes in {table}; the first: {noted[0]}")
    if warned := [run.warnings[0] for run in swept.runs if run.warnings]:
        console.warn(f"{len(warned)} of the runs have warnings in {table}; the first: {warned[0]}")
    if broken := [row for row in rows if row["status"] in (INVALID, FAILED)]:
        error = SmecError if any(row["status"] == FAILED for row in broken) else InputError
        raise error(f"{len(broken)} of {len(rows)} points could not be planned; the first: {broken[0]['notes']}")
    if not swept.runs_wanted and all(row["status"] != FEASIBLE for row in rows):
        raise InfeasibleError(f"no point has a feasible plan; the first: {rows[0]['notes']}")
    if sum(run.complete for run in swept.runs) < swept.runs_wanted:
        raise typer.Exit(1)
