"""`smec compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.output import console
from hil.output.console import BoardOption, ImagesOption, JsonOption, ProfileOption, SetOption, TestbedOption

if TYPE_CHECKING:
    from hil.studies.compare.results import Comparison


def register(app: typer.Typer) -> None:
    app.command(epilog="Example: smec compare scenario.toml --profile profile.json --out versus --repeats 5")(compare)


def compare(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario file (TOML).")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the comparison and its runs.")],
    strategies: Annotated[
        list[str] | None,
        typer.Option(
            "--strategy",
            metavar="NAME",
            help="A strategy to compare: optimal, common-ratio, bcd, bcd-printed, local, direct, FILE.py:FUNCTION or a "
            "plan file. With --profile it may also be fitted, profile, fitted-NAME or profile-NAME. Repeat the option "
            "for each; the first is the baseline.",
            show_default="optimal, common-ratio, local, direct; with --profile: optimal, fitted, profile",
        ),
    ] = None,
    profile: ProfileOption = None,
    repeats: Annotated[int, typer.Option(min=1, max=1000, metavar="N", help="How often to fly each strategy.")] = 3,
    per_frame: console.PerFrameOption = False,
    testbed: TestbedOption = None,
    images: ImagesOption = None,
    board: BoardOption = None,
    time_scale: console.TimeScaleOption = None,
    idle: console.IdleOption = None,
    simulate: console.SimulateOption = False,
    seed: console.SeedOption = 0,
    no_match: Annotated[
        bool, typer.Option("--no-match", help="Do not hold the plans to the baseline's quality and latency.")
    ] = False,
    plugins: console.PluginOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fly several strategies on equal terms, and compare the results.

    It compares energy, latency and image quality over repeated runs. The same command resumes an interrupted
    comparison.
    """
    from ground.scenario import load_scenario
    from hil.bench.plugins import load_plugins
    from hil.bench.profiles import load_for_bench
    from hil.bench.runner import Options
    from hil.output.console.progress import ConsoleObserver
    from hil.report.run import write_run_report
    from hil.results.run import Run
    from hil.studies.compare import runner

    load_plugins(plugins, testbed)
    loaded = load_scenario(scenario, overrides or ())
    measured = load_for_bench(profile, testbed, board, ConsoleObserver()) if profile else None
    options = Options(testbed, images, board, time_scale, idle_s=idle, simulate=simulate, seed=seed)
    comparison = runner.compare(
        loaded, out, options, strategies or (), measured, repeats, per_frame, ConsoleObserver(), not no_match
    )
    # Drawn only now, so that the bench does nothing else between runs.
    console.notice("Writing the reports.")
    for folder in comparison.order:
        write_run_report(Run(out / folder))
    present(comparison, out, as_json)
    if not comparison.complete:
        raise typer.Exit(1)


def present(comparison: "Comparison", folder: Path, as_json: bool) -> None:
    from hil.report.comparison import write_comparison_report
    from hil.studies.compare import wording

    write_comparison_report(comparison, folder)
    lines = [*wording.sentences(comparison), "", *wording.table(comparison), f"Report: {folder / 'report.html'}"]
    console.conclude(lines, comparison.model_dump(mode="json"), wording.warnings(comparison), as_json)
