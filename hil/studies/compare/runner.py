"""Plans each strategy on equal terms, runs them in turns on one ring, and keeps the comparison up to date."""

import math
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from ground.costs.profile import Profile
from ground.scenario import Scenario
from hil.bench.runner import Options
from hil.output.observer import SILENT, Observer
from hil.studies.compare.contenders import Contender, contenders
from hil.studies.compare.results import CSV, JSON, Comparison, Entry, Flight, results, save_comparison
from hil.studies.compare.terms import Terms
from hil.studies.logbook import Setup
from hil.studies.metrics import METRICS, Finished
from hil.studies.series import Design, RunSeries, check_folder
from protocol.base.errors import InfeasibleError, InputError
from protocol.base.notices import info

OUR_NAMES = (JSON, CSV, "report.html", "figures")


def compare(
    scenario: Scenario,
    out: Path,
    options: Options,
    strategies: Sequence[str] = (),
    profile: Profile | None = None,
    repeats: int = 3,
    per_frame: bool = False,
    observer: Observer = SILENT,
    matches_baseline: bool = True,
) -> Comparison:
    """The comparison is saved after every run. One that was interrupted is returned too, and says so."""
    asked = contenders(strategies, scenario, profile is not None)
    check_folder(out, OUR_NAMES)
    field = Terms(scenario, profile, options, per_frame, matches_baseline).plan_all(asked)
    for contender in field:
        if contender.infeasible:
            observer.notice(info("left-out", strategy=contender.name, reason=contender.infeasible))
    plans = {contender.name: contender.plan for contender in field if contender.plan}
    if not plans:
        raise InfeasibleError(f"none of the strategies has a feasible plan; {field[0].infeasible}")
    if not next(iter(plans.values())).images:
        raise InputError("the task has no images, so there is nothing to compare")
    design = Design(plans, repeats, options, profile, one_scale=True, keeps_simulated=True)
    series = RunSeries(design, out, OUR_NAMES, observer)

    def save() -> Comparison:
        comparison = _comparison(field, design, series.setup, series.runs, series.repeats)
        save_comparison(comparison, out)
        return comparison

    try:
        with closing(series.run()) as runs:
            for _ in runs:
                save()
    except KeyboardInterrupt:
        if not series.runs:
            raise
        observer.notice(info("study-interrupted"))
    return save()


def _comparison(
    field: Sequence[Contender], design: Design, setup: Setup, runs: Sequence[Finished], repeats: int
) -> Comparison:
    baseline, plan = next(iter(design.plans.items()))
    flown = plan.stretched(runs[0].time_scale)
    return Comparison(
        created=setup.created,
        complete=sum(run.complete for run in runs) == len(design.plans) * repeats,
        simulated=design.options.simulate,
        has_profile=all(contender.psnr_db is not None for contender in field if contender.plan),
        repeats=repeats,
        boards=runs[0].boards,
        time_scale=runs[0].time_scale,
        task_s=flown.environment.end_s * runs[0].time_scale if flown.environment else len(flown.frames) * flown.slot_s,
        max_latency_s=flown.max_latency_s,
        imagery=setup.imagery,
        synthetic=setup.synthetic,
        baseline=baseline,
        order=tuple(run.folder or "" for run in runs),
        strategies=tuple(entry_for(contender, runs, baseline, plan.timeline is not None) for contender in field),
        notices=tuple(dict.fromkeys(text for plan in design.plans.values() for text in plan.notices)),
    )


def entry_for(contender: Contender, runs: Sequence[Finished], baseline: str, is_mission: bool = False) -> Entry:
    own, plan = [run for run in runs if run.name == contender.name], contender.plan
    is_calibrated = plan.is_calibrated if plan else contender.origin == "profile"
    return Entry(
        name=contender.name,
        planned_from="profile" if is_calibrated else "paper",
        origin=contender.origin,
        strategy=contender.strategy,
        is_mission=is_mission,
        infeasible=contender.infeasible,
        max_ratio=contender.max_ratio,
        counted_boards=plan.modelled_boards if plan and contender.origin == "fitted" else None,
        planned_psnr_db=None if contender.psnr_db == math.inf else contender.psnr_db,
        mission_max_latency_s=plan.max_latency_s if plan else None,
        results=results(own, [run for run in runs if run.name == baseline != contender.name]),
        flights=tuple(
            Flight(
                round=run.round,
                folder=run.folder or "",
                complete=run.complete,
                values={metric: run.value(metric) for metric in METRICS},
                warnings=run.warnings,
                distorted=run.distorted,
            )
            for run in own
        ),
    )
