"""Decides, during a run, what to confirm, redo and re-plan, and when to give up. No I/O.

Links make good their own losses. What they cannot is a strip that was inside a satellite when it died. So after
any trouble the ground audits the ring, and sends again what is lost. Every decision follows from the present state,
so a lost command only delays it.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ground.station.auditor import Auditor
from ground.station.health import Health
from ground.station.journal import Event
from ground.station.ledger import DeliveryLedger
from ground.station.replanner import Replan, Replanner
from protocol.messages.control import Assign, Assignment, AuditReply, Confirm, Order, Status
from protocol.messages.hardware import Work
from protocol.messages.skips import Skip
from protocol.plan import Plan
from protocol.plan.orders import Situation
from protocol.plan.states import SatelliteState

PATIENCE_S = 12.0  # How long a run that is making no progress is given to recover.
LONGEST_JOB_S = 600.0
STALL_S = 3.0
CONFIRM_S = 0.5
REJOIN_S = 2.0
MAX_ATTEMPTS = 20


class Send(NamedTuple):
    satellite: int
    order: Order


class Rejoin(NamedTuple):
    """This agent answers but is not flying the plan: load it if need be, and start it."""

    satellite: int


class Pace(NamedTuple):
    """The latest skip of time, the seconds between pings if they are to be rare, and whether to ping at once."""

    skip: Skip | None = None
    calm_s: float = 0.0
    wants_statuses: bool = False


Action = Send | Rejoin | Replan | Situation  # The last two ask for a new plan.


class Supervisor(ABC):
    """Times are bench seconds from the start of the run. `wait_until_s` is when the last planned outage ends.

    A satellite that starts is told the `omitted_frames`, and its entry in `states` if it has one.
    """

    def __init__(self, plan: Plan, run: str, now: float, wait_until_s: float = 0.0) -> None:
        self.plan = plan
        self.health, self.ledger = Health(plan, run, now), DeliveryLedger(plan)
        self.events: list[Event] = []
        self.failure: str | None = None
        self.states: dict[int, SatelliteState] = {}
        self.omitted_frames: tuple[int, ...] = ()
        self._spent_j: defaultdict[int, float] = defaultdict(float)  # On compression.
        self._auditor = Auditor(self.ledger)
        self._outbox: list[Send] = []
        self._mishaps = 0  # Signs that a strip may have been lost.
        self._frames_released = dict.fromkeys(plan.sources, 0)
        self._rejoin_s: dict[int, float] = {}
        self._confirm_s = -math.inf
        self._progress_s = self._working_s = max(now, 0.0)
        self._wait_until_s = wait_until_s
        delay_s = max([*(link.delay_s for link in plan.links), *(frame.downlink_delay_s for frame in plan.frames)])
        self._patience_s = PATIENCE_S + 2 * delay_s

    @property
    def finished(self) -> bool:
        return not self.ledger.open or self.failure is not None

    def run_s(self, now: float) -> float:
        """The run's own time, which includes what was skipped."""
        return now

    def take_pace(self) -> Pace:
        return Pace()

    def count_work(self, satellite: int, work: Work) -> None:
        """Counts a job's modelled energy against the satellite's energy budget."""
        self._spent_j[satellite] += work.modelled_j(self.plan.satellites[satellite])

    def hear(self, satellite: int, status: Status, now: float) -> None:
        before, activity = self.health.statuses.get(satellite), status.activity
        events = list(self.health.hear(satellite, status, now))
        self.events += events
        if status.state != "running":
            return
        if before and progress_of(before) != progress_of(status):
            self._progress_s = max(self._progress_s, now)
        if activity.running_jobs:
            self._working_s = now
        has_restarted = before is not None and before.incarnation != status.incarnation
        if has_restarted or activity.dropped > (before.activity.dropped if before else 0):
            self._mishaps += 1
        if satellite in self._frames_released:
            if any(event.what == "rejoined" for event in events):
                due = range(self._frames_released[satellite], activity.next_frame)
                self.ledger.doubt(frame for frame in due if self.ledger.sources[frame] == satellite)
            self._frames_released[satellite] = activity.next_frame
        self._hear_running(satellite, status, before, now)

    def arrived(self, strip: int, now: float) -> bool:
        self._progress_s = max(self._progress_s, now)
        return self.ledger.arrived(strip)

    def checked(self, strip: int, sound: bool, now: float) -> bool:
        self._progress_s = max(self._progress_s, now)
        if not sound:
            self._mishaps += 1
        return self.ledger.checked(strip, sound)

    def audited(self, satellite: int, reply: AuditReply, now: float) -> None:
        if lost := self._write_off_uncaptured(self._auditor.hear(satellite, reply, now), now):
            self._redo(lost, now)

    def _write_off_uncaptured(self, lost: list[int], now: float) -> list[int]:
        """Abandons the frames that were due while their source was down, and returns the other `lost` strips.

        The source could still read those frames' tiles, but a real camera could not take them again.
        """
        ledger = self.ledger
        if frames := sorted({ledger.strips[strip].frame for strip in lost} & ledger.unseen_frames):
            for strip in ledger.open.intersection(strip.id for frame in frames for strip in ledger.frames[frame]):
                ledger.abandon(strip, "the source was down")
            text = f"the source was down, and {len(frames)} of frames {frames[0]} to {frames[-1]} were not captured"
            self.events.append(Event(time_s=now, what="uncaptured", text=text, frames=tuple(frames)))
        return [strip for strip in lost if strip in ledger.open]

    def advance(self, now: float) -> Iterator[Action]:
        health = self.health
        self.events += health.judge(now)
        for satellite in health.answering - health.flying:
            if satellite in health.statuses and now >= self._rejoin_s.get(satellite, -math.inf):
                self._rejoin_s[satellite] = now + REJOIN_S
                yield Rejoin(satellite)
        if request := self._direct(now):
            yield request
        outbox, self._outbox = self._outbox, []
        yield from outbox
        self._consider_giving_up(now)

    def _confirm(self, satellites: Iterable[int], now: float) -> None:
        if self.ledger.unconfirmed and now >= self._confirm_s + CONFIRM_S:
            order = Confirm(strips=tuple(self.ledger.unconfirmed))
            self._outbox += [Send(satellite, order) for satellite in satellites]
            self.ledger.unconfirmed, self._confirm_s = [], now

    def _audit(self, now: float, detail: bool = False) -> None:
        health = self.health
        # A satellite that is alive but out of touch may hold anything.
        all_known = len(health.answering | health.dead) == len(self.plan.satellites)
        if all_known and self._auditor.is_due(now):
            audit = self._auditor.begin(health.flying, now, detail)
            self._outbox += [Send(satellite, audit) for satellite in sorted(health.flying)]

    def _try_again(self, strip: int) -> bool:
        """Counts another attempt, or abandons the strip if it has had them all."""
        self.ledger.attempts[strip] += 1
        if self.ledger.attempts[strip] > MAX_ATTEMPTS:
            self.ledger.abandon(strip, f"{MAX_ATTEMPTS} attempts failed")
        return strip in self.ledger.open

    @property
    def _active_s(self) -> float:
        """When the ring last made progress, or was at a job that may yet end."""
        return max(self._progress_s, min(self._working_s, self._progress_s + LONGEST_JOB_S))

    def _loss_of(self, satellite: int, role: str) -> str:
        status = self.health.statuses.get(satellite)
        reason = f" ({status.reason})" if status and status.reason else ""
        return f"satellite {satellite}, {role}, is lost{reason}"

    @abstractmethod
    def replanned(self, request: Any, answer: Any, now: float, /) -> None:
        """Takes the answer to a request for a new plan that `advance` gave. It is None if no plan could be made."""

    @abstractmethod
    def _hear_running(self, satellite: int, status: Status, before: Status | None, now: float) -> None: ...

    @abstractmethod
    def _direct(self, now: float) -> Replan | Situation | None:
        """Confirms, audits and gives orders. Returns a request for a new plan, if one is needed."""

    @abstractmethod
    def _redo(self, strips: list[int], now: float) -> None:
        """Two audits in a row have missed these strips."""

    @abstractmethod
    def _consider_giving_up(self, now: float) -> None: ...


