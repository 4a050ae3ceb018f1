"""A run in the mission's own units. The bench is a scale model: its time scale S changes nothing here.

A satellite is worth M boards. Times shrink by S. Link energy and energy above idle carry over unchanged, and idle
energy is M x idle power x mission seconds, until the last arrival and through any hours that were skipped.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ground.costs.paper import cycles_per_bit
from ground.scenario.tables import CompressionSettings
from hil.results.folder import BoardsChosenBy
from hil.results.log import RunLog
from protocol.base.record import Label, parse
from protocol.plan import CostModel, Plan

if TYPE_CHECKING:
    from hil.results.run import Run

PHASES = ("scatter", "processing", "gather")
SHARE_SLACK = 0.02  # Strips are whole rows, so a satellite's work can pass its share by this much.


@dataclass(frozen=True)
class Spread:
    """Over the frames that have a latency."""

    p50: float | None
    p95: float | None
    max: float | None

    @classmethod
    def of(cls, values: Sequence[float | None], divisor: float = 1.0) -> "Spread":
        known = [value / divisor for value in values if value is not None]
        return cls(*np.percentile(known, [50, 95, 100]).tolist()) if known else cls(None, None, None)


@dataclass(frozen=True)
class Phases:
    """Joules. `processing` is above idle; where a meter failed, it and the total are None."""

    total: float | None
    scatter: float
    processing: float | None
    gather: float


@dataclass(frozen=True)
class PhasesAndIdle(Phases):
    """`total` leaves out `idle`, which is None where no board's idle power is known."""

    idle: float | None


@dataclass(frozen=True)
class MissionFigures:
    """What a run found, in the mission's own seconds and joules.

    - `boards` is M. `boards_chosen_by` says what set it; `time-scale` means that a real board could not stand for more
      than S.
    - `boards_filled` is how many boards the busiest satellite's work filled at the applied clocks, in its busiest slot
      if the plan was made frame by frame. `boards_needed` is that count rounded up, with 2 % of slack.
    - `cycles_over_model` is the cycles taken, over the paper's C(rho, eps) for the same strips, on all satellites.
    - `clock_over_plan` is the applied clocks over the planned ones.
    - `duty_cycle` is M / S, the part of a job's time for which a real or virtual board works.
    - `latency_uncertainty_s` is the error of the source's clock, and the mean delay that the host added.
    - `idle_satellites` counts those whose idle power is known, which are all that `energy_j.idle` covers.
    """

    boards: float
    boards_chosen_by: BoardsChosenBy
    boards_filled: float | None
    boards_needed: int | None
    board_models: list[str]
    cycles_over_model: float | None
    clock_over_plan: float | None
    duty_cycle: float | None
    duration_s: float
    latency_s: Spread
    latency_uncertainty_s: float
    predicted_latency_s: Spread
    max_latency_s: float | None
    energy_j: PhasesAndIdle
    predicted_energy_j: PhasesAndIdle | None  # None for a window.
    idle_satellites: int


class IdleEnergy(NamedTuple):
    satellite: int
    energy_j: float
    label: Label


def idle_energies(run: "Run") -> Iterator[IdleEnergy]:
    """The idle energy of each satellite whose idle power is known.

    Satellites that share a host on the bench each have boards of their own in the mission, so each one counts.
    """
    label: Label
    plan = run.log.plan
    board_s = (run.log.end_s - run.log.begin_s) / plan.hold_factor
    for host in run.meters:
        if host.account.idle_w is not None:
            label = "estimated" if run.log.skipped_s and host.meter.label == "measured" else host.meter.label
            yield from (IdleEnergy(n, host.account.idle_w * board_s, label) for n in host.satellites)
    if plan.timeline:  # Its plan states the idle power, which also drains the batteries.
        metered = {n for host in run.meters for n in host.satellites}
        label = run.header.computed_label
        stated = ((n, own.idle_w) for n, own in enumerate(plan.satellites) if own.idle_w and n not in metered)
        yield from (IdleEnergy(n, idle_w * board_s, label) for n, idle_w in stated)
    elif run.header.simulated and (predicted_s := _predicted_end_s(run)):
        for n, work in enumerate(run.prediction.satellites):
            if work.meter_total_j is not None:
                yield IdleEnergy(n, (work.meter_total_j - work.processing_j) / predicted_s * board_s, "simulated")


def _predicted_end_s(run: "Run") -> float:
    plan, latencies_s = run.log.plan, run.header.predicted_latency_s
    return max((plan.capture_s(index) + seconds for index, seconds in enumerate(latencies_s) if seconds), default=0.0)


def _by_phase(rows: Iterable[tuple[str, float | None]]) -> Phases:
    totals = dict.fromkeys(PHASES, 0.0)
    for phase, joules in rows:
        totals[phase] += joules or 0.0
    return Phases(total=sum(totals.values()), **totals)


def observed_energy(run: "Run") -> Phases:
    energy = _by_phase((row.phase, row.energy_j) for row in run.energy)
    if any(host.account.above_idle_j is None for host in run.meters):
        return Phases(None, energy.scatter, None, energy.gather)
    return energy


