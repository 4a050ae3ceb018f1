"""Strikes agents with their faults during a run."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from ground.station.journal import Entry, Event, Skipped, Started
from hil.faults import Fault, Strikable
from protocol.messages.skips import Skip, Skips
from protocol.plan import Plan


class Injector:
    """Strikes each agent when its frame comes, and notes every fault as an event.

    `plan` is in bench seconds. `times_s` and `ends_s` are run times, which count what is skipped. A simulation
    gives `call_at`, its clock's, so that each fault strikes at its exact time.
    """

    def __init__(
        self,
        faults: Sequence[Fault],
        plan: Plan,
        agents: Mapping[int, Strikable],
        record: Callable[[Event], None],
        call_at: Callable[[float, Callable[[], None]], None] | None = None,
    ) -> None:
        self._skips, self._call_at, self._start_s = Skips(), call_at, math.inf
        self._agents, self._record = agents, record
        steps = [(fault.times_s(plan)[0], False, fault) for fault in faults]
        steps += [(end_s, True, fault) for fault in faults if (end_s := fault.times_s(plan)[1])]
        self._steps = sorted(steps, key=lambda step: step[:2])
        self.ends_s = max((time_s for time_s, ending, _ in steps if ending), default=0.0)

    @property
    def times_s(self) -> list[float]:
        return [time_s for time_s, _, _ in self._steps]

    @property
    def strikes_s(self) -> list[float]:
        """The times at which kills, freezes and cuts begin or end, which the ring can find only by a timeout."""
        return [time_s for time_s, _, fault in self._steps if fault.kind in ("kill", "freeze", "cut")]

    @property
    def _next_s(self) -> float:
        """When the next fault begins or ends on the bench's clock, if nothing more is skipped."""
        return self._skips.bench_s(self._steps[0][0]) if self._steps else math.inf

    def follow(self, entry: Entry) -> None:
        """Takes each entry of the journal."""
        if isinstance(entry, Started):
            self._start_s = entry.ground_s
        elif isinstance(entry, Skipped):
            self._skips.add(Skip(at_s=entry.time_s, skipped_s=self._skips.skipped_s(math.inf) + entry.by_s))
        if isinstance(entry, Started | Skipped):
            self._set_alarm()

    def _set_alarm(self) -> None:
        if self._call_at and self._steps:
            self._call_at(self._start_s + self._next_s, partial(self.tick, self._next_s))

    def tick(self, now: float) -> None:
        while self._next_s <= now:
            due_s, ending, fault = self._steps.pop(0)
            satellite = fault.satellites[0] if fault.kind in ("kill", "freeze") else None
            if satellite is not None:
                self._strike(self._agents[satellite], fault, ending)
            text = f"{fault.spec} {'ends' if ending else 'begins'}"
            time_s = max(self._skips.bench_s(due_s), 0.0) if satellite is None else now
            self._record(
                Event(time_s=time_s, what="injected", text=text, satellite=satellite, fault=fault.spec, ending=ending)
            )
            self._set_alarm()

    def _strike(self, agent: Strikable, fault: Fault, ending: bool) -> None:
        begin, end = (agent.freeze, agent.thaw) if fault.kind == "freeze" else (agent.kill, agent.restart)
        (end if ending else begin)()
