"""The Python API, for notebooks and scripts. With `protocol.codec`, it is all that later releases keep working.

from hil import api

plan = api.make_plan(api.load_scenario("scenario.toml", {"isl.eta": 0.1}))
run = api.run(plan, "runs/first")
print(run.summary["latency_s"], api.load_run("runs/first").segments[0])
"""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from ground import scenario as scenarios
from ground.checking import planfile
from ground.costs import profile as profiles
from ground.planning import capacity, make_plan
from ground.planning.measured.planner import plan_from_profile
from ground.planning.problem import Part as Share
from ground.prediction.timing import predict_timing
from ground.scenario import Scenario
from hil.bench import plugins
from hil.bench.runner import Options, RunInterrupted, run_plan
from hil.fitting import fit_compression, fit_power
from hil.output.observer import SILENT, FlightObserver, Observer
from hil.output.wording import word
from hil.report.publish import publish
from hil.results.run import Run
from protocol.base.errors import InfeasibleError, InputError, SmecError
from protocol.base.notices import Notice
from protocol.base.plugins import PluginError
from protocol.plan import Plan

__all__ = [
    "FlightObserver",
    "InfeasibleError",
    "InputError",
    "Notice",
    "Observer",
    "Plan",
    "PluginError",
    "Run",
    "Scenario",
    "Share",
    "SmecError",
    "capacity",
    "fit_compression",
    "fit_power",
    "load_plan",
    "load_plugins",
    "load_profile",
    "load_run",
    "load_scenario",
    "make_plan",
    "plan_from_profile",
    "predict_latency",
    "run",
    "save_plan",
    "word",
]

AnyPath = str | PathLike[str]


def load_scenario(source: AnyPath | Mapping[str, Any], values: Mapping[str, Any] | None = None) -> Scenario:
    """Reads a scenario from a TOML file, or from its tables as a dict. `values` changes keys, as --set does."""
    if isinstance(source, Mapping):
        scenario = scenarios.scenario_from_dict(source, Path.cwd())
    else:
        scenario = scenarios.load_scenario(Path(source))
    return scenarios.with_values(scenario, values) if values else scenario


def load_plugins(*files: AnyPath) -> None:
    """Loads plug-in files for all later calls, as --plugin does. Call it again after you have changed a file."""
    plugins.load_plugins(map(Path, files))


def load_plan(path: AnyPath) -> Plan:
    return planfile.load_plan(Path(path))


def load_profile(path: AnyPath) -> profiles.Profile:
    return profiles.load_profile(Path(path))


def predict_latency(plan: Plan) -> list[float | None]:
    """Each frame's predicted latency, in the plan's own seconds. It is None for an empty frame."""
    return predict_timing(plan).latency_s


def save_plan(plan: Plan, path: AnyPath) -> None:
    planfile.save_plan(plan, Path(path))


def run(
    plan: Plan,
    out: AnyPath,
    *,
    testbed: AnyPath | None = None,
    images: AnyPath | None = None,
    board: str | None = None,
    time_scale: float | None = None,
    faults: Sequence[str] = (),
    keep_images: bool = False,
    mosaic: AnyPath | None = None,
    simulate: bool = False,
    seed: int = 0,
    window: tuple[float, float] | None = None,
    observer: Observer = SILENT,
) -> Run:
    """Flies a plan, as `smec run` does. An incomplete run is returned too, so look at `summary["complete"]`.

    After Ctrl-C or SIGTERM the folder is written, and KeyboardInterrupt is raised. Nothing is printed: progress goes
    to `observer`. `window` flies only that part of a mission of hours: from and until, in its seconds.
    """
    options = Options(
        testbed=None if testbed is None else Path(testbed),
        images=None if images is None else Path(images),
        board=board,
        time_scale=time_scale,
        faults=[faults] if isinstance(faults, str) else faults,
        keep_images=keep_images,
        mosaic=None if mosaic is None else Path(mosaic),
        simulate=simulate,
        seed=seed,
        window=window,
    )
    plugins.load_plugins(None, options.testbed)
    try:
        result = run_plan(plan, Path(out), options, observer)
    except RunInterrupted:
        publish(Run(Path(out)))
        raise
    publish(result)
    return result


def load_run(folder: AnyPath) -> Run:
    """Reads a run folder, whole or cut short, and changes nothing in it."""
    return Run(Path(folder))
