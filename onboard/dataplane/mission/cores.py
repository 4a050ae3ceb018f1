"""The strips whose time to be compressed has come, and the cores that they occupy. No I/O.

A job of c cycles at the clock f takes a core S c / (f M) of the run's time. The executor gives its result as soon as it
has one, and the result is held here for the rest of that time, which can therefore be skipped over.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from onboard.dataplane.link import LATE_S, Packet
from onboard.dataplane.mission.store import Bundle, Key, key_of
from onboard.dataplane.node import QueuedStrip
from onboard.dataplane.run_clock import RunClock
from protocol.messages.control import JobDone
from protocol.messages.payload import Payload, join
from protocol.messages.traffic import StripTransfer


@dataclass
class RunningJob:
    """A job on a core. Times are the run's. `ideal_s` is its start, and then its end, on a host that is never late."""

    transfer: StripTransfer
    core: int
    started_s: float
    ideal_s: float
    finished_s: float = math.inf
    done: JobDone | None = None
    data: Payload = None


class Cores:
    def __init__(self, count: int, hold_factor: float, clock: RunClock) -> None:
        self.queued: dict[Key, Bundle] = {}  # Whole strips, first in, first out.
        self.queued_bytes = self.duplicates = 0
        self.running: dict[Key, RunningJob] = {}
        self._hold_factor, self._clock = hold_factor, clock
        self._arriving: dict[Key, Bundle] = {}
        self._begun: set[Key] = set()
        self._free_s = [-math.inf] * count
        self._ideal_free_s = [-math.inf] * count

    def add(self, packet: Packet) -> None:
        key = key_of(packet.transfer)
        bundle = self._arriving.get(key) or Bundle(packet.transfer)
        if key in self._begun or key in self.queued or packet.offset in bundle.packets:
            self.duplicates += 1
            return
        bundle.add(packet)
        self._arriving[key] = bundle
        if bundle.is_whole:
            self.queued[key] = self._arriving.pop(key)
            self.queued_bytes += _memory_bytes(bundle)

    def take_back(self, is_wanted: Callable[[Bundle], bool]) -> list[Bundle]:
        """Removes and returns the wanted strips, of those that no core has begun."""
        whole = [self.queued.pop(key) for key, bundle in list(self.queued.items()) if is_wanted(bundle)]
        self.queued_bytes -= sum(map(_memory_bytes, whole))
        return whole + [self._arriving.pop(key) for key, bundle in list(self._arriving.items()) if is_wanted(bundle)]

    @property
    def can_begin(self) -> bool:
        return bool(self.queued) and len(self.running) < len(self._free_s)

    def begin(self, now: float) -> QueuedStrip:
        """As on a link, the time counts from when the job was due to start, so a slightly late wake-up costs none."""
        count, run_s = len(self._free_s), self._clock.run_s
        busy_cores = min(len(self.running) + len(self.queued), count)
        key = next(iter(self.queued))
        bundle = self.queued.pop(key)
        self.queued_bytes -= _memory_bytes(bundle)
        self._begun.add(key)
        taken = {job.core for job in self.running.values()}
        core = min((n for n in range(count) if n not in taken), key=self._free_s.__getitem__)
        packets = [packet for _, packet in sorted(bundle.packets.items())]
        ready_s, ideal_s = max(each.ready_s for each in packets), max(each.ideal_s for each in packets)
        started_s = max(self._free_s[core], run_s(max(ready_s, now - LATE_S)))
        transfer = bundle.transfer
        self.running[key] = RunningJob(transfer, core, started_s, max(self._ideal_free_s[core], run_s(ideal_s)))
        assert transfer.job is not None
        read = partial(_joined, packets)
        return QueuedStrip(transfer.strip, transfer.attempt, transfer.job, read, 0, ready_s, ideal_s, busy_cores)

    def hold(self, done: JobDone, data: Payload) -> RunningJob:
        job = self.running[done.strip, done.attempt, False]
        held_s = done.work.busy_s * self._hold_factor if done.work else 0.0
        job.done, job.data = done, data
        job.finished_s = self._free_s[job.core] = max(job.started_s + held_s, self._clock.run_s(done.finished_s))
        job.ideal_s = self._ideal_free_s[job.core] = job.ideal_s + held_s
        return job

    @property
    def is_computing(self) -> bool:
        return any(job.done is None for job in self.running.values())

    @property
    def next_s(self) -> float:
        """The run time at which a hold next ends."""
        return min(job.finished_s for job in self.running.values()) if self.running else math.inf

    def take_ended(self, run_s: float) -> Iterator[tuple[RunningJob, JobDone]]:
        """Removes the jobs whose hold is over. Each comes with its log entry, which has the hold's core and times."""
        for key, job in list(self.running.items()):
            if job.done and job.finished_s <= run_s:
                del self.running[key]
                started_s, finished_s = self._clock.at_run(job.started_s), self._clock.at_run(job.finished_s)
                changes = {"core": job.core, "started_s": started_s, "finished_s": finished_s}
                yield job, job.done.model_copy(update=changes)


def _memory_bytes(bundle: Bundle) -> int:
    return sum(packet.memory_bytes for packet in bundle.packets.values())


def _joined(packets: list[Packet]) -> Payload:
    return join([packet.read() if packet.read else packet.payload for packet in packets])
