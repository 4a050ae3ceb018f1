"""Plans a mission of hours: the least energy, or battery discharge, that delivers every task in time.

The mission is cut into epochs, and data flows through them: it waits, travels, is compressed and goes down. Nothing
flows before its capture or outside a contact. Work is convex in the bits that enter and leave a computer, power is
convex in work, and both stand on the convex side of every limit. So the problem is convex, and with a profile linear.
It is solved as a linear program that gains the ratios, clocks and ways which its own prices call for.

It is solved twice. The *relaxed* program lets satellites share a station's time freely and work fall anywhere within
an epoch. It gives the lower bound, and shows which passes are worth having. Each station is then given to one satellite
at a time, and the *exact* program is solved for those windows, over finer epochs and with guards.

Flows know nothing of whole strips or of light's time, so the shares are then rehearsed strip by strip. Wherever a
strip is late or a store overflows, the guard grows and the exact program is solved again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ground.planning.hours import epochs as cuts
from ground.planning.hours.epochs import Epochs
from ground.planning.hours.flows import GAP, Flows, cheapest
from ground.planning.hours.limits import Limit
from ground.planning.hours.problem import Guards, MissionProblem
from ground.planning.hours.schedule import Window, windows_for
from protocol.base.errors import InputError
from protocol.base.limits import MAX_MISSION_LEGS

SPARE = 0.0025  # Of a window, or of the time that a task has: what a rehearsal must leave unused at its end.
MOST_SPARE_S = 1.0
SPARE_AFTER_CAPTURE = 0.03  # The most, of the time from a task's last frame until it is due.
ENERGY_FACTOR = 1.01
MEASURED_CPU_PART = 0.95
EPOCHS_A_TIME_CONSTANT = 2
NOTICEABLE_K = 1.0  # Work that warms a board by less needs no epochs of its own.
MOST_THERMAL_EPOCHS = 700  # For each task. A time constant that would need more gets longer ones, which is safe.


def spare_s(span_s: float) -> float:
    return min(SPARE * span_s, MOST_SPARE_S)


def task_spare_s(problem: MissionProblem, task: int) -> float:
    after_capture_s = problem.due_s[task] - problem.last_ready_s[task]
    return min(spare_s(problem.due_s[task] - problem.ready_s[task]), SPARE_AFTER_CAPTURE * after_capture_s)


def window_spares_s(problem: MissionProblem, windows: Sequence[Window]) -> dict[int, float]:
    """The time to leave unused at the end of each window. One that lasts until the mission's end needs none."""
    return {
        index: spare_s(window[-1].end_s - window[0].start_s)
        for index, window in enumerate(windows)
        if window[-1].end_s < problem.environment.end_s
    }


def first_guards(problem: MissionProblem, windows: Sequence[Window] = ()) -> Guards:
    delay_s = max((contact.delay_s for contact in problem.environment.contacts), default=0.0)
    return Guards(
        task_s={task: 2 * task_spare_s(problem, task) + delay_s for task in problem.tasks},
        window_s={index: 2 * seconds for index, seconds in window_spares_s(problem, windows).items()},
        energy_factor=ENERGY_FACTOR,
        cpu_part=MEASURED_CPU_PART if problem.ring.is_calibrated else 1.0,
    )


def relaxed_epochs(problem: MissionProblem, guards: Guards) -> Epochs:
    spans_s = [(problem.ready_s[task], problem.due_s[task]) for task in problem.tasks]
    contacts = [c for c in problem.environment.contacts if any(a < c.end_s and c.start_s < b for a, b in spans_s)]
    cuts_s = cuts.pass_cuts_s(contacts)
    if any(satellite.battery for satellite in problem.ring.satellites):
        cuts_s += cuts.eclipse_cuts_s(problem)
    return _within_limit(problem, Epochs.cut(problem, cuts_s, contacts, _guarded_due_s(problem, guards)))


def relaxed_flows(problem: MissionProblem, guards: Guards, gap: float = GAP, like: Flows | None = None) -> Flows:
    return cheapest(problem, relaxed_epochs(problem, guards), guards, is_relaxed=True, gap=gap, like=like)


@dataclass(frozen=True, eq=False)
class Exact:
    """The exact program, for the windows that `relaxed` flows call for."""

    problem: MissionProblem
    relaxed: Flows
    offers_all: bool

    @cached_property
    def windows(self) -> list[Window]:
        return windows_for(self.relaxed, self.offers_all)

    def epochs(self, guards: Guards) -> Epochs:
        problem, contacts, cuts_s = self.problem, [], []
        for index, window in enumerate(self.windows):
            closes_s = window[-1].end_s - guards.window_s.get(index, 0.0)
            contacts += [c.model_copy(update={"end_s": min(c.end_s, closes_s)}) for c in window if c.start_s < closes_s]
            cuts_s.append(window[-1].end_s)
        cuts_s += [time_s for contact in contacts for time_s in (contact.start_s, contact.end_s)]
        cuts_s += [*cuts.eclipse_cuts_s(problem), *cuts.growing_cuts_s(problem), *cuts.closing_cuts_s(problem)]
        cuts_s.sort()
        if warm_s := self._warm_spans_s():
            shortest_s = min(s.thermal.time_constant_s for s in problem.ring.satellites if s.thermal)
            least_s = sum(end_s - start_s for start_s, end_s in warm_s) / MOST_THERMAL_EPOCHS / len(problem.tasks)
            cuts_s += list(cuts.finer_cuts_s(warm_s, cuts_s, max(shortest_s / EPOCHS_A_TIME_CONSTANT, least_s)))
        return _within_limit(problem, Epochs.cut(problem, cuts_s, contacts, _guarded_due_s(problem, guards)))

    def flows(self, guards: Guards, gap: float = GAP, like: Flows | None = None) -> Flows:
        return cheapest(self.problem, self.epochs(guards), guards, is_relaxed=False, gap=gap, like=like or self.relaxed)

    def _warm_spans_s(self) -> list[tuple[float, float]]:
        """The relaxed epochs in which work warms some board noticeably."""
        program, ring = self.relaxed.program, self.problem.ring
        if Limit.HEAT not in program.stores:
            return []
        is_warm = np.zeros(len(program.epochs.lengths_s), bool)
        for (epoch, n), work in self.relaxed.work.items():
            if thermal := ring.satellites[n].thermal:
                joules = sum(amount * program.problem.workers[n].j_per_work(hz) for hz, amount in work.items())
                seconds = max(program.epochs.lengths_s[epoch], thermal.time_constant_s)
                is_warm[epoch] |= joules / seconds / ring.planned_boards * thermal.resistance_k_per_w > NOTICEABLE_K
        edges_s = program.epochs.edges_s
        changes = np.flatnonzero(np.diff(is_warm, prepend=False, append=False)).reshape(-1, 2).tolist()
        return [(edges_s[first], edges_s[last]) for first, last in changes]


def _guarded_due_s(problem: MissionProblem, guards: Guards) -> list[float]:
    return [due_s - guards.task_s.get(task, 0.0) for task, due_s in enumerate(problem.due_s)]


def _within_limit(problem: MissionProblem, epochs: Epochs) -> Epochs:
    count = len(problem.workers)
    if len(epochs.lengths_s) * count**2 > MAX_MISSION_LEGS:
        raise InputError(
            f"the mission is too large to plan: its {len(epochs.lengths_s)} epochs times the square of its {count} "
            f"satellites are over the limit of {MAX_MISSION_LEGS}; give earlier deadlines, or use a smaller ring"
        )
    return epochs
