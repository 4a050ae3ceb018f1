"""Plans the rest of a mission of hours from what the satellites report, for strips that are already cut.

The orders are not rehearsed, so their guards are wider than a plan's. A task that no longer fits gets more time, step
by step. If that is not enough it gives up the guard on storage, and last the strips that have no way down.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ground.mission import lay_out_hours
from ground.planning.hours import epochs as cuts
from ground.planning.hours.assemble import downlinks_of
from ground.planning.hours.flows import Flows
from ground.planning.hours.limits import at_rest
from ground.planning.hours.method import Exact, first_guards, relaxed_flows
from ground.planning.hours.pieces import dealt, itinerary_of, pace
from ground.planning.hours.problem import Guards, Lot, MissionProblem
from ground.planning.hours.routes import routes_of
from ground.planning.hours.schedule import Window
from ground.planning.hours.setting import due_s_of, workers_of
from ground.planning.strategies import OPTIMAL, STRATEGIES
from ground.prediction.states import resting_w
from ground.scenario import scenario_from_dict
from protocol.base.errors import SmecError
from protocol.plan import Plan
from protocol.plan.orders import Orders, PendingStrip, Situation, Way
from protocol.plan.resources import SECONDS_PER_HOUR
from protocol.plan.states import planned_state
from protocol.plan.timeline import Environment, Timeline

GAP = 2e-3  # Orders are wanted soon, and whole strips blur them by more than this.
GUARD = 0.05  # Of a window, or of the time that a task has left,
LONGEST_GUARD_S = 10.0  # but no more than this.
ENERGY_FACTOR = 1.05
STORAGE_GUARD = 0.1
OVERTIME = (0, 0.1, 0.5, 3, 30, math.inf)  # Of the time that a task had, for one that cannot be down when it is due.
LONGEST_OVERTIME_S = 86_400.0
RECOVERY_STEPS = 300


def orders_for(plan: Plan, timeline: Timeline, environment: Environment, situation: Situation) -> Orders | None:
    if not situation.strips:
        return None
    strips = sorted(situation.strips, key=lambda strip: (max(strip.ready_s, situation.now_s), strip.id))
    rest = _Rest(plan, timeline, environment, situation, strips)
    best: tuple[float, Flows, list[Window]] | None = None
    has_stores = any(satellite.storage_bits is not None for satellite in plan.satellites)
    for guards_storage in (True, False) if has_stores else (False,):
        due_s, late, tried = due_s_of(plan.tasks, environment), set[int](), None
        for overtime in OVERTIME:
            for task in late:
                due_s[task] = rest.due_s(task, overtime)
            if (problem := rest.problem(due_s)) is None:
                late = {strip.task for strip in strips}
            if problem is None or problem.due_s == tried:
                continue
            flows, windows = _flows(problem, guards_storage)
            if not flows.undelivered_bits:
                return _orders(plan, strips, flows, windows)
            lost_bits, tried = sum(flows.undelivered_bits.values()), problem.due_s
            if best is None or lost_bits < 0.99 * best[0]:
                best = lost_bits, flows, windows
            late |= set(flows.undelivered_bits)
    return _orders(plan, strips, *best[1:]) if best else None


def _flows(problem: MissionProblem, guards_storage: bool) -> tuple[Flows, list[Window]]:
    relaxed = relaxed_flows(problem, _guards(problem, [], guards_storage), GAP)
    for offers_all in (False, True):
        exact = Exact(problem, relaxed, offers_all)
        flows = exact.flows(_guards(problem, exact.windows, guards_storage), GAP)
        if relaxed.undelivered_bits or not flows.undelivered_bits:
            break
    return flows, exact.windows


class _Rest:
    """Sets the problem of the strips that are left, for any times at which their tasks are due."""

    def __init__(
        self, plan: Plan, timeline: Timeline, environment: Environment, situation: Situation, strips: list[PendingStrip]
    ) -> None:
        self._plan, self._situation, self._environment = plan, situation, environment
        self._planned_due_s = due_s_of(plan.tasks, environment)
        self._scenario = scenario = scenario_from_dict(plan.scenario, Path())
        now_s, ring = situation.now_s, _surviving(plan, timeline, situation)
        strategy = STRATEGIES.get(plan.strategy, OPTIMAL)
        ratios = (share.ratio for frame in plan.frames for share in frame.segments)
        planned = [planned_state(plan, n, now_s) for n in range(len(plan.satellites))]
        charge_wh = {n: state.charge_wh for n, state in enumerate(planned) if state.charge_wh is not None}
        temperature_c = {n: state.temperature_c for n, state in enumerate(planned) if state.temperature_c is not None}
        self._problem = MissionProblem(
            ring=ring,
            environment=environment,
            workers=workers_of(ring, scenario, next(ratios, None) if strategy.one_ratio else None),
            strategy=strategy,
            lots=[Lot(s.task, s.satellite, max(s.ready_s, now_s), s.bits, s.is_compressed) for s in strips],
            due_s=self._planned_due_s,
            aim=scenario.power.aim if scenario.power else "energy",
            keeps_floor=True,  # Agents stop under their floors, whatever the first plan made of them.
            start_s=now_s,
            charge_wh=charge_wh | dict(situation.charge_wh),
            temperature_c=temperature_c | dict(situation.temperature_c),
        )

    def due_s(self, task: int, overtime: float) -> float:
        planned_s = self._planned_due_s[task]
        extra_s = min(overtime * (planned_s - self._plan.tasks[task].start_s), LONGEST_OVERTIME_S)
        return max(planned_s, self._situation.now_s) + extra_s

    def problem(self, due_s: list[float]) -> MissionProblem | None:
        """None if no time is left. Past the plan's end it needs the scenario's orbit file.

        Agents know only the plan's eclipses, so a mission with batteries never goes past its end.
        """
        situation = self._situation
        if max(due_s) > self._environment.end_s and not self._scenario.power:
            with suppress(SmecError):
                self._environment = lay_out_hours(self._scenario, max(due_s)).environment
        known = self._environment
        if known.end_s <= situation.now_s + self._plan.slot_s:
            return None
        contacts = tuple(c for c in known.contacts if c.satellite not in situation.lost and c.end_s > situation.now_s)
        problem = replace(
            self._problem,
            environment=known.model_copy(update={"contacts": contacts}),
            due_s=[min(each, known.end_s) for each in due_s],
        )
        return replace(problem, halted_until_s=dict(_recoveries_s(problem, situation)))


def _surviving(plan: Plan, timeline: Timeline, situation: Situation) -> Plan:
    """The ring without what is lost, and with what is left of each energy budget."""
    links, satellites = list(plan.links), list(plan.satellites)
    for index, ends in enumerate(plan.topology.links):
        if index in situation.down_links or not situation.lost.isdisjoint(ends):
            links[index] = links[index].model_copy(update={"rate_bps": 0.0})
    lengths_s = np.diff(np.minimum(timeline.edges_s, situation.now_s))
    for n, satellite in enumerate(plan.satellites):
        changes: dict[str, object] = {"relay_only": True} if n in situation.lost else {}
        if satellite.energy_budget_j is not None:
            planned_j = float((np.array(timeline.satellites[n].load_w) - resting_w(plan, n)) @ lengths_s)
            changes["energy_budget_j"] = max(satellite.energy_budget_j - situation.spent_j.get(n, planned_j), 0.0)
        satellites[n] = satellite.model_copy(update=changes)
    return plan.model_copy(update={"links": tuple(links), "satellites": tuple(satellites)})


def _recoveries_s(problem: MissionProblem, situation: Situation) -> Iterator[tuple[int, float]]:
    """When each satellite that has stopped compressing, or will even at rest, starts again for good.

    A battery must also make up for handing on the strips that the satellite has.
    """
    start_s, end_s, ring = problem.start_s, problem.environment.end_s, problem.ring
    steps_s = start_s + (end_s - start_s) * np.linspace(0, 1, RECOVERY_STEPS) ** 2
    times_s = cuts.distinct(start_s, end_s, [*steps_s.tolist(), *cuts.eclipse_cuts_s(problem)])
    hop_j_per_bit = max((link.energy_j_per_bit for link in ring.links), default=0.0)
    for n, (satellite, resting) in enumerate(zip(ring.satellites, at_rest(problem, times_s), strict=True)):
        is_fit, is_stopped = np.ones(len(times_s), bool), n in situation.halted
        is_hot = satellite.thermal is not None and problem.temperature_c[n] > satellite.thermal.max_c
        is_flat = np.array(resting.charge_wh) < satellite.battery.floor_wh if satellite.battery else ~is_fit
        if (battery := satellite.battery) and (is_flat.any() or (is_stopped and not is_hot)):
            sending_j = hop_j_per_bit * sum(lot.bits for lot in problem.lots if lot.satellite == n)
            enough_wh = min(battery.resume_wh + sending_j / SECONDS_PER_HOUR, battery.capacity_wh)
            is_fit &= (np.array(resting.charge_wh) >= enough_wh) & (is_flat.cumsum() == is_flat.sum())
        if (thermal := satellite.thermal) and (is_hot or is_stopped):
            is_fit &= np.array(resting.temperature_c) <= thermal.resume_c(satellite.idle_w)
        if not is_fit[0]:
            yield n, times_s[int(is_fit.argmax())] if is_fit.any() else end_s


def _guards(problem: MissionProblem, windows: list[Window], guards_storage: bool) -> Guards:
    guards = first_guards(problem, windows)
    for task in guards.task_s:
        guards.task_s[task] += min(GUARD * (problem.due_s[task] - problem.ready_s[task]), LONGEST_GUARD_S)
    for index in guards.window_s:
        guards.window_s[index] += min(GUARD * (windows[index][-1].end_s - windows[index][0].start_s), LONGEST_GUARD_S)
    rooms = enumerate(satellite.storage_bits for satellite in problem.ring.satellites)
    guards.storage_bits = {n: STORAGE_GUARD * bits for n, bits in rooms if bits and guards_storage}
    return replace(guards, energy_factor=ENERGY_FACTOR)


def _orders(plan: Plan, strips: list[PendingStrip], flows: Flows, windows: list[Window]) -> Orders:
    problem, epochs = flows.program.problem, flows.program.epochs
    pieces = dealt(problem, epochs, routes_of(flows), keeps_whole=True)
    for piece in pieces:
        piece.strip_bits.append(piece.bits)
    pace(problem, epochs, pieces)
    ways = {strips[piece.lot].id: Way(piece.job(problem), itinerary_of(problem, epochs, piece)) for piece in pieces}
    down_s = {strip.task: 0.0 for strip in strips}
    for strip in strips:
        if way := ways.get(strip.id):
            down_s[strip.task] = max(down_s[strip.task], way.itinerary.down_s)
    notices = [
        f"task {task.name} will miss its deadline"
        for n, task in enumerate(plan.tasks)
        if task.deadline_s and down_s.get(n, 0.0) > task.start_s + task.deadline_s
    ]
    if stranded := len(strips) - len(ways):
        notices.append(f"{stranded} strips have no way down within the contacts and limits that are left")
    return Orders(ways, downlinks_of(flows, windows), tuple(notices))