class TaskSupervisor(Supervisor):
    """For a task of seconds, which has one source, and a downlink at every moment."""

    def __init__(self, plan: Plan, run: str, now: float, wait_until_s: float = 0.0) -> None:
        super().__init__(plan, run, now, wait_until_s)
        self._replanner = Replanner(plan, self.ledger, self.health)

    def _hear_running(self, satellite: int, status: Status, before: Status | None, now: float) -> None:
        if satellite == self.plan.source:
            self._replanner.source_runs(status.incarnation)

    def replanned(self, request: Replan, plan: Plan | None, now: float) -> None:
        jobs = self._replanner.new_jobs(request, plan)
        self.ledger.jobs.update(jobs)
        assignments = tuple(Assignment(strip=strip, attempt=0, job=job) for strip, job in jobs.items())
        self._outbox.append(Send(self.plan.source, Assign(assignments=assignments)))
        workers = sorted({job.satellite for job in jobs.values() if job})
        text = f"frames from {request.first_frame} on were re-planned; satellites {workers} compress"
        self.events.append(Event(time_s=now, what="replanned", text=text))

    def _direct(self, now: float) -> Replan | None:
        health, source = self.health, self.plan.source
        if health.dead or health.down_links != self.plan.down_links:
            self._mishaps += 1
        if source not in health.flying:
            return None
        self._confirm([source], now)
        if self._mishaps or now >= self._progress_s + STALL_S:
            self._audit(now)
        return self._replanner.request(now)

    def _obstacle(self, now: float) -> str | None:
        source, destination = self.plan.source, self.plan.frame_at(now).destination
        for satellite, role in ((source, "the source"), (destination, "the only one with a downlink")):
            if satellite not in self.health.flying:
                return self._loss_of(satellite, role)
        if destination not in self.health.reachable_from(source):
            return f"the ring is split between the source ({source}) and the downlink ({destination})"
        return None

    def _redo(self, strips: list[int], now: float) -> None:
        if self._obstacle(now):
            return
        ledger, survivors, assignments = self.ledger, self._replanner.survivors(), []
        for strip in filter(self._try_again, strips):
            job = ledger.jobs[strip] = survivors.take_over(ledger.strips[strip], ledger.job(strip))
            assignments.append(Assignment(strip=strip, attempt=ledger.attempts[strip], job=job))
        if assignments:
            self._progress_s = max(self._progress_s, now)
            self._outbox.append(Send(self.plan.source, Assign(assignments=tuple(assignments))))
            self.events.append(Event(time_s=now, what="redo", text=f"{len(assignments)} lost strips are sent again"))

    def _consider_giving_up(self, now: float) -> None:
        if self.ledger.being_checked or not self.ledger.open:
            return
        active_s = self._active_s
        if self.plan.source not in self.health.dead:
            last_capture_s = (len(self.plan.frames) - 1) * self.plan.slot_s
            active_s = max(active_s, last_capture_s, self._wait_until_s)
        if now > active_s + self._patience_s:
            self.failure = self._obstacle(now) or f"nothing got through for {self._patience_s:.0f} s"


def progress_of(status: Status) -> tuple[int, int]:
    return status.activity.finished_jobs, sum(link.acknowledged_bytes for link in status.activity.links)
