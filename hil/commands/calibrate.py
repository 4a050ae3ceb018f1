"""`smec calibrate`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from hil.output import console
from hil.output.console import BoardOption, ImagesOption, JsonOption, SetOption, TestbedOption
from protocol.base.errors import InputError, SmecError

LONGEST_HEATING_MIN = 600


def register(app: typer.Typer) -> None:
    app.command(epilog="Example: smec calibrate scenario.toml -o profile.json --images scenes/ --quick")(calibrate)


def calibrate(
    scenario: Annotated[
        Path, typer.Argument(metavar="SCENARIO", help="The scenario whose camera and codec are measured.")
    ],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="PROFILE", help="The profile to write.")],
    testbed: TestbedOption = None,
    images: ImagesOption = None,
    board: BoardOption = None,
    quick: Annotated[bool, typer.Option("--quick", help="Measure fewer points, and each only once.")] = False,
    thermal: Annotated[
        float | None,
        typer.Option(
            metavar="MINUTES", help="Also heat and cool each board for this long, to fit [thermal]; 30 suits a Pi 4."
        ),
    ] = None,
    restart: Annotated[bool, typer.Option("--restart", help="Discard an interrupted calibration's samples.")] = False,
    plugins: console.PluginOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure what compression costs on your boards, and write a profile.

    It also says whether the measurements follow the paper's two cost laws. The same command resumes an interrupted
    calibration.
    """
    from ground.scenario import load_scenario
    from hil.bench.plugins import load_plugins
    from hil.bench.signals import signals_interrupt
    from hil.calibration import judge_profile, runner, wording
    from hil.calibration.checkpoint import partial_path, previous_path
    from hil.calibration.recipe import FULL, QUICK
    from hil.output.console.progress import ConsoleObserver
    from hil.report.calibration import write_calibration_report
    from hil.testbed import load_testbed

    if thermal is not None and not 0 < thermal <= LONGEST_HEATING_MIN:
        raise InputError(f"--thermal {thermal:g}: it must be above 0 and at most {LONGEST_HEATING_MIN} minutes")
    load_plugins(plugins, testbed)
    loaded = load_scenario(scenario, overrides or ())
    bench = load_testbed(testbed) if testbed else None
    began_s, replaces = time.monotonic(), out.is_file() and out.stat().st_size > 0
    try:
        with signals_interrupt():
            depth, heat_s = QUICK if quick else FULL, thermal and 60 * thermal
            profile = runner.calibrate(loaded, out, bench, images, board, depth, restart, ConsoleObserver(), heat_s)
    except (KeyboardInterrupt, SmecError) as error:
        if partial_path(out).exists() and getattr(error, "exit_status", 1) == 1:
            again = "the same command without --restart" if restart else "the same command"
            console.notice(f"The samples so far are in {partial_path(out)}; {again} resumes.")
        if isinstance(error, KeyboardInterrupt):
            raise SmecError("the calibration was interrupted") from error
        raise
    duration_s = time.monotonic() - began_s
    judgements = judge_profile(profile)
    for judged in judgements:
        for line in (*wording.describe(judged), ""):
            (console.notice if as_json else print)(line)
        for note in judged.board.notes:
            console.warn(f"{judged.board.name}: {note}")
    if profile.imagery.synthetic:
        console.warn("the images were synthetic; give --images for costs and quality that hold for real scenes")
    kept = f"; the one before it is now {previous_path(out)}" if replaces else ""
    console.notice(f"Wrote {out} in {duration_s:.0f} s{kept}.")
    console.notice(f"Report: {write_calibration_report(profile, judgements, out)}")
    if as_json:
        console.print_json(
            {
                "profile": str(out),
                "quick": quick,
                "duration_s": duration_s,
                "imagery": profile.imagery.model_dump(mode="json", exclude={"tiles"}),
                "boards": [judged.as_json() for judged in judgements],
            }
        )
    if unusable := [item.name for item in profile.boards if not (item.frequencies_hz and item.points)]:
        raise SmecError(f"too many samples of {', '.join(unusable)} were set aside to plan from; see the warnings")
