"""A comparison as it is stored: each run's figures, their means, and the differences between strategies.

A result is the mean of the complete runs, with a 95 % interval by Student's t. A difference is from the baseline,
paired by round, and is given as a percentage only if its interval excludes zero. A figure that a late host distorted is
left out; if that was so in every run, the result is marked `distorted` and supports no finding.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, model_validator

from hil.output.plan_names import CHEAPEST_BY, MISSION_BY, OPTIMAL
from hil.studies.metrics import CONFIDENCE, METRICS, Finished, Interval, Quantity, counted_values, interval
from hil.tables.writer import write_csv
from protocol.base.formats import Document, Format
from protocol.base.record import Record
from protocol.base.textfile import write_text

JSON, CSV = "comparison.json", "comparison.csv"

Origin = Literal["paper", "fitted", "profile", "file"]


class Result(Interval):
    """`difference` is from the baseline's run of the same round. `predicted` is modelled, by the plan's own source.

    It is `distorted` if the host was late in all its runs, and then supports no conclusion.
    """

    label: str
    predicted: float | None
    difference: Interval | None = None
    distorted: bool = False


class Flight(Record):
    round: int
    folder: str
    complete: bool
    values: dict[str, float | None]
    warnings: tuple[str, ...]
    distorted: tuple[Quantity, ...] = ()


class Entry(Record):
    """One strategy. One that has no plan has the reason in `infeasible`. `results` count complete runs only.

    `strategy` is the rule that it was planned by, and `origin` what its costs came from. `max_ratio` is a limit
    that it was given for quality's sake. `planned_psnr_db` is by the profile, and None if all pixels stay exact.
    `counted_boards` is how many of a satellite's boards a fitted plan counted on.
    """

    name: str
    planned_from: Literal["paper", "profile"]
    origin: Origin
    strategy: str
    is_mission: bool = False
    infeasible: str | None = None
    max_ratio: float | None = None
    counted_boards: float | None = None
    planned_psnr_db: float | None = None
    mission_max_latency_s: float | None = None
    results: dict[str, Result] = Field(default_factory=dict)
    flights: tuple[Flight, ...] = ()

    @property
    def title(self) -> str:
        """What a reader is shown. `name` is the one in files and on the command line."""
        titles = CHEAPEST_BY | MISSION_BY if self.is_mission else CHEAPEST_BY
        return titles.get(self.origin, self.name) if self.strategy == OPTIMAL else self.name


class Comparison(Record):
    """Times are in bench seconds unless they are named for the mission. `order` names the run folders as flown.

    `has_profile` says whether the entries' `planned_psnr_db` is known. For a mission of hours, `task_s` is the time
    within which it had to end.
    """

    format: Literal["smec-comparison"] = "smec-comparison"
    version: Literal[2] = 2
    created: str
    complete: bool
    simulated: bool = False
    has_profile: bool = False
    repeats: int
    confidence: float = Field(default=CONFIDENCE, gt=0, lt=1)
    boards: float = Field(gt=0)
    time_scale: float = Field(gt=0)
    task_s: float
    max_latency_s: float | None
    imagery: str
    synthetic: bool
    baseline: str
    order: tuple[str, ...]
    strategies: tuple[Entry, ...]
    notices: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _has_known_metrics(self) -> "Comparison":
        if unknown := {name for entry in self.strategies for name in entry.results} - METRICS.keys():
            raise ValueError(f"there is no metric {min(unknown)!r}")
        return self

    @property
    def is_mission(self) -> bool:
        return any(entry.is_mission for entry in self.strategies)

    @property
    def has_intervals(self) -> bool:
        """Whether any figure comes from more than one run, and so has a confidence interval."""
        return any(result.high is not None for entry in self.strategies for result in entry.results.values())

    @property
    def baseline_title(self) -> str:
        return next((entry.title for entry in self.strategies if entry.name == self.baseline), self.baseline)


def results(runs: Sequence[Finished], baseline: Sequence[Finished]) -> dict[str, Result]:
    """One strategy's means, by metric. A missing value is left out of its mean, and so is a metric with none."""
    found = {}
    for name in METRICS:
        own, other = counted_values(runs, name), counted_values(baseline, name)
        if own.values:
            _, predicted, label = next(run.observations[name] for run in runs if run.round in own.values)
            found[name] = Result(
                **interval(list(own.values.values())).model_dump(),
                label=label,
                predicted=predicted,
                difference=_paired(own.values, other.values),
                distorted=own.distorted,
            )
    return found


def _paired(own: dict[int, float], other: dict[int, float]) -> Interval | None:
    gaps = [value - other[turn] for turn, value in own.items() if turn in other]
    return interval(gaps) if gaps else None


def difference(entry: Entry, other: Entry, metric: str) -> Interval | None:
    """Between any two strategies, over the rounds in which both were complete and their host kept up."""
    own, theirs = (
        {
            flight.round: value
            for flight in side.flights
            if flight.complete and METRICS[metric].quantity not in flight.distorted
            if (value := flight.values.get(metric)) is not None
        }
        for side in (entry, other)
    )
    return _paired(own, theirs)


def save_comparison(comparison: Comparison, folder: Path) -> None:
    write_text(folder / JSON, comparison.model_dump_json(indent=2) + "\n")
    write_csv(folder / CSV, rows(comparison), ["strategy", "planned_from", "metric", "label", "mean", "low", "high"])


def rows(comparison: Comparison) -> list[dict[str, object]]:
    return [
        {
            "strategy": entry.name,
            "planned_from": entry.planned_from,
            "metric": name,
            **result.model_dump(exclude={"difference", "distorted"}),
            **{f"difference_{key}": getattr(result.difference, key, None) for key in ("mean", "low", "high")},
            "time_scale": comparison.time_scale,
            "boards": comparison.boards,
            "distorted": result.distorted,
        }
        for entry in comparison.strategies
        for name, result in entry.results.items()
    ]


def _from_version_1(document: Document) -> Document:
    """Version 1 left compression at full speed at a time scale S, so each satellite was worth S boards."""
    scale, bound_s = document["time_scale"], document["max_latency_s"]
    if not scale > 0:
        return document
    divisors = {"median_latency_s": scale, "worst_latency_s": scale, "energy_with_idle_j": 1.0}

    def divided(figures: Any, divisor: float) -> Any:
        if isinstance(figures, dict):
            return {key: it if key in ("runs", "label") else divided(it, divisor) for key, it in figures.items()}
        return None if figures is None else figures / divisor

    def with_mission(by_metric: dict[str, Any]) -> dict[str, Any]:
        added = {f"mission_{key}": divided(by_metric[key], by) for key, by in divisors.items() if key in by_metric}
        return by_metric | added

    entries = [
        entry
        | {
            "origin": entry["planned_from"],
            "strategy": entry["name"].removeprefix("profile").removeprefix("-") or "optimal",
            "mission_max_latency_s": divided(bound_s, scale),
            "results": with_mission(entry["results"]),
            "flights": [flight | {"values": with_mission(flight["values"])} for flight in entry["flights"]],
        }
        for entry in document["strategies"]
    ]
    return document | {"boards": scale, "strategies": entries}


COMPARISON_FORMAT = Format("comparison", Comparison, "smec compare", (_from_version_1,))


def load_comparison(path: Path) -> Comparison:
    return COMPARISON_FORMAT.read(path)
