"""The figures that a study takes from each run, and their means over repeated runs."""

import math
from collections.abc import Callable, Iterable, Sequence
from statistics import fmean, stdev
from typing import Literal, NamedTuple

from pydantic import Field
from scipy.special import stdtrit

from hil.output.wording import word
from hil.results.summary import Summary
from hil.results.timeline import FlownTimeline
from protocol.base.record import Record

CONFIDENCE = 0.95

Quantity = Literal["latency", "energy"]


class Observation(NamedTuple):
    value: float | None
    predicted: float | None
    label: str


class Metric(NamedTuple):
    """`quantity` is what a late host must not have distorted, for the figure to count."""

    title: str
    unit: str
    quantity: Quantity | None
    read: Callable[[Summary], Observation]


def _sum(*parts: float | None) -> float | None:
    return None if None in parts or not parts else sum(filter(None, parts))


def _joint_label(labels: Iterable[str | None]) -> str:
    known = set(filter(None, labels))
    return "mixed" if len(known) > 1 else next(iter(known), "modelled")


def _energy(*phases: str) -> Callable[[Summary], Observation]:
    def read(summary: Summary) -> Observation:
        sides = summary.mission.energy_j, summary.mission.predicted_energy_j
        observed, predicted = (_sum(*(getattr(side, phase, None) for phase in phases)) for side in sides)
        return Observation(observed, predicted, _joint_label(getattr(summary.labels.energy_j, it) for it in phases))

    return read


def _bench_boards(summary: Summary) -> Observation:
    meters = summary.meters
    return Observation(
        _sum(*(meter.account.total_j for meter in meters)),
        _sum(*(meter.predicted_total_j for meter in meters)),
        _joint_label(meter.account.label for meter in meters),
    )


def _bench_with_idle(summary: Summary) -> Observation:
    """The run's energy, with each meter's whole reading in place of its part above idle."""
    whole, meters = _bench_boards(summary), summary.meters
    planned_j = summary.predicted_energy_j.total if summary.predicted_energy_j else None
    observed, predicted = (
        None if total is None or part is None or rest is None else total + rest - part
        for total, part, rest in (
            (whole.value, _sum(*(m.account.above_idle_j for m in meters)), summary.energy_j.total),
            (whole.predicted, _sum(*(m.predicted_above_idle_j for m in meters)), planned_j),
        )
    )
    return Observation(observed, predicted, "mixed")


def _latency(point: str, in_mission: bool) -> Callable[[Summary], Observation]:
    def read(summary: Summary) -> Observation:
        if summary.timeline and not in_mission:  # A bench skips a mission's waits, so it has no latency of its own.
            return Observation(None, None, summary.labels.latency_s)
        side = summary.mission if in_mission else summary
        observed, predicted = getattr(side.latency_s, point), getattr(side.predicted_latency_s, point)
        return Observation(observed, predicted, summary.labels.latency_s)

    return read


def _kept(summary: Summary) -> Observation:
    step = summary.screening
    return Observation(step.kept, step.predicted_kept, step.label) if step else Observation(None, None, "modelled")


def _missed_deadlines(summary: Summary) -> Observation:
    verdicts = [task.deadline_met for task in summary.tasks if task.deadline_met is not None]
    return Observation(verdicts.count(False) if verdicts else None, None, summary.labels.latency_s)


def _of_timeline(value: Callable[[FlownTimeline], float | None]) -> Callable[[Summary], Observation]:
    """Charge and temperature have the same label."""

    def read(summary: Summary) -> Observation:
        flown = summary.timeline
        return Observation(value(flown), None, flown.labels.charge_wh) if flown else Observation(None, None, "modelled")

    return read


def _broken_limits(flown: FlownTimeline) -> int | None:
    verdicts = [kept for each in flown.satellites for kept in (each.floor_kept, each.temperature_kept)]
    return verdicts.count(False) if any(kept is not None for kept in verdicts) else None


def _unpredicted(
    value: Callable[[Summary], float | None], label: Callable[[Summary], str | None]
) -> Callable[[Summary], Observation]:
    return lambda summary: Observation(value(summary), None, label(summary) or "modelled")


