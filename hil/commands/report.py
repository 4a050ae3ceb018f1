"""`smec report`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.commands.run import CloudValueOption, MasksOption, announce
from hil.output import console
from hil.output.console import JsonOption
from protocol.base.errors import InputError

if TYPE_CHECKING:
    from hil.report.page import Page

COLUMN_MM = 88.9  # IEEE's 3.5 inches.


def register(app: typer.Typer) -> None:
    app.command(epilog="Example: smec report runs/first --latex")(report)


def report(
    path: Annotated[
        Path, typer.Argument(metavar="DIR", help="A run or a comparison, whole or cut short, or a profile's file.")
    ],
    masks: MasksOption = None,
    cloud_values: CloudValueOption = None,
    latex: Annotated[
        bool, typer.Option("--latex", help="Also write the figures as PDF, and the tables and methods as LaTeX.")
    ] = False,
    column_mm: Annotated[
        float | None,
        typer.Option(metavar="MM", help="The width of the PDF figures, from 70 to 200.", show_default=str(COLUMN_MM)),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Write the report of a run, a comparison or a calibration again, and its parts for a paper."""
    from hil.report.latex import write_latex
    from hil.results.folder import HEADER
    from hil.studies.compare.results import JSON

    if cloud_values and not masks:
        raise InputError("--cloud-value needs --masks")
    if column_mm is not None and not latex:
        raise InputError("--column-mm needs --latex")
    if column_mm is not None and not 70 <= column_mm <= 200:
        raise InputError(f"--column-mm is {column_mm:g}; the figures can be laid out for 70 to 200 mm")
    if path.is_file():
        if masks:
            raise InputError(f"--masks scores one run; {path} is not a run's folder")
        page, folder = _of_profile(path, as_json), path.with_name(f"{path.stem}.latex")
    elif (path / JSON).is_file() and not (path / HEADER).exists():
        if masks:
            raise InputError(f"--masks scores one run; give a folder under {path / 'runs'}")
        page, folder = _of_comparison(path, as_json), path / "latex"
    else:
        page, folder = _of_run(path, masks, cloud_values or [], as_json), path / "latex"
    if latex:
        console.notice(f"For a paper: {write_latex(page, folder, column_mm or COLUMN_MM)} inputs each file beside it.")


def _of_run(folder: Path, masks: Path | None, cloud_values: list[int], as_json: bool) -> Callable[[], "Page"]:
    from hil.report.publish import publish
    from hil.report.run import run_page
    from hil.results.masks import lay_masks
    from hil.results.run import Run

    run = Run(folder)
    for scene in lay_masks(run, masks, cloud_values) if masks else ():
        console.warn(f"{scene} has no mask in {masks}, so its strips are not scored")
    publish(run)
    announce(run, as_json)
    return partial(run_page, run)


def _of_comparison(folder: Path, as_json: bool) -> Callable[[], "Page"]:
    from hil.commands.compare import present
    from hil.report.comparison import comparison_page
    from hil.studies.compare.results import JSON, load_comparison

    comparison = load_comparison(folder / JSON)
    present(comparison, folder, as_json)
    return partial(comparison_page, comparison, folder)


def _of_profile(path: Path, as_json: bool) -> Callable[[], "Page"]:
    from ground.costs.profile import load_profile
    from hil.calibration import judge_profile
    from hil.report.calibration import calibration_page, write_calibration_report

    try:
        profile = load_profile(path)
    except InputError as error:
        raise InputError(f"{error}; smec report takes a profile, or the folder of a run or a comparison") from error
    judgements = judge_profile(profile)
    lines = [f"Report: {write_calibration_report(profile, judgements, path)}"]
    console.conclude(lines, {"profile": str(path), "boards": [judged.as_json() for judged in judgements]}, [], as_json)
    return partial(calibration_page, profile, judgements, path.stem)
