"""Finds a plan that can be flown: it rehearses the flows strip by strip, and widens each guard that is too tight."""

from collections import defaultdict
from typing import NamedTuple

from ground.checking.checker import check, problems
from ground.costs import costs_of
from ground.planning.hours.assemble import plan_of
from ground.planning.hours.flows import GAP, Flows
from ground.planning.hours.method import Exact, first_guards, relaxed_flows, task_spare_s, window_spare_s
from ground.planning.hours.problem import Guards, MissionProblem
from ground.prediction.flight import Flight
from protocol.plan import Plan

MOST_REHEARSALS = 12
OVERSHOOT = 1.25  # A guard grows by so many times what was lacking, since the next flows differ.


class Flyable(NamedTuple):
    plan: Plan
    guards: Guards


def flyable(problem: MissionProblem, relaxed: Flows, gap: float = GAP) -> Flyable | Flows:
    """A plan, or the last flows that were tried.

    `relaxed` flows have no guards. If the passes that they use will not do, all are offered.
    """
    if relaxed.undelivered_bits:
        return relaxed
    found = _rehearsed(Exact(problem, relaxed, offers_all=False), gap)
    if isinstance(found, Flyable):
        return found
    guards = first_guards(problem)
    cautious = relaxed_flows(problem, guards, gap)
    if cautious.undelivered_bits:
        return cautious
    return _rehearsed(Exact(problem, cautious, offers_all=True), gap)


def _rehearsed(exact: Exact, gap: float) -> Flyable | Flows:
    guards, objections = first_guards(exact.problem, exact.windows), 0
    for _ in range(MOST_REHEARSALS):
        if (flows := exact.flows(guards, gap)).undelivered_bits:
            break
        plan = plan_of(flows, exact.windows)
        assert plan.timeline
        flight = Flight(plan, plan.timeline, costs_of(plan), runs_on=True)
        if _widened(exact, guards, plan, flight):
            continue
        # The checker takes each queue in the order of the itineraries, which can end a task a little later.
        for part in (0.0, 0.1, 1.0):
            later_s = {task: part * task_spare_s(exact.problem, task) for task in exact.problem.tasks}
            if not any(problems(plan := _with_deliveries(plan, flight, later_s))):
                return Flyable(plan, guards)
        objections += 1
        if objections == MOST_REHEARSALS:
            check(plan)
        # Whole strips can need a faster clock than the flows, or by a profile more work.
        guards.energy_factor *= 1 + 0.01 * 2**objections
        guards.cpu_part *= 0.9 if plan.is_calibrated else 1.0
    return flows


def _arrivals_s(plan: Plan, flight: Flight) -> dict[int, float]:
    last_s: defaultdict[int, float] = defaultdict(float)
    for frame, arrived_s in zip(plan.frames, flight.arrived_s, strict=True):
        last_s[frame.task] = max(last_s[frame.task], arrived_s)
    return last_s


def _with_deliveries(plan: Plan, flight: Flight, later_s: dict[int, float]) -> Plan:
    tasks = list(plan.tasks)
    for task, arrived_s in _arrivals_s(plan, flight).items():
        tasks[task] = tasks[task].model_copy(update={"delivered_s": arrived_s + later_s[task]})
    return plan.model_copy(update={"tasks": tuple(tasks)})


def _widened(exact: Exact, guards: Guards, plan: Plan, flight: Flight) -> bool:
    """Whether any guard had to grow."""
    problem, downlinks = exact.problem, plan.timeline.downlinks if plan.timeline else ()
    lacks: list[tuple[dict[int, float], int, float, float]] = []  # A guard, what it lacks, and its least step.
    for task, arrived_s in _arrivals_s(plan, flight).items():
        spare_s = task_spare_s(problem, task)
        lacks.append((guards.task_s, task, arrived_s + spare_s - problem.due_s[task], spare_s))
    sent_s = {(downlinks[n].satellite, downlinks[n].start_s): time_s for n, time_s in flight.sent_s.items()}
    for index, window in enumerate(exact.windows):
        last_s = max(sent_s.get((contact.satellite, contact.start_s), 0.0) for contact in window)
        spare_s = window_spare_s(window)
        lacks.append((guards.window_s, index, last_s + spare_s - window[-1].end_s, spare_s))
    for n, satellite in enumerate(plan.satellites):
        if (room_bits := satellite.storage_bits) is not None:
            lacks.append((guards.storage_bits, n, flight.most_stored_bits(n) - room_bits - 1, 0.01 * room_bits))
    for guard, key, lack, least in lacks:
        if lack > 0:
            guard[key] = guard.get(key, 0.0) + max(OVERSHOOT * lack, least, guard.get(key, 0.0) / 4)
    return any(lack > 0 for _, _, lack, _ in lacks)