METRICS = {
    "energy_j": Metric("Energy", "J", "energy", _energy("total")),
    "mission_energy_with_idle_j": Metric("Energy with idle", "J", "energy", _energy("total", "idle")),
    "mission_idle_energy_j": Metric("Idle energy", "J", "energy", _energy("idle")),
    "link_energy_j": Metric("Link energy", "J", None, _energy("scatter", "gather")),
    "scatter_energy_j": Metric("Scatter energy", "J", None, _energy("scatter")),
    "gather_energy_j": Metric("Gather energy", "J", None, _energy("gather")),
    "processing_energy_j": Metric("Processing energy", "J", "energy", _energy("processing")),
    "mission_median_latency_s": Metric("Median latency", "s", "latency", _latency("p50", in_mission=True)),
    "mission_worst_latency_s": Metric("Worst latency", "s", "latency", _latency("max", in_mission=True)),
    "late_frames": Metric(
        "Late frames", "", "latency", _unpredicted(lambda s: s.frames_over_latency_bound, lambda s: s.labels.latency_s)
    ),
    "psnr_db": Metric("PSNR", "dB", None, _unpredicted(lambda s: s.psnr_db.overall, lambda s: s.labels.psnr_db)),
    "worst_psnr_db": Metric(
        "Worst strip's PSNR", "dB", None, _unpredicted(lambda s: s.psnr_db.min, lambda s: s.labels.psnr_db)
    ),
    "overall_ratio": Metric(
        "Overall ratio", "", None, _unpredicted(lambda s: s.compression.overall_ratio, lambda s: s.labels.compression)
    ),
    "cycles_over_model": Metric(
        "Cycles over the paper's",
        "",
        None,
        _unpredicted(lambda s: s.mission.cycles_over_model, lambda s: s.labels.cycles),
    ),
    "kept": Metric("Kept by screening", "", None, _kept),
    "boards_filled": Metric(
        "Boards filled", "", None, _unpredicted(lambda s: s.mission.boards_filled, lambda s: s.labels.busy_s)
    ),
    "missed_deadlines": Metric("Missed deadlines", "", "latency", _missed_deadlines),
    "lowest_charge_pct": Metric(
        "Lowest charge", "%", None, _of_timeline(lambda t: t.lowest_charge and 100 * t.lowest_charge)
    ),
    "highest_temperature_c": Metric(
        "Highest temperature", "\N{DEGREE SIGN}C", None, _of_timeline(lambda t: t.highest_temperature_c)
    ),
    "broken_limits": Metric("Floors and temperature limits broken", "", None, _of_timeline(_broken_limits)),
    # These four depend on the time scale.
    "energy_with_idle_j": Metric("Energy with the bench's idle", "J", "energy", _bench_with_idle),
    "board_energy_j": Metric("Whole boards on the bench", "J", "energy", _bench_boards),
    "median_latency_s": Metric("Median latency on the bench", "s", "latency", _latency("p50", in_mission=False)),
    "worst_latency_s": Metric("Worst latency on the bench", "s", "latency", _latency("max", in_mission=False)),
}


class Finished(Record):
    """A run that nobody interrupted. `folder` is inside the study's, or None if the run's files were not kept."""

    name: str
    round: int = Field(ge=1)
    folder: str | None = None
    complete: bool
    boards: float = Field(gt=0)
    time_scale: float = Field(gt=0)
    distorted: tuple[Quantity, ...] = ()
    observations: dict[str, Observation]
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, turn: int, folder: str | None, summary: Summary) -> "Finished":
        observations = {key: metric.read(summary) for key, metric in METRICS.items()}
        return cls(
            name=name,
            round=turn,
            folder=folder,
            complete=summary.complete,
            boards=summary.mission.boards,
            time_scale=summary.time_scale,
            distorted=summary.host.distorts,
            observations={key: found for key, found in observations.items() if found.value is not None},
            warnings=tuple(map(word, summary.warnings)),
        )

    def value(self, metric: str) -> float | None:
        return self.observations[metric].value if metric in self.observations else None


class Interval(Record):
    """A mean and its confidence interval, by Student's t. One run gives no interval."""

    mean: float
    low: float | None
    high: float | None
    runs: int = Field(ge=1)


def interval(values: Sequence[float]) -> Interval:
    mean, runs = fmean(values), len(values)
    if runs == 1:
        return Interval(mean=mean, low=None, high=None, runs=1)
    half = float(stdtrit(runs - 1, (1 + CONFIDENCE) / 2)) * stdev(values) / math.sqrt(runs)
    return Interval(mean=mean, low=mean - half, high=mean + half, runs=runs)


class CountedValues(NamedTuple):
    """A metric's `values` by round. They are `distorted` if a late host spoilt every run of the plan."""

    values: dict[int, float]
    distorted: bool


def counted_values(runs: Iterable[Finished], metric: str) -> CountedValues:
    """The values that count towards a mean: those of complete runs, without the runs whose host was late."""
    known = [(run, value) for run in runs if run.complete and (value := run.value(metric)) is not None]
    clean = [(run, value) for run, value in known if METRICS[metric].quantity not in run.distorted]
    return CountedValues({run.round: value for run, value in clean or known}, bool(known) and not clean)
