"""Flies a plan on `hil.simulation`, with faults at any moment, and notes what the tests ask about."""

import math
import random
from collections import Counter
from dataclasses import dataclass
from functools import partial

from ground.station import journal
from ground.station.mission_supervisor import Course
from ground.station.station import Hooks, Station
from hil.simulation.computer import SimulatedJob
from hil.simulation.ring import SimulatedRing
from protocol.messages.control import Command, Conditions, Ping, Reply, Status
from protocol.messages.hardware import Work
from protocol.messages.payload import StandIn
from protocol.messages.skips import Skip, Skips
from protocol.messages.traffic import GROUND


@dataclass(frozen=True)
class Outage:
    """`kind` is kill, freeze or mute (the control link alone)."""

    kind: str
    satellite: int
    from_s: float
    until_s: float = math.inf


class Simulation:
    """Every job takes `job_s`, and `damage` is the share of chunks that arrive changed. Times count from the start.

    In a mission of hours they count what is skipped too, and `lost_orders` is the share of the ground's messages that
    never arrive. `replan` makes new plans; without one the survivors share the work by their clocks.
    """

    def __init__(self, plan, conditions=None, outages=(), job_s=0.02, damage=0.0, seed=0, replan=lambda _: None):
        self.plan, self.conditions, self.outages = plan, conditions or Conditions(), outages
        self.job_s, self.damage, self.random, self.replan = job_s, damage, random.Random(seed), replan
        self.deliveries, self.arrived_s, self.compressed_by, self.hops = Counter(), {}, {}, set()
        self.events, self.entries, self.supervisor = [], [], None
        self.skips, self.lost_orders, self.calm_s, self.window = Skips(), 0.0, 0.0, None
        self._strikes = sorted(
            ((time_s, outage) for outage in outages for time_s in {outage.from_s, outage.until_s} - {math.inf}),
            key=lambda strike: strike[0],
        )
        self.watch = lambda index, node: None
        self.ring, self._start_s = SimulatedRing(plan), math.inf
        self.ring.costs = self._cost
        self._index = {agent.endpoint.key: n for n, agent in enumerate(self.ring.agents)}
        self.ring.network.interference = self._interfere
        for index, agent in enumerate(self.ring.agents):
            agent.after_turn = partial(self._after_turn, index)

    @property
    def now(self):
        return self.skips.run_s(self.ring.clock.now() - self._start_s)

    def activity(self, index):
        return self.ring.agents[index].agent.handler.activity()

    def run(self, limit_s=600.0):
        def tick(now, supervisor):
            self.supervisor = supervisor
            assert now < limit_s, "the run hangs"

        ends = [item.until_s for item in (*self.outages, *self.conditions.cuts) if item.until_s not in (None, math.inf)]
        cuts_s = [time_s for cut in self.conditions.cuts for time_s in (cut.from_s, cut.until_s) if time_s is not None]
        course = Course(self.window, (), [*cuts_s, *(time_s for time_s, _ in self._strikes)], self.calm_s)
        hooks = Hooks(
            self._record,
            tick,
            self.replan,
            outages_end_s=max(ends, default=0.0),
            replan_mission=self.replan,
            course=course,
        )
        Station(self.ring.uplink, self.plan, self.ring.tiles, self.ring.tiles.digests, self.conditions, hooks).fly()
        assert [event.text for event in self.events if event.what in ("error", "safe")] == []
        return self

    def _cost(self, strip, bits, busy_cores):
        work = Work(requested_hz=1e9, applied_hz=1e9, cpu_s=self.job_s, busy_s=self.job_s, cycles=None)
        return SimulatedJob(work, max(int(bits / 8 / strip.job.ratio), 8))

    def _record(self, entry):
        self.entries.append(entry)
        if isinstance(entry, journal.Started):
            self._start_s = entry.ground_s
            self._set_alarms()
        elif isinstance(entry, journal.Skipped):
            self.skips.add(Skip(at_s=entry.time_s, skipped_s=self.skips.skipped_s(math.inf) + entry.by_s))
            self._set_alarms()
        elif isinstance(entry, journal.Delivered):
            self.deliveries[entry.strip] += 1
            self.arrived_s[entry.strip] = self.skips.run_s(entry.arrived_s)
            self.compressed_by[entry.strip] = entry.job and entry.job.satellite
        elif entry.kind == "event":
            self.events.append(entry)

    def _set_alarms(self):
        for time_s, outage in self._strikes:
            self.ring.clock.at(self._start_s + self.skips.bench_s(time_s), partial(self._strike, outage, time_s))

    def _holds(self, index, kind, time_s):
        return any((o.satellite, o.kind) == (index, kind) and o.from_s <= time_s < o.until_s for o in self.outages)

    def _strike(self, outage, time_s):
        """Outages may overlap, and a satellite is back only when the last of them has ended."""
        if (time_s, outage) not in self._strikes:
            return  # A skip brought it forward.
        self._strikes.remove((time_s, outage))
        agent = self.ring.agents[outage.satellite]
        if self._holds(outage.satellite, "kill", time_s):
            agent.kill()
        elif outage.kind == "kill":
            agent.restart()
        (agent.freeze if self._holds(outage.satellite, "freeze", time_s) else agent.thaw)()

    def _interfere(self, sender_key, receiver_key, message, payload):
        sender, receiver = (self._index.get(key, GROUND) for key in (sender_key, receiver_key))
        if isinstance(message, Command | Ping | Reply | Status) and self._holds(
            max(sender, receiver), "mute", self.now
        ):
            return None
        if isinstance(message, Command | Ping) and self.lost_orders and self.now > 0:
            return None if self.random.random() < self.lost_orders else (message, payload)
        if payload is not None:
            self.hops.add((sender, receiver))
            if self.damage and self.random.random() < self.damage:
                payload = StandIn(("damaged",), 0, len(payload))
        return message, payload

    def _after_turn(self, index):
        if loaded := self.ring.agents[index].agent.handler.loaded:
            self.watch(index, loaded.node)
