"""A run in one typed record, which dumps to summary.json.

- `complete`: every image arrived and was verified. `partial`: the record stops before the run's end. `failure`: why the
  run gave up.
- `images_captured` are those that the source is known to have released. `images_delivered` are those of which nothing
  is missing, so they include what a screening step discarded. `missing` is planned less delivered.
- `planned_from` and `predicted_from` say what made the plan, and what made every prediction.
- `duration_s` runs to the last arrival. `latency_s` is over whole frames, from capture to the last byte on the ground.
- `latency_uncertainty_s` is half the quickest round trip to the source, which bounds the error of its clock's offset.
- `frames_over_latency_bound` counts a frame that never arrives once its time is up. It is null if no frame arrived or
  ran out of time.
- `energy_source` is the label of processing energy, and `labels` has those of all the numbers.
- `meters` has each meter's account, with the predictions of its energies. Only a metered profile predicts the total.
- `psnr_db.overall` comes from the squared error of all delivered pixels.
- `host` is what the bench saw of its own lateness. `recovery` is null if there was no fault.
- `warnings` are reasons to distrust the run, and `notices` are other remarks.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from hil.metering.energy import Account
from hil.output.wording import word
from hil.results import delivery
from hil.results.host import HostWatch
from hil.results.labels import Labels, TotalLabel, labels_of
from hil.results.mission import MissionFigures, Phases, Spread, mission_of, observed_energy, predicted_energy
from hil.results.recovery import Recovery
from hil.results.screening import Screening, screening_of
from hil.results.tasks import TaskRow
from hil.results.timeline import FlownTimeline, flown_timeline
from hil.results.warnings import warnings_of
from protocol.base.notices import Notice

if TYPE_CHECKING:
    from hil.results.run import Run

SUMMARY_VERSION = 1

CostSource = Literal["paper", "profile"]


@dataclass(frozen=True)
class MeterSummary:
    satellites: tuple[int, ...]
    name: str
    account: Account
    predicted_total_j: float | None
    predicted_above_idle_j: float | None

    def dump(self) -> dict[str, Any]:
        """The account's fields stand among the others. Its frames have a table of their own."""
        fields = vars(self) | vars(self.account)
        return {key: value for key, value in fields.items() if key not in ("account", "frames")}


@dataclass(frozen=True)
class Sizes:
    satellites: list[int]
    segments: int
    lossy_segments: int
    segments_off_ratio: int
    overall_ratio: float | None
    lossy_planned_bytes: float
    lossy_sent_bytes: float
    lossy_error_pct: float | None


@dataclass(frozen=True)
class Quality:
    overall: float | None
    median: float | None
    min: float | None
    floor: float | None
    segments_under_floor: int | None


@dataclass(frozen=True)
class Summary:
    """Times in `mission`, `tasks` and `timeline` are the mission's. The others are the time scale times as long,
    which makes them bench seconds unless hours were skipped."""

    complete: bool
    partial: bool
    simulated: bool
    failure: str | None
    mission: MissionFigures
    tasks: list[TaskRow]
    images_planned: int
    images_captured: int
    images_delivered: int
    segments_discarded: int
    missing: list[delivery.MissingImage]
    strategy: str
    planned_from: CostSource
    predicted_from: CostSource
    codec: str
    imagery: str
    synthetic: bool
    time_scale: float
    slot_s: float
    duration_s: float
    latency_s: Spread
    latency_uncertainty_s: float | None
    predicted_latency_s: Spread
    max_latency_s: float | None
    frames_over_latency_bound: int | None
    energy_source: TotalLabel
    energy_j: Phases
    processing_uncertainty_j: float | None
    predicted_energy_j: Phases | None
    meters: list[MeterSummary]
    compression: Sizes
    screening: Screening | None
    psnr_db: Quality
    host: HostWatch
    recovery: Recovery | None
    labels: Labels
    warnings: list[Notice]
    notices: list[str]
    timeline: FlownTimeline | None

    @property
    def is_window(self) -> bool:
        """Whether only a part of a mission was flown. The counts of images are then of those due in that part."""
        return self.timeline is not None and self.timeline.window is not None

    def dump(self) -> dict[str, Any]:
        """Each warning is there twice: in words, and as its code and fields."""
        return {
            "format": "smec-summary",
            "version": SUMMARY_VERSION,
            **asdict(replace(self, meters=[], warnings=[])),
            "meters": [meter.dump() for meter in self.meters],
            "warnings": [word(notice) for notice in self.warnings],
            "warning_codes": [{"code": notice.code, **notice.fields} for notice in self.warnings],
        }


