"""A run's journal, sorted by kind, with every time moved to the ground's clock and counted from the start.

Times are the run's: the mission's seconds times the time scale. Those are the bench's own seconds, unless a mission's
quiet hours were skipped. Readings and `bench_compressions` always keep the bench's, as a meter does.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple, TypeVar

from ground.station import journal
from protocol.base.errors import InputError
from protocol.base.record import FrequencyControl, Record
from protocol.messages.hardware import Reading
from protocol.messages.skips import Skip, Skips
from protocol.plan import Plan
from protocol.plan.segmentation import Strip

Stamped = TypeVar("Stamped", bound=Record)
JOB_TIMES = ("arrived_s", "started_s", "finished_s")


class Compression(NamedTuple):
    satellite: int
    job: journal.Compressed


class RunLog:
    """A run's journal, indexed for the results. `plan` is as it was flown, and `frames` holds each frame's strips."""

    def __init__(
        self,
        plan: Plan,
        frames: list[list[Strip]],
        entries: Iterable[journal.Entry],
        window: journal.Window | None = None,
    ) -> None:
        self.window = window
        self.skips, self.skipped_s = Skips(), 0.0
        self.states: defaultdict[int, list[journal.State]] = defaultdict(list)
        self.plan = plan
        self.frames = frames
        self.boards: dict[int, journal.AgentDescribed] = {}
        self.started: journal.Started | None = None
        self.ended: journal.Ended | None = None
        self.delivered: dict[int, journal.Delivered] = {}
        self.events: list[journal.Event] = []
        self.clocks: dict[tuple[int, str], journal.AgentClock] = {}
        self.counters: defaultdict[int, dict[str, journal.Counters]] = defaultdict(dict)
        self.peak_memory_bytes: dict[int, int] = {}
        self.bench_compressions: list[Compression] = []
        self.readings: defaultdict[int, list[Reading]] = defaultdict(list)
        logged = []
        strips = sum(map(len, self.frames))
        for entry in entries:
            if not 0 <= (satellite := getattr(entry, "satellite", None) or 0) < len(plan.satellites):
                raise InputError(f"the journal names satellite {satellite}, which the run's plan does not have")
            about = entry.entry if isinstance(entry, journal.Logged) else entry
            if isinstance(about, journal.Delivered | journal.Compressed) and not 0 <= about.strip < strips:
                raise InputError(f"the journal names strip {about.strip}, which the run's plan does not have")
            match entry:
                case journal.AgentDescribed():
                    self.boards[entry.satellite] = entry
                case journal.Started():
                    self.started = entry
                case journal.Ended():
                    self.ended = entry
                case journal.Delivered():
                    self.delivered[entry.strip] = entry
                case journal.AgentClock():
                    self.clocks[entry.satellite, entry.boot] = entry
                case journal.Counters():
                    self.counters[entry.satellite][entry.incarnation] = entry
                    peak_bytes = self.peak_memory_bytes.get(entry.satellite, 0)
                    self.peak_memory_bytes[entry.satellite] = max(peak_bytes, entry.memory_bytes)
                case journal.State():
                    self.states[entry.satellite].append(entry)
                case journal.Skipped():
                    self.skipped_s += entry.by_s
                    self.skips.add(Skip(at_s=entry.time_s, skipped_s=self.skipped_s))
                case journal.Logged():
                    logged.append(entry)
                case journal.Event():
                    self.events.append(entry)
        self.events.sort(key=lambda event: event.time_s)
        for item in logged:
            if clock := self.clocks.get((item.satellite, item.boot)):
                self._file(item, clock)
        self.compressions = [Compression(n, self._in_run_time(job, *JOB_TIMES)) for n, job in self.bench_compressions]
        self.delivered = {strip: self._arrival(entry) for strip, entry in self.delivered.items()}
        self.events = [self._in_run_time(event, "time_s") for event in self.events]
        self.ended = self.ended and self._in_run_time(self.ended, "time_s")

    def _in_run_time(self, entry: Stamped, *names: str) -> Stamped:
        if not self.skipped_s:
            return entry
        return entry.model_copy(update={name: self.skips.run_s(getattr(entry, name)) for name in names})

    def _arrival(self, entry: journal.Delivered) -> journal.Delivered:
        """The host's lateness is in real seconds, so it must not grow by a skip that lies just before the arrival."""
        if not self.skipped_s:
            return entry
        skipped_s = self.skips.skipped_s(entry.arrived_s)
        return entry.model_copy(update={"arrived_s": entry.arrived_s + skipped_s, "ideal_s": entry.ideal_s + skipped_s})

    def _bench_time(self, clock: journal.AgentClock, agent_s: float) -> float:
        return clock.map.to_ground(agent_s) - (self.started.ground_s if self.started else 0.0)

    def _file(self, item: journal.Logged, clock: journal.AgentClock) -> None:
        entry = item.entry
        if isinstance(entry, journal.Compressed):
            times = {name: self._bench_time(clock, getattr(entry, name)) for name in JOB_TIMES}
            self.bench_compressions.append(Compression(item.satellite, entry.model_copy(update=times)))
        else:
            self.readings[item.satellite] += [
                reading.model_copy(update={"time_s": self._bench_time(clock, reading.time_s)})
                for reading in entry.readings
            ]

    def link_counters(self) -> Iterator[tuple[int, journal.LinkCounters]]:
        """Each sender's final counters for each link. An agent that was loaded again has a set for each load."""
        for satellite, entries in self.counters.items():
            yield from ((satellite, link) for entry in entries.values() for link in entry.activity.links)

    def clock_control(self, satellite: int) -> FrequencyControl | None:
        return self.boards[satellite].description.board.frequency_control if satellite in self.boards else None

    def mission_s(self, run_s: float) -> float:
        return run_s / (self.plan.time_scale or 1.0)

    @cached_property
    def flown_frames(self) -> set[int]:
        return set(self.window.frames if self.window else range(len(self.frames)))

    @cached_property
    def lost(self) -> list[Strip]:
        """The strips that were due on the ground in this run, and did not arrive."""
        outside = set(self.ended.outside if self.ended else ())
        strips = (strip for index in sorted(self.flown_frames) for strip in self.frames[index])
        return [strip for strip in strips if strip.id not in self.delivered and strip.id not in outside]

    @cached_property
    def abandoned(self) -> dict[int, str]:
        """Why the station gave a strip up, by the strip's id."""
        return dict(self.ended.abandoned) if self.ended else {}

    @cached_property
    def images_due(self) -> list[int]:
        """How many images of each frame the run owes: all, or in a window those that arrived or were lost."""
        lost = {(strip.frame, strip.image) for strip in self.lost}
        absent = ({(s.frame, s.image) for s in strips if s.id not in self.delivered} for strips in self.frames)
        return [frame.width - len(images - lost) for frame, images in zip(self.plan.frames, absent, strict=True)]

    @cached_property
    def is_complete(self) -> bool:
        """Whether the record is whole, and every strip arrived that was due."""
        return self.ended is not None and not self.lost

    @cached_property
    def skipped_frames(self) -> set[int]:
        """The frames that were due while their source was down, and that it passed over when it came back."""
        return {frame for event in self.events if event.what == "uncaptured" for frame in event.frames}

    @cached_property
    def captured_frames(self) -> set[int]:
        """The frames known to be captured, because their source said so or because a strip of them turned up."""
        plan, seen = self.plan, {*self.delivered, *(job.strip for _, job in self.compressions)}
        shown = {strip.frame for frame in self.frames for strip in frame if strip.id in seen}
        reached = {
            n: max((entry.activity.next_frame for entry in self.counters[n].values()), default=0) for n in plan.sources
        }
        for frame in shown:
            reached[plan.source_of(frame)] = max(reached[plan.source_of(frame)], frame + 1)
        released = {frame for frame in self.flown_frames if frame < reached[plan.source_of(frame)]}
        return released - (self.skipped_frames - shown)

    @cached_property
    def source_clocks(self) -> dict[int, journal.AgentClock]:
        """Each source's clock, as it was before any restart."""
        return {
            clock.satellite: clock for clock in reversed(self.clocks.values()) if clock.satellite in self.plan.sources
        }

    @property
    def clock_uncertainty_s(self) -> float | None:
        """The largest uncertainty in a source's clock against the ground's."""
        return max((clock.map.uncertainty_s for clock in self.source_clocks.values()), default=None)

    @cached_property
    def captures_s(self) -> list[float]:
        """When each frame was due on its source's clock. A source that is late adds to the latency."""
        return [self._captured_s(frame) for frame in range(len(self.frames))]

    def _captured_s(self, frame: int) -> float:
        clock, due_s = self.source_clocks.get(self.plan.source_of(frame)), self.plan.capture_s(frame)
        bench_s = self.skips.bench_s(due_s)
        return self._bench_time(clock, clock.start_s + bench_s) + (due_s - bench_s) if clock else due_s

    @property
    def begin_s(self) -> float:
        return self.window.begin_s * (self.plan.time_scale or 1.0) if self.window else 0.0

    @cached_property
    def end_s(self) -> float:
        """The last arrival, or for a window or a run that fell short the last sign of life."""
        times = [entry.arrived_s for entry in self.delivered.values()]
        if len(self.delivered) < sum(map(len, self.frames)):
            times += [self.ended.time_s] if self.ended else [item.job.finished_s for item in self.compressions]
            times += [self.skips.run_s(states[-1].time_s) for states in self.states.values() if not self.ended]
        return max([self.begin_s, *times])

    @property
    def bench_end_s(self) -> float:
        return self.skips.bench_s(self.end_s)

    @property
    def work_span_s(self) -> float:
        """The time that the work had: a task's slots, or all that was flown of a mission of hours."""
        return self.end_s - self.begin_s if self.plan.timeline else len(self.frames) * self.plan.slot_s
