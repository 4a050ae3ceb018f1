"""Decides when the rest of the task needs a new plan, and finds new jobs for strips that are already cut. No I/O.

A new plan keeps the latency bound if the survivors can. Plans that leave no choice of workers (`direct` and `local`),
and those of a plug-in, are not solved again: the survivors share the orphaned work in proportion to their clocks. A
`relay_only` satellite never gets any. A link that only becomes slower causes no new plan.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from ground.station.health import Health
from ground.station.ledger import DeliveryLedger
from protocol.plan import Plan
from protocol.plan.segmentation import Job, Strip, job_for

SETTLE_S = 0.6  # A dead satellite's two links fail a moment apart; one new plan serves both.


class Replan(NamedTuple):
    """Plan the frames from `first_frame` on without these links."""

    first_frame: int
    down_links: frozenset[int]


class Replanner:
    """Asks for one plan at a time."""

    def __init__(self, plan: Plan, ledger: DeliveryLedger, health: Health) -> None:
        self._plan, self._ledger, self._health = plan, ledger, health
        self._planned_for = self._seen = (plan.down_links, "")
        self._changed_s = -math.inf
        self._first_incarnation: str | None = None
        self._is_waiting = False

    def source_runs(self, incarnation: str) -> None:
        self._first_incarnation = self._first_incarnation or incarnation

    def request(self, now: float) -> Replan | None:
        status = self._health.statuses[self._plan.source]
        # A source that restarts has forgotten its new jobs.
        restart = "" if status.incarnation == self._first_incarnation else status.incarnation
        state = (self._health.down_links, restart)
        if state != self._seen:
            self._seen, self._changed_s = state, now
        if state == self._planned_for or self._is_waiting or now < self._changed_s + SETTLE_S:
            return None
        self._planned_for = state
        self._is_waiting = any(self._ledger.frames[status.activity.next_frame :])
        return Replan(status.activity.next_frame, self._health.down_links) if self._is_waiting else None

    def new_jobs(self, request: Replan, plan: Plan | None) -> dict[int, Job | None]:
        """`plan` begins at the request's first frame. With None, the survivors simply share the orphaned work."""
        self._is_waiting = False
        frames = self._ledger.frames[request.first_frame :]
        strips = [strip for frame in frames for strip in frame]
        if request.down_links == self._plan.down_links:
            return {strip.id: job_for(strip.share) for strip in strips}
        if plan:
            return follow(frames, plan)
        survivors = self.survivors()
        return {strip.id: survivors.take_over(strip, job_for(strip.share)) for strip in strips}

    def survivors(self) -> "Survivors":
        jobs = [job_for(share) for frame in self._plan.frames for share in frame.segments]
        reachable = self._health.reachable_from(self._plan.source) - self._health.dead
        return Survivors(self._plan, [*jobs, *self._ledger.jobs.values()], reachable)


def follow(frames: Sequence[Sequence[Strip]], plan: Plan) -> dict[int, Job | None]:
    """Jobs for these frames' strips that come as near to the plan's shares as whole strips can."""
    owed: defaultdict[int | None, float] = defaultdict(float)
    jobs: dict[int, Job | None] = {}
    for strips, frame in zip(frames, plan.frames, strict=False):
        options: dict[int | None, Job | None] = {None: None} if frame.direct_bits else {}
        owed[None] += frame.direct_bits
        for share in frame.segments:
            options[share.satellite] = job_for(share)
            owed[share.satellite] += share.bits
        for strip in strips:
            chosen = max(options, key=owed.__getitem__)
            owed[chosen] -= strip.rows * plan.camera.row_bits
            jobs[strip.id] = options[chosen]
    return jobs


class Survivors:
    """Deals lost work to the satellites that can still be reached, in proportion to their clocks.

    If none of those that had work is left, the nearest that may compress takes it all. With none, strips go down raw.
    """

    def __init__(self, plan: Plan, jobs: Iterable[Job | None], reachable: Collection[int]) -> None:
        self._reachable = reachable
        self._clocks_hz = {job.satellite: job.frequency_hz for job in jobs if job and job.satellite in reachable}
        able = [n for n in sorted(reachable) if not plan.satellites[n].relay_only]
        if able and not self._clocks_hz:
            nearest = min(able, key=lambda n: len(plan.topology.route(plan.source, n) or ()))
            self._clocks_hz = {nearest: plan.satellites[nearest].max_frequency_hz}
        self._rows = dict.fromkeys(self._clocks_hz, 0)

    def take_over(self, strip: Strip, job: Job | None) -> Job | None:
        """The strip's job if its satellite survives, or else the same ratio on the least loaded survivor."""
        if job is None or job.satellite in self._reachable:
            return job
        if not self._rows:
            return None
        satellite = min(self._rows, key=lambda n: (self._rows[n] + strip.rows) / self._clocks_hz[n])
        self._rows[satellite] += strip.rows
        return job.model_copy(update={"satellite": satellite, "frequency_hz": self._clocks_hz[satellite]})
