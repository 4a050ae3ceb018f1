"""`smec run` and `smec demo`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.commands.deploy import ask_password
from hil.output import console
from hil.output.console import BoardOption, ImagesOption, JsonOption, ProfileOption, SetOption, TestbedOption
from hil.output.plan_names import plan_name
from protocol.base.errors import InputError

if TYPE_CHECKING:
    from ground.costs.profile import Profile
    from ground.scenario import Scenario
    from hil.bench.runner import Options
    from hil.results.run import Run
    from protocol.plan import Plan

FaultOption = Annotated[
    list[str] | None,
    typer.Option(
        "--fault",
        metavar="SPEC",
        help="Inject a fault: kill:SATELLITE@FRAME, freeze:SATELLITE@FRAME, cut:A-B@FRAME, loss:FRACTION or "
        "link:A-B@FRAME:rate_gbps=R,delay_ms=D,loss=F. With @5-9 it lasts from frame 5 to frame 9. "
        "A mission of hours also takes times, as in @600s-900s. Repeatable.",
    ),
]
MasksOption = Annotated[
    Path | None, typer.Option(metavar="PATH", help="Score the screening step against these cloud masks, NAME_mask.png.")
]
CloudValueOption = Annotated[
    list[int] | None,
    typer.Option(
        "--cloud-value",
        metavar="N",
        help="A mask's value for cloud. Repeatable.",
        show_default="1, 255 or 65535, in a mask of that and 0",
    ),
]
KeepImagesOption = Annotated[bool, typer.Option("--keep-images", help="Save every image that the ground decodes.")]


def register(app: typer.Typer) -> None:
    app.command(epilog="Example: smec run scenario.toml --out runs/first --images scenes/")(run)
    app.command(epilog="Example: smec demo --images scenes/")(demo)


def run(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO_OR_PLAN", help="A scenario, or a saved plan.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The run folder to write.")],
    testbed: TestbedOption = None,
    images: ImagesOption = None,
    profile: ProfileOption = None,
    time_scale: console.TimeScaleOption = None,
    board: BoardOption = None,
    faults: FaultOption = None,
    link_table: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="Change links by a table of time_s, link, rate_gbps, delay_ms and loss."),
    ] = None,
    keep_images: KeepImagesOption = False,
    mosaic: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.tif", help="Write what arrived as a GeoTIFF, given an area and a georeferenced scene."
        ),
    ] = None,
    strategy: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="How to plan a scenario, as in smec plan.", show_default="optimal"),
    ] = None,
    per_frame: console.PerFrameOption = False,
    idle: console.IdleOption = None,
    storage_mb: Annotated[
        float | None, typer.Option(metavar="MB", help="How much unconfirmed data the source may keep. Default: 16 GiB.")
    ] = None,
    window: Annotated[
        str | None,
        typer.Option(metavar="FROM:UNTIL", help="Fly only this part of a mission of hours, given in its seconds."),
    ] = None,
    simulate: console.SimulateOption = False,
    seed: console.SeedOption = 0,
    ask_sudo_password: Annotated[
        bool,
        typer.Option("--ask-sudo-password", help="Ask for the sudo password of each board to be killed or frozen."),
    ] = False,
    plugins: console.PluginOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fly a scenario or a saved plan, and write a report."""
    from ground.checking.planfile import load_scenario_or_plan
    from hil.bench.link_table import read_link_table
    from hil.bench.plugins import load_plugins
    from hil.bench.profiles import load_for_bench
    from hil.bench.runner import Options
    from hil.output.console.progress import ConsoleObserver
    from hil.results.folder import check_free

    load_plugins(plugins, testbed)
    if storage_mb is not None and not 0 <= storage_mb < 1e12:
        raise InputError(f"--storage-mb {storage_mb:g}: it must be a size in megabytes")
    window_s = None if window is None else _seconds_of(window)
    loaded = load_scenario_or_plan(scenario, overrides or ())
    check_free(out)
    measured = load_for_bench(profile, testbed, board, ConsoleObserver()) if profile else None
    plan = _plan(scenario, loaded, measured, strategy, per_frame, time_scale)
    options = Options(
        testbed=testbed,
        images=images,
        board=board,
        time_scale=time_scale,
        faults=[*(faults or ()), *(read_link_table(link_table, plan) if link_table else ())],
        keep_images=keep_images,
        mosaic=mosaic,
        idle_s=idle,
        sudo_password=ask_password if ask_sudo_password else None,
        storage_bytes=Options.storage_bytes if storage_mb is None else round(storage_mb * 1e6),
        simulate=simulate,
        seed=seed,
        window=window_s,
    )
    _run(plan, out, options, as_json)


