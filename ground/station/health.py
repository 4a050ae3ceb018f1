"""Which satellites and links are alive, as far as the ground can tell. No I/O.

Silence on the control link alone is not death: a satellite lives while any other can reach it. Slowness is not
death either, since agents answer from their main loop and not from their workers.
"""

from collections.abc import Iterator
from itertools import islice

from ground.station.journal import Event
from protocol.messages.control import Status
from protocol.messages.traffic import GROUND
from protocol.plan import Plan

SILENT_AFTER_S = 3.0
SPREAD_S = 1.5  # For the state of a link to go round the ring, and to be in every status.


class Health:
    def __init__(self, plan: Plan, run: str, now: float) -> None:
        self._plan, self._run, self._count = plan, run, len(plan.satellites)
        self.statuses: dict[int, Status] = {}
        self.dead: set[int] = set()
        self.down_links = plan.down_links
        self.answering: set[int] = set()
        self.flying: set[int] = set()
        self.downlink_heard_s = self._judged_s = now
        self._doubt_until_s = now
        self._heard_s = [now] * self._count
        self._interval_s = 0.0

    def expect_every(self, interval_s: float, now: float) -> None:
        """Allows `interval_s` more between statuses. Silence is timed afresh for the satellites that were answering."""
        self._interval_s = interval_s
        for satellite in self.answering:
            self._heard_s[satellite] = now

    def hear(self, satellite: int, status: Status, now: float) -> Iterator[Event]:
        before = self.statuses.get(satellite)
        self.statuses[satellite], self._heard_s[satellite] = status, now
        if any(link.up and not link.answered for link in status.activity.links):
            # An agent that has just restarted takes its neighbours to be there, until its links to them time out.
            self._doubt_until_s = now + SPREAD_S
        if status.state == "safe" and before and before.state != "safe":
            text = f"satellite {satellite} fell to its safe state: {status.reason}"
            yield Event(time_s=now, what="safe", text=text, satellite=satellite)
        if self._flies(status) and before and (not self._flies(before) or before.incarnation != status.incarnation):
            yield Event(time_s=now, what="rejoined", text=f"satellite {satellite} rejoined", satellite=satellite)

    def _flies(self, status: Status) -> bool:
        return status.state == "running" and status.run == self._run

    def reachable_from(self, satellite: int) -> set[int]:
        topology = self._plan.topology
        ways = zip(topology.hops_from(satellite), self.statuses[satellite].activity.reach, strict=False)
        return {satellite, *(hop.receiver for first, hops in ways for hop in islice(topology.onward(first), hops))}

    def judge(self, now: float) -> Iterator[Event]:
        if (gap_s := now - self._judged_s - self._interval_s) > SILENT_AFTER_S / 3:
            # The ground itself stalled, and sent no pings.
            self._heard_s = [min(heard_s + gap_s, now) for heard_s in self._heard_s]
        self._judged_s = now
        self.answering = {
            n
            for n, heard_s in enumerate(self._heard_s)
            if now - heard_s < SILENT_AFTER_S + (self._interval_s if n in self.answering else 0.0)
        }
        self.flying = {n for n in self.answering if n in self.statuses and self._flies(self.statuses[n])}
        alive = set(self.answering)
        for satellite in self.flying:
            if len(alive) < self._count:
                alive |= self.reachable_from(satellite)
        if now < self._doubt_until_s:
            alive -= self.dead - self.answering
        if not self.answering and now - self.downlink_heard_s < SILENT_AFTER_S:
            return  # The whole control plane is out, and the ring flies on.
        dead = set(range(self._count)) - alive
        for n in sorted(dead - self.dead):
            yield Event(time_s=now, what="dead", text=f"satellite {n} stopped answering", satellite=n)
        for n in sorted(self.dead - dead):
            yield Event(time_s=now, what="alive", text=f"satellite {n} answers again", satellite=n)
        self.dead = dead
        yield from self._judge_links(now)

    def _judge_links(self, now: float) -> Iterator[Event]:
        views = [
            (self._plan.topology.link_between(n, link.peer), link.up)
            for n in self.flying
            for link in self.statuses[n].activity.links
            if link.peer != GROUND and (link.answered or not link.up)
        ]
        # A link that no end reports on stays as it was last seen.
        down = (self.down_links - {link for link, _ in views}) | {link for link, up in views if not up}
        for link in sorted(down ^ self.down_links):
            a, b = self._plan.topology.links[link]
            text = f"link {a}-{b} is {'down' if link in down else 'up again'}"
            yield Event(time_s=now, what="link-down" if link in down else "link-up", text=text, link=link)
        self.down_links = frozenset(down)
