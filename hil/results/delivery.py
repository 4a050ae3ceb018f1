"""What reached the ground: each segment, each frame's latency, and each image that is missing.

A segment's `mode` is `lossy` (coded to its ratio), `lossless`, `sliver` (lossy, and off its ratio), `plug-in` or
`direct` (sent raw; its satellite is the source). Its `psnr_db` is empty where the pixels are exact, and in a
simulation, which has none. If a satellite died before it reported on a strip, the times are empty, and `mode` is
`lossy` or `exact` by the pixels alone.

A frame's latency runs from its capture to its last byte on the ground, without decoding. A frame that was due while the
source was down is not captured, unless a strip of it turns up.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from ground.station.journal import Compressed, Delivered
from hil.results.log import RunLog
from protocol.plan.segmentation import Strip

RAW_MODE = "direct"


@dataclass(frozen=True)
class SegmentRow:
    """A delivered strip. One that went down raw has the source as its satellite, and `mode` "direct".

    Times are the run's: the mission's seconds times the time scale. `psnr_db` is None where the pixels are exact.
    The fields from `queued_s` to `screening_cycles` are None for a raw strip, and where the satellite died before it
    had reported.
    """

    frame: int
    satellite: int
    raw_bytes: float
    sent_bytes: float
    planned_ratio: float
    achieved_ratio: float
    psnr_db: float | None
    mode: str
    image: int
    first_row: int
    rows: int
    attempt: int
    captured_s: float
    delivered_s: float
    queued_s: float | None = None
    started_s: float | None = None
    finished_s: float | None = None
    core: int | None = None
    requested_hz: float | None = None
    applied_hz: float | None = None
    cpu_s: float | None = None
    cycles: float | None = None
    note: str | None = None
    screening_cycles: float | None = None  # These are no part of `cycles`.
    down_from: int | None = None  # The satellite that sent it to the ground.

    @property
    def is_raw(self) -> bool:
        """Whether the strip went down as it was captured, without passing through a worker."""
        return self.mode == RAW_MODE


@dataclass(frozen=True)
class FrameRow:
    """Only a frame that is whole has a latency. `host_delay_s` is the part of it that the emulation added."""

    frame: int
    images: int
    images_delivered: int
    captured_s: float | None
    latency_s: float | None
    predicted_latency_s: float | None
    host_delay_s: float | None
    mission_latency_s: float | None
    predicted_mission_latency_s: float | None
    task: int
    mission_captured_s: float | None


@dataclass(frozen=True)
class MissingImage:
    """`reason` is the `cause`, after "not captured: " for an image that was never taken."""

    frame: int
    image: int
    rows_missing: int
    reason: str
    captured: bool
    cause: str


def segment_rows(log: RunLog, discarded: bool = False) -> list[SegmentRow]:
    """A row for each strip that arrived or, with `discarded`, for each that a screening step discarded."""
    jobs = {(job.strip, job.attempt): job for _, job in log.compressions}
    return [
        _segment(log, strip, delivered, jobs.get((strip.id, delivered.attempt)))
        for frame in log.frames
        for strip in frame
        if (delivered := log.delivered.get(strip.id)) and delivered.discarded == discarded
    ]


def _segment(log: RunLog, strip: Strip, delivered: Delivered, done: Compressed | None) -> SegmentRow:
    bits, job, work = strip.rows * log.plan.camera.row_bits, delivered.job, done.work if done else None
    raw_bytes = bits / 8 if bits % 8 else bits // 8
    sent_bytes = delivered.size if job else raw_bytes
    screening_cycles = done.screening_cycles if done else None
    unreported = "lossy" if delivered.psnr_db is not None else "exact"
    return SegmentRow(
        frame=strip.frame,
        satellite=job.satellite if job else log.plan.source_of(strip.frame),
        raw_bytes=raw_bytes,
        sent_bytes=sent_bytes,
        planned_ratio=job.ratio if job else 1.0,
        achieved_ratio=raw_bytes / sent_bytes,
        psnr_db=delivered.psnr_db,
        mode=RAW_MODE if job is None else done.mode if done else unreported,
        image=strip.image,
        first_row=strip.first_row,
        rows=strip.rows,
        attempt=delivered.attempt,
        captured_s=log.captures_s[strip.frame],
        delivered_s=delivered.arrived_s,
        queued_s=done.arrived_s if done else None,
        started_s=done.started_s if done else None,
        finished_s=done.finished_s if done else None,
        core=done.core if done else None,
        requested_hz=work.requested_hz if work else None,
        applied_hz=work.applied_hz if work else None,
        cpu_s=work.cpu_s if work else None,
        cycles=work.cycles - (screening_cycles or 0.0) if work and work.cycles is not None else None,
        screening_cycles=screening_cycles,
        note=done.note if done else None,
        down_from=delivered.through,
    )


def frame_rows(
    log: RunLog, predicted_s: Sequence[float | None], punctual_s: Sequence[float | None], time_scale: float
) -> list[FrameRow]:
    """`punctual_s` is each frame's latency on a host that is never late."""
    rows = []
    for index, strips in enumerate(log.frames):
        arrivals = [log.delivered[strip.id] for strip in strips if strip.id in log.delivered]
        broken = {strip.image for strip in strips if strip.id not in log.delivered}
        captured_s, width, expected_s = log.captures_s[index], log.plan.frames[index].width, predicted_s[index]
        latency_s = host_delay_s = None
        if log.window and broken:  # A window's latencies are set against those of the same frames.
            expected_s = None
        if arrivals and not broken:
            latency_s = max(entry.arrived_s for entry in arrivals) - captured_s
            host_delay_s = max(latency_s - (punctual_s[index] or 0.0), 0.0)
        rows.append(
            FrameRow(
                frame=index,
                images=width,
                images_delivered=width - len(broken),
                captured_s=captured_s if index in log.captured_frames else None,
                latency_s=latency_s,
                predicted_latency_s=expected_s,
                host_delay_s=host_delay_s,
                mission_latency_s=latency_s and latency_s / time_scale,
                predicted_mission_latency_s=expected_s and expected_s / time_scale,
                task=log.plan.frames[index].task,
                mission_captured_s=captured_s / time_scale if index in log.captured_frames else None,
            )
        )
    return rows