def predicted_energy(run: "Run") -> Phases | None:
    return None if run.log.window else _by_phase((row.phase, row.predicted_j) for row in run.energy)


def has_old_pacing(run: "Run") -> bool:
    """Whether a host's core stood for a satellite's top clock, so that its busy time is not that of any board."""
    is_old = run.header.written_as_version == 1 or run.plan.host_core_is_top_clock
    return is_old and any(row.busy_s and row.frequency_control == "emulated" for row in run.satellites)


def mission_of(run: "Run") -> MissionFigures:
    log, plan, header, scale = run.log, run.log.plan, run.header, run.header.time_scale
    own_clocks = [row.satellite for row in run.satellites if row.busy_s and row.frequency_control != "emulated"]
    has_load = log.is_complete and not has_old_pacing(run) and not plan.timeline  # A mission's work can wait.
    filled, predicted = _boards_filled(log, scale) if has_load else None, predicted_energy(run)
    needed = filled or header.boards_needed
    delays_s = [frame.host_delay_s for frame in run.frames if frame.host_delay_s is not None]
    clock_s = log.clock_uncertainty_s or 0.0
    predicted_idle_j = [
        (work.meter_total_j - work.processing_j) / plan.hold_factor
        for work in run.prediction.satellites
        if work.meter_total_j is not None
    ]
    idle_j = sum(predicted_idle_j) if predicted_idle_j else None
    return MissionFigures(
        boards=header.boards or scale,
        boards_chosen_by=header.boards_chosen_by,
        boards_filled=filled,
        boards_needed=math.ceil(needed - min(SHARE_SLACK * needed, 0.5)) if needed else None,
        board_models=sorted({log.boards[n].description.board.model for n in own_clocks}),
        cycles_over_model=_cycles_over_model(run),
        clock_over_plan=_clock_over_plan(log),
        duty_cycle=min(1 / plan.hold_factor, 1.0) if own_clocks and not header.simulated else None,
        duration_s=(log.end_s - log.begin_s) / scale,
        latency_s=Spread.of([frame.latency_s for frame in run.frames], scale),
        latency_uncertainty_s=(clock_s + (float(np.mean(delays_s)) if delays_s else 0.0)) / scale,
        predicted_latency_s=Spread.of([frame.predicted_latency_s for frame in run.frames], scale),
        max_latency_s=plan.max_latency_s and plan.max_latency_s / scale,
        energy_j=PhasesAndIdle(
            **vars(observed_energy(run)), idle=sum(part.energy_j for part in run.idle) if run.idle else None
        ),
        predicted_energy_j=PhasesAndIdle(**vars(predicted), idle=idle_j) if predicted else None,
        idle_satellites=len(run.idle),
    )


def _boards_filled(log: RunLog, time_scale: float) -> float | None:
    """How many boards the busiest satellite's work fills, over the whole task or, planned frame by frame, in a slot."""
    plan = log.plan
    frame_of = [strip.frame for frame in log.frames for strip in frame]
    busy_s: defaultdict[tuple[int, int], float] = defaultdict(float)
    for n, job in log.compressions:
        if job.work and (delivered := log.delivered.get(job.strip)) and delivered.attempt == job.attempt:
            busy_s[n, frame_of[job.strip] if plan.per_frame else 0] += job.work.busy_s / plan.satellites[n].cores
    span_s = plan.slot_s / time_scale * (1 if plan.per_frame else len(plan.frames))
    return max(busy_s.values()) / span_s if busy_s else None


def _clock_over_plan(log: RunLog) -> float | None:
    """How much sooner the work was done than at the planned clocks, which a board may not have."""
    works = [job.work for _, job in log.compressions if job.work and job.work.requested_hz > 0]
    busy_s = sum(work.busy_s for work in works)
    return sum(work.busy_s * work.applied_hz / work.requested_hz for work in works) / busy_s if busy_s else None


def papers_cost(plan: Plan) -> CostModel:
    """The paper's model of compression for this plan. A plan from a profile has none, so its scenario's is taken."""
    if plan.cost:  # Screening is no part of the paper's model.
        return plan.cost.model_copy(update={"kept": 1.0, "screening_cycles_per_bit": 0.0})
    settings = parse(CompressionSettings, plan.scenario.get("compression", {}), "the plan's [compression]")
    return CostModel(shape=settings.cost, epsilon=settings.epsilon, max_ratio=settings.max_ratio)


def _cycles_over_model(run: "Run") -> float | None:
    """The cycles taken over those of the paper's model. None where that model gives none, as for lossless coding."""
    cost, row_bits = papers_cost(run.plan), run.plan.camera.row_bits
    counted = [row for row in run.segments if row.cycles is not None]
    ratios, rows = np.array([row.planned_ratio for row in counted]), np.array([row.rows for row in counted])
    with np.errstate(over="ignore"):
        modelled = float(np.sum(cycles_per_bit(ratios, cost) * rows * row_bits))
    return sum(row.cycles or 0.0 for row in counted) / modelled if modelled else None
