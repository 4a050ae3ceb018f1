"""The rows of a sweep's table: one for each point that is planned, and one for each run of a point."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ground.planning import make_plan
from ground.prediction import predict
from ground.scenario import with_values
from hil.results.prediction import predicted_ratio
from hil.studies.metrics import Finished
from hil.studies.sweep.grid import Point, cell
from protocol.base.errors import InfeasibleError, InputError, SmecError
from protocol.plan import Plan

Row = dict[str, Any]

# A point's status. It is invalid if its values make no scenario, and failed if the planner broke down on it.
FEASIBLE, INFEASIBLE, INVALID, FAILED = "feasible", "infeasible", "invalid", "failed"


class SweepColumn(NamedTuple):
    """`label` is that of a plan's figure. A run takes the figure from its `metric`, or else keeps the plan's."""

    title: str
    unit: str
    label: str
    metric: str | None = None


PLANNED = {
    "energy_j": SweepColumn("Energy", "J", "modelled", "energy_j"),
    "energy_per_image_j": SweepColumn("Energy per image", "J", "modelled", "energy_j"),
    "scatter_j": SweepColumn("Scatter energy", "J", "modelled", "scatter_energy_j"),
    "processing_j": SweepColumn("Processing energy", "J", "modelled", "processing_energy_j"),
    "gather_j": SweepColumn("Gather energy", "J", "modelled", "gather_energy_j"),
    "lower_bound_j": SweepColumn("Lower bound on energy", "J", "modelled"),
    "worst_latency_s": SweepColumn("Worst latency", "s", "modelled", "mission_worst_latency_s"),
    "overall_ratio": SweepColumn("Raw bits over downlinked bits", "", "planned", "overall_ratio"),
    "satellites_used": SweepColumn("Satellites that compress", "", "planned"),
    "frames": SweepColumn("Frames", "", ""),
    "images": SweepColumn("Images", "", ""),
    "solve_s": SweepColumn("Time to solve", "s", "measured"),
}
LATER = {  # These follow the notes, so that the columns before them keep their places.
    "idle_j": SweepColumn("Idle energy", "J", "modelled", "mission_idle_energy_j"),
    "boards": SweepColumn("Boards in each satellite", "", ""),
    "lowest_charge_pct": SweepColumn("Lowest charge", "%", "modelled", "lowest_charge_pct"),
    "highest_temperature_c": SweepColumn(
        "Highest temperature", "\N{DEGREE SIGN}C", "modelled", "highest_temperature_c"
    ),
}
OBSERVED = {
    "median_latency_s": SweepColumn("Median latency", "s", "", "mission_median_latency_s"),
    "late_frames": SweepColumn("Late frames", "", "", "late_frames"),
    "missed_deadlines": SweepColumn("Tasks that missed their deadline", "", "", "missed_deadlines"),
    "psnr_db": SweepColumn("PSNR", "dB", "", "psnr_db"),
    "cycles_over_model": SweepColumn("Cycles over the paper's model", "", "", "cycles_over_model"),
    "boards_filled": SweepColumn("Boards that the work filled", "", "", "boards_filled"),
    "kept": SweepColumn("Fraction that screening kept", "", "", "kept"),
}
COLUMNS = PLANNED | LATER | OBSERVED
PREDICTED = ("energy_j", "processing_j", "worst_latency_s")
SOURCES = {"energy_source": "energy_j", "latency_source": "mission_worst_latency_s"}


def plan_point(point: Point) -> tuple[Row, Plan | None]:
    """A point without a plan has its reason and no numbers."""
    row: Row = {key: cell(value) for key, value in point.values.items()}
    row |= {"strategy": point.strategy, "per_frame": point.per_frame, "status": FEASIBLE}
    row |= dict.fromkeys([*PLANNED, "energy_source", "notes", *LATER])
    try:
        scenario = with_values(point.base, point.values)
        plan = make_plan(scenario, point.strategy, point.per_frame, profile=point.profile)
        return row | _planned(plan), plan
    except InfeasibleError as error:
        return row | {"status": INFEASIBLE, "notes": str(error)}, None
    except SmecError as error:
        return row | {"status": INVALID if isinstance(error, InputError) else FAILED, "notes": str(error)}, None


def planned_row(point: Point) -> tuple[Row, None]:
    """Like `plan_point`, but a worker does not send the plan back, since it may be large."""
    return plan_point(point)[0], None


def _planned(plan: Plan) -> Row:
    prediction = predict(plan)
    return {
        "energy_j": plan.energy_j.total,
        "energy_per_image_j": plan.energy_j.total / plan.images if plan.images else None,
        "scatter_j": plan.energy_j.scatter,
        "processing_j": plan.energy_j.processing,
        "gather_j": plan.energy_j.gather,
        "lower_bound_j": plan.lower_bound_j,
        "worst_latency_s": max(filter(None, prediction.timing.latency_s), default=None),
        "overall_ratio": predicted_ratio(plan, sum(work.output_bits for work in prediction.shares)),
        "satellites_used": len({share.satellite for frame in plan.frames for share in frame.segments}),
        "frames": len(plan.frames),
        "images": plan.images,
        "solve_s": plan.solve_s,
        "energy_source": "modelled",
        "notes": " | ".join(plan.notices) or None,
        "idle_j": prediction.idle_j,
        "boards": plan.boards,
        **_planned_extremes(plan),
    }


def _planned_extremes(plan: Plan) -> Row:
    """A mission's lowest planned charge and highest temperature, or None where there is no battery or heat model."""
    courses = list(zip(plan.satellites, plan.timeline.satellites, strict=True)) if plan.timeline else []
    charges = [min(c.charge_wh) / own.battery.capacity_wh for own, c in courses if own.battery and c.charge_wh]
    return {
        "lowest_charge_pct": 100 * min(charges) if charges else None,
        "highest_temperature_c": max((max(c.temperature_c) for _, c in courses if c.temperature_c), default=None),
    }


def run_rows(planned: Mapping[str, Row], runs: Sequence[Finished]) -> list[Row]:
    """By point and then by repeat. A point that has no run keeps one row, with no observations."""
    by_point: defaultdict[str, list[Finished | None]] = defaultdict(list)
    for run in sorted(runs, key=lambda run: run.round):
        by_point[run.name].append(run)
    return [_run_row(row, run) for name, row in planned.items() for run in by_point[name] or [None]]


def _run_row(planned: Row, run: Finished | None) -> Row:
    """An incomplete run has no figures, since it did not do the task."""
    seen = run.observations if run and run.complete else {}
    row = planned | {
        name: seen[column.metric].value if column.metric in seen else None
        for name, column in COLUMNS.items()
        if column.metric
    }
    row["energy_per_image_j"] = row["energy_j"] / row["images"] if row["energy_j"] and row["images"] else None
    row |= {source: seen[metric].label if metric in seen else None for source, metric in SOURCES.items()}
    row |= {f"predicted_{name}": planned[name] for name in PREDICTED}
    if run is None:
        return row | dict.fromkeys(("repeat", "complete", "time_scale", "distorted", "folder", "warnings"))
    return row | {
        "boards": run.boards,
        "repeat": run.round,
        "complete": run.complete,
        "time_scale": run.time_scale,
        "distorted": " ".join(run.distorted) or None,
        "folder": run.folder,
        "warnings": " | ".join(run.warnings) or None,
    }
