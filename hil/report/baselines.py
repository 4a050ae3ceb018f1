"""The two obvious ways to do a task, planned with the run's own cost model, to stand beside its figures."""

from collections.abc import Iterator, Sequence

from ground.planning.replanning import plan_again
from ground.prediction import predict
from hil.output.format_numbers import figure
from hil.output.plan_names import BASELINES, CHEAPEST_BY, capitalised
from hil.report.page import ReportTable
from hil.results import folder
from hil.results.mission import Spread
from hil.results.prediction import predicted_ratio
from hil.results.run import Run
from hil.results.verdict import joules
from protocol.base.errors import InfeasibleError, SmecError
from protocol.plan import Plan

MOST_SHARES = 50_000  # Frames times satellites. A larger task would keep its report waiting for the planner.


def baseline_table(run: Run) -> ReportTable | None:
    """None for a plan that cannot be made again: one without its scenario, or one timed by a host's core."""
    if simulated := simulated_baselines(run):
        return simulated
    plan, summary, mission = run.plan, run.outcome, run.outcome.mission
    is_large = len(plan.frames) * len(plan.satellites) > MOST_SHARES
    predicted = mission.predicted_energy_j
    if not predicted or not plan.images or not plan.scenario or plan.host_core_is_top_clock or is_large:
        return None
    rows: list[Sequence[object]] = []
    if summary.complete and not summary.host.distorts and mission.energy_j.total is not None:
        labels = ", ".join(dict.fromkeys((summary.labels.energy_j.total, summary.labels.latency_s)))
        figures = joules(mission.energy_j.total, summary), mission.latency_s.p50, summary.compression.overall_ratio
        rows.append(("This run", *figures, labels))
    ratio = predicted_ratio(plan, sum(work.output_bits for work in run.prediction.satellites))
    rows.append(("This plan, predicted", predicted.total, mission.predicted_latency_s.p50, ratio, "modelled"))
    for strategy, name in BASELINES.items():
        if strategy != plan.strategy:
            rows += _baseline(plan, strategy, capitalised(name))
    source = "the profile" if plan.profile else "the paper's models"
    caption = f"The baselines are planned by {source} and not flown, so set them against the prediction."
    caption += " A higher ratio loses quality."
    if plan.max_latency_s:
        caption += " The baselines have no latency bound."
    return ReportTable(["", ("Energy", "J"), ("Median latency", "s"), ("Ratio", ""), ""], rows, caption)


def simulated_baselines(run: Run) -> ReportTable | None:
    """The table of a run whose folder holds simulated baselines, as the demo's does. None for any other run."""
    names = {"paper": CHEAPEST_BY["paper"], **BASELINES}
    places = {capitalised(name): run.folder / folder.BASELINES / key for key, name in names.items()}
    runs = {name: Run(place) for name, place in places.items() if (place / folder.HEADER).is_file()}
    if not runs:
        return None
    caption = (
        "The other rows are simulated on the same boards, with the costs that this run was planned from. "
        f"The last slot ends after {figure(len(run.plan.frames) * run.plan.slot_s / (run.plan.time_scale or 1))} s."
    )
    columns = ("Energy", "J"), ("Median latency", "s"), ("Takes", "s"), ("Quality", "dB")
    return ReportTable(["", *columns, ""], list(_outcomes({"This run": run, **runs})), caption)


def _outcomes(runs: dict[str, Run]) -> Iterator[Sequence[object]]:
    for name, run in runs.items():
        summary, mission = run.outcome, run.outcome.mission
        if summary.complete:
            labels = " and ".join(dict.fromkeys((summary.labels.energy_j.total, summary.labels.latency_s)))
            energy_j = None if "energy" in summary.host.distorts else mission.energy_j.total
            times_s = (
                (None, None) if "latency" in summary.host.distorts else (mission.latency_s.p50, mission.duration_s)
            )
            yield name, energy_j, *times_s, summary.psnr_db.overall or "exact", labels


def _baseline(plan: Plan, strategy: str, name: str) -> list[Sequence[object]]:
    try:
        other = plan_again(plan, strategy, plan.per_frame, {"task.max_latency_s": None})
        if plan.profile and not plan.is_calibrated:
            other = other.model_copy(update={"profile": plan.profile, "boards": plan.boards})
        prediction = predict(other)
    except InfeasibleError:
        return [(name, None, None, None, "cannot keep up")]
    except SmecError:
        return []
    ratio = predicted_ratio(other, sum(work.output_bits for work in prediction.shares))
    return [(name, prediction.energy_j.total, Spread.of(prediction.timing.latency_s).p50, ratio, "modelled")]
