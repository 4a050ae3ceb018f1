"""The bench watches itself: how much of a run's latency came from a host that was late, and not from the plan.

Latency is distorted when the host's share is over 10 %. Metered energy is distorted when the latency is, or when that
satellite's workers were starved: their jobs took over 1.5 times their own work, beyond 2 ms each.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

from ground.prediction.latency import Queues, StripWork
from hil.output.format_numbers import round_up
from hil.results.delivery import FrameRow
from hil.results.folder import Header
from hil.results.log import RunLog
from protocol.plan import Share
from protocol.plan.segmentation import Strip

TARGET_LAG = 0.05  # The share of a frame's latency that may be the host's and not the plan's.
OVERLOADED_SHARE = 0.1
NEGLIGIBLE_DELAY_S = 0.002  # A delay within this much is timer slack, at any time scale.
STARVED_SLOWDOWN = 1.5


@dataclass(frozen=True)
class HostWatch:
    """`share_of_latency` is the part of the latency that the host's lateness added. It is None for a simulated run, and
    where an agent was frozen on purpose, which cannot be told from a late host.

    A satellite is starved if its jobs took much longer than their own work; `worker_slowdown` is the worst such factor.
    """

    share_of_latency: float | None = None
    suggested_time_scale: float | None = None
    starved_satellites: tuple[int, ...] = ()
    worker_slowdown: float | None = None
    distorts: tuple[Literal["latency", "energy"], ...] = ()


def punctual_latency_s(log: RunLog, header: Header) -> list[float | None]:
    """Each frame's latency on a host that is never late.

    The run's own busy times and sizes are replayed through the plan's queues. That knows nothing of faults or of
    itineraries, so a disturbed run and a mission of hours fall back on the agents' reckoning, in which a chunk may
    inherit the delay of one ahead of it.
    """
    plan = log.plan
    jobs = {job.strip: job.work for _, job in log.compressions if job.work}
    is_reported = all(strip.id in jobs for frame in log.frames for strip in frame if strip.share)
    is_disturbed = header.faults or log.events or any(link.resent_chunks for _, link in log.link_counters())
    if log.is_complete and is_reported and not (is_disturbed or header.simulated or plan.timeline):

        def as_it_was(strip: Strip, share: Share, busy_cores: int) -> StripWork:
            return StripWork(jobs[strip.id].busy_s * plan.hold_factor, 8 * log.delivered[strip.id].size)

        return Queues(plan, as_it_was).run(log.frames)
    ideal_s = (
        [log.delivered[strip.id].ideal_s for strip in frame if strip.id in log.delivered] for frame in log.frames
    )
    return [max(times_s) - plan.capture_s(index) if times_s else None for index, times_s in enumerate(ideal_s)]


def watch(log: RunLog, header: Header, frames: Sequence[FrameRow], metered: Collection[int]) -> HostWatch:
    """A late host changes what the meters of the `metered` satellites read. Energy from cycles is not affected."""
    if header.simulated or any(fault.kind == "freeze" for fault in header.faults):
        return HostWatch()
    latency_s = sum(frame.latency_s or 0 for frame in frames)
    share = sum(frame.host_delay_s or 0 for frame in frames) / latency_s if latency_s else None
    scale = None if share is None else _sustained_scale(log, header, frames, share)
    slowdowns = _slowdowns(log)
    starved = tuple(sorted(n for n, factor in slowdowns.items() if factor > STARVED_SLOWDOWN))
    distorts: list[Literal["latency", "energy"]] = ["latency"] if scale else []
    if (scale and metered) or any(n in metered for n in starved):
        distorts.append("energy")
    return HostWatch(share, scale, starved, max(slowdowns.values(), default=None), tuple(distorts))


def _sustained_scale(log: RunLog, header: Header, frames: Sequence[FrameRow], share: float) -> float | None:
    """A time scale at which the host's delay would be small even in the worst frame. None if the host kept up."""
    if share <= OVERLOADED_SHARE or max(frame.host_delay_s or 0 for frame in frames) <= NEGLIGIBLE_DELAY_S:
        return None
    # A host that falls behind for good needs at least the time that it really took. Past that, the delay stays
    # and the plan's own latency grows with the scale.
    slot_s = log.plan.slot_s
    ideal_end_s = max(log.plan.capture_s(f.frame) + (f.latency_s or 0) - (f.host_delay_s or 0) for f in frames)
    behind = log.end_s / max(ideal_end_s, slot_s)
    return round_up(header.time_scale * max(2 * behind, min(share / TARGET_LAG, 4)))


def _slowdowns(log: RunLog) -> dict[int, float]:
    """By satellite, the time that its jobs took over the time that they should have taken, timer slack apart.

    A late job may hide in the time for which its result is held. A real board's meter still sees what delayed it.
    """
    due_s: defaultdict[int, float] = defaultdict(float)
    late_s: defaultdict[int, float] = defaultdict(float)
    for n, job in log.compressions:
        if work := job.work:
            needed_s, took_s = work.busy_s * log.plan.hold_factor, job.finished_s - job.started_s
            if work.wall_s is not None and log.clock_control(n) == "hardware":
                needed_s, took_s = work.busy_s, work.wall_s
            due_s[n] += needed_s
            late_s[n] += max(took_s - needed_s - NEGLIGIBLE_DELAY_S, 0.0)
    return {n: 1 + late_s[n] / seconds for n, seconds in due_s.items() if seconds}
