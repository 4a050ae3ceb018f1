"""Flies one plan: loads the ring, starts it at a common time, receives, supervises, and stops it again."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ground.station import journal
from ground.station.downlink import DownlinkReceiver
from ground.station.journal import Event
from ground.station.mission_log import MissionLog
from ground.station.mission_supervisor import Course, MissionSupervisor
from ground.station.replanner import Replan
from ground.station.staging import own_tiles
from ground.station.supervisor import Rejoin, Send, Supervisor, TaskSupervisor
from ground.station.time_sync import ClockMap
from ground.station.uplink import Pending, Uplink
from ground.station.verifier import OnImage, OnStrip, Verifier
from protocol.base.errors import SmecError
from protocol.base.plugins import PluginError
from protocol.messages import control
from protocol.messages.control import AuditReply, Conditions, JobDone, LogEntry, Sampled, Status
from protocol.messages.traffic import GROUND
from protocol.plan import Plan
from protocol.plan.orders import Orders, Situation
from protocol.plan.parts import parts_of
from protocol.plan.tiles import TileStore

LINK_UP_S = 15.0
LEAD_S = 0.05  # Between the start command and the start, with as much again for every ten satellites.
SUPERVISE_S = 0.05
COUNTERS_S = 2.0
CALM_COUNTERS = 30  # While pings are rare, counters are kept of one status in so many.
STOP_S = 3.0
SETTLE_S = 1.0  # Loading warms the workers and changes the clock, and meters are slow to forget it.


@dataclass(frozen=True)
class Hooks:
    """How a bench follows a run. `tick` is given the bench's time since the start.

    `replan` and `replan_mission` run on their own thread.
    """

    record: Callable[[journal.Entry], None]
    tick: Callable[[float, Supervisor], None] = lambda *_: None
    replan: Callable[[Replan], Plan | None] = lambda _: None
    wants_image: Callable[[int, int], bool] = lambda *_: False
    on_image: OnImage = lambda *_: None
    outages_end_s: float = 0.0  # The run is not given up while a planned outage lasts.
    replan_mission: Callable[[Situation], Orders | None] = lambda _: None
    course: Course = field(default_factory=Course)
    on_strip: OnStrip = lambda *_: None


class Station:
    """`plan` is in bench seconds, and every source already holds its own of `tiles`."""

    def __init__(
        self, uplink: Uplink, plan: Plan, store: TileStore, tiles: Sequence[str], conditions: Conditions, hooks: Hooks
    ) -> None:
        uplink.new_run()
        self._uplink, self._plan, self._tiles, self._conditions, self._hooks = uplink, plan, tiles, conditions, hooks
        self._now, ports = uplink.now, uplink.ports
        self._everyone = range(len(plan.satellites))
        self._parts = parts_of(plan)
        self._verifier = Verifier(
            plan, store, tiles, hooks.wants_image, hooks.on_image, ports.open_verifying(), ports.inspect, hooks.on_strip
        )
        self._downlink = DownlinkReceiver(uplink, plan)
        self._supervisor: Supervisor | None = None
        self._mission_log = MissionLog(hooks.record)
        self._through: dict[int, int] = {}
        self._ended: journal.Ended | None = None
        self._plugin_failure: str | None = None  # It ends the run: no other satellite would fare better.
        self._start_s = math.inf
        self._supervise_s = -math.inf
        self._clocks: dict[tuple[int, str], journal.AgentClock] = {}
        self._counted_s: dict[int, float] = {}
        self._redirects: dict[int, Pending] = {}
        self._last: dict[int, Status] = {}
        self._replanning: tuple[Callable[[Any, float], None], Future[Any]] | None = None

    def fly(self, idle_s: float = 0.0, linger_s: float = 0.0) -> journal.Ended:
        """The ring idles for `idle_s` before the run and after it, as a baseline for meters, and stays at least
        `linger_s` for their last word.

        Whatever ends the run, the agents are told to stop, and so to restore their clocks. `Ended` is the journal's
        last entry, so a journal that has it has every counter too.
        """
        uplink = self._uplink
        uplink.on_status, uplink.on_reply, uplink.on_moved = self._on_status, self._on_reply, self._on_moved
        has_lingered = False
        try:
            supervisor = self._launch(idle_s)
            while not (supervisor.finished or self._plugin_failure):
                self._turn(uplink.calm_s or SUPERVISE_S)
            ended = self._conclude(supervisor)
            with uplink.uninterrupted():
                self._pass_time(linger_s)
            has_lingered = True
            self._pass_time(0.0 if ended.failure else idle_s)
            return ended
        except (KeyboardInterrupt, Exception) as error:
            if not has_lingered:
                self._ended = None  # If the run had ended, the meters' last readings are missing.
            if self._supervisor:
                was_user = isinstance(error, KeyboardInterrupt)
                self._conclude(self._supervisor, journal.INTERRUPTED if was_user else f"the ground failed: {error}")
            raise
        finally:
            with uplink.uninterrupted():
                self._land()
            if self._ended:
                self._hooks.record(self._ended)

    def _conclude(self, supervisor: Supervisor, failure: str | None = None) -> journal.Ended:
        self._supervisor = None
        self._take_verdicts(supervisor, wait=True)
        self._record_events(supervisor)
        self._ended = journal.Ended(
            time_s=self._now() - self._start_s,
            failure=(failure or self._plugin_failure or supervisor.failure) if supervisor.ledger.open else None,
            abandoned=tuple(supervisor.ledger.abandoned.items()),
            duplicates=self._downlink.reassembly.duplicates,
            outside=tuple(sorted(supervisor.ledger.outside)),
        )
        return self._ended

    def _launch(self, idle_s: float) -> Supervisor:
        uplink = self._uplink
        uplink.ask({satellite: self._load(satellite) for satellite in self._everyone})
        self._downlink.acknowledge(0, self._now())
        uplink.ask(dict.fromkeys(self._everyone, control.Connect()))
        self._await_links()
        uplink.synchronise(self._everyone)
        self._pass_time(min(idle_s / 2, SETTLE_S))
        idle_from_s = self._now()
        self._pass_time(idle_s)
        self._start_s = self._now() + LEAD_S * (1 + len(self._everyone) / 10)
        unix_s = uplink.ports.clock.unix_now() + self._start_s - self._now()
        self._hooks.record(
            journal.Started(ground_s=self._start_s, unix_s=unix_s, idle_from_s=idle_from_s - self._start_s)
        )
        setting = (self._plan, uplink.run, self._now() - self._start_s, self._hooks.outages_end_s)
        course = self._hooks.course
        supervisor = (
            MissionSupervisor(*setting, course, self._start_s) if self._plan.timeline else TaskSupervisor(*setting)
        )
        self._keep_pace(supervisor)
        # The sources are told last, and so start only once every other satellite can take their traffic.
        sources = self._plan.sources
        uplink.ask({n: self._start(supervisor, n) for n in self._everyone if n not in sources})
        uplink.ask({source: self._start(supervisor, source) for source in sources})
        self._supervisor = supervisor
        return supervisor

    def _load(self, satellite: int) -> control.Load:
        return control.Load(
            satellite=satellite,
            plan=self._parts[satellite].plan,
            mission=self._parts[satellite].mission,
            neighbours=self._uplink.peers(satellite),
            tiles=tuple(own_tiles(self._plan, satellite, self._tiles)) if satellite in self._plan.sources else (),
            conditions=self._conditions,
        )

    def _start(self, supervisor: Supervisor, satellite: int, first_frame: int = 0) -> control.Start:
        contact = self._uplink.contacts[satellite]
        boot = contact.status.boot if contact.status else ""
        if (satellite, boot) not in self._clocks:
            start_s, mapping = self._start_s + contact.clock.offset_s, ClockMap(before=contact.clock)
            self._clocks[satellite, boot] = journal.AgentClock(
                satellite=satellite, boot=boot, start_s=start_s, map=mapping
            )
            self._hooks.record(self._clocks[satellite, boot])
        return control.Start(
            start_s=self._clocks[satellite, boot].start_s,
            first_frame=first_frame,
            omitted_frames=supervisor.omitted_frames,
            skip=self._uplink.skip,
            state=supervisor.states.get(satellite),
        )

    def _await_links(self) -> None:
        uplink, deadline_s = self._uplink, self._now() + LINK_UP_S
        waiting = list(self._everyone)
        while True:
            self._pass_time(0.01)
            if silent := uplink.refresh(waiting, LINK_UP_S):
                raise SmecError(uplink.silence(silent[0]))
            statuses = {n: status for n in waiting if (status := uplink.contacts[n].status)}
            dark = [(n, link.peer) for n in statuses for link in statuses[n].activity.links if not link.answered]
            waiting = sorted({n for n, _ in dark})
            if not dark:
                return
            if self._now() > deadline_s:
                names = [f"{uplink.name(a)} to {'the ground' if b == GROUND else uplink.name(b)}" for a, b in dark]
                raise SmecError(f"no link from {', or from '.join(names[:4])}; smec doctor shows why")

    def _pass_time(self, seconds: float) -> None:
        until_s = self._now() + seconds
        while (left_s := until_s - self._now()) > 0:
            self._turn(left_s)
            if self._plugin_failure and self._start_s == math.inf:
                raise PluginError(self._plugin_failure)

    def _turn(self, longest_s: float) -> None:
        supervisor, verifier = self._supervisor, self._verifier
        calm_s = self._uplink.calm_s
        ready = self._uplink.pump(min(longest_s, 0.005 if verifier.busy else calm_s or SUPERVISE_S))
        for satellite, received in self._downlink.receive(ready):
            now = self._now() - self._start_s
            if supervisor and supervisor.arrived(received.transfer.strip, now):
                self._through[received.transfer.strip] = satellite
                verifier.submit(supervisor.ledger.strips[received.transfer.strip], received, now)
        self._downlink.acknowledge(verifier.undecoded_bytes, self._now())
        if supervisor is None:
            return
        self._take_verdicts(supervisor)
        now = self._now() - self._start_s
        if self._downlink.has_traffic(ready):
            supervisor.health.downlink_heard_s = now
        if now >= self._supervise_s:
            self._supervise(supervisor, now)
        self._hooks.tick(now, supervisor)

    def _take_verdicts(self, supervisor: Supervisor, wait: bool = False) -> None:
        try:
            self._record_verdicts(supervisor, wait)
        except PluginError as error:
            self._plugin_failure = self._plugin_failure or f"on the ground, {error}"

    def _record_verdicts(self, supervisor: Supervisor, wait: bool) -> None:
        for received, arrived_s, psnr_db, error in self._verifier.verdicts(wait):
            transfer, now = received.transfer, self._now() - self._start_s
            through = self._through.pop(transfer.strip, None)
            if supervisor.checked(transfer.strip, error is None, now):
                delivered = journal.Delivered(
                    strip=transfer.strip,
                    attempt=transfer.attempt,
                    job=transfer.job,
                    size=transfer.size,
                    arrived_s=arrived_s,
                    ideal_s=received.ideal_s,
                    psnr_db=psnr_db,
                    discarded=transfer.discarded,
                    through=through,
                )
                self._hooks.record(delivered)
            elif error:
                self._complain(f"strip {transfer.strip} was rejected: {error}")

    def _complain(self, text: str, satellite: int | None = None) -> None:
        self._hooks.record(Event(time_s=self._now() - self._start_s, what="error", text=text, satellite=satellite))

    def _supervise(self, supervisor: Supervisor, now: float) -> None:
        if self._replanning and self._replanning[1].done():
            (take, future), self._replanning = self._replanning, None
            if error := future.exception():
                self._complain(f"no new plan could be made, so the survivors share the work by their clocks: {error}")
            take(None if error else future.result(), now)
        plan = self._uplink.ports.planning.submit
        for action in supervisor.advance(now):
            if isinstance(action, Send):
                self._uplink.send(*action)
            elif isinstance(action, Rejoin):
                self._rejoin(supervisor, action.satellite, now)
            elif isinstance(action, Replan):
                self._replanning = (partial(supervisor.replanned, action), plan(self._hooks.replan, action))
            else:
                self._replanning = (partial(supervisor.replanned, action), plan(self._hooks.replan_mission, action))
        for satellite, pending in self._redirects.items():
            if pending.reply is None and self._now() >= pending.expires_s:
                self._redirect(satellite)
        self._record_events(supervisor)
        has_pinged = self._keep_pace(supervisor)
        self._supervise_s = now + (SUPERVISE_S if has_pinged else self._uplink.calm_s or SUPERVISE_S)

    def _keep_pace(self, supervisor: Supervisor) -> bool:
        """Passes on a new skip, and how often to ping. Returns whether it has asked the ring for its state."""
        uplink, pace = self._uplink, supervisor.take_pace()
        if pace.skip and pace.skip != uplink.skip:
            self._mission_log.skip(pace.skip)
        uplink.skip, uplink.calm_s = pace.skip, pace.calm_s
        for satellite in supervisor.health.answering if pace.wants_statuses else ():
            uplink.ping(satellite)
        return pace.wants_statuses

    def _record_events(self, supervisor: Supervisor) -> None:
        while supervisor.events:
            self._hooks.record(supervisor.events.pop(0))

    def _on_moved(self, satellite: int) -> None:
        self._downlink.follow(satellite)
        for neighbour in self._plan.topology.neighbours(satellite):
            self._redirect(neighbour)

    def _redirect(self, satellite: int) -> None:
        order = control.Redirect(neighbours=self._uplink.peers(satellite))
        self._redirects[satellite] = self._uplink.send(satellite, order)

    def _rejoin(self, supervisor: Supervisor, satellite: int, now: float) -> None:
        status = self._uplink.contacts[satellite].status
        if status and status.state in ("idle", "safe"):
            self._uplink.send(satellite, self._load(satellite))
        elif status and status.run == self._uplink.run:
            self._start_late(supervisor, satellite, now)

    def _start_late(self, supervisor: Supervisor, satellite: int, now: float) -> None:
        first_frame = bisect_left(range(len(self._plan.frames)), supervisor.run_s(now), key=self._plan.capture_s)
        self._uplink.send(satellite, self._start(supervisor, satellite, first_frame))

    def _on_reply(self, pending: Pending) -> None:
        supervisor, reply, satellite = self._supervisor, pending.reply, pending.satellite
        if supervisor is None or reply is None:
            return
        now = self._now() - self._start_s
        if isinstance(reply.result, AuditReply):
            supervisor.audited(satellite, reply.result, now)
        elif isinstance(pending.order, control.Load) and reply.refusal:
            if satellite not in supervisor.health.flying:  # Else a later order overtook this one, and did the job.
                self._complain(f"{self._uplink.name(satellite)} could not rejoin: {reply.refusal}", satellite)
        elif isinstance(pending.order, control.Load):
            self._start_late(supervisor, satellite, now)

    def _on_status(self, satellite: int, status: Status, entries: Sequence[LogEntry]) -> None:
        now = self._now() - self._start_s
        for entry in entries:
            if isinstance(entry, JobDone | Sampled):
                self._hooks.record(journal.Logged(satellite=satellite, boot=status.boot, entry=entry))
            if isinstance(entry, JobDone) and entry.work and self._supervisor:
                self._supervisor.count_work(satellite, entry.work)
            if isinstance(entry, JobDone) and entry.error:
                self._complain(f"{self._uplink.name(satellite)} failed on strip {entry.strip}: {entry.error}")
        if self._supervisor:
            self._supervisor.hear(satellite, status, now)
            is_due = now >= self._counted_s.get(satellite, 0.0) + max(COUNTERS_S, CALM_COUNTERS * self._uplink.calm_s)
            if is_due or self._enters_window(self._last.get(satellite), status):
                self._count(satellite, status)
            elif status.run == self._uplink.run:
                self._mission_log.hear(satellite, status, status.ping_s - self._start_s)
        if status.plugin_failed and status.run == self._uplink.run:
            self._plugin_failure = self._plugin_failure or f"on {self._uplink.name(satellite)}, {status.reason}"
        self._keep_last(satellite, status)

    def _enters_window(self, last: Status | None, status: Status) -> bool:
        """Whether this is a satellite's first status inside the window, whose counters mark the end of the lead-in."""
        window, time_s = self._hooks.course.window, status.activity.mission_s
        if window is None or last is None or time_s is None:
            return False
        return (last.activity.mission_s or 0.0) < window.from_s <= time_s

    def _keep_last(self, satellite: int, status: Status) -> None:
        """Keeps each agent's latest status, and writes the old process's last counters when an agent has restarted."""
        last, self._last[satellite] = self._last.get(satellite), status
        if last and last.incarnation != status.incarnation:
            self._count(satellite, last)

    def _count(self, satellite: int, status: Status) -> None:
        if status.run != self._uplink.run or self._start_s == math.inf:
            return
        self._counted_s[satellite] = time_s = status.ping_s - self._start_s
        counters = journal.Counters(
            time_s=time_s,
            satellite=satellite,
            incarnation=status.incarnation,
            activity=status.activity,
            cpu_s=status.cpu_s,
            memory_bytes=status.memory_bytes,
            entries_lost=status.entries_lost,
        )
        self._hooks.record(counters)
        self._mission_log.hear(satellite, status, time_s, always=True)

    def _land(self) -> None:
        uplink = self._uplink
        self._supervisor = None
        self._verifier.close()
        self._downlink.close()
        try:
            # Stop goes out before anything is written down, so a full disk cannot leave the clocks set.
            heard = [n for n in self._everyone if uplink.contacts[n].status]
            stops = {n: uplink.send(n, control.Stop()) for n in heard}
            present = [n for n in heard if self._now() - uplink.contacts[n].heard_s < STOP_S + uplink.calm_s]
            uplink.calm_s = 0.0
            uplink.wait(lambda: all(stops[n].reply for n in present), STOP_S)
            present = [n for n in present if stops[n].reply]
            uplink.synchronise(present)
            while behind := [n for n in present if n in self._last and self._last[n].entries_waiting]:
                present = sorted(set(present) - set(uplink.refresh(behind, STOP_S)))
            for satellite, status in self._last.items():
                self._count(satellite, status)
                if clock := self._clocks.get((satellite, status.boot)):
                    mapping = ClockMap(before=clock.map.before, after=uplink.contacts[satellite].clock)
                    self._hooks.record(clock.model_copy(update={"map": mapping}))
        finally:
            uplink.on_status, uplink.on_reply, uplink.on_moved = lambda *_: None, lambda _: None, lambda _: None