def summarise(run: "Run") -> Summary:
    plan, log, header, labels = run.log.plan, run.log, run.header, labels_of(run)
    late, arrived = delivery.late_frames(log, run.frames), any(frame.latency_s is not None for frame in run.frames)
    mission, timeline = mission_of(run), flown_timeline(run)
    return Summary(
        complete=log.is_complete,
        partial=log.ended is None,
        simulated=header.simulated,
        failure=log.ended.failure if log.ended and run.missing else None,
        mission=mission,
        tasks=run.tasks,
        images_planned=sum(log.images_due),
        images_captured=sum(plan.frames[index].width for index in log.captured_frames),
        images_delivered=sum(log.images_due) - len(run.missing),
        segments_discarded=len(run.discarded),
        missing=run.missing,
        strategy=plan.strategy,
        planned_from="profile" if plan.is_calibrated else "paper",
        predicted_from="profile" if plan.profile else "paper",
        codec=plan.codec,
        imagery=header.images,
        synthetic=header.synthetic,
        time_scale=header.time_scale,
        slot_s=plan.slot_s,
        duration_s=log.end_s - log.begin_s,
        latency_s=Spread.of([frame.latency_s for frame in run.frames]),
        latency_uncertainty_s=log.clock_uncertainty_s,
        predicted_latency_s=Spread.of([frame.predicted_latency_s for frame in run.frames]),
        max_latency_s=plan.max_latency_s,
        frames_over_latency_bound=len(late) if plan.max_latency_s and (late or arrived) else None,
        energy_source=labels.energy_j.processing,
        energy_j=observed_energy(run),
        processing_uncertainty_j=_processing_uncertainty(run),
        predicted_energy_j=predicted_energy(run),
        meters=[
            MeterSummary(
                satellites=host.satellites,
                name=host.meter.name,
                account=host.account,
                predicted_total_j=None if plan.timeline else run.prediction.meter_total_j(host.satellites),
                predicted_above_idle_j=None if log.window else run.prediction.processing_j(host.satellites),
            )
            for host in run.meters
        ],
        compression=_sizes(run),
        screening=screening_of(run),
        psnr_db=_quality(run),
        host=run.host,
        recovery=run.recovery,
        labels=labels,
        warnings=list(warnings_of(run, mission, timeline)),
        notices=list(header.notices),
        timeline=timeline,
    )


def _processing_uncertainty(run: "Run") -> float | None:
    parts_j = [host.account.above_idle_uncertainty_j for host in run.meters]
    return math.hypot(*filter(None, parts_j)) if parts_j and None not in parts_j else None


def _is_off_ratio(row: delivery.SegmentRow) -> bool:
    """A planned ratio of 1 asks for lossless coding, at whatever ratio that gives."""
    return row.note is not None and not (row.mode == "lossless" and row.planned_ratio == 1 <= row.achieved_ratio)


def _sizes(run: "Run") -> Sizes:
    lossy = [row for row in run.segments if row.mode == "lossy"]
    planned_bytes, sent_bytes = sum(r.raw_bytes / r.planned_ratio for r in lossy), sum(r.sent_bytes for r in lossy)
    all_sent_bytes = sum(row.sent_bytes for row in run.segments)
    return Sizes(
        satellites=[row.satellite for row in run.satellites if row.segments],
        segments=len(run.segments),
        lossy_segments=len(lossy),
        segments_off_ratio=sum(map(_is_off_ratio, run.segments)),
        overall_ratio=sum(row.raw_bytes for row in run.segments) / all_sent_bytes if all_sent_bytes else None,
        lossy_planned_bytes=planned_bytes,
        lossy_sent_bytes=sent_bytes,
        lossy_error_pct=100 * (sent_bytes / planned_bytes - 1) if lossy else None,
    )


def _quality(run: "Run") -> Quality:
    values_db = [row.psnr_db for row in run.segments if row.psnr_db is not None]
    floor_db = run.header.min_psnr_db
    return Quality(
        overall=delivery.overall_psnr_db(run.segments),
        median=float(np.median(values_db)) if values_db else None,
        min=min(values_db, default=None),
        floor=floor_db,
        segments_under_floor=None if floor_db is None else sum(value < floor_db for value in values_db),
    )