def late_frames(log: RunLog, frames: Sequence[FrameRow]) -> list[int]:
    """The frames that broke the latency bound. One that never became whole has broken it once its time is up."""
    bound_s = log.plan.max_latency_s or math.inf

    def waited_s(row: FrameRow) -> float:
        if row.images_delivered == row.images or row.captured_s is None:
            return row.latency_s or 0.0
        is_given_up = any(strip.id in log.abandoned for strip in log.frames[row.frame])
        return math.inf if is_given_up else log.end_s - row.captured_s

    return [row.frame for row in frames if waited_s(row) > bound_s]


def missing_images(log: RunLog) -> list[MissingImage]:
    otherwise = (log.ended.failure if log.ended else None) or "the record of the run is cut short"
    lost: defaultdict[tuple[int, int], list[Strip]] = defaultdict(list)
    for strip in log.lost:
        lost[strip.frame, strip.image].append(strip)
    missing = []
    for (index, image), strips in sorted(lost.items()):
        captured, cause = index in log.captured_frames, log.abandoned.get(strips[0].id, otherwise)
        reason = cause if captured else f"not captured: {cause}"
        missing.append(MissingImage(index, image, sum(strip.rows for strip in strips), reason, captured, cause))
    return missing


def overall_psnr_db(segments: list[SegmentRow]) -> float | None:
    """The PSNR of the mean squared error of all these pixels, the exact ones included. None if all are exact."""
    error = sum(row.rows * 10 ** (-row.psnr_db / 10) for row in segments if row.psnr_db is not None)
    return -10 * math.log10(error / sum(row.rows for row in segments)) if error else None