def _seconds_of(window: str) -> tuple[float, float]:
    try:
        from_s, until_s = (float(part.strip().removesuffix("s")) for part in window.split(":"))
    except ValueError:
        raise InputError(f"--window {window}: expected FROM:UNTIL in the mission's seconds, as in 3600:4200") from None
    return from_s, until_s


def _plan(
    path: Path,
    loaded: "Scenario | Plan",
    profile: "Profile | None",
    strategy: str | None,
    per_frame: bool,
    time_scale: float | None,
) -> "Plan":
    """A profile plans a scenario, and only predicts a finished plan."""
    from ground.planning import make_plan
    from protocol.plan import Plan

    if isinstance(loaded, Plan) and (strategy or per_frame):
        raise InputError(f"{path} is a plan already; --strategy and --per-frame need a scenario")
    if profile is None:
        return loaded if isinstance(loaded, Plan) else make_plan(loaded, strategy or "optimal", per_frame)
    from ground.planning.measured.planner import plan_from_profile, predicted_by

    if isinstance(loaded, Plan):
        return predicted_by(loaded, profile)
    return plan_from_profile(loaded, profile, strategy or "optimal", per_frame, time_scale)


def demo(
    images: ImagesOption = None,
    codec: Annotated[str, typer.Option(metavar="NAME", help="The codec: zstd or xz.")] = "zstd",
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run folder. Default: a new one under ./runs/.")
    ] = None,
    time_scale: console.TimeScaleOption = None,
    board: BoardOption = None,
    faults: FaultOption = None,
    keep_images: KeepImagesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Fly the paper's scan of La Palma on this machine, in about a minute.

    It measures this machine, plans the task for it with a smaller camera, and flies the plan on 20 local agents.
    """
    from hil.bench.runner import Options
    from hil.output.console.progress import ConsoleObserver
    from hil.results.folder import check_free
    from hil.studies import demo as la_palma

    task, folder, observer = la_palma.scenario(codec), out or la_palma.new_folder(), ConsoleObserver()
    check_free(folder)
    options = Options(
        images=images,
        board=board,
        time_scale=time_scale,
        faults=faults or (),
        keep_images=keep_images,
        notices=[la_palma.NOTICE],
    )
    papers = la_palma.checked_papers_plan(task, options)
    profile = la_palma.measure(task, options, observer)
    plan, papers = la_palma.plans_from(task, papers, profile)
    _run(plan, folder, options, as_json, lambda: la_palma.simulate_baselines(plan, papers, profile, folder, observer))


def _run(plan: "Plan", out: Path, options: "Options", as_json: bool, then: Callable[[], None] = lambda: None) -> None:
    """`then` is called after the flight, before the report is written."""
    from hil.bench.runner import RunInterrupted, run_plan
    from hil.output.console.progress import ConsoleObserver
    from hil.report.publish import publish
    from hil.results.run import Run

    for notice in (*options.notices, *plan.notices):
        console.notice(f"note: {notice}")
    workers = {segment.satellite for frame in plan.frames for segment in frame.segments}
    console.notice(
        f"Plan: {plan_name(plan)}; {plan.images} images in {len(plan.frames)} frames; {len(workers)} of "
        f"{len(plan.satellites)} satellites compress with {plan.codec}; {plan.energy_j.total:.4g} J (modelled)."
    )
    try:
        result = run_plan(plan, out, options, ConsoleObserver())
        then()
    except RunInterrupted:
        result = Run(out)
    publish(result)
    announce(result, as_json)
    if not result.outcome.complete:
        raise typer.Exit(1)


def announce(run: "Run", as_json: bool) -> None:
    from hil.report.baselines import simulated_baselines
    from hil.results.verdict import sentences

    beside = simulated_baselines(run)
    lines = [
        *sentences(run.outcome),
        *(["", *beside.as_text(), ""] if beside else []),
        f"Report: {run.folder / 'report.html'}",
    ]
    console.conclude(lines, run.summary, run.summary["warnings"], as_json)
