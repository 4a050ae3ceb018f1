"""Flies one plan: loads the ring, starts it at a common time, receives, supervises, and stops it again."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass

from ground.station import journal
from ground.station.downlink import Downlink
from ground.station.health import Event
from ground.station.replanner import Replan
from ground.station.supervisor import Rejoin, Send, Supervisor
from ground.station.time_sync import ClockMap
from ground.station.uplink import Pending, Uplink
from ground.station.verifier import OnImage, OnStrip, Verifier
from protocol.base.errors import SmecError
from protocol.base.plugins import PluginError
from protocol.messages import control
from protocol.messages.control import AuditReply, Conditions, JobDone, LogEntry, Sampled, Status
from protocol.messages.traffic import GROUND
from protocol.plan import Plan
from protocol.plan.tiles import TileStore

LINK_UP_S = 15.0
LEAD_S = 0.05  # Between the start command and the start, with as much again for every ten satellites.
SUPERVISE_S = 0.05
COUNTERS_S = 2.0
STOP_S = 3.0
SETTLE_S = 1.0  # Loading warms the workers and changes the clock, and meters are slow to forget it.


@dataclass(frozen=True)
class Hooks:
    """How a bench follows a run. `replan` runs on its own thread; `tick` is given the time since the start."""

    record: Callable[[journal.Entry], None]
    tick: Callable[[float, Supervisor], None] = lambda *_: None
    replan: Callable[[Replan], Plan | None] = lambda _: None
    wants_image: Callable[[int, int], bool] = lambda *_: False
    on_image: OnImage = lambda *_: None
    outages_end_s: float = 0.0  # The run is not given up while a planned outage lasts.
    on_strip: OnStrip = lambda *_: None


class Station:
    """`plan` is in bench seconds, and the source already holds `tiles`."""

    def __init__(
        self, uplink: Uplink, plan: Plan, store: TileStore, tiles: Sequence[str], conditions: Conditions, hooks: Hooks
    ) -> None:
        uplink.new_run()
        self._uplink, self._plan, self._tiles, self._conditions, self._hooks = uplink, plan, tiles, conditions, hooks
        self._now, ports = uplink.now, uplink.ports
        self._everyone = range(len(plan.satellites))
        self._flight_plan = plan.model_copy(update={"scenario": {}, "notices": (), "profile": None})
        self._verifier = Verifier(
            plan, store, tiles, hooks.wants_image, hooks.on_image, ports.open_verifying(), ports.inspect, hooks.on_strip
        )
        self._downlink = Downlink(uplink, plan)
        self._supervisor: Supervisor | None = None
        self._ended: journal.Ended | None = None
        self._plugin_failure: str | None = None  # It ends the run: no other satellite would fare better.
        self._start_s = math.inf
        self._supervised_s = -math.inf
        self._clocks: dict[tuple[int, str], journal.Clock] = {}
        self._counted_s: dict[int, float] = {}
        self._redirects: dict[int, Pending] = {}
        self._last: dict[int, Status] = {}
        self._replanning: tuple[Replan, Future[Plan | None]] | None = None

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
                self._turn(SUPERVISE_S)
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
        supervisor = Supervisor(self._plan, uplink.run, self._now() - self._start_s, self._hooks.outages_end_s)
        # The source is told last, and so starts only once every other satellite can take its traffic.
        source = self._plan.source
        uplink.ask({satellite: self._start(satellite) for satellite in self._everyone if satellite != source})
        uplink.ask({source: self._start(source)})
        self._supervisor = supervisor
        return supervisor

    def _load(self, satellite: int) -> control.Load:
        return control.Load(
            satellite=satellite,
            plan=self._flight_plan,
            neighbours=self._uplink.peers(satellite),
            tiles=tuple(self._tiles) if satellite == self._plan.source else (),
            conditions=self._conditions,
        )

    def _start(self, satellite: int, first_frame: int = 0) -> control.Start:
        contact = self._uplink.contacts[satellite]
        boot = contact.status.boot if contact.status else ""
        if (satellite, boot) not in self._clocks:
            start_s, mapping = self._start_s + contact.clock.offset_s, ClockMap(before=contact.clock)
            self._clocks[satellite, boot] = journal.Clock(satellite=satellite, boot=boot, start_s=start_s, map=mapping)
            self._hooks.record(self._clocks[satellite, boot])
        return control.Start(start_s=self._clocks[satellite, boot].start_s, first_frame=first_frame)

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
        ready = self._uplink.pump(min(longest_s, 0.005 if verifier.busy else SUPERVISE_S))
        for received in self._downlink.receive(ready):
            now = self._now() - self._start_s
            if supervisor and supervisor.arrived(received.transfer.strip, now):
                verifier.submit(supervisor.ledger.strips[received.transfer.strip], received, now)
        self._downlink.acknowledge(verifier.undecoded_bytes, self._now())
        if supervisor is None:
            return
        self._take_verdicts(supervisor)
        now = self._now() - self._start_s
        if self._downlink.has_traffic(ready):
            supervisor.health.downlink_heard_s = now
        if now >= self._supervised_s + SUPERVISE_S:
            self._supervised_s = now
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
                )
                self._hooks.record(delivered)
            elif error:
                self._complain(f"segment {transfer.strip} was rejected: {error}")

    def _complain(self, text: str, satellite: int | None = None) -> None:
        self._hooks.record(Event(time_s=self._now() - self._start_s, what="error", text=text, satellite=satellite))

    def _supervise(self, supervisor: Supervisor, now: float) -> None:
        if self._replanning and self._replanning[1].done():
            (request, future), self._replanning = self._replanning, None
            if error := future.exception():
                self._complain(f"no new plan could be made, so the survivors share the work by their clocks: {error}")
            supervisor.replanned(request, None if error else future.result(), now)
        for action in supervisor.advance(now):
            if isinstance(action, Send):
                self._uplink.send(*action)
            elif isinstance(action, Rejoin):
                self._rejoin(action.satellite, now)
            else:
                self._replanning = (action, self._uplink.ports.planning.submit(self._hooks.replan, action))
        for satellite, pending in self._redirects.items():
            if pending.reply is None and self._now() >= pending.expires_s:
                self._redirect(satellite)
        self._record_events(supervisor)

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

    def _rejoin(self, satellite: int, now: float) -> None:
        status = self._uplink.contacts[satellite].status
        if status and status.state in ("idle", "safe"):
            self._uplink.send(satellite, self._load(satellite))
        elif status and status.run == self._uplink.run:
            self._start_late(satellite, now)

    def _start_late(self, satellite: int, now: float) -> None:
        self._uplink.send(satellite, self._start(satellite, max(math.ceil(now / self._plan.slot_s), 0)))

    def _on_reply(self, pending: Pending) -> None:
        supervisor, reply, satellite = self._supervisor, pending.reply, pending.satellite
        if supervisor is None or reply is None:
            return
        now = self._now() - self._start_s
        if isinstance(reply.result, AuditReply):
            supervisor.audited(satellite, reply.result, now)
        elif isinstance(pending.order, control.Load) and reply.refusal:
            self._complain(f"{self._uplink.name(satellite)} could not rejoin: {reply.refusal}", satellite)
        elif isinstance(pending.order, control.Load):
            self._start_late(satellite, now)

    def _on_status(self, satellite: int, status: Status, entries: Sequence[LogEntry]) -> None:
        now = self._now() - self._start_s
        for entry in entries:
            if isinstance(entry, JobDone | Sampled):
                self._hooks.record(journal.Logged(satellite=satellite, boot=status.boot, entry=entry))
            if isinstance(entry, JobDone) and entry.error:
                self._complain(f"{self._uplink.name(satellite)} failed on segment {entry.strip}: {entry.error}")
        if self._supervisor:
            self._supervisor.hear(satellite, status, now)
            if now >= self._counted_s.get(satellite, 0.0) + COUNTERS_S:
                self._count(satellite, status)
        if status.plugin_failed and status.run == self._uplink.run:
            self._plugin_failure = self._plugin_failure or f"on {self._uplink.name(satellite)}, {status.reason}"
        self._keep_last(satellite, status)

    def _keep_last(self, satellite: int, status: Status) -> None:
        """An agent that dies or restarts has had its last word already; this makes sure that it is written."""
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

    def _land(self) -> None:
        uplink = self._uplink
        self._supervisor = None
        self._verifier.close()
        self._downlink.close()
        try:
            # Stop goes out before anything is written down, so a full disk cannot leave the clocks set.
            heard = [n for n in self._everyone if uplink.contacts[n].status]
            stops = {n: uplink.send(n, control.Stop()) for n in heard}
            present = [n for n in heard if self._now() - uplink.contacts[n].heard_s < STOP_S]
            uplink.wait(lambda: all(stops[n].reply for n in present), STOP_S)
            present = [n for n in present if stops[n].reply]
            uplink.synchronise(present)
            while behind := [n for n in present if self._last[n].entries_waiting]:
                present = sorted(set(present) - set(uplink.refresh(behind, STOP_S)))
            for satellite, status in self._last.items():
                self._count(satellite, status)
                if clock := self._clocks.get((satellite, status.boot)):
                    mapping = ClockMap(before=clock.map.before, after=uplink.contacts[satellite].clock)
                    self._hooks.record(clock.model_copy(update={"map": mapping}))
        finally:
            uplink.on_status, uplink.on_reply, uplink.on_moved = lambda *_: None, lambda _: None, lambda _: None
