"""A mission's data planes joined to each other with no agent or station, on a clock that skips every quiet time."""

import math
from collections import Counter
from typing import NamedTuple

from onboard.dataplane.mission.mission_node import MissionNode
from protocol.messages.control import Assign, Audit, Conditions, JobDone, Load, Start
from protocol.messages.hardware import Work
from protocol.messages.payload import StandIn
from protocol.messages.reassembly import Reassembly
from protocol.messages.skips import Skip, Skips
from protocol.messages.traffic import GROUND, Ack, Chunk
from protocol.plan.parts import parts_of
from protocol.plan.segmentation import cut

START_S = 1000.0  # On the agents' clock.
SHORTEST_SKIP_S = 0.01
MOST_TURNS = 100_000


class Sent(NamedTuple):
    """A chunk, at the mission's second at which it reaches its receiver."""

    time_s: float
    sender: int
    receiver: int
    strip: int
    bits: int


class NodeRing:
    """A job takes one board `job_s` and `job_j`. Times are the mission's."""

    def __init__(self, plan, conditions=None, job_s=0.02, job_j=0.0, **start):
        self.plan, self.job_s, self.job_j = plan, job_s, job_j
        self.strips = [strip for frame in cut(plan) for strip in frame]
        self.now, self.skips, self.scale = START_S, Skips(), plan.time_scale or 1.0
        self.sent, self.jobs, self.arrived_s, self.deliveries, self.dead = [], [], {}, Counter(), set()
        self.watch = lambda node: None
        self._ground, self._mail, self.nodes = Reassembly(2**30), [], []
        for n, (bare, mission) in enumerate(parts_of(plan)):
            load = Load(satellite=n, plan=bare, mission=mission, neighbours=(), conditions=conditions or Conditions())
            self.nodes.append(MissionNode("run", load, lambda strip, offset, size: StandIn((strip.id,), offset, size)))
            self.nodes[-1].start(Start(start_s=START_S, **start), self.now)

    @property
    def time_s(self):
        return self.skips.run_s(self.now - START_S) / self.scale

    @property
    def alive(self):
        return [node for node in self.nodes if node.index not in self.dead]

    def activity(self, n):
        return self.nodes[n].activity(self.now)

    def audit(self, n):
        return self.nodes[n].audit(Audit(number=1, detail=True))

    def assign(self, assignments, revision=1, downlinks=None):
        order = Assign(assignments=tuple(assignments), revision=revision, downlinks=downlinks)
        for node in self.alive:
            node.assign(order, self.now)

    def idle(self, seconds):
        """Lets bench time pass with no skip, as links need in order to time out."""
        return self.run(self.time_s + seconds / self.scale, may_skip=False)

    def run(self, until_s=None, may_skip=True):
        until_s = self.plan.environment.end_s if until_s is None else until_s
        for _ in range(MOST_TURNS):
            self._turn()
            if self._mail:
                continue
            left_s = (until_s - self.time_s) * self.scale
            if left_s <= 1e-6:
                return self
            wake_s = min(self.now + left_s, *(node.wake_s for node in self.alive))
            if not (may_skip and wake_s > self.now + SHORTEST_SKIP_S and self._skip(left_s)):
                self.now = max(wake_s, math.nextafter(self.now, math.inf))
        raise AssertionError(f"still turning at {self.time_s} s")

    def _skip(self, left_s):
        if any(link.is_busy for node in self.alive for link in node.links.values()):
            return False
        activities = [node.activity(self.now) for node in self.alive]
        bench_s = self.now - START_S
        jump_s = min([left_s, *(a.next_s - self.skips.run_s(bench_s) for a in activities if a.next_s is not None)])
        if jump_s < SHORTEST_SKIP_S or any(activity.is_busy for activity in activities):
            return False
        self.now += SHORTEST_SKIP_S / 2
        skipped_s = self.skips.skipped_s(bench_s) + jump_s - SHORTEST_SKIP_S / 2
        for skips in (self.skips, *(node.clock.skips for node in self.nodes)):
            skips.add(Skip(at_s=self.now - START_S, skipped_s=skipped_s))
        return True

    def _turn(self):
        mail, self._mail = self._mail, []
        for sender, receiver, message, payload in mail:
            self.nodes[receiver].receive(sender, message, payload, self.now)
        for node in self.alive:
            for outgoing in node.advance(self.now):
                self._deliver(node.index, *outgoing)
            for task in list(node.take_tasks(self.now)):
                self._compress(node, task)
            self.jobs += [(node.index, done) for done in node.ended]
            node.ended.clear()
            self.watch(node)

    def _compress(self, node, task):
        raw, hz = task.read(), task.job.frequency_hz
        assert raw == StandIn((task.strip,), 0, self.strips[task.strip].rows * self.plan.camera.row_bits // 8)
        work = Work(requested_hz=hz, applied_hz=hz, cpu_s=0, busy_s=self.job_s, cycles=None, energy_j=self.job_j)
        times = {"arrived_s": task.arrived_s, "started_s": self.now, "finished_s": self.now}
        done = JobDone(strip=task.strip, attempt=task.attempt, core=0, work=work, **times)
        node.finish(done, StandIn((task.strip, "compressed"), 0, math.ceil(len(raw) / task.job.ratio)), self.now)

    def _deliver(self, sender, receiver, message, payload):
        if isinstance(message, Chunk):
            self.sent.append(Sent(self.time_s, sender, receiver, message.transfer.strip, 8 * len(payload)))
        if receiver == GROUND:
            self._mail.append((GROUND, sender, Ack(run="run", sequences=(message.sequence,)), None))
            if isinstance(message, Chunk) and self._ground.add(message.transfer, message.offset, payload, 0.0):
                self.arrived_s[message.transfer.strip] = self.time_s
                self.deliveries[message.transfer.strip] += 1
        elif receiver not in self.dead:
            self._mail.append((sender, receiver, message, payload))
